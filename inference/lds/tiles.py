"""Grouping the N columns of a (T, N) series by the steps at which they are missing.

A column is the time series of one value, such as one channel of one pixel, over T steps. Regressing it on the
hidden states of a linear dynamical system takes a Gram matrix that depends only on the steps at which the
column is observed. A *tile* is a group of M columns that are observed at the same steps, and so share that
matrix. All G tiles have the same width M, so that one batched product serves them all. The columns with one
pattern of missing steps fill as many tiles as they need, and the last of those is padded.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

# The fixed cost of a tile, for its own small factorisation, in units of the cost of one column.
TILE_COST = 64
# How many geometrically spaced tile widths are tried, beside those that fit some pattern exactly.
NUM_TRIAL_WIDTHS = 20


class Tiling(NamedTuple):
    """An arrangement of N columns in G tiles of M slots."""

    columns: Int[np.ndarray, "G M"]
    """The column in each slot."""
    used: Bool[np.ndarray, "G M"]
    """False for the slots that pad a tile."""
    observed: Bool[np.ndarray, "G T"]
    """The steps at which each tile's columns are observed."""

    def split(self, array: Shaped[np.ndarray, "rows N"]) -> Shaped[np.ndarray, "G rows M"]:
        """Arrange an array's columns in tiles, with zeros as padding."""
        return np.where(self.used[:, None], array[:, self.columns].swapaxes(0, 1), 0)

    def join(self, tiles: Shaped[np.ndarray, "G rows M"]) -> Shaped[np.ndarray, "rows N"]:
        """Undo `split`: drop the padding, and put the columns back in their order."""
        unpadded = np.asarray(tiles).swapaxes(0, 1)[:, self.used]
        return unpadded[:, np.argsort(self.columns[self.used])]


class SingleTile(NamedTuple):
    """A stand-in for `Tiling`, with the same methods, for data in which nothing is missing.

    All columns make one tile. Nothing is copied or reordered, so sharded arrays stay on their devices.
    """

    used: Bool[np.ndarray, "1 N"]
    observed: Bool[np.ndarray, "1 T"]

    def split(self, array: Shaped[np.ndarray, "rows N"]) -> Shaped[np.ndarray, "1 rows N"]:
        return array[None]

    def join(self, tiles: Shaped[np.ndarray, "1 rows N"]) -> Shaped[np.ndarray, "rows N"]:
        return tiles[0]


def tile_columns(observed: Bool[np.ndarray, "T N"]) -> Tiling:
    """Group the columns into tiles by their patterns of observed steps."""
    # Each column's pattern is packed into one string of bytes, which `unique` treats as a single item.
    packed = np.ascontiguousarray(np.packbits(observed, axis=0).T)
    as_bytes = packed.view(f"V{packed.shape[1]}").ravel()  # "V" is NumPy's type for raw bytes
    _, pattern_of_column, column_counts = np.unique(as_bytes, return_inverse=True, return_counts=True)
    width = _cheapest_width(column_counts)

    # The columns are laid out pattern after pattern, and each pattern is padded with -1 to whole tiles.
    slots = _num_tiles(column_counts, width) * width
    padding = slots - column_counts
    padding_before = np.cumsum(padding) - padding
    order = np.argsort(pattern_of_column, kind="stable")
    flat_columns = np.full(slots.sum(), -1)
    flat_columns[np.arange(len(order)) + padding_before[pattern_of_column[order]]] = order
    columns = flat_columns.reshape(-1, width)
    # A padding slot points at column 0, so that it can be indexed. A tile's first slot is never padding.
    return Tiling(columns.clip(0), columns >= 0, observed[:, columns[:, 0]].T)


def _num_tiles(column_counts: Int[np.ndarray, "patterns"], width: int) -> Int[np.ndarray, "patterns"]:
    """Count the tiles that each pattern needs for its number of columns, rounding up."""
    return -(-column_counts // width)


def _cheapest_width(column_counts: Int[np.ndarray, "patterns"]) -> int:
    """Choose the tile width. Wide tiles waste slots on padding, and narrow ones need more factorisations."""
    widths = np.unique([*column_counts, *np.geomspace(1, column_counts.max(), NUM_TRIAL_WIDTHS).astype(int)])
    return min(widths, key=lambda width: _num_tiles(column_counts, width).sum() * (width + TILE_COST))
