"""The stitched texture's footage, and the small copies of it on which joins are planned and judged."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from dtprob.core.buffers import ALIGNMENT, aligned_empty
from dtprob.core.checks import check_memory
from dtprob.core.errors import InputError
from dtprob.core.frames import to_unit
from dtprob.models.shared.observations import joined
from dtprob.models.stitched.critic import SIDE
from dtprob.models.stitched.itinerary import MOST_FRAMES
from dtprob.transforms.thumbnails import shrink, to_grey

FEWEST_FRAMES = 8
SMALLEST_SIDE = 4
# Joins are planned on a grid of this many cells, along the frame's shorter and its longer side. It is the
# same for all but tiny frames, so that a new clip needs no new kernels.
GRID = (45, 80)


def planning_grid(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    height, width = frame_shape[:2]
    rows, columns = GRID if height <= width else GRID[::-1]
    return min(height, rows), min(width, columns)


def working_bytes(count: int, frame_shape: tuple[int, ...]) -> float:
    """What a fit and its draws need beside the footage: thumbnails, previews and the chain's matrices."""
    thumbnail = math.prod(frame_shape[:2]) * min(1, SIDE / max(frame_shape[:2])) ** 2
    preview = 4 * math.prod(planning_grid(frame_shape)) * frame_shape[2]
    return count * (2 * thumbnail + 4 * preview + 80 * count)


def gather(clips: Sequence[np.ndarray], copy: bool) -> np.ndarray:
    """The clips end to end, checked, in memory that JAX can share. Without `copy`, that may be theirs."""
    count, shape = sum(map(len, clips)), clips[0].shape[1:]
    if min(map(len, clips)) < FEWEST_FRAMES or min(shape[:2]) < SMALLEST_SIDE:
        raise InputError(
            f"a clip of {min(map(len, clips))} frames of {shape[1]}x{shape[0]} is too small to stitch; give "
            f"at least {FEWEST_FRAMES} frames of {SMALLEST_SIDE}x{SMALLEST_SIDE}"
        )
    if count > MOST_FRAMES:
        raise InputError(f"{count} frames are too many to stitch; give the best {MOST_FRAMES} or fewer")
    first = clips[0]
    shared = first.flags.c_contiguous and first.ctypes.data % ALIGNMENT == 0 and first.dtype != np.float64
    in_place = not copy and shared and len(clips) == 1
    held = sum(clip.nbytes for clip in clips) * (1 if in_place else 2 + (len(clips) > 1))
    check_memory("stitching this clip", held + working_bytes(count, shape), "use `resize` or `max_frames`")
    if in_place:
        return first
    whole = first if len(clips) == 1 else joined(clips)
    footage = aligned_empty(whole.shape, whole.dtype.newbyteorder("=") if whole.dtype.kind == "u" else "f4")
    footage[...] = whole
    return footage


def small_copies(footage: np.ndarray) -> tuple[Float[np.ndarray, "N h w C"], UInt8[np.ndarray, "N H W"]]:
    """The previews on the planning grid, and the grey pictures that the critic sees."""
    grid, previews, pictures = planning_grid(footage.shape[1:]), [], []
    for frame in footage:
        small = shrink(frame, SIDE)
        previews.append(np.atleast_3d(cv2.resize(to_unit(small), grid[::-1], interpolation=cv2.INTER_AREA)))
        pictures.append(to_grey(small))
    return np.array(previews), np.array(pictures)
