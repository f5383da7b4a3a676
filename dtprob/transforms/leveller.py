"""A gain for each frame, which keeps a Gaussian model's contrast from varying more than its source's.

A frame is the mean image plus loadings times a state x of n components. Its power is its squared distance
from the mean image, and its relative power is that over the usual power.

A few slow components hold most of a clip's variance. In the footage they trade energy with each other. As
Gaussians they rise and fall independently, so a sample has too little contrast for seconds and then too much.
The leveller evens that out, as an audio compressor does with loudness.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# This is added to a frame's relative power, to limit the gain on one that happens to equal the mean image.
POWER_FLOOR = 1e-4
# The `Leveller.strength` when the source's own states are not at hand to measure it.
DEFAULT_STRENGTH = 0.5


class Leveller(NamedTuple):
    """The parameters of the gain, which is a frame's relative power raised to -strength / 2."""

    weights: Float[Array, "n"]
    """A frame's relative power is sum(weights x^2). For whitened x, these are the shares of the variance."""
    strength: Float[Array, ""]
    """0 leaves frames alone; 1 gives every frame the same power."""


def fit_leveller(states: Float[np.ndarray, "T n"], variances: Float[np.ndarray, "n"]) -> Leveller:
    """Fit a leveller that matches the spread of frame power in a Gaussian draw to that in the source.

    `states` are the source's whitened states, and `variances` the variance that each contributes to a frame.
    """
    weights = variances / variances.sum() if variances.any() else np.full(len(variances), 1 / len(variances))
    # For independent standard normal x, sum(w x^2) has the variance 2 sum(w^2). The gain raises a relative
    # power to 1 - strength, which near 1 multiplies its standard deviation by 1 - strength.
    gaussian_power_std = np.sqrt(2 * weights @ weights)
    strength = np.clip(1 - np.std(states**2 @ weights) / gaussian_power_std, 0, 1)
    return Leveller(jnp.asarray(weights), jnp.asarray(strength))


def leveller_for_power(
    gram: Float[np.ndarray, "n n"], covariance: Float[np.ndarray, "n n"], power: float
) -> Leveller:
    """Make a leveller of the default strength, which also scales a sample's usual power to `power`.

    `gram` is the loadings' Gram matrix, and `covariance` the stationary covariance of the states. If the
    model or the target has no power, the leveller changes nothing.
    """
    component_powers = np.diag(gram) * np.diag(covariance)
    model_power = np.sum(gram * covariance)
    if not (model_power > 0 and power > 0):
        return Leveller(jnp.ones(len(gram)), jnp.zeros(()))
    # The gain multiplies a frame's power by p^-strength, where p is its relative power. So the weights are
    # scaled until the mean p gives the factor power / model_power.
    weights = np.diag(gram) / component_powers.sum() * (model_power / power) ** (1 / DEFAULT_STRENGTH)
    return Leveller(jnp.asarray(weights), jnp.asarray(np.float64(DEFAULT_STRENGTH)))


def apply_leveller(leveller: Leveller, states: Float[Array, "T n"]) -> Float[Array, "T n"]:
    """Scale each frame's state by the gain for its power."""
    power = states**2 @ leveller.weights[:, None]
    return states * (power + POWER_FLOOR) ** (-leveller.strength / 2)
