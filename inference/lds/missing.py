"""Missing values: finding the smallest mask that says which values of a series are known.

A series has T steps of N values. A value is *known* if the user's mask `observed` is True for it and it is
not NaN. An array is *concrete* if its numbers can be read, which those of one that JAX is tracing cannot.

The Kalman covariances depend on the mask and not on the values. Steps with the same mask share their
covariances once those have converged, and series with the same mask share all of them. The kernels recognise
a shared mask by its shape, so a mask is kept at length 1 along every axis on which it is known not to vary.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import (
    any_in_batch,
    float_type,
    is_concrete,
    is_sharded,
    namespace,
    unmasked,
    with_rank,
)

Result = TypeVar("Result")
Values = Float[Array | np.ndarray, "..."]
Mask = Bool[Array | np.ndarray, "..."]


def as_values(values: ArrayLike, name: str = "values") -> Values:
    """Convert a user's values to JAX's float type. The entries that a masked array hides become NaN.

    The result is a NumPy array unless the values are traced or sharded, so it can be inspected under `jit`.
    """
    try:
        xp = np if is_concrete(values) and not is_sharded(values) else jnp
        array = xp.asarray(unmasked(values))
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; pad them with NaN") from None
    if array.dtype.kind not in "biuf":  # boolean, signed or unsigned integer, or float
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}")
    with np.errstate(over="ignore"):  # what overflows becomes infinite, and `with_known` refuses that
        return array.astype(float_type(), copy=False)


def compact(mask: Mask, last_axes: int) -> Mask:
    """Cut to length 1 each axis along which the mask does not vary, apart from its last `last_axes` axes.

    A traced mask cannot be inspected, and is returned as it is.
    """
    if is_concrete(mask):
        for axis in range(mask.ndim - last_axes):
            first = mask[(slice(None),) * axis + (slice(1),)]
            mask = first if (mask == first).all() else mask
    return mask


def as_observed(observed: ArrayLike | None, shape: tuple[int, ...]) -> Mask | None:
    """Check a user's mask for a series of this (T, N) shape, and return it as booleans. None stays None.

    The result has at least two axes, and the last two broadcast to `shape`.
    """
    if observed is None:
        return None
    mask: Mask = np.ma.filled(observed, False) if is_concrete(observed) else jnp.asarray(observed)
    if mask.dtype != bool:
        if is_concrete(mask) and not np.isin(mask, (0, 1)).all():
            raise InputError(f"observed must be boolean, not {mask.dtype}; compare it with a threshold")
        mask = mask != 0
    given = mask.shape
    mask = with_rank(mask, 2)  # adds leading axes of length 1
    if any(have not in (1, want) for have, want in zip(mask.shape[-2:], shape, strict=True)):
        raise InputError(
            f"observed has shape {given}, which does not broadcast to {shape}; "
            f"for whole steps, give {shape[0], 1}"
        )
    if len(given) == 1 and given[0] == shape[0] > 1:
        notify(
            f"observed has shape {given}, and there are as many steps as values in a step. It is read as "
            f"one flag for each value; give the shape {1, shape[1]} for that, or {shape[0], 1} to mark steps"
        )
    # Only the axis of time is cut to length 1, since leading axes count towards a distribution's batch shape.
    return mask[..., :1, :] if is_concrete(mask) and (mask == mask[..., :1, :]).all() else mask


def with_known(
    function: Callable[[Mask], Result],
    values: Values,
    observed: Mask | None,
    *,
    step_rank: int = 1,
    complete: bool = False,
) -> Result:
    """Call `function` with the mask of the known values: those that are `observed` and are not NaN.

    One step's values take up the last `step_rank` axes.

    Traced values cannot be searched for NaN in advance. `function` is then compiled twice, with `observed`
    alone and with a mask of the values' full size, and the data choose which is run. `complete` promises that
    there is no NaN, which saves the second compilation.
    """
    mask = np.ones((1,) * (step_rank + 1), bool) if observed is None else observed
    if not is_concrete(values):
        if complete:
            return function(mask)
        gaps = mask & jnp.isnan(values)
        # One choice serves a whole `vmap`, since a `cond` that differed within it would run both branches.
        return jax.lax.cond(any_in_batch(gaps), lambda: function(mask & ~gaps), lambda: function(mask))
    xp = namespace(values)  # NumPy, or `jax.numpy` for values that are sharded over devices
    values = xp.asarray(values)
    if xp.isfinite(values).all():
        return function(mask)
    if is_concrete(mask):
        mask = xp.asarray(mask)
        if (mask & xp.isinf(values)).any():
            raise InputError("some values are infinite; mark what is missing by NaN, or by `observed`")
    known = mask & ~xp.isnan(values)
    return function(compact(known, step_rank))
