"""The prior on the hidden states alone: its initial law, its draws, its moments and its density.

    x_t = A_t x_{t-1} + drive_t + B_t v_t        v_t ~ N(0, I)

The state x_t has n entries and the noise v_t has k. A is the `transition`, B the `process_factor`, and the
drive is a known term. A parameter that is `PerStep` has a value for each of the T steps. With p lags, A acts
on the *history*, the last p states stacked newest first, which has d = p n entries.

The initial moments are those of step 0, so A_0, B_0 and drive_0 are never used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dtprob.inference.lds.dynamics import Dynamics, is_stable, propagate, simulate, stationary_covariance
from dtprob.inference.lds.kalman import Belief
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, per_step_or_none, slice_steps
from dtprob.inference.linalg import at_full_precision, covariance_factor, log_det_triangular, positive_qr

# Dynamics count as stationary if all poles lie within this radius. For a pole that is nearer to the unit
# circle, `linalg.solve_lyapunov` does not sum enough terms to reach the stationary covariance.
STATIONARY_RADIUS = 1 - 1e-6


class StateProcess(NamedTuple):
    """The fields of a `LinearSystem` that concern the states, and the drive.

    With several lags, the initial moments are those of the whole history.
    """

    transition: Float[Array, "n d"] | PerStep
    process_factor: Float[Array, "n k"] | PerStep
    initial_mean: Float[Array, "d"] | None = None
    """None stands for zero."""
    initial_covariance: Float[Array, "d d"] | None = None
    """None stands for the stationary covariance, which only constant, stable dynamics have."""
    drive: Float[Array, "T n"] | None = None

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.process_factor)  # type: ignore[arg-type]

    @property
    def state_dim(self) -> int:
        return array_of(self.transition).shape[-2]


def has_start(process: StateProcess) -> Bool[Array, ""]:
    """Return whether the first state has a law: either one is given, or the dynamics are stationary."""
    if process.initial_covariance is not None:
        return jnp.array(True)
    return is_stable(array_of(process.transition), STATIONARY_RADIUS)


def with_safe_start(process: StateProcess) -> tuple[StateProcess, Bool[Array, ""]]:
    """Return a process that is safe to compute with, and whether the given one `has_start`.

    If it has none, its transition is replaced by zero. The caller discards that result, but it must still be
    finite, or the gradient would be NaN.
    """
    exists = has_start(process)
    if process.initial_covariance is None:
        process = process._replace(transition=jnp.where(exists, array_of(process.transition), 0))
    return process, exists


def initial_moments(process: StateProcess) -> tuple[Float[Array, "d"], Float[Array, "d d"]]:
    """Return the mean and the covariance of the first history. `has_start` must hold for the process."""
    covariance = process.initial_covariance
    if covariance is None:
        covariance = stationary_covariance(process.dynamics)
    mean = jnp.zeros_like(covariance[0]) if process.initial_mean is None else process.initial_mean
    return mean, covariance


def start_of(process: StateProcess) -> Belief:
    """Return the mean of the first history and a factor of its covariance, as the Kalman filter takes them.

    If `has_start` is false the factor is NaN, so that no result from it can pass for a valid one.
    """
    mean, covariance = initial_moments(process)
    return Belief(mean, covariance_factor(covariance * jnp.where(has_start(process), 1, jnp.nan)))


def _dynamics_of_steps(process: StateProcess, start: int, stop: int) -> tuple[Dynamics, Array | None]:
    """Return the dynamics and the drive that lead into the steps t with `start` <= t < `stop`."""
    dynamics, drive = slice_steps((process.dynamics, per_step_or_none(process.drive)), start, stop)
    return dynamics, array_of(drive)


@at_full_precision
def draw_states(key: PRNGKeyArray, process: StateProcess, count: int) -> Float[Array, "count n"]:
    """Draw a path of `count` states from the prior."""
    mean, factor = start_of(process)
    dynamics, drive = _dynamics_of_steps(process, 1, count)
    start_key, path_key = jax.random.split(key)
    first = mean + factor @ jax.random.normal(start_key, mean.shape)
    innovations = jax.random.normal(path_key, (count - 1, array_of(process.process_factor).shape[-1]))
    _, later = simulate(dynamics, first, innovations, drive)
    return jnp.concatenate([first[None, : process.state_dim], later])


@at_full_precision
def state_moments(
    process: StateProcess, count: int
) -> tuple[Float[Array, "count n"], Float[Array, "count n n"]]:
    """Return the prior mean and covariance of each of the first `count` states."""
    n = process.state_dim
    mean, factor = start_of(process)
    dynamics, drive = _dynamics_of_steps(process, 1, count)
    covariance = factor @ factor.T
    means, covariances = propagate(dynamics, mean, covariance, count - 1, drive)[1]
    return jnp.concatenate([mean[None, :n], means]), jnp.concatenate([covariance[None, :n, :n], covariances])


@at_full_precision
def log_path_density(process: StateProcess, states: Float[Array, "T n"]) -> Float[Array, ""]:
    """Return log p(x_0 ... x_{T-1}). `has_start` must hold, and the process noise must have full rank.

    The first p states are scored as one Gaussian, in which any states before step 0 are integrated out. Each
    later state has its whole history within the path, and is scored by its prediction error. It costs
    O(T n d), and O(n^3) for each distinct B_t.
    """
    count, n = states.shape
    mean, covariance = initial_moments(process)
    lags = min(len(mean) // n, count)  # p, or all the states of a path that is shorter than that

    # The first states, newest first, are the leading entries of the history at the last of their steps.
    dynamics, drive = _dynamics_of_steps(process, 1, lags)
    mean, covariance = propagate(dynamics, mean, covariance, lags - 1, drive)[0]
    first, size = states[:lags][::-1].ravel(), lags * n
    first_log_density = jnp.asarray(multivariate_normal.logpdf(first, mean[:size], covariance[:size, :size]))
    if count == lags:
        return first_log_density

    (transition, factor), drive = _dynamics_of_steps(process, lags, count)
    histories = jnp.concatenate([states[lags - lag : count - lag] for lag in range(1, lags + 1)], 1)
    errors = states[lags:] - jnp.einsum("...ij,...j->...i", array_of(transition), histories)
    errors -= 0 if drive is None else drive
    # B may have more columns than rows. This is a square triangular factor, with upper' upper = B B'.
    upper = positive_qr(array_of(factor).mT)[1]
    if is_per_step(factor):
        whitened = solve_triangular(upper, errors[..., None], trans=1)
    else:
        whitened = solve_triangular(upper, errors.T, trans=1)
    log_dets = jnp.broadcast_to(log_det_triangular(upper), count - lags)
    return first_log_density + norm.logpdf(whitened).sum() - log_dets.sum()
