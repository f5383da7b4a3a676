"""Encoding of video files and animations with PyAV, a frame at a time."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np
from av.filter.graph import Graph
from av.video.reformatter import ColorPrimaries, ColorRange, Colorspace, ColorTrc

from dtprob.errors import notify
from dtprob.frames import to_levels
from dtprob.media.display import CONVERTING_THREADS, EXACT
from dtprob.media.geometry import resize_frame
from dtprob.media.soundtracks import Track, TrackWriter


class Encoder(NamedTuple):
    container: str
    codec: str
    pixel_format: str
    codec_options: dict[str, str]
    container_options: dict[str, str]
    sound_codec: str | None = None


H264 = {"crf": "18", "preset": "veryfast"}  # visually lossless, and no slower than drawing the frames
VP9 = {"crf": "24", "b": "0", "deadline": "realtime", "cpu-used": "5", "row-mt": "1"}
STREAMABLE = {"movflags": "+faststart"}
ENCODERS = {
    ".mp4": Encoder("mp4", "libx264", "yuv420p", H264, STREAMABLE, "aac"),
    ".mov": Encoder("mov", "libx264", "yuv420p", H264, STREAMABLE, "aac"),
    ".mkv": Encoder("matroska", "libx264", "yuv420p", H264, {}, "flac"),
    # AVI cannot reorder frames.
    ".avi": Encoder("avi", "libx264", "yuv420p", H264 | {"bf": "0"}, {}, "pcm_s16le"),
    ".webm": Encoder("webm", "libvpx-vp9", "yuv420p", VP9, {}, "libopus"),
    ".gif": Encoder("gif", "gif", "pal8", {}, {"loop": "0"}),
    ".apng": Encoder("apng", "apng", "rgb24", {}, {"plays": "0"}),
    ".webp": Encoder("webp", "libwebp_anim", "bgra", {"quality": "90"}, {"loop": "0"}),
}
# A GIF counts in hundredths of a second, and browsers slow down any delay below two of them.
GIF_MAX_FPS = 50
# The range of rates that every container here can hold.
FPS_RANGE = (0.01, 1000)
# From 8-bit R'G'B' and 1 to limited-range Y'CbCr, by BT.709. OpenCV applies it faster than FFmpeg.
_LUMA = np.array([0.2126, 0.7152, 0.0722])
_BLUE, _RED = ((np.eye(3)[channel] - _LUMA) / (2 - 2 * _LUMA[channel]) for channel in (2, 0))
TO_YUV = np.c_[np.array([219 * _LUMA, 224 * _BLUE, 224 * _RED]) / 255, [16, 128, 128]]


def encode(
    path: Path,
    encoder: Encoder,
    frames: Iterator[np.ndarray],
    fps: float,
    track: Track | None,
    packed: bool,
    pixel_aspect: float,
) -> None:
    """`packed` frames come from `to_yuv`, for an encoder that `takes_yuv`."""
    if encoder.codec == "gif" and fps > GIF_MAX_FPS:
        notify(
            f"a GIF plays at most {GIF_MAX_FPS} frames a second, so some were dropped to keep its duration"
        )
        share = GIF_MAX_FPS / fps
        frames = (frame for t, frame in enumerate(frames) if (t * share) // 1 > ((t - 1) * share) // 1)
        fps = GIF_MAX_FPS
    if pixel_aspect != 1 and encoder.codec != "libx264":  # the others cannot be told of it
        frames = (resize_frame(f, (2 * max(1, round(pixel_aspect * f.shape[1] / 2)), len(f))) for f in frames)
    first = next(frames)
    height, width = (yuv_planes(first)[0] if packed else first).shape[:2]
    pixel_format = encoder.pixel_format
    if encoder.codec == "libx264" and (height % 2 or width % 2):
        notify(
            f"H.264 of the odd size {width}x{height} needs 4:4:4 colour, which some players and browsers lack"
        )
        pixel_format = "yuv444p"
    if encoder.codec == "apng" and first.dtype == np.uint16:
        pixel_format = "rgb48be"
    rate = Fraction(fps).limit_denominator(1001)

    with av.open(f"file:{path}", "w", encoder.container, container_options=encoder.container_options) as box:
        stream = box.add_stream(encoder.codec, rate, dict(encoder.codec_options))
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = width, height, pixel_format
        if pixel_aspect != 1 and encoder.codec == "libx264":
            context.sample_aspect_ratio = Fraction(pixel_aspect).limit_denominator(255)
        if pixel_format.startswith("yuv"):
            context.colorspace, context.color_range = Colorspace.ITU709, ColorRange.MPEG
            context.color_primaries, context.color_trc = ColorPrimaries.BT709, ColorTrc.BT709
        sound = TrackWriter(box, encoder.sound_codec, track) if track and encoder.sound_codec else None
        for index, pixels in enumerate(itertools.chain([first], frames)):
            if sound:
                sound.write_until(index / fps)
            if packed:
                frame = av.VideoFrame.from_numpy_buffer(pixels[..., 0], pixel_format)
            else:
                frame = _convert(pixels, pixel_format)
            frame.pts, frame.time_base, frame.duration = index, 1 / rate, 1
            box.mux(stream.encode(frame))
        box.mux(stream.encode(None))
        if sound:
            sound.finish()


def takes_yuv(path: Path, frame_shape: tuple[int, ...], pixel_aspect: float) -> bool:
    encoder, (height, width) = ENCODERS.get(path.suffix.lower()), frame_shape[:2]
    if encoder is None or (pixel_aspect != 1 and encoder.codec != "libx264"):
        return False
    return encoder.pixel_format == "yuv420p" and not (height % 2 or width % 2)


def to_yuv(clip: np.ndarray) -> np.ndarray:
    """Frames as the encoder stores them, in half the bytes: (T, 3 H / 2, W, 1), with Y, U and V in turn."""
    packed = np.empty((len(clip), clip.shape[1] * 3 // 2, clip.shape[2], 1), np.uint8)

    def convert(frame: np.ndarray, luma: np.ndarray, *colours: np.ndarray) -> None:
        rgb = np.ascontiguousarray(np.broadcast_to(to_levels(frame), (*frame.shape[:2], 3)))
        half = cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        luma[..., 0] = cv2.extractChannel(cv2.transform(rgb, TO_YUV), 0)
        colours[0][..., 0], colours[1][..., 0] = cv2.split(cv2.transform(half, TO_YUV))[1:]

    with ThreadPoolExecutor(CONVERTING_THREADS) as pool:
        list(pool.map(convert, clip, *yuv_planes(packed)))
    return packed


def yuv_planes(packed: np.ndarray) -> list[np.ndarray]:
    """Views of the three planes of one packed frame, or of a clip of them, each with one channel."""
    *count, rows, width, _ = packed.shape
    luma, *colours = np.split(packed.reshape(*count, -1), np.array([4, 5]) * rows * width // 6, axis=-1)
    return [
        luma.reshape(*count, -1, width, 1),
        *(part.reshape(*count, -1, width // 2, 1) for part in colours),
    ]


def _convert(pixels: np.ndarray, pixel_format: str) -> av.VideoFrame:
    if pixel_format == "rgb48be":
        deep = np.broadcast_to(to_levels(pixels, np.uint16), (*pixels.shape[:2], 3))
        return av.VideoFrame.from_ndarray(np.ascontiguousarray(deep), pixel_format)
    rgb = np.ascontiguousarray(np.broadcast_to(to_levels(pixels), (*pixels.shape[:2], 3)))
    frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
    if pixel_format == "pal8":
        return _quantise(frame)
    if not pixel_format.startswith("yuv"):
        return frame.reformat(format=pixel_format)
    return frame.reformat(
        format=pixel_format,
        dst_colorspace=Colorspace.ITU709,
        dst_color_range=ColorRange.MPEG,
        interpolation=EXACT,
    )


def _quantise(frame: av.VideoFrame) -> av.VideoFrame:
    """The frame in its own best 256 colours, with an ordered dither, which does not flicker."""
    graph = Graph()
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    split = graph.add("split")
    choose = graph.add("palettegen", "stats_mode=single")
    apply = graph.add("paletteuse", "dither=bayer:bayer_scale=5")
    source.link_to(split)
    split.link_to(apply, 0, 0)
    split.link_to(choose, 1, 0)
    choose.link_to(apply, 0, 1)
    apply.link_to(graph.add("buffersink"))
    graph.configure()
    frame.pts = 0
    graph.vpush(frame)
    graph.vpush(None)
    return graph.vpull()
