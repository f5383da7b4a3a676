"""Reading masks from arrays, images and clips.

A mask is True at the pixels that a file marks. A value that is not zero marks its pixel. In a picture with
transparency, the marks are whatever was painted or erased in an image editor.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dtprob.core.checks import check_memory
from dtprob.core.errors import FileError, notify
from dtprob.core.frames import full_scale, to_levels
from dtprob.media.decoding.arrays import map_array
from dtprob.media.decoding.opening import open_source
from dtprob.media.decoding.source import Frame
from dtprob.media.files.paths import check_input

# An image whose opaque part has more colours than this is a photograph with a part erased, and not paint.
MAX_PAINT_COLOURS = 2
# Before colours are counted, their 8-bit levels are put in bins of this width, so that near ones count once.
COLOUR_BIN_LEVELS = 4
# Paint that is no brighter than this share of white is black.
MAX_BLACK_BRIGHTNESS = 0.1


def read_mask(path: Path) -> np.ndarray:
    """Read a boolean mask: a `.npy` in its own shape, an image as (H, W), and a clip as (T, H, W)."""
    if path.suffix.lower() == ".npy":
        check_input(path)
        array = map_array(path)
        if array.dtype.kind not in "biuf":
            raise FileError(f"{path} holds {array.dtype}; a mask holds booleans or numbers")
        check_memory(f"reading {path}", array.size, "give a smaller mask")
        return np.asarray(array != 0)
    pictures: list[np.ndarray] = []  # how strongly each pixel of each frame is marked
    read_marks = None  # chosen at the first frame that has an alpha channel
    lossy = False
    with open_source(path) as source:
        for frame in source.frames:
            if read_marks is None and frame.alpha is not None:
                read_marks = _meaning_of_alpha(frame, path)
            pictures.append((read_marks or _brightness)(frame))
            lossy = lossy or frame.lossy
            if pictures[-1].shape != pictures[0].shape:
                raise FileError(f"{frame.origin} differs in size from the mask's first frame; use one size")
            # The factor 2 allows for the copy that stacking the masks makes.
            check_memory(f"reading {path}", 2 * len(pictures) * pictures[0].nbytes, "give a shorter mask")
    if not pictures:
        raise FileError(f"{path} has no frames; give an image, a clip or a .npy")
    # A codec's noise is not zero, but stays far below half of the paint's level.
    threshold = max(picture.max() for picture in pictures) / 2 if lossy else 0
    # Popping frees each picture as its mask is made.
    masks = [pictures.pop() > threshold for _ in range(len(pictures))][::-1]
    return masks[0] if len(masks) == 1 else np.stack(masks)


def _brightness(frame: Frame) -> np.ndarray:
    """Return each pixel's largest magnitude over its channels. Its colours are already laid over black."""
    return np.abs(frame.pixels).max(-1)


def _opacity(frame: Frame) -> np.ndarray:
    """Return a frame's alpha as (H, W) 8-bit levels. A frame without one is opaque."""
    return to_levels(
        np.ones(frame.pixels.shape[:2], np.float32) if frame.alpha is None else frame.alpha[..., 0]
    )


def _meaning_of_alpha(frame: Frame, path: Path) -> Callable[[Frame], np.ndarray]:
    """Decide how a picture with transparency marks its pixels, and return the function that reads the marks.

    People mark a place by erasing it from the picture, or by painting on a clear layer. Erased marks are
    read from the transparency, black paint from the opacity, and any other paint from the brightness.
    """
    opacity = _opacity(frame)
    mostly_clear = np.mean(opacity < 128) > 0.5  # most pixels are less than half opaque
    if not mostly_clear and (
        len(np.unique(to_levels(frame.pixels[opacity == 255]) // COLOUR_BIN_LEVELS, axis=0))
        > MAX_PAINT_COLOURS
    ):
        notify(f"{path} is a picture with a part erased, so what is transparent is taken as marked")
        return lambda each: 255 - _opacity(each)
    if mostly_clear and (
        not opacity.any() or _brightness(frame).max() <= MAX_BLACK_BRIGHTNESS * full_scale(frame.pixels.dtype)
    ):
        return _opacity
    if not _brightness(frame).any():
        raise FileError(
            f"{path} is black with a transparent part, so it is ambiguous which of the two is marked; "
            "paint the mark white on black"
        )
    return _brightness
