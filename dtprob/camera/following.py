"""Holding one view through a clip of any length, a frame at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool

from dtprob.camera import tracks
from dtprob.camera.locking import IMPROVEMENT
from dtprob.camera.tracks import Homography, Tracker, camera_motion, fit_motion, follow, project, spread
from dtprob.camera.wobble import STILL, wobble
from dtprob.transforms.thumbnails import Grey


class View(NamedTuple):
    """A reference frame, and which of its corners belong to the scene itself."""

    reference: Grey
    rigid: Bool[np.ndarray, "n"]

    def homographies(self, frames: Iterable[Grey]) -> Iterator[Homography]:
        """From the reference to each frame. Where too few corners are in sight, the last one stands."""
        tracker, last = Tracker(self.reference), np.eye(3)
        corners = tracker.corners[self.rigid]
        wide = spread(corners, self.reference.shape) >= tracks.PERSPECTIVE_SPREAD
        for frame in frames:
            found = fit_motion(corners, tracker.follow(frame)[self.rigid], wide)
            yield (last := last if found is None else found)


def find_view(frames: Sequence[Grey]) -> View | None:
    """The view of the middle frame. None if the camera is still, or if following it would not help."""
    if len(frames) < 2 or (before := wobble(frames)) < STILL:
        return None
    middle = len(frames) // 2
    corners, later = follow(frames[middle], frames[middle:])
    places = np.concatenate([follow(frames[middle], frames[:middle][::-1])[1][::-1], later])
    if (path := camera_motion(corners, places, frames[0].shape)) is None:
        return None
    flags, size = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, frames[0].shape[::-1]
    steady = [
        cv2.warpPerspective(frame, homography, size, None, flags, cv2.BORDER_REPLICATE)
        for frame, homography in zip(frames, path, strict=True)
        if not np.isnan(homography).any()
    ]
    if len(steady) < 2 or wobble(steady) > IMPROVEMENT * before:
        return None
    errors = np.linalg.norm(project(path, corners) - places, axis=-1)
    return View(frames[middle], (errors < tracks.TOLERANCE).mean(0) >= tracks.RIGID_SHARE / 2)
