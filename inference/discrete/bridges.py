"""Markov chains that are given some states, that return to their first state, or that use all states evenly.

A chain takes K steps over S states. `weights` holds V matrices of unnormalised log weights for going from
state i to state j, and `kinds` gives the index of the matrix that each step uses.

The stitched texture, which replays a clip with jumps, has about one state for each frame, so S is new for
every clip. These functions therefore run in NumPy when their arguments are known, which compiles nothing, and
in JAX only when they are traced. `xp` is whichever of the two is in use.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.tracing import array_module, scan
from dtprob.inference.discrete.chains import Chain, Kinds, Weights
from dtprob.inference.linalg import at_full_precision

# The number of Sinkhorn iterations in `balance`.
BALANCING_STEPS = 150
# `_exp_below_peak` keeps its results above this root of the smallest normal floating-point number. With the
# square root, the product of two results would just avoid underflow; the extra 0.1 is a margin.
UNDERFLOW_ROOT = 2.1


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """Compute log(sum(exp(values))) along an axis. The result is -inf if all the values are -inf."""
    xp = array_module(values)
    peak = _finite_or_zero(values.max(axis, keepdims=True))
    return _log(xp.exp(values - peak).sum(axis)) + peak.squeeze(axis)


def bridge(weights: Weights, kinds: Kinds, first: ArrayLike, last: ArrayLike) -> Chain:
    """Condition a chain of K steps over S states on its first and its last state. It costs O(K S^2)."""
    return pinned(weights, kinds, {0: first, len(kinds): last})


def pinned(weights: Weights, kinds: Kinds, pins: Mapping[int, ArrayLike]) -> Chain:
    """Condition a chain on its states at some times, by passing messages backwards in O(K S^2).

    `pins` maps a number of steps to the state that the chain must be in after them. If no path meets all the
    pins, the result's `initial` is -inf everywhere.
    """
    xp = array_module(weights, kinds, dict(pins))
    weights, kinds = xp.asarray(weights), xp.asarray(kinds)
    states = xp.arange(weights.shape[-1])
    pin_times = xp.asarray(list(pins))
    pin_states = xp.asarray(list(pins.values()))

    def log_allowed(time: ArrayLike) -> Array:
        """Return 0 for each state that the pins allow at this time, and -inf for the others."""
        ruled_out = ((pin_times == time)[:, None] & (states != pin_states[:, None])).any(0)
        return xp.where(ruled_out, -np.inf, 0).astype(weights.dtype)

    def step_back(message: Array, time: Array) -> tuple[Array, Array]:
        """Compute the backward message at `time` from that at time + 1, and shift its maximum to 0.

        A message is the log weight, for each state, of all ways to go on from it that meet the pins.
        """
        before = log_sum_exp(weights[kinds[time]] + message) + log_allowed(time)
        return before - _finite_or_zero(before.max()), message

    first_message, messages = scan(xp, step_back, log_allowed(len(kinds)), np.arange(len(kinds))[::-1])
    return Chain(first_message - _finite_or_zero(log_sum_exp(first_message)), weights, kinds, messages[::-1])


@at_full_precision
def cycle_start(weights: Weights, counts: Sequence[int]) -> Float[Array, "S"]:
    """Compute the log probabilities of the first state of a chain that ends where it began.

    The chain takes counts[0] steps of the first kind, then counts[1] of the second, and so on. The
    probabilities are the normalised diagonal of the product of those matrices. Each power is found by
    repeated squaring, so K steps cost O(S^3 log K).
    """
    product = None
    for square, count in zip(weights, counts, strict=True):
        while count:
            if count % 2:
                product = square if product is None else _log_product(product, square)
            if count := count // 2:
                square = _log_product(square, square)
    assert product is not None
    return product.diagonal() - log_sum_exp(product.diagonal())


@at_full_precision
def balance(
    weights: Float[Array, "S S"], target: Float[Array, "S"], evenness: float
) -> tuple[Float[Array, "S"], Float[Array, "S"]]:
    """Find u and v that make exp(weights[i, j] + u[i] + v[j]) the joint law of two successive states.

    This is Sinkhorn's scaling with soft marginals. Row and column sums come out equal, so they are the
    stationary law of a chain that has no dead ends. `target` is the logarithm of the share of time that each
    state should get, up to a constant, and `evenness` says how strongly to insist on it. With infinite
    `evenness` the target is met. With 0, the result is the chain of maximal entropy, which lingers where the
    weights are best. States without a way in or out get -inf. Each iteration costs O(S^2).
    """
    xp = array_module(weights, target)
    alive = (weights > -np.inf).any(0) & (weights > -np.inf).any(1)
    exp_by_rows, row_peaks = _exp_below_peak(weights, 1)
    exp_by_columns, column_peaks = _exp_below_peak(weights, 0)

    def step(scales: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        """Take one iteration. `number` is returned only because `scan` needs an output."""
        row_scales, column_scales = scales
        row_factors, row_peak = _exp_below_peak(row_scales, 0)
        column_factors, column_peak = _exp_below_peak(column_scales, 0)
        # These are log sum_j exp(weights[i, j] + v[j]) for each i, and log sum_i exp(weights[i, j] + u[i])
        # for each j. The peaks that were taken out before exponentiating are added back.
        log_outflow = _finite_or_zero(_log(exp_by_rows @ column_factors) + row_peaks[:, 0] + column_peak)
        log_inflow = _finite_or_zero(_log(row_factors @ exp_by_columns) + column_peaks[0] + row_peak)
        # The chain of maximal entropy has the marginal outflow x inflow. Here `evenness` pulls that towards
        # the target.
        log_marginal = xp.where(
            alive, (log_outflow + log_inflow + evenness * target) / (1 + evenness), -np.inf
        )
        log_marginal = (log_marginal - log_sum_exp(log_marginal)).astype(weights.dtype)
        # The row sums would equal the marginal with u = log_marginal - log_outflow, and likewise for v. Each
        # scale moves halfway there, since full updates of both at once would oscillate.
        return (
            (row_scales + log_marginal - log_outflow) / 2,
            (column_scales + log_marginal - log_inflow) / 2,
        ), number

    start = xp.where(alive, 0, -np.inf).astype(weights.dtype)
    return scan(xp, step, (start, start), np.arange(BALANCING_STEPS))[0]


def _log_product(left: Array, right: Array) -> Array:
    """Compute log(exp(left) @ exp(right)), up to an additive constant."""
    left, row_peaks = _exp_below_peak(left, 1)
    right, column_peaks = _exp_below_peak(right, 0)
    product = _log(left @ right) + row_peaks + column_peaks
    return product - _finite_or_zero(product.max())


def _exp_below_peak(logs: Array, axis: int) -> tuple[Array, Array]:
    """Return exp(logs - peaks) and the peaks, which are the maxima along an axis.

    Small values are raised until their products cannot underflow, so that a possible path stays possible.
    """
    xp = array_module(logs)
    log_floor = float(np.log(np.finfo(logs.dtype).tiny)) / UNDERFLOW_ROOT
    peaks = _finite_or_zero(logs.max(axis, keepdims=True))
    return xp.where(logs > -np.inf, xp.exp(xp.maximum(logs - peaks, log_floor)), 0), peaks


def _log(values: Array) -> Array:
    """Take logarithms, without NumPy's warning at zero."""
    with np.errstate(divide="ignore"):
        return array_module(values).log(values)


def _finite_or_zero(values: Array) -> Array:
    xp = array_module(values)
    return xp.where(xp.isfinite(values), values, 0)
