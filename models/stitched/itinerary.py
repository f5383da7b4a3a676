"""How a sample's length is divided into segments, and the law of the source times at which they begin.

A sample is a sequence of segments. Each plays the footage from one start frame, and ends in a join: a
transition of `overlap` frames to the footage that leads up to the next segment's start.

The K segments' lengths are fixed first, in an `Itinerary`. Their start frames, the source times, are then the
states of a Markov chain with one step for each segment. N frames of footage give S = N + 1 states. The chain
is conditioned on the sample's ends, or on key frames, which are source frames that must show at given times.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.errors import InputError
from dtprob.core.tracing import array_module, is_concrete
from dtprob.distributions.batched import LabelDistribution
from dtprob.distributions.markov_chain import MarkovChain
from dtprob.inference.discrete import bridges, chains
from dtprob.inference.stitching.jumps import Jumps

Ends = Literal["open", "loop", "kept", "pinned"]
"""What a sample is conditioned on. With "open", nothing. With "loop", its end leads into its start. With
"kept", it begins on the clip's first frame and ends on its last. With "pinned", it passes through key frames.
"""

# The longest footage. The chain's matrices are dense, with a row and a column for each frame.
MOST_FRAMES = 3000
# If joins are long, a sample is divided into passes through the clip, each of at least this share of it.
LEAST_PASS_SHARE = 0.54


class Itinerary(NamedTuple):
    """The segments of a sample. They come in a few kinds, each with a length and an overlap."""

    lengths: tuple[int, ...]
    """The frames in a segment of each kind."""
    overlaps: tuple[int, ...]
    """The frames in the join that ends a segment of each kind."""
    order: tuple[int, ...]
    """The kind of each segment, as an index into those two."""
    ends: Ends
    pins: tuple[tuple[int, int], ...] = ()
    """The states that key frames fix: the number of a segment, and the source frame with which it begins."""

    @property
    def kinds(self) -> Int[np.ndarray, "K"]:
        """`order` as an array."""
        return np.array(self.order, np.int32)


def _ceil_divide(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def plan_itinerary(count: int, overlap: int, clip_length: int, ends: Ends) -> Itinerary:
    """Divide `count` frames into segments, whose joins last at most `overlap` frames.

    With open ends, each segment is just one join long, and the last may run past the `count` frames.
    """
    if ends == "open" or count < 2:
        return Itinerary((overlap,), (overlap,), (0,) * _ceil_divide(count, overlap), "open")

    def with_lengths(lengths: tuple[int, int], counts: tuple[int, int]) -> Itinerary:
        """Make `counts` segments of each of two lengths, with joins that are shortened to fit."""
        # A second length that no segment has must not shorten the joins.
        lengths = lengths if counts[1] else (lengths[0],) * 2
        # A segment and the join that leads into it both have to fit into the clip.
        room = clip_length - max(lengths)
        overlaps = tuple(min(overlap, length, room) for length in lengths)
        return Itinerary(lengths, overlaps, (0,) * counts[0] + (1,) * counts[1], ends)

    def evenly_divided(segments: int) -> Itinerary:
        """Make this many segments, whose lengths differ by at most one frame."""
        length, longer_segments = divmod(count, segments)
        return with_lengths((length, length + 1), (segments - longer_segments, longer_segments))

    if 4 * overlap <= clip_length:
        # Several joins fit into the clip. Segments are about one join long, and at least 2 frames. The chain
        # decides at the end of each whether to jump or to play on.
        return evenly_divided(1 if count < 2 * overlap else min(_ceil_divide(count, overlap), count // 2))
    # Otherwise each segment is one pass through the clip. What is left over either lengthens them all, which
    # shortens their joins, or makes one short segment. The option whose shortest join is longer wins.
    pass_length = round(LEAST_PASS_SHARE * clip_length)
    passes, rest = divmod(count, pass_length)
    passes_with_full_joins = _ceil_divide(count, clip_length - overlap)
    options = [evenly_divided(max(1, min(passes, passes_with_full_joins)))]
    if passes and rest:
        options.append(with_lengths((pass_length, rest), (passes, 1)))
    return max(options, key=lambda option: min(option.overlaps))


def source_chain(jumps: Jumps, itinerary: Itinerary) -> chains.Chain:
    """Build the chain of source times, conditioned on the itinerary's ends or key frames.

    A loop's chain has yet to be told the first state, to which it returns; see `given_first`.
    """
    kinds = itinerary.kinds
    last_state = len(jumps.future) - 1
    if itinerary.ends == "kept":
        return bridges.bridge(jumps.weights, kinds, 0, last_state)
    if itinerary.ends == "pinned":
        chain = bridges.pinned(jumps.weights, kinds, dict(itinerary.pins))
        if is_concrete(chain.initial) and not np.isfinite(chain.initial).any():
            raise InputError(
                "no sequence of joins passes through all of `keyframes`; give fewer, or move them"
            )
        return chain
    # With no fixed end, every step gets the backward message of an endless sample.
    messages = array_module(jumps).broadcast_to(jumps.future, (len(kinds), last_state + 1))
    if itinerary.ends == "loop":
        kind_counts = np.bincount(kinds, minlength=len(jumps.weights)).tolist()
        return chains.Chain(bridges.cycle_start(jumps.weights, kind_counts), jumps.weights, kinds, messages)
    return chains.Chain(jumps.stationary, jumps.weights, kinds, messages)


def given_first(chain: chains.Chain, first: ArrayLike, loop: bool) -> chains.Chain:
    """Condition a loop's chain on returning to its `first` state. Any other chain stays as it is."""
    if not loop:
        return chain
    return bridges.bridge(chain.weights, chain.kinds, first, first)._replace(initial=chain.initial)


@jax.jit
def _gumbel_noise(key: PRNGKeyArray, number: ArrayLike) -> Float[Array, "most_states"]:
    """Draw the Gumbel noise for one step. Its shape is the same for every clip, so it is compiled once."""
    return jax.random.gumbel(jax.random.fold_in(key, number), (MOST_FRAMES + 1,))


def _draw_state(key: PRNGKeyArray, number: ArrayLike, logits: Float[Array, "S"]) -> Int[Array, ""]:
    """Draw the state of step `number` by the Gumbel-max trick, alike on the host and when traced."""
    noise = _gumbel_noise(key, number)
    return (logits + array_module(noise, logits).asarray(noise)[: len(logits)]).argmax().astype(np.int32)


def draw_times(key: PRNGKeyArray, chain: chains.Chain, loop: bool) -> Iterator[int]:
    """Yield the states that `SourceTimes` draws for this key, one at a time and on the host.

    The iterator is endless: beyond the chain's last step, it keeps using that step's transitions.
    """
    state = _draw_state(key, 0, chain.initial)
    number = 0
    chain = given_first(chain, state, loop)
    while True:
        yield int(state)
        step = min(number, len(chain.kinds) - 1)
        number += 1
        state = _draw_state(key, number, chain.weights[chain.kinds[step], state] + chain.messages[step])


class SourceTimes(MarkovChain):
    """The distribution of the K + 1 source frames between which K segments run.

    It is a Markov chain whose transitions depend on each segment's kind. The private methods are the hooks
    through which `MarkovChain` draws and scores it.
    """

    pytree_data_fields = ("steps",)
    pytree_aux_fields = ("loop",)

    def __init__(self, jumps: Jumps, itinerary: Itinerary) -> None:
        self.steps = source_chain(jumps, itinerary)
        self.loop = itinerary.ends == "loop"
        self._num_labels = len(jumps.future)
        # `MarkovChain.__init__` is skipped, since it takes a single transition matrix.
        LabelDistribution.__init__(self, (len(itinerary.kinds) + 1,))

    def _ranks(self) -> dict[str, Any]:
        """Give each array's number of axes without a batch: initial, weights, kinds and messages."""
        return {"steps": chains.Chain(1, 3, 1, 2)}  # type: ignore[arg-type]

    def _chain(self) -> chains.Chain:
        return self.steps

    def _given_first(self, chain: chains.Chain, first: Int[Array, ""]) -> chains.Chain:
        return given_first(chain, first, self.loop)

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "K+1"]:
        """Draw one path in JAX, from the same noise as `draw_times`."""
        first = _draw_state(key, 0, self.steps.initial)
        chain = self._given_first(self.steps, first)

        def step(state: Array, number: Array) -> tuple[Array, Array]:
            logits = chain.weights[chain.kinds[number], state] + chain.messages[number]
            after = _draw_state(key, number + 1, logits)
            return after, after

        return jnp.append(first, jax.lax.scan(step, first, jnp.arange(len(chain.kinds)))[1])
