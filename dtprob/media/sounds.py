"""Reading and writing sounds: (N, channels) float32 in [-1, 1]."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np
import soundfile

from dtprob.checks import check_count, check_memory
from dtprob.errors import FileError, InputError
from dtprob.files import PathLike, check_input, check_output, check_space, replacing
from dtprob.frames import DEFAULT_RATE
from dtprob.media.arrays import map_array, write_rows
from dtprob.media.notebook import embed
from dtprob.media.sound_decoding import decode_sound, native_name
from dtprob.media.soundtracks import Track, TrackWriter
from dtprob.media.speakers import LAYOUTS, channel_mask, ogg_order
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
    ".m4a": ("MP4", "AAC"),
}
# The rates that each codec takes. Vorbis crashes on a higher one, rather than refusing it.
RATES = {
    "VORBIS": range(1, 200_001),
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "PCM_16": range(1, 2**31),
    "AAC": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000),
}
# The Vorbis encoder keeps what it is given on the stack, so it gets this many samples at a time.
BLOCK = 2**14
# WAV and AIFF count their bytes in 32 bits. RF64 is the WAV that does not.
MOST_BYTES = 2**32 - 2**12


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
    return Sound(np.require(as_sound(samples, str(path)), requirements=["C", "W", "O"]), rate)


def check_sound_output(path: Path, inputs: Iterable[Path] = (), rate: int | None = None) -> None:
    suffix = path.suffix.lower()
    if suffix not in (*FORMATS, ".npy"):
        raise FileError(f"cannot write a sound as {path.name}; use {', '.join(FORMATS)} or .npy")
    if rate is not None and suffix in FORMATS and rate not in RATES[FORMATS[suffix][1]]:
        raise FileError(f"{suffix} cannot hold {rate} samples a second; use .wav")
    check_output(path, inputs)


def check_sound_size(path: Path, values: int) -> None:
    """Refuse, before the work, a sound of this many values that the format or the disk cannot hold."""
    container = FORMATS.get(path.suffix.lower(), ("NPY",))[0]
    if container == "AIFF" and 2 * values > MOST_BYTES:
        raise FileError(f"{path} would exceed the 4 GiB that AIFF can hold; use .wav or .flac")
    check_space(path, values * {"NPY": 4, "WAV": 2, "AIFF": 2}.get(container, 0.001))


def write_sound(path: PathLike, samples: Any, rate: float) -> None:
    """Write a sound, or an iterator of chunks. The suffix picks the format; `.npy` is lossless."""
    rate = check_count("rate", int(rate) if isinstance(rate, float) and rate % 1 == 0 else rate)
    if isinstance(samples, Iterator):
        write_chunks(Path(path), samples, rate)
    else:
        write_chunks(Path(path), iter([whole := as_sound(samples)]), rate, len(whole))


def write_chunks(path: Path, chunks: Iterator[Any], rate: int, length: int = 0) -> None:
    """`length` is how many samples will come, if that is known."""
    check_sound_output(path, rate=rate)
    if (first := next(chunks := map(as_sound, chunks), None)) is None:
        raise InputError("the sound has no samples")
    channels = first.shape[1]
    check_sound_size(path, length * channels)

    def checked() -> Iterator[np.ndarray]:
        for chunk in itertools.chain([first], chunks):
            if chunk.shape[1] != channels:
                raise InputError(f"the sound changes from {channels} channels to {chunk.shape[1]}")
            yield from (chunk[start : start + BLOCK] for start in range(0, len(chunk), BLOCK))

    with replacing(path) as draft:
        try:
            if draft.suffix == ".npy":
                write_rows(draft, checked())
            elif draft.suffix == ".m4a":
                with av.open(f"file:{draft}", "w", "ipod") as box:
                    TrackWriter(
                        box, "aac", Track(checked(), rate, LAYOUTS[channels - 1], length or sys.maxsize)
                    ).finish()
            else:
                _encode(draft, checked(), rate, channels, large=2 * length * channels > MOST_BYTES)
        except (
            soundfile.SoundFileError,
            av.FFmpegError,
            AssertionError,
        ) as error:  # soundfile asserts that all was written
            cause = getattr(error, "error_string", None) or getattr(error, "strerror", "the disk is full")
            raise FileError(f"cannot write {path}: {cause}") from None


def _encode(path: Path, chunks: Iterator[np.ndarray], rate: int, channels: int, large: bool) -> None:
    container, codec = FORMATS[path.suffix]
    if container == "MP3" and channels > 2:
        raise FileError(f".mp3 cannot hold {channels} channels; use .wav")
    if container == "WAV":
        container = "RF64" if large else "WAVEX" if channels > 2 else "WAV"
    order, size = ogg_order(channels) if container == "OGG" else list(range(channels)), 0
    with soundfile.SoundFile(native_name(path), "w", rate, channels, codec, format=container) as file:
        for chunk in chunks:
            if (size := size + 2 * chunk.size) > MOST_BYTES and container in ("WAV", "WAVEX", "AIFF"):
                raise FileError(
                    f"a stream as {path.suffix} cannot exceed 4 GiB; use .flac, or give one array"
                )
            file.write(chunk[:, order].clip(-1, 1))
    if container in ("WAVEX", "RF64"):  # libsndfile names the speakers for some counts only
        with path.open("rb+") as header:
            header.seek(header.read(256).index(b"fmt ") + 28)
            header.write(channel_mask(channels).to_bytes(4, "little"))
