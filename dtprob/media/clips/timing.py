"""Finding a clip's frame rate, uneven frame times and repeated frames, since the models assume even steps.

A step is the time from one frame to the next. A tick is the unit to which a file rounds its times. Both are
in seconds.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from dtprob.core.frames import to_unit

# Steps that differ from the usual one by less than this share are jitter, not a variable rate.
JITTER_SHARE = 0.25
# Rounding moves a step by up to this many ticks: one, and a margin for the error of floats.
ROUNDING_TICKS = 1.01
# Rounding is allowed for only if a tick is below this share of a step. A longer tick is about a whole frame,
# so a step that is one tick too long means that a frame is missing.
COARSE_TICK_SHARE = 0.75
# A measured rate within this share of the stated rate, or of a whole number, is taken to be that rate.
RATE_TOLERANCE = 1e-3
# A burst of slow motion is recorded at more than this many times the rate of the rest of the clip.
BURST_RATE_RATIO = 3
# The rest of such a clip has at least this many frames a second. Longer steps are taken for pauses.
MIN_NORMAL_FPS = 20
# An animation's step is the delay at this quantile: below those of merged frames, but above a rare short one.
SINGLE_FRAME_QUANTILE = 1 / 3
# A frame repeats the one before if its change is below this share of the largest changes nearby. Codec noise
# keeps a repeat from being exact.
MAX_REPEAT_CHANGE = 0.15
# Those changes are looked for up to this many frames to either side.
NEARBY_FRAMES = 3
# Fewer repeats than this share of the frames are pauses in the scene, not a rate conversion. The
# reader gives no notice of those.
MIN_REPEATED_SHARE = 0.02
# Repeats are found on about this many rows and columns.
THUMBNAIL_SIDE = 64


def frame_rate(times: np.ndarray, stated_fps: float | None, tick: float) -> tuple[float, bool]:
    """Return the rate of frames that are shown at these rising times, and whether they are evenly spaced.

    The rate comes from the mean step if they are, and otherwise from the usual step. If it matches the
    stated rate or a whole number, to within the precision of the times, that is returned instead.
    """
    steps = np.diff(times)
    usual = _usual_step(steps)
    rounding = ROUNDING_TICKS * tick if tick < COARSE_TICK_SHARE * usual else 0
    even = bool(np.abs(steps - usual).max() <= max(JITTER_SHARE * usual, rounding))
    step = float(steps.mean()) if even else usual
    # The step was measured over this time, so rounding gives it a relative error of rounding / this time.
    measured_seconds = step * len(steps) if even else step
    for nominal in (stated_fps, round(1 / step)):
        if nominal and abs(1 / (nominal * step) - 1) <= max(rounding / measured_seconds, RATE_TOLERANCE):
            return float(nominal), even
    return 1 / step, even


def animation_rate(durations: np.ndarray, tick: float) -> tuple[float, bool]:
    """Return what `frame_rate` does for an animation, which says how long each frame is shown.

    `durations` are those times, or delays, in seconds. The encoder may have merged equal frames into one with
    a long delay. So the step is a short but common delay, adjusted so that a whole number of steps lasts as
    long as the animation.
    """
    fps, even = frame_rate(np.r_[0, np.cumsum(durations)], None, tick)
    if even:
        return fps, True
    step = _usual_step(durations)
    if step == np.median(durations):  # there is no burst of slow motion
        step = float(np.quantile(durations, SINGLE_FRAME_QUANTILE, method="lower"))
    # The delays that are one step long are averaged, which undoes their rounding to ticks.
    single_steps = durations[np.abs(durations - step) <= max(JITTER_SHARE * step, ROUNDING_TICKS * tick)]
    num_steps = round(durations.sum() / (single_steps.mean() if len(single_steps) else step))
    return num_steps / float(durations.sum()), False


def _usual_step(steps: np.ndarray) -> float:
    """Return the median step, unless that belongs to a short burst of slow motion, as phones record it.

    Such a burst may hold most of the frames. If much longer steps fill over half of the clip's time, their
    median is returned.
    """
    usual = float(np.median(steps))
    longer = steps[(steps > BURST_RATE_RATIO * usual) & (steps <= 1 / MIN_NORMAL_FPS)]
    return float(np.median(longer)) if longer.sum() > steps.sum() / 2 else usual


def even_indices(times: np.ndarray, fps: float, count: int) -> np.ndarray:
    """Return the index of the frame that is on the screen in the middle of each of `count` even steps."""
    return np.searchsorted(times, times[0] + (np.arange(count) + 0.5) / fps, side="right") - 1


def repeated_frames(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Return True for each frame that only repeats the one before, in a clip that otherwise moves.

    A frame's change is its root mean square difference from the one before. It is compared with the largest
    change on each side of it, and has to be far below both, so that a calm stretch of a lively clip is not
    taken for repeats. An exact copy always counts, unless the whole clip is still.
    """

    def thumbnail(frame: np.ndarray) -> np.ndarray:
        stride = max(1, min(frame.shape[:2]) // THUMBNAIL_SIDE)
        return to_unit(frame[::stride, ::stride]).mean(-1)

    pairs = itertools.pairwise(map(thumbnail, frames))
    changes = np.sqrt([np.mean(np.nan_to_num(later - earlier) ** 2) for earlier, later in pairs])
    repeated = np.zeros(len(changes) + 1, bool)
    if len(changes) > 1:
        padded = np.pad(changes, NEARBY_FRAMES, mode="edge")
        nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * NEARBY_FRAMES + 1)
        largest_before = nearby[:, : NEARBY_FRAMES + 1].max(1)
        largest_after = nearby[:, NEARBY_FRAMES:].max(1)
        is_small = changes < MAX_REPEAT_CHANGE * np.minimum(largest_before, largest_after)
        repeated[1:] = is_small | ((changes == 0) & changes.any())
    return repeated
