"""Advice from `synth` about footage that its model will do poorly. The tests are in `tasks.diagnosis`.

The model is a dynamic texture by default, and a draw is a random sample from it. A notice is a warning that
the command line prints as a note. `Footage` is a clip as it was read.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtprob.core.errors import notify
from dtprob.tasks.diagnosis import clear_period, is_intermittent, visible_travel
from dtprob.tasks.reading import Footage


def notify_if_camera_moves(paths: Sequence[Path], clips: Sequence[Footage]) -> None:
    """Give a notice for each clip whose camera moves enough to smear a draw."""
    for path, footage in zip(paths, clips, strict=False):
        if pixels := visible_travel(footage.frames):
            notify(
                f"the camera of {path} seems to move, by {pixels:.0f} pixels, which smears a draw; add "
                "--stabilize, or use `dtprob extend`, which finds a steady stretch by itself"
            )


def suggest_model(clip: np.ndarray) -> str:
    """Return a tip on what would suit this clip better than the default model does."""
    if period := clear_period(clip):
        return f"the motion repeats every {period:.0f} frames; try `dtprob extend` or --model periodic"
    if is_intermittent(clip):
        return (
            "the clip moves in fits and starts, which leaves ghosts; use `dtprob extend`, leave out a cut "
            "with --start and --max-frames, or for a face, use --model appearance with --landmarks"
        )
    return (
        "this model turns shapes to streaks or ghosts; for video that passes for footage, use `dtprob extend`"
    )
