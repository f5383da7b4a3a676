"""The input of the public estimators, `closed_form` and `em_step`: weighted sequences of one length.

Users may give any number of batch axes. They are checked here, and flattened into one axis of S sequences.
Each has T steps of N values. In a shape, "#S" is S, or 1 if all sequences share the entry, and likewise "#T"
and "#N".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, is_concrete, least
from dtprob.inference.lds.missing import Mask, as_observed, as_values, compact, with_known

Result = TypeVar("Result")


class Sequences(NamedTuple):
    """S independent sequences of one system."""

    values: Float[Array, "S T N"]
    known: Bool[Array, "#S #T #N"]
    """True for the values that count. The others may be NaN."""
    weights: Float[Array, "S"]
    """The factor on each sequence's log likelihood."""


def on_sequences(
    function: Callable[[Sequences], Result],
    values: ArrayLike,
    observed: ArrayLike | None,
    weights: ArrayLike | None,
) -> Result:
    """Check (..., T, N) values with their mask and weights, and call `function` on them as `Sequences`.

    This takes a function, and does not return the sequences, because traced values may or may not hold NaN.
    `with_known` then traces `function` with a mask for each case. `observed=True` promises that there is
    none.
    """
    series = as_values(values)
    if series.ndim < 2 or series.shape[-2] < 2 or not series.size:
        raise InputError(f"values has shape {series.shape}, but needs (..., T, N) with at least two steps")
    batch = series.shape[:-2]
    mask = as_observed(observed, series.shape[-2:])
    sequence_weights = np.ones(batch, series.dtype) if weights is None else as_parameter("weights", weights)
    if sequence_weights.shape != batch:
        raise InputError(
            f"weights has shape {sequence_weights.shape}, but needs {batch}: one for each sequence"
        )
    if is_concrete(sequence_weights) and not least(sequence_weights) >= 0:
        raise InputError("no weight can be below 0")
    if mask is not None and not _broadcasts_to(mask.shape, series.shape):
        raise InputError(f"observed has shape {mask.shape}, which does not broadcast to {series.shape}")

    def call_flattened(known: Mask) -> Result:
        known = compact(known, last_axes=1)  # cut to length 1 the other axes along which it does not vary
        differs_between_sequences = known.size > known.shape[-2] * known.shape[-1]
        if differs_between_sequences:
            known = jnp.broadcast_to(known, (*batch, *known.shape[-2:]))
        flat_series, flat_known = (array.reshape(-1, *array.shape[-2:]) for array in (series, known))
        return function(Sequences(flat_series, flat_known, sequence_weights.ravel()))  # type: ignore[arg-type]

    return with_known(call_flattened, series, mask, complete=observed is True)


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)
