"""The Markov chain over source times: which moment of a clip may follow which (Schödl et al., 2000).

A sample is a sequence of segments. State i is the source frame with which a segment begins, so a clip of N
frames has the states 0 to N. The segment lasts `length` frames, and its last `overlap` frames are a join
with the frames that lead up to the next state, j. So j = i + length plays on, and any other j is a jump.

Everything here runs in NumPy when the footage is known, and in JAX when it is traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.tracing import array_module
from dtprob.inference.discrete.bridges import balance, log_sum_exp
from dtprob.inference.linalg import precise

# A jump's cost is about 1 between unrelated frames. It is measured in units of a good jump's cost, which is
# this quantile of all.
GOOD_QUANTILE = 0.03
# The log weight that a jump loses for the logarithm of its cost, at variety 0.
COST_PENALTY = 20.0
# The log weight of playing on over a good jump at variety 0, and how much it falls for each unit of variety.
PLAY_ON_BONUS = 6.0
PLAY_ON_DECAY = 18.0
# The log weight that a short jump loses. Backwards it is seen as a stutter, and forwards as a lurch.
SHORT_JUMP_PENALTY = 30.0
# At variety 0, the log weight that a jump loses by going back less far than it could.
EARLY_REPEAT_PENALTY = 30.0
# From variety 1, a jump loses the square of the frames by which it misses the golden stride, in units of this
# share of a join, up to this much log weight.
GOLDEN_SHARE = (5**0.5 - 1) / 2
STRIDE_TOLERANCE = 0.2
MOST_STRIDE_PENALTY = 12.0
# In a clip that repeats, a jump may miss the phase by this share of a cycle. It loses this much log weight
# for the square of each further such share, and its cost counts only up to this many units.
PHASE_TOLERANCE = 0.025
PHASE_PENALTY = 8.0
MOST_PERIODIC_COST = 2.0
# A run of this many frames is an outlier if it changes this many times as much as this quantile of the frames
# do. Its share of the sample falls with this power of the excess.
OUTLIER_FRAMES = 15
OUTLIER_RATIO = 2.1
USUAL_QUANTILE = 0.7
OUTLIER_PENALTY = 40.0
# A clip moves if, in most frames, some cell changes by this much, where white is 1.
VISIBLE_STEP = 2 / 255
# See `balance`. Higher uses all of the clip alike, and lower avoids the parts that join badly.
EVENNESS = 10.0


class Layout(NamedTuple):
    """The lengths, in frames, that fix the shape of a chain."""

    clips: tuple[int, ...]
    """Of the clips, which lie end to end."""
    lengths: tuple[int, ...]
    """Of each kind of segment."""
    overlaps: tuple[int, ...]
    """Of the join that ends each kind of segment."""
    memory: int
    """A jump back of up to this many frames is seen as a stutter."""
    period: float | None
    """Of the motion, if it repeats."""


class Similarity(NamedTuple):
    """All that the chain needs to know of the frames."""

    gram: Float[Array | np.ndarray, "N N"]
    """The inner products of the frames, less their mean."""
    outlier_scores: Float[Array, "N-1"]
    """For each step between frames, the logarithm of how far it is beyond the usual ones, or 0."""


class Jumps(NamedTuple):
    weights: Float[Array, "kinds S S"]
    """The log weight of each pair of states, for each kind of segment."""
    stationary: Float[Array, "S"]
    """The log probabilities of the states in an endless sample."""
    future: Float[Array, "S"]
    """The message from an endless future."""


@precise
def frame_similarity(frames: Float[Array | np.ndarray, "N ... C"]) -> Similarity:
    """O(N^2 pixels)."""
    rows = frames.reshape(len(frames), -1)
    rows = rows - rows.mean(0)
    return Similarity(rows @ rows.T, _outlier_scores(frames))


def _outlier_scores(frames: Float[Array | np.ndarray, "N ... C"]) -> Float[Array, "N-1"]:
    """A splash on the lens or the end of slow motion gives a replay away, and joins badly with the rest."""
    xp, steps = array_module(frames), frames[1:] - frames[:-1]
    steps = xp.einsum("...c,...c->...", steps, steps).reshape(len(steps), -1) / frames.shape[-1]
    change = xp.sqrt(steps / (steps.mean(0) + steps.mean() / 3 + 1e-12)).mean(1)
    usual = xp.quantile(change, USUAL_QUANTILE) + 1e-6
    nearby = np.arange(len(change))[:, None] + np.arange(OUTLIER_FRAMES) - OUTLIER_FRAMES // 2
    lasting = xp.median(change[nearby.clip(0, len(change) - 1)], axis=1)
    scores = xp.log(xp.clip(lasting / (OUTLIER_RATIO * usual), 1, np.e))
    # In a clip that is mostly still, what moves is the subject.
    return scores * (xp.median(steps.max(1)) > VISIBLE_STEP**2)


def join_costs(gram: Float[Array | np.ndarray, "N N"], overlap: int) -> Float[Array, "S S"]:
    """The squared distances between the `overlap` frames before each pair of states. O(N^2 log overlap).

    Each is divided by what it would be between unrelated frames of the same contrast, or else calm stretches
    would seem to match best. They have no meaning before state `overlap`.
    """
    xp = array_module(gram)

    def delayed(matrix: Array | np.ndarray, frames: int) -> Array:
        return xp.pad(matrix, (frames, 0))[: len(gram) + 1, : len(gram) + 1]

    # Sums along the diagonals, over windows that double in length.
    window, products, summed = delayed(gram, 1), xp.zeros_like(delayed(gram, 1)), 0
    for bit in range(overlap.bit_length()):
        if overlap >> bit & 1:
            products, summed = products + delayed(window, summed), summed + 2**bit
        window = window + delayed(window, 2**bit)
    power = products.diagonal()
    unrelated = power[:, None] + power
    return xp.maximum(unrelated - 2 * products, 0) / (unrelated + 1e-12)


def weigh_jumps(similarity: Similarity, layout: Layout, variety: float) -> Jumps:
    """The chain that prefers well-matched joins, avoids stutter, and has no dead ends."""
    xp, states = array_module(similarity), np.arange(sum(layout.clips) + 1)
    clip = _clip_before_each_state(layout)
    jumps = {overlap: _jump_weights(similarity.gram, layout, overlap, variety) for overlap in layout.overlaps}

    def segment_weights(length: int, overlap: int) -> Array:
        leaving = np.minimum(states + length, states[-1])
        fits = (states + length <= states[-1]) & (clip == clip[leaving])
        return xp.where(fits[:, None], jumps[overlap][leaving], -np.inf)

    weights = xp.stack(list(map(segment_weights, layout.lengths, layout.overlaps)))
    rows, columns = balance(weights[0], _target_shares(similarity.outlier_scores, layout), EVENNESS)
    # A step of the balanced chain is weights[i, j] + columns[j] - future[i]. Along a path, each state so adds
    # its columns - future, and that is how the weights keep the chain's law when its ends are given.
    future = log_sum_exp(weights[0] + columns)
    alive = (columns > -np.inf) & (future > -np.inf)
    weights += xp.where(alive, columns, 0) - xp.where(alive, future, 0)
    return Jumps(weights, rows + future - log_sum_exp(rows + future), xp.where(alive, future, -np.inf))


def _clip_before_each_state(layout: Layout) -> np.ndarray:
    return np.searchsorted(np.cumsum(layout.clips), np.arange(sum(layout.clips) + 1))


def _jump_weights(
    gram: Float[Array | np.ndarray, "N N"], layout: Layout, overlap: int, variety: float
) -> Array:
    """The log weight of a join that leaves the footage at the row's state, and enters it at the column's."""
    xp, clip = array_module(gram), _clip_before_each_state(layout)
    first_frames = np.cumsum(layout.clips) - layout.clips
    states = xp.arange(len(clip), dtype=gram.dtype)
    has_room = states - first_frames[clip] >= overlap
    possible, same_clip = has_room[:, None] & has_room, xp.asarray(clip)[:, None] == clip
    back = xp.where(same_clip, states[:, None] - states, len(gram))
    # With few joins, each moment returns after just the length of a jump, so jumps have to be longer.
    # A cycle returns in any case.
    caution = max(1 - variety, 0) * (layout.period is None)
    memory = layout.memory + caution * max(max(layout.clips) // 2 - 1 - layout.memory, 0)
    short = (back <= memory) & (back > -memory / 2)

    costs = join_costs(gram, overlap)
    good = _good_cost(costs, possible & (back > memory))
    excess = (costs - good) / xp.maximum(good, 1e-4)
    # A sample has to go back. Any other jump may match well only because it is short, which is no merit.
    excess = xp.where(back > memory, excess, xp.maximum(excess, 0))
    penalty = xp.where(short, SHORT_JUMP_PENALTY, 0).astype(gram.dtype)
    if layout.period is None:
        reach = xp.clip(back / (max(layout.clips) - overlap), 0, 1)
        penalty += caution * EARLY_REPEAT_PENALTY * (1 - reach**2)
        penalty += (1 - caution) * same_clip * _stride_penalty(back, max(layout.clips), overlap)
    else:
        # The cost levels off out of phase. By it alone, a loop that is no whole number of cycles would slip
        # all at once, rather than a little in every join.
        cycles = xp.where(same_clip, back / layout.period, 0)
        penalty += PHASE_PENALTY * xp.maximum(abs(cycles - xp.round(cycles)) / PHASE_TOLERANCE - 1, 0) ** 2
        excess = xp.minimum(excess, MOST_PERIODIC_COST)
    weights = -COST_PENALTY / (1 + variety) * xp.where(excess > 0, xp.log1p(abs(excess)), excess) - penalty
    playing_on = max(PLAY_ON_BONUS - PLAY_ON_DECAY * variety, -SHORT_JUMP_PENALTY / 2)
    return xp.where(possible, xp.where(back == 0, playing_on, weights), -np.inf)


def _stride_penalty(back: Float[Array, "S S"], clip_length: int, overlap: int) -> Float[Array, "S S"]:
    """With many joins, each segment should begin the golden share of the clip after the last, wrapping round.

    Such strides visit every part of the clip before they come back to any. Jumps at random would often
    come back within a few segments.
    """
    xp, span = array_module(back), max(clip_length - 2 * overlap, 1)
    miss = (overlap - back) / span - GOLDEN_SHARE
    frames_off = abs(miss - xp.round(miss)) * span
    return xp.minimum((frames_off / (STRIDE_TOLERANCE * overlap)) ** 2, MOST_STRIDE_PENALTY)


def _good_cost(costs: Float[Array, "S S"], allowed: Bool[Array, "S S"]) -> Float[Array, ""]:
    """The quantile is taken over some of the rows, since it sorts them."""
    xp, stride = array_module(costs), 1 + costs.size // 2**16
    ranked = xp.sort(xp.where(allowed, costs, np.inf)[::stride].ravel())
    good = ranked[(GOOD_QUANTILE * allowed[::stride].sum()).astype(np.int32)]
    return xp.where(good < np.inf, good, 1)


def _target_shares(outlier_scores: Float[Array, "N-1"], layout: Layout) -> Float[Array, "S"]:
    """The log share that each state should have, by the worst step in the join before it or its segment."""
    xp, steps = array_module(outlier_scores), np.arange(len(outlier_scores))
    offsets = xp.asarray(steps) - xp.arange(len(steps) + 2)[:, None]
    # What lasts has begun before it stands out.
    shown = (offsets >= -layout.overlaps[0] - OUTLIER_FRAMES) & (offsets < layout.lengths[0] + OUTLIER_FRAMES)
    return -OUTLIER_PENALTY * xp.where(shown, outlier_scores, 0).max(1)
