"""From source times and random fields to frames: in JAX when they are traced, and otherwise on the host."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dtprob.frames import full_scale
from dtprob.inference.discrete import chains
from dtprob.inference.lds.playback import white_noise
from dtprob.inference.stitching.join import FIELD_SIDE, Join, Scene, plan_join
from dtprob.models.stitched.itinerary import Itinerary, SourceTimes, boldness, jumps_of, open_chain
from dtprob.transforms.compositing import Compositor, composite

FIELD_SHAPE = (FIELD_SIDE, FIELD_SIDE)


class Leg(NamedTuple):
    """`hop` frames that begin with source frame `start`, and end with the one before `end`."""

    start: int
    hop: int
    end: int
    join: Join | None
    """The join that its last frames make. None if the footage plays on."""

    @property
    def switch(self) -> float:
        """The time within the leg at which the second stream takes over, on average."""
        return self.hop - len(self.join.share) + float(self.join.switch) if self.join else self.hop


def fields(key: PRNGKeyArray, first: int, count: int) -> Float[Array, "count m m"]:
    return white_noise(key, np.uint32(first), count, FIELD_SHAPE)


@partial(jax.jit, static_argnames=("overlap", "scene"))
def _join(
    previews: Array, mobility: Array, leg: tuple[Any, Any, Array], variety: float, overlap: int, scene: Scene
) -> Join:
    """`leg` holds the two states up to which the streams play, and the field."""
    *stops, field = leg
    first, second = (
        jnp.moveaxis(jax.lax.dynamic_slice_in_dim(previews, stop - overlap, overlap), -1, 0) for stop in stops
    )
    return plan_join(first, second, mobility, field, variety, scene)


def _planner(model: Any, itinerary: Itinerary, variety: float) -> Callable[[tuple[Any, Any, Array]], Join]:
    """The footage is left out, so that no device has to hold it."""
    scene: Scene = ("figure" if model.period else "traffic") if model.objects else "texture"
    settings = boldness(model, variety), itinerary.layout.overlap, scene
    return lambda leg: _join(model.previews, model.mobility, leg, *settings)


def draw_legs(model: Any, key: PRNGKeyArray, itinerary: Itinerary, variety: float) -> Iterator[Leg]:
    """A draw's legs, one at a time. With open ends they go on for ever, and a loop goes round and round."""
    time_key, field_key = jax.random.split(key)
    jumps, plan = jumps_of(model, itinerary, variety), _planner(model, itinerary, variety)

    def open_ended() -> Iterator[tuple[int, int, int, int]]:
        chain = open_chain(jumps, 1)
        start = int(chains.draw_first(time_key, chain.initial))
        for number in itertools.count():
            end = int(chains.draw_step(time_key, chain, number, start))
            yield number, start, itinerary.layout.hops[0], end
            start = end

    route: Iterable[tuple[int, int, int, int]] = open_ended()
    if itinerary.ends != "open":
        times = np.asarray(SourceTimes(jumps, itinerary).sample(time_key)).tolist()
        route = zip(itertools.count(), times, itinerary.hops.tolist(), times[1:])
        route = itertools.cycle(route) if itinerary.ends == "loop" else route
    for number, start, hop, end in route:
        join = None if start + hop == end else plan((start + hop, end, fields(field_key, number, 1)[0]))
        yield Leg(start, hop, end, join)


def leg_frames(footage: np.ndarray, legs: Iterable[Leg]) -> Iterator[np.ndarray]:
    """The frames, in the footage's own type. Those that no join touches are the footage's own memory.

    Any copy of a model's footage will do, at any size and in any linear colours.
    """
    compositor = None
    for start, hop, end, join in legs:
        overlap = len(join.share) if join else 0
        yield from footage[start : start + hop - overlap]
        if join:
            share, morph, flow, _ = jax.device_get(join)
            compositor = compositor or Compositor(footage.shape[1:], share.shape[1:])
            for t in range(overlap):
                pair = footage[start + hop - overlap + t], footage[end - overlap + t]
                yield compositor(*pair, share[t], morph[t], flow[:, t])


@partial(jax.jit, static_argnames=("itinerary", "count"))
def render(
    model: Any,
    times: Int[Array, "K+1"],
    field: Float[Array, "K m m"],
    variety: float,
    itinerary: Itinerary,
    count: int,
) -> Float[Array, "T H W C"]:
    """The first `count` frames of these legs, as a function that JAX can trace."""
    hops, overlap = itinerary.hops, itinerary.layout.overlap
    leaving, ends = times[:-1] + hops, times[1:]
    joins = jax.lax.map(_planner(model, itinerary, variety), (leaving, ends, field))

    def frame(place: tuple[Array, Array]) -> Array:
        leg, left = place
        # Before its join a leg is as in the join's first frame, where the second stream has no share.
        t = jnp.maximum(overlap - left, 0)
        first, second = (
            model.footage[jnp.maximum(stops[leg] - left, 0)].astype(model.previews.dtype)
            / full_scale(model.footage.dtype)
            for stops in (leaving, ends)
        )
        return composite(first, second, joins.share[leg, t], joins.morph[leg, t], joins.flow[leg, :, t])

    legs = np.repeat(np.arange(len(hops)), hops)[:count]
    return jax.lax.map(frame, (legs, np.cumsum(hops)[legs] - np.arange(count)))
