"""Checking and writing the output of a task, be it a clip, an image or a sound."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from dtprob.core.errors import InputError
from dtprob.core.frames import to_levels
from dtprob.media.clips.reading import Video, name_of
from dtprob.media.clips.stills import FORMATS, check_image_output, write_image
from dtprob.media.decoding.containers import describe_file
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.presentation import PLAIN, Presentation
from dtprob.media.encoding.carrying import Stretch, carry, notify_of_losses, tag_losses, without_place
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import (
    DEEP_IMAGES,
    check_video_output,
    check_video_size,
    each_frame,
    write_film,
)
from dtprob.media.files.paths import DIVERTED, SOUND_SUFFIXES
from dtprob.media.pixels.alpha import has_alpha, straightened
from dtprob.media.sound.files import check_sound_output, check_sound_size, write_chunks
from dtprob.media.sound.tracks import Track, kept_track
from dtprob.tasks.frontend import progress, report_written
from dtprob.tasks.lengths import ENDLESS, MOST_FRAMES
from dtprob.tasks.reading import Footage, Keeping


def kind_by_suffix(output: Output) -> str:
    """What the output is taken for before the input is known. WebP may yet turn out to be a video."""
    return "sound" if output.suffix in SOUND_SUFFIXES else "image" if output.suffix in FORMATS else "video"


def check_draw_output(output: Output, inputs: Iterable[Path], kind: str | None = None) -> None:
    """Refuse an output that could not be written, or could not hold this kind of signal."""
    if kind is None and output.container is not None:
        kind = "video"
    kind = kind or kind_by_suffix(output)
    if kind == "video":
        check_video_output(output, inputs)
        return
    if output.codec is not None or output.quality is not None:
        raise InputError(f"`codec` and `quality` apply to video, and not to {kind}s; leave them out")
    (check_sound_output if kind == "sound" else check_image_output)(output.path, inputs)


def check_room(output: Output, count: int, frame_values: int, kind: str = "video") -> None:
    """Refuse a draw that is too long for a file, or for the disk."""
    if output.is_stream:
        return
    if kind == "sound":
        check_sound_size(output.path, count * frame_values)
        return
    check_video_size(output, count, frame_values)
    if count > MOST_FRAMES:
        raise InputError(
            f"a file can have at most {MOST_FRAMES:,} frames, not {count:,}; ask for fewer, or use `forever`"
        )


def keeping_for(output: Output | None, source: Path | Video) -> Keeping:
    """What a job that copies its footage should read, so that its output gets all that it can hold."""
    if output is None:
        return Keeping(hdr=isinstance(source, Video))  # frames in memory stay in the colours that they have
    return Keeping(output.holds_alpha, output.holds_colours)


def extras_for(
    output: Output, source: Path | Video, footage: Footage, tracks: Sequence[Track] = ()
) -> Extras:
    """What an output of new frames takes over from the footage that they were learnt from.

    Call it before the work, since it also refuses frames that the output cannot hold.
    """
    return _carried(output, source, footage, tracks, None)


def extras_in_step(output: Output, source: Path | Video, footage: Footage) -> Extras:
    """Like `extras_for`, for an output that shows the footage frame for frame.

    Such an output can also keep the footage's sound, subtitles and chapters.
    """
    if not isinstance(source, Path):
        return extras_for(output, source, footage)
    stretch = Stretch(source, footage.begins, footage.read_shape[0] / footage.fps)
    sounds = footage.contents.sounds if output.sound_codec else ()
    tracks = [track for sound in sounds if (track := kept_track(source, sound, *stretch[1:]))]
    return _carried(output, source, footage, tracks, stretch)


def extras_of_overlay(output: Output, source: Path | Video, footage: Footage) -> Extras:
    """Like `extras_in_step`, for marks that are drawn over the footage.

    Such a clip is only for looking at, so it has 8 bits, no HDR and no alpha.
    """
    contents = footage.contents._replace(deep=False, alpha=False, colours=None)
    presentation = footage.presentation._replace(deep=False)
    return extras_in_step(output, source, footage._replace(contents=contents, presentation=presentation))


def _carried(
    output: Output, source: Path | Video, footage: Footage, tracks: Sequence[Track], stretch: Stretch | None
) -> Extras:
    height, width = (footage.read_shape if footage.lock is None else footage.frames.shape)[1:3]
    output.check_frames(width, height, footage.fps, footage.presentation.pixel_aspect)
    extras, with_alpha = (
        Extras(footage.presentation, footage.colours, tuple(tracks)),
        footage.alpha is not None,
    )
    return carry(
        name_of(source), footage.contents, output, footage.fps, extras, with_alpha=with_alpha, stretch=stretch
    )


def write_frames(
    output: Output,
    chunks: Iterable[ArrayLike],
    count: int,
    fps: float,
    extras: Extras | None = None,
    packed: bool = False,
) -> None:
    """Write the first `count` frames of a stream, with a progress bar.

    Frames of four channels have premultiplied alpha. `packed` is as for `encode`.
    """
    extras = extras or Extras()
    levels = np.uint16 if extras.presentation.deep else np.uint8

    def as_stored(frame: np.ndarray) -> np.ndarray:
        if has_alpha(frame):
            return straightened(frame, levels)
        return frame if output.suffix == ".npy" or packed else to_levels(frame, levels)

    with closing(_limited(output, chunks, count, "video")) as limited:
        frames = each_frame(limited, allow_missing=output.suffix == ".npy")
        write_film(output, map(as_stored, frames), fps, extras, packed)
    _report(output, f"{count} frames, {count / fps:.4g} seconds" + ", with sound" * bool(extras.tracks))


def write_samples(
    output: Output,
    chunks: Iterable[ArrayLike],
    count: int,
    rate: float,
    presentation: Presentation = PLAIN,
    source: Path | None = None,
) -> None:
    """Write the first `count` samples of a stream, with the tags of the `source` that it was learnt from."""
    contents = Contents() if source is None else describe_file(source)
    tags = without_place(dict(contents.all_tags()))
    with closing(_limited(output, chunks, count, "sound")) as samples:
        write_chunks(output.path, samples, round(rate), count, presentation.sample_format, tags)
    if not output.is_stream:
        held = describe_file(DIVERTED.get(output.path, output.path)) if tags else Contents()
        further = ["its further sound tracks"] * (len(contents.sounds) > 1)
        notify_of_losses(output, str(source), tag_losses(list(tags.items()), held, contents) + further)
    _report(output, f"{count} samples, {count / rate:.4g} seconds")


def _limited(
    output: Output, chunks: Iterable[ArrayLike], count: int, kind: str
) -> Generator[np.ndarray, None, None]:
    left = count
    with progress(f"writing {output}", None if count == ENDLESS else count) as advance:
        for chunk in chunks:
            part = np.asarray(chunk)[:left]
            if left == count:
                check_room(output, count, part[0].size, kind)
            yield part
            advance(len(part))
            if not (left := left - len(part)):
                return


def write_still(output: Output, image: ArrayLike, presentation: Presentation) -> None:
    """Write an image, in 16 bits if its source had more than 8 and the format holds them."""
    deep = presentation.deep and output.suffix in DEEP_IMAGES
    write_image(output.path, to_levels(np.asarray(image), np.uint16) if deep else image)
    _report(output)


def notify_of_still(output: Output, source: Path, contents: Contents) -> None:
    """Name what an image that is learnt from this source will lack."""
    losses = ["alpha, so it is on black"] * contents.alpha
    if contents.deep and output.suffix not in (*DEEP_IMAGES, ".npy"):
        losses.append("more than 8 bits (use .png or .tif)")
    notify_of_losses(output, str(source), losses)


def _report(output: Output, details: str = "") -> None:
    """A stream's reader may have left before its end, so nothing is said of it."""
    if not output.is_stream:
        report_written(output.path, details)
