"""Finding, without decoding a file, whether it is a sound, an image or a video, and how large its array is.

Estimates of memory use this before any input is read.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import av

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.errors import DtprobError
from dtprob.core.signals import AXES, kind_of
from dtprob.media.decoding.arrays import map_array
from dtprob.media.decoding.containers import has_video, open_local
from dtprob.media.decoding.opening import open_source
from dtprob.media.files.paths import IMAGE_SUFFIXES, SOUND_SUFFIXES, check_input, matching_files
from dtprob.media.sound.decoding import sound_shape, speakers_in


class Extent(NamedTuple):
    """The size of the array that reading a file will give."""

    kind: str
    """One of "sound", "image" and "video"."""
    shape: tuple[int, ...]
    """(N, channels) for a sound, (H, W, C) for an image, and (T, H, W, C) for a video."""
    depth: int
    """The bytes that one element of the array takes."""
    stored: int
    """The number of values in one frame of the file, before any crop or resizing."""

    @property
    def values(self) -> int:
        return math.prod(self.shape)


def stated_kind(path: Path, as_audio: bool = False) -> str | None:
    """Return "sound", "image" or "video" for a file, or None if its frames have to be counted to tell.

    Only a `.npy` is known to be an image or a video, by its shape. Any other file of pictures gives None.
    With `as_audio`, a video file that has a sound track counts as a sound.
    """
    suffix = path.suffix.lower()
    if suffix == ".npy":
        check_input(path)
        return kind_of(map_array(path))
    if suffix in SOUND_SUFFIXES:  # of these, only .ogg is also used for video
        return None if suffix == ".ogg" and not as_audio and has_video(path) else "sound"
    if suffix in IMAGE_SUFFIXES or matching_files(path) is not None:  # an image, or a sequence of them
        return None
    has_sound = bool(speakers_in(path))  # the channels of its first sound track
    return "sound" if has_sound and (as_audio or not has_video(path)) else None


def extent_of(path: Path, selection: dict[str, Any], as_audio: bool = False) -> Extent | None:
    """Return the size that a file will have when it is read.

    `selection` holds these arguments of `read_video`: `start`, `max_frames`, `crop` as (x, y, width, height),
    `resize` as (width, height), `grey`, and `channel`, which picks one channel of a scientific stack.
    `as_audio` is as for `stated_kind`.

    The result is None for a faulty file. No error is raised here, since reading the file will name the fault.
    """
    try:
        kind = stated_kind(path, as_audio)
        (count, *frame_shape), depth = _stored_shape_and_depth(path, kind, selection["channel"])
    except (DtprobError, av.FFmpegError, OSError, LookupError, ValueError):
        return None
    stored = math.prod(frame_shape)
    if kind != "image":
        count = min(max(count - selection["start"], 0), selection["max_frames"] or count)
    if kind != "sound":
        crop = selection["crop"] or (0, 0, frame_shape[1], frame_shape[0])
        width, height = selection["resize"] or crop[2:]
        frame_shape = [height, width, 1 if selection["grey"] else frame_shape[2]]
        kind = kind or ("image" if count == 1 and path.suffix.lower() in IMAGE_SUFFIXES else "video")
    return Extent(kind, tuple(frame_shape) if kind == "image" else (count, *frame_shape), depth, stored)


def _stored_shape_and_depth(path: Path, kind: str | None, channel: int | None) -> tuple[tuple[int, ...], int]:
    """Return the shape of all that a file holds, with time first even for an image, and `Extent.depth`."""
    if kind is not None and path.suffix.lower() == ".npy":
        array = map_array(path)
        # `AXES` counts the axes without that of the channels, which is added if the array has none.
        shape = (*array.shape, 1)[: AXES[kind] + 1]
        depth = FLOAT32_BYTES if kind == "sound" else min(array.itemsize, FLOAT32_BYTES)
        return ((1, *shape) if kind == "image" else shape), depth
    if kind == "sound":
        return sound_shape(path), FLOAT32_BYTES
    with open_source(path, channel) as source:
        count, (*frame_shape, depth) = source.length, source.frame_format()
    if not count:  # the header does not say, so the packets are counted
        with open_local(path) as container:
            count = sum(packet.size > 0 for packet in container.demux(video=0))
    return (count, *frame_shape), depth
