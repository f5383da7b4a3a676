"""The stretches of time in which `detect` found something, and their table."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.media.files.paths import replacing

# Findings that lie this many seconds apart, or less, belong to one event.
PAUSE = 0.5


class Event(NamedTuple):
    """A stretch of time in which something does not belong."""

    start: float
    """In seconds, as a player shows them."""
    stop: float
    first_frame: int
    """Counted from the first frame of the input, whatever `start` skips."""
    last_frame: int
    largest_share: float
    """The most of the picture that is marked at once."""


def find_events(shares: Sequence[float], begins: float, first_frame: int, fps: float) -> tuple[Event, ...]:
    """Group the frames that have a finding into events.

    `shares` holds the marked share of each frame. The first frame is shown at `begins` seconds, and is
    number `first_frame` of the input.
    """
    marked = np.flatnonzero(shares)
    runs = np.split(marked, np.flatnonzero(np.diff(marked) > 1 + PAUSE * fps) + 1) if len(marked) else []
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
    with replacing(path) as draft, draft.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(Event._fields)
        table.writerows(
            (f"{start:.3f}", f"{stop:.3f}", first, last, f"{share:.3g}")
            for start, stop, first, last, share in events
        )
