"""Checks on input and output paths, the suffixes of each kind of file, and atomic writes.

An output is first written as a draft in a hidden folder beside its target, and is renamed into place once it
is complete. So a write that fails or is interrupted leaves everything as it was.
"""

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
# TIFF, and the variants of it in which microscopes store stacks of images.
STACK_SUFFIXES = {".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"}
COMMON_IMAGE_SUFFIXES = {
    ".apng",
    ".bmp",
    ".gif",
    ".jpeg",
    ".jpg",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}
# The image formats that are read through imageio, and the name of its plugin for each.
OTHER_IMAGE_PLUGINS = (
    dict.fromkeys((".dcm", ".dicom"), "pydicom")
    | dict.fromkeys((".fit", ".fits", ".fts"), "FITS")
    | dict.fromkeys((".dcx", ".dds", ".flc", ".fli", ".ico", ".j2k", ".pcx", ".qoi", ".ras"), "pillow")
    | {".spe": "SPE", ".bsdf": "BSDF"}
)
IMAGE_SUFFIXES = (
    COMMON_IMAGE_SUFFIXES
    | OTHER_IMAGE_PLUGINS.keys()
    | STACK_SUFFIXES
    | {".avif", ".dpx", ".exr", ".jfif", ".jp2", ".jpe", ".pbm", ".pnm", ".sgi", ".tga"}
)
# What stands for the frame number in the name of an image sequence: %04d in FFmpeg, and #### in renderers.
FRAME_NUMBER_PLACEHOLDER = re.compile(r"%(?:0?\d{1,2})?d|#+")
# The temporary folders that are in use. The command line removes them if a signal ends the process.
TEMPORARY_FOLDERS: set[str] = set()
# If an existing output could not be replaced, the result is kept under another name. This maps the path that
# was asked for to that name, so that a task can report where its result is.
FALLBACK_PATHS: dict[Path, Path] = {}
# This path means standard output as an output, and standard input as the input of a command.
STANDARD_STREAM = Path("-")


def to_path(name: PathLike) -> Path:
    """Convert a user's name for a file to a `Path`.

    `Path` alone would turn "./-", which names a file, into the "-" that stands for a pipe.
    """
    return Path(name).absolute() if Path(name) == STANDARD_STREAM and os.fspath(name) != "-" else Path(name)


def is_image(path: Path) -> bool:
    """Return whether a file has the suffix of an image and is not hidden, so that it may be a frame."""
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")


def frames_among(paths: Iterable[Path]) -> list[Path]:
    """Return those of the paths that are frames of an image sequence.

    If there are images of a common format, those of other formats are left out. They are taken for the extra
    passes of a 3-D renderer, such as depth maps in EXR.
    """
    images = list(filter(is_image, paths))
    return [path for path in images if path.suffix.lower() in COMMON_IMAGE_SUFFIXES] or images


def cause_of(error: BaseException) -> str:
    """Return a library's explanation of a failure, on one line, for use in an error message."""
    return " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__


def check_input(path: Path) -> None:
    """Raise a `FileError` unless the path is a regular file that can be read and is not empty."""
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
        raise FileError(f"cannot read {path}: {cause_of(error)}") from None


def matching_files(path: Path) -> list[Path] | None:
    """Return the entries of a folder, or the paths that match a glob or a pattern such as `f_%04d.png`.

    The result is None if `path` is none of those, and so stands for a single file. A file that exists is
    never taken for a pattern, whatever its name.
    """
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on an overlong name)
        try:
            return list(path.iterdir())
        except OSError as error:
            raise FileError(f"cannot read {path}: {cause_of(error)}") from None
    if os.path.lexists(path):
        return None
    fixed_parts = FRAME_NUMBER_PLACEHOLDER.split(path.name)
    has_one_placeholder = len(fixed_parts) == 2
    if has_one_placeholder and os.path.isdir(path.parent):  # noqa: PTH112
        name = re.compile(r"\d+".join(map(re.escape, fixed_parts)))
        if found := [entry for entry in matching_files(path.parent) or () if name.fullmatch(entry.name)]:
            return found
    if set(str(path)) & set("*?["):
        return [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (it may be absolute)
    return None


def check_output(path: Path, inputs: Iterable[Path] = (), *, folder: bool = False) -> None:
    """Refuse an output that could not be written, or that would replace one of the `inputs`.

    `folder` says that the output is a folder and not a file.
    """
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
        raise FileError(f"cannot write {path}: {cause_of(error)}") from None


def check_different_files(flag: str, path: Path, output: Path) -> None:
    """Refuse a second output, `path`, if it is the same file as `output`. `flag` names its argument."""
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
    """Yield a name for this file that is valid UTF-8, for a library that accepts no other.

    If the file's own path is not valid UTF-8, the name leads through a temporary symbolic link.
    """

    def is_utf8(name: str) -> bool:
        return os.fsencode(name) == name.encode(errors="replace")

    if is_utf8(str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory(prefix="dtprob-") as folder:
        # A library may write a new file and rename it over the name, which would replace a link to the file
        # itself. So the link leads to the file's folder, unless the file's own name is the invalid part.
        link, by_folder = Path(folder, "link"), is_utf8(path.name)
        link.symlink_to(path.absolute().parent if by_folder else path.absolute())
        yield str(link / path.name if by_folder else link)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path at which to write a file or a folder, and then move that draft to `path`.

    If the block raises an error, the draft is removed and `path` stays as it was. The draft lies beside its
    target, so that the move is a rename within one file system. It has the suffix of `path`, in lower case.
    """
    target = path.resolve()
    FALLBACK_PATHS.pop(path, None)
    try:
        with tempfile.TemporaryDirectory(prefix=".dtprob-", dir=target.parent) as scratch:
            draft, earlier = Path(scratch, "draft" + path.suffix.lower()), Path(scratch, "earlier")
            TEMPORARY_FOLDERS.add(scratch)
            try:
                yield draft
            finally:
                TEMPORARY_FOLDERS.remove(scratch)
            if target.exists():
                shutil.copymode(target, draft)
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            try:
                # A rename cannot overwrite a folder that holds files, so the earlier one is moved aside.
                if draft.is_dir() and target.exists():
                    target.rename(earlier)
                draft.replace(target)
            except PermissionError:
                if not target.exists():
                    raise
                _keep_under_free_name(draft, path)
            finally:
                if earlier.exists() and not target.exists():  # the draft did not arrive
                    earlier.rename(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {cause_of(error)}") from None


def _keep_under_free_name(draft: Path, path: Path) -> None:
    """Keep a finished draft under a name such as "edit (2).mov", because `path` cannot be replaced.

    That happens on Windows while a player has the file open.
    """
    names = (path.with_name(f"{path.stem} ({number}){path.suffix}") for number in itertools.count(2))
    FALLBACK_PATHS[path] = draft.rename(next(name for name in names if not os.path.lexists(name)))
    notify(
        f"{path} cannot be replaced, and may be open in another program; the result is {FALLBACK_PATHS[path]}"
    )
