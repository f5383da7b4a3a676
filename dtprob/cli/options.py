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

from dtprob.checks import MAX_SPEED, check_choice, check_positive
from dtprob.cli.terminal import progress
from dtprob.errors import InputError

if TYPE_CHECKING:
    from dtprob.media.reading import Video

MODELS = {"lds": 1, "ar": 2}  # and the lags that each implies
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
class Fitting:
    model: Annotated[
        str, Option(metavar="NAME", help="lds, a linear dynamical system, or ar, which is lds with two lags.")
    ] = "lds"
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="yule-walker (the default), least-squares, ridge, em, nuts or svi."),
    ] = None
    state_dim: Annotated[
        int | None, Option(metavar="N", min=1, help="The number of states. By default --energy sets it.")
    ] = None
    energy: Annotated[
        float | None, Option(metavar="E", help="The share of the variance to keep.  [default: 0.99]")
    ] = None
    lags: Annotated[int | None, Option(metavar="P", min=1, help="The order of the autoregression.")] = None
    linear: Annotated[
        bool, Option("--linear", help="Plain Gaussian frames, not held to the source's colours and contrast.")
    ] = False
    nearest: Annotated[
        bool, Option("--nearest", help="Show the closest source frame in place of each new one.")
    ] = False

    def __post_init__(self) -> None:
        check_choice("--model", self.model, MODELS)
        if self.energy is not None:
            check_positive("--energy", self.energy, 1)
            if self.state_dim is not None:
                raise InputError("--state-dim and --energy both set the order; give one of them")

    def settings(self) -> dict[str, Any]:
        """The keywords of `DynamicTexture.fit`."""
        settings = vars(self) | {"lags": self.lags or MODELS[self.model]}
        del settings["model"], settings["nearest"]
        return settings | ({"nearest": True} if self.nearest else {})


@dataclass(frozen=True)
class Sampling:
    frames: Annotated[int | None, Option(metavar="N", min=1, help="How many frames to draw.")] = None
    seconds: Annotated[
        float | None, Option(metavar="S", help=f"How many seconds to draw.  [default: {DEFAULT_SECONDS}]")
    ] = None
    size: Annotated[
        str | None, Option(metavar="WxH", help="The frame size. lds and ar draw only at their fitted size.")
    ] = None
    seed: Seed = 0
    loop: Annotated[bool, Option("--loop", help="Make the last frame lead into the first.")] = False
    speed: Annotated[float, Option(metavar="X", help="0.5 is slow motion, and 2 is twice as fast.")] = 1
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
        if not 0 <= self.speed <= MAX_SPEED:
            raise InputError(f"--speed must be from 0 to {MAX_SPEED}; to play backwards, use --reverse")
        if self.fps is not None:
            check_fps(self.fps)
        parse_numbers("--size", self.size)

    def check_size(self, frame_shape: tuple[int, ...]) -> None:
        height, width, _ = frame_shape
        if parse_numbers("--size", self.size) not in (None, (width, height)):
            raise InputError(
                f"this model draws only at its own size, {width}x{height}; fit with --resize {self.size}"
            )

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
