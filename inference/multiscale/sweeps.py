"""Exact message passing on one tile's tree (Chou, Willsky and Benveniste, 1994), in square-root form.

A *tile* is a square picture of S x S pixels, modelled by a quadtree. Each node has a state of n values,
x = A x(parent) + B v, where its *source* v is white noise of k values. A leaf's pixels are C x + w, where w
is noise. A `Level` calls A `descent`, and B `innovation_factor`. It has one of each for every *case*: the
four quadrants, or the root's single one. Its nodes are listed case by case.

A message says that `design @ x` is `data` plus white noise, with a row for each value below the
node. Integrating out a node's v whitens those rows and leaves them as a message about its parent.
No information matrix is formed or subtracted, so float32 is enough. A missing value is a zero row.

The T pictures of one call share a mask. For a tile of N values it costs O(N n^2), and O(N n) more for
each picture.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from dtprob.inference.linalg import at_full_precision, log_det_triangular, positive_qr
from dtprob.inference.multiscale.process import Level, Tree, by_quadrant, inherit, join_leaves, split_leaves


class Conditional(NamedTuple):
    """v = offset - gain @ x(parent) + factor @ white noise, given the pixels below each node."""

    offset: Float[Array, "T nodes k"]
    gain: Float[Array, "nodes k n_parent"]
    factor: Float[Array, "nodes k k"]


class Spread(NamedTuple):
    """Posterior covariances at each node of a level."""

    source: Float[Array, "nodes k k"]
    """The covariance of v."""
    source_parent: Float[Array, "nodes k n_parent"]
    """The covariance of v with x(parent)."""
    parent: Float[Array, "nodes n_parent n_parent"]
    """The covariance of x(parent)."""


def lone_tile(tree: Tree) -> Tree:
    """The tree of a tile without neighbours: its root has one case, and no parent.

    In the full tree, a root has a case for each direction from the middle tile, and that tile's is the first.
    """
    root = tree.levels[0]
    dynamics = jax.tree.map(lambda matrices: matrices[:1], root.dynamics)
    # The parent's state has no dimensions, so A has no columns.
    alone = Level(root.descent[:1, :, :0], root.innovation_factor[:1], dynamics)
    return tree._replace(levels=(alone, *tree.levels[1:]))


def _each_node(matrices: Float[Array, "cases a b"], nodes: int) -> Float[Array, "nodes a b"]:
    """Repeat each quadrant's matrix for all the nodes of that quadrant."""
    return jnp.repeat(matrices, nodes // len(matrices), axis=0)


def _to_parents(rows: Float[Array, "nodes rows width"], cases: int) -> Array:
    """Stack the rows of siblings' messages into one message for each parent."""
    nodes, count, width = rows.shape
    return (
        rows.reshape(cases, nodes // cases, count, width)
        .swapaxes(0, 1)
        .reshape(nodes // cases, cases * count, width)
    )


@at_full_precision
def sweep_up(
    tree: Tree, tiles: Float[Array, "T S S C"], known: Bool[Array, "S S C"]
) -> tuple[Float[Array, "T"], list[Conditional]]:
    """Pass messages from the leaves to the root, for T pictures that share the mask `known`.

    Return each picture's log likelihood, and each level's conditional from the root down. `tree` must be a
    `lone_tile`.
    """
    # The leaves' messages are their pixels divided by the noise's deviation. `data` is (nodes, rows, T).
    inverse_std = known / jnp.sqrt(tree.noise_variance)
    log_normaliser = -jnp.sum(known * jnp.log(2 * jnp.pi * tree.noise_variance)) / 2
    leaves = split_leaves(jnp.where(known, tiles, 0) * inverse_std)
    data = jnp.moveaxis(leaves.reshape(*leaves.shape[:2], -1), 0, -1)
    leaf_inverse_std = split_leaves(inverse_std[None]).reshape(len(data), -1, 1)
    design = leaf_inverse_std * tree.loadings.reshape(len(tree.loadings), -1).T

    conditionals = []
    for descent, innovation_factor, _ in reversed(tree.levels):
        nodes = len(data)
        cases, _, k = innovation_factor.shape
        # Stack G = design @ B on v's white prior. Then r'r = I + G'G is the precision of v given x(parent),
        # the last k rows of q are the inverse of r, and the others are G r^-1.
        eye = jnp.broadcast_to(jnp.eye(k, dtype=data.dtype), (nodes, k, k))
        q, r = positive_qr(jnp.concatenate([design @ _each_node(innovation_factor, nodes), eye], axis=1))
        basis, inverse_r = q[:, :-k], jnp.triu(q[:, -k:])
        # The columns for x(parent) and those of the data are transformed together, and split again below.
        rows = jnp.concatenate([design @ _each_node(descent, nodes), data], axis=-1)
        projected = jnp.einsum("prk,prj->pkj", basis, rows)
        # Without v, the rows' noise has the covariance I + G G'. They are whitened by a square root of its
        # inverse, which is I - basis (I + r^-1)^-1 basis'.
        rows -= basis @ solve_triangular(eye + inverse_r, projected)
        gain, offset = jnp.split(inverse_r @ projected, [descent.shape[-1]], axis=-1)
        conditionals.append(Conditional(jnp.moveaxis(offset, -1, 0), gain, inverse_r))
        design, data = jnp.split(_to_parents(rows, cases), [descent.shape[-1]], axis=-1)
        log_normaliser -= log_det_triangular(r).sum()
    # The root has no parent, so its data are now the whitened residuals of the whole tile.
    return log_normaliser - jnp.einsum("rt,rt->t", data[0], data[0]) / 2, conditionals[::-1]


@at_full_precision
def sweep_down(tree: Tree, conditionals: list[Conditional]) -> list[Float[Array, "T nodes k"]]:
    """The posterior mean of each level's v, from the conditionals of `sweep_up`."""
    sources = []
    states = jnp.zeros((len(conditionals[0].offset), 1, 0), tree.loadings.dtype)  # the root's empty parent
    for level, (offset, gain, _) in zip(tree.levels, conditionals, strict=True):
        parents = jnp.tile(states, (1, len(level.descent), 1))  # a copy for each child
        sources.append(offset - jnp.einsum("pkn,tpn->tpk", gain, parents))
        states = inherit(level.descent, states) + by_quadrant(level.innovation_factor, sources[-1])
    return sources


@at_full_precision
def sweep_down_spread(
    tree: Tree, conditionals: list[Conditional]
) -> tuple[list[Spread], Float[Array, "leaves n n"]]:
    """The posterior covariances of each level, and those of the leaves' x."""
    spreads = []
    covariance = jnp.zeros((1, 0, 0), tree.loadings.dtype)  # of the root's empty parent
    for level, (_, gain, factor) in zip(tree.levels, conditionals, strict=True):
        parent = jnp.tile(covariance, (len(level.descent), 1, 1))
        innovation_factor = _each_node(level.innovation_factor, len(gain))
        # Under the posterior, x = from_parent @ x(parent) + from_noise @ white noise + a constant.
        from_parent = _each_node(level.descent, len(gain)) - innovation_factor @ gain
        from_noise = innovation_factor @ factor
        spreads.append(Spread(gain @ parent @ gain.mT + factor @ factor.mT, -gain @ parent, parent))
        covariance = from_parent @ parent @ from_parent.mT + from_noise @ from_noise.mT
    return spreads, covariance


@at_full_precision
def tile_states(tree: Tree, sources: list[Array]) -> list[Float[Array, "T nodes n"]]:
    """Compute a lone tile's x from its v. The list has the root's empty parent, and then each level."""
    states = [jnp.zeros((len(sources[0]), 1, 0), tree.loadings.dtype)]
    for level, v in zip(tree.levels, sources, strict=True):
        states.append(inherit(level.descent, states[-1]) + by_quadrant(level.innovation_factor, v))
    return states


@at_full_precision
def pixel_variance(tree: Tree, leaf_covariance: Float[Array, "leaves n n"]) -> Float[Array, "S S C"]:
    """The variance of each value, C x + w, given the covariances of the leaves' x."""
    variance = jnp.einsum("nyxc,pnm,myxc->pyxc", tree.loadings, leaf_covariance, tree.loadings)
    return join_leaves(variance[None], (1, 1), len(tree.levels) - 1)[0] + tree.noise_variance
