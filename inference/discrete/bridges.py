"""Markov chains that are given some states, that return to their first state, or that use all states evenly.

The number of states is a clip's number of frames, and so is new for every clip. These functions therefore
run in NumPy when their arguments are known, which compiles nothing, and in JAX only when they are traced.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.tracing import array_module, scan
from dtprob.inference.discrete.chains import Chain, Kinds, Weights
from dtprob.inference.linalg import precise

# The number of Sinkhorn iterations in `balance`.
BALANCING_STEPS = 150


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """Compute log(sum(exp(values))) along an axis. The result is -inf where all the values are."""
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
        before = log_sum_exp(weights[kinds[time]] + message) + log_allowed(time)
        return before - _finite_or_zero(before.max()), message

    first, messages = scan(xp, step_back, log_allowed(len(kinds)), np.arange(len(kinds))[::-1])
    return Chain(first - _finite_or_zero(log_sum_exp(first)), weights, kinds, messages[::-1])


@precise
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


@precise
def balance(
    weights: Float[Array, "S S"], target: Float[Array, "S"], evenness: float
) -> tuple[Float[Array, "S"], Float[Array, "S"]]:
    """Find log row and column scales u and v that make weights + u + v the law of a stationary step.

    This is Sinkhorn's scaling with soft marginals. Row and column sums come out equal, so the chain has no
    dead ends. With infinite `evenness` their logarithms are `target`, up to a constant. With 0, it is the
    chain of maximal entropy, which lingers where the weights are best. States without a way in or out get
    -inf. Each iteration costs O(S^2).
    """
    xp = array_module(weights, target)
    alive = (weights > -np.inf).any(0) & (weights > -np.inf).any(1)
    by_rows, row_peaks = _exp_below_peak(weights, 1)
    by_columns, column_peaks = _exp_below_peak(weights, 0)

    def step(scales: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        rows, columns = scales
        row_factors, row_peak = _exp_below_peak(rows, 0)
        column_factors, column_peak = _exp_below_peak(columns, 0)
        log_outflow = _finite_or_zero(_log(by_rows @ column_factors) + row_peaks[:, 0] + column_peak)
        log_inflow = _finite_or_zero(_log(row_factors @ by_columns) + column_peaks[0] + row_peak)
        log_marginal = xp.where(
            alive, (log_outflow + log_inflow + evenness * target) / (1 + evenness), -np.inf
        )
        log_marginal = (log_marginal - log_sum_exp(log_marginal)).astype(weights.dtype)
        # Each scale moves halfway, since full updates of both at once would oscillate.
        return ((rows + log_marginal - log_outflow) / 2, (columns + log_marginal - log_inflow) / 2), number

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
    # The product of two values at this floor is still a normal floating-point number.
    floor = float(np.log(np.finfo(logs.dtype).tiny)) / 2.1
    peaks = _finite_or_zero(logs.max(axis, keepdims=True))
    return xp.where(logs > -np.inf, xp.exp(xp.maximum(logs - peaks, floor)), 0), peaks


def _log(values: Array) -> Array:
    """Take logarithms, without NumPy's warning at zero."""
    with np.errstate(divide="ignore"):
        return array_module(values).log(values)


def _finite_or_zero(values: Array) -> Array:
    xp = array_module(values)
    return xp.where(xp.isfinite(values), values, 0)
