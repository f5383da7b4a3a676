"""The M step for the dynamics: each state is regressed on its history, and on any inputs.

    x_t = A h_{t-1} + drive_t + B v_t        v_t ~ N(0, I)

The state x_t has n entries, and the *history* h_t stacks the last p states, d = p n entries. A is the
`transition`, B the `process_factor`, and the drive is known. There may also be m known inputs u_t, whose
coefficients, the *gains*, are learnt as further columns of A. A `PerStep` parameter has a value for each of
the T steps. `fixed` names the parameters that are not learnt.

There are two cases. If the first state is *free*, which means that it has moments of its own, the regression
maximises the expected log density, and `update_free_dynamics` returns it.

If the first state has the stationary law, which itself depends on the dynamics, the maximum has no closed
form. In `update_dynamics` the regression then only proposes new dynamics. The step towards them is halved
until the result is stable and does not lower the exact expected log density, so EM stays monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from dtprob.inference.lds.autoregression import DynamicsPrior
from dtprob.inference.lds.dynamics import Dynamics, is_stable, stationary_covariance
from dtprob.inference.lds.inputs import start_gains
from dtprob.inference.lds.kalman import Smoothed
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, slice_steps, varies
from dtprob.inference.linalg import (
    ROUNDINGS,
    at_full_precision,
    covariance_factor,
    log_det_triangular,
    solve_normal_equations,
    sum_first_axis,
    symmetrise,
)

# How many step sizes are tried, each half the one before. If none is accepted, the dynamics stay as they are.
MAX_ATTEMPTS = 8
# The largest modulus that a pole may reach. Closer to 1, float32 no longer gives the stationary covariance to
# a part in a thousand.
MAX_RADIUS = 0.9999
# A weighted regression takes at most this many iterations of conjugate gradients. Each improves the fit, so
# EM stays monotone even if they stop early.
MAX_CG_ITERATIONS = 50


class Transitions(NamedTuple):
    """The expected sufficient statistics of the dynamics, which add over sequences.

    The window w of step t stacks x_t minus any drive, the history h_{t-1}, and any m inputs u_t ... u_{t-p}.
    """

    products: Float[Array, "size size"]
    """The sum of E[w w'] over the steps from 1 on."""
    steps: Float[Array, ""]
    """The number of terms in that sum."""
    first: Float[Array, "d+m d+m"]
    """The sum over the sequences of the second moment of h_0, stacked on any u_0."""
    sequences: Float[Array, ""]
    """The number of sequences."""


class _LineSearch(NamedTuple):
    """The state of the search for a step size in `update_dynamics`."""

    attempts: Float[Array, ""]
    accepted: Bool[Array, ""]
    dynamics: Dynamics
    """The accepted dynamics, or the old ones until then."""


def _window_covariances(smoothed: Smoothed, n: int, each_step: bool) -> Float[Array, "*T n+d n+d"]:
    """Return the covariance of (x_t, h_{t-1}) for t >= 1: stacked if `each_step`, and otherwise summed."""
    covariances, cross = smoothed.covariances, smoothed.cross_covariances
    if each_step:
        later, earlier = covariances[1:], covariances[:-1]
    else:
        total, cross = sum_first_axis(covariances), sum_first_axis(cross)
        later, earlier = total - covariances[0], total - covariances[-1]
    return jnp.block([[later[..., :n, :n], cross[..., :n, :]], [cross[..., :n, :].mT, earlier]])


@at_full_precision
def expected_transitions(
    smoothed: Smoothed,
    n: int,
    *,
    drive: Float[Array, "T n"] | None = None,
    delayed_inputs: Float[Array, "T (p+1)m"] | None = None,
) -> Transitions:
    """Compute the statistics of one sequence from its posterior.

    A `drive` is known, and is subtracted from the states. The gains of `delayed_inputs` are still to be
    learnt, so those inputs become further regressors. Their row t is (u_t, ..., u_{t-p}).
    """
    means = smoothed.means
    count, d = means.shape
    inputs = jnp.zeros((count, 0), means.dtype) if delayed_inputs is None else delayed_inputs
    states = means[:, :n] if drive is None else means[:, :n] - drive
    windows = jnp.concatenate([states[1:], means[:-1], inputs[1:]], 1)
    lags = d // n
    num_inputs = inputs.shape[1] // (lags + 1)
    first = jnp.concatenate([means[0], inputs[0, :num_inputs]])
    # The inputs are known exactly, so the covariances are padded with zeros for them.
    covariance = jnp.pad(_window_covariances(smoothed, n, each_step=False), (0, inputs.shape[1]))
    return Transitions(
        windows.T @ windows + covariance,
        jnp.asarray(count - 1, means.dtype),
        jnp.outer(first, first) + jnp.pad(smoothed.covariances[0], (0, num_inputs)),
        jnp.ones(()),
    )


@at_full_precision
def expected_errors(
    smoothed: Smoothed, dynamics: Dynamics, drive: Float[Array, "T n"] | None
) -> Float[Array, "*T n+d n+d"]:
    """Compute `Transitions.products`, with the prediction error of the present dynamics in place of x_t.

    Errors stay small when the states wander far from zero, so their sums keep float32 accurate. If B changes
    with time, each step has a weight of its own, and the steps are not summed.
    """
    transition = array_of(slice_steps(dynamics.transition, start=1))  # no transition leads into step 0
    means = smoothed.means
    n, d = transition.shape[-2:]
    errors = means[1:, :n] - jnp.einsum("...ij,...j->...i", transition, means[:-1])
    windows = jnp.concatenate([errors if drive is None else errors - drive[1:], means[:-1]], 1)
    # This matrix takes (x_t, h_{t-1}) to (x_t - A h_{t-1}, h_{t-1}).
    to_errors = jnp.broadcast_to(jnp.eye(n + d, dtype=means.dtype), (*transition.shape[:-2], n + d, n + d))
    to_errors = to_errors.at[..., :n, n:].set(-transition)
    covariances = to_errors @ _window_covariances(smoothed, n, each_step=varies(dynamics)) @ to_errors.mT
    if is_per_step(dynamics.process_factor):
        return windows[:, :, None] * windows[:, None] + covariances
    return windows.T @ windows + (sum_first_axis(covariances) if varies(dynamics) else covariances)


def _gaussian_log_density(covariance: Array, scatter: Array, count: float | Array) -> Array:
    """Score `count` vectors v under N(0, covariance), up to a constant, given the sum of their v v'."""
    lower = jnp.linalg.cholesky(covariance)
    return -count * log_det_triangular(lower) - jnp.trace(cho_solve((lower, True), scatter)) / 2


def _residual_scatter(coefficients: Array, products: Array | np.ndarray) -> Array:
    """Return the sum of e e' for the residuals e = a - coefficients b, given that of w w' for w = (a, b)."""
    residual = jnp.concatenate([jnp.eye(len(coefficients), dtype=coefficients.dtype), -coefficients], 1)
    return symmetrise(residual @ products @ residual.T)


def _regress(coefficients: Array, products: Array, num_held: int) -> Array:
    """Move the coefficients to their least-squares values, apart from the first `num_held` columns.

    `products` is the sum of w w', where w stacks the n targets on the regressors.
    """
    n = len(coefficients)
    if num_held == coefficients.shape[1]:
        return coefficients
    free = slice(n + num_held, None)
    # Regressing the present residuals on the free regressors gives the change in their coefficients.
    residual_products = products[free, :n] - products[free, n:] @ coefficients.T
    change = solve_normal_equations(products[free, free], residual_products).T
    return coefficients.at[:, num_held:].add(change)


@at_full_precision
def log_prior(dynamics: Dynamics, prior: DynamicsPrior) -> Float[Array, ""]:
    """Return the log density of the dynamics under the conjugate prior, up to a constant."""
    transition, factor = dynamics
    return _gaussian_log_density(
        factor @ factor.T, _residual_scatter(transition, prior.products), prior.steps
    )


@at_full_precision
def update_dynamics(
    dynamics: Dynamics,
    moments: Transitions,
    prior: DynamicsPrior | None = None,
    fixed: frozenset[str] = frozenset(),
    persistence: Float[Array, "m"] | None = None,
) -> Dynamics:
    """Run the M step for a stationary start. Return stable dynamics that are no worse than the given ones.

    They can change only if the process noise has full rank, and a process factor that is learnt must be
    square. With inputs, the transition has their gains as further columns, and `persistence` must give each
    input's correlation from one step to the next, from which the inputs before step 0 are predicted.
    """
    d = len(moments.first) - (0 if persistence is None else len(persistence))
    products, count = moments.products, moments.steps
    if prior is not None:
        products, count = products + prior.products, count + prior.steps

    def score(candidate: Dynamics) -> Array:
        """Compute the expected log density of the transitions and of the first histories, with the prior."""
        transition, gains = jnp.split(candidate.transition, [d], 1)
        first = moments.first
        if persistence is not None:
            # The first history has the mean K u_0, where K is `start_gains`. Take its scatter about that.
            first = _residual_scatter(start_gains(transition, gains, persistence), first)
        start_covariance = stationary_covariance(Dynamics(transition, candidate.process_factor))
        # The prior is conjugate, so the same formula scores the observed transitions.
        of_transitions = log_prior(candidate, DynamicsPrior(products, count))
        return of_transitions + _gaussian_log_density(start_covariance, first, moments.sequences)

    # A fixed transition holds its own d columns. Any gains after them are still learnt.
    proposed = _regress(dynamics.transition, products, num_held=d if "transition" in fixed else 0)
    noise = dynamics.process_factor @ dynamics.process_factor.T
    current_score = score(dynamics)

    def attempt(search: _LineSearch) -> _LineSearch:
        """Move the transition, and then the noise's covariance, part of the way to their proposed values."""
        step_size = 0.5**search.attempts
        transition = dynamics.transition + step_size * (proposed - dynamics.transition)
        factor = dynamics.process_factor
        if "process_factor" not in fixed:
            proposed_noise = _residual_scatter(transition, products) / count
            factor = jnp.linalg.cholesky(noise + step_size * (proposed_noise - noise))
        candidate = Dynamics(transition, factor)
        no_worse = score(candidate) >= current_score
        accepted = no_worse & (("transition" in fixed) | is_stable(transition[:, :d], MAX_RADIUS))
        result = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), candidate, dynamics)
        return _LineSearch(search.attempts + 1, accepted, result)

    def continues(search: _LineSearch) -> Array:
        return (search.attempts < MAX_ATTEMPTS) & ~search.accepted

    start = _LineSearch(jnp.zeros((), noise.dtype), jnp.array(False), dynamics)
    return jax.lax.while_loop(continues, attempt, start).dynamics


@at_full_precision
def update_free_dynamics(
    dynamics: Dynamics, errors: Float[Array, "*T n+d n+d"], steps: Float[Array, ""], fixed: frozenset[str]
) -> Dynamics:
    """Run the M step for a first state that has moments of its own. Any `PerStep` field must be `fixed`.

    `errors` is the sum of `expected_errors` over the sequences, which have `steps` transitions in all.
    Regressing those errors on the history gives the change in the transition.
    """
    transition, factor = dynamics
    change = jnp.zeros(array_of(transition).shape[-2:], errors.dtype)
    if "transition" not in fixed:
        if is_per_step(factor):
            change = _weighted_regression(factor, errors)
        else:
            change = _regress(change, errors, num_held=0)
        transition += change
    if "process_factor" not in fixed:
        factor = covariance_factor(_residual_scatter(change, errors) / steps)
    return Dynamics(transition, factor)


def _weighted_regression(factor: Array | PerStep, errors: Float[Array, "T n+d n+d"]) -> Float[Array, "n d"]:
    """Fit the change in A by generalised least squares, weighting each step's error by (B_t B_t')^-1.

    The normal equations couple all n d coefficients. Conjugate gradients solve them without forming their
    matrix, at O(T n d^2) an iteration. A direction without noise gets a huge weight, so A keeps its value
    in that direction.
    """
    factors = array_of(slice_steps(factor, start=1))
    n, eps = factors.shape[1], jnp.finfo(errors.dtype).eps
    noise = factors @ factors.mT
    cross, gram = errors[:, :n, n:], errors[:, n:, n:]  # each step's E[error h'] and E[h h']

    # A jitter of a few rounding errors (ROUNDINGS) on the diagonal makes every step's covariance invertible.
    # For an entry that has no noise at some step, the jitter is taken of a tiny share, sqrt(eps), of its
    # `typical` variance: its mean over the steps, or if that is zero too, the largest mean of any entry.
    typical = jnp.diagonal(noise.mean(0))
    typical = jnp.where(typical > 0, typical, jnp.where(typical.any(), typical.max(), 1))
    jitter = ROUNDINGS * eps * (jax.vmap(jnp.diag)(noise) + eps**0.5 * typical)
    weights = jnp.linalg.inv(noise + jax.vmap(jnp.diag)(jitter))

    def precondition(right: Array) -> Array:
        """Solve the normal equations as if every step had the mean weight."""
        return solve_normal_equations(weights.mean(0), solve_normal_equations(gram.sum(0), right.T).T)

    return cg(
        lambda change: (weights @ change @ gram).sum(0),
        (weights @ cross).sum(0),
        M=precondition,
        tol=ROUNDINGS * eps,
        maxiter=MAX_CG_ITERATIONS,
    )[0]
