"""Markov chains that are given some states, that return to their first state, or that use all states evenly.

The number of states is a clip's number of frames, and so is new for every clip. These functions therefore
run in NumPy when their arguments are known, which compiles nothing, and in JAX only when they are traced.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.tracing import array_module, scan
from dtprob.inference.discrete.chains import Chain, Kinds, Weights
from dtprob.inference.linalg import precise

BALANCING_STEPS = 150


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """It is -inf where all the values are."""
    xp = array_module(values)
    peak = _finite(values.max(axis, keepdims=True))
    return _log(xp.exp(values - peak).sum(axis)) + peak.squeeze(axis)


def bridge(weights: Weights, kinds: Kinds, first: ArrayLike, last: ArrayLike) -> Chain:
    """The chain, given its first and its last state. O(K S^2)."""
    return pinned(weights, kinds, {0: first, len(kinds): last})


def pinned(weights: Weights, kinds: Kinds, pins: Mapping[int, ArrayLike]) -> Chain:
    """The chain, given its state after some numbers of steps. Without such a path, `initial` is all -inf."""
    xp = array_module(weights, kinds, dict(pins))
    weights, kinds = xp.asarray(weights), xp.asarray(kinds)
    states, times = xp.arange(weights.shape[-1]), xp.asarray(list(pins))
    wanted = xp.asarray(list(pins.values()))

    def allowed(time: ArrayLike) -> Array:
        ruled_out = ((times == time)[:, None] & (states != wanted[:, None])).any(0)
        return xp.where(ruled_out, -np.inf, 0).astype(weights.dtype)

    def step_back(message: Array, time: Array) -> tuple[Array, Array]:
        before = log_sum_exp(weights[kinds[time]] + message) + allowed(time)
        return before - _finite(before.max()), message

    first, messages = scan(xp, step_back, allowed(len(kinds)), np.arange(len(kinds))[::-1])
    return Chain(first - _finite(log_sum_exp(first)), weights, kinds, messages[::-1])


@precise
def cycle_start(weights: Weights, counts: Sequence[int]) -> Float[Array, "S"]:
    """The log probabilities of the first state, given that the last is the same. O(S^3 log K).

    The chain takes counts[0] steps of the first kind, then counts[1] of the second, and so on. Each power
    of a matrix is found by repeated squaring.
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
    """Log scales u and v of the rows and columns, which make weights + u + v the law of a stationary step.

    This is Sinkhorn's scaling with soft marginals. Row and column sums come out equal, so the chain has no
    dead ends. With infinite `evenness` their logarithms are `target`, up to a constant. With 0, it is the
    chain of maximal entropy, which lingers where the weights are best. States without a way in or out get
    -inf. O(S^2) a step.
    """
    xp = array_module(weights, target)
    alive = (weights > -np.inf).any(0) & (weights > -np.inf).any(1)
    (by_rows, row_peaks), (by_columns, column_peaks) = _scaled(weights, 1), _scaled(weights, 0)

    def step(scales: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        rows, columns = scales
        (row_factors, row_peak), (column_factors, column_peak) = _scaled(rows, 0), _scaled(columns, 0)
        out = _finite(_log(by_rows @ column_factors) + row_peaks[:, 0] + column_peak)
        into = _finite(_log(row_factors @ by_columns) + column_peaks[0] + row_peak)
        share = xp.where(alive, (out + into + evenness * target) / (1 + evenness), -np.inf)
        share = (share - log_sum_exp(share)).astype(weights.dtype)
        # Half steps, since whole ones on both sides at once would swing.
        return ((rows + share - out) / 2, (columns + share - into) / 2), number

    start = xp.where(alive, 0, -np.inf).astype(weights.dtype)
    return scan(xp, step, (start, start), np.arange(BALANCING_STEPS))[0]


def _log_product(left: Array, right: Array) -> Array:
    """log(exp(left) @ exp(right)), less a constant."""
    (left, row_peaks), (right, column_peaks) = _scaled(left, 1), _scaled(right, 0)
    product = _log(left @ right) + row_peaks + column_peaks
    return product - _finite(product.max())


def _scaled(logs: Array, axis: int) -> tuple[Array, Array]:
    """exp(logs - peaks), and the peaks along an axis.

    Small values are raised until their products cannot underflow, so that a possible path stays possible.
    """
    xp, floor = array_module(logs), float(np.log(np.finfo(logs.dtype).tiny)) / 2.1
    peaks = _finite(logs.max(axis, keepdims=True))
    return xp.where(logs > -np.inf, xp.exp(xp.maximum(logs - peaks, floor)), 0), peaks


def _log(values: Any) -> Array:
    with np.errstate(divide="ignore"):
        return array_module(values).log(values)


def _finite(values: Any) -> Array:
    xp = array_module(values)
    return xp.where(xp.isfinite(values), values, 0)
