"""Reading the inputs of a fit, which may be clips, images or sounds.

The kind is found from the files themselves, and all inputs of one fit must have the same kind. A `Reading`
holds the options that choose which part of a file is read, and whether it is stabilized.
"""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import dtprob
from dtprob.core.errors import InputError, notify
from dtprob.media.decoding.presentation import PLAIN, Presentation
from dtprob.media.files.paths import IMAGE_SUFFIXES, SOUND_SUFFIXES
from dtprob.tasks.frontend import progress
from dtprob.tasks.reading import Footage, Reading

if TYPE_CHECKING:
    import numpy as np

# Clips whose frame rates differ by more than this fraction get a warning. 29.97 and 30 do not.
RATE_TOLERANCE = 0.02


class Inputs(NamedTuple):
    """The decoded inputs of one fit. The rate and the presentation are those of the first file."""

    kind: str
    """One of "video", "image" and "sound"."""
    signals: "list[np.ndarray]"
    """An array for each file: (T, H, W, C) frames, (H, W, C) pixels or (N, channels) samples."""
    fps: float | None
    """The frame rate, or a sound's sample rate. None for an image."""
    footage: tuple[Footage, ...] = ()
    """Each clip or image file as it was read, with its metadata. It is empty for sounds and `.npy` images."""
    presentation: Presentation = PLAIN
    """How the file is stored and shown: the shape of its pixels, its bit depth, or its sample format."""


def read_inputs(paths: list[Path], reading: Reading, as_audio: bool = False) -> Inputs:
    """Read files of one kind. With `as_audio`, a video file stands for its sound track."""
    files = [_read(path, reading, as_audio) for path in paths]
    first, *others = files
    for path, other in zip(paths[1:], others, strict=True):
        if other.kind != first.kind:
            raise InputError(
                f"cannot mix the {first.kind} {paths[0]} with the {other.kind} {path}; give one kind"
            )
        if first.kind == "video" and abs(other.fps / first.fps - 1) > RATE_TOLERANCE:  # type: ignore[operator]
            notify(f"{path} runs at {other.fps:.4g} frames a second; the model takes it as {first.fps:.4g}")
    signals = [at_rate_of(first, file) for file in files]
    footage = tuple(clip for file in files for clip in file.footage)
    sizes_before_stabilizing = {clip.read_shape[1:3] for clip in footage}
    if first.kind == "video" and reading.stabilize and len(sizes_before_stabilizing) == 1:
        # Stabilizing has cropped each clip by a different amount, so all are cut to the smallest size.
        height, width = (min(clip.shape[axis] for clip in signals) for axis in (1, 2))
        signals = [clip[:, :height, :width] for clip in signals]
    return first._replace(signals=signals, footage=footage)


def at_rate_of(first: Inputs, other: Inputs) -> "np.ndarray":
    """Return the signal of `other`. If both are sounds, it is resampled to the rate of `first`."""
    if first.kind == other.kind == "sound" and first.fps != other.fps:
        from scipy.signal import resample_poly

        return resample_poly(other.signals[0], first.fps, other.fps)
    return other.signals[0]


def _read(path: Path, reading: Reading, as_audio: bool) -> Inputs:
    """Read one file as whichever kind of signal it holds. An image file with several frames is a video."""
    from dtprob.media.clips.extents import stated_kind
    from dtprob.media.sound.decoding import speakers_in
    from dtprob.media.sound.speakers import in_standard_layout

    kind = stated_kind(path, as_audio)  # None if only the number of frames can tell
    if kind == "sound":
        # The fields are compared, because the command line passes a subclass, which equals no `Reading`.
        if vars(reading) != vars(Reading(start=reading.start, max_frames=reading.max_frames)):
            raise InputError(f"{path} is a sound; to choose a part of it, use only `start` and `max_frames`")
        with progress(f"reading {path}"):
            sound = dtprob.read_sound(path, start=reading.start, max_frames=reading.max_frames)
        # The channels are put in the usual order of their loudspeakers, which the output will assume.
        samples = in_standard_layout(sound.samples, speakers_in(path))
        return Inputs(kind, [samples], sound.rate, (), Presentation(sample_format=sound.sample_format))
    if kind == "image":  # an image in a `.npy`; those in other formats are read as clips of one frame
        image = reading.reframe(dtprob.read_image(path))
        return Inputs(kind, [image], None, (), Presentation(deep=image.dtype == "uint16"))
    video = reading.read(path)
    is_still = len(video.frames) == 1 and path.suffix.lower() in IMAGE_SUFFIXES
    if is_still:
        return Inputs("image", [video.frames[0]], None, (video,), video.presentation)
    return Inputs("video", [video.frames], video.fps, (video,), video.presentation)


def may_be_clip(path: Path, reading: Reading, as_audio: bool) -> bool:
    """Whether `read_inputs` would take the file for video, as far as that is known without opening a video.

    If a container turns out to hold a sound alone, reading it as a clip raises `NoVideoError`.
    """
    from dtprob.media.clips.extents import extent_of, stated_kind

    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES:
        extent = extent_of(path, reading.selection())
        return extent is not None and extent.kind == "video"
    if as_audio or suffix in (".npy", *SOUND_SUFFIXES):
        return stated_kind(path, as_audio) in (None, "video")
    return True


def is_audio_format(path: Path) -> bool:
    """Whether the suffix is that of a sound file."""
    return path.suffix.lower() in SOUND_SUFFIXES
