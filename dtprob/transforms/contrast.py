"""Restoring the contrast that a blend of two pictures loses.

Half of one texture plus half of an unrelated one has half the power of either, and looks washed out. In any
band of frequencies, the blend (1 - s) a + s b falls short of the blend of the two powers by exactly the power
of sqrt(s (1 - s)) (b - a). Each band of the blend's Laplacian pyramid is scaled up, place by place, to make
up for that. What the two pictures share loses nothing, and is not scaled.

Here a and b are the pictures, and s is the share of b. NumPy pictures use OpenCV's pyramid, and JAX pictures
use the same filters as matrices.
"""

import cv2
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.linalg import at_full_precision
from dtprob.inference.stitching.volumes import resample

Picture = Float[Array | np.ndarray, "H W"]

# The pyramid stops at this many pixels on the longer side. What is left is lighting, and is not scaled.
COARSEST_SIDE = 24
# A band's power is averaged over this many further halvings.
WINDOW_LEVELS = 3
# The limit on the gain in amplitude. A blend of unrelated pictures loses at most half of its power.
MOST_GAIN = 2**0.5
# The power of a band that holds only rounding errors, where white is 1. It limits the gain in flat areas.
ROUNDING = 1e-7
# The low-pass filter of OpenCV's pyramid.
BINOMIAL = np.array([1, 4, 6, 4, 1], np.float32) / 16


def lost_detail(blend: Picture, shortfall: Picture, white: float = 1) -> Picture:
    """Compute what to add to a blend to restore its contrast. It costs O(H W).

    `shortfall` is sqrt(s (1 - s)) (b - a), and `white` is the value of white. Each band's gain is
    `sqrt(1 + lost_power / kept_power)`, from local averages. Its correction is (gain - 1) times the band, and
    the corrections are summed from the coarsest.
    """
    xp = np if isinstance(blend, np.ndarray) else jnp
    corrections = []
    while max(blend.shape) > COARSEST_SIDE and min(blend.shape) > 1:
        band, blend = _split(blend)
        lost_band, shortfall = _split(shortfall)
        kept_power, lost_power = band * band, lost_band * lost_band
        for _ in range(WINDOW_LEVELS):
            kept_power, lost_power = _pyramid_down(kept_power), _pyramid_down(lost_power)
        gain = xp.minimum(xp.sqrt(1 + lost_power / (kept_power + ROUNDING * white**2)), MOST_GAIN)
        band *= _resized(gain - 1, band.shape)
        corrections.append(band)
    total = xp.zeros_like(blend)
    for correction in reversed(corrections):
        correction += _pyramid_up(total, correction.shape)
        total = correction
    return total


def _split(picture: Picture) -> tuple[Picture, Picture]:
    """Split a picture into its finest Laplacian band, and the rest at half the size."""
    rest = _pyramid_down(picture)
    return picture - _pyramid_up(rest, picture.shape), rest


def _pyramid_down(picture: Picture) -> Picture:
    if isinstance(picture, np.ndarray):
        return cv2.pyrDown(picture)
    return _filtered(picture, *(_binomial_matrix(side)[::2] for side in picture.shape))


def _pyramid_up(picture: Picture, shape: tuple[int, ...]) -> Picture:
    if isinstance(picture, np.ndarray):
        return cv2.pyrUp(picture, dstsize=shape[::-1])
    # Upsampling puts a zero after each sample, and filters. That takes every second column of the matrix,
    # doubled to make up for the zeros.
    pairs = zip(picture.shape, shape, strict=True)
    return _filtered(picture, *(2 * _binomial_matrix(2 * old)[:new, ::2] for old, new in pairs))


def _resized(picture: Picture, shape: tuple[int, ...]) -> Picture:
    return cv2.resize(picture, shape[::-1]) if isinstance(picture, np.ndarray) else resample(picture, shape)


def _binomial_matrix(side: int) -> np.ndarray:
    """Build the matrix of the binomial filter along one axis, with the picture mirrored at its edges."""
    # Filtering each column of the identity gives the matrix. The kernel along the rows is just 1.
    return cv2.sepFilter2D(np.eye(side, dtype=np.float32), -1, np.ones(1, np.float32), BINOMIAL)


@at_full_precision
def _filtered(picture: Picture, rows: np.ndarray, columns: np.ndarray) -> Picture:
    """Apply one matrix along the vertical axis and one along the horizontal, at full precision."""
    return rows @ picture @ columns.T
