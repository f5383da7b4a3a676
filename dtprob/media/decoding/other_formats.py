"""Decoding through imageio of the images and stacks that no other decoder here knows, such as DICOM loops.

imageio downloads a name that looks like an address, so it is only ever given a file that is already open. Its
plugin is chosen here, since some of them would run other programs or follow a playlist.

A stack is a file of several pictures. The decoder's result is a `Source`: an iterator of frames, with their
number, their (height, width, channels, bytes per value) and their rate.
"""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_memory
from dtprob.core.errors import DtprobError, FileError
from dtprob.media.decoding.source import FrameStream, Source, frame_of
from dtprob.media.files.paths import OTHER_IMAGE_PLUGINS, cause_of

# A DICOM file often has no suffix. It has these bytes after a preamble.
DICOM_MARK, DICOM_PREAMBLE_BYTES = b"DICM", 128
# Pillow recognises a file by its contents, and would hand these formats to Ghostscript or to Windows.
UNSAFE_PILLOW_FORMATS = ("EPS", "WMF")
# Two estimates of the memory that decoding takes, in bytes: from the size of any file, and from the number of
# pixels that a DICOM's header states.
MEMORY_PER_FILE_BYTE = 3
DICOM_BYTES_PER_PIXEL = 8
# An error quotes at most this many characters of a plugin's own message.
MAX_CAUSE_CHARACTERS = 200


def plugin_for(path: Path) -> str | None:
    """Return the name of imageio's plugin for this file, or None if another decoder is to read it."""
    with path.open("rb") as file:
        is_dicom = file.read(DICOM_PREAMBLE_BYTES + len(DICOM_MARK))[DICOM_PREAMBLE_BYTES:] == DICOM_MARK
    return "pydicom" if is_dicom else OTHER_IMAGE_PLUGINS.get(path.suffix.lower())


def open_other(path: Path, plugin: str) -> Source:
    """Open a file with this plugin of imageio, and return its `Source`.

    The whole stack is decoded at once, since most of these plugins can do nothing else.
    """
    check_memory(f"reading {path}", MEMORY_PER_FILE_BYTE * path.stat().st_size, "save a part of it")
    with _open_with_imageio(path, plugin) as file:
        header = file.metadata() if plugin == "pydicom" else {}
        stated_shape = [int(header.get(name) or 1) for name in ("NumberOfFrames", "Rows", "Columns")]
        num_pixels = np.prod(stated_shape, dtype=float)
        check_memory(f"decoding {path}", DICOM_BYTES_PER_PIXEL * num_pixels, "save a part of it")
        # `read` may give the first image alone. `iter` gives them all, though each may be a stack itself.
        pictures = [
            picture for each in file.iter() for picture in _split_into_pictures(np.asarray(each), path)
        ]
    if not pictures:
        raise FileError(f"{path} holds no image; check that it opens")
    if plugin == "FITS":  # its first row is the bottom one
        pictures = [picture[::-1] for picture in pictures]
    negative = header.get("PhotometricInterpretation") == "MONOCHROME1"  # its least value is white

    def frames() -> FrameStream:
        for number, picture in enumerate(pictures):
            # Other types have no known white yet. `clips.reading.open_part` scales and then inverts those.
            if negative and picture.dtype == np.uint8:
                picture = 255 - picture
            yield frame_of(picture, f"frame {number} of {path}")._replace(negative=negative)

    first = np.atleast_3d(pictures[0])
    frame_format = (*first.shape[:2], 3 if first.shape[2] > 2 else 1, min(first.itemsize, FLOAT32_BYTES))
    # `raw` says that the values may be a sensor's counts, which need scaling.
    return Source(frames(), len(pictures), lambda: frame_format, _dicom_rate(header), raw=True)


@contextmanager
def _open_with_imageio(path: Path, plugin: str) -> Iterator[Any]:
    """Open the file with this plugin of imageio, and turn any failure into one clear error."""
    import imageio.v3

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            if plugin == "pillow":
                # This fails on an unsafe format before imageio can open it.
                Image.init()
                Image.open(file, formats=[name for name in Image.OPEN if name not in UNSAFE_PILLOW_FORMATS])
                file.seek(0)
            if plugin == "FITS":
                _check_astropy(path)
            extension = path.suffix.lower() or ".dcm"
            # imageio takes the name of any plugin, but its type hints list only a few.
            with imageio.v3.imopen(file, "r", plugin=plugin, extension=extension) as opened:  # type: ignore[call-overload]
                yield opened
    except (DtprobError, MemoryError):
        raise
    except Exception as error:  # the plugins raise many types on damaged data
        cause = cause_of(error)[:MAX_CAUSE_CHARACTERS]
        raise FileError(
            f"{path} cannot be decoded, or is damaged or truncated ({cause}); export it as TIFF"
        ) from None


def _check_astropy(path: Path) -> None:
    if importlib.util.find_spec("astropy") is None:
        raise FileError(f"{path} is FITS, which needs one more package; run `pip install astropy`")


def _split_into_pictures(array: np.ndarray, path: Path) -> list[np.ndarray]:
    """Return the pictures in an image or a stack. A last axis of length 1, 3 or 4 holds the channels."""
    if array.dtype.kind not in "biuf" or array.ndim < 2:
        return []
    array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype == bool:
        array = 255 * array.astype(np.uint8)
    image_axes = 3 if array.ndim > 2 and array.shape[-1] in (1, 3, 4) else 2
    num_stack_axes = sum(side > 1 for side in array.shape[:-image_axes])
    if num_stack_axes > 1:
        raise FileError(f"{path} is a stack of shape {array.shape}; save one series of images from it")
    return list(array.reshape(-1, *array.shape[-image_axes:]))


def _dicom_rate(header: dict[str, Any]) -> float | None:
    """Return the frame rate that a DICOM header states, or None.

    The times between frames are in milliseconds. A list of them begins with a zero, which is left out.
    """
    times = np.ravel(header.get("FrameTime") or header.get("FrameTimeVector") or []).astype(float)
    if (times > 0).any():
        return 1000 / float(times[times > 0].mean())
    return float(header.get("CineRate") or header.get("RecommendedDisplayFrameRate") or 0) or None
