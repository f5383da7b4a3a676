"""Standard output as a place to write to, and standard input as a file to read."""

import errno
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av

from dtprob.core.errors import FileError
from dtprob.media.files.paths import DRAFTS, reason

# The suffixes of the formats that are not opened by FFmpeg, by how their files begin.
SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"\x89PNG": ".png",
    b"GIF8": ".gif",
    b"\xff\xd8\xff": ".jpg",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
    b"BM": ".bmp",
}


class StandardOutput:
    """A file for FFmpeg to write to. When its reader has left, it takes further bytes without complaint."""

    def __init__(self) -> None:
        check_standard_output()
        sys.stdout.flush()
        # Bytes that were left in Python's buffer would cause an error when Python exits.
        self._file = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
        self.reader_has_left = False
        self._failure: OSError | None = None

    def write(self, data: bytes) -> int:
        left = memoryview(data)
        try:
            while left and not self.reader_has_left:
                left = left[self._file.write(left) or 0 :]
        except OSError as error:
            self.reader_has_left = True
            if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:  # as Windows says it
                self._failure = error
        return len(data)

    def check(self) -> None:
        """Raise any failure other than that the reader has left, such as a full disk."""
        if self._failure is not None:
            raise FileError(f"cannot write to standard output: {reason(self._failure)}")


def check_standard_output() -> None:
    if not hasattr(sys.stdout, "buffer") or sys.stdout.isatty():
        raise FileError("standard output cannot take video here; pipe it to a player, as in `| ffplay -`")


@contextmanager
def open_destination(
    destination: Path | StandardOutput, muxer: str, options: dict[str, str]
) -> Iterator[av.container.OutputContainer]:
    # The prefix keeps FFmpeg from reading a name with a colon as a protocol.
    file = f"file:{destination}" if isinstance(destination, Path) else destination
    with av.open(file, "w", muxer, container_options=options) as box:  # type: ignore[call-overload]
        yield box
    if isinstance(destination, StandardOutput):
        destination.check()


@contextmanager
def standard_input_as_file() -> Iterator[Path]:
    """All of standard input in a temporary file, since many formats and most jobs need to read it twice."""
    if not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
        raise FileError("- stands for standard input, but nothing is piped in; pipe a file, or give its name")
    with tempfile.TemporaryDirectory(prefix="dtprob-") as folder:
        DRAFTS.add(folder)
        try:
            head = sys.stdin.buffer.read(16)
            suffix = next((suffix for start, suffix in SIGNATURES.items() if head.startswith(start)), "")
            path = Path(folder, "input" + (".webp" if head[8:12] == b"WEBP" else suffix))
            try:
                with path.open("wb") as file:
                    file.write(head)
                    shutil.copyfileobj(sys.stdin.buffer, file)
            except OSError as error:
                raise FileError(f"cannot hold standard input in {folder}: {reason(error)}") from None
            yield path
        finally:
            DRAFTS.remove(folder)
