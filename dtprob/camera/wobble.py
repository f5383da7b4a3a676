"""Measuring camera shake by how far the steadiest edges of a clip move.

The measure needs no corners. It looks only at the edges that move least, so flowing water or flame elsewhere
in the picture does not affect it.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from dtprob.transforms.thumbnails import Grey

# A clip is judged by at most this many of its frames.
JUDGED_FRAMES = 24
# The difference of Gaussian blurs with these two widths, in pixels, keeps edges and drops the lighting.
FINE_BLUR = 1
COARSE_BLUR = 4
# Variances and slopes are averaged over a window of this many pixels on a side.
WINDOW = 7
# The frame is cut into this many cells on a side.
CELLS = 8
# Steady edges must stand in this share of the cells, which is more than a logo or a clock in a corner covers.
STEADY_SHARE = 0.08
# The variance of 8-bit rounding after the blur, with a margin. It keeps flat areas from counting as steady.
ROUNDING = 0.05
# The wobble of footage from a tripod stays below this, in pixels of a tracking thumbnail.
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
    # An edge may follow the brightness of the whole frame, as in a fade, or not, as beside a fire.
    brightness = coarse.mean((1, 2), keepdims=True)
    fade_residual = edges - (brightness / (brightness.mean() + ROUNDING)) * edges.mean(0)
    variance = (
        np.minimum(*(cv2.blur(part.var(0), (WINDOW, WINDOW)) for part in (edges, fade_residual))) + ROUNDING
    )
    slope_y, slope_x = np.gradient(edges.mean(0))
    shift_variances = []
    for angle in np.arange(4) * np.pi / 4:
        squared_slope = cv2.blur((np.cos(angle) * slope_x + np.sin(angle) * slope_y) ** 2, (WINDOW, WINDOW))
        ratio = (variance / (np.abs(squared_slope) + 1e-6))[: cell_height * CELLS, : cell_width * CELLS]
        shift_variances.append(
            np.quantile(ratio.reshape(CELLS, cell_height, CELLS, cell_width).min((1, 3)), STEADY_SHARE)
        )
    return float(np.sqrt(max(shift_variances)))
