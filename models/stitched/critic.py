"""The critic: a score for how much a join would surprise a viewer who has seen the clip.

New video is a sequence of segments, each of which plays a run of the footage. The last `overlap` frames of a
segment are its join, a transition to the next run. The two runs that a join mixes are its streams. The join
warps the streams towards each other and mixes them, as planned on a coarse grid of h x w cells. The critic
renders it with OpenCV on pictures, which are small grey frames in 8-bit levels. It then compares pairs of
frames that are a fraction of a second apart, called glances, in each square of a grid of tiles. It looks for
three faults. Each is scaled so that a viewer is expected to notice it from 1 on.

- Abruptness is the change that motion does not explain, divided by the large changes that the clip itself
  shows there. Flames hide a cut, since they always change abruptly. Clouds do not.
- Doubling is the strength of outlines that one stream has and the other lacks, while both show. Two textures
  differ by edges everywhere, and their blend is a texture again. Two views of a fish or a face differ by a
  few strong edges, and their blend is a ghost. Such an outline also counts if it vanishes at once in a solid
  tile, which is one whose changes motion explains: flames come and go from frame to frame, but cars do not.
- Drag is the speed that the warp adds, divided by how much the speed varies there in the clip.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import ArrayLike, Float, Int, UInt8

from dtprob.inference.stitching.join import Join
from dtprob.models.stitched.layers import Segment
from dtprob.transforms.compositing import Compositor
from dtprob.transforms.thumbnails import DenseFlow, Grey, pulled_back

Tiles = Float[np.ndarray, "... rows columns"]

# Joins are judged at this many pixels on the longer side.
SIDE = 256
# The number of tiles along that side.
TILES = 11
# The time between the two frames of a glance. A change within it is seen as one event.
GLANCE_SECONDS = 0.16
# A dissolve is alike throughout, so this many glances at it are enough.
DISSOLVE_GLANCES = 8
# Abruptness and drag are the mean over this many of the worst tiles. One doubled tile is enough.
WORST_TILES = 5
# The clip's large changes are this quantile, over its glances, of the change in the worst tiles.
LARGE_QUANTILE = 0.95
# They are taken to be at least this, in units of the tiles' usual change.
LEAST_LARGE_CHANGE = 0.5
# A tile's usual change is based on this quantile, over the clip's glances, of its unexplained change.
USUAL_QUANTILE = 0.9
# The clip's largest change excuses an abruptness of at most this, so one jolt does not excuse every join.
MOST_ALLOWANCE = 1.25
# Nobody sees a change of this many 8-bit levels within a glance.
FAINT_CHANGE = 0.7
# Nobody sees a motion of this many pixels within a glance.
FAINT_SPEED = 0.15
# The 4-norm of a texture's gradient over its 2-norm. It is 1.19 for Gaussian noise, and more for outlines.
TEXTURE_PEAKINESS = 1.25
# A face is so full of outlines that it would pass for a texture. So a texture hides a gradient of at most
# this many levels a pixel.
MOST_HIDDEN_GRADIENT = 19.0
# A solid tile is less likely to be a texture, so there the limit is lower by this share.
SOLID_HIDING_DISCOUNT = 0.4
# Flicker hides more: this many times its RMS, which is the change between frames that motion does not
# explain.
FLICKER_HIDING = 2.5
# A tile starts to count as solid when motion explains this share of its squared change from frame to frame.
SOLID_FROM = 0.8
# From this share on, it counts as fully solid.
SOLID_FULLY = 0.95
# A still tile changes from frame to frame by about this many squared levels.
STILL_POWER = 0.025
# Flicker and solidity are measured on at most this many pairs of successive frames.
MEASURED_PAIRS = 40
# A solid object that vanishes catches the eye as a ghost of this many times its contrast would.
VANISHING_WEIGHT = 3.0
# Nobody sees a moving object skip or repeat this much time.
UNSEEN_SLIP_SECONDS = 0.055
# Abruptness is noticed from this many times the clip's large changes.
VISIBLE_ABRUPTNESS = 1.25
# Doubling is noticed from outlines of this many 8-bit levels a pixel.
VISIBLE_DOUBLING = 5.0
# Drag is noticed from this many times the usual variation in speed.
VISIBLE_DRAG = 2.0
# A kind of join is taken at once if its trials' surprise stays below this. It is under 1 because a whole
# sample has more joins than were tried, and its worst will be worse.
ACCEPTED_SURPRISE = 0.95
# In the overall score, doubling that shows counts as only 1 + log(1 + the amount of ghosts) / this.
DOUBLING_DAMPING = 60


class Verdict(NamedTuple):
    """The critic's scores for one join. Each of the three faults is expected to be noticed from 1 on."""

    abruptness: float
    doubling: float
    drag: float
    visible: bool
    """Whether a viewer is expected to notice the join."""
    time: int
    """The frame within the segment at which the worst fault is worst."""
    place: tuple[float, float]
    """The (x, y) of that fault, as shares of the frame's width and height."""
    ghosts: float = 0
    """The amount of doubling that shows: its excess over 1, summed over the join's glances and tiles."""

    @property
    def surprise(self) -> float:
        """The worst of the faults.

        A ghost is gentler than a jolt, so doubling that shows counts for little more than 1. It then goes by
        its amount, since one car that fades is better than a road full of them.
        """
        doubling = min(self.doubling, 1) + math.log1p(self.ghosts) / DOUBLING_DAMPING
        return max(self.abruptness, doubling, self.drag)

    @property
    def worst_fault(self) -> str:
        return max(("abruptness", "doubling", "drag"), key=lambda fault: getattr(self, fault))


class Rendered(NamedTuple):
    """One frame of a join."""

    picture: Grey
    """The mixed frame that a viewer would see."""
    times: tuple[int, int]
    """The source frames that the two streams show."""
    outlines: Float[np.ndarray, "H W"]
    """Where the two streams differ by outlines. Its mean over a tile is their strength there."""
    share: Float[np.ndarray, "H W"]
    """The weight of the second stream at each pixel."""
    join: Join
    """The join's plan for this frame, on the coarse grid, with the flow in pixels."""


class Critic:
    """A judge of joins, which compares them with the statistics of the clip's own motion."""

    def __init__(self, pictures: UInt8[np.ndarray, "N H W"], clips: tuple[int, ...], fps: float) -> None:
        """Measure each tile's usual change, variation in speed, flicker and solidity.

        `clips` holds the lengths of the clips, which lie end to end in `pictures`.
        """
        self._pictures = pictures
        self._flow = DenseFlow()
        shape = pictures.shape[1:]
        self._glance_frames = glance_frames = max(1, min(round(GLANCE_SECONDS * fps), min(clips) // 4))
        self._slip_frames = round(UNSEEN_SLIP_SECONDS * fps)
        # The numbers of tiles across and down, in OpenCV's order.
        self._tile_counts = tuple(max(1, round(TILES * side / max(shape))) for side in shape[::-1])
        # The clip's own glances follow each other, and none reaches from one clip into the next.
        spans = zip(np.cumsum(clips) - clips, np.cumsum(clips) - glance_frames, strict=True)
        starts = np.concatenate([np.arange(first, stop, glance_frames) for first, stop in spans])
        motions = [
            self._unexplained_and_flow(pictures[start], pictures[start + glance_frames]) for start in starts
        ]
        self._clip_changes, flows = map(np.array, zip(*motions, strict=True))
        # Half of all tiles' mean is added, because a viewer notices less in a calm tile of a lively scene.
        usual = np.quantile(self._clip_changes, USUAL_QUANTILE, axis=0)
        self._usual_change = usual + usual.mean() / 2 + FAINT_CHANGE
        # A quarter of the mean flow counts as variation too, so that a steady current may change its speed.
        self._speed_variation = np.sqrt((flows.var(0) + (flows.mean(0) / 4) ** 2).sum(-1)) + FAINT_SPEED
        flicker, change = self._frame_to_frame_changes(starts)
        # The floor keeps a still tile from counting as solid.
        explained_share = 1 - (flicker**2 + STILL_POWER) / (change**2 + STILL_POWER)
        self._solidity = np.interp(explained_share, (SOLID_FROM, SOLID_FULLY), (0, 1))
        hidden_by_texture = MOST_HIDDEN_GRADIENT * (1 - SOLID_HIDING_DISCOUNT * self._solidity)
        self._most_hidden = (hidden_by_texture + FLICKER_HIDING * flicker).astype(np.float32)

    def _frame_to_frame_changes(self, starts: Int[np.ndarray, "glances"]) -> tuple[Tiles, Tiles]:
        """Return each tile's flicker and its whole RMS change, from some of these frames to the next."""
        stride = math.ceil(len(starts) / MEASURED_PAIRS)
        pairs = [self._pictures[[start, start + 1]] for start in starts[::stride]]
        changes = [(self._unexplained_and_flow(*pair)[0], self._change(*pair)) for pair in pairs]
        flicker, change = np.sqrt(np.square(changes).mean(0))
        return flicker, change

    def judge(
        self, segment: Segment, region: Float[ArrayLike, "h w"], restored: Float[ArrayLike, "h w"]
    ) -> Verdict:
        """Judge a segment's join, in the cells at which `region` is 1.

        `restored` marks the cells in which a blend gets back the contrast that averaging loses. The join is
        rendered at both ends of each glance, and each fault is scored in every glance and tile. The verdict
        has each fault's score in its worst glance.
        """
        region, restored = np.asarray(region, np.float32), np.asarray(restored)
        region_mask = cv2.resize(region, self._pictures.shape[:0:-1])
        compositor = Compositor((*region_mask.shape, 1), region.shape, restored)
        times = self._glances(segment)
        frames = {time: self._render(segment, time, compositor) for time in np.unique(times)}
        glances = [(frames[start], frames[stop]) for start, stop in times]
        in_region = self._tile_means(region_mask) > 0
        clip_changes = _worst(in_region * self._clip_changes / self._usual_change, WORST_TILES)
        large_change = max(float(np.quantile(clip_changes, LARGE_QUANTILE)), LEAST_LARGE_CHANGE)

        changes = np.array([self._abruptness(*glance, region_mask, large_change) for glance in glances])
        doublings = np.array([self._doubling(*glance, region_mask) for glance in glances])
        drags = (
            np.array([self._tile_means(region * _warp_distance(*glance)) for glance in glances])
            / self._speed_variation
        )
        scores = np.array(
            [
                _worst(changes, WORST_TILES) / VISIBLE_ABRUPTNESS,
                _worst(doublings, 1) / VISIBLE_DOUBLING,
                _worst(drags, WORST_TILES) / VISIBLE_DRAG,
            ]
        )
        fault, glance = np.unravel_index(scores.argmax(), scores.shape)
        row, column = divmod(int((changes, doublings, drags)[fault][glance].argmax()), self._tile_counts[0])
        place = (column + 0.5) / self._tile_counts[0], (row + 0.5) / self._tile_counts[1]
        abruptness, doubling, drag = scores.max(1).tolist()
        # The abruptness is relative to the clip's large changes. But a join is called visible only if it
        # stands out from the clip's very largest change too.
        allowance = np.clip(clip_changes.max() / large_change, 1, MOST_ALLOWANCE)
        visible = bool(max(abruptness / allowance, doubling, drag) > 1)
        # Only some of a dissolve's glances were looked at, so their mean stands for all.
        excess = (doublings / VISIBLE_DOUBLING - 1).clip(0).sum((1, 2)).mean()
        ghosts = float(excess * segment.overlap / self._glance_frames)
        return Verdict(abruptness, doubling, drag, visible, int(times[glance].mean()), place, ghosts)

    def _glances(self, segment: Segment) -> Int[np.ndarray, "glances 2"]:
        """Choose the pairs of times in the segment to compare. Except in a dissolve, they leave no gap."""
        assert segment.join is not None
        glance_frames = min(self._glance_frames, segment.overlap - 1)
        count = math.ceil((segment.overlap - 1) / glance_frames)
        starts = np.minimum(glance_frames * np.arange(count), segment.overlap - 1 - glance_frames)
        # In a dissolve, all places have the same mix at any one time.
        is_dissolve = not np.ptp(segment.join.share, axis=(1, 2)).any()
        if is_dissolve and count > DISSOLVE_GLANCES:
            starts = starts[np.linspace(0, count - 1, DISSOLVE_GLANCES).astype(int)]
        return segment.length - segment.overlap + starts[:, None] + [0, glance_frames]

    def _abruptness(
        self, before: Rendered, after: Rendered, region_mask: np.ndarray, large_change: float
    ) -> Tiles:
        """Measure the change that motion does not explain, divided by `large_change`, the clip's own.

        Where that is high, the two streams are looked at too. Their own flow may explain the change, and a
        jolt that is in the footage is no fault of the join.
        """
        change = (
            self._unexplained_and_flow(before.picture, after.picture, region_mask)[0] / self._usual_change
        )
        if _worst(change, WORST_TILES) > large_change:
            for times in zip(before.times, after.times, strict=True):
                earlier, later = self._pictures[list(times)]
                flow = self._flow(earlier, later)
                source_change = (
                    self._change(earlier, pulled_back(later, flow), region_mask) / self._usual_change
                )
                unexplained = self._change(before.picture, pulled_back(after.picture, flow), region_mask)
                change = np.minimum(change, unexplained / self._usual_change)
                large_change = max(large_change, float(_worst(source_change, WORST_TILES)))
        return change / large_change

    def _doubling(self, before: Rendered, after: Rendered, region_mask: np.ndarray) -> Tiles:
        """Measure the outlines that are half seen for a glance, or that vanish from a solid tile."""
        # 4 s (1 - s) is 1 for an even mix, and 0 where one stream shows alone.
        half_seen = (
            self._tile_means(4 * one.share * (1 - one.share) * region_mask * one.outlines)
            for one in (before, after)
        )
        switched = region_mask * abs(after.share - before.share)

        def vanishing(outlines: np.ndarray) -> Tiles:
            return VANISHING_WEIGHT * self._solidity * self._tile_means(switched * outlines)

        vanished = np.minimum(vanishing(before.outlines), vanishing(after.outlines))
        if vanished.max() > ACCEPTED_SURPRISE * VISIBLE_DOUBLING:
            # An object has not vanished if the other stream shows it just a moment earlier or later. That
            # is slow to check, so it is done only where the score could reject the join.
            first, second = before.times
            for frame in self._pictures[max(0, first - self._slip_frames) : first + self._slip_frames + 1]:
                vanished = np.minimum(vanished, vanishing(self._outlines(frame, self._pictures[second])))
        return np.maximum(np.minimum(*half_seen), vanished)

    def _render(self, segment: Segment, time: int, compositor: Compositor) -> Rendered:
        """Render one frame of a join, and find the outlines by which its two streams differ."""
        first_time, second_time, join = segment.frame(time)
        assert join is not None
        sources = self._pictures[[first_time, second_time], ..., None]
        first, second = compositor.aligned(sources[0], sources[1], join)
        picture = compositor.blend(first, second, np.asarray(join.share))[..., 0]
        outlines = self._outlines(first[..., 0], second[..., 0])
        share = compositor.enlarged(join.share)
        in_pixels = join._replace(flow=join.flow * np.array(picture.shape[::-1])[:, None, None])
        return Rendered(picture, (first_time, second_time), outlines, share, in_pixels)

    def _outlines(self, first: Grey, second: Grey) -> Float[np.ndarray, "H W"]:
        """Map the outlines by which two pictures differ. A tile's mean is their strength there.

        With g the length of the gradient of the difference, that strength is mean(g^4)^(1/4), less what the
        tile's texture hides. A texture hides TEXTURE_PEAKINESS mean(g^2)^(1/2), up to a limit. The strength
        is shared among the tile's pixels in proportion to g^4.
        """
        squared_gradient = _squared_gradient(np.subtract(second, first, dtype=np.float32))
        second_moment = self._tile_means(squared_gradient)
        fourth_moment = self._tile_means(squared_gradient**2)
        hidden = np.minimum(TEXTURE_PEAKINESS * second_moment**0.5, self._most_hidden)
        factor = (fourth_moment**0.25 - hidden) / (fourth_moment + 1e-6)
        tile_of_row, tile_of_column = (
            np.arange(side) * tiles // side
            for side, tiles in zip(squared_gradient.shape, factor.shape, strict=True)
        )
        return factor[tile_of_row][:, tile_of_column] * squared_gradient**2

    def _unexplained_and_flow(
        self, before: Grey, after: Grey, weights: np.ndarray | int = 1
    ) -> tuple[Tiles, Tiles]:
        """Return each tile's RMS change that the optical flow leaves unexplained, and its mean flow."""
        flow = self._flow(before, after)
        return self._change(before, pulled_back(after, flow), weights), self._tile_means(flow)

    def _change(self, before: Grey, after: np.ndarray, weights: np.ndarray | int = 1) -> Tiles:
        """Return each tile's weighted RMS of the slightly blurred difference between two pictures."""
        change = cv2.GaussianBlur(np.subtract(after, before, dtype=np.float32), (5, 5), 1)
        return np.sqrt(self._tile_means(weights * change**2))

    def _tile_means(self, values: np.ndarray) -> Tiles:
        return cv2.resize(np.asarray(values, np.float32), self._tile_counts, interpolation=cv2.INTER_AREA)


def _squared_gradient(picture: Float[np.ndarray, "H W"]) -> Float[np.ndarray, "H W"]:
    """Return the squared length of the gradient of the slightly blurred picture."""
    smooth = cv2.GaussianBlur(picture, (5, 5), 1)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1)))
    return across * across + down * down


def _warp_distance(before: Rendered, after: Rendered) -> Float[np.ndarray, "h w"]:
    """Measure how many pixels the warp has moved what is shown, between two frames.

    The first stream is displaced by morph * flow, and the second by (morph - 1) * flow. With the weight
    `share` on the second, their mean is (morph - share) * flow.
    """
    share = (before.join.share + after.join.share) / 2
    start, stop = ((join.morph - share) * join.flow for join in (before.join, after.join))
    return np.hypot(*(stop - start))


def _worst(tiles: Tiles, count: int) -> Float[np.ndarray, "..."]:
    """Average the `count` highest tiles."""
    return np.sort(tiles.reshape(*tiles.shape[:-2], -1))[..., -count:].mean(-1)
