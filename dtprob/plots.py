"""Figures. They need the extra `plot`, and use no window or global matplotlib state."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dtprob import metrics
from dtprob.errors import DtprobError, FileError
from dtprob.files import check_output, replacing
from dtprob.frames import to_levels

PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
SHOWN_FRAMES = 4
PANEL_INCHES = 2.4


def check_plot_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    if find_spec("matplotlib") is None:
        raise DtprobError("plots need matplotlib; run `pip install matplotlib`")
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise FileError(f"cannot write a plot as {path.name}; use {', '.join(PLOT_SUFFIXES)}")
    check_output(path, inputs)


def plot_comparison(path: Path, source: Any, synthesis: Any) -> None:
    """Frames and two time slices of the source, over those of the synthesis's end, over their spectra."""
    check_plot_output(path)
    from matplotlib.figure import Figure

    source, synthesis = metrics.comparable(source, synthesis)
    clips = {"source": source, "synthesis": synthesis[-len(source) :]}
    aspect = np.clip(source.shape[1] / source.shape[2], 0.4, 2)
    columns = SHOWN_FRAMES + 2
    heights = (2 * PANEL_INCHES * aspect + 0.7, 3)
    figure = Figure((columns * PANEL_INCHES, sum(heights)), layout="constrained")
    pictures, graphs = figure.subfigures(2, height_ratios=heights, squeeze=False).flat
    in_time, in_space = graphs.subplots(1, 2)
    length = min(len(clips["synthesis"]), metrics.WELCH_FRAMES)
    side = min(*source.shape[1:3], *synthesis.shape[1:3])

    for row, (name, clip) in zip(pictures.subplots(2, columns), clips.items(), strict=True):
        height, width = clip.shape[1:3]
        panels = [(f"frame {t}", clip[t]) for t in np.linspace(0, len(clip) - 1, SHOWN_FRAMES, dtype=int)]
        panels.append(("middle row, time down", clip[:, height // 2]))
        panels.append(("middle column, time across", clip[:, :, width // 2].swapaxes(0, 1)))
        for axes, (title, picture) in zip(row, panels, strict=True):
            axes.imshow(
                np.broadcast_to(to_levels(picture), (*picture.shape[:2], 3)), extent=(0, width, height, 0)
            )
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=9)
        row[0].set_ylabel(name)
        in_time.semilogx(*metrics.temporal_spectrum(clip, length), base=2, marker=".", label=name)
        in_space.semilogx(*metrics.spatial_spectrum(clip, side), base=2, marker=".", label=name)

    in_time.set(title="temporal spectrum", xlabel="cycles per frame", ylabel="power (dB)")
    in_space.set(title="spatial spectrum of the moving part", xlabel="cycles per pixel")
    in_time.legend()
    with replacing(path) as draft:
        figure.savefig(draft, dpi=100)
