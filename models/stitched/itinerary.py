"""The legs of a draw: how long each is, and the law of the source times at which they begin."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from dtprob.distributions.batched import LabelDistribution
from dtprob.distributions.markov_chain import MarkovChain
from dtprob.inference.discrete import chains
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
    """Always a float, since the kernels would be compiled again for an integer."""
    return (CAUTION if model.objects else 1.0) * variety


def jumps_of(model: Any, itinerary: Itinerary, variety: float) -> Jumps:
    return weigh_jumps(model.previews, itinerary.layout, boldness(model, variety))


def open_chain(jumps: Jumps, legs: int) -> chains.Chain:
    futures = jnp.broadcast_to(jumps.future, (legs, len(jumps.future)))
    return chains.Chain(jumps.stationary, jumps.weights, np.zeros(legs, np.int32), futures)


class SourceTimes(MarkovChain):
    """The K + 1 source frames between which K legs run. Its steps differ, as the legs' lengths do."""

    pytree_data_fields = ("steps",)
    pytree_aux_fields = ("loop",)

    def __init__(self, jumps: Jumps, itinerary: Itinerary) -> None:
        kinds, self._num_labels, self.loop = itinerary.kinds, len(jumps.future), itinerary.ends == "loop"
        if itinerary.ends == "kept":
            self.steps = chains.bridge(jumps.weights, kinds, 0, self._num_labels - 1)
        else:
            self.steps = open_chain(jumps, len(kinds))
        if self.loop:
            initial = chains.cycle_start(jumps.weights, np.array(itinerary.counts))
            self.steps = self.steps._replace(initial=initial, kinds=kinds)
        LabelDistribution.__init__(self, (len(kinds) + 1,))

    def _ranks(self) -> dict[str, Any]:
        return {"steps": chains.Chain(1, 3, 1, 2)}  # type: ignore[arg-type]

    def _chain(self) -> chains.Chain:
        return self.steps

    def _given_first(self, chain: chains.Chain, first: Int[Array, ""]) -> chains.Chain:
        if not self.loop:
            return chain
        return chains.bridge(chain.weights, chain.kinds, first, first)._replace(initial=chain.initial)
