"""Cropping, resizing and conversion to grey, a frame at a time."""

from functools import lru_cache

import numpy as np
import scipy.sparse

from dtprob.core.errors import InputError
from dtprob.core.frames import to_levels, to_unit

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # BT.601


def crop_frame(frame: np.ndarray, box: tuple[int, int, int, int]) -> np.ndarray:
    x, y, width, height = box
    if x + width > frame.shape[1] or y + height > frame.shape[0]:
        raise InputError(
            f"the crop {x},{y},{width},{height} reaches outside the {frame.shape[1]}x{frame.shape[0]} frame; "
            "give X,Y,W,H from the top left corner"
        )
    return frame[y : y + height, x : x + width]


def resize_frame(frame: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Average over areas when shrinking, and interpolate linearly when enlarging."""
    (width, height), (rows, columns, channels) = size, frame.shape
    if (width, height) == (columns, rows):
        return frame
    shorter = _resampler(rows, height) @ to_unit(frame).reshape(rows, -1)
    turned = shorter.reshape(height, columns, channels).swapaxes(0, 1).reshape(columns, -1)
    return _like(frame, (_resampler(columns, width) @ turned).reshape(width, height, channels).swapaxes(0, 1))


def grey_frame(frame: np.ndarray) -> np.ndarray:
    return frame if frame.shape[-1] == 1 else _like(frame, (to_unit(frame) * LUMA).sum(-1, keepdims=True))


def _like(original: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return to_levels(unit, original.dtype) if original.dtype.kind == "u" else unit


@lru_cache(maxsize=8)
def _resampler(old: int, new: int) -> scipy.sparse.csr_array:
    """Row i holds the overlap of each old pixel with a window on new pixel i, one pixel wide at least."""
    reach = max(old / new, 1) / 2
    centres = (np.arange(new)[:, None] + 0.5) * old / new
    taps = np.floor(centres - reach).astype(int) + np.arange(int(2 * reach) + 2)
    overlap = (np.minimum(taps + 1, centres + reach) - np.maximum(taps, centres - reach)).clip(0)
    weights = (overlap / overlap.sum(1, keepdims=True)).astype(np.float32)
    used = np.nonzero(weights)
    return scipy.sparse.csr_array((weights[used], (used[0], taps[used].clip(0, old - 1))), shape=(new, old))
