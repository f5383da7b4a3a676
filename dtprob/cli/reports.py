"""The commands `compare` and `info`, which print to standard output."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.cli.budget import check_comparison, check_loading
from dtprob.cli.families import name_of
from dtprob.cli.options import Json, ModelFile, Reading, with_groups
from dtprob.cli.terminal import printable, progress
from dtprob.tasks.frontend import report_written
from dtprob.tasks.inputs import at_rate_of, is_heard, read_inputs

MEANINGS = {
    "contrast": "variation, in a clip over time; 1 is the source's",
    "motion": "change from frame to frame; 1 is the source's",
    "detail": "sharpness of what moves; blur is below 1, grain above",
    "spectrum_db": "gap between the power spectra; 0 is best",
    "histogram": "gap between the intensities, in 8-bit levels; 0 is best",
    "stray_colours": "share of pixels in colours that the source lacks; 0 is best",
    "novelty": "distance to the nearest source frame, in frame steps; a replay is 0",
    "seam": "the straight edge that stands out most; 1 is the source's",
    "jump": "the largest step; 1 is the source's largest",
    "loop": "the step from the last frame to the first; a seamless loop is near 1",
    "stutter": "share of the motion that replays the last 40 frames, beyond the source's; 0 is best",
    "soft_seam": "the blurred or blended straight line that stands out most; 1 is the source's",
    "ghosting": "how far detail dips at its worst, as in a dissolve; 1 is the source's",
    "camera": "how far the view strays, in pixels; a still camera is 0",
    "source_camera": "the same in the source; above 1, use --stabilize",
    "kurtosis": "how far edges or crackles stand out; 1 is the source's",
    "copy": "the best correlation with the source at any shift; a copy is 1",
}
RENDERINGS = {
    "source": "nearest",
    "palette": "palette",
    "curve": "tone curve",
    "morph": "morph",
    "clips": "stitched",
}
# How the families that offer no choice are fitted, where it is not by Yule and Walker's equations.
METHODS = {"stitched": "cuts", "mixture": "em"}
# What `info` reports of the models that have it.
PROPERTIES = (
    "state_dim",
    "lags",
    "layers",
    "tile",
    "orders",
    "period",
    "kind",
    "join",
    "overlap",
    "objects",
    "components",
    "patch",
)


@with_groups
def compare(
    source: Annotated[
        Path, Argument(metavar="SOURCE", help="The real clip, image or sound. The reading flags apply to it.")
    ],
    synthesis: Annotated[Path, Argument(metavar="SYNTHESIS", help="The new one. A clip's end is scored.")],
    reading: Reading,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw frames, time slices and spectra: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Score a synthesis against its source."""
    from dtprob.plots.canvas import check_plot_output, save_figure
    from dtprob.plots.comparison import plot_comparison

    if plot is not None:
        check_plot_output(plot, [source, synthesis])
    check_comparison(source, synthesis, reading, is_heard(synthesis))
    real, made = read_inputs([source], reading, is_heard(synthesis)), read_inputs([synthesis], Reading())
    clips = [
        real.signals[0],
        at_rate_of(real, made) if synthesis.suffix.lower() != ".npy" else made.signals[0],
    ]
    with progress("comparing"):
        scores = dtprob.compare(*clips)
        if plot is not None:
            save_figure(plot, plot_comparison(*clips))
    if plot is not None:
        report_written(plot)
    if as_json:
        print(json.dumps(scores))
        return
    for name, value in scores.items():
        print(f"{name:14}{'n/a' if value is None else f'{value:.3f}':>7}  {MEANINGS[name]}")


def info(
    model_file: ModelFile,
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw its eigenvalues, layers or path: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Describe a saved model."""
    from dtprob.plots.canvas import check_plot_output, save_figure

    if plot is not None:
        check_plot_output(plot, [model_file])
    check_loading(model_file)
    model = dtprob.load(model_file)
    if plot is not None:
        save_figure(plot, dtprob.plot(model))
        report_written(plot)
    facts = _facts(model)
    if as_json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        print(printable(f"{name:17}{f'{value:.6g}' if isinstance(value, float) else value}"))


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]


def _facts(saved: Any) -> dict[str, Any]:
    import jax

    model = getattr(saved, "estimate", saved)
    painted = getattr(model, "texture", model)
    rendering = [name for part, name in RENDERINGS.items() if getattr(painted, part, None)]
    facts = {
        "model": name_of(model),
        "method": getattr(saved, "method", METHODS.get(name_of(model), "yule-walker")),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(saved)),
        **dict(zip(("channels", "width", "height"), model.frame_shape[::-1], strict=False)),
        "fps": saved.fps,
        "rendering": (*rendering, "linear")[0],
    } | {name: getattr(model, name) for name in PROPERTIES if hasattr(model, name)}
    if hasattr(model, "thresholds"):
        facts |= {
            "rendering": "merged",
            "weights": _rounded(model.weights),
            "thresholds": _rounded(model.thresholds),
        }
    if getattr(model, "response", None):
        facts["inputs"] = len(model.response.mean)
    if hasattr(saved, "eigenvalues"):
        radii = abs(saved.eigenvalues()[..., 0])
        facts.setdefault("lags", 1)
        facts["spectral_radius"] = float(radii.max() if "layers" in facts else radii.mean())
    if saved is not model:
        facts["draws"] = saved.noise_scale.size
    if saved is not model and saved.method == "nuts":
        sites = saved.summary().values()
        facts["divergences"] = saved.divergences
        facts["worst_r_hat"] = max(float(site["r_hat"].max()) for site in sites)
        facts["least_n_eff"] = min(float(site["n_eff"].min()) for site in sites)
    return facts
