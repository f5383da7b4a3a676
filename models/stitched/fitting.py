"""The stitched texture's settings, from its footage."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from dtprob.buffers import ALIGNMENT, aligned_empty
from dtprob.checks import check_memory
from dtprob.errors import InputError
from dtprob.frames import DEFAULT_FPS, to_unit
from dtprob.inference.cycles.phase import find_period
from dtprob.inference.stitching.jumps import strikingness
from dtprob.models.shared.observations import joined
from dtprob.models.stitched import scene
from dtprob.transforms.thumbnails import shrink

FEWEST_FRAMES = 8
SMALLEST_SIDE = 4
# The chain has a state for each frame, and its matrices are dense.
MOST_FRAMES = 3000
# Joins are planned on a grid of about this many cells.
CELLS = 3600
# A jump back is seen as a stutter for the longest of these: seconds, frames, and half-lives of the picture,
# as in a slow swell. A short clip has to allow those beyond this share of itself.
MEMORY_SECONDS = 1.5
MEMORY_FRAMES = 38
HALF_LIVES = 4
MEMORY_SHARE = 0.4
# A join lasts as long as that memory, but at most this share of the clip, so that there are joins to choose.
USUAL_SHARE = 0.25
# Among objects it lasts this many of their lifetimes, so that the cut can travel in a gap between them, up
# to this share of the clip and this many frames.
LIFETIMES = 2.5
LONGEST_SHARE = 0.42
LONGEST_JOIN = 300
# With room for fewer lifetimes than this, no cut can be clean.
LEAST_LIFETIMES = 2.0
# The scene is judged by its longest run of frames without a lasting change this far beyond striking, such as
# a splash on the lens.
OUTBURST = 0.3
# A clip whose period has this strength is joined in phase. Traffic reaches 0.5 by chance.
PERIODIC = 0.6


def planning_grid(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    height, width = frame_shape[:2]
    scale = min(1, math.sqrt(CELLS / (height * width)), scene.SIDE / max(height, width))
    return max(SMALLEST_SIDE, round(scale * height)), max(SMALLEST_SIDE, round(scale * width))


def working_bytes(count: int, frame_shape: tuple[int, ...]) -> float:
    """What a fit and its draws need beside the footage: thumbnails, previews and the chain's matrices."""
    thumbnail = math.prod(frame_shape) * min(1, scene.SIDE / max(frame_shape[:2])) ** 2
    preview = 4 * math.prod(planning_grid(frame_shape)) * frame_shape[2]
    return count * (3 * thumbnail + 3 * preview + 60 * count)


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


def settings(footage: np.ndarray, clips: tuple[int, ...], fps: float | None, overlap: Any) -> dict[str, Any]:
    """The fields of a model of this footage, but for the footage itself."""
    grid = planning_grid(footage.shape[1:])
    pictures = np.array([shrink(frame, scene.SIDE) for frame in footage])
    previews = np.array(
        [np.atleast_3d(cv2.resize(to_unit(p), grid[::-1], interpolation=cv2.INTER_AREA)) for p in pictures]
    )
    plain = _plain_part(previews, clips)
    count = plain.stop - plain.start
    seconds = round(MEMORY_SECONDS * (fps or DEFAULT_FPS))
    usual = min(LONGEST_JOIN, max(MEMORY_FRAMES, seconds, HALF_LIVES * scene.half_life(previews[plain])))
    room = min(count, *clips)
    memory, quick = min(usual, int(MEMORY_SHARE * count)), max(2, min(usual, int(USUAL_SHARE * room)))
    life = scene.lifetime(pictures[plain])
    period = _period(previews[plain])
    if overlap is None and life and period is None:
        # Where things outstay the longest join, some must fade in every one. Shorter joins can be fewer.
        share = LONGEST_SHARE if LEAST_LIFETIMES * life <= LONGEST_SHARE * room else USUAL_SHARE
        overlap = max(quick, int(min(LIFETIMES * life, LONGEST_JOIN, share * room)))
    return {
        "previews": previews,
        # Flow would melt a car into whichever one the other stream has nearby, and bend a pendulum.
        "mobility": np.zeros(grid, np.float32) if life else scene.mobility(pictures, grid),
        "clips": clips,
        "overlap": quick if overlap is None else overlap,
        "memory": memory,
        "objects": life is not None and bool(life or period),
        "period": period,
    }


def _period(previews: np.ndarray) -> float | None:
    path = previews[:, ::2, ::2].mean(-1).reshape(len(previews), -1)
    period, strength = find_period([path - path.mean(0)])
    return period if strength >= PERIODIC else None


def _plain_part(previews: np.ndarray, clips: tuple[int, ...]) -> slice:
    """The longest run of the longest clip without an outburst, or all of that clip if no run is a third."""
    length = max(clips)
    first = sum(clips[: clips.index(length)])
    outbursts = np.asarray(strikingness(previews))[first : first + length - 1, 1] > OUTBURST
    edges = np.flatnonzero(np.pad(outbursts, 1, constant_values=True)).tolist()
    start, stop = max(itertools.pairwise(edges), key=lambda run: run[1] - run[0])
    whole = stop - start < max(length / 3, FEWEST_FRAMES)
    return slice(first, first + length) if whole else slice(first + start, first + stop)
