"""The public closed-form estimates: principal components, and an autoregression on their scores.

Both steps are those of the video models, in `subspace` and `autoregression`. This module adds what series in
any units need: weights, missing values, standardised columns, and a start that need not be stationary.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.checks import check_choice, check_count
from dtprob.core.errors import InputError
from dtprob.inference.lds.autoregression import RIDGE, least_squares, yule_walker
from dtprob.inference.lds.sequences import Sequences, on_sequences
from dtprob.inference.lds.subspace import RESOLUTION, spectrum, with_fixed_signs
from dtprob.inference.lds.system import LinearSystem
from dtprob.inference.linalg import precise

METHODS = ("yule-walker", "least-squares")
# No value's noise starts below this share of its variance. EM is slow to leave a smaller one.
LEAST_NOISE = 1e-3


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
    """A system estimated without iteration, as a start for `em_step`. Its states have unit variance.

    It costs O(R N min(R, N)) for R steps in all. A missing value counts as its column's mean.

    Args:
        values: (..., T, N). Any leading axes are independent sequences of the one system.
        method: "yule-walker" gives stable dynamics that start from their stationary law. "least-squares"
            allows any, a unit root too, and estimates the initial moments.
        standardise: scale the columns to equal variance first, so that their units do not matter. For
            pixels, which share a unit, False gives the usual principal components.
        observed: as for `kalman_filter`.
        weights: (...), how much each sequence counts; for example a mixture's responsibilities.
    """
    check_choice("method", method, METHODS)
    state_dim, lags = check_count("state_dim", state_dim), check_count("lags", lags)

    def estimate(data: Sequences) -> LinearSystem:
        count, steps, width = data.values.shape
        if state_dim > (most := min(count * steps - 1, width)):
            raise InputError(
                f"these values support at most {most} states, not {state_dim}; lower `state_dim`"
            )
        if lags >= steps:
            raise InputError(f"{steps} steps support at most {steps - 1} lags, not {lags}")
        return _estimate(data, state_dim, lags, method, bool(standardise))

    return on_sequences(estimate, values, observed, weights)


def _directions(rows: Float[Array, "R N"], n: int) -> tuple[Float[Array, "N n"], Float[Array, "n"]]:
    """The n leading right singular vectors and values, from the smaller of the two Gram matrices."""
    tall = len(rows) >= rows.shape[1]
    squares, vectors = spectrum(rows.T @ rows if tall else rows @ rows.T, n)
    lengths = jnp.sqrt(
        jnp.maximum(squares, RESOLUTION * jnp.sum(rows**2) + jnp.finfo(rows.dtype).tiny ** 0.5)
    )
    return with_fixed_signs(vectors if tall else rows.T @ vectors / lengths), lengths


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
@precise
def _estimate(data: Sequences, n: int, lags: int, method: str, standardise: bool) -> LinearSystem:
    (_, steps, width), tiny = data.values.shape, jnp.finfo(data.values.dtype).tiny
    shares = (data.weights + tiny) / jnp.sum(data.weights + tiny)
    known = jnp.broadcast_to(data.known, data.values.shape)

    def column_means(terms: Array) -> Array:
        sums, counts = (jnp.einsum("s,stn->n", shares, a) for a in (jnp.where(known, terms, 0), known))
        return sums / jnp.maximum(counts, tiny)

    mean = column_means(data.values)
    mean += column_means(data.values - mean)  # a second pass makes a constant column exactly zero
    deviations = jnp.where(known, data.values - mean, 0)
    variances = column_means(deviations**2)
    # A column that never varies takes the others' scale.
    variances = jnp.where(variances > 0, variances, jnp.where(variances.any(), variances.mean(), 1))
    scales = jnp.sqrt(variances) if standardise else jnp.sqrt(variances.mean())
    rows = jnp.sqrt(shares / steps)[:, None, None] * deviations / scales
    directions, lengths = _directions(rows.reshape(-1, width), n)
    states, loadings = (deviations / scales) @ (directions / lengths), (directions * lengths).T * scales
    noise = jnp.maximum(column_means((deviations - states @ loadings) ** 2), LEAST_NOISE * variances)

    # The estimators sum products of states, so a sequence's weight enters by its square root.
    weighted = [jnp.sqrt(len(shares) * shares)[:, None, None] * states]
    if method == "yule-walker":
        return LinearSystem(*yule_walker(weighted, lags), loadings, noise, mean)  # type: ignore[arg-type]
    system = LinearSystem(*least_squares(weighted, lags, stable=False), loadings, noise, mean)  # type: ignore[arg-type]
    # The states before the first count as equal to it. One imagined sequence of variance 1 widens the law.
    first = jnp.tile(states[:, 0], lags)
    centre, imagined = shares @ first, jnp.sum(shares**2) + RIDGE
    scatter = (shares * (first - centre).T) @ (first - centre)
    return system._replace(initial_mean=centre, initial_covariance=scatter + imagined * jnp.eye(len(centre)))
