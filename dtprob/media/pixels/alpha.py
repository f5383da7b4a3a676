"""Frames with a fourth channel, alpha, in its two conventions.

Files hold straight colours, which say what a pixel would show if it were opaque. Resizing and blending need
premultiplied ones, which say what it shows over black.
"""

import cv2
import numpy as np
from numpy.typing import DTypeLike

from dtprob.core.buffers import aligned_empty
from dtprob.core.frames import to_levels, to_unit

# A clear pixel takes the mean colour of a square of this side around it.
BLEED_SIDE = 7


def has_alpha(frames: np.ndarray) -> bool:
    return frames.shape[-1] == 4


def with_alpha(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Grey or colour pixels and their alpha, which has the same type, as four channels."""
    return np.concatenate([np.broadcast_to(colours, (*alpha.shape[:-1], 3)), alpha], -1)


def split_alpha(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The colours, in memory that JAX can share, and the alpha if there is any."""
    if not has_alpha(frames):
        return frames, None
    colours = aligned_empty((*frames.shape[:-1], 3), frames.dtype)
    colours[...] = frames[..., :3]
    return colours, frames[..., 3:].copy()


def over_black(frame: np.ndarray) -> np.ndarray:
    """The colours of a frame with straight alpha, premultiplied, in its own type."""
    colours = to_unit(frame[..., :3]) * to_unit(frame[..., 3:])
    return to_levels(colours, frame.dtype) if frame.dtype.kind == "u" else colours


def on_contrasting_ground(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """A premultiplied clip in 8 bits, over black. A dark one goes over white, where its motion shows."""
    is_dark = colours[::8].mean(dtype=float) < alpha[::8].mean(dtype=float) / 2
    shown = aligned_empty(colours.shape, np.uint8)
    for into, own, opacity in zip(shown, colours, alpha, strict=True):
        into[...] = to_levels(to_unit(own) + is_dark * (1 - to_unit(opacity)))
    return shown


def straightened(frame: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """An (H, W, 4) premultiplied frame with straight colours, in this unsigned type.

    Clear pixels next to others take on their colour. If they were black, a codec that stores colour at half
    the size would draw a dark fringe around everything.
    """
    unit = to_unit(frame)
    alpha = to_levels(frame[..., 3:], dtype)
    mixed = np.where(alpha > 0, unit, cv2.blur(unit, (BLEED_SIDE, BLEED_SIDE)))
    return with_alpha(to_levels(mixed[..., :3] / np.maximum(mixed[..., 3:], 1e-6), dtype), alpha)
