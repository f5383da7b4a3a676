"""The detector: a model of what is normal in one camera view, which finds anomalies in clips of that view.

Usually every foreground object is an anomaly. If the normal frames show a crowd, objects are expected, so
only those with unusual motion are reported.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.models.foreground.motion import CrowdMotion, learn_motion
from dtprob.models.foreground.pictures import Map, Picture
from dtprob.models.foreground.scene import Scene, fit_scene
from dtprob.models.foreground.watching import Mask, Segmentation, Watch

# Objects are counted in at most this many of the normal frames.
COUNTED_FRAMES = 16
# A scene is a crowd if the median count of small objects in a frame is at least this.
LEAST_CROWD_SIZE = 10
# An object is counted only if it covers at least this share of the frame's area.
LEAST_AREA = 0.0005
# An object is counted only if its thickness, 4 area / perimeter, is below this share of the shorter side.
MOST_THICKNESS = 0.09
# Doubling the threshold subtracts this many nats from each pixel's log odds of being foreground.
NATS_PER_DOUBLING = 3.0
# In a crowd, an anomalous object is marked only where its motion score is above this share of the threshold.
MARKED_SCORE_SHARE = 0.5


class Finding(NamedTuple):
    """The detector's result for one frame."""

    scores: Map
    """The anomaly scores, which exceed the threshold at anomalous objects."""
    outline: Map
    """The foreground log odds, which are positive inside the anomalous objects."""
    trace: Mask
    """The mask of the anomalous objects, their shadows and a margin around both."""


class Detector(NamedTuple):
    """The background model of one view, and the motion model if that view shows a crowd."""

    scene: Scene
    crowd: CrowdMotion | None
    """The usual motion of the crowd, or None if the scene is not a crowd."""

    def findings(self, pictures: Iterable[Picture], fps: float, threshold: float) -> Iterator[Finding]:
        """Yield the finding for each picture of a clip, in constant memory."""
        if self.crowd is None:
            watch = Watch(self.scene, fps, NATS_PER_DOUBLING * math.log2(threshold))
            for found, trace in watch.follow(pictures):
                # The softplus is scaled so that log odds of 0 score exactly the threshold.
                scores = np.log1p(np.exp(found.odds)) * np.float32(threshold / math.log(2))
                yield Finding(scores, found.odds, trace)
            return
        pictures, for_motion = itertools.tee(pictures)
        pairs = zip(self.crowd.scores(for_motion), Watch(self.scene, fps).follow(pictures), strict=True)
        for small_scores, (all_objects, _) in pairs:
            scores = cv2.resize(small_scores, all_objects.odds.shape[::-1])
            found = _anomalous_objects(all_objects, scores / threshold)
            yield Finding(scores, found.odds, found.trace())


def _anomalous_objects(found: Segmentation, scores: Map) -> Segmentation:
    """Keep the objects whose motion score, relative to the threshold, exceeds 1 somewhere.

    Their pixels with low scores are dropped too, which separates an object from the neighbours that it
    touches.
    """
    is_anomalous = np.bincount(found.regions[scores > 1], minlength=found.regions.max() + 1) > 0
    is_anomalous[0] = True  # Region 0 is the background, which holds the shadows.
    return found.without(~is_anomalous[found.regions] | (scores < MARKED_SCORE_SHARE))


def count_objects(scene: Scene, pictures: Float[np.ndarray, "T 3 H W"]) -> float:
    """Return the median number of small foreground objects in evenly spaced frames."""
    step = math.ceil(len(pictures) / COUNTED_FRAMES)
    masks = (Watch(scene, fps=1).look(picture.copy()).regions > 0 for picture in pictures[::step])
    return float(np.median([_outline_count(mask) for mask in masks]))


def _outline_count(foreground: Mask) -> float:
    """Estimate the number of small objects in a foreground mask.

    Objects in a crowd touch, so each outline counts as perimeter^2 / (4 pi area). That is 1 for a disc, and 2
    for two equal discs that touch.
    """
    smoothed = cv2.medianBlur(foreground.view(np.uint8), 5)
    outlines, _ = cv2.findContours(smoothed, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    sizes = ((cv2.arcLength(outline, True), cv2.contourArea(outline)) for outline in outlines)
    return sum(
        perimeter**2 / (4 * math.pi * area)
        for perimeter, area in sizes
        if area >= LEAST_AREA * foreground.size
        and 4 * area < MOST_THICKNESS * min(foreground.shape) * perimeter
    )


def learn_normal(
    pictures: Float[np.ndarray, "T 3 H W"], read_runs: Callable[[], Sequence[Iterable[Picture]]]
) -> Detector:
    """Fit a detector to normal footage. Objects may cross it, as long as most of what it shows is normal.

    Args:
        pictures: frames from all through the normal clips.
        read_runs: gives runs of successive frames. It is called only for a crowd.
    """
    scene = fit_scene(pictures)
    is_crowd = count_objects(scene, pictures) >= LEAST_CROWD_SIZE
    return Detector(scene, learn_motion(scene, read_runs()) if is_crowd else None)
