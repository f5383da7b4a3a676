"""`stabilize`: every frame of a hand-held clip, as the camera of its middle frame would have seen it.

Corner features are tracked on thumbnails to give a path: a homography from the middle frame to each frame.
The view is the middle frame, cropped to what all frames show. A `Lock` holds the homographies from the view,
its size, and the gains that undo drift in exposure.

`wobble` measures shake by how far the steadiest edges move, in pixels of a thumbnail. Below `STILL` the
camera counts as still. A stretch is a run of frames without a cut, a pan or a zoom.
"""

from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from dtprob.camera.exposure import cell_levels, drift_gains, expose
from dtprob.camera.stretches import (
    Stretch,
    bridge_gaps,
    camera_path,
    frame_outline,
    inner_boxes,
    steady_stretch,
)
from dtprob.camera.tracks import camera_motion, follow, project, rescaling, thumbnail
from dtprob.camera.wobble import STILL, wobble
from dtprob.core.buffers import aligned_empty
from dtprob.core.checks import check_memory, check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import DEFAULT_FPS, as_clip
from dtprob.transforms.thumbnails import Grey, to_grey

# Corners may follow a moving thing, so a lock is used only if it cuts the wobble to this share of what it
# was.
IMPROVEMENT = 0.75
# A lock fails if it keeps less than this share of the frame.
LEAST_AREA = 0.5
# It also fails if the track is lost in more than this share of the frames.
MAX_LOST_SHARE = 0.1


class Lock(NamedTuple):
    """The warps, the crop and the gains that steady a clip."""

    homographies: Float[np.ndarray, "T 3 3"] | None
    """From a pixel of the steady view to its place in each frame. None if the camera is still."""
    size: tuple[int, int]
    """The view's width and height."""
    gains: Float[np.ndarray, "T C"] | None
    """The factor for each frame and channel. None if the exposure does not drift."""

    def apply(self, clip: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """Return the steady clip. With `overwrite` it reuses `clip`, which must then be contiguous."""
        if self.homographies is None and self.gains is None:
            return clip
        shape = (len(clip), *self.size[::-1], clip.shape[-1])
        if overwrite:  # the view is no larger than a frame, so none is written over before it is read
            steady = clip.reshape(-1)[: np.prod(shape)].reshape(shape)
        else:
            clip_and_copy_bytes = 2 * clip.nbytes
            check_memory("stabilizing this clip", clip_and_copy_bytes, "give fewer or smaller frames")
            steady = aligned_empty(shape, clip.dtype)
        for time, frame in enumerate(clip):
            if self.homographies is not None:
                frame = _warp(frame, self.homographies[time], self.size, cv2.INTER_CUBIC)
            steady[time] = frame if self.gains is None else expose(frame, self.gains[time])
        return steady

    def mask(self, mask: Bool[np.ndarray, "T H W C"]) -> Bool[np.ndarray, "T h w C"]:
        """Warp each frame's mask into the view. A pixel is marked if `apply` reads any marked pixel for it.

        There may be fewer masks than frames. They then belong to the first frames.
        """
        assert self.homographies is not None
        # `apply` interpolates cubically, which reaches one pixel further than the linear warp below.
        dilated = (cv2.dilate(frame.astype(np.float32), np.ones((3, 3), np.uint8)) for frame in mask)
        pairs = zip(dilated, self.homographies, strict=False)
        return np.array(
            [
                _warp(np.atleast_3d(marks), homography, self.size, cv2.INTER_LINEAR) > 0
                for marks, homography in pairs
            ]
        )

    def to_view(self, points: Float[np.ndarray, "T L 2"]) -> Float[np.ndarray, "T L 2"]:
        """Map L (x, y) points from each original frame into the steady view."""
        return points if self.homographies is None else project(np.linalg.inv(self.homographies), points)

    def from_view(self, points: Float[np.ndarray, "T L 2"]) -> Float[np.ndarray, "T L 2"]:
        """Map (x, y) points from the steady view back into each original frame."""
        return points if self.homographies is None else project(self.homographies, points)


def stabilize(frames: Any, *, fps: float | None = None) -> np.ndarray:
    """Lock a hand-held clip to one view, and even out slow drift in its exposure and white balance.

    The result is (T, h, w, C) in the clip's own type, cropped to what every frame shows. A clip from a
    still camera with steady exposure comes back as it is, and so does one in which nothing stands still,
    such as open water. A pan, a zoom or a cut is an error, which names the best steady stretch.

    Args:
        fps: the frame rate, which tells drift from flicker. It is 25 by default.
    """
    clip = as_clip(frames, allow_missing=True)
    return lock_whole(clip, DEFAULT_FPS if fps is None else check_positive("fps", fps)).apply(clip)


def lock_whole(clip: np.ndarray, fps: float, first: int = 0) -> Lock:
    """Find the lock of a whole clip, or raise an error if it holds a pan or a cut.

    The error names the steadiest stretch. `first` is the number that the clip's first frame has in its file.
    """
    lock = find_lock(clip, fps)
    if lock is not None:
        return lock
    # Tracking with fresh corners for every few frames may succeed where one set of corners failed.
    stretch = steady_stretch(clip, fps)
    if stretch is not None and stretch.stop - stretch.start == len(clip):
        return lock_stretch(clip, fps, stretch)
    remedy = (
        f"use frames {first + stretch.start} to {first + stretch.stop - 1}, where it is steadiest"
        if stretch
        else "use a shot that holds one view for a second or more"
    )
    raise InputError(f"the camera moves too far, or the clip has a cut, to lock it to one view; {remedy}")


def lock_stretch(clip: np.ndarray, fps: float, stretch: Stretch) -> Lock:
    """Find the lock of `clip`, which holds the frames of `stretch`. If there is none, leave it unmoved."""
    fallback_path = stretch.path if len(stretch.path) == len(clip) else None
    return find_lock(clip, fps, fallback_path) or unmoved(clip)


def camera_travel(clip: np.ndarray) -> float:
    """Measure the camera's largest distance from its mean position, in pixels. It is 0 if it is still."""
    pictures = np.array([thumbnail(frame) for frame in clip])
    lock = find_lock(pictures, DEFAULT_FPS)
    path = camera_path(pictures) if lock is None else lock.homographies
    if path is None:
        return 0.0
    # The frame's centre would miss a turn or a zoom, so the distance is the RMS over four points that lie
    # halfway from the centre to the corners.
    centre = np.array(pictures.shape[2:0:-1]) / 2
    points = project(path, (frame_outline(pictures.shape[1:]) + centre) / 2)
    distances = np.sqrt(((points - points.mean(0)) ** 2).sum(-1).mean(-1))
    return float(distances.max() * clip.shape[2] / pictures.shape[2])


def unmoved(clip: np.ndarray) -> Lock:
    """Return the lock that leaves a clip as it is."""
    return Lock(None, (clip.shape[2], clip.shape[1]), None)


def find_lock(
    clip: np.ndarray, fps: float, fallback_path: Float[np.ndarray, "T 3 3"] | None = None
) -> Lock | None:
    """Find the warps and gains that steady a clip, or return None if it cannot be held to one view.

    That happens if the frames share too little of the view, or if nothing that stands still can be tracked
    from the first frame to the last. In the second case `fallback_path` is used if it is given. It is a
    `Stretch.path`, which is chained from frame to frame, and so is less exact. If warping does not reduce the
    wobble enough, the lock changes nothing.
    """
    thumbnails = [thumbnail(frame) for frame in clip]
    greys = [to_grey(picture) for picture in thumbnails]
    lock = unmoved(clip)
    if len(clip) > 1 and (wobble_before := wobble(greys)) >= STILL:
        path = _track_from_middle(greys)
        if path is None and fallback_path is not None:
            path = fallback_path @ np.linalg.inv(
                fallback_path[len(fallback_path) // 2]
            )  # from the middle frame
        if path is None or (view := _shared_view(path, greys[0].shape)) is None:
            return None
        homographies, size = view
        thumbnails = [
            _warp(picture, homography, size, cv2.INTER_CUBIC)
            for picture, homography in zip(thumbnails, homographies, strict=True)
        ]
        if wobble([to_grey(picture) for picture in thumbnails]) > IMPROVEMENT * wobble_before:
            return lock
        to_full_size = rescaling(greys[0].shape[::-1], clip.shape[2:0:-1])
        if (view := _shared_view(to_full_size @ path @ np.linalg.inv(to_full_size), clip.shape[1:])) is None:
            return None
        lock = Lock(*view, None)
    return lock._replace(gains=drift_gains(np.array([cell_levels(picture) for picture in thumbnails]), fps))


def _track_from_middle(greys: list[Grey]) -> Float[np.ndarray, "T 3 3"] | None:
    """Track the homography from the middle frame to each frame. Return None if the track is lost.

    Gaps are interpolated, provided that they are few and include neither the first frame nor the last.
    """
    middle = len(greys) // 2
    # Track forwards and backwards from the middle, and put the positions in the order of time.
    corners, later = follow(greys[middle], greys[middle:])
    earlier = follow(greys[middle], reversed(greys[:middle]))[1][::-1]
    path = camera_motion(corners, np.concatenate([earlier, later]), greys[0].shape)
    if path is None:
        return None
    lost = np.isnan(path).any((1, 2))
    if lost.mean() > MAX_LOST_SHARE or lost[0] or lost[-1]:
        return None
    path[middle] = np.eye(3)
    return bridge_gaps(path)


def _shared_view(path: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, int]] | None:
    """Crop the view to the rectangle that all frames show, or return None if that is too small.

    The result is the homographies from the rectangle to each frame, and its (width, height). Both sides are
    even, for H.264.
    """
    # These are the least and the greatest (x, y) that each frame covers, in the middle frame's pixels.
    low, high = inner_boxes(project(np.linalg.inv(path), frame_outline(shape)))
    top_left = np.ceil(low.max(0))
    width, height = ((np.floor(high.min(0)) - top_left + 1) // 2 * 2).clip(0).astype(int).tolist()
    if width * height < LEAST_AREA * shape[0] * shape[1]:
        return None
    return path @ np.array([[1, 0, top_left[0]], [0, 1, top_left[1]], [0, 0, 1]]), (width, height)


def _warp(frame: np.ndarray, homography: np.ndarray, size: tuple[int, int], interpolation: int) -> np.ndarray:
    """Resample a frame to `size`. The homography maps each output pixel to its position in the frame."""
    source = frame.astype(np.float32, copy=False) if frame.dtype.kind == "f" else frame
    flags = interpolation | cv2.WARP_INVERSE_MAP
    warped = np.atleast_3d(cv2.warpPerspective(source, homography, size, None, flags, cv2.BORDER_REPLICATE))
    return warped.clip(0, 1) if frame.dtype.kind == "f" else warped
