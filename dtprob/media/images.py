"""Decoding of still and animated images, and of folders of them, through imageio."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np

from dtprob.errors import DtprobError, FileError
from dtprob.files import check_input, is_image, reason
from dtprob.frames import as_clip
from dtprob.media.containers import decode_deep_image
from dtprob.media.source import Frame, Frames, Source, flatten_alpha

# EXIF orientation: whether to mirror, and then how many quarter turns anticlockwise.
ORIENTATIONS = {
    2: (True, 0),
    3: (False, 2),
    4: (True, 2),
    5: (True, 1),
    6: (False, 3),
    7: (True, 3),
    8: (False, 1),
}
PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
PNG_DEPTH_OFFSET = 24
GIF_TRAILER = b";"
# Browsers show a GIF frame that has no delay for this many milliseconds.
DEFAULT_DELAY = 100


def ordered_images(paths: Sequence[Path]) -> list[Path]:
    """The images among `paths`, with 2 before 10. Hidden files and other kinds are skipped."""

    def by_number(path: Path) -> list[str | int]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path).lower()))]

    return sorted(filter(is_image, paths), key=by_number)


def image_sequence(paths: Sequence[Path]) -> Source:
    def frames() -> Frames:
        for path in paths:
            check_input(path)
            with closing(_pages(path)) as pages:
                yield Frame(next(pages).pixels, None, str(path))

    return Source(frames(), len(paths))


def animated_image(path: Path) -> Source:
    return Source(_pages(path), 0, tick=0.01 if path.suffix.lower() == ".gif" else 0.001)


def _pages(path: Path) -> Frames:
    try:
        data = path.read_bytes()
        if data.startswith(b"GIF") and not data.rstrip(b"\0").endswith(GIF_TRAILER):
            raise EOFError("its end is missing")
        file: Any
        with iio.imopen(data, "r", plugin="pillow") as file:
            time = 0.0
            for index in range(file.properties(index=...).n_images or 1):
                pixels = _page(file, index, data)
                delay = file.metadata(index=index).get("duration")  # WebP gives it only once decoded
                yield Frame(pixels, None if delay is None else time, f"frame {index} of {path}")
                time += (delay or DEFAULT_DELAY) / 1000
    except DtprobError:
        raise
    except Exception as error:  # Pillow's decoders raise many types on damaged data.
        raise FileError(
            f"{path} is not an image, or is damaged or truncated ({reason(error)}); check that it opens"
        ) from None


def _page(file: Any, index: int, data: bytes) -> np.ndarray:
    tags = file.metadata(index=index, exclude_applied=False)
    mode = tags["mode"]
    if mode == "F":
        pixels = as_clip(file.read(index=index)[None], "a floating-point image")[0]
    elif mode.startswith("I"):
        pixels = file.read(index=index).clip(0, 2**16 - 1).astype(np.uint16)[..., None]
    elif data.startswith(PNG_SIGNATURE) and data[PNG_DEPTH_OFFSET] == 16 and "duration" not in tags:
        pixels = decode_deep_image(data, "png", index)
    elif np.max(tags.get("BitsPerSample", 8)) == 16:
        pixels = decode_deep_image(data, "tiff", index)
    else:
        pixels = flatten_alpha(file.read(index=index, mode="LA" if mode in ("1", "L", "LA") else "RGBA"))
    # Asked again, because Pillow turns a TIFF upright as it decodes it, and then drops the tag.
    orientation = file.metadata(index=index, exclude_applied=False).get("Orientation")
    mirrored, turns = ORIENTATIONS.get(orientation, (False, 0))
    return np.rot90(pixels[:, ::-1] if mirrored else pixels, turns)
