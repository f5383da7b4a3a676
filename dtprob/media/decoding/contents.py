"""What a file holds beside its frames, described once: tags, sound tracks, subtitles, chapters and so on."""

import re
from typing import NamedTuple

import av

from dtprob.media.pixels.colour import Colours

Tags = dict[str, str]

# These tags describe how one file was made, and would be wrong in another.
OF_THE_FILE = re.compile(
    r"major_brand|minor_version|compatible_brands|encoder(_options)?|software|vendor_id|alpha_mode|rotate"
    r"|duration|bps|number_of_\w+|_statistics_\w+|itunsmpb|wmfsdk\w+|isvbr|deviceconformancetemplate",
    re.IGNORECASE,
)
# What muxers write for a track that has no name or language of its own.
PLACEHOLDER = re.compile(r"und|\w*Handler|Core Media \w+|.*(Media Handler|produced by Google).*|\s*")


class Chapter(NamedTuple):
    start: float
    """In seconds, on the file's clock."""
    stop: float
    tags: Tags


class Stream(NamedTuple):
    """A sound track, a track of subtitles or an attached file."""

    number: int
    """Its index among all the streams of its file."""
    codec: str
    tags: Tags
    disposition: int
    """FFmpeg's flags, which say for example whether it plays by default."""


class Contents(NamedTuple):
    """The defaults describe plain frames and nothing else."""

    deep: bool = False
    """Whether the frames have more than 8 bits."""
    alpha: bool = False
    colours: Colours | None = None
    """If they are HDR, or of a wide gamut."""
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    picture_tags: Tags = {}  # noqa: RUF012
    sounds: tuple[Stream, ...] = ()
    subtitles: tuple[Stream, ...] = ()
    attachments: tuple[Stream, ...] = ()
    chapters: tuple[Chapter, ...] = ()
    others: tuple[str, ...] = ()
    """The names of whatever else there is, which no output takes over."""
    origin: float = 0.0
    """The time on the file's clock that a player shows as zero."""
    fps: float | None = None
    """The rate at which the time code counts."""

    def all_tags(self) -> list[tuple[str, str]]:
        streams = (stream.tags for stream in (*self.sounds, *self.subtitles))
        return [tag for tags in (self.tags, self.picture_tags, *streams) for tag in tags.items()]


def describe(box: av.container.InputContainer, picture: av.VideoStream | None) -> Contents:
    """Describe the tags and the streams of an open file.

    `picture` is the stream whose frames are read, if any. Its depth, alpha and colours are filled in
    later, by whoever reads those frames.
    """
    kinds: dict[str, list[Stream]] = {"audio": [], "subtitle": [], "attachment": []}
    tags, others, chapters = _own_tags(box.metadata), [], _chapters(box)
    for stream in box.streams:
        own = _own_tags(stream.metadata)
        # The time code is a tag of the file, of the picture or of a track of its own, as the format has it.
        timecodes = [own.pop(name) for name in list(own) if name.lower() == "timecode"]
        if timecodes and "timecode" not in map(str.lower, tags):
            tags["timecode"] = timecodes[0]
        if stream.type in kinds:
            codec = stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"
            kinds[stream.type].append(Stream(stream.index, codec, own, stream.disposition.value))
        elif stream.disposition & av.stream.Disposition.attached_pic:
            others.append("the cover picture")
        elif stream.type == "video" and stream is not picture:
            others.append("a further video track" if picture else "the picture")
        elif stream.type != "video" and not timecodes and not chapters:  # MP4 keeps chapters in a data track
            others.append("a data track")
    picture_tags = _own_tags(picture.metadata) if picture else {}
    rate = picture and (picture.guessed_rate or picture.average_rate)
    return Contents(
        tags=tags,
        picture_tags={name: value for name, value in picture_tags.items() if name.lower() != "timecode"},
        sounds=tuple(kinds["audio"]),
        subtitles=tuple(kinds["subtitle"]),
        attachments=tuple(kinds["attachment"]),
        chapters=chapters,
        others=tuple(dict.fromkeys(others)),
        origin=(box.start_time or 0) / av.time_base,
        fps=float(rate) if rate else None,
    )


def _own_tags(metadata: Tags) -> Tags:
    """The tags that say something about the recording. A name may end in a language, as in BPS-eng."""
    return {
        name: value
        for name, value in metadata.items()
        if not OF_THE_FILE.fullmatch(name.partition("-")[0])
        and not (name.lower() in ("language", "handler_name") and PLACEHOLDER.fullmatch(value))
    }


def _chapters(box: av.container.InputContainer) -> tuple[Chapter, ...]:
    return tuple(
        Chapter(float(each["start"] * unit), float(each["end"] * unit), dict(each["metadata"]))
        for each in box.chapters()
        if (unit := each["time_base"])
    )
