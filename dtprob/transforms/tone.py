"""One monotone curve for each channel, between a Gaussian field and the values of a source.

It gives snow its rare bright flakes and fire its dark gaps. Unlike a palette it is the same at every
pixel, and it has an inverse.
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
STRAIGHT = 0.02
# Far below one 16-bit level.
LEAST_SPREAD = 1e-7


class ToneCurve(NamedTuple):
    spread: Float[Array, "C"]
    """The standard deviation of the Gaussian field."""
    values: Float[Array, "knots C"]


def fit_tone(deviations: Float[np.ndarray, "N C"]) -> ToneCurve:
    spread = np.maximum(deviations.std(0, dtype=float), LEAST_SPREAD)
    values = (1 - STRAIGHT) * np.quantile(deviations, ndtr(KNOTS), axis=0) + STRAIGHT * KNOTS[
        :, None
    ] * spread
    return ToneCurve(jnp.asarray(spread), jnp.asarray(values))


def _segments(curve: ToneCurve, field: Array) -> tuple[Array, Array, Array]:
    """The value at the knot below, the rise to the next, and the share of the way there."""
    steps, channels = len(curve.values) - 1, len(curve.spread)
    place = (field / curve.spread + REACH) * (steps / (2 * REACH))
    knot = jnp.clip(jnp.floor(place), 0, steps - 1)
    index = knot.astype(jnp.int32) * channels + jnp.arange(channels)
    low, rise = (
        table.ravel().at[index].get(mode="clip") for table in (curve.values, jnp.diff(curve.values, axis=0))
    )
    return low, rise, place - knot


def apply_tone(curve: ToneCurve, field: Float[Array, "... C"]) -> Float[Array, "... C"]:
    low, rise, share = _segments(curve, field)
    return low + share * rise


def tone_slope(curve: ToneCurve, field: Float[Array, "... C"]) -> Float[Array, "... C"]:
    return _segments(curve, field)[1] * (len(curve.values) - 1) / (2 * REACH * curve.spread)


@jax.jit
def invert_tone(curve: ToneCurve, deviations: Float[Array, "... C"]) -> Float[Array, "... C"]:
    # A sum of ramps fuses into one pass, which a search does not.
    steps, place = len(curve.values) - 1, jnp.zeros_like(deviations)
    for knot in range(steps):
        share = (deviations - curve.values[knot]) / (curve.values[knot + 1] - curve.values[knot])
        place += jnp.clip(share, None if knot == 0 else 0, None if knot == steps - 1 else 1)
    return (place * (2 * REACH / steps) - REACH) * curve.spread
