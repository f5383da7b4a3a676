"""Stationary vector autoregressions: x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t.

A *history* stacks the last p states, newest first. It follows the first-order recursion of
`companion`, so algorithms written for one lag serve any number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal
from jaxtyping import Array, ArrayLike, Bool, Float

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


@precise
def simulate(
    dynamics: Dynamics, history: Float[Array, "pn"], innovations: Float[Array, "T k"]
) -> tuple[Float[Array, "pn"], Float[Array, "T n"]]:
    """Run the recursion on from `history`. Returns the last history and the T new states. O(T p n^2)."""

    def step(history: Array, push: Array) -> tuple[Array, Array]:
        state = dynamics.transition @ history + push
        return jnp.concatenate([state, history])[: len(history)], state

    return jax.lax.scan(step, history, innovations @ dynamics.process_factor.T)


@precise
def propagate(
    dynamics: Dynamics, mean: Float[Array, "pn"], covariance: Float[Array, "pn pn"], count: int
) -> tuple[Float[Array, "count n"], Float[Array, "count n n"]]:
    """The moments of the next `count` states, from those of a history."""
    n, (transition, factor) = len(dynamics.transition), companion(dynamics)

    def step(moments: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        mean, covariance = transition @ moments[0], transition @ moments[1] @ transition.T + factor @ factor.T
        return (mean, covariance), (mean[:n], covariance[:n, :n])

    return jax.lax.scan(step, (mean, covariance), length=count)[1]


@precise
def log_path_density(dynamics: Dynamics, states: Float[Array, "T n"]) -> Float[Array, ""]:
    """log p(x_1 ... x_T) of a stationary path. The process noise must have full rank."""
    n, size = dynamics.transition.shape
    lags = min(size // n, len(states))
    first = states[:lags][::-1].ravel()
    start = stationary_covariance(dynamics)[: len(first), : len(first)]
    total = jnp.asarray(multivariate_normal.logpdf(first, jnp.zeros_like(first), start))
    if len(states) == lags:
        return total
    histories = jnp.concatenate([states[lags - k : len(states) - k] for k in range(1, lags + 1)], 1)
    errors, noise = (
        states[lags:] - histories @ dynamics.transition.T,
        dynamics.process_factor @ dynamics.process_factor.T,
    )
    return total + jnp.sum(multivariate_normal.logpdf(errors, jnp.zeros_like(states[0]), noise))
