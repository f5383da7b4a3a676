"""What the four scripts share: their command line, and a figure of labelled rows."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import dtprob


def parser(description: str, figure: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("clip", nargs="?", help="a clip of your own; by default a built-in scene")
    options.add_argument("-o", "--output", default=figure, help="the figure to write")
    options.add_argument("--quick", action="store_true", help="only the first experiment, and very small")
    return options


def footage(path: str | None, scene: str, count: int, size: tuple[int, int]) -> np.ndarray:
    """The user's clip or a built-in scene, as floats of this (width, height)."""
    video = (
        dtprob.read_video(path, resize=size, max_frames=count)
        if path
        else dtprob.render_scene(scene, count, size=size)
    )
    frames = video.frames / np.float32(
        np.iinfo(video.frames.dtype).max if video.frames.dtype.kind == "u" else 1
    )
    return np.broadcast_to(frames, (*frames.shape[:3], 3))


def strip(clip: np.ndarray) -> list[np.ndarray]:
    """Three frames, and the middle row against time, which shows motion that stills hide."""
    clip = np.asarray(clip)
    return [*clip[[len(clip) // 4, len(clip) // 2, -1]], clip[: clip.shape[1], clip.shape[1] // 2]]


def report(name: str, source: np.ndarray, draw: np.ndarray, *figures: str) -> None:
    scores = dtprob.compare(source, draw)
    print(f"{name:34}", *(f"{figure} {scores[figure]:.2f} " for figure in figures))


def draw_rows(path: str, rows: dict[str, list[np.ndarray]], titles: tuple[str, ...] = ()) -> None:
    """Each panel is a picture, a map of labels, or an (N, 2) path."""
    columns = max(map(len, rows.values()))
    figure = Figure((1.9 * columns + 1, 1.6 * len(rows) + 0.3), layout="constrained")
    for axes, (name, panels) in zip(
        figure.subplots(len(rows), columns, squeeze=False), rows.items(), strict=True
    ):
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
