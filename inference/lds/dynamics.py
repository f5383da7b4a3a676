"""Vector autoregressions: x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t.

A *history* stacks the last p states, newest first. It follows the first-order recursion of
`companion`, so algorithms written for one lag serve any number. `simulate` and `propagate` also take dynamics
whose fields are `PerStep`, and a drive that is added to each new state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.inference.lds.per_step import PerStep, array_of, per_step_or_none, scan_steps
from dtprob.inference.linalg import DOUBLINGS, precise, psd_sqrt, solve_lyapunov


class Dynamics(NamedTuple):
    transition: Float[Array, "n pn"]
    """[A_1 ... A_p], side by side."""
    process_factor: Float[Array, "n k"]
    """B. The process noise has covariance B B', which may be singular."""


def companion(dynamics: Dynamics) -> Dynamics:
    """The first-order dynamics of the history."""
    n, size = dynamics.transition.shape
    shift = jnp.eye(size - n, size, dtype=dynamics.transition.dtype)
    return Dynamics(
        jnp.concatenate([dynamics.transition, shift]),
        jnp.pad(dynamics.process_factor, ((0, size - n), (0, 0))),
    )


def eigenvalues(transition: Float[ArrayLike, "n pn"]) -> np.ndarray:
    """The poles, largest first. Computed on the host: not every backend has a non-symmetric `eig`."""
    top = np.asarray(transition, np.float64)
    n, size = top.shape
    poles = np.linalg.eigvals(np.concatenate([top, np.eye(size - n, size)])).astype(complex)
    return poles[np.lexsort((-poles.imag, -np.abs(poles)))]


def spectral_radius(transition: Float[ArrayLike, "n pn"]) -> float:
    return float(np.abs(eigenvalues(transition)).max())


@precise
def stationary_covariance(dynamics: Dynamics) -> Float[Array, "pn pn"]:
    """The covariance of the history, once the recursion has forgotten its start."""
    transition, factor = companion(dynamics)
    return solve_lyapunov(transition, factor @ factor.T)


def stationary_factor(dynamics: Dynamics) -> Float[Array, "pn pn"]:
    return psd_sqrt(stationary_covariance(dynamics))


@precise
def is_stable(transition: Float[Array, "n pn"], radius: float) -> Bool[Array, ""]:
    """Whether all poles lie within `radius`, judged by a high power. Unlike `eig`, this can be jitted."""
    scaled = companion(Dynamics(transition, transition[:, :1])).transition / radius
    power = jax.lax.fori_loop(0, DOUBLINGS, lambda _, power: power @ power, scaled)
    return jnp.abs(power).max() < 1


def predicted_mean(
    dynamics: Dynamics, history: Float[Array, "pn"], drive: Float[Array, "n"] | None
) -> Float[Array, "pn"]:
    """The expected next history, under one step's dynamics."""
    state = dynamics.transition @ history
    return jnp.concatenate([state if drive is None else state + drive, history])[: len(history)]


@precise
def simulate(
    dynamics: Dynamics,
    history: Float[Array, "pn"],
    innovations: Float[Array, "T k"],
    drive: Float[Array, "T n"] | None = None,
) -> tuple[Float[Array, "pn"], Float[Array, "T n"]]:
    """Run the recursion on from `history`. Returns the last history and the T new states. O(T p n^2)."""
    pushes = jnp.einsum("...k,...nk->...n", innovations, array_of(dynamics.process_factor))
    pushes = pushes if drive is None else pushes + drive

    def step(history: Array, parameters: tuple[Dynamics, Any]) -> tuple[Array, Array]:
        history = predicted_mean(parameters[0], history, parameters[1])
        return history, history[: pushes.shape[1]]

    return scan_steps(step, history, (dynamics, PerStep(pushes)), len(pushes))


Moments = tuple[Float[Array, "... size"], Float[Array, "... size size"]]
"""A mean and a covariance."""


@precise
def propagate(
    dynamics: Dynamics,
    mean: Float[Array, "pn"],
    covariance: Float[Array, "pn pn"],
    count: int,
    drive: Float[Array, "count n"] | None = None,
) -> tuple[Moments, Moments]:
    """From the moments of a history: those of the history `count` steps on, and of each state on the way."""

    def step(moments: Moments, parameters: tuple[Dynamics, Any]) -> tuple[Moments, Moments]:
        own, push = parameters
        n, (transition, factor) = len(own.transition), companion(own)
        mean = predicted_mean(own, moments[0], push)
        covariance = transition @ moments[1] @ transition.T + factor @ factor.T
        return (mean, covariance), (mean[:n], covariance[:n, :n])

    return scan_steps(step, (mean, covariance), (dynamics, per_step_or_none(drive)), count)
