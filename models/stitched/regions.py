"""The regions of a scene that move independently of each other, such as a palm and the surf below it.

They are the layers of Chan and Vasconcelos (2005): each has its own process in time. Two regions show
different moments of the footage, so their border has to run through places that are still.

Regions are found in previews, which are the N frames shrunk to a grid of h x w cells, with white at 1. A
cell's variation is its standard deviation over time. Its motion is its variation if that is above `MOVING`,
and otherwise 0.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

# Regions are merged until at most this many are left.
MOST_REGIONS = 3
# Regions grow from the cells whose variation is above this.
MOVING = 5 / 255
# The standard deviation, in cells, of the blur on the variance over time.
VARIANCE_RADIUS = 0.7
# Along a border between two regions, the RMS variation must not be above this.
MOST_BORDER_VARIATION = 3 / 255
# A region holds at least this share of all the motion. A smaller one is too faint for the critic, which
# scores the visibility of splices, to judge.
LEAST_SHARE = 0.08
# Two regions depend on each other, as a fire and the wall that it lights do, if the RV coefficient of their
# changes is above this.
MOST_RV_COEFFICIENT = 0.25
# Those changes are measured over this many frames.
CHANGE_FRAMES = 4


def find_regions(previews: Float[np.ndarray, "N h w C"]) -> Int[np.ndarray, "h w"] | None:
    """Label each cell with its region, in order of motion from the most. Return None if there is only one.

    Each connected patch of moving cells starts a region, and still cells go to the nearest patch. Regions are
    then merged in pairs, until all that are left can be kept apart.
    """
    variation = np.sqrt(ndimage.gaussian_filter(previews.var(0).mean(-1), VARIANCE_RADIUS))
    moving = variation > MOVING
    patches, count = ndimage.label(moving, np.ones((3, 3)))
    if count < 2:
        return None
    nearest = ndimage.distance_transform_edt(~moving, return_distances=False, return_indices=True)
    labels = patches[tuple(nearest)]
    while (pair := _pair_to_merge(labels, variation * moving, variation, previews)) is not None:
        labels[labels == pair[0]] = pair[1]
    order = _by_motion(labels, variation * moving)[0]
    # Each label is replaced by its position in that order.
    return None if len(order) == 1 else (labels[..., None] == order).argmax(-1).astype(np.int32)


def _by_motion(labels: np.ndarray, motion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels that have motion and their shares of it, from the largest."""
    totals = np.bincount(labels.ravel(), motion.ravel())
    order = np.argsort(-totals)[: np.count_nonzero(totals)]
    return order, totals[order] / totals.sum()


def _pair_to_merge(
    labels: np.ndarray, motion: np.ndarray, variation: np.ndarray, previews: np.ndarray
) -> tuple[int, int] | None:
    """Find a region and another to merge it into, or None if all can be kept apart.

    The smallest is merged if it is too small, or there are too many. Otherwise two are merged if their border
    moves, or if they move together.
    """
    order, shares = _by_motion(labels, motion)

    dilated = functools.cache(lambda label: ndimage.binary_dilation(labels == label))

    def border_variation(one: int, other: int) -> float:
        """Return the RMS variation along the border of two regions, or -1 if they do not touch."""
        border = dilated(one) & (labels == other)
        return np.sqrt(np.mean(variation[border] ** 2)) if border.any() else -1

    if len(order) > MOST_REGIONS or shares[-1] < LEAST_SHARE:
        return order[-1], max(order[:-1], key=lambda other: border_variation(order[-1], other))
    for one, other in itertools.combinations(order, 2):
        cells = (previews[:, (labels == label) & (motion > 0)] for label in (one, other))
        if (
            border_variation(one, other) > MOST_BORDER_VARIATION
            or _rv_coefficient(*cells) > MOST_RV_COEFFICIENT
        ):
            return other, one
    return None


def _rv_coefficient(one: Float[np.ndarray, "N cells C"], other: Float[np.ndarray, "N others C"]) -> float:
    """Measure whether times whose changes are alike in one region are also alike in the other.

    The RV coefficient is the cosine between the two regions' Gram matrices over time. Entries near the
    diagonal are left out, since changes that are close in time are alike in any region.
    """
    changes = [(cells[CHANGE_FRAMES:] - cells[:-CHANGE_FRAMES]) for cells in (one, other)]
    rows = [change.reshape(len(change), -1) for change in changes]
    first, second = (np.triu(row @ row.T, 2 * CHANGE_FRAMES) for row in rows)
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))
