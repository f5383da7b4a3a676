"""Rendering one frame of a join, which is a transition from one stream of footage to another.

A `Join` holds three fields on a coarse (h, w) grid of cells, which are enlarged to the frame's (H, W).
`share` is the second stream's weight in the blend, and `flow` the optical flow from the first to the second.
`morph`, from 0 to 1, says how far along that flow the two are made to meet. The frame is

    (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

`composite` is the definition, in JAX. `Compositor` gives the same picture with OpenCV. It cuts the frame into
tiles and copies those that show only one stream, and so is many times faster. `paste` and `paste_on_host`
are such a pair too, and blend without warping.
"""

import itertools
from typing import NamedTuple

import cv2
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.frames import full_scale
from dtprob.inference.stitching.join import Join
from dtprob.inference.stitching.volumes import resample, tent
from dtprob.transforms.contrast import lost_detail
from dtprob.transforms.warps import extent, pull

# A field on the coarse (h, w) grid of a join, in JAX for `composite` and in NumPy for `Compositor`.
Coarse = Float[Array | np.ndarray, "... h w"]
# The rows and the columns of a rectangle of pixels.
Tile = tuple[slice, ...]

# The height and width of a tile, in pixels. Smaller ones would cost more in Python overhead than they save.
TILE = (128, 240)
# A share below this changes no 8-bit level.
NEGLIGIBLE_SHARE = 1e-3
# A cell that would move by under this many pixels stays, since resampling would only blur it.
IGNORED_SHIFT_PIXELS = 0.4
# From this many pixels on, it moves in full.
FULL_SHIFT_PIXELS = 1.0
# The channels' weights in the luma (BT.709), by the number of channels. Contrast is restored in the luma
# alone, so that a clip looks the same whether it is blended in RGB or in a video encoder's YUV.
LUMA = {1: np.ones(1, np.float32), 3: np.array([0.2126, 0.7152, 0.0722], np.float32)}


def _shifts(morph: Coarse, flow: Coarse, size: tuple[int, ...]) -> list[Coarse]:
    """Return each stream's (2, h, w) displacement in pixels, with the smallest ones faded out."""
    # `flow` is (x, y), in shares of the width and the height, and `size` starts with the height.
    flow_in_pixels = flow * np.array(size[1::-1], np.float32)[:, None, None]
    shifts = -morph * flow_in_pixels, (1 - morph) * flow_in_pixels
    ramp_width = FULL_SHIFT_PIXELS - IGNORED_SHIFT_PIXELS
    xp = shifts[0].__array_namespace__()
    return [shift * ((xp.abs(shift) - IGNORED_SHIFT_PIXELS) / ramp_width).clip(0, 1) for shift in shifts]


def composite(
    first: Float[Array, "H W C"], second: Float[Array, "H W C"], join: Join, restored: Float[Array, "h w"]
) -> Float[Array, "H W C"]:
    """Render one frame of a join: warp both streams with cubic weights, and blend them.

    A blend of unlike pictures loses contrast. `restored`, from 0 to 1, is the share of that which each cell
    gets back. `contrast.lost_detail` computes it from the `shortfall`, whose power is what was lost.
    """
    size = first.shape[:2]
    luma = LUMA[first.shape[2]]
    warped_first, warped_second = (
        pull(frame, jnp.moveaxis(resample(shift, size), 0, -1) / extent(size)).clip(0, 1)
        for frame, shift in zip((first, second), _shifts(join.morph, join.flow, size), strict=True)
    )
    blend = paste(warped_first, warped_second, join.share)
    shortfall = resample(_shortfall_weight(join.share), size) * jnp.sum(
        (warped_second - warped_first) * luma, -1
    )
    detail = resample(jnp.asarray(restored), size) * lost_detail(jnp.sum(blend * luma, -1), shortfall)
    return jnp.clip(blend + detail[..., None], 0, 1)


def paste(
    under: Float[Array, "H W C"], over: Float[Array, "H W C"], share: Float[Array | np.ndarray, "h w"]
) -> Array:
    """Blend `over` onto `under`, by a coarse `share` that is enlarged to their size."""
    return under + resample(share, under.shape[:2])[..., None] * (over - under)


def _shortfall_weight(share: Coarse) -> Coarse:
    """Return sqrt(s (1 - s)) for the share s. Times the streams' difference, this is the shortfall."""
    return share.__array_namespace__().abs(share * (1 - share)) ** 0.5


def _spans(pixels: int, cells: int, longest: int) -> list[tuple[slice, slice]]:
    """Divide an axis of so many `pixels` and `cells` into runs of at most `longest` pixels.

    Return each run's slice of pixels, with the slice of the cells that those are interpolated from.
    """
    weights = tent(cells, pixels)  # the (pixels, cells) matrix of linear interpolation
    edges = np.linspace(0, pixels, -(-pixels // longest) + 1).astype(int)
    runs = [slice(*pair) for pair in itertools.pairwise(edges)]
    cells_of_runs = (np.flatnonzero(weights[run].any(0)) for run in runs)
    return [
        (run, slice(run_cells[0], run_cells[-1] + 1))
        for run, run_cells in zip(runs, cells_of_runs, strict=True)
    ]


class Stencil(NamedTuple):
    """A coarse share, prepared for pasting one frame over another on the host."""

    share: Float[np.ndarray, "H W 1"]
    """The weight of the upper frame at each pixel."""
    covered: list[Tile]
    """The tiles that show the upper frame alone."""
    mixed: list[Tile]
    """The tiles that show both frames. All others show the lower one alone."""


def paste_on_host(under: np.ndarray, over: np.ndarray, stencil: Stencil) -> np.ndarray:
    """Blend `over` onto `under`, as `paste` does. A tile that shows only one of them is copied."""
    result = under.copy()
    for tile in stencil.covered:
        result[tile] = over[tile]
    for tile in stencil.mixed:
        change = _difference(over[tile], under[tile])
        change *= stencil.share[tile]
        result[tile] = _changed(under[tile], change)
    return result


class Compositor:
    """`composite` for frames of one size and one grid, in the frames' own dtype.

    The coarse fields are enlarged by OpenCV, and not by matrix products. Those would wake BLAS's threads,
    whose busy waiting takes the processor from a video encoder that runs alongside.
    """

    def __init__(
        self, size: tuple[int, ...], grid: tuple[int, ...], restored: np.ndarray | None, cubic: bool = True
    ) -> None:
        """Prepare the tiles for frames of this `size`, (H, W, ...), and coarse fields on this (h, w) `grid`.

        `restored` is as for `composite`. If it is None, as for the chroma planes of YUV, no contrast is
        restored. Unless `cubic`, warps are linear, which is three times as fast and a little softer.
        """
        self._interpolation = cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR
        pairs = itertools.product(*map(_spans, size, grid, TILE))
        # Each tile is a pair of indices: the (rows, columns) slices of its pixels, and those of its cells.
        self._tiles = [tuple(zip(rows, columns, strict=True)) for rows, columns in pairs]
        self._width_height = size[1], size[0]
        self._pixel_positions = np.indices(size[:2], np.float32)[::-1]  # x, and then y
        self._restored = None if restored is None else self.enlarged(restored)

    def __call__(self, first: np.ndarray, second: np.ndarray, join: Join) -> np.ndarray:
        return self.blend(*self.aligned(first, second, join), np.asarray(join.share))

    def aligned(self, first: np.ndarray, second: np.ndarray, join: Join) -> tuple[np.ndarray, np.ndarray]:
        """Warp each of the two frames by its part of the flow, in the tiles where the blend shows it."""
        shifts = _shifts(join.morph, join.flow, first.shape)
        share = np.asarray(join.share)
        early = self._displaced(first, shifts[0], share < 1 - NEGLIGIBLE_SHARE)
        return early, self._displaced(second, shifts[1], share > NEGLIGIBLE_SHARE)

    def blend(self, early: np.ndarray, late: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Blend the two `aligned` frames by the coarse `share` of `late`, and restore the lost contrast."""
        if self._restored is None or (share * (1 - share)).max() < NEGLIGIBLE_SHARE:
            return paste_on_host(early, late, self.stencil(share))
        # The arithmetic is in place, to spare full-size temporaries.
        difference = _difference(late, early)
        blend = difference * self.enlarged(share)[..., None]
        blend += early
        shortfall = _luma(difference)
        shortfall *= self.enlarged(_shortfall_weight(share))
        detail = lost_detail(_luma(blend), shortfall, full_scale(early.dtype))
        detail *= self._restored
        blend += detail[..., None]
        return _rounded(blend, early.dtype)

    def stencil(self, share: np.ndarray) -> Stencil:
        """Prepare a coarse `share` for `paste_on_host`."""
        stencil = Stencil(self.enlarged(share)[..., None], covered=[], mixed=[])
        for pixels, cells in self._tiles:
            if share[cells].min() > 1 - NEGLIGIBLE_SHARE:
                stencil.covered.append(pixels)
            elif share[cells].max() >= NEGLIGIBLE_SHARE:
                stencil.mixed.append(pixels)
        return stencil

    def _displaced(self, frame: np.ndarray, shift: Array | np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Warp the frame by a coarse `shift` in pixels, in those tiles where it is `shown`."""
        moves = (shift[0] != 0) | (shift[1] != 0)
        if not moves.any():
            return frame
        result = frame.copy()
        # OpenCV enlarges two fields of one channel several times faster than one field of two.
        x, y = map(self.enlarged, shift)
        x += self._pixel_positions[0]
        y += self._pixel_positions[1]
        for pixels, cells in self._tiles:
            if shown[cells].any() and moves[cells].any():
                tile = cv2.remap(frame, x[pixels], y[pixels], self._interpolation, None, cv2.BORDER_REPLICATE)
                result[pixels] = np.atleast_3d(tile.clip(0, 1) if frame.dtype.kind == "f" else tile)
        return result

    def enlarged(self, coarse: Array | np.ndarray) -> np.ndarray:
        """Interpolate a coarse field linearly to the frame's size."""
        return cv2.resize(np.asarray(coarse, np.float32), self._width_height)


def _difference(late: np.ndarray, early: np.ndarray) -> np.ndarray:
    """Subtract two frames of any dtype, as float32."""
    return cv2.subtract(late, early, dtype=cv2.CV_32F).reshape(late.shape)


def _changed(frame: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Add a float32 `change` to a frame, and round to the frame's type. It may overwrite the change."""
    if frame.dtype == np.uint8:
        return cv2.add(change, frame, dtype=cv2.CV_8U).reshape(frame.shape)  # this rounds and clips
    change += frame
    return _rounded(change, frame.dtype)


def _luma(frame: np.ndarray) -> Float[np.ndarray, "H W"]:
    return frame[..., 0] if frame.shape[2] == 1 else cv2.transform(frame, LUMA[3][None])


def _rounded(levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert floats to a frame of this type, between black and white. It may overwrite them."""
    levels.clip(0, full_scale(dtype), out=levels)
    if dtype == np.uint8:
        return cv2.convertScaleAbs(levels).reshape(levels.shape)  # this rounds to uint8
    return (np.rint(levels, out=levels) if dtype.kind == "u" else levels).astype(dtype, copy=False)
