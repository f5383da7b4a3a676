"""Key frames: the segments of a sample that has to show given source frames at given times.

A segment's first frame is the footage's own, untouched by any join. So the sample is divided into segments
such that one begins at each key frame, and the chain's state there is fixed. The chain is then conditioned on
those states exactly, by passing messages backwards; see `bridges.pinned`.
"""

import itertools
import operator
from collections import Counter

import numpy as np

from dtprob.core.errors import InputError
from dtprob.models.stitched.itinerary import Ends, Itinerary, plan_itinerary

# Key frames that are closer than this leave no time for a join. The footage can only play on between them.
SHORTEST_GAP = 4

Keyframes = dict[int, int]
"""A map from a frame of the sample to a frame of the footage, in order of time."""
Stretch = list[tuple[int, int]]
"""The length and the overlap of each segment from one key frame to the next."""


def check_keyframes(given: object, count: int, clips: tuple[int, ...], ends: Ends) -> Keyframes:
    """Check the user's key frames, and sort them. If there are any, add those that `keep_ends` implies."""
    try:
        keyframes = {operator.index(time): operator.index(frame) for time, frame in given.items()}  # type: ignore[attr-defined]
    except (AttributeError, TypeError):
        raise InputError(
            "`keyframes` must map the draw's frames to the footage's, as in {0: 10}, by whole numbers that "
            f"are not traced; it is {given!r}"
        ) from None
    for time, frame in keyframes.items():
        if not 0 <= time < count:
            raise InputError(
                f"`keyframes` names frame {time} of the draw, which has the frames 0 to {count - 1}"
            )
        if not 0 <= frame < sum(clips):
            raise InputError(
                f"`keyframes` names frame {frame} of the footage, which has the frames 0 to {sum(clips) - 1}"
            )
    if keyframes and ends == "kept":
        for time, frame in ((0, 0), (count - 1, sum(clips) - 1)):
            if keyframes.setdefault(time, frame) != frame:
                raise InputError(
                    f"`keep_ends` and `keyframes` both set frame {time} of the draw; leave one out"
                )
    return dict(sorted(keyframes.items()))


def plan_through(
    keyframes: Keyframes, count: int, overlap: int, clips: tuple[int, ...], loop: bool
) -> Itinerary:
    """Plan segments for at least `count` frames, such that one begins at each key frame.

    A loop must have a key frame at time 0.
    """
    states = _fixed_states(keyframes, count, overlap, clips, loop)
    # Where an end of the sample is free, its state is None. A free last join may run past the end.
    stop = count if count in states else max(count, max(states) + 2 * overlap)
    borders: list[tuple[int, int | None]] = sorted(({0: None, stop: None} | states).items())
    segments: Stretch = []
    pins = {0: states[0]} if 0 in states else {}
    for (begins, first), (next_begins, last) in itertools.pairwise(borders):
        segments += _plan_stretch(next_begins - begins, first, last, overlap, clips)
        if last is not None:
            pins[len(segments)] = last
    # The commonest kind of segment comes first, since the chain is balanced for it.
    kinds = [kind for kind, _ in Counter(segments).most_common()]
    lengths, overlaps = zip(*kinds, strict=True)
    return Itinerary(lengths, overlaps, tuple(map(kinds.index, segments)), "pinned", tuple(pins.items()))


def _fixed_states(
    keyframes: Keyframes, count: int, overlap: int, clips: tuple[int, ...], loop: bool
) -> dict[int, int]:
    """Map each time at which the chain is fixed to its state. The state at `count` follows the last frame."""
    states = dict(keyframes)
    if loop:
        return states | {count: states[0]}
    first_time, first = min(states.items())
    last_time, last = max(states.items())
    # If little time is left before the first key frame, or after the last, the footage just plays on there.
    if first_time < overlap and first_time <= _frames_around(first, clips)[0]:
        states[0] = first - first_time
    if count - last_time <= min(overlap, _frames_around(last, clips)[1]):
        states[count] = last + count - last_time
    return states


def _frames_around(frame: int, clips: tuple[int, ...]) -> tuple[int, int]:
    """Count the frames of a frame's own clip that lie before it, and those from it on."""
    stops = np.cumsum(clips)
    own = min(int(np.searchsorted(stops, frame, "right")), len(clips) - 1)
    return frame - int(stops[own]) + clips[own], int(stops[own]) - frame


def _plan_stretch(
    gap: int, first: int | None, last: int | None, overlap: int, clips: tuple[int, ...]
) -> Stretch:
    """Plan segments of `gap` frames in all, from state `first` to state `last`. None is a free end."""
    after = max(clips) if first is None else _frames_around(first, clips)[1]
    if last is None:
        before = max(clips)
    elif last == 0:
        before = 0
    else:
        before = _frames_around(last - 1, clips)[0] + 1
    if first is not None and first + gap == last and gap <= min(after, 2 * overlap):
        return [(gap, 1)]  # the footage plays on
    if gap < SHORTEST_GAP:
        raise InputError(
            f"`keyframes` leaves {gap} frame{'s' * (gap > 1)} for a join that leads to frame {last} of the "
            f"footage; leave at least {SHORTEST_GAP}, or choose frames that follow on in the footage"
        )
    if min(after, before) < 2:
        raise InputError(
            f"no join can lead {f'away from frame {first}' if after < 2 else f'to frame {last}'} of the "
            "footage, which is at the very edge of its clip; give `keyframes` a frame that is further in"
        )

    def usual(frames: int) -> Stretch:
        plan = plan_itinerary(frames, overlap, min(clips), "kept")
        return [(plan.lengths[kind], plan.overlaps[kind]) for kind in plan.kinds]

    segments = usual(gap)
    if segments[0][0] > after:  # the clip ends too soon after the key frame
        length = min(after, gap - 2)
        segments = [(length, min(length, overlap)), *usual(gap - length)]
    # A join shows the frames that lead up to the next segment, so both have to fit into the clip.
    rooms = [min(clips) - length for length, _ in segments[1:]] + [before]
    return [(length, min(own, room)) for (length, own), room in zip(segments, rooms, strict=True)]
