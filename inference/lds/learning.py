"""The public EM step, for a `LinearSystem` and weighted sequences in any units.

Its M steps are those of the video models, in `emission_em` and `dynamics_em`. This module runs the E step and
computes their sufficient statistics. It regresses the residuals of the present parameters, and not the values
themselves, and adds the result to those parameters. That keeps float32 accurate for series that wander far
from their mean.

There are S sequences of T steps, with N values y_t = mean + C' x_t + noise at each. C is the `loadings`, and
r the variance of the noise. The state x_t has n entries, and with p lags the smoother works on d = p n. The
*drive* is a known term in each new state. A `PerStep` field has a value for each step.

A *column* is the time series of one of the N values. The M step takes the columns in G *tiles*, which are
groups that have the same weight at each step, and so share a Gram matrix. In a shape, "#T" is T, or 1 if all
steps share the entry, and likewise "#S".
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.checks import check_choice
from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, with_rank
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics_em import (
    expected_errors,
    expected_transitions,
    update_dynamics,
    update_free_dynamics,
)
from dtprob.inference.lds.emission_em import Emission, Regression, fit_emission
from dtprob.inference.lds.kalman import Drive, Smoothed
from dtprob.inference.lds.missing import as_values
from dtprob.inference.lds.per_step import array_of, is_per_step
from dtprob.inference.lds.process import start_of
from dtprob.inference.lds.sequences import Sequences, on_sequences
from dtprob.inference.lds.system import LinearSystem, check_system, evidence_of, process_of, sizes_of
from dtprob.inference.lds.validation import check_drive, check_steps
from dtprob.inference.linalg import ROUNDINGS, at_full_precision, symmetrise

Statistic = Callable[[Smoothed, Drive], Any]
"""A function from one sequence's posterior and drive to any pytree of arrays."""


def em_step(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    fixed: Collection[str] = (),
    shared_noise: bool = False,
    noise_floor: ArrayLike = 0.0,
) -> tuple[LinearSystem, Float[Array, ""]]:
    """Run one iteration of EM. Return a system that is no less likely, and the given one's log likelihood.

    A system without `initial_covariance` stays stable and stationary. One with initial moments learns them,
    and its dynamics are unconstrained. Fields that are `PerStep` are held fixed, and the constant ones are
    learnt given them.

    Sequences that share a mask share their Kalman covariances, so S of them cost O(S T n (N + n) + T d^3). A
    mask that changes adds O(n^2 N) for each step, and O(n^3 N) for a separate regression of each value.

    Args:
        values: (..., T, N). Any leading axes are independent sequences of the one system.
        observed: as for `kalman_filter`.
        drive: (T, n) for all the sequences, or (..., T, n).
        weights: (...), a factor on each sequence's log likelihood; for example a mixture's responsibilities.
        fixed: the names of the fields that keep their values.
        shared_noise: learn one noise variance for all N values.
        noise_floor: the least noise variance.
    """
    given = system
    system = check_system(system)
    checked_floor = as_parameter("noise_floor", noise_floor)
    fixed = frozenset([fixed] if isinstance(fixed, str) else fixed)
    for name in fixed:
        check_choice("parameter", name, LinearSystem._fields)
    per_step_fields = {name: field for name, field in given._asdict().items() if is_per_step(field)}
    fixed = fixed.union(per_step_fields)
    n, num_values = sizes_of(system)
    noise_dim = array_of(system.process_factor).shape[-1]
    # The M step gives a square process factor. And with a stationary start, it scores each new transition
    # under the process noise, which has a density only at full rank.
    needs_full_rank = system.initial_covariance is None and "transition" not in fixed
    if noise_dim != n and ("process_factor" not in fixed or (noise_dim < n and needs_full_rank)):
        raise InputError(
            f"EM needs a square process_factor of full rank, not one of shape {n, noise_dim}; "
            "or name it and transition in `fixed`"
        )

    series = as_values(values)

    def step(data: Sequences) -> tuple[LinearSystem, Array]:
        if data.values.shape[2] != num_values:
            raise InputError(f"a step has {data.values.shape[2]} values, but the system's have {num_values}")
        check_steps(system._asdict(), data.values.shape[1])
        drives = _broadcast_drive(drive, series.shape[:-1], n)
        return _step(system, data, drives, checked_floor, fixed, bool(shared_noise))

    better, log_likelihood = on_sequences(step, series, observed, weights)
    # The checks may have reshaped the `PerStep` fields, so they are handed back as the user gave them.
    return better._replace(**per_step_fields), log_likelihood


def _broadcast_drive(drive: ArrayLike | None, shape: tuple[int, ...], n: int) -> Float[Array, "S T n"] | None:
    """Check the drive, and return one for each sequence. `shape` is the values' (..., T)."""
    drives = check_drive(drive, n, shape[-1], batched=True)
    if drives is None:
        return None
    try:
        return jnp.broadcast_to(drives, (*shape, n)).reshape(-1, shape[-1], n)
    except (TypeError, ValueError):
        raise InputError(
            f"drive has shape {drives.shape}, which does not broadcast to {(*shape, n)}"
        ) from None


@partial(jax.jit, static_argnums=(4, 5))
@at_full_precision
def _step(
    system: LinearSystem,
    data: Sequences,
    drives: Drive,
    noise_floor: Array,
    fixed: frozenset[str],
    shared_noise: bool,
) -> tuple[LinearSystem, Array]:
    """Run `em_step` on checked arguments."""
    # One mean or one noise variance for all values becomes one for each, which is the shape that is learnt.
    shareable = {name: getattr(system, name) for name in ("mean", "noise_variance")}
    num_values = data.values.shape[2]
    system = system._replace(
        **{
            name: jnp.broadcast_to(field, num_values)
            for name, field in shareable.items()
            if not is_per_step(field)
        }
    )
    posteriors, axes = _smooth_sequences(system, data, drives)

    def weighted_sum(statistic: Statistic) -> Any:
        each = jax.vmap(statistic, (axes, 0))(posteriors, drives)
        return jax.tree.map(lambda terms: jnp.tensordot(data.weights, terms, 1), each)

    better = _update_emission(system, data, posteriors, noise_floor, fixed, shared_noise)
    better = _update_process(better, weighted_sum, fixed)
    # If the total weight is too close to zero to divide by, the system stays as it is.
    has_weight = data.weights.sum() > jnp.finfo(noise_floor.dtype).tiny ** 0.5
    better = jax.tree.map(partial(jnp.where, has_weight), better, system)
    return better, data.weights @ posteriors.log_likelihood


def _smooth_sequences(system: LinearSystem, data: Sequences, drives: Drive) -> tuple[Smoothed, Smoothed]:
    """Run the E step. Return the stacked posteriors, and the `vmap` axis of each of their fields.

    Sequences that share their mask share their covariances, which then have no axis of sequences.
    """
    process = process_of(system)
    start = start_of(process)

    def smooth(values: Array, known: Array, drive: Drive) -> Smoothed:
        return kalman.smooth_states(process.dynamics, evidence_of(system, values, known), start, drive)

    known, mask_axis = (data.known[0], None) if len(data.known) == 1 else (data.known, 0)
    # The fields are the means, the covariances, the cross-covariances and the log likelihood.
    axes = Smoothed(0, mask_axis, mask_axis, 0)  # type: ignore[arg-type]
    return jax.vmap(smooth, (0, mask_axis, 0), axes)(data.values, known, drives), axes


def _update_emission(
    system: LinearSystem,
    data: Sequences,
    posteriors: Smoothed,
    noise_floor: Array,
    fixed: frozenset[str],
    shared_noise: bool,
) -> LinearSystem:
    """Run the M step for the mean, the loadings and the noise."""
    sums = _residual_sums(system, data, posteriors)
    # The regression is of the residuals, so its coefficients are changes, and a fixed one is 0.
    no_change = Emission(jnp.zeros_like(sums.cross), jnp.ones_like(sums.squares))
    fitted = fit_emission(sums, no_change, fixed, shared_noise, noise_floor=0)  # the floors are applied below
    # From (tile, n + 1, column in the tile) to (n + 1, N). Row 0 is the mean, and the others the loadings.
    change = fitted.coefficients.swapaxes(0, 1).reshape(-1, data.values.shape[2])
    if "mean" not in fixed:
        system = system._replace(mean=array_of(system.mean) + change[0])
    if "loadings" not in fixed:
        system = system._replace(loadings=array_of(system.loadings) + change[1:])
    if "noise_variance" not in fixed:
        counts = (sums.steps[:, None] * sums.weights).ravel()
        rounding = _rounding_variance(data, sums, counts, noise_floor.dtype)
        noise = jnp.maximum(fitted.noise_variance.ravel(), rounding.max() if shared_noise else rounding)
        noise = jnp.where(shared_noise | (counts > 0), noise, array_of(system.noise_variance))
        system = system._replace(noise_variance=jnp.maximum(noise, noise_floor))
    return system


def _rounding_variance(
    data: Sequences, sums: Regression, counts: Float[Array, "N"], dtype: np.dtype
) -> Float[Array, "N"]:
    """Estimate the variance of each column's rounding error, in its values and in its sum of squares.

    This is a floor for the noise, since a smaller noise would only fit that rounding. `counts` holds each
    column's weighted number of known values.
    """
    limits = jnp.finfo(dtype)
    value_squares = jnp.einsum("s,stc->c", data.weights, jnp.where(data.known, data.values, 0) ** 2)
    relative_error = ROUNDINGS * limits.eps
    # Each value is off by this share of itself, and so is the sum of the squared residuals.
    total = relative_error**2 * value_squares + relative_error * sums.squares.ravel()
    variance = total / jnp.maximum(counts, limits.tiny)
    # The last term keeps the floor above zero, and its inverse far from overflow, for a column of zeros.
    return jnp.where(counts > 0, variance, 0) + limits.tiny**0.5


def _residual_sums(system: LinearSystem, data: Sequences, posteriors: Smoothed) -> Regression:
    """Compute the sums for regressing the residual e_t = y_t - mean_t - C_t' x_t on z_t = (1, x_t).

    If the loadings are `PerStep` they are not learnt, and z_t is 1 alone. The state is uncertain, and both e
    and z depend on it. So with its posterior covariance P, for a column whose loadings are c,

        E[x x'] = E[x] E[x]' + P        E[x e] = E[x] E[e] - P c        E[e^2] = E[e]^2 + c' P c

    If every step has the same mask and the same noise, all columns make one tile. Otherwise each column is a
    tile of its own. In the subscripts, s is the sequence, t the step and c the column, and i, j and n are
    entries of z or of x.
    """
    n, num_values = sizes_of(system)
    loadings = array_of(system.loadings)
    means, covariances = posteriors.means[..., :n], posteriors.covariances[..., :n, :n]
    signal = array_of(system.mean) + jnp.einsum("...n,...nc->...c", means, loadings)
    residuals = jnp.where(data.known, data.values - signal, 0)
    value_weights = _value_weights(system, data, means.dtype)
    one_tile = value_weights.shape[:2] == (1, 1)
    mask_per_sequence = len(value_weights) > 1

    # First the terms of the posterior means. If the sequences share a mask, their products are added at once.
    weighted_residuals = data.weights[:, None, None] * value_weights * residuals
    regressors = jnp.pad(means, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    if is_per_step(system.loadings):
        regressors = regressors[..., :1]
    squares = jnp.einsum("stc,stc->c", weighted_residuals, residuals)
    cross = jnp.einsum("sti,stc->ic", regressors, weighted_residuals)
    subscripts = "s,sti,stj->stij" if mask_per_sequence else "s,sti,stj->tij"
    products = jnp.einsum(subscripts, data.weights, regressors, regressors)
    gram = _sum_for_tiles(with_rank(products, 4), value_weights)

    # Then the terms of the posterior covariances, which are padded with zeros for the constant in z.
    if is_per_step(system.loadings):
        signal_variances = jnp.einsum("...tic,tic->...tc", covariances @ loadings, loadings)
        squares += jnp.sum(data.weights[:, None, None] * value_weights * signal_variances, (0, 1))
        # Here z is the constant alone, so these make the terms below zero.
        covariance_sums, coefficients = jnp.zeros((1, 1, 1)), jnp.zeros((1, num_values))
    else:
        weights = data.weights if mask_per_sequence else data.weights.sum()[None]
        covariance_sums = _sum_for_tiles(weights[:, None, None, None] * covariances, value_weights)
        covariance_sums = jnp.pad(covariance_sums, ((0, 0), (1, 0), (1, 0)))
        coefficients = jnp.pad(loadings, ((1, 0), (0, 0)))
    # This is the sum of P c, the covariance of z with each column's signal.
    if len(covariance_sums) == 1:
        with_signal = covariance_sums[0] @ coefficients
    else:
        with_signal = jnp.einsum("cij,jc->ic", covariance_sums, coefficients)
    # For a single tile, `_sum_for_tiles` ignores the weights, so those of the columns are applied here.
    with_signal *= value_weights[0] if one_tile else 1
    gram += covariance_sums
    cross -= with_signal
    squares += jnp.einsum("ic,ic->c", coefficients, with_signal)

    weighted_steps = gram[:, 0, 0]  # the first entry of z is 1, so the sum of its squares counts the steps
    if one_tile:
        return Regression(gram, cross[None], squares[None], weighted_steps, value_weights[0])
    return Regression(gram, cross.T[..., None], squares[:, None], weighted_steps, jnp.ones((num_values, 1)))


def _value_weights(system: LinearSystem, data: Sequences, dtype: np.dtype) -> Float[Array, "#S #T N"]:
    """Return each value's weight: 0 if it is missing, and otherwise 1, or 1 / r_t if r is `PerStep`."""
    weights = jnp.broadcast_to(data.known, (*data.known.shape[:2], data.values.shape[2])).astype(dtype)
    return weights / (array_of(system.noise_variance) if is_per_step(system.noise_variance) else 1)


def _sum_for_tiles(
    terms: Float[Array, "#S T i j"], value_weights: Float[Array, "#S #T N"]
) -> Float[Array, "G i j"]:
    """Sum over the sequences and the steps, for each tile. The terms already hold the sequences' weights."""
    if value_weights.shape[:2] == (1, 1):
        return terms.sum((0, 1))[None]
    of_each_step = jnp.broadcast_to(value_weights, (*terms.shape[:2], value_weights.shape[2]))
    return jnp.tensordot(of_each_step, terms, ((0, 1), (0, 1)))


def _update_process(
    system: LinearSystem, weighted_sum: Callable[[Statistic], Any], fixed: frozenset[str]
) -> LinearSystem:
    """Run the M step for the initial moments and the dynamics.

    `weighted_sum` adds up a statistic over the sequences, each times its weight.
    """
    process = process_of(system)
    num_sequences, num_transitions, sum_of_first_means = weighted_sum(
        lambda posterior, _: (1.0, len(posterior.means) - 1.0, posterior.means[0])
    )
    if system.initial_mean is not None and "initial_mean" not in fixed:
        system = system._replace(initial_mean=sum_of_first_means / num_sequences)
    centre = 0 if system.initial_mean is None else system.initial_mean

    def first_scatter(posterior: Smoothed, _: Drive) -> Array:
        deviation = posterior.means[0] - centre
        return jnp.outer(deviation, deviation) + posterior.covariances[0]

    scatter = weighted_sum(first_scatter)
    if system.initial_covariance is None:
        n = process.state_dim
        moments = weighted_sum(lambda posterior, drive: expected_transitions(posterior, n, drive=drive))
        # `moments.first` is the first state's scatter about zero, but it must be about the initial mean.
        dynamics = update_dynamics(process.dynamics, moments._replace(first=scatter), fixed=fixed)
        return system._replace(**dynamics._asdict())
    # The first state has moments of its own, so the dynamics are free of any need to be stationary.
    errors = weighted_sum(lambda posterior, drive: expected_errors(posterior, process.dynamics, drive))
    dynamics = update_free_dynamics(process.dynamics, errors, num_transitions, fixed)
    system = system._replace(**dynamics._asdict())
    if "initial_covariance" in fixed:
        return system
    return system._replace(initial_covariance=symmetrise(scatter) / num_sequences)
