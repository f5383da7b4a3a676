"""Carrying an input's contents over to an output, and naming in one notice what stays behind.

`Contents` describes what a file holds beside its frames: tags, sound tracks, subtitles and so on. `Extras` is
what will be written beside an output's frames. Losses are phrases for the notice, each of which names
something that the input has and the output lacks. `colours` are the tags of HDR or of a wide gamut, and are
None for ordinary frames.

There is no list of which format holds which tags. Instead a tiny trial file is written with all of them and
read back, and whatever is missing from it is what the output will lack.
"""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtprob.core.errors import notify
from dtprob.media.decoding.containers import describe_file
from dtprob.media.decoding.contents import Chapter, Contents, Stream, Tags
from dtprob.media.encoding.encoder import HDR_METADATA_ENCODERS, encode
from dtprob.media.encoding.extras import Extras, can_copy
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.timecodes import advance_timecode
from dtprob.media.sound.tracks import Track

# A tag that tells where a clip was filmed, by its name or by its value. It is never carried over, since a
# clip that goes onto a web page would give away someone's address.
LOCATION_TAG_NAME = re.compile(
    r"(?<![a-z])(location|gps|geo|xyz|coordinates)|latitude|longitude", re.IGNORECASE
)
# Such a value is a latitude and a longitude, as in +48.8577+002.2950, or XMP data that name them.
LOCATION_TAG_VALUE = re.compile(r"^[+-]\d+\.\d+[+-]\d+\.\d+|GPSL(atitude|ongitude)")
# The tags that a notice calls by a plain title, and not by their name.
TAG_TITLES = {"creation_time": "the date", "timecode": "the time code"}
# A notice names at most this many tags.
MAX_NAMED_TAGS = 6
# A trial file holds this one frame, and this silence in each sound track.
TRIAL_FRAME = np.zeros((64, 64, 3), np.uint8)
TRIAL_SAMPLES, TRIAL_RATE = 1024, 48_000


class Stretch(NamedTuple):
    """The part of an input that an output shows, frame for frame."""

    path: Path
    begins: float
    """The timestamp of its first frame, in seconds. A file's timestamps need not start at zero."""
    seconds: float
    """Its length."""


def carry(
    name: str,
    contents: Contents,
    output: Output,
    fps: float,
    extras: Extras,
    *,
    with_alpha: bool = False,
    stretch: Stretch | None = None,
) -> Extras:
    """Add to `extras` all of the input's contents that the output can hold, and give a notice of the rest.

    Args:
        name: what the notice calls the input.
        contents: what the input holds.
        extras: what the caller has already chosen to write: the sound tracks, and the frames' colours.
        with_alpha: whether the frames will come with alpha.
        stretch: the part of the input that the output shows, if it keeps the input's timing. Without it,
            subtitles, chapters and attachments are left out.
    """
    losses = _picture_losses(contents, output, extras, with_alpha) + _sound_losses(contents, output, extras)
    extras = extras._replace(
        tags=without_location(contents.tags),
        picture_tags=without_location(contents.picture_tags),
        tracks=tuple(track._replace(tags=without_location(track.tags)) for track in extras.tracks),
    )
    if stretch is not None:
        extras = _with_timed_contents(extras, contents, output, stretch)
        if contents.sound_overhangs and extras.tracks:
            losses.append("the sound, and any subtitles, from before the picture starts or after it ends")
    extras, held = _choose_tag_storage(output, fps, extras)
    if len(extras.subtitles) < len(contents.subtitles):
        losses.append("subtitles")
    if contents.chapters and (stretch is None or len(held.chapters) < len(extras.chapters)):
        losses.append("chapters")
    if len(extras.attachments) < len(contents.attachments):
        losses.append("attached files")
    # A track that is lost has been named already, so its tags are not.
    kept_tags = [extras.tags, extras.picture_tags, *(track.tags for track in extras.tracks)]
    losses += tag_losses([tag for tags in kept_tags for tag in tags.items()], held, contents)
    # `others` names what no output can keep, such as a cover picture.
    notify_of_losses(output, name, [*losses, *contents.others])
    return extras


def notify_of_losses(output: Output, name: str, losses: Sequence[str]) -> None:
    """Give one notice that lists what the output lacks of the input called `name`, if it lacks anything."""
    if losses:
        notify(f"{output} lacks some of what {name} has: {'; '.join(losses)}")


def _is_location(name: str, value: str) -> bool:
    return bool(LOCATION_TAG_NAME.search(name) or LOCATION_TAG_VALUE.search(value))


def without_location(tags: Tags) -> Tags:
    """Return the tags without those that tell where the clip was filmed."""
    return {name: value for name, value in tags.items() if not _is_location(name, value)}


def tag_losses(given: Sequence[tuple[str, str]], held: Contents, source: Contents) -> list[str]:
    """Return phrases for a notice that name the tags which an output has lost.

    `given` are the (name, value) pairs that were written, and `held` is what was read back. A format may
    rename a tag, so one counts as kept if either its name or its value is found. A location in the `source`
    is named too, since it is never written.
    """
    names = {name.lower() for name, _ in held.all_tags()}
    values = {value for _, value in held.all_tags()}
    lost = dict.fromkeys(
        name.lower() for name, value in given if name.lower() not in names and value not in values
    )
    losses = [title for name, title in TAG_TITLES.items() if name in lost]
    if others := [name for name in lost if name not in TAG_TITLES]:
        noun = "tags" if len(others) > 1 else "tag"
        more = f" and {len(others) - MAX_NAMED_TAGS} more" if len(others) > MAX_NAMED_TAGS else ""
        losses.append(f"the {noun} {', '.join(others[:MAX_NAMED_TAGS])}{more}")
    if any(_is_location(*tag) for tag in source.all_tags()):
        losses.append("the place where it was filmed (a location is always left out, for privacy)")
    return losses


def _picture_losses(contents: Contents, output: Output, extras: Extras, with_alpha: bool) -> list[str]:
    """Name the bit depth, HDR and alpha that the output will lack, each with its remedy.

    If the format could hold HDR or alpha but the frames come without it, the video model has dropped it.
    """
    losses, not_modelled = [], "which this model does not keep"
    if contents.deep and not output.holds_depth:
        losses.append('more than 8 bits (`codec="prores"` in .mov has 10 bits, and so has `codec="hevc"`)')
    if contents.colours is not None and extras.colours is None:
        what = "HDR" if contents.colours.is_hdr else "its wide gamut"
        losses.append(f"{what}, {not_modelled}" if output.holds_colours else f'{what} (use `codec="hevc"`)')
    if extras.colours is not None and (extras.colours.mastering_display or extras.colours.light_levels):
        assert output.encoding is not None
        if output.encoding.encoder not in HDR_METADATA_ENCODERS:
            losses.append('the tags of its mastering display (use `codec="hevc"`)')
    if contents.alpha and not with_alpha:
        remedy = '(use .webm, .apng, .webp, or `codec="prores"` in .mov)'
        losses.append(
            f"alpha, {not_modelled}" if output.holds_alpha else f"alpha, so it is on black {remedy}"
        )
    return losses


def _sound_losses(contents: Contents, output: Output, extras: Extras) -> list[str]:
    """Name the sound tracks that the output will lack, with a remedy if its format holds no sound."""
    lost, total = len(contents.sounds) - len(extras.tracks), len(contents.sounds)
    if lost <= 0:
        return []
    what = "the sound" if lost == total else f"{lost} of its {total} sound tracks"
    return [what if output.sound_codec else f"{what} (use .mp4 or .webm)"]


def _with_timed_contents(extras: Extras, contents: Contents, output: Output, stretch: Stretch) -> Extras:
    """Add the chapters, subtitles and attachments, and advance the time code to the start of the stretch.

    Chapters are trimmed to the stretch, and moved so that it begins at zero.
    """
    path, begins, seconds = stretch
    # The time code is that of the input's start, whose timestamp is `origin`.
    skipped_frames = round((begins - contents.origin) * (contents.fps or 0))
    tags = dict(extras.tags)
    for name, value in extras.tags.items():
        if name.lower() == "timecode":
            tags[name] = advance_timecode(value, max(skipped_frames, 0), contents.fps or 0)
    chapters = tuple(
        Chapter(max(start - begins, 0), min(stop - begins, seconds), chapter_tags)
        for start, stop, chapter_tags in contents.chapters
        if stop > begins and start < begins + seconds
    )

    def copyable(streams: tuple[Stream, ...]) -> tuple[Stream, ...]:
        return tuple(stream for stream in streams if can_copy(stream, output))

    return extras._replace(
        tags=tags,
        chapters=chapters,
        subtitles=copyable(contents.subtitles),
        attachments=copyable(contents.attachments),
        copied_from=(path, begins, seconds),
    )


def _choose_tag_storage(output: Output, fps: float, extras: Extras) -> tuple[Extras, Contents]:
    """Return the extras, set to store their tags in the best way, and what a trial file then holds of them.

    MP4 and MOV have a usual form of tags, with a fixed set of names, and a free form that takes any name.
    Fewer programs show the free form, so it is used only if the usual one loses a tag.
    """
    has_tags = extras.tags or extras.picture_tags or any(track.tags for track in extras.tracks)
    # The formats without sound, which are animations, arrays and folders, hold no tags either.
    if output.sound_codec is None or not (has_tags or extras.chapters):
        return extras, Contents()
    held = _write_trial_file(output, fps, extras)
    if output.suffix in (".mp4", ".mov") and tag_losses(list(extras.tags.items()), held, Contents()):
        extras = extras._replace(free_form_tags=True)
        held = _write_trial_file(output, fps, extras)
    return extras, held


def _write_trial_file(output: Output, fps: float, extras: Extras) -> Contents:
    """Write one black frame with these tags and chapters, and describe the file."""
    silence = np.zeros((TRIAL_SAMPLES, 1), np.float32)
    silences = tuple(
        Track(iter([silence]), TRIAL_RATE, "mono", TRIAL_SAMPLES, tags=track.tags) for track in extras.tracks
    )
    metadata = Extras(
        tracks=silences,
        tags=extras.tags,
        picture_tags=extras.picture_tags,
        free_form_tags=extras.free_form_tags,
        chapters=extras.chapters,
    )
    with tempfile.TemporaryDirectory(prefix="dtprob-") as folder:
        path = Path(folder, "trial" + output.suffix)
        encode(path, Output(path), iter([TRIAL_FRAME]), fps, metadata)
        return describe_file(path, with_picture=True)
