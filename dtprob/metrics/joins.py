"""Measures of the faults that joining pieces of footage leaves: stutter, soft seams and dissolves."""

import cv2
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from dtprob.core.frames import to_unit

# A clip is judged by its last frames, at this many pixels on its longer side.
JUDGED_FRAMES = 600
SIDE = 192
# Stutter is looked for in this many regions on a side, at these lags, over runs of this many frames.
REGIONS = 4
LAGS = range(4, 41)
RUN = 5
# Steps that correlate less than the first are new, and from the second they are a replay.
REPLAYED = (0.5, 0.8)
# A soft line is about this many pixels wide, and is compared with this many lines around it.
SOFTNESS = 2.0
NEARBY_LINES = 25
# The worst frames are this share of them all.
WORST = 0.01
# Half an 8-bit level: any less is invisible.
INVISIBLE = 0.5 / 255


def _brightness(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    scale = min(1, SIDE / max(clip.shape[1:3]))
    size = [max(REGIONS, round(scale * side)) for side in clip.shape[2:0:-1]]
    frames = (to_unit(frame).mean(-1) for frame in clip[-JUDGED_FRAMES:])
    return np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])


def stutter(source: np.ndarray, synthesis: np.ndarray) -> float:
    """The share of the motion that replays the recent past, beyond what the source does at the same lags."""
    steps = [_regional_steps(clip) for clip in (source, synthesis)]
    lags = [lag for lag in LAGS if lag < min(part.shape[1] for part in steps) - 1]
    real, made = (_replayed(part, lags) for part in steps)
    return max(0.0, made - real)


def _regional_steps(clip: np.ndarray) -> Float[np.ndarray, "regions T pixels"]:
    steps = np.diff(_brightness(clip), axis=0)
    count, rows, columns = len(steps), *(side // REGIONS for side in steps.shape[1:])
    regions = steps[:, : rows * REGIONS, : columns * REGIONS].reshape(count, REGIONS, rows, REGIONS, columns)
    return regions.transpose(1, 3, 0, 2, 4).reshape(REGIONS**2, count, -1)


def _replayed(steps: Float[np.ndarray, "regions T pixels"], lags: list[int]) -> float:
    if not lags:
        return 0.0
    gram = steps @ steps.swapaxes(1, 2)
    power = uniform_filter1d(np.diagonal(gram, 0, 1, 2), RUN).clip(0) + 1e-12
    closest = np.zeros_like(power)
    for lag in lags:
        shared = uniform_filter1d(np.diagonal(gram, lag, 1, 2), RUN)
        closest[:, lag:] = np.maximum(closest[:, lag:], shared / np.sqrt(power[:, lag:] * power[:, :-lag]))
    judged = slice(lags[-1], None)  # the frames that have the whole past
    return float(np.average(np.interp(closest[:, judged], REPLAYED, (0, 1)), weights=power[:, judged] ** 0.5))


def soft_seam(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """By how much a row or a column stands out more than it does in the source. None if nothing moves.

    At another size, it is compared with the source's worst.
    """
    clips = _moving(source), _moving(synthesis)
    if not all(clip.any() for clip in clips):
        return None
    ratios = []
    for axis in (1, 2):
        real, made = (_prominence(clip, axis) for clip in clips)
        same_size = source.shape[1:3] == synthesis.shape[1:3]
        ratios.append(np.max(made / (maximum_filter1d(real, NEARBY_LINES // 3) if same_size else real.max())))
    return float(max(ratios))


def _prominence(moving: Float[np.ndarray, "T h w"], axis: int) -> Float[np.ndarray, "lines"]:
    """Where unrelated blocks meet, a line is steeper than those near it. Where they blend, it is fainter."""
    slope = SOFTNESS * gaussian_filter1d(moving, SOFTNESS, axis, order=1)
    steepness, strength = (np.sqrt((part**2).mean((0, 3 - axis))) + INVISIBLE for part in (slope, moving))
    usual = [median_filter(profile, NEARBY_LINES, mode="nearest") for profile in (steepness, strength)]
    return np.maximum(steepness / usual[0], usual[1] / strength).clip(1)


def ghosting(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """How far the moving part's detail dips at its worst, over the source's. A dissolve gives up to 1.4."""
    dips = []
    for moving in _moving(source), _moving(synthesis):
        if not moving.any():
            return None
        detail = np.sqrt(sum((np.diff(moving, axis=axis) ** 2).mean((1, 2)) for axis in (1, 2))) + INVISIBLE
        dips.append(np.median(detail) / np.quantile(detail, WORST))
    return float(dips[1] / dips[0])


def _moving(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    brightness = _brightness(clip)
    brightness -= brightness[0].copy()  # so that a still clip comes out as exactly 0
    return brightness - brightness.mean(0)
