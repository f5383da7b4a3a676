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
from dtprob.media.files.paths import TEMPORARY_FOLDERS, cause_of

# Images and arrays are recognised by their suffix, which standard input lacks, so it is inferred from the
# first bytes. Video needs no suffix, since FFmpeg looks at the contents.
SUFFIX_BY_MAGIC_BYTES = {
    b"\x93NUMPY": ".npy",
    b"\x89PNG": ".png",
    b"GIF8": ".gif",
    b"\xff\xd8\xff": ".jpg",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
    b"BM": ".bmp",
}
# This many bytes are read for that.
HEAD_BYTES = 16


class StandardOutput:
    """Standard output as a file object for FFmpeg to write to.

    A write never raises an error. Once the reader has closed the pipe, or a write has failed, it sets
    `reader_has_left` and discards all further bytes. `check` reports a real failure afterwards.
    """

    def __init__(self) -> None:
        check_standard_output()
        sys.stdout.flush()
        # The file is unbuffered, since bytes left in the buffer of a closed pipe would cause an error at
        # exit.
        self._file = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
        self.reader_has_left = False
        self._failure: OSError | None = None

    def write(self, data: bytes) -> int:
        unwritten = memoryview(data)
        try:
            # An unbuffered write may take only some of the bytes. It returns None if it would have to wait.
            while unwritten and not self.reader_has_left:
                unwritten = unwritten[self._file.write(unwritten) or 0 :]
        except OSError as error:
            self.reader_has_left = True
            # Windows reports a closed pipe as EINVAL.
            if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:
                self._failure = error
        return len(data)

    def check(self) -> None:
        """Raise a `FileError` if a write failed for any cause but a closed pipe, such as a full disk."""
        if self._failure is not None:
            raise FileError(f"cannot write to standard output: {cause_of(self._failure)}")


def check_standard_output() -> None:
    """Refuse to write media to standard output if that is a terminal, or takes only text."""
    if not hasattr(sys.stdout, "buffer") or sys.stdout.isatty():
        raise FileError("standard output cannot take video here; pipe it to a player, as in `| ffplay -`")


@contextmanager
def open_destination(
    destination: Path | StandardOutput, muxer: str, options: dict[str, str]
) -> Iterator[av.container.OutputContainer]:
    """Open a file or standard output for writing, in the container format that FFmpeg calls `muxer`."""
    # The prefix keeps FFmpeg from reading a name with a colon as a protocol.
    file = f"file:{destination}" if isinstance(destination, Path) else destination
    with av.open(file, "w", muxer, container_options=options) as container:  # type: ignore[call-overload]
        yield container
    if isinstance(destination, StandardOutput):
        destination.check()


@contextmanager
def standard_input_as_file() -> Iterator[Path]:
    """Copy all of standard input to a temporary file, and yield its path.

    A pipe can be read only once, but many formats and most tasks need to read their input twice.
    """
    if not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
        raise FileError("- stands for standard input, but nothing is piped in; pipe a file, or give its name")
    with tempfile.TemporaryDirectory(prefix="dtprob-") as folder:
        TEMPORARY_FOLDERS.add(folder)  # so that it is removed even if a signal ends the process
        try:
            head = sys.stdin.buffer.read(HEAD_BYTES)
            path = Path(folder, "input" + _suffix_for(head))
            try:
                with path.open("wb") as file:
                    file.write(head)
                    shutil.copyfileobj(sys.stdin.buffer, file)
            except OSError as error:
                raise FileError(f"cannot hold standard input in {folder}: {cause_of(error)}") from None
            yield path
        finally:
            TEMPORARY_FOLDERS.remove(folder)


def _suffix_for(head: bytes) -> str:
    """Return the suffix of the image or array that begins with these bytes, or "" for any other file."""
    if head[8:12] == b"WEBP":  # its mark follows "RIFF" and a size, which WAV and AVI begin with too
        return ".webp"
    return next((suffix for magic, suffix in SUFFIX_BY_MAGIC_BYTES.items() if head.startswith(magic)), "")
