"""Groups of flags that several commands share. Each group is a dataclass that checks itself."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dtprob.core.errors import InputError
from dtprob.tasks import reading

if TYPE_CHECKING:
    from dtprob.media.encoding.formats import Output

# JAX keeps 32 bits of a seed, so larger ones would silently repeat.
SEEDS = 2**32

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A file that `dtprob fit` wrote.")]
VideoOutput = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="By its suffix: mp4, mov, mkv, webm, gif, npy and others; none for a folder; - for a pipe.",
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


@dataclass(frozen=True)
class Reading(reading.Reading):
    """The reading flags. `resize` and `crop` arrive as text, and are kept as numbers."""

    resize: Annotated[str | None, Option(metavar="WxH", help="Resize the input, after any crop.")] = None  # type: ignore[assignment]
    crop: Annotated[str | None, Option(metavar="X,Y,W,H", help="Keep this rectangle of the input.")] = None  # type: ignore[assignment]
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

    def __post_init__(self) -> None:
        for name in ("resize", "crop"):
            if isinstance(text := getattr(self, name), str):
                object.__setattr__(self, name, parse_numbers(f"--{name}", text))

    def keywords(self) -> dict[str, Any]:
        """These flags as a task's keywords. `stabilize` is left out, since its default differs among the
        tasks.
        """
        return self.selection() | {"drop_duplicates": self.drop_duplicates}

    def check_stabilize(self, no_stabilize: bool) -> None:
        if self.stabilize and no_stabilize:
            raise InputError("--stabilize and --no-stabilize contradict each other; give one of them")


@dataclass(frozen=True)
class Encoding:
    """The flags for how a video is written."""

    codec: Annotated[
        str | None,
        Option(
            metavar="NAME", help="h264, hevc, prores, vp9, av1 or ffv1. By default h264, and vp9 for WebM."
        ),
    ] = None
    quality: Annotated[
        float | None, Option(metavar="Q", help="From 0 to 100, for a lossy codec.  [default: 80]")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def output(self, path: Path) -> "Output":
        from dtprob.media.encoding.formats import Output

        return Output(path, self.codec, self.quality)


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
