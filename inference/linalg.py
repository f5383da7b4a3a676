"""Dense linear algebra on small matrices, such as the covariance of a hidden state.

A *factor* of a covariance P is any matrix S with S S' = P, where ' is the transpose. Covariances here are
often singular, and must still be differentiated, so several functions have derivative rules of their own.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# How many times a matrix is squared to reach a high power. 2**24 terms of the Lyapunov series are enough for
# any spectral radius that float32 can tell from 1.
DOUBLINGS = 24
# A ridge or a floor that guards a quantity against rounding error is ROUNDINGS * machine epsilon * quantity.
ROUNDINGS = 16


def at_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run every matrix product in `function` at full precision, which accelerators do not by default."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def symmetrise(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    return (matrix + matrix.mT) / 2


def _root_spectrum(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """Return the square roots of the eigenvalues, and the eigenvectors. A negative eigenvalue counts as 0."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(jnp.maximum(values, 0)), vectors


@jax.custom_jvp
@at_full_precision
def psd_sqrt(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the symmetric square root of a covariance, which may be singular.

    Unlike a Cholesky factor it needs no jitter, and unlike `eigh` it has a derivative where
    eigenvalues repeat.
    """
    roots, vectors = _root_spectrum(matrix)
    return (vectors * roots) @ vectors.T


@psd_sqrt.defjvp
@at_full_precision
def _psd_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate S S = P, which gives S dS + dS S = dP, and solve for dS.

    In the eigenbasis of S, entry (i, j) of dS is that of dP divided by the sum of roots i and j. Where both
    roots are 0 there is no derivative, and the entry is set to 0.
    """
    roots, vectors = _root_spectrum(primals[0])
    sums = roots[:, None] + roots
    rotated = vectors.T @ symmetrise(tangents[0]) @ vectors
    tangent = rotated * jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return (vectors * roots) @ vectors.T, vectors @ tangent @ vectors.T


@at_full_precision
def solve_lyapunov(transition: Float[Array, "n n"], covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Solve P = A P A' + Q for P, given a stable transition A and a covariance Q. It costs O(n^3).

    P is the series sum_k A^k Q A'^k, and each iteration doubles the number of terms that are summed. This
    needs only matrix products, so it is differentiable and runs on every backend.
    """
    negligible = jnp.finfo(transition.dtype).eps ** 2

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        squared = power @ power
        # A negligible power is set to zero before it becomes denormal, which would make arithmetic slow.
        squared = jnp.where(jnp.abs(squared).max() < negligible, 0, squared)
        return (squared, symmetrise(total + power @ total @ power.T)), None

    (_, total), _ = jax.lax.scan(double, (transition, covariance), length=DOUBLINGS)
    return total


def positive_qr(matrix: Float[Array, "... k n"]) -> tuple[Float[Array, "... k n"], Float[Array, "... n n"]]:
    """Return the thin QR factorisation in which no diagonal entry of R is negative, which makes it unique."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1) < 0, -1, 1).astype(r.dtype)
    return q * signs[..., None, :], signs[..., None] * r


@jax.custom_jvp
def compress(wide: Float[Array, "n k"]) -> tuple[Float[Array, "n n"], Float[Array, "k n"]]:
    """Reduce a wide factor M, with k >= n columns, to a square factor S of the same covariance.

    Return S and a basis Q with orthonormal columns, such that M = S Q' and hence S S' = M M'.

    Any rotation of S would do as well. The derivative of S uses that freedom to avoid an inverse, so unlike
    the derivative of QR it exists where M is singular. For that reason, do not rely on S being triangular.
    """
    q, r = positive_qr(wide.T)
    return r.T, q


@compress.defjvp
@at_full_precision
def _compress_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    square, basis = compress(primals[0])
    # Differentiating M = S Q' gives dM = dS Q' + S dQ'. The rotation is chosen so that Q' dQ = 0, and then
    # dS = dM Q.
    d_square = tangents[0] @ basis
    # dQ needs the inverse of S, so it exists only at full rank. Where S may be singular, `lds.derivatives`
    # differentiates other formulas, which do not use Q.
    d_basis = jnp.linalg.solve(square, tangents[0] - d_square @ basis.T).T
    return (square, basis), (d_square, d_basis)


def solve_normal_equations(gram: Float[Array, "m m"], right: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """Return gram^-1 right, for a Gram matrix that may be singular.

    The matrix is scaled to a unit diagonal, so that the variables' units do not matter, and is given a ridge
    of the size of its rounding error. A variable that is always zero gets the coefficient zero.
    """
    diagonal = jnp.diagonal(gram)
    scales = jnp.where(diagonal > 0, diagonal, 1)[:, None] ** -0.5
    ridge = ROUNDINGS * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    return scales * jnp.linalg.solve(scales * gram * scales.T + ridge, scales * right)


def log_det_triangular(matrix: Float[Array, "... n n"]) -> Float[Array, "..."]:
    """Return the log determinant of a triangular matrix whose diagonal is positive."""
    return jnp.log(jnp.diagonal(matrix, axis1=-2, axis2=-1)).sum(-1)


@at_full_precision
def sum_first_axis(data: Float[Array, "T ..."]) -> Float[Array, "..."]:
    """Sum over the first axis, by a product with ones. XLA's CPU reduction along it is ten times slower."""
    return jnp.tensordot(jnp.ones(len(data), data.dtype), data, 1)


def covariance_factor(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return a factor S with S S' = `covariance`, which may be singular.

    The square root is taken of the correlation matrix, so it is accurate whatever each variable's unit.
    """
    # The scales cancel from S S', so they need no derivative.
    variances = jax.lax.stop_gradient(jnp.diagonal(covariance))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    return scales[:, None] * psd_sqrt(covariance / scales[:, None] / scales)
