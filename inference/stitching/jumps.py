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
# The log weight of playing on, relative to a good jump, at variety 0.
PLAY_ON_BONUS = 6.0
# That log weight falls by this much for each unit of variety.
PLAY_ON_DECAY = 18.0
# The log weight that a short jump loses. Backwards it is seen as a stutter, and forwards as a lurch.
SHORT_JUMP_PENALTY = 30.0
# At variety 0, the log weight that a jump loses by going back less far than it could.
EARLY_REPEAT_PENALTY = 30.0
# From variety 1, each segment should begin this share of the clip after the last; see `_stride_penalty`.
GOLDEN_SHARE = (5**0.5 - 1) / 2
# A jump that misses the golden stride by this share of a join loses one unit of log weight.
STRIDE_TOLERANCE = 0.2
# That loss grows with the square of the miss, up to this much log weight.
MOST_STRIDE_PENALTY = 12.0
# In a periodic clip, a jump may miss the phase by this share of a cycle for free.
PHASE_TOLERANCE = 0.025
# The log weight that it loses for the square of any further miss, in units of that tolerance.
PHASE_PENALTY = 8.0
# In a periodic clip, a jump's excess cost counts only up to this many good jumps' costs.
MOST_PERIODIC_COST = 2.0
# Outliers are judged by the median change in a run of this many frames.
OUTLIER_FRAMES = 15
# A run is an outlier if it changes this many times as much as is usual.
OUTLIER_RATIO = 2.1
# The usual change is this quantile of the changes between frames.
USUAL_QUANTILE = 0.7
# An outlier's share of the sample falls with this power of its excess.
OUTLIER_PENALTY = 40.0
# A clip moves if, in most frames, some cell changes by this much, where white is 1.
VISIBLE_STEP = 2 / 255
# How firmly `balance` holds the states to their target shares. A higher value uses all of the clip alike, and
# a lower one avoids the parts that join badly.
EVENNESS = 10.0


class Layout(NamedTuple):
    """The lengths, in frames, that fix the shape of a chain."""

    clips: tuple[int, ...]
    """The lengths of the clips, which lie end to end."""
    lengths: tuple[int, ...]
    """The length of each kind of segment."""
    overlaps: tuple[int, ...]
    """The length of the join that ends each kind of segment."""
    memory: int
    """A jump back of up to this many frames is seen as a stutter."""
    period: float | None
    """The period of the motion, if it repeats."""


class Similarity(NamedTuple):
    """All that the chain needs to know of the frames."""

    gram: Float[Array | np.ndarray, "N N"]
    """The inner products of the frames, less their mean."""
    outlier_scores: Float[Array, "N-1"]
    """For each step between frames, the logarithm of how far it is beyond the usual ones, or 0."""


class Jumps(NamedTuple):
    """The balanced chain over the S = N + 1 states."""

    weights: Float[Array, "kinds S S"]
    """The log weight of each pair of states, for each kind of segment."""
    stationary: Float[Array, "S"]
    """The log probabilities of the states in an endless sample."""
    future: Float[Array, "S"]
    """The message from an endless future."""


@precise
def frame_similarity(frames: Float[Array | np.ndarray, "N ... C"]) -> Similarity:
    """Compute the frames' Gram matrix and outlier scores. It costs O(N^2 pixels)."""
    rows = frames.reshape(len(frames), -1)
    rows = rows - rows.mean(0)
    return Similarity(rows @ rows.T, _outlier_scores(frames))


def _outlier_scores(frames: Float[Array | np.ndarray, "N ... C"]) -> Float[Array, "N-1"]:
    """Score each step between frames from 0 to 1, by how far the change around it exceeds the usual one.

    A splash on the lens or the end of slow motion gives a replay away, and joins badly with the rest.
    """
    xp = array_module(frames)
    steps = frames[1:] - frames[:-1]
    step_power = xp.einsum("...c,...c->...", steps, steps).reshape(len(steps), -1) / frames.shape[-1]
    change = xp.sqrt(step_power / (step_power.mean(0) + step_power.mean() / 3 + 1e-12)).mean(1)
    usual = xp.quantile(change, USUAL_QUANTILE) + 1e-6
    nearby = np.arange(len(change))[:, None] + np.arange(OUTLIER_FRAMES) - OUTLIER_FRAMES // 2
    lasting = xp.median(change[nearby.clip(0, len(change) - 1)], axis=1)
    scores = xp.log(xp.clip(lasting / (OUTLIER_RATIO * usual), 1, np.e))
    # In a clip that is mostly still, what moves is the subject.
    return scores * (xp.median(step_power.max(1)) > VISIBLE_STEP**2)


def join_costs(gram: Float[Array | np.ndarray, "N N"], overlap: int) -> Float[Array, "S S"]:
    """Compute the squared distance between the `overlap` frames before each pair of states.

    Each is divided by what it would be between unrelated frames of the same contrast, or else calm stretches
    would seem to match best. The costs have no meaning before state `overlap`. It takes O(N^2 log overlap).
    """
    xp = array_module(gram)

    def delayed(matrix: Array | np.ndarray, frames: int) -> Array:
        return xp.pad(matrix, (frames, 0))[: len(gram) + 1, : len(gram) + 1]

    # Sums along the diagonals, over windows that double in length.
    window = delayed(gram, 1)
    products = xp.zeros_like(delayed(gram, 1))
    frames_summed = 0
    for bit in range(overlap.bit_length()):
        if overlap >> bit & 1:
            products = products + delayed(window, frames_summed)
            frames_summed += 2**bit
        window = window + delayed(window, 2**bit)
    power = products.diagonal()
    unrelated = power[:, None] + power
    return xp.maximum(unrelated - 2 * products, 0) / (unrelated + 1e-12)


def weigh_jumps(similarity: Similarity, layout: Layout, variety: float) -> Jumps:
    """Build the chain that prefers well-matched joins, avoids stutter, and has no dead ends.

    The weights of the first kind of segment are balanced by Sinkhorn's scaling, so that each state gets about
    its target share of the sample. The other kinds take the same scaling.
    """
    xp = array_module(similarity)
    states = np.arange(sum(layout.clips) + 1)
    clip = _clip_before_each_state(layout)
    jumps = {overlap: _jump_weights(similarity.gram, layout, overlap, variety) for overlap in layout.overlaps}

    def segment_weights(length: int, overlap: int) -> Array:
        leaving = np.minimum(states + length, states[-1])
        fits = (states + length <= states[-1]) & (clip == clip[leaving])
        return xp.where(fits[:, None], jumps[overlap][leaving], -np.inf)

    weights = xp.stack(list(map(segment_weights, layout.lengths, layout.overlaps)))
    row_scaling, column_scaling = balance(
        weights[0], _target_shares(similarity.outlier_scores, layout), EVENNESS
    )
    # A step of the balanced chain is weights[i, j] + column_scaling[j] - future[i]. Along a path, each state
    # therefore adds its column_scaling - future. With that folded into the weights, they keep the chain's
    # law when its ends are given.
    future = log_sum_exp(weights[0] + column_scaling)
    alive = (column_scaling > -np.inf) & (future > -np.inf)
    weights += xp.where(alive, column_scaling, 0) - xp.where(alive, future, 0)
    return Jumps(
        weights, row_scaling + future - log_sum_exp(row_scaling + future), xp.where(alive, future, -np.inf)
    )


def _clip_before_each_state(layout: Layout) -> np.ndarray:
    """Return the number of the clip that holds the frame before each state. State 0 gets clip 0."""
    return np.searchsorted(np.cumsum(layout.clips), np.arange(sum(layout.clips) + 1))


def _jump_weights(
    gram: Float[Array | np.ndarray, "N N"], layout: Layout, overlap: int, variety: float
) -> Array:
    """Weigh each join that leaves the footage at the row's state, and enters it at the column's.

    The (S, S) log weights fall with a jump's cost in excess of a good jump's. Short jumps are penalised, and
    so are those that miss the phase of a periodic clip or, in other clips, the preferred distance. The
    diagonal stands for playing on. A state with fewer than `overlap` frames of its clip before it gets -inf.
    """
    xp = array_module(gram)
    clip = _clip_before_each_state(layout)
    first_frames = np.cumsum(layout.clips) - layout.clips
    states = xp.arange(len(clip), dtype=gram.dtype)
    has_room = states - first_frames[clip] >= overlap
    possible = has_room[:, None] & has_room
    same_clip = xp.asarray(clip)[:, None] == clip
    frames_back = xp.where(same_clip, states[:, None] - states, len(gram))
    # With few joins, each moment returns after just the length of a jump, so jumps have to be longer.
    # A cycle returns in any case.
    caution = max(1 - variety, 0) * (layout.period is None)
    memory = layout.memory + caution * max(max(layout.clips) // 2 - 1 - layout.memory, 0)
    is_short = (frames_back <= memory) & (frames_back > -memory / 2)

    costs = join_costs(gram, overlap)
    good_cost = _good_cost(costs, possible & (frames_back > memory))
    excess = (costs - good_cost) / xp.maximum(good_cost, 1e-4)
    # A sample has to go back. Any other jump may match well only because it is short, which is no merit.
    excess = xp.where(frames_back > memory, excess, xp.maximum(excess, 0))
    penalty = xp.where(is_short, SHORT_JUMP_PENALTY, 0).astype(gram.dtype)
    if layout.period is None:
        reach = xp.clip(frames_back / (max(layout.clips) - overlap), 0, 1)
        penalty += caution * EARLY_REPEAT_PENALTY * (1 - reach**2)
        penalty += (1 - caution) * same_clip * _stride_penalty(frames_back, max(layout.clips), overlap)
    else:
        # The cost levels off out of phase. By it alone, a loop that is no whole number of cycles would slip
        # all at once, rather than a little in every join.
        cycles = xp.where(same_clip, frames_back / layout.period, 0)
        phase_error = abs(cycles - xp.round(cycles))
        penalty += PHASE_PENALTY * xp.maximum(phase_error / PHASE_TOLERANCE - 1, 0) ** 2
        excess = xp.minimum(excess, MOST_PERIODIC_COST)
    weights = -COST_PENALTY / (1 + variety) * xp.where(excess > 0, xp.log1p(abs(excess)), excess) - penalty
    playing_on = max(PLAY_ON_BONUS - PLAY_ON_DECAY * variety, -SHORT_JUMP_PENALTY / 2)
    return xp.where(possible, xp.where(frames_back == 0, playing_on, weights), -np.inf)


def _stride_penalty(back: Float[Array, "S S"], clip_length: int, overlap: int) -> Float[Array, "S S"]:
    """Penalise jumps that miss the golden stride, which is preferred when joins are frequent.

    Each segment should begin the golden share of the clip after the last, wrapping round at its end.

    Such strides visit every part of the clip before they come back to any. Jumps at random would often
    come back within a few segments.
    """
    xp = array_module(back)
    span = max(clip_length - 2 * overlap, 1)
    miss = (overlap - back) / span - GOLDEN_SHARE
    frames_off = abs(miss - xp.round(miss)) * span
    return xp.minimum((frames_off / (STRIDE_TOLERANCE * overlap)) ** 2, MOST_STRIDE_PENALTY)


def _good_cost(costs: Float[Array, "S S"], allowed: Bool[Array, "S S"]) -> Float[Array, ""]:
    """Estimate the cost of a good jump: a low quantile of the `allowed` costs, or 1 if there are none.

    It needs a sort, so a large matrix contributes only some of its rows.
    """
    xp = array_module(costs)
    stride = 1 + costs.size // 2**16
    ranked = xp.sort(xp.where(allowed, costs, np.inf)[::stride].ravel())
    good = ranked[(GOOD_QUANTILE * allowed[::stride].sum()).astype(np.int32)]
    return xp.where(good < np.inf, good, 1)


def _target_shares(outlier_scores: Float[Array, "N-1"], layout: Layout) -> Float[Array, "S"]:
    """Give each state a log share of the sample, by the worst outlier in its segment or the join before."""
    xp = array_module(outlier_scores)
    steps = np.arange(len(outlier_scores))
    offsets = xp.asarray(steps) - xp.arange(len(steps) + 2)[:, None]
    # The span is widened, since a lasting disturbance begins before it stands out.
    shown = (offsets >= -layout.overlaps[0] - OUTLIER_FRAMES) & (offsets < layout.lengths[0] + OUTLIER_FRAMES)
    return -OUTLIER_PENALTY * xp.where(shown, outlier_scores, 0).max(1)
