"""A clip that is decoded anew for each pass over it, so that memory does not grow with its length."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtprob.media.clips import timing
from dtprob.media.clips.reading import Video, even_steps, name_of, open_part
from dtprob.media.decoding.contents import Contents
from dtprob.media.pixels.geometry import resize_frame

# What the list of frames to show takes for each of them.
INDEX_BYTES = 40


class LongClip(NamedTuple):
    """It gives the frames that `read_video` would, one at a time."""

    source: Path | Video
    selection: dict[str, Any]
    """The arguments of `open_part`."""
    shown: Sequence[int]
    """The number of the decoded frame at each step."""
    fps: float
    begins: float
    """The time of the first frame on the file's clock, in seconds."""
    shown_at: float
    """The same, as a player shows it."""
    pixel_aspect: float
    shape: tuple[int, ...]
    """Of a frame as it is read."""
    stored_shape: tuple[int, ...]
    """Of a frame before it is cropped, resized or made grey."""
    contents: Contents

    @property
    def name(self) -> str:
        return name_of(self.source)

    def frames(self, steps: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """Decode the clip anew, and give its frames at these rising steps, or all of them."""
        wanted = self.shown if steps is None else [self.shown[step] for step in steps]
        resize, last = self.selection["resize"], -1
        with open_part(self.source, **self.selection) as source:
            for number in wanted:
                if number != last:
                    pixels = next(itertools.islice(source.frames, number - last - 1, None)).pixels
                    pixels, last = resize_frame(pixels, resize) if resize else pixels, number
                yield pixels


def survey(path: Path | Video, selection: dict[str, Any], drop_duplicates: bool) -> LongClip:
    """Go through a clip once, to find its length and its timing."""
    with open_part(path, **selection) as source:
        first = next(source.frames)
        times, last = [first.time], first
        for last in source.frames:
            times.append(last.time)
    fps, shown = even_steps(name_of(path), source, times, last.duration, selection["max_frames"], INDEX_BYTES)
    resize, shown_at = (
        selection["resize"],
        selection["start"] / fps if first.time is None else first.time - source.contents.origin,
    )
    shape = (*(resize[::-1] if resize else first.pixels.shape[:2]), first.pixels.shape[2])
    aspect = 1.0 if resize else first.pixel_aspect
    clip = LongClip(
        path,
        selection,
        shown,
        fps,
        first.time or 0.0,
        max(shown_at, 0),
        aspect,
        shape,
        first.stored_shape,
        source.contents,
    )
    if not drop_duplicates:
        return clip
    kept = list(itertools.compress(shown, ~timing.repeated_frames(clip.frames())))
    return clip._replace(shown=kept, fps=fps * len(kept) / len(shown))
