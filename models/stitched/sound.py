"""The footage's own sound, rearranged to follow a sample of the stitched texture.

A sample is a sequence of segments. Each plays the footage from one start frame, and ends in a join: a
transition of `overlap` frames to the footage that leads up to the next segment's start. The sound jumps
wherever the picture does, with a short crossfade around the time at which the picture switches.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dtprob.models.stitched.layers import Segment
from dtprob.transforms.crossfade import Samples, crossfade

# A fade is long enough to hide a change of loudness, and short enough that few beats sound from both sides.
FADE_SECONDS = 0.4


def segment_sounds(
    samples: Samples, rate: int, fps: float, segments: Iterable[Segment], count: int
) -> Iterator[Samples]:
    """Yield the sound of the first `count` frames, a segment at a time. It fades when the picture does.

    `samples` is the footage's sound, at `rate` samples a second. It begins with the footage's first frame,
    and reaches the end of its last.
    """
    samples_per_frame = rate / fps
    frames_done = 0
    for segment in segments:
        # These are in audio samples. The length is a difference of rounded times, so no error accumulates.
        length = round((frames_done + segment.length) * samples_per_frame) - round(
            frames_done * samples_per_frame
        )
        start, end = round(segment.start * samples_per_frame), round(segment.end * samples_per_frame)
        sound = samples.take(np.arange(start, start + length), 0, mode="clip")
        # A segment with no join may need a fade too: rounding can leave its end one audio sample away from
        # the next segment's start, which would click.
        if start + length != end:
            join_length = min(
                length, round((segment.overlap if segment.join else segment.length) * samples_per_frame)
            )
            fade_length = min(join_length, round(FADE_SECONDS * rate))
            # The fade is centred on the switch, as far as it can be while it stays within the join.
            centred_start = _switch_time(segment) * samples_per_frame - fade_length / 2
            fade_start = round(np.clip(centred_start, length - join_length, length - fade_length))
            incoming = samples.take(np.arange(end - length + fade_start, end), 0, mode="clip")
            incoming[:fade_length] = crossfade(
                sound[fade_start : fade_start + fade_length], incoming[:fade_length], rate
            )
            sound[fade_start:] = incoming
        yield sound[: round(count * samples_per_frame) - round(frames_done * samples_per_frame)]
        frames_done += segment.length
        if frames_done >= count:
            return


def _switch_time(segment: Segment) -> float:
    """Return the time within the segment, in frames, at which the picture switches on average.

    `join.share` is the incoming footage's weight at each place and time. So its mean is the fraction of the
    join that lies after the switch.
    """
    return segment.length - (segment.overlap * float(segment.join.share.mean()) if segment.join else 0)
