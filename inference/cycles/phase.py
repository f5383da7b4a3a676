"""Estimating the period of a nearly periodic path, and the phase of each of its points. It runs on the host.

A *path* has one n-dimensional point for each of a video's T frames. A point's *progress* is its position
along the motion, counted in cycles, and it keeps rising. Its *phase* is the fractional part of that. The
period comes from the path's autocorrelation, and the progress from aligning the path to a *template*, which
is one cycle sampled at P evenly spaced phases. The *tempo* is the progress made in one frame.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

Path = Float[np.ndarray, "_ n"]
AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# The shortest period that is considered, in frames.
SHORTEST_PERIOD = 4
# A lag is considered only if the longest path, shifted by that lag, still overlaps this share of itself.
LEAST_OVERLAP = 0.25
# A path also repeats at multiples of its period. So the period is the shortest lag whose strength of
# repetition is at least this share of the best. The half cycle of a gait, with the legs swapped, is usually
# weaker than that.
NEAR_BEST_STRENGTH = 0.85
# The template of a cycle has this many points for each frame of the period.
POINTS_PER_FRAME = 6
# The numbers of template points by which one frame may advance: from a third to twice the mean tempo.
ADVANCES = np.arange(POINTS_PER_FRAME // 3, 2 * POINTS_PER_FRAME + 1)
# Doubling or halving the tempo for one frame costs this many times a point's typical squared distance from
# the template.
TEMPO_PENALTY = 2.0
# The standard deviation, in cycles, of the Gaussian that smooths the tempo after the alignment.
TEMPO_SMOOTHING_CYCLES = 1 / 10


def find_period(paths: Sequence[Path]) -> tuple[float, float]:
    """Return the lag, in frames, at which the paths best repeat, and the strength of that repetition.

    The strength is 1 for an exact repeat, and near 0 for noise. With the correlation c at that lag,

        strength = (c - c_min) / (1 - c_min)

    where c_min is the least correlation at any shorter lag, or 0 if that is negative. So the strength is
    usually c itself, but a ripple on a correlation that is always high scores little. Both results are 0 if
    the correlation has no peak.
    """
    distance = _distance_by_lag(paths)  # 1 - c
    lags = np.arange(SHORTEST_PERIOD, len(distance) - 1)
    is_minimum = (distance[lags] < distance[lags - 1]) & (distance[lags] <= distance[lags + 1])
    lags = lags[is_minimum]
    if not len(lags):
        return 0, 0
    # Refine each minimum to the vertex of the parabola through it and its two neighbours.
    before, here, after = distance[lags - 1], distance[lags], distance[lags + 1]
    shift = (before - after) / (2 * (before - 2 * here + after))
    at_vertex = (here - shift * (before - after) / 4).clip(0)
    deepest_fall = np.maximum.accumulate(distance)[lags].clip(max=1)  # 1 - c_min
    strength = (1 - at_vertex / deepest_fall).clip(0)
    best = np.argmax(strength >= NEAR_BEST_STRENGTH * strength.max())  # the first lag that qualifies
    return float(lags[best] + shift[best]), float(strength[best])


def _distance_by_lag(paths: Sequence[Path]) -> Float[np.ndarray, "lags"]:
    """Compute one minus the correlation of the detrended paths at each lag from 0, by FFT.

    That is sum |x_t - x_{t+lag}|^2 / sum (|x_t|^2 + |x_{t+lag}|^2), over the pairs of points in all paths.
    """
    num_lags = int((1 - LEAST_OVERLAP) * max(map(len, paths))) + 1
    # The powers start just above 0, so that a constant path does not give 0 / 0.
    products, powers = np.zeros(num_lags), np.full(num_lags, np.finfo(float).tiny)
    for path in paths:
        path = _detrended(path) if len(path) > 2 else path
        running_power = np.cumsum(np.sum(path**2, 1))
        fft_length = next_fast_len(
            2 * len(path), real=True
        )  # padded, so that the products do not wrap around
        spectrum = np.sum(abs(rfft(path, fft_length, axis=0)) ** 2, 1)
        lagged_products = irfft(spectrum, fft_length)[: len(path)]
        products[: len(path)] += 2 * lagged_products[:num_lags]
        # This is the power of all but the last `lag` points, plus that of all but the first `lag`.
        overlap_power = running_power[::-1] + running_power[-1] - np.r_[0, running_power[:-1]]
        powers[: len(path)] += overlap_power[:num_lags]
    return 1 - products / powers


def _detrended(path: Path) -> Path:
    """Subtract the least-squares line. Importing `scipy.signal` for it would delay a command by a second."""
    times = np.linspace(-1, 1, len(path), dtype=path.dtype)
    return path - path.mean(0) - np.outer(times, times @ path / (times @ times))


def template_phases(period: float) -> Float[np.ndarray, "P"]:
    """Return the evenly spaced phases of the P points in the template of a cycle of `period` frames."""
    return np.linspace(0, 1, round(POINTS_PER_FRAME * period), endpoint=False)


def track_progress(path: Path, template: Float[np.ndarray, "P n"]) -> Float[np.ndarray, "T"]:
    """Return the progress of each point of the path, by aligning the path to the template of one cycle.

    Where a cycle crosses itself or doubles back, the nearest template point would jump between its branches.
    So all points are matched together, always moving forwards, with a penalty on any tempo but the mean one.
    The tempo is then smoothed, since the matches advance by whole template points. It costs O(T P n).
    """
    distances = cdist(path, template, "sqeuclidean")
    mean_squared_step = np.mean(np.sum(np.diff(path, axis=0) ** 2, 1))
    # The floor sets the least penalty on tempo, for a path that lies exactly on the template. It is a
    # fraction of a frame's squared step, so that it scales with the path as the distances do.
    distance_floor = mean_squared_step / POINTS_PER_FRAME
    typical_distance = distances.min(1).mean() + distance_floor
    tempo_ratios = ADVANCES / POINTS_PER_FRAME
    advance_costs = TEMPO_PENALTY * typical_distance * np.log2(tempo_ratios)[:, None] ** 2
    progress = _cheapest_alignment(distances, advance_costs) / len(template)

    smoothing_frames = max(1, TEMPO_SMOOTHING_CYCLES * len(template) / POINTS_PER_FRAME)
    steps = gaussian_filter1d(np.diff(progress), smoothing_frames)
    smoothed = np.r_[0, np.cumsum(steps)]
    return smoothed + np.mean(progress - smoothed)  # the sum of the steps has lost the starting phase


def _cheapest_alignment(
    distances: Float[np.ndarray, "T P"], advance_costs: Float[np.ndarray, "advances 1"]
) -> Int[np.ndarray, "T"]:
    """Match each frame to a template point by Viterbi's algorithm.

    The indices are unwrapped: they keep rising from cycle to cycle, and name a template point modulo P.
    """
    num_points = distances.shape[1]
    predecessors = (np.arange(num_points) - ADVANCES[:, None]) % num_points
    best_costs, best_advances = distances[0], []
    for frame_distances in distances[1:]:
        candidates = best_costs[predecessors] + advance_costs
        best_advances.append(ADVANCES[candidates.argmin(0)])
        best_costs = candidates.min(0) + frame_distances
    backwards = [int(best_costs.argmin())]
    for advances in reversed(best_advances):
        backwards.append(backwards[-1] - advances[backwards[-1] % num_points])
    return np.array(backwards[::-1])


def middle_cycle(paths: Sequence[Path], period: float) -> Float[np.ndarray, "P n"]:
    """Resample the middle cycle of the longest path, as a first template.

    Unlike an average over cycles, a single cycle is not blurred when the tempo varies.
    """
    path = max(paths, key=len)
    times = (len(path) - period) / 2 + period * template_phases(period)
    return np.stack([np.interp(times, np.arange(len(path)), column) for column in path.T], axis=1)


def wrap_phase(difference: AnyArray) -> AnyArray:
    """Wrap a difference of phases into [-1/2, 1/2), which is the shorter way round the cycle."""
    return (difference + 0.5) % 1 - 0.5
