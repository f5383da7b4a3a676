"""What every family's `sample` and `stream` share."""

from collections.abc import Callable, Iterator
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.checks import MAX_SPEED, check_count, check_memory
from dtprob.errors import InputError
from dtprob.inference.playback import LOBES, white_noise

# A chunk reads all the loadings once, so it should be long; these keep it near 100 MB at most.
CHUNK_FRAMES = 32
CHUNK_VALUES = 2**25


def chunk_length(frame_values: int, chunk_size: int | None = None) -> int:
    if chunk_size is None:
        return max(1, min(CHUNK_FRAMES, CHUNK_VALUES // frame_values))
    size = check_count("chunk_size", chunk_size)
    check_memory(f"a chunk of {size} frames", 16 * size * frame_values, "lower chunk_size")
    return size


def check_speed(speed: object) -> float:
    if not isinstance(speed, Real) or not 0 <= float(speed) <= MAX_SPEED:
        raise InputError(
            f"speed must be a number from 0 to {MAX_SPEED}, not {speed!r}; to play backwards, use reversed()"
        )
    return float(speed)


def check_period(period: object, speed: float, state_dim: int) -> int:
    """A loop's states are all drawn before its first frame."""
    count = check_count("period", period)
    check_memory(
        f"a loop of {count} frames", 4 * count * state_dim * (3 * speed + 4 * LOBES), "ask for a shorter one"
    )
    return count


def finish(
    frames: Float[Array, "T H W C"], key: PRNGKeyArray, first: ArrayLike, noise_variance: Array | None
) -> Float[Array, "T H W C"]:
    """Add the pixel noise of the frames from number `first` on, if any, and clip to [0, 1]."""
    if noise_variance is not None:
        frames += jnp.sqrt(noise_variance) * white_noise(key, first, len(frames), frames.shape[1:])
    return jnp.clip(frames, 0, 1)


def repeat_path(path: Float[Array, "T n"], chunk: int) -> Iterator[np.ndarray]:
    """A loop's states, round and round."""
    states, first = np.asarray(path), 0
    while True:
        yield states[(first + np.arange(chunk)) % len(states)]
        first = (first + chunk) % len(states)


def show_stream(show: Callable[..., Array], paths: Iterator[ArrayLike], chunk: int) -> Iterator[Array]:
    """Call `show(states, first)` on each chunk, one ahead, so that drawing and encoding overlap."""
    current = show(next(paths), np.uint32(0))
    for number, states in enumerate(paths, 1):
        following = show(states, np.uint32(number * chunk % 2**32))
        yield current
        current = following
