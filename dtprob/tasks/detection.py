"""The task `detect`: marking what does not belong in a clip of one view.

A detector learns the view from normal footage, and then judges the clip one frame at a time. The clip is
decoded anew for each pass, and is never held whole. This module checks the arguments and delivers the
results, and `surveillance` runs the detector.

A `LongClip` is such a clip on disk, which `survey` describes in a first pass. Its `shown` has one entry for
each frame, its `shape` is a frame's (H, W, C) as it is read, and its `stored_shape` is that before `crop` and
`resize`. A video output's extras are what it takes over from the input beside the frames, such as sound and
tags.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import ArrayLike

from dtprob.core.checks import check_memory, check_positive, known_keywords
from dtprob.core.errors import FileError, InputError
from dtprob.core.frames import is_several
from dtprob.media.annotations.labels import marked
from dtprob.media.clips.passes import LongClip, survey
from dtprob.media.decoding.arrays import row_writer, write_rows
from dtprob.media.decoding.presentation import Presentation
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import check_video_output
from dtprob.media.files.paths import (
    PathLike,
    atomic_write,
    check_different_files,
    check_input,
    check_output,
    check_space,
)
from dtprob.tasks.arguments import Clip, as_output, as_path, as_video_source, path_or_array, paths_among
from dtprob.tasks.events import Event, find_events, write_events
from dtprob.tasks.frontend import FRONTEND, Callback, progress, remark, report_written, reporting_to
from dtprob.tasks.masks import aligned_mask
from dtprob.tasks.outputs import extras_of_overlay, write_frames
from dtprob.tasks.reading import Footage, Reading
from dtprob.tasks.surveillance import Judged, check_detection, judge, learn_view

# The bytes for each pixel of the results, which are a boolean mask and float32 scores.
MASK_BYTES = 1
SCORE_BYTES = 4
# The type of a boolean, as the header of a `.npy` file spells it.
NPY_BOOLEAN = "|b1"

AtInputSize = Callable[[np.ndarray], np.ndarray]
"""Brings one frame's mask or scores from the size that was read to the input's own."""


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """What `detect` has found. Its arrays have the input's own size, whatever `crop` and `resize` say."""

    mask: np.ndarray | None
    """(T, H, W), True where something does not belong. None if there was an `output`."""
    scores: np.ndarray | None
    """(T, H, W) anomaly scores, which exceed `threshold` at anomalies. None if there was an `output`."""
    events: tuple[Event, ...]
    """The stretches of time in which something was found, each with `start` and `stop` in seconds."""

    def __repr__(self) -> str:
        shape = None if self.mask is None else list(self.mask.shape)
        return f"Detection(mask={shape}, {len(self.events)} events)"


@known_keywords
def detect(
    clip: Clip,
    *,
    normal: Sequence[Clip] | Clip | None = None,
    ignore: PathLike | ArrayLike | None = None,
    tight: bool = False,
    threshold: float = 1.0,
    stabilize: bool = True,
    output: PathLike | None = None,
    codec: str | None = None,
    quality: float | None = None,
    scores: PathLike | None = None,
    events: PathLike | None = None,
    resize: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    start: int = 0,
    max_frames: int | None = None,
    grey: bool = False,
    channel: int | None = None,
    drop_duplicates: bool = False,
    callback: Callback | None = None,
) -> Detection:
    """Mark what does not belong: a thing before a still or a moving background, or an odd motion in a crowd.

    The arguments from `resize` to `drop_duplicates` are those of `read_video`.

    Args:
        clip: a path, a `Video`, or an array of frames, which is taken to run at 25 frames a second.
        normal: clips of the same view as it should be. By default the clip itself serves.
        ignore: an image file, or (H, W) booleans of the input's size. Non-zero pixels are never marked.
        tight: mark each thing's own outline. By default the mask adds its shadow and a margin, for `inpaint`.
        threshold: the score from which a pixel is marked. Raise it to mark less, or lower it to mark more.
        stabilize: compensate for the camera's motion if it shakes. The results are in the input's own frames.
        output: a file to write in constant memory: `.npy` for the mask, or a video for the marked clip.
        codec, quality: the settings of such a video, as for `write_video`.
        scores: a `.npy` file for the scores.
        events: a `.csv` file for the events.
        callback: called with a stage's name, the steps of it that are done, and their total or None.
    """
    threshold = check_positive("`threshold`", threshold)
    source = as_video_source(clip)
    ignore_mask = path_or_array(ignore)
    normal_sources = [as_video_source(each) for each in _as_list(normal)]
    files = {
        name: as_path(name, path)
        for name, path in {"output": output, "scores": scores, "events": events}.items()
    }
    target = as_output(output, codec, quality)
    _check_outputs(target, files, paths_among(source, ignore_mask, *normal_sources))
    if isinstance(ignore_mask, Path):
        check_input(ignore_mask)
    reading = Reading(resize, crop, start, max_frames, grey, channel, drop_duplicates)
    check_detection(source, reading)
    with reporting_to(callback):
        with progress("learning what is normal"):
            surveyed = survey(source, reading.selection(), drop_duplicates)
            _check_room(surveyed, files)
            extras = None
            if target is not None and target.suffix != ".npy":
                extras = extras_of_overlay(target, source, _as_footage(surveyed))
            # Normal clips are cropped and resized like the clip, but are used in their whole length.
            whole = reading.selection() | {"start": 0, "max_frames": None}
            normal_clips = [survey(each, whole, drop_duplicates) for each in normal_sources]
            as_stored = surveyed._replace(shape=surveyed.stored_shape)
            ignored_in_input = _ignored_pixels(ignore_mask, Reading(), as_stored)
            ignored = _ignored_pixels(ignored_in_input, reading, surveyed)
            detector, framing = learn_view(surveyed, normal_clips, ignored, stabilize)
        if framing.view is not None:  # the frames are warped to one fixed view
            remark("the camera moves, and is followed")
        if detector.crowd is not None:  # the normal footage is itself full of moving objects
            remark("this is a crowd, so only unusual motion is marked")
        FRONTEND.get().begin_stream()  # lets the command line tune its memory allocator for a long stream
        results = judge(surveyed, detector, framing, threshold, bool(tight))
        at_input_size = partial(_at_input_size, surveyed, ignored_in_input)
        found = _deliver(results, surveyed, at_input_size, target, extras, files["scores"])
        if files["events"] is not None:
            write_events(files["events"], found.events)
            report_written(files["events"])
    return found


def _as_list(normal: Sequence[Clip] | Clip | None) -> Sequence[Clip]:
    """Return `normal` as a list of clips. A list of single frames counts as one clip."""
    if normal is None:
        return []
    if isinstance(normal, list | tuple):
        # `is_several` tells a list of whole clips from a list of frames, by the shapes.
        is_frames = len(normal) > 0 and hasattr(normal[0], "shape") and not is_several(normal)
        if not is_frames:
            return normal
    return [normal]  # type: ignore[list-item]


def _check_outputs(output: Output | None, files: dict[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, files that could not be written. `files` has each path by its keyword."""
    given = {name: path for name, path in files.items() if path is not None}
    for name, path in given.items():
        if output is not None and name == "output":
            check_video_output(output, inputs)
            continue
        suffix = ".npy" if name == "scores" else ".csv"
        if path.suffix.lower() != suffix:
            raise FileError(f"{name} are written as {suffix}, unlike {path}; change its suffix")
        check_output(path, inputs)
    for (_, first), (name, second) in itertools.combinations(given.items(), 2):
        check_different_files(f"`{name}`", second, first)


def _check_room(clip: LongClip, files: dict[str, Path | None]) -> None:
    """Refuse a mask and scores that would not fit in memory, or on the disk if they go to files."""
    count, output = len(clip.shown), files["output"]
    pixels = count * clip.stored_shape[0] * clip.stored_shape[1]
    if output is None:
        needed = (MASK_BYTES + SCORE_BYTES) * pixels
        check_memory(f"the mask and the scores of {count} frames", needed, "give an `output`")
    elif output.suffix.lower() == ".npy":
        check_space(output, MASK_BYTES * pixels)
    if files["scores"] is not None:
        check_space(files["scores"], SCORE_BYTES * pixels)


def _as_footage(clip: LongClip) -> Footage:
    """Describe the clip as `Footage` without any frames, which is enough to align masks and sound with it."""
    return Footage(
        frames=np.empty((0, *clip.shape), np.uint8),
        fps=clip.fps,
        begins=clip.begins,
        read_shape=(len(clip.shown), *clip.shape),
        whole_frame=clip.stored_shape,
        presentation=Presentation(clip.pixel_aspect),
        contents=clip.contents,
    )


def _ignored_pixels(given: Path | ArrayLike | None, reading: Reading, clip: LongClip) -> np.ndarray | None:
    """Return the (H, W) mask of what is to be left out, cropped and resized as the frames are."""
    if given is None:
        return None
    (with_channels,) = aligned_mask(given, reading, _as_footage(clip), fixed=True)  # (H, W, C)
    mask = with_channels.any(-1)
    if mask.all():
        raise InputError("`ignore` marks every pixel; in it, non-zero is left out and zero is watched")
    return mask


def _deliver(
    results: Iterator[Judged],
    clip: LongClip,
    at_input_size: AtInputSize,
    output: Output | None,
    extras: Extras | None,
    scores: Path | None,
) -> Detection:
    """Write the results as they come, or keep them if there is no `output`, and group them into events.

    `results` yields each frame with its mask and scores, and can be iterated only once. So the file `scores`
    is written during the same pass as the output.
    """
    count = len(clip.shown)
    marked_shares: list[float] = []
    with ExitStack() as files:
        add_scores = None
        if scores is not None:
            draft = files.enter_context(atomic_write(scores))  # a temporary path, renamed on success
            add_scores = files.enter_context(row_writer(draft))

        def recorded() -> Iterator[Judged]:
            """Pass the results on, while noting the fraction of each frame that is marked, and its scores."""
            for result in results:
                marked_shares.append(int(np.count_nonzero(result.mask)) / result.mask.size)
                if add_scores is not None:
                    add_scores(at_input_size(result.scores)[None])
                yield result

        all_masks, all_scores = None, None
        if output is None:
            all_masks, all_scores = _collect(recorded(), clip, at_input_size)
        elif output.suffix == ".npy":
            _write_mask(output, recorded(), clip, at_input_size)
        else:
            frames = (marked(each.frame, each.mask)[None] for each in recorded())
            write_frames(output, frames, count, clip.fps, extras)
            # The reader of a pipe may have left early, but the events and the scores cover the whole clip.
            deque(recorded(), maxlen=0)
    return Detection(all_masks, all_scores, _events_in_input(marked_shares, clip))


def _events_in_input(shares: Sequence[float], clip: LongClip) -> tuple[Event, ...]:
    """Find the events, in the input's own times and frame numbers, which count any dropped duplicates."""
    fps = clip.fps
    if clip.repeats is not None:
        fps *= sum(clip.repeats) / len(clip.repeats)
        shares = np.repeat(shares, clip.repeats).tolist()
    return find_events(shares, clip.shown_at, clip.selection["start"], fps)


def _write_mask(
    output: Output, results: Iterator[Judged], clip: LongClip, at_input_size: AtInputSize
) -> None:
    """Write the masks to a `.npy` file of (T, H, W) booleans, one frame at a time."""
    count = len(clip.shown)
    with atomic_write(output.path) as draft, progress(f"writing {output}", count) as advance:

        def masks() -> Iterator[np.ndarray]:
            for result in results:
                advance(1)
                yield at_input_size(result.mask)[None]

        write_rows(draft, masks(), NPY_BOOLEAN)
    report_written(output.path, f"a mask of {count} frames")


def _collect(
    results: Iterator[Judged], clip: LongClip, at_input_size: AtInputSize
) -> tuple[np.ndarray, np.ndarray]:
    """Gather the masks and the scores of all frames into two (T, H, W) arrays."""
    shape = (len(clip.shown), *clip.stored_shape[:2])
    masks, scores = np.empty(shape, bool), np.empty(shape, np.float32)
    with progress("judging", shape[0]) as advance:
        for time, result in enumerate(results):
            masks[time] = at_input_size(result.mask)
            scores[time] = at_input_size(result.scores)
            advance(1)
    return masks, scores


def _at_input_size(clip: LongClip, ignored: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Undo `resize` and `crop` for a mask or scores. It is zero outside the crop, and where `ignored`."""
    shape = clip.stored_shape[:2]
    x, y, width, height = clip.selection["crop"] or (0, 0, shape[1], shape[0])
    if values.shape == shape == (height, width):
        return values
    resized = cv2.resize(values.astype(np.float32), (width, height))
    whole = np.zeros(shape, values.dtype)
    # Interpolation has turned a mask into fractions from 0 to 1, so it is rounded again.
    whole[y : y + height, x : x + width] = resized >= 0.5 if values.dtype == bool else resized
    if ignored is not None:  # interpolation spreads values a little way into it
        whole[ignored] = 0
    return whole
