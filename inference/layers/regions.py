"""A first segmentation of a clip by motion, made by merging regions. It runs on the host, in O(T H W).

It is the start of a layered texture's fit, in which the *layers* are parts of the frame that move differently
and independently of each other. Two regions therefore merge early if their local space-time correlations are
alike (Ward's criterion), and earlier still if the series on the two sides of their border depend on each
other. The second cue holds together a texture that changes across its region, and separates two textures that
look alike.

`deviations` are each pixel's brightness over T frames, less its mean, with white at 1. An *edge* joins two
vertical or horizontal neighbours, and the *border* of two regions is the set of edges between them. A *hint*
is a layer that the user has given to a pixel. In shapes, there are F features, E edges, N pixels and R
regions.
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
MAX_OFFSET = 2
# A pixel's *activity*, its mean squared change from frame to frame, is measured in this many consecutive
# intervals of the clip.
ACTIVITY_INTERVALS = 16
# The weight of a squared difference in activity in a merge's cost, where that of the correlations is 1.
# The correlations' term is scaled down where the two sides of a border depend on each other. This weight lets
# activity keep such regions apart, and is too small to matter anywhere else.
ACTIVITY_WEIGHT = 0.6
# Variation below about half an 8-bit level is noise, and should not count as motion.
NOISE_VARIANCE = (0.5 / 255) ** 2
# This is added to each interval's activity, so that a still pixel counts as equally active at all times.
ACTIVITY_FLOOR = 4 * NOISE_VARIANCE
# A series' *innovations* are its errors of prediction from the frame before. This is added to their variance
# before they are standardised. Its unit is the variance of the series.
INNOVATION_FLOOR = 1e-4
# Fisher's transform, arctanh, spreads out correlations near 1, where slow textures differ. Correlations are
# first multiplied by this, to keep it finite.
FISHER_LIMIT = 0.97
# The lags that enter Bartlett's formula for the variance of a correlation between unrelated series.
BARTLETT_LAGS = 6
# An edge's dependence is 1 - exp(-z^2 / DEPENDENCE_SCALE), where z^2 is the sum of two squared z-scores from
# `pixel_statistics`. For unrelated series, z^2 is 2 on average.
DEPENDENCE_SCALE = 12.0
# Over a long clip even a faint shared flicker is significant. So beyond this many frames, z^2 is scaled down
# to grow only as the square root of the clip's length.
UNDISCOUNTED_FRAMES = 60
# A wholly dependent border lowers the log cost of a merge by this much.
BORDER_WEIGHT = 5.0
# A border's mean dependence is shrunk towards 0, as if it had this many more edges, all independent.
BORDER_PRIOR_EDGES = 3.0
# Added to squared distances between features, so that independent regions stay apart even if they
# move alike, and so that among equals the small ones merge first.
BASE_DISTANCE = 0.5
# Pixels are pooled into at most this many regions before the merging that compares all pairs starts.
MOST_REGIONS = 250
# The hint of a pixel whose layer is not given.
UNKNOWN = -1


class Hierarchy(NamedTuple):
    """The result of agglomerative merging: R small regions, and their grouping after each merge."""

    regions: Int[np.ndarray, "H W"]
    """The finest regions."""
    groups: list[Int[np.ndarray, "R"]]
    """The group of each region: before any merge, and then after each, until the hints allow no more."""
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
    padded = xp.pad(series, ((0, 0), (MAX_OFFSET, MAX_OFFSET), (MAX_OFFSET, MAX_OFFSET)), "reflect")
    # A window is the series moved by (y, x), without its last t frames. It lines up with series[t:].
    windows = [padded[: max(len(series) - t, 0), MAX_OFFSET + y :, MAX_OFFSET + x :] for t, y, x in OFFSETS]
    products = [
        _mean_product(series[t:], window[:, :height, :width])
        for (t, _, _), window in zip(OFFSETS, windows, strict=True)
    ]
    return xp.arctanh(FISHER_LIMIT * xp.clip(xp.stack(products), -1, 1))


def _motion_features(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """Stack the space-time correlations of the series, and those of their frame differences."""
    xp = deviations.__array_namespace__()
    return xp.concatenate(
        [
            _correlations(_standardise(series, NOISE_VARIANCE))
            for series in (deviations, xp.diff(deviations, axis=0))
        ]
    )


def _activity_profile(deviations: Float[np.ndarray, "T H W"]) -> Float[np.ndarray, "F H W"]:
    """Describe at what times each series is active. Lanes of traffic move alike, and differ only in this.

    There is a feature for each interval of the clip: the square root of its share of the pixel's total
    activity.
    """
    xp = deviations.__array_namespace__()
    intervals = xp.array_split(xp.diff(deviations, axis=0), ACTIVITY_INTERVALS)
    activity = xp.stack([_mean_product(interval, interval) for interval in intervals]) + ACTIVITY_FLOOR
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

    The result is the squared z-score, correlation^2 / variance. For unrelated series with the
    autocorrelations a and b, Bartlett's formula gives the variance (1 + 2 sum_lag a_lag b_lag) / T. It is
    kept to at least 1 / T.
    """
    xp = series.__array_namespace__()
    autocorrelations = xp.stack(
        [_mean_product(series[lag:], series[:-lag]) for lag in range(1, BARTLETT_LAGS + 1)]
    )
    scores = []
    for ends, end_autocorrelations in zip(_edges(series), _edges(autocorrelations), strict=True):
        # The mean over the lags, times their number, is the sum in Bartlett's formula.
        inflation = xp.maximum(1 + 2 * BARTLETT_LAGS * _mean_product(*end_autocorrelations), 1)
        scores.append(len(series) * _mean_product(*ends) ** 2 / inflation)
    return xp.concatenate([score.ravel() for score in scores])


def pixel_statistics(
    deviations: Float[np.ndarray, "T H W"],
) -> tuple[Float[np.ndarray, "F H W"], Float[np.ndarray, "E"]]:
    """Compute all that merging needs from zero-mean series, in NumPy or in JAX.

    Returns each pixel's features, with the activity profile last, and each edge's squared z-score of
    dependence. That adds the scores of the series and of their first-order autoregressive innovations.
    """
    series = _standardise(deviations, NOISE_VARIANCE)
    lag_one_correlation = _mean_product(series[1:], series[:-1])
    innovations = _standardise(series[1:] - lag_one_correlation * series[:-1], INNOVATION_FLOOR)
    long_clip_discount = min(1, UNDISCOUNTED_FRAMES / len(series)) ** 0.5
    squared_z = (_edge_squared_z(series) + _edge_squared_z(innovations)) * long_clip_discount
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


def _pool_pixels(ends: np.ndarray, strength: np.ndarray, num_pixels: int, most: int) -> Int[np.ndarray, "N"]:
    """Pool the pixels into at most `most` regions, and return each pixel's region.

    `strength` says how strongly each edge ties the two pixels in `ends`. Each round joins every region to the
    neighbour whose border has the highest mean strength, as in Boruvka's algorithm.
    """
    regions = np.arange(num_pixels)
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

    # The logarithm keeps a few very large scores from dominating the mean along a border.
    regions = _pool_pixels(ends, np.log1p(squared_z), hints.size, MOST_REGIONS)
    # Split the pooled regions by hint, so that each has only one. This number is unique to each combination.
    region_and_hint = regions + hints.size * (hints.ravel() + 1)
    _, first_pixels, regions = np.unique(region_and_hint, return_index=True, return_inverse=True)
    sizes = np.bincount(regions).astype(float)
    means = _group_means(features, regions, len(sizes))
    dependence = -np.expm1(-squared_z / DEPENDENCE_SCALE)
    borders = np.stack(
        [_border_sums(regions, ends, values).toarray() for values in (dependence, np.ones_like(dependence))]
    )
    groups, costs = _merge(sizes, means, borders, hints.ravel()[first_pixels])
    num_vertical_edges = pixels[1:].size
    vertical, horizontal = np.split(dependence, [num_vertical_edges])
    edges = vertical.reshape(pixels[1:].shape), horizontal.reshape(pixels[:, 1:].shape)
    return Hierarchy(regions.reshape(hints.shape), groups, [cost / hints.size for cost in costs], edges)


def _merge(
    sizes: np.ndarray, means: np.ndarray, borders: Float[np.ndarray, "2 R R"], hints: np.ndarray
) -> tuple[list[np.ndarray], list[float]]:
    """Merge the cheapest pair of groups until none can merge. Return the groups and the cost of each merge.

    Each region has a size in pixels, mean features and a hint. The cost for groups of sizes a and b is Ward's
    criterion: a b / (a + b) times the squared distance between their mean features. The correlations' part of
    that distance is lowered across a dependent border. `borders` holds each border's summed dependence and
    its length. The arguments are changed in place, and a group keeps the number of its first region. R
    regions cost O(R^3).
    """
    alive = np.ones(len(sizes), bool)

    def costs_from(group: int) -> np.ndarray:
        squared_gaps = (means - means[group]) ** 2
        dependence = borders[0, group] / (borders[1, group] + BORDER_PRIOR_EDGES)
        motion_distance = squared_gaps[:, :-ACTIVITY_INTERVALS].sum(1) + BASE_DISTANCE
        activity_distance = squared_gaps[:, -ACTIVITY_INTERVALS:].sum(1)
        distance = motion_distance * np.exp(-BORDER_WEIGHT * dependence) + ACTIVITY_WEIGHT * activity_distance
        cost = distance * sizes * sizes[group] / (sizes + sizes[group])
        if hints[group] != UNKNOWN:
            # Groups with the same hint merge for free, and those with different hints never do.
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
        # UNKNOWN is below every label, so the merged group keeps whichever hint there is.
        hints[kept] = max(hints[kept], hints[absorbed])
        alive[absorbed] = False
        borders[:, kept] += borders[:, absorbed]
        borders[:, :, kept] += borders[:, :, absorbed]
        pair_costs[absorbed] = pair_costs[:, absorbed] = np.inf
        pair_costs[kept] = pair_costs[:, kept] = costs_from(kept)
        groups.append(np.where(groups[-1] == absorbed, kept, groups[-1]))
        costs.append(float(cheapest))
    return groups, costs
