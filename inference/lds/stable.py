"""A smooth one-to-one map from unconstrained numbers to all stable autoregressions.

The autoregression has p lags and states of n entries. Any n x n matrix W gives a contraction K = R^-1 W,
whose singular values are below 1, where R is the Cholesky factor of I + W W'. With p contractions as its
partial autocorrelations, Whittle's recursion builds a stable autoregression that has a chosen stationary
covariance. So a sampler or an optimiser can move the W freely and never leave the stable set.

Whittle's recursion is the Levinson-Durbin recursion for vectors. It adds one lag at a time to two predictors
of a state: the forward one from the states before it, and the backward one from the states after it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, stationary_covariance
from dtprob.inference.linalg import at_full_precision


class _Predictor(NamedTuple):
    """The best linear predictor of a state from the few states just before it, or just after it."""

    coefficients: list[Float[Array, "n n"]]
    """A matrix for each lag, the nearest first."""
    error_factor: Float[Array, "n n"]
    """A factor of the covariance of its error."""


def _extend(
    predictor: _Predictor,
    opposite: _Predictor,
    correlation: Float[Array, "n n"],
    error_shrink: Float[Array, "n n"],
) -> _Predictor:
    """Add a lag with the partial autocorrelation K to one predictor, given the one of the other direction.

    `error_shrink` is a factor of I - K K', the share of the error's covariance that the new lag leaves.
    """
    # The new lag gets the coefficient A_new, and each older A_j becomes A_j - A_new (opposite A)_{new - j}.
    new_coefficient = predictor.error_factor @ correlation @ jnp.linalg.inv(opposite.error_factor)
    pairs = zip(predictor.coefficients, opposite.coefficients[::-1], strict=True)
    corrected = [own - new_coefficient @ mirrored for own, mirrored in pairs]
    return _Predictor([*corrected, new_coefficient], predictor.error_factor @ error_shrink)


def _add_lag(
    forward: _Predictor, backward: _Predictor, free: Float[Array, "n n"]
) -> tuple[_Predictor, _Predictor]:
    """Take one step of Whittle's recursion, with the unconstrained matrix W as `free`."""
    eye = jnp.eye(len(free), dtype=free.dtype)
    left, right = (jnp.linalg.inv(jnp.linalg.cholesky(eye + w @ w.T)) for w in (free, free.T))
    # K = left W. Then I - K K' = left left', and I - K'K = (I + W'W)^-1 = right' right.
    return _extend(forward, backward, left @ free, left), _extend(backward, forward, (left @ free).T, right.T)


@at_full_precision
def stable_dynamics(free: Float[Array, "p n n"], scale: Float[Array, "n n"]) -> Dynamics:
    """Build stable dynamics from a matrix W for each lag. A state's covariance is then `scale @ scale.T`."""
    forward = backward = _Predictor([], scale)
    for matrix in free:
        forward, backward = _add_lag(forward, backward, matrix)
    return Dynamics(jnp.concatenate(forward.coefficients, 1), forward.error_factor)


@at_full_precision
def unconstrain(dynamics: Dynamics) -> tuple[Float[Array, "p n n"], Float[Array, "n n"]]:
    """Invert `stable_dynamics`: return the W, and a lower triangular scale. The noise must have full rank."""
    n, size = dynamics.transition.shape
    covariance = stationary_covariance(dynamics)
    # Entry j is Cov(x_t, x_{t-j}), for j from 0 to p.
    autocovariances = [covariance[:n, :n], *jnp.split(dynamics.transition @ covariance, size // n, axis=1)]
    scale = jnp.linalg.cholesky(autocovariances[0])
    forward = backward = _Predictor([], scale)
    free = []
    for lag in range(1, len(autocovariances)):
        explained = sum(a @ autocovariances[lag - j] for j, a in enumerate(forward.coefficients, 1))
        # The partial autocorrelation K is the covariance of the two predictors' errors, each whitened.
        half_whitened = jnp.linalg.solve(forward.error_factor, autocovariances[lag] - explained)
        correlation = half_whitened @ jnp.linalg.inv(backward.error_factor).T
        # This undoes K = left W of `_add_lag`, since left is the Cholesky factor of I - K K'.
        left = jnp.linalg.cholesky(jnp.eye(n) - correlation @ correlation.T)
        free.append(jnp.linalg.solve(left, correlation))
        forward, backward = _add_lag(forward, backward, free[-1])
    return jnp.stack(free), scale
