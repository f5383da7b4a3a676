"""Frames with a fourth channel, alpha, in its two conventions.

Files hold straight colours, which say what a pixel would show if it were opaque. Resizing and blending need
premultiplied ones, which say what it shows over black.
"""

import cv2
import numpy as np
from numpy.typing import DTypeLike

from dtprob.core.buffers import aligned_empty
from dtprob.core.frames import to_levels, to_unit

# A fully transparent pixel takes the mean colour of a square around it, with a side of this many pixels.
BLEED_SIDE = 7
# A clip's brightness is judged on one frame in this many.
BRIGHTNESS_STRIDE = 8


def has_alpha(frames: np.ndarray) -> bool:
    return frames.shape[-1] == 4


def with_alpha(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Join grey or colour pixels and their alpha, which has the same type, into four channels."""
    return np.concatenate([np.broadcast_to(colours, (*alpha.shape[:-1], 3)), alpha], -1)


def split_alpha(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Split frames into their colours and their alpha, which is None if they have no fourth channel.

    Colours that are split off are copied to aligned memory, which JAX can use without a further copy.
    """
    if not has_alpha(frames):
        return frames, None
    colours = aligned_empty((*frames.shape[:-1], 3), frames.dtype)
    colours[...] = frames[..., :3]
    return colours, frames[..., 3:].copy()


def over_black(frame: np.ndarray) -> np.ndarray:
    """Lay a frame with straight alpha over black, and return its three colours in the frame's own type."""
    colours = to_unit(frame[..., :3]) * to_unit(frame[..., 3:])
    return to_levels(colours, frame.dtype) if frame.dtype.kind == "u" else colours


def on_contrasting_background(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Lay a premultiplied clip over black, or over white if it is dark, and return it in 8 bits.

    A model is fitted to the result, and the motion of a dark subject would not show against black. `colours`
    is (T, H, W, 3), and `alpha` is (T, H, W, 1) in the same type.
    """
    mean_colour = colours[::BRIGHTNESS_STRIDE].mean(dtype=float)
    mean_alpha = alpha[::BRIGHTNESS_STRIDE].mean(dtype=float)
    is_dark = mean_colour < mean_alpha / 2  # the visible part is darker than middle grey
    shown = aligned_empty(colours.shape, np.uint8)
    for target, frame, opacity in zip(shown, colours, alpha, strict=True):
        target[...] = to_levels(to_unit(frame) + is_dark * (1 - to_unit(opacity)))
    return shown


def unpremultiply(frame: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Convert an (H, W, 4) frame from premultiplied to straight colours, in the unsigned type `dtype`.

    Fully transparent pixels take on the colour of any visible neighbours. If they were black, a codec that
    stores colour at half the size would draw a dark fringe around everything.
    """
    unit = to_unit(frame)
    alpha = to_levels(frame[..., 3:], dtype)
    # Blurred premultiplied colours, divided by the blurred alpha, are a mean that is weighted by opacity.
    mixed = np.where(alpha > 0, unit, cv2.blur(unit, (BLEED_SIDE, BLEED_SIDE)))
    straight = mixed[..., :3] / np.maximum(mixed[..., 3:], 1e-6)  # the floor avoids 0 / 0
    return with_alpha(to_levels(straight, dtype), alpha)
