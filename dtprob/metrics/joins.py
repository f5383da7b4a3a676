"""Measures of the faults that joining pieces of footage leaves: stutter, soft seams and dissolves."""

import cv2
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from dtprob.core.frames import to_unit

# A clip is judged by at most this many frames at its end.
JUDGED_FRAMES = 600
# They are shrunk to at most this many pixels on the longer side.
SIDE = 192
# Stutter is looked for in a grid with this many regions on a side.
REGIONS = 4
# It is looked for at these lags, in frames.
LAGS = range(4, 41)
# Correlations are averaged over runs of this many frames.
RUN = 5
# A step that correlates less than this with every earlier step counts as new.
NEW_CORRELATION = 0.5
# One that correlates more than this counts as a replay. Between the two, it counts in part.
REPLAY_CORRELATION = 0.8
# A soft seam is about this many pixels wide.
SEAM_PIXELS = 2.0
# It is compared with this many lines around it.
NEARBY_LINES = 25
# Ghosting is measured at this quantile of the frames' detail.
WORST = 0.01
# Half an 8-bit level: any less is invisible.
INVISIBLE = 0.5 / 255


def _brightness(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    """Return the last frames of a clip, shrunk and averaged over the channels."""
    scale = min(1, SIDE / max(clip.shape[1:3]))
    size = [max(REGIONS, round(scale * side)) for side in clip.shape[2:0:-1]]
    frames = (to_unit(frame).mean(-1) for frame in clip[-JUDGED_FRAMES:])
    return np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])


def stutter(source: np.ndarray, synthesis: np.ndarray) -> float:
    """The share of the motion that replays the recent past, beyond what the source does at the same lags."""
    steps = [_regional_steps(clip) for clip in (source, synthesis)]
    lags = [lag for lag in LAGS if lag < min(part.shape[1] for part in steps) - 1]
    original, synthetic = (_replayed_share(part, lags) for part in steps)
    return max(0.0, synthetic - original)


def _regional_steps(clip: np.ndarray) -> Float[np.ndarray, "regions T pixels"]:
    """Return the differences between successive frames, split into a grid of regions."""
    steps = np.diff(_brightness(clip), axis=0)
    count = len(steps)
    rows, columns = (side // REGIONS for side in steps.shape[1:])
    regions = steps[:, : rows * REGIONS, : columns * REGIONS].reshape(count, REGIONS, rows, REGIONS, columns)
    return regions.transpose(1, 3, 0, 2, 4).reshape(REGIONS**2, count, -1)


def _replayed_share(steps: Float[np.ndarray, "regions T pixels"], lags: list[int]) -> float:
    """Return the share of the motion that repeats an earlier step at one of the lags.

    Each region's step is scored by its best correlation with an earlier one, and the scores are averaged with
    the steps' sizes as weights. The Gram matrix of the steps costs O(T^2) for each pixel.
    """
    if not lags:
        return 0.0
    gram = steps @ steps.swapaxes(1, 2)
    power = uniform_filter1d(np.diagonal(gram, 0, 1, 2), RUN).clip(0) + 1e-12
    best_correlation = np.zeros_like(power)
    for lag in lags:
        cross_power = uniform_filter1d(np.diagonal(gram, lag, 1, 2), RUN)
        best_correlation[:, lag:] = np.maximum(
            best_correlation[:, lag:], cross_power / np.sqrt(power[:, lag:] * power[:, :-lag])
        )
    judged = slice(lags[-1], None)  # the frames that have the whole past
    replay_scores = np.interp(best_correlation[:, judged], (NEW_CORRELATION, REPLAY_CORRELATION), (0, 1))
    return float(np.average(replay_scores, weights=power[:, judged] ** 0.5))


def soft_seam(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """Measure how much more a row or a column stands out than it does in the source.

    If the two differ in size, every line is compared with the source's worst. The result is None if either
    clip is still.
    """
    clips = _moving_part(source), _moving_part(synthesis)
    if not all(clip.any() for clip in clips):
        return None
    ratios = []
    for axis in (1, 2):
        original, synthetic = (_prominence(clip, axis) for clip in clips)
        same_size = source.shape[1:3] == synthesis.shape[1:3]
        baseline = maximum_filter1d(original, NEARBY_LINES // 3) if same_size else original.max()
        ratios.append(np.max(synthetic / baseline))
    return float(max(ratios))


def _prominence(moving: Float[np.ndarray, "T h w"], axis: int) -> Float[np.ndarray, "lines"]:
    """Score how far each row (axis 1) or column (axis 2) stands out from those near it, from 1 up.

    Where unrelated blocks meet, a line is steeper than its neighbours. Where they blend, it is fainter.
    """
    slope = SEAM_PIXELS * gaussian_filter1d(moving, SEAM_PIXELS, axis, order=1)
    steepness, strength = (np.sqrt((part**2).mean((0, 3 - axis))) + INVISIBLE for part in (slope, moving))
    nearby_steepness = median_filter(steepness, NEARBY_LINES, mode="nearest")
    nearby_strength = median_filter(strength, NEARBY_LINES, mode="nearest")
    return np.maximum(steepness / nearby_steepness, nearby_strength / strength).clip(1)


def ghosting(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """Measure how far the moving part's detail dips in its worst frames, as a ratio to the source's dip.

    A dissolve gives up to 1.4. The result is None if either clip is still.
    """
    dips = []
    for moving in _moving_part(source), _moving_part(synthesis):
        if not moving.any():
            return None
        detail = np.sqrt(sum((np.diff(moving, axis=axis) ** 2).mean((1, 2)) for axis in (1, 2))) + INVISIBLE
        dips.append(np.median(detail) / np.quantile(detail, WORST))
    return float(dips[1] / dips[0])


def _moving_part(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    """Return the moving part of a clip's brightness, which is the brightness less its mean over time."""
    brightness = _brightness(clip)
    brightness -= brightness[0].copy()  # so that a still clip comes out as exactly 0
    return brightness - brightness.mean(0)
