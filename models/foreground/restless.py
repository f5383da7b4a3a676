"""The colours of whatever never rests, such as flames, foam and leaves.

A tongue of flame reaches places that rarely see it, so their own statistics take it for a thing. But its
colours are on show close by in most frames, and those of a passer-by are not. So each neighbourhood has a
histogram of the colours at its restless places, which is the median over the frames.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from dtprob.models.foreground.pictures import WHITE, Picture, blur, squared_slope

# At a restless place, even the closest third of the frames span this many levels. That is beyond what a shift
# by this many pixels causes, and averaged over this many pixels.
RESTLESS_LEVELS = 5.0
SHIFT = 0.3
POOLING = 1.5
# Restless matter spills over its places by this many pixels, as long as it keeps this share.
SPILL = 4.0
LEAST_SHARE = 0.05
# Even amid such matter, a place's own statistics keep the rest of this share.
MOST_SHARE = 0.5
# The bins of the luma and of each chroma, and the radii by which a histogram is smoothed along them. The
# chroma's bins widen with its square root, up to this many levels, so things fall into all about equally.
BINS = (12, 11, 11)
BIN_RADII = (1.2, 0.5, 0.5)
MOST_CHROMA = 100
# The frame has this many cells along its longer side, and a neighbourhood has a radius of this many cells.
CELLS = 16
REACH = 2.5
# A colour that is never seen is still this likely, beside its being a thing's.
UNSEEN = 0.05
# Things share the scene's cast of colour, so this share of their chroma is taken to be like the scene's own.
CAST_SHARE = 0.05

Places = Int[np.ndarray, "n"]
"""Indices into a flattened frame."""


class Restless(NamedTuple):
    histograms: Float[np.ndarray, "cells bins"]
    """The log odds of each colour in each cell: as the scene's restless matter, against as a thing."""
    cells: Int[np.ndarray, "H W"]
    """The cell of each place."""
    places: Places
    """Where that matter is in most frames, or next to it."""
    shares: Float[np.ndarray, "n"]
    """For each of those places, the prior probability that the scene shows such matter there."""

    def odds(self, colours: Float[np.ndarray, "3 n"], places: Places) -> Float[np.ndarray, "n"]:
        """The log odds of these colours at these places."""
        return self.histograms[self.cells.take(places), _bins(colours)]


def _bins(colours: Float[np.ndarray, "3 n"]) -> Int[np.ndarray, "n"]:
    chroma = np.copysign(np.sqrt(np.abs(colours[1:]) / MOST_CHROMA), colours[1:])
    shares = colours[0] / WHITE, *(chroma + 1) / 2
    luma, blue, red = (
        (share * count).clip(0, count - 1).astype(np.int32) for share, count in zip(shares, BINS, strict=True)
    )
    return (luma * BINS[1] + blue) * BINS[2] + red


def _restless_places(lumas: Float[np.ndarray, "T H W"]) -> Bool[np.ndarray, "H W"]:
    """Where no narrow range of lumas holds a third of the frames. Things that pass by do not widen that."""
    ranked, third = np.sort(lumas, 0), len(lumas) // 3
    narrowest = (ranked[third:] - ranked[: len(lumas) - third]).min(0)
    slope = np.sqrt(squared_slope(ranked[len(lumas) // 2]))
    return blur(narrowest - SHIFT * slope, POOLING) > RESTLESS_LEVELS


def fit_restless(pictures: Float[np.ndarray, "T 3 H W"], weights: Float[np.ndarray, "T H W"]) -> Restless:
    """`weights` are 1 where a frame looks like the scene, so that a thing which crosses water is left out."""
    restless, bins = _restless_places(pictures[:, 0]), int(np.prod(BINS))
    rows, columns = np.indices(restless.shape) * CELLS // max(restless.shape)
    grid, places = (rows.max() + 1, columns.max() + 1), np.flatnonzero(restless)
    cells = (rows * grid[1] + columns).astype(np.int32)

    def nearby(picture: Picture, weight: np.ndarray) -> Float[np.ndarray, "rows columns ..."]:
        """The share of each cell's neighbourhood that is restless and has each colour."""
        slots = cells.take(places) * bins + _bins(picture.reshape(3, -1)[:, places])
        counts = np.bincount(slots, weight.take(places), np.prod(grid) * bins).astype(np.float32)
        smooth = gaussian_filter(counts.reshape(*grid, *BINS), (REACH, REACH, *BIN_RADII), truncate=3)
        return smooth * np.float32(np.prod(grid) / restless.size)

    usual = np.median(list(map(nearby, pictures[::2], weights[::2])), 0)
    cast = np.bincount(_bins(pictures[0].reshape(3, -1)), minlength=bins).reshape(BINS).sum(0)
    cast_share = CAST_SHARE if np.count_nonzero(cast) > 1 else 1  # in a grey clip, things are grey too
    as_thing = (1 - cast_share) / bins + cast_share * gaussian_filter(
        cast / cast.sum(), BIN_RADII[1:]
    ) / BINS[0]
    odds = np.log(usual / (as_thing + 1e-9) + UNSEEN).astype(np.float32)
    shares = blur(restless.astype(np.float32), SPILL).ravel()
    near = np.flatnonzero(shares > LEAST_SHARE)
    return Restless(odds.reshape(-1, bins), cells, near, MOST_SHARE * shares[near])
