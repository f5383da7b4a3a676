"""Decoding of video files with FFmpeg, and detection of files that are truncated or damaged.

FFmpeg mostly reads a truncated file as a shorter one, without an error. So after the last frame, what was
decoded is compared with what the header states, by rules that depend on the container format.

The decoder's result is a `Source`: an iterator of frames, with what the header says about them.
"""

import io
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av

from dtprob.core.errors import FileError, NoVideoError, notify
from dtprob.media.decoding.contents import Contents, describe, stated_seconds
from dtprob.media.decoding.display import displayed_frames
from dtprob.media.decoding.motion_photos import EmbeddedClip
from dtprob.media.decoding.source import Soundtrack, Source
from dtprob.media.files.paths import cause_of

# FFmpeg may open only these formats, which hold their own data. Playlists and scripts, which can name other
# files and hosts, are left out. The sound formats are here so that a sound is recognised as one.
ALLOWED_DEMUXERS = (
    "mov,matroska,avi,mpeg,mpegts,mpegvideo,m4v,h264,hevc,ogg,flv,asf,mxf,nut,dv,ivf,yuv4mpegpipe,"
    "apng,mjpeg,rm,obu,vc1,wav,w64,flac,mp3,aiff,aac,ac3,eac3,dts,caf,amr,au,wv,ape"
)
# PyAV 18 fails on a title that is not UTF-8 unless told not to. Later releases have no such option.
LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}
# The formats whose header states a length. That of the others is only FFmpeg's estimate.
FORMATS_WITH_STATED_LENGTH = ("mov", "avi", "matroska", "flv", "mxf", "ivf")
# ASF is the container of WMV and WMA. These bytes begin the part of its header that states the file's size.
ASF_PROPERTIES_GUID = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
# That part is looked for in this many bytes at the start of the file.
ASF_HEADER_BYTES = 2**16
# The positions, after those bytes, of the file's size and of the flags, whose lowest bit marks a broadcast.
ASF_SIZE_FIELD, ASF_FLAGS_OFFSET = slice(24, 32), 72
# An ASF file with this share of its stated size counts as complete, since it may lack the index at its end.
ASF_MIN_SIZE_SHARE = 0.99
# An AVI that was written to a pipe claims this many frames.
AVI_UNKNOWN_FRAME_COUNT = 2**30
# FFmpeg's own decoders for these codecs leave out the alpha that WebM stores beside the picture.
ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# A file may end this many frames before the end that its header gives, since muxers round.
SLACK_FRAMES = 1.5
# The last packet of a sound may state no duration, so a file may seem to end this many seconds early.
MAX_SOUND_PACKET_SECONDS = 0.15
# Damage counts as the end of a truncated file unless more than this many intact frames follow it. A few may
# follow even then, because a decoder holds frames back.
FRAMES_AFTER_DAMAGE = 4


@contextmanager
def open_local(path: Path) -> Iterator[av.container.InputContainer]:
    """Open a local file with FFmpeg, in such a way that it reads no other file and no network address."""
    # Given a file object, FFmpeg never reads the name as a protocol. An `EmbeddedClip` is the path of a photo
    # that stands for the MP4 which a phone has appended to it.
    with (
        io.BytesIO(path.read_clip()) if isinstance(path, EmbeddedClip) else path.open("rb") as file,
        av.open(
            file, "r", container_options={"format_whitelist": ALLOWED_DEMUXERS}, **LENIENT_TAGS
        ) as container,
    ):
        yield container


def describe_file(path: Path, with_picture: bool = False) -> Contents:
    """Describe a file's tags, sound tracks and other streams. The result is empty if it cannot be opened.

    With `with_picture`, its first video stream is described as its picture, tags and all.
    """
    try:
        with open_local(path) as container:
            return describe(container, container.streams.video[0] if with_picture else None)
    except (av.FFmpegError, OSError):
        return Contents()


@contextmanager
def open_container(path: Path, with_sound: bool = False, hdr: bool = False) -> Iterator[Source]:
    """Open a video file with FFmpeg, and yield its `Source`.

    With `with_sound`, the packets of the sound tracks are queued as the frames are read, so that one pass
    over the file gives both. With `hdr`, the frames stay in the file's own colours.
    """
    try:
        with open_local(path) as container:
            stream = _video_stream(container, path)
            rate = stream.guessed_rate or stream.average_rate
            fps = float(rate) if rate else None
            if stream.codec_context is None:
                raise FileError(f"{path} has a video codec that FFmpeg cannot decode; export it as H.264")
            duration = _stated_duration(container, stream)
            count = round(duration * float(stream.average_rate or rate or 0))
            packets, contents = container.demux(), describe(container, stream)
            sounds: tuple[Soundtrack, ...] = ()
            if with_sound:
                packets, sounds = _split_off_sounds(packets, container, contents, path)
            decoded = _decode(packets, container, stream, path, duration, fps)
            frames = displayed_frames(decoded, stream, path, hdr)
            # Scientific cameras record their counts as grey video, with 12 bits in each 16.
            may_hold_counts = (stream.codec_context.pix_fmt or "").startswith("gray16")
            tick = float(stream.time_base or 0)  # the unit of the timestamps, in seconds
            frame_format = partial(_frame_format, stream)
            yield Source(frames, count, frame_format, fps, tick, may_hold_counts, sounds, contents)
    except (av.FFmpegError, OSError) as failure:
        raise FileError(
            f"{path} is not a video, or is damaged or truncated ({cause_of(failure)}); check that it plays"
        ) from None


def _video_stream(container: av.container.InputContainer, path: Path) -> av.VideoStream:
    """Return the first video stream that is not a cover picture, or raise an error if there is none."""
    for stream in container.streams.video:
        if not stream.disposition & av.stream.Disposition.attached_pic:
            return stream
    kind = "sound but no video" if container.streams.audio else "no video"
    error = NoVideoError if container.streams.audio else FileError
    raise error(f"{path} holds {kind}; give a video, a folder of images or a .npy")


def _split_off_sounds(
    packets: Iterator[av.Packet], container: av.container.InputContainer, contents: Contents, path: Path
) -> tuple[Iterator[av.Packet], tuple[Soundtrack, ...]]:
    """Return an iterator over all the packets, and the sound tracks, which draw on the same pass.

    Whenever a sound packet goes by, it is put in its track's queue, where it waits until the track is read. A
    track whose queue is empty reads on in the file.
    """
    queues: dict[int, deque[av.Packet]] = {sound.number: deque() for sound in contents.sounds}

    def queue_sound_packets() -> Iterator[av.Packet]:
        for packet in packets:
            if packet.stream.index in queues:
                queues[packet.stream.index].append(packet)
            yield packet

    def track_packets(number: int) -> Iterator[av.Packet]:
        while queues[number] or next(shared_packets, None) is not None:
            if queues[number]:
                yield queues[number].popleft()

    shared_packets = queue_sound_packets()
    return shared_packets, tuple(
        Soundtrack(path, stream, track_packets(stream.index), description)
        for stream, description in zip(container.streams.audio, contents.sounds, strict=True)
    )


def _frame_format(stream: av.VideoStream) -> tuple[int, ...]:
    """Return the (height, width, channels, bytes per value) of the stream's frames, by its header."""
    layout = stream.codec_context.format or av.VideoFormat("yuv420p")
    return (
        stream.codec_context.height,
        stream.codec_context.width,
        1 if layout.name.startswith("gray") else 3,
        1 + (layout.components[0].bits > 8),
    )


def has_video(path: Path) -> bool:
    """Return whether FFmpeg can open the file and finds a video stream in it that it can decode."""
    try:
        with open_container(path):
            return True
    except FileError:
        return False


def _stated_duration(container: av.container.InputContainer, stream: av.VideoStream) -> float:
    """Return the video's length by the header, in seconds, or 0 if that is not known."""
    if container.format.name == "avi":
        # FFmpeg shortens the duration of a truncated AVI to match, but leaves its frame count.
        is_known = stream.frames < AVI_UNKNOWN_FRAME_COUNT
        return float(stream.frames * (stream.time_base or 0)) if is_known else 0
    if (seconds := stated_seconds(stream)) is not None:
        return seconds
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    return container.duration / av.time_base - start if container.duration else 0


class _DamageTracker:
    """Decodes past damaged packets, as a player does, and tells damage from truncation.

    If enough intact frames follow the damage, it gives one notice. If they do not, the file was cut short.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._num_frames = 0
        self._first_damaged_frame: int | None = None
        self._last_damaged_frame = 0
        self._intact_since_damage = 0
        self._has_notified = False

    def decode(self, decoder: av.VideoCodecContext, packet: av.Packet) -> Iterator[av.VideoFrame]:
        """Yield the frames of one packet, and note any damage in it or in them."""
        try:
            frames, damaged = decoder.decode(packet), packet.is_corrupt
        except av.InvalidDataError:
            frames, damaged = [], True
        if damaged:
            self._note_damage()
        for frame in frames:
            if frame.is_corrupt:
                self._note_damage()
            else:
                self._intact_since_damage += 1
            first = self._first_damaged_frame
            has_recovered = first is not None and self._intact_since_damage > FRAMES_AFTER_DAMAGE
            if has_recovered and not self._has_notified:
                notify(f"{self._path} is damaged near frame {first}; some frames may be smeared")
                self._has_notified = True
            self._num_frames += 1
            yield frame

    def _note_damage(self) -> None:
        if self._first_damaged_frame is None:
            self._first_damaged_frame = self._num_frames
        self._last_damaged_frame = self._num_frames
        self._intact_since_damage = 0

    def check_end(self) -> None:
        """Raise an error if the stream has ended without recovering from its last damage."""
        if self._first_damaged_frame is not None and self._intact_since_damage <= FRAMES_AFTER_DAMAGE:
            raise _truncation_error(self._path, self._last_damaged_frame)


class _StreamEnd(NamedTuple):
    """What had been read when a video stream ended. Times are the file's own timestamps, in seconds."""

    num_packets: int
    """The video packets that held any data."""
    video_start: float
    video_end: float
    """When the last frame stops being shown."""
    file_end: float
    """When the last packet of any stream ends."""
    last_frame_seconds: float
    """How long the last frame is shown."""


def _decode(
    demuxed: Iterator[av.Packet],
    container: av.container.InputContainer,
    stream: av.VideoStream,
    path: Path,
    duration: float,
    fps: float | None,
) -> Iterator[av.VideoFrame]:
    """Yield the frames of one stream, and after the last raise an error if the file was cut short.

    `demuxed` gives the packets of all streams, and `duration` is the length that the header states.
    """
    nominal_frame_seconds, decoder = 1 / fps if fps else 0, _decoder_for(stream)
    video_start = float((stream.start_time or 0) * (stream.time_base or 0))
    video_end, file_end, frame_seconds = video_start, 0.0, nominal_frame_seconds
    num_frames = num_packets = 0
    damage = _DamageTracker(path)
    for packet in demuxed:
        time = packet.dts if packet.pts is None else packet.pts
        if time is not None:
            file_end = max(file_end, float((time + (packet.duration or 0)) * (packet.time_base or 0)))
        if packet.stream is not stream:
            continue
        num_packets += packet.size > 0
        # An empty packet flushes the decoder. One with a timestamp only marks a dropped frame, and must not.
        if not packet.size and time is not None:
            continue
        for frame in damage.decode(decoder, packet):
            frame_seconds = max(float(frame.duration * (frame.time_base or 0)), nominal_frame_seconds)
            video_end = max(video_end, (video_end if frame.time is None else frame.time) + frame_seconds)
            yield frame
            num_frames += 1
    damage.check_end()
    end = _StreamEnd(num_packets, video_start, video_end, file_end, frame_seconds)
    if not _is_complete(container, stream, path, duration, fps, end):
        raise _truncation_error(path, num_frames)


def _decoder_for(stream: av.VideoStream) -> av.VideoCodecContext:
    """Return the stream's own decoder, or one of `ALPHA_DECODERS` if it is WebM's video with alpha."""
    decoder = stream.codec_context
    has_alpha = "1" in (stream.metadata.get("alpha_mode"), stream.metadata.get("ALPHA_MODE"))
    if decoder.name in ALPHA_DECODERS and has_alpha:
        return av.CodecContext.create(ALPHA_DECODERS[decoder.name], "r")  # type: ignore[return-value]
    return decoder


def _is_complete(
    container: av.container.InputContainer,
    stream: av.VideoStream,
    path: Path,
    duration: float,
    fps: float | None,
    end: _StreamEnd,
) -> bool:
    """Return whether a file that was read to its end holds all that its header states, as far as is known."""
    kind = container.format.name.partition(",")[0]  # the first of a list such as "mov,mp4,m4a"
    slack = SLACK_FRAMES * end.last_frame_seconds
    if kind == "asf":
        return not asf_is_cut(path)
    if not fps or kind not in FORMATS_WITH_STATED_LENGTH:
        return True
    if end.video_end - end.video_start >= duration - slack:
        return True
    # The picture ends before the stated time, but the file may be complete all the same.
    if kind == "avi":
        return _avi_is_complete(path)
    if kind == "mov":
        # A fragmented MP4 states no frame count, and its length may include the time before its first frame.
        return end.num_packets == stream.frames or (not stream.frames and end.video_end >= duration - slack)
    # Many muxers state one length for all streams, which is that of the longest.
    length_is_shared = "DURATION" not in stream.metadata and end.file_end > end.video_end
    earliest_end = duration + end.video_start - max(slack, MAX_SOUND_PACKET_SECONDS)
    return length_is_shared and end.file_end >= earliest_end


def asf_is_cut(path: Path) -> bool:
    """Return whether a WMV or a WMA is smaller than its header says.

    FFmpeg raises no error for such a file, and only leaves out its stated length.
    """
    with path.open("rb") as file:
        properties = file.read(ASF_HEADER_BYTES).partition(ASF_PROPERTIES_GUID)[2]
    stated_size = int.from_bytes(properties[ASF_SIZE_FIELD], "little")
    # The header of a broadcast was written before its size was known.
    is_broadcast = len(properties) > ASF_FLAGS_OFFSET and properties[ASF_FLAGS_OFFSET] & 1
    return not is_broadcast and path.stat().st_size < ASF_MIN_SIZE_SHARE * stated_size


def _avi_is_complete(path: Path) -> bool:
    """Return whether the sizes that an AVI's outer RIFF chunks state add up to the size of the file."""
    offset = 0
    with path.open("rb") as file:
        # A chunk's header is "RIFF", and then four bytes with the size of what follows the header.
        while (header := file.read(8)).startswith(b"RIFF"):
            offset = file.seek(offset + 8 + int.from_bytes(header[4:], "little"))
    return offset == path.stat().st_size


def _truncation_error(path: Path, count: int) -> FileError:
    return FileError(
        f"{path} is truncated or damaged after {count} frames; replace it, or stop earlier with `max_frames`"
    )
