"""The camera's path through a clip of any length, and the stretch in which it best holds one view."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.camera.tracks import Tracker, camera_motion, project, thumbnail
from dtprob.camera.wobble import STILL, wobble
from dtprob.transforms.thumbnails import Grey, shrink, to_grey

# Corners are found anew after this many frames, or once the view has moved by this share of the frame.
BLOCK = 24
RENEWAL = 0.25
SHORTEST_BLOCK = 4
# Steady edges overrule tracks that claim this many pixels of travel: those follow something in the scene.
OVERRULED = 3.0
# A cut changes the picture or its colours this many times as much as the block's third largest step,
# and by at least this much, where black to white is 1.
CUT_RATIO = 3.0
CUT_SIZE = (0.04, 0.15)
# Thumbnails of this many pixels on the longer side are enough to find a cut.
CUT_SIDE = 80
# A shot is used whole if all its frames share this much of the view.
WHOLE_AREA = 0.8
# Otherwise a stretch shares at least this much, lasts this many seconds, and drifts by at most this share
# of the frame in each. Its worth is its length times its area to this power.
LEAST_AREA = 0.7
LEAST_SECONDS = 1.0
DRIFT = 0.05
AREA_POWER = 3
# In a long clip, only about this many first frames are tried.
FIRST_FRAMES = 400


class Block(NamedTuple):
    steps: Float[np.ndarray, "T 3 3"]
    """From each frame to the next. NaN where nothing rigid is in view."""
    cut: bool
    """Whether a cut follows its last frame."""


class Stretch(NamedTuple):
    start: int
    stop: int
    total: int
    """How many frames the whole clip has."""
    path: Float[np.ndarray, "T 3 3"]
    """From the thumbnail of one frame to that of each frame of the stretch."""


def steady_stretch(frames: Iterable[np.ndarray], fps: float, longest: int | None = None) -> Stretch | None:
    """The best run of frames without a cut, a pan or a zoom, or None. It reads each frame once."""
    pictures = map(thumbnail, frames)
    first = next(pictures)
    steps = _steps(_blocks(itertools.chain([first], pictures)))
    total = len(steps) + 1
    longest = min(total, longest or total)
    shortest = min(longest, max(2, round(LEAST_SECONDS * fps)))
    outline = frame_outline(first.shape)
    breaks = np.flatnonzero(np.isnan(steps).any((1, 2))) + 1
    best, worth = None, 0.0
    for begin, end in itertools.pairwise([0, *breaks.tolist(), total]):
        path = _added_up(steps[begin : end - 1])
        backwards = np.linalg.inv(path)
        for start in range(0, len(path) - shortest + 1, max(1, total // FIRST_FRAMES)):
            views = project(path[start] @ backwards[start : start + longest], outline)
            area, lengths = _shared_area(views), np.arange(1, len(views) + 1)
            if len(views) == total and area[-1] >= WHOLE_AREA:
                return Stretch(0, total, total, path)
            drift = np.linalg.norm(views - outline, axis=-1).max(-1) / max(first.shape[:2])
            steady = (lengths >= shortest) & (area >= LEAST_AREA) & (drift <= DRIFT * lengths / fps)
            worths = steady * lengths * area**AREA_POWER
            if worths.max() > worth:
                stop, worth = start + int(worths.argmax()) + 1, worths.max()
                best = Stretch(begin + start, begin + stop, total, path[start:stop])
    return best


def longest_shot(clip: np.ndarray) -> tuple[int, int]:
    """The start and the stop of the longest run of frames without a cut."""
    pictures = [shrink(frame, CUT_SIDE) for frame in clip]
    cuts = np.zeros(len(clip) - 1, bool)
    for start in range(0, len(cuts), BLOCK):
        # The frames before tell what steps are usual, when few are left.
        first = max(0, start - BLOCK)
        cuts[start : start + BLOCK] = _cuts(pictures[first : start + BLOCK + 1])[start - first :]
    edges = [0, *(np.flatnonzero(cuts) + 1).tolist(), len(clip)]
    return max(itertools.pairwise(edges), key=lambda shot: shot[1] - shot[0])


def camera_path(pictures: Iterable[np.ndarray]) -> Float[np.ndarray, "T 3 3"]:
    """From the first thumbnail to each. A cut, or a step that cannot be followed, counts as no motion."""
    steps = _steps(_blocks(iter(pictures)))
    return _added_up(np.where(np.isnan(steps), np.eye(3), steps))


def _added_up(steps: np.ndarray) -> np.ndarray:
    return np.array([*itertools.accumulate(steps, lambda path, step: step @ path, initial=np.eye(3))])


def frame_outline(shape: tuple[int, ...]) -> Float[np.ndarray, "4 2"]:
    """The (x, y) of the top left, top right, bottom left and bottom right pixels."""
    return np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (np.array(shape[1::-1]) - 1.0)


def inner_boxes(views: Float[np.ndarray, "T 4 2"]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest (x, y) of an upright rectangle within each outline."""
    x, y = views[..., 0], views[..., 1]
    low = np.stack([x[:, [0, 2]].max(1), y[:, [0, 1]].max(1)], -1)
    return low, np.stack([x[:, [1, 3]].min(1), y[:, [2, 3]].min(1)], -1)


def _shared_area(views: Float[np.ndarray, "T 4 2"]) -> Float[np.ndarray, "T"]:
    """What the first t views have in common, as a share of the largest."""
    low, high = inner_boxes(views)
    common = (np.minimum.accumulate(high) - np.maximum.accumulate(low) + 1).clip(0).prod(-1)
    return common / np.maximum.accumulate((high - low + 1).prod(-1))


def _steps(blocks: Iterator[Block]) -> Float[np.ndarray, "T 3 3"]:
    """The camera's steps through the whole clip. NaN at a cut, and where its track is lost."""
    done: list[np.ndarray] = []
    shot: list[np.ndarray] = []
    for block in blocks:
        shot.append(block.steps)
        if block.cut:
            done += [*_settled(shot), np.full((1, 3, 3), np.nan)]
            shot = []
    return np.concatenate([np.zeros((0, 3, 3)), *done, *_settled(shot)])


def _settled(shot: list[np.ndarray]) -> list[np.ndarray]:
    """A shot that mostly shows nothing rigid is all water or flame, and its camera is taken to be still.

    In such a shot, a lone block that seems rigid is chance.
    """
    known = np.array([len(steps) and not np.isnan(steps).all() for steps in shot], bool)
    if sum(map(len, itertools.compress(shot, known))) > sum(map(len, shot)) / 2:
        return shot
    beside = np.pad(known, 1)
    trusted = known & (beside[:-2] | beside[2:])
    return [
        np.where(keep & ~np.isnan(steps), steps, np.eye(3)) for steps, keep in zip(shot, trusted, strict=True)
    ]


def _blocks(pictures: Iterator[np.ndarray]) -> Iterator[Block]:
    """Runs of frames, each of which begins on the last frame of the one before, unless a cut parts them."""
    recent: list[np.ndarray] = []
    waiting = list(itertools.islice(pictures, BLOCK + 1))
    while len(waiting) > 1:
        # The frames before tell what steps are usual, when few are left.
        cuts = _cuts(recent + waiting)[len(recent) :]
        before_cut = int(cuts.argmax()) if cuts.any() else None
        steps = _track([to_grey(p) for p in (waiting if before_cut is None else waiting[: before_cut + 1])])
        yield Block(steps, cut := len(steps) == before_cut)
        used = len(steps) + cut
        recent, waiting = [] if cut else waiting[:used], waiting[used:]
        waiting += itertools.islice(pictures, used)


def _cuts(pictures: list[np.ndarray]) -> np.ndarray:
    """For each step, whether the picture or its histogram jumps."""
    small = np.array([cv2.resize(to_grey(p), (32, 32), interpolation=cv2.INTER_AREA) for p in pictures]) / 255
    # The gap between sorted intensities is the Wasserstein distance.
    colours = np.array([cv2.resize(p, (32, 32), interpolation=cv2.INTER_AREA) for p in pictures]) / 255
    ranked = np.sort(colours.reshape(len(pictures), 32 * 32, -1), 1)
    found = np.zeros(len(pictures) - 1, bool)
    for series, least in zip((small, ranked), CUT_SIZE, strict=True):
        sizes = np.sqrt((np.diff(series, axis=0) ** 2).mean((1, 2)))
        if len(sizes) >= SHORTEST_BLOCK:
            found |= sizes > max(least, CUT_RATIO * np.sort(sizes)[-3])
    return found


def _track(frames: list[Grey]) -> Float[np.ndarray, "T 3 3"]:
    """The camera's steps through the first of these frames, for as long as one set of corners serves."""
    if len(frames) < 2:
        return np.zeros((0, 3, 3))
    shape, tracker, places = frames[0].shape, Tracker(frames[0]), []
    outline = frame_outline(shape)
    for frame in frames[1:]:
        places.append(tracker.follow(frame))
        moved = np.abs(project(tracker.estimate, outline) - outline) / shape[::-1]
        if len(places) >= SHORTEST_BLOCK and moved.max() > RENEWAL:
            break
    path = camera_motion(tracker.corners, np.array(places), shape, perspective=False)
    calm = path is not None and np.abs(project(path, outline) - outline).max() < OVERRULED
    if not calm and wobble(frames[: len(places) + 1]) < STILL:
        return np.tile(np.eye(3), (len(places), 1, 1))
    if path is None:
        return np.full((len(places), 3, 3), np.nan)
    path = bridge_gaps(np.concatenate([np.eye(3)[None], path]))
    return path[1:] @ np.linalg.inv(path[:-1])


def bridge_gaps(homographies: Float[np.ndarray, "T 3 3"]) -> Float[np.ndarray, "T 3 3"]:
    """Interpolate over the frames in which the track was lost."""
    times, known = np.arange(len(homographies)), ~np.isnan(homographies).any((1, 2))
    columns = homographies[known].reshape(-1, 9).T
    return np.stack([np.interp(times, times[known], column) for column in columns], -1).reshape(-1, 3, 3)
