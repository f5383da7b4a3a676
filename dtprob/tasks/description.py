"""The task behind the command `info`: the facts about a saved model, of whichever family.

The families have different attributes, so a fact is reported for every model that has the attribute.
"""

from pathlib import Path

import jax

import dtprob
from dtprob.families.table import family_name
from dtprob.plots.canvas import check_plot_output, save_figure
from dtprob.tasks.any_family import Model, point_estimate
from dtprob.tasks.drawing import check_loading
from dtprob.tasks.frontend import report_written

# The fields that turn a model's states into frames, and the name under which each is reported.
# The first one that a model has is its rendering. A model without any is linear.
RENDERINGS = {
    "source": "nearest",
    "palette": "palette",
    "curve": "tone curve",
    "morph": "morph",
    "clips": "stitched",
}
# The fitting method of families that store none. Those that are not listed solve the Yule-Walker equations.
METHODS = {"stitched": "cuts", "mixture": "em"}
# These attributes are reported as they are, for the models that have them.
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


def describe_file(path: Path, plot: Path | None) -> tuple[Model, dict[str, object]]:
    """Load a model, and return it with the facts about it. A figure of it is written to `plot`, if given."""
    if plot is not None:
        check_plot_output(plot, [path])
    check_loading(path)
    model = dtprob.load(path)
    if plot is not None:
        save_figure(plot, dtprob.plot(model))
        report_written(plot)
    return model, _facts(model)


def _rounded(values: jax.Array) -> list[float]:
    """Round to six significant digits."""
    return [float(f"{value:.6g}") for value in values.tolist()]


def _facts(saved: Model) -> dict[str, object]:
    """Collect the facts by name. A Bayesian model is described by its point estimate and by its draws."""
    model = point_estimate(saved)
    facts: dict[str, object] = {
        "method": getattr(saved, "method", METHODS.get(family_name(model), "yule-walker")),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(saved)),
        **dict(zip(("channels", "width", "height"), model.frame_shape[::-1], strict=False)),
        "fps": saved.fps,
        "rendering": _rendering(model),
    }
    facts |= {name: getattr(model, name) for name in PROPERTIES if hasattr(model, name)}
    if hasattr(model, "thresholds"):  # a tree texture
        facts |= {
            "rendering": "merged",
            "weights": _rounded(model.weights),
            "thresholds": _rounded(model.thresholds),
        }
    if getattr(model, "response", None):
        facts["inputs"] = len(model.response.mean)
    if hasattr(saved, "eigenvalues"):
        # There is one spectral radius for each layer, or for each draw of a Bayesian model.
        radii = abs(saved.eigenvalues()[..., 0])
        facts.setdefault("lags", 1)
        facts["spectral_radius"] = float(radii.max() if "layers" in facts else radii.mean())
    if saved is not model:
        facts |= _posterior_facts(saved)
    return facts


def _rendering(model: Model) -> str:
    """Name the way in which a model turns its states into frames."""
    renderer = getattr(model, "texture", model)
    return next((name for field, name in RENDERINGS.items() if getattr(renderer, field, None)), "linear")


def _posterior_facts(bayesian: Model) -> dict[str, object]:
    """Return the number of a Bayesian model's draws and, if they come from NUTS, their diagnostics."""
    facts: dict[str, object] = {"draws": bayesian.noise_scale.size}
    if bayesian.method == "nuts":
        sites = bayesian.summary().values()
        facts["divergences"] = bayesian.divergences
        facts["worst_r_hat"] = max(float(site["r_hat"].max()) for site in sites)
        facts["least_n_eff"] = min(float(site["n_eff"].min()) for site in sites)
    return facts
