"""Frames as the detector sees them: three planes of luma and chroma, in 8-bit levels."""

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.core.frames import full_scale

Picture = Float[np.ndarray, "3 H W"]
"""The luma, and the blue and the red difference. NaN is out of view."""
Map = Float[np.ndarray, "H W"]

WHITE = 255
GREY_LEVELS = 0.3
FROM_RGB = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)


def to_picture(frame: np.ndarray) -> Picture:
    """From an (H, W, C) frame of any type. A grey one has no chroma."""
    levels = np.multiply(frame, WHITE / full_scale(frame.dtype), dtype=np.float32)
    if frame.shape[2] == 1:
        return np.pad(levels[None, ..., 0], ((0, 2), (0, 0), (0, 0)))
    return np.array(cv2.split(cv2.transform(levels, FROM_RGB)))


def has_colour(picture: Picture) -> bool:
    """A grey frame of a colour video has a little chroma, from its codec."""
    return bool(np.nan_to_num(np.abs(picture[1:, ::4, ::4])).mean() > GREY_LEVELS)


def shrunk(values: Map, size: tuple[int, int]) -> Map:
    return cv2.resize(values, size, interpolation=cv2.INTER_AREA)


def blur(values: Map, radius: float) -> Map:
    return cv2.GaussianBlur(values, (0, 0), radius)


def disc(radius: int) -> np.ndarray:
    """A kernel for OpenCV's morphology."""
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)


def slopes(values: Map) -> list[Map]:
    """The change from one pixel to the next, across and down."""
    return [cv2.Sobel(values, cv2.CV_32F, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1))]


def squared_slope(values: Map) -> Map:
    across, down = slopes(values)
    return across * across + down * down
