"""The footage's own sound, along the segments of a draw."""

from collections.abc import Iterable, Iterator

import numpy as np

from dtprob.models.stitched.layers import Segment
from dtprob.transforms.crossfade import Samples, crossfade

# Long enough to hide a change of level, and short enough that few beats are heard from both streams.
FADE_SECONDS = 0.4


def segment_sounds(
    samples: Samples, rate: int, fps: float, segments: Iterable[Segment], count: int
) -> Iterator[Samples]:
    """The sound of the first `count` frames, a segment at a time. It fades over when the picture does.

    `samples` begins with the footage's first frame, and reaches the end of its last.
    """
    step, time = rate / fps, 0
    for segment in segments:
        length = round((time + segment.length) * step) - round(time * step)
        start, end = round(segment.start * step), round(segment.end * step)
        sound = samples.take(np.arange(start, start + length), 0, mode="clip")
        # Where the footage plays on, rounding may still leave the two a sample apart, which would click.
        if start + length != end:
            joined = min(length, round((segment.overlap if segment.join else segment.length) * step))
            fade = min(joined, round(FADE_SECONDS * rate))
            first = round(np.clip(_switch_time(segment) * step - fade / 2, length - joined, length - fade))
            second = samples.take(np.arange(end - length + first, end), 0, mode="clip")
            second[:fade] = crossfade(sound[first : first + fade], second[:fade], rate)
            sound[first:] = second
        yield sound[: round(count * step) - round(time * step)]
        if (time := time + segment.length) >= count:
            return


def _switch_time(segment: Segment) -> float:
    """The time within the segment at which the second stream takes over, on average."""
    return segment.length - (segment.overlap * float(segment.join.share.mean()) if segment.join else 0)
