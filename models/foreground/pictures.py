"""The detector's picture format, and its small image operations.

A picture is a frame as three planes, one of luma and two of chroma, as floats in 8-bit levels (0 to 255).
"""

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.core.frames import full_scale

Picture = Float[np.ndarray, "3 H W"]
"""The planes Y, Cb and Cr, with the chroma centred on 0. NaN marks a pixel that is ignored or out of view."""
Map = Float[np.ndarray, "H W"]
"""One value for each pixel."""

# The luma of white.
WHITE = 255
# A picture is grey if its mean absolute chroma is at most this many levels.
GREY_LEVELS = 0.3
# The chroma is averaged over every this many rows and columns, to save time.
CHROMA_STRIDE = 4
# The matrix from RGB to full-range YCbCr (BT.601).
FROM_RGB = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)


def to_picture(frame: np.ndarray) -> Picture:
    """Convert an (H, W, C) frame of any type to a picture. The chroma of a grey frame is zero."""
    levels = np.multiply(frame, WHITE / full_scale(frame.dtype), dtype=np.float32)
    if frame.shape[2] == 1:
        return np.pad(levels[None, ..., 0], ((0, 2), (0, 0), (0, 0)))
    return np.array(cv2.split(cv2.transform(levels, FROM_RGB)))


def has_colour(picture: Picture) -> bool:
    """Tell whether a picture is in colour, allowing for the little chroma that a codec adds to grey."""
    return bool(np.nan_to_num(np.abs(picture[1:, ::CHROMA_STRIDE, ::CHROMA_STRIDE])).mean() > GREY_LEVELS)


def shrunk(values: Map, size: tuple[int, int]) -> Map:
    """Resize to (width, height) by averaging over areas."""
    return cv2.resize(values, size, interpolation=cv2.INTER_AREA)


def blur(values: Map, radius: float) -> Map:
    """Blur with a Gaussian whose standard deviation is `radius` pixels."""
    return cv2.GaussianBlur(values, (0, 0), radius)


def disc(radius: int) -> np.ndarray:
    """Return a round kernel for OpenCV's morphology."""
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def gradients(values: Map) -> list[Map]:
    """Return the horizontal and the vertical gradient, per pixel, by Sobel's filter."""
    # Sobel's filter gives 8 on a ramp that rises by 1 per pixel.
    return [cv2.Sobel(values, cv2.CV_32F, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1))]


def squared_gradient(values: Map) -> Map:
    """Return the squared magnitude of the gradient."""
    across, down = gradients(values)
    return across * across + down * down
