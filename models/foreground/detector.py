"""The detector: a model of what is normal in one camera view, which finds anomalies in clips of that view.

It is fitted to normal frames, which show the view as it should be. Usually every foreground object is an
anomaly. If the normal frames show a crowd, objects are expected, so only those with unusual motion are
reported.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255).
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.models.foreground.background import Background, fit_background
from dtprob.models.foreground.motion import CrowdMotion, fit_crowd_motion
from dtprob.models.foreground.pictures import Map, Picture
from dtprob.models.foreground.segmenter import Mask, Segmentation, Segmenter

# Objects are counted in at most this many of the normal frames.
COUNTED_FRAMES = 16
# A scene is a crowd if the median count of small objects in a frame is at least this.
LEAST_CROWD_SIZE = 10
# An object is counted only if it covers at least this share of the frame's area.
LEAST_AREA = 0.0005
# An object counts as small if its thickness is below this share of the frame's shorter side. The thickness is
# 4 area / perimeter, which for a disc is its diameter.
MOST_THICKNESS = 0.09
# The side, in pixels, of the median filter that smooths outlines, whose raggedness would inflate the count.
SMOOTHING_SIDE = 5
# Doubling the threshold subtracts this many nats from each pixel's log odds of being foreground.
NATS_PER_DOUBLING = 3.0
# In a crowd, an anomalous object is marked only where its motion score is above this share of the threshold.
MARKED_SCORE_SHARE = 0.5


class Finding(NamedTuple):
    """The detector's result for one frame."""

    scores: Map
    """The anomaly scores, which exceed the threshold at anomalous objects."""
    object_odds: Map
    """The foreground log odds, which are positive inside the anomalous objects."""
    removal_mask: Mask
    """The mask of the anomalous objects, their shadows and a margin around both."""


class Detector(NamedTuple):
    """The background model of one view, and the motion model if that view shows a crowd."""

    background: Background
    crowd: CrowdMotion | None
    """The usual motion of the crowd, or None if the scene is not a crowd."""

    def findings(self, pictures: Iterable[Picture], fps: float, threshold: float) -> Iterator[Finding]:
        """Yield the finding for each picture of a clip, in constant memory.

        `threshold` is the score above which an object is anomalous. The usual value is 1, and a higher one
        marks less.
        """
        if self.crowd is None:
            segmenter = Segmenter(self.background, fps, NATS_PER_DOUBLING * math.log2(threshold))
            for segmentation, removal_mask in segmenter.segment_clip(pictures):
                # The softplus is scaled so that log odds of 0 score exactly the threshold.
                scores = np.log1p(np.exp(segmentation.odds)) * np.float32(threshold / math.log(2))
                yield Finding(scores, segmentation.odds, removal_mask)
            return
        pictures, for_motion = itertools.tee(pictures)
        pairs = zip(
            self.crowd.scores(for_motion), Segmenter(self.background, fps).segment_clip(pictures), strict=True
        )
        for motion_scores, (all_objects, _) in pairs:
            scores = cv2.resize(motion_scores, all_objects.odds.shape[::-1])
            segmentation = _anomalous_objects(all_objects, scores / threshold)
            yield Finding(scores, segmentation.odds, segmentation.removal_mask())


def _anomalous_objects(segmentation: Segmentation, relative_scores: Map) -> Segmentation:
    """Keep the objects whose motion score, relative to the threshold, exceeds 1 somewhere.

    Their pixels with low scores are dropped too, which separates an object from the neighbours that it
    touches.
    """
    is_anomalous = (
        np.bincount(segmentation.regions[relative_scores > 1], minlength=segmentation.regions.max() + 1) > 0
    )
    # `regions` numbers the objects from 1. The rest has 0, and is kept because it holds the shadows.
    is_anomalous[0] = True
    return segmentation.without(~is_anomalous[segmentation.regions] | (relative_scores < MARKED_SCORE_SHARE))


def count_objects(background: Background, pictures: Float[np.ndarray, "T 3 H W"]) -> float:
    """Return the median number of small foreground objects in evenly spaced frames."""
    step = math.ceil(len(pictures) / COUNTED_FRAMES)
    # The frame rate has no effect on a single frame. The copy is needed because `segment` may change its
    # input.
    masks = (Segmenter(background, fps=1).segment(picture.copy()).regions > 0 for picture in pictures[::step])
    return float(np.median([_outline_count(mask) for mask in masks]))


def _outline_count(foreground: Mask) -> float:
    """Estimate the number of small objects in a foreground mask.

    Objects in a crowd touch, so each outline counts as perimeter^2 / (4 pi area). That is 1 for a disc, and 2
    for two equal discs that touch.
    """
    smoothed = cv2.medianBlur(foreground.view(np.uint8), SMOOTHING_SIDE)
    outlines, _ = cv2.findContours(smoothed, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    sizes = ((cv2.arcLength(outline, True), cv2.contourArea(outline)) for outline in outlines)
    return sum(
        perimeter**2 / (4 * math.pi * area)
        for perimeter, area in sizes
        if area >= LEAST_AREA * foreground.size
        and 4 * area < MOST_THICKNESS * min(foreground.shape) * perimeter
    )


def fit_detector(
    pictures: Float[np.ndarray, "T 3 H W"], read_runs: Callable[[], Sequence[Iterable[Picture]]]
) -> Detector:
    """Fit a detector to normal footage. Objects may cross it, as long as most of what it shows is normal.

    Args:
        pictures: frames from all through the normal clips.
        read_runs: returns runs of successive frames from the normal clips, from which a crowd's motion is
            learnt. It is called only if the scene is a crowd.
    """
    background = fit_background(pictures)
    is_crowd = count_objects(background, pictures) >= LEAST_CROWD_SIZE
    return Detector(background, fit_crowd_motion(background, read_runs()) if is_crowd else None)
