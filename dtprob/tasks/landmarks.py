"""Landmark files for a clip that is cut, cropped, resized or steadied, and proposals for frames without any.

A file gives positions in the pixels of the input as it is stored, whatever is done to its frames.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import dtprob
from dtprob.core.errors import InputError, notify
from dtprob.media.annotations.landmarks import check_landmark_output
from dtprob.media.clips.passes import survey
from dtprob.tasks.budget import MB, Cost, check_clip_job
from dtprob.tasks.frontend import progress, report_written
from dtprob.tasks.reading import Footage, Reading

Points = Float[np.ndarray, "T L 2"]

COST = Cost(480 * MB, value=0.5)
# Trackers such as MediaPipe give positions from 0 to 1. They overshoot a little, but stay below this.
NORMALISED = 1.5


class Table(NamedTuple):
    """A landmark file, and how it relates to the footage that was read."""

    points: Points
    """For every frame of the input, with NaN where a frame has none."""
    span: slice
    """The frames that were read."""
    scale: Float[np.ndarray, "2"]
    """A position in the file, times `scale` plus `shift`, is one in the cropped and resized frame."""
    shift: Float[np.ndarray, "2"]

    def in_footage(self, footage: Footage) -> Points:
        points = self.points[self.span] * self.scale + self.shift
        return footage.lock.to_view(points) if footage.lock else points


def count_unlabelled(points: Points) -> int:
    return int(np.isnan(points).all((1, 2)).sum())


def landmarks_of(path: Path, source: Path, reading: Reading, footage: Footage) -> Points:
    """The landmarks in this file, cut, cropped, resized and steadied as the clip was."""
    return _read(path, source, reading, footage).in_footage(footage)


def complete_landmarks(source: Path, given: Path, output: Path, reading: Reading) -> None:
    """Write the `given` landmarks again, with proposals for those missing in the frames that are read."""
    check_landmark_output(output, source, given)
    check_clip_job(COST, source, reading)
    footage = reading.read(source)
    table = _read(given, source, reading, footage)
    with progress("proposing landmarks"):
        proposed = dtprob.propose_landmarks(footage.frames, table.in_footage(footage))
    proposed = footage.lock.from_view(proposed) if footage.lock else proposed
    known = table.points[table.span]
    absent = np.isnan(known)
    table.points[table.span] = np.where(absent, ((proposed - table.shift) / table.scale).round(2), known)
    dtprob.write_landmarks(output, table.points)
    report_written(output, f"{absent[:, 0, 0].sum()} of its frames are model-labelled; correct any, then fit")


def _read(path: Path, source: Path, reading: Reading, footage: Footage) -> Table:
    """Read a landmark file, and work out how its frames and pixels map to the footage's."""
    if reading.drop_duplicates:
        raise InputError("landmarks cannot follow `drop_duplicates`; leave that out")
    shape, size = footage.read_shape, footage.whole_frame[1::-1]
    box = np.array(reading.crop or (0, 0, *size))
    scale, end = shape[2:0:-1] / box[2:], reading.start + shape[0]
    # A clip that `max_frames` cut short may have landmarks beyond its end.
    count = end
    if shape[0] == reading.max_frames:
        labelled = ~np.isnan(dtprob.read_landmarks(path)).all((1, 2))
        count = max(end, len(labelled))
        if not labelled[0] and labelled[1:].all():  # it may count from 1, which the clip's length tells
            count = len(survey(source, Reading(channel=reading.channel).selection(), False).shown)
    points = dtprob.read_landmarks(path, count)
    if 0 < np.nanmax(np.abs(points), initial=0) <= NORMALISED < min(size) / 4:
        notify(
            f"the positions in {path} are all below {NORMALISED}, so they are taken as shares of the frame"
        )
        points = points * size - 0.5
    return Table(points, slice(reading.start, end), scale, (0.5 - box[:2]) * scale - 0.5)
