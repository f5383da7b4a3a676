"""A clip that is decoded anew for each pass over it, so that memory does not grow with its length.

A clip is played in evenly spaced steps of 1 / fps seconds. Each step shows one of the decoded frames, so at a
variable frame rate some of those are shown twice and some never.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtprob.media.clips import timing
from dtprob.media.clips.reading import Video, even_steps, name_of, open_part, resized_shape
from dtprob.media.decoding.contents import Contents
from dtprob.media.pixels.geometry import resize_frame

# The bytes that each entry of `LongClip.shown` takes, as a Python integer in a list.
INDEX_BYTES = 40


class LongClip(NamedTuple):
    """A clip that is not held in memory. It gives the frames that `read_video` would, one at a time."""

    source: Path | Video
    selection: dict[str, Any]
    """The arguments of `open_part` that select frames and pixels, such as `start`, `crop` and `resize`."""
    shown: Sequence[int]
    """The index of the decoded frame that is shown at each evenly spaced step. Its length is the clip's."""
    fps: float
    begins: float
    """The timestamp of the first frame, in seconds. A file's timestamps need not start at zero."""
    shown_at: float
    """The time of the first frame as a player shows it, counted from the start of the file."""
    pixel_aspect: float
    """The width over the height at which a pixel is shown."""
    shape: tuple[int, ...]
    """The (H, W, C) of a frame as it is read."""
    stored_shape: tuple[int, ...]
    """The (H, W, C) of a frame before it is cropped, resized or made grey."""
    contents: Contents
    """What the file holds beside its frames, such as sound tracks and tags."""
    repeats: Sequence[int] | None = None
    """If duplicates were dropped, the number of the input's steps that each remaining frame lasted."""

    @property
    def name(self) -> str:
        return name_of(self.source)

    def frames(self, steps: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """Decode the clip anew, and yield its frames at these steps, in rising order, or at all steps."""
        wanted = self.shown if steps is None else [self.shown[step] for step in steps]
        resize, last_decoded = self.selection["resize"], -1
        with open_part(self.source, **self.selection) as source:
            for number in wanted:
                if number != last_decoded:  # otherwise the same frame is shown again
                    num_skipped = number - last_decoded - 1
                    pixels = next(itertools.islice(source.frames, num_skipped, None)).pixels
                    if resize:
                        pixels = resize_frame(pixels, resize)
                    last_decoded = number
                yield pixels


def survey(path: Path | Video, selection: dict[str, Any], drop_duplicates: bool) -> LongClip:
    """Decode a clip once to find its length and its timing, and return it as a `LongClip`.

    `selection` holds arguments of `open_part`. With `drop_duplicates`, a second pass finds the frames that
    repeat the one before, which are left out, and the rate is lowered to match.
    """
    with open_part(path, **selection) as source:
        first = next(source.frames)
        times, last = [first.time], first
        for last in source.frames:
            times.append(last.time)
    fps, shown = even_steps(name_of(path), source, times, last.duration, selection["max_frames"], INDEX_BYTES)
    resize = selection["resize"]
    player_zero = source.contents.origin  # the timestamp that a player shows as 0:00
    shown_at = selection["start"] / fps if first.time is None else first.time - player_zero
    clip = LongClip(
        source=path,
        selection=selection,
        shown=shown,
        fps=fps,
        begins=first.time or 0.0,
        shown_at=max(shown_at, 0),
        pixel_aspect=1.0 if resize else first.pixel_aspect,
        shape=resized_shape(first.pixels, resize),
        stored_shape=first.stored_shape,
        contents=source.contents,
    )
    if not drop_duplicates:
        return clip
    kept = np.flatnonzero(~timing.repeated_frames(clip.frames()))
    return clip._replace(
        shown=[shown[step] for step in kept.tolist()],
        fps=fps * len(kept) / len(shown),
        repeats=np.diff(kept, append=len(shown)).tolist(),
    )
