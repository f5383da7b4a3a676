"""The geometry of the multiscale model (Doretto, Jones and Soatto, 2004): which pixels belong to which node.

The plane is covered by square *tiles*, and each tile is a quadtree. A node stands for a square, and its
children for the four quadrants. The tiles are generated outwards from the *first*, in the middle of the grid.
Each of the others depends on its *inward neighbours*, the next tiles towards the middle in its column and in
its row. A tile's *case* is the direction in which it lies from the first.

The nodes of a level are numbered quadrant first: child q of node p is q * (the parents' count) + p.
A reshape to (4, parents) therefore groups them by quadrant, and each quadrant has its own matrices.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

# The side of a leaf in pixels. In a square of this size, every pixel is on the rim of a quadrant.
LEAF = 4
# The (row, column) of each child within its parent.
QUADRANTS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
# Each case, as the signs of a (row, column) offset: the first tile, then the eight of the paper's figure 2c.
CASES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)])

Pixels = Int[np.ndarray, "pixels 2"]
"""The (row, column) of each pixel of a set."""


def boundary_set(side: int) -> Pixels:
    """The (row, column) of each pixel on the rim of a quadrant of a square: the paper's set Gamma(s)."""
    rim = np.isin(np.arange(side) % (side // 2), (0, side // 2 - 1))
    return np.argwhere(rim[:, None] | rim)


def side_pixels(side: int) -> Int[np.ndarray, "4 side 2"]:
    """The pixels along the top, bottom, left and right of a tile, in that order."""
    along = np.arange(side)
    ends = np.full(side, 0), np.full(side, side - 1)
    return np.array([np.c_[end, along] for end in ends] + [np.c_[along, end] for end in ends])


def facing_sides(case: np.ndarray) -> tuple[int, int]:
    """Say which sides of its inward neighbours a tile of this case touches: in its column, and in its row.

    Sides are numbered as in `side_pixels`. Where the tile has no such neighbour, the answer is arbitrary.
    """
    top, bottom, left, right = range(4)
    return bottom if case[0] > 0 else top, right if case[1] > 0 else left


class Tiling(NamedTuple):
    """The tiles of a grid. They are listed case by case, and each comes after its inward neighbours."""

    places: Int[np.ndarray, "tiles 2"]
    """Each tile's row and column."""
    cases: Int[np.ndarray, "tiles"]
    """Each tile's index in `CASES`."""
    neighbours: Int[np.ndarray, "tiles 2"]
    """The numbers of its inward neighbours in its column and in its row. Where it has none, its own."""


@lru_cache
def tiling(rows: int, columns: int) -> Tiling:
    """List the tiles of a grid by case, and within a case by their distance from the middle."""
    places = np.argwhere(np.ones((rows, columns)))
    offsets = places - ((rows - 1) // 2, (columns - 1) // 2)
    cases = (np.sign(offsets)[:, None] == CASES).all(-1).argmax(1)
    order = np.lexsort((np.abs(offsets).sum(1), cases))
    number_at = np.argsort(order).reshape(rows, columns)
    places, cases = places[order], cases[order]
    # Step against the tile's direction along one axis at a time.
    neighbours = [number_at[tuple((places - CASES[cases] * axis).T)] for axis in np.eye(2, dtype=int)]
    return Tiling(places, cases, np.stack(neighbours, 1))


@lru_cache
def leaf_numbers(rows: int, columns: int, depth: int) -> Int[np.ndarray, "leaf_rows leaf_columns"]:
    """The number of the leaf at each position in a grid of tiles, with `depth` levels below their roots."""
    places = tiling(rows, columns).places
    for _ in range(depth):
        places = (2 * places + QUADRANTS[:, None]).reshape(-1, 2)
    numbers = np.empty((rows << depth, columns << depth), np.int32)
    numbers[tuple(places.T)] = np.arange(len(places))
    return numbers
