"""Small 8-bit copies of frames, and the patches by which a point in them is known again. On the host."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from dtprob.frames import to_levels

Grey = UInt8[np.ndarray, "h w"]

# The side of a patch, in pixels.
WINDOW = 15


def shrink(frame: np.ndarray, longest: int) -> UInt8[np.ndarray, "h w C"]:
    """The frame with at most `longest` pixels on a side, by area. NaN becomes black."""
    picture = to_levels(np.nan_to_num(frame) if frame.dtype.kind == "f" else frame)
    scale = min(1, longest / max(frame.shape[:2]))
    size = max(1, round(scale * frame.shape[1])), max(1, round(scale * frame.shape[0]))
    # OpenCV halves several times faster than it shrinks by other factors.
    while max(picture.shape[:2]) >= 2 * longest and not (picture.shape[0] % 2 or picture.shape[1] % 2):
        picture = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return np.atleast_3d(cv2.resize(picture, size, interpolation=cv2.INTER_AREA))


def to_grey(picture: UInt8[np.ndarray, "h w C"]) -> Grey:
    return cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) if picture.shape[-1] == 3 else picture[..., 0]


def looks(picture: Grey, places: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n pixels"]:
    """The patch around each place, less its best plane and of length 1: any two ramps would correlate."""
    if not len(places):
        return np.zeros((0, WINDOW**2), np.float32)
    offsets = (np.indices((WINDOW, WINDOW))[::-1].reshape(2, -1).T - WINDOW // 2).astype(np.float32)
    taps = places[:, None] + offsets
    patches = cv2.remap(picture, taps, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype("f4")
    directions = offsets / np.linalg.norm(offsets, axis=0)
    patches -= patches.mean(1, keepdims=True) + patches @ directions @ directions.T
    return patches / (np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6)
