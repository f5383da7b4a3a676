"""Frames as most encoders store them: 8-bit Y'CbCr by BT.709, with the colour at half the size.

A packed frame holds the three planes one after another, in a single array. The stitched model, which makes
new video by blending pieces of its footage, renders in this form, since it has half the values of R'G'B'.
"""

from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np

from dtprob.core.frames import to_levels
from dtprob.media.decoding.display import CONVERTING_THREADS

# FFmpeg's name for the layout that `to_yuv` gives.
PACKED_FORMAT = "yuv420p"
# The weights of R', G' and B' in luma, and in the blue and the red colour difference, by BT.709.
_LUMA = np.array([0.2126, 0.7152, 0.0722])
# Those are Cb = (B' - Y') / (2 - 2 w_B) and Cr = (R' - Y') / (2 - 2 w_R), where w are the weights in luma.
_CB, _CR = ((np.eye(3)[channel] - _LUMA) / (2 - 2 * _LUMA[channel]) for channel in (2, 0))
# The affine map, as a (3, 4) matrix, from 8-bit R'G'B' to Y' in 16 to 235, and Cb and Cr in 16 to 240. OpenCV
# applies it faster than FFmpeg converts a frame.
TO_YUV = np.c_[np.array([219 * _LUMA, 224 * _CB, 224 * _CR]) / 255, [16, 128, 128]]


def to_yuv(clip: np.ndarray) -> np.ndarray:
    """Convert a (T, H, W, C) clip with even sides to packed frames, (T, 3 H / 2, W, 1) in uint8.

    Each frame holds its plane of luma, and then its planes of Cb and Cr at half the width and height.
    """
    packed = np.empty((len(clip), clip.shape[1] * 3 // 2, clip.shape[2], 1), np.uint8)

    def convert(frame: np.ndarray, luma: np.ndarray, cb: np.ndarray, cr: np.ndarray) -> None:
        rgb = np.ascontiguousarray(np.broadcast_to(to_levels(frame), (*frame.shape[:2], 3)))
        half = cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        luma[..., 0] = cv2.extractChannel(cv2.transform(rgb, TO_YUV), 0)
        cb[..., 0], cr[..., 0] = cv2.split(cv2.transform(half, TO_YUV))[1:]

    with ThreadPoolExecutor(CONVERTING_THREADS) as pool:
        list(pool.map(convert, clip, *yuv_planes(packed)))  # taking the results raises any error of a thread
    return packed


def yuv_planes(packed: np.ndarray) -> list[np.ndarray]:
    """Return views of the Y', Cb and Cr planes of a packed frame or clip, each with one channel."""
    *batch, rows, width, _ = packed.shape
    # Luma takes four sixths of a frame's values, and each plane of chroma one sixth.
    luma, *chroma = np.split(packed.reshape(*batch, -1), np.array([4, 5]) * rows * width // 6, axis=-1)
    return [
        luma.reshape(*batch, -1, width, 1),
        *(plane.reshape(*batch, -1, width // 2, 1) for plane in chroma),
    ]
