"""The period of a path, and each of its points' progress, in cycles. On the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

Path = Float[np.ndarray, "_ n"]

SHORTEST_PERIOD = 4
# Lags are judged only while this share of a path overlaps itself.
OVERLAP = 0.25
# A shorter period is preferred to a multiple of it if it is this nearly as strong. The half cycle of
# a gait, with the legs swapped, is usually weaker.
NEARLY = 0.85
# Progress is tracked at this many places for each frame of a cycle.
PLACES = 6
# In one frame it advances from a third to twice its mean step.
MOVES = np.arange(PLACES // 3, 2 * PLACES + 1)
# Doubling the tempo for a frame costs this many times a point's usual squared distance from the cycle.
HASTE = 2.0
# Progress is smoothed over this share of a cycle.
SMOOTHING = 1 / 10


def find_period(paths: Sequence[Path]) -> tuple[float, float]:
    """The lag at which the paths best repeat, and how well: 1 if exactly, and near 0 for noise.

    The strength is the correlation at that lag, or the share that it has regained since its lowest
    if that is less. It is 0 if the correlation has no peak.
    """
    longest = int((1 - OVERLAP) * max(map(len, paths))) + 1
    products, powers = np.zeros(longest), np.full(longest, np.finfo(float).tiny)
    for path in paths:
        path = _detrended(path) if len(path) > 2 else path
        power = np.cumsum(np.sum(path**2, 1))
        padded = next_fast_len(2 * len(path), real=True)
        lagged = irfft(np.sum(abs(rfft(path, padded, axis=0)) ** 2, 1), padded)[: len(path)]
        products[: len(path)] += 2 * lagged[:longest]
        powers[: len(path)] += (power[::-1] + power[-1] - np.r_[0, power[:-1]])[:longest]
    distance = 1 - products / powers
    lags = np.arange(SHORTEST_PERIOD, longest - 1)
    lags = lags[(distance[lags] < distance[lags - 1]) & (distance[lags] <= distance[lags + 1])]
    if not len(lags):
        return 0, 0
    # The vertex of the parabola through each minimum and its neighbours.
    before, here, after = distance[lags - 1], distance[lags], distance[lags + 1]
    shift = (before - after) / (2 * (before - 2 * here + after))
    least = (here - shift * (before - after) / 4).clip(0)
    strength = (1 - least / np.maximum.accumulate(distance)[lags].clip(max=1)).clip(0)
    best = np.argmax(strength >= NEARLY * strength.max())
    return float(lags[best] + shift[best]), float(strength[best])


def _detrended(path: Path) -> Path:
    """Less its best straight line. Importing `scipy.signal` for this would delay a command by a second."""
    times = np.linspace(-1, 1, len(path), dtype=path.dtype)
    return path - path.mean(0) - np.outer(times, times @ path / (times @ times))


def places(period: float) -> Float[np.ndarray, "places"]:
    return np.linspace(0, 1, round(PLACES * period), endpoint=False)


def track(path: Path, cycle: Float[np.ndarray, "places n"]) -> Float[np.ndarray, "T"]:
    """The progress of the nearest points on the cycle, among routes that keep moving forwards.

    Where a cycle crosses itself or doubles back, the nearest point alone would jump between its
    branches. Viterbi's algorithm chooses all points together. O(T places).
    """
    costs = cdist(path, cycle, "sqeuclidean")
    usual = costs.min(1).mean() + np.mean(np.sum(np.diff(path, axis=0) ** 2, 1)) / PLACES
    haste = HASTE * usual * np.log2(MOVES / PLACES)[:, None] ** 2
    origins = (np.arange(len(cycle)) - MOVES[:, None]) % len(cycle)
    best, taken = costs[0], []
    for cost in costs[1:]:
        options = best[origins] + haste
        taken.append(MOVES[options.argmin(0)])
        best = options.min(0) + cost
    route = [int(best.argmin())]
    for moves in reversed(taken):
        route.append(route[-1] - moves[route[-1] % len(cycle)])
    progress = np.array(route[::-1]) / len(cycle)
    steps = gaussian_filter1d(np.diff(progress), max(1, SMOOTHING * len(cycle) / PLACES))
    smooth = np.r_[0, np.cumsum(steps)]
    return smooth + np.mean(progress - smooth)


def one_cycle(paths: Sequence[Path], period: float) -> Float[np.ndarray, "places n"]:
    """The middle cycle of the longest path: a first guess at all of them, whatever their tempo."""
    path = max(paths, key=len)
    times = (len(path) - period) / 2 + period * places(period)
    return np.stack([np.interp(times, np.arange(len(path)), column) for column in path.T], axis=1)


def wrap(turns: np.ndarray) -> np.ndarray:
    """The shortest way round, from -1/2 to 1/2."""
    return (turns + 0.5) % 1 - 0.5
