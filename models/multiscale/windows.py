"""Cutting clips into squares for a multiscale texture's inference, and putting the results together again.

That inference, the *sweeps* of `inference.multiscale`, works on one *tile* at a time: a square of the size of
the model's quadtree, in one frame. The likelihood uses a plain grid of tiles. Gaps are filled from *windows*,
which are tiles that overlap by at least half, and are blended. NaN marks a missing value in a clip.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dtprob.core.checks import check_memory, check_size
from dtprob.core.errors import InputError
from dtprob.inference.multiscale.mean_field import Tiles, gather_tiles
from dtprob.inference.multiscale.moments import window_starts
from dtprob.transforms.harmonic import fill_harmonic

# The bytes of memory that extending a clip needs, for each value of the result.
SURROUND_BYTES = 96

HostOrDevice = TypeVar("HostOrDevice", np.ndarray, Array)
"""A NumPy array or a JAX array. A function returns the kind that it is given."""


def still_picture(clip: Float[np.ndarray, "T H W C"]) -> Float[np.ndarray, "H W C"]:
    """Each pixel's mean over the frames that show it, continued smoothly where none does."""
    counts = (~np.isnan(clip)).sum(0)
    with np.errstate(invalid="ignore"):
        return fill_smoothly((np.nansum(clip, 0, dtype=float) / counts)[None])[0]


def fill_smoothly(clip: Float[np.ndarray, "T H W C"]) -> Float[np.ndarray, "T H W C"]:
    """Replace NaN by the harmonic fill within its frame, or by zero in a frame that shows nothing."""
    if not np.isnan(clip.min()):  # the minimum is NaN if any value is
        return clip
    planes = np.moveaxis(clip, -1, 1).reshape(-1, *clip.shape[1:3]).copy()
    planes_by_mask: dict[bytes, list[int]] = {}
    for number, plane in enumerate(planes):
        planes_by_mask.setdefault(np.isnan(plane).tobytes(), []).append(number)
    for members in planes_by_mask.values():
        hole = np.isnan(planes[members[0]])
        if hole.any():
            planes[members] = 0 if hole.all() else fill_harmonic(planes[members], hole)
    return np.moveaxis(planes.reshape(len(clip), -1, *clip.shape[1:3]), 1, -1)


def surround(clip: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Put a float clip in the middle of frames of this (width, height), whose other values are NaN."""
    width, height = check_size(size)
    spare = height - clip.shape[1], width - clip.shape[2]
    if min(spare) < 0:
        raise InputError(f"a {clip.shape[2]}x{clip.shape[1]} clip does not fit in {width}x{height}")
    needed = SURROUND_BYTES * len(clip) * width * height * clip.shape[-1]
    check_memory(f"extending to {width}x{height}", needed, "ask for a smaller size or fewer frames")
    return np.pad(clip, ((0, 0), *((s // 2, s - s // 2) for s in spare), (0, 0)), constant_values=np.nan)


def neighbourhood(missing: Bool[np.ndarray, "T H W C"], margin: int) -> tuple[slice, ...]:
    """Return the slices of the box around the gaps, with a margin, or the whole clip if it has no gaps."""
    no_gaps = ~missing.any()
    places = np.argwhere(missing.any((0, 3)) | no_gaps)
    return slice(None), *map(slice, (places.min(0) - margin).clip(0), places.max(0) + 1 + margin)


class Windows(NamedTuple):
    """N squares of a clip, each in one frame. They are listed position by position, and then in time."""

    frames: Int[np.ndarray, "N"]
    """The number of each window's frame."""
    corners: Int[np.ndarray, "N 2"]
    """The row and column of each window's top left pixel."""
    side: int
    """The side of every window, in pixels."""

    def pixels(self) -> tuple[np.ndarray, ...]:
        """The index that cuts the windows out of a clip, as (N, side, side, C)."""
        rows, columns = (self.corners[:, axis, None] + np.arange(self.side) for axis in range(2))
        return self.frames[:, None, None], rows[:, :, None], columns[:, None]

    def follows(self) -> Bool[np.ndarray, "N"]:
        """Whether each window is in the same position as the one before it, and one frame later."""
        return np.r_[False, (np.diff(self.frames) == 1) & ~np.diff(self.corners, axis=0).any(1)]

    def taper(self) -> Float[np.ndarray, "side side 1"]:
        """The weight of each pixel of a window in a blend, which falls towards the edges."""
        fade = np.sin(np.pi * (np.arange(self.side) + 0.5) / self.side) ** 2
        return np.outer(fade, fade)[..., None]


def pad_to(clip: HostOrDevice, height: int, width: int) -> HostOrDevice:
    """Pad frames to at least this size with zeros, or False, below and to the right."""
    spare = ((0, 0), (0, max(height - clip.shape[1], 0)), (0, max(width - clip.shape[2], 0)), (0, 0))
    return np.pad(clip, spare) if isinstance(clip, np.ndarray) else jnp.pad(clip, spare)


def _cut_clip(clip: HostOrDevice, side: int) -> HostOrDevice:
    """Pad a clip and cut it into tiles, (N, side, side, C), listed position by position and then in time."""
    rows, columns = (-(length // -side) for length in clip.shape[1:3])
    blocks = pad_to(clip, rows * side, columns * side).reshape(len(clip), rows, side, columns, side, -1)
    return blocks.transpose(1, 3, 0, 2, 4, 5).reshape(-1, side, side, clip.shape[-1])


def cut_tiles(clips: Sequence[HostOrDevice], known: Sequence[np.ndarray], side: int) -> Tiles:
    """Cut clips into a grid of tiles, batched for the sweeps. What lies beyond a frame counts as missing."""
    masks = [_cut_clip(mask, side) for mask in known]
    # A tile follows the one before it in time, unless it is in its clip's first frame.
    follows = [np.arange(len(mask)) % len(clip) > 0 for mask, clip in zip(masks, known, strict=True)]
    values = jnp.nan_to_num(jnp.concatenate([_cut_clip(field, side) for field in clips]))
    return gather_tiles(values, np.concatenate(masks), np.concatenate(follows))


def around_gaps(
    known: Bool[np.ndarray, "T H W C"], missing: Bool[np.ndarray, "T H W C"], side: int, whole_runs: bool
) -> Windows:
    """Find the half-overlapping windows that hold both known and missing values.

    Both masks are given, since padding is neither. With `whole_runs`, a position that has both at any time
    gets a window in every frame, for a model that links each window to those before and after it.
    """
    frames, corners = [], []
    for top, left in product(*(window_starts(length, side) for length in known.shape[1:3])):
        seen, gaps = (m[:, top : top + side, left : left + side].any((1, 2, 3)) for m in (known, missing))
        chosen = np.flatnonzero(np.full(len(known), seen.any() & gaps.any()) if whole_runs else seen & gaps)
        frames.append(chosen)
        corners.append(np.tile((top, left), (len(chosen), 1)))
    return Windows(np.concatenate(frames), np.concatenate(corners), side)


def blend(windows: Windows, values: Float[Array, "N side side C"], shape: tuple[int, ...]) -> Array:
    """Put the windows' values into a clip of this shape, as the tapered mean of the windows over each pixel.

    The mean is over the full half-overlapping grid. A window that `around_gaps` left out counts as zero.
    """
    taper, side = windows.taper(), windows.side
    weight = np.zeros((*shape[1:3], 1))
    for top, left in product(*(window_starts(length, side) for length in shape[1:3])):
        weight[top : top + side, left : left + side] += taper
    return jnp.zeros(shape, values.dtype).at[windows.pixels()].add(values * taper) / weight
