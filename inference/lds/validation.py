"""The checks on the parameters that users give for a linear system, or for its states alone.

Parameters are passed by name in a dictionary, so that the same checks serve a `LinearSystem` and the subset
that a `StatePath` has. Shapes can always be checked, but the numbers in an array only if it is not traced.

A series has T steps of N values. The state has n entries, or d = p n with its p lags stacked. A parameter in
a `PerStep` has an axis of time just before its own axes. So does the drive, the known term in each new state.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, is_concrete, is_sharded, least, unmasked
from dtprob.inference.lds.dynamics import spectral_radius
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, varies
from dtprob.inference.lds.process import STATIONARY_RADIUS

# The number of axes that each parameter has at one step and without a batch.
OWN_AXES = {
    "transition": 2,
    "process_factor": 2,
    "loadings": 2,
    "noise_variance": 1,
    "mean": 1,
    "initial_mean": 1,
    "initial_covariance": 2,
    "drive": 1,
}
# These have a row for each state.
MATRICES = ("transition", "process_factor", "loadings")
# For these, one number may stand for all N values.
MAY_BE_SCALAR = ("noise_variance", "mean")
# These lead from one step to the next, so their row for step 0 is not used.
UNUSED_AT_STEP_ZERO = ("transition", "process_factor", "drive")
# How far a covariance, scaled to a unit diagonal, may be from symmetric and positive semi-definite.
COVARIANCE_TOLERANCE = 1e-3

Parameters = dict[str, Any]
"""Parameters by name. Depending on its name, each may be an array, a `PerStep` or None."""


def ranks_of(parameters: Parameters) -> dict[str, int]:
    """Return the number of axes that each parameter has without a batch, including any axis of time."""
    return {
        name: OWN_AXES[name] + (is_per_step(parameter) or name == "drive")
        for name, parameter in parameters.items()
    }


def check_parameters(given: Parameters, *, check_values: bool) -> Parameters:
    """Check the parameters, and return them as floating-point JAX arrays. A `PerStep` or None stays one.

    Shapes are always checked. With `check_values`, so are the numbers in every untraced array.
    """
    parameters = {name: _as_array(name, value) for name, value in given.items() if value is not None}
    for name in MATRICES:
        shape = array_of(parameters[name]).shape if name in parameters else ()
        if name in given and (len(shape) < 2 or 0 in shape):
            raise InputError(f"{name} must be a matrix, with a row for each state")
    _check_shapes(parameters)
    dynamics_vary = varies(parameters["transition"], parameters["process_factor"])
    if dynamics_vary and "initial_covariance" not in parameters:
        raise InputError(
            "dynamics that change with time have no stationary law to start from; give initial_covariance"
        )
    if check_values:
        _check_values(parameters)
    return given | parameters


def check_drive(
    drive: ArrayLike | PerStep | None, state_dim: int, count: int, *, batched: bool
) -> Array | None:
    """Return a drive as floats of shape (count, state_dim), with leading batch axes only if `batched`."""
    if drive is None:
        return None
    # A drive always has an axis of time, whether or not the user has wrapped it.
    checked = array_of(_as_array("drive", PerStep(array_of(drive))))
    if checked.shape[-2:] != (count, state_dim) or (checked.ndim > 2 and not batched):
        raise InputError(
            f"drive has shape {checked.shape}, but {count} steps of {state_dim} states need "
            f"{count, state_dim}; for inputs of shape (T, m), give inputs @ gains"
        )
    return checked


def check_steps(parameters: Parameters, count: int) -> None:
    """Refuse any `PerStep` that does not have `count` steps, among parameters that are otherwise checked."""
    for name, parameter in parameters.items():
        if is_per_step(parameter) and (steps := parameter.array.shape[-1 - OWN_AXES[name]]) != count:
            hint = ", of which the first is not used" if name in UNUSED_AT_STEP_ZERO else ""
            raise InputError(f"{name} has {steps} steps, but the series has {count}; give {count}{hint}")


def _as_array(name: str, value: ArrayLike | PerStep) -> Array | PerStep:
    """Convert one parameter to a floating-point JAX array, or to a `PerStep` of one."""
    if not isinstance(value, PerStep):
        array = as_parameter(name, value)
        # One number gets an axis of length 1. Otherwise, once `vmap` or `scan` had stacked such numbers, they
        # could be mistaken for one number for each of the N values.
        return array[None] if name in MAY_BE_SCALAR and not array.ndim else array
    if name.startswith("initial"):
        raise InputError(f"{name} belongs to the first step alone, so it cannot be a PerStep")
    steps = _clear_step_zero(name, value.array) if name in UNUSED_AT_STEP_ZERO else value.array
    array = as_parameter(name, steps)
    if array.ndim == 1 and name in MAY_BE_SCALAR:
        array = array[:, None]
    if array.ndim <= OWN_AXES[name] and name != "drive":  # `check_drive` has a better message for the drive
        raise InputError(f"{name} is a PerStep of shape {array.shape}, which lacks an axis of time")
    return PerStep(array)


def _clear_step_zero(name: str, array: ArrayLike) -> ArrayLike:
    """Replace by 0 the entries of the unused step 0 that are not finite.

    A parameter that is computed from the intervals between steps often has NaN there, which is no mistake.
    """
    if not is_concrete(array) or is_sharded(array):
        return array
    try:
        host = np.asarray(unmasked(array), float)
    except (TypeError, ValueError):
        return array  # `as_parameter` will report the error
    if host.ndim <= OWN_AXES[name] or np.isfinite(host).all():
        return array
    num_steps = host.shape[-1 - OWN_AXES[name]]
    is_step_zero = np.arange(num_steps).reshape(-1, *[1] * OWN_AXES[name]) == 0
    return np.where(is_step_zero & ~np.isfinite(host), 0, host)


def _check_shapes(parameters: Parameters) -> None:
    """Check that the parameters agree on the number of states and on the number of values."""
    shapes = {name: array_of(parameter).shape for name, parameter in parameters.items()}
    n, d = shapes["transition"][-2:]
    noise_dim = shapes["process_factor"][-1]
    num_values = shapes["loadings"][-1] if "loadings" in shapes else 0
    if d % n:
        raise InputError(f"transition has shape {(n, d)}, but needs (n, n), or (n, p * n) for p lags")
    wanted = {
        "transition": (n, d),
        "process_factor": (n, noise_dim),
        "loadings": (n, num_values),
        "noise_variance": (num_values,),
        "mean": (num_values,),
        "initial_mean": (d,),
        "initial_covariance": (d, d),
    }
    for name, shape in shapes.items():
        if shape[-OWN_AXES[name] :] != wanted[name] and not (name in MAY_BE_SCALAR and shape[-1] == 1):
            sizes = f"{n} states and {num_values} values a step" if num_values else f"{n} states"
            advice = (
                "; for one number at each step, give a PerStep of shape (T,)" if name in MAY_BE_SCALAR else ""
            )
            raise InputError(f"{name} has shape {shape}, but {sizes} need {wanted[name]}{advice}")


def _check_values(parameters: Parameters) -> None:
    """Check the numbers in those parameters that are not traced."""
    known = {name: array_of(parameter) for name, parameter in parameters.items() if is_concrete(parameter)}
    for name, array in known.items():
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite")
    if "noise_variance" in known and not least(known["noise_variance"]) > 0:
        raise InputError("noise_variance must be above 0")
    if "initial_covariance" not in parameters and "transition" in known:
        _check_stationary(known["transition"])
    if "initial_covariance" in known:
        _check_initial_covariance(known["initial_covariance"])


def _check_stationary(transition: Array) -> None:
    """Refuse a transition, or a batch of them, that has no stationary law."""
    members = np.asarray(transition).reshape(-1, *jnp.shape(transition)[-2:])
    radius = max(map(spectral_radius, members))
    if radius >= STATIONARY_RADIUS:
        raise InputError(
            f"transition has spectral radius {radius:.6g}, so there is no stationary law to start from; "
            "give initial_covariance"
        )


def _check_initial_covariance(initial_covariance: Array) -> None:
    """Refuse a matrix that is no covariance. It is scaled to a unit diagonal, so that units do not matter."""
    covariance = np.asarray(initial_covariance, np.float64)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    scales = np.sqrt(np.abs(variances))[..., None] + np.finfo(np.float32).tiny  # a variance may be 0
    scaled = covariance / scales / scales.mT
    asymmetry = np.abs(scaled - scaled.mT).max()
    if max(asymmetry, -np.linalg.eigvalsh(scaled).min()) > COVARIANCE_TOLERANCE:
        raise InputError("initial_covariance must be symmetric and positive semi-definite")
