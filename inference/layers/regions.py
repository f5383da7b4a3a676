"""A first labelling of a grid of time series, by merging regions. It runs on the host, in O(T H W).

Layers differ in how they move, and they are independent of each other. Two regions therefore merge
early if their local space-time correlations are alike (Ward's criterion), and earlier still if the
series on the two sides of their border depend on each other. The second cue holds together a texture
that changes across its region, and parts two textures that look alike.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

# The (t, y, x) offsets at which correlations are measured: decay in time, in space, and drift.
OFFSETS = (
    *((t, 0, 0) for t in (1, 2, 4)),
    *((0, y, x) for y, x in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (1, -1))),
    *((1, sign * y, sign * x) for y, x in ((1, 0), (0, 1), (2, 0), (0, 2)) for sign in (1, -1)),
)
REACH = 2
# Activity is measured in this many spells, and a difference in it adds this much to a cost. That is
# enough to part regions with a dependent border, and too little to outweigh an independent one.
SPELLS = 16
TIMING_WEIGHT = 0.6
# Variation below about half an 8-bit level is noise, and should not count as motion.
QUIET = (0.5 / 255) ** 2
# Fisher's transform spreads out correlations near 1, where slow textures differ. This keeps it finite.
FISHER_LIMIT = 0.97
# The lags that enter Bartlett's formula for the variance of a correlation between unrelated series.
BARTLETT_LAGS = 6
# Two series count as dependent once their two squared z-scores add up to about this; chance gives 2.
DEPENDENT = 12.0
# Over a long clip even a faint shared flicker is significant, so beyond this many frames z-scores
# are discounted.
JUDGED_FRAMES = 60
# A wholly dependent border lowers the log cost of a merge by this much.
BORDER_WEIGHT = 5.0
# A border is believed as if it had this many more edges, all independent.
BORDER_DOUBT = 3.0
# Added to squared distances between features, so that independent regions stay apart even if they
# move alike, and so that among equals the small ones merge first.
BASE_DISTANCE = 0.5
# Pixels are pooled into this many regions at most before the exact, quadratic merging starts.
MOST_REGIONS = 250
UNKNOWN = -1


class Hierarchy(NamedTuple):
    regions: Int[np.ndarray, "H W"]
    """The finest regions."""
    groups: list[Int[np.ndarray, "R"]]
    """The group of each region after each merge, from none to as few as the hints allow."""
    costs: list[float]
    """The cost of each merge, divided by the number of pixels."""
    dependence: tuple[Float[np.ndarray, "H-1 W"], Float[np.ndarray, "H W-1"]]
    """From 0 to 1: how surely the series at the ends of each edge depend on each other."""

    def cut(self, count: int) -> Int[np.ndarray, "H W"]:
        """A labelling with `count` groups, or as near to that as there is."""
        merges = np.clip(len(self.groups[0]) - count, 0, len(self.costs))
        return np.unique(self.groups[merges], return_inverse=True)[1][self.regions]


def _mean_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.__array_namespace__().einsum("t...,t...->...", left, right) / max(len(left), 1)


def _standardise(series: np.ndarray, floor: float) -> np.ndarray:
    return series / (_mean_product(series, series) + floor) ** 0.5


def _features(series: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    xp, (height, width) = series.__array_namespace__(), series.shape[1:]
    padded = xp.pad(series, ((0, 0), (REACH, REACH), (REACH, REACH)), "reflect")
    windows = [padded[: max(len(series) - t, 0), REACH + y :, REACH + x :] for t, y, x in OFFSETS]
    products = [
        _mean_product(series[t:], w[:, :height, :width])
        for (t, _, _), w in zip(OFFSETS, windows, strict=True)
    ]
    return xp.arctanh(FISHER_LIMIT * xp.clip(xp.stack(products), -1, 1))


def _all_features(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    xp = deviations.__array_namespace__()
    return xp.concatenate(
        [_features(_standardise(s, QUIET)) for s in (deviations, xp.diff(deviations, axis=0))]
    )


def _timing(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """When each series is active. Lanes of traffic move alike, and differ only in this."""
    xp = deviations.__array_namespace__()
    spells = xp.array_split(xp.diff(deviations, axis=0), SPELLS)
    activity = xp.stack([_mean_product(spell, spell) for spell in spells]) + 4 * QUIET
    return xp.sqrt(activity / activity.sum(0))


def _group_means(features: np.ndarray, labels: np.ndarray, count: int) -> Float[np.ndarray, "count F"]:
    sums = np.stack([np.bincount(labels.ravel(), feature.ravel(), count) for feature in features], 1)
    return sums / np.bincount(labels.ravel(), minlength=count).clip(1)[:, None]


def signatures(
    deviations: Float[np.ndarray, "T H W"], labels: Int[np.ndarray, "H W"], count: int
) -> Float[np.ndarray, "count F"]:
    """The mean space-time correlations of each group, by which it can be recognised in another clip."""
    return _group_means(_all_features(deviations), labels, count)


def _edges(grid: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Both ends of the vertical edges, and of the horizontal ones."""
    return [(grid[..., 1:, :], grid[..., :-1, :]), (grid[..., 1:], grid[..., :-1])]


def _squared_z(series: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "E"]:
    """Each edge's squared z-score of correlation, against unrelated series with the same memory."""
    xp = series.__array_namespace__()
    memory = xp.stack([_mean_product(series[k:], series[:-k]) for k in range(1, BARTLETT_LAGS + 1)])
    scores = [
        len(series) * _mean_product(*ends) ** 2 / xp.maximum(1 + 2 * BARTLETT_LAGS * _mean_product(*lags), 1)
        for ends, lags in zip(_edges(series), _edges(memory), strict=True)
    ]
    return xp.concatenate([score.ravel() for score in scores])


def pixel_statistics(
    deviations: Float[np.ndarray, "T H W"],
) -> tuple[Float[np.ndarray, "F H W"], Float[np.ndarray, "E"]]:
    """All that merging needs of zero-mean series: features, and each edge's dependence. NumPy or JAX."""
    level = _standardise(deviations, QUIET)
    innovations = _standardise(level[1:] - _mean_product(level[1:], level[:-1]) * level[:-1], 1e-4)
    squared_z = (_squared_z(level) + _squared_z(innovations)) * min(1, JUDGED_FRAMES / len(level)) ** 0.5
    return level.__array_namespace__().concatenate(
        [_all_features(deviations), _timing(deviations)]
    ), squared_z


def _border_sums(regions: np.ndarray, ends: np.ndarray, values: np.ndarray) -> scipy.sparse.csr_array:
    first, second = regions[ends]
    apart, size = first != second, regions.max() + 1
    sums = scipy.sparse.csr_array((values[apart], (first[apart], second[apart])), shape=(size, size))
    return sums + sums.T


def _pool(ends: np.ndarray, strength: np.ndarray, pixels: int, most: int) -> Int[np.ndarray, "N"]:
    """Join every region to its most dependent neighbour, again and again (Boruvka's algorithm)."""
    regions = np.arange(pixels)
    while regions.max() >= most:
        # The 1 keeps a border of no strength from dropping out of the sparse matrix.
        sums, lengths = (
            _border_sums(regions, ends, v).tocoo() for v in (1 + strength, np.ones_like(strength))
        )
        order = np.lexsort((sums.data / lengths.data, sums.row))
        best = order[np.append(np.diff(sums.row[order]) > 0, True)]
        links = scipy.sparse.coo_array(
            (np.ones(len(best)), (sums.row[best], sums.col[best])), shape=sums.shape
        )
        regions = connected_components(links, directed=False)[1][regions]
    return regions


def build_hierarchy(features: np.ndarray, squared_z: np.ndarray, hints: Int[np.ndarray, "H W"]) -> Hierarchy:
    """Merge regions by their `pixel_statistics`. Different hints, other than UNKNOWN, stay apart."""
    pixels = np.arange(hints.size).reshape(hints.shape)
    ends = np.concatenate([[a.ravel(), b.ravel()] for a, b in _edges(pixels)], axis=1)

    regions = _pool(ends, np.log1p(squared_z), hints.size, MOST_REGIONS)
    _, first, regions = np.unique(regions + hints.size * (hints.ravel() + 1), True, True)
    sizes = np.bincount(regions).astype(float)
    means = _group_means(features, regions, len(sizes))
    dependence = -np.expm1(-squared_z / DEPENDENT)
    borders = np.stack(
        [_border_sums(regions, ends, v).toarray() for v in (dependence, np.ones_like(dependence))]
    )
    groups, costs = _merge(sizes, means, borders, hints.ravel()[first])
    vertical, horizontal = np.split(dependence, [pixels[1:].size])
    edges = vertical.reshape(pixels[1:].shape), horizontal.reshape(pixels[:, 1:].shape)
    return Hierarchy(regions.reshape(hints.shape), groups, [cost / hints.size for cost in costs], edges)


def _merge(
    sizes: np.ndarray, means: np.ndarray, borders: Float[np.ndarray, "2 R R"], hints: np.ndarray
) -> tuple[list[np.ndarray], list[float]]:
    """Greedy merging, in place. A group is named after its first region."""
    alive = np.ones(len(sizes), bool)

    def costs_from(a: int) -> np.ndarray:
        gaps = (means - means[a]) ** 2
        dependence = borders[0, a] / (borders[1, a] + BORDER_DOUBT)
        motion = (gaps[:, :-SPELLS].sum(1) + BASE_DISTANCE) * np.exp(-BORDER_WEIGHT * dependence)
        cost = (motion + TIMING_WEIGHT * gaps[:, -SPELLS:].sum(1)) * sizes * sizes[a] / (sizes + sizes[a])
        if hints[a] != UNKNOWN:
            cost = np.where(hints == UNKNOWN, cost, np.where(hints == hints[a], 0, np.inf))
        return np.where(alive & (np.arange(len(sizes)) != a), cost, np.inf)

    table = np.stack([costs_from(a) for a in range(len(sizes))])
    groups, costs = [np.arange(len(sizes))], []
    while np.isfinite(cheapest := table.min()):
        a, b = sorted(divmod(int(table.argmin()), len(table)))
        means[a] = (sizes[a] * means[a] + sizes[b] * means[b]) / (sizes[a] + sizes[b])
        sizes[a], hints[a], alive[b] = sizes[a] + sizes[b], max(hints[a], hints[b]), False
        borders[:, a] += borders[:, b]
        borders[:, :, a] += borders[:, :, b]
        table[b] = table[:, b] = np.inf
        table[a] = table[:, a] = costs_from(a)
        groups.append(np.where(groups[-1] == b, a, groups[-1]))
        costs.append(float(cheapest))
    return groups, costs
