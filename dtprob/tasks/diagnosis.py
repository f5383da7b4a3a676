"""Quick tests for footage that a dynamic texture, a linear dynamical system on pixels, models poorly.

They look for a moving camera, a repeating motion and an intermittent one, in a (T, H, W, C) clip. The command
`synth` turns their results into advice.
"""

import numpy as np

from dtprob.camera.locking import camera_travel
from dtprob.core.frames import to_unit
from dtprob.inference.cycles.phase import find_period
from dtprob.models.periodic.fitting import FEWEST_CYCLES, LEAST_STRENGTH

# The tests of the motion use a regular grid of about this many pixels.
JUDGED_PIXELS = 1500
# They use at most this many frames, from the clip's start.
MOTION_FRAMES = 600
# The test of the camera uses at most this many.
CAMERA_FRAMES = 150
# Motion is intermittent if the changes from frame to frame have a kurtosis above this. That of textures goes
# up to about 20, and that of a head or a camera which moves now and then is about 70.
INTERMITTENT_KURTOSIS = 35
# If the camera strays by this many pixels, the model's samples look smeared.
VISIBLE_TRAVEL_PIXELS = 1.0


def visible_travel(clip: np.ndarray) -> float | None:
    """Return how many pixels the view strays from its mean position, or None if too few to matter."""
    travel = camera_travel(clip[:CAMERA_FRAMES])
    return travel if travel >= VISIBLE_TRAVEL_PIXELS else None


def clear_period(clip: np.ndarray) -> float | None:
    """Return the frames in a cycle if the motion repeats clearly enough for a periodic texture, or None.

    That takes `FEWEST_CYCLES` cycles and a strength of `LEAST_STRENGTH`. The strength is based on the
    autocorrelation at the period: it is 1 for an exact repeat, and near 0 for noise.
    """
    series = _brightness_series(clip)
    period, strength = find_period([series])
    return period if strength >= LEAST_STRENGTH and len(series) >= FEWEST_CYCLES * period else None


def is_intermittent(clip: np.ndarray) -> bool:
    """Whether the clip moves in fits and starts, so that its changes between frames have heavy tails.

    With d a pixel's change from one frame to the next, the kurtosis is pooled over the pixels as sum(E[d^4])
    / sum(E[d^2]^2). It is compared without dividing, because a still clip would give 0 / 0.
    """
    squared_steps = np.diff(_brightness_series(clip), axis=0) ** 2
    fourth_powers = np.sum(squared_steps**2)
    squared_variances = np.sum(squared_steps.mean(0) ** 2)
    return bool(fourth_powers > INTERMITTENT_KURTOSIS * len(squared_steps) * squared_variances)


def _brightness_series(clip: np.ndarray) -> np.ndarray:
    """Return the brightness on a coarse grid, minus its mean over time, as (T, pixels)."""
    stride = max(1, round(np.sqrt(clip[0, ..., 0].size / JUDGED_PIXELS)))
    series = to_unit(clip[:MOTION_FRAMES, ::stride, ::stride]).mean(-1, dtype=float)
    return np.nan_to_num(series - series.mean(0)).reshape(len(series), -1)
