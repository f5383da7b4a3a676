"""Second moments of a field that is the same everywhere, on the host."""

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
"""E y(x + h, t + lag) y(x, t)', with h = 0 at index 0 and negative h counted from the end."""
Moments = Callable[[Pixels, Pixels, int, int], np.ndarray]
"""(a, b, lag, node side) -> E y(a, t + lag) y(b, t)', for pixels measured from a node's corner."""


def taper(length: int) -> Float[np.ndarray, "length"]:
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    return np.sin(np.pi / 2 * np.minimum(from_end / (1 + FADE * length), 1)) ** 2


def window_starts(length: int, size: int) -> list[int]:
    """Evenly spaced windows that cover a length, and overlap by at least half."""
    spare = max(length - size, 0)
    return np.linspace(0, spare, 1 - 2 * spare // -size).round().astype(int).tolist()


def autocovariance(
    fields: Sequence[Field], weights: Sequence[np.ndarray], lags: int, window: int
) -> Autocovariance:
    """Welch's estimate, which counts every shift of every pixel set, and is positive semi-definite.

    `weights`, which broadcast against (T, H, W), fade out what is not to be trusted.
    """
    _, height, width, channels = fields[0].shape
    rows, columns = min(window, height), min(window, width)
    total, weight = np.zeros((lags + 1, 2 * rows, columns + 1, channels, channels), complex), 0.0
    for field, trust in zip(fields, weights, strict=True):
        fade = taper(len(field))[:, None, None] * taper(rows)[:, None] * taper(columns)
        trust = np.broadcast_to(trust, field.shape[:3])
        for top, left in product(window_starts(height, rows), window_starts(width, columns)):
            part = np.s_[:, top : top + rows, left : left + columns]
            faded = (fade * trust[part]).astype(np.float32)
            weight += np.sum(faded**2, dtype=float)
            values = np.moveaxis(field[part] * faded[..., None], 0, -1)
            waves = scipy.fft.rfft2(values, (2 * rows, 2 * columns), axes=(0, 1))
            conjugate = waves.conj().swapaxes(-1, -2)
            for lag in range(min(lags + 1, len(field))):
                total[lag] += waves[..., lag:] @ conjugate[:, :, : len(field) - lag]
    return scipy.fft.irfft2(total, axes=(1, 2)) / weight


def shifted_moments(covariance: Autocovariance) -> Moments:
    """Moments over nodes placed anywhere."""
    size = np.array(covariance.shape[1:3])

    def moments(a: Pixels, b: Pixels, lag: int, _: int) -> np.ndarray:
        gaps = a[:, None] - b
        blocks = covariance[lag][tuple(np.moveaxis(gaps % size, -1, 0))]
        blocks = blocks * (np.abs(gaps) < size // 2).all(-1)[..., None, None]
        return blocks.swapaxes(1, 2).reshape(len(a) * covariance.shape[-1], -1)

    return moments


def aligned_moments(fields: Sequence[Field]) -> Moments:
    """Moments over the nodes of one fixed grid: the products of the paper's matrices Y_D."""

    def columns(field: Field, pixels: Pixels, side: int) -> np.ndarray:
        corners = side * np.argwhere(np.ones(np.array(field.shape[1:3]) // side))
        rows, across = np.moveaxis(corners[:, None] + pixels, -1, 0)
        return field[:, rows, across].reshape(len(field) * len(corners), -1).astype(float)

    def moments(a: Pixels, b: Pixels, lag: int, side: int) -> np.ndarray:
        total, count = 0.0, 0
        for field in fields:
            later, earlier = columns(field[lag:], a, side), columns(field[: len(field) - lag], b, side)
            total, count = total + later.T @ earlier, count + len(later)
        return np.asarray(total) / count

    return moments
