"""Clips as `.npy` files, read and written a frame at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtprob.errors import FileError, InputError
from dtprob.files import reason
from dtprob.frames import as_clip, check_layout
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


def write_rows(path: Path, chunks: Iterable[np.ndarray]) -> None:
    """Write float32 without knowing the length: NumPy pads the header so that it can grow in place."""
    with path.open("wb") as file:

        def write_header(shape: tuple[int, ...]) -> None:
            file.seek(0)
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )

        count, row = 0, None
        for chunk in chunks:
            if row is None:
                write_header((0, *(row := chunk.shape[1:])))
            if chunk.shape[1:] != row:
                raise InputError(f"the chunks change from shape {row} to {chunk.shape[1:]}")
            file.write(np.ascontiguousarray(chunk, "<f4").data)
            count += len(chunk)
        if row is None:
            raise InputError("there is nothing to write")
        write_header((count, *row))
