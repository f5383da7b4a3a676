"""The chain over source times: which moment of a clip may follow which (Schödl et al., 2000).

State i is the frame with which a leg of the draw begins, and a clip of N frames has the states 0 to N. The
leg lasts `hop` frames. Its last `overlap` frames are a join with the frames that lead up to the next state,
j. So j = i + hop plays on, and any other j is a jump.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.discrete.chains import balance
from dtprob.inference.linalg import precise

# The cost of a good jump is this quantile of all that are allowed.
GOOD = 0.03
# Unless the clip repeats, it counts as at least this, or an empty stretch would be all that is ever shown.
FINE = 0.15
# At variety 1, a jump that costs twice that loses this much log weight.
SHARPNESS = 10.0
# Playing on has this log weight over a good jump at variety 0, and this much less for each unit of variety,
# though it stays better than a stutter.
PLAYING_ON = (6.0, 10.0)
# A short jump back is a stutter, and a short one forward a lurch. They lose this much log weight.
BAN = 30.0
# Jumps back that are only just long enough lose this much, and those of twice that length nothing.
RELUCTANCE = 4.0
# In a clip that repeats, a cost counts up to this excess over a good one. A join may miss the phase by this
# share of a cycle, and loses this much log weight for the square of each further such share.
OUT_OF_PHASE = 2.0
PHASE_TOLERANCE = 0.025
SLIP = 8.0
# Calm stretches match each other best. Costs are divided by how much moves, plus this share of the usual.
RESTING = 0.3
# Frames that change this many times as much as usual are striking. Each pair below is for a flare, which
# gives a replay away, and then for a splash or the end of slow motion, which last about SUSTAINED frames or
# more: the quantile that counts as usual, the largest log excess, and the power by which their share falls.
STRIKING = 1.6
SUSTAINED = 15
USUAL_QUANTILES = (0.5, 0.7)
MOST_EXCESS = (0.7, 1.0)
SHYNESS = (4.0, 40.0)
# A frame moves if some cell of it changes by this much, where white is 1.
VISIBLE_STEP = 2 / 255
# See `balance`. Higher uses all of the clip alike, and lower avoids the parts that join badly.
EVENNESS = 4.0


class Layout(NamedTuple):
    """The lengths, in frames, that fix the shape of a chain."""

    clips: tuple[int, ...]
    """Of the clips, which lie end to end."""
    overlap: int
    hops: tuple[int, ...]
    """The lengths that a leg can have, from the shortest."""
    memory: int
    """A jump back of up to this many frames is seen as a stutter."""
    period: float | None
    """Of the motion, if it repeats."""


class Jumps(NamedTuple):
    weights: Float[Array, "hops S S"]
    """The log weight of each pair of states, for each hop."""
    stationary: Float[Array, "S"]
    """The log probabilities of the states in an endless draw."""
    future: Float[Array, "S"]
    """The message from an endless future."""


@precise
def stream_distances(
    frames: Float[Array, "N ..."], overlap: int
) -> tuple[Float[Array, "S S"], Float[Array, "S"]]:
    """The squared distances between the `overlap` frames before each pair of states, from one Gram matrix.

    The second result is each state's distance from the mean frame. Neither has a meaning before state
    `overlap`. O(N^2 (pixels + overlap)).
    """
    rows = frames.reshape(len(frames), -1)
    rows -= rows.mean(0)
    gram, size = jnp.pad(rows @ rows.T, ((overlap, 0), (overlap, 0))), (len(frames) + 1,) * 2

    def add(lag: int, total: Array) -> Array:
        return total + jax.lax.dynamic_slice(gram, (lag, lag), size)

    products = jax.lax.fori_loop(0, overlap, add, jnp.zeros(size, gram.dtype))
    power = jnp.diag(products)
    return (power[:, None] + power - 2 * products).clip(0), power


def _join_costs(frames: Float[Array, "N ..."], overlap: int) -> Float[Array, "S S"]:
    """The distances, scaled so that they are about 1 for unrelated stretches, be they calm or lively."""
    distances, power = stream_distances(frames, overlap)
    steps = (jnp.diff(frames.reshape(len(frames), -1), axis=0) ** 2).sum(1)
    running = jnp.cumsum(jnp.pad(steps, (2, 0)))
    motion = (running - jnp.pad(running, (overlap, 0))[: len(running)]) / (overlap * steps.mean() + 1e-12)
    scale = ((motion[:, None] + motion) / 2 + RESTING) / (1 + RESTING)
    return distances / (2 * power[overlap:].mean() * scale + 1e-12)


@partial(jax.jit, static_argnames="layout")
def weigh_jumps(frames: Float[Array, "N ..."], layout: Layout, variety: ArrayLike) -> Jumps:
    """The chain that prefers well-matched joins, shuns stutter, and has no dead ends."""
    states = np.arange(len(frames) + 1)
    ends = np.cumsum(layout.clips)
    # The clip that holds the frame before each state, and whether a whole join leads up to the state.
    clip = np.searchsorted(ends, states)
    joinable = states - (ends - layout.clips)[clip] >= layout.overlap
    # Otherwise XLA works out all that is constant while it compiles, which is far slower.
    frames, numbers = jax.lax.optimization_barrier((frames, jnp.asarray(states)))
    back = jnp.where(jnp.asarray(clip)[:, None] == clip, numbers[:, None] - numbers, len(frames))
    banned = (back <= layout.memory) & (back > -layout.memory / 2)
    possible = jnp.asarray(joinable)[:, None] & joinable

    costs = _join_costs(frames, layout.overlap)
    good = jnp.nan_to_num(jnp.nanquantile(_some(jnp.where(possible & ~banned, costs, jnp.nan)), GOOD), nan=1)
    excess = (costs - good) / jnp.maximum(good, 1e-4 if layout.period else FINE)
    slip: ArrayLike = 0.0
    if layout.period is not None:
        # The mismatch levels off out of phase. By it alone, a loop that is no whole number of cycles would
        # slip all at once, rather than a little in every join.
        cycles = jnp.where(back < len(frames), back / layout.period, 0)
        slip = ((jnp.abs(cycles - jnp.round(cycles)) / PHASE_TOLERANCE - 1).clip(0)) ** 2
        excess = excess.clip(max=OUT_OF_PHASE)
    logits = -2 * SHARPNESS / (1 + variety) * jnp.where(banned, excess.clip(0), excess)
    logits -= SLIP * slip + jnp.where(
        banned, BAN, RELUCTANCE * (back > 0) * (2 - back / layout.memory).clip(0)
    )
    logits = jnp.where(back == 0, jnp.maximum(PLAYING_ON[0] - PLAYING_ON[1] * variety, -BAN / 2), logits)
    logits = jnp.where(possible, logits, -jnp.inf)

    def for_hop(hop: int) -> Array:
        leaving = np.minimum(states + hop, len(frames))
        within = (states + hop <= len(frames)) & (clip == clip[leaving])
        return jnp.where(within[:, None], logits[leaving], -jnp.inf)

    weights = jnp.stack([for_hop(hop) for hop in layout.hops])
    rows, columns = balance(weights[0], _plainness(frames, layout), EVENNESS)
    # A step of the balanced chain is weights[i, j] + columns[j] - future[i]. Along a path, each state so adds
    # its columns - future, and that is how the weights keep the chain's law when its ends are given.
    alive, future = columns > -jnp.inf, jax.nn.logsumexp(weights[0] + columns, axis=1)
    alive &= future > -jnp.inf
    weights += jnp.where(alive, columns - future, 0)
    return Jumps(weights, jax.nn.log_softmax(rows + future), jnp.where(alive, future, -jnp.inf))


@jax.jit
def strikingness(frames: Float[Array, "N ..."]) -> Float[Array, "N-1 2"]:
    """By how much the change at each step is beyond striking, in logarithms: briefly, and for long."""
    steps = (jnp.diff(frames, axis=0) ** 2).mean(-1).reshape(len(frames) - 1, -1)
    change = jnp.sqrt(steps / (steps.mean(0) + RESTING * steps.mean() + 1e-12)).mean(1)
    nearby = np.arange(len(change))[:, None] + np.arange(SUSTAINED) - SUSTAINED // 2
    # A codec's key frame is one large step, where anything in the scene is at least two.
    brief = jnp.minimum(change, jnp.pad(change[1:], (0, 1)))
    sustained = jnp.median(change[nearby.clip(0, len(change) - 1)], axis=1)
    usual = jnp.quantile(change, jnp.array(USUAL_QUANTILES)) + 1e-6
    excess = jnp.log(jnp.maximum(jnp.stack([brief, sustained], -1) / (STRIKING * usual), 1))
    # In a clip that is mostly still, what moves is the subject.
    return jnp.minimum(excess, np.array(MOST_EXCESS)) * (jnp.median(steps.max(1)) > VISIBLE_STEP**2)


def _plainness(frames: Float[Array, "N ..."], layout: Layout) -> Float[Array, "S"]:
    """The log share that each state should have. What is unlike the rest of the clip gets less."""
    penalties = strikingness(frames).T * np.array(SHYNESS)[:, None]

    def worst(penalty: Array, margin: int) -> Array:
        # A stream shows in the join before its state and in the leg after it.
        before, after = layout.overlap + margin, layout.hops[0] + margin
        return jax.lax.reduce_window(
            penalty, 0.0, jax.lax.max, (before + after - 1,), (1,), [(before, after)]
        )

    # What lasts has begun before it is striking.
    return -worst(penalties[0], 0) - worst(penalties[1], SUSTAINED)


def _some(matrix: Array) -> Array:
    """Enough rows for a quantile, which sorts them."""
    return matrix[:: 1 + matrix.size // 2**16]
