"""Segmentation of a clip, frame by frame, against a background that follows slow changes of lighting.

Each pixel of a frame is labelled as background, shadow or object. Whole connected regions are then corrected:
a plain dark object is no shadow, and neither dynamic background (flames, water, leaves) nor a surface in a
new light is an object.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255). It is NaN
where a pixel is out of view. A frame's removal mask covers its objects, their shadows and a margin, so that
inpainting it leaves no trace of them.
"""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int

from dtprob.models.foreground.background import (
    Background,
    Lighting,
    apply_lighting,
    fit_lighting,
    undo_lighting,
)
from dtprob.models.foreground.dynamic_background import Pixels
from dtprob.models.foreground.labelling import label
from dtprob.models.foreground.likelihood import Measurements, Odds, log_odds, measure
from dtprob.models.foreground.pictures import Map, Picture, disc, gradients, has_colour

Mask = Bool[np.ndarray, "H W"]

# A region is an object only if its colours favour that over dynamic background by this many nats in total.
OBJECT_PENALTY = 40.0
# A region is relit background if the correlation of its gradients with the background's exceeds this.
RELIT_CORRELATION = 0.8
# The time constant with which the background follows the frames.
ADAPTING_SECONDS = 3.0
# However low the frame rate is, one frame moves the background by at most this share of the way.
FASTEST_RATE = 0.5
# If objects cover more than this share of the view for one time constant, the background is learnt anew.
MOST_COVERED = 0.5
# The removal mask's margin, as a share of the frame's diagonal. It is at least 2 pixels.
MARGIN_SHARE = 0.007
# Gaps in that mask are closed with a radius of this many margins, since an object may match the background in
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
# The background's log likelihood ratio at a pixel out of view. It is weak, so the neighbours decide.
OUT_OF_VIEW_ODDS = 1
# The background adapts after each batch of this many frames, so that they can be segmented in parallel.
BATCH_FRAMES = 4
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

    def removal_mask(self) -> Mask:
        """Return the mask of the objects, the shadows that touch them, and a margin around both."""
        objects = self.regions > 0
        if not objects.any():
            return objects
        margin = max(2, round(MARGIN_SHARE * np.hypot(*objects.shape)))
        # A group is a set of objects and shadows that touch, or nearly so.
        count, groups = _connected_regions(cv2.dilate((objects | self.shadow).view(np.uint8), disc(1)) > 0)
        object_areas, shadow_areas = (
            np.bincount(groups[part], minlength=count) for part in (objects, self.shadow)
        )
        cast_shadows = self.shadow & (shadow_areas <= LARGEST_SHADOW * object_areas)[groups]
        covered = (objects | cast_shadows).view(np.uint8)
        # A square closes gaps as well as a disc does, and is many times faster.
        square = np.ones((2 * GAP_MARGINS * margin + 1,) * 2, np.uint8)
        # The zero border keeps the mask from growing out to the frame's edge. It also erodes what touches
        # that edge, which the union restores.
        closed = cv2.morphologyEx(covered, cv2.MORPH_CLOSE, square, borderValue=0) | covered
        return cv2.dilate(closed, disc(margin)) > 0


def _dark_objects(foreground: Mask, shadow: Mask, measured: Measurements) -> Mask:
    """Find the plain dark objects that were labelled as shadows.

    From within, they look like shadows. But their edges are sharp, and they touch no object that is large
    enough to cast them. `measured` holds each pixel's squared difference from the background in luma, and in
    texture, which is the gradient of their ratio times the background's luma.
    """
    count, groups = _connected_regions(foreground | shadow)
    marked = groups > 0
    rim = marked & (cv2.erode(marked.view(np.uint8), disc(1)) == 0)

    def mean(values: np.ndarray, pixels: Mask) -> Float[np.ndarray, "groups"]:
        """Average the values over these pixels of each connected group of objects and shadows."""
        numbers = groups[pixels]
        return np.bincount(numbers, values[pixels], count) / np.bincount(numbers, minlength=count).clip(1)

    contrast = np.sqrt(mean(measured.luma, marked))
    # The dilation takes the steepest gradient within a pixel of the rim.
    edge_gradient = np.sqrt(mean(cv2.dilate(measured.texture, disc(1)), rim))
    sharp = edge_gradient > SHARP_EDGE * contrast
    object_share = mean(foreground, marked)
    has_no_caster = object_share * LARGEST_SHADOW < 1
    return (sharp & (contrast > LEAST_DARK_CONTRAST) & has_no_caster)[groups]


class Segmenter:
    """A segmenter for the successive frames of one clip.

    Its state is the drift: a running mean of how the frames differ from the fitted background, beyond what
    each frame's lighting explains. That lighting is one affine map of the background's colours.
    """

    def __init__(self, background: Background, fps: float, bias: float = 0) -> None:
        """Start without drift. `bias` nats are subtracted from each pixel's foreground log odds."""
        self._background = background
        self._bias = np.float32(bias)
        self._rate = np.float32(min(1 / (ADAPTING_SECONDS * fps), FASTEST_RATE))
        self._drift = np.zeros_like(background.picture)
        self._covered_frames = 0

    def segment_clip(self, pictures: Iterable[Picture]) -> Iterator[tuple[Segmentation, Mask]]:
        """Yield each frame's segmentation and its removal mask, and update the drift along the way."""

        def segment_with_mask(picture: Picture) -> tuple[Segmentation, Mask]:
            segmentation = self.segment(picture)
            return segmentation, segmentation.removal_mask()

        pictures = iter(pictures)
        with ThreadPoolExecutor(THREADS) as pool:
            while batch := list(pool.map(segment_with_mask, itertools.islice(pictures, BATCH_FRAMES))):
                for segmentation, removal_mask in batch:
                    self._adapt(segmentation, removal_mask)
                    yield segmentation, removal_mask

    def segment(self, picture: Picture) -> Segmentation:
        """Segment one frame without updating the drift. It may overwrite negative lumas with 0."""
        lighting = fit_lighting(self._background.picture, picture)
        lit_background = apply_lighting(self._background.picture, lighting)
        unknown = np.isnan(lit_background[0] + picture[0])
        if unknown.any():
            # Pixels out of view are given the expected colour, so that no NaN spreads through the filters.
            lit_background = np.nan_to_num(lit_background)
            picture = np.where(unknown, lit_background + self._drift, picture)
        expected = lit_background + self._drift
        for plane in (expected[0], picture[0]):
            np.maximum(plane, 0, out=plane)
        measured, ratio = measure(picture, expected)
        odds = log_odds(measured, ratio, expected, self._background.squared_scales, has_colour(picture))

        # Around dynamic background, the background's density is a mixture with a histogram of its colours.
        # All of these odds are log likelihood ratios against an object, and are updated in place.
        dynamic = self._background.dynamic
        as_dynamic = dynamic.mixture_weights * np.exp(self._dynamic_odds(picture, lighting, dynamic.pixels))
        for flat_odds in (odds.background.reshape(-1), odds.by_colour.reshape(-1)):
            flat_odds[dynamic.pixels] = np.log(
                (1 - dynamic.mixture_weights) * np.exp(flat_odds[dynamic.pixels]) + as_dynamic
            )
        odds = Odds(*(each + self._bias for each in odds))
        odds.background[unknown] = odds.by_colour[unknown] = OUT_OF_VIEW_ODDS

        foreground_odds, shadow = label(odds, picture)
        # A shadow on water cannot be told from a wave's trough.
        shadow.flat[dynamic.pixels] = False
        if shadow.any():
            is_dark_object = _dark_objects(foreground_odds > 0, shadow, measured)
            foreground_odds[is_dark_object & (foreground_odds < 0)] = DARK_OBJECT_ODDS
        count, regions = _connected_regions(foreground_odds > 0)
        segmentation = Segmentation(foreground_odds, regions, shadow, picture - lit_background)
        if count <= 1:
            return segmentation
        return segmentation.without(self._background_regions(regions, picture, expected, lighting)[regions])

    def _dynamic_odds(self, picture: Picture, lighting: Lighting, pixels: Pixels) -> Float[np.ndarray, "n"]:
        """Return the log odds that these pixels are dynamic background, with the frame's lighting undone."""
        frame_colours, background_colours = (
            each.reshape(3, -1).take(pixels, 1) for each in (picture, self._background.picture)
        )
        colours = undo_lighting(frame_colours, background_colours, lighting)
        return self._background.dynamic.odds(colours, pixels)

    def _background_regions(
        self, regions: np.ndarray, picture: Picture, expected: Picture, lighting: Lighting
    ) -> Bool[np.ndarray, "regions"]:
        """Tell which numbered objects are dynamic background after all, or a surface in a new light."""
        marked = np.flatnonzero(regions)
        numbers = regions.take(marked)

        def total(values: np.ndarray) -> Float[np.ndarray, "regions"]:
            """Sum a value of the marked pixels over each region."""
            return np.bincount(numbers, values)

        is_dynamic = total(self._dynamic_odds(picture, lighting, marked)) + OBJECT_PENALTY > 0
        frame_gradient, background_gradient = (
            [slope.take(marked) for slope in gradients(each[0])] for each in (picture, expected)
        )
        cross_power, frame_power, background_power = (
            total(a[0] * b[0] + a[1] * b[1])
            for a, b in (
                (frame_gradient, background_gradient),
                (frame_gradient, frame_gradient),
                (background_gradient, background_gradient),
            )
        )
        is_relit = cross_power > RELIT_CORRELATION * np.sqrt(frame_power * background_power)
        rejected = is_dynamic | is_relit
        rejected[0] = False  # Number 0 is all outside the objects, and its shadows must be kept.
        return rejected

    def _adapt(self, segmentation: Segmentation, removal_mask: Mask) -> None:
        """Move the drift towards this frame's change, except where an object hides the background.

        If the view has been mostly covered for one time constant, the drift is replaced by the change.
        """
        change = segmentation.change
        is_covered = np.mean(segmentation.regions > 0) > MOST_COVERED
        self._covered_frames = self._covered_frames + 1 if is_covered else 0
        if self._covered_frames * self._rate >= 1:
            self._drift = change
            return
        # Under the removal mask the drift is held. But it decays to 0 where the background matches the frame
        # better without it, since it may have absorbed a part of an object that was missed.
        held = removal_mask & (np.abs(change[0]) >= np.abs(change[0] - self._drift[0]))
        target = change * ~removal_mask
        self._drift += (self._rate * ~held) * (target - self._drift)
