"""The public closed-form estimates: principal components, and an autoregression on their scores.

Both steps are those of the video models, in `subspace` and `autoregression`. This module adds what series in
any units need: weights, missing values, standardised columns, and a first state that need not be stationary.

There are S sequences of T steps and N values. A *column* is the time series of one of those values. The n
scores at a step are its state x_t, and the *emissions* are the map y_t = mean + loadings' x_t + noise.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.checks import check_choice, check_count
from dtprob.core.errors import InputError
from dtprob.inference.lds.autoregression import RIDGE, least_squares, yule_walker
from dtprob.inference.lds.dynamics import Moments
from dtprob.inference.lds.sequences import Sequences, on_sequences
from dtprob.inference.lds.subspace import RESOLUTION, spectrum, with_fixed_signs
from dtprob.inference.lds.system import LinearSystem
from dtprob.inference.linalg import at_full_precision

METHODS = ("yule-walker", "least-squares")
# No value's noise starts below this share of its variance. EM is slow to recover from a smaller one.
MIN_NOISE_SHARE = 1e-3


def closed_form(
    values: ArrayLike,
    state_dim: int,
    *,
    lags: int = 1,
    method: str = "yule-walker",
    standardise: bool = True,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> LinearSystem:
    """Estimate a system without iteration, as a start for `em_step`. Its states have unit variance.

    It costs O(R N min(R, N)), where R is the total number of steps. A missing value counts as its column's
    mean.

    Args:
        values: (..., T, N). Any leading axes are independent sequences of the one system.
        state_dim: the number of states, n.
        lags: the order of the autoregression, p.
        method: "yule-walker" gives stable dynamics that start from their stationary law. "least-squares"
            allows any dynamics, even a unit root, and estimates the initial moments.
        standardise: scale the columns to equal variance first, so that their units do not matter. For
            pixels, which share a unit, False gives the usual principal components.
        observed: as for `kalman_filter`.
        weights: (...), how much each sequence counts; for example a mixture's responsibilities.
    """
    check_choice("method", method, METHODS)
    state_dim, lags = check_count("state_dim", state_dim), check_count("lags", lags)

    def estimate(data: Sequences) -> LinearSystem:
        num_sequences, steps, num_values = data.values.shape
        most = min(num_sequences * steps - 1, num_values)  # the rank of the centred values
        if state_dim > most:
            raise InputError(
                f"these values support at most {most} states, not {state_dim}; lower `state_dim`"
            )
        if lags >= steps:
            raise InputError(f"{steps} steps support at most {steps - 1} lags, not {lags}")
        return _estimate(data, state_dim, lags, method, bool(standardise))

    return on_sequences(estimate, values, observed, weights)


def _leading_directions(rows: Float[Array, "R N"], n: int) -> tuple[Float[Array, "N n"], Float[Array, "n"]]:
    """Find the n leading right singular vectors and values, from the smaller of the two Gram matrices."""
    tall = len(rows) >= rows.shape[1]
    squares, vectors = spectrum(rows.T @ rows if tall else rows @ rows.T, n)
    # The singular values are used as divisors, so their squares are kept above RESOLUTION, the least share of
    # the total that a float32 Gram matrix resolves. The second term is for data that is all zero.
    floor = RESOLUTION * jnp.sum(rows**2) + jnp.finfo(rows.dtype).tiny ** 0.5
    singular_values = jnp.sqrt(jnp.maximum(squares, floor))
    return with_fixed_signs(vectors if tall else rows.T @ vectors / singular_values), singular_values


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
@at_full_precision
def _estimate(data: Sequences, n: int, lags: int, method: str, standardise: bool) -> LinearSystem:
    """Fit the emissions by principal components, and then the dynamics to their scores."""
    tiny = jnp.finfo(data.values.dtype).tiny
    # Each sequence's share of the total weight. If all weights are 0, the shares are equal.
    shares = (data.weights + tiny) / jnp.sum(data.weights + tiny)
    states, loadings, noise, mean = _weighted_components(data, shares, n, standardise)

    # The estimators sum products of states, so a sequence's weight enters by its square root. They divide by
    # the number of all steps, so the weights are scaled to a mean of 1. They are typed for NumPy, but take
    # traced arrays too.
    weighted = [cast(np.ndarray, jnp.sqrt(len(shares) * shares)[:, None, None] * states)]
    if method == "yule-walker":
        transition, process_factor = yule_walker(weighted, lags)
        return LinearSystem(transition, process_factor, loadings, noise, mean)
    transition, process_factor = least_squares(weighted, lags, stable=False)
    initial_mean, initial_covariance = _initial_moments(states, shares, lags)
    return LinearSystem(transition, process_factor, loadings, noise, mean, initial_mean, initial_covariance)


def _weighted_components(
    data: Sequences, shares: Float[Array, "S"], n: int, standardise: bool
) -> tuple[Float[Array, "S T n"], Float[Array, "n N"], Float[Array, "N"], Float[Array, "N"]]:
    """Find n principal components. Return their scores, the loadings, the noise variance and the mean."""
    _, steps, num_values = data.values.shape
    tiny = jnp.finfo(data.values.dtype).tiny
    known = jnp.broadcast_to(data.known, data.values.shape)

    def column_means(terms: Float[Array, "S T N"]) -> Float[Array, "N"]:
        """Take each column's weighted mean over its known values."""
        sums = jnp.einsum("s,stn->n", shares, jnp.where(known, terms, 0))
        counts = jnp.einsum("s,stn->n", shares, known)
        return sums / jnp.maximum(counts, tiny)

    mean = column_means(data.values)
    mean += column_means(data.values - mean)  # a second pass makes a constant column's deviations exactly 0
    deviations = jnp.where(known, data.values - mean, 0)
    variances = column_means(deviations**2)
    # A column that never varies takes the mean variance, or 1 if no column varies.
    variances = jnp.where(variances > 0, variances, jnp.where(variances.any(), variances.mean(), 1))
    scales = jnp.sqrt(variances) if standardise else jnp.sqrt(variances.mean())

    # With these weights on the rows, the singular values are the standard deviations of the components.
    rows = jnp.sqrt(shares / steps)[:, None, None] * deviations / scales
    directions, singular_values = _leading_directions(rows.reshape(-1, num_values), n)
    states = (deviations / scales) @ (directions / singular_values)
    loadings = (directions * singular_values).T * scales
    noise = jnp.maximum(column_means((deviations - states @ loadings) ** 2), MIN_NOISE_SHARE * variances)
    return states, loadings, noise, mean


def _initial_moments(states: Float[Array, "S T n"], shares: Float[Array, "S"], lags: int) -> Moments:
    """Estimate the moments of the first history. The states before the first count as equal to it.

    With only a few sequences, the covariance of their first states is singular. So it is widened, as if by
    one more sequence whose first state has the variance 1. That one gets the share of a typical sequence,
    sum(shares^2), which is 1 / S if all are equal. The small RIDGE is what remains of this for very many.
    """
    first = jnp.tile(states[:, 0], lags)
    mean = shares @ first
    prior_variance = jnp.sum(shares**2) + RIDGE
    scatter = (shares * (first - mean).T) @ (first - mean)
    return mean, scatter + prior_variance * jnp.eye(len(mean))
