"""What the four scripts in this folder share: their command line, their clips, their scores and their figure.

This module is not run itself. A clip is an array of (frames, height, width, 3) floats in [0, 1], and a `size`
is (width, height) in pixels. The figure needs matplotlib, which comes with `dtprob[plot]`.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import dtprob

# The size of a panel, and the room for the rows' names and the columns' titles, in inches.
PANEL_WIDTH, PANEL_HEIGHT = 1.9, 1.6
NAME_WIDTH, TITLE_HEIGHT = 1, 0.3
# The titles of the four panels that `clip_panels` returns.
CLIP_TITLES = ("", "frames", "", "a row against time")


def make_parser(description: str, default_output: str) -> argparse.ArgumentParser:
    """Return a parser with the arguments that every script takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("clip", nargs="?", help="a clip of your own; by default a built-in scene")
    parser.add_argument("-o", "--output", default=default_output, help="the figure to write")
    parser.add_argument("--quick", action="store_true", help="only the first experiment, and very small")
    return parser


def read_clip(path: str, num_frames: int, size: tuple[int, int]) -> np.ndarray:
    """Read at most `num_frames` frames of a video or an image file, resized."""
    return _as_rgb_floats(dtprob.read_video(path, resize=size, max_frames=num_frames).frames)


def render_clip(scene: str, num_frames: int, size: tuple[int, int]) -> np.ndarray:
    """Render one of the built-in scenes of `dtprob.render_scene`."""
    return _as_rgb_floats(dtprob.render_scene(scene, num_frames, size=size).frames)


def read_or_render(path: str | None, scene: str, num_frames: int, size: tuple[int, int]) -> np.ndarray:
    """Read the user's clip if there is a path, and otherwise render the built-in scene."""
    return read_clip(path, num_frames, size) if path else render_clip(scene, num_frames, size)


def open_water(num_frames: int, side: int) -> np.ndarray:
    """Return a square from below the horizon of the scene "sea", which looks nearly the same everywhere."""
    sea = render_clip("sea", num_frames, (4 * side, 3 * side))
    return sea[:, -3 * side // 2 : -side // 2, :side]


def _as_rgb_floats(frames: np.ndarray) -> np.ndarray:
    """Scale frames so that white is 1, and repeat the channel of grey ones three times."""
    white = np.iinfo(frames.dtype).max if frames.dtype.kind == "u" else 1
    return np.broadcast_to(frames / np.float32(white), (*frames.shape[:3], 3))


def with_margin(pictures: np.ndarray, margin: int) -> np.ndarray:
    """Pad an image or a clip with white, so that the figure shows it at the scale of a larger sample."""
    time_padding = [(0, 0)] if pictures.ndim == 4 else []
    return np.pad(pictures, [*time_padding, (margin, margin), (margin, margin), (0, 0)], constant_values=1)


def clip_panels(clip: np.ndarray) -> list[np.ndarray]:
    """Return three frames, and the middle row of pixels against time, which shows the motion."""
    clip = np.asarray(clip)
    num_frames, height = clip.shape[:2]
    frames = clip[[num_frames // 4, num_frames // 2, -1]]
    time_slice = clip[:height, height // 2]  # time runs downwards, and is cut off at a frame's height
    return [*frames, time_slice]


def print_scores(name: str, source: np.ndarray, sample: np.ndarray, *score_names: str) -> None:
    """Print one line with the named scores of `dtprob.compare`, which docs/command-line.md explains."""
    scores = dtprob.compare(source, sample)
    print(f"{name:34}", *(f"{score} {scores[score]:.2f} " for score in score_names))


def save_figure(path: str, rows: dict[str, list[np.ndarray]], titles: tuple[str, ...] = ()) -> None:
    """Write a figure with one named row of panels for each entry of `rows`, and `titles` over the first.

    A panel is a picture of (height, width, channels), a map of integer labels of (height, width), or a curve
    of (points, 2) floats.
    """
    num_columns = max(map(len, rows.values()))
    inches = (PANEL_WIDTH * num_columns + NAME_WIDTH, PANEL_HEIGHT * len(rows) + TITLE_HEIGHT)
    figure = Figure(inches, layout="constrained")
    grid = figure.subplots(len(rows), num_columns, squeeze=False)
    for axes, (name, panels) in zip(grid, rows.items(), strict=True):
        for axis in axes:
            axis.set(xticks=[], yticks=[], frame_on=False)
        axes[0].set_ylabel(name.replace(", ", ",\n"), rotation=0, ha="right", va="center", fontsize=9)
        for axis, panel in zip(axes, map(np.asarray, panels), strict=False):
            if panel.ndim == 3:
                axis.imshow(panel.clip(0, 1).squeeze(), cmap="gray", vmin=0, vmax=1)
            elif panel.dtype.kind == "i":
                axis.imshow(panel, cmap="tab10", vmin=0, vmax=9, interpolation="nearest")
            else:
                axis.plot(*panel.T, linewidth=0.6)
    for axis, title in zip(figure.axes, titles, strict=False):
        axis.set_title(title, fontsize=9)
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")
