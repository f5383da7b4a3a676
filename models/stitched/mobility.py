"""Where optical flow may warp the footage, to align two parts of it that are being spliced.

A still edge that bends gives the splice away. So the spatial gradient of the frames is split into a still
part, its median over time, and a moving part, the rest. A place may be warped where the moving part has most
of the power, which is the squared gradient, in (8-bit levels per pixel)^2.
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
# The power of a faint edge. It is added to the denominator of that share, so mere noise is not warped.
FAINT_EDGE_POWER = 0.05
# A second test compares the still part's power with the moving part's median power over time. Warps start to
# be held back where the first is this many times the second.
FREE_STILL_RATIO = 1.5
# From this ratio on, they are held back fully.
HELD_STILL_RATIO = 4.0
# The power of an edge that is only just clear. It is added to the denominator of that ratio.
CLEAR_EDGE_POWER = 0.2


def mobility(thumbnails: UInt8[np.ndarray, "N H W"], grid: tuple[int, int]) -> Float[np.ndarray, "h w"]:
    """Rate how freely each cell may be warped: 1 on open water, and 0 on a rock or a log before flames.

    `thumbnails` are small grey copies of the frames, and `grid` is the (rows, columns) of coarser cells.
    """

    def pooled(values: np.ndarray) -> np.ndarray:
        """Average the pixels of each cell."""
        return cv2.resize(values.astype(np.float32), grid[::-1], interpolation=cv2.INTER_AREA)

    frames = thumbnails[np.linspace(0, len(thumbnails) - 1, JUDGED_FRAMES).astype(int)].astype(np.float32)
    gradients = np.array(np.gradient(frames, axis=(1, 2)))
    still = np.median(gradients, 1, keepdims=True)
    moving_squares = ((gradients - still) ** 2).sum(0)
    still_power, moving_power, median_moving_power = (
        cv2.GaussianBlur(pooled(power), (3, 3), 0)
        for power in ((still**2).sum((0, 1)), moving_squares.mean(0), np.median(moving_squares, 0))
    )
    free = np.interp(
        moving_power / (moving_power + still_power + FAINT_EDGE_POWER),
        (HELD_MOVING_SHARE, FREE_MOVING_SHARE),
        (0, 1),
    )
    # Flames that hide a still edge only now and then raise the mean moving power, but not its median. That
    # edge would be seen to bend in between.
    free *= np.interp(
        still_power / (median_moving_power + CLEAR_EDGE_POWER), (FREE_STILL_RATIO, HELD_STILL_RATIO), (1, 0)
    )
    # Interpolation carries a warp into the next cell, so the neighbours of what is constant are held too.
    # A pixel that is always white does not count, since it may be overexposed and yet move.
    constant = (thumbnails.max(0) == thumbnails.min(0)) & (thumbnails[0] < 255)
    free[maximum_filter(pooled(constant) > 0, 3)] = 0
    # The blur softens the edges of what is held. The minimum keeps it from freeing any cell.
    return np.minimum(free, uniform_filter(free, 3)).clip(0).astype(np.float32)
