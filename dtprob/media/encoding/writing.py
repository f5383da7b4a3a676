"""`write_video`: frames to any supported output, as they are made."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
from PIL import Image

from dtprob.core.checks import check_positive
from dtprob.core.errors import FileError, InputError, notify
from dtprob.core.frames import DEFAULT_FPS, as_clip, describe, is_several, to_levels, to_unit
from dtprob.media.decoding.arrays import write_rows
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.presentation import Presentation
from dtprob.media.encoding.carrying import carry
from dtprob.media.encoding.encoder import encode
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import CONTAINERS, FASTEST_RATE, SLOWEST_RATE, Output
from dtprob.media.files.paths import PathLike, check_output, check_space, reason, replacing, to_path
from dtprob.media.files.pipes import StandardOutput, check_standard_output
from dtprob.media.pixels.alpha import has_alpha, over_black, with_alpha
from dtprob.media.pixels.colour import Colours, to_standard

FRAME_NAME = "frame_{:06d}.png"
OWN_FRAME = re.compile(r"frame_\d{6,}\.png")
DEEP_IMAGES, LOSSY_IMAGES = (".png", ".tif", ".tiff"), (".jpg", ".jpeg", ".webp")
QUALITY = 95
# The bytes that even a black frame takes, in a video and as a file.
SMALLEST_FRAME, SMALLEST_FILE = 12, 512


def write_video(
    path: PathLike,
    frames: Any,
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
        frames: (T, H, W) or (T, H, W, C). A fourth channel is straight alpha.
        fps: the frame rate, which is 25 by default.
        pixel_aspect: that of `read_video`'s result.
        codec: "h264", "hevc", "prores", "vp9", "av1" or "ffv1". By default it is VP9 for WebM, and H.264
            for the other video formats.
        quality: from 0 to 100, for a lossy codec. The default is 80.
        colours: those of the result of `read_video(hdr=True)`.
    """
    output, fps = Output(to_path(path), codec, quality), check_fps(DEFAULT_FPS if fps is None else fps)
    check_video_output(output)
    if colours is not None and not isinstance(colours, Colours):
        raise InputError(f"`colours` must be those of a Video that was read with hdr=True, not {colours!r}")
    each = each_frame(frames, allow_missing=output.suffix == ".npy")
    first = next(each)
    each = itertools.chain([first], each)
    contents = Contents(first.dtype == np.uint16, has_alpha(first), colours)
    if contents.alpha and not output.holds_alpha:
        each = map(over_black, each)
    if colours is not None and not output.holds_colours:
        each, colours = (_tone_mapped(frame, contents.colours) for frame in each), None
    # Floats get more than 8 bits only from a codec that was asked for.
    deep = contents.deep or (first.dtype.kind == "f" and codec is not None)
    extras = Extras(Presentation(check_positive("pixel_aspect", pixel_aspect, 100), deep), colours)
    write_film(
        output, each, fps, carry("the video", contents, output, fps, extras, with_alpha=output.holds_alpha)
    )


def _tone_mapped(frame: np.ndarray, colours: Colours | None) -> np.ndarray:
    levels = to_levels(frame, np.uint16)
    standard = to_standard(levels[..., :3], colours)
    return with_alpha(standard, levels[..., 3:]) if has_alpha(frame) else standard


def write_film(
    output: Output, frames: Iterator[np.ndarray], fps: float, extras: Extras, packed: bool = False
) -> None:
    """Write single frames that have been checked. The arguments are as for `encode`."""
    check_video_output(output)
    try:
        if output.is_stream:
            encode(StandardOutput(), output, frames, fps, extras, packed)
            return
        with replacing(output.path) as draft:
            if output.suffix == ".npy":
                write_rows(draft, (to_unit(frame)[None] for frame in frames))
            elif output.suffix:
                encode(draft, output, frames, fps, extras, packed)
            else:
                _write_folder(draft, frames, extras.presentation.pixel_aspect)
    except av.FFmpegError as error:
        raise FileError(f"cannot write {output}: {reason(error)}") from None


def _write_folder(folder: Path, frames: Iterator[np.ndarray], pixel_aspect: float) -> None:
    folder.mkdir()
    for index, frame in enumerate(frames):
        (folder / FRAME_NAME.format(index)).write_bytes(encode_image(frame, ".png"))
    if pixel_aspect != 1:
        notify(f"PNG has square pixels; show these frames {pixel_aspect:.4g} times as wide")


def encode_image(picture: np.ndarray, suffix: str) -> bytes:
    if picture.dtype == np.uint16 and suffix in DEEP_IMAGES:
        blue_first = picture[..., [2, 1, 0, 3]] if has_alpha(picture) else picture[..., ::-1]
        return cv2.imencode(suffix, blue_first)[1].tobytes()
    image, data = (
        Image.fromarray(to_levels(picture if picture.shape[-1] > 1 else picture[..., 0])),
        io.BytesIO(),
    )
    image.save(
        data,
        Image.registered_extensions()[suffix],
        **({"quality": QUALITY} if suffix in LOSSY_IMAGES else {}),
    )
    return data.getvalue()


def check_video_size(output: Output, count: int, frame_values: int) -> None:
    """Refuse, before the work, a clip that cannot fit on the disk however well it compresses."""
    least = {".npy": 4 * frame_values, "": SMALLEST_FILE}.get(output.suffix, SMALLEST_FRAME)
    check_space(output.path, count * least)


def check_fps(fps: float) -> float:
    if check_positive("fps", fps, FASTEST_RATE) < SLOWEST_RATE:
        raise InputError(f"fps must be at least {SLOWEST_RATE}, not {fps}")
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
        if any(not OWN_FRAME.fullmatch(entry.name) for entry in path.iterdir()):
            raise FileError(f"the folder {path} holds files that dtprob did not write; choose a new folder")
        if path.samefile(Path()):
            raise FileError("frames cannot replace the current folder; name a new folder")


def each_frame(frames: Any, *, allow_missing: bool = False) -> Iterator[np.ndarray]:
    """The frames of a clip or of an iterable of chunks, checked, one at a time."""
    shape = None
    for chunk in frames if isinstance(frames, Iterator) or is_several(frames) else [frames]:
        # An iterator may also give single frames.
        single = chunk is not frames and not is_several([chunk])
        clip = _checked([chunk] if single else chunk, allow_missing)
        shape = shape or clip.shape[1:]
        if clip.shape[1:] != shape:
            raise InputError(f"the video changes from {describe(shape)} to {describe(clip.shape[1:])}")
        yield from clip
    if shape is None:
        raise InputError("the video has no frames")


def _checked(chunk: Any, allow_missing: bool) -> np.ndarray:
    """`as_clip`, which also lets a fourth channel pass."""
    if getattr(chunk, "shape", ())[3:] != (4,):
        return as_clip(chunk, "the video", allow_missing=allow_missing)
    for part in np.split(clip := np.asarray(chunk), [3], axis=-1):
        as_clip(part, "the video")
    return clip
