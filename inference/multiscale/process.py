"""The generative equations: (8) within a tile, and (12) from one tile to the next.

    v(s, t+1) = F v(s, t) + u          u ~ N(0, Q), and v(s, 0) ~ N(0, I)
    x(s, t)   = A x(parent, t) + B v(s, t)
    y(s, t)   = C x(s, t) + w          at the leaves, which hold each pixel once

The parent of a tile's root is made of the sides that it touches of two earlier tiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import precise
from dtprob.inference.multiscale.quadtree import CASES, LEAF, facing_sides, leaf_numbers, tiling

Grid = tuple[int, int]
"""The rows and columns of tiles."""


class Level(NamedTuple):
    """The matrices of one scale: a set for each quadrant, or at the root for each of `CASES`."""

    descent: Float[Array, "cases n n_parent"]
    """A, which predicts a node's state from its parent's."""
    innovation_factor: Float[Array, "cases n k"]
    """B, which maps the node's own source v to its state."""
    dynamics: Dynamics | None = None
    """F and a factor of Q, each (cases, k, k). Without them v is independent from frame to frame."""


class Tree(NamedTuple):
    levels: tuple[Level, ...]
    """From the root down."""
    sides: Float[Array, "4 m n_root"]
    """Reads x_Omega, the state of a tile's top, bottom, left or right, from its root."""
    loadings: Float[Array, "n_leaf 4 4 C"]
    """C, which maps a leaf's state to its pixels."""
    noise_variance: Float[Array, "C"]
    """The diagonal of R."""

    @property
    def tile(self) -> int:
        return LEAF << (len(self.levels) - 1)


def source_shapes(tree: Tree, grid: Grid) -> list[tuple[int, int]]:
    """The (nodes, k) of each level's v in one frame."""
    tiles = grid[0] * grid[1]
    return [(tiles * 4**d, level.innovation_factor.shape[-1]) for d, level in enumerate(tree.levels)]


def by_quadrant(matrices: Float[Array, "cases m k"], vectors: Float[Array, "T nodes k"]) -> Array:
    """Multiply each node's vector by its own quadrant's matrix, as one batched product."""
    (count, nodes, k), (cases, m, _) = vectors.shape, matrices.shape
    products = jnp.einsum("qmk,tqpk->tqpm", matrices, vectors.reshape(count, cases, nodes // cases, k))
    return products.reshape(count, nodes, m)


def _by_case(matrices: Array, vectors: Array, depth: int, grid: Grid) -> Array:
    if depth:
        return by_quadrant(matrices, vectors)
    ends = np.searchsorted(tiling(*grid).cases, np.arange(1, len(CASES)))
    parts = zip(matrices, jnp.split(vectors, ends, axis=1), strict=True)
    return jnp.concatenate([jnp.einsum("mk,tpk->tpm", m, part) for m, part in parts if part.size], axis=1)


@precise
def advance(
    tree: Tree, grid: Grid, previous: Sequence[Array], noise: Sequence[Array]
) -> list[Float[Array, "T nodes k"]]:
    """Each level's v in the frames that follow `previous`, driven by white noise."""
    sources = []
    for depth, (level, last, white) in enumerate(zip(tree.levels, previous, noise, strict=True)):
        if level.dynamics is not None:
            transition, factor = level.dynamics

            def step(v: Array, push: Array, f: Array = transition, d: int = depth) -> tuple[Array, Array]:
                v = _by_case(f, v[None], d, grid)[0] + push
                return v, v

            white = jax.lax.scan(step, last, _by_case(factor, white, depth, grid))[1]
        sources.append(white)
    return sources


@precise
def close_sources(tree: Tree, grid: Grid, drift: Sequence[Array], count: int) -> list[Array]:
    """The v to which `count` steps return, if from zero they lead to `drift`: v = F^count v + drift."""
    closed = []
    for depth, (level, end) in enumerate(zip(tree.levels, drift, strict=True)):
        if level.dynamics is not None:
            around = jnp.linalg.matrix_power(level.dynamics.transition, count)
            end = _by_case(jnp.linalg.inv(jnp.eye(around.shape[-1]) - around), end[None], depth, grid)[0]
        closed.append(end)
    return closed


def _roots(tree: Tree, grid: Grid, sources: Float[Array, "T tiles k"]) -> Float[Array, "T tiles n"]:
    """Equation (12), tile by tile. Only the sides' small states pass through the loop."""
    level, layout = tree.levels[0], tiling(*grid)
    pushes = _by_case(level.innovation_factor, sources, 0, grid)
    carried = jnp.einsum("smn,cnj->csmj", tree.sides, level.descent)
    facing = np.array([facing_sides(case) for case in CASES])[layout.cases]

    def grow(sides: Array, tile: tuple[Array, ...]) -> tuple[Array, Array]:
        number, case, neighbours, touched = tile
        parent = jnp.concatenate([sides[neighbours[i], touched[i]] for i in range(2)], axis=-1)
        return sides.at[number].add(jnp.einsum("smj,tj->stm", carried[case], parent)), parent

    innovations = jnp.einsum("smn,tpn->pstm", tree.sides, pushes)
    tiles = tuple(map(jnp.asarray, (np.arange(len(innovations)), layout.cases, layout.neighbours, facing)))
    _, parents = jax.lax.scan(grow, innovations, tiles)
    return pushes + _by_case(level.descent, parents.swapaxes(0, 1), 0, grid)


def inherit(descent: Float[Array, "cases n n_parent"], parents: Float[Array, "T nodes n_parent"]) -> Array:
    """A x(parent), for all children."""
    return jnp.einsum("qmn,tpn->tqpm", descent, parents).reshape(len(parents), -1, descent.shape[1])


@precise
def descend(tree: Tree, grid: Grid, sources: Sequence[Array]) -> list[Float[Array, "T nodes n"]]:
    """Each level's x, from its v. Linear in the area."""
    states = [_roots(tree, grid, sources[0])]
    for level, v in zip(tree.levels[1:], sources[1:], strict=True):
        states.append(inherit(level.descent, states[-1]) + by_quadrant(level.innovation_factor, v))
    return states


def join_leaves(leaves: Float[Array, "T leaves 4 4 C"], grid: Grid, depth: int) -> Float[Array, "T H W C"]:
    numbers = leaf_numbers(*grid, depth)
    return leaves[:, numbers].swapaxes(2, 3).reshape(len(leaves), LEAF * len(numbers), -1, leaves.shape[-1])


def split_leaves(tiles: Float[Array, "T S S C"]) -> Float[Array, "T leaves 4 4 C"]:
    """The inverse of `join_leaves`, for one tile."""
    count, side, _, channels = tiles.shape
    across = side // LEAF
    blocks = tiles.reshape(count, across, LEAF, across, LEAF, channels).swapaxes(2, 3)
    order = np.argsort(leaf_numbers(1, 1, across.bit_length() - 1), axis=None)
    return blocks.reshape(count, -1, LEAF, LEAF, channels)[:, order]


@precise
def paint(tree: Tree, grid: Grid, leaf_states: Float[Array, "T leaves n"]) -> Float[Array, "T H W C"]:
    return join_leaves(jnp.tensordot(leaf_states, tree.loadings, 1), grid, len(tree.levels) - 1)
