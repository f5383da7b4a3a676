"""Decoding of TIFF through tifffile: plain pages, and the stacks of ImageJ, OME and microscopes.

A stack is an array of 2-D planes, whose axes may be time (T), depth (Z) and channel (C). It is read as a clip
if, once a channel is chosen, at most one axis is left. Each plane is usually one page of the file.

The decoder's result is a `Source`: an iterator of frames, with their number, their (height, width, channels,
bytes per value) and their rate. `origin` is always what a message calls a frame.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.errors import DtprobError, FileError, InputError
from dtprob.media.decoding.display import decode_image
from dtprob.media.decoding.images import check_decoding_memory, pillow_pages
from dtprob.media.decoding.source import Frame, Source, frame_of, oriented
from dtprob.media.files.paths import cause_of

Page = tifffile.TiffPage | tifffile.TiffFrame

# What a message calls the entries along each axis.
AXIS_NAMES = {"T": "times", "Z": "slices", "C": "channels"}
# With no other axis, more "channels" than this are frames that their writer did not label.
MAX_CHANNELS = 4
# The units in which ImageJ and OME state the time between frames. Any other is taken for seconds.
SECONDS_PER_UNIT = {
    "ms": 1e-3,
    "msec": 1e-3,
    "\N{MICRO SIGN}s": 1e-6,
    "us": 1e-6,
    "min": 60,
    "h": 3600,
    "hr": 3600,
}
# A stack that was recorded at a rate outside this range, as a time lapse is, plays at the default rate.
MIN_FPS, MAX_FPS = 1, 1000


@contextmanager
def open_stack(path: Path, channel: int | None) -> Iterator[Source]:
    """Open a TIFF, and yield its `Source`. A stack with several channels needs a `channel`."""
    with _translating_errors(path):
        file = tifffile.TiffFile(path)
    with file:
        with _translating_errors(path) as logged_errors:
            listed, axis_lengths = _pages_and_axes(file, path)
            pages = [page for page in listed if page is not None]
            if logged_errors or len(pages) < len(listed):  # `_translating_errors` makes this a `FileError`
                raise EOFError(logged_errors[0] if logged_errors else "pages are missing")
            planes, fps = _frame_planes(axis_lengths, channel, file, path), _frame_rate(file)
        frames = (
            _read_plane(file, pages, plane, path, f"frame {t} of {path}") for t, plane in enumerate(planes)
        )
        first = _header_of(pages[0])
        grey = first.samplesperpixel < 3 and first.photometric != tifffile.PHOTOMETRIC.PALETTE
        value_bytes = min(math.ceil(np.max(first.bitspersample) / 8), FLOAT32_BYTES)
        frame_format = (first.imagelength, first.imagewidth, 1 if grey else 3, value_bytes)
        # `raw` says that the values may be a sensor's counts, which need scaling.
        yield Source(frames, len(planes), lambda: frame_format, fps, raw=True)


@contextmanager
def _translating_errors(path: Path) -> Iterator[list[str]]:
    """Turn any failure of tifffile into a `FileError`, and yield a list that collects the errors it logs.

    tifffile reads a truncated file as a shorter one, and reports that only in its log.
    """
    logged_errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            # The message begins with the object that logged it, as in "<tifffile.TiffPages @8> ".
            logged_errors.append(record.getMessage().rpartition("> ")[2])
        return False  # nothing is printed

    tifffile.logger().addFilter(note)
    try:
        yield logged_errors
    except (DtprobError, MemoryError):
        raise
    except Exception as error:  # damaged data raises many types
        raise FileError(
            f"{path} is not a TIFF, or is damaged or truncated ({cause_of(error)}); check that it opens"
        ) from None
    finally:
        tifffile.logger().removeFilter(note)


def _pages_and_axes(
    file: tifffile.TiffFile, path: Path
) -> tuple[Sequence[Page | None], list[tuple[str, int]]]:
    """Return the pages without any previews, and the (name, length) of each axis that they run along.

    A page that the file describes but lacks is None. Axes of length 1 in a stack are left out.
    """
    # A series is a group of pages that tifffile reads as one array. Its kind is "generic" or "uniform" if the
    # file has no metadata on its axes, and "shaped" if tifffile wrote it, perhaps as a series for each frame.
    # A page that `is_reduced` is a preview.
    first = file.series[0]
    if first.kind in ("generic", "uniform") or (len(file.series) > 1 and first.kind == "shaped"):
        # No axes are described for the file as a whole, so every page is a frame.
        pages = [page for page in file.pages if not page.aspage().is_reduced]
        return pages, [("T", len(pages))]
    full_size = [series for series in file.series if not series.keyframe.is_reduced]
    if len(full_size) > 1:
        raise FileError(
            f"{path} holds {len(full_size)} separate series, such as positions; save one by itself"
        )
    # The last axes of a series are the rows, columns and colours within a page, and are left out.
    num_page_axes = sum(size > 1 for size in first.keyframe.shape)
    axis_lengths = [(axis, size) for axis, size in zip(first.axes, first.shape, strict=True) if size > 1]
    return list(first.pages), axis_lengths[: max(len(axis_lengths) - num_page_axes, 0)]


def _frame_planes(
    axis_lengths: list[tuple[str, int]], channel: int | None, file: tifffile.TiffFile, path: Path
) -> list[int]:
    """Return the index of each frame's plane in the stack, or refuse a stack that is not one sequence."""
    axes, sizes = [axis for axis, _ in axis_lengths], [size for _, size in axis_lengths]
    planes: np.ndarray = np.arange(math.prod(sizes)).reshape(sizes)
    described = " and ".join(f"{size} {AXIS_NAMES.get(axis, 'planes')}" for axis, size in axis_lengths)
    if "C" in axes and (len(axes) > 1 or len(planes) <= MAX_CHANNELS):
        count = planes.shape[axes.index("C")]
        if channel is None or channel >= count:
            names = [entry.get("Name") for entry in _ome_elements(file, "Channel")]
            listed = ", ".join(
                f"{number} ({name})" if name else str(number)
                for number, name in enumerate(names or [""] * count)
            )
            raise InputError(f"{path} has {described}; choose one of its channels, {listed}, with `channel`")
        planes = planes.take(channel, axes.index("C"))
    elif channel:
        raise InputError(f"{path} has a single channel; leave out `channel`")
    if planes.ndim > 1:
        raise FileError(
            f"{path} has {described}; save one slice of it, or a projection, as a stack over time"
        )
    return planes.ravel().tolist()


def _ome_elements(file: tifffile.TiffFile, name: str) -> list[ElementTree.Element]:
    """Return the XML elements of this name in the file's OME metadata, if it has any."""
    if not file.ome_metadata:
        return []
    return ElementTree.fromstring(file.ome_metadata).findall(f".//{{*}}{name}")


def _frame_rate(file: tifffile.TiffFile) -> float | None:
    """Return the frame rate that ImageJ's or OME's metadata state, or None if none is stated or playable."""
    imagej = file.imagej_metadata or {}
    ome = next((pixels.attrib for pixels in _ome_elements(file, "Pixels")), {})
    unit = SECONDS_PER_UNIT.get(imagej.get("tunit") or ome.get("TimeIncrementUnit", ""), 1)
    step = unit * float(imagej.get("finterval") or ome.get("TimeIncrement", 0))
    rate = float(imagej.get("fps") or (1 / step if step else 0))
    return rate if MIN_FPS <= rate <= MAX_FPS else None


def _read_plane(file: tifffile.TiffFile, pages: Sequence[Page], plane: int, path: Path, origin: str) -> Frame:
    """Decode one plane: with tifffile where it can, with FFmpeg if it is 16-bit colour, or with Pillow."""
    with _translating_errors(path):
        page = pages[min(plane, len(pages) - 1)]
        header = _header_of(page)
        check_decoding_memory(path, header.imagewidth, header.imagelength)
        # In a file of over 4 GB, ImageJ makes a page for the first plane alone. The others' bytes follow it.
        if plane >= len(pages):
            assert header.dtype is not None
            file.filehandle.seek(page.dataoffsets[0] + plane * header.nbytes)
            values = file.filehandle.read_array(file.byteorder + header.dtype.char, header.size)
            frame = _frame_of_samples(values.reshape(header.shape), header, path, origin)
        elif _suits_tifffile(header):
            frame = _frame_of_samples(page.asarray(), header, path, origin)
        elif header.samplesperpixel > 1 and header.bitspersample == 16:
            frame = decode_image(path.read_bytes(), "tiff", origin, page.index)
        else:
            # Pillow sets the picture upright. Up to 8 bits, it also inverts one that has white at zero.
            # A deeper one is marked as `negative`, and is inverted by the reader once its values are scaled.
            negative = header.photometric == tifffile.PHOTOMETRIC.MINISWHITE and header.bitspersample > 8
            return next(pillow_pages(path, page.index))._replace(origin=origin, negative=negative)
        return oriented(frame, header.tags.valueof("Orientation"))


def _header_of(page: Page) -> tifffile.TiffPage:
    """Return the page whose tags describe this one. The pages of a stack may share those of the first."""
    assert page.keyframe is not None
    return page.keyframe


def _suits_tifffile(header: tifffile.TiffPage) -> bool:
    """Return whether tifffile can decode a page, and its values are grey or RGB that need no conversion."""
    is_grey_or_rgb = header.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
    # Without the package imagecodecs, tifffile lacks LZW, JPEG and packed samples.
    return (
        is_grey_or_rgb
        and header.dtype != bool
        and header.compression in tifffile.TIFF.DECOMPRESSORS
        and header.predictor in tifffile.TIFF.UNPREDICTORS
        and header.bitspersample % 8 == 0
        and not (header.iccprofile and header.bitspersample == 8)  # Pillow applies the colour profile
    )


def _frame_of_samples(values: np.ndarray, header: tifffile.TiffPage, path: Path, origin: str) -> Frame:
    """Make a `Frame` of a page's values. TIFF calls the channels samples, and may store them first."""
    values = np.atleast_3d(np.moveaxis(values, 0, -1) if header.axes.startswith("S") else values)
    num_colours = 3 if header.photometric == tifffile.PHOTOMETRIC.RGB else 1
    alpha_kind = next(iter(header.extrasamples), 0)  # 0 if there is no alpha
    num_channels = num_colours + bool(alpha_kind)
    if num_colours == 1 and values.shape[2] > num_channels:
        raise FileError(
            f"{path} has {values.shape[2]} bands in each pixel, which are not colours; save one by itself"
        )
    if values.dtype.kind not in "uif":
        raise FileError(f"{path} holds {values.dtype} values; save their magnitudes")
    premultiplied = alpha_kind == tifffile.EXTRASAMPLE.ASSOCALPHA
    return frame_of(values[..., :num_channels], origin, premultiplied)
