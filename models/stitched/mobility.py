"""Where optical flow may warp the footage, to align two parts of it that are being spliced.

A still edge that bends gives the splice away. So a place may be warped only if it passes two tests:

- Most of its detail moves. The spatial gradient of the frames is split into a still part, its median over
  time, and a moving part, the rest. The moving part must have most of the power, which is the squared
  gradient, in (8-bit levels per pixel)^2.
- It has no lasting edge, however faint. Flames have far more power than the bricks behind them, but the
  bricks are still seen to bend. This test therefore looks only at the signs of the finest detail.
"""

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import maximum_filter, uniform_filter

# What stands still is judged from this many frames.
JUDGED_FRAMES = 48
# A place may not be warped if the moving part has under this share of its gradients' power.
HELD_MOVING_SHARE = 0.3
# From this share on, it may be warped fully.
FREE_MOVING_SHARE = 0.7
# The power of a faint edge. It is added to the denominator of that share, so mere noise is not warped.
FAINT_EDGE_POWER = 0.05
# The finest detail is the difference between Gaussian blurs with these standard deviations, in pixels.
DETAIL_BLURS = (0.6, 1.2)
# Detail of under this many levels has no clear sign.
FAINT_DETAIL = 0.3
# The standard deviation, in pixels, of the blur on the map of persistence.
PERSISTENCE_BLUR = 1.5
# A cell's persistence says how well its detail keeps its sign from the first half of the clip to the second.
# It is near 0 on open water, and 1 on an edge that never moves. Warps start to be held back at this
# persistence.
FREE_PERSISTENCE = 0.1
# From this persistence on, they are held back fully.
HELD_PERSISTENCE = 0.25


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
    still_power, moving_power = (
        cv2.GaussianBlur(pooled(power), (3, 3), 0)
        for power in ((still**2).sum((0, 1)), ((gradients - still) ** 2).sum(0).mean(0))
    )
    free = np.interp(
        moving_power / (moving_power + still_power + FAINT_EDGE_POWER),
        (HELD_MOVING_SHARE, FREE_MOVING_SHARE),
        (0, 1),
    )
    # Interpolation carries a warp into the next cell, so the neighbours of a lasting edge are held too.
    persistence = maximum_filter(pooled(_persistence(frames)), 3)
    free *= np.interp(persistence, (FREE_PERSISTENCE, HELD_PERSISTENCE), (1, 0))
    # So are those of a constant pixel. One that is always white does not count, since it may be overexposed
    # and yet move.
    constant = (thumbnails.max(0) == thumbnails.min(0)) & (thumbnails[0] < 255)
    free[maximum_filter(pooled(constant) > 0, 3)] = 0
    # The blur softens the edges of what is held. The minimum keeps it from freeing any cell.
    return np.minimum(free, uniform_filter(free, 3)).clip(0).astype(np.float32)


def _persistence(frames: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "H W"]:
    """Multiply the mean signs of each pixel's finest detail in the two halves of the clip.

    A slow texture has few independent looks, so its mean sign over the whole clip is far from 0 by chance.
    But the halves' means are unrelated, so their product is 0 on average, and a blur brings it close to that.
    """
    fine, coarse = (
        np.array([cv2.GaussianBlur(frame, (0, 0), blur) for frame in frames]) for blur in DETAIL_BLURS
    )
    detail = fine - coarse
    early, late = (half.mean(0) for half in np.array_split(detail / np.hypot(detail, FAINT_DETAIL), 2))
    return cv2.GaussianBlur(early * late, (0, 0), PERSISTENCE_BLUR)
