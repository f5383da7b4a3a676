"""Scoring a clip of any length by a sliding window, and interpolating from windows back to pixels.

A patch is L frames of a small rectangle of pixels. It is scored under each of a mixture's K components, the
stacked linear `systems`. A window is one position of a patch within the frame, and windows may overlap.
Tiles are the positions that cover the frame once, without overlap. The mixture has its weights for each tile.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dtprob.core.frames import to_unit
from dtprob.inference import LinearSystem
from dtprob.models.mixture.patches import Patch, interpolation_weights, window_starts
from dtprob.models.mixture.scoring import quadratics_of, sliding_log_densities

# Patches are scored this many frames at a time, so that memory does not grow with the clip's length.
CHUNK_FRAMES = 28
# In `log_sum_exp`, term - largest term is clipped from below at this many nats. Its exponential then stays
# within the normal range of float32.
MIN_LOG_RATIO = -80


class Windows(NamedTuple):
    """The grid of patches that start at every frame, and at every `stride` pixels down and across."""

    size: tuple[int, int]
    """The frames' height and width."""
    patch: Patch
    """A patch's frames, height and width."""
    stride: int

    @property
    def starts(self) -> list[np.ndarray]:
        """The pixel rows at which windows start, and the pixel columns."""
        return [
            window_starts(length, side, self.stride)
            for length, side in zip(self.size, self.patch[1:], strict=True)
        ]

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of rows and of columns of windows."""
        return tuple(map(len, self.starts))

    def tile_indices(self) -> tuple[np.ndarray, ...]:
        """Return an index into the grid of tiles that picks, for each window, the tile at its centre."""
        return np.ix_(
            *((starts + side // 2) // side for starts, side in zip(self.starts, self.patch[1:], strict=True))
        )

    def to_pixels(self, values: Float[np.ndarray, "... rows columns"]) -> Float[np.ndarray, "... H W"]:
        """Interpolate bilinearly from a value at each window's centre to a value at each pixel."""
        down, across = (
            interpolation_weights(length, side, self.stride)
            for length, side in zip(self.size, self.patch[1:], strict=True)
        )
        return down @ values @ across.T

    def log_densities(
        self, systems: LinearSystem, deviations: Iterable[Float[np.ndarray, "H W C"]]
    ) -> Iterator[Float[np.ndarray, "K rows columns"]]:
        """Yield, for each frame, the log density of the patches centred on it under each component.

        `deviations` are the frames from `standardised`, and there must be at least L. Those too near an end
        of the clip to be a patch's centre get the scores of the nearest patch in time.
        """
        steps = self.patch[0]
        quadratics = quadratics_of(systems, steps)  # each component's log density, as a quadratic in a patch
        frames = iter(deviations)
        held = list(itertools.islice(frames, steps - 1))
        repeats = 1 + (steps - 1) // 2  # the first patch also serves the frames before its centre
        while fresh := list(itertools.islice(frames, CHUNK_FRAMES)):
            # Chunks overlap by L - 1 frames. The last is padded to full length, so that it is not recompiled.
            held = held[len(held) - steps + 1 :] + fresh
            chunk = np.array(held + held[-1:] * (CHUNK_FRAMES - len(fresh)))
            scores = np.asarray(sliding_log_densities(quadratics, chunk, self.patch, self.stride))
            for latest in scores[: len(fresh)].reshape(len(fresh), -1, *self.grid):
                yield from [latest] * repeats
                repeats = 1
        yield from [latest] * (steps // 2)  # the last patch also serves the frames after its centre


def standardised(frames: Iterable[np.ndarray], mean: np.ndarray, scale: np.ndarray) -> Iterator[np.ndarray]:
    """Yield (frame - mean) / scale for each frame, taken as floats with white at 1. NaN gives 0."""
    return (np.nan_to_num((to_unit(frame) - mean) / scale, copy=False) for frame in frames)


def log_sum_exp(terms: Float[np.ndarray, "K ..."]) -> Float[np.ndarray, "..."]:
    """Compute log(sum(exp(terms))) over the first axis, without overflow."""
    peak = terms.max(0)
    return peak + np.log(np.exp(np.maximum(terms - peak, MIN_LOG_RATIO)).sum(0))
