"""A mixture's sliding window over a clip of any length, and the way from windows back to pixels."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dtprob.core.frames import to_unit
from dtprob.inference import LinearSystem
from dtprob.models.mixture.patches import Patch, interpolation, window_starts
from dtprob.models.mixture.scoring import sliding_log_densities, tables

# Patches are scored this many frames at a time.
CHUNK = 28


class Windows(NamedTuple):
    """Patches that start at every frame, and at every `stride` pixels."""

    size: tuple[int, int]
    """The frames' height and width."""
    patch: Patch
    stride: int

    @property
    def starts(self) -> list[np.ndarray]:
        return [
            window_starts(length, side, self.stride)
            for length, side in zip(self.size, self.patch[1:], strict=True)
        ]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(len, self.starts))

    def tiles(self) -> tuple[np.ndarray, ...]:
        """The row and the column of the tile in which each window's centre lies, as an index."""
        return np.ix_(
            *((starts + side // 2) // side for starts, side in zip(self.starts, self.patch[1:], strict=True))
        )

    def to_pixels(self, values: Float[np.ndarray, "... rows columns"]) -> Float[np.ndarray, "... H W"]:
        down, across = (
            interpolation(length, side, self.stride)
            for length, side in zip(self.size, self.patch[1:], strict=True)
        )
        return down @ values @ across.T

    def log_densities(
        self, systems: LinearSystem, deviations: Iterable[Float[np.ndarray, "H W C"]]
    ) -> Iterator[Float[np.ndarray, "K rows columns"]]:
        """For each of L frames or more, the density of the patches centred on it, or else of the nearest."""
        table, steps, frames = tables(systems, self.patch[0]), self.patch[0], iter(deviations)
        held, repeats = list(itertools.islice(frames, steps - 1)), 1 + (steps - 1) // 2
        while fresh := list(itertools.islice(frames, CHUNK)):
            held = held[len(held) - steps + 1 :] + fresh
            chunk = np.array(held + held[-1:] * (CHUNK - len(fresh)))
            scores = np.asarray(sliding_log_densities(table, chunk, self.patch, self.stride))
            for last in scores[: len(fresh)].reshape(len(fresh), -1, *self.grid):
                yield from [last] * repeats
                repeats = 1
        yield from [last] * (steps // 2)


def standardised(frames: Iterable[np.ndarray], mean: np.ndarray, scale: np.ndarray) -> Iterator[np.ndarray]:
    """(frame - mean) / scale. NaN counts as the mean."""
    return (np.nan_to_num((to_unit(frame) - mean) / scale, copy=False) for frame in frames)


def log_sum(terms: Float[np.ndarray, "K ..."]) -> Float[np.ndarray, "..."]:
    peak = terms.max(0)
    return peak + np.log(np.exp(np.maximum(terms - peak, -80)).sum(0))
