"""The public EM step, for a `LinearSystem` and weighted sequences in any units.

Each regression solves for the change in its coefficients, from the residuals of the present ones. That keeps
float32 accurate for series that wander far from their mean. `lds_em` is the video models' variant, which
trades this for speed on pixels, and adds a prior on the loadings.
"""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dtprob.checks import check_choice
from dtprob.errors import InputError
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics_em import Transitions, update_dynamics
from dtprob.inference.lds.kalman import Smoothed
from dtprob.inference.lds.sequences import Sequences, on_sequences
from dtprob.inference.lds.system import LinearSystem, check_system, dynamics_of, evidence_of, start_of
from dtprob.inference.linalg import covariance_factor, precise, symmetrise
from dtprob.tracing import as_parameter

# Ridges and floors are this many roundings of the quantity that they guard.
ROUNDINGS = 16


def em_step(
    system: LinearSystem,
    values: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    fixed: Collection[str] = (),
    shared_noise: bool = False,
    noise_floor: ArrayLike = 0.0,
) -> tuple[LinearSystem, Float[Array, ""]]:
    """One iteration of EM: a system that is no less likely, and the log likelihood of the given one.

    A system without `initial_covariance` stays stable and stationary. One with initial moments learns them,
    and its dynamics are free. Sequences that share a mask share their Kalman covariances, so S of them cost
    O(S T n (N + n) + T d^3). A mask that changes adds O(n^2 N) for each step, and O(n^3 N).

    Args:
        values: (..., T, N). Any leading axes are independent sequences of the one system.
        observed: as for `kalman_filter`.
        weights: (...), a factor on each sequence's log likelihood; for example a mixture's responsibilities.
        fixed: the names of the fields to hold.
        shared_noise: one noise variance for all N values.
        noise_floor: the least noise variance.
    """
    system, floor = check_system(system), as_parameter("noise_floor", noise_floor)
    fixed = frozenset([fixed] if isinstance(fixed, str) else fixed)
    for name in fixed:
        check_choice("parameter", name, LinearSystem._fields)
    n, k = system.process_factor.shape
    stationary = system.initial_covariance is None
    if k != n and ("process_factor" not in fixed or (k < n and stationary and "transition" not in fixed)):
        raise InputError(
            f"EM needs a square process_factor of full rank, not one of shape {n, k}; "
            "or name it and transition in `fixed`"
        )

    def step(data: Sequences) -> tuple[LinearSystem, Array]:
        if data.values.shape[2] != system.loadings.shape[1]:
            raise InputError(
                f"a step has {data.values.shape[2]} values, but the system's have {system.loadings.shape[1]}"
            )
        return _step(system, data, floor, fixed, bool(shared_noise))

    return on_sequences(step, values, observed, weights)


@partial(jax.jit, static_argnums=(3, 4))
@precise
def _step(
    system: LinearSystem, data: Sequences, floor: Array, fixed: frozenset[str], shared_noise: bool
) -> tuple[LinearSystem, Array]:
    width, start = data.values.shape[2], start_of(system)
    system = system._replace(
        mean=jnp.broadcast_to(system.mean, width),
        noise_variance=jnp.broadcast_to(system.noise_variance, width),
    )

    def smooth(values: Array, known: Array) -> Smoothed:
        return kalman.smooth_states(dynamics_of(system), evidence_of(system, values, known), start)

    # From here on each covariance is weighted, and summed over the sequences that share it.
    if len(data.known) == 1:
        found = jax.vmap(smooth, (0, None), Smoothed(0, None, None, 0))(data.values, data.known[0])  # type: ignore[arg-type]
        covariances, crossed = (data.weights.sum() * c[None] for c in found[1:3])
    else:
        found = jax.vmap(smooth)(data.values, data.known)
        covariances, crossed = (data.weights[:, None, None, None] * c for c in found[1:3])
    found = found._replace(covariances=covariances, cross_covariances=crossed)
    better = _update_process(
        _update_emission(system, data, found, floor, fixed, shared_noise), data.weights, found, fixed
    )
    # A system that no sequence has any weight for stays as it is.
    better = jax.tree.map(
        partial(jnp.where, data.weights.sum() > jnp.finfo(floor.dtype).tiny ** 0.5), better, system
    )
    return better, data.weights @ found.log_likelihood


def _solve(gram: Float[Array, "... m m"], right: Float[Array, "... m k"]) -> Float[Array, "... m k"]:
    """gram^-1 right, with a ridge that only shortens the step. A variable that is always zero gets zero."""
    diagonal = jnp.diagonal(gram, 0, -2, -1)
    scales = jnp.where(diagonal > 0, diagonal, 1)[..., None] ** -0.5
    ridge = ROUNDINGS * jnp.finfo(gram.dtype).eps * jnp.eye(gram.shape[-1])
    return scales * jnp.linalg.solve(scales * gram * scales.mT + ridge, scales * right)


def _update_emission(
    system: LinearSystem,
    data: Sequences,
    found: Smoothed,
    floor: Array,
    fixed: frozenset[str],
    shared_noise: bool,
) -> LinearSystem:
    """Regress each column on z = (1, x), over the steps at which it is known."""
    (n, width), precision = system.loadings.shape, jnp.finfo(floor.dtype)
    regressors = jnp.pad(found.means[..., :n], ((0, 0), (0, 0), (1, 0)), constant_values=1)
    spreads = jnp.pad(found.covariances[..., :n, :n], ((0, 0), (0, 0), (1, 0), (1, 0)))
    weighted = data.weights[:, None, None] * regressors
    known = jnp.broadcast_to(data.known, (*data.known.shape[:2], width))
    steady = known.shape[:2] == (1, 1)
    if steady:  # all columns that are ever known share one matrix
        spread = spreads.sum((0, 1))[None]
        gram = jnp.einsum("sti,stj->ij", weighted, regressors)[None] + spread
    else:
        known = jnp.broadcast_to(known, (len(known), *data.values.shape[1:]))
        products = jnp.einsum(f"sti,stj->{'s' * (len(known) > 1)}tij", weighted, regressors).reshape(
            spreads.shape
        )
        spread, gram = (
            jnp.tensordot(known.astype(a.dtype), a, ((0, 1), (0, 1))) for a in (spreads, products + spreads)
        )
    counts = gram[:, 0, 0] * known.any((0, 1))

    def residuals(coefficients: Array) -> Array:
        return jnp.where(known, data.values - coefficients[0] - regressors[..., 1:] @ coefficients[1:], 0)

    def times(matrices: Array, coefficients: Array) -> Array:
        return matrices[0] @ coefficients if steady else jnp.einsum("cij,jc->ic", matrices, coefficients)

    free = jnp.array(["mean" not in fixed] + ["loadings" not in fixed] * n, floor.dtype)[:, None]
    coefficients = jnp.concatenate([system.mean[None], system.loadings])
    slope = jnp.einsum("sti,stc->ic", weighted, residuals(coefficients)) - times(spread, coefficients)
    slope, system_matrix = free * slope * (counts > 0), free * gram * free.T
    coefficients += (
        _solve(system_matrix[0], slope) if steady else _solve(system_matrix, slope.T[..., None])[..., 0].T
    )
    system = system._replace(mean=coefficients[0], loadings=coefficients[1:])
    if "noise_variance" in fixed:
        return system

    def mean_square(deviations: Array) -> Array:
        return jnp.einsum("s,stc->c", data.weights, deviations**2) / jnp.maximum(counts, precision.tiny)

    uncertain = jnp.einsum("ic,ic->c", coefficients, times(spread, coefficients)) * (counts > 0)
    noise = mean_square(residuals(coefficients)) + uncertain / jnp.maximum(counts, precision.tiny)
    # Noise that is finer than the values' own rounding would only fit that rounding.
    rounding = (ROUNDINGS * precision.eps) ** 2 * mean_square(
        jnp.where(known, data.values, 0)
    ) + precision.tiny**0.5
    if shared_noise:
        noise = jnp.maximum(noise @ counts / jnp.maximum(counts.sum(), precision.tiny), rounding.max())
    else:
        noise = jnp.where(counts > 0, jnp.maximum(noise, rounding), system.noise_variance)
    return system._replace(noise_variance=jnp.broadcast_to(jnp.maximum(noise, floor), width))


def _update_process(
    system: LinearSystem, weights: Array, found: Smoothed, fixed: frozenset[str]
) -> LinearSystem:
    """The initial moments and the dynamics."""
    n, total, means = len(system.transition), weights.sum(), found.means
    covariances, cross = found.covariances.sum(0), found.cross_covariances.sum((0, 1))[:n]
    if system.initial_mean is not None and "initial_mean" not in fixed:
        system = system._replace(initial_mean=weights @ means[:, 0] / total)
    first = means[:, 0] - (0 if system.initial_mean is None else system.initial_mean)
    first_scatter = (weights * first.T) @ first + covariances[0]

    def scatter(left: Array, right: Array) -> Array:
        return jnp.einsum("sti,stj->ij", weights[:, None, None] * left, right)

    later, earlier, steps = means[:, 1:, :n], means[:, :-1], total * (means.shape[1] - 1)
    spread = jnp.block([[covariances[1:].sum(0)[:n, :n], cross], [cross.T, covariances[:-1].sum(0)]])
    if system.initial_covariance is None:
        windows = jnp.concatenate([later, earlier], -1)
        moments = Transitions(scatter(windows, windows) + spread, steps, first_scatter, total)
        dynamics = update_dynamics(
            dynamics_of(system),
            moments,
            hold_transition="transition" in fixed,
            hold_noise="process_factor" in fixed,
        )
        return system._replace(**dynamics._asdict())

    transition = system.transition
    if "transition" not in fixed:
        slope = scatter(later - earlier @ transition.T, earlier) + cross - transition @ spread[n:, n:]
        transition += _solve(scatter(earlier, earlier) + spread[n:, n:], slope.T).T
    errors, error_map = later - earlier @ transition.T, jnp.concatenate([jnp.eye(n), -transition], 1)
    learnt = {
        "transition": transition,
        "process_factor": covariance_factor(
            symmetrise(scatter(errors, errors) + error_map @ spread @ error_map.T) / steps
        ),
        "initial_covariance": symmetrise(first_scatter) / total,
    }
    return system._replace(**{name: value for name, value in learnt.items() if name not in fixed})
