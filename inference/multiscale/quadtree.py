"""Where the nodes lie: the boundary sets within a tile, and the tiles that cover the plane.

The nodes of a level are numbered quadrant first: child q of node p is q * (the parents' count) + p.
A reshape to (4, parents) therefore lines them up with their matrices.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

# The side of a leaf: the smallest square that is all boundary.
LEAF = 4
# The (row, column) of each child within its parent.
QUADRANTS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
# The direction in which a tile lies from the first: the first itself, then the eight cases of figure 2c.
CASES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)])

Pixels = Int[np.ndarray, "pixels 2"]


def boundary_set(side: int) -> Pixels:
    """The boundary set Gamma(s): the (row, column) of each pixel on the rim of a quadrant of a square."""
    rim = np.isin(np.arange(side) % (side // 2), (0, side // 2 - 1))
    return np.argwhere(rim[:, None] | rim)


def side_pixels(tile: int) -> Int[np.ndarray, "4 tile 2"]:
    """The pixels along the top, bottom, left and right of a tile, in that order."""
    along = np.arange(tile)
    ends = np.full(tile, 0), np.full(tile, tile - 1)
    return np.array([np.c_[end, along] for end in ends] + [np.c_[along, end] for end in ends])


def facing_sides(case: np.ndarray) -> tuple[int, int]:
    """Say which sides of its inward neighbours a tile of this case touches: in its column, and in its row.

    Sides are numbered as in `side_pixels`.
    """
    return int(case[0] > 0), 2 + int(case[1] > 0)


class Tiling(NamedTuple):
    """The tiles of a grid. They are listed case by case, and each comes after its inward neighbours."""

    places: Int[np.ndarray, "tiles 2"]
    """Each tile's row and column."""
    cases: Int[np.ndarray, "tiles"]
    """Each tile's index in `CASES`."""
    neighbours: Int[np.ndarray, "tiles 2"]
    """The next tile towards the middle in the same column, and in the same row; or itself, if it has none."""


@lru_cache
def tiling(rows: int, columns: int) -> Tiling:
    """Grow a grid of tiles outwards from its middle."""
    places = np.argwhere(np.ones((rows, columns)))
    offsets = places - ((rows - 1) // 2, (columns - 1) // 2)
    cases = (np.sign(offsets)[:, None] == CASES).all(-1).argmax(1)
    order = np.lexsort((np.abs(offsets).sum(1), cases))
    number = np.argsort(order).reshape(rows, columns)
    places, cases = places[order], cases[order]
    neighbours = [number[tuple((places - CASES[cases] * axis).T)] for axis in np.eye(2, dtype=int)]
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
