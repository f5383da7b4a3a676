"""Clips as `.npy` files, read and written a frame at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtprob.errors import FileError
from dtprob.files import reason
from dtprob.frames import as_clip, check_layout, to_unit
from dtprob.media.source import Frame, Source


def map_array(path: Path) -> np.ndarray:
    """The array in a file, not yet read. Nothing is unpickled."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # the header is parsed as a Python literal, which fails in many ways
        raise FileError(
            f"{path} is not an array of numbers, or is truncated ({reason(error)}); save it with numpy.save"
        ) from None


def array_source(path: Path) -> Source:
    array = map_array(path)
    array = array.reshape(check_layout(array.shape, array.dtype, str(path)))

    def frame(index: int) -> Frame:
        origin = f"frame {index} of {path}"
        pixels = as_clip(array[index : index + 1], origin, allow_missing=True)[0]
        kept = np.float32 if pixels.dtype.kind == "f" else pixels.dtype.newbyteorder("=")
        return Frame(pixels.astype(kept, copy=False), None, origin)

    return Source((frame(index) for index in range(len(array))), len(array))


def write_array(path: Path, frames: Iterable[np.ndarray]) -> None:
    """Write float32 (T, H, W, C) without knowing T: NumPy pads the header so that T can grow in place."""
    with path.open("wb") as file:

        def write_header(shape: tuple[int, ...]) -> None:
            file.seek(0)
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )

        for count, frame in enumerate(frames, 1):
            if count == 1:
                write_header((0, *frame.shape))
            file.write(to_unit(frame).astype("<f4", copy=False).tobytes())
        write_header((count, *frame.shape))
