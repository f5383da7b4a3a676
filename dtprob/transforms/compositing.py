"""A frame of a join at full size: two frames, each displaced by a coarse field, under a coarse blend.

`composite` is the definition, in JAX. `Compositor` gives the same picture with OpenCV on the host, where it
can copy every tile that one stream has to itself, and so is many times faster.
"""

import itertools

import cv2
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.stitching.volumes import resample, tent
from dtprob.transforms.warps import extent, pull

# The side of a tile, in pixels.
TILE = 120
# A share below this changes no 8-bit level, and neither does a shift below this many pixels.
NO_SHARE = 1e-3
NO_SHIFT = 1e-3


def composite(
    first: Float[Array, "H W C"],
    second: Float[Array, "H W C"],
    share: Float[Array, "h w"],
    morph: Float[Array, "h w"],
    flow: Float[Array, "2 h w"],
) -> Float[Array, "H W C"]:
    """(1 - share) first(x - morph flow) + share second(x + (1 - morph) flow), with cubic weights."""
    size = first.shape[:2]
    scale = np.array(size[::-1], np.float32) / extent(size)
    early, late = (
        pull(frame, scale * jnp.moveaxis(resample(part * flow, size), 0, -1)).clip(0, 1)
        for frame, part in ((first, -morph), (second, 1 - morph))
    )
    return early + resample(share, size)[..., None] * (late - early)


class Compositor:
    """`composite` for frames of one size and one grid, in the frames' own type."""

    def __init__(self, size: tuple[int, ...], grid: tuple[int, ...]) -> None:
        self._scale = np.array(size[1::-1], np.float32)[:, None, None]
        self._tiles = list(itertools.product(_spans(size[0], grid[0]), _spans(size[1], grid[1])))

    def __call__(
        self, first: np.ndarray, second: np.ndarray, share: np.ndarray, morph: np.ndarray, flow: np.ndarray
    ) -> np.ndarray:
        result = np.empty_like(first)
        shifts = [(part * flow * self._scale).astype(np.float32) for part in (-morph, 1 - morph)]
        for rows, columns in self._tiles:
            coarse, into = share[rows.cells, columns.cells], result[rows.pixels, columns.pixels]
            if coarse.max() < NO_SHARE:
                into[...] = _displaced(first, shifts[0], rows, columns)
            elif coarse.min() > 1 - NO_SHARE:
                into[...] = _displaced(second, shifts[1], rows, columns)
            else:
                early, late = (
                    _displaced(f, s, rows, columns) for f, s in zip((first, second), shifts, strict=True)
                )
                into[...] = _blended(
                    early, late, rows.weights @ coarse.astype(np.float32) @ columns.weights.T
                )
        return result


class _Span:
    """A run of rows or columns, the cells that bear on it, and how much each does."""

    def __init__(self, weights: np.ndarray, pixels: slice) -> None:
        used = np.flatnonzero(weights[pixels].any(0))
        self.pixels, self.cells = pixels, slice(used[0], used[-1] + 1)
        self.weights = weights[pixels, self.cells].copy()
        self.places = np.arange(len(weights), dtype=np.float32)[pixels]
        self.last = len(weights) - 1


def _spans(pixels: int, cells: int) -> list[_Span]:
    weights, edges = tent(cells, pixels), np.linspace(0, pixels, -(-pixels // TILE) + 1).astype(int)
    return [_Span(weights, slice(*pair)) for pair in itertools.pairwise(edges)]


def _displaced(frame: np.ndarray, shift: np.ndarray, rows: _Span, columns: _Span) -> np.ndarray:
    coarse = shift[:, rows.cells, columns.cells]
    if np.abs(coarse).max() < NO_SHIFT:
        return frame[rows.pixels, columns.pixels]
    x, y = rows.weights @ coarse @ columns.weights.T
    x, y = (x + columns.places).clip(0, columns.last), (y + rows.places[:, None]).clip(0, rows.last)
    tile = np.atleast_3d(cv2.remap(frame, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE))
    return tile.clip(0, 1) if frame.dtype.kind == "f" else tile


def _blended(early: np.ndarray, late: np.ndarray, share: np.ndarray) -> np.ndarray:
    if early.dtype == np.uint8:
        return np.atleast_3d(cv2.blendLinear(early, late, 1 - share, share))
    mixed = early + share[..., None] * np.subtract(late, early, dtype=np.float32)
    return np.rint(mixed) if early.dtype.kind == "u" else mixed
