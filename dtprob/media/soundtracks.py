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

from dtprob.errors import FileError, notify
from dtprob.files import reason
from dtprob.media.containers import open_container
from dtprob.media.source import Soundtrack
from dtprob.media.speakers import LAYOUTS, in_standard_layout, speakers_of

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


class Track(NamedTuple):
    chunks: Iterator[Samples]
    rate: int
    layout: str
    length: int
    """The samples in all the chunks."""
    lead_in: Samples | None = None
    """Of a loop: how it ends, for a codec that has to be running before the first sample."""


def read_track(sound: Soundtrack, begins: float, seconds: float) -> Track | None:
    """What is heard for `seconds` from the time `begins`, as one chunk. None if there is no sound then."""
    with closing(_placed(sound, begins)) as parts:
        if (head := next(parts, None)) is None:
            return None
        rate, layout = head.rate, LAYOUTS[head.samples.shape[1] - 1]
        samples = np.zeros((round(seconds * rate) + 1, head.samples.shape[1]), np.float32)
        first, last = len(samples), 0
        for place, part, _ in itertools.chain([head], parts):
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
    return Track(iter([np.nan_to_num(samples, copy=False)]), rate, layout, len(samples))


def kept_track(path: Path, begins: float, seconds: float) -> Track | None:
    """The same stretch as it is, with silence in its gaps, and decoded only as it is needed."""
    if (head := next(parts := _placed_from_file(path, begins), None)) is None:
        return None
    rate, channels, length = head.rate, head.samples.shape[1], round(seconds * head.rate)

    def chunks() -> Iterator[Samples]:
        done = 0
        with closing(parts):
            for place, part, _ in itertools.chain([head], parts, [head._replace(place=length)]):
                for start in range(done, until := min(place, length), rate):
                    yield np.zeros((min(rate, until - start), channels), np.float32)
                done = max(done, until)
                if done == length:
                    return
                yield (part := np.nan_to_num(part[done - place : length - place]))
                done += len(part)

    return Track(chunks(), rate, LAYOUTS[channels - 1], length)


class _Part(NamedTuple):
    place: int
    samples: Samples
    rate: int


def _placed_from_file(path: Path, begins: float) -> Generator[_Part, None, None]:
    with suppress(FileError), open_container(path, with_sound=True) as source:
        if source.sound is not None:
            yield from _placed(source.sound, begins)


def _placed(sound: Soundtrack, begins: float) -> Generator[_Part, None, None]:
    """The pieces of a clip's sound from the time `begins` on, each at its sample."""
    decoder = sound.stream.codec_context
    try:
        if decoder is None or not 0 < decoder.channels <= len(LAYOUTS):
            raise ValueError("its codec or its channels are not known")
        rate, speakers = decoder.rate, speakers_of(decoder.layout)
        resampler, place = av.AudioResampler("flt", decoder.layout, rate), round(-begins * rate)
        for number, decoded in enumerate(itertools.chain.from_iterable(map(decoder.decode, sound.packets))):
            if decoded.time is not None and (
                not number or abs(decoded.time - begins - place / rate) > JITTER
            ):
                place = round((decoded.time - begins) * rate)
            for frame in resampler.resample(decoded):
                if place + frame.samples > 0:
                    samples = in_standard_layout(frame.to_ndarray().reshape(frame.samples, -1), speakers)
                    yield _Part(max(place, 0), samples[max(-place, 0) :], rate)
                place += frame.samples
    except (av.FFmpegError, OSError, ValueError) as error:
        notify(
            f"the sound of {sound.path} cannot be read to its end ({reason(error)}), so the rest is left out"
        )


class TrackWriter:
    """Encodes a track's chunks as the frames catch up with them, so that neither waits in memory."""

    def __init__(self, box: av.container.OutputContainer, codec: str, track: Track) -> None:
        rates = av.Codec(codec, "w").audio_rates
        stream = box.add_stream(codec, track.rate if not rates or track.rate in rates else USUAL_RATE)
        assert isinstance(stream, av.AudioStream)
        stream.codec_context.layout = track.layout
        stream.codec_context.bit_rate = BITS_PER_CHANNEL * stream.codec_context.layout.nb_channels
        self._box, self._stream, self._track, self._time = box, stream, track, 0
        self._blocks = codec == "aac" and stream.codec_context.rate == track.rate
        self._head = np.zeros((0, stream.codec_context.layout.nb_channels), np.float32)

    def write_until(self, seconds: float) -> None:
        track = self._track
        while self._time <= seconds * track.rate and (chunk := next(track.chunks, None)) is not None:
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
            planes = np.ascontiguousarray(chunk.clip(-1, 1).T, np.float32)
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
