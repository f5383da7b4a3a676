"""Decoding of video files, and telling a whole one from one that was cut short."""

import io
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import av

from dtprob.core.errors import FileError, NoVideoError, notify
from dtprob.media.decoding.contents import Contents, describe
from dtprob.media.decoding.display import shown
from dtprob.media.decoding.motion_photos import EmbeddedClip
from dtprob.media.decoding.source import Soundtrack, Source
from dtprob.media.files.paths import reason

# Formats that hold their own data. Playlists and scripts, which can name other files and hosts,
# are left out. The sound formats are here so that a sound is recognised as one.
DEMUXERS = (
    "mov,matroska,avi,mpeg,mpegts,mpegvideo,m4v,h264,hevc,ogg,flv,asf,mxf,nut,dv,ivf,yuv4mpegpipe,"
    "apng,mjpeg,rm,obu,vc1,wav,w64,flac,mp3,aiff,aac,ac3,eac3,dts,caf,amr,au,wv,ape"
)
# PyAV 18 fails on a title that is not UTF-8 unless told not to. Later releases have no such option.
LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}
# The formats whose header states a length. That of the others is only FFmpeg's estimate.
STATED_LENGTH = ("mov", "avi", "matroska", "flv", "mxf", "ivf")
ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
# The index at its end may be missing, which leaves this share of the file.
ASF_WITHOUT_INDEX = 0.99
# An AVI that was written to a pipe claims this many frames.
UNKNOWN_FRAMES = 2**30
# FFmpeg's own decoders for these leave out the alpha that WebM stores beside the picture.
WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# A file may end this many frames before the end that its header gives, since muxers round.
SLACK_FRAMES = 1.5
# The last packet of a sound may last this many seconds without saying so.
SOUND_PACKET = 0.15
# Damage that fewer whole frames than this follow is a file's cut end. A decoder may hold back a few frames.
FRAMES_AFTER_DAMAGE = 4


@contextmanager
def open_local(path: Path) -> Iterator[av.container.InputContainer]:
    # Given a file object, FFmpeg never reads the name as a protocol.
    with (
        io.BytesIO(path.read_clip()) if isinstance(path, EmbeddedClip) else path.open("rb") as file,
        av.open(file, "r", container_options={"format_whitelist": DEMUXERS}, **LENIENT_TAGS) as box,
    ):
        yield box


def describe_file(path: Path) -> Contents:
    """What a file holds beside its frames. It is empty if FFmpeg cannot open the file."""
    try:
        with open_local(path) as box:
            return describe(box, None)
    except (av.FFmpegError, OSError):
        return Contents()


@contextmanager
def open_container(path: Path, with_sound: bool = False, hdr: bool = False) -> Iterator[Source]:
    """Open a video file with FFmpeg.

    If `with_sound` is set, the packets of the sound are held as the frames are read, so that one pass
    gives both.

    With `hdr`, the frames stay in the file's own colours.
    """
    try:
        with open_local(path) as box:
            pictures = av.stream.Disposition.attached_pic
            stream = next((s for s in box.streams.video if not s.disposition & pictures), None)
            if stream is None:
                kind = "sound but no video" if box.streams.audio else "no video"
                error = NoVideoError if box.streams.audio else FileError
                raise error(f"{path} holds {kind}; give a video, a folder of images or a .npy")
            rate = stream.guessed_rate or stream.average_rate
            fps = float(rate) if rate else None
            if stream.codec_context is None:
                raise FileError(f"{path} has a video codec that FFmpeg cannot decode; export it as H.264")
            duration = _promised_duration(box, stream)
            count = round(duration * float(stream.average_rate or rate or 0))
            packets, contents = box.demux(), describe(box, stream)
            packets, sounds = _sounds_apart(packets, box, contents, path) if with_sound else (packets, ())
            frames = shown(_decode(packets, box, stream, path, duration, fps), stream, path, hdr)
            # Cameras for science record their counts as grey video, of 12 bits in 16.
            raw = (stream.codec_context.pix_fmt or "").startswith("gray16")
            tick = float(stream.time_base or 0)
            yield Source(frames, count, partial(_form, stream), fps, tick, raw, sounds, contents)
    except (av.FFmpegError, OSError) as failure:
        raise FileError(
            f"{path} is not a video, or is damaged or truncated ({reason(failure)}); check that it plays"
        ) from None


def _sounds_apart(
    packets: Iterator[av.Packet], box: av.container.InputContainer, contents: Contents, path: Path
) -> tuple[Iterator[av.Packet], tuple[Soundtrack, ...]]:
    """All the packets, and the sound tracks. A track's packets are held as they pass, until it is read."""
    held: dict[int, deque[av.Packet]] = {sound.number: deque() for sound in contents.sounds}

    def holding() -> Iterator[av.Packet]:
        for packet in packets:
            if packet.stream.index in held:
                held[packet.stream.index].append(packet)
            yield packet

    def of_track(number: int) -> Iterator[av.Packet]:
        while held[number] or next(passing, None) is not None:
            if held[number]:
                yield held[number].popleft()

    passing = holding()
    return passing, tuple(
        Soundtrack(path, stream, of_track(stream.index), description)
        for stream, description in zip(box.streams.audio, contents.sounds, strict=True)
    )


def _form(stream: av.VideoStream) -> tuple[int, ...]:
    layout = stream.codec_context.format or av.VideoFormat("yuv420p")
    return (
        stream.codec_context.height,
        stream.codec_context.width,
        1 if layout.name.startswith("gray") else 3,
        1 + (layout.components[0].bits > 8),
    )


def has_video(path: Path) -> bool:
    try:
        with open_container(path):
            return True
    except FileError:
        return False


def _promised_duration(box: av.container.InputContainer, stream: av.VideoStream) -> float:
    """The video's length by the header, in seconds, or 0 if that is not known."""
    if box.format.name == "avi":
        # FFmpeg shortens the duration of a truncated AVI to match, but leaves its frame count.
        return float(stream.frames * (stream.time_base or 0)) if stream.frames < UNKNOWN_FRAMES else 0
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    try:
        hours, minutes, seconds = map(float, stream.metadata.get("DURATION", "").split(":"))
        return 3600 * hours + 60 * minutes + seconds - start
    except ValueError:
        return box.duration / av.time_base - start if box.duration else 0


class _Damage:
    """Decodes past lost packets, as a player does. If no whole frames follow, the file was cut short."""

    def __init__(self, path: Path) -> None:
        self._path, self._count, self._told = path, 0, False
        self._first: int | None = None
        self._last, self._whole_since = 0, 0

    def decode(self, decoder: av.VideoCodecContext, packet: av.Packet) -> Iterator[av.VideoFrame]:
        try:
            frames, damaged = decoder.decode(packet), packet.is_corrupt
        except av.InvalidDataError:
            frames, damaged = [], True
        if damaged:
            self._note()
        for frame in frames:
            if frame.is_corrupt:
                self._note()
            else:
                self._whole_since += 1
            if self._first is not None and self._whole_since > FRAMES_AFTER_DAMAGE and not self._told:
                notify(f"{self._path} is damaged near frame {self._first}; some frames may be smeared")
                self._told = True
            self._count += 1
            yield frame

    def _note(self) -> None:
        self._first, self._whole_since = self._count if self._first is None else self._first, 0
        self._last = self._count

    def check_end(self) -> None:
        if self._first is not None and self._whole_since <= FRAMES_AFTER_DAMAGE:
            raise _ends_early(self._path, self._last)


def _decode(
    demuxed: Iterator[av.Packet],
    box: av.container.InputContainer,
    stream: av.VideoStream,
    path: Path,
    duration: float,
    fps: float | None,
) -> Iterator[av.VideoFrame]:
    """Decode the frames of one stream, and at their end raise an error if the file was cut short."""
    step, decoder = 1 / fps if fps else 0, stream.codec_context
    if decoder.name in WITH_ALPHA and "1" in (
        stream.metadata.get("alpha_mode"),
        stream.metadata.get("ALPHA_MODE"),
    ):
        decoder = av.CodecContext.create(WITH_ALPHA[decoder.name], "r")  # type: ignore[assignment]
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    count, packets, end, latest, held = 0, 0, start, 0.0, step
    damage = _Damage(path)
    for packet in demuxed:
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            latest = max(latest, float((time + (packet.duration or 0)) * (packet.time_base or 0)))
        if packet.stream is not stream:
            continue
        packets += packet.size > 0
        if not packet.size and time is not None:  # a dropped frame, which a decoder would take for the end
            continue
        for frame in damage.decode(decoder, packet):
            held = max(float(frame.duration * (frame.time_base or 0)), step)
            end = max(end, (end if frame.time is None else frame.time) + held)
            yield frame
            count += 1
    damage.check_end()
    kind, slack = box.format.name.partition(",")[0], SLACK_FRAMES * held
    if kind == "asf" and asf_is_cut(path):
        raise _ends_early(path, count)
    if not step or kind not in STATED_LENGTH or end - start >= duration - slack:
        return
    # The picture ends before the stated time. The file is whole all the same if nothing is missing from it.
    if kind == "avi":
        whole = _chunks_are_whole(path)
    elif kind == "mov":
        # The length of a fragmented MP4 may include the time before its first frame.
        whole = packets == stream.frames or (not stream.frames and end >= duration - slack)
    else:
        # Many muxers state one length for all streams, which is that of the longest.
        shared = "DURATION" not in stream.metadata and latest > end
        whole = shared and latest >= duration + start - max(slack, SOUND_PACKET)
    if not whole:
        raise _ends_early(path, count)


def asf_is_cut(path: Path) -> bool:
    """Whether a WMV or a WMA is smaller than its header says. FFmpeg then only drops the stated length."""
    with path.open("rb") as file:
        properties = file.read(2**16).partition(ASF_PROPERTIES)[2]
    is_live = properties[72:73] != b"" and properties[72] & 1
    return not is_live and path.stat().st_size < ASF_WITHOUT_INDEX * int.from_bytes(
        properties[24:32], "little"
    )


def _chunks_are_whole(path: Path) -> bool:
    """Whether an AVI has all the bytes that its outer chunks state."""
    place = 0
    with path.open("rb") as file:
        while (header := file.read(8)).startswith(b"RIFF"):
            place = file.seek(place + 8 + int.from_bytes(header[4:], "little"))
    return place == path.stat().st_size


def _ends_early(path: Path, count: int) -> FileError:
    return FileError(
        f"{path} is truncated or damaged after {count} frames; replace it, or stop earlier with `max_frames`"
    )
