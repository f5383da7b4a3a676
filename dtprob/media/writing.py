"""`write_video`: frames to any supported output, as they are made."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
from PIL import Image

from dtprob.checks import check_positive
from dtprob.errors import FileError, InputError, notify
from dtprob.files import PathLike, check_output, check_space, reason, replacing
from dtprob.frames import DEFAULT_FPS, as_clip, describe, is_several, to_levels, to_unit
from dtprob.media.arrays import write_rows
from dtprob.media.encoding import ENCODERS, FPS_RANGE, encode
from dtprob.media.soundtracks import Track

FRAME_NAME = "frame_{:06d}.png"
OWN_FRAME = re.compile(r"frame_\d{6,}\.png")
DEEP_IMAGES, LOSSY_IMAGES = (".png", ".tif", ".tiff"), (".jpg", ".jpeg", ".webp")
QUALITY = 95
# The bytes that even a black frame takes, in a video and as a file.
SMALLEST_FRAME, SMALLEST_FILE = 12, 512


def write_video(path: PathLike, frames: Any, fps: float | None = None, *, pixel_aspect: float = 1.0) -> None:
    """Write a clip, or an iterable of chunks such as a slice of `model.stream(key)`.

    The suffix picks the format: .mp4, .mov, .mkv, .avi, .webm, .gif, .apng, .webp, or .npy, which
    is lossless. A path with no suffix becomes a folder of PNG files. The rate is 25 by default.
    PNG keeps the 16 bits of uint16 frames. `pixel_aspect` is that of `read_video`'s result.
    If the write fails or is interrupted, whatever was at `path` stays as it was.
    """
    write_film(Path(path), frames, DEFAULT_FPS if fps is None else fps, pixel_aspect=pixel_aspect)


def holds_sound(path: Path) -> bool:
    return path.suffix.lower() in ENCODERS and ENCODERS[path.suffix.lower()].sound_codec is not None


def write_film(
    path: Path,
    frames: Any,
    fps: float,
    track: Track | None = None,
    packed: bool = False,
    pixel_aspect: float = 1.0,
) -> None:
    """`write_video`, with a sound track where the format holds one. See `encode` for `packed`."""
    fps, pixel_aspect = check_fps(fps), check_positive("pixel_aspect", pixel_aspect, 100)
    check_video_output(path)
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".npy":
            write_rows(draft, (to_unit(frame)[None] for frame in _each_frame(frames, allow_missing=True)))
        elif suffix:
            try:
                encode(draft, ENCODERS[suffix], _each_frame(frames), fps, track, packed, pixel_aspect)
            except av.FFmpegError as error:
                raise FileError(f"cannot write {path}: {reason(error)}") from None
        else:
            draft.mkdir()
            for index, frame in enumerate(_each_frame(frames)):
                (draft / FRAME_NAME.format(index)).write_bytes(encode_image(frame, ".png"))
            if pixel_aspect != 1:
                notify(f"PNG has square pixels; show these frames {pixel_aspect:.4g} times as wide")


def encode_image(picture: np.ndarray, suffix: str) -> bytes:
    if picture.dtype == np.uint16 and suffix in DEEP_IMAGES:
        return cv2.imencode(suffix, picture[..., ::-1])[1].tobytes()
    image, data = (
        Image.fromarray(to_levels(picture if picture.shape[-1] == 3 else picture[..., 0])),
        io.BytesIO(),
    )
    image.save(
        data,
        Image.registered_extensions()[suffix],
        **({"quality": QUALITY} if suffix in LOSSY_IMAGES else {}),
    )
    return data.getvalue()


def check_video_size(path: Path, count: int, frame_values: int) -> None:
    """Refuse, before the work, a clip that cannot fit on the disk however well it compresses."""
    least = {".npy": 4 * frame_values, "": SMALLEST_FILE}.get(path.suffix.lower(), SMALLEST_FRAME)
    check_space(path, count * least)


def check_fps(fps: float) -> float:
    slowest, fastest = FPS_RANGE
    if check_positive("fps", fps, fastest) < slowest:
        raise InputError(f"fps must be at least {slowest}, not {fps}")
    return float(fps)


def check_video_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise now whatever `write_video` would raise about the path, before any work is spent."""
    if path.suffix.lower() not in (*ENCODERS, ".npy", ""):
        raise FileError(
            f"cannot write video as {path.suffix}; use {', '.join(ENCODERS)} or .npy, "
            "or no suffix for a folder of images"
        )
    check_output(path, inputs, folder=not path.suffix)
    if path.is_dir():
        if any(not OWN_FRAME.fullmatch(entry.name) for entry in path.iterdir()):
            raise FileError(f"the folder {path} holds files that dtprob did not write; choose a new folder")
        if path.samefile(Path()):
            raise FileError("frames cannot replace the current folder; name a new folder")


def _each_frame(frames: Any, *, allow_missing: bool = False) -> Iterator[np.ndarray]:
    shape = None
    for chunk in frames if isinstance(frames, Iterator) or is_several(frames) else [frames]:
        # An iterator may also give single frames.
        single = chunk is not frames and not is_several([chunk])
        clip = as_clip([chunk] if single else chunk, "the video", allow_missing=allow_missing)
        shape = shape or clip.shape[1:]
        if clip.shape[1:] != shape:
            raise InputError(f"the video changes from {describe(shape)} to {describe(clip.shape[1:])}")
        yield from clip
    if shape is None:
        raise InputError("the video has no frames")
