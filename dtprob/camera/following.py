"""Tracking a shaky camera through a clip of any length, a frame at a time.

`find_view` chooses a reference frame from frames held in memory, and finds which of its corner features are
rigid, which means that they move only with the camera. The `View` then tracks those through a stream of
frames. Frames are grey thumbnails, and `wobble` measures their shake in pixels.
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
    """A reference frame, and which of its corners move only with the camera."""

    reference: Grey
    rigid: Bool[np.ndarray, "n"]
    """A flag for each corner that a `Tracker` detects in the reference. It always detects the same ones."""

    def homographies(self, frames: Iterable[Grey]) -> Iterator[Homography]:
        """Yield the homography from the reference to each frame.

        Where too few corners are in sight, the previous homography is repeated.
        """
        tracker = Tracker(self.reference)
        last = np.eye(3)
        corners = tracker.corners[self.rigid]
        # A full homography needs corners that cover much of the frame. Otherwise a similarity is fitted.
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
    # Track forwards and backwards from the middle, and put the (T, n, 2) positions in the order of time.
    corners, later = follow(frames[middle], frames[middle:])
    earlier = follow(frames[middle], frames[:middle][::-1])[1][::-1]
    positions = np.concatenate([earlier, later])
    if (homographies := camera_motion(corners, positions, frames[0].shape)) is None:
        return None
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    size = frames[0].shape[::-1]
    steady = [
        cv2.warpPerspective(frame, homography, size, None, flags, cv2.BORDER_REPLICATE)
        for frame, homography in zip(frames, homographies, strict=True)
        if not np.isnan(homography).any()
    ]
    # The warps must cut the wobble to a share of what it was. Otherwise the corners follow a moving thing.
    if len(steady) < 2 or wobble(steady) > IMPROVEMENT * wobble_before:
        return None
    errors = np.linalg.norm(project(homographies, corners) - positions, axis=-1)
    # A corner is kept if it follows the camera in half the share of frames that `camera_motion` asks for.
    share_followed = (errors < tracks.TOLERANCE).mean(0)
    return View(frames[middle], share_followed >= tracks.RIGID_SHARE / 2)
