"""A word on footage that `synth` will do poorly."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtprob.core.errors import notify
from dtprob.tasks.diagnosis import clear_period, is_fitful, visible_travel
from dtprob.tasks.reading import Footage


def notice_camera(paths: Sequence[Path], clips: Sequence[Footage]) -> None:
    for path, footage in zip(paths, clips, strict=False):
        if travel := visible_travel(footage.frames):
            notify(
                f"the camera of {path} seems to move, by {travel:.0f} pixels, which smears a draw; add "
                "--stabilize, or use `dtprob extend`, which finds a steady stretch by itself"
            )


def advice(clip: np.ndarray) -> str:
    """What would suit a clip better than the default model, which it got."""
    if period := clear_period(clip):
        return f"the motion repeats every {period:.0f} frames; try `dtprob extend` or --model periodic"
    if is_fitful(clip):
        return (
            "the clip moves in fits and starts, which leaves ghosts; use `dtprob extend`, leave out a cut "
            "with --start and --max-frames, or for a face, use --model appearance with --landmarks"
        )
    return (
        "this model turns shapes to streaks or ghosts; for video that passes for footage, use `dtprob extend`"
    )
