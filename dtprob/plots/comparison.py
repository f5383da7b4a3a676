"""A figure that shows a synthesis beside its source, with the spectra that `dtprob.compare` measures.

The moving part of a clip is what remains after its mean frame is subtracted.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dtprob.metrics import comparison as metrics
from dtprob.metrics.signals import centred, octave_spectra
from dtprob.plots.canvas import new_figure, show_picture, show_signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# This many evenly spaced frames of each clip are shown.
SHOWN_FRAMES = 4
# The width of each picture.
PANEL_INCHES = 2.4
# The height that the titles of the two rows of pictures take.
TITLES_INCHES = 0.7
# The height of the graphs of the spectra.
SPECTRA_INCHES = 3
# A picture's panel follows the frame's height over width, within these limits.
LEAST_ASPECT = 0.4
MOST_ASPECT = 2


def plot_comparison(source: Any, synthesis: Any) -> "Figure":
    """Plot a synthesis against its source.

    The first row shows frames and two space-time slices of the source, and the second shows the same for the
    end of the synthesis. Their temporal and spatial spectra are below.
    """
    if (pair := metrics.as_images_or_sounds(source, synthesis)) is not None:
        return _plot_signals(*pair)
    source, synthesis = metrics.as_comparable_clips(source, synthesis)
    clips = {"source": source, "synthesis": synthesis[-len(source) :]}
    aspect = np.clip(source.shape[1] / source.shape[2], LEAST_ASPECT, MOST_ASPECT)
    columns = SHOWN_FRAMES + 2  # the frames, and the two slices
    heights = (2 * PANEL_INCHES * aspect + TITLES_INCHES, SPECTRA_INCHES)
    figure = new_figure(columns * PANEL_INCHES, sum(heights))
    pictures, graphs = figure.subfigures(2, height_ratios=heights, squeeze=False).flat
    temporal_axes, spatial_axes = graphs.subplots(1, 2)
    # Both clips are analysed at the same lengths in time and space, so that their bands match.
    segment_frames = min(len(clips["synthesis"]), metrics.WELCH_FRAMES)
    shortest_side = min(*source.shape[1:3], *synthesis.shape[1:3])

    for row, (name, clip) in zip(pictures.subplots(2, columns), clips.items(), strict=True):
        _show_clip(row, clip)
        row[0].set_ylabel(name)
        temporal_axes.semilogx(
            *metrics.temporal_spectrum(clip, segment_frames), base=2, marker=".", label=name
        )
        spatial_axes.semilogx(*metrics.spatial_spectrum(clip, shortest_side), base=2, marker=".", label=name)

    temporal_axes.set(title="temporal spectrum", xlabel="cycles per frame", ylabel="power (dB)")
    spatial_axes.set(title="spatial spectrum of the moving part", xlabel="cycles per pixel")
    temporal_axes.legend()
    return figure


def _show_clip(row: Iterable["Axes"], clip: np.ndarray) -> None:
    """Fill a row of axes with frames of the clip, and its middle row and middle column over time."""
    height, width = clip.shape[1:3]
    panels = [(f"frame {t}", clip[t]) for t in np.linspace(0, len(clip) - 1, SHOWN_FRAMES, dtype=int)]
    panels.append(("middle row, time down", clip[:, height // 2]))
    panels.append(("middle column, time across", clip[:, :, width // 2].swapaxes(0, 1)))
    # `extent` stretches the slices to the shape of a frame.
    for axes, (title, picture) in zip(row, panels, strict=True):
        show_picture(axes, title, picture, extent=(0, width, height, 0))


def _plot_signals(source: np.ndarray, synthesis: np.ndarray) -> "Figure":
    """Plot two images or two sounds side by side, and then their spectra in octave bands."""
    figure = new_figure(6 * PANEL_INCHES, 2 * PANEL_INCHES)  # three squares, each two panels wide
    left, right, graph = figure.subplots(1, 3)
    band_upper_edges, spectra_db = octave_spectra(centred(source), centred(synthesis))
    for axes, name, signal, spectrum_db in zip(
        (left, right), ("source", "synthesis"), (source, synthesis), spectra_db, strict=True
    ):
        show_signal(axes, name, signal)
        graph.semilogx(band_upper_edges, spectrum_db, base=2, marker=".", label=name)
    graph.set(title="spectrum", xlabel="cycles per sample", ylabel="power (dB)")
    graph.legend()
    return figure
