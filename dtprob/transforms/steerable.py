"""The steerable pyramid with four orientations (Simoncelli and Freeman, 1995), on the last two axes.

The filters are masks in the Fourier domain whose squares sum to 1, so it inverts exactly at any size.
Frequencies are in units of the Nyquist frequency. `split_residual` is applied once, and then `split` once for
each level.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

ORIENTATIONS = 4
# This gain makes the squares of the four cos^3 masks sum to 1.
ANGULAR_GAIN = math.sqrt(0.8)
# Each level's low pass ends at this frequency, so that it can be halved in size without aliasing.
LEVEL_EDGE = 0.5


def _frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the vertical and horizontal frequencies of `rfft2`, with 1 at the Nyquist frequency."""
    return 2 * jnp.fft.fftfreq(shape[-2])[:, None], 2 * jnp.fft.rfftfreq(shape[-1])


def _radial_masks(shape: tuple[int, ...], edge: float) -> tuple[Array, Array]:
    """Build the low-pass and high-pass masks, which cross over in the octave below `edge`."""
    # The angle rises from 0 at the frequency edge / 2 to a right angle at `edge`, evenly in log frequency.
    angle = jnp.pi / 2 * jnp.log2(jnp.clip(2 * jnp.hypot(*_frequencies(shape)) / edge, 1, 2))
    return jnp.cos(angle), jnp.sin(angle)


def _oriented_masks(shape: tuple[int, ...]) -> Array:
    """Build the band-pass mask of each orientation. They are odd and imaginary, so the bands are real."""
    direction = jnp.arctan2(*_frequencies(shape))
    angles = direction - jnp.pi * jnp.arange(ORIENTATIONS)[:, None, None] / ORIENTATIONS
    high_pass = _radial_masks(shape, LEVEL_EDGE)[1]
    return 1j * ANGULAR_GAIN * jnp.cos(angles) ** 3 * high_pass


def _resize_spectrum(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """Crop or zero-pad a spectrum for a picture of another `shape`, keeping its low frequencies."""
    rows = min(spectrum.shape[-2], shape[-2])
    columns = min(spectrum.shape[-1], shape[-1] // 2 + 1)
    positive_rows = spectrum[..., : (rows + 1) // 2, :columns]
    negative_rows = spectrum[..., spectrum.shape[-2] - rows // 2 :, :columns]
    gap = jnp.zeros((*spectrum.shape[:-2], shape[-2] - rows, columns), spectrum.dtype)
    margins = [(0, 0)] * (spectrum.ndim - 1) + [(0, shape[-1] // 2 + 1 - columns)]
    return jnp.pad(jnp.concatenate([positive_rows, gap, negative_rows], -2), margins)


def split_residual(
    picture: Float[Array, "... H W"],
) -> tuple[Float[Array, "... H W"], Float[Array, "... H W"]]:
    """Separate a picture into the low pass that the first `split` takes, and the high-pass residual."""
    spectrum = jnp.fft.rfft2(picture)
    low, high = (
        jnp.fft.irfft2(spectrum * mask, picture.shape[-2:]) for mask in _radial_masks(picture.shape, 1)
    )
    return low, high


def join_residual(low: Float[Array, "... H W"], high: Float[Array, "... H W"]) -> Float[Array, "... H W"]:
    """Invert `split_residual`."""
    masks = _radial_masks(low.shape, 1)
    return jnp.fft.irfft2(jnp.fft.rfft2(low) * masks[0] + jnp.fft.rfft2(high) * masks[1], low.shape[-2:])


def split(picture: Float[Array, "... H W"]) -> tuple[Float[Array, "... h w"], Float[Array, "... 4 H W"]]:
    """Compute one level of the pyramid: the low pass at half the size, rounded up, and the oriented bands."""
    spectrum = jnp.fft.rfft2(picture)
    shape = picture.shape[-2:]
    half = tuple((side + 1) // 2 for side in shape)
    low_pass = _radial_masks(shape, LEVEL_EDGE)[0]
    low = jnp.fft.irfft2(_resize_spectrum(spectrum * low_pass, half), half)
    return low, jnp.fft.irfft2(spectrum[..., None, :, :] * _oriented_masks(shape), shape)


def join(low: Float[Array, "... h w"], bands: Float[Array, "... 4 H W"]) -> Float[Array, "... H W"]:
    """Invert `split`."""
    shape = bands.shape[-2:]
    spectra = jnp.fft.rfft2(bands)
    spectrum = _resize_spectrum(jnp.fft.rfft2(low), shape) * _radial_masks(shape, LEVEL_EDGE)[0]
    for number, mask in enumerate(_oriented_masks(shape)):
        spectrum += spectra[..., number, :, :] * mask.conj()
    return jnp.fft.irfft2(spectrum, shape)
