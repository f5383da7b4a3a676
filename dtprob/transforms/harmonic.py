"""The smoothest fill of a hole in pictures: each missing pixel is the mean of its four neighbours."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float


def _path_laplacian(length: int) -> scipy.sparse.sparray:
    """Build the graph Laplacian of a line of pixels, whose ends have only one neighbour."""
    differences = scipy.sparse.eye_array(length - 1, length, k=1) - scipy.sparse.eye_array(length - 1, length)
    return differences.T @ differences


def fill_harmonic(
    pictures: Float[np.ndarray, "K H W"], hole: Bool[np.ndarray, "H W"]
) -> Float[np.ndarray, "K H W"]:
    """Fill the same hole in K pictures by solving Laplace's equation with SciPy.

    One sparse LU factorisation serves all the pictures. Some pixel must lie outside the hole.
    """
    height, width = hole.shape
    inside = hole.ravel()
    laplacian_rows = scipy.sparse.kronsum(_path_laplacian(width), _path_laplacian(height), "csr")[inside]
    flat = pictures.reshape(len(pictures), -1).astype(np.float64)
    factors = scipy.sparse.linalg.splu(laplacian_rows[:, inside].tocsc())
    boundary_terms = -laplacian_rows[:, ~inside] @ flat[:, ~inside].T
    flat[:, inside] = factors.solve(boundary_terms).T
    return flat.reshape(pictures.shape)
