"""Scaling of scientific images, whose values may have any type and range, to run from black to white.

The library's frames are uint8, uint16 or float32. Black is 0, and white is the largest integer of the type,
or 1 for floats. Ordinary floats may lie up to `OVERSHOOT` beyond that range.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from dtprob.core.errors import notify
from dtprob.core.frames import OVERSHOOT, to_levels

# Integers that all lie below this are taken for the counts of a sensor with 10 to 14 bits, and are scaled.
MIN_INTEGER_PEAK = 2**14
# Floats that all lie below this are taken to be in some physical unit, and are scaled.
MIN_FLOAT_PEAK = 1 / 64

Levels = Callable[[np.ndarray], np.ndarray]
"""A function that converts a picture to uint8, uint16 or float32, with its values between black and white."""


def levels_of(pictures: Iterable[np.ndarray], path: Path) -> Levels:
    """Return one function that brings the values of all these pictures between black and white.

    If their range is that of ordinary images, the function changes only the type. Otherwise it maps the least
    value of all the pictures to black and the greatest to white, and a notice about `path` says so. The
    search stops at the first picture that is plainly ordinary, so that the others need not be decoded.
    """
    low, high, has_floats = np.inf, -np.inf, False
    for picture in pictures:
        is_uint16 = picture.dtype.str[1:] == "u2"  # in either byte order
        if picture.dtype == np.uint8 or (is_uint16 and picture.max() >= MIN_INTEGER_PEAK):
            return _unscaled
        finite = picture[np.isfinite(picture)]
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
        has_floats = has_floats or picture.dtype.kind == "f"
    # Pictures that have a single value, or no finite one, have no range to stretch.
    if has_floats:
        is_ordinary = low >= -OVERSHOOT and high <= 1 + OVERSHOOT and (high >= MIN_FLOAT_PEAK or low >= high)
    else:
        is_ordinary = low >= 0 and high < 2**16 and (high >= MIN_INTEGER_PEAK or low == high)
    if is_ordinary:
        return _unscaled
    notify(f"{path} holds values from {low:.6g} to {high:.6g}, which were scaled to run from black to white")

    def scaled(picture: np.ndarray) -> np.ndarray:
        unit = ((picture.astype(float) - low) / (high - low or 1)).clip(0, 1).astype(np.float32)
        # uint16 is used only if it has a level for each integer in the range.
        return unit if has_floats or high - low >= 2**16 else to_levels(unit, np.uint16)

    return scaled


def _unscaled(picture: np.ndarray) -> np.ndarray:
    """Convert a picture to uint8, uint16 or float32 without scaling. Infinities become 0 or 1; NaN stays."""
    if picture.dtype.kind == "f":
        return np.nan_to_num(picture.astype(np.float32), nan=np.nan, posinf=1, neginf=0)
    return picture if picture.dtype == np.uint8 else picture.astype(np.uint16, copy=False)
