"""The M step for the dynamics: each state is regressed on its history, and on any inputs.

If the first state has moments of its own, that regression is the maximum. If it has the stationary law, which
depends on the dynamics, the maximum has no closed form. The regression then proposes new dynamics, and the
step towards them is halved until it is stable and gains on the exact expected log density. So EM stays
monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from dtprob.inference.lds.autoregression import Shrinkage
from dtprob.inference.lds.dynamics import Dynamics, is_stable, stationary_covariance
from dtprob.inference.lds.inputs import start_gains
from dtprob.inference.lds.kalman import Smoothed
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, some_steps, varies
from dtprob.inference.linalg import (
    ROUNDINGS,
    column_sum,
    covariance_factor,
    log_det_triangular,
    precise,
    solve_normal_equations,
    symmetrise,
)

HALVINGS = 8
# Closer to 1 than this, float32 no longer gives the stationary covariance to a part in a thousand.
MAX_RADIUS = 0.9999
# A weighted regression takes at most this many steps of conjugate gradients. Each of them gains.
MOST_GRADIENT_STEPS = 50


class Transitions(NamedTuple):
    """Expected sufficient statistics, which add over sequences.

    w stacks x_t, less any drive, on its history h_{t-1}, and then on any inputs u_t ... u_{t-p}.
    """

    products: Float[Array, "size size"]
    """The sum of w w'."""
    steps: Float[Array, ""]
    first: Float[Array, "d+m d+m"]
    """The same for h_0, stacked on any u_0."""
    sequences: Float[Array, ""]


def _window_covariances(smoothed: Smoothed, n: int, each_step: bool) -> Float[Array, "*T n+d n+d"]:
    """Of x_t stacked on h_{t-1}, for the steps from 1 on: their sum, or with `each_step` all of them."""
    covariances, cross = smoothed.covariances, smoothed.cross_covariances
    if each_step:
        later, earlier = covariances[1:], covariances[:-1]
    else:
        total, cross = column_sum(covariances), column_sum(cross)
        later, earlier = total - covariances[0], total - covariances[-1]
    return jnp.block([[later[..., :n, :n], cross[..., :n, :]], [cross[..., :n, :].mT, earlier]])


@precise
def expected_transitions(
    smoothed: Smoothed,
    n: int,
    *,
    drive: Float[Array, "T n"] | None = None,
    delayed_inputs: Float[Array, "T (p+1)m"] | None = None,
) -> Transitions:
    """A `drive` is known, whereas the gains of `delayed_inputs` are to be learnt."""
    means, (count, d) = smoothed.means, smoothed.means.shape
    inputs = jnp.zeros((count, 0), means.dtype) if delayed_inputs is None else delayed_inputs
    states = means[:, :n] if drive is None else means[:, :n] - drive
    windows = jnp.concatenate([states[1:], means[:-1], inputs[1:]], 1)
    first = jnp.concatenate([means[0], inputs[0, : inputs.shape[1] // (d // n + 1)]])
    return Transitions(
        windows.T @ windows + jnp.pad(_window_covariances(smoothed, n, False), (0, inputs.shape[1])),
        jnp.asarray(count - 1, means.dtype),
        jnp.outer(first, first) + jnp.pad(smoothed.covariances[0], (0, len(first) - d)),
        jnp.ones(()),
    )


@precise
def expected_errors(
    smoothed: Smoothed, dynamics: Dynamics, drive: Float[Array, "T n"] | None
) -> Float[Array, "*T n+d n+d"]:
    """`Transitions.products`, with the present dynamics' error in place of x_t.

    Errors stay small when the states wander far from zero, so their sums keep float32 accurate. If B changes
    with time, each step has a weight of its own, and the steps are not summed.
    """
    transition = array_of(some_steps(dynamics.transition, 1))
    means, (n, d) = smoothed.means, transition.shape[-2:]
    errors = means[1:, :n] - jnp.einsum("...ij,...j->...i", transition, means[:-1])
    windows = jnp.concatenate([errors if drive is None else errors - drive[1:], means[:-1]], 1)
    to_errors = jnp.broadcast_to(jnp.eye(n + d, dtype=means.dtype), (*transition.shape[:-2], n + d, n + d))
    to_errors = to_errors.at[..., :n, n:].set(-transition)
    spread = to_errors @ _window_covariances(smoothed, n, varies(dynamics)) @ to_errors.mT
    if is_per_step(dynamics.process_factor):
        return windows[:, :, None] * windows[:, None] + spread
    return windows.T @ windows + (column_sum(spread) if varies(dynamics) else spread)


def _gaussian(covariance: Array, scatter: Array, count: Array) -> Array:
    """The log density of `count` zero-mean vectors with this scatter, less its constant."""
    lower = jnp.linalg.cholesky(covariance)
    return -count * log_det_triangular(lower) - jnp.trace(cho_solve((lower, True), scatter)) / 2


def _residual_scatter(coefficients: Array, products: Array) -> Array:
    residual = jnp.concatenate([jnp.eye(len(coefficients), dtype=coefficients.dtype), -coefficients], 1)
    return symmetrise(residual @ products @ residual.T)


def _regress(coefficients: Array, products: Array, held: int) -> Array:
    """The least-squares coefficients, with the first `held` columns as they are."""
    n = len(coefficients)
    if held == coefficients.shape[1]:
        return coefficients
    slope = products[n + held :, :n] - products[n + held :, n:] @ coefficients.T
    return coefficients.at[:, held:].add(solve_normal_equations(products[n + held :, n + held :], slope).T)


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
    fixed: frozenset[str] = frozenset(),
    persistence: Float[Array, "m"] | None = None,
) -> Dynamics:
    """Stationary dynamics that are no worse. The process factor must be square and of full rank to move.

    With inputs, whose `persistence` is then given, the transition has their gains as further columns.
    """
    d = len(moments.first) - (0 if persistence is None else len(persistence))
    products, count = moments.products, moments.steps
    if prior is not None:
        products, count = products + prior.products, count + prior.steps

    def score(candidate: Dynamics) -> Array:
        (transition, gains), first = jnp.split(candidate.transition, [d], 1), moments.first
        if persistence is not None:
            first = _residual_scatter(start_gains(transition, gains, persistence), first)
        start = stationary_covariance(Dynamics(transition, candidate.process_factor))
        return log_prior(candidate, Shrinkage(products, count)) + _gaussian(start, first, moments.sequences)

    proposed = _regress(dynamics.transition, products, held=d * ("transition" in fixed))
    noise, current = dynamics.process_factor @ dynamics.process_factor.T, score(dynamics)

    def attempt(carry: tuple[Array, Array, Dynamics]) -> tuple[Array, Array, Dynamics]:
        share, factor = 0.5 ** carry[0], dynamics.process_factor
        moved = dynamics.transition + share * (proposed - dynamics.transition)
        if "process_factor" not in fixed:
            factor = jnp.linalg.cholesky(noise + share * (_residual_scatter(moved, products) / count - noise))
        candidate = Dynamics(moved, factor)
        better = (score(candidate) >= current) & (
            ("transition" in fixed) | is_stable(moved[:, :d], MAX_RADIUS)
        )
        return (
            carry[0] + 1,
            better,
            jax.tree.map(lambda new, old: jnp.where(better, new, old), candidate, dynamics),
        )

    start = (jnp.zeros((), noise.dtype), jnp.array(False), dynamics)
    return jax.lax.while_loop(lambda carry: (carry[0] < HALVINGS) & ~carry[1], attempt, start)[2]


@precise
def update_free_dynamics(
    dynamics: Dynamics, errors: Float[Array, "*T n+d n+d"], steps: Float[Array, ""], fixed: frozenset[str]
) -> Dynamics:
    """The best dynamics for a first state that has moments of its own. What is `PerStep` must be `fixed`.

    `errors` is the sum of `expected_errors` over the sequences, which have `steps` transitions in all.
    """
    transition, factor = dynamics
    change = jnp.zeros(array_of(transition).shape[-2:], errors.dtype)
    if "transition" not in fixed:
        change = _weighted_regression(factor, errors) if is_per_step(factor) else _regress(change, errors, 0)  # type: ignore[arg-type]
        transition += change
    if "process_factor" not in fixed:
        factor = covariance_factor(_residual_scatter(change, errors) / steps)
    return Dynamics(transition, factor)


def _weighted_regression(factor: PerStep, errors: Float[Array, "T n+d n+d"]) -> Float[Array, "n d"]:
    """Generalised least squares, in which each step's error counts by the inverse of its B_t B_t'.

    The normal equations couple all n d coefficients. Conjugate gradients solve them without forming their
    matrix, at O(T n d^2) a step. A direction without noise gets a huge weight, which holds A there.
    """
    factors = array_of(some_steps(factor, 1))
    n, precision = factors.shape[1], jnp.finfo(errors.dtype)
    noise, cross, gram = factors @ factors.mT, errors[:, :n, n:], errors[:, n:, n:]
    usual = jnp.diagonal(noise.mean(0))
    usual = jnp.where(usual > 0, usual, jnp.where(usual.any(), usual.max(), 1))
    slack = ROUNDINGS * precision.eps * (jax.vmap(jnp.diag)(noise) + precision.eps**0.5 * usual)
    weights = jnp.linalg.inv(noise + jax.vmap(jnp.diag)(slack))

    def solved_with_mean_weight(slope: Array) -> Array:
        return solve_normal_equations(weights.mean(0), solve_normal_equations(gram.sum(0), slope.T).T)

    return cg(
        lambda change: (weights @ change @ gram).sum(0),
        (weights @ cross).sum(0),
        M=solved_with_mean_weight,
        tol=ROUNDINGS * precision.eps,
        maxiter=MOST_GRADIENT_STEPS,
    )[0]
