"""Which frames of a clip to use, and whether to lock them: only where a lock is seen to help.

Tracks alone cannot tell the camera's motion from the scene's, since drifting cloud is as rigid as a wall.
So every lock is tried on a few frames and judged by its result, and frames are left out only for the sake of
a view that really holds still.
"""

from typing import NamedTuple

import cv2
import numpy as np

from dtprob.camera.locking import Lock, find_lock, lock_stretch, unmoved
from dtprob.camera.stretches import WHOLE_AREA, longest_shot, steady_stretch
from dtprob.camera.tracks import thumbnail
from dtprob.camera.wobble import STILL, judged_times, wobble
from dtprob.transforms.thumbnails import DenseFlow, Grey, shrink, to_grey

# A current is measured at this size, in this many tiles a side, between frames that lie this far apart.
CURRENT_SIDE = 128
CURRENT_TILES = 5
CURRENT_SECONDS = 0.3
# It is steady if the length of a tile's mean flow is this share of its RMS, in this share of the tiles.
STEADY_FLOW = 0.75
STEADY_TILES = 0.7
# A steady current is locked only if the liveliest places keep this share of their change.
KEPT_MOTION = 0.7
# No lock may multiply the mean change of the picture by more than this.
MOST_ADDED_CHANGE = 1.05


class Steadying(NamedTuple):
    start: int
    stop: int
    lock: Lock
    """For the frames from `start` up to `stop`."""


def plan_steadying(clip: np.ndarray, fps: float) -> Steadying:
    """The longest shot of a clip, locked to one view if its camera shakes or wanders.

    Exposure is evened out only together with a lock. Before a still camera, a slow change of light is more
    likely the scene's own, as at dusk.
    """
    start, stop = longest_shot(clip)
    shot = clip[start:stop]
    as_it_is = Steadying(start, stop, unmoved(clip))
    if wobble(_samples(shot)) < STILL:
        return as_it_is
    few = shot[judged_times(len(shot))]
    trial = find_lock(few, fps)
    if trial is not None and trial.homographies is None:  # the corners can be followed, but to no purpose
        return as_it_is
    # A steady current is the subject, as in a flight, unless the camera only creeps past something livelier.
    if _has_steady_current(shot, fps) and not (
        trial and _holds_still(few, trial) and _keeps_motion(few, trial)
    ):
        return as_it_is
    lock = find_lock(shot, fps)
    if lock is not None and np.prod(lock.size) >= WHOLE_AREA * np.prod(clip.shape[1:3]):
        return as_it_is._replace(lock=lock) if _holds_still(shot, lock) else as_it_is
    if (stretch := steady_stretch(clip, fps)) is not None:
        part = clip[stretch.start : stretch.stop]
        if wobble(_samples(part)) < STILL:
            return Steadying(stretch.start, stretch.stop, unmoved(clip))
        if _holds_still(part, lock := lock_stretch(part, fps, stretch)):
            return Steadying(stretch.start, stretch.stop, lock)
    return as_it_is


def _samples(clip: np.ndarray, lock: Lock | None = None) -> list[Grey]:
    """Thumbnails of a few frames from all over the clip, under a lock if one is given."""
    picks = judged_times(len(clip))
    if lock is None or lock.homographies is None:
        return [to_grey(thumbnail(clip[time])) for time in picks]
    locks = (Lock(lock.homographies[time, None], lock.size, None) for time in picks)
    return [
        to_grey(thumbnail(own.apply(clip[time, None])[0])) for own, time in zip(locks, picks, strict=True)
    ]


def _holds_still(clip: np.ndarray, lock: Lock) -> bool:
    """Whether the lock halves the wobble or all but ends it, without stirring up the rest of the picture.

    Tracks on a flag can hold one fold still, but then all the others move more.
    """
    if lock.homographies is None:
        return False
    before, after = _samples(clip), _samples(clip, lock)
    steadier = wobble(after) < max(wobble(before) / 2, 2 * STILL)
    return steadier and bool(_change(after).mean() <= MOST_ADDED_CHANGE * _change(before).mean())


def _keeps_motion(clip: np.ndarray, lock: Lock) -> bool:
    """Whether something still moves under the lock. Otherwise it would freeze the subject."""
    before, after = (np.quantile(_change(_samples(clip, each)), 0.99) for each in (None, lock))
    return bool(after >= KEPT_MOTION * before)


def _change(pictures: list[Grey]) -> np.ndarray:
    """Each pixel's mean absolute step from one picture to the next."""
    return np.abs(np.diff(np.array(pictures, np.float32), axis=0)).mean(0)


def _has_steady_current(clip: np.ndarray, fps: float) -> bool:
    """Whether nearly all of the picture keeps moving the same way throughout. No hand does that."""
    lag, find_flow, flows = max(1, min(round(CURRENT_SECONDS * fps), len(clip) // 4)), DenseFlow(), []
    for time in judged_times(len(clip) - lag):
        flow = find_flow(*(to_grey(shrink(frame, CURRENT_SIDE)) for frame in clip[[time, time + lag]]))
        flows.append(cv2.resize(flow, (CURRENT_TILES,) * 2, interpolation=cv2.INTER_AREA))
    steady, total = np.square(np.mean(flows, 0)).sum(-1), np.square(flows).sum(-1).mean(0)
    return bool(np.mean(steady > STEADY_FLOW**2 * total) >= STEADY_TILES)
