"""Sounds, through soundfile: (N, channels) float32 in [-1, 1]."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from dtprob.checks import check_count, check_memory
from dtprob.errors import FileError, InputError
from dtprob.files import PathLike, check_input, check_output, reason, replacing
from dtprob.frames import DEFAULT_RATE
from dtprob.media.arrays import map_array, write_rows
from dtprob.media.notebook import embed
from dtprob.signals import as_sound

FORMATS = {
    ".wav": ("WAV", "PCM_16"),
    ".flac": ("FLAC", "PCM_16"),
    ".aiff": ("AIFF", "PCM_16"),
    ".aif": ("AIFF", "PCM_16"),
    ".ogg": ("OGG", "VORBIS"),
    ".oga": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
}
# The rates that each codec takes. Vorbis crashes on a higher one, rather than refusing it.
RATES = {
    "VORBIS": range(1, 200_001),
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "PCM_16": range(1, 2**31),
}
# The Vorbis encoder keeps what it is given on the stack, so it gets this many samples at a time.
BLOCK = 2**14
# libsndfile reads a cut file as a shorter one, and tells of it only in its log.
CUT_CHUNK = re.compile(r"(?:data|SSND) *: (\d+) \(should be (\d+)\)")
CUT_STREAM = re.compile("lacks an end-of-stream|without an End-Of-Stream|Junk after the last page")
# A recorder that cannot seek back claims about this many bytes or more.
UNKNOWN_SIZE = 2**31 - 2**13
# An MP3 without a length header only estimates its length.
MP3_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Sound:
    samples: np.ndarray
    """(N, channels) in [-1, 1]."""
    rate: int

    def __repr__(self) -> str:
        return f"Sound(samples={self.samples.dtype}{list(self.samples.shape)}, rate={self.rate})"

    def _repr_html_(self) -> str:
        return embed(
            "audio", ".wav", lambda path: write_sound(path, self.samples[: 30 * self.rate], self.rate)
        )


def read_sound(path: PathLike, *, start: int = 0, max_frames: int | None = None) -> Sound:
    """Read WAV, FLAC, OGG, MP3, AIFF or `.npy`, from sample `start`, and `max_frames` samples at most."""
    path, start = Path(path), check_count("start", start, 0)
    stop = np.inf if max_frames is None else start + check_count("max_frames", max_frames)
    check_input(path)
    if path.suffix.lower() == ".npy":
        array = np.atleast_1d(map_array(path))
        samples, rate = array[min(start, len(array)) : min(stop, len(array))], DEFAULT_RATE
        check_memory(f"reading {path}", 8 * samples.size, "use `max_frames`")
    else:
        samples, rate = _decode(path, start, stop)
    if not len(samples):
        raise FileError(f"{path} has no samples" + (f" from {start} on; lower `start`" if start else ""))
    return Sound(np.array(as_sound(samples, str(path))), rate)


def _decode(path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    cut = FileError(f"{path} is truncated or damaged; replace it, or stop earlier with `max_frames`")
    try:
        # An absolute name is never "-", which libsndfile takes for standard input.
        with soundfile.SoundFile(path.resolve()) as file:
            sizes = CUT_CHUNK.search(file.extra_info)
            short = bool(sizes and int(sizes[2]) + 1 < int(sizes[1]) < UNKNOWN_SIZE)
            if stop > file.frames and (short or CUT_STREAM.search(file.extra_info)):
                raise cut
            count = int(max(0, min(stop, file.frames) - start))
            check_memory(f"reading {path}", 12 * count * file.channels, "use `max_frames`")
            if start and count:
                file.seek(start)
            samples = file.read(count, "float32", always_2d=True)
            if len(samples) < count * (1 - MP3_SLACK * (file.format == "MP3")):
                raise cut
            return samples, file.samplerate
    except (soundfile.SoundFileError, OSError, TypeError) as error:
        cause = getattr(error, "error_string", None) or reason(error)
        raise FileError(
            f"{path} is not a sound, or is damaged or truncated ({cause}); check that it plays"
        ) from None


def check_sound_output(path: Path, inputs: Iterable[Path] = (), rate: int | None = None) -> None:
    suffix = path.suffix.lower()
    if suffix not in (*FORMATS, ".npy"):
        raise FileError(f"cannot write a sound as {path.name}; use {', '.join(FORMATS)} or .npy")
    if rate is not None and suffix in FORMATS and rate not in RATES[FORMATS[suffix][1]]:
        raise FileError(f"{suffix} cannot hold {rate} samples a second; use .wav")
    check_output(path, inputs)


def write_sound(path: PathLike, samples: Any, rate: float) -> None:
    """Write a sound, or an iterator of chunks. The suffix picks the format; `.npy` is lossless."""
    path, rate = (
        Path(path),
        check_count("rate", int(rate) if isinstance(rate, float) and rate % 1 == 0 else rate),
    )
    check_sound_output(path, rate=rate)
    chunks = map(as_sound, samples if isinstance(samples, Iterator) else [samples])
    with replacing(path) as draft:
        if draft.suffix == ".npy":
            write_rows(draft, chunks)
            return
        try:
            _encode(draft, chunks, rate)
        except (soundfile.SoundFileError, AssertionError) as error:  # soundfile asserts that all was written
            raise FileError(
                f"cannot write {path}: {getattr(error, 'error_string', 'the disk is full')}"
            ) from None


def _encode(path: Path, chunks: Iterator[np.ndarray], rate: int) -> None:
    if (chunk := next(chunks, None)) is None:
        raise InputError("the sound has no samples")
    container, codec = FORMATS[path.suffix]
    if container == "MP3" and chunk.shape[1] > 2:
        raise FileError(f".mp3 cannot hold {chunk.shape[1]} channels; use .wav")
    with soundfile.SoundFile(path, "w", rate, chunk.shape[1], codec, format=container) as file:
        while chunk is not None:
            if chunk.shape[1] != file.channels:
                raise InputError(f"the sound changes from {file.channels} channels to {chunk.shape[1]}")
            for first in range(0, len(chunk), BLOCK):
                file.write(chunk[first : first + BLOCK].clip(-1, 1))
            chunk = next(chunks, None)
