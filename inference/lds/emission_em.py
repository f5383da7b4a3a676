"""The M step for the emissions: each column of values is regressed on z_t = (1, x_t).

A *column* is the time series of one observed value, such as one channel of one pixel. It follows
y_t = c' z_t + noise of variance r, where x_t is the hidden state of n entries. So its n + 1 coefficients c
are its mean and its loadings. `fixed` names the parameters that are not learnt.

Optionally, coefficient i has the prior N(0, r / precision_i), whose precisions are shared by all columns and
are learnt too. The coefficients are then integrated out by variational Bayes, with the approximate posterior
q(c) = N(coefficients, r spread). So the matrix *spread* is their covariance in units of the noise variance.

The columns are arranged in G *tiles* of M columns each. A tile is not a region of the picture, but a group of
columns that are observed at the same steps, and so share their Gram matrix and their spread. The M step costs
O(G n^2 (M + n)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from dtprob.inference.linalg import ROUNDINGS, at_full_precision, sum_first_axis

# The prior precision of a column's mean, as a number of observations. It has next to no effect, but it gives
# a proper posterior to a column that is never observed.
MEAN_PRECISION = 1e-2
# If the columns' weights add up to less than this, a weighted mean over them is unreliable in float32. The
# parameters that all columns share then keep their old values.
MIN_TOTAL_WEIGHT = 1e-3


class Emission(NamedTuple):
    """The parameters of all columns. The last two fields are None without the prior."""

    coefficients: Float[Array, "G n+1 M"]
    """Each column's mean, and then its n loadings."""
    noise_variance: Float[Array, "G M"]
    spread_factor: Float[Array, "G n+1 n+1"] | None = None
    """Lower triangular F, with spread = F' F. The rows of fixed coefficients are zero."""
    precision: Float[Array, "n+1"] | None = None
    """The prior precision of each coefficient, in units of 1 / r."""


class Regression(NamedTuple):
    """The sufficient statistics: expected sums over the steps at which each column is known."""

    gram: Float[Array, "G n+1 n+1"]
    """The sum of z z'."""
    cross: Float[Array, "G n+1 M"]
    """The sum of z y."""
    squares: Float[Array, "G M"]
    """The sum of y^2."""
    steps: Float[Array, "G"]
    """The number of those steps."""
    weights: Float[Array, "G M"]
    """The weight of each column in the estimates that all share: the precision, and any shared noise."""


def free_coefficients(fixed: frozenset[str], size: int) -> Float[Array, "size"]:
    """Return a mask over the `size` = n + 1 coefficients: 1 for one that is learnt, and 0 if it is fixed."""
    return jnp.array(["mean" not in fixed] + ["loadings" not in fixed] * (size - 1), float)


def dot_columns(left: Float[Array, "G rows M"], right: Float[Array, "G rows M"]) -> Float[Array, "G M"]:
    """Compute (left * right).sum(1), the dot product of each pair of columns.

    It is written row by row, so that XLA fuses it into one pass.
    """
    return jnp.asarray(sum(left[:, row] * right[:, row] for row in range(left.shape[1])))


@at_full_precision
def fit_emission(
    sums: Regression, emission: Emission, fixed: frozenset[str], shared_noise: bool, noise_floor: float
) -> Emission:
    """Fit the coefficients, the noise and the prior's precision. What is `fixed` keeps its value.

    So do the noise and the precision where there is no data for them. With `shared_noise` all columns get one
    noise variance. None falls below `noise_floor`.
    """
    gram, cross, squares = sums.gram, sums.cross, sums.squares
    free = free_coefficients(fixed, gram.shape[1])
    factor = _spread_factor(gram, free, emission.precision)

    # The free coefficients are fitted to what the fixed ones leave of y, so the sums become those of
    # y - held' z, where `held` has the fixed coefficients and zeros for the others.
    held = jnp.zeros(())
    if fixed & {"mean", "loadings"}:
        held = (1 - free)[:, None] * emission.coefficients
        held_cross = gram @ held
        squares = squares + dot_columns(held, held_cross - 2 * cross)
        cross = cross - held_cross

    if emission.precision is None:
        # Without a prior the Gram matrix may be close to singular, and its inverse must not be formed.
        whitened = factor @ cross
        fitted = factor.mT @ whitened
        residual_squares = squares - dot_columns(whitened, whitened)
    else:
        fitted = (factor.mT @ factor) @ cross
        residual_squares = squares - dot_columns(fitted, cross)

    has_weight = sums.weights.sum() > MIN_TOTAL_WEIGHT
    noise_variance = emission.noise_variance
    if "noise_variance" not in fixed:
        if shared_noise:
            pooled = jnp.vdot(residual_squares, sums.weights) / (sums.steps @ sums.weights.sum(1))
            estimate = jnp.where(has_weight, pooled, noise_variance)
        else:
            seen = sums.steps[:, None] > 0
            own = residual_squares / jnp.where(seen, sums.steps[:, None], 1)
            estimate = jnp.where(seen, own, noise_variance)
        noise_variance = jnp.maximum(estimate, noise_floor)
    if emission.precision is None:
        return Emission(fitted + held, noise_variance)

    mean_squares = _mean_squared_coefficients(sums.weights, fitted, noise_variance, factor)
    precision = jnp.where(has_weight & (free > 0), 1 / mean_squares, emission.precision)
    precision = precision.at[0].set(MEAN_PRECISION)  # the prior on the mean is not learnt
    return Emission(fitted + held, noise_variance, factor, precision)


def _spread_factor(
    gram: Float[Array, "G n+1 n+1"], free: Float[Array, "n+1"], precision: Float[Array, "n+1"] | None
) -> Float[Array, "G n+1 n+1"]:
    """Return F, such that F' F is the inverse of gram + diag(precision) among the free coefficients."""
    size, ridge = len(free), precision
    if ridge is None:
        # A ridge gives a solution to columns with fewer values than coefficients. It is as small as rounding
        # allows: a machine epsilon for each row of the factorisation, and ROUNDINGS more for the sums.
        diagonal = jax.vmap(jnp.diag)(gram)[:, None]
        ridge = jnp.where(diagonal > 0, (size + ROUNDINGS) * jnp.finfo(gram.dtype).eps * diagonal, 1)
    eye = jnp.eye(size)
    # The fixed coefficients get rows and columns of the identity, which are set to zero in the result.
    lower = jnp.linalg.cholesky(jnp.outer(free, free) * (gram + ridge * eye) + jnp.diag(1 - free))
    return free * solve_triangular(lower, jnp.broadcast_to(eye, lower.shape), lower=True)


def _mean_squared_coefficients(
    weights: Float[Array, "G M"],
    coefficients: Float[Array, "G n+1 M"],
    noise_variance: Float[Array, "G M"],
    spread_factor: Float[Array, "G n+1 n+1"],
) -> Float[Array, "n+1"]:
    """Return the weighted mean over the columns of E[c^2] / r. Its inverse is the best prior precision."""
    # E[c^2] / r = E[c]^2 / r + the diagonal of the spread, which is the same throughout a tile.
    of_means = sum_first_axis((coefficients**2 * (weights / noise_variance)[:, None]).sum(-1))
    spread_diagonals = (spread_factor**2).sum(1)
    return (of_means + weights.sum(1) @ spread_diagonals) / weights.sum()
