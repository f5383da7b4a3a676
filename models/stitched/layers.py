"""A layer: one region of a stitched texture, with its own chain of source times and its own kind of join.

A sample is a sequence of segments. Each plays the footage from one start frame, and ends in a join: a
transition of `overlap` frames to the footage that leads up to the next segment's start. The two runs of
footage in a join are its streams. The K segments' start frames, the source times, are the states of a Markov
chain. An itinerary fixes the segments' lengths beforehand.

A join is planned on a coarse grid of h x w cells. It may be a steered cut, in which m x m white noise decides
when each place switches streams. `variety`, the user's setting, is 0 for the fewest and safest joins, and 1
by default.

`segments` draws the times and plans the joins lazily, on the host. `route` draws the same times and noise as
arrays, for JAX to trace.
"""

import itertools
from collections.abc import Iterator
from dataclasses import field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.tracing import array_module
from dtprob.inference.stitching.join import FIELD_SIDE, JOIN_KINDS, MOMENTS, Join, Overlap, plan_join
from dtprob.inference.stitching.jumps import Jumps, Layout, Similarity, frame_similarity, weigh_jumps
from dtprob.models.shared.pytree import STATIC, pytree
from dtprob.models.stitched.itinerary import (
    Ends,
    Itinerary,
    SourceTimes,
    draw_times,
    plan_itinerary,
    source_chain,
)
from dtprob.models.stitched.keyframes import Keyframes, plan_through

FIELD_SHAPE = (FIELD_SIDE, FIELD_SIDE)
# Only a steered cut is safe to make often and anywhere. For other kinds, the variety is multiplied by this.
RARE_JOIN_VARIETY = 0.02
# A loop fits into the clip if it leaves the frames of this many joins spare: one for its own join, and one to
# have a choice of where that falls.
SPARE_JOINS = 2


class Style(NamedTuple):
    """How a region is joined."""

    kind: str
    """A key of `JOIN_KINDS`."""
    overlap: int
    """The frames in a join."""
    period: float | None
    """The frames in a cycle, if the region's motion repeats."""


class Segment(NamedTuple):
    """A run of `length` frames that begins with source frame `start`, and ends with the one before `end`."""

    start: int
    length: int
    end: int
    overlap: int
    join: Join | None
    """The join that its last `overlap` frames make. None if the footage plays on."""

    def frame(self, time: int) -> tuple[int, int, Join | None]:
        """Return the two streams' source frames at a time within the segment, and the plan for mixing them.

        Before the join, both are the frame that is playing, and the plan is None.
        """
        in_join = time - (self.length - self.overlap)
        if self.join is None or in_join < 0:
            return self.start + time, self.start + time, None
        return self.start + time, self.end - self.length + time, self.join.at(in_join / (self.overlap - 1))


class Route(NamedTuple):
    """The values of one layer's NumPyro sites: the source times, and the noise that steers each join."""

    times: Int[Array, "K+1"]
    field: Float[Array, "K m m"]


@pytree
class Layer:
    """A region of the frame, with all that is needed to draw its segments."""

    previews: Float[Array | np.ndarray, "N h w C"]
    """The N frames of the footage, shrunk to the grid."""
    mobility: Float[Array | np.ndarray, "h w"]
    """How freely each cell may be warped, from 0 to 1."""
    region: Float[Array | np.ndarray, "h w"]
    """1 in the layer's own cells, and 0 in the others."""
    clips: tuple[int, ...] = field(metadata=STATIC)
    """The lengths of the clips, which lie end to end in the footage."""
    memory: int = field(metadata=STATIC)
    """The chain avoids jumps back of up to this many frames, which would be seen as a stutter."""
    style: Style = field(metadata=STATIC)

    def itinerary(self, count: int, ends: Ends, keyframes: Keyframes | None = None) -> Itinerary:
        """Divide a sample of `count` frames into segments."""
        if keyframes:
            return plan_through(keyframes, count, self.style.overlap, self.clips, ends == "loop")
        return plan_itinerary(count, self.style.overlap, min(self.clips), ends)

    def similarity(self) -> Similarity:
        """Compare all pairs of frames within the region."""
        return frame_similarity(self.previews * self.region[..., None])

    def jumps(self, itinerary: Itinerary, variety: float, similarity: Similarity | None = None) -> Jumps:
        """Weigh the jumps for an itinerary's kinds of segment. `similarity` is computed unless given."""
        layout = Layout(self.clips, itinerary.lengths, itinerary.overlaps, self.memory, self.style.period)
        variety = self._own_variety(variety)
        frames_needed = np.take(itinerary.lengths, itinerary.kinds).sum() + SPARE_JOINS * self.style.overlap
        if itinerary.ends == "loop" and frames_needed <= max(self.clips) and variety > RARE_JOIN_VARIETY:
            # A loop that fits into the clip shows no moment twice, however seldom it jumps. So its jumps are
            # rare, unless the user asks for more than the default variety of 1. The scale is shifted for
            # that, so that 2 gives what 1 does in a longer loop.
            variety = max(variety - 1, RARE_JOIN_VARIETY)
        return weigh_jumps(similarity or self.similarity(), layout, variety)

    def plan(
        self, leaving: ArrayLike, entering: ArrayLike, frames: ArrayLike, noise: Array, variety: float
    ) -> Join:
        """Plan the join from the `frames` before the state `leaving` to those before the state `entering`."""
        xp = array_module(self.previews, leaving, entering, frames)
        previews, region, mobility = xp.asarray(self.previews), self.region, self.mobility
        # Upright and grey clips are planned as wide, coloured ones, so that all share the compiled kernels.
        if upright := previews.shape[1] > previews.shape[2]:
            previews, region, mobility = previews.swapaxes(1, 2), region.T, mobility.T
        # A join is planned at MOMENTS evenly spaced times. Time k takes the frame nearest to it, which is k
        # (frames - 1) / (MOMENTS - 1), rounded here in integer arithmetic.
        frames_into_join = (2 * xp.arange(MOMENTS) * (frames - 1) + MOMENTS - 1) // (2 * (MOMENTS - 1))
        times = xp.stack([leaving, entering])[:, None] - frames + frames_into_join
        streams = previews[times]
        # Each frame is compared with the one before it, but the join's first frame with the one after.
        neighbours = previews[times + xp.where(frames_into_join > 0, -1, 1)]
        activity = ((streams - neighbours) ** 2).mean(0).mean(-1)
        first, second = xp.moveaxis(xp.broadcast_to(streams, (*streams.shape[:-1], 3)), -1, 1)
        kind = JOIN_KINDS[self.style.kind]
        overlap = Overlap(first, second, activity, frames)
        join = plan_join(overlap, kind, region, mobility, noise, self._own_variety(variety))
        share, morph, flow = map(array_module(join).asarray, join)
        if upright:
            # Transposing back also swaps the flow's x and y.
            return Join(share.swapaxes(1, 2), morph.swapaxes(1, 2), flow[:, ::-1].swapaxes(2, 3))
        return Join(share, morph, flow)

    def segments(
        self, key: PRNGKeyArray, itinerary: Itinerary, variety: float, similarity: Similarity | None = None
    ) -> Iterator[Segment]:
        """Draw a sample's segments, on the host. With open ends they go on for ever, and a loop repeats."""
        time_key, field_key = jax.random.split(key)
        chain = source_chain(self.jumps(itinerary, variety, similarity), itinerary)
        times = itertools.pairwise(draw_times(time_key, chain, itinerary.ends == "loop"))
        kinds = itertools.repeat(0) if itinerary.ends == "open" else itinerary.kinds
        steps = enumerate(zip(kinds, times, strict=False))
        # A loop repeats its segments' numbers too, so each pass gets the same noise.
        for number, (kind, (start, end)) in itertools.cycle(steps) if itinerary.ends == "loop" else steps:
            length, overlap = itinerary.lengths[kind], itinerary.overlaps[kind]
            join = None
            if start + length != end:
                join = self.plan(start + length, end, overlap, random_field(field_key, number), variety)
            yield Segment(start, length, end, overlap, join)

    def route(self, key: PRNGKeyArray, itinerary: Itinerary, variety: float) -> Route:
        """Draw the same times and noise as `segments` does, in a way that JAX can trace."""
        time_key, field_key = jax.random.split(key)
        fields = jax.vmap(random_field, (None, 0))(field_key, np.arange(len(itinerary.order)))
        return Route(SourceTimes(self.jumps(itinerary, variety), itinerary).sample(time_key), fields)

    def _own_variety(self, variety: float) -> float:
        """Scale the variety down for the kinds of join that are made seldom."""
        return variety * (1.0 if JOIN_KINDS[self.style.kind].cut == "steered" else RARE_JOIN_VARIETY)


@jax.jit
def random_field(key: PRNGKeyArray, number: ArrayLike) -> Float[Array, "m m"]:
    """Draw the white noise that steers the join of the segment with this number."""
    return jax.random.normal(jax.random.fold_in(key, number), FIELD_SHAPE)
