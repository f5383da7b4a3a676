"""A description of what a file holds beside its frames: tags, sound tracks, subtitles, chapters and so on.

`encoding.carrying` uses it to copy these contents to an output, and to name those that are lost.
"""

import math
import re
from typing import NamedTuple

import av

from dtprob.media.pixels.colour import Colours

Tags = dict[str, str]

# These tags describe how one file was made, and would be wrong in another.
ENCODING_TAG_NAME = re.compile(
    r"major_brand|minor_version|compatible_brands|encoder(_options)?|software|vendor_id|alpha_mode|rotate"
    r"|duration|bps|number_of_\w+|_statistics_\w+|itunsmpb|wmfsdk\w+|isvbr|deviceconformancetemplate",
    re.IGNORECASE,
)
# What muxers write for a track that has no name or language of its own.
PLACEHOLDER_VALUE = re.compile(r"und|\w*Handler|Core Media \w+|.*(Media Handler|produced by Google).*|\s*")
# The tags that every track has. Those of a time code's track say nothing more about the recording.
COMMON_TRACK_TAGS = ("creation_time", "language", "handler_name")
# Sound that starts or ends within this many seconds of the picture counts as having the same span.
SPAN_TOLERANCE_SECONDS = 0.5


class Chapter(NamedTuple):
    start: float
    """In seconds on the file's clock, like `stop`. That clock need not begin at zero."""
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
    """Everything about a file that an output may keep or lose. The defaults describe plain frames alone."""

    deep: bool = False
    """Whether the frames have more than 8 bits."""
    alpha: bool = False
    """Whether any frame is partly transparent."""
    colours: Colours | None = None
    """The frames' colours, if they are HDR or of a wide gamut."""
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    """The tags of the file as a whole, with any time code."""
    picture_tags: Tags = {}  # noqa: RUF012
    """The tags of the video stream."""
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
    sound_overhangs: bool = False
    """Whether some sound starts before the picture does, or goes on after it."""

    def all_tags(self) -> list[tuple[str, str]]:
        """Return the (name, value) of every tag of the file, its picture, its sounds and its subtitles."""
        streams = (stream.tags for stream in (*self.sounds, *self.subtitles))
        return [tag for tags in (self.tags, self.picture_tags, *streams) for tag in tags.items()]


def describe(container: av.container.InputContainer, picture: av.VideoStream | None) -> Contents:
    """Describe the tags and the streams of an open file.

    `picture` is the stream whose frames are read, if any. Its depth, alpha and colours are filled in
    later, by whoever reads those frames.
    """
    streams_by_type: dict[str, list[Stream]] = {"audio": [], "subtitle": [], "attachment": []}
    tags, others, chapters = _recording_tags(container.metadata), [], _chapters(container)
    timecode_tags: Tags = {}
    for stream in container.streams:
        stream_tags = _recording_tags(stream.metadata)
        # Depending on the format, the time code is a tag of the file, of the picture or of a track of its
        # own. It is always described as a tag of the file.
        timecodes = [stream_tags.pop(name) for name in list(stream_tags) if name.lower() == "timecode"]
        if timecodes and "timecode" not in map(str.lower, tags):
            tags["timecode"] = timecodes[0]
        if stream.type in streams_by_type:
            codec = stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"
            described = Stream(stream.index, codec, stream_tags, stream.disposition.value)
            streams_by_type[stream.type].append(described)
        elif stream.disposition & av.stream.Disposition.attached_pic:
            others.append("the cover picture")
        elif stream.type == "video" and stream is not picture:
            others.append("a further video track" if picture else "the picture")
        elif stream.type != "video" and timecodes:
            timecode_tags |= {name: tag for name, tag in stream_tags.items() if name not in COMMON_TRACK_TAGS}
        elif stream.type != "video" and not chapters:  # MP4 keeps chapters in a data track
            others.append("a data track")
    # FFmpeg makes a time code's track from the picture's tags, such as the name of the reel.
    picture_tags = timecode_tags | _recording_tags(picture.metadata) if picture else {}
    rate = picture and (picture.guessed_rate or picture.average_rate)
    return Contents(
        tags=tags,
        picture_tags={name: value for name, value in picture_tags.items() if name.lower() != "timecode"},
        sounds=tuple(streams_by_type["audio"]),
        subtitles=tuple(streams_by_type["subtitle"]),
        attachments=tuple(streams_by_type["attachment"]),
        chapters=chapters,
        others=tuple(dict.fromkeys(others)),
        origin=(container.start_time or 0) / av.time_base,
        fps=float(rate) if rate else None,
        sound_overhangs=picture is not None
        and any(_overhangs(sound, picture) for sound in container.streams.audio),
    )


def _overhangs(sound: av.AudioStream, picture: av.VideoStream) -> bool:
    (sound_start, sound_end), (picture_start, picture_end) = _span(sound), _span(picture)
    # A time that is not stated is NaN, which fails both comparisons.
    return (
        picture_start - sound_start > SPAN_TOLERANCE_SECONDS
        or sound_end - picture_end > SPAN_TOLERANCE_SECONDS
    )


def _span(stream: av.stream.Stream) -> tuple[float, float]:
    """Return the times in seconds at which the header says that a stream starts and ends, or else NaN."""
    if stream.start_time is None or stream.time_base is None:
        return math.nan, math.nan
    start, seconds = float(stream.start_time * stream.time_base), stated_seconds(stream)
    return start, math.nan if seconds is None else start + seconds


def stated_seconds(stream: av.stream.Stream) -> float | None:
    """Return how long a stream lasts by its own header, or None if that does not say."""
    # Matroska states a track's end only in a tag. FFmpeg may fill in the whole file's duration instead.
    tag = stream.metadata.get("DURATION", "") if "matroska" in stream.container.format.name else ""
    if stated := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", tag):
        hours, minutes, seconds = map(float, stated.groups())
        start = float((stream.start_time or 0) * (stream.time_base or 0))
        return 3600 * hours + 60 * minutes + seconds - start
    return float(stream.duration * stream.time_base) if stream.duration and stream.time_base else None


def _recording_tags(metadata: Tags) -> Tags:
    """Return the tags that say something about the recording, and not about its encoding.

    A tag's name may end in a language, as in BPS-eng, which is ignored.
    """
    return {
        name: _without_repeats(name, value)
        for name, value in metadata.items()
        if not ENCODING_TAG_NAME.fullmatch(name.partition("-")[0])
        and not (name.lower() in ("language", "handler_name") and PLACEHOLDER_VALUE.fullmatch(value))
    }


def _without_repeats(name: str, value: str) -> str:
    """Undo the way in which FFmpeg 9 reports a tag that a file holds twice: both values, with a semicolon.

    Muxers cannot read a date in that form, so of two dates only the first is kept, even if they differ.
    """
    first, *others = value.split(";")
    return first if name == "creation_time" or set(others) == {first} else value


def _chapters(container: av.container.InputContainer) -> tuple[Chapter, ...]:
    return tuple(
        Chapter(float(each["start"] * unit), float(each["end"] * unit), dict(each["metadata"]))
        for each in container.chapters()
        if (unit := each["time_base"])
    )
