"""What the jobs' estimates of memory have in common. Each job keeps its own estimate beside its code.

An estimate is made from the headers of the inputs, before anything is decoded. Its numbers are fitted to
measured peaks, with a margin, and `python -m benchmarks memory` checks that no estimate is below its peak or
above twice that. The models check their own largest arrays too, for those who call them directly.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dtprob.core.checks import check_memory
from dtprob.media.clips.extents import Extent, extent_of
from dtprob.media.clips.reading import PAGE_BYTES, Video
from dtprob.models.shared.limits import BLOCK_PIXELS, BLOCK_VOLUME, LEADING, LONG_CLIP
from dtprob.tasks.reading import Reading

MB = 1e6
# The bytes that a decoder needs for each value of one frame, at the size at which it is stored.
DECODING_BYTES = 16
# The bytes that an encoder needs for each value of one frame.
ENCODING_BYTES = 40
# The bytes for each value of one chunk of a draw.
DRAWING_BYTES = 20
# Reading holds a part of the clip twice, and loading a part of the model. That part is at most this large.
HELD_TWICE = 2 * PAGE_BYTES + 6 * MB
# What the process holds while it reads, before JAX has compiled anything.
BEFORE_FITTING = 200 * MB
# A scene is taken to have this many layers, unless the user says.
USUAL_LAYERS = 4


class Cost(NamedTuple):
    """What a job holds beside its clips, in bytes."""

    fixed: float
    """Python, JAX, the codecs and the compiled code."""
    value: float = 0
    """For each value of the clips."""
    frame: float = 0
    """For each value of one frame."""
    pairs: float = 0
    """For each pair of frames."""
    thumbnail: tuple[int, int] = (0, 0)
    """The most pixels of a small copy of each frame, and the bytes for each of those."""
    components: bool = False
    """Whether it finds principal components."""


def check_clip_job(
    cost: Cost, source: Path | Video, reading: Reading, size: tuple[int, int] | None = None
) -> None:
    """Refuse a job on one file that would not fit in memory. It may grow the frames to `size`."""
    if not isinstance(source, Path):
        return
    for clip in extents_of([source], reading, videos=True):
        if size is not None:
            clip = clip._replace(shape=(clip.shape[0], *size[::-1], clip.shape[3]))
        check_peak(job_bytes(cost, [clip]) + ENCODING_BYTES * math.prod(clip.shape[1:]), [source])


def extents_of(
    paths: Sequence[Path], reading: Reading, as_audio: bool = False, videos: bool = False
) -> list[Extent]:
    """How large each file will be once it is read.

    The list is empty if a file has a fault, or is not of the others' kind, or with `videos` is no video.
    Reading will then name the mistake.
    """
    found = [
        extent
        for path in paths
        if (extent := extent_of(path, reading.selection(), as_audio)) and extent.values
    ]
    kinds = {extent.kind for extent in found} | ({"video"} if videos else set())
    return found if len(found) == len(paths) and len(kinds) == 1 else []


def held_bytes(extents: Sequence[Extent]) -> float:
    """The bytes of the inputs themselves."""
    return sum(each.values * each.depth for each in extents)


def job_bytes(cost: Cost, extents: Sequence[Extent]) -> float:
    """The peak of a job: its inputs, and the larger of what it needs to read them and to work on them."""
    count = sum(each.shape[0] for each in extents)
    *sides, channels = extents[0].shape[1:]
    pixels = math.prod(sides)
    thumbnail_pixels, thumbnail_bytes = cost.thumbnail
    work = (
        cost.value * sum(each.values for each in extents)
        + cost.frame * pixels * channels
        + cost.pairs * count**2
        + thumbnail_bytes * count * min(pixels, thumbnail_pixels)
    )
    if cost.components:
        # The frames' Gram matrix or, for a long clip, its leading components; and one block of pixels.
        work += 48 * count**2 if count <= LONG_CLIP else 90 * count * min(LEADING, pixels * channels)
        work += 24 * channels * min(count * min(pixels, BLOCK_PIXELS), BLOCK_VOLUME)
    reading = min(held_bytes(extents), HELD_TWICE) + DECODING_BYTES * max(each.stored for each in extents)
    return held_bytes(extents) + max(cost.fixed + work, BEFORE_FITTING + reading)


def draw_bytes(frame_values: int) -> float:
    """What it takes to draw and write a stream, a chunk at a time."""
    from dtprob.models.shared.streaming import chunk_length

    return (DRAWING_BYTES * chunk_length(frame_values) + ENCODING_BYTES) * frame_values


def check_peak(needed: float, paths: Sequence[Path], kind: str = "video") -> None:
    """Refuse work of this many bytes if it does not fit, and name the options that would shrink it."""
    remedy = {"sound": "`max_frames`", "image": "`resize`, `crop` or `size`"}.get(
        kind, "`resize`, `crop` or `max_frames`"
    )
    check_memory(f"this work on {', '.join(map(str, paths))}", needed, f"use {remedy}")
