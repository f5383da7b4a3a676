"""What the models' `sample` and `stream` share: drawing states, chunking, and adding noise to frames.

A *stream* is endless video that comes in *chunks* of a fixed number of frames. A *path* is a sequence of an
autoregression's n states. A *step* is one transition of that autoregression, and `speed` is the number of
steps in each frame. A *core* is the plain Gaussian model that a model's `linear()` returns.
"""

import itertools
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import MAX_SPEED, check_count, check_memory
from dtprob.core.errors import InputError, notify
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.playback import LOBES, draw_loop, draw_path, stream_path, white_noise

# The most frames in a default chunk. Rendering a chunk reads all of a model's loadings once, so long chunks
# are faster.
CHUNK_FRAMES = 32
# The number of values that a default chunk aims to stay within, about 130 MB of float32.
CHUNK_VALUES = 2**25
# A default chunk may hold up to this many times CHUNK_VALUES, if it needs to for half of CHUNK_FRAMES.
CHUNK_EXCESS = 3
# A stream holds about this many copies of a chunk, and `sample` this many of its frames.
CHUNK_COPIES = 4
DRAW_COPIES = 2
# Drawing a loop holds about this many copies of its steps, and of the steps gathered to interpolate frames.
LOOP_STEP_COPIES = 3
LOOP_TAP_COPIES = 2
# A frame's index in its stream selects its noise. It is a uint32, and so wraps around at this number.
FRAME_INDEX_RANGE = 2**32
# A loop spans a whole number of steps. With fewer than this, the rounding changes its speed visibly.
SHORTEST_LOOP = 5


def check_draw_memory(num_frames: int, frame_values: int) -> None:
    """Refuse a whole draw that would not fit in memory. `frame_values` is H W C."""
    needed_bytes = DRAW_COPIES * FLOAT32_BYTES * num_frames * frame_values
    check_memory(f"a draw of {num_frames} frames", needed_bytes, "use stream()")


def chunk_length(frame_values: int, chunk_size: int | None = None) -> int:
    """Return the number of frames in a chunk: the checked `chunk_size`, or a default for this frame size.

    `frame_values` is the number of values in a frame. The default is as many frames as fit in `CHUNK_VALUES`,
    up to `CHUNK_FRAMES`. With `CHUNK_EXCESS`, frames up to full HD come at least 16 at a time.
    """
    if chunk_size is None:
        frames_in_budget = CHUNK_VALUES / frame_values
        within_budget = min(CHUNK_FRAMES, frames_in_budget)
        with_excess = min(CHUNK_FRAMES / 2, CHUNK_EXCESS * frames_in_budget)
        return int(max(1, within_budget, with_excess))
    size = check_count("chunk_size", chunk_size)
    needed_bytes = CHUNK_COPIES * FLOAT32_BYTES * size * frame_values
    check_memory(f"a chunk of {size} frames", needed_bytes, "lower chunk_size")
    return size


def check_speed(speed: object) -> float:
    if not isinstance(speed, Real) or not 0 <= float(speed) <= MAX_SPEED:
        raise InputError(
            f"speed must be a number from 0 to {MAX_SPEED}, not {speed!r}; to play backwards, use reversed()"
        )
    return float(speed)


def bound(frames: Array, is_core: bool) -> Array:
    """Clip frames to [0, 1], unless the model is a Gaussian core from `linear()`."""
    return frames if is_core else jnp.clip(frames, 0, 1)


def finish(
    frames: Float[Array, "T H W C"],
    key: PRNGKeyArray,
    first: ArrayLike,
    noise_variance: Array,
    noise: bool | None,
    is_core: bool = False,
) -> Float[Array, "T H W C"]:
    """Add pixel noise to rendered frames and clip them, as the last step of a draw.

    `first` is the index of the first frame in its stream, so the noise does not depend on the chunk size. A
    core (a model from `linear()`) adds the noise by default and does not clip, so that it draws from its own
    density. Any other model adds the noise only when asked, and clips to [0, 1].
    """
    add_noise = is_core if noise is None else noise
    if add_noise:
        frames += jnp.sqrt(noise_variance) * white_noise(key, first, len(frames), frames.shape[1:])
    return bound(frames, is_core)


def draw_states(
    key: PRNGKeyArray, dynamics: Dynamics, count: int, speed: float, loop: bool
) -> Float[Array, "T n"]:
    """Draw the states of `count` frames: a stationary path or, with `loop`, one that returns to its start."""
    if loop and speed not in (0, 1) and speed * count < SHORTEST_LOOP:
        notify(
            f"{count} frames at speed {speed:g} span under {SHORTEST_LOOP} steps, so the loop hardly moves"
        )
    return (draw_loop if loop else draw_path)(key, dynamics, count, speed)


def state_chunks(
    key: PRNGKeyArray, dynamics: Dynamics, chunk: int, speed: float, period: int | None
) -> Iterator[np.ndarray]:
    """Return an endless iterator of states, in arrays of shape (chunk, n).

    They are one stationary path or, with `period`, a loop of that many frames that repeats.
    """
    if period is None:
        return stream_path(key, dynamics, chunk, speed)
    count = check_count("period", period)
    taps = 2 * LOBES  # The Lanczos kernel interpolates each frame from this many steps.
    states_per_frame = LOOP_STEP_COPIES * speed + LOOP_TAP_COPIES * taps
    needed_bytes = FLOAT32_BYTES * count * len(dynamics.transition) * states_per_frame
    check_memory(f"a loop of {count} frames", needed_bytes, "ask for a shorter one")
    return round_and_round(draw_states(key, dynamics, count, speed, loop=True), chunk)


def round_and_round(loop: ArrayLike, chunk: int) -> Iterator[np.ndarray]:
    """Repeat the rows of `loop` for ever, `chunk` rows at a time."""
    rows = np.asarray(loop)
    return (rows[(first + np.arange(chunk)) % len(rows)] for first in itertools.count(0, chunk))


def first_frames(chunks: Iterator[Array], count: int) -> Array:
    """Collect the first `count` frames of a stream in one array."""
    taken = []
    while count > 0:
        taken.append(next(chunks)[:count])
        count -= len(taken[-1])
    return jnp.concatenate(taken)


def in_chunks(pieces: Iterator[Array], chunk: int) -> Iterator[Array]:
    """Regroup an endless stream of pieces of any length into chunks of `chunk` frames."""
    pending = np.asarray(next(pieces))
    while True:
        while len(pending) < chunk:
            pending = np.concatenate([pending, next(pieces)])
        # The slicing is done in NumPy, since JAX would compile it again for every new length.
        yield jnp.asarray(pending[:chunk])
        pending = pending[chunk:]


def show_stream(show: Callable[..., Array], paths: Iterator[Any], chunk: int) -> Iterator[Array]:
    """Render each chunk of states in `paths` by `show(states, first)`, and yield the frames.

    `first` is the index of the chunk's first frame. The next chunk is started before the current one is
    yielded, so that JAX computes it while the caller encodes the current one.
    """
    current = show(next(paths), np.uint32(0))
    for number, states in enumerate(paths, 1):
        following = show(states, np.uint32(number * chunk % FRAME_INDEX_RANGE))
        yield current
        current = following
