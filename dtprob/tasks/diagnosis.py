"""Quick tests of a clip, which tell whether a dynamic texture will do it justice."""

import numpy as np

from dtprob.camera.locking import camera_travel
from dtprob.core.frames import to_unit
from dtprob.inference.cycles.phase import find_period
from dtprob.models.periodic.fitting import FEWEST_CYCLES, LEAST_STRENGTH

# The motion is judged at about this many pixels.
JUDGED_PIXELS = 1500
# The motion is judged in at most this many frames, and the camera in at most the second number.
MOTION_FRAMES = 600
CAMERA_FRAMES = 150
# Textures have steps of a kurtosis up to about 20. A head or a camera that moves now and then has about 70.
FITFUL_KURTOSIS = 35
# A camera that strays by this many pixels smears a draw.
VISIBLE_TRAVEL = 1.0


def visible_travel(clip: np.ndarray) -> float | None:
    """How many pixels the camera strays, if that is enough to matter."""
    travel = camera_travel(clip[:CAMERA_FRAMES])
    return travel if travel >= VISIBLE_TRAVEL else None


def clear_period(clip: np.ndarray) -> float | None:
    """The frames in a cycle, if the motion repeats clearly enough for a periodic texture."""
    series = _series(clip)
    period, strength = find_period([series])
    return period if strength >= LEAST_STRENGTH and len(series) >= FEWEST_CYCLES * period else None


def is_fitful(clip: np.ndarray) -> bool:
    """Whether the clip moves in fits and starts, so that its steps have heavy tails."""
    squared_steps = np.diff(_series(clip), axis=0) ** 2
    fourth_moment = np.sum(squared_steps**2)
    return bool(fourth_moment > FITFUL_KURTOSIS * len(squared_steps) * np.sum(squared_steps.mean(0) ** 2))


def _series(clip: np.ndarray) -> np.ndarray:
    """(T, pixels): the brightness on a coarse grid, less its mean over time."""
    stride = max(1, round(np.sqrt(clip[0, ..., 0].size / JUDGED_PIXELS)))
    series = to_unit(clip[:MOTION_FRAMES, ::stride, ::stride]).mean(-1, dtype=float)
    return np.nan_to_num(series - series.mean(0)).reshape(len(series), -1)
