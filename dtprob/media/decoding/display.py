"""What a player does to decoded frames: deinterlace, convert the colours, crop, rotate, and keep one size.

Deinterlacing gives a new frame, so two are passed along: `tagged` is the decoder's, whose tags and time
count, and `progressive` holds the picture. They are the same object unless the video is interlaced.

The result is the library's own `Frame`, whose `pixels` are an array that is laid over black. If it has alpha,
`straight` holds the colours before that. They are dropped when `pixels` change, as they no longer match.
"""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import av
import cv2
import numpy as np
from av.filter.graph import Graph
from av.video.reformatter import Colorspace, Interpolation, VideoReformatter
from numpy.typing import DTypeLike

from dtprob.core.errors import FileError, notify
from dtprob.core.threads import FRAME_THREADS
from dtprob.media.decoding.source import Frame, FrameStream, frame_of
from dtprob.media.pixels import colour
from dtprob.media.pixels.geometry import resize_frame

# Without these flags the conversion to and from YUV is biased by a level or two.
ACCURATE_CONVERSION = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# That conversion takes longer than decoding, so it runs in threads, this many frames ahead.
FRAMES_CONVERTED_AHEAD = 3
# FFmpeg's code for video that does not say which matrix converts it from YUV.
UNTAGGED_COLORSPACE = 2
# Players take untagged video of this height or more as BT.709, and smaller video as BT.601.
HD_HEIGHT = 720
# The codes of the colour spaces that are refused: ICtCp, and the IPT of Dolby Vision's profile 5.
DOLBY_MATRICES = (14, 15)
# For each of FFmpeg's field orders of interlaced video, whether the top or the bottom field is shown first.
FIRST_FIELDS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
# Pixels whose sides differ by less than this share count as square, since encoders round the ratio.
SQUARE_PIXEL_TOLERANCE = 0.005
# A rotation within this many quarter turns of a whole number of them counts as that number.
ROTATION_TOLERANCE = 0.01
# Data that come with frames and matter to a viewer: FFmpeg's name for each, and what a notice calls it.
SIDE_DATA = {
    "A53_CC": "closed captions",
    "DOVI_METADATA": "Dolby Vision's metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "SPHERICAL": "the tags of 360-degree video",
    "STEREO3D": "the tags of stereo video",
}
# PyAV gives a container's own crop only as this line of the text that describes the file.
CROP_LINE = re.compile(r"^ +Frame [Cc]ropping: (\d+)/(\d+)/(\d+)/(\d+)$", re.MULTILINE)


def displayed_frames(
    decoded: Iterable[av.VideoFrame], stream: av.VideoStream, path: Path, hdr: bool
) -> FrameStream:
    """Yield decoded frames as a player shows them. With `hdr`, they stay in the file's own colours."""
    aspect = float(stream.sample_aspect_ratio or 1)
    aspect = 1 if abs(aspect - 1) < SQUARE_PIXEL_TOLERANCE else aspect
    (left, right, top, bottom), first = _crop_of(stream), None
    codec, notified = stream.codec_context.codec, set()

    def notify_once(what: str) -> None:
        if what not in notified:
            notify(f"{path} {what}")
        notified.add(what)

    conversions = _converted_ahead(decoded, stream.codec_context.field_order)
    for number, (tagged, progressive, converting) in enumerate(conversions):
        if tagged.colorspace in DOLBY_MATRICES:
            raise FileError(f"{path} has Dolby Vision's own colours; export it as HDR10, HLG or SDR")
        pixels = converting.result()
        if progressive is not tagged:
            notify_once("is interlaced; it was deinterlaced")
        colours = _colours_of(tagged)
        if colours is not None and colours.is_hdr and not hdr:
            notify_once("is HDR; it was tone-mapped to the standard range")
        # A crop that would leave nothing is ignored.
        if top + bottom < progressive.height and left + right < progressive.width:
            pixels = pixels[top : progressive.height - bottom, left : progressive.width - right]
        frame = frame_of(pixels, f"frame {number} of {path}")
        if colours is not None and not hdr:
            frame = frame._replace(pixels=colour.to_standard(frame.pixels, colours), straight=None)
        frame = frame._replace(
            colours=colours,
            side_data=tuple(name for kind, name in SIDE_DATA.items() if tagged.side_data.get(kind)),
            time=tagged.time,
            pixel_aspect=aspect,
            lossy=codec.lossy,
        )
        frame = _upright(frame, tagged)
        first = first or frame
        if (size := first.pixels.shape[1::-1]) != frame.pixels.shape[1::-1]:  # (width, height)
            width, height = size
            notify_once(
                f"changes its size on the way; all frames were scaled to the first one's {width}x{height}"
            )
            alpha = None if frame.alpha is None else resize_frame(frame.alpha, size)
            frame = frame._replace(pixels=resize_frame(frame.pixels, size), alpha=alpha, straight=None)
        yield frame


def _colours_of(frame: av.VideoFrame) -> colour.Colours | None:
    """Return the `Colours` that a frame is tagged with, or None if they are those of an ordinary screen.

    PyAV gives the mastering display and the light levels only as the bytes of FFmpeg's structures. The first
    begins with ten fractions, each a pair of int32: the x and y of red, green, blue and white, and then the
    least and the greatest luminance. The second is two integers: the nits of the brightest pixel and frame.
    """
    if (colours := colour.colours_of(frame.color_trc, frame.color_primaries)) is None:
        return None
    if (display := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is not None:
        numerators, denominators = np.frombuffer(bytes(display), np.int32, 20).reshape(10, 2).T
        if denominators.all() and numerators[-1]:  # zeros mean that the structure was not filled in
            colours = colours._replace(mastering_display=tuple((numerators / denominators).tolist()))
    if (levels := frame.side_data.get("CONTENT_LIGHT_LEVEL")) is not None:
        colours = colours._replace(light_levels=tuple(np.frombuffer(bytes(levels), np.uint32, 2).tolist()))
    return colours


def _converted_ahead(
    decoded: Iterable[av.VideoFrame], field_order: int
) -> Iterator[tuple[av.VideoFrame, av.VideoFrame, Future[np.ndarray]]]:
    """Yield each pair of `_deinterlaced` with a future of its pixels, which other threads convert ahead.

    An error in decoding is raised only when its frame is reached, since the reader may stop before that.
    """
    waiting: deque[tuple[av.VideoFrame, av.VideoFrame, Future[np.ndarray]]] = deque()
    # Reformatters are reused, since each keeps its tables from frame to frame. There is one for every frame
    # that can be waiting, so that no two threads use the same one at once.
    reformatters = itertools.cycle([VideoReformatter() for _ in range(FRAMES_CONVERTED_AHEAD + 1)])
    with ThreadPoolExecutor(FRAME_THREADS) as pool:
        try:
            for tagged, progressive in _deinterlaced(decoded, field_order):
                pixels = pool.submit(to_pixels, progressive, tagged, next(reformatters))
                waiting.append((tagged, progressive, pixels))
                if len(waiting) > FRAMES_CONVERTED_AHEAD:
                    yield waiting.popleft()
        except Exception:
            yield from waiting
            raise
        yield from waiting


def _crop_of(stream: av.VideoStream) -> tuple[int, ...]:
    """Return how many pixels the container asks to be cut from the left, right, top and bottom.

    That is an MP4's clean aperture, or Matroska's pixel crop.
    """
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)  # the description is made of log messages
    try:
        description = stream.container.dumps_format()  # type: ignore[attr-defined]
    finally:
        av.logging.set_level(level)
    of_stream = description.partition(f"Stream #0:{stream.index}")[2].partition("Stream #")[0]
    found = CROP_LINE.search(of_stream)
    return tuple(map(int, found.groups())) if found else (0, 0, 0, 0)


def _upright(frame: Frame, tagged: av.VideoFrame) -> Frame:
    """Mirror and rotate a frame as its display matrix says. Only whole quarter turns are supported."""
    if (matrix := tagged.side_data.get("DISPLAYMATRIX")) is None:
        return frame
    # The matrix is 3 x 3, stored by rows. A stored (x, y) is shown at (a x + c y, b x + d y), up to a scale.
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].astype(float)
    mirrored = a * d < b * c  # the determinant is negative
    # The rotation, in anticlockwise quarter turns, is read from the y axis, which a mirror leaves alone.
    turns = np.arctan2(c, d) / (np.pi / 2)
    if abs(turns - round(turns)) > ROTATION_TOLERANCE:
        raise FileError(f"{frame.origin} is tagged as turned by {90 * turns:.0f} degrees; export it upright")
    return frame.turned(round(turns), bool(mirrored))


def _deinterlaced(
    frames: Iterable[av.VideoFrame], field_order: int
) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
    """Yield each frame as a pair (tagged, progressive): as it was decoded, and deinterlaced if need be.

    The rate stays the same, and a deinterlaced picture shows the moment of the frame's first field. A filter
    takes frames of one size and pixel format, so each run of such frames gets a filter of its own.
    `field_order` is FFmpeg's code for what the stream's header says, as in `FIRST_FIELDS`.
    """

    def frame_format(frame: av.VideoFrame) -> tuple[int, int, str]:
        return frame.width, frame.height, frame.format.name

    for _, run in itertools.groupby(frames, frame_format):
        waiting: deque[av.VideoFrame] = deque()
        graph, parity = None, None
        for frame in itertools.chain(run, [None]):  # None flushes the filter
            if frame is not None and graph is None:
                # Some codecs do not mark their frames, and leave it to the container.
                parity = "auto" if frame.interlaced_frame else FIRST_FIELDS.get(field_order)
                if parity is None:
                    yield frame, frame
                    continue
                graph = _deinterlacer(frame, parity)
            if graph is None:  # the run has ended without an interlaced frame, so there is nothing to flush
                break
            graph.vpush(frame)
            if frame is not None:
                waiting.append(frame)
            held_back = 0 if frame is None else 1  # the filter looks one frame ahead
            while len(waiting) > held_back:
                yield waiting.popleft(), graph.vpull()


def _deinterlacer(frame: av.VideoFrame, parity: str) -> Graph:
    """Build FFmpeg's deinterlacing filter, bwdif, for frames like this one.

    `parity` is "tff" or "bff" for the field that comes first in every frame, or "auto" to follow each
    frame's own marks.
    """
    graph = Graph()
    frame_format = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1"
    which_frames = "interlaced" if parity == "auto" else "all"
    graph.link_nodes(
        graph.add("buffer", f"{frame_format}:colorspace={frame.colorspace}:range={frame.color_range}"),
        graph.add("bwdif", f"mode=send_frame:parity={parity}:deint={which_frames}"),
        graph.add("buffersink"),
    ).configure()
    return graph


def to_pixels(frame: av.VideoFrame, tagged: av.VideoFrame, reformatter: VideoReformatter) -> np.ndarray:
    """Convert a frame to an array of grey, RGB or RGBA, in 16 bits if it has more than 8.

    `tagged` is the same frame before any deinterlacing, and tells whether the file names its colour space.
    """
    components = frame.format.components
    deep = max(component.bits for component in components) > 8
    alpha = frame.format.has_palette or any(component.is_alpha for component in components)
    if frame.format.name.startswith("gray"):
        target = "gray16le" if deep else "gray"
    elif alpha:
        target = "rgba64le" if deep else "rgba"
    elif deep or frame.format.is_rgb:
        target = "rgb48le" if deep else "rgb24"
    else:
        # From YUV, FFmpeg gives the same values in planes as in "rgb24", in about a third of the time.
        target = "gbrp"
    is_untagged_hd = tagged.colorspace == UNTAGGED_COLORSPACE and frame.height >= HD_HEIGHT
    converted = reformatter.reformat(
        frame,
        format=target,
        src_colorspace=Colorspace.ITU709 if is_untagged_hd else None,
        interpolation=ACCURATE_CONVERSION,
    )
    if target != "gbrp":
        return converted.to_ndarray()
    green, blue, red = (_plane_values(plane, np.uint8) for plane in converted.planes)
    return cv2.merge([red, green, blue])


def _plane_values(plane: av.video.plane.VideoPlane, dtype: DTypeLike) -> np.ndarray:
    """Return an (H, W) view of one plane of a frame, without the padding at the end of each row."""
    rows = np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)  # type: ignore[call-overload]
    return rows.view(dtype)[: plane.height, : plane.width]


def decode_image(data: bytes, codec: str, origin: str, page: int = 0) -> Frame:
    """Decode with FFmpeg a still image that Pillow cannot read, or would cut to 8 bits.

    `origin` is what a message calls the image. `page` picks a page of a TIFF, from 0; FFmpeg counts from 1.
    """
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"page": str(page + 1)} if codec == "tiff" else {}
    frame = [*decoder.decode(av.Packet(data)), *decoder.decode(None)][0]  # None flushes the decoder
    if codec == "exr":
        return _exr_frame(frame, origin)
    return frame_of(to_pixels(frame, frame, VideoReformatter()), origin)


def _exr_frame(frame: av.VideoFrame, origin: str) -> Frame:
    """Convert a decoded EXR, which holds linear light as floats, to a `Frame` of 16-bit levels."""
    value_bytes = frame.format.components[0].bits // 8
    planes = [_plane_values(plane, f"f{value_bytes}") for plane in frame.planes]
    # The planes are green, blue and red, and already multiplied by any alpha.
    light = np.dstack([planes[2], *planes[:2]] if len(planes) > 2 else planes[:1])
    picture = Frame(colour.from_linear(light), None, origin)
    if len(planes) % 2 or planes[-1].min() >= 1:  # there is no alpha, or it is opaque
        return picture
    alpha = np.nan_to_num(planes[-1][..., None].astype(np.float32)).clip(0, 1)
    straight_light = light / np.maximum(alpha, 1e-6)  # the floor avoids a division by zero
    return picture._replace(alpha=alpha, straight=colour.from_linear(straight_light))
