"""The smoothest fill of a hole in pictures: each missing pixel is the mean of its four neighbours."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float


def _path_laplacian(length: int) -> scipy.sparse.sparray:
    steps = scipy.sparse.eye_array(length - 1, length, k=1) - scipy.sparse.eye_array(length - 1, length)
    return steps.T @ steps


def fill_harmonic(
    pictures: Float[np.ndarray, "K H W"], hole: Bool[np.ndarray, "H W"]
) -> Float[np.ndarray, "K H W"]:
    """Solve Laplace's equation in the hole, on the host. Some pixel must lie outside it."""
    height, width = hole.shape
    inside = hole.ravel()
    rows = scipy.sparse.kronsum(_path_laplacian(width), _path_laplacian(height), "csr")[inside]
    flat = pictures.reshape(len(pictures), -1).astype(np.float64)
    flat[:, inside] = (
        scipy.sparse.linalg.splu(rows[:, inside].tocsc()).solve(-rows[:, ~inside] @ flat[:, ~inside].T).T
    )
    return flat.reshape(pictures.shape)
