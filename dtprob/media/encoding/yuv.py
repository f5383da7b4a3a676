"""Frames as most encoders store them: 8-bit Y'CbCr by BT.709, with the colour at half the size.

A packed frame holds the three planes one after another, in a single array. The stitched model, which makes
new video by blending pieces of its footage, renders in this form, since it has half the values of R'G'B'.
"""

import cv2
import numpy as np

from dtprob.core.frames import to_levels

# FFmpeg's name for the layout that `pack` gives.
PACKED_FORMAT = "yuv420p"
# The weights of R', G' and B' in luma, and in the blue and the red colour difference, by BT.709.
_LUMA = np.array([0.2126, 0.7152, 0.0722])
# Those are Cb = (B' - Y') / (2 - 2 w_B) and Cr = (R' - Y') / (2 - 2 w_R), where w are the weights in luma.
_CB, _CR = ((np.eye(3)[channel] - _LUMA) / (2 - 2 * _LUMA[channel]) for channel in (2, 0))
# The affine map, as a (3, 4) matrix, from 8-bit R'G'B' to Y' in 16 to 235, and Cb and Cr in 16 to 240. OpenCV
# applies it faster than FFmpeg converts a frame.
TO_YUV = np.c_[np.array([219 * _LUMA, 224 * _CB, 224 * _CR]) / 255, [16, 128, 128]]


def to_yuv(frame: np.ndarray) -> list[np.ndarray]:
    """Convert an (H, W, C) frame with even sides to planes of Y', Cb and Cr, in uint8 with one channel each.

    Cb and Cr have half the width and height.
    """
    rgb = np.ascontiguousarray(np.broadcast_to(to_levels(frame), (*frame.shape[:2], 3)))
    half = cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    luma = cv2.extractChannel(cv2.transform(rgb, TO_YUV), 0)
    return [plane[..., None] for plane in (luma, *cv2.split(cv2.transform(half, TO_YUV))[1:])]


def pack(planes: list[np.ndarray]) -> np.ndarray:
    """Lay the planes of Y', Cb and Cr end to end, as a packed frame of shape (3 H / 2, W, 1)."""
    return np.concatenate(planes, axis=None).reshape(-1, planes[0].shape[1], 1)


def packed_size(frame: np.ndarray) -> tuple[int, int]:
    """Return the height and width of the picture in a packed frame."""
    return 2 * len(frame) // 3, frame.shape[1]
