"""Where optical flow may warp the footage. A still edge that bends gives a join away.

The gradient of the picture is split into a still part, its median over time, and a moving part, the rest. A
place may be warped where the moving part has most of the power.
"""

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import maximum_filter, uniform_filter

# What stands still is judged from this many frames.
JUDGED_FRAMES = 24
# A place may not be warped if the moving part has under this share of its gradients' power.
HELD_MOVING_SHARE = 0.3
# From this share on, it may be warped fully.
FREE_MOVING_SHARE = 0.7
# The power of a faint edge, in squared 8-bit levels a pixel. This much is added to the still part.
FAINT = 0.05
# Warps start to be held back where the still part has this many times the median power of the moving part.
FREE_STILL_RATIO = 1.5
# From this ratio on, they are held back fully.
HELD_STILL_RATIO = 4.0
# The power of an edge that is only just clear. It is added to the denominator of that ratio.
CLEAR_EDGE_POWER = 0.2


def mobility(pictures: UInt8[np.ndarray, "N H W"], grid: tuple[int, int]) -> Float[np.ndarray, "h w"]:
    """Rate how freely each cell may be warped: 1 on open water, and 0 on a rock or a log before flames."""

    def pooled(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values.astype(np.float32), grid[::-1], interpolation=cv2.INTER_AREA)

    frames = pictures[np.linspace(0, len(pictures) - 1, JUDGED_FRAMES).astype(int)].astype(np.float32)
    gradients = np.array(np.gradient(frames, axis=(1, 2)))
    still = np.median(gradients, 1, keepdims=True)
    changes = ((gradients - still) ** 2).sum(0)
    still_power, moving_power, median_moving_power = (
        cv2.GaussianBlur(pooled(power), (3, 3), 0)
        for power in ((still**2).sum((0, 1)), changes.mean(0), np.median(changes, 0))
    )
    free = np.interp(
        moving_power / (moving_power + still_power + FAINT), (HELD_MOVING_SHARE, FREE_MOVING_SHARE), (0, 1)
    )
    # An edge that flames hide only now and then would be seen to bend in between.
    free *= np.interp(
        still_power / (median_moving_power + CLEAR_EDGE_POWER), (FREE_STILL_RATIO, HELD_STILL_RATIO), (1, 0)
    )
    # Interpolation carries a warp into the next cell, so the neighbours of what is constant are held too.
    constant = (pictures.max(0) == pictures.min(0)) & (pictures[0] < 255)
    free[maximum_filter(pooled(constant) > 0, 3)] = 0
    return np.minimum(free, uniform_filter(free, 3)).clip(0).astype(np.float32)
