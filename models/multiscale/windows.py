"""Cutting clips into the tiles that the sweeps take, and putting their results together again."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dtprob.core.checks import check_memory, check_size
from dtprob.core.errors import InputError
from dtprob.inference.multiscale.mean_field import Tiles, gather_tiles
from dtprob.inference.multiscale.moments import window_starts
from dtprob.transforms.harmonic import fill_harmonic

# What extending a clip needs, for each value of the result.
SURROUND_BYTES = 96


def still_picture(clip: Float[np.ndarray, "T H W C"]) -> Float[np.ndarray, "H W C"]:
    """Each pixel's mean over the frames that show it, continued smoothly where none does."""
    counts = (~np.isnan(clip)).sum(0)
    with np.errstate(invalid="ignore"):
        return fill_smoothly((np.nansum(clip, 0, dtype=float) / counts)[None])[0]


def fill_smoothly(clip: Float[np.ndarray, "T H W C"]) -> Float[np.ndarray, "T H W C"]:
    """Replace NaN by the harmonic fill within its frame, or by zero in a frame that shows nothing."""
    if not np.isnan(clip.min()):
        return clip
    planes = np.moveaxis(clip, -1, 1).reshape(-1, *clip.shape[1:3]).copy()
    alike: dict[bytes, list[int]] = {}
    for number, plane in enumerate(planes):
        alike.setdefault(np.isnan(plane).tobytes(), []).append(number)
    for members in alike.values():
        hole = np.isnan(planes[members[0]])
        if hole.any():
            planes[members] = 0 if hole.all() else fill_harmonic(planes[members], hole)
    return np.moveaxis(planes.reshape(len(clip), -1, *clip.shape[1:3]), 1, -1)


def surround(clip: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """A float clip in the middle of missing values."""
    width, height = check_size(size)
    spare = height - clip.shape[1], width - clip.shape[2]
    if min(spare) < 0:
        raise InputError(f"a {clip.shape[2]}x{clip.shape[1]} clip does not fit in {width}x{height}")
    needed = SURROUND_BYTES * len(clip) * width * height * clip.shape[-1]
    check_memory(f"extending to {width}x{height}", needed, "ask for a smaller size or fewer frames")
    return np.pad(clip, ((0, 0), *((s // 2, s - s // 2) for s in spare), (0, 0)), constant_values=np.nan)


def neighbourhood(missing: Bool[np.ndarray, "T H W C"], margin: int) -> tuple[slice, ...]:
    """The box around the gaps, with a margin: or everything, if there are none."""
    places = np.argwhere(missing.any((0, 3)) | ~missing.any())
    return slice(None), *map(slice, (places.min(0) - margin).clip(0), places.max(0) + 1 + margin)


class Windows(NamedTuple):
    """Squares of a clip, each in one frame, listed place by place."""

    frames: Int[np.ndarray, "N"]
    corners: Int[np.ndarray, "N 2"]
    side: int

    def pixels(self) -> tuple[np.ndarray, ...]:
        rows, columns = (self.corners[:, axis, None] + np.arange(self.side) for axis in range(2))
        return self.frames[:, None, None], rows[:, :, None], columns[:, None]

    def follows(self) -> Bool[np.ndarray, "N"]:
        return np.r_[False, (np.diff(self.frames) == 1) & ~np.diff(self.corners, axis=0).any(1)]

    def taper(self) -> Float[np.ndarray, "side side 1"]:
        fade = np.sin(np.pi * (np.arange(self.side) + 0.5) / self.side) ** 2
        return np.outer(fade, fade)[..., None]


def pad_to(clip: Any, height: int, width: int) -> Any:
    """Zeros, or False, below and to the right."""
    spare = ((0, 0), (0, max(height - clip.shape[1], 0)), (0, max(width - clip.shape[2], 0)), (0, 0))
    return (np if isinstance(clip, np.ndarray) else jnp).pad(clip, spare)


def cut_tiles(fields: Sequence[Any], known: Sequence[np.ndarray], side: int) -> Tiles:
    """Every tile of the grid. What lies beyond the frame is missing."""

    def cut(clip: Any) -> Any:
        rows, columns = (-(length // -side) for length in clip.shape[1:3])
        blocks = pad_to(clip, rows * side, columns * side).reshape(len(clip), rows, side, columns, side, -1)
        return blocks.transpose(1, 3, 0, 2, 4, 5).reshape(-1, side, side, clip.shape[-1])

    masks = list(map(cut, known))
    follows = [np.arange(len(mask)) % len(clip) > 0 for mask, clip in zip(masks, known, strict=True)]
    values = jnp.nan_to_num(jnp.concatenate(list(map(cut, fields))))
    return gather_tiles(values, np.concatenate(masks), np.concatenate(follows))


def around_gaps(
    known: Bool[np.ndarray, "T H W C"], missing: Bool[np.ndarray, "T H W C"], side: int, whole_runs: bool
) -> Windows:
    """Half-overlapping windows that hold both known and missing values: in their frame, or in any."""
    frames, corners = [], []
    for top, left in product(*(window_starts(length, side) for length in known.shape[1:3])):
        seen, gaps = (m[:, top : top + side, left : left + side].any((1, 2, 3)) for m in (known, missing))
        chosen = np.flatnonzero(np.full(len(known), seen.any() & gaps.any()) if whole_runs else seen & gaps)
        frames.append(chosen)
        corners.append(np.tile((top, left), (len(chosen), 1)))
    return Windows(np.concatenate(frames), np.concatenate(corners), side)


def blend(windows: Windows, values: Float[Array, "N side side C"], shape: tuple[int, ...]) -> Array:
    """The tapered mean of all windows over each pixel, where those that were left out count as zero."""
    taper, side, weight = windows.taper(), windows.side, np.zeros((*shape[1:3], 1))
    for top, left in product(*(window_starts(length, side) for length in shape[1:3])):
        weight[top : top + side, left : left + side] += taper
    return jnp.zeros(shape, values.dtype).at[windows.pixels()].add(values * taper) / weight
