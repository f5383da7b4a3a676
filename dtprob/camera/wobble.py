"""How far the steadiest edges of a clip move. It needs no corners, and nothing that flows can fool it."""

from collections.abc import Sequence

import cv2
import numpy as np

from dtprob.transforms.thumbnails import Grey

JUDGED_FRAMES = 24
# The blurs, in pixels, whose difference keeps edges and drops the lighting; and the window around an edge.
BAND = (1, 4)
WINDOW = 7
# The frame is cut into this many cells on a side. Steady edges must stand in this share of them, which is
# more than a logo or a clock in a corner covers.
CELLS = 8
STEADY_SHARE = 0.08
# The variance of 8-bit rounding after the blur, with a margin. It keeps flat areas from counting as steady.
ROUNDING = 0.05
# Footage from a tripod stays below this, in pixels of a tracked frame.
STILL = 0.33


def judged_times(count: int) -> np.ndarray:
    """A few evenly spaced frames of a clip of this length, by which the whole of it is judged."""
    return np.linspace(0, count - 1, min(count, JUDGED_FRAMES)).round().astype(int)


def wobble(frames: Sequence[Grey]) -> float:
    """The standard deviation of the steadiest edges' places, in pixels, along the worst of four directions.

    An edge that moves by d changes by d times its slope. Where nothing stands still, the figure is large.
    """
    picked = judged_times(len(frames))
    fine, coarse = (
        np.array([cv2.GaussianBlur(frames[t].astype(np.float32), (0, 0), blur) for t in picked])
        for blur in BAND
    )
    edges = fine - coarse
    rows, columns = (side // CELLS for side in edges.shape[1:])
    if not rows or not columns:
        return np.inf
    # An edge may follow the brightness of the whole frame, as in a fade, or not, as beside a fire.
    brightness = coarse.mean((1, 2), keepdims=True)
    faded = edges - (brightness / (brightness.mean() + ROUNDING)) * edges.mean(0)
    change = np.minimum(*(cv2.blur(part.var(0), (WINDOW, WINDOW)) for part in (edges, faded))) + ROUNDING
    down, across = np.gradient(edges.mean(0))
    figures = []
    for angle in np.arange(4) * np.pi / 4:
        slope = cv2.blur((np.cos(angle) * across + np.sin(angle) * down) ** 2, (WINDOW, WINDOW))
        ratio = (change / (np.abs(slope) + 1e-6))[: rows * CELLS, : columns * CELLS]
        figures.append(np.quantile(ratio.reshape(CELLS, rows, CELLS, columns).min((1, 3)), STEADY_SHARE))
    return float(np.sqrt(max(figures)))
