"""Events, which are the stretches of time in which `detect` found something, and their CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.media.files.paths import atomic_write

# A pause of up to this many seconds, in which nothing is found, does not end an event.
LONGEST_PAUSE_SECONDS = 0.5


class Event(NamedTuple):
    """A stretch of time in which something does not belong."""

    start: float
    """When its first frame appears, in seconds as a player shows them."""
    stop: float
    """When its last frame ends."""
    first_frame: int
    """Its index in the whole input, which also counts any frames that were skipped on reading."""
    last_frame: int
    """The index of its last frame, inclusive."""
    largest_share: float
    """The largest fraction of the pixels that is marked as anomalous in any one of its frames."""


def find_events(shares: Sequence[float], begins: float, first_frame: int, fps: float) -> tuple[Event, ...]:
    """Group the frames that have any marked pixel into events.

    `shares` holds the fraction of each frame's pixels that is marked. The first of those frames is shown at
    `begins` seconds, and is number `first_frame` of the input.
    """
    marked = np.flatnonzero(shares)
    if not len(marked):
        return ()
    # Adjacent frames differ by 1, so a pause has one frame fewer than the difference of the indices.
    after_pauses = np.flatnonzero(np.diff(marked) > 1 + LONGEST_PAUSE_SECONDS * fps) + 1
    runs = np.split(marked, after_pauses)
    return tuple(
        Event(
            begins + first / fps,
            begins + (last + 1) / fps,
            first_frame + first,
            first_frame + last,
            max(shares[first : last + 1]),
        )
        for first, last in (run[[0, -1]].tolist() for run in runs)
    )


def write_events(path: Path, events: Sequence[Event]) -> None:
    """Write the events as a CSV table, with the names of their fields as its header."""
    with atomic_write(path) as draft, draft.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(Event._fields)
        table.writerows(
            (f"{start:.3f}", f"{stop:.3f}", first, last, f"{share:.3g}")
            for start, stop, first, last, share in events
        )
