"""Signals of any dimension, (..., C), from overlapping patches.

Nodes lie on a grid. A node's patch is its own cell and a quarter of a cell on every side. A node's
*place* is where its cell starts in the source.
"""

import functools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Shape = tuple[int, ...]
Places = Int[Array, "... n"]

# An average of two unrelated patches has lost this much of its contrast, and no more is restored.
MOST_GAIN = math.sqrt(2)


def margin(cell: Shape) -> np.ndarray:
    return np.array(cell, np.int32) // 4


def patch_shape(cell: Shape) -> Shape:
    return tuple(side + side // 2 for side in cell)


def indices(shape: Shape) -> Int[np.ndarray, "... n"]:
    return np.moveaxis(np.indices(shape, np.int32), 0, -1)


def _ramp(length: int, width: float) -> np.ndarray:
    """From 0 to 1, over the middle `width` of its length. It and its reverse sum to 1."""
    return np.sin(np.pi / 2 * np.clip(((np.arange(length) + 0.5) / length - 0.5) / width + 0.5, 0, 1)) ** 2


@partial(jax.jit, static_argnames=("cell", "width"))
def paste(source: Array, places: Places, cell: Shape, width: float = 1) -> Float[Array, "... C"]:
    """The nodes' patches, faded into each other, with the outer margin. O(its size)."""
    grid, size, channels = places.shape[:-1], patch_shape(cell), source.shape[-1]
    dtype = jnp.result_type(float)
    fades = []  # for each axis: the window of the first node, of one within, of the last, and of a sole one
    for side in cell:
        up, flat = _ramp(side // 2, width), np.ones(side // 2)
        ends = ((flat, up[::-1]), (up, up[::-1]), (up, flat), (flat, flat))
        fades.append(jnp.asarray(np.stack([np.r_[a, flat, b] for a, b in ends]), dtype))

    def add(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        index, place = node
        windows = [
            fade[jnp.where(i == count - 1, 2, jnp.minimum(i, 1)) if count > 1 else 3]
            for fade, i, count in zip(fades, index, grid, strict=True)
        ]
        window = functools.reduce(jnp.multiply, jnp.meshgrid(*windows, indexing="ij", sparse=True))[..., None]
        patch = jax.lax.dynamic_slice(source, jnp.pad(place - margin(cell), (0, 1)), (*size, channels))
        patch, corner = patch.astype(dtype), jnp.pad(index * np.array(cell, np.int32), (0, 1))
        moments = window * jnp.concatenate([patch, _power(patch)], -1)
        moments += jax.lax.dynamic_slice(sums, corner, moments.shape)
        return jax.lax.dynamic_update_slice(sums, moments, corner), None

    shape = [count * side + side // 2 for count, side in zip(grid, cell, strict=True)]
    nodes = jnp.asarray(indices(grid)).reshape(-1, len(grid)), places.reshape(-1, len(grid))
    sums = jax.lax.scan(add, jnp.zeros((*shape, channels + 1), dtype), nodes)[0]
    return _restore(sums[..., :-1], sums[..., -1:], tuple(side // 2 for side in cell))


@jax.jit
def crossfade(tail: Float[Array, "F ... C"], head: Float[Array, "F ... C"]) -> Float[Array, "F ... C"]:
    """From one sound or clip to another, with no dip in contrast if they differ."""
    share = jnp.asarray(_ramp(len(tail), 1), tail.dtype).reshape(-1, *[1] * (tail.ndim - 1))
    centre = (tail + head).mean(0) / 2
    first, second = tail - centre, head - centre
    likeness = jnp.clip(2 * jnp.sum(first * second) / (jnp.sum(first**2 + second**2) + 1e-30), 0, 1)
    return centre + (first + share * (second - first)) / jnp.sqrt(
        1 - 2 * share * (1 - share) * (1 - likeness)
    )


def _power(values: Array) -> Array:
    return sum(values[..., c : c + 1] ** 2 for c in range(values.shape[-1]))  # type: ignore[return-value]


def _restore(blend: Array, power: Array, block: Shape) -> Array:
    """Give back the variance that averaging took, which is the variance among the patches averaged."""
    coarse = pool(blend, block)
    local = enlarge(smooth(coarse), block)
    lost, left = pool(power - _power(blend), block), pool(_power(blend - local), block)
    gain = jnp.sqrt(1 + lost / (left + 1e-4 * jnp.abs(pool(power, block)) + 1e-30)).clip(1, MOST_GAIN)
    return blend + (enlarge(jnp.nan_to_num(gain, nan=1), block) - 1) * (blend - local)


def pool(values: Array, block: Shape) -> Array:
    """The mean of each whole block."""
    for axis, side in enumerate(block):
        count = values.shape[axis] // side
        whole = jax.lax.slice_in_dim(values, 0, count * side, axis=axis)
        values = whole.reshape(*values.shape[:axis], count, side, *values.shape[axis + 1 :]).mean(axis + 1)
    return values


def _neighbours(values: Array, axis: int, reach: int = 1) -> tuple[Array, Array]:
    steps = np.arange(values.shape[axis])
    return values.take((steps - reach).clip(0), axis), values.take(steps + reach, axis, mode="clip")


def smooth(values: Array, reach: int = 1) -> Array:
    """The mean of each point and those `reach` to either side, along every axis."""
    for axis in range(values.ndim - 1):
        values = (values + sum(_neighbours(values, axis, reach))) / 3
    return values


def enlarge(values: Array, block: Shape) -> Array:
    """Linear interpolation between the blocks' centres."""
    for axis, side in reversed(list(enumerate(block))):
        along = ((jnp.arange(side) + 0.5) / side - 0.5).reshape(-1, *[1] * (values.ndim - 1 - axis))
        here, before, after = (jnp.expand_dims(a, axis + 1) for a in (values, *_neighbours(values, axis)))
        fine = here + jnp.abs(along) * (jnp.where(along < 0, before, after) - here)
        values = fine.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values
