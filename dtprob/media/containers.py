"""Decoding of video files.

PyAV is called directly, because imageio's wrapper hides the timestamps, rotation and colour tags.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Colorspace, Interpolation

from dtprob.errors import FileError
from dtprob.files import reason
from dtprob.media.source import Frame, Frames, Source, flatten_alpha

# Formats that hold their own data. Playlists and scripts, which can name other files and hosts,
# are left out. The sound formats are here so that a sound is recognised as one.
DEMUXERS = (
    "mov,matroska,avi,mpeg,mpegts,mpegvideo,m4v,h264,hevc,ogg,flv,asf,mxf,nut,dv,ivf,yuv4mpegpipe,"
    "wav,flac,mp3,aiff,aac"
)
# Without these flags the conversion to and from YUV is biased by a level or two.
EXACT = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# PyAV 18 fails on a title that is not UTF-8 unless told not to. Later releases have no such option.
LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}
UNTAGGED = 2
# Players take untagged video of this height or more as BT.709, and smaller video as BT.601.
HD_HEIGHT = 720
# A file may end this many frames before the end that its header gives, since muxers round.
SLACK_FRAMES = 1.5


@contextmanager
def open_local(path: Path) -> Iterator[av.container.InputContainer]:
    # Given a file object, FFmpeg never reads the name as a protocol.
    with (
        path.open("rb") as file,
        av.open(file, "r", container_options={"format_whitelist": DEMUXERS}, **LENIENT_TAGS) as box,
    ):
        yield box


@contextmanager
def open_container(path: Path) -> Iterator[Source]:
    try:
        with open_local(path) as box:
            pictures = av.stream.Disposition.attached_pic
            stream = next((s for s in box.streams.video if not s.disposition & pictures), None)
            if stream is None:
                kind = "sound but no video" if box.streams.audio else "no video"
                raise FileError(f"{path} holds {kind}; give a video, a folder of images or a .npy")
            rate = stream.guessed_rate or stream.average_rate
            fps = float(rate) if rate else None
            duration = _promised_duration(box, stream)
            count = round(duration * float(stream.average_rate or rate or 0))
            yield Source(_decode(box, stream, path, duration, fps), count, fps, float(stream.time_base or 0))
    except (av.FFmpegError, OSError) as error:
        raise FileError(
            f"{path} is not a video, or is damaged or truncated ({reason(error)}); check that it plays"
        ) from None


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
        return float(stream.frames * (stream.time_base or 0))
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    try:
        hours, minutes, seconds = map(float, stream.metadata.get("DURATION", "").split(":"))
        return 3600 * hours + 60 * minutes + seconds - start
    except ValueError:
        return box.duration / av.time_base - start if box.duration and len(box.streams) == 1 else 0


def _decode(
    box: av.container.InputContainer, stream: av.VideoStream, path: Path, duration: float, fps: float | None
) -> Frames:
    step = 1 / fps if fps else 0
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    count, end, shown = 0, start, step
    for packet in box.demux(stream):
        for frame in packet.decode():
            if packet.is_corrupt or frame.is_corrupt:
                raise _ends_early(path, count)
            shown = max(float(frame.duration * (frame.time_base or 0)), step)
            end = max(end, (end if frame.time is None else frame.time) + shown)
            yield Frame(to_pixels(frame), frame.time, f"frame {count} of {path}")
            count += 1
    if step and end - start < duration - SLACK_FRAMES * shown:
        raise _ends_early(path, count)


def _ends_early(path: Path, count: int) -> FileError:
    return FileError(
        f"{path} is truncated or damaged after {count} frames; replace it, or stop earlier with `max_frames`"
    )


def to_pixels(frame: av.VideoFrame) -> np.ndarray:
    """A decoded frame as a player shows it, keeping more than 8 bits where it has them."""
    components = frame.format.components
    deep = max(component.bits for component in components) > 8
    alpha = frame.format.has_palette or any(component.is_alpha for component in components)
    if frame.format.name.startswith("gray"):
        target = "gray16le" if deep else "gray"
    else:
        target = ("rgba64le" if deep else "rgba") if alpha else ("rgb48le" if deep else "rgb24")
    high_definition = frame.colorspace == UNTAGGED and frame.height >= HD_HEIGHT
    pixels: np.ndarray = frame.reformat(
        format=target, src_colorspace=Colorspace.ITU709 if high_definition else None, interpolation=EXACT
    ).to_ndarray()
    pixels = flatten_alpha(pixels) if alpha else np.atleast_3d(pixels)
    return np.rot90(pixels, round(frame.rotation / 90))


def decode_deep_image(data: bytes, codec: str, page: int) -> np.ndarray:
    """A 16-bit colour PNG or TIFF page, which Pillow would cut to 8 bits."""
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"page": str(page + 1)} if codec == "tiff" else {}
    return to_pixels([*decoder.decode(av.Packet(data)), *decoder.decode(None)][0])
