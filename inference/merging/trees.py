"""`merge_trees`, the public tree merge. It checks the user's own trees, and `paths.merge` merges them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count
from dtprob.core.errors import InputError
from dtprob.core.tracing import as_parameter, check_key, is_concrete, least
from dtprob.inference.merging import paths

RULES = ("figure-4", "unlocked", "de-bonet")


class MergedTree(NamedTuple):
    """A new tree, and where its nodes came from. Each field has an array for each level."""

    levels: list[Float[Array, "nodes ..."]]
    """The new tree's values, in the shapes of the given trees."""
    sources: list[Int[Array, "nodes"]]
    """The tree that each node was copied from."""
    nodes: list[Int[Array, "nodes"]]
    """The number of the copied node within that tree's level."""


def merge_trees(
    key: PRNGKeyArray,
    trees: Sequence[Sequence[ArrayLike]],
    thresholds: ArrayLike | Sequence[float],
    *,
    weights: ArrayLike | Sequence[float] | None = None,
    max_candidates: int = 4,
    rule: str = "figure-4",
) -> MergedTree:
    """A new tree whose paths are typical of the given ones (Bar-Joseph, 1999).

    A node's path is the node and its ancestors. From the top down, each new node finds its candidates: the
    given nodes whose paths stay similar to its own for the most levels. It picks one, and copies that node's
    children. The cost is linear in the number of nodes.

    Args:
        trees: k trees of one shape. A tree is a list of levels from the top, and a level is an array with a
            row for each node. If a level has b times the nodes of the one above, the children of node i are
            b i to b i + b - 1. The first level is copied whole, from one tree.
        thresholds: the mean squared difference below which two nodes are similar: one number, or one for each
            level but the last. At 0 the result is a copy of one tree, unless the trees share values.
        weights: each tree's prior probability. By default they are equal.
        max_candidates: how many of a node's candidates are kept in each tree. Its children seek their own
            candidates only among the children of those.
        rule: "figure-4" is the algorithm in figure 4 of the thesis. "unlocked" (section 5.2) has every tree
            offer a candidate, so that a mixture does not lock onto one of them. "de-bonet" (section 5.3)
            takes one tree, and draws each child separately.
    """
    check_key(key)
    check_choice("rule", rule, RULES)
    forest = _as_forest(trees)
    if rule == "de-bonet" and len(trees) > 1:
        raise InputError('the rule "de-bonet" takes one tree')
    thresholds = as_parameter("thresholds", thresholds)
    if thresholds.shape not in ((), (len(forest) - 1,)):
        raise InputError(
            f"these trees choose at {len(forest) - 1} levels; give one threshold, or one for each"
        )
    weights = as_parameter("weights", np.ones(len(trees)) if weights is None else weights)
    if weights.shape != (len(trees),):
        raise InputError(
            f"there are {len(trees)} trees but weights has shape {weights.shape}; give one for each"
        )
    if (is_concrete(weights) and not least(weights) > 0) or (
        is_concrete(thresholds) and not least(thresholds) >= 0
    ):
        raise InputError("the weights must be above 0, and no threshold can be below 0")
    return _merge(key, forest, weights, thresholds, check_count("max_candidates", max_candidates), rule)


def _as_forest(trees: Sequence[Sequence[ArrayLike]]) -> list[list[Array]]:
    """Check the trees, and regroup them by level: element [l][j] is level l of tree j."""
    sequence_types = list | tuple
    if (
        not isinstance(trees, sequence_types)
        or not trees
        or not all(isinstance(tree, sequence_types) for tree in trees)
    ):
        raise InputError("trees must be a list of trees, each a list of levels; for one tree, give [tree]")
    arrays = [[as_parameter("a level", level) for level in tree] for tree in trees]
    shapes = [level.shape for level in arrays[0]]
    if any([level.shape for level in tree] != shapes for tree in arrays):
        raise InputError(f"all trees need the shapes of the first, {shapes}")
    # A scalar or an empty level counts as having no nodes.
    sizes = [shape[0] if shape and 0 not in shape else 0 for shape in shapes]
    if len(sizes) < 2 or 0 in sizes or any(np.mod(sizes[1:], sizes[:-1])):
        raise InputError(
            f"the levels have {sizes} nodes; a tree needs two or more, each a multiple of the one above"
        )
    return [list(level) for level in zip(*arrays, strict=True)]


@partial(jax.jit, static_argnames=("cap", "rule"))
def _merge(
    key: PRNGKeyArray, forest: list[list[Array]], weights: Array, thresholds: Array, cap: int, rule: str
) -> MergedTree:
    """Merge checked trees with their nodes flattened to vectors, and gather the values that were chosen."""
    levels = [jnp.stack(level) for level in forest]
    vectors = [level.reshape(*level.shape[:2], -1) for level in levels]
    level_thresholds = jnp.broadcast_to(thresholds, len(levels) - 1)
    copies = paths.merge(key, vectors, weights / weights.sum(), level_thresholds, cap=cap, rule=rule)
    # Node i of tree j comes back as j * nodes + i, and the new level has that many nodes too.
    origins = [jnp.divmod(copy, len(copy)) for copy in copies]
    values = [level[origin] for level, origin in zip(levels, origins, strict=True)]
    return MergedTree(values, [source for source, _ in origins], [node for _, node in origins])
