"""The stitched texture's footage, and the small copies of it on which joins are planned and judged.

A join is a transition from one part of the footage to another. It is planned on previews, which are the N
frames shrunk to a grid of h x w cells. The critic, which scores how visible a join is, works on grey
thumbnails of at most `SIDE` pixels a side.
"""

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

# The shortest clip that can be stitched.
FEWEST_FRAMES = 8
# The least height and width of a frame, in pixels.
SMALLEST_SIDE = 4
# The previews' cells along the frame's shorter and its longer side. They are the same for all but tiny
# frames, so that JAX compiles nothing anew for a new clip.
GRID = (45, 80)
# The estimate of memory allows for this many copies of the thumbnails at once.
THUMBNAIL_COPIES = 2
# The same for the previews.
PREVIEW_COPIES = 4
# The bytes for each pair of frames, in the dense matrices of the Markov chain that chooses the jumps.
PAIR_BYTES = 80


def planning_grid(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns of the grid on which joins are planned, for frames of this shape."""
    height, width = frame_shape[:2]
    rows, columns = GRID if height <= width else GRID[::-1]
    return min(height, rows), min(width, columns)


def working_bytes(count: int, frame_shape: tuple[int, ...]) -> float:
    """Estimate the bytes that a fit to `count` frames and its samples need, beyond the footage itself."""
    thumbnail_bytes = math.prod(frame_shape[:2]) * min(1, SIDE / max(frame_shape[:2])) ** 2
    preview_bytes = 4 * math.prod(planning_grid(frame_shape)) * frame_shape[2]  # float32
    return count * (THUMBNAIL_COPIES * thumbnail_bytes + PREVIEW_COPIES * preview_bytes + PAIR_BYTES * count)


def gather(clips: Sequence[np.ndarray], copy: bool) -> np.ndarray:
    """Check the clips, and lay them end to end in aligned memory, which JAX can use without a copy.

    Without `copy`, a single clip that is already in such memory is returned as it is. A copy keeps unsigned
    integers, and turns any other type into float32.
    """
    count, shape = sum(map(len, clips)), clips[0].shape[1:]
    if min(map(len, clips)) < FEWEST_FRAMES or min(shape[:2]) < SMALLEST_SIDE:
        raise InputError(
            f"a clip of {min(map(len, clips))} frames of {shape[1]}x{shape[0]} is too small to stitch; give "
            f"at least {FEWEST_FRAMES} frames of {SMALLEST_SIDE}x{SMALLEST_SIDE}"
        )
    if count > MOST_FRAMES:
        raise InputError(f"{count} frames are too many to stitch; give the best {MOST_FRAMES} or fewer")
    first = clips[0]
    shareable = first.flags.c_contiguous and first.ctypes.data % ALIGNMENT == 0 and first.dtype != np.float64
    in_place = not copy and shareable and len(clips) == 1
    # The caller's clips are one copy, the result is another, and concatenating several makes a third.
    copies = 1 if in_place else 2 + (len(clips) > 1)
    footage_bytes = sum(clip.nbytes for clip in clips) * copies
    check_memory(
        "stitching this clip", footage_bytes + working_bytes(count, shape), "use `resize` or `max_frames`"
    )
    if in_place:
        return first
    whole = first if len(clips) == 1 else joined(clips)
    footage = aligned_empty(whole.shape, whole.dtype.newbyteorder("=") if whole.dtype.kind == "u" else "f4")
    footage[...] = whole
    return footage


def small_copies(footage: np.ndarray) -> tuple[Float[np.ndarray, "N h w C"], UInt8[np.ndarray, "N H W"]]:
    """Shrink the footage to previews on the planning grid, and to the critic's grey thumbnails."""
    grid = planning_grid(footage.shape[1:])
    previews, thumbnails = [], []
    for frame in footage:
        small = shrink(frame, SIDE)
        previews.append(np.atleast_3d(cv2.resize(to_unit(small), grid[::-1], interpolation=cv2.INTER_AREA)))
        thumbnails.append(to_grey(small))
    return np.array(previews), np.array(thumbnails)
