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


def _spans(pixels: int, cells: int, longest: int) -> list[tuple[slice, slice]]:
    """Runs of rows or of columns that cover the frame, each with the cells that bear on it."""
    weights, edges = tent(cells, pixels), np.linspace(0, pixels, -(-pixels // longest) + 1).astype(int)
    runs = [slice(*pair) for pair in itertools.pairwise(edges)]
    used = (np.flatnonzero(weights[run].any(0)) for run in runs)
    return [(run, slice(near[0], near[-1] + 1)) for run, near in zip(runs, used, strict=True)]


class Compositor:
    """`composite` for frames of one size and one grid, in the frames' own type.

    OpenCV enlarges the coarse fields. Matrix products would wake BLAS's threads, whose spinning starves an
    encoder.
    """

    def __init__(self, size: tuple[int, ...], grid: tuple[int, ...]) -> None:
        pairs = itertools.product(*map(_spans, size, grid, TILE))
        self._tiles = [tuple(zip(rows, columns, strict=True)) for rows, columns in pairs]
        self._places = np.dstack(list(np.indices(size[:2], np.float32)[::-1]))
        self._enlarged = [np.empty((*size[:2], channels), np.float32) for channels in (2, 2, 1)]

    def __call__(
        self, first: np.ndarray, second: np.ndarray, share: np.ndarray, morph: np.ndarray, flow: np.ndarray
    ) -> np.ndarray:
        result, shifts = np.empty_like(first), [np.dstack(s) for s in _shifts(morph, flow, first.shape)]
        for coarse, into in zip([*shifts, share[..., None]], self._enlarged, strict=True):
            if coarse.any():
                cv2.resize(coarse.astype(np.float32), first.shape[1::-1], into)

        def displaced(stream: int, pixels: tuple[slice, ...], cells: tuple[slice, ...]) -> np.ndarray:
            frame = (first, second)[stream]
            if not shifts[stream][cells].any():
                return frame[pixels]
            places: Any = self._enlarged[stream][pixels] + self._places[pixels]
            tile = cv2.remap(frame, places, np.empty(0), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
            return np.atleast_3d(tile.clip(0, 1) if frame.dtype.kind == "f" else tile)

        for pixels, cells in self._tiles:
            if share[cells].max() < NO_SHARE:
                result[pixels] = displaced(0, pixels, cells)
            elif share[cells].min() > 1 - NO_SHARE:
                result[pixels] = displaced(1, pixels, cells)
            else:
                pair = displaced(0, pixels, cells), displaced(1, pixels, cells)
                result[pixels] = _blended(*pair, self._enlarged[2][pixels][..., 0])
        return result


def _blended(early: np.ndarray, late: np.ndarray, share: np.ndarray) -> np.ndarray:
    if early.dtype == np.uint8:
        return np.atleast_3d(cv2.blendLinear(early, late, 1 - share, share))
    mixed = early + share[..., None] * np.subtract(late, early, dtype=np.float32)
    return np.rint(mixed) if early.dtype.kind == "u" else mixed
