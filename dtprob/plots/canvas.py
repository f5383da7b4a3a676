"""Making, showing and saving figures."""

import io
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dtprob.core.errors import DtprobError, FileError
from dtprob.core.frames import to_levels
from dtprob.media.files.paths import check_output, replacing

PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
DPI = 100


def _check_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise DtprobError("plots need matplotlib; run `pip install matplotlib`")


def check_plot_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    _check_matplotlib()
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise FileError(f"cannot write a plot as {path.name}; use {', '.join(PLOT_SUFFIXES)}")
    check_output(path, inputs)


def new_figure(width: float, height: float) -> Any:
    """A matplotlib figure, in inches, that a notebook shows even if pyplot was never imported."""
    _check_matplotlib()
    from matplotlib.figure import Figure

    class Shown(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(data := io.BytesIO(), format="png", dpi=DPI)
            return data.getvalue()

    return Shown((width, height), layout="constrained")


def save_figure(path: Path, figure: Any) -> None:
    check_plot_output(path)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DPI)


def show_picture(axes: Any, title: str, picture: Any, **options: Any) -> None:
    axes.imshow(np.broadcast_to(to_levels(np.asarray(picture)), (*picture.shape[:2], 3)), **options)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)


def show_signal(axes: Any, title: str, signal: Any) -> None:
    """A picture, or a sound's envelope."""
    if signal.ndim == 3:
        return show_picture(axes, title, signal)
    starts = np.arange(0, len(signal), max(1, len(signal) // 1000))
    axes.fill_between(
        starts, *(extreme.reduceat(np.asarray(signal)[:, 0], starts) for extreme in (np.minimum, np.maximum))
    )
    axes.set(title=title, xlabel="sample")
