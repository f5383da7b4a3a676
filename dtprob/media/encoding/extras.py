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
    """Everything that is written to a video file beside its frames."""

    presentation: Presentation = PLAIN
    """The aspect ratio of the pixels, and whether the frames have more than 8 bits."""
    colours: Colours | None = None
    """The colours that the frames are in, if they are not BT.709."""
    tracks: tuple[Track, ...] = ()
    """The sound tracks."""
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    """The tags of the file as a whole."""
    picture_tags: Tags = {}  # noqa: RUF012
    """The tags of the video stream."""
    free_form_tags: bool = False
    """For MP4 and MOV: store the tags in the form that takes any name, but that fewer programs show."""
    chapters: tuple[Chapter, ...] = ()
    subtitles: tuple[Stream, ...] = ()
    attachments: tuple[Stream, ...] = ()
    copied_from: tuple[Path, float, float] | None = None
    """The file that has those subtitles and attachments, and the start and length in seconds to copy."""


def can_copy(stream: Stream, output: Output) -> bool:
    """Return whether the output's format holds these subtitles or this attachment without conversion."""
    if output.container is None:
        return False
    if "filename" in map(str.lower, stream.tags):  # an attached file, which only Matroska holds
        return output.suffix == ".mkv"
    # A container is opened in memory only to ask which codecs its format holds.
    with av.open(io.BytesIO(), "w", output.container.muxer) as container:
        return stream.codec in container.supported_codecs


class ExtrasWriter:
    """Adds the extras to a container that already has its video stream, and writes them in step with that."""

    def __init__(self, container: av.container.OutputContainer, output: Output, extras: Extras) -> None:
        container.metadata.update(extras.tags)
        container.streams.video[0].metadata.update(extras.picture_tags)
        container.set_chapters(
            [_in_milliseconds(number, each) for number, each in enumerate(extras.chapters, 1)]
        )
        codec = output.sound_codec
        self._container = container
        self._tracks = [TrackWriter(container, codec, track) for track in extras.tracks] if codec else []
        self._subtitles: deque[tuple[float, av.Packet]] = deque()  # those still to write, with their times
        if extras.copied_from is not None and (extras.subtitles or extras.attachments):
            self._copy_streams(extras, *extras.copied_from)

    def write_until(self, seconds: float) -> None:
        """Write the sound and the subtitles up to this time."""
        for track in self._tracks:
            track.write_until(seconds)
        while self._subtitles and self._subtitles[0][0] <= seconds:
            self._container.mux(self._subtitles.popleft()[1])

    def finish(self) -> None:
        """Write all that is left, and flush the encoders of the sound."""
        self.write_until(float("inf"))
        for track in self._tracks:
            track.finish()

    def _copy_streams(self, extras: Extras, path: Path, begins: float, seconds: float) -> None:
        """Add the subtitle and attachment streams of the file `path`, and queue the subtitles to be written.

        Only those shown in the `seconds` from the time `begins` are kept, trimmed to that part and moved so
        that it starts at zero. Subtitles are small, so all of their packets are read at once.
        """
        with open_local(path) as source:
            copies = {}
            for stream in (*extras.subtitles, *extras.attachments):
                copy = self._container.add_stream_from_template(source.streams[stream.number])
                copies[stream.number] = copy
                copy.metadata.update(stream.tags)
                copy.disposition = av.stream.Disposition(stream.disposition)
            subtitles = [source.streams[each.number] for each in extras.subtitles]
            for packet in source.demux(subtitles) if subtitles else ():
                if packet.pts is None or packet.time_base is None:
                    continue
                tick = packet.time_base  # in seconds; `start` and `stop` count ticks from `begins`
                start = packet.pts - round(begins / tick)
                stop = min(start + (packet.duration or 0), round(seconds / tick))
                if start * tick < seconds and (start >= 0 or stop > 0):
                    packet.pts = packet.dts = max(start, 0)
                    packet.duration = stop - packet.pts
                    packet.stream = copies[packet.stream.index]
                    self._subtitles.append((float(packet.pts * tick), packet))


def _in_milliseconds(number: int, chapter: Chapter) -> "av.container.Chapter":
    """Convert a chapter to the dictionary that PyAV takes, with its times in milliseconds."""
    start, stop = (round(time / MILLISECOND) for time in chapter[:2])
    return {"id": number, "start": start, "end": stop, "time_base": MILLISECOND, "metadata": chapter.tags}
