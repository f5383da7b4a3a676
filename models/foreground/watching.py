"""Segmentation of a clip, frame by frame, against a background that follows slow changes of lighting.

Each frame's pixels are labelled, and then whole regions are corrected: a plain dark object is no shadow, and
restless matter or a relit surface is no object.
"""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int

from dtprob.models.foreground.labelling import label
from dtprob.models.foreground.likelihood import Measurements, Odds, log_odds, measure
from dtprob.models.foreground.pictures import Map, Picture, disc, has_colour, slopes
from dtprob.models.foreground.restless import Places
from dtprob.models.foreground.scene import Light, Scene, fit_light, lit, unlit

Mask = Bool[np.ndarray, "H W"]

# A region is foreground only if its colours favour that over restless matter by this many nats in total.
OBJECT_PENALTY = 40.0
# A region is relit background if the correlation of its gradients with the background's exceeds this.
RELIT_CORRELATION = 0.8
# The time constant with which the background follows the frames.
ADAPTING_SECONDS = 3.0
# If the foreground covers more than this share of the view for that long, the view is learnt anew.
MOST_COVERED = 0.5
# The trace reaches this share of the frame's diagonal beyond an object and its shadow, and at least 2 pixels.
MARGIN = 0.007
# Gaps in a trace are closed with a radius of this many margins, since an object may match the background in
# places.
GAP_MARGINS = 3
# A shadow has at most this many times its object's area. Anything larger is a change of lighting.
LARGEST_SHADOW = 6
# A region's edge is sharp if the gradient per pixel there exceeds this share of the region's contrast.
SHARP_EDGE = 0.33
# A plain dark object differs from the background by more than this many 8-bit levels.
LEAST_DARK_CONTRAST = 20.0
# The foreground log odds that are given to the pixels of a plain dark object.
DARK_OBJECT_ODDS = 2.0
# The foreground log odds that are given to the pixels of a rejected region.
REJECTED_ODDS = -10.0
# The background adapts after each batch of this many frames, so that they can be segmented in parallel.
BATCH = 4
# The number of threads that share a batch.
THREADS = 2


def _connected_regions(mask: Mask) -> tuple[int, Int[np.ndarray, "H W"]]:
    """Number the connected regions of a mask from 1. Return the count, including 0, and the numbers."""
    return cv2.connectedComponents(mask.view(np.uint8))


class Segmentation(NamedTuple):
    """The foreground objects and the shadows of one frame."""

    odds: Map
    """The foreground log odds, which are positive only inside the regions."""
    regions: Int[np.ndarray, "H W"]
    """The number of each pixel's object, or 0 for the background."""
    shadow: Mask
    change: Picture
    """The frame minus the fitted background under the frame's lighting."""

    def without(self, dropped: Mask) -> "Segmentation":
        """Return a copy in which the `dropped` pixels are background."""
        odds = np.where(dropped & (self.regions > 0), np.float32(REJECTED_ODDS), self.odds)
        return Segmentation(odds, self.regions * ~dropped, self.shadow & ~dropped, self.change)

    def trace(self) -> Mask:
        """Return the mask to inpaint so that the objects leave no trace: they, their shadows and a margin."""
        objects = self.regions > 0
        if not objects.any():
            return objects
        margin = max(2, round(MARGIN * np.hypot(*objects.shape)))
        count, groups = _connected_regions(cv2.dilate((objects | self.shadow).view(np.uint8), disc(1)) > 0)
        object_areas, shadow_areas = (
            np.bincount(groups[part], minlength=count) for part in (objects, self.shadow)
        )
        cast_shadows = self.shadow & (shadow_areas <= LARGEST_SHADOW * object_areas)[groups]
        trace = (objects | cast_shadows).view(np.uint8)
        # A square closes gaps as well as a disc does, and is many times faster.
        square = np.ones((2 * GAP_MARGINS * margin + 1,) * 2, np.uint8)
        closed = cv2.morphologyEx(trace, cv2.MORPH_CLOSE, square, borderValue=0) | trace
        return cv2.dilate(closed, disc(margin)) > 0


def _dark_objects(foreground: Mask, shadow: Mask, measured: Measurements) -> Mask:
    """Find the plain dark objects that were labelled as shadows.

    From within, they look like shadows. But their edges are sharp, and they touch no object that is large
    enough to cast them.
    """
    count, groups = _connected_regions(foreground | shadow)
    marked = groups > 0
    rim = marked & (cv2.erode(marked.view(np.uint8), disc(1)) == 0)

    def mean(values: np.ndarray, places: Mask) -> Float[np.ndarray, "groups"]:
        numbers = groups[places]
        return np.bincount(numbers, values[places], count) / np.bincount(numbers, minlength=count).clip(1)

    contrast = np.sqrt(mean(measured.luma, marked))
    sharp = np.sqrt(mean(cv2.dilate(measured.texture, disc(1)), rim)) > SHARP_EDGE * contrast
    has_no_caster = mean(foreground, marked) * LARGEST_SHADOW < 1
    return (sharp & (contrast > LEAST_DARK_CONTRAST) & has_no_caster)[groups]


class Watch:
    """A segmenter for the successive frames of one clip.

    Its state is the drift: a running mean of how the frames differ from the fitted background, beyond what
    each frame's affine lighting explains.
    """

    def __init__(self, scene: Scene, fps: float, bias: float = 0) -> None:
        """Start without drift. `bias` nats are subtracted from each pixel's foreground log odds."""
        self._scene = scene
        self._bias = np.float32(bias)
        self._rate = np.float32(min(1 / (ADAPTING_SECONDS * fps), 0.5))
        self._drift = np.zeros_like(scene.picture)
        self._covered_frames = 0

    def follow(self, pictures: Iterable[Picture]) -> Iterator[tuple[Segmentation, Mask]]:
        """Yield each frame's segmentation and its `trace`, and update the drift along the way."""

        def traced(picture: Picture) -> tuple[Segmentation, Mask]:
            found = self.look(picture)
            return found, found.trace()

        pictures = iter(pictures)
        with ThreadPoolExecutor(THREADS) as pool:
            while batch := list(pool.map(traced, itertools.islice(pictures, BATCH))):
                for found, trace in batch:
                    self._adapt(found, trace)
                    yield found, trace

    def look(self, picture: Picture) -> Segmentation:
        """Segment one frame without updating the drift. Negative lumas in `picture` may be set to 0."""
        light = fit_light(self._scene.picture, picture)
        background = lit(self._scene.picture, light)
        unknown = np.isnan(background[0] + picture[0])
        if unknown.any():
            background = np.nan_to_num(background)
            picture = np.where(unknown, background + self._drift, picture)
        expected = background + self._drift
        for plane in (expected[0], picture[0]):
            np.maximum(plane, 0, out=plane)
        measured, ratio = measure(picture, expected)
        odds = log_odds(measured, ratio, expected, self._scene.scales, has_colour(picture))

        # At restless pixels, the background's density is a mixture with the colour histogram.
        restless = self._scene.restless
        as_restless = restless.shares * np.exp(self._restless_odds(picture, light, restless.places))
        for flat_odds in (odds.scene.reshape(-1), odds.by_colour.reshape(-1)):
            flat_odds[restless.places] = np.log(
                (1 - restless.shares) * np.exp(flat_odds[restless.places]) + as_restless
            )
        odds = Odds(*(each + self._bias for each in odds))
        # A pixel that is out of view says little, and so follows its neighbours.
        odds.scene[unknown] = odds.by_colour[unknown] = 1

        foreground_odds, shadow = label(odds, picture)
        shadow.flat[restless.places] = False  # A shadow on water cannot be told from a trough.
        if shadow.any():
            foreground_odds[_dark_objects(foreground_odds > 0, shadow, measured) & (foreground_odds < 0)] = (
                DARK_OBJECT_ODDS
            )
        count, regions = _connected_regions(foreground_odds > 0)
        found = Segmentation(foreground_odds, regions, shadow, picture - background)
        if count <= 1:
            return found
        return found.without(self._background_regions(regions, picture, expected, light)[regions])

    def _restless_odds(self, picture: Picture, light: Light, places: Places) -> Float[np.ndarray, "n"]:
        """Return the log odds that these pixels are restless matter, after undoing the frame's lighting."""
        seen, learnt = (each.reshape(3, -1).take(places, 1) for each in (picture, self._scene.picture))
        return self._scene.restless.odds(unlit(seen, learnt, light), places)

    def _background_regions(
        self, regions: np.ndarray, picture: Picture, expected: Picture, light: Light
    ) -> Bool[np.ndarray, "regions"]:
        """Tell which regions are background after all, as restless matter or as a relit surface."""
        marked = np.flatnonzero(regions)
        numbers = regions.take(marked)

        def total(values: np.ndarray) -> Float[np.ndarray, "regions"]:
            return np.bincount(numbers, values)

        restless = total(self._restless_odds(picture, light, marked)) + OBJECT_PENALTY > 0
        frame_gradient, scene_gradient = (
            [slope.take(marked) for slope in slopes(each[0])] for each in (picture, expected)
        )
        cross_power, frame_power, scene_power = (
            total(a[0] * b[0] + a[1] * b[1])
            for a, b in (
                (frame_gradient, scene_gradient),
                (frame_gradient, frame_gradient),
                (scene_gradient, scene_gradient),
            )
        )
        relit = cross_power > RELIT_CORRELATION * np.sqrt(frame_power * scene_power)
        rejected = restless | relit
        rejected[0] = False  # Region 0 holds the shadows, which must be kept.
        return rejected

    def _adapt(self, found: Segmentation, trace: Mask) -> None:
        """Move the drift towards this frame's change, except where an object hides the background.

        If the view has been mostly covered for one time constant, the drift is replaced by the change.
        """
        change = found.change
        self._covered_frames = self._covered_frames + 1 if np.mean(found.regions > 0) > MOST_COVERED else 0
        if self._covered_frames * self._rate >= 1:
            self._drift = change
            return
        # Under a thing the drift is held. But it fades where the frame is nearer to the scene without it,
        # since a part of a thing that was missed may have got into it.
        held = trace & (np.abs(change[0]) >= np.abs(change[0] - self._drift[0]))
        self._drift += (self._rate * ~held) * (change * ~trace - self._drift)
