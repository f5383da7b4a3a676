"""Inference on many tiles: exact sweeps within each picture, and mean field between frames.

F ties each v to itself in the frames before and after, which closes loops through the trees. The
posterior is approximated by one tree for each picture. Each round sweeps every tree under the prior
that its two neighbours' means imply. The means converge to the exact ones, the covariances are too
small, and the objective is a lower bound. Without F, one round is exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from dtprob.inference.linalg import log_det_triangular, precise
from dtprob.inference.multiscale.process import Level, Tree, by_quadrant, paint
from dtprob.inference.multiscale.sweeps import (
    Conditional,
    pixel_variance,
    sweep_down,
    sweep_down_spread,
    sweep_up,
    tile_states,
)

# A batch factorises its tree once, which costs about as much as this many pictures.
BATCH = 512


class Tiles(NamedTuple):
    """Pictures of one tile's size, in runs through time, and sorted into batches that share a mask."""

    values: Float[Array, "N S S C"]
    follows: Bool[Array, "N"]
    """Whether a picture is the frame after the one before it."""
    members: Int[Array, "batches B"]
    """Padded with N."""
    known: Bool[Array, "batches S S C"]


class Beliefs(NamedTuple):
    bound: Float[Array, ""]
    sources: list[Float[Array, "N nodes k"]]
    """The mean of each level's v."""


def gather_tiles(values: Array, known: np.ndarray, follows: np.ndarray) -> Tiles:
    """Sort on the host. The first and last frames of a run have priors of their own, and so batches."""
    keys = np.c_[np.packbits(known.reshape(len(known), -1), axis=1), follows, np.roll(follows, -1)]
    groups: dict[bytes, list[int]] = {}
    for number, key in enumerate(keys):
        groups.setdefault(key.tobytes(), []).append(number)
    size = min(BATCH, -(len(known) // -len(groups)))
    batches = [group[i : i + size] for group in groups.values() for i in range(0, len(group), size)]
    members = np.array([batch + [len(known)] * (size - len(batch)) for batch in batches])
    return Tiles(values, jnp.asarray(follows), jnp.asarray(members), jnp.asarray(known[members[:, 0]]))


def _whitener(level: Level) -> tuple[Array, Array]:
    """F, and W with W'W = Q^-1."""
    assert level.dynamics is not None
    transition, factor = level.dynamics
    root = jnp.linalg.cholesky(factor @ factor.mT)
    return transition, solve_triangular(
        root, jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape), lower=True
    )


def _prior_root(level: Level, follows: Array, followed: Array) -> Float[Array, "cases k k"]:
    """L, where L L' is the precision of v in one frame given all others."""
    transition, whitener = _whitener(level)
    ahead = whitener @ transition
    behind = jnp.where(follows, whitener.mT @ whitener, jnp.eye(whitener.shape[-1]))
    return jnp.linalg.cholesky(behind + followed * ahead.mT @ ahead)


def _pull(level: Level, v: Array, follows: Array) -> Float[Array, "N nodes k"]:
    """The precision times the mean of that prior."""
    transition, whitener = _whitener(level)
    coupling, linked = whitener.mT @ whitener @ transition, follows[:, None, None]
    behind = linked * by_quadrant(coupling, jnp.roll(v, 1, 0))
    return behind + jnp.roll(linked * by_quadrant(coupling.mT, v), -1, 0)


def _log_prior(level: Level, v: Array, follows: Array) -> Float[Array, ""]:
    """log p(v), without its powers of 2 pi."""
    transition, whitener = _whitener(level)
    steps = by_quadrant(whitener, v - by_quadrant(transition, jnp.roll(v, 1, 0)))
    log_scale = follows.sum() * v.shape[1] * log_det_triangular(whitener).mean()
    return log_scale - jnp.sum(jnp.where(follows[:, None, None], steps, v) ** 2) / 2


def in_time(tree: Tree) -> bool:
    return tree.levels[0].dynamics is not None


def without_time(tree: Tree) -> Tree:
    return tree._replace(levels=tuple(level._replace(dynamics=None) for level in tree.levels))


def rescaled(tree: Tree, tiles: Tiles, member: Array) -> tuple[Tree, list[Array]]:
    """The tree of one picture's prior, with v = S z for white z, and each level's S."""
    follows, followed = tiles.follows[member], jnp.roll(tiles.follows, -1)[member]
    scales = [jnp.linalg.inv(_prior_root(level, follows, followed)).mT for level in tree.levels]
    levels = [Level(a, b @ scale) for (a, b, _), scale in zip(tree.levels, scales, strict=True)]
    return tree._replace(levels=tuple(levels)), scales


@jax.jit
def show(tree: Tree, sources: list[Array]) -> Float[Array, "N S S C"]:
    return paint(tree, (1, 1), tile_states(tree, sources)[-1])


def _round(tree: Tree, tiles: Tiles, sources: list[Array] | None) -> Beliefs:
    count = len(tiles.values)
    if sources is not None:
        pulls = [_pull(level, v, tiles.follows) for level, v in zip(tree.levels, sources, strict=True)]

    def solve(batch: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        members, known = batch
        values = tiles.values.at[members].get(mode="clip")
        if sources is None:
            scores, conditionals = sweep_up(tree, values, known)
            return scores, sweep_down(tree, conditionals)
        scaled, scales = rescaled(tree, tiles, members[0])
        centres = [
            by_quadrant(s.mT, p.at[members].get(mode="clip")) for s, p in zip(scales, pulls, strict=True)
        ]
        scores, conditionals = sweep_up(scaled, values - show(scaled, centres), known)
        means = []
        for scale, centre, z in zip(scales, centres, sweep_down(scaled, conditionals), strict=True):
            # The tree's stand-in prior leaves the score here, and the true one enters below.
            scores += (z**2).sum((1, 2)) / 2 + z.shape[1] * log_det_triangular(scale).mean()
            means.append(by_quadrant(scale, centre + z))
        return scores, means

    places = jnp.argsort(tiles.members.ravel())[:count]
    scores, means = jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[2:])[places], jax.lax.map(solve, (tiles.members, tiles.known))
    )
    priors = [] if sources is None else map(partial(_log_prior, follows=tiles.follows), tree.levels, means)
    return Beliefs(scores.sum() + sum(priors), means)


@partial(jax.jit, static_argnames="rounds")
@precise
def infer(tree: Tree, tiles: Tiles, rounds: int, start: list[Array] | None = None) -> Beliefs:
    """`tree` is a `lone_tile`. The rounds start from each picture by itself, unless `start` is given."""
    if not in_time(tree):
        return _round(tree, tiles, None)
    first = _round(tree, tiles, None) if start is None else Beliefs(jnp.zeros((), tiles.values.dtype), start)
    return jax.lax.fori_loop(0, rounds, lambda _, beliefs: _round(tree, tiles, beliefs.sources), first)


def conditionals_of(tree: Tree, known: Array) -> list[Conditional]:
    """The gains and factors, which depend on the mask alone."""
    return sweep_up(tree, jnp.zeros((1, *known.shape), tree.loadings.dtype), known)[1]


@jax.jit
@precise
def variances(tree: Tree, tiles: Tiles) -> Float[Array, "N S S C"]:
    """Each value's posterior variance, given its own picture alone."""
    each = jax.lax.map(
        lambda known: pixel_variance(tree, sweep_down_spread(tree, conditionals_of(tree, known))[1]),
        tiles.known,
    )
    return each[jnp.argsort(tiles.members.ravel())[: len(tiles.values)] // tiles.members.shape[1]]
