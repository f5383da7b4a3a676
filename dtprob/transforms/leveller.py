"""A gain for each frame that stops Gaussian draws from swelling and fading more than their source.

A few slow components hold most of a clip's variance. In the footage they trade energy with each
other; as Gaussians they rise and fall independently, so a draw is flat for seconds and then harsh.
The leveller is an audio compressor for contrast, with its ratio measured on the source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Limits the gain on a frame that happens to equal the mean image.
QUIETEST = 1e-4


class Leveller(NamedTuple):
    weights: Float[Array, "n"]
    """Each state's share of the variance, so that a frame's relative power is weights . x^2."""
    strength: Float[Array, ""]
    """0 leaves frames alone; 1 gives every frame the same power."""


def fit_leveller(states: Float[np.ndarray, "T n"], variances: Float[np.ndarray, "n"]) -> Leveller:
    """Match the spread of frame power in a Gaussian draw to that of the source's whitened states."""
    weights = variances / variances.sum() if variances.any() else np.full(len(variances), 1 / len(variances))
    gaussian_spread = np.sqrt(2 * weights @ weights)
    strength = np.clip(1 - np.std(states**2 @ weights) / gaussian_spread, 0, 1)
    return Leveller(jnp.asarray(weights), jnp.asarray(strength))


def apply_leveller(leveller: Leveller, states: Float[Array, "T n"]) -> Float[Array, "T n"]:
    power = states**2 @ leveller.weights[:, None]
    return states * (power + QUIETEST) ** (-leveller.strength / 2)
