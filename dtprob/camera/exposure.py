"""Finding and removing slow drift in exposure and white balance.

The camera's gain changes the whole picture alike, and the scene's own changes of light mostly do not. So
brightness is measured in a grid of cells, and a slow change counts as drift only if the cells agree on it.
"""

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import median_filter

from dtprob.core.frames import full_scale, to_levels, to_unit

# Brightness is measured in this many cells on a side.
CELLS = 24
# A cell is usable only if its median is above this 8-bit level, since noise dominates below it.
DARKEST_LEVEL = 12
# It must also stay below this level, since highlights clip above it.
BRIGHTEST_LEVEL = 235
# With fewer usable cells than this, no drift is estimated.
FEWEST_CELLS = 24
# Drift is what a parabola through this many seconds follows. Flicker is faster.
SECONDS = 3.0
# A parabola overshoots at a step, so a running median serves if it leaves under this share of its misfit.
STEP_MISFIT_SHARE = 0.4
# A drift whose log gain has a smaller range than this is not visible, and is left alone.
SMALLEST_LOG_DRIFT = 0.04
# One whose log gain has a larger range than this is a fade, and is left alone too.
FADE = 1.4
# The camera's gain changes every cell alike. The usual cell must follow it to within this share of it.
AGREEMENT = 0.5
# Flicker has a slow part of its own. A drift is at least this share of the fast part.
MIN_DRIFT_TO_FLICKER = 0.6
# When a frame is darkened, levels bend back towards white with this power, so that clipped white stays white.
SHOULDER_POWER = 12


def cell_levels(picture: UInt8[np.ndarray, "h w C"]) -> Float[np.ndarray, "cells C"]:
    """Return the mean 8-bit level of each channel in each cell of the grid."""
    cells = cv2.resize(picture.astype(np.float32), (CELLS, CELLS), interpolation=cv2.INTER_AREA)
    return cells.reshape(CELLS**2, -1)


def drift_gains(levels: Float[np.ndarray, "T cells C"], fps: float) -> Float[np.ndarray, "T C"] | None:
    """Estimate the gains that undo the drift of a steady clip, or return None if it does not drift.

    `levels` holds the `cell_levels` of each frame. Each cell's log ratio to its median over time is smoothed,
    and the drift is the median of those trends over the cells.
    """
    median_levels = np.median(levels, 0)
    usable = ((median_levels > DARKEST_LEVEL) & (levels.max(0) < BRIGHTEST_LEVEL)).all(-1)
    window = min(len(levels), round(SECONDS * fps))
    if usable.sum() < FEWEST_CELLS or window < 4:
        return None
    log_ratios = np.log(levels[:, usable].clip(1) / median_levels[usable])
    # Keep the half of the cells that vary least about the common change, since they show something still.
    own_variance = (log_ratios - np.median(log_ratios, 1, keepdims=True)).var(0).sum(-1)
    log_ratios = log_ratios[:, own_variance <= np.median(own_variance)]
    trends = _slow_trends(log_ratios, window)
    drift = np.median(trends, 1)
    drift_std = drift.std(0).max()
    flicker_std = (np.median(log_ratios, 1) - drift).std(0).max()
    disagreement = np.median((trends - drift[:, None]).std(0).max(-1))
    is_camera_gain = disagreement <= AGREEMENT * drift_std and drift_std >= MIN_DRIFT_TO_FLICKER * flicker_std
    if is_camera_gain and SMALLEST_LOG_DRIFT <= np.ptp(drift, axis=0).max() <= FADE:
        return np.exp(-drift)
    return None


def _slow_trends(ratios: Float[np.ndarray, "T cells C"], window: int) -> Float[np.ndarray, "T cells C"]:
    """Smooth each cell over time with local parabolas, or with a running median if that fits much better."""
    from scipy.signal import savgol_filter  # slow to import, and a still camera does without it

    parabolas = savgol_filter(ratios, window, 2, axis=0)
    medians = median_filter(ratios, window // 4 * 2 + 1, mode="nearest", axes=0)
    parabola_misfit, median_misfit = (
        np.abs(np.median(ratios - fit, 1)).mean() for fit in (parabolas, medians)
    )
    return medians if median_misfit < STEP_MISFIT_SHARE * parabola_misfit else parabolas


def expose(frame: np.ndarray, gains: Float[np.ndarray, "C"]) -> np.ndarray:
    """Multiply a frame by a gain for each channel, keeping its type and keeping white at white."""

    def curve(unit: np.ndarray) -> np.ndarray:
        return gains * unit + (1 - gains).clip(0) * unit.clip(0, 1) ** SHOULDER_POWER

    if frame.dtype == np.uint8:
        table = to_levels(curve(np.arange(256)[:, None] / full_scale(frame.dtype)))
        return cv2.LUT(frame, table[None]).reshape(frame.shape)
    exposed = curve(to_unit(frame)).clip(0, 1)
    return to_levels(exposed, frame.dtype) if frame.dtype.kind == "u" else exposed.astype(frame.dtype)
