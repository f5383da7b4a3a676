"""From white noise to frames: the steps that `sample`, `stream` and `program` of a multiscale texture share.

The model's *tree* is a Gaussian process on a grid of square *tiles*, each a quadtree. It turns a vector v at
every node into a picture. Those vectors are its *sources*. Motion comes about in one of two ways:

- With a *flow*, v is white noise, so the pictures are independent. The flow is a filter in time on their
  *waves*, their spatial Fourier coefficients. Its frames therefore wrap round, like a torus.
- Without one, the noise drives each level's v through an autoregression with the transition F.

The result is the Gaussian *field*: the video before the tone curve is applied and the mean is added. Either
way, a chunk of frames depends only on its own fresh noise and on a memory that the chunk before leaves.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32
from scipy.fft import next_fast_len

from dtprob.core.checks import check_memory, check_size
from dtprob.inference.lds.playback import numbered_noise
from dtprob.inference.multiscale import flow as flows
from dtprob.inference.multiscale.process import Grid, advance, close_sources, descend, paint, source_shapes
from dtprob.models.multiscale.parameters import MultiscaleParameters, Size
from dtprob.models.shared.streaming import chunk_length, first_frames
from dtprob.transforms.tone import apply_tone

# Drawing keeps about this many float32 copies of each frame of a chunk.
COPIES = 12
# The torus has at least this many pixels more than the frames on each side, so that they do not wrap round.
MARGIN = 16
# The memory estimate adds this many pixels to the width and the height, for the margins and the spare tile.
PADDING_PIXELS = 64
# The (row, column) steps by which a picture's offset from the grid of tiles moves from frame to frame, where
# 2^32 is one tile. They are 1 / g and 1 / g^2 for the plastic number g. Their multiples spread evenly.
OFFSET_STEPS = np.array([0xC13FA9A9, 0x91E10DA6], np.uint32)

Numbers = UInt32[Array, "T"] | UInt32[np.ndarray, "T"]
"""The index of each frame in its stream, which decides its noise and its offset."""
Fresh = Any
"""What is new in each frame: the waves of an independent picture, or each level's white noise."""
Memory = Any
"""What the next frame depends on: the flow's waves, or each level's v."""


class Canvas(NamedTuple):
    """The sizes of a draw, each as (rows, columns). They are static under `jit`."""

    shape: tuple[int, int]
    """The frames, in pixels."""
    grid: Grid
    """The tiles that the tree draws."""
    torus: tuple[int, int]
    """The torus on which the flow works, in pixels. Without a flow it is the frames' shape."""


def plan(model: MultiscaleParameters, shape: tuple[int, int]) -> Canvas:
    """The canvas for frames of this (height, width).

    A flow needs a margin, an even size that suits the FFT, and spare pixels for cutting each picture at an
    offset of up to a tile.
    """
    tile = model.tree.tile
    torus, spare = shape, 0
    if model.flow is not None:
        halves = (-(length // -2) for length in shape)  # rounded up
        rows, columns = (2 * next_fast_len(MARGIN + half, real=True) for half in halves)
        torus, spare = (rows, columns), tile - 1
    grid = -((torus[0] + spare) // -tile), -((torus[1] + spare) // -tile)  # rounded up
    return Canvas(shape, grid, torus)


def lead(model: MultiscaleParameters) -> int:
    """How many frames' worth of noise set the memory before the first frame."""
    return 1 if model.flow is None else model.flow.lags


def canvas_for(model: MultiscaleParameters, size: Size | None, frames: int) -> Canvas:
    """The canvas for a user's (width, height), after checking that this many frames of it fit in memory."""
    width, height = model.size if size is None else check_size(size)
    frame_values = len(model.mean) * (width + PADDING_PIXELS) * (height + PADDING_PIXELS)
    needed = 4 * COPIES * (frames + lead(model)) * frame_values
    check_memory(f"drawing at {width}x{height}", needed, "ask for a smaller size")
    return plan(model, (height, width))


def _frame_numbers(first: int, count: int, period: int | None = None) -> np.ndarray:
    """The numbers of `count` frames from `first` on. They wrap round at `period`, or else at 2^32."""
    return ((first + np.arange(count)) % (period or 2**32)).astype(np.uint32)


@partial(jax.jit, static_argnames="canvas")
def reflection_coefficients(model: MultiscaleParameters, canvas: Canvas) -> Array | None:
    """The coefficients of the flow's lattice filter for each wave of this canvas, or None without a flow."""
    return None if model.flow is None else flows.lattice(model.flow, *canvas.torus).reflections


def _pictures(model: MultiscaleParameters, canvas: Canvas, sources: Sequence[Array]) -> Array:
    """The pictures that the tree makes from each level's v, over the whole grid of tiles."""
    return paint(model.tree, canvas.grid, descend(model.tree, canvas.grid, sources)[-1])


def _fresh_from_noise(
    model: MultiscaleParameters, canvas: Canvas, noise: Sequence[Array], numbers: Numbers
) -> Fresh:
    """Turn each level's white noise into the input of the dynamics. Without a flow, it is unchanged.

    With a flow it is the waves of independent pictures. Each is cut at its own offset, so that no place is
    always a tile's border.
    """
    if model.flow is None:
        return list(noise)
    # Each product wraps round at 2^32, and its top log2(tile) bits are an offset in pixels.
    tile_bits = model.tree.tile.bit_length() - 1
    offsets = (numbers[:, None] * OFFSET_STEPS) >> (32 - tile_bits)

    def cut(picture: Array, offset: Array | np.ndarray) -> Array:
        return jax.lax.dynamic_slice(picture, jnp.pad(offset, (0, 1)), (*canvas.torus, picture.shape[-1]))

    return flows.to_waves(model.flow, jax.vmap(cut)(_pictures(model, canvas, noise), offsets))


def _first_memory(model: MultiscaleParameters, fresh: Fresh) -> Memory:
    """Return the memory before the first frame.

    In the stationary state, the memory has the same distribution as `lead` rows of `fresh`, so it takes the
    first of those as they are.
    """
    return [white[0] for white in fresh] if model.flow is None else fresh[: model.flow.lags]


@partial(jax.jit, static_argnames="canvas")
def _next_frames(
    model: MultiscaleParameters, canvas: Canvas, reflections: Array | None, memory: Memory, fresh: Fresh
) -> tuple[Memory, Float[Array, "T H W C"]]:
    """Advance by one chunk. Return the memory after it, and its Gaussian field."""
    height, width = canvas.shape
    if model.flow is None:
        sources = advance(model.tree, canvas.grid, memory, fresh)
        return [v[-1] for v in sources], _pictures(model, canvas, sources)[:, :height, :width]
    assert reflections is not None
    memory, waves = flows.run(reflections, memory, fresh)
    field = flows.from_waves(model.flow, waves, canvas.torus[1])
    return memory, field[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]


def shade(model: MultiscaleParameters, field: Array) -> Array:
    """Turn a Gaussian field into deviations from the mean, through the tone curve if there is one."""
    return field if model.curve is None else apply_tone(model.curve, field)


@partial(jax.jit, static_argnames="canvas")
def from_noise(
    model: MultiscaleParameters, canvas: Canvas, noise: Sequence[Array]
) -> Float[Array, "T H W C"]:
    """Compute a whole field from each level's white noise.

    The noise has `lead` rows that set the first memory, and then one for each frame.
    """
    fresh = _fresh_from_noise(model, canvas, noise, jnp.asarray(_frame_numbers(-lead(model), len(noise[0]))))
    later = jax.tree.map(lambda rows: rows[lead(model) :], fresh)
    return _next_frames(
        model, canvas, reflection_coefficients(model, canvas), _first_memory(model, fresh), later
    )[1]


@partial(jax.jit, static_argnames="canvas")
def _draw_fresh(model: MultiscaleParameters, canvas: Canvas, key: PRNGKeyArray, numbers: Numbers) -> Fresh:
    """Draw the input of the dynamics for the frames with these numbers."""
    # The noise of all levels is drawn as one vector and split, which compiles in a quarter of the time.
    shapes = source_shapes(model.tree, canvas.grid)
    ends = np.cumsum([nodes * k for nodes, k in shapes])
    parts = jnp.split(numbered_noise(key, numbers, (ends[-1],)), ends[:-1], axis=1)
    return _fresh_from_noise(
        model, canvas, [p.reshape(-1, *s) for p, s in zip(parts, shapes, strict=True)], numbers
    )


@partial(jax.jit, static_argnames=("canvas", "period"))
def _loop_memory(
    model: MultiscaleParameters,
    canvas: Canvas,
    reflections: Array | None,
    response_from_zero: Memory,
    period: int,
) -> Memory:
    """Return the memory to which a loop of `period` frames comes back.

    `response_from_zero` is the memory that the loop's noise would leave if it started from zero.
    """
    if model.flow is None:
        return close_sources(model.tree, canvas.grid, response_from_zero, period)
    assert reflections is not None
    return flows.close_memory(reflections, response_from_zero, period)


def fields(
    model: MultiscaleParameters, canvas: Canvas, key: PRNGKeyArray, chunk: int, period: int | None = None
) -> Iterator[Float[Array, "chunk H W C"]]:
    """Yield an endless Gaussian field in chunks. With `period`, a loop of that many frames repeats.

    A loop is run once beforehand, to find the memory to which it returns.
    """
    reflections = reflection_coefficients(model, canvas)
    draw = partial(_draw_fresh, model, canvas, key)
    step = partial(_next_frames, model, canvas, reflections)
    # Only `lead` frames are needed, but drawing a whole chunk reuses the compilation for that size.
    memory = _first_memory(model, draw(_frame_numbers(-lead(model), max(chunk, lead(model)))))
    if period is not None:
        memory = jax.tree.map(jnp.zeros_like, memory)
        for first in range(0, period, chunk):
            fresh = draw(_frame_numbers(first, chunk))
            # The last chunk is cut off where the loop ends.
            memory = step(memory, jax.tree.map(itemgetter(slice(period - first)), fresh))[0]
        memory = _loop_memory(model, canvas, reflections, memory, period)
    for first in itertools.count(0, chunk):
        memory, field = step(memory, draw(_frame_numbers(first, chunk, period)))
        yield field


def draw_field(model: MultiscaleParameters, key: PRNGKeyArray, count: int, height: int, width: int) -> Array:
    """Draw the first `count` frames of `fields`, as one array."""
    chunk = min(count, chunk_length(COPIES * height * width * len(model.mean)))
    return first_frames(fields(model, canvas_for(model, (width, height), chunk), key, chunk), count)
