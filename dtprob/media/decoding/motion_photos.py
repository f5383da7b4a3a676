"""Motion photos: a phone's JPEG or HEIF picture with a short MP4 behind it in the same file."""

import mmap
import re
from contextlib import suppress
from pathlib import Path

PHOTO_SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif")
# An MP4 begins with a small "ftyp" box: its length in four bytes, its name, and the file's brand.
# Searches start at byte 1, since a match at byte 0 would be the file's own start, and not an appended clip.
MP4_START = re.compile(rb"\0\0\0[\x10-\x40]ftyp(isom|iso[2-9]|mp4[12]|avc1|qt  )")


# Before Python 3.12, only the system's own class of paths can be subclassed, and not `Path` itself.
class EmbeddedClip(type(Path())):  # type: ignore[misc]
    """A path to a motion photo that stands for the embedded clip, and not for the picture.

    Its suffix is ".mp4", so it is opened as a video.
    """

    @property
    def suffix(self) -> str:
        return ".mp4"

    def read_clip(self) -> bytes:
        """Return the bytes of the embedded MP4, which runs to the end of the file."""
        data = self.read_bytes()
        found = MP4_START.search(data, 1)
        return data[found.start() :] if found else b""


def clip_within(path: Path) -> Path:
    """Return a motion photo's path as an `EmbeddedClip`, and any other path as it is."""
    if path.suffix.lower() in PHOTO_SUFFIXES and path.is_file():
        with (
            suppress(OSError, ValueError),
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if MP4_START.search(data, 1) is not None:
                return EmbeddedClip(path)
    return path
