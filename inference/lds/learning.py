"""The public EM step, for a `LinearSystem` and weighted sequences in any units.

Its M steps are those of the video models, in `emission_em` and `dynamics_em`. This module sums up the series
for them. It regresses the residuals of the present coefficients and adds what it finds, which keeps float32
accurate for series that wander far from their mean.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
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
from dtprob.inference.linalg import ROUNDINGS, precise, symmetrise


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
    """One iteration of EM: a system that is no less likely, and the log likelihood of the given one.

    A system without `initial_covariance` stays stable and stationary. One with initial moments learns them,
    and its dynamics are free. Sequences that share a mask share their Kalman covariances, so S of them cost
    O(S T n (N + n) + T d^3). A mask that changes adds O(n^2 N) for each step, and O(n^3 N).
    Fields that are `PerStep` are held, and the constant ones are learnt given them.

    Args:
        values: (..., T, N). Any leading axes are independent sequences of the one system.
        observed: as for `kalman_filter`.
        drive: (T, n) for all the sequences, or (..., T, n).
        weights: (...), a factor on each sequence's log likelihood; for example a mixture's responsibilities.
        fixed: the names of the fields to hold.
        shared_noise: one noise variance for all N values.
        noise_floor: the least noise variance.
    """
    given, system, floor = system, check_system(system), as_parameter("noise_floor", noise_floor)
    fixed = frozenset([fixed] if isinstance(fixed, str) else fixed)
    for name in fixed:
        check_choice("parameter", name, LinearSystem._fields)
    held = {name: field for name, field in given._asdict().items() if is_per_step(field)}
    fixed, (n, width), k = fixed.union(held), sizes_of(system), array_of(system.process_factor).shape[-1]
    stationary = system.initial_covariance is None
    if k != n and ("process_factor" not in fixed or (k < n and stationary and "transition" not in fixed)):
        raise InputError(
            f"EM needs a square process_factor of full rank, not one of shape {n, k}; "
            "or name it and transition in `fixed`"
        )

    series = as_values(values)

    def step(data: Sequences) -> tuple[LinearSystem, Array]:
        if data.values.shape[2] != width:
            raise InputError(f"a step has {data.values.shape[2]} values, but the system's have {width}")
        check_steps(system._asdict(), data.values.shape[1])
        drives = _drives(drive, series.shape[:-1], n)
        return _step(system, data, drives, floor, fixed, bool(shared_noise))

    better, log_likelihood = on_sequences(step, series, observed, weights)
    return better._replace(**held), log_likelihood


def _drives(drive: ArrayLike | None, shape: tuple[int, ...], n: int) -> Float[Array, "S T n"] | None:
    """One for each sequence, for values whose axes before the last have this shape."""
    if (drives := check_drive(drive, n, shape[-1], batched=True)) is None:
        return None
    try:
        return jnp.broadcast_to(drives, (*shape, n)).reshape(-1, shape[-1], n)
    except (TypeError, ValueError):
        raise InputError(
            f"drive has shape {drives.shape}, which does not broadcast to {(*shape, n)}"
        ) from None


@partial(jax.jit, static_argnums=(4, 5))
@precise
def _step(
    system: LinearSystem,
    data: Sequences,
    drives: Drive,
    floor: Array,
    fixed: frozenset[str],
    shared_noise: bool,
) -> tuple[LinearSystem, Array]:
    rows = {name: getattr(system, name) for name in ("mean", "noise_variance")}
    system = system._replace(
        **{
            name: jnp.broadcast_to(row, data.values.shape[2])
            for name, row in rows.items()
            if not is_per_step(row)
        }
    )
    process = process_of(system)
    start = start_of(process)

    def smooth(values: Array, known: Array, drive: Drive) -> Smoothed:
        return kalman.smooth_states(process.dynamics, evidence_of(system, values, known), start, drive)

    # Sequences that share their mask share their covariances, which then have no axis of sequences.
    own = None if len(data.known) == 1 else 0
    axes = Smoothed(0, own, own, 0)  # type: ignore[arg-type]
    found = jax.vmap(smooth, (0, own, 0), axes)(
        data.values, data.known[0] if own is None else data.known, drives
    )

    def total(statistic: Callable[[Smoothed, Drive], Any]) -> Any:
        each = jax.vmap(statistic, (axes, 0))(found, drives)
        return jax.tree.map(lambda terms: jnp.tensordot(data.weights, terms, 1), each)

    better = _update_process(_update_emission(system, data, found, floor, fixed, shared_noise), total, fixed)
    # A system that no sequence has any weight for stays as it is.
    has_weight = data.weights.sum() > jnp.finfo(floor.dtype).tiny ** 0.5
    return jax.tree.map(partial(jnp.where, has_weight), better, system), data.weights @ found.log_likelihood


def _update_emission(
    system: LinearSystem,
    data: Sequences,
    found: Smoothed,
    floor: Array,
    fixed: frozenset[str],
    shared_noise: bool,
) -> LinearSystem:
    width, precision = data.values.shape[2], jnp.finfo(floor.dtype)
    sums = _residual_sums(system, data, found)
    nothing = Emission(jnp.zeros_like(sums.cross), jnp.ones_like(sums.squares))
    change, noise = fit_emission(sums, nothing, fixed, shared_noise, 0)[:2]
    change, learnt = change.swapaxes(0, 1).reshape(-1, width), {}
    if "mean" not in fixed:
        learnt["mean"] = system.mean + change[0]
    if "loadings" not in fixed:
        learnt["loadings"] = system.loadings + change[1:]
    if "noise_variance" not in fixed:
        counts = (sums.steps[:, None] * sums.used).ravel()
        power = jnp.einsum("s,stc->c", data.weights, jnp.where(data.known, data.values, 0) ** 2)
        # Noise that is finer than the rounding of the values, or of the sums, would only fit that rounding.
        share = ROUNDINGS * precision.eps
        rounding = (share**2 * power + share * sums.squares.ravel()) / jnp.maximum(counts, precision.tiny)
        rounding = jnp.where(counts > 0, rounding, 0) + precision.tiny**0.5
        noise = jnp.maximum(noise.ravel(), rounding.max() if shared_noise else rounding)
        learnt["noise_variance"] = jnp.maximum(
            jnp.where(shared_noise | (counts > 0), noise, system.noise_variance), floor
        )
    return system._replace(**learnt)


def _residual_sums(system: LinearSystem, data: Sequences, found: Smoothed) -> Regression:
    """The regression of y_t - mean_t - C_t' x_t on (1, x_t), or on 1 alone if the loadings are `PerStep`.

    If every step has the same mask and the same noise, all columns make one tile. Otherwise each is its own.
    """
    (n, width), loadings = sizes_of(system), array_of(system.loadings)
    means, covariances = found.means[..., :n], found.covariances[..., :n, :n]
    signal = array_of(system.mean) + jnp.einsum("...n,...nc->...c", means, loadings)
    residuals = jnp.where(data.known, data.values - signal, 0)
    # How much each value counts, (#S, #T, N). If the noise changes with time, noisy steps count less.
    counted = jnp.broadcast_to(data.known, (*data.known.shape[:2], width)).astype(means.dtype)
    counted /= system.noise_variance.array if is_per_step(system.noise_variance) else 1
    steady = counted.shape[:2] == (1, 1)

    def summed(terms: Float[Array, "#S T i j"]) -> Float[Array, "G i j"]:
        """Over the sequences and the steps, for each tile. The terms already hold the sequences' weights."""
        if steady:
            return terms.sum((0, 1))[None]
        return jnp.tensordot(jnp.broadcast_to(counted, (*terms.shape[:2], width)), terms, ((0, 1), (0, 1)))

    weighted = data.weights[:, None, None] * counted * residuals
    squares = jnp.einsum("stc,stc->c", weighted, residuals)
    regressors = jnp.pad(means, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    if is_per_step(system.loadings):
        regressors, spread, coefficients = regressors[..., :1], jnp.zeros((1, 1, 1)), jnp.zeros((1, width))
        uncertain = jnp.einsum("...tic,tic->...tc", covariances @ loadings, loadings)
        squares += jnp.sum(data.weights[:, None, None] * counted * uncertain, (0, 1))
    else:
        weights = data.weights if len(counted) > 1 else data.weights.sum()[None]
        spread = jnp.pad(summed(weights[:, None, None, None] * covariances), ((0, 0), (1, 0), (1, 0)))
        coefficients = jnp.pad(loadings, ((1, 0), (0, 0)))
    # The residual depends on the state, whose uncertainty so enters the sums.
    pull = spread[0] @ coefficients if len(spread) == 1 else jnp.einsum("cij,jc->ic", spread, coefficients)
    pull *= counted[0] if steady else 1
    cross = jnp.einsum("sti,stc->ic", regressors, weighted) - pull
    squares += jnp.einsum("ic,ic->c", coefficients, pull)
    products = jnp.einsum(f"s,sti,stj->{'s' * (len(counted) > 1)}tij", data.weights, regressors, regressors)
    gram = summed(with_rank(products, 4)) + spread
    if steady:
        return Regression(gram, cross[None], squares[None], gram[:, 0, 0], counted[0])
    return Regression(gram, cross.T[..., None], squares[:, None], gram[:, 0, 0], jnp.ones((width, 1)))


def _update_process(system: LinearSystem, total: Callable[..., Any], fixed: frozenset[str]) -> LinearSystem:
    """The initial moments and the dynamics. `total` sums any statistic of a posterior and its drive."""
    process = process_of(system)
    sequences, steps, first = total(lambda found, _: (1.0, len(found.means) - 1.0, found.means[0]))
    if system.initial_mean is not None and "initial_mean" not in fixed:
        system = system._replace(initial_mean=first / sequences)
    centre = 0 if system.initial_mean is None else system.initial_mean
    scatter = total(lambda found, _: jnp.outer(*[found.means[0] - centre] * 2) + found.covariances[0])
    if system.initial_covariance is None:
        moments = total(lambda found, drive: expected_transitions(found, process.state_dim, drive=drive))
        dynamics = update_dynamics(process.dynamics, moments._replace(first=scatter), fixed=fixed)
        return system._replace(**dynamics._asdict())
    errors = total(lambda found, drive: expected_errors(found, process.dynamics, drive))
    system = system._replace(**update_free_dynamics(process.dynamics, errors, steps, fixed)._asdict())
    if "initial_covariance" in fixed:
        return system
    return system._replace(initial_covariance=symmetrise(scatter) / sequences)
