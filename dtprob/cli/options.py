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

from dtprob.checks import MAX_SPEED, check_positive, check_size
from dtprob.cli.families import check_flags, takes
from dtprob.cli.terminal import progress
from dtprob.errors import InputError

if TYPE_CHECKING:
    from dtprob.media.reading import Video

DEFAULT_SECONDS = 10
# JAX keeps 32 bits of a seed, so larger ones would silently repeat.
SEEDS = 2**32

Inputs = Annotated[
    list[Path],
    Argument(
        metavar="INPUT...", help="Clips: videos, animations, .npy files, or folders or globs of images."
    ),
]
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
Seed = Annotated[int, Option(metavar="N", min=0, max=SEEDS - 1, help="The same seed gives the same video.")]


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
class Reading:
    resize: Annotated[str | None, Option(metavar="WxH", help="Resize the input, after any crop.")] = None
    crop: Annotated[str | None, Option(metavar="X,Y,W,H", help="Keep this rectangle of the input.")] = None
    start: Annotated[int, Option(metavar="N", min=0, help="Skip this many frames.")] = 0
    max_frames: Annotated[int | None, Option(metavar="N", min=1, help="Read this many frames at most.")] = (
        None
    )
    grey: Annotated[bool, Option("--grey", help="Convert the input to grey.")] = False
    drop_duplicates: Annotated[
        bool, Option("--drop-duplicates", help="Leave out frames that repeat the one before.")
    ] = False

    def read(self, path: Path) -> "Video":
        from dtprob.media.reading import read_video

        resize = parse_numbers("--resize", self.resize)
        crop = parse_numbers("--crop", self.crop)
        with progress(f"reading {path}"):
            return read_video(path, **vars(self) | {"resize": resize, "crop": crop})


@dataclass(frozen=True)
class Sampling:
    frames: Annotated[int | None, Option(metavar="N", min=1, help="How many frames to draw.")] = None
    seconds: Annotated[
        float | None, Option(metavar="S", help=f"How many seconds to draw.  [default: {DEFAULT_SECONDS}]")
    ] = None
    size: Annotated[
        str | None, Option(metavar="WxH", help="The frame size, for the models that have none of their own.")
    ] = None
    seed: Seed = 0
    loop: Annotated[bool, Option("--loop", help="Make the last frame lead into the first.")] = False
    speed: Annotated[
        str, Option(metavar="X", help="0.5 is slow motion. For layers also one each, as 1,0,2.")
    ] = "1"
    reverse: Annotated[bool, Option("--reverse", help="Run time backwards.")] = False
    fps: Annotated[float | None, Option(metavar="RATE", help="The frame rate. By default, the source's.")] = (
        None
    )

    def __post_init__(self) -> None:
        from dtprob.media.writing import check_fps

        if self.frames is not None and self.seconds is not None:
            raise InputError("--frames and --seconds both set the length; give one of them")
        if self.seconds is not None:
            check_positive("--seconds", self.seconds, SEEDS)
        self.speeds()
        if self.fps is not None:
            check_fps(self.fps)
        if self.size is not None:
            check_size(parse_numbers("--size", self.size))

    def check_size(self, name: str, frame_shape: tuple[int, ...]) -> None:
        height, width, _ = frame_shape
        if not takes(name, "size") and parse_numbers("--size", self.size) not in (None, (width, height)):
            raise InputError(
                f"{name} draws only at its own size, {width}x{height}; "
                f"fit with --resize {self.size} or --model multiscale"
            )

    def speeds(self) -> list[float]:
        try:
            speeds = [float(part) for part in self.speed.split(",")]
        except ValueError:
            speeds = [-1]
        if not all(0 <= speed <= MAX_SPEED for speed in speeds):
            raise InputError(
                f"--speed takes numbers from 0 to {MAX_SPEED}, such as 0.5; to go backwards, use --reverse"
            )
        return speeds

    def check_model(self, name: str) -> None:
        """Refuse what this --model cannot do."""
        given = {"loop": self.loop, "reverse": self.reverse, "speed": self.speeds() != [1]}
        check_flags(name, [flag for flag, value in given.items() if value])
        if name != "layered" and len(self.speeds()) > 1:
            raise InputError(
                "only layered takes several speeds; give one, with a point for decimals, such as 0.5"
            )

    def stream_options(self, name: str, count: int) -> dict[str, Any]:
        speeds, options = self.speeds(), dict[str, Any](period=count) if self.loop else {}
        if takes(name, "size"):
            options["size"] = parse_numbers("--size", self.size)
        return options | ({} if speeds == [1] else {"speed": speeds if len(speeds) > 1 else speeds[0]})

    def length(self, fps: float) -> int:
        return self.frames or max(1, round((self.seconds or DEFAULT_SECONDS) * fps))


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
