"""Section 4.1: the tree's matrices from second moments, on the host.

The paper takes the SVD of each data matrix. The eigenvectors of its second moments are the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.subspace import order_for_energy
from dtprob.inference.multiscale.moments import Moments
from dtprob.inference.multiscale.process import Level, Tree
from dtprob.inference.multiscale.quadtree import (
    CASES,
    LEAF,
    QUADRANTS,
    Pixels,
    boundary_set,
    facing_sides,
    side_pixels,
)

# Added to the variance of each regressor. The field has unit variance, so this is rounding error.
RIDGE = 1e-6
# No singular value of F exceeds this, so that Q = I - F F' keeps E v v' = I, as (11) asks.
MOST_PERSISTENT = 0.999


class _State(NamedTuple):
    """x = basis' y(pixels)."""

    pixels: Pixels
    basis: Float[np.ndarray, "values n"]


def learn_tree(
    within: Moments, across: Moments, tile: int, energy: float, most: int | None, in_time: bool
) -> Tree:
    """Learn from a field of zero mean and about unit variance.

    Args:
        within, across: the moments for the levels of a tile, and for its borders.
        energy: the share that each x and each v keeps.
        most: a cap on every order.
        in_time: whether to learn F.
    """
    sizes = [tile >> d for d in range((tile // LEAF).bit_length())]
    states = [_principal(within, [boundary_set(size)], size, energy, most)[0] for size in sizes]
    sides = _principal(across, list(side_pixels(tile)), tile, energy, most)
    borders = [(states[0], _touched(sides, case, tile)) for case in CASES]
    levels = [_level(across, borders, tile, energy, in_time)]
    for size, parent, child in zip(sizes, states, states[1:], strict=False):
        pairs = [(_State(child.pixels + q * size // 2, child.basis), parent) for q in QUADRANTS]
        levels.append(_level(within, pairs, size, energy, in_time))

    root, leaf = states[0], states[-1]
    readers = [side.basis.T @ _rows(root, side.pixels) for side in sides]
    outside = np.eye(len(leaf.basis)) - leaf.basis @ leaf.basis.T
    noise = np.diag(outside @ within(leaf.pixels, leaf.pixels, 0, LEAF) @ outside).reshape(LEAF**2, -1)
    loadings = leaf.basis.T.reshape(leaf.basis.shape[1], LEAF, LEAF, -1)
    return Tree(tuple(levels), np.array(readers), loadings, noise.mean(0))  # type: ignore[arg-type]


def _leading(
    covariances: Sequence[np.ndarray], energy: float, most: int | None
) -> list[tuple[np.ndarray, ...]]:
    """The largest eigenvalues and their vectors: as many of each matrix as the hungriest needs."""
    spectra = [(w[::-1].clip(0), v[:, ::-1]) for w, v in map(np.linalg.eigh, covariances)]
    order = max(order_for_energy(values, energy) for values, _ in spectra)
    return [(values[:order][:most], vectors[:, :order][:, :most]) for values, vectors in spectra]


def _principal(
    moments: Moments, sets: list[Pixels], size: int, energy: float, most: int | None
) -> list[_State]:
    spectra = _leading([moments(pixels, pixels, 0, size) for pixels in sets], energy, most)
    return [_State(pixels, vectors) for pixels, (_, vectors) in zip(sets, spectra, strict=True)]


def _touched(sides: list[_State], case: np.ndarray, tile: int) -> _State:
    """The sides that a tile of this case grows from. One that it lacks reads as zero."""
    pair = [sides[side] for side in facing_sides(case)]
    pixels = [side.pixels - tile * case * axis for side, axis in zip(pair, np.eye(2, dtype=int), strict=True)]
    bases = [side.basis * abs(step) for side, step in zip(pair, case, strict=True)]
    return _State(np.concatenate(pixels), scipy.linalg.block_diag(*bases))


def _rows(state: _State, pixels: Pixels) -> np.ndarray:
    """The rows of C that show these pixels."""
    places = (pixels[:, None] == state.pixels).all(-1).argmax(1)
    n = state.basis.shape[1]
    return state.basis.reshape(len(state.pixels), -1, n)[places].reshape(-1, n)


def _level(
    moments: Moments, pairs: list[tuple[_State, _State]], size: int, energy: float, in_time: bool
) -> Level:
    """Regress each child on its parent, and factor what is left."""

    def joint(pair: tuple[_State, _State], lag: int) -> np.ndarray:
        return np.block(
            [[a.basis.T @ moments(a.pixels, b.pixels, lag, size) @ b.basis for b in pair] for a in pair]
        )

    n = pairs[0][0].basis.shape[1]
    descents, residuals, lagged = [], [], []
    for pair in pairs:
        now = joint(pair, 0)
        descents.append(np.linalg.solve(now[n:, n:] + RIDGE * np.eye(len(now) - n), now[n:, :n]).T)
        error = np.hstack([np.eye(n), -descents[-1]])
        residuals.append(error @ now @ error.T)
        if in_time:
            lagged.append(error @ joint(pair, 1) @ error.T)
    spectra = _leading(residuals, energy, None)
    factors = np.array([vectors * np.sqrt(values) for values, vectors in spectra])
    if not in_time:
        return Level(np.array(descents), factors)  # type: ignore[arg-type]
    whiten = np.array([vectors / np.sqrt(values + RIDGE) for values, vectors in spectra])
    left, gains, right = np.linalg.svd(whiten.mT @ np.array(lagged) @ whiten)
    gains = np.minimum(gains, MOST_PERSISTENT)[:, None]
    dynamics = Dynamics((left * gains) @ right, left * np.sqrt(1 - gains**2))
    return Level(np.array(descents), factors, dynamics)  # type: ignore[arg-type]
