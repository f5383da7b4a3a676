"""Making, showing and saving figures.

matplotlib is optional, so it is imported only when a figure is made.
"""

import io
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dtprob.core.errors import DtprobError, FileError
from dtprob.core.frames import to_levels
from dtprob.media.files.paths import atomic_write, check_output

if TYPE_CHECKING:
    from jax import Array
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
DPI = 100
# A sound's envelope is drawn from about this many runs of samples.
ENVELOPE_POINTS = 1000


def _check_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise DtprobError("plots need matplotlib; run `pip install matplotlib`")


def check_plot_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise an error unless matplotlib is installed and a plot can be written to `path`.

    `inputs` are the files that the job reads, which the plot must not overwrite.
    """
    _check_matplotlib()
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise FileError(f"cannot write a plot as {path.name}; use {', '.join(PLOT_SUFFIXES)}")
    check_output(path, inputs)


def new_figure(width: float, height: float) -> "Figure":
    """Make a figure of this size in inches, which a notebook shows even if pyplot was never imported."""
    _check_matplotlib()
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            data = io.BytesIO()
            self.savefig(data, format="png", dpi=DPI)
            return data.getvalue()

    return NotebookFigure((width, height), layout="constrained")


def save_figure(path: Path, figure: "Figure") -> None:
    check_plot_output(path)
    with atomic_write(path) as temporary_path:
        figure.savefig(temporary_path, dpi=DPI)


def show_picture(axes: "Axes", title: str, picture: "np.ndarray | Array", **options: Any) -> None:
    """Draw an (H, W, C) picture without ticks. The options go to `imshow`."""
    axes.imshow(np.broadcast_to(to_levels(np.asarray(picture)), (*picture.shape[:2], 3)), **options)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)


def show_signal(axes: "Axes", title: str, signal: "np.ndarray | Array") -> None:
    """Draw an (H, W, C) picture, or the envelope of the first channel of an (N, channels) sound."""
    if signal.ndim == 3:
        return show_picture(axes, title, signal)
    starts = np.arange(0, len(signal), max(1, len(signal) // ENVELOPE_POINTS))
    channel = np.asarray(signal)[:, 0]
    axes.fill_between(starts, np.minimum.reduceat(channel, starts), np.maximum.reduceat(channel, starts))
    axes.set(title=title, xlabel="sample")
