"""The likelihood and the smoother, with derivatives that exist where a state's covariance is singular.

The square-root filter factorises each predicted covariance. Where that is singular, as just after a known
start with singular process noise, the factor has no second derivative, and the smoother's links have no first
one. The results themselves are smooth. So the values come from the square-root forms, which are the most
accurate, and just those derivatives come from equal formulas that never divide by a state's covariance.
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
from dtprob.inference.lds.dynamics import companion, predicted_mean
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Belief, Smoothed
from dtprob.inference.lds.per_step import PerStep, of_next_step, per_step_or_none, scan_steps, varies
from dtprob.inference.lds.process import StateProcess, initial_moments, start_of
from dtprob.inference.linalg import covariance_factor, precise, symmetrise

# A process whose initial moments are both given, and the evidence for its states.
Problem = tuple[StateProcess, Evidence]


def kalman_form(parallel: bool) -> ModuleType:
    return kalman_parallel if parallel else kalman


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives_of(function: Callable[[Any], Any], value: Any, argument: Any) -> Any:
    """`value`, with all the derivatives of `function(argument)`. That is only run to be differentiated."""
    return value


@_with_derivatives_of.defjvp
def _borrowed_jvp(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _with_derivatives_of(function, *primals), jax.jvp(function, primals[1:], tangents[1:])[1]


def smooth(process: StateProcess, evidence: Evidence, parallel: bool) -> Smoothed:
    arguments = process.dynamics, evidence, start_of(process), process.drive
    if parallel:
        return kalman_parallel.smooth_states(*arguments)
    value = kalman.smooth_states(*jax.lax.stop_gradient(arguments))
    return _with_derivatives_of(_smooth_by_spans, value, arguments)


def _smooth_by_spans(arguments: tuple[Any, ...]) -> Smoothed:
    """The parallel smoother needs no links between steps. Here it joins its spans one after the other."""
    return kalman_parallel.smooth_states(*arguments, in_turn=True)


def log_likelihood(process: StateProcess, evidence: Evidence, parallel: bool) -> Float[Array, ""]:
    """For a process that `has_start`."""
    mean, covariance = initial_moments(process)
    return _log_likelihood(
        parallel, (process._replace(initial_mean=mean, initial_covariance=covariance), evidence)
    )


def _square_root_arguments(problem: Problem) -> tuple[Any, ...]:
    process, evidence = problem
    mean, covariance = initial_moments(process)
    return process.dynamics, evidence, Belief(mean, covariance_factor(covariance)), process.drive


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(parallel: bool, problem: Problem) -> Float[Array, ""]:
    process, evidence = problem
    if not parallel and varies(process.dynamics) and evidence.factor.shape[1] <= process.state_dim:
        return kalman.log_likelihood_by_arrays(*_square_root_arguments(problem))
    return kalman_form(parallel).log_likelihood(*_square_root_arguments(problem))


@partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(parallel: bool, primals: tuple[Problem], tangents: tuple[Any]) -> tuple[Array, Array]:
    """The square-root form's own first derivative. Differentiating it again turns to the covariance form."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(primals[0]))
    changes = {
        place: change
        for place, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero)
    }

    def of_changing(changing: dict[int, Array]) -> Array:
        problem = jax.tree.unflatten(
            structure, [changing.get(place, leaf) for place, leaf in enumerate(leaves)]
        )
        return kalman_form(parallel).log_likelihood(*_square_root_arguments(problem))

    value, slope = jax.jvp(of_changing, ({place: leaves[place] for place in changes},), (changes,))
    # `value` and `slope` are now constants of the problem. Adding zeros gives them their derivatives back.
    zeros = jax.tree.map(jnp.zeros_like, (value, primals[0]))
    zero, zero_gradient = _with_derivatives_of(jax.value_and_grad(_in_covariance_form), zeros, primals[0])
    gradients = jax.tree.leaves(zero_gradient)
    return value + zero, slope + sum(jnp.vdot(gradients[place], change) for place, change in changes.items())


@precise
def _in_covariance_form(problem: Problem) -> Float[Array, ""]:
    """The textbook filter. It only ever solves with I + U'U P, whose eigenvalues are at least 1."""
    process, evidence = problem
    n, moments = process.state_dim, initial_moments(process)
    eye = jnp.eye(len(moments[0]), dtype=moments[0].dtype)

    def step(predicted: tuple[Array, Array], parameters: Any) -> tuple[tuple[Array, Array], Array]:
        (mean, covariance), (factor, target, (dynamics, drive)) = predicted, parameters
        design = factor @ eye[:n]
        inflation = eye + design.T @ design @ covariance
        pull = jnp.linalg.solve(inflation, design.T @ (target - design @ mean))
        shift = covariance @ pull
        mean, covariance = mean + shift, symmetrise(jnp.linalg.solve(inflation.T, covariance))
        surprise = jnp.sum((target - design @ mean) ** 2) + pull @ shift + jnp.linalg.slogdet(inflation)[1]
        transition, noise = companion(dynamics)
        following = (
            predicted_mean(dynamics, mean, drive),
            transition @ covariance @ transition.T + noise @ noise.T,
        )
        return following, -surprise / 2

    later = of_next_step((process.dynamics, per_step_or_none(process.drive)))
    parameters = evidence.factor_of_each_step(), PerStep(evidence.target), later
    return scan_steps(step, moments, parameters, len(evidence.target))[1].sum() + evidence.log_constant.sum()
