"""The legs of a draw: how long each is, and the law of the source times at which they begin."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dtprob.inference import chains
from dtprob.inference.merging.choices import Law
from dtprob.inference.stitching.jumps import Jumps, Layout, weigh_jumps

# Legs are made longer than a join only while this share of the clip is left to choose their starts from.
CHOICE = 0.15
# Among objects, variety counts this much: every join is a risk, and a steered cut goes through them.
CAUTION = 0.02


class Itinerary(NamedTuple):
    layout: Layout
    counts: tuple[int, ...]
    """How many legs have each of the layout's hops. The shorter come first."""
    ends: str
    """ "open", "loop", or "kept" for the clip's own first and last frames."""

    @property
    def kinds(self) -> Int[np.ndarray, "K"]:
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    @property
    def hops(self) -> Int[np.ndarray, "K"]:
        return np.repeat(self.layout.hops, self.counts)


def plan_legs(model: Any, count: int, ends: str) -> Itinerary:
    """Legs for `count` frames: exactly that many unless the ends are open, and otherwise at least."""
    overlap, shortest = model.overlap, min(model.clips)
    if ends == "open" or count < 2:
        return Itinerary(
            Layout(model.clips, overlap, (overlap,), model.memory, model.period),
            (-(-count // overlap),),
            "open",
        )
    legs = max(1, count // overlap)
    if -(-count // legs) + overlap > (1 - CHOICE) * shortest:
        legs = -(-count // overlap)
    hop, longer = divmod(count, legs)
    layout = Layout(model.clips, max(2, min(overlap, hop)), (hop, hop + 1), model.memory, model.period)
    return Itinerary(layout, (legs - longer, longer), ends)


def boldness(model: Any, variety: float) -> float:
    return CAUTION * variety if model.objects else variety


def jumps_of(model: Any, itinerary: Itinerary, variety: float) -> Jumps:
    return weigh_jumps(model.previews, itinerary.layout, boldness(model, variety))


def open_chain(jumps: Jumps, legs: int) -> chains.Chain:
    futures = jnp.broadcast_to(jumps.future, (legs, len(jumps.future)))
    return chains.Chain(jumps.stationary, jumps.weights, np.zeros(legs, np.int32), futures)


def law_of_times(jumps: Jumps, itinerary: Itinerary) -> Law:
    """The K + 1 states between which K legs run."""
    kinds, states = itinerary.kinds, len(jumps.future)
    if itinerary.ends == "loop":
        initial = chains.cycle_start(jumps.weights, np.array(itinerary.counts))

        def given(first: Array) -> chains.Chain:
            return chains.bridge(jumps.weights, kinds, first, first)._replace(initial=initial)

    else:
        kept = itinerary.ends == "kept"
        chain = chains.bridge(jumps.weights, kinds, 0, states - 1) if kept else open_chain(jumps, len(kinds))
        initial = chain.initial

        def given(first: Array) -> chains.Chain:
            return chain

    def draw(key: PRNGKeyArray) -> Int[Array, "K+1"]:
        return chains.draw_path(key, given(chains.draw_first(key, initial)))

    def log_prob(times: Int[Array, "K+1"]) -> Float[Array, ""]:
        return chains.path_log_prob(given(times[0]), times)

    return Law((len(kinds) + 1,), states, draw, log_prob)
