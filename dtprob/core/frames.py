"""The one convention for frames: (T, H, W, C), as uint8, uint16 or floats in [0, 1].

A clip is an array of T frames, each with H rows, W columns and C channels, which are 1 for grey or 3 for RGB.
NaN marks a missing value.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dtprob.core.errors import InputError

CONVENTION = "frames are (T, H, W) or (T, H, W, C) with 1 or 3 channels last"
# Floats may overshoot [0, 1] by this much, as noisy or resampled frames do.
OVERSHOOT = 1.0
# The frames per second of arrays and folders of images, which state no rate.
DEFAULT_FPS = 25.0
# The samples per second of a sound that states no rate.
DEFAULT_RATE = 44100


Frames = ArrayLike
"""One clip."""
Clips = ArrayLike | Sequence[ArrayLike]
"""One clip, or a list of clips."""


def full_scale(dtype: DTypeLike) -> int:
    """Return the value of white: the largest value of an unsigned integer type, and 1 for any other."""
    stored: np.dtype = np.dtype(dtype)
    return np.iinfo(stored).max if stored.kind == "u" else 1


def to_unit(frames: np.ndarray) -> np.ndarray:
    """Convert frames to float32, with white at 1."""
    return np.divide(frames, full_scale(frames.dtype), dtype=np.float32)


def to_levels(frames: np.ndarray, dtype: DTypeLike = np.uint8) -> np.ndarray:
    """Round frames to an unsigned integer type, whose largest value is white."""
    if frames.dtype == dtype:
        return frames
    levels = to_unit(frames).clip(0, 1)
    levels *= full_scale(dtype)
    return np.rint(levels, out=levels).astype(dtype)


def check_layout(shape: tuple[int, ...], dtype: DTypeLike, name: str) -> tuple[int, ...]:
    """Check a clip's shape and type, and return the shape as (T, H, W, C). Grey clips get C = 1."""
    dtype = np.dtype(dtype)
    if dtype.kind != "f" and not (dtype.kind == "u" and dtype.itemsize <= 2):
        raise InputError(f"{name} has type {dtype}; give uint8, uint16, or floats in [0, 1]")
    if len(shape) == 4 and shape[3] not in (1, 3) and shape[1] in (1, 3):
        raise InputError(f"{name} has shape {shape}, which looks channels-first; {CONVENTION}")
    if len(shape) not in (3, 4) or shape[3:] not in ((), (1,), (3,)):
        raise InputError(f"{name} has shape {shape}; {CONVENTION}")
    if 0 in shape:
        raise InputError(f"{name} is empty, with shape {shape}; give at least one frame and one pixel")
    return (*shape, 1)[:4]


def unmasked_frames(frames: Any) -> Any:
    """Turn a NumPy masked array, or a list of them, into floats with NaN for what is masked.

    If nothing is masked, the values keep their type. Any other argument is returned as it is.
    """
    if isinstance(frames, list | tuple) and any(isinstance(frame, np.ma.MaskedArray) for frame in frames):
        frames = np.ma.stack(frames)
    if not np.ma.is_masked(frames) or frames.dtype.kind not in "uf":
        return frames.data if isinstance(frames, np.ma.MaskedArray) else frames
    return np.where(frames.mask, np.nan, frames.data if frames.dtype.kind == "f" else to_unit(frames.data))


def as_clip(
    frames: Any, name: str = "the clip", *, allow_missing: bool = False, bounded: bool = True
) -> np.ndarray:
    """Check one clip and give it a channel axis. The values keep their type, and are not copied.

    Errors call the clip `name`. NaN is refused unless `allow_missing` is set. If `bounded` is False, floats
    may have any finite value, as the unclipped samples of a Gaussian model do.
    """
    try:
        clip = np.asarray(unmasked_frames(frames))
    except ValueError:
        raise InputError(f"{name} has frames of unequal size; resize them to one size") from None
    if clip.ndim == 0:
        raise InputError(f"{name} is a {type(frames).__name__}, not an array; use read_video(path).frames")
    clip = clip.reshape(check_layout(clip.shape, clip.dtype, name))
    if clip.dtype.kind == "f":
        low, high = clip.min(), clip.max()
        if np.isnan(low):
            if not allow_missing:
                raise InputError(f"{name} contains NaN or masked values; fill those pixels first")
            low, high = np.fmin.reduce(clip, None), np.fmax.reduce(clip, None)  # these skip NaN
        if bounded or np.isinf([low, high]).any():
            check_range(low, high, name)
    return clip


def check_range(low: float, high: float, name: str) -> None:
    """Refuse float frames whose extremes, `low` and `high`, lie more than `OVERSHOOT` outside [0, 1]."""
    if low < -OVERSHOOT or high > 1 + OVERSHOOT:
        raise InputError(
            f"{name} has floats from {low:.4g} to {high:.4g}, but floats run from 0 to 1; "
            "rescale them (divide 0..255 by 255)"
        )


def is_several(frames: Any) -> bool:
    """Whether `frames` is a list of clips. A list of single frames is one clip."""
    if not isinstance(frames, list | tuple) or not frames:
        return False
    shape: tuple[int, ...] = getattr(frames[0], "shape", ())
    # Three axes are one (H, W, C) frame if the last can hold channels, and otherwise a grey (T, H, W) clip.
    return len(shape) > 3 or (len(shape) == 3 and shape[2] not in (1, 3))


def as_clips(frames: Any, check: Callable[[Any, str], np.ndarray] = as_clip) -> list[np.ndarray]:
    """Check a clip, or a list of clips of one frame size, with `check(clip, name)`. Return a list."""
    if not is_several(frames):
        return [check(frames, "the clip")]
    clips = [check(clip, f"clip {i}") for i, clip in enumerate(frames, 1)]
    for number, clip in enumerate(clips, 1):
        if clip.shape[1:] != clips[0].shape[1:]:
            raise InputError(
                f"clip {number} is {describe(clip.shape[1:])} but clip 1 is {describe(clips[0].shape[1:])}; "
                "bring them to one size and colour mode (`resize`, `grey`)"
            )
    return clips


def size_for(shape: Sequence[int], pixels: int, least: int = 1) -> tuple[int, int]:
    """Return the (width, height) that scales a frame of shape (H, W, ...) down to about `pixels` pixels.

    No side is reduced below `least`, and the result is never larger than the frame.
    """
    scale = min(1, (pixels / (shape[0] * shape[1])) ** 0.5)
    height, width = (min(side, max(round(scale * side), least)) for side in shape[:2])
    return width, height


def describe(frame_shape: tuple[int, ...]) -> str:
    """A frame's shape as users say it: '352x288 colour'."""
    height, width, channels = frame_shape
    return f"{width}x{height} {'grey' if channels == 1 else 'colour'}"


def as_mask(mask: Any, shape: tuple[int, ...], name: str = "observed") -> Any:
    """Check a mask, and return it as booleans that broadcast against a clip of this (T, H, W, C) shape.

    The mask is (T,), (H, W), (T, H, W) or (T, H, W, C), and any axis may have length 1. It may be a JAX
    tracer. Errors call it `name`.
    """
    # Lists become NumPy arrays, and masked entries become False. A JAX array stays as it is.
    mask = np.ma.filled(mask, False) if isinstance(mask, np.ndarray) or not hasattr(mask, "dtype") else mask
    if mask.dtype != bool:
        if isinstance(mask, np.ndarray) and not np.isin(mask, (0, 1)).all():
            raise InputError(f"{name} must be boolean, not {mask.dtype}; compare it with a threshold")
        mask = mask != 0
    count, height, width, _ = shape
    if mask.ndim in (1, 3):
        four_axes = (*mask.shape, 1, 1, 1)[:4]
    elif mask.ndim == 2:
        four_axes = (1, *mask.shape, 1)
    else:
        four_axes = mask.shape
    if len(four_axes) != 4 or any(have not in (1, want) for have, want in zip(four_axes, shape, strict=True)):
        raise InputError(
            f"{name} has shape {mask.shape} but the clip has {shape}; "
            f"give {(count, height, width)}, or {(height, width)} for the same pixels in every frame"
        )
    return mask.reshape(four_axes)
