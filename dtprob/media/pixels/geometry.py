"""Cropping, resizing and conversion to grey, a frame at a time."""

from functools import lru_cache

import numpy as np
import scipy.sparse

from dtprob.core.errors import InputError
from dtprob.core.frames import to_levels, to_unit

LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # BT.601


def crop_frame(frame: np.ndarray, box: tuple[int, int, int, int]) -> np.ndarray:
    """Return a view of the part of a frame inside `box`, which is (x, y, width, height)."""
    x, y, width, height = box
    if x + width > frame.shape[1] or y + height > frame.shape[0]:
        raise InputError(
            f"the crop {x},{y},{width},{height} reaches outside the {frame.shape[1]}x{frame.shape[0]} frame; "
            "give X,Y,W,H from the top left corner"
        )
    return frame[y : y + height, x : x + width]


def resize_frame(frame: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Resize an (H, W, C) frame to `size`, which is (width, height).

    It averages over areas when shrinking, and interpolates linearly when enlarging. Each axis takes one
    product with a sparse matrix.
    """
    (width, height), (rows, columns, channels) = size, frame.shape
    if (width, height) == (columns, rows):
        return frame
    new_rows = _resampling_matrix(rows, height) @ to_unit(frame).reshape(rows, -1)
    transposed = new_rows.reshape(height, columns, channels).swapaxes(0, 1).reshape(columns, -1)
    new_columns = _resampling_matrix(columns, width) @ transposed
    return _in_type_of(frame, new_columns.reshape(width, height, channels).swapaxes(0, 1))


def grey_frame(frame: np.ndarray) -> np.ndarray:
    """Return the luma of a frame, as one channel."""
    if frame.shape[-1] == 1:
        return frame
    return _in_type_of(frame, (to_unit(frame) * LUMA_WEIGHTS).sum(-1, keepdims=True))


def _in_type_of(original: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Convert floats with white at 1 back to the type of `original`, if that is an unsigned integer."""
    return to_levels(unit, original.dtype) if original.dtype.kind == "u" else unit


@lru_cache(maxsize=8)
def _resampling_matrix(old: int, new: int) -> scipy.sparse.csr_array:
    """Return the (new, old) matrix that resamples an axis of `old` pixels to `new` pixels.

    Row i holds the share that each old pixel has of a window centred on new pixel i. The window is as wide as
    a new pixel or an old one, whichever is wider. Beyond the border, the last pixel is repeated.
    """
    radius = max(old / new, 1) / 2
    centres = (np.arange(new)[:, None] + 0.5) * old / new
    # `taps` are the old pixels that each window may touch. Old pixel j covers the interval from j to j + 1.
    taps = np.floor(centres - radius).astype(int) + np.arange(int(2 * radius) + 2)
    overlap = (np.minimum(taps + 1, centres + radius) - np.maximum(taps, centres - radius)).clip(0)
    weights = (overlap / overlap.sum(1, keepdims=True)).astype(np.float32)
    used = np.nonzero(weights)
    new_pixels, old_pixels = used[0], taps[used].clip(0, old - 1)
    return scipy.sparse.csr_array((weights[used], (new_pixels, old_pixels)), shape=(new, old))
