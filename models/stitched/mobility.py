"""Where optical flow may warp the footage. A still edge that bends gives a join away."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import maximum_filter, uniform_filter

# What stands still is judged from this many frames.
JUDGED_FRAMES = 24
# A place may not be warped if the moving part has under the first share of its edges' power, and may be
# fully from the second. The power of a faint edge, in 8-bit levels, counts as still.
MOVING_SHARE = (0.3, 0.7)
FAINT = 0.05
# Nor may it be warped where a still edge has this many times the power of what mostly moves there, plus
# that of an edge that is only just clear.
EXPOSED = (1.5, 4.0)
CLEAR = 0.2


def mobility(pictures: UInt8[np.ndarray, "N H W"], grid: tuple[int, int]) -> Float[np.ndarray, "h w"]:
    """How freely each cell may be warped: 1 on open water, and 0 on a rock, or a log in front of flames."""

    def pooled(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values.astype(np.float32), grid[::-1], interpolation=cv2.INTER_AREA)

    frames = pictures[np.linspace(0, len(pictures) - 1, JUDGED_FRAMES).astype(int)].astype(np.float32)
    slopes = np.array(np.gradient(frames, axis=(1, 2)))
    still = np.median(slopes, 1, keepdims=True)
    changes = ((slopes - still) ** 2).sum(0)
    fixed, moving, mostly = (
        cv2.GaussianBlur(pooled(power), (3, 3), 0)
        for power in ((still**2).sum((0, 1)), changes.mean(0), np.median(changes, 0))
    )
    free = np.interp(moving / (moving + fixed + FAINT), MOVING_SHARE, (0, 1))
    # An edge that flames hide only now and then would be seen to bend in between.
    free *= np.interp(fixed / (mostly + CLEAR), EXPOSED, (1, 0))
    # Interpolation carries a warp into the next cell, so the neighbours of what is constant are held too.
    constant = (pictures.max(0) == pictures.min(0)) & (pictures[0] < 255)
    free[maximum_filter(pooled(constant) > 0, 3)] = 0
    return np.minimum(free, uniform_filter(free, 3)).clip(0).astype(np.float32)
