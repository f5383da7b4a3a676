"""The public Kalman functions: the filter, its single step, the smoother and the path sampler.

Each takes one `LinearSystem` and one series of T steps and N values, checks them, and runs a jitted kernel.
For a batch, use `jax.vmap`. With n states and p lags, d = p n, and each function costs O(T n N + T d^3). It
costs O(n^2 N) more for each step at which the mask changes, or for every step if the loadings or the noise
are `PerStep`, with a value for each step.

With p lags, the "state" that these functions return stacks the last p states, newest first, in d entries.
Among the arguments of the kernels, `known` is True where a value is observed and is not NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, check_key
from dtprob.inference.lds import kalman
from dtprob.inference.lds.derivatives import KalmanArguments, kalman_form, smooth
from dtprob.inference.lds.dynamics import predicted_mean
from dtprob.inference.lds.kalman import Belief, Drive, Smoothed
from dtprob.inference.lds.missing import as_observed, as_values, with_known
from dtprob.inference.lds.per_step import array_of, varies
from dtprob.inference.lds.process import start_of
from dtprob.inference.lds.system import LinearSystem, check_system, evidence_of, process_of, sizes_of
from dtprob.inference.lds.validation import check_drive, check_steps
from dtprob.inference.linalg import at_full_precision, compress

Result = TypeVar("Result")


class FilteredStates(NamedTuple):
    """Each state given the values up to its own step. `filter_step` gives one step, without the axis T."""

    means: Float[Array, "T d"]
    covariances: Float[Array, "T d d"]
    log_likelihoods: Float[Array, "T"]
    """The log density of each step's values given the earlier ones. Their sum is the log likelihood."""


def kalman_filter(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> FilteredStates:
    """Compute each state's mean and covariance given the values so far, and each step's log likelihood.

    Args:
        values: (T, N). NaN marks a missing value.
        observed: True where a value is known; it broadcasts to (T, N). A plain `True` promises that no value
            is NaN, which halves the compilation when `values` is traced.
        drive: (T, n), added to the state at each step but the first. For known inputs it is `inputs @ gains`.
        parallel: use a parallel scan of O(log T) sequential steps, which suits accelerators.
    """
    return _check_and_run(partial(_filter, parallel=parallel), check_system(system), values, observed, drive)


def kalman_smoother(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> Smoothed:
    """Compute the moments of each state given all the values. The arguments are those of `kalman_filter`.

    Returns `means` (T, d), `covariances` (T, d, d), `cross_covariances` (T - 1, d, d) of each state with
    the one before it, and `log_likelihood`.
    """
    return _check_and_run(partial(_smooth, parallel=parallel), check_system(system), values, observed, drive)


def sample_states(
    key: PRNGKeyArray,
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> Float[Array, "T d"]:
    """Draw all the states jointly, given the values. The other arguments are those of `kalman_filter`."""
    check_key(key)
    return _check_and_run(
        partial(_sample, key, parallel=parallel), check_system(system), values, observed, drive
    )


def initial_belief(system: LinearSystem) -> Belief:
    """Return the prior on the first state, from which `filter_step` starts.

    It has a `mean`, and a `factor` S such that the covariance is S S'.
    """
    return _jitted_start_of(process_of(check_system(system)))


def filter_step(
    system: LinearSystem,
    belief: Belief,
    value: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
) -> tuple[Belief, FilteredStates]:
    """Filter one step's (N,) values, for live use or as the body of a `jax.lax.scan`.

    `belief` is the prediction of this step's state. Returns the prediction of the next step's state, and this
    step's row of `kalman_filter`. The system may change from call to call, so only its shapes are checked.
    Its dynamics, and the (n,) `drive`, lead from this step to the next. A call costs O(n^2 N + d^3).
    """
    if varies(system):
        raise InputError("filter_step takes the parameters of one step, and so no PerStep")
    system = check_system(system, check_values=False)
    value = as_values(value, "value")
    n, d = array_of(system.transition).shape
    next_drive = None if drive is None else as_parameter("drive", drive)
    if next_drive is not None and next_drive.shape != (n,):
        raise InputError(f"drive has shape {next_drive.shape}, but one step of {n} states needs {(n,)}")
    if not isinstance(belief, Belief) or (belief.mean.shape, belief.factor.shape) != ((d,), (d, d)):
        raise InputError(f"belief must come from initial_belief or filter_step, for a state of size {d}")
    if value.ndim != 1:
        step_shape = array_of(system.loadings).shape[1:]
        raise InputError(f"value has shape {value.shape}, but one step has {step_shape}")
    belief = jax.tree.map(partial(as_parameter, "belief"), belief)

    # The value is checked as a series of one step. Its drive leads out of that series, so it goes separately.
    def kernel(system: LinearSystem, values: Array, _: Drive, known: Array) -> tuple[Belief, FilteredStates]:
        return _filter_step(belief, system, values, next_drive, known)

    return _check_and_run(kernel, system, value[None], observed, None)


def _check_and_run(
    kernel: Callable[..., Result],
    system: LinearSystem,
    values: ArrayLike,
    observed: ArrayLike | None,
    drive: ArrayLike | None,
) -> Result:
    """Check the data against a checked system, and call `kernel(system, values, drive, known)`."""
    values = as_values(values)
    n, num_values = sizes_of(system)
    if values.ndim != 2 or values.shape[1] != num_values or not len(values):
        raise InputError(
            f"values has shape {values.shape}, but needs (T, {num_values}); for a batch use jax.vmap"
        )
    check_steps(system._asdict(), len(values))
    drive = check_drive(drive, n, len(values), batched=False)
    mask = as_observed(observed, values.shape)
    if mask is not None and mask.ndim > 2:
        raise InputError(f"observed has shape {mask.shape}, but the values have {values.shape}")
    # `with_known` finds the mask `known`, and passes it as the last argument.
    return with_known(partial(kernel, system, values, drive), values, mask, complete=observed is True)


_jitted_start_of = jax.jit(start_of)


def _kalman_arguments(system: LinearSystem, values: Array, drive: Drive, known: Array) -> KalmanArguments:
    process = process_of(system)
    return process.dynamics, evidence_of(system, values, known), start_of(process), drive


@partial(jax.jit, static_argnames="parallel")
@at_full_precision
def _filter(
    system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool
) -> FilteredStates:
    arguments = _kalman_arguments(system, values, drive, known)
    means, factors, log_likelihoods = kalman_form(parallel).filter_states(*arguments)
    return FilteredStates(means, factors @ factors.mT, log_likelihoods)


@partial(jax.jit, static_argnames="parallel")
def _smooth(system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool) -> Smoothed:
    return smooth(process_of(system, drive), evidence_of(system, values, known), parallel)


@partial(jax.jit, static_argnames="parallel")
def _sample(
    key: PRNGKeyArray, system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool
) -> Array:
    return kalman_form(parallel).sample_states(key, *_kalman_arguments(system, values, drive, known))


@jax.jit
@at_full_precision
def _filter_step(
    belief: Belief, system: LinearSystem, values: Array, drive: Drive, known: Array
) -> tuple[Belief, FilteredStates]:
    """Filter a series of one step that starts from `belief`, and predict the step after it."""
    dynamics = process_of(system).dynamics
    evidence = evidence_of(system, values, known)
    (mean,), (factor,), (log_likelihood,) = kalman.filter_states(dynamics, evidence, belief)
    next_mean = predicted_mean(dynamics, mean, drive)
    next_factor, _ = compress(kalman.predicted_factor(dynamics, factor))  # made square again
    return Belief(next_mean, next_factor), FilteredStates(mean, factor @ factor.T, log_likelihood)
