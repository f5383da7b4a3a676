"""The parts that the tasks' estimates of memory have in common. Each task defines its own `Cost`.

An estimate is made from the headers of the inputs, so work that cannot fit is refused before anything is
decoded. The numbers are fitted to measured peaks, with a margin. `python -m benchmarks memory` checks that
every estimate lies between its peak and twice that. The models check their own largest arrays too, for users
who call them directly.

A value is one channel of one pixel, or of one sample of a sound. An `Extent` describes the array that a file
will give once it is read: its `shape`, its number of `values`, and its `depth` in bytes per value. Its
`stored` is the number of values in one frame before any crop or resizing. A `Reading` holds the options that
choose which part of a file is read. A draw is a random sample from a model, made a chunk of frames at a time.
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
# Reading gathers frames in pages of `PAGE_BYTES` and then copies them into one array, so it briefly holds a
# part of the clip twice. Loading a model does the same with a part of its arrays. That part has at most these
# bytes.
HELD_TWICE_BYTES = 2 * PAGE_BYTES + 6 * MB
# The bytes that the process holds while it reads, before JAX has compiled anything.
BEFORE_FITTING_BYTES = 200 * MB
# Finding principal components takes these bytes for each entry of the T x T Gram matrix of T frames.
GRAM_BYTES = 48
# For over `LONG_CLIP` frames, no Gram matrix is formed, and at most `LEADING` components are found. That
# takes these bytes for each frame and component.
LEADING_COMPONENT_BYTES = 90
# The components are found from one block at a time: `BLOCK_PIXELS` pixels in all frames, but at most
# `BLOCK_VOLUME` pixels in total. That takes these bytes for each value of a block.
BLOCK_BYTES = 24
# The estimates for layered models assume that a scene has this many layers, or regions that move differently,
# unless the user gives their number.
USUAL_LAYERS = 4


class Cost(NamedTuple):
    """The bytes that a job holds beside its clips, as coefficients of the clips' sizes in `job_bytes`."""

    fixed: float
    """The bytes of Python, JAX, the codecs and the compiled code."""
    per_value: float = 0
    """The bytes for each value of the clips."""
    per_frame_value: float = 0
    """The bytes for each value of one frame."""
    per_frame_pair: float = 0
    """The bytes for each pair of frames."""
    thumbnail_pixels: int = 0
    """If the job keeps a small copy of each frame, the most pixels that such a copy has."""
    per_thumbnail_pixel: float = 0
    """The bytes for each pixel of those copies."""
    finds_components: bool = False
    """Whether the job finds the frames' principal components."""


def check_clip_job(
    cost: Cost, source: Path | Video, reading: Reading, size: tuple[int, int] | None = None
) -> None:
    """Refuse a job on one video file that would not fit in memory. A clip that is in memory is not checked.

    `size` is the (width, height) to which the job grows the frames, if it does.
    """
    if not isinstance(source, Path) or (clip := clip_extent(source, reading)) is None:
        return
    if size is not None:
        width, height = size
        clip = clip._replace(shape=(clip.shape[0], height, width, clip.shape[3]))
    check_peak(job_bytes(cost, [clip]) + ENCODING_BYTES * math.prod(clip.shape[1:]), [source])


def clip_extent(path: Path, reading: Reading) -> Extent | None:
    """Return how large a video will be once it is read, or None if the file is faulty or is not a video."""
    extents = extents_of([path], reading)
    return extents[0] if extents and extents[0].kind == "video" else None


def extents_of(paths: Sequence[Path], reading: Reading, as_audio: bool = False) -> list[Extent]:
    """Return how large each file will be once it is read. With `as_audio`, a video stands for its sound.

    The list is empty if a file is faulty, or if the files are not all of one kind. No estimate is needed
    then, because reading them will raise an error that names the mistake.
    """
    found = [
        extent
        for path in paths
        if (extent := extent_of(path, reading.selection(), as_audio)) and extent.values
    ]
    kinds = {extent.kind for extent in found}
    return found if len(found) == len(paths) and len(kinds) == 1 else []


def held_bytes(extents: Sequence[Extent]) -> float:
    """Return the bytes of the decoded inputs themselves."""
    return sum(each.values * each.depth for each in extents)


def job_bytes(cost: Cost, extents: Sequence[Extent]) -> float:
    """Estimate a job's peak: its inputs, plus the larger of what it needs to read and to work on them."""
    num_frames = sum(each.shape[0] for each in extents)
    *sides, channels = extents[0].shape[1:]
    pixels = math.prod(sides)
    work = (
        cost.per_value * sum(each.values for each in extents)
        + cost.per_frame_value * pixels * channels
        + cost.per_frame_pair * num_frames**2
        + cost.per_thumbnail_pixel * num_frames * min(pixels, cost.thumbnail_pixels)
    )
    if cost.finds_components:
        if num_frames <= LONG_CLIP:
            work += GRAM_BYTES * num_frames**2
        else:
            work += LEADING_COMPONENT_BYTES * num_frames * min(LEADING, pixels * channels)
        work += BLOCK_BYTES * channels * min(num_frames * min(pixels, BLOCK_PIXELS), BLOCK_VOLUME)
    decoding = DECODING_BYTES * max(each.stored for each in extents)
    while_reading = min(held_bytes(extents), HELD_TWICE_BYTES) + decoding
    return held_bytes(extents) + max(cost.fixed + work, BEFORE_FITTING_BYTES + while_reading)


def draw_bytes(frame_values: int) -> float:
    """Estimate the bytes that it takes to draw and write a stream of frames of `frame_values` values each."""
    from dtprob.models.shared.streaming import chunk_length

    return (DRAWING_BYTES * chunk_length(frame_values) + ENCODING_BYTES) * frame_values


def check_peak(needed: float, paths: Sequence[Path], kind: str = "video", draws: bool = True) -> None:
    """Refuse work of this many bytes if it does not fit, and name the options that would shrink it.

    `draws` says whether the work generates a new image, which the option `size` could then make smaller.
    """
    remedies = {
        "sound": "`max_frames`",
        "image": "`resize`, `crop` or `size`" if draws else "`resize` or `crop`",
    }
    remedy = remedies.get(kind, "`resize`, `crop` or `max_frames`")
    check_memory(f"this work on {', '.join(map(str, paths))}", needed, f"use {remedy}")
