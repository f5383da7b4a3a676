"""From white noise to frames: the pieces that `sample`, `stream` and `program` share."""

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

# Drawing keeps about this many float32 copies of the canvas for each frame of a chunk.
COPIES = 12
# The flow works on a torus. This many pixels on each side hide its join.
MARGIN = 16
# 2^32 over the plastic number and its square: their multiples cover a square most evenly.
STRIDES = np.array([0xC13FA9A9, 0x91E10DA6], np.uint32)

Numbers = UInt32[Array, "T"]
Fresh = Any
"""What is new in each frame: the waves of an independent picture, or each level's white noise."""
Memory = Any
"""What the next frame depends on: the flow's waves, or each level's v."""


class Canvas(NamedTuple):
    """Rows and columns: of the frames, of the tiles, and of the flow's torus."""

    shape: tuple[int, int]
    grid: Grid
    torus: tuple[int, int]


def plan(model: MultiscaleParameters, shape: tuple[int, int]) -> Canvas:
    tile, torus, spare = model.tree.tile, shape, 0
    if model.flow is not None:
        rows, columns = (2 * next_fast_len(MARGIN - length // -2, real=True) for length in shape)
        torus, spare = (rows, columns), tile - 1
    return Canvas(shape, (-((torus[0] + spare) // -tile), -((torus[1] + spare) // -tile)), torus)


def lead(model: MultiscaleParameters) -> int:
    """How many frames' worth of noise set the memory before the first frame."""
    return 1 if model.flow is None else model.flow.lags


def canvas_for(model: MultiscaleParameters, size: Size | None, frames: int) -> Canvas:
    """`plan` for a user's (width, height), once it is known that this many frames of it fit in memory."""
    width, height = model.size if size is None else check_size(size)
    needed = 4 * COPIES * (frames + lead(model)) * len(model.mean) * (width + 64) * (height + 64)
    check_memory(f"drawing at {width}x{height}", needed, "ask for a smaller size")
    return plan(model, (height, width))


def _numbers(first: int, count: int, period: int | None = None) -> np.ndarray:
    return ((first + np.arange(count)) % (period or 2**32)).astype(np.uint32)


@partial(jax.jit, static_argnames="canvas")
def stages(model: MultiscaleParameters, canvas: Canvas) -> Array | None:
    return None if model.flow is None else flows.lattice(model.flow, *canvas.torus).reflections


def _pictures(model: MultiscaleParameters, canvas: Canvas, sources: Sequence[Array]) -> Array:
    return paint(model.tree, canvas.grid, descend(model.tree, canvas.grid, sources)[-1])


def _fresh(model: MultiscaleParameters, canvas: Canvas, noise: Sequence[Array], numbers: Numbers) -> Fresh:
    """With a flow, each picture is cut at its own offset, so that no place is always a tile's border."""
    if model.flow is None:
        return list(noise)
    offsets = (numbers[:, None] * STRIDES) >> (33 - model.tree.tile.bit_length())

    def cut(picture: Array, offset: Array) -> Array:
        return jax.lax.dynamic_slice(picture, jnp.pad(offset, (0, 1)), (*canvas.torus, picture.shape[-1]))

    return flows.to_waves(model.flow, jax.vmap(cut)(_pictures(model, canvas, noise), offsets))


def _begin(model: MultiscaleParameters, fresh: Fresh) -> Memory:
    """A draw from the memory's stationary law, out of the first `lead` rows."""
    return [white[0] for white in fresh] if model.flow is None else fresh[: model.flow.lags]


@partial(jax.jit, static_argnames="canvas")
def _unfold(
    model: MultiscaleParameters, canvas: Canvas, reflections: Any, memory: Memory, fresh: Fresh
) -> tuple[Memory, Float[Array, "T H W C"]]:
    """The Gaussian field of the next frames, and the memory after them."""
    height, width = canvas.shape
    if model.flow is None:
        sources = advance(model.tree, canvas.grid, memory, fresh)
        return [v[-1] for v in sources], _pictures(model, canvas, sources)[:, :height, :width]
    memory, waves = flows.run(reflections, memory, fresh)
    field = flows.from_waves(model.flow, waves, canvas.torus[1])
    return memory, field[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]


def shade(model: MultiscaleParameters, field: Array) -> Array:
    """The deviations from the mean that a Gaussian field shows as."""
    return field if model.curve is None else apply_tone(model.curve, field)


@partial(jax.jit, static_argnames="canvas")
def from_noise(
    model: MultiscaleParameters, canvas: Canvas, noise: Sequence[Array]
) -> Float[Array, "T H W C"]:
    """A whole field, from each level's noise for the lead and then for each frame."""
    fresh = _fresh(model, canvas, noise, jnp.asarray(_numbers(-lead(model), len(noise[0]))))
    later = jax.tree.map(lambda rows: rows[lead(model) :], fresh)
    return _unfold(model, canvas, stages(model, canvas), _begin(model, fresh), later)[1]


@partial(jax.jit, static_argnames="canvas")
def _draw_fresh(model: MultiscaleParameters, canvas: Canvas, key: PRNGKeyArray, numbers: Any) -> Fresh:
    # One generator for all levels compiles in a quarter of the time.
    shapes = source_shapes(model.tree, canvas.grid)
    ends = np.cumsum([nodes * k for nodes, k in shapes])
    parts = jnp.split(numbered_noise(key, numbers, (ends[-1],)), ends[:-1], axis=1)
    return _fresh(model, canvas, [p.reshape(-1, *s) for p, s in zip(parts, shapes, strict=True)], numbers)


@partial(jax.jit, static_argnames=("canvas", "period"))
def _close(
    model: MultiscaleParameters, canvas: Canvas, reflections: Any, drift: Memory, period: int
) -> Memory:
    if model.flow is None:
        return close_sources(model.tree, canvas.grid, drift, period)
    return flows.close_memory(reflections, drift, period)


def fields(
    model: MultiscaleParameters, canvas: Canvas, key: PRNGKeyArray, chunk: int, period: int | None = None
) -> Iterator[Float[Array, "chunk H W C"]]:
    """An endless Gaussian field. A loop is run once beforehand, to find the memory to which it returns."""
    reflections, draw = stages(model, canvas), partial(_draw_fresh, model, canvas, key)
    step = partial(_unfold, model, canvas, reflections)
    memory = _begin(model, draw(_numbers(-lead(model), max(chunk, lead(model)))))
    if period is not None:
        memory = jax.tree.map(jnp.zeros_like, memory)
        for first in range(0, period, chunk):
            fresh = draw(_numbers(first, chunk))
            memory = step(memory, jax.tree.map(itemgetter(slice(period - first)), fresh))[0]
        memory = _close(model, canvas, reflections, memory, period)
    for first in itertools.count(0, chunk):
        memory, field = step(memory, draw(_numbers(first, chunk, period)))
        yield field


def draw_field(model: MultiscaleParameters, key: PRNGKeyArray, count: int, height: int, width: int) -> Array:
    """The start of `fields`, as one array."""
    chunk = min(count, chunk_length(COPIES * height * width * len(model.mean)))
    return first_frames(fields(model, canvas_for(model, (width, height), chunk), key, chunk), count)
