"""Dense linear algebra on state-sized matrices."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

P = ParamSpec("P")
R = TypeVar("R")

# 2**24 terms of the Lyapunov series: enough for any spectral radius that float32 can tell from 1.
DOUBLINGS = 24
# Ridges and floors are this many roundings of the quantity that they guard.
ROUNDINGS = 16


def precise(function: Callable[P, R]) -> Callable[P, R]:
    """Run every matrix product in `function` at full precision, which accelerators do not by default."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def symmetrise(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    return (matrix + matrix.mT) / 2


def _root_spectrum(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(jnp.maximum(values, 0)), vectors


@jax.custom_jvp
@precise
def psd_sqrt(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric square root of a covariance, which may be singular.

    Unlike a Cholesky factor it needs no jitter, and unlike `eigh` it has a derivative where
    eigenvalues repeat.
    """
    roots, vectors = _root_spectrum(matrix)
    return (vectors * roots) @ vectors.T


@psd_sqrt.defjvp
@precise
def _psd_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # S dS + dS S = dP is diagonal in the eigenbasis of S.
    roots, vectors = _root_spectrum(primals[0])
    sums = roots[:, None] + roots
    rotated = vectors.T @ symmetrise(tangents[0]) @ vectors
    tangent = rotated * jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return (vectors * roots) @ vectors.T, vectors @ tangent @ vectors.T


@precise
def solve_lyapunov(transition: Float[Array, "n n"], covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P = A P A' + Q for a stable A, by doubling the series sum_k A^k Q A'^k.

    It uses products alone, so it is differentiable and runs on every backend. O(n^3).
    """
    negligible = jnp.finfo(transition.dtype).eps ** 2

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        # Flushing keeps the powers out of the denormal range, where processors crawl.
        squared = power @ power
        squared = jnp.where(jnp.abs(squared).max() < negligible, 0, squared)
        return (squared, symmetrise(total + power @ total @ power.T)), None

    return jax.lax.scan(double, (transition, covariance), length=DOUBLINGS)[0][1]


def positive_qr(matrix: Float[Array, "... k n"]) -> tuple[Float[Array, "... k n"], Float[Array, "... n n"]]:
    """The thin QR factorisation, with the signs that make it unique."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r, axis1=-2, axis2=-1) < 0, -1, 1).astype(r.dtype)
    return q * signs[..., None, :], signs[..., None] * r


@jax.custom_jvp
def compress(wide: Float[Array, "n k"]) -> tuple[Float[Array, "n n"], Float[Array, "k n"]]:
    """Write M, with k >= n, as S Q' with orthonormal columns in Q, so that S S' = M M'.

    Any rotation of S would do as well. The derivative uses that freedom, and so needs no inverse:
    it exists where M is singular, which that of QR does not. Do not rely on S being triangular.
    """
    q, r = positive_qr(wide.T)
    return r.T, q


@compress.defjvp
@precise
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    square, basis = compress(primals[0])
    d_square = tangents[0] @ basis
    # The basis's derivative needs full rank. See `lds.derivatives` for how it is avoided.
    d_basis = jnp.linalg.solve(square, tangents[0] - d_square @ basis.T).T
    return (square, basis), (d_square, d_basis)


def solve_normal_equations(gram: Float[Array, "m m"], right: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """gram^-1 right, in any units, with the faintest ridge. A variable that is always zero gets zero."""
    diagonal = jnp.diagonal(gram)
    scales = jnp.where(diagonal > 0, diagonal, 1)[:, None] ** -0.5
    ridge = ROUNDINGS * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    return scales * jnp.linalg.solve(scales * gram * scales.T + ridge, scales * right)


def log_det_triangular(matrix: Float[Array, "... n n"]) -> Float[Array, "..."]:
    return jnp.log(jnp.diagonal(matrix, axis1=-2, axis2=-1)).sum(-1)


@precise
def column_sum(data: Float[Array, "T ..."]) -> Float[Array, "..."]:
    """The sum over the first axis, as a product: XLA's CPU reduction along it is ten times slower."""
    return jnp.tensordot(jnp.ones(len(data), data.dtype), data, 1)


def covariance_factor(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """S with S S' = `covariance`, which may be singular. It is accurate whatever each variable's unit."""
    variances = jax.lax.stop_gradient(jnp.diagonal(covariance))
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    return scales[:, None] * psd_sqrt(covariance / scales[:, None] / scales)
