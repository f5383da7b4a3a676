"""Space-time patches of a clip: as tiles that cover it once, as a sliding window, and as a random sample.

A patch of (L, h, w) is a series of L steps, each with the h w C values of a square.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.frames import to_unit

Patch = tuple[int, int, int]
# A sample is chosen from this many times as many candidates.
CANDIDATES = 6


def grid_of(shape: Sequence[int], patch: Sequence[int]) -> tuple[int, ...]:
    """How many tiles cover each axis. The last may reach beyond the clip."""
    return tuple(-(length // -side) for length, side in zip(shape, patch, strict=False))


def to_tiles(clip: Any, patch: Patch) -> Any:
    """(tiles, L, N), in the order of the grid. What lies beyond the clip is zero. NumPy or JAX."""
    grid, xp = grid_of(clip.shape, patch), np if isinstance(clip, np.ndarray) else jnp
    padded = xp.pad(
        clip, [*((0, -length % side) for length, side in zip(clip.shape, patch, strict=False)), (0, 0)]
    )
    blocks = padded.reshape(grid[0], patch[0], grid[1], patch[1], grid[2], patch[2], -1)
    return blocks.transpose(0, 2, 4, 1, 3, 5, 6).reshape(math.prod(grid), patch[0], -1)


def from_tiles(
    tiles: Float[Array, "tiles L N"], patch: Patch, shape: Sequence[int]
) -> Float[Array, "T H W C"]:
    grid = grid_of(shape, patch)
    blocks = tiles.reshape(*grid, *patch, -1).transpose(0, 3, 1, 4, 2, 5, 6)
    return blocks.reshape(*np.multiply(grid, patch), -1)[: shape[0], : shape[1], : shape[2]]


def window_starts(length: int, side: int, stride: int) -> np.ndarray:
    """Where a sliding window starts along one axis.

    The last start is moved in, so that it ends on the edge.
    """
    return np.minimum(np.arange(0, length - side + stride, stride), length - side)


def sliding_squares(frame: Float[Array, "H W C"], patch: Patch, stride: int) -> Float[Array, "N windows"]:
    rows, columns = (
        np.arange(side)[:, None] + window_starts(length, side, stride)
        for length, side in zip(frame.shape[:2], patch[1:], strict=True)
    )
    # Whole rows are gathered, twice, which is far faster than gathering single values.
    across = jnp.moveaxis(frame, 1, 0)[columns]
    squares = jnp.moveaxis(across, 2, 0)[rows]
    return squares.transpose(0, 2, 4, 1, 3).reshape(-1, rows.shape[1] * columns.shape[1])


def interpolation(
    length: int, side: int, stride: int, places: np.ndarray | None = None
) -> Float[np.ndarray, "places windows"]:
    """Linear weights that carry the windows' values, at their centres, to every pixel or to `places`."""
    centres = window_starts(length, side, stride) + (side - 1) / 2
    places = np.arange(length) if places is None else places
    return np.stack([np.interp(places, centres, unit) for unit in np.eye(len(centres))], 1).astype(np.float32)


class Sample(NamedTuple):
    patches: Float[np.ndarray, "S L N"]
    weights: Float[np.ndarray, "S"]
    """They add up to 1, and make the sample stand for all patches."""


def sample_patches(
    rng: np.random.Generator,
    clips: Sequence[np.ndarray],
    mean: np.ndarray,
    scale: np.ndarray,
    patch: Patch,
    most: int,
) -> Sample:
    """Patches of (clip - mean) / scale from anywhere, or all of them if there are at most `most`.

    Most of a scene is often still, and a few patches of that say enough. So a patch is kept with a
    probability that grows with its contrast, and weighted by the inverse.
    """
    rooms = [np.subtract(clip.shape[:3], patch) + 1 for clip in clips]
    ends = np.cumsum([room.prod() for room in rooms])
    numbers = np.sort(rng.choice(ends[-1], min(ends[-1], CANDIDATES * most), replace=False))
    windows = np.lib.stride_tricks.sliding_window_view
    means, scales = (windows(picture, patch[1:], (0, 1)) for picture in (mean, scale))
    parts = []
    for clip, room, end in zip(clips, rooms, ends, strict=True):
        first = end - room.prod()
        times, rows, columns = np.unravel_index(numbers[(first <= numbers) & (numbers < end)] - first, room)
        values = to_unit(windows(clip, patch, (0, 1, 2))[times, rows, columns])
        parts.append((values - means[rows, columns][:, :, None]) / scales[rows, columns][:, :, None])
    patches = np.concatenate(parts)
    chances = np.ones(len(patches))
    if len(patches) > most:
        contrast = np.sqrt(np.einsum("sctyx,sctyx->s", patches, patches), dtype=float)
        chances = contrast + contrast.mean() / 4 + 1e-12
        for _ in range(8):  # those that are certain to be kept leave the rest of their share to the others
            chances = np.minimum(chances * most / chances.sum(), 1)
        # Systematic sampling keeps each with just its chance, and the same number for every clip.
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(rng.random(), chances)))))[:most]
        kept = np.resize(kept, most)
        patches, chances = patches[kept], chances[kept] * np.bincount(kept)[kept]
    series = np.moveaxis(patches, 1, -1).reshape(len(patches), patch[0], -1)
    return Sample(series, (1 / chances / np.sum(1 / chances)).astype(np.float32))
