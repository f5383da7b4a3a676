"""Resizing and warping pictures, in JAX.

A field holds (x, y) displacements, as shares of the picture's width and height, on a grid of any size whose
first and last points lie on the picture's first and last pixels. So one field fits a picture at every
resolution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.linalg import at_full_precision

Field = Float[Array, "h w 2"]
# The number of fixed-point steps that invert a field. Each multiplies the error by the field's gradient.
INVERSION_STEPS = 4
# `push` rounds positions that are within this many pixels of a whole one. Such an error is harder to see than
# the blur of interpolation.
SNAP = 0.4


def extent(shape: tuple[int, ...]) -> np.ndarray:
    """Return the (x, y) of the last pixel of an (H, W, ...) picture, which a displacement of 1 spans."""
    return np.maximum(np.array([shape[1], shape[0]], np.float32) - 1, 1)


def grid_shape(shape: tuple[int, ...], longest: int) -> tuple[int, int]:
    """Choose a grid of a picture's proportions, with at most `longest` points on a side."""
    scale = min(1, longest / max(shape[:2]))
    return max(2, round(scale * shape[0])), max(2, round(scale * shape[1]))


def _tent_matrix(old: int, new: int, width: float) -> np.ndarray:
    """Build the (new, old) matrix that resizes one axis by a triangular kernel, and keeps both ends in place.

    The kernel's radius is `width` points of the coarser of the two grids.
    """
    gaps = np.linspace(0, old - 1, new)[:, None] - np.arange(old)
    weights = np.maximum(1 - np.abs(gaps) / (width * max(1, (old - 1) / max(new - 1, 1))), 0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@at_full_precision
def rescale(picture: Float[Array, "h w C"], shape: tuple[int, ...], blur: float = 1) -> Float[Array, "H W C"]:
    """Resize to `shape` by linear interpolation. A `blur` above 1 widens the kernel by that factor."""
    rows, columns = (
        _tent_matrix(old, new, blur) for old, new in zip(picture.shape[:2], shape[:2], strict=True)
    )
    return jnp.einsum("Hh,hwc,Ww->HWc", rows, picture, columns)


def _taps(place: Array, length: int, cubic: bool, snap: float) -> list[tuple[Array, Array]]:
    """List the pixel indices and weights that interpolate at each `place` on one axis: 2, or 4 if `cubic`.

    The fraction between two pixels stays 0 or 1 within `snap` of either, and rises linearly in between.
    """
    place = jnp.clip(place, 0, length - 1)
    below = jnp.floor(place)
    fraction = jnp.clip((place - below - snap) / (1 - 2 * snap), 0, 1)
    remainder = 1 - fraction
    weights = {0: remainder, 1: fraction}  # by offset from the pixel below
    if cubic:  # Keys's kernel with a = -3/4, which keeps more fine detail than a = -1/2
        weights = {
            -1: -0.75 * fraction * remainder**2,
            2: -0.75 * remainder * fraction**2,
            0: 1 - fraction**2 * (2.25 - 1.25 * fraction),
            1: 1 - remainder**2 * (2.25 - 1.25 * remainder),
        }
    return [
        (jnp.clip(below.astype(jnp.int32) + offset, 0, length - 1), weight)
        for offset, weight in weights.items()
    ]


def pull(picture: Array, field: Field, cubic: bool = True, snap: float = 0) -> Float[Array, "H W C"]:
    """Warp backwards: result(x) = picture(x + field(x)). The edge pixels repeat beyond the picture.

    A position within `snap` pixels of a whole one is rounded to it, which spares it the blur of
    interpolation.
    """
    height, width, channels = picture.shape
    full_field = field if field.shape[:2] == (height, width) else rescale(field, picture.shape)
    shift = full_field * extent(picture.shape)
    columns = _taps(jnp.arange(width) + shift[..., 0], width, cubic, snap)
    rows = _taps(jnp.arange(height)[:, None] + shift[..., 1], height, cubic, snap)
    pixels = picture.reshape(-1, channels)
    total = jnp.zeros(picture.shape, field.dtype)
    for row, row_weight in rows:
        for column, column_weight in columns:
            colours = pixels.at[row * width + column].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            total += (row_weight * column_weight)[..., None] * colours
    return total


def push(picture: Array, field: Field) -> Float[Array, "H W C"]:
    """Warp forwards: move each pixel by its displacement, which must not fold the picture.

    The field is inverted by iterating inverse(x) = -field(x + inverse(x)), and the picture is pulled along
    that inverse.
    """
    inverse = jax.lax.fori_loop(
        0, INVERSION_STEPS, lambda _, inverse: -pull(field, inverse, cubic=False), -field
    )
    return pull(picture, inverse, snap=SNAP)
