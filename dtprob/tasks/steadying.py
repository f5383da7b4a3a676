"""Reading the part of a clip that `extend` uses, with its sound.

`extend` stitches new video from pieces of the clip. Its model holds all of the frames, takes from
`FEWEST_FRAMES` to `MOST_FRAMES` of them, and needs a steady view. So a clip that is too long, or that has a
pan or a cut, is reduced to its steadiest stretch, and a warning names that stretch.

A `Reading` holds the options that choose which part of the input is read, and `Footage` is the result. A
`Source` is an open file, whose `length` is the number of frames that its header promises. A lock holds the
homographies that undo the camera's shake, and the gains that undo a drift in exposure.
"""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dtprob.camera.steadying import plan_steadying
from dtprob.camera.stretches import steady_stretch
from dtprob.core.checks import check_memory, memory_limit
from dtprob.core.errors import notify
from dtprob.core.frames import DEFAULT_FPS
from dtprob.media.clips.reading import Video, name_of, open_part
from dtprob.media.decoding.source import Source
from dtprob.media.pixels.alpha import has_alpha
from dtprob.media.sound.tracks import Track, read_track
from dtprob.models.stitched.fitting import FEWEST_FRAMES
from dtprob.models.stitched.itinerary import MOST_FRAMES
from dtprob.tasks.frontend import progress, remark
from dtprob.tasks.reading import Footage, Keeping, Reading
from dtprob.tasks.stitching import stitching_bytes


def read_steady(
    clip: Path | Video, reading: Reading, keeping: Keeping, with_sound: bool
) -> tuple[Footage, list[Track]]:
    """Read and steady a clip, and return its footage and its sound tracks.

    A clip that fits in memory is opened once. A longer one is searched for its steadiest stretch first, and
    then only that part is read. `keeping` says whether to read its alpha and HDR.
    """
    with open_part(clip, **reading.selection(), **keeping._asdict(), with_sound=with_sound) as source:
        first = next(source.frames)
        size = reading.resize or first.pixels.shape[1::-1]  # (width, height)
        # Frames with alpha are held twice while it is split off.
        value_bytes = first.pixels.itemsize * (2 if has_alpha(first.pixels) else 1)
        frame_limit = _most_frames(name_of(clip), (*size[::-1], first.pixels.shape[2]), value_bytes)
        if source.length <= frame_limit:
            frames = itertools.islice(itertools.chain([first], source.frames), frame_limit)
            footage = reading.read_open(clip, source._replace(frames=frames), keeping)  # type: ignore[arg-type]
            # A header may understate the length, or give none. So the footage is whole only if no frame is
            # left. Spacing uneven frames evenly may also have added some.
            if len(footage.frames) <= frame_limit and next(source.frames, None) is None:
                return _steadied(clip, footage, source, reading, cause=None)
            del footage  # to free its memory before the clip is read again
    start = reading.start + _best_start(clip, reading, frame_limit)
    reading = dataclasses.replace(reading, start=start, max_frames=frame_limit)
    cause = f"{name_of(clip)} is too long to stitch whole"
    if frame_limit < MOST_FRAMES:
        cause += " in this much memory, without `resize`"
    with open_part(clip, **reading.selection(), **keeping._asdict(), with_sound=with_sound) as source:
        return _steadied(clip, reading.read_open(clip, source, keeping), source, reading, cause)


def _most_frames(name: str, shape: tuple[int, ...], depth: int) -> int:
    """Return the most frames of this shape, with `depth` bytes a channel, that can be stitched in memory."""
    needed = partial(stitching_bytes, shape=shape, depth=depth)
    check_memory(f"stitching even {FEWEST_FRAMES} frames of {name}", needed(FEWEST_FRAMES), "use `resize`")
    return bisect.bisect_right(range(1, MOST_FRAMES + 1), memory_limit(), key=needed)


def _best_start(clip: Path | Video, reading: Reading, frame_limit: int) -> int:
    """Find where to start reading `frame_limit` frames so that they hold the clip's steadiest stretch."""
    with (
        open_part(clip, **reading.selection()) as source,
        progress(f"looking through {name_of(clip)}", source.length or None) as advance,
    ):

        def frames() -> Iterator[np.ndarray]:
            for frame in source.frames:
                advance(1)
                yield frame.pixels

        stretch = steady_stretch(frames(), source.fps or DEFAULT_FPS, frame_limit)
    # If the stretch lies near the clip's end, the frames start earlier, so that there are still enough of
    # them.
    return 0 if stretch is None else max(0, min(stretch.start, stretch.total - frame_limit))


def _steadied(
    clip: Path | Video, footage: Footage, source: Source, reading: Reading, cause: str | None
) -> tuple[Footage, list[Track]]:
    """Cut the footage to its steady stretch, lock its camera, and read the sound of that stretch.

    If the footage is already only a part of what was asked for, `cause` says why.
    """
    first = reading.start  # the index of the footage's first frame in the input
    if reading.stabilize and len(footage.frames) >= FEWEST_FRAMES:
        with progress("following the camera"):
            start, stop, lock = plan_steadying(footage.frames, footage.fps)
            if FEWEST_FRAMES <= stop - start < len(footage.frames):
                cause = cause or f"the camera moves in {name_of(clip)}, or it has a cut or a fade"
                footage, first = _cut_to(footage, start, stop), first + start
            # The lock is for that stretch. If the stretch was too short to be cut out above, the lengths
            # differ, and the footage stays as it is.
            if stop - start == len(footage.frames):
                footage = footage.locked(lock)
        if footage.lock is not None and lock.homographies is not None:
            remark(f"locked the camera to one view of {lock.size[0]}x{lock.size[1]}")
        if footage.lock is not None and lock.gains is not None:
            remark("evened out a drift in exposure")
    count, fps = len(footage.frames), footage.fps
    if cause is not None:
        notify(
            f"{cause}; using its steadiest stretch, frames {first} to {first + count - 1} "
            f"({first / fps:.1f} to {(first + count) / fps:.1f} seconds)"
        )
    tracks = (read_track(sound, footage.begins, count / fps) for sound in source.sounds)
    return footage, [track for track in tracks if track is not None]


def _cut_to(footage: Footage, start: int, stop: int) -> Footage:
    """Cut the footage to the frames from `start` to `stop`, in place.

    They are moved to the start of the clip's buffer, whose address is aligned so that JAX can use it without
    a copy. They move one at a time, because NumPy would copy all of them first to assign overlapping slices.
    """
    frames = footage.frames[: stop - start]
    if start:
        for into, frame in zip(frames, footage.frames[start:], strict=False):
            into[...] = frame
    return footage._replace(
        frames=frames,
        alpha=None if footage.alpha is None else footage.alpha[start:stop],
        begins=footage.begins + start / footage.fps,
        read_shape=frames.shape,
    )
