"""The generative equations of Doretto, Jones and Soatto (2004): (8) within a tile, and (12) between tiles.

    v(s, t+1) = F v(s, t) + u          u ~ N(0, Q), and v(s, 0) ~ N(0, I)
    x(s, t)   = A x(parent, t) + B v(s, t)
    y(s, t)   = C x(s, t) + w          w ~ N(0, R), at the leaves, which hold each pixel once

The plane is covered by square *tiles*, each a quadtree. Its node s has in frame t a *state* x of n values,
and a *source* v of k values, the paper's name for the noise that drives x. y is a leaf's 4 x 4 pixels.

Tiles are generated outwards from the middle. The parent of a tile's root is made of the sides that it touches
of two earlier tiles, its *inward neighbours*. A level has one set of matrices for each *case*. At the root,
that is the direction in which the tile lies from the middle, and below it, the node's quadrant.

A level's nodes are listed case by case. In shapes, T counts frames, S is a tile's side, and C the channels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import at_full_precision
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
    """The parameters of the process, which all tiles share."""

    levels: tuple[Level, ...]
    """The matrices of each scale, from the root down."""
    sides: Float[Array, "4 m n_root"]
    """Maps a root's x to the m-dimensional state of its tile's top, bottom, left or right side, which is
    x_Omega in (12)."""
    loadings: Float[Array, "n_leaf 4 4 C"]
    """C, which maps a leaf's state to its pixels."""
    noise_variance: Float[Array, "C"]
    """The diagonal of R, which is the same at every pixel."""

    @property
    def tile(self) -> int:
        """The side of a tile, in pixels."""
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
    """Multiply each node's vector by the matrix of its quadrant, or at depth 0 by that of its tile's case."""
    if depth:
        return by_quadrant(matrices, vectors)
    case_starts = np.searchsorted(tiling(*grid).cases, np.arange(1, len(CASES)))
    parts = zip(matrices, jnp.split(vectors, case_starts, axis=1), strict=True)
    return jnp.concatenate([jnp.einsum("mk,tpk->tpm", m, part) for m, part in parts if part.size], axis=1)


@at_full_precision
def advance(
    tree: Tree, grid: Grid, previous: Sequence[Array], noise: Sequence[Array]
) -> list[Float[Array, "T nodes k"]]:
    """Run each level's v on from the frame `previous`, driven by white noise of shape (T, nodes, k).

    A level without dynamics returns its noise.
    """
    sources = []
    for depth, (level, last, white) in enumerate(zip(tree.levels, previous, noise, strict=True)):
        if level.dynamics is not None:
            transition, factor = level.dynamics

            # The default arguments bind this level's values of the loop's variables.
            def step(
                v: Array, innovation: Array, transition: Array = transition, depth: int = depth
            ) -> tuple[Array, Array]:
                v = _by_case(transition, v[None], depth, grid)[0] + innovation
                return v, v

            sources.append(jax.lax.scan(step, last, _by_case(factor, white, depth, grid))[1])
        else:
            sources.append(white)
    return sources


@at_full_precision
def close_sources(tree: Tree, grid: Grid, drift: Sequence[Array], count: int) -> list[Array]:
    """Return each level's v at the start of a seamless loop, to which it returns after `count` frames.

    `drift` is the v that the loop's noise leads to from zero, so the result solves v = F^count v + drift.
    """
    closed = []
    for depth, (level, end) in enumerate(zip(tree.levels, drift, strict=True)):
        if level.dynamics is not None:
            whole_loop = jnp.linalg.matrix_power(level.dynamics.transition, count)
            end = _by_case(
                jnp.linalg.inv(jnp.eye(whole_loop.shape[-1]) - whole_loop), end[None], depth, grid
            )[0]
        closed.append(end)
    return closed


def _roots(tree: Tree, grid: Grid, sources: Float[Array, "T tiles k"]) -> Float[Array, "T tiles n"]:
    """The state of each tile's root, from its v, by equation (12).

    A root depends on the sides of its inward neighbours, so the tiles are visited in turn. Only the sides'
    small states pass through that loop, and the roots are then computed together.
    """
    level = tree.levels[0]
    layout = tiling(*grid)
    root_innovations = _by_case(level.innovation_factor, sources, 0, grid)
    # In the products, s is a side, c a case, p a tile and t a frame. The rest are dimensions of states.
    sides_from_parent = jnp.einsum("smn,cnj->csmj", tree.sides, level.descent)
    facing = np.array([facing_sides(case) for case in CASES])[layout.cases]

    def add_tile(side_states: Array, tile: tuple[Array, ...]) -> tuple[Array, Array]:
        """Add to a tile's four sides what its parent state predicts, and also return that parent state.

        A tile that lacks a neighbour reads its own side instead, for which its A is zero.
        """
        number, case, neighbours, touched = tile
        parent = jnp.concatenate([side_states[neighbours[i], touched[i]] for i in range(2)], axis=-1)
        return side_states.at[number].add(jnp.einsum("smj,tj->stm", sides_from_parent[case], parent)), parent

    side_innovations = jnp.einsum("smn,tpn->pstm", tree.sides, root_innovations)
    tiles = tuple(
        map(jnp.asarray, (np.arange(len(side_innovations)), layout.cases, layout.neighbours, facing))
    )
    _, parents = jax.lax.scan(add_tile, side_innovations, tiles)
    return root_innovations + _by_case(level.descent, parents.swapaxes(0, 1), 0, grid)


def inherit(descent: Float[Array, "cases n n_parent"], parents: Float[Array, "T nodes n_parent"]) -> Array:
    """Predict every child's state from its parent's, as A x(parent)."""
    return jnp.einsum("qmn,tpn->tqpm", descent, parents).reshape(len(parents), -1, descent.shape[1])


@at_full_precision
def descend(tree: Tree, grid: Grid, sources: Sequence[Array]) -> list[Float[Array, "T nodes n"]]:
    """Compute each level's x from its v, from the roots down. The cost is linear in the area."""
    states = [_roots(tree, grid, sources[0])]
    for level, v in zip(tree.levels[1:], sources[1:], strict=True):
        states.append(inherit(level.descent, states[-1]) + by_quadrant(level.innovation_factor, v))
    return states


def join_leaves(leaves: Float[Array, "T leaves 4 4 C"], grid: Grid, depth: int) -> Float[Array, "T H W C"]:
    """Arrange the pixels of the leaves, which lie `depth` levels below the roots, into pictures."""
    numbers = leaf_numbers(*grid, depth)
    return leaves[:, numbers].swapaxes(2, 3).reshape(len(leaves), LEAF * len(numbers), -1, leaves.shape[-1])


def split_leaves(tiles: Float[Array, "T S S C"]) -> Float[Array, "T leaves 4 4 C"]:
    """The inverse of `join_leaves`, for one tile."""
    count, side, _, channels = tiles.shape
    across = side // LEAF
    blocks = tiles.reshape(count, across, LEAF, across, LEAF, channels).swapaxes(2, 3)
    depth = across.bit_length() - 1
    order = np.argsort(leaf_numbers(1, 1, depth), axis=None)
    return blocks.reshape(count, -1, LEAF, LEAF, channels)[:, order]


@at_full_precision
def paint(tree: Tree, grid: Grid, leaf_states: Float[Array, "T leaves n"]) -> Float[Array, "T H W C"]:
    """The pictures C x that the leaves' states show, without the noise w."""
    return join_leaves(jnp.tensordot(leaf_states, tree.loadings, 1), grid, len(tree.levels) - 1)
