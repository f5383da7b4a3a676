"""Decoding of sound files: by libsndfile where it knows the whole file's length, and otherwise by FFmpeg."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import soundfile

from dtprob.core.checks import check_memory
from dtprob.core.errors import FileError
from dtprob.media.decoding.containers import asf_is_cut, open_local
from dtprob.media.files.paths import reason
from dtprob.media.sound.speakers import ogg_order, speakers_of

# libsndfile reads a cut file as a shorter one, and tells of it only in its log.
CUT_CHUNK = re.compile(r"(?:data|SSND|riff|Riff size|Data Size) *: (\d+) \(should be (\d+)\)")
CUT_STREAM = re.compile("lacks an end-of-stream|without an End-Of-Stream|Junk after the last page")
# A recorder that cannot seek back claims about this many bytes or more, or this many samples, or none.
UNKNOWN_SIZE, UNKNOWN_LENGTH = 2**31 - 2**13, 2**62
# The tags in an MP3's first frame that count its frames.
MP3_COUNT = re.compile(rb"(?:(?:Xing|Info)\0\0\0[\1\3\5\7\t\v\r\x0f]|VBRI.{10})(.{4})", re.DOTALL)
LONGEST_OGG_PAGE = 2**16
# Reading holds this many bytes for each value.
READING_BYTES = 12
# A sound may fall short of its header's length by this many seconds, which an encoder spent on priming.
SLACK = 0.25


def native_name(path: Path) -> str | bytes:
    """The path as libsndfile needs it. It is absolute, and so never the "-" of standard input."""
    return str(path.resolve()) if sys.platform == "win32" else os.fsencode(path.resolve())


def decode_sound(path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    """The samples from `start` up to `stop`, as (N, channels) float32, and their rate."""
    try:
        if (file := _open_exactly(path)) is None:
            return _by_ffmpeg(path, start, stop)
        with file:
            return _by_libsndfile(file, path, start, stop)
    except (soundfile.SoundFileError, av.FFmpegError, OSError, TypeError, ValueError) as error:
        cause = getattr(error, "error_string", None) or reason(error)
        raise FileError(
            f"{path} is not a sound, or is damaged or truncated ({cause}); check that it plays"
        ) from None


def speakers_in(path: Path) -> list[str]:
    """The speakers that a file's header names for its channels. The list is empty if it names none."""
    with suppress(av.FFmpegError, OSError, ValueError), open_local(path) as box:
        for stream in _sound_streams(box):
            return speakers_of(stream.codec_context.layout)
    return []


def sample_format_of(decoder: av.AudioCodecContext) -> str:
    """The least of `SAMPLE_FORMATS` that holds the samples. For a lossy codec that is taken to be 16 bits."""
    by_codec = {"pcm_s32": "PCM_32", "pcm_f32": "FLOAT", "pcm_f64": "DOUBLE"}.get(decoder.name[:7])
    return by_codec or ("PCM_24" if decoder.format and decoder.format.name.startswith("s32") else "PCM_16")


def sample_format_in(path: Path) -> str:
    with suppress(av.FFmpegError, OSError, ValueError), open_local(path) as box:
        for stream in _sound_streams(box):
            return sample_format_of(stream.codec_context)
    return "PCM_16"


def sound_shape(path: Path) -> tuple[int, int]:
    """The samples and the channels, from the header or else from the packets. Nothing is decoded."""
    if (file := _open_exactly(path)) is not None:
        with file:
            return file.frames, file.channels
    with open_local(path) as box:
        stream = _sound_streams(box)[0]
        ticks = sum(packet.duration or 0 for packet in box.demux(stream))
        return round(
            ticks * (stream.time_base or 0) * stream.codec_context.rate
        ), stream.codec_context.channels


def _sound_streams(box: av.container.InputContainer) -> list[av.AudioStream]:
    """The sound streams that can be decoded, starting with the one that a player would choose."""
    known = [stream for stream in box.streams.audio if stream.codec_context is not None]
    return sorted(known, key=lambda stream: not stream.disposition & av.stream.Disposition.default)


def _cut(path: Path) -> FileError:
    return FileError(f"{path} is truncated or damaged; replace it, or stop earlier with `max_frames`")


def _open_exactly(path: Path) -> soundfile.SoundFile | None:
    """Open the file with libsndfile, if that will read all of it and knows its length.

    The result is None if libsndfile lacks the format, guesses the length, or would stop after a first
    stream.
    """
    with path.open("rb") as raw:
        head = raw.read(18)
        raw.seek(max(0, path.stat().st_size - LONGEST_OGG_PAGE))
        tail = raw.read()
    if (
        head.startswith(b"OggS")
        and (last := tail.rfind(b"OggS\0")) >= 0
        and tail[last + 14 : last + 18] != head[14:]
    ):
        return None
    if path.suffix.lower() == ".mp3" and not head.startswith(b"RIFF"):
        return None
    try:
        file = soundfile.SoundFile(native_name(path))
    except (soundfile.SoundFileError, TypeError):
        return None
    if file.format != "MP3" and 0 < file.frames < UNKNOWN_LENGTH:
        return file
    file.close()
    return None


def _by_libsndfile(file: soundfile.SoundFile, path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    sizes = CUT_CHUNK.search(file.extra_info)
    short = bool(
        sizes
        and int(sizes[2]) + 1 < int(sizes[1])
        and (int(sizes[1]) < UNKNOWN_SIZE or file.format in ("RF64", "W64"))
    )
    if stop > file.frames and (short or CUT_STREAM.search(file.extra_info)):
        raise _cut(path)
    count = int(max(0, min(stop, file.frames) - start))
    check_memory(f"reading {path}", READING_BYTES * count * file.channels, "use `max_frames`")
    if start and count:
        file.seek(start)
    samples = file.read(count, "float32", always_2d=True)
    if len(samples) < count:
        raise _cut(path)
    if file.format == "OGG" and file.channels > 2:
        samples = samples[:, np.argsort(ogg_order(file.channels))]
    return samples, file.samplerate


def _by_ffmpeg(path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    with open_local(path) as box:
        if not (streams := _sound_streams(box)):
            raise FileError(f"{path} has no sound that can be decoded; give a sound, or a clip that has one")
        stream, kind = streams[0], box.format.name.partition(",")[0]
        rate = stream.codec_context.rate
        stated = (
            round(stream.duration * (stream.time_base or 0) * rate)
            if kind in ("mov", "caf") and stream.duration
            else 0
        )
        # The last packet of AAC is padded, and MP4 says where the sound really ends.
        chunks, place, end = [], 0, min(stop, stated or stop)
        for chunk in _chunks(box, stream, path):
            part = chunk[max(start - place, 0) : int(min(max(end - place, 0), len(chunk)))]
            chunks += [part] if len(part) else []
            place += len(chunk)
            if len(chunks) % 256 == 1:
                check_memory(
                    f"reading {path}",
                    READING_BYTES * (min(max(place, stated), stop) - start) * chunk.shape[1],
                    "use `max_frames`",
                )
            if place >= end:
                break
        else:
            promised = (
                (box.duration or 0) / av.time_base * rate
                if kind == "matroska" and len(box.streams) == 1
                else stated
            )
            if place < promised - SLACK * rate or (kind == "asf" and asf_is_cut(path)):
                raise _cut(path)
    return np.concatenate(chunks or [np.zeros((0, 1), np.float32)]), rate


def _chunks(box: av.container.InputContainer, stream: av.AudioStream, path: Path) -> Iterator[np.ndarray]:
    """Decode a stream, converted throughout to the rate and the layout that it starts with."""
    is_mp3, form, packets = box.format.name == "mp3", None, 0
    resampler, target = av.AudioResampler(), ("fltp", stream.codec_context.layout, stream.codec_context.rate)
    for packet in box.demux(stream):
        packets += packet.size > 0
        if packet.is_corrupt and box.format.name.startswith(("mov", "caf")):
            raise _cut(path)
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if is_mp3:  # players skip the tags between files that were joined
                continue
            raise
        for frame in frames:
            if form != (form := (frame.rate, frame.layout.name, frame.format.name)):
                resampler = av.AudioResampler(*target)
            for part in resampler.resample(frame):
                yield np.column_stack(
                    [np.frombuffer(bytes(plane), "f4", part.samples) for plane in part.planes]
                )
    if is_mp3 and packets + 1 < _mp3_frames(path):
        raise _cut(path)


def _mp3_frames(path: Path) -> int:
    """How many frames the first one promises, or 0."""
    with path.open("rb") as file:
        while (tag := file.read(10)).startswith(b"ID3"):
            file.seek(sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1])), os.SEEK_CUR)
        found = MP3_COUNT.search(file.read(64))
    return int.from_bytes(found[1], "big") if found else 0
