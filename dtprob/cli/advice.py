"""A word on footage that `synth` will do poorly."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtprob.camera.locking import camera_travel
from dtprob.core.errors import notify
from dtprob.core.frames import to_unit
from dtprob.inference.cycles.phase import find_period
from dtprob.models.periodic.fitting import FEWEST_CYCLES, LEAST_STRENGTH
from dtprob.tasks.reading import Footage

# The clip is judged by about this many pixels, and at most this many frames.
PIXELS = 1500
FRAMES = 600
# Textures have steps of a kurtosis up to about 20. A head or a camera that moves now and then has about 70.
FITFUL = 35
# The camera is judged by this many frames, and matters from this many pixels of travel.
CAMERA_FRAMES = 150
VISIBLE_TRAVEL = 1.0


def notice_camera(paths: Sequence[Path], clips: Sequence[Footage]) -> None:
    for path, footage in zip(paths, clips, strict=False):
        if (travel := camera_travel(footage.frames[:CAMERA_FRAMES])) >= VISIBLE_TRAVEL:
            notify(
                f"the camera of {path} seems to move, by {travel:.0f} pixels, which smears a draw; add "
                "--stabilize, or use `dtprob extend`, which finds a steady stretch by itself"
            )


def advice(clip: np.ndarray) -> str:
    """For a clip that got the default model."""
    stride = max(1, round(np.sqrt(clip[0, ..., 0].size / PIXELS)))
    series = to_unit(clip[:FRAMES, ::stride, ::stride]).mean(-1, dtype=float)
    series = np.nan_to_num(series - series.mean(0)).reshape(len(series), -1)
    period, strength = find_period([series])
    if strength >= LEAST_STRENGTH and len(series) >= FEWEST_CYCLES * period:
        return f"the motion repeats every {period:.0f} frames; try `dtprob extend` or --model periodic"
    steps = np.diff(series, axis=0) ** 2
    if np.sum(steps**2) > FITFUL * len(steps) * np.sum(steps.mean(0) ** 2):
        return (
            "the clip moves in fits and starts, which leaves ghosts; use `dtprob extend`, leave out a cut "
            "with --start and --max-frames, or for a face, use --model appearance with --landmarks"
        )
    return (
        "this model turns shapes to streaks or ghosts; for video that passes for footage, use `dtprob extend`"
    )
