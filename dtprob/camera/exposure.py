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
# Drift is what remains after smoothing with local parabolas over this many seconds. What is faster is
# flicker.
SMOOTHING_SECONDS = 3.0
# A parabola fits three frames exactly, so it takes this many to smooth anything.
FEWEST_FRAMES = 4
# A parabola overshoots at a sudden change of gain. So a running median is used in its place, if the median's
# error is under this share of the parabola's.
STEP_MISFIT_SHARE = 0.4
# A drift whose log gain has a smaller range than this is not visible, and is left alone.
SMALLEST_LOG_DRIFT = 0.04
# One whose log gain has a larger range than this is a fade, and is left alone too.
LARGEST_LOG_DRIFT = 1.4
# The camera's gain changes every cell alike. So the median cell's standard deviation about the drift may be
# at most this share of the drift's own.
MAX_DISAGREEMENT = 0.5
# Smoothed flicker looks like a weak drift. So a drift's standard deviation must be at least this share of the
# flicker's.
MIN_DRIFT_TO_FLICKER = 0.6
# A gain g below 1 maps a value v to g v + (1 - g) v^p, with this power p. That darkens all but the
# highlights, so that clipped white stays white.
SHOULDER_POWER = 12


def cell_levels(picture: UInt8[np.ndarray, "h w C"]) -> Float[np.ndarray, "cells C"]:
    """Return the mean 8-bit level of each channel in each cell of the grid."""
    cells = cv2.resize(picture.astype(np.float32), (CELLS, CELLS), interpolation=cv2.INTER_AREA)
    return cells.reshape(CELLS**2, -1)


def drift_gains(levels: Float[np.ndarray, "T cells C"], fps: float) -> Float[np.ndarray, "T C"] | None:
    """Estimate the gains that undo the drift of a clip with a fixed view, or return None if it has none.

    `levels` holds the `cell_levels` of each frame. Each cell's log ratio to its median over time is smoothed,
    and the drift is the median of those trends over the cells.
    """
    median_levels = np.median(levels, 0)
    usable = ((median_levels > DARKEST_LEVEL) & (levels.max(0) < BRIGHTEST_LEVEL)).all(-1)
    window = min(len(levels), round(SMOOTHING_SECONDS * fps))
    if usable.sum() < FEWEST_CELLS or window < FEWEST_FRAMES:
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
    is_camera_gain = (
        disagreement <= MAX_DISAGREEMENT * drift_std and drift_std >= MIN_DRIFT_TO_FLICKER * flicker_std
    )
    if is_camera_gain and SMALLEST_LOG_DRIFT <= np.ptp(drift, axis=0).max() <= LARGEST_LOG_DRIFT:
        return np.exp(-drift)
    return None


def _slow_trends(log_ratios: Float[np.ndarray, "T cells C"], window: int) -> Float[np.ndarray, "T cells C"]:
    """Smooth each cell over time with local parabolas, or with a running median if that fits much better."""
    from scipy.signal import savgol_filter  # slow to import, and many runs never get here

    parabolas = savgol_filter(log_ratios, window, 2, axis=0)
    odd_half_window = window // 4 * 2 + 1
    medians = median_filter(log_ratios, odd_half_window, mode="nearest", axes=0)
    parabola_misfit, median_misfit = (
        np.abs(np.median(log_ratios - fit, 1)).mean() for fit in (parabolas, medians)
    )
    return medians if median_misfit < STEP_MISFIT_SHARE * parabola_misfit else parabolas


def expose(frame: np.ndarray, gains: Float[np.ndarray, "C"]) -> np.ndarray:
    """Multiply a frame by a gain for each channel, keeping its type and keeping white at white."""

    def curve(values: np.ndarray) -> np.ndarray:
        return gains * values + (1 - gains).clip(0) * values.clip(0, 1) ** SHOULDER_POWER

    if frame.dtype == np.uint8:
        table = to_levels(curve(np.arange(256)[:, None] / full_scale(frame.dtype)))
        return cv2.LUT(frame, table[None]).reshape(frame.shape)
    exposed = curve(to_unit(frame)).clip(0, 1)
    return to_levels(exposed, frame.dtype) if frame.dtype.kind == "u" else exposed.astype(frame.dtype)
