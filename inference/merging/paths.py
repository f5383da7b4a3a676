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
# A gap, in thresholds, that no path can average away.
FAR = 1e9


class Inherited(NamedTuple):
    """What each new node hands to its children: up to c of its candidates in each source."""

    nodes: Int[Array, "N k c"]
    present: Bool[Array, "N k c"]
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
    """For each level of `trees` new trees, which of the k x nodes source nodes each node copies.

    A level costs O(nodes k cap b D). The rule "unlocked" is the cure of section 5.2, for mixtures,
    and "de-bonet" is the variant of section 5.3.
    """
    return descend(by_key(key), forest, priors, thresholds, trees, cap, rule)


def descend(
    choose: Choose, forest: Sequence[Level], priors: Array, thresholds: Array, trees: int, cap: int, rule: str
) -> list[Array]:
    """`merge`, with the choices left to `choose`. Those of level 0 are the roots' sources."""
    sources, top, _ = forest[0].shape
    roots = choose(0, independent(jnp.broadcast_to(priors, (trees, sources))))
    copies = [_children(roots, top)]
    inherited = Inherited(jnp.zeros((trees, sources, 1), jnp.int32), jnp.ones((trees, sources, 1), bool), ())
    strength = jnp.zeros((sources, 1))
    for level, (values, below) in enumerate(itertools.pairwise(forest), 1):
        branching = below.shape[1] // values.shape[1]
        found, lengths = candidates(values, copies[-1], inherited, thresholds[level - 1], rule)
        flat = found.nodes + values.shape[1] * jnp.arange(sources)[:, None]
        if rule == "de-bonet":
            inherited = _keep(found, flat == copies[-1][:, None, None], cap)
            cousins = _children(inherited.nodes.ravel(), branching).reshape(len(flat), -1)
            weights = jnp.repeat(inherited.present[:, 0], branching, -1)[:, None].repeat(branching, 1)
            copies.append(jnp.take_along_axis(cousins, choose(level, independent(1.0 * weights)), 1).ravel())
            continue
        if rule == "unlocked" and 2 * level <= len(forest):
            strength = strength.repeat(values.shape[1] // strength.shape[1], 1) + jnp.abs(values).sum(-1)
            entrants = jnp.take_along_axis(
                flat, choose(level, independent(1.0 * found.present))[..., None], -1
            )
            winners = contest(strength, priors).ravel()[entrants].argmax(1)
            chosen = jnp.take_along_axis(entrants[..., 0], winners, 1)[:, 0]
        else:
            weights = priors[:, None] * found.present
            if rule == "unlocked":  # fine levels stay with the sources that fit best, or they would blur
                lengths = jnp.where(priors > 0, lengths, -1)
                weights *= (lengths == lengths.max(1, keepdims=True))[..., None]
            choices = choose(level, independent(weights.reshape(len(flat), -1)))
            chosen = jnp.take_along_axis(flat.reshape(len(flat), -1), choices[:, None], 1)[:, 0]
        copies.append(_children(chosen, branching))
        inherited = _keep(found, flat == chosen[:, None, None], cap)
    return copies


def _children(nodes: Int[Array, "N"], branching: int) -> Int[Array, "N*b"]:
    return (nodes[:, None] * branching + jnp.arange(branching, dtype=nodes.dtype)).ravel()


@partial(jax.jit, static_argnames="rule")
def candidates(
    values: Level, copies: Int[Array, "N"], inherited: Inherited, threshold: Array, rule: str = "figure-4"
) -> tuple[Inherited, Int[Array, "N k"]]:
    """The procedure CandidateSet, among the children of the parents' candidates, and its M.

    A source in which no node is similar has no candidates, as section 5.2 takes for granted.
    """
    parents, sources, _ = inherited.nodes.shape
    b, dim = len(copies) // parents, values.shape[-1]

    def spread(array: Array) -> Array:
        return array.repeat(b, 0).repeat(b, 2)

    # Siblings have the same rivals, so those are fetched once for each parent.
    rivals = values.reshape(sources, -1, b, dim)[jnp.arange(sources)[:, None], inherited.nodes]
    copied = values.reshape(-1, dim)[copies].reshape(parents, b, 1, 1, dim)
    squared = jnp.mean((copied - rivals.reshape(parents, 1, sources, -1, dim)) ** 2, -1)
    gap = jnp.where(squared > 0, jnp.minimum(squared / threshold, FAR), 0).reshape(len(copies), sources, -1)
    gaps, present = (*map(spread, inherited.gaps), gap), spread(inherited.present)

    total, similar, lengths = 0 * gap, present, jnp.where(present, 0, -1)
    for count, step in enumerate(reversed(gaps), 1):
        total += step
        similar &= step < 1 if rule == "de-bonet" else total < count
        lengths += similar
    longest = lengths.max(-1, keepdims=True)
    members = (lengths == longest) & (longest > 0)
    if rule == "unlocked":  # raising the threshold until a source has a candidate admits its nearest
        members |= (longest < 1) & present & (gap == jnp.where(present, gap, jnp.inf).min(-1, keepdims=True))
    nodes = _children(inherited.nodes.ravel(), b).reshape(parents, sources, -1).repeat(b, 0)
    return Inherited(nodes, members, gaps), longest[..., 0]


@partial(jax.jit, static_argnames="cap")
def _keep(found: Inherited, chosen: Bool[Array, "N k K"], cap: int) -> Inherited:
    """The chosen candidate, then those whose whole paths are closest."""
    if found.nodes.shape[-1] <= cap:
        return found
    costs, slots = (
        jnp.where(found.present, jnp.where(chosen, -1, sum(found.gaps)), jnp.inf),
        jnp.arange(chosen.shape[-1]),
    )

    def take(costs: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = costs.argmin(-1)
        return jnp.where(slots == best[..., None], jnp.inf, costs), (best, costs.min(-1) < jnp.inf)

    best, present = (jnp.moveaxis(part, 0, -1) for part in jax.lax.scan(take, costs, length=cap)[1])
    nodes, gaps = jax.tree.map(lambda a: jnp.take_along_axis(a, best, -1), (found.nodes, found.gaps))
    return Inherited(nodes, present, gaps)
