"""The part of a clip that `extend` uses: what memory holds of its steadiest stretch, locked to one view."""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dtprob.camera.locking import lock_stretch
from dtprob.camera.stretches import Stretch, steady_stretch
from dtprob.checks import check_memory, memory_limit
from dtprob.cli.budget import extend_bytes
from dtprob.cli.options import Footage, Reading
from dtprob.cli.terminal import progress, say
from dtprob.errors import InputError, notify
from dtprob.frames import DEFAULT_FPS
from dtprob.media.reading import open_part
from dtprob.models.stitched.fitting import FEWEST_FRAMES, MOST_FRAMES


def read_steady(path: Path, reading: Reading, stabilize: bool) -> Footage:
    reading = dataclasses.replace(reading, stabilize=False)
    stretch, most = _survey(path, reading, stabilize)
    part = dataclasses.replace(reading, max_frames=min(most, reading.max_frames or most))
    if stretch is not None and (count := stretch.stop - stretch.start) < stretch.total:
        part = dataclasses.replace(reading, start=reading.start + stretch.start, max_frames=count)
    footage = part.read(path)
    if stretch is None and stabilize and len(footage.frames) >= FEWEST_FRAMES:
        with progress("following the camera"):
            stretch = steady_stretch(footage.frames, footage.fps)
        footage = _cut_to(footage, stretch := _announced(path, stretch, reading.start, footage.fps, most))
    if stretch is None or not stabilize:
        return footage
    with progress("stabilizing"):
        lock = lock_stretch(footage.frames, footage.fps, stretch)
        footage = footage.locked(lock)
    if lock.homographies is not None:
        say(f"locked the camera to one view of {lock.size[0]}x{lock.size[1]}")
    if lock.gains is not None:
        say("evened out a drift in exposure")
    return footage


def _survey(path: Path, reading: Reading, stabilize: bool) -> tuple[Stretch | None, int]:
    """The best stretch of a clip that may not fit in memory, from one pass over it; and the frames that fit.

    A clip whose header shows that it fits is not decoded twice, and gets None.
    """
    selection = reading.selection()
    with open_part(path, **selection) as source:
        first = next(source.frames).pixels
        shape = (*(selection["resize"] or first.shape[1::-1])[::-1], first.shape[2])
        most = _most_frames(path, shape, first.itemsize)
        if 0 < source.length <= most:
            return None, most
        fps, count = source.fps or DEFAULT_FPS, 0
        with progress(f"looking through {path}", source.length or None) as advance:

            def frames() -> Iterator[np.ndarray]:
                nonlocal count
                for frame in itertools.chain([first], (later.pixels for later in source.frames)):
                    count += 1
                    advance(1)
                    yield frame

            stretch = steady_stretch(frames(), fps, most)
    if count <= most and (not stabilize or count < FEWEST_FRAMES):
        return None, most
    if stretch is None and not stabilize:
        stretch = Stretch(0, most, count, np.zeros((0, 3, 3)))
    return _announced(path, stretch, reading.start, fps, most), most


def _most_frames(path: Path, shape: tuple[int, ...], depth: int) -> int:
    needed = partial(extend_bytes, shape=shape, depth=depth)
    check_memory(f"stitching even {FEWEST_FRAMES} frames of {path}", needed(FEWEST_FRAMES), "use --resize")
    return bisect.bisect_right(range(1, MOST_FRAMES + 1), memory_limit(), key=needed)


def _announced(path: Path, stretch: Stretch | None, first: int, fps: float, most: int) -> Stretch:
    """Say what is left out. The frames are numbered from `first`."""
    if stretch is None or stretch.stop - stretch.start < FEWEST_FRAMES:
        raise InputError(
            f"the camera moves throughout {path}, and never holds one view for a second; film it with a "
            "steadier hand, or add --no-stabilize to use the clip as it is"
        )
    if stretch.stop - stretch.start < stretch.total:
        start, stop = first + stretch.start, first + stretch.stop
        if stretch.total <= most:
            cause = f"the camera moves in {path}, or it has a cut or a fade"
        else:
            cause = f"{path} is too long to stitch whole" + " in this much memory, without --resize" * (
                most < MOST_FRAMES
            )
        notify(
            f"{cause}; using its steadiest stretch, frames {start} to {stop - 1} "
            f"({start / fps:.1f} to {stop / fps:.1f} seconds)"
        )
    return stretch


def _cut_to(footage: Footage, stretch: Stretch) -> Footage:
    """The stretch, moved to the start of the clip's memory, which JAX can share."""
    frames = footage.frames[: stretch.stop - stretch.start]
    if stretch.start:
        for into, frame in zip(frames, footage.frames[stretch.start :], strict=False):
            into[...] = frame
    return footage._replace(
        frames=frames, begins=footage.begins + stretch.start / footage.fps, read_shape=frames.shape
    )
