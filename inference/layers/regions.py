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
# The largest spatial offset above, in pixels.
REACH = 2
# A pixel's activity is measured in this many consecutive intervals of the clip.
ACTIVITY_INTERVALS = 16
# The weight of a squared difference in activity in a merge's cost. It is enough to part regions with a
# dependent border, and too little to outweigh an independent one.
TIMING_WEIGHT = 0.6
# Variation below about half an 8-bit level is noise, and should not count as motion.
QUIET = (0.5 / 255) ** 2
# The variance that is added to that of the innovations before they are standardised.
INNOVATION_FLOOR = 1e-4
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
# A border's mean dependence is shrunk towards 0, as if it had this many more edges, all independent.
BORDER_PRIOR_EDGES = 3.0
# Added to squared distances between features, so that independent regions stay apart even if they
# move alike, and so that among equals the small ones merge first.
BASE_DISTANCE = 0.5
# Pixels are pooled into this many regions at most before the exact, quadratic merging starts.
MOST_REGIONS = 250
# The hint of a pixel whose layer is not given.
UNKNOWN = -1


class Hierarchy(NamedTuple):
    """The result of agglomerative merging: R small regions, and their grouping after each merge."""

    regions: Int[np.ndarray, "H W"]
    """The finest regions."""
    groups: list[Int[np.ndarray, "R"]]
    """The group of each region after each merge, from none to as few as the hints allow."""
    costs: list[float]
    """The cost of each merge, divided by the number of pixels."""
    dependence: tuple[Float[np.ndarray, "H-1 W"], Float[np.ndarray, "H W-1"]]
    """From 0 to 1: how surely the series at the ends of each edge depend on each other."""

    def cut(self, count: int) -> Int[np.ndarray, "H W"]:
        """Return the labelling with `count` groups, or the nearest number that the hierarchy has."""
        merges = np.clip(len(self.groups[0]) - count, 0, len(self.costs))
        return np.unique(self.groups[merges], return_inverse=True)[1][self.regions]


def _mean_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Average the product of two arrays over time, which is their first axis."""
    return left.__array_namespace__().einsum("t...,t...->...", left, right) / max(len(left), 1)


def _standardise(series: np.ndarray, floor: float) -> np.ndarray:
    """Scale zero-mean series to about unit variance. `floor` is added to the variance first."""
    return series / (_mean_product(series, series) + floor) ** 0.5


def _correlations(series: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """Measure each standardised series' correlation at each of OFFSETS, in Fisher's transform."""
    xp = series.__array_namespace__()
    height, width = series.shape[1:]
    padded = xp.pad(series, ((0, 0), (REACH, REACH), (REACH, REACH)), "reflect")
    windows = [padded[: max(len(series) - t, 0), REACH + y :, REACH + x :] for t, y, x in OFFSETS]
    products = [
        _mean_product(series[t:], window[:, :height, :width])
        for (t, _, _), window in zip(OFFSETS, windows, strict=True)
    ]
    return xp.arctanh(FISHER_LIMIT * xp.clip(xp.stack(products), -1, 1))


def _motion_features(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """Stack the space-time correlations of the series, and those of their frame differences."""
    xp = deviations.__array_namespace__()
    return xp.concatenate(
        [_correlations(_standardise(series, QUIET)) for series in (deviations, xp.diff(deviations, axis=0))]
    )


def _activity_profile(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """Describe when each series is active. Lanes of traffic move alike, and differ only in this.

    A feature is the square root of one interval's share of the mean squared frame differences.
    """
    xp = deviations.__array_namespace__()
    intervals = xp.array_split(xp.diff(deviations, axis=0), ACTIVITY_INTERVALS)
    activity = xp.stack([_mean_product(interval, interval) for interval in intervals]) + 4 * QUIET
    return xp.sqrt(activity / activity.sum(0))


def _group_means(features: np.ndarray, labels: np.ndarray, count: int) -> Float[np.ndarray, "count F"]:
    """Average (F, H, W) features over the pixels of each label. An unused label gets zeros."""
    sums = np.stack([np.bincount(labels.ravel(), feature.ravel(), count) for feature in features], 1)
    return sums / np.bincount(labels.ravel(), minlength=count).clip(1)[:, None]


def signatures(
    deviations: Float[np.ndarray, "T H W"], labels: Int[np.ndarray, "H W"], count: int
) -> Float[np.ndarray, "count F"]:
    """Compute each group's mean space-time correlations, by which it is recognised in another clip."""
    return _group_means(_motion_features(deviations), labels, count)


def _edges(grid: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the values at both ends of the vertical edges, and of the horizontal ones."""
    return [(grid[..., 1:, :], grid[..., :-1, :]), (grid[..., 1:], grid[..., :-1])]


def _edge_squared_z(series: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "E"]:
    """Test each of the E edges for correlation between the standardised series at its ends.

    The result is a squared z-score. Its null variance is Bartlett's, for unrelated series with the same
    autocorrelations.
    """
    xp = series.__array_namespace__()
    autocorrelations = xp.stack(
        [_mean_product(series[lag:], series[:-lag]) for lag in range(1, BARTLETT_LAGS + 1)]
    )
    scores = [
        len(series) * _mean_product(*ends) ** 2 / xp.maximum(1 + 2 * BARTLETT_LAGS * _mean_product(*lags), 1)
        for ends, lags in zip(_edges(series), _edges(autocorrelations), strict=True)
    ]
    return xp.concatenate([score.ravel() for score in scores])


def pixel_statistics(
    deviations: Float[np.ndarray, "T H W"],
) -> tuple[Float[np.ndarray, "F H W"], Float[np.ndarray, "E"]]:
    """Compute all that merging needs from zero-mean series, in NumPy or in JAX.

    Returns each pixel's features, with the activity profile last, and each edge's squared z-score of
    dependence. That adds the scores of the series and of their first-order autoregressive innovations.
    """
    series = _standardise(deviations, QUIET)
    innovations = _standardise(
        series[1:] - _mean_product(series[1:], series[:-1]) * series[:-1], INNOVATION_FLOOR
    )
    squared_z = (_edge_squared_z(series) + _edge_squared_z(innovations)) * min(
        1, JUDGED_FRAMES / len(series)
    ) ** 0.5
    xp = series.__array_namespace__()
    features = xp.concatenate([_motion_features(deviations), _activity_profile(deviations)])
    return features, squared_z


def _border_sums(regions: np.ndarray, ends: np.ndarray, values: np.ndarray) -> scipy.sparse.csr_array:
    """Sum the edges' values along the border of each pair of regions, as a symmetric (R, R) matrix.

    `regions` is each pixel's region, and `ends` (2, E) holds the two pixels of each edge.
    """
    first, second = regions[ends]
    apart = first != second
    size = regions.max() + 1
    sums = scipy.sparse.csr_array((values[apart], (first[apart], second[apart])), shape=(size, size))
    return sums + sums.T


def _pool_pixels(ends: np.ndarray, strength: np.ndarray, pixels: int, most: int) -> Int[np.ndarray, "N"]:
    """Pool the pixels into at most `most` regions, and return each pixel's region.

    Each round joins every region to the neighbour whose border has the highest mean strength, as in Boruvka's
    algorithm.
    """
    regions = np.arange(pixels)
    while regions.max() >= most:
        # The 1 keeps a border of no strength from dropping out of the sparse matrix.
        sums = _border_sums(regions, ends, 1 + strength).tocoo()
        lengths = _border_sums(regions, ends, np.ones_like(strength)).tocoo()
        # Sorted by region and then by mean strength, each region's last border is its strongest.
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

    regions = _pool_pixels(ends, np.log1p(squared_z), hints.size, MOST_REGIONS)
    # Split the pooled regions by hint, so that each has only one.
    region_and_hint = regions + hints.size * (hints.ravel() + 1)
    _, first_pixels, regions = np.unique(region_and_hint, return_index=True, return_inverse=True)
    sizes = np.bincount(regions).astype(float)
    means = _group_means(features, regions, len(sizes))
    dependence = -np.expm1(-squared_z / DEPENDENT)
    borders = np.stack(
        [_border_sums(regions, ends, values).toarray() for values in (dependence, np.ones_like(dependence))]
    )
    groups, costs = _merge(sizes, means, borders, hints.ravel()[first_pixels])
    vertical, horizontal = np.split(dependence, [pixels[1:].size])
    edges = vertical.reshape(pixels[1:].shape), horizontal.reshape(pixels[:, 1:].shape)
    return Hierarchy(regions.reshape(hints.shape), groups, [cost / hints.size for cost in costs], edges)


def _merge(
    sizes: np.ndarray, means: np.ndarray, borders: Float[np.ndarray, "2 R R"], hints: np.ndarray
) -> tuple[list[np.ndarray], list[float]]:
    """Merge the cheapest pair of groups until none can merge. Return the groups and the cost of each merge.

    The cost is Ward's criterion on the mean features, with its motion part lowered across a dependent
    border. `borders` holds each border's summed dependence and its length. The arguments are changed in
    place, and a group keeps the number of its first region. R regions cost O(R^3).
    """
    alive = np.ones(len(sizes), bool)

    def costs_from(group: int) -> np.ndarray:
        squared_gaps = (means - means[group]) ** 2
        dependence = borders[0, group] / (borders[1, group] + BORDER_PRIOR_EDGES)
        motion = (squared_gaps[:, :-ACTIVITY_INTERVALS].sum(1) + BASE_DISTANCE) * np.exp(
            -BORDER_WEIGHT * dependence
        )
        cost = (
            (motion + TIMING_WEIGHT * squared_gaps[:, -ACTIVITY_INTERVALS:].sum(1))
            * sizes
            * sizes[group]
            / (sizes + sizes[group])
        )
        if hints[group] != UNKNOWN:
            cost = np.where(hints == UNKNOWN, cost, np.where(hints == hints[group], 0, np.inf))
        return np.where(alive & (np.arange(len(sizes)) != group), cost, np.inf)

    pair_costs = np.stack([costs_from(group) for group in range(len(sizes))])
    groups = [np.arange(len(sizes))]
    costs = []
    while np.isfinite(cheapest := pair_costs.min()):
        kept, absorbed = sorted(divmod(int(pair_costs.argmin()), len(pair_costs)))
        means[kept] = (sizes[kept] * means[kept] + sizes[absorbed] * means[absorbed]) / (
            sizes[kept] + sizes[absorbed]
        )
        sizes[kept] += sizes[absorbed]
        hints[kept] = max(hints[kept], hints[absorbed])
        alive[absorbed] = False
        borders[:, kept] += borders[:, absorbed]
        borders[:, :, kept] += borders[:, :, absorbed]
        pair_costs[absorbed] = pair_costs[:, absorbed] = np.inf
        pair_costs[kept] = pair_costs[:, kept] = costs_from(kept)
        groups.append(np.where(groups[-1] == absorbed, kept, groups[-1]))
        costs.append(float(cheapest))
    return groups, costs
