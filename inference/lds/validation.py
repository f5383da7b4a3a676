"""The checks on the parameters that users give for a linear system, or for its states alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, is_concrete, is_sharded, least, unmasked
from dtprob.inference.lds.dynamics import spectral_radius
from dtprob.inference.lds.per_step import PerStep, array_of, is_per_step, varies
from dtprob.inference.lds.process import STATIONARY_RADIUS

# How many of a parameter's last axes are its own.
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
MATRICES = ("transition", "process_factor", "loadings")
# One number may stand for all N of these.
SHAREABLE = ("noise_variance", "mean")
# These lead into a step, and nothing leads into step 0.
UNUSED_AT_FIRST = ("transition", "process_factor", "drive")
# How far a covariance, scaled to a unit diagonal, may be from symmetric and positive semi-definite.
COVARIANCE_SLACK = 1e-3

Parameters = dict[str, Any]
"""By name, each an array, a `PerStep` or None."""


def ranks_of(parameters: Parameters) -> dict[str, int]:
    """How many of each parameter's last axes belong to one member of a batch."""
    return {
        name: OWN_AXES[name] + (is_per_step(parameter) or name == "drive")
        for name, parameter in parameters.items()
    }


def check_parameters(given: Parameters, *, values: bool) -> Parameters:
    """The parameters as float arrays. Shapes are checked, and with `values` whatever is not traced."""
    parameters = {name: _as_array(name, value) for name, value in given.items() if value is not None}
    for name in MATRICES:
        shape = np.shape(array_of(parameters.get(name)))
        if name in given and (len(shape) < 2 or 0 in shape):
            raise InputError(f"{name} must be a matrix, with a row for each state")
    _check_shapes(parameters)
    if (
        varies(parameters["transition"], parameters["process_factor"])
        and "initial_covariance" not in parameters
    ):
        raise InputError(
            "dynamics that change with time have no stationary law to start from; give initial_covariance"
        )
    if values:
        _check_values(parameters)
    return given | parameters


def check_drive(drive: Any, state_dim: int, count: int, *, batched: bool) -> Array | None:
    """A drive as floats of shape (..., count, state_dim)."""
    if drive is None:
        return None
    drive = _as_array("drive", PerStep(array_of(drive))).array
    if drive.shape[-2:] != (count, state_dim) or (drive.ndim > 2 and not batched):
        raise InputError(
            f"drive has shape {drive.shape}, but {count} steps of {state_dim} states need "
            f"{count, state_dim}; for inputs of shape (T, m), give inputs @ gains"
        )
    return drive


def check_steps(parameters: Parameters, count: int) -> None:
    """Each `PerStep` among checked parameters must have `count` steps."""
    for name, parameter in parameters.items():
        if is_per_step(parameter) and (steps := parameter.array.shape[-1 - OWN_AXES[name]]) != count:
            hint = ", of which the first is not used" * (name in UNUSED_AT_FIRST)
            raise InputError(f"{name} has {steps} steps, but the series has {count}; give {count}{hint}")


def _as_array(name: str, value: Any) -> Any:
    if not is_per_step(value):
        array = as_parameter(name, value)
        # With its own axis, one number cannot be taken for N of them once `vmap` or `scan` has stacked it.
        return array[None] if name in SHAREABLE and not array.ndim else array
    if name.startswith("initial"):
        raise InputError(f"{name} belongs to the first step alone, so it cannot be a PerStep")
    array = as_parameter(
        name, _without_unused_gaps(name, value.array) if name in UNUSED_AT_FIRST else value.array
    )
    if array.ndim == 1 and name in SHAREABLE:
        array = array[:, None]
    if array.ndim <= OWN_AXES[name] and name != "drive":
        raise InputError(f"{name} is a PerStep of shape {array.shape}, which lacks an axis of time")
    return PerStep(array)


def _without_unused_gaps(name: str, array: Any) -> Any:
    """Step 0 may hold NaN, as it does when it comes from differences between the times of the steps."""
    if not is_concrete(array) or is_sharded(array):
        return array
    try:
        host = np.asarray(unmasked(array), float)
    except (TypeError, ValueError):
        return array  # `as_parameter` names the fault
    if host.ndim <= OWN_AXES[name] or np.isfinite(host).all():
        return array
    first = np.arange(host.shape[-1 - OWN_AXES[name]]).reshape(-1, *[1] * OWN_AXES[name]) == 0
    return np.where(first & ~np.isfinite(host), 0, host)


def _check_shapes(parameters: Parameters) -> None:
    shapes = {name: array_of(parameter).shape for name, parameter in parameters.items()}
    (n, d), k, width = (
        shapes["transition"][-2:],
        shapes["process_factor"][-1],
        shapes.get("loadings", (0,))[-1],
    )
    if d % n:
        raise InputError(f"transition has shape {(n, d)}, but needs (n, n), or (n, p * n) for p lags")
    wanted = dict(zip(OWN_AXES, ((n, d), (n, k), (n, width), (width,), (width,), (d,), (d, d)), strict=False))
    for name, shape in shapes.items():
        if shape[-OWN_AXES[name] :] != wanted[name] and not (name in SHAREABLE and shape[-1] == 1):
            sizes = f"{n} states" + f" and {width} values a step" * bool(width)
            advice = "; for one number at each step, give a PerStep of shape (T,)" * (name in SHAREABLE)
            raise InputError(f"{name} has shape {shape}, but {sizes} need {wanted[name]}{advice}")


def _check_values(parameters: Parameters) -> None:
    known = {name: array_of(parameter) for name, parameter in parameters.items() if is_concrete(parameter)}
    for name, array in known.items():
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite")
    if "noise_variance" in known and not least(known["noise_variance"]) > 0:
        raise InputError("noise_variance must be above 0")
    if "initial_covariance" not in parameters and "transition" in known:
        members = np.asarray(known["transition"]).reshape(-1, *jnp.shape(known["transition"])[-2:])
        if (radius := max(map(spectral_radius, members))) >= STATIONARY_RADIUS:
            raise InputError(
                f"transition has spectral radius {radius:.6g}, so there is no stationary law to start from; "
                "give initial_covariance"
            )
    if "initial_covariance" in known:
        covariance = np.asarray(known["initial_covariance"], np.float64)
        scales = np.sqrt(np.abs(np.diagonal(covariance, 0, -2, -1)))[..., None] + np.finfo(np.float32).tiny
        scaled = covariance / scales / scales.mT
        if max(np.abs(scaled - scaled.mT).max(), -np.linalg.eigvalsh(scaled).min()) > COVARIANCE_SLACK:
            raise InputError("initial_covariance must be symmetric and positive semi-definite")
