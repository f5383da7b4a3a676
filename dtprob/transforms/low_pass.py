"""Measuring and limiting the broadest changes of brightness in a picture.

Patches that are matched only at their edges add up to more of these changes than their source has.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Picture = Float[Array, "H W C"]


def low_pass(picture: Picture, wavelength: float) -> Picture:
    """Keep the Fourier components that are longer than `wavelength` pixels, except for the mean."""
    height, width, _ = picture.shape
    frequency = jnp.hypot(jnp.fft.fftfreq(height)[:, None], jnp.fft.rfftfreq(width))[..., None]
    kept = (frequency > 0) & (frequency * wavelength < 0.999)
    return jnp.fft.irfft2(jnp.fft.rfft2(picture, axes=(0, 1)) * kept, (height, width), axes=(0, 1))


def limit_low_pass(picture: Picture, wavelength: float, most: Array, strength: Array) -> Picture:
    """Reduce the standard deviation of a picture's `low_pass` to at most `most`.

    `strength`, from 0 to 1, is the share of that reduction that is applied.
    """
    waves = low_pass(picture, wavelength)
    return picture - strength * jnp.clip(1 - most / (waves.std() + 1e-12), 0) * waves
