"""Smoothing and resizing of space-time volumes, (..., T, h, w), as products with small matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from dtprob.core.tracing import array_module
from dtprob.inference.linalg import precise


def tent(old: int, new: int, radius: float = 1) -> np.ndarray:
    """(new, old) weights of linear interpolation between cell centres, `radius` times as wide."""
    gaps = (np.arange(new)[:, None] + 0.5) * old / new - 0.5 - np.arange(old)
    weights = np.maximum(1 - np.abs(gaps) / (radius * max(1, old / new)), 0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@precise
def resample(volume: Any, shape: Sequence[int], radii: Sequence[float] = (1, 1, 1)) -> Array:
    """Resize the last axes to `shape`, under tents of these radii. A known volume is resized on the host."""
    xp = array_module(volume)
    for axis, new, radius in zip(range(-len(shape), 0), shape, radii, strict=False):
        if (old := volume.shape[axis]) != new or radius > 1:
            matrix = tent(old, new, max(1, radius))
            volume = xp.moveaxis(xp.tensordot(volume, matrix, (axis, 1)), -1, axis)
    return volume


def blur(volume: Array | np.ndarray, *radii: float) -> Array:
    """Smooth the last axes. A value has no effect from its radius on, and a radius of 1 changes nothing."""
    return resample(volume, volume.shape[-len(radii) :], radii)
