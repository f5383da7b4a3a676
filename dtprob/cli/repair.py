"""The commands `inpaint` and `forecast`, which estimate values that a clip lacks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.checks import check_choice
from dtprob.cli.budget import check_budget, check_forecast
from dtprob.cli.options import Reading, Seed, VideoOutput, parse_numbers, with_groups
from dtprob.cli.terminal import progress
from dtprob.errors import InputError, notify
from dtprob.files import check_apart
from dtprob.tasks.masks import mask_of
from dtprob.tasks.outputs import check_room, write_frames, write_over

Input = Annotated[Path, Argument(metavar="INPUT", help="A clip. NaN in a .npy counts as missing.")]

# A forecast starts from the last frames, so the states must hold nearly all of them. A second lag
# gives it their velocity.
FORECAST = {"method": "ridge", "energy": 0.999, "lags": 2}
# Whole frames fix the states, so conditioning on more than the last few changes nothing.
RECENT_FRAMES = 16
# A multiscale fill learns from this many pixels around the gaps, since a scene varies from place to place.
SURROUNDINGS = 48
# Each shape of gap within a tile costs a factorisation, which is 30 times dearer at twice this side.
REPAIR_TILE = 16
# A mask that marks over this share may be inverted, as a TIFF whose zero is white is.
MOSTLY = 0.75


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

    def check_outputs(self, output: Path, inputs: list[Path]) -> None:
        from dtprob.media.writing import check_video_output

        check_video_output(output, inputs)
        if self.std is not None:
            check_video_output(self.std, inputs)
            check_apart("--std", self.std, output)


@with_groups
def inpaint(
    source: Input,
    output: VideoOutput,
    estimating: Estimating,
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
    import numpy as np
    from scipy.ndimage import maximum_filter

    from dtprob.frames import to_unit
    from dtprob.models.multiscale.windows import surround

    size = parse_numbers("--extend", extend)
    model = model or ("lds" if size is None else "multiscale")
    check_choice("--model", model, ("lds", "stitched", "multiscale") if size is None else ("multiscale",))
    if not blend and model != "lds":
        raise InputError("--no-blend applies to lds alone; the other fills always join its surroundings")
    if model == "stitched" and (estimating.std or estimating.state_dim):
        raise InputError(
            "--std and --state-dim do not apply to stitched, which copies footage; leave them out"
        )
    estimating.check_outputs(output, [source] if mask is None else [source, mask])
    check_budget(f"inpaint {model}", source, reading, size=size)
    video = reading.read(source)
    frames, missing = video.frames, np.isnan(video.frames)
    if mask is not None:
        missing |= mask_of(mask, reading, video)
    elif size is None and not missing.any():
        raise InputError(f"nothing in {source} is NaN, so nothing is missing; mark the gaps with --mask")
    if grow:
        missing = maximum_filter(missing, 2 * min(grow, max(missing.shape[1:3])) + 1, axes=(1, 2))
    if missing.all():
        raise InputError("every pixel is marked as missing; in a mask, zero is known and non-zero is missing")

    if mask is not None and (share := missing.mean()) > MOSTLY:
        notify(f"{mask} marks {share:.0%} of the clip as missing; if it is the wrong way round, invert it")

    std: Any = np.zeros(frames.shape, np.uint8)
    if model == "stitched" and missing.any():
        with progress("filling"):
            _fill_from_other_times(frames, missing.any(-1), video.fps, follow_camera=not reading.stabilize)
    elif missing.any() or size is not None:
        with progress("fitting"):
            fitted = _fit_for_gaps(model, frames, missing, estimating.state_dim)
        if size is not None:
            frames = surround(np.where(missing, np.nan, to_unit(frames)), size)
            missing = np.isnan(frames)
        with progress("filling"):
            posterior = fitted.condition(frames, observed=~missing)
            key, options = jax.random.key(estimating.seed), {"blend": blend} if model == "lds" else {}
            draw = estimating.draw or size is not None
            frames = np.asarray(
                posterior.sample(key, noise=False, **options) if draw else posterior.mean(**options)
            )
            std = None if estimating.std is None else posterior.std(**options)
    else:
        notify(f"{mask} marks nothing as missing, so the clip is written as it is")
    write_over(output, [frames], source, video)
    if estimating.std is not None:
        write_frames(estimating.std, [std], len(frames), video.fps, presentation=video.presentation)


def _fill_from_other_times(frames: Any, hidden: Any, fps: float, follow_camera: bool) -> None:
    """In place. If the camera shakes, the result shakes with it."""
    import numpy as np

    from dtprob.camera.locking import find_lock
    from dtprob.models.stitched.filling import fill_holes

    frames[hidden] = 0
    lock = find_lock(frames, fps) if follow_camera else None
    path = None if lock is None else lock.homographies
    fill_holes(
        frames, hidden, [len(frames)], None if path is None else path @ np.linalg.inv(path[len(path) // 2])
    )


def _fit_for_gaps(model: str, frames: Any, missing: Any, state_dim: int | None) -> Any:
    from dtprob.models.multiscale.fitting import choose_tile
    from dtprob.models.multiscale.windows import neighbourhood

    if model == "lds":
        return dtprob.DynamicTexture.fit(frames, observed=~missing, state_dim=state_dim)
    near = neighbourhood(missing, SURROUNDINGS)
    tile = min(REPAIR_TILE, choose_tile(None, *frames.shape[1:3]))
    return dtprob.MultiscaleTexture.fit(frames[near], observed=~missing[near], state_dim=state_dim, tile=tile)


@with_groups
def forecast(
    source: Input,
    output: VideoOutput,
    frames: Annotated[int, Option(metavar="N", min=1, help="How many frames to forecast.")],
    estimating: Estimating,
    reading: Reading,
) -> None:
    """Predict the frames that follow a clip. The mean fades to the mean picture; a draw keeps moving."""
    import jax
    import numpy as np

    estimating.check_outputs(output, [source])
    check_forecast(source, reading, estimating.state_dim, frames)
    video = reading.read(source)
    check_room(output, frames, video.frames[0].size)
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
    write_frames(output, [result], frames, video.fps, presentation=video.presentation)
    if estimating.std is not None:
        write_frames(
            estimating.std,
            [posterior.forecast_std(frames)],
            frames,
            video.fps,
            presentation=video.presentation,
        )
