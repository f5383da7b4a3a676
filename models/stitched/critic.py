"""One score for how much a join would surprise a viewer who has seen the clip. On the host, with OpenCV.

The join is rendered on small grey frames, and examined tile by tile for three faults. Each is scaled so that
a viewer is expected to notice it from 1 on.

- Abruptness is the change that motion does not explain, over the large changes that the clip itself shows
  there. Flames hide a cut, since they always change so. Clouds do not.
- Doubling is the strength of outlines that one stream has and the other lacks, while both show. Two textures
  differ by edges everywhere, and their blend is a texture again. Two views of a fish or a face differ by a
  few strong edges, and their blend is a ghost.
- Drag is the speed that the warp adds, over how much the speed varies there in the clip.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8

from dtprob.inference.stitching.join import Join
from dtprob.models.stitched.layers import Segment
from dtprob.transforms.compositing import Compositor
from dtprob.transforms.thumbnails import DenseFlow, Grey, pulled_back

Tiles = Float[np.ndarray, "... rows columns"]

# Joins are judged at this many pixels on the longer side, in this many tiles along it.
SIDE = 256
TILES = 11
# A glance is a pair of frames that lie this far apart. A change within it is seen as one event.
GLANCE_SECONDS = 0.16
# A dissolve is alike throughout, so this many glances at it are enough.
DISSOLVE_GLANCES = 8
# Abruptness and drag are the mean over this many of the worst tiles, and doubling over this many.
WORST_TILES = 5
DOUBLED_TILES = 2
# The clip's large changes are this quantile of all.
LARGE_QUANTILE = 0.95
# Its largest counts as at most this many times that, so that one jolt does not excuse every join.
MOST_ALLOWANCE = 1.25
# Nobody sees a change of this many 8-bit levels, or of this many pixels, in a glance.
FAINT_CHANGE = 0.7
FAINT_SPEED = 0.15
# The 4-norm of a texture's gradient over its 2-norm. It is 1.19 for Gaussian noise, and more for outlines.
TEXTURE_PEAKINESS = 1.25
# From these on, each fault is noticed. Doubling is in 8-bit levels a pixel, and the others are ratios.
VISIBLE_ABRUPTNESS = 1.25
VISIBLE_DOUBLING = 4.1
VISIBLE_DRAG = 2.0


class Verdict(NamedTuple):
    abruptness: float
    doubling: float
    drag: float
    visible: bool
    """Whether a viewer is expected to notice the join."""
    time: int
    """The frame within the segment at which the worst fault is worst."""
    place: tuple[float, float]
    """The (x, y) of that fault, as shares of the frame's width and height."""

    @property
    def surprise(self) -> float:
        """The worst of the faults. Once doubling shows it grows slowly: a ghost is gentler than a jolt."""
        doubling = min(self.doubling, 1 + math.log(max(self.doubling, 1)) / 20)
        return max(self.abruptness, doubling, self.drag)

    @property
    def worst_fault(self) -> str:
        return max(("abruptness", "doubling", "drag"), key=lambda fault: getattr(self, fault))


class Rendered(NamedTuple):
    """One frame of a join."""

    picture: Grey
    doubling: Tiles
    join: Join
    """Its fields, with the flow in pixels."""


class Critic:
    """What a clip's own motion is like, and the verdict on any join of it."""

    def __init__(self, pictures: UInt8[np.ndarray, "N H W"], clips: tuple[int, ...], fps: float) -> None:
        self._pictures, self._flow, shape = pictures, DenseFlow(), pictures.shape[1:]
        self._glance = glance = max(1, min(round(GLANCE_SECONDS * fps), min(clips) // 4))
        self._tiles = tuple(max(1, round(TILES * side / max(shape))) for side in shape[::-1])
        spans = zip(np.cumsum(clips) - clips, np.cumsum(clips) - glance, strict=True)
        starts = np.concatenate([np.arange(first, stop, glance) for first, stop in spans])
        motions = [self._motion(pictures[start], pictures[start + glance], 1) for start in starts]
        self._changes, flows = map(np.array, zip(*motions, strict=True))
        # A calm tile beside lively ones is watched less closely.
        usual = np.quantile(self._changes, 0.9, axis=0)
        self._usual_change = usual + usual.mean() / 2 + FAINT_CHANGE
        # A steady current may change its speed by a quarter.
        self._usual_speed = np.sqrt((flows.var(0) + (flows.mean(0) / 4) ** 2).sum(-1)) + FAINT_SPEED

    def judge(
        self, segment: Segment, region: Float[np.ndarray, "h w"], restored: np.ndarray | None
    ) -> Verdict:
        """The verdict on a segment's join, within a region. `restored` is as for a `Compositor`."""
        inside = cv2.resize(np.asarray(region, np.float32), self._pictures.shape[:0:-1])
        compositor, times = Compositor((*inside.shape, 1), region.shape, restored), self._glances(segment)
        frames = {time: self._render(segment, time, compositor, inside) for time in np.unique(times)}
        pairs = [(frames[start], frames[stop]) for start, stop in times]
        changes = (
            np.array([self._motion(a.picture, b.picture, inside)[0] for a, b in pairs]) / self._usual_change
        )
        # Only a doubling that lasts a whole glance is seen.
        doublings = np.array([np.minimum(a.doubling, b.doubling) for a, b in pairs])
        drags = np.array([self._pooled(region * _drag(a.join, b.join)) for a, b in pairs]) / self._usual_speed
        real = _worst((self._pooled(inside) > 0) * self._changes / self._usual_change, WORST_TILES)
        large = max(float(np.quantile(real, LARGE_QUANTILE)), 1 / 2)
        scores = np.array(
            [
                self._abruptness(_worst(changes, WORST_TILES), large, segment, times, inside),
                _worst(doublings, DOUBLED_TILES) / VISIBLE_DOUBLING,
                _worst(drags, WORST_TILES) / VISIBLE_DRAG,
            ]
        )
        fault, glance = np.unravel_index(scores.argmax(), scores.shape)
        row, column = divmod(int((changes, doublings, drags)[fault][glance].argmax()), self._tiles[0])
        place = (column + 0.5) / self._tiles[0], (row + 0.5) / self._tiles[1]
        abruptness, doubling, drag = scores.max(1).tolist()
        # A join is chosen to be like the clip's large changes, but shows only if it exceeds its largest.
        allowance = np.clip(real.max() / large, 1, MOST_ALLOWANCE)
        visible = bool(max(abruptness / allowance, doubling, drag) > 1)
        return Verdict(abruptness, doubling, drag, visible, int(times[glance].mean()), place)

    def _glances(self, segment: Segment) -> Int[np.ndarray, "glances 2"]:
        """The times within the segment of pairs of frames, which cover a cut without a gap."""
        assert segment.join is not None
        glance = min(self._glance, segment.overlap - 1)
        count = math.ceil((segment.overlap - 1) / glance)
        starts = np.minimum(glance * np.arange(count), segment.overlap - 1 - glance)
        if not np.ptp(segment.join.share, axis=(1, 2)).any() and count > DISSOLVE_GLANCES:
            starts = starts[np.linspace(0, count - 1, DISSOLVE_GLANCES).astype(int)]
        return segment.length - segment.overlap + starts[:, None] + [0, glance]

    def _abruptness(
        self, changes: np.ndarray, large: float, segment: Segment, times: np.ndarray, inside: np.ndarray
    ) -> np.ndarray:
        """Each glance's change over the clip's large ones, or over that of its own source frames if larger.

        A jolt that is in the footage is no fault of the join.
        """
        ratios = changes / large
        for glance in np.argsort(-ratios):
            if ratios[glance] <= 1 or ratios[glance] < ratios.max():
                break
            before, after = (self._pictures[list(segment.frame(time)[:2])] for time in times[glance])
            own = np.array([self._motion(*pair, inside)[0] for pair in zip(before, after, strict=True)])
            own_change = _worst(own / self._usual_change, WORST_TILES).max()
            ratios[glance] = min(ratios[glance], changes[glance] / (own_change + 1e-6))
        return ratios / VISIBLE_ABRUPTNESS

    def _render(self, segment: Segment, time: int, compositor: Compositor, inside: np.ndarray) -> Rendered:
        *sources, join = segment.frame(time)
        assert join is not None
        early, late = compositor.aligned(*self._pictures[sources][..., None], join)
        picture = compositor.blend(early, late, join.share)[..., 0]
        edges = _squared_edges(np.subtract(late, early, dtype=np.float32)[..., 0])
        share = cv2.resize(np.asarray(join.share, np.float32), picture.shape[::-1])
        power, peaks = self._pooled(edges), self._pooled(edges**2)
        outlines = peaks**0.25 - TEXTURE_PEAKINESS * power**0.5
        half_seen = self._pooled(inside * 4 * share * (1 - share) * edges**2) / (peaks + 1e-6)
        in_pixels = join._replace(flow=join.flow * np.array(picture.shape[::-1])[:, None, None])
        return Rendered(picture, half_seen * outlines, in_pixels)

    def _motion(self, before: Grey, after: Grey, weights: np.ndarray | int) -> tuple[Tiles, Tiles]:
        """For each tile, the RMS change that the optical flow leaves unexplained, and the mean flow."""
        flow = self._flow(before, after)
        change = cv2.GaussianBlur(pulled_back(after, flow) - before, (5, 5), 1)
        return np.sqrt(self._pooled(weights * change**2)), self._pooled(flow)

    def _pooled(self, values: np.ndarray) -> Tiles:
        return cv2.resize(np.asarray(values, np.float32), self._tiles, interpolation=cv2.INTER_AREA)


def _squared_edges(picture: np.ndarray) -> np.ndarray:
    smooth = cv2.GaussianBlur(picture, (5, 5), 1)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1)))
    return across * across + down * down


def _drag(before: Join, after: Join) -> Float[np.ndarray, "h w"]:
    """How far the warp has moved what is shown between two frames."""
    share = (before.share + after.share) / 2
    return np.hypot(*((after.morph - share) * after.flow - (before.morph - share) * before.flow))


def _worst(tiles: Tiles, count: int) -> Float[np.ndarray, "glances"]:
    """For each glance, the mean of its worst tiles."""
    return np.sort(tiles.reshape(len(tiles), -1))[:, -count:].mean(1)
