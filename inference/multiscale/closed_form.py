"""Learning a multiscale model in closed form, in NumPy (Doretto, Jones and Soatto, 2004, section 4.1).

The model covers the plane with square *tiles*, each a quadtree. A node's state is x = A x(parent) + B v. In
time, v(t + 1) = F v(t) plus noise of the covariance Q. A leaf's pixels are C x plus noise of the covariance
R. The parent of a tile's root is the sides that it touches of two neighbouring tiles. Which sides those are
depends on its *case*, the direction in which it lies from the middle tile.

A node's x is the principal components of its *boundary set*, the pixels on the rims of its four quadrants.
A regresses it on its parent's state, B factors the residual, and F regresses the whitened residual v on its
own past. The paper takes the SVD of each data matrix. Here the eigenvectors of its second moments are used,
which are the same. `moments(a, b, lag, side)` gives those between two sets of pixels, for nodes of that side.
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

# Added to the variance of each regressor. The data have unit variance, so it is as small as rounding error.
RIDGE = 1e-6
# No singular value of F exceeds this, so that Q = I - F F' is positive definite. That Q keeps E v v' = I, as
# the paper's equation (11) asks.
MOST_PERSISTENT = 0.999


class _State(NamedTuple):
    """The definition of a state, as a projection of some pixels: x = basis' y(pixels)."""

    pixels: Pixels
    basis: Float[np.ndarray, "values n"]


def learn_tree(
    within: Moments, across: Moments, tile: int, energy: float, max_order: int | None, in_time: bool
) -> Tree:
    """Learn a tree from the moments of a video of zero mean and about unit variance.

    Args:
        within: the moments for the levels within a tile.
        across: the moments for a tile's root and its borders with other tiles.
        tile: the side of a tile, in pixels.
        energy: the share of the variance that each x and each v keeps.
        max_order: a cap on the dimension of every x.
        in_time: whether to learn F.
    """
    sizes = [tile >> d for d in range((tile // LEAF).bit_length())]  # the side of a node, from root to leaf
    states = [_principal_states(within, [boundary_set(size)], size, energy, max_order)[0] for size in sizes]
    sides = _principal_states(across, list(side_pixels(tile)), tile, energy, max_order)
    root_pairs = [(states[0], _border_state(sides, case, tile)) for case in CASES]
    levels = [_fit_level(across, root_pairs, tile, energy, in_time)]
    for size, parent, child in zip(sizes, states, states[1:], strict=False):
        pairs = [(_State(child.pixels + quadrant * size // 2, child.basis), parent) for quadrant in QUADRANTS]
        levels.append(_fit_level(within, pairs, size, energy, in_time))

    root, leaf = states[0], states[-1]
    # A tile's sides are part of its root's boundary set, so the root's x gives their pixels, and so their x.
    side_from_root = [side.basis.T @ _basis_rows(root, side.pixels) for side in sides]
    # R is the variance that the leaves' basis leaves out, averaged over the pixels of each channel.
    residual_projector = np.eye(len(leaf.basis)) - leaf.basis @ leaf.basis.T
    noise = np.diag(
        residual_projector @ within(leaf.pixels, leaf.pixels, 0, LEAF) @ residual_projector
    ).reshape(LEAF**2, -1)
    loadings = leaf.basis.T.reshape(leaf.basis.shape[1], LEAF, LEAF, -1)
    return Tree(tuple(levels), np.array(side_from_root), loadings, noise.mean(0))  # type: ignore[arg-type]


def _leading_eigenpairs(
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
    spectra = _leading_eigenpairs([moments(pixels, pixels, 0, size) for pixels in sets], energy, max_order)
    return [_State(pixels, vectors) for pixels, (_, vectors) in zip(sets, spectra, strict=True)]


def _border_state(sides: list[_State], case: np.ndarray, tile: int) -> _State:
    """The parent state of a root of this case: the two sides that its tile touches, as seen from that tile.

    `case` holds the signs of the tile's (row, column) offset from the middle. Each neighbour lies one tile
    back along one axis. Where the sign is 0 there is no neighbour, and that half of the state is zero.
    """
    pair = [sides[side] for side in facing_sides(case)]
    pixels = [side.pixels - tile * case * axis for side, axis in zip(pair, np.eye(2, dtype=int), strict=True)]
    bases = [side.basis * abs(step) for side, step in zip(pair, case, strict=True)]
    return _State(np.concatenate(pixels), scipy.linalg.block_diag(*bases))


def _basis_rows(state: _State, pixels: Pixels) -> np.ndarray:
    """The rows of the state's basis that belong to these pixels, which must all be among its own."""
    places = (pixels[:, None] == state.pixels).all(-1).argmax(1)
    n = state.basis.shape[1]
    return state.basis.reshape(len(state.pixels), -1, n)[places].reshape(-1, n)


def _fit_level(
    moments: Moments, pairs: list[tuple[_State, _State]], size: int, energy: float, in_time: bool
) -> Level:
    """Fit A, B and perhaps F for each (child, parent) pair of states of one level.

    A regresses the child on its parent, and B is a factor of the residual's covariance. F is the covariance
    of the whitened residual with itself one frame earlier. `size` is the side of the parent, or of a root.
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
    spectra = _leading_eigenpairs(residuals, energy, None)
    factors = np.array([vectors * np.sqrt(values) for values, vectors in spectra])
    if not in_time:
        return Level(np.array(descents), factors)  # type: ignore[arg-type]
    whiten = np.array([vectors / np.sqrt(values + RIDGE) for values, vectors in spectra])
    left, singular_values, right = np.linalg.svd(whiten.mT @ np.array(lagged) @ whiten)
    singular_values = np.minimum(singular_values, MOST_PERSISTENT)[:, None]
    # With F = U S V', the factor of Q = I - F F' is U sqrt(1 - S^2).
    dynamics = Dynamics((left * singular_values) @ right, left * np.sqrt(1 - singular_values**2))
    return Level(np.array(descents), factors, dynamics)  # type: ignore[arg-type]
