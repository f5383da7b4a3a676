"""The inputs of a fit, be they clips, images or sounds."""

from pathlib import Path
from typing import Any, NamedTuple

import dtprob
from dtprob.core.errors import InputError, notify
from dtprob.media.decoding.presentation import PLAIN, Presentation
from dtprob.media.files.paths import IMAGE_SUFFIXES, SOUND_SUFFIXES
from dtprob.tasks.frontend import progress
from dtprob.tasks.reading import Footage, Reading

# Clips whose rates differ by less than this share, as 29.97 and 30 do, move alike.
RATE_TOLERANCE = 0.02


class Inputs(NamedTuple):
    kind: str
    signals: list[Any]
    fps: float | None
    """Or a sound's sample rate."""
    footage: tuple[Footage, ...] = ()
    """How each clip or image file was read."""
    presentation: Presentation = PLAIN


def read_inputs(paths: list[Path], reading: Reading, as_audio: bool = False) -> Inputs:
    """Read files of one kind. With `as_audio`, a video file stands for its sound track."""
    first, *others = every = [_read(path, reading, as_audio) for path in paths]
    for path, other in zip(paths[1:], others, strict=True):
        if other.kind != first.kind:
            raise InputError(
                f"cannot mix the {first.kind} {paths[0]} with the {other.kind} {path}; give one kind"
            )
        if first.kind == "video" and abs(other.fps / first.fps - 1) > RATE_TOLERANCE:  # type: ignore[operator]
            notify(f"{path} runs at {other.fps:.4g} frames a second; the model takes it as {first.fps:.4g}")
    signals = [at_rate_of(first, one) for one in every]
    footage = tuple(clip for one in every for clip in one.footage)
    if first.kind == "video" and reading.stabilize and len({clip.read_shape[1:3] for clip in footage}) == 1:
        # Each lock has cropped its clip by another amount.
        height, width = (min(clip.shape[axis] for clip in signals) for axis in (1, 2))
        signals = [clip[:, :height, :width] for clip in signals]
    return first._replace(signals=signals, footage=footage)


def at_rate_of(first: Inputs, other: Inputs) -> Any:
    """The other's signal, resampled if both are sounds."""
    if first.kind == other.kind == "sound" and first.fps != other.fps:
        from scipy.signal import resample_poly

        return resample_poly(other.signals[0], first.fps, other.fps)
    return other.signals[0]


def _read(path: Path, reading: Reading, as_audio: bool) -> Inputs:
    from dtprob.media.clips.extents import stated_kind
    from dtprob.media.sound.decoding import speakers_in
    from dtprob.media.sound.speakers import in_standard_layout

    kind = stated_kind(path, as_audio)
    if kind == "sound":
        if vars(reading) != vars(Reading(start=reading.start, max_frames=reading.max_frames)):
            raise InputError(f"{path} is a sound; to choose a part of it, use only `start` and `max_frames`")
        with progress(f"reading {path}"):
            sound = dtprob.read_sound(path, start=reading.start, max_frames=reading.max_frames)
        samples = in_standard_layout(sound.samples, speakers_in(path))
        return Inputs(kind, [samples], sound.rate, (), Presentation(sample_format=sound.sample_format))
    if kind == "image":
        image = reading.reframe(dtprob.read_image(path))
        return Inputs(kind, [image], None, (), Presentation(deep=image.dtype == "u2"))
    video = reading.read(path)
    still = len(video.frames) == 1 and path.suffix.lower() in IMAGE_SUFFIXES
    if still:
        return Inputs("image", [video.frames[0]], None, (video,), video.presentation)
    return Inputs("video", [video.frames], video.fps, (video,), video.presentation)


def may_be_clip(path: Path, reading: Reading, as_audio: bool) -> bool:
    """Whether `read_inputs` would take the file for video, as far as that is known without opening a video.

    If a container turns out to hold a sound alone, reading it as a clip raises `NoVideoError`.
    """
    from dtprob.media.clips.extents import extent_of, stated_kind

    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES:
        return getattr(extent_of(path, reading.selection()), "kind", "image") == "video"
    if as_audio or suffix in (".npy", *SOUND_SUFFIXES):
        return stated_kind(path, as_audio) in (None, "video")
    return True


def is_audio_format(path: Path) -> bool:
    return path.suffix.lower() in SOUND_SUFFIXES
