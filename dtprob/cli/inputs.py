"""The inputs and the output of a fit or a draw, be they clips, images or sounds."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dtprob
from dtprob.cli.options import Footage, Reading
from dtprob.cli.terminal import progress, say
from dtprob.errors import InputError, notify
from dtprob.files import IMAGE_SUFFIXES, SOUND_SUFFIXES, check_input

# Clips whose rates differ by less than this share, as 29.97 and 30 do, move alike.
RATE_TOLERANCE = 0.02


class Inputs(NamedTuple):
    kind: str
    signals: list[Any]
    fps: float | None
    """Or a sound's sample rate."""
    footage: tuple[Footage, ...] = ()
    """How each clip was read."""


def read_inputs(paths: list[Path], reading: Reading) -> Inputs:
    first, *others = every = [_read(path, reading) for path in paths]
    for path, other in zip(paths[1:], others, strict=True):
        if other.kind != first.kind:
            raise InputError(
                f"cannot mix the {first.kind} {paths[0]} with the {other.kind} {path}; give one kind"
            )
        if first.kind == "video" and abs(other.fps / first.fps - 1) > RATE_TOLERANCE:  # type: ignore[operator]
            notify(f"{path} runs at {other.fps:.4g} frames a second; the model takes it as {first.fps:.4g}")
    signals = [at_rate_of(first, one) for one in every]
    footage = tuple(clip for one in every for clip in one.footage)
    if reading.stabilize and len({clip.read_shape[1:3] for clip in footage}) == 1:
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


def _read(path: Path, reading: Reading) -> Inputs:
    kind = _stated_kind(path)
    if kind == "sound":
        if reading != Reading(start=reading.start, max_frames=reading.max_frames):
            raise InputError(f"{path} is a sound; of the reading flags, use only --start and --max-frames")
        with progress(f"reading {path}"):
            sound = dtprob.read_sound(path, start=reading.start, max_frames=reading.max_frames)
        return Inputs(kind, [sound.samples], sound.rate)
    if kind == "image":
        return Inputs(kind, [reading.reframe(dtprob.read_image(path))], None)
    video = reading.read(path)
    still = len(video.frames) == 1 and path.suffix.lower() in IMAGE_SUFFIXES
    if still:
        return Inputs("image", [video.frames[0]], None)
    return Inputs("video", [video.frames], video.fps, (video,))


def is_clip(path: Path, reading: Reading) -> bool:
    """Whether `read_inputs` would take the file for video. At most two frames are decoded."""
    if (kind := _stated_kind(path)) is not None or path.suffix.lower() not in IMAGE_SUFFIXES:
        return kind in (None, "video")
    first_two = Reading(start=reading.start, max_frames=min(2, reading.max_frames or 2))
    return len(first_two.read(path).frames) > 1


def _stated_kind(path: Path) -> str | None:
    """What a file is known to be before it is decoded."""
    from dtprob.media.arrays import map_array
    from dtprob.signals import kind_of

    if path.suffix.lower() == ".npy":
        check_input(path)
        return kind_of(map_array(path))
    if path.suffix.lower() not in SOUND_SUFFIXES:
        return None
    from dtprob.media.containers import has_video

    return None if path.suffix.lower() == ".ogg" and has_video(path) else "sound"


def check_draw_output(
    output: Path, inputs: Iterable[Path], kind: str | None = None, fps: float | None = None
) -> None:
    """Before the kind is known, the suffix is taken at its word."""
    from dtprob.media.stills import FORMATS, check_image_output
    from dtprob.media.writing import check_video_output

    suffix = output.suffix.lower()
    kind = kind or ("sound" if suffix in SOUND_SUFFIXES else "image" if suffix in FORMATS else "video")
    if kind == "sound":
        from dtprob.media.sounds import check_sound_output

        check_sound_output(output, inputs, fps and round(fps))  # type: ignore[arg-type]
    else:
        (check_image_output if kind == "image" else check_video_output)(output, inputs)


def write_frames(
    output: Path, chunks: Iterable[Any], count: int, fps: float, kind: str = "video", **film: Any
) -> None:
    """Write the first `count` frames or samples of a stream, with a progress bar.

    `film` holds further arguments of `write_film`.
    """
    import numpy as np

    from dtprob.media.writing import write_film

    def limited() -> Iterator[np.ndarray]:
        left = count
        for chunk in chunks:
            frames = np.asarray(chunk)[:left]
            yield frames
            advance(len(frames))
            left -= len(frames)
            if not left:
                return

    with progress(f"writing {output}", count) as advance:
        if kind == "sound":
            dtprob.write_sound(output, limited(), round(fps))
        else:
            write_film(output, limited(), fps, **film)
    length = f"{count} {'samples' if kind == 'sound' else 'frames'}, {count / fps:.4g} seconds"
    say(f"wrote {output}: {length}" + ", with sound" * bool(film.get("track")))
