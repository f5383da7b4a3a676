"""The M step for stationary dynamics.

The first state has the stationary law, which depends on the dynamics, so the maximum has no closed
form. The usual regression, which ignores that state, proposes new dynamics. The step towards them
is halved until it is stable and gains on the exact expected log density, so EM stays monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from dtprob.inference.lds.autoregression import Shrinkage
from dtprob.inference.lds.dynamics import Dynamics, is_stable, stationary_covariance
from dtprob.inference.lds.kalman import Smoothed
from dtprob.inference.linalg import column_sum, log_det_triangular, precise, symmetrise

HALVINGS = 8
# Closer to 1 than this, float32 no longer gives the stationary covariance to a part in a thousand.
MAX_RADIUS = 0.9999


class Transitions(NamedTuple):
    """Expected sufficient statistics, which add over sequences. w stacks x_{t+1} on the history h_t."""

    products: Float[Array, "n+d n+d"]
    """The sum of w w'."""
    steps: Float[Array, ""]
    first: Float[Array, "d d"]
    """The sum of h_1 h_1'."""
    sequences: Float[Array, ""]


@precise
def expected_transitions(smoothed: Smoothed, n: int) -> Transitions:
    means, covariances = smoothed.means, smoothed.covariances
    windows = jnp.concatenate([means[1:, :n], means[:-1]], 1)
    total, cross = column_sum(covariances), column_sum(smoothed.cross_covariances)[:n]
    spread = jnp.block([[(total - covariances[0])[:n, :n], cross], [cross.T, total - covariances[-1]]])
    first = covariances[0] + jnp.outer(means[0], means[0])
    return Transitions(
        windows.T @ windows + spread, jnp.asarray(len(windows), means.dtype), first, jnp.ones(())
    )


def _gaussian(covariance: Array, scatter: Array, count: Array) -> Array:
    """The log density of `count` zero-mean vectors with this scatter, less its constant."""
    lower = jnp.linalg.cholesky(covariance)
    return -count * log_det_triangular(lower) - jnp.trace(cho_solve((lower, True), scatter)) / 2


def _residual_scatter(transition: Array, products: Array) -> Array:
    residual = jnp.concatenate([jnp.eye(len(transition), dtype=transition.dtype), -transition], 1)
    return symmetrise(residual @ products @ residual.T)


@precise
def log_prior(dynamics: Dynamics, prior: Shrinkage) -> Float[Array, ""]:
    """The log density of the dynamics under the conjugate prior, up to a constant."""
    transition, factor = dynamics
    return _gaussian(factor @ factor.T, _residual_scatter(transition, prior.products), prior.steps)


@precise
def update_dynamics(
    dynamics: Dynamics,
    moments: Transitions,
    prior: Shrinkage | None = None,
    *,
    hold_transition: bool = False,
    hold_noise: bool = False,
) -> Dynamics:
    """Dynamics that are no worse. The process factor must be square and of full rank to move."""
    n = len(dynamics.transition)
    products, count = moments.products, moments.steps
    if prior is not None:
        products, count = products + prior.products, count + prior.steps

    def score(candidate: Dynamics) -> Array:
        steps = log_prior(candidate, Shrinkage(products, count))
        return steps + _gaussian(stationary_covariance(candidate), moments.first, moments.sequences)

    transition = (
        dynamics.transition if hold_transition else jnp.linalg.solve(products[n:, n:], products[n:, :n]).T
    )
    noise = dynamics.process_factor @ dynamics.process_factor.T
    current = score(dynamics)

    def attempt(carry: tuple[Array, Array, Dynamics]) -> tuple[Array, Array, Dynamics]:
        share = 0.5 ** carry[0]
        moved = dynamics.transition + share * (transition - dynamics.transition)
        best_noise = _residual_scatter(moved, products) / count
        factor = (
            dynamics.process_factor
            if hold_noise
            else jnp.linalg.cholesky(noise + share * (best_noise - noise))
        )
        candidate = Dynamics(moved, factor)
        gains = (score(candidate) >= current) & (hold_transition | is_stable(moved, MAX_RADIUS))
        return (
            carry[0] + 1,
            gains,
            jax.tree.map(lambda new, old: jnp.where(gains, new, old), candidate, dynamics),
        )

    start = (jnp.zeros((), noise.dtype), jnp.array(False), dynamics)
    return jax.lax.while_loop(lambda carry: (carry[0] < HALVINGS) & ~carry[1], attempt, start)[2]
