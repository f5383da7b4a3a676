"""The tree-merging algorithm of Bar-Joseph (1999), whose pseudocode is figure 4 of that thesis.

It makes a new tree that is typical of k given trees, the *sources*. A node's *path* is the node and its
ancestors. Going down level by level, each new node finds its *candidates*, the source nodes whose paths are
most like its own. It chooses one at random, and copies that node's children. The *rules* for this are:

- "figure-4": as above. A candidate's probability is proportional to its source's prior.
- "unlocked" (section 5.2): keeps a mixture of unlike sources from locking onto one of them. Every source
  offers a candidate, and in the coarser half of the levels the path with the largest values wins.
- "de-bonet" (section 5.3): for one source. A path must be similar at each level by itself, not only on
  average, and each child is drawn separately.

The trees may branch in any way. A level is an array of nodes in which the b children of node i are
b i to b i + b - 1 of the next. The root is left out, so the first level is its children. In shapes, N is the
number of new nodes in a level, and c or K the number of slots for a node's candidates in one source.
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

# A gap is the mean squared difference of two nodes, divided by their level's threshold. It is capped at this,
# which is finite even at a threshold of 0, but too large for any path to average away.
MAX_GAP = 1e9


class Inherited(NamedTuple):
    """What each new node hands to its children: up to c of its candidates in each source."""

    nodes: Int[Array, "N k c"]
    """Each candidate's number within its source's level."""
    present: Bool[Array, "N k c"]
    """Which of the c slots hold a candidate."""
    gaps: tuple[Float[Array, "N k c"], ...]
    """The gap between the new node's path and the candidate's, at each level so far."""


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
    """Merge k trees into `trees` new ones. For each level, return the source node that each new node copies.

    `forest` holds the sources, level by level. Node i of source j is numbered j * nodes + i. Each new node
    hands at most `cap` candidates in each source on to its children, so a level costs O(nodes k cap b D).
    """
    return descend(by_key(key), forest, priors, thresholds, trees, cap, rule)


def descend(
    choose: Choose, forest: Sequence[Level], priors: Array, thresholds: Array, trees: int, cap: int, rule: str
) -> list[Array]:
    """Do as `merge` does, but leave the choices to `choose`.

    The choices numbered 0 give the source whose first level each new tree copies. Those numbered l give the
    nodes of `forest[l - 1]` their children.
    """
    num_sources, num_top_nodes, _ = forest[0].shape
    root_sources = choose(0, independent(jnp.broadcast_to(priors, (trees, num_sources))))
    copies = [_children(root_sources, num_top_nodes)]
    # Each new root has one candidate in each source: that source's root.
    inherited = Inherited(
        jnp.zeros((trees, num_sources, 1), jnp.int32), jnp.ones((trees, num_sources, 1), bool), ()
    )
    strength = jnp.zeros((num_sources, 1))  # the sum of the absolute values along each source node's path
    for level, (values, below) in enumerate(itertools.pairwise(forest), 1):
        branching = below.shape[1] // values.shape[1]
        found, match_lengths = candidates(values, copies[-1], inherited, thresholds[level - 1], rule)
        # These number the candidates across all sources, as `copies` does.
        forest_numbers = found.nodes + values.shape[1] * jnp.arange(num_sources)[:, None]
        if rule == "de-bonet":
            inherited = _prune(found, forest_numbers == copies[-1][:, None, None], cap)
            copies.append(_choose_children_singly(choose, level, inherited, branching))
            continue
        in_coarser_half = 2 * level <= len(forest)
        if rule == "unlocked" and in_coarser_half:
            strength = strength.repeat(values.shape[1] // strength.shape[1], 1) + jnp.abs(values).sum(-1)
            chosen = _choose_strongest(choose, level, forest_numbers, found.present, strength, priors)
        else:
            weights = priors[:, None] * found.present
            if rule == "unlocked":
                # Fine levels keep to the sources whose paths match for longest, or the result would blur.
                match_lengths = jnp.where(priors > 0, match_lengths, -1)
                weights *= (match_lengths == match_lengths.max(1, keepdims=True))[..., None]
            choices = choose(level, independent(weights.reshape(len(forest_numbers), -1)))
            chosen = jnp.take_along_axis(
                forest_numbers.reshape(len(forest_numbers), -1), choices[:, None], 1
            )[:, 0]
        copies.append(_children(chosen, branching))
        inherited = _prune(found, forest_numbers == chosen[:, None, None], cap)
    return copies


def _choose_children_singly(choose: Choose, level: int, kept: Inherited, branching: int) -> Int[Array, "N*b"]:
    """Draw each child by itself, uniformly among the children of its parent's candidates (section 5.3)."""
    options = _children(kept.nodes.ravel(), branching).reshape(len(kept.nodes), -1)
    # This is (N, b, c b): for each new child, which options exist. There is only the one source.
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
    """Draw one candidate in each source, and take the one whose path is strongest (section 5.2).

    `nodes` are numbered across all sources. `contest` scores each node's strength by its rank within its
    source, and favours the sources in proportion to their priors.
    """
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

    `copies` are the source nodes that the new nodes have copied, and `inherited` is from their parents. The
    search covers the children of the parent's candidates, the *contenders*. A path matches for as many
    levels, going up, as the mean of its gaps stays below 1, or for "de-bonet" each gap does. The candidates
    in a source are the nodes that match for longest. That length, the procedure's M, is returned too.

    A source in which no node is similar has no candidates. The pseudocode would admit all of its nodes, but
    the locking that section 5.2 describes implies that it offers none.
    """
    num_parents, num_sources, _ = inherited.nodes.shape
    branching = len(copies) // num_parents
    dim = values.shape[-1]

    def to_children(array: Array) -> Array:
        """Repeat for the children of both the new nodes and their candidates."""
        return array.repeat(branching, 0).repeat(branching, 2)

    # Siblings have the same contenders, so those are fetched once for each parent.
    contenders = values.reshape(num_sources, -1, branching, dim)[
        jnp.arange(num_sources)[:, None], inherited.nodes
    ]
    copied = values.reshape(-1, dim)[copies].reshape(num_parents, branching, 1, 1, dim)
    squared = jnp.mean((copied - contenders.reshape(num_parents, 1, num_sources, -1, dim)) ** 2, -1)
    gap = jnp.where(squared > 0, jnp.minimum(squared / threshold, MAX_GAP), 0).reshape(
        len(copies), num_sources, -1
    )
    gaps = (*map(to_children, inherited.gaps), gap)
    present = to_children(inherited.present)

    gap_sum = 0 * gap
    similar = present
    lengths = jnp.where(present, 0, -1)
    for count, level_gap in enumerate(reversed(gaps), 1):
        gap_sum += level_gap
        similar &= level_gap < 1 if rule == "de-bonet" else gap_sum < count
        lengths += similar
    longest = lengths.max(-1, keepdims=True)
    is_candidate = (lengths == longest) & (longest > 0)
    if rule == "unlocked":
        # A source without a similar node offers its nearest one, as if the threshold had been raised to it.
        is_candidate |= (
            (longest < 1) & present & (gap == jnp.where(present, gap, jnp.inf).min(-1, keepdims=True))
        )
    nodes = (
        _children(inherited.nodes.ravel(), branching)
        .reshape(num_parents, num_sources, -1)
        .repeat(branching, 0)
    )
    return Inherited(nodes, is_candidate, gaps), longest[..., 0]


@partial(jax.jit, static_argnames="cap")
def _prune(found: Inherited, chosen: Bool[Array, "N k K"], cap: int) -> Inherited:
    """Keep at most `cap` candidates in each source: the chosen one, then those whose paths are closest."""
    if found.nodes.shape[-1] <= cap:
        return found
    costs = jnp.where(found.present, jnp.where(chosen, -1, sum(found.gaps)), jnp.inf)
    slots = jnp.arange(chosen.shape[-1])

    def take_cheapest(costs: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Strike out the cheapest slot. Return the costs, that slot, and whether it held a candidate."""
        best = costs.argmin(-1)
        return jnp.where(slots == best[..., None], jnp.inf, costs), (best, costs.min(-1) < jnp.inf)

    best, present = (jnp.moveaxis(part, 0, -1) for part in jax.lax.scan(take_cheapest, costs, length=cap)[1])
    nodes, gaps = jax.tree.map(lambda a: jnp.take_along_axis(a, best, -1), (found.nodes, found.gaps))
    return Inherited(nodes, present, gaps)
