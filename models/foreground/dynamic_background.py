"""A colour model of dynamic background, such as flames, foam and leaves.

A tongue of flame reaches pixels that rarely see it, so their own statistics take it for an object. But its
colours appear nearby in most frames, and those of a passer-by do not. So the frame is divided into square
cells. Each has a histogram of the colours of the dynamic pixels around it, and each bin of that is the median
over the frames.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from dtprob.models.foreground.pictures import WHITE, Picture, blur, squared_gradient

# A pixel is dynamic if the narrowest range that holds a third of its lumas exceeds this many 8-bit levels.
DYNAMIC_LEVELS = 5.0
# The change from a shift by this many pixels is subtracted from that range, so a trembling edge is static.
SHIFT_PIXELS = 0.3
# The standard deviation, in pixels, of the blur on that range.
RANGE_RADIUS = 1.5
# The mask of dynamic pixels is blurred with this standard deviation, in pixels, to reach their surroundings.
SPREAD_RADIUS = 4.0
# The histograms are used at the pixels where that blurred mask exceeds this.
LEAST_BLURRED_MASK = 0.05
# The background's density at such a pixel is a mixture of the histogram and the pixel's own distribution. The
# histogram's weight is this times the blurred mask.
MOST_HISTOGRAM_WEIGHT = 0.5
# The numbers of bins along the luma and the two chromas.
BINS = (12, 11, 11)
# The standard deviations, in bins, of the blur on a histogram along the same axes.
BIN_RADII = (1.2, 0.5, 0.5)
# The chroma's bins span this many levels either side of grey. They are evenly spaced in its signed square
# root, so that the colours of objects fall into all of them about equally.
MOST_CHROMA = 100
# The number of cells along the frame's longer side.
CELLS = 16
# The standard deviation, in cells, of the neighbourhood over which a histogram is pooled.
POOLING_RADIUS = 2.5
# The likelihood ratio, of dynamic background against object, for a colour that was never seen.
UNSEEN_COLOUR_RATIO = 0.05
# Objects share the scene's colour cast, so this share of them is taken to have the chromas of the scene.
CAST_SHARE = 0.05
# The histograms are computed for one frame out of this many.
FRAME_STRIDE = 2

Pixels = Int[np.ndarray, "n"]
"""Indices into a flattened frame."""


class DynamicBackground(NamedTuple):
    """The colour histograms of the dynamic background, and the pixels at which they apply."""

    log_ratios: Float[np.ndarray, "cells bins"]
    """For each cell and colour bin, log p(colour | dynamic background) - log p(colour | object)."""
    cells: Int[np.ndarray, "H W"]
    """The index of each pixel's cell."""
    pixels: Pixels
    """The dynamic pixels and their surroundings."""
    mixture_weights: Float[np.ndarray, "n"]
    """For each of those pixels, the histogram's weight in the background's density."""

    def odds(self, colours: Float[np.ndarray, "3 n"], pixels: Pixels) -> Float[np.ndarray, "n"]:
        """Return the log odds of dynamic background against object, for these colours at these pixels."""
        return self.log_ratios[self.cells.take(pixels), _bins(colours)]


def _bins(colours: Float[np.ndarray, "3 n"]) -> Int[np.ndarray, "n"]:
    """Return the index of each colour's bin in a flattened histogram."""
    chroma = np.copysign(np.sqrt(np.abs(colours[1:]) / MOST_CHROMA), colours[1:])
    # Each colour's position along the three axes of the histogram, from 0 to 1.
    positions = colours[0] / WHITE, *(chroma + 1) / 2
    luma, blue, red = (
        (share * count).clip(0, count - 1).astype(np.int32)
        for share, count in zip(positions, BINS, strict=True)
    )
    return (luma * BINS[1] + blue) * BINS[2] + red


def _dynamic_pixels(lumas: Float[np.ndarray, "T H W"]) -> Bool[np.ndarray, "H W"]:
    """Find the pixels at which no narrow range of lumas holds a third of the frames.

    Passing objects do not widen that range, as long as the background shows in a third of the frames.
    """
    ranked = np.sort(lumas, 0)
    third = len(lumas) // 3
    narrowest = (ranked[third:] - ranked[: len(lumas) - third]).min(0)
    median = ranked[len(lumas) // 2]
    slope = np.sqrt(squared_gradient(median))
    return blur(narrowest - SHIFT_PIXELS * slope, RANGE_RADIUS) > DYNAMIC_LEVELS


def _object_histogram(picture: Picture) -> Float[np.ndarray, "blue red"]:
    """Return the probability of each bin for a foreground colour, which is the same at every luma.

    It is a mixture of the uniform distribution and the chroma histogram of `picture`. The result has no luma
    axis, and sums to 1 once it is repeated for each bin of the luma.
    """
    bins = int(np.prod(BINS))
    chroma_counts = np.bincount(_bins(picture.reshape(3, -1)), minlength=bins).reshape(BINS).sum(0)
    cast_share = CAST_SHARE if np.count_nonzero(chroma_counts) > 1 else 1  # In a grey clip, objects are grey.
    cast = gaussian_filter(chroma_counts / chroma_counts.sum(), BIN_RADII[1:])
    return (1 - cast_share) / bins + cast_share * cast / BINS[0]


def fit_dynamic_background(
    pictures: Float[np.ndarray, "T 3 H W"], weights: Float[np.ndarray, "T H W"]
) -> DynamicBackground:
    """Find the dynamic pixels, and fit the colour histogram of each cell.

    `weights` are 1 where a frame looks like the background and near 0 elsewhere, so that an object which
    crosses water is left out.
    """
    is_dynamic = _dynamic_pixels(pictures[:, 0])
    bins = int(np.prod(BINS))
    cell_rows, cell_columns = np.indices(is_dynamic.shape) * CELLS // max(is_dynamic.shape)
    grid = (cell_rows.max() + 1, cell_columns.max() + 1)
    pixels = np.flatnonzero(is_dynamic)
    cells = (cell_rows * grid[1] + cell_columns).astype(np.int32)

    def local_histograms(picture: Picture, weight: np.ndarray) -> Float[np.ndarray, "rows columns ..."]:
        """Return the share of each cell's neighbourhood that is dynamic and has each colour."""
        cell_and_bin = cells.take(pixels) * bins + _bins(picture.reshape(3, -1)[:, pixels])
        counts = np.bincount(cell_and_bin, weight.take(pixels), np.prod(grid) * bins).astype(np.float32)
        smooth = gaussian_filter(
            counts.reshape(*grid, *BINS), (POOLING_RADIUS, POOLING_RADIUS, *BIN_RADII), truncate=3
        )
        cells_per_pixel = np.float32(np.prod(grid) / is_dynamic.size)
        return smooth * cells_per_pixel

    as_background = np.median(
        list(map(local_histograms, pictures[::FRAME_STRIDE], weights[::FRAME_STRIDE])), 0
    )
    as_object = _object_histogram(pictures[0]) + 1e-9
    odds = np.log(as_background / as_object + UNSEEN_COLOUR_RATIO).astype(np.float32)
    blurred_mask = blur(is_dynamic.astype(np.float32), SPREAD_RADIUS).ravel()
    near = np.flatnonzero(blurred_mask > LEAST_BLURRED_MASK)
    return DynamicBackground(odds.reshape(-1, bins), cells, near, MOST_HISTOGRAM_WEIGHT * blurred_mask[near])
