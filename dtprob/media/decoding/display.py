"""What a player does to decoded frames: deinterlace, convert the colours, crop, turn, and hold one size."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import av
import numpy as np
from av.filter.graph import Graph
from av.video.reformatter import Colorspace, Interpolation, VideoReformatter

from dtprob.core.errors import FileError, notify
from dtprob.media.decoding.source import Frame, Frames, frame_of
from dtprob.media.pixels import colour
from dtprob.media.pixels.geometry import resize_frame

# Without these flags the conversion to and from YUV is biased by a level or two.
EXACT = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# That conversion takes several times as long as decoding, so it runs in threads, this many frames ahead.
CONVERTING_THREADS = 2
CONVERTED_AHEAD = 3
UNTAGGED = 2
# Players take untagged video of this height or more as BT.709, and smaller video as BT.601.
HD_HEIGHT = 720
# ICtCp, and the IPT of Dolby Vision's profile 5.
DOLBY_MATRICES = (14, 15)
# FFmpeg's field orders for interlaced video, by the field that is shown first.
FIRST_FIELDS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
# Pixels whose sides differ by less than this share are square, but for an encoder's rounding.
SQUARE = 0.005
# Data that come with frames and matter to a viewer, by FFmpeg's name and by ours.
SIDE_DATA = {
    "A53_CC": "closed captions",
    "DOVI_METADATA": "Dolby Vision's metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "SPHERICAL": "the tags of 360-degree video",
    "STEREO3D": "the tags of stereo video",
}
# PyAV gives a container's own crop in its description alone.
CROP = re.compile(r"^ +Frame [Cc]ropping: (\d+)/(\d+)/(\d+)/(\d+)$", re.MULTILINE)


def shown(decoded: Iterable[av.VideoFrame], stream: av.VideoStream, path: Path, hdr: bool) -> Frames:
    """Decoded frames as a player shows them. With `hdr`, they stay in the file's own colours."""
    aspect = float(stream.sample_aspect_ratio or 1)
    aspect = 1 if abs(aspect - 1) < SQUARE else aspect
    (left, right, top, bottom), first = _crop_of(stream), None
    codec, told = stream.codec_context.codec, set()

    def tell(what: str) -> None:
        if what not in told:
            notify(f"{path} {what}")
        told.add(what)

    for number, (tagged, whole, converting) in enumerate(
        _converted(decoded, stream.codec_context.field_order)
    ):
        if tagged.colorspace in DOLBY_MATRICES:
            raise FileError(f"{path} has Dolby Vision's own colours; export it as HDR10, HLG or SDR")
        pixels = converting.result()
        if whole is not tagged:
            tell("is interlaced; it was deinterlaced")
        colours = _colours_of(tagged)
        if colours is not None and colours.is_hdr and not hdr:
            tell("is HDR; it was tone-mapped to the standard range")
        if top + bottom < whole.height and left + right < whole.width:
            pixels = pixels[top : whole.height - bottom, left : whole.width - right]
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
        if (size := first.pixels.shape[1::-1]) != frame.pixels.shape[1::-1]:
            tell("changes its size on the way; all frames were scaled to the first one's {}x{}".format(*size))
            alpha = None if frame.alpha is None else resize_frame(frame.alpha, size)
            frame = frame._replace(pixels=resize_frame(frame.pixels, size), alpha=alpha, straight=None)
        yield frame


def _colours_of(frame: av.VideoFrame) -> colour.Colours | None:
    """PyAV gives the mastering display and the light levels only as the bytes of FFmpeg's structures."""
    if (colours := colour.colours_of(frame.color_trc, frame.color_primaries)) is None:
        return None
    if (display := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is not None:
        numerators, denominators = np.frombuffer(bytes(display), np.int32, 20).reshape(10, 2).T
        if denominators.all() and numerators[-1]:
            colours = colours._replace(mastering_display=tuple((numerators / denominators).tolist()))
    if (levels := frame.side_data.get("CONTENT_LIGHT_LEVEL")) is not None:
        colours = colours._replace(light_levels=tuple(np.frombuffer(bytes(levels), np.uint32, 2).tolist()))
    return colours


def _converted(
    decoded: Iterable[av.VideoFrame], field_order: int
) -> Iterator[tuple[av.VideoFrame, av.VideoFrame, Future[np.ndarray]]]:
    """The pairs of `_deinterlaced` and their pixels, which other threads convert a few frames ahead.

    An error in decoding is raised only when its frame is reached, since the reader may stop before that.
    """
    waiting: deque[tuple[av.VideoFrame, av.VideoFrame, Future[np.ndarray]]] = deque()
    # A reformatter keeps its tables from frame to frame. Each serves one waiting frame at a time.
    reformatters = itertools.cycle([VideoReformatter() for _ in range(CONVERTED_AHEAD + 1)])
    with ThreadPoolExecutor(CONVERTING_THREADS) as pool:
        try:
            for tagged, whole in _deinterlaced(decoded, field_order):
                waiting.append((tagged, whole, pool.submit(to_pixels, whole, tagged, next(reformatters))))
                if len(waiting) > CONVERTED_AHEAD:
                    yield waiting.popleft()
        except Exception:
            yield from waiting
            raise
        yield from waiting


def _crop_of(stream: av.VideoStream) -> tuple[int, ...]:
    """The pixels that the container asks to be cut from the left, the right, the top and the bottom.

    That is an MP4's clean aperture, or Matroska's pixel crop.
    """
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)  # the description is made of log messages
    try:
        description = stream.container.dumps_format()  # type: ignore[attr-defined]
    finally:
        av.logging.set_level(level)
    own = description.partition(f"Stream #0:{stream.index}")[2].partition("Stream #")[0]
    return tuple(map(int, found.groups())) if (found := CROP.search(own)) else (0, 0, 0, 0)


def _upright(frame: Frame, tagged: av.VideoFrame) -> Frame:
    if (matrix := tagged.side_data.get("DISPLAYMATRIX")) is None:
        return frame
    # A stored (x, y) is shown at (a x + c y, b x + d y).
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].astype(float)
    mirrored = a * d < b * c
    turns = np.arctan2(c, d) / (np.pi / 2)
    if abs(turns - round(turns)) > 0.01:
        raise FileError(f"{frame.origin} is tagged as turned by {90 * turns:.0f} degrees; export it upright")
    return frame.turned(round(turns), bool(mirrored))


def _deinterlaced(
    frames: Iterable[av.VideoFrame], field_order: int
) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
    """Each frame with its tags, and the picture to show for it, which is that of its first field's time."""

    def form(frame: av.VideoFrame) -> tuple[int, int, str]:
        return frame.width, frame.height, frame.format.name

    for _, run in itertools.groupby(frames, form):
        waiting: deque[av.VideoFrame] = deque()
        graph, parity = None, None
        for frame in itertools.chain(run, [None]):
            if frame is not None and graph is None:
                # Some codecs do not mark their frames, and leave it to the container.
                parity = "auto" if frame.interlaced_frame else FIRST_FIELDS.get(field_order)
                if parity is None:
                    yield frame, frame
                    continue
                graph = _deinterlacer(frame, parity)
            if graph is None:
                break
            graph.vpush(frame)
            if frame is not None:
                waiting.append(frame)
            while len(waiting) > (frame is not None):  # it looks one frame ahead
                yield waiting.popleft(), graph.vpull()


def _deinterlacer(frame: av.VideoFrame, parity: str) -> Graph:
    graph = Graph()
    form = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1"
    graph.link_nodes(
        graph.add("buffer", f"{form}:colorspace={frame.colorspace}:range={frame.color_range}"),
        graph.add(
            "bwdif", f"mode=send_frame:parity={parity}:deint={'interlaced' if parity == 'auto' else 'all'}"
        ),
        graph.add("buffersink"),
    ).configure()
    return graph


def to_pixels(frame: av.VideoFrame, tagged: av.VideoFrame, reformatter: VideoReformatter) -> np.ndarray:
    """Convert a frame to an array of grey, R'G'B' or R'G'B'A, in 16 bits if it has more than 8."""
    components = frame.format.components
    deep = max(component.bits for component in components) > 8
    alpha = frame.format.has_palette or any(component.is_alpha for component in components)
    if frame.format.name.startswith("gray"):
        target = "gray16le" if deep else "gray"
    else:
        target = ("rgba64le" if deep else "rgba") if alpha else ("rgb48le" if deep else "rgb24")
    high_definition = tagged.colorspace == UNTAGGED and frame.height >= HD_HEIGHT
    return reformatter.reformat(
        frame,
        format=target,
        src_colorspace=Colorspace.ITU709 if high_definition else None,
        interpolation=EXACT,
    ).to_ndarray()


def decode_image(data: bytes, codec: str, origin: str, page: int = 0) -> Frame:
    """Decode with FFmpeg a still image that Pillow cannot read, or would cut to 8 bits."""
    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"page": str(page + 1)} if codec == "tiff" else {}
    frame = [*decoder.decode(av.Packet(data)), *decoder.decode(None)][0]
    if codec != "exr":
        return frame_of(to_pixels(frame, frame, VideoReformatter()), origin)
    kind = f"f{frame.format.components[0].bits // 8}"
    planes = [
        np.frombuffer(bytes(p), kind).reshape(-1, p.line_size // int(kind[1]))[: p.height, : p.width]
        for p in frame.planes
    ]
    # The planes are green, blue and red, and already multiplied by any alpha.
    light = np.dstack([planes[2], *planes[:2]] if len(planes) > 2 else planes[:1])
    picture = Frame(colour.from_linear(light), None, origin)
    if len(planes) % 2 or planes[-1].min() >= 1:
        return picture
    alpha = np.nan_to_num(planes[-1][..., None].astype(np.float32)).clip(0, 1)
    return picture._replace(alpha=alpha, straight=colour.from_linear(light / np.maximum(alpha, 1e-6)))
