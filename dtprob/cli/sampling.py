"""The flags that say what to draw, which `synth` and `sample` share. `extend` takes some of them too.

A draw is a random sample from a model: a clip, an image or a sound. Some flags suit only certain models.
"stitched" rearranges its source's frames, and a join is the overlap in which one piece gives way to the next.
"tree" copies parts of its source from coarse to fine. "multiscale" can draw at any size. "layered" splits a
scene into layers, which are regions that move differently.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dtprob.cli.families import check_flags, takes
from dtprob.cli.options import Seed, parse_size
from dtprob.core.checks import MAX_SPEED, check_size, check_stray, check_variety
from dtprob.core.errors import InputError
from dtprob.tasks.lengths import (
    DEFAULT_SECONDS,
    check_applicable,
    check_ends,
    check_forever,
    check_one_length,
    check_seconds,
)

if TYPE_CHECKING:
    from dtprob.tasks.drawing import Draw

Loop = Annotated[bool, Option("--loop", help="Make the last frame lead into the first.")]
Forever = Annotated[
    bool,
    Option("--forever", help="With -o -, stream until the player is closed. With --loop, repeat the loop."),
]
KeepEnds = Annotated[
    bool, Option("--keep-ends", help="Begin on a stitched clip's own first frame, and end on its last.")
]
Variety = Annotated[
    float | None,
    Option(
        metavar="X", help="0 stitches with the fewest and safest joins, 2 mixes most frames.  [default: 1]"
    ),
]
FrameCount = Annotated[
    int | None, Option(metavar="N", min=1, help="How many frames to draw, or samples of a sound.")
]


@dataclass(frozen=True)
class Sampling:
    """The flags of a draw. They are validated on creation, and by `check` once the model is known."""

    frames: FrameCount = None
    seconds: Annotated[
        float | None, Option(metavar="S", help=f"How many seconds to draw.  [default: {DEFAULT_SECONDS}]")
    ] = None
    size: Annotated[str | None, Option(metavar="WxH", help="The size of a multiscale or a tree draw.")] = None
    seed: Seed = 0
    loop: Loop = False
    forever: Forever = False
    speed: Annotated[
        str, Option(metavar="X", help="0.5 is slow motion. For layers also one each, as 1,0,2.")
    ] = "1"
    reverse: Annotated[bool, Option("--reverse", help="Run time backwards.")] = False
    fps: Annotated[float | None, Option(metavar="RATE", help="The frame rate. By default, the source's.")] = (
        None
    )
    stray: Annotated[
        float | None,
        Option(metavar="X", help="How far tree strays from its source: 0 not at all.  [default: 1]"),
    ] = None
    variety: Variety = None
    keep_ends: KeepEnds = False

    def __post_init__(self) -> None:
        from dtprob.media.encoding.writing import check_fps

        check_one_length(self.frames, self.seconds)
        if self.seconds is not None:
            check_seconds(self.seconds)
        self.speeds()  # this raises if they are not valid
        check_stray(self.stray or 0)  # 0 is valid, and stands in for a flag that was not given
        check_variety(self.variety or 0)
        check_ends(self.loop, self.keep_ends)
        if self.fps is not None:
            check_fps(self.fps)
        if self.size is not None:
            check_size(parse_size("--size", self.size))

    def check_output(self, output: Path) -> None:
        """Refuse `--forever` unless the output is a pipe, and the other flags allow an endless stream."""
        if self.forever:
            check_forever(output, bool(self.seconds or self.frames), self.loop, self.keep_ends)

    def speeds(self) -> list[float]:
        """Parse `--speed`, which is one number, or one for each layer."""
        try:
            speeds = [float(part) for part in self.speed.split(",")]
        except ValueError:
            speeds = [-1]  # out of range, so that it gets the same error
        if not all(0 <= speed <= MAX_SPEED for speed in speeds):
            raise InputError(
                f"--speed takes numbers from 0 to {MAX_SPEED}, such as 0.5; to go backwards, use --reverse"
            )
        return speeds

    def check(self, name: str, kind: str, frame_shape: tuple[int, ...]) -> None:
        """Refuse what `--model name` cannot do, or cannot do with this kind and shape of signal.

        `kind` is "video", "image" or "sound", and `frame_shape` is the source's (H, W, C).
        """
        given = {
            "loop": self.loop,
            "reverse": self.reverse,
            "speed": self.speeds() != [1],
            "stray": self.stray is not None,
            "variety": self.variety is not None,
            "keep_ends": self.keep_ends,
        }
        check_flags(name, [flag for flag, value in given.items() if value])
        check_applicable(kind, vars(self))
        if name != "layered" and len(self.speeds()) > 1:
            raise InputError(
                "only layered takes several speeds; give one, with a point for decimals, such as 0.5"
            )
        own_size = frame_shape[1::-1]  # (width, height)
        if not takes(name, "size") and parse_size("--size", self.size) not in (None, own_size):
            raise InputError(
                f"{name} draws only at its own size, {frame_shape[1]}x{frame_shape[0]}; "
                f"fit with --resize {self.size}, or with --model multiscale or tree"
            )

    def draw(self, name: str) -> "Draw":
        """Convert these flags into the `Draw` that they ask of `--model name`."""
        from dtprob.tasks.drawing import Draw

        size, speeds = parse_size("--size", self.size), self.speeds()
        # These are the keywords of the model's `stream`.
        options: dict[str, Any] = {"size": size} if takes(name, "size") else {}
        if self.stray is not None:
            options["stray"] = self.stray
        if speeds != [1]:
            options["speed"] = speeds if len(speeds) > 1 else speeds[0]
        return Draw(
            seed=self.seed,
            frames=self.frames,
            seconds=self.seconds,
            fps=self.fps,
            size=size,
            loop=self.loop,
            forever=self.forever,
            reverse=self.reverse,
            keep_ends=self.keep_ends,
            variety=1 if self.variety is None else self.variety,
            options=options,
        )
