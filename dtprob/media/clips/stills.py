"""Reading and writing of still images. In memory an image is (H, W, C), in uint8, uint16 or floats."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dtprob.core.checks import check_memory
from dtprob.core.errors import FileError
from dtprob.core.frames import to_unit
from dtprob.core.signals import as_signal
from dtprob.media.clips.reading import read_video
from dtprob.media.decoding.arrays import map_array, write_rows
from dtprob.media.encoding.writing import DEEP_IMAGES, LOSSY_IMAGES, encode_image
from dtprob.media.files.paths import PathLike, atomic_write, cause_of, check_input, check_output

# The suffixes of the image files that can be written, beside `.npy`.
FORMATS = (*DEEP_IMAGES, *LOSSY_IMAGES, ".bmp")


def read_image(path: PathLike) -> np.ndarray:
    """Read an image, or the first frame of a clip, as (H, W, C): upright, and in its file's own depth."""
    path = Path(path)
    if path.suffix.lower() != ".npy":
        return read_video(path, max_frames=1).frames[0]
    check_input(path)
    array = map_array(path)
    check_memory(f"reading {path}", 2 * array.nbytes, "give a smaller image")  # the mapped file and its copy
    return np.array(as_signal(array, "image", str(path)))


def check_image_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before the work, a path that an image cannot be written to, or that is one of the `inputs`."""
    if path.suffix.lower() not in (*FORMATS, ".npy"):
        raise FileError(
            f"cannot write an image as {path.name}; use {', '.join(FORMATS)} or .npy, "
            "or to read images as one clip, give their folder or a quoted glob"
        )
    check_output(path, inputs)


def write_image(path: PathLike, image: ArrayLike) -> None:
    """Write an (H, W) or (H, W, C) image, in the format that the suffix picks.

    PNG and TIFF keep the 16 bits of uint16, and `.npy` is lossless.
    """
    path, image = Path(path), as_signal(image, "image", "the image")
    check_image_output(path)
    with atomic_write(path) as draft:
        if draft.suffix == ".npy":
            write_rows(draft, [to_unit(image)])
            return
        try:
            draft.write_bytes(encode_image(image, draft.suffix))
        except ValueError as error:
            raise FileError(f"cannot write {path}: {cause_of(error)}; use .png") from None
