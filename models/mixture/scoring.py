"""The log density of patches under each component: of tiles under any mask, and of a sliding window at speed.

For a whole patch that density is a quadratic, which depends on each step only through its power and n + 1
projections. `tables` reads the quadratic off `LinearDynamicalSystem.log_prob`, once. After that a frame costs
two matrix products, and overlapping patches share the first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob.core.tracing import map_in_turn
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem
from dtprob.models.mixture.patches import Patch, sliding_squares

# Tiles that share a mask are scored this many at a time.
BATCH = 256


class Tables(NamedTuple):
    """log p(patch) = constant - power / (2 noise) + z[-1] + |z[:-1]|^2 / 2, for z = form @ projections."""

    basis: Float[Array, "K n+1 N"]
    form: Float[Array, "K Ln+1 L(n+1)"]
    constant: Float[Array, "K"]
    noise_variance: Float[Array, "K"]


@partial(jax.jit, static_argnames="steps")
def tables(systems: LinearSystem, steps: int) -> Tables:
    """For K systems, each with one noise variance for all its values."""

    def one(system: LinearSystem) -> Tables:
        (n, width), noise = system.loadings.shape, system.noise_variance[0]
        basis, triangle = jnp.linalg.qr(system.loadings.T / jnp.sqrt(noise))
        # Within the span of the loadings, and in units of the noise, a step has n values. The rest is noise.
        within = system._replace(loadings=triangle.T, noise_variance=1.0, mean=0.0)
        reduced = LinearDynamicalSystem(**within._asdict(), num_steps=steps, observed=True)
        centre = system.mean / jnp.sqrt(noise)

        def quadratic(projections: Array) -> Array:
            rows = projections.reshape(steps, n + 1)
            inside = rows[:, :n] - centre @ basis
            return reduced.log_prob(inside) + (inside**2).sum() / 2 + rows[:, n].sum()

        zero = jnp.zeros(steps * (n + 1), noise.dtype)
        (at_zero, slope), along = jax.linearize(jax.value_and_grad(quadratic), zero)
        values, vectors = jnp.linalg.eigh(jax.vmap(along)(jnp.eye(len(zero), dtype=zero.dtype))[1])
        root = (vectors * jnp.sqrt(values.clip(0)))[:, steps:].T
        rest = (width - n) * jnp.log(2 * jnp.pi) + width * jnp.log(noise) + centre @ centre
        projection = jnp.concatenate([basis.T, centre[None]]) / jnp.sqrt(noise)
        return Tables(projection, jnp.concatenate([root, slope[None]]), at_zero - steps * rest / 2, noise)

    with jax.default_matmul_precision("highest"):
        return jax.lax.map(one, systems)


@partial(jax.jit, static_argnames=("patch", "stride"))
def sliding_log_densities(
    table: Tables, deviations: Float[Array, "T H W C"], patch: Patch, stride: int
) -> Float[Array, "T-L+1 K windows"]:
    """Of the patch that starts at each frame and each window. O(K n (N + L^2 n)) for each."""
    (count, rows, width), steps = table.basis.shape, patch[0]

    def project(frame: Array) -> tuple[Array, Array]:
        squares = sliding_squares(frame, patch, stride)
        projections = jnp.matmul(table.basis.reshape(-1, width), squares, precision="highest")
        return projections.reshape(count, rows, -1), jnp.ones(width, frame.dtype) @ squares**2

    # The last L frames' projections stay where they were put, in a ring. The form turns instead.
    forms = jnp.stack([jnp.roll(table.form, rows * (turn + 1), -1) for turn in range(steps)])

    def advance(
        ring: tuple[Array, Array], numbered: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        slot, (projections, power) = numbered[0] % steps, project(numbered[1])
        held = jax.lax.dynamic_update_slice_in_dim(ring[0], projections, slot * rows, 1)
        powers = ring[1].at[slot].set(power)
        z = jnp.matmul(forms[slot], held, precision="highest")
        explained = z[:, -1] + sum(z[:, row] ** 2 for row in range(z.shape[1] - 1)) / 2
        return (held, powers), table.constant[:, None] - sum(powers) / (
            2 * table.noise_variance[:, None]
        ) + explained

    windows = jax.eval_shape(project, deviations[0])[1].size
    empty = (
        jnp.zeros((count, steps * rows, windows), deviations.dtype),
        jnp.zeros((steps, windows), deviations.dtype),
    )
    return jax.lax.scan(advance, empty, (jnp.arange(len(deviations)), deviations))[1][steps - 1 :]


@jax.jit
def _masked(
    systems: LinearSystem, tiles: Float[Array, "B S L N"], known: Bool[Array, "B L N"]
) -> Float[Array, "B S K"]:
    def batch(series: Array, mask: Array) -> Array:
        def one(system: LinearSystem) -> Array:
            return LinearDynamicalSystem(**system._asdict(), num_steps=len(mask), observed=mask).log_prob(
                series
            )

        return jax.lax.map(one, systems).T

    return map_in_turn(batch, tiles, known)


def tile_log_densities(
    systems: LinearSystem, tiles: Any, known: Bool[np.ndarray, "S L N"]
) -> Float[Array, "S K"]:
    """The exact density of each tile's known values. Tiles with the same mask share their covariances."""
    packed = np.packbits(known.reshape(len(known), -1), axis=1)
    pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    order, size = np.argsort(pattern, kind="stable"), min(BATCH, len(known))
    batches = [
        members[first : first + size]
        for members in np.split(order, np.cumsum(np.bincount(pattern))[:-1])
        for first in range(0, len(members), size)
    ]
    members = np.array([np.resize(batch, size) for batch in batches])
    scores = _masked(systems, tiles[members], known[members[:, 0]])
    places = np.concatenate([number * size + np.arange(len(batch)) for number, batch in enumerate(batches)])
    return scores.reshape(members.size, -1)[places[np.argsort(order)]]
