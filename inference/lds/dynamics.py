"""Vector autoregressions: x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t, with v_t ~ N(0, I).

A *history* stacks the last p states, newest first. It follows the first-order recursion of `companion`, so
algorithms that are written for one lag serve any number. For p = 2 this is equations 1 and 2 of Campbell et
al. (2002), who put the newest state last.

A state has n entries, the noise v_t has k, and there are T steps. `simulate` and `propagate` also take
dynamics whose fields are `PerStep`, with a value for each step, and a *drive*: a known term that is added to
each new state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from dtprob.inference.lds.per_step import PerStep, array_of, per_step_or_none, scan_steps
from dtprob.inference.linalg import DOUBLINGS, at_full_precision, psd_sqrt, solve_lyapunov

Moments = tuple[Float[Array, "... size"], Float[Array, "... size size"]]
"""A mean and a covariance."""


class Dynamics(NamedTuple):
    """The parameters of an autoregression."""

    transition: Float[Array, "n pn"]
    """[A_1 ... A_p], side by side."""
    process_factor: Float[Array, "n k"]
    """B. The process noise has covariance B B', which may be singular."""


def companion_matrix(transition: Float[Array, "n pn"]) -> Float[Array, "pn pn"]:
    """Return the history's transition. Its first n rows predict a state, and the rest shift the old ones."""
    n, size = transition.shape
    shift = jnp.eye(size - n, size, dtype=transition.dtype)
    return jnp.concatenate([transition, shift])


def companion(dynamics: Dynamics) -> Dynamics:
    """Return the first-order dynamics of the history. Only its newest state receives process noise."""
    n, size = dynamics.transition.shape
    return Dynamics(
        companion_matrix(dynamics.transition), jnp.pad(dynamics.process_factor, ((0, size - n), (0, 0)))
    )


def eigenvalues(transition: Float[ArrayLike, "n pn"]) -> Complex[np.ndarray, "pn"]:
    """Return the poles, which are the eigenvalues of the companion matrix, in order of falling modulus.

    They are computed on the host, because not every backend has a non-symmetric `eig`.
    """
    top = np.asarray(transition, np.float64)
    n, size = top.shape
    poles = np.linalg.eigvals(np.concatenate([top, np.eye(size - n, size)])).astype(complex)
    return poles[np.lexsort((-poles.imag, -np.abs(poles)))]


def spectral_radius(transition: Float[ArrayLike, "n pn"]) -> float:
    """Return the largest modulus of a pole. The autoregression is stable if that is below 1."""
    return float(np.abs(eigenvalues(transition)).max())


@at_full_precision
def stationary_covariance(dynamics: Dynamics) -> Float[Array, "pn pn"]:
    """Return the covariance of the history once a stable recursion has forgotten its start."""
    transition, factor = companion(dynamics)
    return solve_lyapunov(transition, factor @ factor.T)


def stationary_factor(dynamics: Dynamics) -> Float[Array, "pn pn"]:
    """Return the symmetric square root of `stationary_covariance`."""
    return psd_sqrt(stationary_covariance(dynamics))


@at_full_precision
def is_stable(transition: Float[Array, "n pn"], radius: float) -> Bool[Array, ""]:
    """Return whether all poles lie within `radius`. Unlike `spectral_radius`, this can be jitted.

    They do if (F / radius)^(2^DOUBLINGS) has decayed, where F is the companion matrix.
    """
    scaled = companion_matrix(transition) / radius
    power = jax.lax.fori_loop(0, DOUBLINGS, lambda _, power: power @ power, scaled)
    return jnp.abs(power).max() < 1


def predicted_mean(
    dynamics: Dynamics, history: Float[Array, "pn"], drive: Float[Array, "n"] | None
) -> Float[Array, "pn"]:
    """Return the expected next history, under one step's dynamics and drive."""
    state = dynamics.transition @ history
    return jnp.concatenate([state if drive is None else state + drive, history])[: len(history)]


@at_full_precision
def simulate(
    dynamics: Dynamics,
    history: Float[Array, "pn"],
    innovations: Float[Array, "T k"],
    drive: Float[Array, "T n"] | None = None,
) -> tuple[Float[Array, "pn"], Float[Array, "T n"]]:
    """Run the recursion on from `history`, with `innovations` as the v_t. It costs O(T p n^2).

    Return the last history and the T new states.
    """
    forcing = jnp.einsum("...k,...nk->...n", innovations, array_of(dynamics.process_factor))
    forcing = forcing if drive is None else forcing + drive

    def step(history: Array, parameters: tuple[Dynamics, Array]) -> tuple[Array, Array]:
        step_dynamics, step_forcing = parameters
        history = predicted_mean(step_dynamics, history, step_forcing)
        return history, history[: forcing.shape[1]]

    return scan_steps(step, history, (dynamics, PerStep(forcing)), len(forcing))


@at_full_precision
def propagate(
    dynamics: Dynamics,
    mean: Float[Array, "pn"],
    covariance: Float[Array, "pn pn"],
    count: int,
    drive: Float[Array, "count n"] | None = None,
) -> tuple[Moments, Moments]:
    """Predict `count` steps on from a history with this mean and covariance.

    Return the moments of the last history, and the stacked moments of the `count` new states.
    """

    def step(moments: Moments, parameters: tuple[Dynamics, Array | None]) -> tuple[Moments, Moments]:
        mean, covariance = moments
        step_dynamics, step_drive = parameters
        n = len(step_dynamics.transition)
        transition, factor = companion(step_dynamics)
        mean = predicted_mean(step_dynamics, mean, step_drive)
        covariance = transition @ covariance @ transition.T + factor @ factor.T
        return (mean, covariance), (mean[:n], covariance[:n, :n])

    return scan_steps(step, (mean, covariance), (dynamics, per_step_or_none(drive)), count)
