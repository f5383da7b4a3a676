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
        # Each stream's lead over the draw's clock is rounded once, so no sample slips, not even in a loop.
        early, late = round((leg.start - time) * step), round((leg.end - time - leg.hop) * step)
        begin, end = round(leg.start * step) - early, round(leg.end * step) - late
        sound = samples.take(np.arange(begin, end) + early, 0, mode="clip")
        if leg.join:
            joined = min(len(sound), round(len(leg.join.share) * step))
            length = min(joined, round(FADE_SECONDS * rate))
            start = round(np.clip(leg.switch * step - length / 2, len(sound) - joined, len(sound) - length))
            second = samples.take(np.arange(begin + start, end) + late, 0, mode="clip")
            second[:length] = crossfade(sound[start : start + length], second[:length], rate)
            sound[start:] = second
        time += leg.hop
        yield sound if time <= count else sound[: max(0, round(count * step) - begin)]
        if time >= count:
            return
