"""`info`: the facts about a saved model, of whichever family."""

from pathlib import Path
from typing import Any

import jax

import dtprob
from dtprob.families.table import family_name
from dtprob.plots.canvas import check_plot_output, save_figure
from dtprob.tasks.drawing import check_loading
from dtprob.tasks.frontend import report_written

# The fields that turn a model's states into frames, and what each is called. The first that it has counts.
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


def describe_file(path: Path, plot: Path | None) -> tuple[Any, dict[str, Any]]:
    """The model in a file, and the facts about it. `plot` is a figure of it to write."""
    if plot is not None:
        check_plot_output(plot, [path])
    check_loading(path)
    model = dtprob.load(path)
    if plot is not None:
        save_figure(plot, dtprob.plot(model))
        report_written(plot)
    return model, _facts(model)


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]


def _facts(saved: Any) -> dict[str, Any]:
    """A Bayesian model is described by its point estimate, and by the diagnostics of its draws."""
    model = getattr(saved, "estimate", saved)
    painted = getattr(model, "texture", model)
    rendering = [name for part, name in RENDERINGS.items() if getattr(painted, part, None)]
    facts = {
        "method": getattr(saved, "method", METHODS.get(family_name(model), "yule-walker")),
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
