"""The likelihood and the smoother, with derivatives that exist where a state's covariance is singular.

The square-root filter factorises each predicted covariance. That covariance can be singular, for example just
after a known start with singular process noise. Its factor then has no second derivative, and the smoother's
backward recursion has no first one, although the likelihood and the smoothed moments themselves are smooth.

So the values come from the square-root forms, which are the most accurate. Only the missing derivatives come
from equivalent formulas, which never divide by a state's covariance.

A `StateProcess` is the prior on the states, and `Evidence` is their likelihood: at each step, pseudo-observed
`target` = U x + standard normal noise, where U is its `factor`. With p lags the filter's state is the
*history*, the last p states of n entries each, newest first. `parallel` chooses the filter that runs as a
parallel scan over time.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from dtprob.inference.lds import kalman, kalman_parallel
from dtprob.inference.lds.dynamics import Dynamics, Moments, companion, predicted_mean
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Belief, Drive, Smoothed, StepInputs, step_inputs
from dtprob.inference.lds.per_step import scan_steps, varies
from dtprob.inference.lds.process import StateProcess, initial_moments, start_of
from dtprob.inference.linalg import at_full_precision, covariance_factor, symmetrise

Problem = tuple[StateProcess, Evidence]
"""A process whose initial moments are both given, and the evidence for its states."""
KalmanArguments = tuple[Dynamics, Evidence, Belief, Drive]
"""The arguments of the functions in `kalman` and `kalman_parallel`."""


def kalman_form(parallel: bool) -> ModuleType:
    """Return the module of the parallel or of the sequential kernels. Both have the same functions."""
    return kalman_parallel if parallel else kalman


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives_of(function: Callable[[Any], Any], value: Any, argument: Any) -> Any:
    """Return the pytree `value`, but with the derivatives of `function(argument)`, of every order.

    `function` is run only when the result is differentiated.
    """
    return value


@_with_derivatives_of.defjvp
def _with_derivatives_of_jvp(
    function: Callable[[Any], Any], primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Any, Any]:
    value, argument = primals
    _, argument_tangent = tangents
    # The value passes through the same rule again, so that this derivative can be differentiated in turn.
    result = _with_derivatives_of(function, value, argument)
    return result, jax.jvp(function, (argument,), (argument_tangent,))[1]


def smooth(process: StateProcess, evidence: Evidence, parallel: bool) -> Smoothed:
    """Run the Kalman smoother, such that its first derivative exists at singular covariances too."""
    arguments = process.dynamics, evidence, start_of(process), process.drive
    if parallel:  # this form has no backward recursion, so its own derivative exists
        return kalman_parallel.smooth_states(*arguments)
    value = kalman.smooth_states(*jax.lax.stop_gradient(arguments))
    return _with_derivatives_of(_smooth_by_parallel_formulas, value, arguments)


def _smooth_by_parallel_formulas(arguments: KalmanArguments) -> Smoothed:
    """Run the parallel smoother's formulas step by step. They do not use the backward recursion."""
    return kalman_parallel.smooth_states(*arguments, sequential=True)


def log_likelihood(process: StateProcess, evidence: Evidence, parallel: bool) -> Float[Array, ""]:
    """Return the log likelihood, with derivatives of every order.

    The process must have an initial covariance, or else stable dynamics, whose stationary one is then used.
    """
    mean, covariance = initial_moments(process)
    with_moments = process._replace(initial_mean=mean, initial_covariance=covariance)
    return _log_likelihood(parallel, (with_moments, evidence))


def _square_root_arguments(problem: Problem) -> KalmanArguments:
    process, evidence = problem
    mean, covariance = initial_moments(process)
    return process.dynamics, evidence, Belief(mean, covariance_factor(covariance)), process.drive


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(parallel: bool, problem: Problem) -> Float[Array, ""]:
    """Compute the log likelihood where no derivative is wanted, by whichever algorithm is faster."""
    process, evidence = problem
    # Kailath's array algorithm is faster if the dynamics change with time, so that the covariances never
    # converge. Its cost is cubic in the rows of evidence, so there must be few of those.
    num_rows = evidence.factor.shape[1]
    if not parallel and varies(process.dynamics) and num_rows <= process.state_dim:
        return kalman.log_likelihood_by_array_algorithm(*_square_root_arguments(problem))
    return kalman_form(parallel).log_likelihood(*_square_root_arguments(problem))


@partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(
    parallel: bool, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Array, Array]:
    """Take the first derivative from the square-root form, and any higher ones from the covariance form."""
    (problem,) = primals
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(problem))
    # Only the leaves that have a tangent are differentiated. They are identified by their index.
    leaf_tangents = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_perturbed_leaves(perturbed: dict[int, Array]) -> Array:
        all_leaves = [perturbed.get(index, leaf) for index, leaf in enumerate(leaves)]
        arguments = _square_root_arguments(jax.tree.unflatten(structure, all_leaves))
        return kalman_form(parallel).log_likelihood(*arguments)

    perturbed = {index: leaves[index] for index in leaf_tangents}
    value, tangent_out = jax.jvp(of_perturbed_leaves, (perturbed,), (leaf_tangents,))

    # Because of `stop_gradient`, JAX now takes both of these not to depend on the problem. To restore that
    # dependence, add terms that equal zero but have the derivatives of the covariance form.
    zeros = jax.tree.map(jnp.zeros_like, (value, problem))
    zero, zero_gradient = _with_derivatives_of(jax.value_and_grad(_in_covariance_form), zeros, problem)
    gradients = jax.tree.leaves(zero_gradient)
    value = value + zero
    zero_tangent = sum(jnp.vdot(gradients[index], tangent) for index, tangent in leaf_tangents.items())
    return value, tangent_out + zero_tangent


@at_full_precision
def _in_covariance_form(problem: Problem) -> Float[Array, ""]:
    """Compute the log likelihood by the textbook filter, which holds covariances and not their factors.

    For the predicted covariance P and the evidence's factor U, it only ever solves with I + U'U P. That has
    no eigenvalue below 1, even if P is singular.
    """
    process, evidence = problem
    n = process.state_dim
    initial = initial_moments(process)
    eye = jnp.eye(len(initial[0]), dtype=initial[0].dtype)

    def advance(predicted: Moments, inputs: StepInputs) -> tuple[Moments, Array]:
        mean, covariance = predicted
        factor, target, (next_dynamics, next_drive) = inputs

        # Update. The design is U, padded with zeros for the older states of the history.
        design = factor @ eye[:n]
        precision_ratio = eye + design.T @ design @ covariance  # the updated precision times P
        # The mean moves by `shift`, and `scaled_shift` is P^-1 shift, which is found without inverting P.
        scaled_shift = jnp.linalg.solve(precision_ratio, design.T @ (target - design @ mean))
        shift = covariance @ scaled_shift
        mean = mean + shift
        covariance = symmetrise(jnp.linalg.solve(precision_ratio.T, covariance))
        # The prediction error's squared Mahalanobis length is |residual|^2 + shift' P^-1 shift.
        squares = jnp.sum((target - design @ mean) ** 2) + scaled_shift @ shift
        deviance = squares + jnp.linalg.slogdet(precision_ratio)[1]

        # Predict, with the dynamics of the whole history in first-order (companion) form.
        transition, process_factor = companion(next_dynamics)
        next_mean = predicted_mean(next_dynamics, mean, next_drive)
        next_covariance = transition @ covariance @ transition.T + process_factor @ process_factor.T
        return (next_mean, next_covariance), -deviance / 2

    parameters = step_inputs(process.dynamics, evidence, process.drive)
    _, log_densities = scan_steps(advance, initial, parameters, len(evidence.target))
    return log_densities.sum() + evidence.log_constant.sum()
