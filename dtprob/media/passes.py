"""A clip that is decoded anew for each pass over it, so that memory does not grow with its length."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtprob.media import timing
from dtprob.media.geometry import resize_frame
from dtprob.media.reading import even_steps, open_part

# What the list of frames to show takes for each of them.
INDEX_BYTES = 40


class LongClip(NamedTuple):
    """It gives the frames that `read_video` would, one at a time."""

    path: Path
    selection: dict[str, Any]
    """The arguments of `open_part`."""
    shown: Sequence[int]
    """The number of the decoded frame at each step."""
    fps: float
    begins: float
    pixel_aspect: float

    def frames(self, steps: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        """At these rising steps, or at all."""
        wanted = self.shown if steps is None else [self.shown[step] for step in steps]
        resize, last = self.selection["resize"], -1
        with open_part(self.path, **self.selection) as source:
            for number in wanted:
                if number != last:
                    pixels = next(itertools.islice(source.frames, number - last - 1, None)).pixels
                    pixels, last = resize_frame(pixels, resize) if resize else pixels, number
                yield pixels


def survey(path: Path, selection: dict[str, Any], drop_duplicates: bool) -> LongClip:
    """One pass, for the clip's length and timing."""
    with open_part(path, **selection) as source:
        times, aspects = zip(*((frame.time, frame.pixel_aspect) for frame in source.frames), strict=True)
    fps, shown = even_steps(path, source, list(times), selection["max_frames"], INDEX_BYTES)
    clip = LongClip(path, selection, shown, fps, times[0] or 0.0, 1.0 if selection["resize"] else aspects[0])
    if not drop_duplicates:
        return clip
    kept = list(itertools.compress(shown, ~timing.repeated_frames(clip.frames())))
    return clip._replace(shown=kept, fps=fps * len(kept) / len(shown))
