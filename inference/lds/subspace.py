"""Principal components of a wide (T, N) series, through the T x T Gram matrix of its rows.

A row is one of T steps, such as a frame, and a column is one of the N values through time. The components'
scores are called *states*, since they serve as those of a linear dynamical system. A column's *loadings* are
its coefficients on them.

The Gram matrix is a sum over blocks of columns, and each column's loadings depend on that column alone. So
the data never has to be in floating point all at once. It costs O(T^2 N + T^3).

For a long series, subspace iteration finds the r leading components without forming the Gram matrix. That
costs O(T r (N + r)).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from dtprob.core.tracing import array_module
from dtprob.inference.linalg import at_full_precision, sum_first_axis

# A float32 Gram matrix cannot resolve components below this share of the total variance.
RESOLUTION = 1e-6
# Subspace iteration carries this many more vectors than it keeps, which makes the kept ones converge faster.
SPARE_VECTORS = 32
# It multiplies them by the Gram matrix this many times. Each product is a pass over the data.
SUBSPACE_ITERATIONS = 3

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


class Components(NamedTuple):
    """The r leading principal components of a series."""

    states: Float[np.ndarray, "T r"]
    """The scores, with zero mean and identity covariance."""
    variances: Float[np.ndarray, "r"]
    """The variance that each component explains, in falling order. `leading_components` appends one more
    entry, for all the variance that they leave unexplained."""


class Projection(NamedTuple):
    """The regression of each column of a series on the states."""

    mean: Float[Array, "N"]
    loadings: Float[Array, "n N"]
    residual_variance: Float[Array, "N"]


@jax.jit
@at_full_precision
def centred_gram(data: Float[Array, "T N"]) -> Float[Array, "T T"]:
    """Return the inner products of the rows, after each column's mean is subtracted."""
    # Subtracting the first row removes the bulk of the mean, and makes a constant column exactly zero. The
    # rest of the centring is cheaper on the Gram matrix than on the data.
    shifted = data - data[0]
    gram = shifted @ shifted.T
    return gram - gram.mean(0) - gram.mean(1, keepdims=True) + gram.mean()


def spectrum(gram: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """Return the `count` largest eigenvalues of a Gram matrix, largest first, and their eigenvectors."""
    values, vectors = array_module(gram).linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def with_fixed_signs(vectors: AnyArray) -> AnyArray:
    """Flip each column so that its entry of largest magnitude is positive.

    An eigenvector's sign is arbitrary, and fixing it gives the same fit on every platform.
    """
    xp = array_module(vectors)
    return vectors * xp.sign(xp.take_along_axis(vectors, xp.abs(vectors).argmax(0)[None], 0))


def components_of_gram(gram: Float[np.ndarray, "T T"]) -> Components:
    """Find all T - 1 components from the Gram matrix of centred data."""
    count = len(gram)
    # The constant vector is an eigenvector with the eigenvalue 0, and must be left out. Subtracting a
    # constant from every entry makes that eigenvalue the only negative one. All other eigenvectors are then
    # orthogonal to it, and so have zero mean, even those whose eigenvalue is 0 too.
    offset = (np.trace(gram) or 1) / count  # moves that eigenvalue to -trace, or to -1 for constant data
    values, vectors = spectrum(gram - offset, count - 1)
    return _components(vectors, values)


def components_of_data(data: Float[np.ndarray, "T N"]) -> Components:
    """Find all N components by a thin SVD, which is cheaper when there are fewer columns than rows."""
    vectors, singular_values, _ = np.linalg.svd(data - data.mean(0), full_matrices=False)
    return _components(vectors, singular_values**2)


@jax.jit
@at_full_precision
def gram_product(
    data: Float[Array, "T N"], vectors: Float[Array, "T r"]
) -> tuple[Float[Array, "T r"], Array]:
    """Multiply the vectors by the centred Gram matrix, without forming it. Also return its trace."""
    shifted = data - data[0]  # as in `centred_gram`
    centred = shifted - sum_first_axis(shifted) / len(data)
    return centred @ (centred.T @ vectors), sum_first_axis(centred**2).sum()


def leading_components(
    product: Callable[[np.ndarray], tuple[np.ndarray, float]], count: int, rank: int
) -> Components:
    """Find the `rank` leading components of a series of `count` rows, by randomised subspace iteration.

    `product(vectors)` must return the results of `gram_product`, summed over all blocks of columns.
    """
    num_vectors = min(rank + SPARE_VECTORS, count - 1)
    # The seed is fixed so that a fit needs no key and always gives the same result.
    iterate = np.random.default_rng(0).standard_normal((count, num_vectors), np.float32)
    for _ in range(SUBSPACE_ITERATIONS):
        # The vectors are made orthogonal to a constant one, so that they all have zero mean, even those that
        # the data does not determine.
        with_constant = np.column_stack([np.ones(count), iterate])
        orthonormal, _ = scipy.linalg.qr(with_constant, overwrite_a=True, mode="economic", check_finite=False)
        basis = orthonormal[:, 1:]
        iterate, trace = product(basis)
    values, vectors = spectrum(basis.T @ iterate, rank)
    states, variances = _components(basis @ vectors, values)
    return Components(states, np.append(variances, max(trace / count - variances.sum(), 0)))


def _components(vectors: np.ndarray, squared_norms: np.ndarray) -> Components:
    """Scale unit eigenvectors of the Gram matrix, and their eigenvalues, to scores and variances."""
    count = len(vectors)
    return Components(with_fixed_signs(vectors) * np.sqrt(count), squared_norms.clip(0) / count)


def order_for_energy(variances: Float[np.ndarray, "r"], energy: float) -> int:
    """Return the smallest number of components, at least 1, that hold the share `energy` of the variance."""
    wanted = min(energy, 1 - RESOLUTION) * variances.sum()  # the last RESOLUTION of it is rounding error
    return int(np.searchsorted(np.cumsum(variances), wanted)) + 1


@jax.jit
@at_full_precision
def project(data: Float[Array, "T N"], states: Float[Array, "T n"]) -> Projection:
    """Regress each column on a constant and on states that have zero mean and identity covariance.

    These regressors are orthonormal, so the coefficients are plain inner products.
    """
    shifted = data - data[0]  # as in `centred_gram`; the first row is added back to the mean
    basis = jnp.pad(states, ((0, 0), (1, 0)), constant_values=1)
    coefficients = (basis.T / len(data)) @ shifted
    residual = sum_first_axis(shifted**2) / len(data) - sum_first_axis(coefficients**2)
    return Projection(data[0] + coefficients[0], coefficients[1:], jnp.maximum(residual, 0))
