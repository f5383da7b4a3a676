"""The public Kalman functions: the filter, its single step, the smoother and the path sampler.

Each takes one `LinearSystem` and one series of T steps and N values, and is mapped over batches by
`jax.vmap`. Each costs O(T n N + T d^3), and O(n^2 N) more for each step at which the mask changes, or
at every step if the loadings or the noise are `PerStep`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, check_key
from dtprob.inference.lds import kalman
from dtprob.inference.lds.derivatives import kalman_form, smooth
from dtprob.inference.lds.dynamics import predicted_mean
from dtprob.inference.lds.kalman import Belief, Drive, Smoothed
from dtprob.inference.lds.missing import as_observed, as_values, with_known
from dtprob.inference.lds.per_step import varies
from dtprob.inference.lds.process import start_of
from dtprob.inference.lds.system import LinearSystem, check_system, evidence_of, process_of, sizes_of
from dtprob.inference.lds.validation import check_drive, check_steps
from dtprob.inference.linalg import compress, precise


class FilteredStates(NamedTuple):
    """Each state given the values up to its own step. `filter_step` gives one step, without the axis T."""

    means: Float[Array, "T d"]
    covariances: Float[Array, "T d d"]
    log_likelihoods: Float[Array, "T"]
    """log p(y_t | y_1 ... y_{t-1}). Their sum is the log likelihood."""


def kalman_filter(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> FilteredStates:
    """The mean and covariance of each state given the values so far, and each step's log likelihood.

    Args:
        values: (T, N). NaN is missing.
        observed: True where a value is known; it broadcasts to (T, N). A plain `True` promises that no value
            is NaN, which halves the compilation when `values` is traced.
        drive: (T, n), added to the state at each step but the first. For known inputs it is `inputs @ gains`.
        parallel: pass the messages in O(log T) steps, which suits accelerators.
    """
    return _on_series(partial(_filter, parallel=parallel), check_system(system), values, observed, drive)


def kalman_smoother(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> Smoothed:
    """Each state given all the values. The arguments are those of `kalman_filter`.

    Returns `means` (T, d), `covariances` (T, d, d), `cross_covariances` (T - 1, d, d) of each state with
    the one before it, and `log_likelihood`.
    """
    return _on_series(partial(_smooth, parallel=parallel), check_system(system), values, observed, drive)


def sample_states(
    key: PRNGKeyArray,
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    parallel: bool = False,
) -> Float[Array, "T d"]:
    """One joint draw of the states given the values. The other arguments are those of `kalman_filter`."""
    check_key(key)
    return _on_series(partial(_sample, key, parallel=parallel), check_system(system), values, observed, drive)


def initial_belief(system: LinearSystem) -> Belief:
    """What `filter_step` starts from: the first state's `mean`, and a `factor` S of its covariance S S'."""
    return _start(process_of(check_system(system)))


def filter_step(
    system: LinearSystem,
    belief: Belief,
    value: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
) -> tuple[Belief, FilteredStates]:
    """Take in one step's (N,) values, for live use or as the body of a `jax.lax.scan`. O(n^2 N + d^3).

    `belief` is the prediction of this step's state. Returns that of the next, and this step's row of
    `kalman_filter`. The system may change from call to call, so only its shapes are checked. Its dynamics,
    and the (n,) `drive`, lead from this step to the next.
    """
    if varies(system):
        raise InputError("filter_step takes the parameters of one step, and so no PerStep")
    system, value = check_system(system, values=False), as_values(value, "value")
    n, d = system.transition.shape
    push = None if drive is None else as_parameter("drive", drive)
    if push is not None and push.shape != (n,):
        raise InputError(f"drive has shape {push.shape}, but one step of {n} states needs {(n,)}")
    if not isinstance(belief, Belief) or (belief.mean.shape, belief.factor.shape) != ((d,), (d, d)):
        raise InputError(f"belief must come from initial_belief or filter_step, for a state of size {d}")
    if value.ndim != 1:
        raise InputError(f"value has shape {value.shape}, but one step has {system.loadings.shape[1:]}")
    belief = jax.tree.map(partial(as_parameter, "belief"), belief)
    return _on_series(
        lambda system, values, _, known: _advance(belief, system, values, push, known),
        system,
        value[None],
        observed,
        None,
    )


def _on_series(kernel: Any, system: LinearSystem, values: Any, observed: Any, drive: Any) -> Any:
    """Check the data, and call `kernel(system, values, drive, known)`."""
    values, (n, width) = as_values(values), sizes_of(system)
    if values.ndim != 2 or values.shape[1] != width or not len(values):
        raise InputError(f"values has shape {values.shape}, but needs (T, {width}); for a batch use jax.vmap")
    check_steps(system._asdict(), len(values))
    drive, mask = check_drive(drive, n, len(values), batched=False), as_observed(observed, values.shape)
    if mask is not None and mask.ndim > 2:
        raise InputError(f"observed has shape {mask.shape}, but the values have {values.shape}")
    return with_known(partial(kernel, system, values, drive), values, mask, complete=observed is True)


_start = jax.jit(start_of)


def _arguments(system: LinearSystem, values: Array, drive: Drive, known: Array) -> tuple[Any, ...]:
    process = process_of(system)
    return process.dynamics, evidence_of(system, values, known), start_of(process), drive


@partial(jax.jit, static_argnames="parallel")
@precise
def _filter(
    system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool
) -> FilteredStates:
    means, factors, log_likelihoods = kalman_form(parallel).filter_states(
        *_arguments(system, values, drive, known)
    )
    return FilteredStates(means, factors @ factors.mT, log_likelihoods)


@partial(jax.jit, static_argnames="parallel")
def _smooth(system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool) -> Smoothed:
    return smooth(process_of(system, drive), evidence_of(system, values, known), parallel)


@partial(jax.jit, static_argnames="parallel")
def _sample(
    key: PRNGKeyArray, system: LinearSystem, values: Array, drive: Drive, known: Array, parallel: bool
) -> Array:
    return kalman_form(parallel).sample_states(key, *_arguments(system, values, drive, known))


@jax.jit
@precise
def _advance(
    belief: Belief, system: LinearSystem, values: Array, drive: Drive, known: Array
) -> tuple[Belief, FilteredStates]:
    dynamics = process_of(system).dynamics
    (mean,), (factor,), (log_likelihood,) = kalman.filter_states(
        dynamics, evidence_of(system, values, known), belief
    )
    following = Belief(
        predicted_mean(dynamics, mean, drive), compress(kalman.predicted_factor(dynamics, factor))[0]
    )
    return following, FilteredStates(mean, factor @ factor.T, log_likelihood)
