"""Choosing which frames of a clip to use, and whether to stabilise them.

A shot is a run of frames without a cut. A lock is the warps and the crop that hold a shot to one fixed view.
Wobble is how far the steadiest edges move, in pixels of a thumbnail, and below `STILL` the camera counts as
still. A current is a motion of nearly the whole picture that keeps its direction, as in a flight.

Tracked corners alone cannot tell the camera's motion from the scene's, since drifting cloud is as rigid as a
wall. So every lock is judged by its result, and frames are left out only if the rest then really holds still.
"""

from typing import NamedTuple

import cv2
import numpy as np

from dtprob.camera.locking import Lock, find_lock, lock_stretch, unmoved
from dtprob.camera.stretches import WHOLE_AREA, longest_shot, steady_stretch
from dtprob.camera.tracks import thumbnail
from dtprob.camera.wobble import STILL, judged_times, wobble
from dtprob.transforms.thumbnails import DenseFlow, Grey, shrink, to_grey

# To find a current, optical flow is measured at this many pixels on the longer side.
CURRENT_SIDE = 128
# The flow is averaged in this many tiles on a side.
CURRENT_TILES = 5
# It is measured between frames that lie this many seconds apart.
CURRENT_SECONDS = 0.3
# A tile's flow is steady if the length of its mean over time exceeds this share of its RMS.
STEADY_FLOW = 0.75
# There is a steady current if this share of the tiles are steady.
STEADY_TILES = 0.7
# A shot with a steady current is locked only if the pixels that change most keep this share of their change.
KEPT_MOTION = 0.7
# Those pixels are represented by this quantile of all pixels' changes.
LIVELIEST_QUANTILE = 0.99
# No lock may multiply the mean change of the picture by more than this.
MOST_ADDED_CHANGE = 1.05
# A lock that leaves less wobble than this has all but ended it, even if it has not halved it.
NEARLY_STILL = 2 * STILL


class Steadying(NamedTuple):
    """The range of a clip's frames to use, and the lock to apply to them."""

    start: int
    stop: int
    lock: Lock
    """For the frames from `start` up to `stop`."""


def plan_steadying(clip: np.ndarray, fps: float) -> Steadying:
    """Choose the longest shot of a clip, and lock it to one view if its camera shakes or wanders.

    If the shot cannot be locked without losing much of the frame, the clip's steadiest stretch is tried.

    Exposure is evened out only together with a lock. If the camera is still, a slow change of light is more
    likely the scene's own, as at dusk.
    """
    start, stop = longest_shot(clip)
    shot = clip[start:stop]
    unlocked = Steadying(start, stop, unmoved(clip))
    if wobble(_sample_thumbnails(shot)) < STILL:
        return unlocked
    # A lock of a few evenly spaced frames is cheap, and shows whether that of all frames is worth finding.
    trial_frames = shot[judged_times(len(shot))]
    trial_lock = find_lock(trial_frames, fps)
    # A lock without homographies means that the corners can be tracked, but warping by them does not help.
    if trial_lock is not None and trial_lock.homographies is None:
        return unlocked
    # A steady current is usually the motion to be modelled, and a lock would freeze it. The exception is a
    # camera that drifts slowly past something that moves more, and so still moves under the lock.
    if _has_steady_current(shot, fps):
        only_camera_drifts = (
            trial_lock and _holds_still(trial_frames, trial_lock) and _keeps_motion(trial_frames, trial_lock)
        )
        if not only_camera_drifts:
            return unlocked
    lock = find_lock(shot, fps)
    # The whole shot is used if the lock's crop keeps enough of the frame's area.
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
    """Whether the lock halves the wobble or all but ends it, without adding motion to the picture.

    The second test is needed because a lock on a waving flag can hold one fold still, while all the others
    move more.
    """
    if lock.homographies is None:
        return False
    before, after = _sample_thumbnails(clip), _sample_thumbnails(clip, lock)
    steadier = wobble(after) < max(wobble(before) / 2, NEARLY_STILL)
    return steadier and bool(
        _pixel_changes(after).mean() <= MOST_ADDED_CHANGE * _pixel_changes(before).mean()
    )


def _keeps_motion(clip: np.ndarray, lock: Lock) -> bool:
    """Whether something still moves under the lock. Otherwise it would freeze the subject."""
    before, after = (
        np.quantile(_pixel_changes(_sample_thumbnails(clip, each)), LIVELIEST_QUANTILE)
        for each in (None, lock)
    )
    return bool(after >= KEPT_MOTION * before)


def _pixel_changes(pictures: list[Grey]) -> np.ndarray:
    """Return each pixel's mean absolute difference from one picture to the next."""
    return np.abs(np.diff(np.array(pictures, np.float32), axis=0)).mean(0)


def _has_steady_current(clip: np.ndarray, fps: float) -> bool:
    """Whether nearly all of the picture keeps moving the same way throughout, which shake never does."""
    lag = max(
        1, min(round(CURRENT_SECONDS * fps), len(clip) // 4)
    )  # in frames; at most a quarter of the clip
    find_flow = DenseFlow()
    flows = []
    for time in judged_times(len(clip) - lag):
        flow = find_flow(*(to_grey(shrink(frame, CURRENT_SIDE)) for frame in clip[[time, time + lag]]))
        flows.append(cv2.resize(flow, (CURRENT_TILES,) * 2, interpolation=cv2.INTER_AREA))
    squared_mean = np.square(np.mean(flows, 0)).sum(-1)
    mean_square = np.square(flows).sum(-1).mean(0)
    return bool(np.mean(squared_mean > STEADY_FLOW**2 * mean_square) >= STEADY_TILES)
