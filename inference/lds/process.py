"""The law of the hidden states alone: its start, its draws, its moments and its density.

    x_t = A_t x_{t-1} + drive_t + B_t v_t        v_t ~ N(0, I)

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
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, per_step_or_none, some_steps
from dtprob.inference.linalg import covariance_factor, log_det_triangular, positive_qr, precise

# A pole nearer to the unit circle than this has a stationary covariance that the doubling does not reach.
STATIONARY_RADIUS = 1 - 1e-6


class StateProcess(NamedTuple):
    """With p lags, the initial moments are those of the history, which has d = p n entries."""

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
    """Whether the first state has a law: a given one, or a stationary one."""
    if process.initial_covariance is not None:
        return jnp.array(True)
    return is_stable(array_of(process.transition), STATIONARY_RADIUS)


def with_start(process: StateProcess) -> tuple[StateProcess, Bool[Array, ""]]:
    """The process and `has_start`. Without a start, harmless dynamics stand in, so no gradient is NaN."""
    possible = has_start(process)
    if process.initial_covariance is None:
        process = process._replace(transition=jnp.where(possible, array_of(process.transition), 0))
    return process, possible


def initial_moments(process: StateProcess) -> tuple[Float[Array, "d"], Float[Array, "d d"]]:
    """The mean and the covariance of the first history, for a process that `has_start`."""
    covariance = process.initial_covariance
    if covariance is None:
        covariance = stationary_covariance(process.dynamics)
    return jnp.zeros_like(covariance[0]) if process.initial_mean is None else process.initial_mean, covariance


def start_of(process: StateProcess) -> Belief:
    """The law of the first history. It is NaN if there is none."""
    mean, covariance = initial_moments(process)
    return Belief(mean, covariance_factor(covariance * jnp.where(has_start(process), 1, jnp.nan)))


def _later_steps(process: StateProcess, start: int, stop: int) -> tuple[Dynamics, Array | None]:
    dynamics, drive = some_steps((process.dynamics, per_step_or_none(process.drive)), start, stop)
    return dynamics, array_of(drive)


@precise
def draw_states(key: PRNGKeyArray, process: StateProcess, count: int) -> Float[Array, "count n"]:
    (mean, factor), (dynamics, drive) = start_of(process), _later_steps(process, 1, count)
    start_key, path_key = jax.random.split(key)
    first = mean + factor @ jax.random.normal(start_key, mean.shape)
    innovations = jax.random.normal(path_key, (count - 1, array_of(process.process_factor).shape[-1]))
    return jnp.concatenate(
        [first[None, : process.state_dim], simulate(dynamics, first, innovations, drive)[1]]
    )


@precise
def state_moments(
    process: StateProcess, count: int
) -> tuple[Float[Array, "count n"], Float[Array, "count n n"]]:
    """The mean and the covariance of each state, before any value is seen."""
    n, (mean, factor), (dynamics, drive) = (
        process.state_dim,
        start_of(process),
        _later_steps(process, 1, count),
    )
    covariance = factor @ factor.T
    means, covariances = propagate(dynamics, mean, covariance, count - 1, drive)[1]
    return jnp.concatenate([mean[None, :n], means]), jnp.concatenate([covariance[None, :n, :n], covariances])


@precise
def log_path_density(process: StateProcess, states: Float[Array, "T n"]) -> Float[Array, ""]:
    """log p(x_0 ... x_{T-1}), for a process that `has_start`. The process noise must have full rank.

    The first p states are one Gaussian, in which any states before step 0 are integrated out. Each later
    state has its whole history within the path. O(T n d), and O(n^3) for each distinct B_t.
    """
    (count, n), (mean, covariance) = states.shape, initial_moments(process)
    lags = min(len(mean) // n, count)
    dynamics, drive = _later_steps(process, 1, lags)
    mean, covariance = propagate(dynamics, mean, covariance, lags - 1, drive)[0]
    first, size = states[:lags][::-1].ravel(), lags * n
    total = jnp.asarray(multivariate_normal.logpdf(first, mean[:size], covariance[:size, :size]))
    if count == lags:
        return total
    (transition, factor), drive = _later_steps(process, lags, count)
    histories = jnp.concatenate([states[lags - k : count - k] for k in range(1, lags + 1)], 1)
    errors = states[lags:] - jnp.einsum("...ij,...j->...i", array_of(transition), histories)
    errors -= 0 if drive is None else drive
    upper = positive_qr(array_of(factor).mT)[1]
    if is_per_step(factor):
        white = solve_triangular(upper, errors[..., None], trans=1)
    else:
        white = solve_triangular(upper, errors.T, trans=1)
    return total + norm.logpdf(white).sum() - jnp.broadcast_to(log_det_triangular(upper), count - lags).sum()
