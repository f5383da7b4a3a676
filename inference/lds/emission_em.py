"""The M step for the emissions: each column of values is regressed on z_t = (1, x_t).

A column's coefficients c are its mean and its loadings. Under the optional prior c ~ N(0, r / precision) they
are integrated out by variational Bayes, with q(c) = N(coefficients, r spread). Columns come in G tiles of M,
and those of a tile are known at the same steps, so they share one matrix. O(G n^2 (M + n)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from dtprob.inference.linalg import ROUNDINGS, column_sum, precise

# The prior precision of the mean, in observations: next to nothing, but enough for an unseen column.
MEAN_PRECISION = 1e-2
# Columns whose weights add up to less than this say nothing that float32 can use.
NO_WEIGHT = 1e-3


class Emission(NamedTuple):
    coefficients: Float[Array, "G n+1 M"]
    noise_variance: Float[Array, "G M"]
    spread_factor: Float[Array, "G n+1 n+1"] | None = None
    """Lower triangular F, with spread = F' F. The rows of held coefficients are zero."""
    precision: Float[Array, "n+1"] | None = None


class Regression(NamedTuple):
    """Expected sums over the steps at which each column is known."""

    gram: Float[Array, "G n+1 n+1"]
    """Of z z'."""
    cross: Float[Array, "G n+1 M"]
    """Of z y."""
    squares: Float[Array, "G M"]
    """Of y^2."""
    steps: Float[Array, "G"]
    """Of 1."""
    used: Float[Array, "G M"]
    """The weight of each column in whatever is pooled over the columns."""


def free_coefficients(fixed: frozenset[str], size: int) -> Float[Array, "size"]:
    """1 for each coefficient that is learnt, and 0 for each that is held."""
    return jnp.array(["mean" not in fixed] + ["loadings" not in fixed] * (size - 1), float)


def row_sum(left: Float[Array, "G rows M"], right: Float[Array, "G rows M"]) -> Float[Array, "G M"]:
    """(left * right).sum(1), written row by row so that XLA fuses it into one pass."""
    return jnp.asarray(sum(left[:, row] * right[:, row] for row in range(left.shape[1])))


@precise
def fit_emission(
    sums: Regression, emission: Emission, fixed: frozenset[str], shared_noise: bool, noise_floor: float
) -> Emission:
    """The best coefficients, noise and prior precision. What is `fixed`, or has no data, stays as it is."""
    gram, cross, squares = sums[:3]
    free = free_coefficients(fixed, gram.shape[1])
    factor, held = _inverse_factor(gram, free, emission.precision), jnp.zeros(())
    if fixed & {"mean", "loadings"}:
        held = (1 - free)[:, None] * emission.coefficients
        pull = gram @ held
        squares, cross = squares + row_sum(held, pull - 2 * cross), cross - pull
    if emission.precision is None:
        # Without a prior the matrix may be close to singular, and its inverse must not be formed.
        half = factor @ cross
        found, squares = factor.mT @ half, squares - row_sum(half, half)
    else:
        found = (factor.mT @ factor) @ cross
        squares -= row_sum(found, cross)

    noise_variance, weighted = emission.noise_variance, sums.used.sum() > NO_WEIGHT
    if "noise_variance" not in fixed:
        seen = sums.steps[:, None] > 0
        estimate = jnp.where(seen, squares / jnp.where(seen, sums.steps[:, None], 1), noise_variance)
        if shared_noise:
            pooled = jnp.vdot(squares, sums.used) / (sums.steps @ sums.used.sum(1))
            estimate = jnp.where(weighted, pooled, noise_variance)
        noise_variance = jnp.maximum(estimate, noise_floor)
    if emission.precision is None:
        return Emission(found + held, noise_variance)
    power = _coefficient_power(sums.used, found, noise_variance, factor)
    precision = jnp.where(weighted & (free > 0), 1 / power, emission.precision).at[0].set(MEAN_PRECISION)
    return Emission(found + held, noise_variance, factor, precision)


def _inverse_factor(gram: Array, free: Array, precision: Array | None) -> Float[Array, "G n+1 n+1"]:
    """F, such that F' F is the inverse of the free coefficients' posterior precision."""
    size, ridge = len(free), precision
    if ridge is None:
        # The faintest ridge settles the columns that have fewer values than coefficients.
        diagonal = jax.vmap(jnp.diag)(gram)[:, None]
        ridge = jnp.where(diagonal > 0, (size + ROUNDINGS) * jnp.finfo(gram.dtype).eps * diagonal, 1)
    eye = jnp.eye(size)
    lower = jnp.linalg.cholesky(jnp.outer(free, free) * (gram + ridge * eye) + jnp.diag(1 - free))
    return free * solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)


def _coefficient_power(
    used: Array, coefficients: Array, noise_variance: Array, spread_factor: Array
) -> Array:
    """The mean over the columns of E[c^2] / r."""
    total = column_sum((coefficients**2 * (used / noise_variance)[:, None]).sum(-1))
    return (total + used.sum(1) @ (spread_factor**2).sum(1)) / used.sum()
