"""Frames as most encoders store them: 8-bit Y'CbCr by BT.709, with the colour at half the size.

A stitched draw is rendered in this form, since it has half as many values as R'G'B'.
"""

from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np

from dtprob.core.frames import to_levels
from dtprob.media.decoding.display import CONVERTING_THREADS

PACKED_FORMAT = "yuv420p"
# From 8-bit R'G'B' and 1 to limited-range Y'CbCr, by BT.709. OpenCV applies it faster than FFmpeg.
_LUMA = np.array([0.2126, 0.7152, 0.0722])
_BLUE, _RED = ((np.eye(3)[channel] - _LUMA) / (2 - 2 * _LUMA[channel]) for channel in (2, 0))
TO_YUV = np.c_[np.array([219 * _LUMA, 224 * _BLUE, 224 * _RED]) / 255, [16, 128, 128]]


def to_yuv(clip: np.ndarray) -> np.ndarray:
    """Frames as the encoder stores them, in half the bytes: (T, 3 H / 2, W, 1), with Y, U and V in turn."""
    packed = np.empty((len(clip), clip.shape[1] * 3 // 2, clip.shape[2], 1), np.uint8)

    def convert(frame: np.ndarray, luma: np.ndarray, *colours: np.ndarray) -> None:
        rgb = np.ascontiguousarray(np.broadcast_to(to_levels(frame), (*frame.shape[:2], 3)))
        half = cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        luma[..., 0] = cv2.extractChannel(cv2.transform(rgb, TO_YUV), 0)
        colours[0][..., 0], colours[1][..., 0] = cv2.split(cv2.transform(half, TO_YUV))[1:]

    with ThreadPoolExecutor(CONVERTING_THREADS) as pool:
        list(pool.map(convert, clip, *yuv_planes(packed)))
    return packed


def yuv_planes(packed: np.ndarray) -> list[np.ndarray]:
    """Views of the three planes of one packed frame, or of a clip of them, each with one channel."""
    *count, rows, width, _ = packed.shape
    luma, *colours = np.split(packed.reshape(*count, -1), np.array([4, 5]) * rows * width // 6, axis=-1)
    return [
        luma.reshape(*count, -1, width, 1),
        *(part.reshape(*count, -1, width // 2, 1) for part in colours),
    ]
