"""`LinearSystem`: the parameters of a linear dynamical system, their checks, and its start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.errors import InputError
from dtprob.inference.lds.dynamics import Dynamics, is_stable, spectral_radius, stationary_covariance
from dtprob.inference.lds.evidence import Evidence, collapse, whiten
from dtprob.inference.lds.kalman import Belief
from dtprob.inference.linalg import covariance_factor
from dtprob.tracing import as_parameter, batch_shape_of, is_concrete, least

# A pole nearer to the unit circle than this has a stationary covariance that the doubling does not reach.
STATIONARY_RADIUS = 1 - 1e-6
# Series of up to this many values a step enter the filter as they are. That costs little, and is exact
# in float32 even if the values leave some states undetermined. Wider ones are collapsed first.
NARROW = 256
# How far a covariance, scaled to a unit diagonal, may be from symmetric and positive semi-definite.
COVARIANCE_SLACK = 1e-3


class LinearSystem(NamedTuple):
    """The parameters of a linear dynamical system with n states and N values at each step, in any units.

        x_t = A x_{t-1} + B v_t          v_t ~ N(0, I)
        y_t = mean + C' x_t + w_t        w_t ~ N(0, diag(r))

    For p lags, `transition` is [A_1 ... A_p] side by side. The state that the functions take and return is
    then the last p of the x, newest first, with d = p n entries. Otherwise d = n.
    """

    transition: Any
    """A, (n, d)."""
    process_factor: Any
    """B, (n, k). The process noise has covariance B B', which may be singular."""
    loadings: Any
    """C, (n, N)."""
    noise_variance: Any
    """r, (N,) or one number."""
    mean: Any = 0.0
    """(N,) or one number."""
    initial_mean: Any = None
    """The mean of the state at the first step, (d,). By default 0."""
    initial_covariance: Any = None
    """Its covariance, (d, d). By default the stationary one, for which `transition` must be stable."""


RANKS = LinearSystem(2, 2, 2, 1, 1, 1, 2)


def dynamics_of(system: LinearSystem) -> Dynamics:
    return Dynamics(system.transition, system.process_factor)


def check_system(system: Any, *, batched: bool = False, values: bool = True) -> LinearSystem:
    """The parameters as float arrays. Shapes are checked, and with `values` whatever is not traced."""
    if not isinstance(system, LinearSystem):
        raise InputError(f"system must be a LinearSystem, not a {type(system).__name__}")
    arrays = {name: as_parameter(name, a) for name, a in system._asdict().items() if a is not None}
    for name in ("transition", "process_factor", "loadings"):
        if name not in arrays or arrays[name].ndim < 2 or 0 in arrays[name].shape:
            raise InputError(f"{name} must be a matrix, with a row for each state")
    (n, d), k, width = (arrays["transition"].shape[-2:], *(arrays[a].shape[-1] for a in system._fields[1:3]))
    if d % n:
        raise InputError(f"transition has shape {(n, d)}, but needs (n, n), or (n, p * n) for p lags")
    wanted = LinearSystem((n, d), (n, k), (n, width), (width,), (width,), (d,), (d, d))._asdict()
    for name, array in arrays.items():
        shape = wanted[name]
        shared = name in ("noise_variance", "mean") and array.shape[-1:] in ((), (1,))
        if not shared and array.shape[-len(shape) :] != shape:
            raise InputError(
                f"{name} has shape {array.shape}, but {n} states and {width} values a step need {shape}"
            )
    # With its own axis, one number cannot be taken for N of them once `vmap` or `scan` has stacked it.
    system = LinearSystem(**{name: array if array.ndim else array[None] for name, array in arrays.items()})
    if (batch := batch_shape_of(system, RANKS)) and not batched:
        raise InputError(f"the system has the batch shape {batch}; map this function over it with jax.vmap")
    if values:
        _check_values(system)
    return system


def _check_values(system: LinearSystem) -> None:
    for name, array in system._asdict().items():
        if array is not None and is_concrete(array) and not np.isfinite(array).all():
            raise InputError(f"{name} must be finite")
    if is_concrete(system.noise_variance) and not least(system.noise_variance) > 0:
        raise InputError("noise_variance must be above 0")
    transition, covariance = system.transition, system.initial_covariance
    if covariance is None and is_concrete(transition):
        radius = max(map(spectral_radius, np.asarray(transition).reshape(-1, *transition.shape[-2:])))
        if radius >= STATIONARY_RADIUS:
            raise InputError(
                f"transition has spectral radius {radius:.6g}, so there is no stationary law to start from; "
                "give initial_covariance"
            )
    if covariance is not None and is_concrete(covariance):
        covariance = np.asarray(covariance, np.float64)
        scales = np.sqrt(np.abs(np.diagonal(covariance, 0, -2, -1)))[..., None] + np.finfo(np.float32).tiny
        scaled = covariance / scales / scales.mT
        if max(np.abs(scaled - scaled.mT).max(), -np.linalg.eigvalsh(scaled).min()) > COVARIANCE_SLACK:
            raise InputError("initial_covariance must be symmetric and positive semi-definite")


def has_start(system: LinearSystem) -> Bool[Array, ""]:
    """Whether the first state has a law: a given one, or a stationary one."""
    if system.initial_covariance is not None:
        return jnp.array(True)
    return is_stable(system.transition, STATIONARY_RADIUS)


def start_of(system: LinearSystem) -> Belief:
    """The law of the first state. It is NaN if there is none."""
    covariance = system.initial_covariance
    if covariance is None:
        covariance = stationary_covariance(dynamics_of(system)) * jnp.where(has_start(system), 1, jnp.nan)
    mean = jnp.zeros_like(covariance[0]) if system.initial_mean is None else system.initial_mean
    return Belief(mean, covariance_factor(covariance))


def evidence_of(
    system: LinearSystem, values: Float[Array, "T N"], known: Bool[Array, "#T #N"], narrow: int = NARROW
) -> Evidence:
    """What the known values say of each step's state. The others may be NaN."""
    width = values.shape[1]
    known = jnp.broadcast_to(known, (len(known), width))
    deviations = jnp.where(known, values - system.mean, 0)
    summarise = whiten if width <= narrow else collapse
    return summarise(deviations, system.loadings, jnp.broadcast_to(system.noise_variance, width), known)
