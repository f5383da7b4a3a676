"""The sound track of a video file: reading a stretch of it, and writing one beside the frames.

A `Soundtrack` is a track of an open input, as packets that are still to be decoded, and a `Stream` describes
one by its index and its tags. A `Track` is decoded sound, ready to be written. `begins` is always a timestamp
of the input, in seconds; a file's timestamps need not start at zero. A loop is an output that is meant to be
played over and over, so that its end leads into its start.
"""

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
from dtprob.media.files.paths import cause_of
from dtprob.media.sound.decoding import sample_format_of
from dtprob.media.sound.speakers import LAYOUTS, in_standard_layout, speakers_of

Samples = Float[np.ndarray, "N channels"]

# Timestamps are rounded, so a packet within this many seconds of the last one's end is taken to follow it.
JITTER_SECONDS = 0.02
# A track may miss up to this many seconds at either end of the picture, and is mirrored to fill them.
MAX_MIRRORED_SECONDS = 0.5
# A track that misses more than that is faded in and out over this many seconds.
FADE_SECONDS = 0.02
# AAC codes blocks of this many samples, each of which overlaps its neighbours.
AAC_BLOCK_SAMPLES = 1024
# The bits per second that a lossy codec gets for each channel.
BIT_RATE_PER_CHANNEL = 96_000
# A sound whose rate the codec lacks is resampled to this many samples a second.
FALLBACK_RATE = 48_000
# A track is encoded this many samples at a time, so that it stays close to the picture in the file.
PIECE_SAMPLES = 4096
# Maps a lossless codec and a track's sample format of more than 16 bits to the codec that is used instead,
# and to FFmpeg's sample format for it. `SAMPLE_FORMATS[2:]` are those of over 24 bits, which become float32.
DEEPER_CODECS = {
    ("flac", "PCM_24"): ("flac", "s32"),
    ("pcm_s16le", "PCM_24"): ("pcm_s24le", "s32"),
} | {(codec, kind): ("pcm_f32le", "flt") for codec in ("flac", "pcm_s16le") for kind in SAMPLE_FORMATS[2:]}


class Track(NamedTuple):
    """A sound that is ready to be written, as chunks that can be read once."""

    chunks: Iterator[Samples]
    rate: int
    """The samples per second."""
    layout: str
    """FFmpeg's name for the layout of the channels, such as "stereo"."""
    length: int
    """The number of samples in all the chunks."""
    lead_in: Samples | None = None
    """The last samples of a loop. AAC encodes them before the first sample, so that the loop has no seam."""
    sample_format: str = "PCM_16"
    """libsndfile's name for the precision that the samples had in their file, which lossless codecs keep."""
    tags: Tags = {}  # noqa: RUF012 (it is never changed)
    disposition: int = 0
    """FFmpeg's flags, which say for example whether it plays by default."""


def read_track(sound: Soundtrack, begins: float, seconds: float) -> Track | None:
    """Read `seconds` of a sound track from the time `begins` as one chunk, or return None if it has none.

    A short gap at either end is filled by mirroring the sound. A longer one stays silent, with a notice, and
    the sound is faded in and out so that it does not click.
    """
    with closing(_positioned_parts(sound, begins)) as parts:
        if (head := next(parts, None)) is None:
            return None
        rate = head.rate
        # There is one spare sample, so that rounding never leaves the sound shorter than `seconds`.
        samples = np.zeros((round(seconds * rate) + 1, head.samples.shape[1]), np.float32)
        start, stop = len(samples), 0  # the range of samples that the sound covers
        for position, part, *_ in itertools.chain([head], parts):
            if position >= len(samples):
                break
            start, stop = min(start, position), max(stop, min(position + len(part), len(samples)))
            samples[position : position + len(part)] = part[: len(samples) - position]
    if start >= stop:
        return None
    gaps = start, len(samples) - stop
    if max(gaps) > MAX_MIRRORED_SECONDS * rate:
        notify(
            f"the sound covers only {(stop - start) / rate:.1f} of the {seconds:.1f} seconds that are used, "
            "so it will have gaps; `sound=False` leaves it out"
        )
        from_edge = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1])
        samples[start:stop] *= (from_edge / (FADE_SECONDS * rate)).clip(max=1)[:, None]
    before, after = (gap if gap <= MAX_MIRRORED_SECONDS * rate else 0 for gap in gaps)
    samples[start - before : stop + after] = np.pad(samples[start:stop], ((before, after), (0, 0)), "reflect")
    return _track_like(sound.description, head, iter([np.nan_to_num(samples, copy=False)]), len(samples))


def stream_track(path: Path, stream: Stream, begins: float, seconds: float) -> Track | None:
    """Return `seconds` of a file's sound track from the time `begins`, or None if it has ended by then.

    The sound is unchanged, with silence in any gaps. Unlike `read_track`, this decodes it only as it is
    needed, and so takes constant memory.
    """
    parts = _parts_from_file(path, stream, begins)
    if (head := next(parts, None)) is None:
        return None
    rate, channels, length = head.rate, head.samples.shape[1], round(seconds * head.rate)

    def chunks() -> Iterator[Samples]:
        done = 0  # the number of samples that have been yielded
        # A last part, placed at the very end, makes the loop fill a track that ends early with silence.
        end_marker = head._replace(position=length)
        with closing(parts):
            for position, part, *_ in itertools.chain([head], parts, [end_marker]):
                gap_end = min(position, length)
                for start in range(done, gap_end, rate):  # silence, a second at a time
                    yield np.zeros((min(rate, gap_end - start), channels), np.float32)
                done = max(done, gap_end)
                if done == length:
                    return
                # Leave out any samples that overlap those before, or that lie beyond the end.
                chunk = np.nan_to_num(part[done - position : length - position])
                yield chunk
                done += len(chunk)

    return _track_like(stream, head, chunks(), length)


class _Part(NamedTuple):
    """A run of decoded samples."""

    position: int
    """The index of its first sample, counted from the time at which reading begins."""
    samples: Samples
    rate: int
    sample_format: str


def _track_like(stream: Stream, part: _Part, chunks: Iterator[Samples], length: int) -> Track:
    """Make a track of these chunks, with the stream's tags, and the part's rate, channels and format."""
    layout = LAYOUTS[part.samples.shape[1] - 1]
    return Track(
        chunks,
        part.rate,
        layout,
        length,
        sample_format=part.sample_format,
        tags=stream.tags,
        disposition=stream.disposition,
    )


def _parts_from_file(path: Path, description: Stream, begins: float) -> Generator[_Part, None, None]:
    """Open a file, and yield the `_positioned_parts` of one of its sound tracks."""
    with suppress(av.FFmpegError, OSError), open_local(path) as container:
        stream = container.streams[description.number]
        assert isinstance(stream, av.AudioStream)
        yield from _positioned_parts(Soundtrack(path, stream, container.demux(stream), description), begins)


def _positioned_parts(sound: Soundtrack, begins: float) -> Generator[_Part, None, None]:
    """Yield the parts of a sound track from the time `begins` on, each with its position.

    A broadcast may change its rate or its channels on the way, so all parts are converted to those that it
    starts with. If decoding fails, the parts end there, with a notice.
    """
    decoder = sound.stream.codec_context
    try:
        if decoder is None or not 0 < decoder.channels <= len(LAYOUTS):
            raise ValueError("its codec or its channels are not known")
        rate, layout, sample_format = decoder.rate, decoder.layout, sample_format_of(decoder)
        speakers, last_format = speakers_of(layout), None
        position = round(-begins * rate)  # negative before `begins`; without timestamps, the file starts at 0
        for number, decoded in enumerate(itertools.chain.from_iterable(map(decoder.decode, sound.packets))):
            # Parts follow each other without a gap, unless a timestamp says clearly that they do not.
            if decoded.time is not None and (
                number == 0 or abs(decoded.time - begins - position / rate) > JITTER_SECONDS
            ):
                position = round((decoded.time - begins) * rate)
            frame_format = (decoded.rate, decoded.layout.name, decoded.format.name)
            if frame_format != last_format:  # a resampler takes input of one format only
                resampler, last_format = av.AudioResampler("flt", layout, rate), frame_format
            for frame in resampler.resample(decoded):
                if position + frame.samples > 0:  # some of it lies after `begins`
                    samples = in_standard_layout(frame.to_ndarray().reshape(frame.samples, -1), speakers)
                    yield _Part(max(position, 0), samples[max(-position, 0) :], rate, sample_format)
                position += frame.samples
    except (av.FFmpegError, OSError, ValueError) as error:
        notify(
            f"the sound of {sound.path} cannot be read to its end ({cause_of(error)}),"
            " so the rest is left out"
        )


class TrackWriter:
    """Adds a track to a container, and encodes it in step with the frames, so that neither waits in memory.

    AAC codes overlapping blocks, which would blur the ends of a loop. So the track is preceded by a lead-in,
    at negative times that players skip, of such a length that the track ends on a block's boundary. A loop
    is also followed by its own first samples, whose packets are then dropped.

    `codec` is FFmpeg's name for the encoder. Call `write_until` before each frame, and `finish` at the end.
    """

    def __init__(self, container: av.container.OutputContainer, codec: str, track: Track) -> None:
        codec, sample_format = DEEPER_CODECS.get((codec, track.sample_format), (codec, None))
        rates = av.Codec(codec, "w").audio_rates
        stream = container.add_stream(
            codec, track.rate if not rates or track.rate in rates else FALLBACK_RATE
        )
        assert isinstance(stream, av.AudioStream)
        stream.codec_context.layout = track.layout
        if sample_format is not None:
            stream.codec_context.format = sample_format
        stream.metadata.update(track.tags)
        stream.disposition = av.stream.Disposition(track.disposition)
        self._clip_level = np.inf if codec == "pcm_f32le" else 1  # only floats can go beyond [-1, 1]
        self._pieces = (
            chunk[at : at + PIECE_SAMPLES]
            for chunk in track.chunks
            for at in range(0, len(chunk), PIECE_SAMPLES)
        )
        stream.codec_context.bit_rate = BIT_RATE_PER_CHANNEL * stream.codec_context.layout.nb_channels
        self._container, self._stream, self._track = container, stream, track
        self._position = 0  # the index of the next sample to encode
        # If the encoder resamples, its blocks are not counted in the track's samples, and are not aligned.
        self._aligns_aac_blocks = codec == "aac" and stream.codec_context.rate == track.rate
        # The track's first block, which `finish` repeats after a loop. It is empty until writing starts.
        self._first_samples = np.zeros((0, stream.codec_context.layout.nb_channels), np.float32)

    def write_until(self, seconds: float) -> None:
        """Encode pieces of the track until it has passed this time, or has ended."""
        while (
            self._position <= seconds * self._track.rate and (piece := next(self._pieces, None)) is not None
        ):
            if not len(self._first_samples):
                if self._aligns_aac_blocks:
                    self._encode_lead_in()
                self._first_samples = piece[:AAC_BLOCK_SAMPLES]
            self._encode(piece)

    def _encode_lead_in(self) -> None:
        """Encode the end of a loop, or else silence, before time 0."""
        track = self._track
        short_of_whole_blocks = -track.length % AAC_BLOCK_SAMPLES
        count = AAC_BLOCK_SAMPLES + short_of_whole_blocks
        no_samples = self._first_samples[:0]  # an empty array with the right number of channels
        lead_in = no_samples if track.lead_in is None else track.lead_in[-count:]
        self._position = -count
        self._encode(np.pad(lead_in, ((count - len(lead_in), 0), (0, 0))))

    def finish(self) -> None:
        """Encode the rest of the track, and flush the encoder."""
        self.write_until(np.inf)
        if self._aligns_aac_blocks and self._track.lead_in is not None:
            # Without what follows it in the loop, the last block would ring, as before a sudden silence.
            self._encode(self._first_samples)
        self._mux(self._stream.encode(None))

    def _encode(self, chunk: Samples) -> None:
        if len(chunk):
            planes = np.ascontiguousarray(chunk.clip(-self._clip_level, self._clip_level).T, np.float32)
            frame = av.AudioFrame.from_ndarray(planes, "fltp", self._track.layout)
            frame.rate = self._track.rate
            frame.time_base = Fraction(1, self._track.rate)
            frame.pts = self._position
            self._position += len(chunk)
            self._mux(self._stream.encode(frame))

    def _mux(self, packets: list[av.Packet]) -> None:
        """Write packets to the container, except for blocks of AAC that lie beyond the track's end."""
        if self._aligns_aac_blocks:
            packets = [packet for packet in packets if (packet.pts or 0) < self._track.length]
        self._container.mux(packets)
