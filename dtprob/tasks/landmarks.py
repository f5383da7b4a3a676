"""Landmark files for a clip that is cut, cropped, resized or steadied, and proposals for frames without any.

Landmarks are points that are marked in each frame, such as the corners of a face's eyes. A file gives them in
the pixels of the input as it is stored, whatever is done to its frames. A `Reading` holds the options that
cut, crop, resize and steady the input, and `Footage` is the result. If it was steadied, its `lock` holds the
warps between each frame and the one steady view.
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
"""The (x, y) of L landmarks in each of T frames, in pixels."""

# The bytes that proposing landmarks needs: a fixed part, and a part for each channel of each pixel of the
# clip.
COST = Cost(480 * MB, per_value=0.5)
# Trackers such as MediaPipe give positions from 0 to 1. They overshoot a little, but stay below this.
NORMALISED_LIMIT = 1.5
# In a frame with a side of at most this many pixels, such small positions could be real pixel positions.
TINY_SIDE = 6


class LandmarkTable(NamedTuple):
    """A landmark file, and how it relates to the footage that was read."""

    points: Points
    """The landmarks in every frame of the input, with NaN where a frame has none."""
    span: slice
    """The frames that were read."""
    scale: Float[np.ndarray, "2"]
    """A position in the file, times `scale` plus `shift`, is one in the cropped and resized frame."""
    shift: Float[np.ndarray, "2"]

    def in_footage(self, footage: Footage) -> Points:
        """Return the landmarks of the frames that were read, in the footage's own pixels."""
        points = self.points[self.span] * self.scale + self.shift
        return footage.lock.to_view(points) if footage.lock else points


def count_unlabelled(points: Points) -> int:
    """Count the frames that have no landmark at all."""
    return int(np.isnan(points).all((1, 2)).sum())


def aligned_landmarks(path: Path, source: Path, reading: Reading, footage: Footage) -> Points:
    """Read a landmark file, and cut, crop, resize and steady its points as the footage of `source` was."""
    return _read_table(path, source, reading, footage).in_footage(footage)


def complete_landmarks(source: Path, given: Path, output: Path, reading: Reading) -> None:
    """Write the `given` landmarks again, with proposals for those missing in the frames that are read."""
    check_landmark_output(output, source, given)
    check_clip_job(COST, source, reading)
    footage = reading.read(source)
    table = _read_table(given, source, reading, footage)
    with progress("proposing landmarks"):
        proposed = dtprob.propose_landmarks(footage.frames, table.in_footage(footage))
    proposed = footage.lock.from_view(proposed) if footage.lock else proposed
    known = table.points[table.span]
    absent = np.isnan(known)
    in_stored_pixels = ((proposed - table.shift) / table.scale).round(2)
    table.points[table.span] = np.where(absent, in_stored_pixels, known)
    dtprob.write_landmarks(output, table.points)
    num_proposed = absent[:, 0, 0].sum()  # the frames that lacked their first landmark
    report_written(output, f"{num_proposed} of its frames are model-labelled; correct any, then fit")


def _read_table(path: Path, source: Path, reading: Reading, footage: Footage) -> LandmarkTable:
    """Read a landmark file, and work out how its frames and pixels map to the footage's."""
    if reading.drop_duplicates:
        raise InputError("landmarks cannot follow `drop_duplicates`; leave that out")
    num_read, read_height, read_width = footage.read_shape[:3]  # after any crop and resizing
    stored_size = footage.whole_frame[1::-1]  # the (width, height) before them
    span = slice(reading.start, reading.start + num_read)
    # A clip that `max_frames` cut short may have landmarks beyond its end.
    is_cut_short = num_read == reading.max_frames
    count = _count_input_frames(path, source, reading, span.stop) if is_cut_short else span.stop
    points = dtprob.read_landmarks(path, count)
    if 0 < np.nanmax(np.abs(points), initial=0) <= NORMALISED_LIMIT and min(stored_size) > TINY_SIDE:
        notify(
            f"the positions in {path} are all below {NORMALISED_LIMIT}, "
            "so they are taken as shares of the frame"
        )
        # Fractions count from the frame's corner, and pixel positions from the centre of the first pixel.
        points = points * stored_size - 0.5
    crop = np.array(reading.crop or (0, 0, *stored_size))
    crop_corner, crop_size = crop[:2], crop[2:]
    scale = (read_width, read_height) / crop_size
    # Resizing scales about the crop's corner, which lies half a pixel before the first pixel's centre. So p
    # becomes (p - crop_corner + 0.5) scale - 0.5.
    shift = (0.5 - crop_corner) * scale - 0.5
    return LandmarkTable(points, span, scale, shift)


def _count_input_frames(path: Path, source: Path, reading: Reading, frames_read: int) -> int:
    """Return how many frames of landmarks to read from `path`, for a clip that was not read to its end.

    `frames_read` counts from the start of the input to the last frame that was read.
    """
    labelled = ~np.isnan(dtprob.read_landmarks(path)).all((1, 2))
    if not labelled[0] and labelled[1:].all():
        # A file with every frame but frame 0 may number its frames from 1. `read_landmarks` needs the length
        # of the whole clip to tell, so the clip's frames are counted in a pass over it.
        return len(survey(source, Reading(channel=reading.channel).selection(), False).shown)
    return max(frames_read, len(labelled))
