"""A word on footage that the default model will do poorly, when the user has not chosen one."""

import numpy as np

from dtprob.frames import to_unit
from dtprob.inference.cycles.phase import find_period
from dtprob.models.periodic.fitting import FEWEST_CYCLES, LEAST_STRENGTH

# The clip is judged by about this many pixels, and at most this many frames.
PIXELS = 1500
FRAMES = 600
# Textures have steps of a kurtosis up to about 20. A head or a camera that moves now and then has about 70.
FITFUL = 35


def advice(clip: np.ndarray) -> str:
    stride = max(1, round(np.sqrt(clip[0, ..., 0].size / PIXELS)))
    series = to_unit(clip[:FRAMES, ::stride, ::stride]).mean(-1, dtype=float)
    series = np.nan_to_num(series - series.mean(0)).reshape(len(series), -1)
    period, strength = find_period([series])
    if strength >= LEAST_STRENGTH and len(series) >= FEWEST_CYCLES * period:
        return f"the motion repeats every {period:.0f} frames, so --model periodic will be sharper"
    steps = np.diff(series, axis=0) ** 2
    if np.sum(steps**2) > FITFUL * len(steps) * np.sum(steps.mean(0) ** 2):
        return (
            "the clip moves in fits and starts, which leaves ghosts; leave out a cut or a moving camera with "
            "--start and --max-frames, or for a face, use --model appearance with --landmarks"
        )
    return "if waves streak or objects turn to ghosts, try --model tree, or for traffic --model ar --nearest"
