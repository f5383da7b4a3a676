"""The sound track of a video file: reading a part of it, and writing one beside the frames."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from jaxtyping import Float

from dtprob.core.errors import notify
from dtprob.media.decoding.containers import open_local
from dtprob.media.decoding.contents import Stream, Tags
from dtprob.media.decoding.presentation import SAMPLE_FORMATS
from dtprob.media.decoding.source import Soundtrack
from dtprob.media.files.paths import reason
from dtprob.media.sound.decoding import sample_format_of
from dtprob.media.sound.speakers import LAYOUTS, in_standard_layout, speakers_of

Samples = Float[np.ndarray, "N channels"]

# Timestamps are rounded, so a packet within this many seconds of the last one's end is taken to follow it.
JITTER = 0.02
# A track may miss up to this many seconds at either end of the picture, and is mirrored to fill them.
RAGGED = 0.5
# AAC codes blocks of this many samples, each of which overlaps its neighbours.
AAC_BLOCK = 1024
BITS_PER_CHANNEL = 96_000
# For a rate that the codec lacks.
USUAL_RATE = 48_000
# A track is encoded this many samples at a time, so that it stays close to the picture in the file.
PIECE = 4096
# What takes the place of a lossless codec for a track of more than 16 bits: the codec and its sample format.
DEEPER_CODECS = {
    ("flac", "PCM_24"): ("flac", "s32"),
    ("pcm_s16le", "PCM_24"): ("pcm_s24le", "s32"),
} | {(codec, kind): ("pcm_f32le", "flt") for codec in ("flac", "pcm_s16le") for kind in SAMPLE_FORMATS[2:]}


class Track(NamedTuple):
    chunks: Iterator[Samples]
    rate: int
    layout: str
    length: int
    """The samples in all the chunks."""
    lead_in: Samples | None = None
    """Of a loop: how it ends, for a codec that has to be running before the first sample."""
    sample_format: str = "PCM_16"
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    disposition: int = 0


def read_track(sound: Soundtrack, begins: float, seconds: float) -> Track | None:
    """What is heard for `seconds` from the time `begins`, as one chunk. None if there is no sound then."""
    with closing(_placed(sound, begins)) as parts:
        if (head := next(parts, None)) is None:
            return None
        rate = head.rate
        samples = np.zeros((round(seconds * rate) + 1, head.samples.shape[1]), np.float32)
        first, last = len(samples), 0
        for place, part, *_ in itertools.chain([head], parts):
            if place >= len(samples):
                break
            first, last = min(first, place), max(last, min(place + len(part), len(samples)))
            samples[place : place + len(part)] = part[: len(samples) - place]
    if first >= last:
        return None
    if max(first, len(samples) - last) > RAGGED * rate:
        notify(
            f"the sound covers only {(last - first) / rate:.1f} of the {seconds:.1f} seconds that are used, "
            "so it will have gaps; `sound=False` leaves it out"
        )
        edges = np.minimum(np.arange(last - first), np.arange(last - first)[::-1]) / (JITTER * rate)
        samples[first:last] *= edges.clip(max=1)[:, None]
    missing = [gap if gap <= RAGGED * rate else 0 for gap in (first, len(samples) - last)]
    samples[first - missing[0] : last + missing[1]] = np.pad(
        samples[first:last], (missing, (0, 0)), "reflect"
    )
    return _like(sound.description, head, iter([np.nan_to_num(samples, copy=False)]), len(samples))


def kept_track(path: Path, stream: Stream, begins: float, seconds: float) -> Track | None:
    """A stretch of a file's sound track as it is, with silence in any gaps.

    Unlike `read_track`, it decodes the sound only as it is needed, and so takes constant memory.
    """
    if (head := next(parts := _placed_from_file(path, stream, begins), None)) is None:
        return None
    rate, channels, length = head.rate, head.samples.shape[1], round(seconds * head.rate)

    def chunks() -> Iterator[Samples]:
        done = 0
        with closing(parts):
            for place, part, *_ in itertools.chain([head], parts, [head._replace(place=length)]):
                for start in range(done, until := min(place, length), rate):
                    yield np.zeros((min(rate, until - start), channels), np.float32)
                done = max(done, until)
                if done == length:
                    return
                yield (part := np.nan_to_num(part[done - place : length - place]))
                done += len(part)

    return _like(stream, head, chunks(), length)


class _Part(NamedTuple):
    place: int
    samples: Samples
    rate: int
    sample_format: str


def _like(stream: Stream, part: _Part, chunks: Iterator[Samples], length: int) -> Track:
    """A track with the tags of this stream, and the form of this part of it."""
    layout = LAYOUTS[part.samples.shape[1] - 1]
    return Track(chunks, part.rate, layout, length, None, part.sample_format, stream.tags, stream.disposition)


def _placed_from_file(path: Path, description: Stream, begins: float) -> Generator[_Part, None, None]:
    with suppress(av.FFmpegError, OSError), open_local(path) as box:
        stream = box.streams[description.number]
        assert isinstance(stream, av.AudioStream)
        yield from _placed(Soundtrack(path, stream, box.demux(stream), description), begins)


def _placed(sound: Soundtrack, begins: float) -> Generator[_Part, None, None]:
    """The pieces of a clip's sound from the time `begins` on, each at its sample.

    A broadcast may change its rate or its channels on the way. All pieces get those that it starts with.
    """
    decoder = sound.stream.codec_context
    try:
        if decoder is None or not 0 < decoder.channels <= len(LAYOUTS):
            raise ValueError("its codec or its channels are not known")
        rate, layout, sample_format = decoder.rate, decoder.layout, sample_format_of(decoder)
        speakers, place, form = speakers_of(layout), round(-begins * rate), None
        for number, decoded in enumerate(itertools.chain.from_iterable(map(decoder.decode, sound.packets))):
            if decoded.time is not None and (
                not number or abs(decoded.time - begins - place / rate) > JITTER
            ):
                place = round((decoded.time - begins) * rate)
            if form != (form := (decoded.rate, decoded.layout.name, decoded.format.name)):
                resampler = av.AudioResampler("flt", layout, rate)
            for frame in resampler.resample(decoded):
                if place + frame.samples > 0:
                    samples = in_standard_layout(frame.to_ndarray().reshape(frame.samples, -1), speakers)
                    yield _Part(max(place, 0), samples[max(-place, 0) :], rate, sample_format)
                place += frame.samples
    except (av.FFmpegError, OSError, ValueError) as error:
        notify(
            f"the sound of {sound.path} cannot be read to its end ({reason(error)}), so the rest is left out"
        )


class TrackWriter:
    """Encodes a track's chunks as the frames catch up with them, so that neither waits in memory."""

    def __init__(self, box: av.container.OutputContainer, codec: str, track: Track) -> None:
        codec, sample_format = DEEPER_CODECS.get((codec, track.sample_format), (codec, None))
        rates = av.Codec(codec, "w").audio_rates
        stream = box.add_stream(codec, track.rate if not rates or track.rate in rates else USUAL_RATE)
        assert isinstance(stream, av.AudioStream)
        stream.codec_context.layout = track.layout
        if sample_format is not None:
            stream.codec_context.format = sample_format
        stream.metadata.update(track.tags)
        stream.disposition = av.stream.Disposition(track.disposition)
        self._loudest = np.inf if codec == "pcm_f32le" else 1
        self._pieces = (
            chunk[at : at + PIECE] for chunk in track.chunks for at in range(0, len(chunk), PIECE)
        )
        stream.codec_context.bit_rate = BITS_PER_CHANNEL * stream.codec_context.layout.nb_channels
        self._box, self._stream, self._track, self._time = box, stream, track, 0
        self._blocks = codec == "aac" and stream.codec_context.rate == track.rate
        self._head = np.zeros((0, stream.codec_context.layout.nb_channels), np.float32)

    def write_until(self, seconds: float) -> None:
        track = self._track
        while self._time <= seconds * track.rate and (chunk := next(self._pieces, None)) is not None:
            if self._blocks and not len(self._head):
                # The file hides what comes before time 0. This much of it ends the track on a whole block.
                count = AAC_BLOCK + -track.length % AAC_BLOCK
                lead_in = self._head if track.lead_in is None else track.lead_in[-count:]
                self._time = -count
                self._encode(np.pad(lead_in, ((count - len(lead_in), 0), (0, 0))))
            self._head = self._head if len(self._head) else chunk[:AAC_BLOCK]
            self._encode(chunk)

    def finish(self) -> None:
        self.write_until(np.inf)
        if self._blocks and self._track.lead_in is not None:
            self._encode(self._head)  # or the last block would ring, as before a sudden silence
        self._mux(self._stream.encode(None))

    def _encode(self, chunk: Samples) -> None:
        if len(chunk):
            planes = np.ascontiguousarray(chunk.clip(-self._loudest, self._loudest).T, np.float32)
            frame = av.AudioFrame.from_ndarray(planes, "fltp", self._track.layout)
            frame.rate, frame.time_base, frame.pts = (
                self._track.rate,
                Fraction(1, self._track.rate),
                self._time,
            )
            self._time += len(chunk)
            self._mux(self._stream.encode(frame))

    def _mux(self, packets: list[av.Packet]) -> None:
        self._box.mux([p for p in packets if not self._blocks or (p.pts or 0) < self._track.length])
