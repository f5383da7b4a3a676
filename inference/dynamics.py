"""Stationary vector autoregressions: x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t.

A *history* stacks the last p states, newest first. It follows the first-order recursion of
`companion`, so algorithms written for one lag serve any number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.linalg import precise, psd_sqrt, solve_lyapunov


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
    """The poles of the recursion. Computed on the host: not every backend has a non-symmetric `eig`."""
    top = np.asarray(transition, np.float64)
    n, size = top.shape
    return np.linalg.eigvals(np.concatenate([top, np.eye(size - n, size)]))


def spectral_radius(transition: Float[ArrayLike, "n pn"]) -> float:
    return float(np.abs(eigenvalues(transition)).max())


@precise
def stationary_covariance(dynamics: Dynamics) -> Float[Array, "pn pn"]:
    """The covariance of the history, once the recursion has forgotten its start."""
    transition, factor = companion(dynamics)
    return solve_lyapunov(transition, factor @ factor.T)


@precise
def stationary_history(dynamics: Dynamics, white: Float[Array, "pn"]) -> Float[Array, "pn"]:
    """Turn standard normal numbers into a history with the stationary law."""
    return psd_sqrt(stationary_covariance(dynamics)) @ white


@precise
def simulate(
    dynamics: Dynamics, history: Float[Array, "pn"], innovations: Float[Array, "T k"]
) -> tuple[Float[Array, "pn"], Float[Array, "T n"]]:
    """Run the recursion on from `history`. Returns the last history and the T new states. O(T p n^2)."""

    def step(history: Array, push: Array) -> tuple[Array, Array]:
        state = dynamics.transition @ history + push
        return jnp.concatenate([state, history])[: len(history)], state

    return jax.lax.scan(step, history, innovations @ dynamics.process_factor.T)
