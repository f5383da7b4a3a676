"""Measures of the faults that joining pieces of footage leaves in a synthesis.

Stutter is motion that is replayed soon after it was shown. A soft seam is a blurred straight line where two
pieces meet in the picture. Ghosting is the loss of detail while one piece dissolves into the next.

A step is the difference between two successive frames, and a line is a row or a column of pixels. The moving
part of a clip is what remains after its mean frame is subtracted.
"""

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
RUN_FRAMES = 5
# A step that correlates less than this with every earlier step counts as new.
NEW_CORRELATION = 0.5
# One that correlates more than this counts as a replay. Between the two, it counts in part.
REPLAY_CORRELATION = 0.8
# A soft seam is sought with a derivative of a Gaussian of this standard deviation, in shrunk pixels.
SEAM_PIXELS = 2.0
# A line is compared with the median of this many lines around it.
NEARBY_LINES = 25
# A line may stand out as far as any of this many lines around it does in the source, since the scene's own
# edges can shift a little.
MATCHED_LINES = NEARBY_LINES // 3
# Ghosting is measured at this quantile of the frames' detail.
WORST_FRAMES_QUANTILE = 0.01
# Half an 8-bit level, where white is 1. It is added to both sides of a ratio, so that invisible amounts
# cannot make it large.
INVISIBLE = 0.5 / 255


def _brightness(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    """Return the last frames of a clip, shrunk and averaged over the channels."""
    scale = min(1, SIDE / max(clip.shape[1:3]))
    size = [max(REGIONS, round(scale * side)) for side in clip.shape[2:0:-1]]
    frames = (to_unit(frame).mean(-1) for frame in clip[-JUDGED_FRAMES:])
    return np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])


def stutter(source: np.ndarray, synthesis: np.ndarray) -> float:
    """Return the share of the motion that replays the recent past, less that share in the source."""
    steps = [_regional_steps(clip) for clip in (source, synthesis)]
    # Both clips are judged at the same lags, which must leave the shorter one some steps to compare.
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
    the steps' norms as weights. The Gram matrix of the steps costs O(T^2) for each pixel.
    """
    if not lags:
        return 0.0
    gram = steps @ steps.swapaxes(1, 2)
    power = uniform_filter1d(np.diagonal(gram, 0, 1, 2), RUN_FRAMES).clip(0) + 1e-12
    best_correlation = np.zeros_like(power)
    for lag in lags:
        cross_power = uniform_filter1d(np.diagonal(gram, lag, 1, 2), RUN_FRAMES)
        best_correlation[:, lag:] = np.maximum(
            best_correlation[:, lag:], cross_power / np.sqrt(power[:, lag:] * power[:, :-lag])
        )
    judged = slice(lags[-1], None)  # the steps that have an earlier one at every lag
    replay_scores = np.interp(best_correlation[:, judged], (NEW_CORRELATION, REPLAY_CORRELATION), (0, 1))
    return float(np.average(replay_scores, weights=power[:, judged] ** 0.5))


def soft_seam(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """Return the largest ratio of a line's `_prominence` to that of the same place in the source.

    If the two clips differ in size, every line is compared with the source's most prominent. The result is
    None if either clip is still.
    """
    clips = _moving_part(source), _moving_part(synthesis)
    if not all(clip.any() for clip in clips):
        return None
    ratios = []
    for axis in (1, 2):
        original, synthetic = (_prominence(clip, axis) for clip in clips)
        same_size = source.shape[1:3] == synthesis.shape[1:3]
        baseline = maximum_filter1d(original, MATCHED_LINES) if same_size else original.max()
        ratios.append(np.max(synthetic / baseline))
    return float(max(ratios))


def _prominence(moving: Float[np.ndarray, "T h w"], axis: int) -> Float[np.ndarray, "lines"]:
    """Score how far each row (axis 1) or column (axis 2) stands out from those near it, from 1 up.

    Where unrelated pieces abut, the RMS gradient across a line is higher than nearby. Where they are blended,
    the RMS of the moving part is lower. The score is the larger of those two ratios.
    """
    slope = SEAM_PIXELS * gaussian_filter1d(moving, SEAM_PIXELS, axis, order=1)
    along_line = 3 - axis
    rms_slope, contrast = (np.sqrt((part**2).mean((0, along_line))) + INVISIBLE for part in (slope, moving))
    nearby_rms_slope = median_filter(rms_slope, NEARBY_LINES, mode="nearest")
    nearby_contrast = median_filter(contrast, NEARBY_LINES, mode="nearest")
    return np.maximum(rms_slope / nearby_rms_slope, nearby_contrast / contrast).clip(1)


def ghosting(source: np.ndarray, synthesis: np.ndarray) -> float | None:
    """Measure how far the moving part's detail dips in its worst frames, as a ratio to the source's dip.

    A frame's detail is its RMS spatial gradient, and the dip is the median over a low quantile of that. An
    even mix of two unrelated frames halves the power, so a dissolve gives up to sqrt(2). The result is None
    if either clip is still.
    """
    dips = []
    for moving in _moving_part(source), _moving_part(synthesis):
        if not moving.any():
            return None
        detail = np.sqrt(sum((np.diff(moving, axis=axis) ** 2).mean((1, 2)) for axis in (1, 2))) + INVISIBLE
        dips.append(np.median(detail) / np.quantile(detail, WORST_FRAMES_QUANTILE))
    return float(dips[1] / dips[0])


def _moving_part(clip: np.ndarray) -> Float[np.ndarray, "T h w"]:
    """Return the moving part of a clip's brightness, which is the brightness less its mean over time."""
    brightness = _brightness(clip)
    brightness -= brightness[0].copy()  # so that a still clip comes out as exactly 0
    return brightness - brightness.mean(0)
