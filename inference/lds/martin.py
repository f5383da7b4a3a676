"""The Martin distance between two linear systems, which does not depend on the bases of their states.

A system has a state of n entries that follows an autoregression of p lags, with the `transition` A. Its
output is the N values C' x_t, where C is the `loadings`. A *history* stacks the last p states, newest first.

A system's observability subspace holds every noise-free output that it can give over a horizon. For one lag
that is the range of the matrices C', C' A, ..., C' A^(horizon - 1), stacked. With the principal angles
theta_i between the two systems' subspaces,

    distance^2 = -sum_i log cos^2 theta_i

The stacked matrices have horizon x N rows, and are never formed. The angles depend only on their inner
products, which follow from those of the loadings.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# Directions with less than this share of a subspace's largest squared length are rounding errors.
RANK_CUTOFF = 1e-12
# Small angles need float64. The loadings are converted this many columns at a time, to bound the memory.
BLOCK_COLUMNS = 2**14


def _responses(transition: Float[np.ndarray, "n pn"], horizon: int) -> Float[np.ndarray, "horizon n pn"]:
    """Return the noise-free state at each step, as a linear map of the first history."""
    n, size = transition.shape
    power, responses = np.eye(size), []
    for _ in range(horizon):
        responses.append(power[:n])
        # Multiply by the companion matrix: predict a new state, and drop the oldest.
        power = np.concatenate([transition @ power, power[: size - n]])
    return np.stack(responses)


def _orthonormaliser(gram: Float[np.ndarray, "pn pn"]) -> Float[np.ndarray, "pn rank"]:
    """Return W such that the columns of O W are an orthonormal basis of the range of O, given O'O."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > RANK_CUTOFF * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _joint_gram(loadings: Sequence[np.ndarray]) -> np.ndarray:
    """Return the inner products among the rows of both systems' loadings, in float64."""
    n, columns = loadings[0].shape
    gram = np.zeros((n + len(loadings[1]),) * 2)
    for start in range(0, columns, BLOCK_COLUMNS):
        block = np.concatenate(
            [rows[:, start : start + BLOCK_COLUMNS] for rows in loadings], dtype=np.float64
        )
        gram += block @ block.T
    return gram


def martin_distance(transitions: Sequence[np.ndarray], loadings: Sequence[np.ndarray], horizon: int) -> float:
    """Compute the distance on the host, from two systems' (n, p n) transitions and (n, N) loadings."""
    n = len(loadings[0])
    gram = _joint_gram(loadings)
    first, second = (_responses(transition, horizon) for transition in transitions)
    # A system's stacked matrix O has the block C' R_t for each of its responses R_t. So O_1' O_2 is the sum
    # over t of R_1t' (C_1 C_2') R_2t, and likewise for each system with itself.
    left = _orthonormaliser((first.mT @ gram[:n, :n] @ first).sum(0))
    right = _orthonormaliser((second.mT @ gram[n:, n:] @ second).sum(0))
    if not (left.size and right.size):
        # A system whose output is always zero has no subspace, and is close only to another such system.
        return 0.0 if left.size == right.size else np.inf
    cross = (first.mT @ gram[:n, n:] @ second).sum(0)
    cosines = np.linalg.svd(left.T @ cross @ right, compute_uv=False)
    with np.errstate(divide="ignore"):  # a right angle gives an infinite distance
        return float(np.sqrt(np.abs(2 * np.log(cosines.clip(max=1)).sum())))
