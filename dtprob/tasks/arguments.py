"""The arguments that the tasks share: clips, paths and callbacks."""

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
"""A path, a `Video`, or an array of frames, which is taken to run at 25 a second."""


def as_path(name: str, value: object) -> Path | None:
    if value is not None and not isinstance(value, str | os.PathLike):
        raise InputError(f"`{name}` must be the path of a file to write, not {value!r}")
    return None if value is None else to_path(value)


def as_output(path: PathLike | None, codec: str | None, quality: float | None) -> Output | None:
    if (target := as_path("output", path)) is not None:
        return Output(target, codec, quality)
    if codec is not None or quality is not None:
        raise InputError("`codec` and `quality` apply to a file; give an `output`, or leave them out")
    return None


def path_or_array(value: PathLike | ArrayLike | None) -> Path | ArrayLike | None:
    return Path(value) if isinstance(value, str | os.PathLike) else value


def paths_among(*values: object) -> list[Path]:
    return [value for value in values if isinstance(value, Path)]


def as_video_source(clip: Clip) -> Path | Video:
    """`as_source` for a job that takes video alone. A motion photo then stands for its clip."""
    source = as_source(clip)
    return clip_within(source) if isinstance(source, Path) else source


def as_source(clip: Clip, for_an_image: str = "give (T, H, W) or (T, H, W, C) frames") -> Path | Video:
    """A user's clip as a path, or as a `Video` that has been checked.

    `for_an_image` is the advice to give if the array looks like a single image.
    """
    if isinstance(clip, str | os.PathLike):
        return Path(clip)
    video = clip if isinstance(clip, Video) else Video(clip)  # type: ignore[arg-type]
    frames = as_clip(video.frames, allow_missing=True)
    if frames.shape[2:] == (3, 1):
        raise InputError(f"the clip looks like one colour image; {for_an_image}")
    return Video(frames, check_fps(video.fps), video.pixel_aspect, video.colours)
