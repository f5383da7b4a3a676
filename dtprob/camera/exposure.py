"""Slow drift in exposure and white balance, told apart from the scene's own changes of light."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import median_filter

from dtprob.core.frames import full_scale, to_levels, to_unit

# Brightness is measured in this many cells on a side.
CELLS = 24
# A cell tells of the gain only between these 8-bit levels: noise rules below, and clipping above.
USABLE = (12, 235)
FEWEST_CELLS = 24
# Drift is what a parabola through this many seconds follows. Flicker is faster.
SECONDS = 3.0
# A parabola overshoots at a step, so a running median serves if it leaves under this share of its misfit.
STEPWISE = 0.4
# In log gain, from the lowest to the highest: a smaller drift is left alone, and a larger one is a fade.
VISIBLE = 0.04
FADE = 1.4
# The camera's gain changes every cell alike. The usual cell must follow it to within this share of it.
AGREEMENT = 0.5
# Flicker has a slow part of its own. A drift is at least this share of the fast part.
BEYOND_FLICKER = 0.6
# When a frame is darkened, levels bend back towards white with this power, so that clipped white stays white.
SHOULDER = 12


def cell_levels(picture: UInt8[np.ndarray, "h w C"]) -> Float[np.ndarray, "cells C"]:
    cells = cv2.resize(picture.astype(np.float32), (CELLS, CELLS), interpolation=cv2.INTER_AREA)
    return cells.reshape(CELLS**2, -1)


def drift_gains(levels: Float[np.ndarray, "T cells C"], fps: float) -> Float[np.ndarray, "T C"] | None:
    """What to multiply each frame by, from the cells of a steady clip. None if it does not drift."""
    from scipy.signal import savgol_filter  # slow to import, and a still camera does without it

    usual = np.median(levels, 0)
    usable = ((usual > USABLE[0]) & (levels.max(0) < USABLE[1])).all(-1)
    window = min(len(levels), round(SECONDS * fps))
    if usable.sum() < FEWEST_CELLS or window < 4:
        return None
    ratios = np.log(levels[:, usable].clip(1) / usual[usable])
    # The half of the cells that change least apart from the others: those that show something still.
    unrest = (ratios - np.median(ratios, 1, keepdims=True)).var(0).sum(-1)
    ratios = ratios[:, unrest <= np.median(unrest)]
    fits = (
        savgol_filter(ratios, window, 2, axis=0),
        median_filter(ratios, window // 4 * 2 + 1, mode="nearest", axes=0),
    )
    misfits = [np.abs(np.median(ratios - fit, 1)).mean() for fit in fits]
    slow = fits[int(misfits[1] < STEPWISE * misfits[0])]
    drift = np.median(slow, 1)
    size, flicker = drift.std(0).max(), (np.median(ratios, 1) - drift).std(0).max()
    apart = np.median((slow - drift[:, None]).std(0).max(-1))
    cameras = apart <= AGREEMENT * size and size >= BEYOND_FLICKER * flicker
    return np.exp(-drift) if cameras and VISIBLE <= np.ptp(drift, axis=0).max() <= FADE else None


def expose(frame: np.ndarray, gains: Float[np.ndarray, "C"]) -> np.ndarray:
    """The frame times a gain for each channel."""

    def curve(unit: np.ndarray) -> np.ndarray:
        return gains * unit + (1 - gains).clip(0) * unit.clip(0, 1) ** SHOULDER

    if frame.dtype == np.uint8:
        table = to_levels(curve(np.arange(256)[:, None] / full_scale(frame.dtype)))
        return cv2.LUT(frame, table[None]).reshape(frame.shape)
    exposed = curve(to_unit(frame)).clip(0, 1)
    return to_levels(exposed, frame.dtype) if frame.dtype.kind == "u" else exposed.astype(frame.dtype)
