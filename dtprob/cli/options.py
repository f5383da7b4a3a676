"""The flags that several commands share.

A single flag is a type alias with its Typer annotation. A group of flags is a dataclass, which checks its own
values. `with_flag_groups` lets a command take such a group as one parameter.

A draw is a random sample from a model. A task is the library function that a command calls.
"""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option
from typer.models import OptionInfo

from dtprob.core.errors import InputError
from dtprob.tasks import reading

if TYPE_CHECKING:
    from dtprob.media.encoding.formats import Output

# JAX keeps 32 bits of a seed, so larger ones would silently repeat.
NUM_SEEDS = 2**32
# A number of pixels. With at most nine digits it fits in a 32-bit integer.
PIXEL_COUNT = "[0-9]{1,9}"


def output_option(metavar: str, description: str) -> OptionInfo:
    """Declare a command's `--output`, or `-o`, with its own help text."""
    return Option("--output", "-o", metavar=metavar, help=description)


ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A file that `dtprob fit` wrote.")]
VideoOutput = Annotated[
    Path,
    output_option(
        "OUT", "By its suffix: mp4, mov, mkv, webm, gif, npy and others; none for a folder; - for a pipe."
    ),
]
DrawOutput = Annotated[
    Path,
    output_option(
        "OUT", "By its suffix: mp4, webm, gif, png, wav, npy and others; none for a folder; - for a pipe."
    ),
]
StateDim = Annotated[int | None, Option(metavar="N", min=1, help="The number of states.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[
    int, Option(metavar="N", min=0, max=NUM_SEEDS - 1, help="The same seed gives the same draw.")
]


def parse_size(flag: str, text: str | None) -> tuple[int, int] | None:
    """Parse a value such as 320x240 into a (width, height). None stands for a flag that was not given."""
    if text is None:
        return None
    width, height = _parse_pixels(flag, text, "[xX\N{MULTIPLICATION SIGN}]", "WxH", "320x240")
    return width, height


def _parse_pixels(flag: str, text: str, separator: str, form: str, example: str) -> tuple[int, ...]:
    """Split `text` at the pattern `separator` into as many whole numbers as `example` has.

    `flag`, `form` and `example` are for the error message.
    """
    parts = [part.strip() for part in re.split(separator, text)]
    are_numbers = all(re.fullmatch(PIXEL_COUNT, part) for part in parts)
    if not are_numbers or len(parts) != len(re.split(separator, example)):
        raise InputError(f"{flag} takes {form} in whole pixels, such as {example}, not {text!r}")
    return tuple(map(int, parts))


@dataclass(frozen=True)
class Reading(reading.Reading):
    """The flags that choose what is read. `resize` and `crop` arrive as text, and are stored as numbers.

    It is the tasks' own `Reading`, with each field declared again as a flag.
    """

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
        # The dataclass is frozen, so its fields can be set only through `object`.
        if isinstance(self.resize, str):
            object.__setattr__(self, "resize", parse_size("--resize", self.resize))
        if isinstance(self.crop, str):
            object.__setattr__(
                self, "crop", _parse_pixels("--crop", self.crop, ",", "X,Y,W,H", "0,0,320,240")
            )

    def keywords(self) -> dict[str, Any]:
        """Return these flags as a task's keywords, except `stabilize`, whose default differs among tasks."""
        # `selection` gives the fields from `resize` to `channel`.
        return self.selection() | {"drop_duplicates": self.drop_duplicates}

    def check_stabilize(self, no_stabilize: bool) -> None:
        """Refuse `--stabilize` together with the command's own `--no-stabilize`."""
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
        """Return these flags as a task's keywords."""
        return dataclasses.asdict(self)

    def output(self, path: Path) -> "Output":
        """Return the output that writes to `path` with this codec and quality."""
        from dtprob.media.encoding.formats import Output

        return Output(path, self.codec, self.quality)


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that it can take dataclasses of flags as parameters.

    Typer makes one flag of each parameter in a signature. So the wrapper's signature lists the fields of each
    dataclass, and the wrapper packs their values into the dataclass again before it calls the command.
    """
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flags = [p for p in parameters if p.name not in groups]
    flags += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def wrapped(**values: Any) -> None:
        for name, group in groups.items():
            fields = {field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            values[name] = group(**fields)
        command(**values)

    # Only keyword-only parameters may mix those with and without defaults in any order.
    wrapped.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flags])  # type: ignore
    wrapped.__annotations__ = {p.name: p.annotation for p in flags}
    return wrapped
