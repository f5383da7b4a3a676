"""Going through a clip frame by frame: label each one, judge its regions, and follow the light."""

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

# A region is a thing only if its colours are likelier so than as restless matter, by this many nats in all.
THING_COST = 40.0
# A region is the scene in another light if its gradients correlate with the scene's by this much.
SAME_SURFACE = 0.8
# The scene follows what is seen of it with this time constant.
ADAPTING_SECONDS = 3.0
# If things cover this share of the view for that long, the view itself has changed, and is learnt anew.
MOST_COVERED = 0.5
# A thing's trace reaches this share of the frame's diagonal beyond it and its shadow, and at least 2 pixels.
MARGIN = 0.007
# Gaps in a trace are closed up to this many margins, since there a thing only happens to match the scene.
GAP_MARGINS = 3
# A shadow has at most this many times its thing's area. Anything larger is a change of the light.
LARGEST_SHADOW = 6
# An edge is sharp if a pixel makes this share of its step, which has at least this many levels.
SHARP_EDGE = 0.33
LEAST_DEPTH = 20.0
# The log odds of a plain dark thing's pixels.
DARK_THING = 2.0
# The log odds of a pixel that is certainly no thing.
NO_THING = -10.0
# The scene adapts after each batch of this many frames, so that this many threads can share them.
BATCH, THREADS = 4, 2


def _numbered(mask: Mask) -> tuple[int, Int[np.ndarray, "H W"]]:
    """How many numbers there are, and that of each pixel's connected region. The rest is 0."""
    return cv2.connectedComponents(mask.view(np.uint8))


class Sighting(NamedTuple):
    """What one frame shows."""

    odds: Map
    """The log odds of a thing, which are positive in `regions` alone."""
    regions: Int[np.ndarray, "H W"]
    """Each thing has a number of its own, and the rest is 0."""
    shadow: Mask
    change: Picture
    """The frame, less the scene as it was learnt, in the frame's light."""

    def without(self, dropped: Mask) -> "Sighting":
        odds = np.where(dropped & (self.regions > 0), np.float32(NO_THING), self.odds)
        return Sighting(odds, self.regions * ~dropped, self.shadow & ~dropped, self.change)

    def trace(self) -> Mask:
        """All that has to go if the things are to leave no trace: they, their shadows, and a margin."""
        things = self.regions > 0
        if not things.any():
            return things
        margin = max(2, round(MARGIN * np.hypot(*things.shape)))
        count, groups = _numbered(cv2.dilate((things | self.shadow).view(np.uint8), disc(1)) > 0)
        own, shaded = (np.bincount(groups[part], minlength=count) for part in (things, self.shadow))
        trace = (things | (self.shadow & (shaded <= LARGEST_SHADOW * own)[groups])).view(np.uint8)
        # A square closes gaps as well as a disc does, and is many times faster.
        gap = np.ones((2 * GAP_MARGINS * margin + 1,) * 2, np.uint8)
        closed = cv2.morphologyEx(trace, cv2.MORPH_CLOSE, gap, borderValue=0) | trace
        return cv2.dilate(closed, disc(margin)) > 0


def _dark_things(things: Mask, shadow: Mask, measured: Measurements) -> Mask:
    """Plain dark things look like shadows from within. But their edges are sharp, and nothing casts them."""
    count, groups = _numbered(things | shadow)
    marked = groups > 0
    rim = marked & (cv2.erode(marked.view(np.uint8), disc(1)) == 0)

    def mean(values: np.ndarray, places: Mask) -> Float[np.ndarray, "groups"]:
        numbers = groups[places]
        return np.bincount(numbers, values[places], count) / np.bincount(numbers, minlength=count).clip(1)

    depth = np.sqrt(mean(measured.luma, marked))
    sharp = np.sqrt(mean(cv2.dilate(measured.texture, disc(1)), rim)) > SHARP_EDGE * depth
    return (sharp & (depth > LEAST_DEPTH) & (mean(things, marked) * LARGEST_SHADOW < 1))[groups]


class Watch:
    """It remembers how the light has changed since the scene was learnt."""

    def __init__(self, scene: Scene, fps: float, bias: float = 0) -> None:
        """`bias` is taken from each pixel's log odds of being a thing."""
        self._scene, self._bias = scene, np.float32(bias)
        self._rate = np.float32(min(1 / (ADAPTING_SECONDS * fps), 0.5))
        self._drift = np.zeros_like(scene.picture)
        self._covered_frames = 0

    def follow(self, pictures: Iterable[Picture]) -> Iterator[tuple[Sighting, Mask]]:
        """What each of a clip's frames shows, and the `trace` of that."""

        def traced(picture: Picture) -> tuple[Sighting, Mask]:
            return (found := self.look(picture)), found.trace()

        pictures = iter(pictures)
        with ThreadPoolExecutor(THREADS) as pool:
            while batch := list(pool.map(traced, itertools.islice(pictures, BATCH))):
                for found, trace in batch:
                    self._adapt(found, trace)
                    yield found, trace

    def look(self, picture: Picture) -> Sighting:
        """What one frame shows. Nothing is learnt from it."""
        light = fit_light(self._scene.picture, picture)
        learnt = lit(self._scene.picture, light)
        unknown = np.isnan(learnt[0] + picture[0])
        if unknown.any():
            learnt = np.nan_to_num(learnt)
            picture = np.where(unknown, learnt + self._drift, picture)
        expected = learnt + self._drift
        for plane in (expected[0], picture[0]):
            np.maximum(plane, 0, out=plane)
        measured, ratio = measure(picture, expected)
        odds = log_odds(measured, ratio, expected, self._scene.scales, has_colour(picture))
        restless = self._scene.restless
        as_restless = restless.shares * np.exp(self._restless_odds(picture, light, restless.places))
        for own in (odds.scene.reshape(-1), odds.by_colour.reshape(-1)):
            own[restless.places] = np.log((1 - restless.shares) * np.exp(own[restless.places]) + as_restless)
        odds = Odds(*(each + self._bias for each in odds))
        # A pixel that is out of view says little, and so follows its neighbours.
        odds.scene[unknown] = odds.by_colour[unknown] = 1
        thing, shadow = label(odds, picture)
        shadow.flat[restless.places] = False  # a shadow on water cannot be told from a trough
        if shadow.any():
            thing[_dark_things(thing > 0, shadow, measured) & (thing < 0)] = DARK_THING
        count, regions = _numbered(thing > 0)
        found = Sighting(thing, regions, shadow, picture - learnt)
        return found.without(self._belong(regions, picture, expected, light)[regions]) if count > 1 else found

    def _restless_odds(self, picture: Picture, light: Light, places: Places) -> Float[np.ndarray, "n"]:
        seen, learnt = (each.reshape(3, -1).take(places, 1) for each in (picture, self._scene.picture))
        return self._scene.restless.odds(unlit(seen, learnt, light), places)

    def _belong(
        self, regions: np.ndarray, picture: Picture, expected: Picture, light: Light
    ) -> Bool[np.ndarray, "regions"]:
        """Which regions are the scene after all: its restless matter, or its own surface in a new light."""
        marked = np.flatnonzero(regions)
        numbers = regions.take(marked)

        def total(values: np.ndarray) -> Float[np.ndarray, "regions"]:
            return np.bincount(numbers, values)

        restless = total(self._restless_odds(picture, light, marked)) + THING_COST > 0
        seen, usual = ([slope.take(marked) for slope in slopes(each[0])] for each in (picture, expected))
        shared, *powers = (
            total(a[0] * b[0] + a[1] * b[1]) for a, b in ((seen, usual), (seen, seen), (usual, usual))
        )
        belong = restless | (shared > SAME_SURFACE * np.sqrt(powers[0] * powers[1]))
        belong[0] = False  # the rest of the frame, with its shadows
        return belong

    def _adapt(self, found: Sighting, trace: Mask) -> None:
        """Nothing is learnt where a thing hides the scene."""
        change = found.change
        self._covered_frames = self._covered_frames + 1 if np.mean(found.regions > 0) > MOST_COVERED else 0
        if self._covered_frames * self._rate >= 1:
            self._drift = change
            return
        # Under a thing the drift is held. But it fades where the frame is nearer to the scene without it,
        # since a part of a thing that was missed may have got into it.
        held = trace & (np.abs(change[0]) >= np.abs(change[0] - self._drift[0]))
        self._drift += (self._rate * ~held) * (change * ~trace - self._drift)
