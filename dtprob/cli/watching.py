"""What `detect` does between its files: sample the normal clips, hold one view, and judge each frame."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from dtprob.camera.following import View, find_view
from dtprob.camera.tracks import Homography, rescaling, thumbnail
from dtprob.errors import InputError
from dtprob.frames import describe, to_unit
from dtprob.media.geometry import grey_frame
from dtprob.media.passes import LongClip
from dtprob.models.mixture.detection import COLOUR_PIXELS, Detector, learn_normal, size_for
from dtprob.transforms.thumbnails import to_grey

# What is normal is learnt from about this many frames. From longer clips they are taken in runs of this many.
NORMAL_FRAMES = 240
RUN = 20
# The camera is judged by this many frames of the normal clips, and as many of the clip itself.
CAMERA_FRAMES = 100
# A mask reaches out to where a pixel has this probability, after a blur of this many of the detector's
# pixels. So it errs on the wide side, as it must if what it marks is to be taken out.
OUTLINE = (0.3, 1.2)


class Finding(NamedTuple):
    frame: np.ndarray
    scores: np.ndarray
    mask: np.ndarray


class Watcher(NamedTuple):
    detector: Detector
    view: View | None
    """None for a still camera."""
    size: tuple[int, int]
    """The detector's width and height."""
    grey: bool

    def findings(self, clip: LongClip, threshold: float) -> Iterator[Finding]:
        """At the frames' own size and place. They are decoded twice, so that none has to wait in memory."""
        for_scores, for_places = itertools.tee(
            _steadied(map(thumbnail, clip.frames()), self.view, self.size, self.grey)
        )
        found = self.detector.findings((picture for picture, _ in for_scores), threshold)
        for frame, (scores, foreign), (_, homography) in zip(clip.frames(), found, for_places, strict=True):
            size = frame.shape[1::-1]
            maps = np.dstack([scores, cv2.GaussianBlur(foreign, (0, 0), OUTLINE[1])])
            if homography is not None:
                maps = cv2.warpPerspective(maps, homography, self.size, borderMode=cv2.BORDER_REPLICATE)
            scores, foreign = np.moveaxis(cv2.resize(maps, size), -1, 0)
            yield Finding(frame, scores, foreign > OUTLINE[0])


def watch(clip: LongClip, normal: Sequence[LongClip], follow_camera: bool = True) -> Watcher:
    """Learn from the normal clips, or without any from the clip itself."""
    shapes = [next(each.frames()).shape for each in (clip, *normal)]
    for other, shape in zip(normal, shapes[1:], strict=True):
        if shape[:2] != shapes[0][:2]:
            raise InputError(
                f"{other.path} is {describe(shape)} but {clip.path} is {describe(shapes[0])}; give clips of "
                "one view, or bring them to one size with --resize"
            )
    share = min(1, NORMAL_FRAMES / sum(len(each.shown) for each in normal or [clip]))
    runs = [run for each in normal or [clip] for run in _runs(each, share)]
    sample = [picture for run in runs for picture in run]
    sample = sample[:: -(len(sample) // -CAMERA_FRAMES)]
    if normal:
        sample += map(thumbnail, itertools.islice(clip.frames(), CAMERA_FRAMES // 2))
    view = find_view([to_grey(picture) for picture in sample]) if follow_camera else None
    size, grey = size_for(sample[0].shape, COLOUR_PIXELS), min(shape[2] for shape in shapes) == 1
    steady = [np.array([picture for picture, _ in _steadied(run, view, size, grey)]) for run in runs]
    return Watcher(learn_normal(steady), view, size, grey)


def _runs(clip: LongClip, share: float) -> list[list[np.ndarray]]:
    """Thumbnails of about this share of the frames, in runs from all through the clip."""
    total = len(clip.shown)
    count = max(1, round(share * total / RUN))
    if share == 1 or count * RUN >= total:
        return [list(map(thumbnail, clip.frames()))]
    starts = np.linspace(0, total - RUN, count).astype(int)
    frames = map(thumbnail, clip.frames((starts[:, None] + np.arange(RUN)).ravel().tolist()))
    return [list(itertools.islice(frames, RUN)) for _ in starts]


def _steadied(
    pictures: Iterable[np.ndarray], view: View | None, size: tuple[int, int], grey: bool
) -> Iterator[tuple[np.ndarray, Homography | None]]:
    """Each thumbnail in the view, and the map from the view to the frame, both at the detector's size."""
    pictures, tracked = itertools.tee(pictures)
    motions = None if view is None else view.homographies(map(to_grey, tracked))
    del tracked  # a branch that nobody reads would hold every frame
    for picture in pictures:
        unit, homography = to_unit(picture), None
        if motions is not None:
            motion, own_size = next(motions), picture.shape[1::-1]
            flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
            unit = cv2.warpPerspective(
                unit, motion, own_size, None, flags, cv2.BORDER_CONSTANT, (np.nan,) * 4
            )
            homography = rescaling(own_size, size) @ motion @ rescaling(size, own_size)
        small = np.atleast_3d(cv2.resize(unit, size, interpolation=cv2.INTER_AREA))
        yield grey_frame(small) if grey else small, homography
