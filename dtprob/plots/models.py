"""`plot`: what there is to see in a model, a posterior or the course of a fit.

Each subject yields panels, which are functions that draw on one set of axes. Subjects are recognised by their
members, so this module imports no model class:

    program      any model: its NumPyro program
    sample, std  a posterior over the frames of a clip, such as `model.condition` returns
    eigenvalues  a model with linear dynamics
    labels       a layered model: the (H, W) index of the layer, or region, that each pixel belongs to
    signature    the (T, n) states of the source's own frames, which are their principal components
    spline       a periodic model: the closed curve that its states follow
    response     a model that is driven by known inputs, such as wind
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro import handlers

from dtprob.core.errors import InputError
from dtprob.inference.cycles.spline import Spline, evaluate_spline
from dtprob.media.annotations.labels import COLOURS
from dtprob.plots.canvas import new_figure, show_picture, show_signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_INCHES = 3.6
# A row of the figure holds at most this many panels.
COLUMNS = 3
# Samples are drawn with this seed, so a model always gives the same figure.
KEY_SEED = 0

Panel = Callable[["Axes"], None]


def plot(*subjects: Any) -> "Figure":
    """Make a matplotlib figure, with panels for each subject.

    A model shows a sample, and what it has of these: the eigenvalues of its dynamics, its layers, and the
    path of the source's first two principal components beside that of a sample. A posterior shows its mean
    and its uncertainty. A list of numbers, such as the objectives that a fit's `callback` gets, shows as the
    fit's progress.
    """
    panels = [panel for subject in subjects for panel in _panels(subject)]
    if not panels:
        raise InputError("there is nothing to plot; give a model, a posterior or a list of objectives")
    columns = min(COLUMNS, len(panels))
    rows = -(-len(panels) // columns)
    figure = new_figure(columns * PANEL_INCHES, rows * PANEL_INCHES)
    for number, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, number))
    return figure


def _panels(subject: Any) -> Iterator[Panel]:
    """Yield the panels of a model, a posterior or a list of objectives."""
    if hasattr(subject, "program"):
        yield from _model_panels(subject)
    elif hasattr(subject, "sample") and hasattr(subject, "std"):
        mean, std = np.asarray(subject.mean()), np.asarray(subject.std())
        frame = int(std.sum((1, 2, 3)).argmax())  # the most uncertain one
        yield partial(show_picture, title=f"mean of frame {frame}", picture=mean[frame])
        yield partial(_show_uncertainty, std[frame].mean(-1))
    elif not isinstance(subject, list | tuple | np.ndarray) or not all(isinstance(v, Real) for v in subject):
        raise InputError(f"cannot plot a {type(subject).__name__}; give a model, a posterior or objectives")
    elif len(subject):
        yield partial(_show_progress, subject)


def _model_panels(model: Any) -> Iterator[Panel]:
    """Yield a panel with a sample, and those of the eigenvalues, layers and paths that the model has."""
    key = jax.random.key(KEY_SEED)
    yield partial(_show_sample, model, key)
    if hasattr(model, "eigenvalues"):
        yield partial(_show_eigenvalues, model.eigenvalues())
    if hasattr(model, "labels"):
        yield partial(show_picture, title="layers", picture=COLOURS[np.asarray(model.labels)])
    if getattr(model, "signature", None) is not None:
        source_path = np.asarray(model.signature)

        @jax.jit
        def sample_states(model: Any) -> jax.Array:
            """Sample a path as long as the source's. `jit` drops the unused rendering of its frames."""
            return handlers.trace(handlers.seed(model.program, key)).get_trace(len(source_path))["states"][
                "value"
            ]

        spline = getattr(model, "spline", None)
        for name, path in (("the source's", source_path), ("a draw's", np.asarray(sample_states(model)))):
            yield partial(_show_path, f"{name} path", path, source_path, spline)


def _show_sample(model: Any, key: jax.Array, axes: "Axes") -> None:
    """Show one sample of the model: a frame, an image or a sound."""
    is_video = getattr(model, "kind", "video") == "video"  # only a `TreeTexture` has other kinds
    # A model that is driven by inputs is sampled with those at their mean.
    inputs = {"inputs": model.response.mean[None]} if getattr(model, "response", None) else {}
    show_signal(axes, "a draw", model.sample(key, 1, **inputs)[0] if is_video else model.sample(key))


def _show_eigenvalues(values: np.ndarray, axes: "Axes") -> None:
    """Plot eigenvalues with the unit circle.

    If `values` has several axes, the first counts layers or MCMC chains, and each of those gets a colour.
    """
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, color="0.7", linewidth=1)
    for group in values.reshape(len(values) if values.ndim > 1 else 1, -1):
        axes.plot(group.real, group.imag, ".", markersize=4)
    axes.set(title="eigenvalues of the dynamics", xlabel="real", ylabel="imaginary", aspect="equal")


def _show_path(
    title: str, path: np.ndarray, source_path: np.ndarray, spline: Spline | None, axes: "Axes"
) -> None:
    """Plot the first two components of a (T, n) path of states, on axes that also span the source's path."""
    components = [0, min(1, path.shape[1] - 1)]  # a single component is plotted against itself
    axes.update_datalim(source_path[:, components])
    axes.plot(*path[:, components].T, linewidth=0.8)
    if spline is not None:
        spline = jax.device_get(spline)
        phases = np.linspace(0, 1, 400)  # one whole cycle
        centres = spline.coefficients[-1]  # the points that it passes through: its pieces' constant terms
        axes.plot(*evaluate_spline(spline, phases)[:, components].T, "k", label="spline")
        axes.plot(*centres[:, components].T, "k.", label="centres")
        axes.legend()
    axes.set(title=title, xlabel="first component", ylabel="second component")


def _show_uncertainty(std: np.ndarray, axes: "Axes") -> None:
    axes.figure.colorbar(axes.imshow(std, cmap="magma", vmin=0), ax=axes, shrink=0.6)
    axes.set(title="standard deviation", xticks=[], yticks=[])


def _show_progress(objectives: Sequence[float] | np.ndarray, axes: "Axes") -> None:
    axes.plot(objectives, marker=".")
    axes.set(title="progress of the fit", xlabel="iteration", ylabel="objective")
