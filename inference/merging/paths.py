"""Figure 4 of Bar-Joseph (1999): a tree whose paths are typical of the mutual source of k trees.

The trees may branch in any way. A level is an array of nodes in which the b children of node i are
b i to b i + b - 1 of the next. The root is left out, so the first level is its children.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dtprob.inference.merging.choices import Choose, by_key, independent
from dtprob.inference.merging.mixing import contest

Level = Float[Array, "k nodes D"]
"""One level of k trees, with D values at each node."""

# Gaps are measured in thresholds, and capped at this, which no path can average away.
MAX_GAP = 1e9


class Inherited(NamedTuple):
    """What each new node hands to its children: up to c of its candidates in each source."""

    nodes: Int[Array, "N k c"]
    """Each candidate's number within its source's level."""
    present: Bool[Array, "N k c"]
    """Which of the c slots hold a candidate."""
    gaps: tuple[Float[Array, "N k c"], ...]
    """The mean squared difference of the two paths at each level so far, over its threshold."""


@partial(jax.jit, static_argnames=("trees", "cap", "rule"))
def merge(
    key: PRNGKeyArray,
    forest: Sequence[Level],
    priors: Float[Array, "k"],
    thresholds: Float[Array, "levels-1"],
    trees: int = 1,
    cap: int = 4,
    rule: str = "figure-4",
) -> list[Int[Array, "trees*nodes"]]:
    """Merge k trees into `trees` new ones. For each level, return the source node that each new node
    copies.

    Node i of source j is numbered j * nodes + i. Each new node hands at most `cap` candidates in each
    source on to its children, so a level costs O(nodes k cap b D). The rule "unlocked" is the cure of
    section 5.2 for a mixture that locks onto one source, and "de-bonet" is the variant of section 5.3.
    """
    return descend(by_key(key), forest, priors, thresholds, trees, cap, rule)


def descend(
    choose: Choose, forest: Sequence[Level], priors: Array, thresholds: Array, trees: int, cap: int, rule: str
) -> list[Array]:
    """Do as `merge` does, but leave the choices to `choose`. Those of level 0 are the roots' sources."""
    sources, num_top_nodes, _ = forest[0].shape
    roots = choose(0, independent(jnp.broadcast_to(priors, (trees, sources))))
    copies = [_children(roots, num_top_nodes)]
    inherited = Inherited(jnp.zeros((trees, sources, 1), jnp.int32), jnp.ones((trees, sources, 1), bool), ())
    strength = jnp.zeros((sources, 1))  # the sum of the absolute values along each source node's path
    for level, (values, below) in enumerate(itertools.pairwise(forest), 1):
        branching = below.shape[1] // values.shape[1]
        found, match_lengths = candidates(values, copies[-1], inherited, thresholds[level - 1], rule)
        numbers = found.nodes + values.shape[1] * jnp.arange(sources)[:, None]
        if rule == "de-bonet":
            inherited = _prune(found, numbers == copies[-1][:, None, None], cap)
            copies.append(_choose_children_singly(choose, level, inherited, branching))
            continue
        if rule == "unlocked" and 2 * level <= len(forest):
            strength = strength.repeat(values.shape[1] // strength.shape[1], 1) + jnp.abs(values).sum(-1)
            chosen = _choose_strongest(choose, level, numbers, found.present, strength, priors)
        else:
            weights = priors[:, None] * found.present
            if rule == "unlocked":  # fine levels stay with the sources that fit best, or they would blur
                match_lengths = jnp.where(priors > 0, match_lengths, -1)
                weights *= (match_lengths == match_lengths.max(1, keepdims=True))[..., None]
            choices = choose(level, independent(weights.reshape(len(numbers), -1)))
            chosen = jnp.take_along_axis(numbers.reshape(len(numbers), -1), choices[:, None], 1)[:, 0]
        copies.append(_children(chosen, branching))
        inherited = _prune(found, numbers == chosen[:, None, None], cap)
    return copies


def _choose_children_singly(choose: Choose, level: int, kept: Inherited, branching: int) -> Int[Array, "N*b"]:
    """Draw each child by itself, uniformly among the children of its parent's candidates (section 5.3)."""
    options = _children(kept.nodes.ravel(), branching).reshape(len(kept.nodes), -1)
    allowed = jnp.repeat(kept.present[:, 0], branching, -1)[:, None].repeat(branching, 1)
    return jnp.take_along_axis(options, choose(level, independent(1.0 * allowed)), 1).ravel()


def _choose_strongest(
    choose: Choose,
    level: int,
    nodes: Int[Array, "N k c"],
    present: Bool[Array, "N k c"],
    strength: Float[Array, "k nodes"],
    priors: Float[Array, "k"],
) -> Int[Array, "N"]:
    """Draw one candidate in each source, and take the one whose path is strongest (section 5.2)."""
    entrants = jnp.take_along_axis(nodes, choose(level, independent(1.0 * present))[..., None], -1)
    winners = contest(strength, priors).ravel()[entrants].argmax(1)
    return jnp.take_along_axis(entrants[..., 0], winners, 1)[:, 0]


def _children(nodes: Int[Array, "N"], branching: int) -> Int[Array, "N*b"]:
    """The numbers of these nodes' children in the next level."""
    return (nodes[:, None] * branching + jnp.arange(branching, dtype=nodes.dtype)).ravel()


@partial(jax.jit, static_argnames="rule")
def candidates(
    values: Level, copies: Int[Array, "N"], inherited: Inherited, threshold: Array, rule: str = "figure-4"
) -> tuple[Inherited, Int[Array, "N k"]]:
    """Find each new node's candidates: the procedure CandidateSet of figure 4.

    The search covers the children of the parent's candidates. A path matches for as many levels, going up,
    as the mean of its gaps stays below 1, or for "de-bonet" each gap does. The candidates in a source are
    the nodes that match for longest. That length, the procedure's M, is returned too.

    A source in which no node is similar has no candidates, as section 5.2 takes for granted.
    """
    parents, sources, _ = inherited.nodes.shape
    branching = len(copies) // parents
    dim = values.shape[-1]

    def to_children(array: Array) -> Array:
        """Repeat for the children of both the new nodes and their candidates."""
        return array.repeat(branching, 0).repeat(branching, 2)

    # Siblings have the same contenders, so those are fetched once for each parent.
    contenders = values.reshape(sources, -1, branching, dim)[jnp.arange(sources)[:, None], inherited.nodes]
    copied = values.reshape(-1, dim)[copies].reshape(parents, branching, 1, 1, dim)
    squared = jnp.mean((copied - contenders.reshape(parents, 1, sources, -1, dim)) ** 2, -1)
    gap = jnp.where(squared > 0, jnp.minimum(squared / threshold, MAX_GAP), 0).reshape(
        len(copies), sources, -1
    )
    gaps = (*map(to_children, inherited.gaps), gap)
    present = to_children(inherited.present)

    total = 0 * gap
    similar = present
    lengths = jnp.where(present, 0, -1)
    for count, level_gap in enumerate(reversed(gaps), 1):
        total += level_gap
        similar &= level_gap < 1 if rule == "de-bonet" else total < count
        lengths += similar
    longest = lengths.max(-1, keepdims=True)
    members = (lengths == longest) & (longest > 0)
    if rule == "unlocked":  # raising the threshold until a source has a candidate admits its nearest
        members |= (longest < 1) & present & (gap == jnp.where(present, gap, jnp.inf).min(-1, keepdims=True))
    nodes = _children(inherited.nodes.ravel(), branching).reshape(parents, sources, -1).repeat(branching, 0)
    return Inherited(nodes, members, gaps), longest[..., 0]


@partial(jax.jit, static_argnames="cap")
def _prune(found: Inherited, chosen: Bool[Array, "N k K"], cap: int) -> Inherited:
    """Keep at most `cap` candidates in each source: the chosen one, then those whose paths are closest."""
    if found.nodes.shape[-1] <= cap:
        return found
    costs = jnp.where(found.present, jnp.where(chosen, -1, sum(found.gaps)), jnp.inf)
    slots = jnp.arange(chosen.shape[-1])

    def take_cheapest(costs: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = costs.argmin(-1)
        return jnp.where(slots == best[..., None], jnp.inf, costs), (best, costs.min(-1) < jnp.inf)

    best, present = (jnp.moveaxis(part, 0, -1) for part in jax.lax.scan(take_cheapest, costs, length=cap)[1])
    nodes, gaps = jax.tree.map(lambda a: jnp.take_along_axis(a, best, -1), (found.nodes, found.gaps))
    return Inherited(nodes, present, gaps)
