"""Groups of flags that several commands share. Each group is a dataclass that checks itself."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from dtprob.checks import check_memory, check_size
from dtprob.cli.terminal import progress
from dtprob.errors import InputError
from dtprob.presentation import PLAIN, Presentation

if TYPE_CHECKING:
    from dtprob.camera.locking import Lock

# JAX keeps 32 bits of a seed, so larger ones would silently repeat.
SEEDS = 2**32

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A file that `dtprob fit` wrote.")]
VideoOutput = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="By its suffix: mp4, mov, mkv, avi, webm, gif, apng, webp, npy; none for a folder.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int, Option(metavar="N", min=0, max=SEEDS - 1, help="The same seed gives the same draw.")]


def parse_numbers(flag: str, text: str | None) -> Any:
    """The whole numbers in a value such as 320x240 or 0,0,64,64."""
    if text is None:
        return None
    form, example = ("X,Y,W,H", "0,0,320,240") if flag == "--crop" else ("WxH", "320x240")
    separator = "," if "," in form else "[xX\N{MULTIPLICATION SIGN}]"
    parts = [part.strip() for part in re.split(separator, text)]
    if len(parts) != len(re.split(separator, example)) or not all(
        re.fullmatch("[0-9]{1,9}", p) for p in parts
    ):
        raise InputError(f"{flag} takes {form} in whole pixels, such as {example}, not {text!r}")
    return tuple(map(int, parts))


class Footage(NamedTuple):
    """A clip under the reading flags, with what its sound, masks and landmarks need to follow it."""

    frames: Any
    fps: float
    begins: float
    """The time of its first frame on the file's clock, in seconds."""
    read_shape: tuple[int, ...]
    """Its shape before it was stabilized."""
    presentation: Presentation = PLAIN
    lock: "Lock | None" = None

    def locked(self, lock: "Lock") -> "Footage":
        return self._replace(frames=lock.apply(self.frames, overwrite=True), lock=lock)


@dataclass(frozen=True)
class Reading:
    resize: Annotated[str | None, Option(metavar="WxH", help="Resize the input, after any crop.")] = None
    crop: Annotated[str | None, Option(metavar="X,Y,W,H", help="Keep this rectangle of the input.")] = None
    start: Annotated[int, Option(metavar="N", min=0, help="Skip this many frames.")] = 0
    max_frames: Annotated[int | None, Option(metavar="N", min=1, help="Read this many frames at most.")] = (
        None
    )
    grey: Annotated[bool, Option("--grey", help="Convert the input to grey.")] = False
    channel: Annotated[
        int | None, Option(metavar="N", min=0, help="Which channel of a TIFF stack, from 0.")
    ] = None
    drop_duplicates: Annotated[
        bool, Option("--drop-duplicates", help="Leave out frames that repeat the one before.")
    ] = False
    stabilize: Annotated[
        bool, Option("--stabilize", help="Lock a hand-held clip to one view, and even out its exposure.")
    ] = False

    def selection(self) -> dict[str, Any]:
        """The arguments that pick frames and pixels."""
        sizes = {name: parse_numbers(f"--{name}", getattr(self, name)) for name in ("resize", "crop")}
        return sizes | {
            "start": self.start,
            "max_frames": self.max_frames,
            "grey": self.grey,
            "channel": self.channel,
        }

    def check_stabilize(self, no_stabilize: bool) -> None:
        if self.stabilize and no_stabilize:
            raise InputError("--stabilize and --no-stabilize contradict each other; give one of them")

    def read(self, path: Path) -> Footage:
        from dtprob.media.reading import read_timed

        with progress(f"reading {path}"):
            video, begins = read_timed(path, **self.selection(), drop_duplicates=self.drop_duplicates)
        deep = video.frames.dtype == "u2" or (
            video.frames.dtype.kind == "f" and path.suffix.lower() != ".npy"
        )
        footage = Footage(
            video.frames, video.fps, begins, video.frames.shape, Presentation(video.pixel_aspect, deep)
        )
        if not self.stabilize:
            return footage
        from dtprob.camera.locking import lock_whole

        with progress(f"stabilizing {path}"):
            try:
                return footage.locked(lock_whole(video.frames, video.fps, self.start))
            except InputError as error:
                raise InputError(f"in {path} {error} (--start, --max-frames)") from None

    def whole_frame(self, path: Path) -> tuple[int, ...]:
        """The shape of a frame before any flag has changed it."""
        return Reading(max_frames=1, channel=self.channel).read(path).frames.shape[1:]

    def reframe(self, image: Any) -> Any:
        """One image, as `read` would give it."""
        from dtprob.media.geometry import crop_frame, grey_frame, resize_frame

        image = crop_frame(image, parse_numbers("--crop", self.crop)) if self.crop else image
        image = grey_frame(image) if self.grey else image
        if self.resize:
            width, height = check_size(parse_numbers("--resize", self.resize))
            check_memory("the resized image", 32 * width * height, "lower --resize")
            return resize_frame(image, (width, height))
        return image


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flags = [p for p in parameters if p.name not in groups]
    flags += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def wrapped(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
        command(**values)

    wrapped.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flags])  # type: ignore
    wrapped.__annotations__ = {p.name: p.annotation for p in flags}
    return wrapped
