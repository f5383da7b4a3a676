"""A colour model of dynamic background, or "restless matter", such as flames, foam and leaves.

A tongue of flame reaches pixels that rarely see it, so their own statistics take it for foreground. But its
colours appear nearby in most frames, and those of a passer-by do not. So the frame is divided into cells, and
each has a histogram of the colours of the restless pixels around it, which is the median over the frames.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from dtprob.models.foreground.pictures import WHITE, Picture, blur, squared_slope

# A pixel is restless if the narrowest range that holds a third of its lumas exceeds this many 8-bit levels.
RESTLESS_LEVELS = 5.0
# The change that a shift by this many pixels would cause is first subtracted from that range.
SHIFT_PIXELS = 0.3
# The standard deviation, in pixels, of the blur on that range.
RANGE_RADIUS = 1.5
# The mask of restless pixels is blurred with this standard deviation, in pixels, to reach their surroundings.
SPREAD_RADIUS = 4.0
# The histograms are used at the pixels where that blurred mask exceeds this.
LEAST_SHARE = 0.05
# The histogram has at most this prior weight. The pixel's own statistics have the rest.
MOST_HISTOGRAM_WEIGHT = 0.5
# The numbers of bins along the luma and the two chromas.
BINS = (12, 11, 11)
# The standard deviations, in bins, of the blur on a histogram along the same axes.
BIN_RADII = (1.2, 0.5, 0.5)
# The chroma's bins reach to this many levels. They are even in its square root, so that the colours of
# foreground objects fall into all of them about equally.
MOST_CHROMA = 100
# The number of cells along the frame's longer side.
CELLS = 16
# The standard deviation, in cells, of the neighbourhood over which a histogram is pooled.
REACH = 2.5
# The likelihood ratio, against the foreground, of a colour that was never seen.
UNSEEN_COLOUR_RATIO = 0.05
# Objects share the scene's colour cast, so this share of their chroma is taken to be like the scene's own.
CAST_SHARE = 0.05

Places = Int[np.ndarray, "n"]
"""Indices into a flattened frame."""


class Restless(NamedTuple):
    """The colour histograms of the dynamic background, and the pixels at which they apply."""

    histograms: Float[np.ndarray, "cells bins"]
    """The log odds of each colour in each cell: as the scene's restless matter, against as a thing."""
    cells: Int[np.ndarray, "H W"]
    """The cell of each place."""
    places: Places
    """The restless pixels and their surroundings."""
    shares: Float[np.ndarray, "n"]
    """For each of those places, the prior probability that the scene shows such matter there."""

    def odds(self, colours: Float[np.ndarray, "3 n"], places: Places) -> Float[np.ndarray, "n"]:
        """Return the log odds that these colours, at these pixels, are background and not foreground."""
        return self.histograms[self.cells.take(places), _bins(colours)]


def _bins(colours: Float[np.ndarray, "3 n"]) -> Int[np.ndarray, "n"]:
    """Return the index of each colour's bin in a flattened histogram."""
    chroma = np.copysign(np.sqrt(np.abs(colours[1:]) / MOST_CHROMA), colours[1:])
    shares = colours[0] / WHITE, *(chroma + 1) / 2
    luma, blue, red = (
        (share * count).clip(0, count - 1).astype(np.int32) for share, count in zip(shares, BINS, strict=True)
    )
    return (luma * BINS[1] + blue) * BINS[2] + red


def _restless_places(lumas: Float[np.ndarray, "T H W"]) -> Bool[np.ndarray, "H W"]:
    """Find the pixels at which no narrow range of lumas holds a third of the frames.

    Passing objects do not widen that range, as long as the background shows in a third of the frames.
    """
    ranked = np.sort(lumas, 0)
    third = len(lumas) // 3
    narrowest = (ranked[third:] - ranked[: len(lumas) - third]).min(0)
    slope = np.sqrt(squared_slope(ranked[len(lumas) // 2]))
    return blur(narrowest - SHIFT_PIXELS * slope, RANGE_RADIUS) > RESTLESS_LEVELS


def _foreground_histogram(picture: Picture) -> Float[np.ndarray, "blue red"]:
    """Return the probability of each bin for a foreground colour, which is the same at every luma.

    It is a mixture of the uniform distribution and the chroma of `picture`.
    """
    bins = int(np.prod(BINS))
    chroma_counts = np.bincount(_bins(picture.reshape(3, -1)), minlength=bins).reshape(BINS).sum(0)
    cast_share = CAST_SHARE if np.count_nonzero(chroma_counts) > 1 else 1  # In a grey clip, objects are grey.
    cast = gaussian_filter(chroma_counts / chroma_counts.sum(), BIN_RADII[1:])
    return (1 - cast_share) / bins + cast_share * cast / BINS[0]


def fit_restless(pictures: Float[np.ndarray, "T 3 H W"], weights: Float[np.ndarray, "T H W"]) -> Restless:
    """Find the restless pixels, and fit the colour histogram of each cell.

    `weights` are 1 where a frame looks like the background and near 0 elsewhere, so that an object which
    crosses water is left out.
    """
    restless = _restless_places(pictures[:, 0])
    bins = int(np.prod(BINS))
    rows, columns = np.indices(restless.shape) * CELLS // max(restless.shape)
    grid = (rows.max() + 1, columns.max() + 1)
    places = np.flatnonzero(restless)
    cells = (rows * grid[1] + columns).astype(np.int32)

    def local_histograms(picture: Picture, weight: np.ndarray) -> Float[np.ndarray, "rows columns ..."]:
        """Return the share of each cell's neighbourhood that is restless and has each colour."""
        slots = cells.take(places) * bins + _bins(picture.reshape(3, -1)[:, places])
        counts = np.bincount(slots, weight.take(places), np.prod(grid) * bins).astype(np.float32)
        smooth = gaussian_filter(counts.reshape(*grid, *BINS), (REACH, REACH, *BIN_RADII), truncate=3)
        return smooth * np.float32(np.prod(grid) / restless.size)

    usual = np.median(list(map(local_histograms, pictures[::2], weights[::2])), 0)
    odds = np.log(usual / (_foreground_histogram(pictures[0]) + 1e-9) + UNSEEN_COLOUR_RATIO).astype(
        np.float32
    )
    shares = blur(restless.astype(np.float32), SPREAD_RADIUS).ravel()
    near = np.flatnonzero(shares > LEAST_SHARE)
    return Restless(odds.reshape(-1, bins), cells, near, MOST_HISTOGRAM_WEIGHT * shares[near])
