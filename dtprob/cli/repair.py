"""The commands `inpaint` and `forecast`, which estimate values that a clip lacks.

A draw is a random sample from the posterior, in place of its mean. Of the models that fill gaps, "lds" is a
linear dynamical system on the whole frame. "multiscale" is the same everywhere in the frame, and so can fill
a lasting hole, which is one that is hidden in every frame.

`Estimating`, `Encoding` and `Reading` are groups of flags, and `with_flag_groups` turns their fields into
flags of the command.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.options import Encoding, Reading, Seed, StateDim, VideoOutput, parse_size, with_flag_groups

Input = Annotated[Path, Argument(metavar="INPUT", help="A clip. NaN in a .npy counts as missing.")]


@dataclass(frozen=True)
class Estimating:
    """The flags that `inpaint` and `forecast` share."""

    std: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each value's standard deviation, as a clip.")
    ] = None
    draw: Annotated[bool, Option("--draw", help="Write a draw, which has texture, not the smooth mean.")] = (
        False
    )
    seed: Seed = 0
    state_dim: StateDim = None


@with_flag_groups
def inpaint(
    source: Input,
    output: VideoOutput,
    estimating: Estimating,
    encoding: Encoding,
    reading: Reading,
    mask: Annotated[
        Path | None,
        Option("--mask", metavar="MASK", help="An image, clip or .npy of INPUT's size. Non-zero is missing."),
    ] = None,
    blend: Annotated[bool, Option(help="Join each gap to the pixels around it.")] = True,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="lds (the default); stitched, to copy from other times; or multiscale, for a lasting hole.",
        ),
    ] = None,
    extend: Annotated[
        str | None, Option(metavar="WxH", help="Grow the clip outward to this size, by a multiscale draw.")
    ] = None,
    grow: Annotated[
        int, Option(metavar="N", min=0, help="Widen the mask by this many pixels on every side.")
    ] = 0,
) -> None:
    """Fill the gaps in a clip, and leave the known pixels as they are."""
    import jax

    dtprob.inpaint(
        source,
        mask,
        model=model,
        grow=grow,
        blend=blend,
        draw=estimating.draw,
        extend=parse_size("--extend", extend),
        key=jax.random.key(estimating.seed),
        state_dim=estimating.state_dim,
        output=output,
        std=estimating.std,
        stabilize=reading.stabilize,
        **encoding.keywords(),
        **reading.keywords(),
    )


@with_flag_groups
def forecast(
    source: Input,
    output: VideoOutput,
    frames: Annotated[int, Option(metavar="N", min=1, help="How many frames to forecast.")],
    estimating: Estimating,
    encoding: Encoding,
    reading: Reading,
) -> None:
    """Predict the frames that follow a clip. The mean fades to the mean picture; a draw keeps moving."""
    import jax

    from dtprob.tasks import forecasting
    from dtprob.tasks.arguments import as_output

    forecasting.forecast(
        source,
        reading,
        frames,
        encoding.output(output),
        std=as_output(estimating.std, codec=None, quality=None),
        key=jax.random.key(estimating.seed) if estimating.draw else None,
        state_dim=estimating.state_dim,
    )
