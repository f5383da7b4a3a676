"""A gain for each frame that stops Gaussian draws from swelling and fading more than their source.

A few slow components hold most of a clip's variance. In the footage they trade energy with each
other; as Gaussians they rise and fall independently, so a draw is flat for seconds and then harsh.
The leveller is an audio compressor for contrast, with its ratio measured on the source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# This is added to a frame's relative power, to limit the gain on one that happens to equal the mean image.
POWER_FLOOR = 1e-4
# The strength when the source's own states are not at hand to measure it.
DEFAULT_STRENGTH = 0.5


class Leveller(NamedTuple):
    """The parameters of the gain, which is a frame's relative power raised to -strength / 2."""

    weights: Float[Array, "n"]
    """Each state's share of the variance, so that a frame's relative power is weights . x^2."""
    strength: Float[Array, ""]
    """0 leaves frames alone; 1 gives every frame the same power."""


def fit_leveller(states: Float[np.ndarray, "T n"], variances: Float[np.ndarray, "n"]) -> Leveller:
    """Fit a leveller that matches the spread of frame power in a Gaussian draw to that in the source.

    `states` are the source's whitened states, and `variances` the variance that each contributes to a frame.
    """
    weights = variances / variances.sum() if variances.any() else np.full(len(variances), 1 / len(variances))
    gaussian_spread = np.sqrt(2 * weights @ weights)
    strength = np.clip(1 - np.std(states**2 @ weights) / gaussian_spread, 0, 1)
    return Leveller(jnp.asarray(weights), jnp.asarray(strength))


def gain_leveller(
    gram: Float[np.ndarray, "n n"], covariance: Float[np.ndarray, "n n"], power: float
) -> Leveller:
    """Make a leveller of the default strength that brings frames to this `power`.

    `gram` is the loadings' Gram matrix, and `covariance` that of the states. If the draw or the target has no
    power, the leveller changes nothing.
    """
    shares = np.diag(gram) * np.diag(covariance)
    drawn_power = np.sum(gram * covariance)
    if not (drawn_power > 0 and power > 0):
        return Leveller(jnp.ones(len(gram)), jnp.zeros(()))
    weights = np.diag(gram) / shares.sum() * (drawn_power / power) ** (1 / DEFAULT_STRENGTH)
    return Leveller(jnp.asarray(weights), jnp.asarray(np.float64(DEFAULT_STRENGTH)))


def apply_leveller(leveller: Leveller, states: Float[Array, "T n"]) -> Float[Array, "T n"]:
    """Scale each frame's state by the gain for its power."""
    power = states**2 @ leveller.weights[:, None]
    return states * (power + POWER_FLOOR) ** (-leveller.strength / 2)
