"""What is normal in one view, and the findings in any clip of that view."""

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
from dtprob.models.foreground.watching import Mask, Sighting, Watch

# A scene is a crowd if the median of this many of its frames shows this many small things.
COUNTED_FRAMES = 16
CROWD = 10
# Those have at least this share of the frame's area, and are at most this share of its shorter side thick.
LEAST_AREA = 0.0005
THICKEST = 0.09
# Doubling the threshold takes this many nats from each pixel's log odds of being a thing.
NATS_PER_DOUBLING = 3.0
# In a crowd, an odd thing is marked as far as its motion scores this share of the threshold.
ODD_SHARE = 0.5


class Finding(NamedTuple):
    scores: Map
    """They exceed the threshold where something does not belong."""
    outline: Map
    """Positive within those things."""
    trace: Mask
    """The things, their shadows and a margin."""


class Detector(NamedTuple):
    scene: Scene
    crowd: CrowdMotion | None
    """In a crowd, things that pass are normal unless they move unlike the rest."""

    def findings(self, pictures: Iterable[Picture], fps: float, threshold: float) -> Iterator[Finding]:
        """One for each picture, in constant memory."""
        if self.crowd is None:
            watch = Watch(self.scene, fps, NATS_PER_DOUBLING * math.log2(threshold))
            for found, trace in watch.follow(pictures):
                scores = np.log1p(np.exp(found.odds)) * np.float32(threshold / math.log(2))
                yield Finding(scores, found.odds, trace)
            return
        pictures, for_motion = itertools.tee(pictures)
        pairs = zip(self.crowd.scores(for_motion), Watch(self.scene, fps).follow(pictures), strict=True)
        for small, (everything, _) in pairs:
            scores = cv2.resize(small, everything.odds.shape[::-1])
            found = _odd_things(everything, scores / threshold)
            yield Finding(scores, found.odds, found.trace())


def _odd_things(found: Sighting, scores: Map) -> Sighting:
    """The things whose motion scores over 1 somewhere. One that touches its neighbours is cut from them."""
    odd = np.bincount(found.regions[scores > 1], minlength=found.regions.max() + 1) > 0
    odd[0] = True  # the rest of the frame, with its shadows
    return found.without(~odd[found.regions] | (scores < ODD_SHARE))


def count_things(scene: Scene, pictures: Float[np.ndarray, "T 3 H W"]) -> float:
    """How many small things the median frame shows."""
    counted = pictures[:: -(len(pictures) // -COUNTED_FRAMES)]
    return float(
        np.median([_outline_count(Watch(scene, 1).look(picture.copy()).regions > 0) for picture in counted])
    )


def _outline_count(things: Mask) -> float:
    """Things in a crowd touch, so each outline counts by its squared length over 4 pi times its area.

    That is 1 for a disc, and 2 for two that touch.
    """
    outlines = cv2.findContours(
        cv2.medianBlur(things.view(np.uint8), 5), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
    )[0]
    sizes = ((cv2.arcLength(outline, True), cv2.contourArea(outline)) for outline in outlines)
    return sum(
        length**2 / (4 * math.pi * area)
        for length, area in sizes
        if area >= LEAST_AREA * things.size and 4 * area < THICKEST * min(things.shape) * length
    )


def learn_normal(
    pictures: Float[np.ndarray, "T 3 H W"], read_runs: Callable[[], Sequence[Iterable[Picture]]]
) -> Detector:
    """Foreign things may cross the normal frames, as long as most of what those show is normal.

    Args:
        pictures: frames from all through the normal clips.
        read_runs: gives runs of successive frames. It is called only for a crowd.
    """
    scene = fit_scene(pictures)
    return Detector(
        scene, learn_motion(scene, read_runs()) if count_things(scene, pictures) >= CROWD else None
    )
