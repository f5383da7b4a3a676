"""The Markov chain over source times: which moment of a clip may follow which (Schödl et al., 2000).

A sample is a sequence of segments, each of which plays a run of the footage. State i is the source frame with
which a segment begins, so N frames give the S = N + 1 states 0 to N. The segment lasts `length` frames. Its
last `overlap` frames are a join: a transition to the frames that lead up to the next state, j. So j = i +
length plays on, and any other j is a jump. A kind of segment is a pair of a length and an overlap. The
first kind is the usual one, and any others serve to give a loop its exact length.

The frames here are small copies, whose pixels are called cells. `variety`, the user's setting, is 0 for the
fewest and safest jumps. From 1, the default, nearly every segment ends in a jump.

Everything here runs in NumPy when the footage is known, and in JAX when it is traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.tracing import array_module
from dtprob.inference.discrete.bridges import balance, log_sum_exp
from dtprob.inference.linalg import at_full_precision

# A good jump is one whose cost, from `join_costs`, is at this quantile. A jump's excess is its cost over a
# good jump's, less 1.
GOOD_QUANTILE = 0.03
# The floor of a good jump's cost in that ratio, for footage that repeats exactly.
LEAST_GOOD_COST = 1e-4
# The quantile is estimated from at most about this many costs.
MOST_SORTED_COSTS = 2**16
# A jump with a positive excess loses COST_PENALTY * log(1 + excess) / (1 + variety) of log weight.
COST_PENALTY = 20.0
# The log weight of playing on, relative to a good jump, at variety 0.
PLAY_ON_BONUS = 6.0
# That log weight falls by this much for each unit of variety. It stops halfway to a short jump's penalty.
PLAY_ON_DECAY = 18.0
# The log weight that a short jump loses. Backwards it is seen as a stutter, and forwards as a lurch.
SHORT_JUMP_PENALTY = 30.0
# A jump forwards is short if it skips less than this share of the layout's `memory`. A larger share would
# rule out the preferred stride in a brief clip, whose samples would then swing between two places.
LURCH_SHARE = 0.25
# At variety 0, a jump back by the share r of the longest possible one loses this times 1 - r^2.
EARLY_REPEAT_PENALTY = 30.0
# From variety 1, each segment should begin this share of the clip after the last; see `_stride_penalty`.
GOLDEN_SHARE = (5**0.5 - 1) / 2
# If the starts of segments range over no more than this many joins, there is room for only a few places. The
# stride is then two thirds of the range, which goes round three of them.
BRIEF_SPAN_JOINS = 4
# A jump that misses the stride by this share of a join loses one unit of log weight.
STRIDE_TOLERANCE = 0.2
# That loss grows with the square of the miss, up to this much log weight.
MOST_STRIDE_PENALTY = 12.0
# In a periodic clip, a jump may miss the phase by this share of a cycle for free.
PHASE_TOLERANCE = 0.025
# The log weight that it loses for the square of any further miss, in units of that tolerance.
PHASE_PENALTY = 40.0
# In a periodic clip, a jump's excess is capped at this.
MOST_PERIODIC_EXCESS = 2.0
# An outlier is a run of frames that changes far more than the rest of the clip. A run has this many frames,
# and its change is the median over them.
OUTLIER_FRAMES = 15
# A run is an outlier if it changes this many times as much as is usual.
OUTLIER_RATIO = 2.1
# The usual change is this quantile of the changes between frames.
USUAL_QUANTILE = 0.7
# An outlier that changes x times as much as that limit has its share of the sample divided by x to this
# power.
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
    """The viewer's memory, in frames. A jump back of up to this many is seen as a stutter."""
    period: float | None
    """The period of the motion, if it repeats."""


class Similarity(NamedTuple):
    """All that the chain needs to know of the frames."""

    gram: Float[Array | np.ndarray, "N N"]
    """The inner products of the frames, after their mean frame is subtracted."""
    outlier_scores: Float[Array, "N-1"]
    """For each step between frames, log(change around it / limit for an outlier), clipped to [0, 1]."""


class Jumps(NamedTuple):
    """The balanced chain over the S = N + 1 states."""

    weights: Float[Array, "kinds S S"]
    """The log weight of a step from the row's state to the column's, for each kind of segment."""
    stationary: Float[Array, "S"]
    """The log probabilities of the states in an endless sample."""
    future: Float[Array, "S"]
    """An endless sample's backward message: a step from i has the law softmax(weights[0, i] + future)."""


@at_full_precision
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
    # Each cell is measured against its own mean. A third of all cells' mean is added, so that noise in a
    # still cell counts for little.
    usual_power = step_power.mean(0) + step_power.mean() / 3 + 1e-12
    change = xp.sqrt(step_power / usual_power).mean(1)
    usual_change = xp.quantile(change, USUAL_QUANTILE) + 1e-6
    nearby = np.arange(len(change))[:, None] + np.arange(OUTLIER_FRAMES) - OUTLIER_FRAMES // 2
    run_change = xp.median(change[nearby.clip(0, len(change) - 1)], axis=1)
    scores = xp.log(xp.clip(run_change / (OUTLIER_RATIO * usual_change), 1, np.e))
    # In a clip that is still for most of the time, the moving stretch is the subject, so nothing is an
    # outlier.
    mostly_moves = xp.median(step_power.max(1)) > VISIBLE_STEP**2
    return scores * mostly_moves


def join_costs(gram: Float[Array | np.ndarray, "N N"], overlap: int) -> Float[Array, "S S"]:
    """Compute the squared distance between the `overlap` frames before each pair of states.

    For two such runs a and b, the cost is |a - b|^2 / (|a|^2 + |b|^2), which is about 1 if they are
    unrelated. Without the division, stretches of low contrast would seem to match best. The costs have no
    meaning before state `overlap`. It takes O(N^2 log overlap).
    """
    xp = array_module(gram)

    def delayed(matrix: Array | np.ndarray, frames: int) -> Array:
        """Return the (S, S) matrix whose entry (i, j) is matrix[i - frames, j - frames], padded with 0."""
        return xp.pad(matrix, (frames, 0))[: len(gram) + 1, : len(gram) + 1]

    # products[i, j] is the sum of gram[i - k, j - k] for k from 1 to `overlap`. `window` holds such sums of
    # 2^bit terms, and one is added for each binary digit of `overlap` that is set.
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
    by_overlap = {
        overlap: _jump_weights(similarity.gram, layout, overlap, variety) for overlap in layout.overlaps
    }

    def segment_weights(length: int, overlap: int) -> Array:
        """Weigh the steps of one kind of segment. A segment has to lie within one clip."""
        leaving = np.minimum(states + length, states[-1])
        fits = (states + length <= states[-1]) & (clip == clip[leaving])
        return xp.where(fits[:, None], by_overlap[overlap][leaving], -np.inf)

    weights = xp.stack(list(map(segment_weights, layout.lengths, layout.overlaps)))
    row_scaling, column_scaling = balance(
        weights[0], _target_shares(similarity.outlier_scores, layout), EVENNESS
    )
    # In the balanced chain, log p(j | i) = weights[i, j] + column_scaling[j] - future[i], where `future`
    # normalises each row. So each inner state of a path adds column_scaling - future to its log probability.
    # That term is added to the weights. Their sum along a path is then its log probability given both ends,
    # up to a constant, which is what loops and key frames need.
    future = log_sum_exp(weights[0] + column_scaling)
    # A state is alive if it has both a way in and a way out.
    alive = (column_scaling > -np.inf) & (future > -np.inf)
    weights += xp.where(alive, column_scaling, 0) - xp.where(alive, future, 0)
    stationary = row_scaling + future - log_sum_exp(row_scaling + future)
    return Jumps(weights, stationary, xp.where(alive, future, -np.inf))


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
    # This is negative for a jump forwards. A jump to another clip counts as the longest jump back.
    frames_back = xp.where(same_clip, states[:, None] - states, len(gram))
    # When jumps are rare, a frame is seen again after just the length of a jump back. So as the variety falls
    # to 0, the shortest allowed jump back grows to half of the clip. Periodic motion repeats anyway, and is
    # exempt.
    jump_rarity = max(1 - variety, 0) * (layout.period is None)
    memory = layout.memory + jump_rarity * max(max(layout.clips) // 2 - 1 - layout.memory, 0)
    is_short = (frames_back <= memory) & (frames_back > -LURCH_SHARE * memory)

    costs = join_costs(gram, overlap)
    good_cost = _good_cost(costs, possible & (frames_back > memory))
    excess = (costs - good_cost) / xp.maximum(good_cost, LEAST_GOOD_COST)
    # Only a long jump back is rewarded for beating a good jump, since those are what a long sample needs. Any
    # other may match well only because it is short.
    excess = xp.where(frames_back > memory, excess, xp.maximum(excess, 0))
    penalty = xp.where(is_short, SHORT_JUMP_PENALTY, 0).astype(gram.dtype)
    if layout.period is None:
        reach = xp.clip(frames_back / (max(layout.clips) - overlap), 0, 1)
        penalty += jump_rarity * EARLY_REPEAT_PENALTY * (1 - reach**2)
        penalty += (1 - jump_rarity) * same_clip * _stride_penalty(frames_back, max(layout.clips), overlap)
    else:
        # A loop that is no whole number of cycles has to slip in phase. The cost levels off for large slips,
        # and so would favour one large slip. A squared penalty spreads the slip over all the joins.
        cycles = xp.where(same_clip, frames_back / layout.period, 0)
        phase_error = abs(cycles - xp.round(cycles))
        penalty += PHASE_PENALTY * xp.maximum(phase_error / PHASE_TOLERANCE - 1, 0) ** 2
        excess = xp.minimum(excess, MOST_PERIODIC_EXCESS)
    # The absolute value keeps the branch that is not taken from being NaN.
    weights = -COST_PENALTY / (1 + variety) * xp.where(excess > 0, xp.log1p(abs(excess)), excess) - penalty
    playing_on = max(PLAY_ON_BONUS - PLAY_ON_DECAY * variety, -SHORT_JUMP_PENALTY / 2)
    return xp.where(possible, xp.where(frames_back == 0, playing_on, weights), -np.inf)


def _stride_penalty(frames_back: Float[Array, "S S"], clip_length: int, overlap: int) -> Float[Array, "S S"]:
    """Penalise jumps that miss the stride that is preferred when joins are frequent.

    Each segment should begin `GOLDEN_SHARE` of the clip after the last, wrapping round at its end. Such
    strides visit every part of the clip before they come back to any. Jumps at random would often come back
    within a few segments. A brief clip has a stride of its own; see `BRIEF_SPAN_JOINS`.
    """
    xp = array_module(frames_back)
    # Frequent joins make each segment `overlap` frames long. Its start then lies in a range of `span` frames,
    # and is overlap - frames_back after the last start.
    span = max(clip_length - 2 * overlap, 1)
    stride = GOLDEN_SHARE if span > BRIEF_SPAN_JOINS * overlap else 2 / 3
    miss = (overlap - frames_back) / span - stride
    frames_off = abs(miss - xp.round(miss)) * span  # Whole turns round the clip do not count.
    return xp.minimum((frames_off / (STRIDE_TOLERANCE * overlap)) ** 2, MOST_STRIDE_PENALTY)


def _good_cost(costs: Float[Array, "S S"], allowed: Bool[Array, "S S"]) -> Float[Array, ""]:
    """Estimate the cost of a good jump: a low quantile of the `allowed` costs, or 1 if there are none.

    It needs a sort, so a large matrix contributes only some of its rows.
    """
    xp = array_module(costs)
    stride = 1 + costs.size // MOST_SORTED_COSTS
    ranked = xp.sort(xp.where(allowed, costs, np.inf)[::stride].ravel())
    good = ranked[(GOOD_QUANTILE * allowed[::stride].sum()).astype(np.int32)]
    return xp.where(good < np.inf, good, 1)


def _target_shares(outlier_scores: Float[Array, "N-1"], layout: Layout) -> Float[Array, "S"]:
    """Return the unnormalised log share of the sample that each state should get.

    It falls with the worst outlier in the state's segment, or in the join that leads to it.
    """
    xp = array_module(outlier_scores)
    steps = np.arange(len(outlier_scores))
    # How far each of the N - 1 steps lies after each of the N + 1 states.
    offsets = xp.asarray(steps) - xp.arange(len(steps) + 2)[:, None]
    # The span is widened, since a lasting disturbance begins before it stands out.
    shown = (offsets >= -layout.overlaps[0] - OUTLIER_FRAMES) & (offsets < layout.lengths[0] + OUTLIER_FRAMES)
    return -OUTLIER_PENALTY * xp.where(shown, outlier_scores, 0).max(1)
