"""Reading and writing sounds: (N, channels) float32 in [-1, 1]."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np
import soundfile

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
    check_input,
    check_output,
    check_space,
    replacing,
    to_path,
)
from dtprob.media.files.pipes import StandardOutput, check_standard_output, open_destination
from dtprob.media.sound.decoding import decode_sound, native_name, sample_format_in
from dtprob.media.sound.speakers import LAYOUTS, channel_mask, ogg_order
from dtprob.media.sound.tracks import USUAL_RATE, Track, TrackWriter

FORMATS = {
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
RATES = {
    "VORBIS": range(1, 200_001),
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "AAC": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000),
}
SAMPLE_BYTES = dict(zip(SAMPLE_FORMATS, (2, 3, 4, 4, 8), strict=True))
# The tags that libsndfile can write, by FFmpeg's name and by its own.
TAG_NAMES = {name: name for name in ("title", "artist", "album", "date", "genre", "comment", "copyright")} | {
    "track": "tracknumber"
}
# A lossy codec overshoots a little. A sample beyond this is said to be clipped.
AUDIBLY_CLIPPED = 1.05
# The Vorbis encoder keeps what it is given on the stack, so it gets this many samples at a time.
BLOCK = 2**14
# WAV and AIFF count their bytes in 32 bits. RF64 is the WAV that does not.
MOST_BYTES = 2**32 - 2**12


@dataclass(frozen=True, eq=False)
class Sound:
    samples: np.ndarray
    """(N, channels) in [-1, 1]. Those of a file of floats may go beyond."""
    rate: int
    sample_format: str = "PCM_16"
    """How the file stores them. `write_sound` takes it."""

    def __repr__(self) -> str:
        return f"Sound(samples={self.samples.dtype}{list(self.samples.shape)}, rate={self.rate})"

    def _repr_html_(self) -> str:
        return embed(
            "audio", ".wav", lambda path: write_sound(path, self.samples[: 30 * self.rate], self.rate)
        )


def read_sound(path: PathLike, *, start: int = 0, max_frames: int | None = None) -> Sound:
    """Read a sound, a `.npy` or a clip's track, from sample `start`, and `max_frames` samples at most."""
    path, start = Path(path), check_count("start", start, 0)
    stop = np.inf if max_frames is None else start + check_count("max_frames", max_frames)
    check_input(path)
    if path.suffix.lower() == ".npy":
        array = np.atleast_1d(map_array(path))
        samples, rate = array[min(start, len(array)) : min(stop, len(array))], DEFAULT_RATE
        check_memory(f"reading {path}", 8 * samples.size, "use `max_frames`")
    else:
        samples, rate = decode_sound(path, start, stop)
    if not len(samples):
        raise FileError(f"{path} has no samples" + (f" from {start} on; lower `start`" if start else ""))
    samples = np.require(as_sound(samples, str(path)), requirements=["C", "W", "O"])
    return Sound(samples, rate, sample_format_in(path))


def check_sound_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    if path == STANDARD_STREAM:
        check_standard_output()
        return
    if path.suffix.lower() not in (*FORMATS, ".npy"):
        raise FileError(f"cannot write a sound as {path.name}; use {', '.join(FORMATS)} or .npy")
    check_output(path, inputs)


def check_sound_size(path: Path, values: int, sample_format: str = "PCM_16") -> None:
    """Refuse, before the work, a sound of this many values that the format or the disk cannot hold."""
    container, size = FORMATS.get(path.suffix.lower(), ("NPY",))[0], SAMPLE_BYTES[sample_format]
    if container == "AIFF" and size * values > MOST_BYTES:
        raise FileError(f"{path} would exceed the 4 GiB that AIFF can hold; use .wav or .flac")
    check_space(path, values * {"NPY": 4, "WAV": size, "AIFF": size}.get(container, 0.001))


def write_sound(path: PathLike, samples: Any, rate: float, *, sample_format: str = "PCM_16") -> None:
    """Write a sound, or an iterator of chunks. The suffix picks the format; `.npy` is lossless.

    A rate that a lossy codec lacks is resampled. `sample_format` is "PCM_16", "PCM_24", "PCM_32", "FLOAT" or
    "DOUBLE", and is used where the format has it. Only the last two hold samples beyond [-1, 1].
    """
    rate = check_count("rate", int(rate) if isinstance(rate, float) and rate % 1 == 0 else rate)
    check_choice("`sample_format`", sample_format, SAMPLE_FORMATS)
    if isinstance(samples, Iterator):
        write_chunks(to_path(path), samples, rate, 0, sample_format)
    else:
        write_chunks(to_path(path), iter([whole := as_sound(samples)]), rate, len(whole), sample_format)


def write_chunks(
    path: Path,
    chunks: Iterator[Any],
    rate: int,
    length: int = 0,
    sample_format: str = "PCM_16",
    tags: Tags | None = None,
) -> None:
    """Write a sound a chunk at a time. `length` is how many samples will come, if that is known."""
    check_sound_output(path)
    if (first := next(chunks := map(as_sound, chunks), None)) is None:
        raise InputError("the sound has no samples")
    channels = first.shape[1]

    def checked() -> Iterator[np.ndarray]:
        for chunk in itertools.chain([first], chunks):
            if chunk.shape[1] != channels:
                raise InputError(f"the sound changes from {channels} channels to {chunk.shape[1]}")
            yield from (chunk[start : start + BLOCK] for start in range(0, len(chunk), BLOCK))

    track = Track(
        checked(), rate, LAYOUTS[channels - 1], length or sys.maxsize, None, sample_format, tags or {}
    )
    if path == STANDARD_STREAM:
        _stream(track)
        return
    check_sound_size(path, length * channels, sample_format)
    with replacing(path) as draft:
        try:
            if draft.suffix == ".npy":
                write_rows(draft, track.chunks)
            else:
                _encode(draft, track, channels)
        # soundfile asserts that all was written.
        except (soundfile.SoundFileError, av.FFmpegError, AssertionError) as error:
            cause = getattr(error, "error_string", None) or getattr(error, "strerror", "the disk is full")
            raise FileError(f"cannot write {path}: {cause}") from None


def _stream(track: Track) -> None:
    """Write Matroska to standard output, until the sound ends or the reader leaves."""
    pipe = StandardOutput()
    chunks = itertools.takewhile(lambda _: not pipe.reader_has_left, track.chunks)
    with open_destination(pipe, "matroska", {}) as box:
        TrackWriter(box, "flac", track._replace(chunks=chunks)).finish()


def _encode(path: Path, track: Track, channels: int) -> None:
    """Write a sound file, with the rate and the sample format nearest to the track's that it can hold."""
    container, codec = FORMATS[path.suffix]
    if container == "MP3" and channels > 2:
        raise FileError(f".mp3 cannot hold {channels} channels; use .wav")
    if codec in RATES and track.rate not in RATES[codec]:
        track = _resampled(track, USUAL_RATE if track.rate < USUAL_RATE else RATES[codec][-1])
    if codec in SAMPLE_FORMATS:
        held = SAMPLE_FORMATS[: SAMPLE_FORMATS.index(track.sample_format) + 1]
        codec = next(each for each in reversed(held) if soundfile.check_format(container, each))
    if codec not in ("FLOAT", "DOUBLE"):
        track = track._replace(chunks=_clipped(track.chunks, path.suffix))
    if container == "MP4":
        with open_destination(path, "ipod", {}) as box:
            box.metadata.update(track.tags)
            TrackWriter(box, "aac", track._replace(tags={})).finish()
    else:
        _by_libsndfile(path, track, channels, container, codec)


def _resampled(track: Track, rate: int) -> Track:
    if rate < track.rate:
        notify(f"this format cannot hold {track.rate} samples a second, so the sound was resampled to {rate}")

    def chunks() -> Iterator[np.ndarray]:
        resampler = av.AudioResampler("flt", track.layout, rate)
        for chunk in itertools.chain(track.chunks, [None]):
            frame = None
            if chunk is not None:
                frame = av.AudioFrame.from_ndarray(
                    np.ascontiguousarray(chunk).reshape(1, -1), "flt", track.layout
                )
                frame.rate = track.rate
            yield from (part.to_ndarray().reshape(part.samples, -1) for part in resampler.resample(frame))

    return track._replace(chunks=chunks(), rate=rate, length=round(track.length * rate / track.rate))


def _clipped(chunks: Iterator[np.ndarray], suffix: str) -> Iterator[np.ndarray]:
    peak = 0.0
    for chunk in chunks:
        peak = max(peak, float(np.abs(chunk).max()))
        yield chunk.clip(-1, 1)
    if peak > AUDIBLY_CLIPPED:
        notify(
            f"the sound reaches {peak:.3g}, and was clipped at 1 in this {suffix}; a .wav of floats holds it"
        )


def _by_libsndfile(path: Path, track: Track, channels: int, container: str, codec: str) -> None:
    sample_bytes = SAMPLE_BYTES.get(codec, 0)
    if container == "WAV":
        is_large = track.length < sys.maxsize and sample_bytes * track.length * channels > MOST_BYTES
        container = "RF64" if is_large else "WAVEX" if channels > 2 else "WAV"
    order, size = ogg_order(channels) if container == "OGG" else list(range(channels)), 0
    with soundfile.SoundFile(native_name(path), "w", track.rate, channels, codec, format=container) as file:
        for name, value in track.tags.items():
            with suppress(KeyError, soundfile.SoundFileError):  # the caller sees which tags the file lacks
                setattr(file, TAG_NAMES[name.lower()], value)
        for chunk in track.chunks:
            if (size := size + sample_bytes * chunk.size) > MOST_BYTES and container in (
                "WAV",
                "WAVEX",
                "AIFF",
            ):
                raise FileError(
                    f"a stream as {path.suffix} cannot exceed 4 GiB; use .flac, or give one array"
                )
            file.write(chunk[:, order])
    if container in ("WAVEX", "RF64"):  # libsndfile names the speakers for some counts only
        with path.open("rb+") as header:
            header.seek(header.read(256).index(b"fmt ") + 28)
            header.write(channel_mask(channels).to_bytes(4, "little"))
