"""Measuring camera shake, or wobble, by how far the steadiest edges of a clip move.

The measure needs no tracked points. It looks only at the edges that move least, so flowing water or flame
elsewhere in the picture does not affect it. Its frames are the 8-bit grey thumbnails of `tracks.thumbnail`,
and lengths are in their pixels.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from dtprob.transforms.thumbnails import Grey

# A clip is judged by at most this many of its frames.
JUDGED_FRAMES = 24
# A difference of Gaussians with these standard deviations, in pixels, keeps edges and drops the lighting.
FINE_BLUR = 1
COARSE_BLUR = 4
# Variances and slopes are averaged over a window of this many pixels on a side.
WINDOW = 7
# The frame is cut into this many cells on a side.
CELLS = 8
# Steady edges must stand in this share of the cells, which is more than a logo or a clock in a corner covers.
STEADY_SHARE = 0.08
# The variance that 8-bit rounding leaves after the blur, with a margin, in squared levels. It keeps flat
# areas from counting as steady.
ROUNDING = 0.05
# The wobble of footage from a tripod stays below this many pixels, so a camera below it counts as still.
STILL = 0.33


def judged_times(count: int) -> np.ndarray:
    """Return the indices of the few evenly spaced frames by which a clip of `count` frames is judged."""
    return np.linspace(0, count - 1, min(count, JUDGED_FRAMES)).round().astype(int)


def wobble(frames: Sequence[Grey]) -> float:
    """Estimate the standard deviation of the steadiest edges' positions, in pixels.

    An edge that moves by d changes a pixel by d times its slope, so a pixel's variance over time, divided by
    its squared slope, estimates the variance of d. Each cell contributes its steadiest pixel, and a low
    quantile is taken over the cells. The result is for the worst of four directions, and is large where
    nothing stands still.
    """
    picked = judged_times(len(frames))
    fine, coarse = (
        np.array([cv2.GaussianBlur(frames[t].astype(np.float32), (0, 0), blur) for t in picked])
        for blur in (FINE_BLUR, COARSE_BLUR)
    )
    edges = fine - coarse
    cell_height, cell_width = (side // CELLS for side in edges.shape[1:])
    if not cell_height or not cell_width:
        return np.inf
    # In a fade, a still edge scales with the frame's brightness. Beside a flickering fire, it does not. So
    # the variance is taken both with and without that scaling removed, and the smaller counts.
    brightness = coarse.mean((1, 2), keepdims=True)
    relative_brightness = brightness / (brightness.mean() + ROUNDING)  # the sum only avoids a division by 0
    fade_residual = edges - relative_brightness * edges.mean(0)
    variance = (
        np.minimum(*(cv2.blur(part.var(0), (WINDOW, WINDOW)) for part in (edges, fade_residual))) + ROUNDING
    )
    slope_y, slope_x = np.gradient(edges.mean(0))
    shift_variances = []
    for angle in np.arange(4) * np.pi / 4:
        squared_slope = cv2.blur((np.cos(angle) * slope_x + np.sin(angle) * slope_y) ** 2, (WINDOW, WINDOW))
        # Rounding in the blur can leave a square slightly below 0.
        ratio = (variance / (np.abs(squared_slope) + 1e-6))[: cell_height * CELLS, : cell_width * CELLS]
        steadiest_in_cell = ratio.reshape(CELLS, cell_height, CELLS, cell_width).min((1, 3))
        shift_variances.append(np.quantile(steadiest_in_cell, STEADY_SHARE))
    return float(np.sqrt(max(shift_variances)))
