"""TIFF, through tifffile: plain pages, and the stacks of ImageJ, OME and microscopes."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from dtprob.core.errors import DtprobError, FileError, InputError
from dtprob.media.decoding.display import decode_image
from dtprob.media.decoding.images import check_picture, pillow_pages
from dtprob.media.decoding.source import Frame, Source, frame_of, oriented
from dtprob.media.files.paths import reason

AXIS_NAMES = {"T": "times", "Z": "slices", "C": "channels"}
# With no other axis, more "channels" than this are frames that their writer did not label.
MOST_CHANNELS = 4
SECONDS = {"ms": 1e-3, "msec": 1e-3, "\N{MICRO SIGN}s": 1e-6, "us": 1e-6, "min": 60, "h": 3600, "hr": 3600}
# A stack that was taken at a rate outside these, as a time lapse is, plays at the default rate.
PLAYABLE = (1, 1000)


@contextmanager
def open_stack(path: Path, channel: int | None) -> Iterator[Source]:
    with _clear_errors(path):
        file = tifffile.TiffFile(path)
    with file:
        with _clear_errors(path) as complaints:
            pages, counts = _layout(file, path)
            if complaints or None in pages:
                raise EOFError(complaints[0] if complaints else "pages are missing")
            numbers, fps = _chosen(counts, channel, file, path), _frame_rate(file)
        frames = (
            _frame(file, pages, number, path, f"frame {t} of {path}") for t, number in enumerate(numbers)
        )
        first = pages[0].keyframe
        grey = first.samplesperpixel < 3 and first.photometric != tifffile.PHOTOMETRIC.PALETTE
        form = (
            first.imagelength,
            first.imagewidth,
            1 if grey else 3,
            min(math.ceil(np.max(first.bitspersample) / 8), 4),
        )
        yield Source(frames, len(numbers), lambda: form, fps, raw=True)


@contextmanager
def _clear_errors(path: Path) -> Iterator[list[str]]:
    """tifffile reads a cut file as a shorter one, and only logs that. This yields what it logs as errors."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            complaints.append(record.getMessage().rpartition("> ")[2])
        return False

    tifffile.logger().addFilter(note)
    try:
        yield complaints
    except (DtprobError, MemoryError):
        raise
    except Exception as error:  # damaged data raises many types
        raise FileError(
            f"{path} is not a TIFF, or is damaged or truncated ({reason(error)}); check that it opens"
        ) from None
    finally:
        tifffile.logger().removeFilter(note)


def _layout(file: tifffile.TiffFile, path: Path) -> tuple[Sequence[Any], list[tuple[str, int]]]:
    """The pages without any previews, and the name and length of each axis that they run along."""
    every, first = file.series, file.series[0]
    if first.kind in ("generic", "uniform") or (len(every) > 1 and first.kind == "shaped"):
        pages = [page for page in file.pages if not page.aspage().is_reduced]
        return pages, [("T", len(pages))]
    if len(whole := [series for series in every if not series.keyframe.is_reduced]) > 1:
        raise FileError(f"{path} holds {len(whole)} separate series, such as positions; save one by itself")
    inner = sum(size > 1 for size in first.keyframe.shape)
    counts = [(axis, size) for axis, size in zip(first.axes, first.shape, strict=True) if size > 1]
    return list(first.pages), counts[: max(len(counts) - inner, 0)]


def _chosen(
    counts: list[tuple[str, int]], channel: int | None, file: tifffile.TiffFile, path: Path
) -> list[int]:
    """The number of each frame's plane."""
    axes, sizes = [axis for axis, _ in counts], [size for _, size in counts]
    planes: Any = np.arange(math.prod(sizes)).reshape(sizes)
    described = " and ".join(f"{size} {AXIS_NAMES.get(axis, 'planes')}" for axis, size in counts)
    if "C" in axes and (len(axes) > 1 or len(planes) <= MOST_CHANNELS):
        count = planes.shape[axes.index("C")]
        if channel is None or channel >= count:
            names = [entry.get("Name") for entry in _ome(file, "Channel")]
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


def _ome(file: tifffile.TiffFile, element: str) -> list[ElementTree.Element]:
    return (
        ElementTree.fromstring(file.ome_metadata).findall(f".//{{*}}{element}") if file.ome_metadata else []
    )


def _frame_rate(file: tifffile.TiffFile) -> float | None:
    tags, ome = file.imagej_metadata or {}, next((pixels.attrib for pixels in _ome(file, "Pixels")), {})
    unit = SECONDS.get(tags.get("tunit") or ome.get("TimeIncrementUnit", ""), 1)
    step = unit * float(tags.get("finterval") or ome.get("TimeIncrement", 0))
    rate = float(tags.get("fps") or (1 / step if step else 0))
    return rate if PLAYABLE[0] <= rate <= PLAYABLE[1] else None


def _frame(file: tifffile.TiffFile, pages: Sequence[Any], number: int, path: Path, origin: str) -> Frame:
    with _clear_errors(path):
        page = pages[min(number, len(pages) - 1)]
        tags, kinds = page.keyframe, tifffile.PHOTOMETRIC
        check_picture(path, tags.imagewidth, tags.imagelength)
        plain = tags.photometric in (kinds.MINISBLACK, kinds.RGB) and tags.dtype != bool
        # Without imagecodecs, tifffile lacks LZW, JPEG and packed samples.
        known = (
            tags.compression in tifffile.TIFF.DECOMPRESSORS and tags.predictor in tifffile.TIFF.UNPREDICTORS
        )
        if number >= len(pages):  # beyond 4 GB, ImageJ describes the first plane alone
            file.filehandle.seek(page.dataoffsets[0] + number * tags.nbytes)
            values = file.filehandle.read_array(file.byteorder + tags.dtype.char, tags.size).reshape(
                tags.shape
            )
        elif (
            plain
            and known
            and tags.bitspersample % 8 == 0
            and not (tags.iccprofile and tags.bitspersample == 8)
        ):
            values = page.asarray()
        elif tags.samplesperpixel > 1 and tags.bitspersample == 16:
            return oriented(
                decode_image(path.read_bytes(), "tiff", origin, page.index), tags.tags.valueof("Orientation")
            )
        else:
            negative = (
                tags.photometric == kinds.MINISWHITE and tags.bitspersample > 8
            )  # Pillow inverts the rest
            return next(pillow_pages(path, page.index))._replace(origin=origin, negative=negative)
        values = np.atleast_3d(np.moveaxis(values, 0, -1) if tags.axes.startswith("S") else values)
        colours, extra = 3 if tags.photometric == kinds.RGB else 1, (*tags.extrasamples, 0)[0]
        if colours == 1 and values.shape[2] > 1 + bool(extra):
            raise FileError(
                f"{path} has {values.shape[2]} bands in each pixel, which are not colours; save one by itself"
            )
        if values.dtype.kind not in "uif":
            raise FileError(f"{path} holds {values.dtype} values; save their magnitudes")
        frame = frame_of(
            values[..., : colours + bool(extra)], origin, extra == tifffile.EXTRASAMPLE.ASSOCALPHA
        )
        return oriented(frame, tags.tags.valueof("Orientation"))
