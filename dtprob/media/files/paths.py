"""Checks on paths, and writes that either finish or leave everything as it was."""

import glob
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dtprob.core.errors import FileError, notify

PathLike = str | os.PathLike[str]

SOUND_SUFFIXES = {
    *(".aif", ".aiff", ".flac", ".mp3", ".oga", ".ogg", ".opus", ".wav"),
    *(".aac", ".ac3", ".aifc", ".amr", ".ape", ".au", ".caf", ".m4a", ".m4b", ".mka", ".w64", ".wma", ".wv"),
}
STACK_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"}
COMMON_IMAGES = {".apng", ".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
# The formats that imageio reads for us, and its plugin for each.
OTHER_IMAGE_PLUGINS = (
    dict.fromkeys((".dcm", ".dicom"), "pydicom")
    | dict.fromkeys((".fit", ".fits", ".fts"), "FITS")
    | dict.fromkeys((".dcx", ".dds", ".flc", ".fli", ".ico", ".j2k", ".pcx", ".qoi", ".ras"), "pillow")
    | {".spe": "SPE", ".bsdf": "BSDF"}
)
IMAGE_SUFFIXES = (
    COMMON_IMAGES
    | OTHER_IMAGE_PLUGINS.keys()
    | STACK_SUFFIXES
    | {".avif", ".dpx", ".exr", ".jfif", ".jp2", ".jpe", ".pbm", ".pnm", ".sgi", ".tga"}
)
# The number in a sequence's name, as FFmpeg and as renderers write it.
FRAME_NUMBER = re.compile(r"%(?:0?\d{1,2})?d|#+")
# The folders of the writes that are under way.
DRAFTS: set[str] = set()
# For each output that could not be replaced in its last write, the name that the result got instead.
DIVERTED: dict[Path, Path] = {}
# As an output it is standard output, and as a command's input it is standard input.
STANDARD_STREAM = Path("-")


def to_path(name: PathLike) -> Path:
    """A user's name for a file as a `Path`.

    `Path` alone would turn "./-", which names a file, into the "-" that stands for a pipe.
    """
    return Path(name).absolute() if Path(name) == STANDARD_STREAM and os.fspath(name) != "-" else Path(name)


def is_image(path: Path) -> bool:
    """Whether a file in a folder may be a frame. Hidden files may not."""
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")


def frames_among(paths: Iterable[Path]) -> list[Path]:
    """The paths that are frames of a sequence.

    If there are images of a common format, those of other formats are taken for a renderer's extra passes,
    and are left out.
    """
    images = list(filter(is_image, paths))
    return [path for path in images if path.suffix.lower() in COMMON_IMAGES] or images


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
    """What a folder holds, or a glob or a numbered pattern matches. None if `path` names one file."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on an overlong name)
        try:
            return list(path.iterdir())
        except OSError as error:
            raise FileError(f"cannot read {path}: {reason(error)}") from None
    if os.path.lexists(path):
        return None
    if len(around := FRAME_NUMBER.split(path.name)) == 2 and os.path.isdir(path.parent):  # noqa: PTH112
        name = re.compile(r"\d+".join(map(re.escape, around)))
        if found := [entry for entry in matching_files(path.parent) or () if name.fullmatch(entry.name)]:
            return found
    if set(str(path)) & set("*?["):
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


def check_apart(flag: str, path: Path, output: Path) -> None:
    """Refuse a command's second output if it is the same file as the first."""
    if path.resolve() == output.resolve():
        raise FileError(f"{flag} and the output are both {output}; give two names")


def check_space(path: Path, needed: float) -> None:
    """Refuse an output of at least `needed` bytes that its disk cannot hold."""
    free = shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise FileError(
            f"{path} would take at least {needed / 1e9:.3g} GB, and its disk has {free / 1e9:.3g} GB free; "
            "ask for less, or write it elsewhere"
        )


@contextmanager
def utf8_name(path: Path) -> Iterator[str]:
    """A name for this file, through a link, for a library that takes UTF-8 alone."""

    def is_utf8(name: str) -> bool:
        return os.fsencode(name) == name.encode(errors="replace")

    if is_utf8(str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory(prefix="dtprob-") as folder:
        # A writer may replace the file by another, so the link leads to its folder wherever it can.
        link, by_folder = Path(folder, "link"), is_utf8(path.name)
        link.symlink_to(path.absolute().parent if by_folder else path.absolute())
        yield str(link / path.name if by_folder else link)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which takes the place of `path` if all goes well."""
    target = path.resolve()
    DIVERTED.pop(path, None)
    try:
        with tempfile.TemporaryDirectory(prefix=".dtprob-", dir=target.parent) as scratch:
            draft, earlier = Path(scratch, "draft" + path.suffix.lower()), Path(scratch, "earlier")
            DRAFTS.add(scratch)
            try:
                yield draft
            finally:
                DRAFTS.remove(scratch)
            if target.exists():
                shutil.copymode(target, draft)
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            try:
                if draft.is_dir() and target.exists():
                    target.rename(earlier)
                draft.replace(target)
            except PermissionError:
                if not target.exists():
                    raise
                _divert(draft, path)
            finally:
                if earlier.exists() and not target.exists():
                    earlier.rename(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {reason(error)}") from None


def _divert(draft: Path, path: Path) -> None:
    """Keep a finished result under a free name. Windows cannot replace a file that a player has open."""
    names = (path.with_name(f"{path.stem} ({number}){path.suffix}") for number in itertools.count(2))
    DIVERTED[path] = draft.rename(next(name for name in names if not os.path.lexists(name)))
    notify(f"{path} cannot be replaced, and may be open in another program; the result is {DIVERTED[path]}")
