"""Principal components of T long vectors, through their T x T Gram matrix.

The Gram matrix is a sum over blocks of columns, and each column's loadings depend on that column
alone, so the data never has to be in floating point all at once. O(T^2 N + T^3) for N columns.
For long series, subspace iteration finds r of them without forming that matrix, in O(T r (N + r)).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from dtprob.core.tracing import array_module
from dtprob.inference.linalg import column_sum, precise

# A float32 Gram matrix cannot resolve components below this share of the total variance.
RESOLUTION = 1e-6
# Subspace iteration carries this many more vectors than it keeps, through this many products.
SPARE_VECTORS, PRODUCTS = 32, 3


class Components(NamedTuple):
    states: Float[np.ndarray, "T r"]
    """The scores, with zero mean and identity covariance."""
    variances: Float[np.ndarray, "r"]
    """What each component explains, in falling order. One more entry may hold all that they leave."""


class Projection(NamedTuple):
    mean: Float[Array, "N"]
    loadings: Float[Array, "n N"]
    residual_variance: Float[Array, "N"]


@jax.jit
@precise
def centred_gram(data: Float[Array, "T N"]) -> Float[Array, "T T"]:
    # Measuring from the first row removes the bulk of the mean, and makes a constant column exactly
    # zero. The rest of the centring is cheaper on the product.
    shifted = data - data[0]
    gram = shifted @ shifted.T
    return gram - gram.mean(0) - gram.mean(1, keepdims=True) + gram.mean()


def spectrum(gram: Float[Array | np.ndarray, "k k"], count: int) -> tuple[Any, Any]:
    """The `count` largest eigenvalues of a Gram matrix, in falling order, and their vectors. NumPy or JAX."""
    values, vectors = array_module(gram).linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def with_fixed_signs(vectors: Float[Array | np.ndarray, "k count"]) -> Any:
    """An eigenvector's sign is arbitrary. Making its largest entry positive gives one fit everywhere."""
    xp = array_module(vectors)
    return vectors * xp.sign(xp.take_along_axis(vectors, xp.abs(vectors).argmax(0)[None], 0))


def components_of_gram(gram: Float[np.ndarray, "T T"]) -> Components:
    """All T - 1 components, from the Gram matrix of centred data."""
    count = len(gram)
    # The constant vector is an eigenvector. Sending its eigenvalue below zero sets it apart from
    # the other null vectors, so that those have zero mean too.
    values, vectors = spectrum(gram - (np.trace(gram) or 1) / count, count - 1)
    return _components(vectors, values)


def components_of_data(data: Float[np.ndarray, "T N"]) -> Components:
    """All N components, by a thin SVD: the cheaper way when there are fewer columns than rows."""
    vectors, singular_values, _ = np.linalg.svd(data - data.mean(0), full_matrices=False)
    return _components(vectors, singular_values**2)


@jax.jit
@precise
def gram_product(
    data: Float[Array, "T N"], vectors: Float[Array, "T r"]
) -> tuple[Float[Array, "T r"], Array]:
    """The centred Gram matrix times the vectors, and its trace."""
    shifted = data - data[0]
    centred = shifted - column_sum(shifted) / len(data)
    return centred @ (centred.T @ vectors), column_sum(centred**2).sum()


def leading_components(
    product: Callable[[np.ndarray], tuple[np.ndarray, float]], count: int, rank: int
) -> Components:
    """The first `rank` of `count` rows' components. `product` is `gram_product`, summed over all columns."""
    image = np.random.default_rng(0).standard_normal(
        (count, min(rank + SPARE_VECTORS, count - 1)), np.float32
    )
    for _ in range(PRODUCTS):
        # The constant comes first, so that all other vectors have zero mean, even those that the data leaves
        # open.
        with_constant = np.column_stack([np.ones(count), image])
        basis = scipy.linalg.qr(with_constant, overwrite_a=True, mode="economic", check_finite=False)[0][
            :, 1:
        ]
        image, total = product(basis)
    values, vectors = spectrum(basis.T @ image, rank)
    states, variances = _components(basis @ vectors, values)
    return Components(states, np.append(variances, max(total / count - variances.sum(), 0)))


def _components(vectors: np.ndarray, squared_norms: np.ndarray) -> Components:
    count = len(vectors)
    return Components(with_fixed_signs(vectors) * np.sqrt(count), squared_norms.clip(0) / count)


def order_for_energy(variances: Float[np.ndarray, "r"], energy: float) -> int:
    """The fewest components, at least one, that hold the share `energy` of the variance."""
    wanted = min(energy, 1 - RESOLUTION) * variances.sum()
    return int(np.searchsorted(np.cumsum(variances), wanted)) + 1


@jax.jit
@precise
def project(data: Float[Array, "T N"], states: Float[Array, "T n"]) -> Projection:
    """Regress each column on whitened states."""
    shifted = data - data[0]
    basis = jnp.pad(states, ((0, 0), (1, 0)), constant_values=1)
    coefficients = (basis.T / len(data)) @ shifted
    residual = column_sum(shifted**2) / len(data) - column_sum(coefficients**2)
    return Projection(data[0] + coefficients[0], coefficients[1:], jnp.maximum(residual, 0))
