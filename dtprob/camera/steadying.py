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

# A current, which is a flow of the whole picture, is measured at this many pixels on the longer side.
CURRENT_SIDE = 128
# The flow is averaged in this many tiles on a side.
CURRENT_TILES = 5
# It is measured between frames that lie this many seconds apart.
CURRENT_SECONDS = 0.3
# A tile's flow is steady if the length of its mean over time exceeds this share of its RMS.
STEADY_FLOW = 0.75
# The current is steady if this share of the tiles are.
STEADY_TILES = 0.7
# A steady current is locked only if the pixels that change most keep this share of their change.
KEPT_MOTION = 0.7
# No lock may multiply the mean change of the picture by more than this.
MOST_ADDED_CHANGE = 1.05


class Steadying(NamedTuple):
    """The range of a clip's frames to use, and the lock to apply to them."""

    start: int
    stop: int
    lock: Lock
    """For the frames from `start` up to `stop`."""


def plan_steadying(clip: np.ndarray, fps: float) -> Steadying:
    """Choose the longest shot of a clip, and lock it to one view if its camera shakes or wanders.

    If the shot cannot be locked without losing much of the frame, the clip's steadiest stretch is tried.

    Exposure is evened out only together with a lock. Before a still camera, a slow change of light is more
    likely the scene's own, as at dusk.
    """
    start, stop = longest_shot(clip)
    shot = clip[start:stop]
    unlocked = Steadying(start, stop, unmoved(clip))
    if wobble(_sample_thumbnails(shot)) < STILL:
        return unlocked
    trial_frames = shot[judged_times(len(shot))]
    trial_lock = find_lock(trial_frames, fps)
    # A lock without homographies means that the corners can be tracked, but warping by them does not help.
    if trial_lock is not None and trial_lock.homographies is None:
        return unlocked
    # A steady current is the subject, as in a flight, unless the camera only creeps past something livelier.
    if _has_steady_current(shot, fps):
        only_creeps = (
            trial_lock and _holds_still(trial_frames, trial_lock) and _keeps_motion(trial_frames, trial_lock)
        )
        if not only_creeps:
            return unlocked
    lock = find_lock(shot, fps)
    if lock is not None and np.prod(lock.size) >= WHOLE_AREA * np.prod(clip.shape[1:3]):
        return unlocked._replace(lock=lock) if _holds_still(shot, lock) else unlocked
    if (stretch := steady_stretch(clip, fps)) is not None:
        part = clip[stretch.start : stretch.stop]
        if wobble(_sample_thumbnails(part)) < STILL:
            return Steadying(stretch.start, stretch.stop, unmoved(clip))
        lock = lock_stretch(part, fps, stretch)
        if _holds_still(part, lock):
            return Steadying(stretch.start, stretch.stop, lock)
    return unlocked


def _sample_thumbnails(clip: np.ndarray, lock: Lock | None = None) -> list[Grey]:
    """Return grey thumbnails of a few frames from all over the clip, warped by the lock if one is given."""
    times = judged_times(len(clip))
    if lock is None or lock.homographies is None:
        return [to_grey(thumbnail(clip[time])) for time in times]
    frame_locks = (Lock(lock.homographies[time, None], lock.size, None) for time in times)
    return [
        to_grey(thumbnail(frame_lock.apply(clip[time, None])[0]))
        for frame_lock, time in zip(frame_locks, times, strict=True)
    ]


def _holds_still(clip: np.ndarray, lock: Lock) -> bool:
    """Whether the lock halves the wobble or all but ends it, without stirring up the rest of the picture.

    Tracks on a flag can hold one fold still, but then all the others move more.
    """
    if lock.homographies is None:
        return False
    before, after = _sample_thumbnails(clip), _sample_thumbnails(clip, lock)
    steadier = wobble(after) < max(wobble(before) / 2, 2 * STILL)
    return steadier and bool(_change(after).mean() <= MOST_ADDED_CHANGE * _change(before).mean())


def _keeps_motion(clip: np.ndarray, lock: Lock) -> bool:
    """Whether something still moves under the lock. Otherwise it would freeze the subject."""
    before, after = (np.quantile(_change(_sample_thumbnails(clip, each)), 0.99) for each in (None, lock))
    return bool(after >= KEPT_MOTION * before)


def _change(pictures: list[Grey]) -> np.ndarray:
    """Return each pixel's mean absolute difference from one picture to the next."""
    return np.abs(np.diff(np.array(pictures, np.float32), axis=0)).mean(0)


def _has_steady_current(clip: np.ndarray, fps: float) -> bool:
    """Whether nearly all of the picture keeps moving the same way throughout. No hand does that."""
    lag = max(1, min(round(CURRENT_SECONDS * fps), len(clip) // 4))
    find_flow = DenseFlow()
    flows = []
    for time in judged_times(len(clip) - lag):
        flow = find_flow(*(to_grey(shrink(frame, CURRENT_SIDE)) for frame in clip[[time, time + lag]]))
        flows.append(cv2.resize(flow, (CURRENT_TILES,) * 2, interpolation=cv2.INTER_AREA))
    squared_mean = np.square(np.mean(flows, 0)).sum(-1)
    mean_square = np.square(flows).sum(-1).mean(0)
    return bool(np.mean(squared_mean > STEADY_FLOW**2 * mean_square) >= STEADY_TILES)
