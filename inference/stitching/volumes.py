"""Smoothing and resizing of space-time volumes, (..., T, h, w), as products with small matrices.

A volume has T frames of h x w cells. Each axis is filtered in turn by a triangular kernel, a tent. The same
code runs in NumPy and in JAX.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from dtprob.core.tracing import array_module
from dtprob.inference.linalg import at_full_precision


def tent(old: int, new: int, radius: float = 1) -> np.ndarray:
    """Build the (new, old) matrix that resizes one axis by linear interpolation between cell centres.

    `old` and `new` are the axis's numbers of cells. The kernel is widened by the factor `radius`, and also by
    old / new when the axis shrinks, which prevents aliasing. Each row sums to 1.
    """
    # The distance from each old cell's centre to each new cell's, measured in old cells.
    distances = (np.arange(new)[:, None] + 0.5) * old / new - 0.5 - np.arange(old)
    weights = np.maximum(1 - np.abs(distances) / (radius * max(1, old / new)), 0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@at_full_precision
def resample(volume: Array | np.ndarray, shape: Sequence[int], radii: Sequence[float] = (1, 1, 1)) -> Array:
    """Resize the last axes to `shape`, with tents of these radii. Unless traced, it runs in NumPy."""
    xp = array_module(volume)
    for axis, new, radius in zip(range(-len(shape), 0), shape, radii, strict=False):
        if (old := volume.shape[axis]) != new or radius > 1:
            matrix = tent(old, new, max(1, radius))
            volume = xp.moveaxis(xp.tensordot(volume, matrix, (axis, 1)), -1, axis)
    return volume  # type: ignore[return-value]


def blur(volume: Array | np.ndarray, *radii: float) -> Array:
    """Smooth the last axes, with one radius in cells for each.

    A value has no effect at its radius or beyond, so a radius of 1 changes nothing.
    """
    return resample(volume, volume.shape[-len(radii) :], radii)
