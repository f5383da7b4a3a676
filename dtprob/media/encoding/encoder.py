"""Encoding of video files and animations with PyAV, a frame at a time.

An `Output` names the file format (its `container`) and the video codec (its `encoding`). `Extras` is all that
is written beside the frames, such as sound and tags. `Colours` are the tags of HDR or of a wide gamut, and
are None for ordinary frames. Deep means more than 8 bits. A packed frame is already in 8-bit Y'CbCr 4:2:0,
with its three planes one after another in a (3 H / 2, W, 1) array.
"""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.video.reformatter import ColorRange, VideoReformatter

from dtprob.core.errors import notify
from dtprob.core.frames import to_levels
from dtprob.media.decoding.display import ACCURATE_CONVERSION
from dtprob.media.encoding import gifs
from dtprob.media.encoding.extras import Extras, ExtrasWriter
from dtprob.media.encoding.formats import Codec, Output, square_pixel_width
from dtprob.media.encoding.yuv import PACKED_FORMAT, packed_size
from dtprob.media.files.pipes import StandardOutput, open_destination
from dtprob.media.pixels.alpha import has_alpha
from dtprob.media.pixels.colour import BT709, BT2020, Colours
from dtprob.media.pixels.geometry import resize_frame

# These encoders store the colour at half the size only if both sides are even.
NEED_EVEN_SIDES = ("libx264", "libx265")
# On some frames narrower than this many pixels, x265's look-ahead (cutree) writes past its memory, so it is
# turned off for them.
X265_CUTREE_MIN_WIDTH = 64
PRORES_ALPHA_PROFILE = "4444"
# A frame rate is stored as a fraction with at most this denominator, which holds NTSC's 30000/1001 exactly.
MAX_RATE_DENOMINATOR = 1001
# A pixel's aspect ratio is stored as a fraction with at most this denominator.
MAX_ASPECT_DENOMINATOR = 255


class HdrSyntax(NamedTuple):
    """How an encoder is told of HDR's mastering display (the screen it was graded on) and light levels."""

    option: str
    """The encoder's option that takes further settings, separated by colons."""
    display_setting: str
    """The name of the setting for the mastering display."""
    light_levels_setting: str
    """The name of the setting for the nits of the brightest pixel and of the brightest frame."""
    chromaticity_unit: float
    """The unit in which the display's CIE x and y are given. It is 1 if the encoder takes decimals."""
    luminance_unit: float
    """The unit in which the display's luminances are given, in nits."""


# The encoders that can store that metadata.
HDR_METADATA_ENCODERS = {
    "libx265": HdrSyntax("x265-params", "master-display", "max-cll", 1 / 50_000, 1 / 10_000),
    "libsvtav1": HdrSyntax("svtav1-params", "mastering-display", "content-light", 1, 1),
}


def encode(
    destination: Path | StandardOutput,
    output: Output,
    frames: Iterator[np.ndarray],
    fps: float,
    extras: Extras,
    packed: bool = False,
) -> None:
    """Write (H, W, C) frames to `destination`, in the format of `output`.

    A fourth channel is alpha, and the colours are then not premultiplied by it. The file gets more than 8
    bits if `extras` says that the frames have them and the codec does too. `packed` says that the frames are
    packed, which is allowed only if `takes_yuv` is true.
    """
    container, codec, aspect = output.container, output.encoding, extras.presentation.pixel_aspect
    assert container is not None and codec is not None
    if codec.encoder == "gif":
        frames, fps = gifs.at_playable_rate(frames, fps)
    if aspect != 1 and not output.holds_pixel_aspect:
        frames, aspect = _stretched(frames, aspect), 1
    first = next(frames)
    height, width = packed_size(first) if packed else first.shape[:2]
    output.check_frames(width, height, fps)
    pixel_format = PACKED_FORMAT if packed else _pixel_format(codec, first, extras.presentation.deep)
    frames = itertools.chain([first], frames)
    pictures: Iterator[av.VideoFrame]
    if packed:
        pictures = (av.VideoFrame.from_numpy_buffer(frame[..., 0], pixel_format) for frame in frames)
    elif codec.encoder == "gif":
        assert isinstance(destination, Path)
        pictures = gifs.in_one_palette(_to_video_frames(frames, "bgra", None), destination.parent)
    else:
        pictures = _to_video_frames(frames, pixel_format, extras.colours)

    options, rate = dict(container.options), Fraction(fps).limit_denominator(MAX_RATE_DENOMINATOR)
    if extras.free_form_tags:  # only for MP4 and MOV, which then take tags of any name
        options["movflags"] += "+use_metadata_tags"
    os.environ.setdefault("SVT_LOG", "1")  # the AV1 encoder has no other way to be told to print errors alone
    with open_destination(destination, container.muxer, options) as file:
        codec_options = _codec_options(output, pixel_format, extras.colours, width)
        stream = file.add_stream(codec.encoder, rate, codec_options)
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = width, height, pixel_format
        if aspect != 1:
            context.sample_aspect_ratio = Fraction(aspect).limit_denominator(MAX_ASPECT_DENOMINATOR)
        if codec.encoder == "libx264" and isinstance(destination, Path):
            # PyAV's default is to share each frame among the threads. That is slower, but it keeps a pipe's
            # delay short.
            context.thread_type = "FRAME"
        if codec.encoder == "libx265" and container.muxer in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players take no other
        _tag_colours(context, pixel_format, extras.colours)
        extras_writer = ExtrasWriter(file, output, extras)
        for index, picture in enumerate(pictures):
            # The encoders are opened only once there is a picture. A GIF that is begun but empty cannot be
            # closed, and that error would hide the one that kept the picture from coming.
            if index == 0:
                with _keeping_scheduling_policy():
                    file.start_encoding()
            extras_writer.write_until(index / fps)
            _tag_colours(picture, pixel_format, extras.colours)
            picture.pts, picture.time_base, picture.duration = index, 1 / rate, 1
            picture.pict_type = av.video.frame.PictureType.NONE  # the encoder chooses the key frames
            file.mux(stream.encode(picture))
            if isinstance(destination, StandardOutput) and destination.reader_has_left:
                return
        file.mux(stream.encode(None))
        extras_writer.finish()


@contextmanager
def _keeping_scheduling_policy() -> Iterator[None]:
    """Restore this thread's scheduling policy afterwards.

    When it runs as root on Linux, the AV1 encoder gives real-time priority to the thread that opens it, and
    never takes it back. That thread can then starve the others for ever, as soon as it spins to wait for one.
    """
    if sys.platform != "linux":
        yield
        return
    policy, parameters = os.sched_getscheduler(0), os.sched_getparam(0)
    try:
        yield
    finally:
        if os.sched_getscheduler(0) != policy:
            os.sched_setscheduler(0, policy, parameters)


def takes_yuv(output: Output, frame_shape: tuple[int, ...], extras: Extras) -> bool:
    """Return whether frames of this shape, without alpha, can be given to `encode` as packed frames."""
    codec, (height, width) = output.encoding, frame_shape[:2]
    if codec is None or codec.pixel_formats.plain != PACKED_FORMAT or height % 2 or width % 2:
        return False
    is_stretched = extras.presentation.pixel_aspect != 1 and not output.holds_pixel_aspect
    is_deep = extras.presentation.deep and output.holds_depth
    return not is_stretched and not is_deep and extras.colours is None


def _stretched(frames: Iterator[np.ndarray], pixel_aspect: float) -> Iterator[np.ndarray]:
    """Yield the frames resized in width, so that their pixels are square."""
    return (
        resize_frame(each, (square_pixel_width(each.shape[1], pixel_aspect), len(each))) for each in frames
    )


def _pixel_format(codec: Codec, frame: np.ndarray, deep: bool) -> str:
    """Choose the codec's pixel format for frames like this one. `deep` asks for more than 8 bits."""
    formats, (height, width) = codec.pixel_formats, frame.shape[:2]
    shallow, deeper = (
        (formats.alpha, formats.deep_alpha) if has_alpha(frame) else (formats.plain, formats.deep)
    )
    chosen = deeper if deep and deeper else shallow
    assert chosen is not None
    if codec.encoder in NEED_EVEN_SIDES and (height % 2 or width % 2):
        notify(
            f"{codec.title} of the odd size {width}x{height} needs 4:4:4 colour, which some players and "
            "browsers lack"
        )
        return chosen.replace("420", "444")
    return chosen


def _codec_options(output: Output, pixel_format: str, colours: Colours | None, width: int) -> dict[str, str]:
    """Return the output's own options, and those that depend on the frames' width, alpha and HDR."""
    assert output.encoding is not None
    options, encoder = output.codec_options(), output.encoding.encoder
    if encoder == "prores_ks" and pixel_format.startswith("yuva"):
        options["profile"] = PRORES_ALPHA_PROFILE
    if encoder == "libx265" and width < X265_CUTREE_MIN_WIDTH:
        options["x265-params"] += ":cutree=0"
    if colours is not None and encoder in HDR_METADATA_ENCODERS:
        syntax = HDR_METADATA_ENCODERS[encoder]
        settings = [options[syntax.option]] if syntax.option in options else []
        settings += _hdr_settings(colours, syntax)
        if settings:
            options[syntax.option] = ":".join(settings)
    return options


def _hdr_settings(colours: Colours, syntax: HdrSyntax) -> list[str]:
    """Return the encoder's settings, as "name=value", for any mastering display and light levels."""
    settings = []
    if colours.mastering_display:
        *chromaticities, dimmest, brightest = colours.mastering_display
        xy = [value / syntax.chromaticity_unit for value in chromaticities]
        red, green, blue, white = xy[:2], xy[2:4], xy[4:6], xy[6:]
        luminances = brightest / syntax.luminance_unit, dimmest / syntax.luminance_unit
        numbers = [*green, *blue, *red, *white, *luminances]
        # An encoder takes either decimals, or whole numbers of its small units.
        written = (f"{number:.4f}" if syntax.chromaticity_unit == 1 else round(number) for number in numbers)
        display = "G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*written)
        settings.append(f"{syntax.display_setting}={display}")
    if colours.light_levels:
        settings.append(syntax.light_levels_setting + "={},{}".format(*colours.light_levels))
    return settings


def _yuv_matrix_code(colours: Colours | None) -> int:
    """Return the code of the matrix from RGB to Y'CbCr for these colours.

    For BT.709 and BT.2020, it is the same number as the code of their primaries.
    """
    return BT2020 if colours is not None and colours.primaries == BT2020 else BT709


def _tag_colours(
    tagged: av.VideoCodecContext | av.VideoFrame, pixel_format: str, colours: Colours | None
) -> None:
    """Set the colour tags of an encoder or a frame. RGB gets tags only if its colours are not ordinary."""
    if pixel_format.startswith("yuv"):  # the MPEG range is the limited one: 16 to 235 for 8-bit luma
        tagged.colorspace, tagged.color_range = _yuv_matrix_code(colours), ColorRange.MPEG
    if pixel_format.startswith("yuv") or colours is not None:
        tags = colours or Colours(primaries=BT709, transfer=BT709)  # BT.709 has the same code for both
        tagged.color_primaries, tagged.color_trc = tags.primaries, tags.transfer


def _to_video_frames(
    frames: Iterator[np.ndarray], pixel_format: str, colours: Colours | None
) -> Iterator[av.VideoFrame]:
    """Convert arrays to FFmpeg's frames, in the encoder's pixel format."""
    takes_depth, reformatter = av.VideoFormat(pixel_format).components[0].bits > 8, VideoReformatter()
    yuv_options = {
        "dst_colorspace": _yuv_matrix_code(colours),
        "dst_color_range": ColorRange.MPEG,
        "interpolation": ACCURATE_CONVERSION,
    }
    for frame in frames:
        deep = takes_depth and frame.dtype != np.uint8
        levels = to_levels(frame, np.uint16 if deep else np.uint8)
        if has_alpha(levels):
            layout = "rgba64le" if deep else "rgba"
        else:
            levels, layout = np.broadcast_to(levels, (*levels.shape[:2], 3)), "rgb48le" if deep else "rgb24"
        picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(levels), layout)
        yield reformatter.reformat(
            picture, format=pixel_format, **(yuv_options if pixel_format.startswith("yuv") else {})
        )
