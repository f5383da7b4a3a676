"""Checks and conversions of the arguments that the public tasks share: clips, paths and outputs.

A source is a clip in one of the two forms that tasks work with: a `Path`, or a `Video`, which holds frames
and their rate. In error messages, argument names stand in backticks, so that the command line can turn them
into flags.
"""

import os
from pathlib import Path

from jaxtyping import ArrayLike

from dtprob.core.errors import InputError
from dtprob.core.frames import as_clip
from dtprob.media.clips.reading import Video
from dtprob.media.decoding.motion_photos import clip_within
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import check_fps
from dtprob.media.files.paths import PathLike, to_path

Clip = PathLike | Video | ArrayLike
"""A path, a `Video`, or an array of frames, which is taken to run at 25 frames a second."""


def as_path(name: str, value: object) -> Path | None:
    """Return the path of a file to write, or None if none is given. Errors call the argument `name`."""
    if value is not None and not isinstance(value, str | os.PathLike):
        raise InputError(f"`{name}` must be the path of a file to write, not {value!r}")
    return None if value is None else to_path(value)


def as_output(path: PathLike | None, codec: str | None, quality: float | None) -> Output | None:
    """Combine a path with the settings of its encoder. Return None if nothing is to be written."""
    if (target := as_path("output", path)) is not None:
        return Output(target, codec, quality)
    if codec is not None or quality is not None:
        raise InputError("`codec` and `quality` apply to a file; give an `output`, or leave them out")
    return None


def path_or_array(value: PathLike | ArrayLike | None) -> Path | ArrayLike | None:
    """Turn the name of a file into a `Path`, and return an array or None as it is."""
    return Path(value) if isinstance(value, str | os.PathLike) else value


def paths_among(*values: object) -> list[Path]:
    """Return the values that are paths. These are the input files, which no output may replace."""
    return [value for value in values if isinstance(value, Path)]


def as_video_source(clip: Clip) -> Path | Video:
    """Like `as_source`, for a task that takes only video.

    A motion photo, which is a phone's still image with a short video appended, then stands for that video.
    """
    source = as_source(clip)
    return clip_within(source) if isinstance(source, Path) else source


def as_source(clip: Clip, image_remedy: str = "give (T, H, W) or (T, H, W, C) frames") -> Path | Video:
    """Return a user's clip as a path, or as a `Video` whose frames and rate have been checked.

    `image_remedy` ends the error message if the array looks like a single colour image.
    """
    if isinstance(clip, str | os.PathLike):
        return Path(clip)
    video = clip if isinstance(clip, Video) else Video(clip)  # type: ignore[arg-type]
    frames = as_clip(video.frames, allow_missing=True)
    # `as_clip` takes an (H, W, 3) image for H grey frames that are 3 pixels wide, and returns (H, W, 3, 1).
    if frames.shape[2:] == (3, 1):
        raise InputError(f"the clip looks like one colour image; {image_remedy}")
    return Video(frames, check_fps(video.fps), video.pixel_aspect, video.colours)
