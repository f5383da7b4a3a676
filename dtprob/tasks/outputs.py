"""Checking and writing the output of a task, which may be a clip, an image or a sound.

A task checks its output before any long work. For a video it then works out the `Extras`: what the file takes
over from its source beside the frames, such as sound, tags and colours. Finally it writes a stream of chunks,
so that memory does not grow with the length.

A draw is a random sample from a model. `Footage` is a clip as it was read, and its `contents` list what its
file holds beside the frames. A `Presentation` says how a source is stored and shown, and `deep` means over 8
bits a channel. An output `is_stream` if it is standard output. A notice is a `DtprobWarning`.
"""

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
from dtprob.media.encoding.carrying import Stretch, carry, notify_of_losses, tag_losses, without_location
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import (
    DEEP_IMAGES,
    check_video_output,
    check_video_size,
    each_frame,
    write_with_extras,
)
from dtprob.media.files.paths import FALLBACK_PATHS, SOUND_SUFFIXES
from dtprob.media.pixels.alpha import has_alpha, unpremultiply
from dtprob.media.sound.files import check_sound_output, check_sound_size, write_chunks
from dtprob.media.sound.tracks import Track, stream_track
from dtprob.tasks.frontend import progress, report_written
from dtprob.tasks.lengths import ENDLESS, MOST_FRAMES
from dtprob.tasks.reading import Footage, Keeping


def _kind_by_suffix(output: Output) -> str:
    """Guess what kind of signal the output is for, before the input is known."""
    if output.container is not None:  # this includes WebP, which could also hold an image
        return "video"
    if output.suffix in SOUND_SUFFIXES:
        return "sound"
    return "image" if output.suffix in FORMATS else "video"


def check_draw_output(output: Output, inputs: Iterable[Path], kind: str | None = None) -> None:
    """Refuse an output that could not be written, would replace an input, or could not hold this `kind`.

    Without a `kind` it is guessed from the suffix. So tasks call this before reading, and again once they
    know the kind.
    """
    kind = kind or _kind_by_suffix(output)
    if kind == "video":
        check_video_output(output, inputs)
        return
    if output.codec is not None or output.quality is not None:
        raise InputError(f"`codec` and `quality` apply to video, and not to {kind}s; leave them out")
    if kind == "sound":
        check_sound_output(output.path, inputs)
    else:
        check_image_output(output.path, inputs)


def check_room(output: Output, count: int, frame_values: int, kind: str = "video") -> None:
    """Refuse a draw that is too long for a file, or for the disk.

    It has `count` frames or samples, each of `frame_values` numbers.
    """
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
    """Choose whether to read the source's alpha and HDR, for a task that copies its pixels.

    Each is kept if the output's format can hold it. Otherwise frames are read as an ordinary screen shows
    them.
    """
    if output is None:
        return Keeping(hdr=isinstance(source, Video))  # a `Video` is returned in its own colour space
    return Keeping(output.holds_alpha, output.holds_colours)


def extras_for(
    output: Output, source: Path | Video, footage: Footage, tracks: Sequence[Track] = ()
) -> Extras:
    """Return what an output of new frames takes over from the footage that they were learnt from.

    Call it before the work, since it also refuses frames that the output cannot hold. A notice names what is
    lost. `tracks` are the sound tracks that the output is to have.
    """
    return _carry_over(output, source, footage, tracks, stretch=None)


def extras_in_step(output: Output, source: Path | Video, footage: Footage) -> Extras:
    """Like `extras_for`, for an output that shows the footage frame for frame.

    Such an output can also keep the footage's sound, subtitles and chapters.
    """
    if not isinstance(source, Path):
        return extras_for(output, source, footage)
    stretch = Stretch(source, footage.begins, seconds=footage.read_shape[0] / footage.fps)
    sounds = footage.contents.sounds if output.sound_codec else ()
    kept = (stream_track(source, sound, stretch.begins, stretch.seconds) for sound in sounds)
    tracks = [track for track in kept if track is not None]
    return _carry_over(output, source, footage, tracks, stretch)


def extras_of_overlay(output: Output, source: Path | Video, footage: Footage) -> Extras:
    """Like `extras_in_step`, for marks that are drawn over the footage.

    Such a clip is only for looking at, so it has 8 bits, no HDR and no alpha.
    """
    contents = footage.contents._replace(deep=False, alpha=False, colours=None)
    presentation = footage.presentation._replace(deep=False)
    return extras_in_step(output, source, footage._replace(contents=contents, presentation=presentation))


def _carry_over(
    output: Output, source: Path | Video, footage: Footage, tracks: Sequence[Track], stretch: Stretch | None
) -> Extras:
    """Check that the output can hold the footage's frames, and collect its extras.

    `stretch` is the part of the source that the output shows frame for frame, or None if its frames are new.
    """
    # `read_shape` is the shape before stabilizing, and is known even for `detect`, which keeps no frames.
    # A `lock` is the warp that stabilized the footage, which has also cropped its frames.
    height, width = (footage.read_shape if footage.lock is None else footage.frames.shape)[1:3]
    output.check_frames(width, height, footage.fps, footage.presentation.pixel_aspect)
    extras = Extras(footage.presentation, footage.colours, tuple(tracks))
    with_alpha = footage.alpha is not None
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
    """Write the first `count` frames of a stream of (T, H, W, C) chunks, with a progress bar.

    Frames of four channels have premultiplied alpha. With `packed`, the frames are already in the encoder's
    planar YUV 4:2:0, as `media.encoding.yuv.pack` gives it.
    """
    extras = extras or Extras()
    integer_type = np.uint16 if extras.presentation.deep else np.uint8

    def as_stored(frame: np.ndarray) -> np.ndarray:
        """Convert a frame to what the file stores: straight alpha, and integer levels except in `.npy`."""
        if has_alpha(frame):
            return unpremultiply(frame, integer_type)
        return frame if output.suffix == ".npy" or packed else to_levels(frame, integer_type)

    with closing(_first_of_stream(output, chunks, count, "video")) as limited:
        frames = each_frame(limited, allow_missing=output.suffix == ".npy")
        write_with_extras(output, map(as_stored, frames), fps, extras, packed)
    _report(output, f"{count} frames, {count / fps:.4g} seconds" + (", with sound" if extras.tracks else ""))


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
    # Where the file and one of its tracks have a tag of the same name, the file's is kept.
    tags = without_location(dict(contents.all_tags()) | contents.tags)
    with closing(_first_of_stream(output, chunks, count, "sound")) as samples:
        write_chunks(output.path, samples, round(rate), count, presentation.sample_format, tags)
    if not output.is_stream:
        # The file is read back to see which of the tags its format has kept. If its path could not be
        # replaced, `FALLBACK_PATHS` has the name that it got instead.
        written = describe_file(FALLBACK_PATHS.get(output.path, output.path)) if tags else Contents()
        losses = tag_losses(list(tags.items()), written, contents)
        if len(contents.sounds) > 1:
            losses = [*losses, "its further sound tracks"]
        notify_of_losses(output, str(source), losses)
    _report(output, f"{count} samples, {count / rate:.4g} seconds")


def _first_of_stream(
    output: Output, chunks: Iterable[ArrayLike], count: int, kind: str
) -> Generator[np.ndarray, None, None]:
    """Yield chunks until `count` frames or samples are out, and report the progress.

    A `count` of `ENDLESS` is never reached, and is reported as an unknown total.
    """
    left = count
    with progress(f"writing {output}", None if count == ENDLESS else count) as advance:
        for chunk in chunks:
            part = np.asarray(chunk)[:left]
            if left == count:  # the first chunk shows how large a frame is
                check_room(output, count, part[0].size, kind)
            yield part
            advance(len(part))
            left -= len(part)
            if not left:
                return


def write_image_output(output: Output, image: ArrayLike, presentation: Presentation) -> None:
    """Write an image, in 16 bits if its source had more than 8 and the format holds them."""
    deep = presentation.deep and output.suffix in DEEP_IMAGES
    write_image(output.path, to_levels(np.asarray(image), np.uint16) if deep else image)
    _report(output)


def notify_of_image_losses(output: Output, source: Path, contents: Contents) -> None:
    """Give a notice of what the source has, and an image that is drawn from it will lack."""
    losses = ["alpha, so it is on black"] if contents.alpha else []
    if contents.deep and output.suffix not in (*DEEP_IMAGES, ".npy"):
        losses.append("more than 8 bits (use .png or .tif)")
    notify_of_losses(output, str(source), losses)


def _report(output: Output, details: str = "") -> None:
    """Say that a file is written. Nothing is said of a pipe, whose reader may have left before the end."""
    if not output.is_stream:
        report_written(output.path, details)
