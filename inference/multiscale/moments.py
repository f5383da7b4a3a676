"""Second moments of a spatially homogeneous video y with zero mean, a *field*, computed in NumPy.

The multiscale model of Doretto, Jones and Soatto (2004) is a quadtree, each of whose *nodes* is a square of
pixels. Its closed-form fit needs only the covariances between sets of pixels within a node. `aligned_moments`
measures them over the quadtree's own squares, as the paper does. `shifted_moments` reads them from the
autocovariance, which pools all positions of a square.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import scipy.fft
from jaxtyping import Float

from dtprob.inference.multiscale.quadtree import Pixels

# The share of each side of a window that fades out. A hard edge would count as fine detail.
FADE = 1 / 8

Field = Float[np.ndarray, "T H W C"]
Autocovariance = Float[np.ndarray, "lags rows columns C C"]
"""E y(x + h, t + lag) y(x, t)' for each displacement h from a pixel x. h = 0 is at index 0, and negative h
count from the end."""
Moments = Callable[[Pixels, Pixels, int, int], np.ndarray]
"""(a, b, lag, node side) -> E y(a, t + lag) y(b, t)', for two lists of (row, column) measured from a node's
corner. The matrix has a row for each channel of each pixel of a, and likewise columns for b."""


def taper(length: int) -> Float[np.ndarray, "length"]:
    """A window that is 1 in the middle, and falls over the share `FADE` of its length at each end."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    return np.sin(np.pi / 2 * np.minimum(from_end / (1 + FADE * length), 1)) ** 2


def window_starts(length: int, size: int) -> list[int]:
    """The starts of evenly spaced windows of `size` that cover a length, and overlap by at least half."""
    spare = max(length - size, 0)
    num_steps = -(2 * spare // -size)  # of at most half a window
    return np.linspace(0, spare, 1 + num_steps).round().astype(int).tolist()


def autocovariance(
    fields: Sequence[Field], weights: Sequence[np.ndarray], lags: int, window: int
) -> Autocovariance:
    """Estimate the autocovariance in space, at time lags 0 to `lags`, by Welch's method.

    Cross-spectra are summed over tapered windows of side `window`, padded so that they do not wrap round.
    The estimate counts every shift of every pixel set, and is positive semi-definite. `weights`, which
    broadcast against (T, H, W), fade out the values that are unreliable.
    """
    _, height, width, channels = fields[0].shape
    rows, columns = min(window, height), min(window, width)
    # This is the shape of the real FFT of a window that is padded to twice its size.
    cross_spectra = np.zeros((lags + 1, 2 * rows, columns + 1, channels, channels), complex)
    total_weight = 0.0
    for field, reliability in zip(fields, weights, strict=True):
        fade = taper(len(field))[:, None, None] * taper(rows)[:, None] * taper(columns)
        reliability = np.broadcast_to(reliability, field.shape[:3])
        for top, left in product(window_starts(height, rows), window_starts(width, columns)):
            part = np.s_[:, top : top + rows, left : left + columns]
            window_weights = (fade * reliability[part]).astype(np.float32)
            total_weight += np.sum(window_weights**2, dtype=float)
            # Time goes last, so that the product below sums over it for each frequency.
            values = np.moveaxis(field[part] * window_weights[..., None], 0, -1)
            waves = scipy.fft.rfft2(values, (2 * rows, 2 * columns), axes=(0, 1))
            conjugate = waves.conj().swapaxes(-1, -2)
            for lag in range(min(lags + 1, len(field))):
                cross_spectra[lag] += waves[..., lag:] @ conjugate[:, :, : len(field) - lag]
    return scipy.fft.irfft2(cross_spectra, axes=(1, 2)) / total_weight


def shifted_moments(covariance: Autocovariance) -> Moments:
    """Moments averaged over all positions of a node. Pixels beyond the autocovariance's range get zero."""
    size = np.array(covariance.shape[1:3])

    def moments(a: Pixels, b: Pixels, lag: int, _side: int) -> np.ndarray:
        displacements = a[:, None] - b
        blocks = covariance[lag][tuple(np.moveaxis(displacements % size, -1, 0))]
        blocks = blocks * (np.abs(displacements) < size // 2).all(-1)[..., None, None]
        return blocks.swapaxes(1, 2).reshape(len(a) * covariance.shape[-1], -1)

    return moments


def aligned_moments(fields: Sequence[Field]) -> Moments:
    """Moments over the squares of one fixed grid.

    They are products of the data matrices that section 4.1 of the paper calls Y_D.
    """

    def data_matrix(field: Field, pixels: Pixels, side: int) -> np.ndarray:
        """The values at these pixels, with a row for each node in each frame."""
        corners = side * np.argwhere(np.ones(np.array(field.shape[1:3]) // side))
        rows, columns = np.moveaxis(corners[:, None] + pixels, -1, 0)
        return field[:, rows, columns].reshape(len(field) * len(corners), -1).astype(float)

    def moments(a: Pixels, b: Pixels, lag: int, side: int) -> np.ndarray:
        total, count = 0.0, 0
        for field in fields:
            later, earlier = (
                data_matrix(field[lag:], a, side),
                data_matrix(field[: len(field) - lag], b, side),
            )
            total = total + later.T @ earlier
            count += len(later)
        return np.asarray(total) / count

    return moments
