"""The task behind the command `info`: the facts about a saved model, of whichever family.

A family is one class of model. The families have different attributes, so a fact is reported for every model
that has the attribute. A Bayesian model holds posterior draws of its parameters, and a point estimate, which
is an ordinary dynamic texture.
"""

from pathlib import Path

import jax

import dtprob
from dtprob.families.table import family_name
from dtprob.plots.canvas import check_plot_output, save_figure
from dtprob.tasks.any_family import Model, point_estimate
from dtprob.tasks.drawing import check_loading
from dtprob.tasks.frontend import report_written

# A rendering is the way in which a model turns its hidden states into frames. This maps the field that holds
# what a rendering needs to the name that is reported. The first field that a model has set decides. A model
# without any is "linear": its frames are a linear function of its states.
RENDERINGS = {
    "source": "nearest",  # it shows the closest source frame
    "palette": "palette",  # it maps each pixel to the source's colours
    "curve": "tone curve",  # it matches the source's histogram
    "morph": "morph",  # it warps source frames by their optical flow
    "clips": "stitched",  # it joins pieces of the source
}
# The method that is reported for a model with no `method` field, by family. The default is "yule-walker".
METHODS = {"stitched": "cuts", "mixture": "em"}
# These attributes are reported as they are, for the models that have them.
PROPERTIES = (
    "state_dim",
    "lags",  # the order of the autoregression
    "layers",  # layered: the number of regions that move differently
    "tile",  # multiscale: the side of the squares that it models, in pixels
    "orders",  # multiscale: the dimensions of the state and of its noise at each level of its tree
    "period",  # the frames in one cycle of a repeating motion
    "kind",  # tree: "video", "image" or "sound"
    "join",  # stitched: how one piece of footage gives way to the next
    "overlap",  # stitched: the frames that a join lasts
    "objects",  # stitched: whether joins avoid cutting through solid things
    "components",  # mixture: their number
    "patch",  # mixture: the frames, height and width of the patches that it models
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
        # A frame's shape is (H, W, C). That of a sound is (channels,), so it gets no width or height.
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
    if getattr(model, "response", None):  # it is driven by known signals, such as the wind
        facts["inputs"] = len(model.response.mean)  # there is one mean for each signal
    if hasattr(saved, "eigenvalues"):
        # Eigenvalues come sorted by modulus, largest first. There is one set for each layer, or for each draw
        # of a Bayesian model. The largest radius over layers is reported, but the mean over draws.
        radii = abs(saved.eigenvalues()[..., 0])
        facts.setdefault("lags", 1)  # dynamics without that attribute are of the first order
        facts["spectral_radius"] = float(radii.max() if "layers" in facts else radii.mean())
    if saved is not model:  # it is Bayesian
        facts |= _posterior_facts(saved)
    return facts


def _rendering(model: Model) -> str:
    """Name the way in which a model turns its states into frames."""
    renderer = getattr(model, "texture", model)  # an appearance model renders through an inner model
    return next((name for field, name in RENDERINGS.items() if getattr(renderer, field, None)), "linear")


def _posterior_facts(bayesian: Model) -> dict[str, object]:
    """Return the number of a Bayesian model's draws and, if they come from NUTS, their diagnostics."""
    facts: dict[str, object] = {"draws": bayesian.noise_scale.size}  # it has one number for each draw
    if bayesian.method == "nuts":
        sites = bayesian.summary().values()
        facts["divergences"] = bayesian.divergences
        facts["worst_r_hat"] = max(float(site["r_hat"].max()) for site in sites)
        facts["least_n_eff"] = min(float(site["n_eff"].min()) for site in sites)
    return facts
