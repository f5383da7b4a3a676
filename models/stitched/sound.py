"""The footage's own sound, along the segments of a draw.

The sound jumps wherever the picture does, with a short crossfade around the moment at which the join
switches.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dtprob.models.stitched.layers import Segment
from dtprob.transforms.crossfade import Samples, crossfade

# A fade is long enough to hide a change of level, and short enough that few beats sound from both streams.
FADE_SECONDS = 0.4


def segment_sounds(
    samples: Samples, rate: int, fps: float, segments: Iterable[Segment], count: int
) -> Iterator[Samples]:
    """Yield the sound of the first `count` frames, a segment at a time. It fades when the picture does.

    `samples` begins with the footage's first frame, and reaches the end of its last.
    """
    samples_per_frame = rate / fps
    time = 0
    for segment in segments:
        length = round((time + segment.length) * samples_per_frame) - round(time * samples_per_frame)
        start, end = round(segment.start * samples_per_frame), round(segment.end * samples_per_frame)
        sound = samples.take(np.arange(start, start + length), 0, mode="clip")
        # Where the footage plays on, rounding may still leave the two a sample apart, which would click.
        if start + length != end:
            join_length = min(
                length, round((segment.overlap if segment.join else segment.length) * samples_per_frame)
            )
            fade_length = min(join_length, round(FADE_SECONDS * rate))
            fade_start = round(
                np.clip(
                    _switch_time(segment) * samples_per_frame - fade_length / 2,
                    length - join_length,
                    length - fade_length,
                )
            )
            incoming = samples.take(np.arange(end - length + fade_start, end), 0, mode="clip")
            incoming[:fade_length] = crossfade(
                sound[fade_start : fade_start + fade_length], incoming[:fade_length], rate
            )
            sound[fade_start:] = incoming
        yield sound[: round(count * samples_per_frame) - round(time * samples_per_frame)]
        time += segment.length
        if time >= count:
            return


def _switch_time(segment: Segment) -> float:
    """Return the time within the segment at which the second stream takes over, averaged over the frame."""
    return segment.length - (segment.overlap * float(segment.join.share.mean()) if segment.join else 0)
