"""The command `landmarks`, and landmark files under the reading flags."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.cli.options import Reading, with_groups
from dtprob.cli.terminal import progress
from dtprob.core.errors import InputError, notify
from dtprob.tasks.budget import check_budget
from dtprob.tasks.frontend import report_written
from dtprob.tasks.reading import Footage

# Trackers such as MediaPipe give positions from 0 to 1, and overshoot a little.
NORMALISED = 1.5


@with_groups
def landmarks(
    source: Annotated[Path, Argument(metavar="INPUT", help="A clip.")],
    given: Annotated[Path, Option("--landmarks", metavar="CSV", help="The landmarks of some frames.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CSV", help="Where to write those of all.")],
    reading: Reading,
) -> None:
    """Propose landmarks for the frames that have none."""
    import numpy as np

    from dtprob.media.annotations.landmarks import check_landmark_output

    check_landmark_output(output, source, given)
    check_budget("landmarks", source, reading)
    footage = reading.read(source)
    every, span, scale, shift = _read(given, source, reading, footage)
    points, lock = every[span] * scale + shift, footage.lock
    with progress("proposing landmarks"):
        proposed = dtprob.propose_landmarks(footage.frames, lock.to_view(points) if lock else points)
    proposed = lock.from_view(proposed) if lock else proposed
    absent = np.isnan(every[span])
    every[span] = np.where(absent, ((proposed - shift) / scale).round(2), every[span])
    dtprob.write_landmarks(output, every)
    report_written(output, f"{absent[:, 0, 0].sum()} of its frames are model-labelled; correct any, then fit")


def landmarks_of(path: Path, source: Path, reading: Reading, footage: Footage) -> Any:
    """The landmarks, cut, cropped, resized and steadied as the clip was."""
    every, span, scale, shift = _read(path, source, reading, footage)
    points = every[span] * scale + shift
    return footage.lock.to_view(points) if footage.lock else points


def _read(path: Path, source: Path, reading: Reading, footage: Footage) -> tuple[Any, slice, Any, Any]:
    """All the file's landmarks, the frames that the clip kept, and the scale and shift to its pixels."""
    import numpy as np

    from dtprob.media.clips.passes import survey

    if reading.drop_duplicates:
        raise InputError("landmarks cannot follow --drop-duplicates; leave that flag out")
    shape, size = footage.read_shape, footage.whole_frame[1::-1]
    box = np.array(reading.crop or (0, 0, *size))
    scale, end = shape[2:0:-1] / box[2:], reading.start + shape[0]
    # A clip that --max-frames cut short may have landmarks beyond its end.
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
    return points, slice(reading.start, end), scale, (0.5 - box[:2]) * scale - 0.5
