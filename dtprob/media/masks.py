"""Masks from files. Non-zero marks what is missing."""

from pathlib import Path

import numpy as np

from dtprob.checks import check_memory
from dtprob.errors import FileError
from dtprob.files import check_input
from dtprob.media.arrays import map_array
from dtprob.media.reading import open_source


def read_mask(path: Path) -> np.ndarray:
    """Booleans: a `.npy` in its own shape, an image as (H, W), and a clip as (T, H, W)."""
    if path.suffix.lower() == ".npy":
        check_input(path)
        array = map_array(path)
        if array.dtype.kind not in "biuf":
            raise FileError(f"{path} holds {array.dtype}; a mask holds booleans or numbers")
        check_memory(f"reading {path}", array.size, "give a smaller mask")
        return np.asarray(array != 0)
    pictures: list[np.ndarray] = []
    with open_source(path) as source:
        for frame in source.frames:
            pictures.append(frame.pixels.max(-1) > 0)
            if pictures[-1].shape != pictures[0].shape:
                raise FileError(f"{frame.origin} differs in size from the mask's first frame; use one size")
            check_memory(f"reading {path}", 2 * len(pictures) * pictures[0].size, "give a shorter mask")
    if not pictures:
        raise FileError(f"{path} has no frames; give an image, a clip or a .npy")
    return pictures[0] if len(pictures) == 1 else np.stack(pictures)
