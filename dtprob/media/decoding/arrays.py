"""Clips as `.npy` files, read and written a frame at a time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.errors import FileError, InputError
from dtprob.core.frames import as_clip, check_layout
from dtprob.media.decoding.source import Frame, Source
from dtprob.media.files.paths import cause_of

# Pages of a mapped file count as memory until it is closed, so it is mapped anew after this many bytes.
REMAP_AFTER_BYTES = 2**25


def map_array(path: Path) -> np.ndarray:
    """Map the array in a `.npy` file into memory, without reading it yet. Nothing is unpickled."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # the header is parsed as a Python literal, which fails in many ways
        raise FileError(
            f"{path} is not an array of numbers, or is truncated ({cause_of(error)}); save it with numpy.save"
        ) from None


def array_source(path: Path) -> Source:
    """Open a `.npy` clip, whose frames are checked and read one at a time."""
    array = map_array(path)
    array = array.reshape(check_layout(array.shape, array.dtype, str(path)))  # to (T, H, W, C)

    def frame(index: int) -> Frame:
        nonlocal array
        origin = f"frame {index} of {path}"
        frames_per_mapping = 1 + REMAP_AFTER_BYTES // array[0].nbytes
        if index and index % frames_per_mapping == 0:
            array = map_array(path).reshape(array.shape)
        # The frame's values are checked as those of a clip of length 1, in which NaN may mark missing ones.
        pixels = as_clip(array[index : index + 1], origin, allow_missing=True)[0]
        dtype = np.float32 if pixels.dtype.kind == "f" else pixels.dtype.newbyteorder("=")
        return Frame(pixels.astype(dtype, copy=False), time=None, origin=origin)

    return Source(
        frames=(frame(index) for index in range(len(array))),
        length=len(array),
        frame_format=lambda: (*array.shape[1:], min(array.itemsize, FLOAT32_BYTES)),
    )


@contextmanager
def row_writer(path: Path, dtype: str = "<f4") -> Iterator[Callable[[np.ndarray], None]]:
    """Create a `.npy` file, and yield a function that appends a chunk of rows along its first axis.

    The length is known only at the end, when the header is written again. NumPy pads the header, so the
    longer number fits in place.
    """
    with path.open("wb") as file:
        count, row_shape = 0, None

        def write_header() -> None:
            file.seek(0)
            np.lib.format.write_array_header_1_0(
                file, {"descr": dtype, "fortran_order": False, "shape": (count, *(row_shape or ()))}
            )

        def add(chunk: np.ndarray) -> None:
            nonlocal count, row_shape
            if row_shape is None:
                row_shape = chunk.shape[1:]
                write_header()
            if chunk.shape[1:] != row_shape:
                raise InputError(f"the chunks change from shape {row_shape} to {chunk.shape[1:]}")
            file.write(np.ascontiguousarray(chunk, dtype).data)
            count += len(chunk)

        yield add
        if row_shape is None:
            raise InputError("there is nothing to write")
        write_header()


def write_rows(path: Path, chunks: Iterable[np.ndarray], dtype: str = "<f4") -> None:
    """Write the concatenation of these chunks as a `.npy` file, holding one chunk at a time."""
    with row_writer(path, dtype) as add:
        for chunk in chunks:
            add(chunk)
