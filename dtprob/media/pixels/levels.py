"""Scientific images hold counts, in any type and range. This brings them between black and white."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from dtprob.core.errors import notify
from dtprob.core.frames import OVERSHOOT, to_levels

# Integers that all lie below this are a sensor's 10 to 14 bits, and floats below this are in some unit.
DEEP_COUNT, FAINT = 2**14, 1 / 64

Levels = Callable[[np.ndarray], np.ndarray]


def levels_of(pictures: Iterable[np.ndarray], path: Path) -> Levels:
    """Choose one function that brings the values of all these pictures between black and white.

    Ordinary ones are left alone, and few are looked at.
    """
    low, high, floats = np.inf, -np.inf, False
    for picture in pictures:
        if picture.dtype == np.uint8 or (picture.dtype.str[1:] == "u2" and picture.max() >= DEEP_COUNT):
            return _as_it_is
        finite = picture[np.isfinite(picture)]
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
        floats = floats or picture.dtype.kind == "f"
    if floats:
        usual = low >= -OVERSHOOT and high <= 1 + OVERSHOOT and (high >= FAINT or low >= high)
    else:
        usual = low >= 0 and high < 2**16 and (high >= DEEP_COUNT or low == high)
    if usual:
        return _as_it_is
    notify(f"{path} holds values from {low:.6g} to {high:.6g}, which were scaled to run from black to white")

    def scaled(picture: np.ndarray) -> np.ndarray:
        unit = ((picture.astype(float) - low) / (high - low or 1)).clip(0, 1).astype(np.float32)
        return unit if floats or high - low >= 2**16 else to_levels(unit, np.uint16)

    return scaled


def _as_it_is(picture: np.ndarray) -> np.ndarray:
    if picture.dtype.kind == "f":
        return np.nan_to_num(picture.astype(np.float32), nan=np.nan, posinf=1, neginf=0)
    return picture if picture.dtype == np.uint8 else picture.astype(np.uint16, copy=False)
