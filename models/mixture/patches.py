"""Cutting a clip into space-time patches: as tiles that cover it once, by a sliding window, or at random.

A patch of L frames of h x w pixels with C channels is treated as a series of L steps, each with N = h w C
values. A clip is (T, H, W, C), and a sample has S patches. A random patch is "standardised": it is cut from
(clip - mean) / scale, for two still pictures. Its "contrast" is the Euclidean norm of those values.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtprob.core.frames import to_unit

# The size of a patch: (frames, height, width).
Patch = tuple[int, int, int]
AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# A sample of patches is chosen from this many uniformly drawn candidates for each patch that it keeps.
CANDIDATES_PER_PATCH = 6
# This share of the candidates' mean contrast is added to each one's, so that still patches can be kept too.
CONTRAST_OFFSET_SHARE = 0.25
# The number of times that the probabilities of being kept are rescaled to the sample's size and capped at 1.
CAPPING_ROUNDS = 8
# This is added to every contrast too, so that the probabilities are defined in a clip that never changes.
TINY_CONTRAST = 1e-12


def tile_grid(shape: Sequence[int], patch: Sequence[int]) -> tuple[int, ...]:
    """Count the tiles that cover each axis. The last tile along an axis may reach beyond the clip.

    Axes of `shape` beyond those of `patch`, such as the channels, are ignored.
    """
    return tuple((length + side - 1) // side for length, side in zip(shape, patch, strict=False))


def to_tiles(clip: AnyArray, patch: Patch) -> AnyArray:
    """Cut a (T, H, W, C) clip into (tiles, L, N), in raster order. What lies beyond the clip is zero."""
    grid = tile_grid(clip.shape, patch)
    padding = [(0, -length % side) for length, side in zip(clip.shape, patch, strict=False)] + [(0, 0)]
    padded = np.pad(clip, padding) if isinstance(clip, np.ndarray) else jnp.pad(clip, padding)
    # Each axis is split into (tile, position in the tile), and the three axes of tiles are put first.
    blocks = padded.reshape(grid[0], patch[0], grid[1], patch[1], grid[2], patch[2], -1)
    return blocks.transpose(0, 2, 4, 1, 3, 5, 6).reshape(math.prod(grid), patch[0], -1)


def from_tiles(
    tiles: Float[Array, "tiles L N"], patch: Patch, shape: Sequence[int]
) -> Float[Array, "T H W C"]:
    """Put tiles back together into a clip of this shape. It is the inverse of `to_tiles`."""
    grid = tile_grid(shape, patch)
    blocks = tiles.reshape(*grid, *patch, -1).transpose(0, 3, 1, 4, 2, 5, 6)
    return blocks.reshape(*np.multiply(grid, patch), -1)[: shape[0], : shape[1], : shape[2]]


def window_starts(length: int, side: int, stride: int) -> np.ndarray:
    """Return where a sliding window of `side` pixels starts along an axis of `length` pixels.

    The last start is moved inwards, so that its window ends at the edge.
    """
    return np.minimum(np.arange(0, length - side + stride, stride), length - side)


def window_pixels(frame: Float[Array, "H W C"], patch: Patch, stride: int) -> Float[Array, "N windows"]:
    """Gather one frame's h w C values under each position of the sliding window, as one column each."""
    rows, columns = (
        np.arange(side)[:, None] + window_starts(length, side, stride)
        for length, side in zip(frame.shape[:2], patch[1:], strict=True)
    )
    # Gathering whole columns and then whole rows is far faster than gathering single values.
    across = jnp.moveaxis(frame, 1, 0)[columns]  # (w, windows across, H, C)
    squares = jnp.moveaxis(across, 2, 0)[rows]  # (h, windows down, w, windows across, C)
    return squares.transpose(0, 2, 4, 1, 3).reshape(-1, rows.shape[1] * columns.shape[1])


def interpolation_weights(length: int, side: int, stride: int) -> Float[np.ndarray, "length windows"]:
    """Return the matrix that interpolates linearly from the windows' centres to every pixel of one axis."""
    centres = window_starts(length, side, stride) + (side - 1) / 2
    pixels = np.arange(length)
    return np.stack([np.interp(pixels, centres, unit) for unit in np.eye(len(centres))], 1).astype(np.float32)


class Sample(NamedTuple):
    """An importance sample of patches."""

    patches: Float[np.ndarray, "S L N"]
    weights: Float[np.ndarray, "S"]
    """They add up to 1. A mean under these weights estimates the mean over all patches of the clips."""


def sample_patches(
    rng: np.random.Generator,
    clips: Sequence[np.ndarray],
    mean: np.ndarray,
    scale: np.ndarray,
    patch: Patch,
    most: int,
) -> Sample:
    """Sample `most` patches of (clip - mean) / scale from all positions, or all of them if there are fewer.

    Much of a scene is often still, and a few patches describe that part well enough. So a patch is kept with
    a probability that grows with its contrast, and is weighted by the inverse of that probability.
    """
    patches = _uniform_patches(rng, clips, mean, scale, patch, CANDIDATES_PER_PATCH * most)
    chances = np.ones(len(patches))  # each patch's probability of being kept
    if len(patches) > most:
        kept, chances = _thin_by_contrast(rng, patches, most)
        patches = patches[kept]
    series = np.moveaxis(patches, 1, -1).reshape(len(patches), patch[0], -1)
    return Sample(series, (1 / chances / np.sum(1 / chances)).astype(np.float32))


def _uniform_patches(
    rng: np.random.Generator,
    clips: Sequence[np.ndarray],
    mean: np.ndarray,
    scale: np.ndarray,
    patch: Patch,
    most: int,
) -> Float[np.ndarray, "S C L h w"]:
    """Draw at most `most` standardised patches, uniformly and without replacement."""
    # Each clip has a grid of positions at which a patch can start. They are numbered through all the clips.
    grids = [np.subtract(clip.shape[:3], patch) + 1 for clip in clips]
    ends = np.cumsum([grid.prod() for grid in grids])
    numbers = np.sort(rng.choice(ends[-1], min(ends[-1], most), replace=False))
    all_windows = np.lib.stride_tricks.sliding_window_view
    means, scales = (all_windows(picture, patch[1:], (0, 1)) for picture in (mean, scale))
    parts = []
    for clip, grid, end in zip(clips, grids, ends, strict=True):
        first = end - grid.prod()
        times, rows, columns = np.unravel_index(numbers[(first <= numbers) & (numbers < end)] - first, grid)
        values = to_unit(all_windows(clip, patch, (0, 1, 2))[times, rows, columns])  # floats, white is 1
        parts.append((values - means[rows, columns][:, :, None]) / scales[rows, columns][:, :, None])
    return np.concatenate(parts)


def _thin_by_contrast(
    rng: np.random.Generator, patches: Float[np.ndarray, "S C L h w"], count: int
) -> tuple[Int[np.ndarray, "count"], Float[np.ndarray, "count"]]:
    """Choose `count` patches, favouring high contrast. Return their indices and their chances of being kept.

    The count is exact, so that the sample has one shape and EM is compiled once for all clips. If the draw
    falls short, some patches are repeated. Their chances are multiplied by their number of copies, so that
    the copies together have the weight of one.
    """
    contrast = np.sqrt(np.einsum("sctyx,sctyx->s", patches, patches), dtype=float)
    chances = contrast + CONTRAST_OFFSET_SHARE * contrast.mean() + TINY_CONTRAST
    # What the cap at 1 takes from some patches, the next round gives to the others.
    for _ in range(CAPPING_ROUNDS):
        chances = np.minimum(chances * count / chances.sum(), 1)
    # This is systematic sampling: a patch is kept if the running sum of the chances, from a random offset,
    # passes a whole number at it.
    running_sum = np.cumsum(np.append(rng.random(), chances))
    kept = np.flatnonzero(np.diff(np.floor(running_sum)))[:count]
    kept = np.resize(kept, count)  # it repeats the first ones if there are too few
    return kept, chances[kept] * np.bincount(kept)[kept]
