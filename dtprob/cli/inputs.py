"""The inputs and the output of a fit or a draw, be they clips, images or sounds."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dtprob
from dtprob.cli.options import Footage, Reading
from dtprob.cli.terminal import progress, say
from dtprob.errors import InputError, notify
from dtprob.files import IMAGE_SUFFIXES, SOUND_SUFFIXES
from dtprob.presentation import PLAIN, Presentation

# Clips whose rates differ by less than this share, as 29.97 and 30 do, move alike.
RATE_TOLERANCE = 0.02


class Inputs(NamedTuple):
    kind: str
    signals: list[Any]
    fps: float | None
    """Or a sound's sample rate."""
    footage: tuple[Footage, ...] = ()
    """How each clip was read."""
    presentation: Presentation = PLAIN


def read_inputs(paths: list[Path], reading: Reading, heard: bool = False) -> Inputs:
    """If they are to be `heard`, a clip stands for its sound track."""
    first, *others = every = [_read(path, reading, heard) for path in paths]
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


def _read(path: Path, reading: Reading, heard: bool) -> Inputs:
    from dtprob.media.extents import stated_kind
    from dtprob.media.sound_decoding import speakers_in
    from dtprob.media.speakers import in_standard_layout

    kind = stated_kind(path, heard)
    if kind == "sound":
        if reading != Reading(start=reading.start, max_frames=reading.max_frames):
            raise InputError(f"{path} is a sound; of the reading flags, use only --start and --max-frames")
        with progress(f"reading {path}"):
            sound = dtprob.read_sound(path, start=reading.start, max_frames=reading.max_frames)
        return Inputs(kind, [in_standard_layout(sound.samples, speakers_in(path))], sound.rate)
    if kind == "image":
        image = reading.reframe(dtprob.read_image(path))
        return Inputs(kind, [image], None, (), Presentation(deep=image.dtype == "u2"))
    video = reading.read(path)
    still = len(video.frames) == 1 and path.suffix.lower() in IMAGE_SUFFIXES
    if still:
        return Inputs("image", [video.frames[0]], None, (), video.presentation)
    return Inputs("video", [video.frames], video.fps, (video,), video.presentation)


def is_clip(path: Path, reading: Reading, heard: bool) -> bool:
    """Whether `read_inputs` would take the file for video. Nothing is decoded."""
    from dtprob.media.extents import extent_of, stated_kind

    if (kind := stated_kind(path, heard)) is not None or path.suffix.lower() not in IMAGE_SUFFIXES:
        return kind in (None, "video")
    return getattr(extent_of(path, reading.selection()), "kind", "image") == "video"


def is_heard(path: Path) -> bool:
    return path.suffix.lower() in SOUND_SUFFIXES


def kept_sound(source: Path, output: Path, begins: float, seconds: float) -> Any:
    """The source's sound, for an output that shows the same stretch of time. None if either has none."""
    from dtprob.media.soundtracks import kept_track
    from dtprob.media.writing import holds_sound

    return kept_track(source, begins, seconds) if holds_sound(output) else None


def write_over(output: Path, chunks: Iterable[Any], source: Path, footage: Footage) -> None:
    """Write a changed version of the footage, with its sound."""
    count = len(footage.frames)
    track = kept_sound(source, output, footage.begins, count / footage.fps)
    write_frames(output, chunks, count, footage.fps, presentation=footage.presentation, track=track)


def check_room(output: Path, count: int, frame_values: int, kind: str = "video") -> None:
    from dtprob.media.sounds import check_sound_size
    from dtprob.media.writing import check_video_size

    if kind == "sound":
        check_sound_size(output, count * frame_values)
    else:
        check_video_size(output, count, frame_values)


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
    output: Path,
    chunks: Iterable[Any],
    count: int,
    fps: float,
    kind: str = "video",
    presentation: Presentation = PLAIN,
    **film: Any,
) -> None:
    """Write the first `count` frames or samples of a stream, with a progress bar.

    `film` holds further arguments of `write_film`.
    """
    import numpy as np

    from dtprob.frames import to_levels
    from dtprob.media.sounds import write_chunks
    from dtprob.media.writing import write_film

    as_png = output.suffix.lower() in ("", ".apng")

    def limited() -> Iterator[np.ndarray]:
        left = count
        for chunk in chunks:
            frames = np.asarray(chunk)[:left]
            if left == count:
                check_room(output, count, frames[0].size, kind)
            if as_png:
                yield from (
                    to_levels(frame[None], np.uint16 if presentation.deep else np.uint8) for frame in frames
                )
            else:
                yield frames
            advance(len(frames))
            left -= len(frames)
            if not left:
                return

    with progress(f"writing {output}", count) as advance:
        if kind == "sound":
            write_chunks(output, limited(), round(fps), count)
        else:
            write_film(output, limited(), fps, pixel_aspect=presentation.pixel_aspect, **film)
    length = f"{count} {'samples' if kind == 'sound' else 'frames'}, {count / fps:.4g} seconds"
    say(f"wrote {output}: {length}" + ", with sound" * bool(film.get("track")))
