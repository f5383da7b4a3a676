"""Key frames: the segments of a sample that has to show given source frames at given times.

A sample is a sequence of segments. Each plays the footage from one start frame, and ends in a join: a
transition of `overlap` frames to the footage that leads up to the next segment's start. The start frames are
the states of a Markov chain. A time is a frame of the sample, which has `count` frames. `clips` holds the
lengths of the clips, which lie end to end in the footage.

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
# A join needs at least this many frames from the footage that it leaves, and as many from that which it
# enters.
SHORTEST_JOIN = 2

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
    state_at_time = _fixed_states(keyframes, count, overlap, clips, loop)
    # An end of the sample that is not fixed has the state None. If that is the last end, the plan may run
    # past `count`, to leave two joins' time after the last key frame.
    stop = count if count in state_at_time else max(count, max(state_at_time) + 2 * overlap)
    boundaries: list[tuple[int, int | None]] = sorted(({0: None, stop: None} | state_at_time).items())
    segments: Stretch = []
    # This maps the number of a segment to the state at which it must begin.
    pins = {0: state_at_time[0]} if 0 in state_at_time else {}
    for (begins, first), (next_begins, last) in itertools.pairwise(boundaries):
        segments += _plan_stretch(next_begins - begins, first, last, overlap, clips)
        if last is not None:
            pins[len(segments)] = last
    # A kind of segment is a pair of a length and an overlap. The commonest comes first, since the chain's
    # weights are balanced for the first kind.
    kinds = [kind for kind, _ in Counter(segments).most_common()]
    lengths, overlaps = zip(*kinds, strict=True)
    return Itinerary(lengths, overlaps, tuple(map(kinds.index, segments)), "pinned", tuple(pins.items()))


def _fixed_states(
    keyframes: Keyframes, count: int, overlap: int, clips: tuple[int, ...], loop: bool
) -> dict[int, int]:
    """Map each time at which the chain is fixed to its state. The state at `count` follows the last frame."""
    state_at_time = dict(keyframes)
    if loop:
        return state_at_time | {count: state_at_time[0]}
    first_time, first = min(state_at_time.items())
    last_time, last = max(state_at_time.items())
    # If little time is left before the first key frame, or after the last, the footage just plays on there.
    if first_time < overlap and first_time <= _frames_around(first, clips)[0]:
        state_at_time[0] = first - first_time
    if count - last_time <= min(overlap, _frames_around(last, clips)[1]):
        state_at_time[count] = last + count - last_time
    return state_at_time


def _frames_around(frame: int, clips: tuple[int, ...]) -> tuple[int, int]:
    """Count the frames of a frame's own clip that lie before it, and those from it on."""
    clip_ends = np.cumsum(clips)
    clip = min(int(np.searchsorted(clip_ends, frame, "right")), len(clips) - 1)
    return frame - int(clip_ends[clip]) + clips[clip], int(clip_ends[clip]) - frame


def _plan_stretch(
    gap: int, first: int | None, last: int | None, overlap: int, clips: tuple[int, ...]
) -> Stretch:
    """Plan segments of `gap` frames in all, from state `first` to state `last`. None is a free end."""
    # The frames of footage that can play from `first` on, and those that can lead up to `last`.
    frames_after = max(clips) if first is None else _frames_around(first, clips)[1]
    if last is None:
        frames_before = max(clips)
    elif last == 0:
        frames_before = 0
    else:
        frames_before = _frames_around(last - 1, clips)[0] + 1
    if first is not None and first + gap == last and gap <= min(frames_after, 2 * overlap):
        return [(gap, 1)]  # The footage plays on, and an overlap of 1 means no join.
    if gap < SHORTEST_GAP:
        raise InputError(
            f"`keyframes` leaves {gap} frame{'s' * (gap > 1)} for a join that leads to frame {last} of the "
            f"footage; leave at least {SHORTEST_GAP}, or choose frames that follow on in the footage"
        )
    if min(frames_after, frames_before) < SHORTEST_JOIN:
        where = f"away from frame {first}" if frames_after < SHORTEST_JOIN else f"to frame {last}"
        raise InputError(
            f"no join can lead {where} of the footage, which is at the very edge of its clip; give "
            "`keyframes` a frame that is further in"
        )

    def divide(frames: int) -> Stretch:
        """Divide this many frames into segments, as for any sample with both ends fixed."""
        plan = plan_itinerary(frames, overlap, min(clips), "kept")
        return [(plan.lengths[kind], plan.overlaps[kind]) for kind in plan.kinds]

    segments = divide(gap)
    # If the clip ends before the first segment would, a shorter segment comes first.
    if segments[0][0] > frames_after:
        length = min(frames_after, gap - SHORTEST_JOIN)
        segments = [(length, min(length, overlap)), *divide(gap - length)]
    # A join shows the frames that lead up to the next segment, so both have to fit into the clip.
    rooms = [min(clips) - length for length, _ in segments[1:]] + [frames_before]
    return [(length, min(wanted, room)) for (length, wanted), room in zip(segments, rooms, strict=True)]
