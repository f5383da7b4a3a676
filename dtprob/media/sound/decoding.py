"""Decoding of sound files: by libsndfile where it knows the whole file's length, and otherwise by FFmpeg.

Both libraries mostly read a truncated file as a shorter one, so this module looks for truncation itself.

Positions and lengths count samples of one channel. soundfile calls those frames, and so does the user's
argument `max_frames`. A frame of FFmpeg's or of an MP3 is a block of many samples.
"""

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
from dtprob.media.files.paths import cause_of
from dtprob.media.sound.speakers import ogg_order, speakers_of

# libsndfile reports truncation only in its log. The first pattern gives a chunk's stated and actual sizes,
# and the second finds an Ogg stream that lacks its end.
SHORT_CHUNK_LOG = re.compile(r"(?:data|SSND|riff|Riff size|Data Size) *: (\d+) \(should be (\d+)\)")
CUT_OGG_LOG = re.compile("lacks an end-of-stream|without an End-Of-Stream|Junk after the last page")
# A recorder that cannot seek back to its header leaves a placeholder there, in place of the true size. A size
# counts as a placeholder if it is at least this many bytes, and a length if it is zero or at least this many
# samples. The limits lie below the largest int32 and int64.
PLACEHOLDER_BYTES = 2**31 - 2**13
PLACEHOLDER_SAMPLES = 2**62
# The Xing, Info or VBRI header in an MP3's first frame. The group is the number of frames in the file.
# After Xing or Info come four bytes of flags, which are odd if that number follows. After VBRI come ten bytes
# of other fields.
MP3_FRAME_COUNT = re.compile(rb"(?:(?:Xing|Info)\0\0\0[\1\3\5\7\t\v\r\x0f]|VBRI.{10})(.{4})", re.DOTALL)
# That header is looked for in this many bytes near the start of the first frame.
MP3_SEARCH_BYTES = 64
ID3_HEADER_BYTES = 10
# An Ogg file is a series of pages, each of which begins with "OggS" and is smaller than this.
MAX_OGG_PAGE_BYTES = 2**16
# The bytes of an Ogg page, from and up to, that hold the serial number of the stream that it belongs to.
OGG_SERIAL_START, OGG_SERIAL_STOP = 14, 18
# The peak memory of reading, for each sample of each channel. It allows for three copies in float32.
READING_BYTES_PER_VALUE = 12
# A sound may fall short of its header's length by this many seconds, since that may include the samples with
# which an encoder starts up, and which a decoder drops.
SLACK_SECONDS = 0.25
# While FFmpeg decodes, the memory is checked once in this many chunks.
CHUNKS_PER_MEMORY_CHECK = 256


def native_name(path: Path) -> str | bytes:
    """Return the path as libsndfile needs it. It is absolute, and so never the "-" of standard input."""
    return str(path.resolve()) if sys.platform == "win32" else os.fsencode(path.resolve())


def decode_sound(path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    """Return the samples from `start` up to `stop` as (N, channels) float32, and their rate.

    `stop` may be infinite, to read to the end.
    """
    try:
        if (file := _open_with_libsndfile(path)) is None:
            return _read_with_ffmpeg(path, start, stop)
        with file:
            return _read_with_libsndfile(file, path, start, stop)
    except (soundfile.SoundFileError, av.FFmpegError, OSError, TypeError, ValueError) as error:
        cause = getattr(error, "error_string", None) or cause_of(error)
        raise FileError(
            f"{path} is not a sound, or is damaged or truncated ({cause}); check that it plays"
        ) from None


def speakers_in(path: Path) -> list[str]:
    """Return the speakers that a file's header names for its channels, or [] if no sound is found in it."""
    with suppress(av.FFmpegError, OSError, ValueError), open_local(path) as container:
        for stream in _sound_streams(container):
            return speakers_of(stream.codec_context.layout)
    return []


def sample_format_of(decoder: av.AudioCodecContext) -> str:
    """Return libsndfile's name for the least precise sample format that holds a decoder's samples.

    It is "PCM_16", "PCM_24", "PCM_32", "FLOAT" or "DOUBLE". For a lossy codec it is taken to be "PCM_16".
    """
    codec = decoder.name[: len("pcm_s32")]  # without the byte order at the end of a name such as pcm_s32le
    if by_codec := {"pcm_s32": "PCM_32", "pcm_f32": "FLOAT", "pcm_f64": "DOUBLE"}.get(codec):
        return by_codec
    # FFmpeg decodes samples of 24 bits into integers of 32.
    return "PCM_24" if decoder.format and decoder.format.name.startswith("s32") else "PCM_16"


def sample_format_in(path: Path) -> str:
    """Return the sample format of a file's sound, or "PCM_16" if FFmpeg finds no sound in it."""
    with suppress(av.FFmpegError, OSError, ValueError), open_local(path) as container:
        for stream in _sound_streams(container):
            return sample_format_of(stream.codec_context)
    return "PCM_16"


def sound_shape(path: Path) -> tuple[int, int]:
    """Return the numbers of samples and channels, from the header or else the packets, without decoding."""
    if (file := _open_with_libsndfile(path)) is not None:
        with file:
            return file.frames, file.channels
    with open_local(path) as container:
        stream = _sound_streams(container)[0]
        ticks = sum(packet.duration or 0 for packet in container.demux(stream))
        num_samples = round(ticks * (stream.time_base or 0) * stream.codec_context.rate)
        return num_samples, stream.codec_context.channels


def _sound_streams(container: av.container.InputContainer) -> list[av.AudioStream]:
    """Return the sound streams that can be decoded, starting with the one that a player would choose."""
    known = [stream for stream in container.streams.audio if stream.codec_context is not None]
    return sorted(known, key=lambda stream: not stream.disposition & av.stream.Disposition.default)


def _truncation_error(path: Path) -> FileError:
    return FileError(f"{path} is truncated or damaged; replace it, or stop earlier with `max_frames`")


def _open_with_libsndfile(path: Path) -> soundfile.SoundFile | None:
    """Open the file with libsndfile, if that will read all of it and knows its length.

    The result is None if libsndfile lacks the format, guesses the length, or would stop after a first
    stream.
    """
    with path.open("rb") as raw:
        head = raw.read(OGG_SERIAL_STOP)
        raw.seek(max(0, path.stat().st_size - MAX_OGG_PAGE_BYTES))
        tail = raw.read()
    # If the first and the last page of an Ogg file differ in their serial number, it holds several streams.
    last_page = tail.rfind(b"OggS\0")
    last_serial = tail[last_page + OGG_SERIAL_START : last_page + OGG_SERIAL_STOP]
    if head.startswith(b"OggS") and last_page >= 0 and last_serial != head[OGG_SERIAL_START:]:
        return None
    # libsndfile may guess the length of an MP3. One that begins with RIFF is really a WAV.
    if path.suffix.lower() == ".mp3" and not head.startswith(b"RIFF"):
        return None
    try:
        file = soundfile.SoundFile(native_name(path))
    except (soundfile.SoundFileError, TypeError):
        return None
    if file.format != "MP3" and 0 < file.frames < PLACEHOLDER_SAMPLES:
        return file
    file.close()
    return None


def _read_with_libsndfile(
    file: soundfile.SoundFile, path: Path, start: int, stop: float
) -> tuple[np.ndarray, int]:
    """Do the work of `decode_sound` on an open file. Truncation is an error only if it affects that part."""
    if stop > file.frames and _log_shows_truncation(file):
        raise _truncation_error(path)
    count = int(max(0, min(stop, file.frames) - start))
    check_memory(f"reading {path}", READING_BYTES_PER_VALUE * count * file.channels, "use `max_frames`")
    if start and count:
        file.seek(start)
    samples = file.read(count, "float32", always_2d=True)
    if len(samples) < count:
        raise _truncation_error(path)
    if file.format == "OGG" and file.channels > 2:  # the channels are put from Ogg's order into WAV's
        samples = samples[:, np.argsort(ogg_order(file.channels))]
    return samples, file.samplerate


def _log_shows_truncation(file: soundfile.SoundFile) -> bool:
    if CUT_OGG_LOG.search(file.extra_info):
        return True
    if (sizes := SHORT_CHUNK_LOG.search(file.extra_info)) is None:
        return False
    stated, actual = int(sizes[1]), int(sizes[2])
    # A single missing byte is allowed, as it may be the padding of a chunk to an even size. RF64 and W64
    # count their bytes in 64 bits, so a huge size in them is real.
    return actual + 1 < stated and (stated < PLACEHOLDER_BYTES or file.format in ("RF64", "W64"))


def _read_with_ffmpeg(path: Path, start: int, stop: float) -> tuple[np.ndarray, int]:
    """Do the work of `decode_sound` by decoding from the file's beginning, and keeping the wanted part."""
    with open_local(path) as container:
        if not (streams := _sound_streams(container)):
            raise FileError(f"{path} has no sound that can be decoded; give a sound, or a clip that has one")
        stream = streams[0]
        kind = container.format.name.partition(",")[0]  # the first of a list such as "mov,mp4,m4a"
        rate = stream.codec_context.rate
        # The last packet of AAC is padded, and MP4 and CAF say at which sample the sound really ends.
        stated_length = 0
        if kind in ("mov", "caf") and stream.duration:
            stated_length = round(stream.duration * (stream.time_base or 0) * rate)
        end = min(stop, stated_length or stop)
        chunks, position = [], 0
        for chunk in _decoded_chunks(container, stream, path):
            wanted = chunk[max(start - position, 0) : int(min(max(end - position, 0), len(chunk)))]
            if len(wanted):
                chunks.append(wanted)
            position += len(chunk)
            if len(chunks) % CHUNKS_PER_MEMORY_CHECK == 1:
                num_samples = min(max(position, stated_length), stop) - start
                needed = READING_BYTES_PER_VALUE * num_samples * chunk.shape[1]
                check_memory(f"reading {path}", needed, "use `max_frames`")
            if position >= end:
                break
        else:  # the file ended first, which may be because it is truncated
            expected_length: float = stated_length
            # Matroska states one duration for the file, which is the sound's if there is no other stream.
            if kind == "matroska" and len(container.streams) == 1:
                expected_length = (container.duration or 0) / av.time_base * rate
            if position < expected_length - SLACK_SECONDS * rate or (kind == "asf" and asf_is_cut(path)):
                raise _truncation_error(path)
    return np.concatenate(chunks or [np.zeros((0, 1), np.float32)]), rate


def _decoded_chunks(
    container: av.container.InputContainer, stream: av.AudioStream, path: Path
) -> Iterator[np.ndarray]:
    """Yield a stream as (N, channels) float32 chunks, all in the rate and the layout that it starts with."""
    is_mp3, last_format, num_packets = container.format.name == "mp3", None, 0
    resampler = av.AudioResampler()  # it is replaced at the first frame
    # "fltp" is float32, with a plane for each channel.
    target = ("fltp", stream.codec_context.layout, stream.codec_context.rate)
    for packet in container.demux(stream):
        num_packets += packet.size > 0
        if packet.is_corrupt and container.format.name.startswith(("mov", "caf")):
            raise _truncation_error(path)
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if is_mp3:  # players skip the tags between files that were joined
                continue
            raise
        for frame in frames:
            frame_format = (frame.rate, frame.layout.name, frame.format.name)
            if frame_format != last_format:  # a resampler takes input of one format only
                resampler, last_format = av.AudioResampler(*target), frame_format
            for part in resampler.resample(frame):
                yield np.column_stack(
                    [np.frombuffer(bytes(plane), "f4", part.samples) for plane in part.planes]
                )
    # The stated count may include the frame that holds the header, which is not given as a packet.
    if is_mp3 and num_packets + 1 < _stated_mp3_frames(path):
        raise _truncation_error(path)


def _stated_mp3_frames(path: Path) -> int:
    """Return the number of frames that an MP3's first frame states, or 0 if it states none."""
    with path.open("rb") as file:
        while (tag := file.read(ID3_HEADER_BYTES)).startswith(b"ID3"):
            # The last four bytes of an ID3 tag's header give its size, with seven bits in each.
            tag_size = sum(byte << 7 * digit for digit, byte in enumerate(reversed(tag[6:])))
            file.seek(tag_size, os.SEEK_CUR)
        found = MP3_FRAME_COUNT.search(file.read(MP3_SEARCH_BYTES))
    return int.from_bytes(found[1], "big") if found else 0
