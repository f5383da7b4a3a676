"""`detect`: what does not belong in a clip of one view."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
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
from dtprob.media.files.paths import PathLike, check_apart, check_input, check_output, check_space, replacing
from dtprob.tasks.arguments import Clip, as_output, as_path, as_video_source, path_or_array, paths_among
from dtprob.tasks.events import Event, find_events, write_events
from dtprob.tasks.frontend import FRONTEND, Callback, progress, remark, report_written, reporting_to
from dtprob.tasks.masks import mask_of
from dtprob.tasks.outputs import extras_of_overlay, write_frames
from dtprob.tasks.reading import Footage, Reading
from dtprob.tasks.surveillance import Judged, check_detection, judge, learn_view


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """What `detect` has found. Its maps have the input's own size, whatever `crop` and `resize` say."""

    mask: np.ndarray | None
    """(T, H, W), True where something does not belong. None if there was an `output`."""
    scores: np.ndarray | None
    """(T, H, W), which exceed the threshold there. None if there was an `output`."""
    events: tuple[Event, ...]
    """The stretches of time with a finding, each with `start` and `stop` in seconds."""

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

    From `resize` on, the arguments are those of `read_video`.

    Args:
        clip: a path, a `Video`, or an array of frames, which is taken to run at 25 a second.
        normal: clips of the same view as it should be. By default the clip itself serves.
        ignore: an image file, or (H, W) booleans of the input's size. What is marked in it is left out.
        tight: mark each thing's own outline. By default the mask adds its shadow and a margin, for `inpaint`.
        threshold: above 1 less is marked, and below 1 more.
        stabilize: follow the camera if it shakes.
        output: a file to write in constant memory: `.npy` for the mask, or a video for the marked clip.
        codec, quality: of such a video, as for `write_video`.
        scores: a `.npy` file for the scores.
        events: a `.csv` file for the events.
        callback: called with a stage's name, the steps of it that are done, and their total or None.
    """
    threshold, source, left_out = (
        check_positive("`threshold`", threshold),
        as_video_source(clip),
        path_or_array(ignore),
    )
    teachers = [as_video_source(each) for each in _as_list(normal)]
    files = {
        name: as_path(name, path)
        for name, path in {"output": output, "scores": scores, "events": events}.items()
    }
    target = as_output(output, codec, quality)
    _check_outputs(target, files, paths_among(source, left_out, *teachers))
    if isinstance(left_out, Path):
        check_input(left_out)
    reading = Reading(resize, crop, start, max_frames, grey, channel, drop_duplicates)
    check_detection(source, reading)
    with reporting_to(callback):
        with progress("learning what is normal"):
            judged = survey(source, reading.selection(), drop_duplicates)
            _check_room(judged, files)
            is_video = target is not None and target.suffix != ".npy"
            extras = extras_of_overlay(target, source, _as_footage(judged)) if target and is_video else None
            whole = reading.selection() | {"start": 0, "max_frames": None}
            surveyed = [survey(each, whole, drop_duplicates) for each in teachers]
            detector, framing = learn_view(judged, surveyed, _ignored(left_out, reading, judged), stabilize)
        if framing.view is not None:
            remark("the camera moves, and is followed")
        if detector.crowd is not None:
            remark("this is a crowd, so only unusual motion is marked")
        FRONTEND.get().begin_stream()
        found = _deliver(
            judge(judged, detector, framing, threshold, bool(tight)), judged, target, extras, files["scores"]
        )
        if files["events"] is not None:
            write_events(files["events"], found.events)
            report_written(files["events"])
    return found


def _as_list(normal: Sequence[Clip] | Clip | None) -> Sequence[Clip]:
    """A list of single frames is one clip."""
    if normal is None:
        return []
    if isinstance(normal, list | tuple) and (
        not normal or is_several(normal) or not hasattr(normal[0], "shape")
    ):
        return normal
    return [normal]  # type: ignore[list-item]


def _check_outputs(output: Output | None, files: dict[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, what could not be written."""
    given = {name: path for name, path in files.items() if path is not None}
    for name, path in given.items():
        if output is not None and name == "output":
            check_video_output(output, inputs)
            continue
        if path.suffix.lower() != (suffix := ".npy" if name == "scores" else ".csv"):
            raise FileError(f"{name} are written as {suffix}, unlike {path}; change its suffix")
        check_output(path, inputs)
    for (_, first), (name, second) in itertools.combinations(given.items(), 2):
        check_apart(f"`{name}`", second, first)


def _check_room(clip: LongClip, files: dict[str, Path | None]) -> None:
    pixels, output = len(clip.shown) * clip.stored_shape[0] * clip.stored_shape[1], files["output"]
    if output is None:
        check_memory(f"the mask and the scores of {len(clip.shown)} frames", 5 * pixels, "give an `output`")
    elif output.suffix.lower() == ".npy":
        check_space(output, pixels)
    if files["scores"] is not None:
        check_space(files["scores"], 4 * pixels)


def _as_footage(clip: LongClip) -> Footage:
    """Its description, without any frames."""
    shapes = (len(clip.shown), *clip.shape), clip.stored_shape
    return Footage(None, clip.fps, clip.begins, *shapes, Presentation(clip.pixel_aspect), clip.contents)


def _ignored(given: Path | ArrayLike | None, reading: Reading, clip: LongClip) -> np.ndarray | None:
    """The (H, W) mask of what is to be left out, cropped and resized as the frames are."""
    if given is None:
        return None
    mask = mask_of(given, reading, _as_footage(clip), fixed=True)[0].any(-1)
    if mask.all():
        raise InputError("`ignore` marks every pixel; in it, non-zero is left out and zero is watched")
    return mask


def _deliver(
    results: Iterator[Judged],
    clip: LongClip,
    output: Output | None,
    extras: Extras | None,
    scores: Path | None,
) -> Detection:
    """Write the results as they come, or without an `output` keep them."""
    count, shares = len(clip.shown), []
    with ExitStack() as files:
        add_scores = scores and files.enter_context(row_writer(files.enter_context(replacing(scores))))

        def noted() -> Iterator[Judged]:
            for result in results:
                shares.append(int(np.count_nonzero(result.mask)) / result.mask.size)
                if add_scores:
                    add_scores(_in_input(result.scores, clip)[None])
                yield result

        maps: tuple[np.ndarray | None, np.ndarray | None] = None, None
        if output is None:
            maps = _gathered(noted(), clip)
        elif output.suffix == ".npy":
            with replacing(output.path) as draft, progress(f"writing {output}", count) as advance:
                write_rows(draft, (advance(1) or _in_input(each.mask, clip)[None] for each in noted()), "|b1")  # type: ignore[func-returns-value]
            report_written(output.path, f"a mask of {count} frames")
        else:
            frames = (marked(each.frame, each.mask)[None] for each in noted())
            write_frames(output, frames, count, clip.fps, extras)
    return Detection(*maps, events=find_events(shares, clip.shown_at, clip.selection["start"], clip.fps))


def _gathered(results: Iterator[Judged], clip: LongClip) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(clip.shown), *clip.stored_shape[:2])
    masks, scores = np.empty(shape, bool), np.empty(shape, np.float32)
    with progress("judging", shape[0]) as advance:
        for time, result in enumerate(results):
            masks[time], scores[time] = _in_input(result.mask, clip), _in_input(result.scores, clip)
            advance(1)
    return masks, scores


def _in_input(values: np.ndarray, clip: LongClip) -> np.ndarray:
    """A map of the frame as it was read, at its place in the input's own frame."""
    shape = clip.stored_shape[:2]
    x, y, width, height = clip.selection["crop"] or (0, 0, shape[1], shape[0])
    if values.shape == shape == (height, width):
        return values
    whole, resized = np.zeros(shape, values.dtype), cv2.resize(values.astype(np.float32), (width, height))
    whole[y : y + height, x : x + width] = resized >= 0.5 if values.dtype == bool else resized
    return whole
