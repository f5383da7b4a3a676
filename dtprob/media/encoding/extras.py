"""What a video file gets beside its frames, and the writing of all that into its container."""

import io
from collections import deque
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av

from dtprob.media.decoding.containers import open_local
from dtprob.media.decoding.contents import Chapter, Stream, Tags
from dtprob.media.decoding.presentation import PLAIN, Presentation
from dtprob.media.encoding.formats import Output
from dtprob.media.pixels.colour import Colours
from dtprob.media.sound.tracks import Track, TrackWriter

MILLISECOND = Fraction(1, 1000)


class Extras(NamedTuple):
    presentation: Presentation = PLAIN
    colours: Colours | None = None
    """Those that the frames are in, if they are not BT.709."""
    tracks: tuple[Track, ...] = ()
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    picture_tags: Tags = {}  # noqa: RUF012
    free_form_tags: bool = False
    """For MP4 and MOV: store the tags in the form that takes any name, but that fewer programs show."""
    chapters: tuple[Chapter, ...] = ()
    subtitles: tuple[Stream, ...] = ()
    attachments: tuple[Stream, ...] = ()
    copied_from: tuple[Path, float, float] | None = None
    """The file that has those subtitles and attachments, and the start and the length of the part to copy."""


def can_copy(stream: Stream, output: Output) -> bool:
    """Whether the output's format holds these subtitles or this attachment as they are."""
    if output.container is None:
        return False
    if "filename" in map(str.lower, stream.tags):
        return output.suffix == ".mkv"
    with av.open(io.BytesIO(), "w", output.container.muxer) as box:
        return stream.codec in box.supported_codecs


class ExtrasWriter:
    """Adds the extras to a container whose picture has been added, and keeps them in step with its frames."""

    def __init__(self, box: av.container.OutputContainer, output: Output, extras: Extras) -> None:
        box.metadata.update(extras.tags)
        box.streams.video[0].metadata.update(extras.picture_tags)
        box.set_chapters([_in_milliseconds(number, each) for number, each in enumerate(extras.chapters, 1)])
        codec = output.sound_codec
        self._box = box
        self._tracks = [TrackWriter(box, codec, track) for track in extras.tracks] if codec else []
        self._subtitles: deque[tuple[float, av.Packet]] = deque()
        if extras.copied_from is not None and (extras.subtitles or extras.attachments):
            self._copy(extras, *extras.copied_from)

    def write_until(self, seconds: float) -> None:
        for track in self._tracks:
            track.write_until(seconds)
        while self._subtitles and self._subtitles[0][0] <= seconds:
            self._box.mux(self._subtitles.popleft()[1])

    def finish(self) -> None:
        self.write_until(float("inf"))
        for track in self._tracks:
            track.finish()

    def _copy(self, extras: Extras, path: Path, begins: float, seconds: float) -> None:
        """Subtitles are small, so all of their packets are read at once."""
        with open_local(path) as source:
            copies = {}
            for stream in (*extras.subtitles, *extras.attachments):
                copy = copies[stream.number] = self._box.add_stream_from_template(
                    source.streams[stream.number]
                )
                copy.metadata.update(stream.tags)
                copy.disposition = av.stream.Disposition(stream.disposition)
            subtitles = [source.streams[each.number] for each in extras.subtitles]
            for packet in source.demux(subtitles) if subtitles else ():
                if packet.pts is None or packet.time_base is None:
                    continue
                tick = packet.time_base
                start = packet.pts - round(begins / tick)
                stop = min(start + (packet.duration or 0), round(seconds / tick))
                if start * tick < seconds and (start >= 0 or stop > 0):
                    packet.pts = packet.dts = max(start, 0)
                    packet.duration = stop - packet.pts
                    packet.stream = copies[packet.stream.index]
                    self._subtitles.append((float(packet.pts * tick), packet))


def _in_milliseconds(number: int, chapter: Chapter) -> "av.container.Chapter":
    start, stop = (round(time / MILLISECOND) for time in chapter[:2])
    return {"id": number, "start": start, "end": stop, "time_base": MILLISECOND, "metadata": chapter.tags}
