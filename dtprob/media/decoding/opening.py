"""Choosing the decoder for a path: a video, an image, a TIFF stack, an array, or a sequence of images.

Every decoder gives a `Source`: an iterator of frames, with what the file's header says about them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path

from dtprob.core.errors import FileError, InputError
from dtprob.media.decoding.arrays import array_source
from dtprob.media.decoding.containers import open_container
from dtprob.media.decoding.images import is_deep_animation, open_image
from dtprob.media.decoding.other_formats import open_other, plugin_for
from dtprob.media.decoding.source import FrameStream, Source
from dtprob.media.decoding.stacks import open_stack
from dtprob.media.files.paths import IMAGE_SUFFIXES, STACK_SUFFIXES, check_input, frames_among, matching_files

# HEIF and cameras' raw files are refused. FFmpeg would give one tile of a HEIF, and the small preview of a
# raw file.
UNSUPPORTED_SUFFIXES = {
    ".heic",
    ".heif",
    ".hif",
    ".arw",
    ".cr2",
    ".cr3",
    ".dng",
    ".nef",
    ".orf",
    ".raf",
    ".rw2",
}


@contextmanager
def open_source(
    path: Path, channel: int | None = None, with_sound: bool = False, hdr: bool = False
) -> Iterator[Source]:
    """Open a file, or a folder or pattern of images, and yield its `Source`.

    `channel` picks one channel of a TIFF stack. For a video file, `with_sound` also gives its sound tracks,
    and `hdr` leaves HDR and wide-gamut frames in the file's own colours.
    """
    opened: AbstractContextManager[Source]
    if (matches := matching_files(path)) is not None:
        if not (images := ordered_images(matches)):
            raise FileError(
                f"there are no images at {path}; frames may be PNG, JPEG, TIFF, BMP, WebP, TGA, EXR or DPX"
            )
        # The first image tells the frames' size and type, and whether they may be a sensor's `raw` counts.
        with _open_file(images[0], channel) as first:
            frames = _sequence_frames(images, channel)
            opened = nullcontext(Source(frames, len(images), first.frame_format, raw=first.raw))
    else:
        opened = _open_file(path, channel, with_sound, hdr)
    with opened as source, closing(source.frames):
        yield source


def _open_file(
    path: Path, channel: int | None, with_sound: bool = False, hdr: bool = False
) -> AbstractContextManager[Source]:
    """Choose the decoder for one file, by its suffix and its first bytes."""
    check_input(path)
    suffix = path.suffix.lower()
    if suffix in STACK_SUFFIXES and _is_tiff(path):
        return open_stack(path, channel)
    if channel:  # channel 0 is allowed for any file
        raise InputError(f"`channel` chooses among those of a TIFF stack, and {path} is none; leave it out")
    if suffix in UNSUPPORTED_SUFFIXES:
        raise FileError(
            f"{path} is a HEIF or a camera's raw file, which is not decoded; export it as PNG, TIFF or JPEG"
        )
    if suffix == ".npy":
        return nullcontext(array_source(path))
    if plugin := plugin_for(path):  # a rarer format, such as DICOM, which a plugin of imageio reads
        return nullcontext(open_other(path, plugin))
    # An animated PNG of 16 bits goes to FFmpeg like a video, since Pillow would cut it to 8.
    if suffix in IMAGE_SUFFIXES and not is_deep_animation(path):
        return nullcontext(open_image(path))
    return open_container(path, with_sound, hdr)


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in (b"II", b"MM")  # a TIFF begins with one of these marks of its byte order


def ordered_images(paths: Sequence[Path]) -> list[Path]:
    """Return those `paths` that are images of a sequence, in numeric order, so that 2 comes before 10."""

    def natural_order(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", str(path).lower())  # text and numbers in turn
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(frames_among(paths), key=natural_order)


def _sequence_frames(paths: Sequence[Path], channel: int | None) -> FrameStream:
    """Yield the first frame of each file, without any timing of its own."""
    for path in paths:
        with _open_file(path, channel) as source, closing(source.frames):
            yield next(source.frames)._replace(time=None, duration=None, origin=str(path))
