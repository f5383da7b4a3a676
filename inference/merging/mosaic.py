"""Assembling a signal of any dimension, (..., C), from overlapping patches of a source signal.

The new signal is divided into a grid of n axes. Each *node* of the grid owns one box, its *cell*, and the
argument `cell` is the shape of that box. A node's *patch* is its cell and a *margin* of a quarter of a cell
on every side. The node copies its patch from the source, and its *place* is where its cell starts there.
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

# Averaging two unrelated patches divides their contrast by this factor, so no more than that is restored.
MOST_GAIN = math.sqrt(2)
# This share of the mean square is added to the variance that a blend has left, so that rounding errors in a
# flat area are not amplified.
VARIANCE_FLOOR_SHARE = 1e-4
# The rows of `_fades`, by a node's position along an axis.
FIRST, INNER, LAST, ALONE = range(4)


def margin(cell: Shape) -> np.ndarray:
    """How far a patch reaches beyond its cell on each side."""
    return np.array(cell, np.int32) // 4


def patch_shape(cell: Shape) -> Shape:
    """The shape of a cell together with its margins."""
    return tuple(side + side // 2 for side in cell)


def indices(shape: Shape) -> Int[np.ndarray, "... n"]:
    """The index of every point of a grid, as an array (*shape, n)."""
    return np.moveaxis(np.indices(shape, np.int32), 0, -1)


def _ramp(length: int, fade_share: float) -> np.ndarray:
    """A smooth rise from 0 to 1 over the middle `fade_share` of its length. It and its reverse sum to 1."""
    along = (np.arange(length) + 0.5) / length
    return np.sin(np.pi / 2 * np.clip((along - 0.5) / fade_share + 0.5, 0, 1)) ** 2


def _fades(side: int, fade_share: float) -> Float[np.ndarray, "4 patch"]:
    """The windows along one axis for the first node, an inner one, the last, and one that is alone.

    A patch is three halves of a cell's `side` long. It shares the outer two with its neighbours.
    """
    rise, flat = _ramp(side // 2, fade_share), np.ones(side // 2)
    ends = ((flat, rise[::-1]), (rise, rise[::-1]), (rise, flat), (flat, flat))
    return np.stack([np.r_[start, flat, end] for start, end in ends])


@partial(jax.jit, static_argnames=("cell", "fade_share"))
def paste(source: Array, places: Places, cell: Shape, fade_share: float = 1) -> Float[Array, "... C"]:
    """Assemble a signal from the source's patches at `places`, (*grid, n). It includes the outer margin.

    Neighbouring patches fade into each other over the middle `fade_share` of their overlap, and the contrast
    that this loses is restored. The cost is linear in the size of the result.
    """
    grid, size, channels = places.shape[:-1], patch_shape(cell), source.shape[-1]
    dtype = jnp.result_type(float)
    fades = [jnp.asarray(_fades(side, fade_share), dtype) for side in cell]

    def add_patch(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        index, place = node
        windows = [
            fade[jnp.where(i == count - 1, LAST, jnp.minimum(i, INNER)) if count > 1 else ALONE]
            for fade, i, count in zip(fades, index, grid, strict=True)
        ]
        window = functools.reduce(jnp.multiply, jnp.meshgrid(*windows, indexing="ij", sparse=True))[..., None]
        # Padding an index with a 0 makes the slice start at the first channel.
        patch = jax.lax.dynamic_slice(source, jnp.pad(place - margin(cell), (0, 1)), (*size, channels))
        patch = patch.astype(dtype)
        corner = jnp.pad(index * np.array(cell, np.int32), (0, 1))
        # The sum of squares is blended too, as an extra channel, to measure the contrast that is lost.
        moments = window * jnp.concatenate([patch, _power(patch)], -1)
        moments += jax.lax.dynamic_slice(sums, corner, moments.shape)
        return jax.lax.dynamic_update_slice(sums, moments, corner), None

    shape = [count * side + side // 2 for count, side in zip(grid, cell, strict=True)]
    nodes = jnp.asarray(indices(grid)).reshape(-1, len(grid)), places.reshape(-1, len(grid))
    sums = jax.lax.scan(add_patch, jnp.zeros((*shape, channels + 1), dtype), nodes)[0]
    half_cell = tuple(side // 2 for side in cell)
    return _restore_contrast(sums[..., :-1], sums[..., -1:], half_cell)


@jax.jit
def crossfade(tail: Float[Array, "F ... C"], head: Float[Array, "F ... C"]) -> Float[Array, "F ... C"]:
    """Fade from one sound or clip to another over F samples or frames, with no dip in contrast.

    A blend of two unit signals with the correlation r, in the shares 1 - s and s, has the variance
    1 - 2 s (1 - s) (1 - r). The blend's deviation from the common mean is divided by the root of that.
    """
    share = jnp.asarray(_ramp(len(tail), 1), tail.dtype).reshape(-1, *[1] * (tail.ndim - 1))
    centre = (tail + head).mean(0) / 2
    first, second = tail - centre, head - centre
    correlation = jnp.clip(2 * jnp.sum(first * second) / (jnp.sum(first**2 + second**2) + 1e-30), 0, 1)
    return centre + (first + share * (second - first)) / jnp.sqrt(
        1 - 2 * share * (1 - share) * (1 - correlation)
    )


def _power(values: Array) -> Array:
    """The sum of squares over the channels, (..., 1)."""
    return sum(values[..., c : c + 1] ** 2 for c in range(values.shape[-1]))  # type: ignore[return-value]


def _restore_contrast(blend: Array, power: Array, box: Shape) -> Array:
    """Give back the variance that averaging took, which is the variance among the patches averaged.

    `blend` is the weighted mean of the patches, and `power` that of their squares. In each box of the shape
    `box`, deviations from the local mean are amplified by sqrt(1 + lost / remaining), up to `MOST_GAIN`.
    """
    coarse = pool(blend, box)
    local_mean = enlarge(smooth(coarse), box)
    lost = pool(power - _power(blend), box)
    remaining = pool(_power(blend - local_mean), box)
    floor = VARIANCE_FLOOR_SHARE * jnp.abs(pool(power, box))
    gain = jnp.sqrt(1 + lost / (remaining + floor + 1e-30)).clip(1, MOST_GAIN)
    return blend + (enlarge(jnp.nan_to_num(gain, nan=1), box) - 1) * (blend - local_mean)


def pool(values: Array, box: Shape) -> Array:
    """Downsample by taking the mean of each box of the shape `box`. A partial box at the end is dropped."""
    for axis, side in enumerate(box):
        count = values.shape[axis] // side
        whole = jax.lax.slice_in_dim(values, 0, count * side, axis=axis)
        values = whole.reshape(*values.shape[:axis], count, side, *values.shape[axis + 1 :]).mean(axis + 1)
    return values


def _neighbours(values: Array, axis: int, distance: int = 1) -> tuple[Array, Array]:
    """The values at this distance before and after each point along an axis, with the ends repeated."""
    steps = np.arange(values.shape[axis])
    return values.take((steps - distance).clip(0), axis), values.take(steps + distance, axis, mode="clip")


def smooth(values: Array, distance: int = 1) -> Array:
    """Average each point with the two at this distance from it, along every axis but the channels'."""
    for axis in range(values.ndim - 1):
        values = (values + sum(_neighbours(values, axis, distance))) / 3
    return values


def enlarge(values: Array, box: Shape) -> Array:
    """Upsample each point to a box of the shape `box`, by linear interpolation between the boxes' centres."""
    for axis, side in reversed(list(enumerate(box))):
        from_centre = ((jnp.arange(side) + 0.5) / side - 0.5).reshape(-1, *[1] * (values.ndim - 1 - axis))
        here, before, after = (jnp.expand_dims(a, axis + 1) for a in (values, *_neighbours(values, axis)))
        fine = here + jnp.abs(from_centre) * (jnp.where(from_centre < 0, before, after) - here)
        values = fine.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values
