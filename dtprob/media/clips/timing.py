"""The models assume evenly spaced frames. This finds uneven times and repeated frames."""

import itertools
from collections.abc import Iterable

import numpy as np

from dtprob.core.frames import to_unit

# Steps that differ from the usual one by less than this share are jitter, not a variable rate.
JITTER = 0.25
# A burst runs over this many times as fast as the rest. Below this rate, the rest would be pauses instead.
BURST = 3
SLOWEST_RATE = 20
# A frame repeats the one before if it changes this little beside the clip's brisker steps. Codec
# noise keeps a repeat from being exact.
REPEAT = 0.15
# Fewer repeats than this share of the frames are pauses in the scene, not a rate conversion.
FEWEST_REPEATS = 0.02
# Repeats are found on about this many rows and columns.
PROBE_SIZE = 64


def frame_rate(times: np.ndarray, claimed: float | None, tick: float) -> tuple[float, bool]:
    """The rate of frames shown at these rising times, and whether they are evenly spaced."""
    steps = np.diff(times)
    usual = _usual_step(steps)
    # Rounding to ticks moves a step by one tick. Where a tick is a whole frame, that is a gap.
    rounding = 1.01 * tick if tick < 0.75 * usual else 0
    even = bool(np.abs(steps - usual).max() <= max(JITTER * usual, rounding))
    step = float(steps.mean()) if even else usual
    span = step * len(steps) if even else step
    for nominal in (claimed, round(1 / step)):
        if nominal and abs(1 / (nominal * step) - 1) <= max(rounding / span, 1e-3):
            return float(nominal), even
    return 1 / step, even


def animation_rate(durations: np.ndarray, tick: float) -> tuple[float, bool]:
    """Like `frame_rate`, for an animation, which says how long each frame is shown.

    Its encoder may have merged equal frames into one with a long delay. So the step is the shortest of the
    common delays, adjusted so that a whole number of steps lasts as long as the animation.
    """
    fps, even = frame_rate(np.r_[0, np.cumsum(durations)], None, tick)
    if even:
        return fps, True
    step = _usual_step(durations)
    if step == np.median(durations):  # there is no burst of slow motion
        step = float(np.quantile(durations, 1 / 3, method="lower"))
    usual = durations[np.abs(durations - step) <= max(JITTER * step, 1.01 * tick)]
    return round(durations.sum() / (usual.mean() if len(usual) else step)) / float(durations.sum()), False


def _usual_step(steps: np.ndarray) -> float:
    """The median, unless most frames belong to a short burst of slow motion, as phones record it."""
    usual = float(np.median(steps))
    slow = steps[(steps > BURST * usual) & (steps <= 1 / SLOWEST_RATE)]
    return float(np.median(slow)) if slow.sum() > steps.sum() / 2 else usual


def even_indices(times: np.ndarray, fps: float, count: int) -> np.ndarray:
    """Which frame is on the screen in the middle of each of `count` even steps."""
    return np.searchsorted(times, times[0] + (np.arange(count) + 0.5) / fps, side="right") - 1


def repeated_frames(frames: Iterable[np.ndarray]) -> np.ndarray:
    """True for each frame that only repeats the one before, in a clip that otherwise moves."""

    def probe(frame: np.ndarray) -> np.ndarray:
        stride = max(1, min(frame.shape[:2]) // PROBE_SIZE)
        return to_unit(frame[::stride, ::stride]).mean(-1)

    pairs = itertools.pairwise(map(probe, frames))
    steps = np.sqrt([np.mean(np.nan_to_num(later - earlier) ** 2) for earlier, later in pairs])
    repeated = np.zeros(len(steps) + 1, bool)
    if len(steps) > 1:
        # Compared with the steps nearby, so that a calm stretch of a lively clip is not mistaken.
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3, mode="edge"), 7)
        brisk = np.minimum(nearby[:, :4].max(1), nearby[:, 3:].max(1))
        repeated[1:] = (steps < REPEAT * brisk) | ((steps == 0) & steps.any())
    return repeated
