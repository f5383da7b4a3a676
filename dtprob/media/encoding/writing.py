"""Writing frames, as they are made, to any supported output: a video, an animation, a folder or an array.

A chunk is a (T, H, W, C) array of consecutive frames. An `Output` is a path with its codec and quality; its
`suffix` is empty for a folder, and it `is_stream` if it is standard output. `Extras` is all that is written
beside the frames, such as sound and tags. Deep means more than 8 bits.
"""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import av
import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_positive
from dtprob.core.errors import FileError, InputError, notify
from dtprob.core.frames import DEFAULT_FPS, as_clip, describe, is_several, to_levels, to_unit
from dtprob.media.decoding.arrays import write_rows
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.presentation import MAX_PIXEL_ASPECT, Presentation
from dtprob.media.encoding.carrying import carry
from dtprob.media.encoding.encoder import encode
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import CONTAINERS, MAX_FPS, MIN_FPS, Output
from dtprob.media.files.paths import PathLike, atomic_write, cause_of, check_output, check_space, to_path
from dtprob.media.files.pipes import StandardOutput, check_standard_output
from dtprob.media.pixels.alpha import has_alpha, over_black, with_alpha
from dtprob.media.pixels.colour import Colours, to_standard

# The names of the files in a folder of frames. A folder is replaced only if all its files have such names.
FRAME_NAME = "frame_{:06d}.png"
FRAME_NAME_PATTERN = re.compile(r"frame_\d{6,}\.png")
# The image formats that are written in 16 bits if the picture has them.
DEEP_IMAGES = (".png", ".tif", ".tiff")
# The lossy image formats, and their quality on Pillow's scale from 0 to 100.
LOSSY_IMAGES = (".jpg", ".jpeg", ".webp")
IMAGE_QUALITY = 95
# Lower bounds on the disk space of a frame, however plain it is: in a video, and as a PNG file of its own.
MIN_FRAME_BYTES = 12
MIN_FILE_BYTES = 512


def write_video(
    path: PathLike,
    frames: ArrayLike | Iterable[ArrayLike],
    fps: float | None = None,
    *,
    pixel_aspect: float = 1.0,
    codec: str | None = None,
    quality: float | None = None,
    colours: Colours | None = None,
) -> None:
    """Write a clip, or an iterable of chunks such as a slice of `model.stream(key)`.

    If the write fails or is interrupted, whatever was at `path` stays as it was. A notice names anything of
    the frames that the format cannot hold.

    Args:
        path: its suffix picks the format: .mp4, .mov, .mkv, .avi, .webm, .gif, .apng, .webp, or .npy, which
            is lossless. A path with no suffix becomes a folder of PNG files, and "-" is standard output.
        frames: (T, H, W) or (T, H, W, C). A fourth channel is straight (not premultiplied) alpha.
        fps: the frame rate, which is 25 by default.
        pixel_aspect: the width over the height at which a pixel is shown, as in `Video.pixel_aspect`.
        codec: "h264", "hevc", "prores", "vp9", "av1" or "ffv1". By default it is VP9 for WebM, and H.264
            for the other video formats.
        quality: from 0 to 100, for a lossy codec. The default is 80.
        colours: the tags of HDR or wide-gamut frames, as in the `colours` of `read_video(hdr=True)`.
    """
    output, fps = Output(to_path(path), codec, quality), check_fps(DEFAULT_FPS if fps is None else fps)
    check_video_output(output)
    if colours is not None and not isinstance(colours, Colours):
        raise InputError(f"`colours` must be those of a Video that was read with hdr=True, not {colours!r}")
    pictures = each_frame(frames, allow_missing=output.suffix == ".npy")
    first = next(pictures)
    pictures = itertools.chain([first], pictures)
    contents = Contents(deep=first.dtype == np.uint16, alpha=has_alpha(first), colours=colours)
    if contents.alpha and not output.holds_alpha:
        pictures = map(over_black, pictures)
    if colours is not None and not output.holds_colours:
        pictures, colours = (_tone_mapped(frame, contents.colours) for frame in pictures), None
    # Floats have no bit depth of their own. They get 8 bits by default, or as many as a named `codec` holds.
    deep = contents.deep or (first.dtype.kind == "f" and codec is not None)
    presentation = Presentation(check_positive("pixel_aspect", pixel_aspect, MAX_PIXEL_ASPECT), deep)
    extras = Extras(presentation, colours)
    # `carry` gives the notice about the depth, HDR or alpha that the output will lack.
    extras = carry("the video", contents, output, fps, extras, with_alpha=output.holds_alpha)
    write_with_extras(output, pictures, fps, extras)


def _tone_mapped(frame: np.ndarray, colours: Colours | None) -> np.ndarray:
    """Convert a frame from `colours` to BT.709 in 16 bits, and keep any alpha."""
    levels = to_levels(frame, np.uint16)
    standard = to_standard(levels[..., :3], colours)
    return with_alpha(standard, levels[..., 3:]) if has_alpha(frame) else standard


def write_with_extras(
    output: Output, frames: Iterator[np.ndarray], fps: float, extras: Extras, packed: bool = False
) -> None:
    """Write (H, W, C) frames that are already checked to any kind of output.

    `packed` says that they are already in the encoder's Y'CbCr layout, as `yuv.pack` gives it.
    """
    check_video_output(output)
    try:
        if output.is_stream:
            encode(StandardOutput(), output, frames, fps, extras, packed)
            return
        with atomic_write(output.path) as draft:
            if output.suffix == ".npy":
                write_rows(draft, (to_unit(frame)[None] for frame in frames))
            elif output.suffix:
                encode(draft, output, frames, fps, extras, packed)
            else:
                _write_folder(draft, frames, extras.presentation.pixel_aspect)
    except av.FFmpegError as error:
        raise FileError(f"cannot write {output}: {cause_of(error)}") from None


def _write_folder(folder: Path, frames: Iterator[np.ndarray], pixel_aspect: float) -> None:
    folder.mkdir()
    for index, frame in enumerate(frames):
        (folder / FRAME_NAME.format(index)).write_bytes(encode_image(frame, ".png"))
    if pixel_aspect != 1:
        notify(f"PNG has square pixels; show these frames {pixel_aspect:.4g} times as wide")


def encode_image(picture: np.ndarray, suffix: str) -> bytes:
    """Return the bytes of an (H, W, C) picture as an image file, in the format for this suffix."""
    if picture.dtype == np.uint16 and suffix in DEEP_IMAGES:
        # Pillow cannot write colour in 16 bits. OpenCV can, and takes the channels with blue first.
        blue_first = picture[..., [2, 1, 0, 3]] if has_alpha(picture) else picture[..., ::-1]
        return cv2.imencode(suffix, blue_first)[1].tobytes()
    image = Image.fromarray(to_levels(picture if picture.shape[-1] > 1 else picture[..., 0]))
    options = {"quality": IMAGE_QUALITY} if suffix in LOSSY_IMAGES else {}
    data = io.BytesIO()
    image.save(data, Image.registered_extensions()[suffix], **options)
    return data.getvalue()


def check_video_size(output: Output, count: int, frame_values: int) -> None:
    """Refuse, before the work, a clip that cannot fit on the disk however well it compresses.

    It has `count` frames, each of `frame_values` = H W C values. A `.npy` stores those as float32.
    """
    frame_bytes = {".npy": FLOAT32_BYTES * frame_values, "": MIN_FILE_BYTES}.get(
        output.suffix, MIN_FRAME_BYTES
    )
    check_space(output.path, count * frame_bytes)


def check_fps(fps: float) -> float:
    """Return the frame rate as a float, or refuse one that no output may have."""
    if check_positive("fps", fps, MAX_FPS) < MIN_FPS:
        raise InputError(f"fps must be at least {MIN_FPS}, not {fps}")
    return float(fps)


def check_video_output(output: Output, inputs: Iterable[Path] = ()) -> None:
    """Raise now whatever `write_video` would raise about the output, before any work is spent."""
    path = output.path
    if output.suffix not in (*CONTAINERS, ".npy", ""):
        raise FileError(
            f"cannot write video as {path.suffix}; use {', '.join(CONTAINERS)} or .npy, "
            "or no suffix for a folder of images"
        )
    output.check_encoding()
    if output.is_stream:
        check_standard_output()
        return
    check_output(path, inputs, folder=not path.suffix)
    if path.is_dir():
        if any(not FRAME_NAME_PATTERN.fullmatch(entry.name) for entry in path.iterdir()):
            raise FileError(f"the folder {path} holds files that dtprob did not write; choose a new folder")
        if path.samefile(Path()):
            raise FileError("frames cannot replace the current folder; name a new folder")


def each_frame(
    frames: ArrayLike | Iterable[ArrayLike], *, allow_missing: bool = False
) -> Iterator[np.ndarray]:
    """Check a clip or an iterable of chunks, and yield its (H, W, C) frames one at a time.

    `allow_missing` lets NaN pass.
    """
    shape = None
    # `is_several` tells a list of clips from a list of frames, by the shape of its first entry.
    is_chunked = isinstance(frames, Iterator) or is_several(frames)
    for chunk in cast(Iterable[ArrayLike], frames if is_chunked else [frames]):
        # An iterator may also give single frames.
        is_one_frame = chunk is not frames and not is_several([chunk])
        clip = _checked_chunk([chunk] if is_one_frame else chunk, allow_missing)
        shape = shape or clip.shape[1:]
        if clip.shape[1:] != shape:
            raise InputError(f"the video changes from {describe(shape)} to {describe(clip.shape[1:])}")
        yield from clip
    if shape is None:
        raise InputError("the video has no frames")


def _checked_chunk(chunk: ArrayLike | list[ArrayLike], allow_missing: bool) -> np.ndarray:
    """Check a chunk's shape, type and range, and return it as (T, H, W, C). It may have alpha, with C = 4."""
    if getattr(chunk, "shape", ())[3:] != (4,):
        return as_clip(chunk, "the video", allow_missing=allow_missing)
    clip = np.asarray(chunk)
    for part in np.split(clip, [3], axis=-1):  # the colours, and then the alpha
        as_clip(part, "the video")
    return clip
