"""The Martin distance, from the principal angles between two observability subspaces.

A system's subspace holds every noise-free output that it can give over the horizon: the range of
(C, C A, ..., C A^(horizon - 1)). Only inner products of loadings are needed, so it is never formed.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# Directions with less than this share of a subspace's largest squared length are rounding errors.
RANK_CUTOFF = 1e-12
# Small angles need float64, so the loadings are converted this many columns at a time.
BLOCK = 2**14


def _responses(transition: Float[np.ndarray, "n pn"], horizon: int) -> Float[np.ndarray, "horizon n pn"]:
    """The state at each step, as a linear map of the first history."""
    n, size = transition.shape
    power, responses = np.eye(size), []
    for _ in range(horizon):
        responses.append(power[:n])
        power = np.concatenate([transition @ power, power[: size - n]])
    return np.stack(responses)


def _whitener(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    kept = values > RANK_CUTOFF * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def martin_distance(transitions: Sequence[np.ndarray], loadings: Sequence[np.ndarray], horizon: int) -> float:
    """sqrt(-sum log cos^2), for two (n, p n) transitions and their (n, N) loadings. On the host."""
    n, columns = loadings[0].shape
    gram = np.zeros((n + len(loadings[1]),) * 2)
    for start in range(0, columns, BLOCK):
        block = np.concatenate([rows[:, start : start + BLOCK] for rows in loadings], dtype=np.float64)
        gram += block @ block.T
    one, two = (_responses(transition, horizon) for transition in transitions)
    left, right = (
        _whitener((one.mT @ gram[:n, :n] @ one).sum(0)),
        _whitener((two.mT @ gram[n:, n:] @ two).sum(0)),
    )
    if not (left.size and right.size):
        return 0.0 if left.size == right.size else np.inf
    cosines = np.linalg.svd(left.T @ (one.mT @ gram[:n, n:] @ two).sum(0) @ right, compute_uv=False)
    with np.errstate(divide="ignore"):
        return float(np.sqrt(np.abs(2 * np.log(cosines.clip(max=1)).sum())))
