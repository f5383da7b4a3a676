"""One region of a stitched texture, with its own chain of source times and its own kind of join.

A layer draws a sample's source times and plans the joins between them. `segments` does so lazily on the host.
`route` draws the same times and random fields as arrays, for JAX to trace.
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
# Only a steered cut is safe to make often and anywhere. For the other kinds, variety counts this much.
RARE_JOIN_VARIETY = 0.02


class Style(NamedTuple):
    """How a region is joined."""

    kind: str
    """A key of `JOIN_KINDS`."""
    overlap: int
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
        """Return the two source frames at a time within the segment, and their join, or None outside it."""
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
    """A region of the frame, with all that is needed to draw its segments. See `StitchedTexture`'s fields."""

    previews: Float[Array | np.ndarray, "N h w C"]
    mobility: Float[Array | np.ndarray, "h w"]
    region: Float[Array | np.ndarray, "h w"]
    """1 in the layer's own cells, and 0 in the others."""
    clips: tuple[int, ...] = field(metadata=STATIC)
    memory: int = field(metadata=STATIC)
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
        return weigh_jumps(similarity or self.similarity(), layout, self._own_variety(variety))

    def plan(
        self, leaving: ArrayLike, entering: ArrayLike, frames: ArrayLike, noise: Array, variety: float
    ) -> Join:
        """Plan the join from the `frames` before the state `leaving` to those before the state `entering`."""
        xp = array_module(self.previews, leaving, entering, frames)
        previews, region, mobility = xp.asarray(self.previews), self.region, self.mobility
        # Upright and grey clips are planned as wide, coloured ones, so that all share the compiled kernels.
        if upright := previews.shape[1] > previews.shape[2]:
            previews, region, mobility = previews.swapaxes(1, 2), region.T, mobility.T
        # The frame of the join that is nearest each of the evenly spaced moments.
        moments = (2 * xp.arange(MOMENTS) * (frames - 1) + MOMENTS - 1) // (2 * (MOMENTS - 1))
        times = xp.stack([leaving, entering])[:, None] - frames + moments
        streams = previews[times]
        neighbours = previews[times + xp.where(moments > 0, -1, 1)]
        activity = ((streams - neighbours) ** 2).mean(0).mean(-1)
        first, second = xp.moveaxis(xp.broadcast_to(streams, (*streams.shape[:-1], 3)), -1, 1)
        kind = JOIN_KINDS[self.style.kind]
        overlap = Overlap(first, second, activity, frames)
        join = plan_join(overlap, kind, region, mobility, noise, self._own_variety(variety))
        share, morph, flow = map(array_module(join).asarray, join)
        if upright:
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
        route = enumerate(zip(kinds, times, strict=False))
        for number, (kind, (start, end)) in itertools.cycle(route) if itinerary.ends == "loop" else route:
            length, overlap = itinerary.lengths[kind], itinerary.overlaps[kind]
            join = None
            if start + length != end:
                join = self.plan(start + length, end, overlap, random_field(field_key, number), variety)
            yield Segment(start, length, end, overlap, join)

    def route(self, key: PRNGKeyArray, itinerary: Itinerary, variety: float) -> Route:
        """Draw the same times and fields as `segments` does, in a way that JAX can trace."""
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
