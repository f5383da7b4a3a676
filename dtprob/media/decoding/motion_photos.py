"""Motion photos: a phone's JPEG or HEIF picture with a short MP4 behind it in the same file."""

import mmap
import re
from contextlib import suppress
from pathlib import Path

SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif")
# An MP4 begins with a small box that names its brand.
FIRST_BOX = re.compile(rb"\0\0\0[\x10-\x40]ftyp(isom|iso[2-9]|mp4[12]|avc1|qt  )")


class EmbeddedClip(type(Path())):  # type: ignore[misc]
    """The path of a motion photo, where it stands for the clip and not for the picture."""

    @property
    def suffix(self) -> str:
        return ".mp4"

    def read_clip(self) -> bytes:
        data = self.read_bytes()
        found = FIRST_BOX.search(data, 1)
        return data[found.start() :] if found else b""


def clip_within(path: Path) -> Path:
    """For a motion photo, the path that reads as its clip. Any other path is returned as it is."""
    if path.suffix.lower() in SUFFIXES and path.is_file():
        with (
            suppress(OSError, ValueError),
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if FIRST_BOX.search(data, 1) is not None:
                return EmbeddedClip(path)
    return path
