"""Moving the pixels of a picture.

A *field* holds (x, y) displacements, as shares of the picture's width and height, on a grid of any
size that runs from corner to corner. So one field fits a picture at every resolution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.linalg import precise

Field = Float[Array, "h w 2"]
# Fixed-point steps that invert a field. Each shrinks the error by the field's slope.
INVERSIONS = 4
# Errors of position up to this many pixels are harder to see than a loss of fine detail.
SNAP = 0.4


def extent(shape: tuple[int, ...]) -> np.ndarray:
    """The (x, y) of the last pixel of an (H, W, ...) picture: what a displacement of 1 spans."""
    return np.maximum(np.array([shape[1], shape[0]], np.float32) - 1, 1)


def grid_shape(shape: tuple[int, ...], longest: int) -> tuple[int, int]:
    """A grid of a picture's proportions, with at most `longest` points on a side."""
    scale = min(1, longest / max(shape[:2]))
    return max(2, round(scale * shape[0])), max(2, round(scale * shape[1]))


def _tent(old: int, new: int, width: float) -> np.ndarray:
    gaps = np.linspace(0, old - 1, new)[:, None] - np.arange(old)
    weights = np.maximum(1 - np.abs(gaps) / (width * max(1, (old - 1) / max(new - 1, 1))), 0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@precise
def rescale(picture: Float[Array, "h w C"], shape: tuple[int, ...], blur: float = 1) -> Float[Array, "H W C"]:
    """Resize by linear interpolation, or with a tent `blur` times as wide."""
    rows, columns = (_tent(old, new, blur) for old, new in zip(picture.shape[:2], shape[:2], strict=True))
    return jnp.einsum("Hh,hwc,Ww->HWc", rows, picture, columns)


def _taps(place: Array, length: int, cubic: bool, snap: float) -> list[tuple[Array, Array]]:
    place = jnp.clip(place, 0, length - 1)
    below = jnp.floor(place)
    f = jnp.clip((place - below - snap) / (1 - 2 * snap), 0, 1)
    g = 1 - f
    weights = {0: g, 1: f}
    if cubic:  # Keys's kernel with a = -3/4, which keeps more fine detail than a = -1/2
        weights = {-1: -0.75 * f * g**2, 2: -0.75 * g * f**2}
        weights |= {0: 1 - f**2 * (2.25 - 1.25 * f), 1: 1 - g**2 * (2.25 - 1.25 * g)}
    return [(jnp.clip(below.astype(jnp.int32) + k, 0, length - 1), w) for k, w in weights.items()]


def pull(picture: Array, field: Field, cubic: bool = True, snap: float = 0) -> Float[Array, "H W C"]:
    """At each pixel, the picture's colour one displacement away. Beyond its edge it repeats.

    A place within `snap` pixels of a whole one counts as that, which spares it interpolation's blur.
    """
    height, width, channels = picture.shape
    shift = (field if field.shape[:2] == (height, width) else rescale(field, picture.shape)) * extent(
        picture.shape
    )
    columns = _taps(jnp.arange(width) + shift[..., 0], width, cubic, snap)
    rows = _taps(jnp.arange(height)[:, None] + shift[..., 1], height, cubic, snap)
    pixels, total = picture.reshape(-1, channels), jnp.zeros(picture.shape, field.dtype)
    for row, down in rows:
        for column, across in columns:
            colours = pixels.at[row * width + column].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            total += (down * across)[..., None] * colours
    return total


def push(picture: Array, field: Field) -> Float[Array, "H W C"]:
    """Move each pixel by its displacement, which must vary slowly enough not to fold the picture."""
    back = jax.lax.fori_loop(0, INVERSIONS, lambda _, back: -pull(field, back, cubic=False), -field)
    return pull(picture, back, snap=SNAP)
