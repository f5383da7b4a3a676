"""Weighted sequences of one length, as the public estimators take them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, is_concrete, least
from dtprob.inference.lds.missing import as_observed, as_values, compact, with_known


class Sequences(NamedTuple):
    values: Float[Array, "S T N"]
    known: Bool[Array, "#S #T #N"]
    weights: Float[Array, "S"]


def on_sequences(function: Callable[[Sequences], Any], values: Any, observed: Any, weights: Any) -> Any:
    """Check (..., T, N) values with their mask and weights, and call `function` on them."""
    values = as_values(values)
    if values.ndim < 2 or values.shape[-2] < 2 or not values.size:
        raise InputError(f"values has shape {values.shape}, but needs (..., T, N) with at least two steps")
    batch, mask = values.shape[:-2], as_observed(observed, values.shape[-2:])
    weights = np.ones(batch, values.dtype) if weights is None else as_parameter("weights", weights)
    if weights.shape != batch:
        raise InputError(f"weights has shape {weights.shape}, but needs {batch}: one for each sequence")
    if is_concrete(weights) and not least(weights) >= 0:
        raise InputError("no weight can be below 0")
    if mask is not None and (
        mask.ndim > values.ndim
        or any(a not in (1, b) for a, b in zip(mask.shape[::-1], values.shape[::-1], strict=False))
    ):
        raise InputError(f"observed has shape {mask.shape}, which does not broadcast to {values.shape}")

    def flattened(known: Any) -> Any:
        known = compact(known, 1)
        if known.size > known.shape[-2] * known.shape[-1]:
            known = jnp.broadcast_to(known, (*batch, *known.shape[-2:]))
        rows = (array.reshape(-1, *array.shape[-2:]) for array in (values, known))
        return function(Sequences(*rows, weights=weights.ravel()))  # type: ignore[misc]

    return with_known(flattened, values, mask, complete=observed is True)
