"""The footage's own sound, along the legs of a draw."""

from collections.abc import Iterable, Iterator

import numpy as np

from dtprob.models.stitched.rendering import Leg
from dtprob.transforms.crossfade import Samples, crossfade

# Long enough to hide a change of level, and short enough that few beats are heard from both streams.
FADE_SECONDS = 0.4


def leg_sounds(samples: Samples, rate: int, fps: float, legs: Iterable[Leg], count: int) -> Iterator[Samples]:
    """The sound of the first `count` frames, a leg at a time. It fades over when the picture does.

    `samples` begins with the footage's first frame, and reaches the end of its last.
    """
    step, time = rate / fps, 0
    for leg in legs:
        length = round((time + leg.hop) * step) - round(time * step)
        start, end = round(leg.start * step), round(leg.end * step)
        sound = samples.take(np.arange(start, start + length), 0, mode="clip")
        # Where the footage plays on, rounding may still leave the two a sample apart, which would click.
        if start + length != end:
            joined = min(length, round((len(leg.join.share) if leg.join else leg.hop) * step))
            fade = min(joined, round(FADE_SECONDS * rate))
            first = round(np.clip(leg.switch * step - fade / 2, length - joined, length - fade))
            second = samples.take(np.arange(end - length + first, end), 0, mode="clip")
            second[:fade] = crossfade(sound[first : first + fade], second[:fade], rate)
            sound[first:] = second
        yield sound[: round(count * step) - round(time * step)]
        if (time := time + leg.hop) >= count:
            return
