"""The commands `inpaint` and `forecast`, which estimate values that a clip lacks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.cli.budget import check_forecast
from dtprob.cli.options import Encoding, Reading, Seed, VideoOutput, parse_numbers, with_groups
from dtprob.cli.terminal import progress

Input = Annotated[Path, Argument(metavar="INPUT", help="A clip. NaN in a .npy counts as missing.")]

# A forecast starts from the last frames, so the states must hold nearly all of them. A second lag
# gives it their velocity.
FORECAST = {"method": "ridge", "energy": 0.999, "lags": 2}
# Whole frames fix the states, so conditioning on more than the last few changes nothing.
RECENT_FRAMES = 16


@dataclass(frozen=True)
class Estimating:
    std: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each value's standard deviation, as a clip.")
    ] = None
    draw: Annotated[bool, Option("--draw", help="Write a draw, which has texture, not the smooth mean.")] = (
        False
    )
    seed: Seed = 0
    state_dim: Annotated[int | None, Option(metavar="N", min=1, help="The number of states.")] = None


@with_groups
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
        extend=parse_numbers("--extend", extend),
        key=jax.random.key(estimating.seed),
        state_dim=estimating.state_dim,
        output=output,
        std=estimating.std,
        stabilize=reading.stabilize,
        **encoding.keywords(),
        **reading.keywords(),
    )


@with_groups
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
    import numpy as np

    from dtprob.media.decoding.motion_photos import clip_within
    from dtprob.media.encoding.extras import Extras
    from dtprob.tasks.arguments import as_output
    from dtprob.tasks.inpainting import check_estimate_outputs
    from dtprob.tasks.outputs import check_room, extras_for, write_frames

    source, film, spread = clip_within(source), encoding.output(output), as_output(estimating.std, None, None)
    check_estimate_outputs(film, spread, [source])
    check_forecast(source, reading, estimating.state_dim, frames)
    video = reading.read(source)
    check_room(film, frames, video.frames[0].size)
    extras = extras_for(film, source, video)
    gaps = np.isnan(video.frames.min())
    settings: dict[str, Any] = {"lags": FORECAST["lags"]} if gaps else dict(FORECAST)
    if estimating.state_dim is not None:
        settings |= {"state_dim": estimating.state_dim, "energy": None}
    with progress("fitting"):
        model = dtprob.DynamicTexture.fit(video.frames, **settings)
    with progress("forecasting"):
        posterior = model.condition(video.frames if gaps else video.frames[-RECENT_FRAMES:])
        key = jax.random.key(estimating.seed)
        result = posterior.forecast(key, frames) if estimating.draw else posterior.forecast_mean(frames)
    write_frames(film, [result], frames, video.fps, extras)
    if spread is not None:
        write_frames(spread, [posterior.forecast_std(frames)], frames, video.fps, Extras(video.presentation))
