"""Reading and writing of sound files. In memory, a sound is (N, channels) float32 in [-1, 1].

libsndfile writes every format but `.npy`, M4A, and the Matroska that goes to standard output. FFmpeg writes
the last two.

A value is one sample of one channel. A sample format is libsndfile's name for how values are stored, such as
"PCM_16"; `SAMPLE_FORMATS` lists them from the least precise to the most. A `Track` is a sound that is ready
to be written: an iterator of (N, channels) chunks, with its rate, its length and its tags.
"""

import itertools
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import soundfile
from numpy.typing import ArrayLike

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.errors import FileError, InputError, notify
from dtprob.core.frames import DEFAULT_RATE
from dtprob.core.signals import as_sound
from dtprob.media.decoding.arrays import map_array, write_rows
from dtprob.media.decoding.contents import Tags
from dtprob.media.decoding.presentation import SAMPLE_FORMATS
from dtprob.media.files.notebook import embed
from dtprob.media.files.paths import (
    STANDARD_STREAM,
    PathLike,
    atomic_write,
    check_input,
    check_output,
    check_space,
    to_path,
)
from dtprob.media.files.pipes import StandardOutput, check_standard_output, open_destination
from dtprob.media.sound.decoding import decode_sound, native_name, sample_format_in
from dtprob.media.sound.speakers import LAYOUTS, channel_mask, ogg_order
from dtprob.media.sound.tracks import FALLBACK_RATE, Track, TrackWriter

# The container and the default codec for each suffix, by libsndfile's names where it has them.
SOUND_FORMATS = {
    ".wav": ("WAV", "PCM_16"),
    ".flac": ("FLAC", "PCM_16"),
    ".aiff": ("AIFF", "PCM_16"),
    ".aif": ("AIFF", "PCM_16"),
    ".ogg": ("OGG", "VORBIS"),
    ".oga": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".m4a": ("MP4", "AAC"),
}
# The rates that each lossy codec takes. Vorbis crashes on a higher one, rather than refusing it.
SUPPORTED_RATES = {
    "VORBIS": range(1, 200_001),
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "AAC": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000),
}
# The bytes that one value takes in each sample format.
SAMPLE_BYTES = dict(zip(SAMPLE_FORMATS, (2, 3, 4, 4, 8), strict=True))
# The tags that libsndfile can write, by FFmpeg's name and by its own.
TAG_NAMES = {
    **{name: name for name in ("title", "artist", "album", "date", "genre", "comment", "copyright")},
    "track": "tracknumber",
}
# Clipping gets a notice only if a sample exceeds this, since a lossy source overshoots 1 a little anyway.
CLIPPING_NOTICE_PEAK = 1.05
# The Vorbis encoder keeps what it is given on the stack, so it gets this many samples at a time.
BLOCK_SAMPLES = 2**14
# WAV and AIFF count their bytes in 32 bits, which limits their samples to this size, with room for a header.
# RF64 is a variant of WAV without that limit.
MAX_WAV_BYTES = 2**32 - 2**12
# A WAV's chunk "fmt " lies within this many bytes of its start. The channel mask, which has a bit for each
# speaker, is at this offset in that chunk.
WAV_HEADER_BYTES = 256
CHANNEL_MASK_OFFSET = 28
# The length of a track whose end is not known in advance.
UNKNOWN_LENGTH = sys.maxsize
# A low bound on the bytes that one value takes in a compressed format, for the check of free disk space.
MIN_COMPRESSED_BYTES_PER_VALUE = 0.001
# A notebook plays this much of a sound.
PREVIEW_SECONDS = 30


@dataclass(frozen=True, eq=False)
class Sound:
    """A sound as `read_sound` returns it. A notebook shows it as a player."""

    samples: np.ndarray
    """(N, channels) in [-1, 1]. Those of a file of floats may go beyond."""
    rate: int
    """The samples per second."""
    sample_format: str = "PCM_16"
    """How the file stores the samples. Give it to `write_sound` to keep their precision."""

    def __repr__(self) -> str:
        return f"Sound(samples={self.samples.dtype}{list(self.samples.shape)}, rate={self.rate})"

    def _repr_html_(self) -> str:
        preview = self.samples[: PREVIEW_SECONDS * self.rate]
        return embed("audio", ".wav", lambda path: write_sound(path, preview, self.rate))


def read_sound(path: PathLike, *, start: int = 0, max_frames: int | None = None) -> Sound:
    """Read a sound file, a `.npy` array, or the sound track of a video.

    Reading begins at sample `start`, and gives at most `max_frames` samples. A `.npy` states no rate, so it
    is taken to have 44,100 samples a second.
    """
    path, start = Path(path), check_count("start", start, 0)
    stop = np.inf if max_frames is None else start + check_count("max_frames", max_frames)
    check_input(path)
    if path.suffix.lower() == ".npy":
        array = np.atleast_1d(map_array(path))
        samples, rate = array[min(start, len(array)) : min(stop, len(array))], DEFAULT_RATE
        check_memory(f"reading {path}", 2 * FLOAT32_BYTES * samples.size, "use `max_frames`")  # two copies
    else:
        samples, rate = decode_sound(path, start, stop)
    if not len(samples):
        raise FileError(f"{path} has no samples" + (f" from {start} on; lower `start`" if start else ""))
    # The result is contiguous, writable and in its own memory, and so no view of a mapped file.
    samples = np.require(as_sound(samples, str(path)), requirements=["C", "W", "O"])
    return Sound(samples, rate, sample_format_in(path))


def check_sound_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before the work, a path that a sound cannot be written to, or that is one of the `inputs`."""
    if path == STANDARD_STREAM:
        check_standard_output()
        return
    if path.suffix.lower() not in (*SOUND_FORMATS, ".npy"):
        raise FileError(f"cannot write a sound as {path.name}; use {', '.join(SOUND_FORMATS)} or .npy")
    check_output(path, inputs)


def check_sound_size(path: Path, values: int, sample_format: str = "PCM_16") -> None:
    """Refuse, before the work, a sound of this many values that the format or the disk cannot hold."""
    container, size = SOUND_FORMATS.get(path.suffix.lower(), ("NPY",))[0], SAMPLE_BYTES[sample_format]
    if container == "AIFF" and size * values > MAX_WAV_BYTES:
        raise FileError(f"{path} would exceed the 4 GiB that AIFF can hold; use .wav or .flac")
    bytes_per_value = {"NPY": FLOAT32_BYTES, "WAV": size, "AIFF": size}.get(
        container, MIN_COMPRESSED_BYTES_PER_VALUE
    )
    check_space(path, values * bytes_per_value)


def write_sound(
    path: PathLike, samples: ArrayLike | Iterator[ArrayLike], rate: float, *, sample_format: str = "PCM_16"
) -> None:
    """Write a sound, or an iterator of chunks. The suffix picks the format; `.npy` is lossless.

    A rate that a lossy codec lacks is resampled. `sample_format` is "PCM_16", "PCM_24", "PCM_32", "FLOAT" or
    "DOUBLE", and is used where the format has it. Only the last two hold samples beyond [-1, 1].
    """
    rate = check_count("rate", int(rate) if isinstance(rate, float) and rate % 1 == 0 else rate)
    check_choice("`sample_format`", sample_format, SAMPLE_FORMATS)
    if isinstance(samples, Iterator):
        write_chunks(to_path(path), samples, rate, 0, sample_format)
    else:
        target, whole = to_path(path), as_sound(samples)
        write_chunks(target, iter([whole]), rate, len(whole), sample_format)


def write_chunks(
    path: Path,
    chunks: Iterator[ArrayLike],
    rate: int,
    length: int = 0,
    sample_format: str = "PCM_16",
    tags: Tags | None = None,
) -> None:
    """Write a sound a chunk at a time. `length` is how many samples will come, or 0 if that is not known."""
    check_sound_output(path)
    arrays = map(as_sound, chunks)
    if (first := next(arrays, None)) is None:
        raise InputError("the sound has no samples")
    channels = first.shape[1]

    def checked_blocks() -> Iterator[np.ndarray]:
        for chunk in itertools.chain([first], arrays):
            if chunk.shape[1] != channels:
                raise InputError(f"the sound changes from {channels} channels to {chunk.shape[1]}")
            yield from (chunk[start : start + BLOCK_SAMPLES] for start in range(0, len(chunk), BLOCK_SAMPLES))

    layout = LAYOUTS[channels - 1]  # FFmpeg's name for the standard layout, such as "stereo"
    track = Track(
        checked_blocks(), rate, layout, length or UNKNOWN_LENGTH, sample_format=sample_format, tags=tags or {}
    )
    if path == STANDARD_STREAM:
        _write_to_standard_output(track)
        return
    check_sound_size(path, length * channels, sample_format)
    with atomic_write(path) as draft:
        try:
            if draft.suffix == ".npy":
                write_rows(draft, track.chunks)
            else:
                _encode(draft, track, channels)
        # soundfile asserts that all was written, so a full disk raises an AssertionError.
        except (soundfile.SoundFileError, av.FFmpegError, AssertionError) as error:
            cause = getattr(error, "error_string", None) or getattr(error, "strerror", "the disk is full")
            raise FileError(f"cannot write {path}: {cause}") from None


def _write_to_standard_output(track: Track) -> None:
    """Write Matroska to standard output, until the sound ends or the reader leaves."""
    pipe = StandardOutput()
    chunks = itertools.takewhile(lambda _: not pipe.reader_has_left, track.chunks)
    with open_destination(pipe, "matroska", {}) as file:
        TrackWriter(file, "flac", track._replace(chunks=chunks)).finish()


def _encode(path: Path, track: Track, channels: int) -> None:
    """Write a sound file, with the rate and the sample format nearest to the track's that it can hold."""
    container, codec = SOUND_FORMATS[path.suffix]
    if container == "MP3" and channels > 2:
        raise FileError(f".mp3 cannot hold {channels} channels; use .wav")
    if codec in SUPPORTED_RATES and track.rate not in SUPPORTED_RATES[codec]:
        # A rate below 48 kHz is raised to that, and any other becomes the codec's highest.
        track = _resampled(track, FALLBACK_RATE if track.rate < FALLBACK_RATE else SUPPORTED_RATES[codec][-1])
    if codec in SAMPLE_FORMATS:  # for a lossless file, libsndfile's codec is just the sample format
        # Take the most precise format that the container has, up to the track's own.
        candidates = SAMPLE_FORMATS[: SAMPLE_FORMATS.index(track.sample_format) + 1]
        codec = next(each for each in reversed(candidates) if soundfile.check_format(container, each))
    if codec not in ("FLOAT", "DOUBLE"):
        track = track._replace(chunks=_clipped(track.chunks, path.suffix))
    if container == "MP4":
        with open_destination(path, "ipod", {}) as file:  # FFmpeg's name for M4A
            file.metadata.update(track.tags)
            TrackWriter(file, "aac", track._replace(tags={})).finish()
    else:
        _write_with_libsndfile(path, track, channels, container, codec)


def _resampled(track: Track, rate: int) -> Track:
    """Return the track at another rate, converted as it is read. A lower rate gets a notice."""
    if rate < track.rate:
        notify(f"this format cannot hold {track.rate} samples a second, so the sound was resampled to {rate}")

    def chunks() -> Iterator[np.ndarray]:
        resampler = av.AudioResampler("flt", track.layout, rate)  # "flt" is interleaved float32
        for chunk in itertools.chain(track.chunks, [None]):  # None flushes the resampler
            frame = None
            if chunk is not None:
                interleaved = np.ascontiguousarray(chunk).reshape(1, -1)
                frame = av.AudioFrame.from_ndarray(interleaved, "flt", track.layout)
                frame.rate = track.rate
            yield from (part.to_ndarray().reshape(part.samples, -1) for part in resampler.resample(frame))

    return track._replace(chunks=chunks(), rate=rate, length=round(track.length * rate / track.rate))


def _clipped(chunks: Iterator[np.ndarray], suffix: str) -> Iterator[np.ndarray]:
    """Yield the chunks clipped to [-1, 1], and give a notice at the end if they went clearly beyond it."""
    peak = 0.0
    for chunk in chunks:
        peak = max(peak, float(np.abs(chunk).max()))
        yield chunk.clip(-1, 1)
    if peak > CLIPPING_NOTICE_PEAK:
        notify(
            f"the sound reaches {peak:.3g}, and was clipped at 1 in this {suffix}; a .wav of floats holds it"
        )


def _write_with_libsndfile(path: Path, track: Track, channels: int, container: str, codec: str) -> None:
    """Write a track in this container and codec, with those of its tags that the container holds.

    A WAV becomes RF64 if it is known to be too large, or else WAVEX, which names its speakers, if it has more
    than two channels.
    """
    sample_bytes = SAMPLE_BYTES.get(codec, 0)  # 0 for a lossy codec, whose size is not checked
    if container == "WAV":
        is_large = track.length < UNKNOWN_LENGTH and sample_bytes * track.length * channels > MAX_WAV_BYTES
        container = "RF64" if is_large else "WAVEX" if channels > 2 else "WAV"
    order = ogg_order(channels) if container == "OGG" else list(range(channels))
    num_bytes = 0
    with soundfile.SoundFile(native_name(path), "w", track.rate, channels, codec, format=container) as file:
        for name, value in track.tags.items():
            # A tag that cannot be written is skipped. The task reads the file back, and names those it lacks.
            with suppress(KeyError, soundfile.SoundFileError):
                setattr(file, TAG_NAMES[name.lower()], value)
        for chunk in track.chunks:
            num_bytes += sample_bytes * chunk.size
            if num_bytes > MAX_WAV_BYTES and container in ("WAV", "WAVEX", "AIFF"):
                raise FileError(
                    f"a stream as {path.suffix} cannot exceed 4 GiB; use .flac, or give one array"
                )
            file.write(chunk[:, order])
    if container in ("WAVEX", "RF64"):
        _write_channel_mask(path, channels)


def _write_channel_mask(path: Path, channels: int) -> None:
    """Name the speakers in a finished WAV's header, which libsndfile does only for some channel counts."""
    with path.open("rb+") as file:
        file.seek(file.read(WAV_HEADER_BYTES).index(b"fmt ") + CHANNEL_MASK_OFFSET)
        file.write(channel_mask(channels).to_bytes(4, "little"))
