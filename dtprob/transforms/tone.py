"""One monotone curve for each channel, between a Gaussian model's values and those of its source.

The `field` is the model's zero-mean Gaussian picture, and `deviations` are the source's values less their
mean. The curve gives the field the source's histogram: snow gets its rare bright flakes, and fire its dark
gaps. Unlike the curves of `transforms.palette`, it is the same at every pixel, and it has an inverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

# The knots lie evenly within this many standard deviations. Beyond them the curve runs straight on.
REACH = 4
KNOTS = np.linspace(-REACH, REACH, 33)
# The share of the identity that is mixed in, so that ties in the source leave the curve invertible.
IDENTITY_SHARE = 0.02
# The floor on a channel's standard deviation, far below one 16-bit level.
LEAST_SPREAD = 1e-7


class ToneCurve(NamedTuple):
    """A piecewise linear curve for each channel."""

    spread: Float[Array, "C"]
    """The standard deviation of the Gaussian field."""
    values: Float[Array, "knots C"]
    """The curve's value at each of the `KNOTS`, which are in units of `spread`."""


def fit_tone(deviations: Float[np.ndarray, "N C"]) -> ToneCurve:
    """Fit the curves that map a Gaussian's quantiles to those of the source's `deviations`."""
    spread = np.maximum(deviations.std(0, dtype=float), LEAST_SPREAD)
    quantiles = np.quantile(deviations, ndtr(KNOTS), axis=0)
    values = (1 - IDENTITY_SHARE) * quantiles + IDENTITY_SHARE * KNOTS[:, None] * spread
    return ToneCurve(jnp.asarray(spread), jnp.asarray(values))


def _locate_on_curve(curve: ToneCurve, field: Array) -> tuple[Array, Array, Array]:
    """Return the curve's value at the knot below, its rise to the next, and the share of the way there."""
    num_segments = len(curve.values) - 1
    channels = len(curve.spread)
    knot_position = (field / curve.spread + REACH) * (num_segments / (2 * REACH))
    knot = jnp.clip(jnp.floor(knot_position), 0, num_segments - 1)
    # This indexes the flattened (knots, C) tables, so that each channel reads its own curve.
    index = knot.astype(jnp.int32) * channels + jnp.arange(channels)
    low, rise = (
        table.ravel().at[index].get(mode="clip") for table in (curve.values, jnp.diff(curve.values, axis=0))
    )
    return low, rise, knot_position - knot


def apply_tone(curve: ToneCurve, field: Float[Array, "... C"]) -> Float[Array, "... C"]:
    """Map a Gaussian field to the source's values."""
    low, rise, share = _locate_on_curve(curve, field)
    return low + share * rise


def tone_slope(curve: ToneCurve, field: Float[Array, "... C"]) -> Float[Array, "... C"]:
    """Return the derivative of `apply_tone` at each value of the field."""
    return _locate_on_curve(curve, field)[1] * (len(curve.values) - 1) / (2 * REACH * curve.spread)


@jax.jit
def invert_tone(curve: ToneCurve, deviations: Float[Array, "... C"]) -> Float[Array, "... C"]:
    """Map the source's values back to the Gaussian field. It costs O(knots) for each value."""
    # The position among the knots is the sum of the shares of all segments that lie below the value. XLA
    # fuses that into one pass, which it cannot do with a search. The two outer segments extend without end.
    num_segments = len(curve.values) - 1
    knot_position = jnp.zeros_like(deviations)
    for knot in range(num_segments):
        share = (deviations - curve.values[knot]) / (curve.values[knot + 1] - curve.values[knot])
        knot_position += jnp.clip(share, None if knot == 0 else 0, None if knot == num_segments - 1 else 1)
    return (knot_position * (2 * REACH / num_segments) - REACH) * curve.spread
