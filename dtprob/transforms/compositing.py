"""A frame of a join at full size: two frames, each displaced by a coarse field, under a coarse blend.

`composite` is the definition, in JAX. `Compositor` gives the same picture with OpenCV on the host, where it
can copy every tile that one stream has to itself, and so is many times faster.
"""

import itertools
from typing import Any

import cv2
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.stitching.volumes import resample, tent
from dtprob.transforms.warps import extent, pull

# The height and width of a tile, in pixels. Smaller ones would lose more to Python than they save.
TILE = (128, 240)
# A share below this changes no 8-bit level.
NO_SHARE = 1e-3
# A cell that would move by under the first number of pixels stays, since resampling would only blur it. From
# the second it moves in full.
SMALL_SHIFT = (0.4, 1.0)


def _shifts(morph: Any, flow: Any, size: tuple[int, ...]) -> list[Any]:
    """Each stream's (2, h, w) displacement, in pixels."""
    pixels = flow * np.array(size[1::-1], np.float32)[:, None, None]
    least, full = SMALL_SHIFT
    shifts = -morph * pixels, (1 - morph) * pixels
    return [shift * ((abs(shift) - least) / (full - least)).clip(0, 1) for shift in shifts]


def composite(
    first: Float[Array, "H W C"],
    second: Float[Array, "H W C"],
    share: Float[Array, "h w"],
    morph: Float[Array, "h w"],
    flow: Float[Array, "2 h w"],
) -> Float[Array, "H W C"]:
    """(1 - share) first(x - morph flow) + share second(x + (1 - morph) flow), with cubic weights."""
    size = first.shape[:2]
    early, late = (
        pull(frame, jnp.moveaxis(resample(shift, size), 0, -1) / extent(size)).clip(0, 1)
        for frame, shift in zip((first, second), _shifts(morph, flow, size), strict=True)
    )
    return early + resample(share, size)[..., None] * (late - early)


class _Span:
    """A run of rows or of columns, the cells that bear on it, and how much each does."""

    def __init__(self, weights: Float[np.ndarray, "pixels cells"], pixels: slice) -> None:
        used = np.flatnonzero(weights[pixels].any(0))
        self.pixels, self.cells = pixels, slice(used[0], used[-1] + 1)
        self.weights = weights[pixels, self.cells].copy()
        self.places = np.arange(len(weights), dtype=np.float32)[pixels, None]
        self.last = len(weights) - 1

    @classmethod
    def cover(cls, pixels: int, cells: int, longest: int) -> list["_Span"]:
        weights, edges = tent(cells, pixels), np.linspace(0, pixels, -(-pixels // longest) + 1).astype(int)
        return [cls(weights, slice(*pair)) for pair in itertools.pairwise(edges)]

    def moved(self, shift: Float[np.ndarray, "cells n"]) -> Float[np.ndarray, "pixels n"]:
        """Where its pixels look, within the frame, along n lines across it."""
        return (self.weights @ shift + self.places).clip(0, self.last)


class Compositor:
    """`composite` for frames of one size and one grid, in the frames' own type."""

    def __init__(self, size: tuple[int, ...], grid: tuple[int, ...]) -> None:
        self._tiles = list(itertools.product(*map(_Span.cover, size, grid, TILE)))

    def __call__(
        self, first: np.ndarray, second: np.ndarray, share: np.ndarray, morph: np.ndarray, flow: np.ndarray
    ) -> np.ndarray:
        result, share = np.empty_like(first), share.astype(np.float32)
        early, late = (shift.astype(np.float32) for shift in _shifts(morph, flow, first.shape))
        for rows, columns in self._tiles:
            coarse = share[rows.cells, columns.cells]
            if coarse.max() < NO_SHARE:
                tile = _displaced(first, early, rows, columns)
            elif coarse.min() > 1 - NO_SHARE:
                tile = _displaced(second, late, rows, columns)
            else:
                pair = _displaced(first, early, rows, columns), _displaced(second, late, rows, columns)
                tile = _blended(*pair, rows.weights @ coarse @ columns.weights.T)
            result[rows.pixels, columns.pixels] = tile
        return result


def _displaced(frame: np.ndarray, shift: np.ndarray, rows: _Span, columns: _Span) -> np.ndarray:
    across, down = coarse = shift[:, rows.cells, columns.cells]
    if not coarse.any():
        return frame[rows.pixels, columns.pixels]
    # The pixel's own place is added before the second interpolation, while the map is still small.
    x, y = rows.weights @ columns.moved(across.T).T, rows.moved(down) @ columns.weights.T
    tile = np.atleast_3d(cv2.remap(frame, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE))
    return tile.clip(0, 1) if frame.dtype.kind == "f" else tile


def _blended(early: np.ndarray, late: np.ndarray, share: np.ndarray) -> np.ndarray:
    if early.dtype == np.uint8:
        return np.atleast_3d(cv2.blendLinear(early, late, 1 - share, share))
    mixed = early + share[..., None] * np.subtract(late, early, dtype=np.float32)
    return np.rint(mixed) if early.dtype.kind == "u" else mixed
