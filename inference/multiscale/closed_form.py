"""Learning the tree's matrices in closed form, on the host (Doretto, Jones and Soatto, 2004, section 4.1).

A node's state x is the principal components of its boundary set. A regresses it on its parent's state, B
factors the residual, and F regresses the whitened residual v on its own past. The paper takes the SVD of
each data matrix. Here the eigenvectors of its second moments are used, which are the same.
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
    """The definition of a state, as a projection of some pixels: x = basis' y(pixels)."""

    pixels: Pixels
    basis: Float[np.ndarray, "values n"]


def learn_tree(
    within: Moments, across: Moments, tile: int, energy: float, max_order: int | None, in_time: bool
) -> Tree:
    """Learn a tree from the moments of a field of zero mean and about unit variance.

    Args:
        within: the moments for the levels within a tile.
        across: the moments for a tile's root and its borders with other tiles.
        tile: the side of a tile, in pixels.
        energy: the share of the variance that each x and each v keeps.
        max_order: a cap on the dimension of every x.
        in_time: whether to learn F.
    """
    sizes = [tile >> d for d in range((tile // LEAF).bit_length())]
    states = [_principal_states(within, [boundary_set(size)], size, energy, max_order)[0] for size in sizes]
    sides = _principal_states(across, list(side_pixels(tile)), tile, energy, max_order)
    borders = [(states[0], _border_state(sides, case, tile)) for case in CASES]
    levels = [_fit_level(across, borders, tile, energy, in_time)]
    for size, parent, child in zip(sizes, states, states[1:], strict=False):
        pairs = [(_State(child.pixels + quadrant * size // 2, child.basis), parent) for quadrant in QUADRANTS]
        levels.append(_fit_level(within, pairs, size, energy, in_time))

    root, leaf = states[0], states[-1]
    side_from_root = [side.basis.T @ _rows(root, side.pixels) for side in sides]
    # R is the variance that the leaves' basis leaves out, averaged over the pixels of each channel.
    residual_projector = np.eye(len(leaf.basis)) - leaf.basis @ leaf.basis.T
    noise = np.diag(
        residual_projector @ within(leaf.pixels, leaf.pixels, 0, LEAF) @ residual_projector
    ).reshape(LEAF**2, -1)
    loadings = leaf.basis.T.reshape(leaf.basis.shape[1], LEAF, LEAF, -1)
    return Tree(tuple(levels), np.array(side_from_root), loadings, noise.mean(0))  # type: ignore[arg-type]


def _leading(
    covariances: Sequence[np.ndarray], energy: float, max_order: int | None
) -> list[tuple[np.ndarray, ...]]:
    """The largest eigenvalues of each matrix, and their vectors.

    All matrices keep the same number: enough for each to keep the share `energy`, but at most `max_order`.
    """
    spectra = [(w[::-1].clip(0), v[:, ::-1]) for w, v in map(np.linalg.eigh, covariances)]
    order = max(order_for_energy(values, energy) for values, _ in spectra)
    return [(values[:order][:max_order], vectors[:, :order][:, :max_order]) for values, vectors in spectra]


def _principal_states(
    moments: Moments, sets: list[Pixels], size: int, energy: float, max_order: int | None
) -> list[_State]:
    """A state for each set of pixels, from its principal components. All have the same dimension."""
    spectra = _leading([moments(pixels, pixels, 0, size) for pixels in sets], energy, max_order)
    return [_State(pixels, vectors) for pixels, (_, vectors) in zip(sets, spectra, strict=True)]


def _border_state(sides: list[_State], case: np.ndarray, tile: int) -> _State:
    """The parent state of a root of this case: the two sides that its tile touches, as seen from that tile.

    A side that it lacks reads as zero.
    """
    pair = [sides[side] for side in facing_sides(case)]
    pixels = [side.pixels - tile * case * axis for side, axis in zip(pair, np.eye(2, dtype=int), strict=True)]
    bases = [side.basis * abs(step) for side, step in zip(pair, case, strict=True)]
    return _State(np.concatenate(pixels), scipy.linalg.block_diag(*bases))


def _rows(state: _State, pixels: Pixels) -> np.ndarray:
    """The rows of the state's basis C that belong to these pixels."""
    places = (pixels[:, None] == state.pixels).all(-1).argmax(1)
    n = state.basis.shape[1]
    return state.basis.reshape(len(state.pixels), -1, n)[places].reshape(-1, n)


def _fit_level(
    moments: Moments, pairs: list[tuple[_State, _State]], size: int, energy: float, in_time: bool
) -> Level:
    """Fit A, B and perhaps F for each (child, parent) pair of states of one level.

    A regresses the child on its parent, and B is a factor of the residual's covariance. F is the covariance
    of the whitened residual with itself one frame earlier.
    """

    def joint_covariance(pair: tuple[_State, _State], lag: int) -> np.ndarray:
        """The covariance of (child, parent) with itself `lag` frames earlier."""
        return np.block(
            [[a.basis.T @ moments(a.pixels, b.pixels, lag, size) @ b.basis for b in pair] for a in pair]
        )

    n = pairs[0][0].basis.shape[1]
    descents, residuals, lagged = [], [], []
    for pair in pairs:
        covariance = joint_covariance(pair, 0)
        descents.append(
            np.linalg.solve(covariance[n:, n:] + RIDGE * np.eye(len(covariance) - n), covariance[n:, :n]).T
        )
        to_residual = np.hstack([np.eye(n), -descents[-1]])
        residuals.append(to_residual @ covariance @ to_residual.T)
        if in_time:
            lagged.append(to_residual @ joint_covariance(pair, 1) @ to_residual.T)
    spectra = _leading(residuals, energy, None)
    factors = np.array([vectors * np.sqrt(values) for values, vectors in spectra])
    if not in_time:
        return Level(np.array(descents), factors)  # type: ignore[arg-type]
    whiten = np.array([vectors / np.sqrt(values + RIDGE) for values, vectors in spectra])
    left, singular_values, right = np.linalg.svd(whiten.mT @ np.array(lagged) @ whiten)
    singular_values = np.minimum(singular_values, MOST_PERSISTENT)[:, None]
    dynamics = Dynamics((left * singular_values) @ right, left * np.sqrt(1 - singular_values**2))
    return Level(np.array(descents), factors, dynamics)  # type: ignore[arg-type]
