"""Measuring and limiting the broadest variations of brightness across a picture.

A picture that is pasted together from patches of a source has more of these than the source, because the
patches are matched only where they meet.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Picture = Float[Array, "H W C"]

# A component of exactly the given wavelength has 1 cycle in it. This bound leaves it out despite rounding.
JUST_UNDER_ONE_CYCLE = 0.999


def low_pass(picture: Picture, wavelength: float) -> Picture:
    """Keep the Fourier components that are longer than `wavelength` pixels, except for the mean."""
    height, width, _ = picture.shape
    frequency = jnp.hypot(jnp.fft.fftfreq(height)[:, None], jnp.fft.rfftfreq(width))[..., None]
    kept = (frequency > 0) & (frequency * wavelength < JUST_UNDER_ONE_CYCLE)
    return jnp.fft.irfft2(jnp.fft.rfft2(picture, axes=(0, 1)) * kept, (height, width), axes=(0, 1))


def limit_low_pass(picture: Picture, wavelength: float, most: Array, strength: Array) -> Picture:
    """Reduce the standard deviation of a picture's `low_pass` to at most `most`.

    `strength`, from 0 to 1, is the share of that reduction that is applied.
    """
    waves = low_pass(picture, wavelength)
    excess_share = jnp.clip(1 - most / (waves.std() + 1e-12), 0)
    return picture - strength * excess_share * waves
