"""Label maps: as files, and drawn over a clip."""

import colorsys
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from dtprob.core.errors import FileError
from dtprob.core.frames import to_levels, to_unit
from dtprob.media.clips.reading import read_video
from dtprob.media.decoding.arrays import map_array
from dtprob.media.encoding.writing import encode_image
from dtprob.media.files.paths import check_input, replacing

LABEL_SUFFIXES = (".npy", ".png")
# Hues a golden angle apart stay distinct however many are used. None is black, which means "open".
COLOURS = to_levels(
    np.array([colorsys.hsv_to_rgb((0.58 + 0.382 * k) % 1, 0.8, 1 - k // 8 / 6) for k in range(32)])
)
TINT = 0.3
MARK = np.array([255, 40, 40])


def write_labels(path: Path, labels: Any) -> None:
    """(H, W) integers as `.npy`, or a colour for each layer as `.png`."""
    labels = np.asarray(labels, np.int32)
    with replacing(path) as draft:
        if draft.suffix == ".npy":
            np.save(draft, labels)
        else:
            draft.write_bytes(encode_image(COLOURS[labels], ".png"))


def read_labels(path: Path) -> np.ndarray:
    """A `.npy` as it is. In an image each colour is a layer, and black or transparent is -1."""
    if path.suffix.lower() == ".npy":
        check_input(path)
        return np.asarray(map_array(path))
    picture = to_levels(read_video(path, max_frames=1).frames[0])
    codes, known = (np.broadcast_to(a, (*a.shape[:-1], 3)) @ [2**16, 2**8, 1] for a in (picture, COLOURS))
    used = np.setdiff1d(codes, [0])
    if len(used) > len(COLOURS):
        raise FileError(
            f"{path} has {len(used)} colours; paint each layer in one flat colour, and save as PNG"
        )
    # The colours of `write_labels` keep their order, so that its files can be corrected and read back.
    labels = np.full(codes.shape, -1)
    for layer, code in enumerate([*known[np.isin(known, used)], *np.setdiff1d(used, known)]):
        labels[codes == code] = layer
    return labels


def overlay(frames: np.ndarray, labels: Any) -> np.ndarray:
    """The frames as uint8 colour, with each layer tinted and outlined."""
    labels = np.asarray(labels)
    padded = np.pad(labels, 1, mode="edge")
    border = (padded[2:, 1:-1] != padded[:-2, 1:-1]) | (padded[1:-1, 2:] != padded[1:-1, :-2])
    opacity = np.where(border, 1, TINT).astype(np.float32)[..., None]
    return to_levels((1 - opacity) * to_unit(frames) + opacity * to_unit(COLOURS[labels]))


def marked(frame: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """One frame as uint8 colour, with what the mask holds tinted and outlined."""
    picture = np.array(np.broadcast_to(to_levels(np.nan_to_num(frame)), (*mask.shape, 3)))
    picture[mask] = np.rint((1 - TINT) * picture[mask] + TINT * MARK)
    picture[mask & ~binary_erosion(mask, iterations=1 + len(mask) // 400, border_value=1)] = MARK
    return picture
