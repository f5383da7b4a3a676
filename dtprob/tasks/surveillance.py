"""Running the detector of `models.foreground` on a clip, for `detect`.

The detector learns the scene, which is the usual look of each pixel, from normal footage. If that is full of
moving objects, it is a crowd, and the detector also learns its usual motion. A `Finding` is its result for
one frame.

The detector works on pictures: (3, H, W) planes of luma and chroma, shrunk to a working size and warped to
one fixed view, with NaN where a pixel is ignored or out of sight. A `Framing` makes those pictures from
frames, and maps each finding back to its frame. A `LongClip` is a clip that is decoded anew for each pass,
and its `shown` has one entry for each frame.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from dtprob.camera.following import View, find_view
from dtprob.camera.tracks import Homography, rescaling, thumbnail
from dtprob.core.errors import InputError
from dtprob.core.frames import describe, size_for
from dtprob.media.clips.passes import LongClip
from dtprob.media.clips.reading import Video
from dtprob.media.pixels.geometry import grey_frame
from dtprob.models.foreground.detector import Detector, Finding, fit_detector
from dtprob.models.foreground.motion import FEWEST_FRAMES, LEAST_SIDE
from dtprob.models.foreground.outlines import enlarged_outline
from dtprob.models.foreground.pictures import Picture, shrunk, to_picture
from dtprob.tasks.budget import DECODING_BYTES, ENCODING_BYTES, MB, check_peak, clip_extent
from dtprob.tasks.reading import Reading
from dtprob.transforms.thumbnails import to_grey

# The working size: larger frames are shrunk to this many pixels, which is about 854 x 480.
MOST_PIXELS = 410_000
# The scene is learnt from this many frames, spread evenly over the normal clips.
SCENE_FRAMES = 40
# A crowd's motion is learnt from about this many frames.
MOTION_FRAMES = 240
# If the normal clips are longer than that, those frames are taken in runs of this many successive ones.
RUN_FRAMES = 20
# If there are normal clips, the test for a moving camera also uses this many frames from the start of the
# clip itself, which lie `CAMERA_STRIDE` frames apart.
CAMERA_FRAMES = 20
CAMERA_STRIDE = 2
# The bytes of Python and the libraries.
FIXED_BYTES = 650 * MB
# The bytes for each pixel of each picture that the scene is learnt from.
LEARNING_BYTES = 40
# The bytes for each pixel of the one picture that is being judged.
JUDGING_BYTES = 600


class Judged(NamedTuple):
    """One (H, W, C) frame, with the (H, W) anomaly scores and mask that were found for it."""

    frame: np.ndarray
    scores: np.ndarray
    mask: np.ndarray


class Framing(NamedTuple):
    """How a frame becomes one of the detector's pictures."""

    view: View | None
    """The fixed view to which the frames are warped. None for a still camera."""
    size: tuple[int, int]
    """The pictures' width and height."""
    grey: bool
    """Whether to drop the colours, which is so if any of the clips is grey."""
    ignored: np.ndarray | None
    """(H, W), True where a frame is to be left out."""

    def pictures(self, frames: Iterable[np.ndarray]) -> Iterator[tuple[Picture, Homography | None]]:
        """Yield each frame's picture, and the homography from the view to the frame at the pictures' size.

        The homography is None for a still camera.
        """
        frames, tracked = itertools.tee(frames)
        motions = None
        if self.view is not None:
            motions = self.view.homographies(to_grey(thumbnail(each)) for each in tracked)
        del tracked  # a branch of a tee that nobody reads would hold every frame
        ignored = None if self.ignored is None else shrunk(self.ignored.astype(np.float32), self.size) > 0
        for frame in frames:
            small = frame if frame.shape[1::-1] == self.size else np.atleast_3d(shrunk(frame, self.size))
            picture = to_picture(grey_frame(small) if self.grey else small)
            if ignored is not None:
                picture[:, ignored] = np.nan
            if self.view is None or motions is None:
                yield picture, None
                continue
            # The camera is tracked on thumbnails, so its motion is rescaled to the pictures' size.
            tracked_size = self.view.reference.shape[1::-1]
            homography = (
                rescaling(tracked_size, self.size) @ next(motions) @ rescaling(self.size, tracked_size)
            )
            flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
            outside = (np.nan,) * 4  # OpenCV takes a border value as four channels
            warped = [
                cv2.warpPerspective(plane, homography, self.size, None, flags, cv2.BORDER_CONSTANT, outside)
                for plane in picture
            ]
            yield np.array(warped), homography

    def in_frame(
        self, finding: Finding, homography: Homography | None, frame: np.ndarray, tight: bool
    ) -> Judged:
        """Map a finding from the view back to its frame, and enlarge it to the frame's size.

        With `tight`, the mask comes from `finding.object_odds`, the log odds of the objects themselves.
        Otherwise it comes from `finding.removal_mask`, a boolean mask that adds their shadows and a margin.
        """
        # The region is positive inside the mask and negative outside, so that it can be interpolated.
        region = finding.object_odds if tight else finding.removal_mask - np.float32(0.5)
        scores = finding.scores
        if homography is not None:
            scores, region = (
                cv2.warpPerspective(each, homography, self.size, borderMode=cv2.BORDER_REPLICATE)
                for each in (scores, region)
            )
        size = frame.shape[1::-1]
        needs_refining = tight and size != self.size
        # A tight outline is refined at full size by the frame's own pixels. Any other is only interpolated.
        mask = enlarged_outline(region, frame) if needs_refining else cv2.resize(region, size) > 0
        scores = cv2.resize(scores, size)
        if self.ignored is not None:
            scores[self.ignored], mask[self.ignored] = 0, False
        return Judged(frame, scores, mask)


def check_detection(source: Path | Video, reading: Reading) -> None:
    """Refuse frames that are too large for the memory. Beyond `SCENE_FRAMES`, length costs nothing."""
    if not isinstance(source, Path) or (clip := clip_extent(source, reading)) is None:
        return
    per_pixel = LEARNING_BYTES * min(clip.shape[0], SCENE_FRAMES) + JUDGING_BYTES
    working = per_pixel * min(math.prod(clip.shape[1:3]), MOST_PIXELS)
    # `clip.stored` is pixels times channels for one frame of the file, before any crop or resizing.
    codecs = ENCODING_BYTES * math.prod(clip.shape[1:]) + DECODING_BYTES * clip.stored
    check_peak(FIXED_BYTES + working + codecs, [source])


def judge(
    clip: LongClip, detector: Detector, framing: Framing, threshold: float, tight: bool
) -> Iterator[Judged]:
    """Decode the clip once more, and yield each frame with what the detector finds in it."""
    frames, for_pictures = itertools.tee(clip.frames())
    framed, for_detector = itertools.tee(framing.pictures(for_pictures))
    findings = detector.findings((picture for picture, _ in for_detector), clip.fps, threshold)
    for finding, (_, homography), frame in zip(findings, framed, frames, strict=True):
        yield framing.in_frame(finding, homography, frame, tight)


def learn_view(
    clip: LongClip, normal: Sequence[LongClip], ignored: np.ndarray | None, follow_camera: bool
) -> tuple[Detector, Framing]:
    """Fit a detector to the normal clips, or to the clip itself if there are none.

    Also return the framing that makes the detector's pictures. With `follow_camera`, it follows a camera that
    is seen to move.
    """
    training = normal or [clip]
    _check_views(clip, normal)
    size = size_for(clip.shape, MOST_PIXELS, LEAST_SIDE)  # the working (width, height)
    total = sum(len(each.shown) for each in training)
    # Each clip contributes in proportion to its length.
    sample = [
        frame
        for each in training
        for frame in _evenly_spaced(each, SCENE_FRAMES * len(each.shown) / total, size)
    ]
    view = None
    if follow_camera:
        # The camera may shake in the clip although it was still in the normal ones.
        indices = range(0, min(len(clip.shown), CAMERA_STRIDE * CAMERA_FRAMES), CAMERA_STRIDE)
        own = clip.frames(indices) if normal else ()
        seen = [*sample, *(np.atleast_3d(shrunk(frame, size)) for frame in own)]
        view = find_view([to_grey(thumbnail(frame)) for frame in seen])  # None if the camera is still
    any_grey = min(each.shape[2] for each in (clip, *normal)) == 1
    framing = Framing(view, size, any_grey, ignored)

    def read_runs() -> list[Iterator[Picture]]:
        """Return runs of successive pictures. The detector calls this only if it finds a crowd."""
        runs = (run for each in training for run in _runs(each, clip.fps, MOTION_FRAMES / total))
        return [(picture for picture, _ in framing.pictures(run)) for run in runs]

    pictures = np.array([picture for picture, _ in framing.pictures(sample)])
    return fit_detector(pictures, read_runs), framing


def _evenly_spaced(clip: LongClip, count: float, size: tuple[int, int]) -> list[np.ndarray]:
    """Read about `count` frames, evenly spaced over the clip, and shrink them to this (width, height)."""
    steps = np.unique(np.linspace(0, len(clip.shown) - 1, max(1, round(count))).astype(int)).tolist()
    return [np.atleast_3d(shrunk(frame, size)) for frame in clip.frames(steps)]


def _check_views(clip: LongClip, normal: Sequence[LongClip]) -> None:
    """Refuse clips that differ in size, or that are too short or too small for the detector."""
    for other in normal:
        if other.shape[:2] != clip.shape[:2]:
            raise InputError(
                f"{other.name} is {describe(other.shape)} but {clip.name} is {describe(clip.shape)}; give "
                "clips of one view, or bring them to one size with `resize`"
            )
    longest = max(len(each.shown) for each in normal or [clip])
    if min(longest, len(clip.shown)) < FEWEST_FRAMES or min(clip.shape[:2]) < LEAST_SIDE:
        raise InputError(
            f"finding what does not belong needs {FEWEST_FRAMES} frames of {LEAST_SIDE}x{LEAST_SIDE} or "
            "more, in the clip and in a normal one; give a larger clip"
        )


def _runs(clip: LongClip, fps: float, share: float) -> Iterator[Iterator[np.ndarray]]:
    """Return runs of successive frames, spread over the clip, that add up to about this share of it.

    The frames are taken at the rate `fps`, so that things move as far per frame as in the clip that is
    judged. All runs share one decoder, so each must be read to its end before the next.
    """
    if len(clip.shown) < FEWEST_FRAMES:
        return iter(())
    # The stride is in frames of this clip, and may be fractional. It is lowered if it would leave fewer than
    # `FEWEST_FRAMES` frames.
    stride = min(clip.fps / fps, (len(clip.shown) - 1) // (FEWEST_FRAMES - 1))
    length_at_fps = int((len(clip.shown) - 1) / stride) + 1
    num_runs, run_length = max(1, round(share * len(clip.shown) / RUN_FRAMES)), RUN_FRAMES
    if num_runs * RUN_FRAMES >= length_at_fps:
        num_runs, run_length = 1, length_at_fps
    run_starts = np.linspace(0, length_at_fps - run_length, num_runs).astype(int)
    times = run_starts[:, None] + np.arange(run_length)
    frames = clip.frames(np.round(stride * times).astype(int).ravel().tolist())
    return (itertools.islice(frames, run_length) for _ in range(num_runs))
