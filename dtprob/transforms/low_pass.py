"""The broadest changes of brightness in a picture. Patches that match at their edges add up to too many."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Picture = Float[Array, "H W C"]


def low_pass(picture: Picture, wavelength: float) -> Picture:
    """The part of a picture that is in longer waves than this, without its mean."""
    height, width, _ = picture.shape
    frequency = jnp.hypot(jnp.fft.fftfreq(height)[:, None], jnp.fft.rfftfreq(width))[..., None]
    kept = (frequency > 0) & (frequency * wavelength < 0.999)
    return jnp.fft.irfft2(jnp.fft.rfft2(picture, axes=(0, 1)) * kept, (height, width), axes=(0, 1))


def limit_low_pass(picture: Picture, wavelength: float, most: Array, strength: Array) -> Picture:
    """Bring its standard deviation down to `most`, or a share `strength` of the way there."""
    waves = low_pass(picture, wavelength)
    return picture - strength * jnp.clip(1 - most / (waves.std() + 1e-12), 0) * waves
