"""Which values of a series are known, in the smallest mask that says so.

The Kalman covariances depend on the mask and not on the values. Steps that share a mask share their
covariances once those have settled, and series that share one share them all. So a mask keeps a length of 1
along every axis on which it is known not to vary.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


def as_values(values: Any, name: str = "values") -> Any:
    """Real numbers or NaN, in JAX's float type. What is masked becomes NaN.

    Those on the host stay there, and so stay known under `jit`.
    """
    try:
        values = (np if is_concrete(values) and not is_sharded(values) else jnp).asarray(unmasked(values))
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; pad them with NaN") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not of {values.dtype}")
    with np.errstate(over="ignore"):
        return values.astype(float_type(), copy=False)


def compact(mask: Any, last_axes: int) -> Any:
    """Cut to length 1 each axis, before the last ones, along which a concrete mask does not vary."""
    if is_concrete(mask):
        for axis in range(mask.ndim - last_axes):
            first = mask[(slice(None),) * axis + (slice(1),)]
            mask = first if (mask == first).all() else mask
    return mask


def as_observed(observed: Any, shape: tuple[int, int]) -> Any:
    """A compact boolean mask of at least two axes, whose last two broadcast to (T, N). None stays None."""
    if observed is None:
        return None
    mask = np.ma.filled(observed, False) if is_concrete(observed) else jnp.asarray(observed)
    if mask.dtype != bool:
        if is_concrete(mask) and not np.isin(mask, (0, 1)).all():
            raise InputError(f"observed must be boolean, not {mask.dtype}; compare it with a threshold")
        mask = mask != 0
    given, mask = mask.shape, with_rank(mask, 2)
    if any(have not in (1, want) for have, want in zip(mask.shape[-2:], shape, strict=True)):
        raise InputError(
            f"observed has shape {given}, which does not broadcast to {shape}; "
            f"for whole steps, give {shape[0], 1}"
        )
    if len(given) == 1 and given[0] == shape[0] > 1:
        notify(
            f"observed has shape {given}, and there are as many steps as values in a step. It is read as "
            f"one flag for each value; give the shape {1, shape[1]} for that, or {shape[0], 1} to mark steps",
            3,
        )
    # Only time is cut, since the leading axes count towards a distribution's batch shape.
    return mask[..., :1, :] if is_concrete(mask) and (mask == mask[..., :1, :]).all() else mask


def with_known(
    function: Callable[[Any], Any], values: Any, observed: Any, *, step_rank: int = 1, complete: bool = False
) -> Any:
    """`function(known)`, where `known` is `observed` less the NaN among the values.

    A step's values take up the last `step_rank` axes. If they are traced, both cases are compiled and one
    is run, unless `complete` promises that there is no NaN.
    """
    observed = np.ones((1,) * (step_rank + 1), bool) if observed is None else observed
    if not is_concrete(values):
        if complete:
            return function(observed)
        gaps = observed & jnp.isnan(values)
        return jax.lax.cond(
            any_in_batch(gaps), lambda: function(observed & ~gaps), lambda: function(observed)
        )
    xp = namespace(values)
    values = xp.asarray(values)
    if xp.isfinite(values).all():
        return function(observed)
    if is_concrete(observed):
        observed = xp.asarray(observed)
        if (observed & xp.isinf(values)).any():
            raise InputError("some values are infinite; mark what is missing by NaN, or by `observed`")
    known = observed & ~xp.isnan(values)
    return function(compact(known, step_rank))
