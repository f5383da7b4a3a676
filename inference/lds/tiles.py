"""Columns of data, grouped by when they are missing.

Regressing a column on the states takes a matrix that depends only on the times at which the column
is observed. Columns that share those times share a *tile*, and one batched product serves all
tiles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

# What a tile costs by itself, in columns: its own small factorisation.
TILE_COST = 64


class Tiling(NamedTuple):
    columns: Int[np.ndarray, "G M"]
    """The column in each slot."""
    used: Bool[np.ndarray, "G M"]
    """False for the slots that pad a tile."""
    observed: Bool[np.ndarray, "G T"]

    def split(self, array: Shaped[np.ndarray, "rows N"]) -> Shaped[np.ndarray, "G rows M"]:
        """Padding is zero."""
        return np.where(self.used[:, None], array[:, self.columns].swapaxes(0, 1), 0)

    def join(self, tiles: Shaped[np.ndarray, "G rows M"]) -> Shaped[np.ndarray, "rows N"]:
        return np.asarray(tiles).swapaxes(0, 1)[:, self.used][:, np.argsort(self.columns[self.used])]


class SingleTile(NamedTuple):
    """The `Tiling` of complete data. Nothing is copied or reordered, so sharded arrays stay in place."""

    used: Bool[np.ndarray, "1 N"]
    observed: Bool[np.ndarray, "1 T"]

    def split(self, array: Shaped[np.ndarray, "rows N"]) -> Shaped[np.ndarray, "1 rows N"]:
        return array[None]

    def join(self, tiles: Shaped[np.ndarray, "1 rows N"]) -> Shaped[np.ndarray, "rows N"]:
        return tiles[0]


def tile_columns(observed: Bool[np.ndarray, "T N"]) -> Tiling:
    """Group the columns, in tiles of the width that wastes least."""
    packed = np.ascontiguousarray(np.packbits(observed, axis=0).T)
    _, pattern, sizes = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    widths = np.unique([*sizes, *np.geomspace(1, sizes.max(), 20).astype(int)])
    width = min(widths, key=lambda width: (-(-sizes // width)).sum() * (width + TILE_COST))
    slots = -(-sizes // width) * width
    order = np.argsort(pattern, kind="stable")
    padding_before = np.cumsum(slots - sizes) - (slots - sizes)
    columns = np.full(slots.sum(), -1)
    columns[np.arange(len(order)) + padding_before[pattern[order]]] = order
    columns = columns.reshape(-1, width)
    return Tiling(columns.clip(0), columns >= 0, observed[:, columns[:, 0]].T)
