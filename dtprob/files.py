"""Checks on paths, and writes that either finish or leave everything as it was."""

import glob
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dtprob.errors import FileError

PathLike = str | os.PathLike[str]

SOUND_SUFFIXES = {".aif", ".aiff", ".flac", ".mp3", ".oga", ".ogg", ".opus", ".wav"}
IMAGE_SUFFIXES = {".apng", ".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def is_image(path: Path) -> bool:
    """Whether a file in a folder counts as a frame. Hidden files do not."""
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")


def reason(error: BaseException) -> str:
    """A library's explanation of a failure, on one line."""
    return " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__


def check_input(path: Path) -> None:
    try:
        if path.is_dir():
            raise FileError(f"{path} is a folder; give a file")
        if not path.exists():
            raise FileError(f"{path} does not exist; check the path")
        if not path.is_file():
            raise FileError(f"{path} is not a regular file; save the data to a file first")
        with path.open("rb") as file:
            if not file.read(1):
                raise FileError(f"{path} is empty; check how it was made or copied")
    except OSError as error:
        raise FileError(f"cannot read {path}: {reason(error)}") from None


def matching_files(path: Path) -> list[Path] | None:
    """What a folder holds or a glob matches. None if `path` names one file."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on an overlong name)
        try:
            return list(path.iterdir())
        except OSError as error:
            raise FileError(f"cannot read {path}: {reason(error)}") from None
    if not os.path.lexists(path) and set(str(path)) & set("*?["):
        return [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (it may be absolute)
    return None


def check_output(path: Path, inputs: Iterable[Path] = (), *, folder: bool = False) -> None:
    """Refuse an output that could not be written, or that would replace an input."""
    try:
        parent = path.resolve().parent
        if not parent.is_dir():
            raise FileError(f"the folder {path.parent} does not exist; create it first")
        if not os.access(parent, os.W_OK):
            raise FileError(f"the folder {path.parent} is not writable; choose another")
        if not path.exists():
            return
        sources = [
            source for given in inputs for source in (given, *filter(is_image, matching_files(given) or ()))
        ]
        for source in filter(Path.exists, sources):
            if path.samefile(source) or path.resolve() in source.resolve().parents:
                raise FileError(f"writing {path} would replace the input {source}; choose another name")
        if not (path.is_dir() if folder else path.is_file()):
            raise FileError(
                f"{path} exists and is not a {'folder' if folder else 'file'}; choose another name"
            )
    except (OSError, RuntimeError) as error:
        raise FileError(f"cannot write {path}: {reason(error)}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` if all goes well."""
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".dtprob-", dir=target.parent) as scratch:
            draft, earlier = Path(scratch, "draft" + path.suffix.lower()), Path(scratch, "earlier")
            yield draft
            if target.exists():
                shutil.copymode(target, draft)
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            try:
                if draft.is_dir() and target.exists():
                    target.rename(earlier)
                draft.replace(target)
            finally:
                if earlier.exists() and not target.exists():
                    earlier.rename(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {reason(error)}") from None
