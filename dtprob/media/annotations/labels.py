"""Reading and writing label maps, and drawing label maps and masks over frames.

A label map gives each pixel the number, from 0, of its layer: the region of a segmentation that it lies in.
"""

import colorsys
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import binary_erosion

from dtprob.core.errors import FileError
from dtprob.core.frames import to_levels, to_unit
from dtprob.media.clips.reading import read_video
from dtprob.media.decoding.arrays import map_array
from dtprob.media.encoding.writing import encode_image
from dtprob.media.files.paths import atomic_write, check_input

LABEL_SUFFIXES = (".npy", ".png")
# Hues are in turns of the colour wheel. Those that are a golden angle apart stay distinct, however many.
FIRST_HUE, GOLDEN_ANGLE = 0.58, 0.382
SATURATION = 0.8
# The 8-bit RGB of each of up to 32 layers. Each group of eight is darker than the last by a sixth of full
# brightness. Black is left for unlabelled pixels.
COLOURS = to_levels(
    np.array(
        [
            colorsys.hsv_to_rgb((FIRST_HUE + GOLDEN_ANGLE * layer) % 1, SATURATION, 1 - layer // 8 / 6)
            for layer in range(32)
        ]
    )
)
# The opacity of the colour that is laid over a region.
TINT_OPACITY = 0.3
# The colour in which a mask is drawn.
MASK_COLOUR = np.array([255, 40, 40])
# A mask's outline is one pixel wide, and one more for every this many rows of the frame.
ROWS_PER_OUTLINE_PIXEL = 400


def write_labels(path: Path, labels: ArrayLike) -> None:
    """Write (H, W) labels as integers in a `.npy`, or with a colour for each layer in a `.png`."""
    labels = np.asarray(labels, np.int32)
    with atomic_write(path) as draft:
        if draft.suffix == ".npy":
            np.save(draft, labels)
        else:
            draft.write_bytes(encode_image(COLOURS[labels], ".png"))


def read_labels(path: Path) -> np.ndarray:
    """Read labels from a `.npy`, as they are, or from an image.

    In an image each colour is a layer, and black or transparent pixels get the label -1.
    """
    if path.suffix.lower() == ".npy":
        check_input(path)
        return np.asarray(map_array(path))
    picture = to_levels(read_video(path, max_frames=1).frames[0])
    codes = _colour_codes(picture)
    palette_codes = _colour_codes(COLOURS)
    used = np.setdiff1d(codes, [0])  # 0 is black, which is also how transparent pixels are read
    if len(used) > len(COLOURS):
        raise FileError(
            f"{path} has {len(used)} colours; paint each layer in one flat colour, and save as PNG"
        )
    # The colours of `write_labels` keep their order, so that its files can be corrected and read back.
    labels = np.full(codes.shape, -1)
    ordered_codes = [*palette_codes[np.isin(palette_codes, used)], *np.setdiff1d(used, palette_codes)]
    for layer, code in enumerate(ordered_codes):
        labels[codes == code] = layer
    return labels


def _colour_codes(colours: np.ndarray) -> np.ndarray:
    """Pack 8-bit colours, RGB or grey along the last axis, into one integer each."""
    return np.broadcast_to(colours, (*colours.shape[:-1], 3)) @ [2**16, 2**8, 1]


def overlay(frames: np.ndarray, labels: ArrayLike) -> np.ndarray:
    """Return (T, H, W, C) frames as uint8 colour, with each layer of (H, W) labels tinted and outlined."""
    labels = np.asarray(labels)
    padded = np.pad(labels, 1, mode="edge")
    # A pixel is on a border if its neighbours above and below differ, or those to its left and right.
    border = (padded[2:, 1:-1] != padded[:-2, 1:-1]) | (padded[1:-1, 2:] != padded[1:-1, :-2])
    opacity = np.where(border, 1, TINT_OPACITY).astype(np.float32)[..., None]
    return to_levels((1 - opacity) * to_unit(frames) + opacity * to_unit(COLOURS[labels]))


def marked(frame: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return one frame as uint8 colour, with the masked region tinted and outlined."""
    picture = np.array(np.broadcast_to(to_levels(np.nan_to_num(frame)), (*mask.shape, 3)))
    picture[mask] = np.rint((1 - TINT_OPACITY) * picture[mask] + TINT_OPACITY * MASK_COLOUR)
    outline_width = 1 + len(mask) // ROWS_PER_OUTLINE_PIXEL
    interior = binary_erosion(mask, iterations=outline_width, border_value=1)
    picture[mask & ~interior] = MASK_COLOUR
    return picture
