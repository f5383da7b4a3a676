"""Holding one view through a clip of any length, a frame at a time.

`find_view` chooses a reference frame and its rigid corners from frames held in memory. The `View` then tracks
those corners through a stream of frames.
"""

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
        """Yield the homography from the reference to each frame.

        Where too few corners are in sight, the previous homography is repeated.
        """
        tracker = Tracker(self.reference)
        last = np.eye(3)
        corners = tracker.corners[self.rigid]
        perspective = spread(corners, self.reference.shape) >= tracks.PERSPECTIVE_SPREAD
        for frame in frames:
            found = fit_motion(corners, tracker.follow(frame)[self.rigid], perspective)
            if found is not None:
                last = found
            yield last


def find_view(frames: Sequence[Grey]) -> View | None:
    """Return the view of the middle frame, or None if the camera is still or tracking would not help."""
    if len(frames) < 2 or (wobble_before := wobble(frames)) < STILL:
        return None
    middle = len(frames) // 2
    corners, later = follow(frames[middle], frames[middle:])
    earlier = follow(frames[middle], frames[:middle][::-1])[1][::-1]
    positions = np.concatenate([earlier, later])
    if (path := camera_motion(corners, positions, frames[0].shape)) is None:
        return None
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    size = frames[0].shape[::-1]
    steady = [
        cv2.warpPerspective(frame, homography, size, None, flags, cv2.BORDER_REPLICATE)
        for frame, homography in zip(frames, path, strict=True)
        if not np.isnan(homography).any()
    ]
    if len(steady) < 2 or wobble(steady) > IMPROVEMENT * wobble_before:
        return None
    errors = np.linalg.norm(project(path, corners) - positions, axis=-1)
    return View(frames[middle], (errors < tracks.TOLERANCE).mean(0) >= tracks.RIGID_SHARE / 2)
