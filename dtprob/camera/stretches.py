"""The camera's path through a clip of any length, and the stretch in which it best holds one view.

A step is the homography from one frame to the next, and a path is a running product of steps. Both are in
pixels of the thumbnails on which corner features are tracked. A shot is a run of frames without a cut. The
clip is tracked in short blocks of frames, each with its own corners, so the view may leave the first frame
behind. `wobble` measures how far the steadiest edges move, and below `STILL` the camera is still.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.camera.tracks import Tracker, camera_motion, project, thumbnail
from dtprob.camera.wobble import STILL, wobble
from dtprob.transforms.thumbnails import Grey, shrink, to_grey

# Corners are detected anew after this many frames.
BLOCK_FRAMES = 24
# They are detected sooner if the view has moved by this share of the frame.
RENEWAL_SHIFT = 0.25
# Motion does not end a block before this many steps, and fewer steps than this cannot show a cut.
SHORTEST_BLOCK = 4
# If the tracks show this many pixels of travel although the edges show no wobble, the tracks follow something
# in the scene, and the camera is taken to be still.
OVERRULED_PIXELS = 3.0
# A cut changes the picture or its histogram this many times as much as the third largest change nearby. The
# third is taken so that two cuts close together do not hide each other.
CUT_RATIO = 3.0
# A cut in the picture has an RMS change of more than this, where black to white is 1.
CUT_PICTURE_CHANGE = 0.04
# A cut in the histogram has a Wasserstein distance of more than this, in the same unit.
CUT_HISTOGRAM_CHANGE = 0.15
# Thumbnails of this many pixels on the longer side are enough to find a cut.
CUT_SIDE = 80
# They are compared as squares of this many pixels on a side.
COMPARED_SIDE = 32
# A clip is used whole if the part of the scene that all its frames show is this share of a frame.
WHOLE_AREA = 0.8
# The frames of a shorter stretch must have this share in common.
LEAST_AREA = 0.7
# A stretch must last this many seconds.
LEAST_SECONDS = 1.0
# From its first frame to its last, the view may move by this share of the frame's longer side per second.
MAX_DRIFT = 0.05
# A stretch's score is its length times its common area to this power, which favours keeping the whole frame
# over keeping more frames.
AREA_POWER = 3
# In a long clip, only about this many evenly spaced frames are tried as the start of a stretch.
CANDIDATE_STARTS = 400


class Block(NamedTuple):
    """A run of frames that were tracked with one set of corners."""

    steps: Float[np.ndarray, "T 3 3"]
    """From each frame to the next. NaN if no corners moved together as a fixed background would."""
    cut: bool
    """Whether a cut follows its last frame."""


class Stretch(NamedTuple):
    """The frames from `start` up to `stop` of a clip, in which the camera holds one view."""

    start: int
    stop: int
    total: int
    """How many frames the whole clip has."""
    path: Float[np.ndarray, "T 3 3"]
    """From a common reference frame, at or before `start`, to each frame of the stretch."""


def steady_stretch(frames: Iterable[np.ndarray], fps: float, longest: int | None = None) -> Stretch | None:
    """Find the best run of at most `longest` frames without a cut, a pan or a zoom, or return None.

    The clip is split wherever the track breaks. Within each piece, runs are scored by their length and by the
    area that their frames share. Each frame is read once, so `frames` may be a stream.
    """
    pictures = map(thumbnail, frames)
    first = next(pictures)
    steps = _join_blocks(_tracked_blocks(itertools.chain([first], pictures)))
    total = len(steps) + 1
    longest = min(total, longest or total)
    shortest = min(longest, max(2, round(LEAST_SECONDS * fps)))
    outline = frame_outline(first.shape)
    breaks = np.flatnonzero(np.isnan(steps).any((1, 2))) + 1
    best = None
    best_score = 0.0
    for begin, end in itertools.pairwise([0, *breaks.tolist(), total]):
        path = _compose_steps(steps[begin : end - 1])
        inverse_path = np.linalg.inv(path)
        for start in range(0, len(path) - shortest + 1, max(1, total // CANDIDATE_STARTS)):
            # `views` holds the outline of each frame from `start` on, in the pixels of frame `start`. Item i
            # of the arrays below describes the run that ends i frames later.
            views = project(path[start] @ inverse_path[start : start + longest], outline)
            area = _shared_area(views)
            lengths = np.arange(1, len(views) + 1)
            if len(views) == total and area[-1] >= WHOLE_AREA:
                return Stretch(0, total, total, path)
            drift = np.linalg.norm(views - outline, axis=-1).max(-1) / max(first.shape[:2])
            steady = (lengths >= shortest) & (area >= LEAST_AREA) & (drift <= MAX_DRIFT * lengths / fps)
            scores = steady * lengths * area**AREA_POWER
            if scores.max() > best_score:
                stop = start + int(scores.argmax()) + 1
                best_score = scores.max()
                best = Stretch(begin + start, begin + stop, total, path[start:stop])
    return best


def longest_shot(clip: np.ndarray) -> tuple[int, int]:
    """Return the start and the stop of the longest run of frames without a cut."""
    pictures = [shrink(frame, CUT_SIDE) for frame in clip]
    cuts = np.zeros(len(clip) - 1, bool)
    for start in range(0, len(cuts), BLOCK_FRAMES):
        # The previous block is included, since a short last one cannot show how large changes usually are.
        first = max(0, start - BLOCK_FRAMES)
        cuts[start : start + BLOCK_FRAMES] = _find_cuts(pictures[first : start + BLOCK_FRAMES + 1])[
            start - first :
        ]
    edges = [0, *(np.flatnonzero(cuts) + 1).tolist(), len(clip)]
    return max(itertools.pairwise(edges), key=lambda shot: shot[1] - shot[0])


def camera_path(pictures: Iterable[np.ndarray]) -> Float[np.ndarray, "T 3 3"]:
    """Return the homography from the first thumbnail to each.

    A cut, or a step that cannot be tracked, counts as no motion.
    """
    steps = _join_blocks(_tracked_blocks(iter(pictures)))
    return _compose_steps(np.where(np.isnan(steps), np.eye(3), steps))


def _compose_steps(steps: np.ndarray) -> np.ndarray:
    """Compose T steps into a path of T + 1 homographies, which starts with the identity."""
    return np.array([*itertools.accumulate(steps, lambda path, step: step @ path, initial=np.eye(3))])


def frame_outline(shape: tuple[int, ...]) -> Float[np.ndarray, "4 2"]:
    """Return the (x, y) of the top left, top right, bottom left and bottom right pixels."""
    return np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (np.array(shape[1::-1]) - 1.0)


def inner_boxes(views: Float[np.ndarray, "T 4 2"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest (x, y) of an upright rectangle within each of the `views`.

    A view is a `frame_outline` after a homography, with its four corners in the same order.
    """
    x, y = views[..., 0], views[..., 1]
    low = np.stack([x[:, [0, 2]].max(1), y[:, [0, 1]].max(1)], -1)
    high = np.stack([x[:, [1, 3]].min(1), y[:, [2, 3]].min(1)], -1)
    return low, high


def _shared_area(views: Float[np.ndarray, "T 4 2"]) -> Float[np.ndarray, "T"]:
    """For each t, return the area that the outlines up to t have in common, as a share of their largest."""
    low, high = inner_boxes(views)
    common = (np.minimum.accumulate(high) - np.maximum.accumulate(low) + 1).clip(0).prod(-1)
    return common / np.maximum.accumulate((high - low + 1).prod(-1))


def _join_blocks(blocks: Iterator[Block]) -> Float[np.ndarray, "T 3 3"]:
    """Join the blocks into the steps of the whole clip. A step is NaN at a cut or where the track is lost."""
    done: list[np.ndarray] = []
    shot: list[np.ndarray] = []
    for block in blocks:
        shot.append(block.steps)
        if block.cut:
            done += [*_still_where_untracked(shot), np.full((1, 3, 3), np.nan)]
            shot = []
    return np.concatenate([np.zeros((0, 3, 3)), *done, *_still_where_untracked(shot)])


def _still_where_untracked(shot: list[np.ndarray]) -> list[np.ndarray]:
    """Take the camera to be still in the untracked blocks of a shot, if those are at least half of it.

    `shot` holds the steps of each block. Such a shot is all water or flame. A lone block in it is tracked
    only by chance, so a block keeps its steps only if a neighbour was tracked too. Any other shot is returned
    as it is.
    """
    tracked = np.array([len(steps) and not np.isnan(steps).all() for steps in shot], bool)
    if sum(map(len, itertools.compress(shot, tracked))) > sum(map(len, shot)) / 2:
        return shot
    padded = np.pad(tracked, 1)
    trusted = tracked & (padded[:-2] | padded[2:])
    return [
        np.where(keep & ~np.isnan(steps), steps, np.eye(3)) for steps, keep in zip(shot, trusted, strict=True)
    ]


def _tracked_blocks(pictures: Iterator[np.ndarray]) -> Iterator[Block]:
    """Track a stream of thumbnails block by block.

    Each block begins on the last frame of the one before, unless a cut separates them.
    """
    previous_block: list[np.ndarray] = []
    waiting = list(itertools.islice(pictures, BLOCK_FRAMES + 1))
    while len(waiting) > 1:
        # The previous block is included, since a short last one cannot show how large changes usually are.
        cuts = _find_cuts(previous_block + waiting)[len(previous_block) :]
        last_before_cut = int(cuts.argmax()) if cuts.any() else None
        same_shot = waiting if last_before_cut is None else waiting[: last_before_cut + 1]
        steps = _track_block([to_grey(picture) for picture in same_shot])
        ends_at_cut = len(steps) == last_before_cut
        yield Block(steps, ends_at_cut)
        # The last tracked frame stays, to begin the next block, unless a cut follows it.
        frames_done = len(steps) + ends_at_cut
        previous_block = [] if ends_at_cut else waiting[:frames_done]
        waiting = waiting[frames_done:]
        waiting += itertools.islice(pictures, frames_done)


def _find_cuts(pictures: list[np.ndarray]) -> np.ndarray:
    """Mark the cuts among T frames with T - 1 flags, where the picture or its histogram jumps unusually."""
    size = (COMPARED_SIDE, COMPARED_SIDE)
    greys = np.array([cv2.resize(to_grey(p), size, interpolation=cv2.INTER_AREA) for p in pictures]) / 255
    colours = np.array([cv2.resize(p, size, interpolation=cv2.INTER_AREA) for p in pictures]) / 255
    # The RMS gap between two frames' sorted intensities is the Wasserstein distance of their histograms.
    sorted_colours = np.sort(colours.reshape(len(pictures), COMPARED_SIDE * COMPARED_SIDE, -1), 1)
    is_cut = np.zeros(len(pictures) - 1, bool)
    for series, min_change in ((greys, CUT_PICTURE_CHANGE), (sorted_colours, CUT_HISTOGRAM_CHANGE)):
        changes = np.sqrt((np.diff(series, axis=0) ** 2).mean((1, 2)))
        if len(changes) >= SHORTEST_BLOCK:
            is_cut |= changes > max(min_change, CUT_RATIO * np.sort(changes)[-3])
    return is_cut


def _track_block(frames: list[Grey]) -> Float[np.ndarray, "T 3 3"]:
    """Return the camera's steps from the first of these frames on, with that frame's corners.

    It stops early once the view has moved by `RENEWAL_SHIFT`. The steps are NaN if they cannot be tracked.
    """
    if len(frames) < 2:
        return np.zeros((0, 3, 3))
    shape = frames[0].shape
    tracker = Tracker(frames[0])
    positions = []
    outline = frame_outline(shape)
    for frame in frames[1:]:
        positions.append(tracker.follow(frame))
        moved = np.abs(project(tracker.estimate, outline) - outline) / shape[::-1]
        if len(positions) >= SHORTEST_BLOCK and moved.max() > RENEWAL_SHIFT:
            break
    path = camera_motion(tracker.corners, np.array(positions), shape, perspective=False)
    barely_moves = path is not None and np.abs(project(path, outline) - outline).max() < OVERRULED_PIXELS
    # Still edges overrule tracks that failed or that moved far. Tracks that barely move are believed.
    if not barely_moves and wobble(frames[: len(positions) + 1]) < STILL:
        return np.tile(np.eye(3), (len(positions), 1, 1))
    if path is None:
        return np.full((len(positions), 3, 3), np.nan)
    path = bridge_gaps(np.concatenate([np.eye(3)[None], path]))
    return path[1:] @ np.linalg.inv(path[:-1])


def bridge_gaps(homographies: Float[np.ndarray, "T 3 3"]) -> Float[np.ndarray, "T 3 3"]:
    """Replace each homography that is NaN by interpolating its nine entries linearly over time."""
    times, known = np.arange(len(homographies)), ~np.isnan(homographies).any((1, 2))
    entries = homographies[known].reshape(-1, 9).T
    return np.stack([np.interp(times, times[known], entry) for entry in entries], -1).reshape(-1, 3, 3)
