"""Inference on many tiles of a multiscale model: exact within each picture, and mean field between frames.

A *picture* here is one square tile of S x S pixels in one frame. It is modelled by a quadtree in which a
node's state is x = A x(parent) + B v. The k-dimensional *source* v may have dynamics, v(t + 1) = F v(t) plus
noise of the covariance Q. A level has one set of these matrices for each *case*, which is a node's quadrant.
A *sweep* is exact message passing up and down one picture's tree.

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

from dtprob.inference.linalg import at_full_precision, log_det_triangular
from dtprob.inference.multiscale.process import Level, Tree, by_quadrant, paint
from dtprob.inference.multiscale.sweeps import (
    Conditional,
    pixel_variance,
    sweep_down,
    sweep_down_spread,
    sweep_up,
    tile_states,
)

# The most pictures in a batch. A batch factorises its tree once, which costs about as much as sweeping this
# many pictures.
BATCH = 512


class Tiles(NamedTuple):
    """N pictures, and their division into batches that share a mask.

    They are listed in *runs*, each of which is one tile in consecutive frames.
    """

    values: Float[Array, "N S S C"]
    follows: Bool[Array, "N"]
    """Whether a picture continues the run of the one listed before it."""
    members: Int[Array, "batches batch_size"]
    """The numbers of the pictures in each batch, padded with N."""
    known: Bool[Array, "batches S S C"]
    """Each batch's mask, which is True where a value is observed."""


class Beliefs(NamedTuple):
    """The result of a round of mean field."""

    bound: Float[Array, ""]
    """A lower bound on the log likelihood of all pictures, which is exact without F."""
    sources: list[Float[Array, "N nodes k"]]
    """The mean of each level's v."""


def gather_tiles(values: Array, known: np.ndarray, follows: np.ndarray) -> Tiles:
    """Sort pictures, in NumPy, into batches that share a mask and a prior.

    The first and last frames of a run have priors of their own, and so are batched apart from the others.
    """
    followed = np.roll(follows, -1)
    keys = np.c_[np.packbits(known.reshape(len(known), -1), axis=1), follows, followed]
    groups: dict[bytes, list[int]] = {}
    for number, key in enumerate(keys):
        groups.setdefault(key.tobytes(), []).append(number)
    mean_group_size = -(len(known) // -len(groups))  # rounded up
    size = min(BATCH, mean_group_size)
    batches = [group[i : i + size] for group in groups.values() for i in range(0, len(group), size)]
    members = np.array([batch + [len(known)] * (size - len(batch)) for batch in batches])
    return Tiles(values, jnp.asarray(follows), jnp.asarray(members), jnp.asarray(known[members[:, 0]]))


def _whitener(level: Level) -> tuple[Array, Array]:
    """Return the transition F, and a matrix W that whitens its noise: W'W = Q^-1."""
    assert level.dynamics is not None
    transition, factor = level.dynamics
    cholesky = jnp.linalg.cholesky(factor @ factor.mT)
    return transition, solve_triangular(
        cholesky, jnp.broadcast_to(jnp.eye(cholesky.shape[-1]), cholesky.shape), lower=True
    )


def _prior_precision_factor(level: Level, follows: Array, followed: Array) -> Float[Array, "cases k k"]:
    """The Cholesky factor of the prior precision of v in one frame, given v in all others.

    It is Q^-1 + F' Q^-1 F. `follows` says whether there is a frame before, without which the first term is I.
    `followed` says whether there is one after, without which the second is left out.
    """
    transition, whitener = _whitener(level)
    whitened_transition = whitener @ transition
    precision_from_past = jnp.where(follows, whitener.mT @ whitener, jnp.eye(whitener.shape[-1]))
    return jnp.linalg.cholesky(precision_from_past + followed * whitened_transition.mT @ whitened_transition)


def _prior_information(level: Level, v: Array, follows: Array) -> Float[Array, "N nodes k"]:
    """The information vector, precision times mean, of each frame's prior given v in the frames beside it.

    It is Q^-1 F v(t - 1) + F' Q^-1 v(t + 1), without the terms of frames that do not exist.
    """
    transition, whitener = _whitener(level)
    coupling = whitener.mT @ whitener @ transition
    linked = follows[:, None, None]
    from_past = linked * by_quadrant(coupling, jnp.roll(v, 1, 0))
    return from_past + jnp.roll(linked * by_quadrant(coupling.mT, v), -1, 0)


def _log_prior(level: Level, v: Array, follows: Array) -> Float[Array, ""]:
    """The log density of one level's v in all pictures, without its powers of 2 pi."""
    transition, whitener = _whitener(level)
    innovations = by_quadrant(whitener, v - by_quadrant(transition, jnp.roll(v, 1, 0)))
    # The cases have equally many nodes, so the mean over them times the nodes is the sum over the nodes.
    log_normaliser = follows.sum() * v.shape[1] * log_det_triangular(whitener).mean()
    # The first frame of a run has the prior N(0, I) on v itself.
    return log_normaliser - jnp.sum(jnp.where(follows[:, None, None], innovations, v) ** 2) / 2


def in_time(tree: Tree) -> bool:
    """Whether the tree has dynamics F, which link its frames."""
    return tree.levels[0].dynamics is not None


def without_time(tree: Tree) -> Tree:
    """The same tree with independent frames."""
    return tree._replace(levels=tuple(level._replace(dynamics=None) for level in tree.levels))


def rescaled(tree: Tree, tiles: Tiles, member: Array) -> tuple[Tree, list[Array]]:
    """Absorb the prior covariance of picture `member`, given its neighbours, into the tree.

    The sweeps need white sources, so write v = mean + L z for white z. Return the tree that has B L in
    place of B, and each level's L, its *scale*. `member` is the picture's number in `tiles`.
    """
    follows, followed = tiles.follows[member], jnp.roll(tiles.follows, -1)[member]
    scales = [jnp.linalg.inv(_prior_precision_factor(level, follows, followed)).mT for level in tree.levels]
    levels = [
        Level(level.descent, level.innovation_factor @ scale)
        for level, scale in zip(tree.levels, scales, strict=True)
    ]
    return tree._replace(levels=tuple(levels)), scales


@jax.jit
def show(tree: Tree, sources: list[Array]) -> Float[Array, "N S S C"]:
    """The pictures that these v generate in a tile without neighbours, before the pixels' noise is added."""
    return paint(tree, (1, 1), tile_states(tree, sources)[-1])


def _round(tree: Tree, tiles: Tiles, sources: list[Array] | None) -> Beliefs:
    """One round of mean field: sweep every picture under the prior that the means `sources` imply.

    If `sources` is None, the pictures are taken to be independent.
    """
    count = len(tiles.values)
    if sources is not None:
        information_vectors = [
            _prior_information(level, v, tiles.follows) for level, v in zip(tree.levels, sources, strict=True)
        ]

    def solve_batch(batch: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        """Return each picture's part of the bound, and its means of v. Padding repeats the last picture."""
        members, known = batch
        values = tiles.values.at[members].get(mode="clip")
        if sources is None:
            scores, conditionals = sweep_up(tree, values, known)
            return scores, sweep_down(tree, conditionals)
        scaled, scales = rescaled(tree, tiles, members[0])
        # The prior mean of v is L L' times its information vector. These are that mean in the units of z.
        prior_means = [
            by_quadrant(scale.mT, information.at[members].get(mode="clip"))
            for scale, information in zip(scales, information_vectors, strict=True)
        ]
        scores, conditionals = sweep_up(scaled, values - show(scaled, prior_means), known)
        means = []
        for scale, prior_mean, z in zip(scales, prior_means, sweep_down(scaled, conditionals), strict=True):
            # Take the sweep's white prior on z out of the score, and add log det L, by which the entropy of v
            # exceeds that of z. The true prior of v is added below.
            scores += (z**2).sum((1, 2)) / 2 + z.shape[1] * log_det_triangular(scale).mean()
            means.append(by_quadrant(scale, prior_mean + z))
        return scores, means

    # This is each picture's position among the flattened batches. The padding sorts last.
    picture_slots = jnp.argsort(tiles.members.ravel())[:count]
    by_batch = jax.lax.map(solve_batch, (tiles.members, tiles.known))
    scores, means = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[picture_slots], by_batch)
    priors = [] if sources is None else map(partial(_log_prior, follows=tiles.follows), tree.levels, means)
    return Beliefs(scores.sum() + sum(priors), means)


@partial(jax.jit, static_argnames="rounds")
@at_full_precision
def infer(tree: Tree, tiles: Tiles, rounds: int, start: list[Array] | None = None) -> Beliefs:
    """Find the posterior means of v, and the bound, by `rounds` of mean field.

    `tree` is that of a tile without neighbours, from `sweeps.lone_tile`. The rounds start from the means
    `start`, or else from those of each picture by itself.
    """
    if not in_time(tree):
        return _round(tree, tiles, None)
    first = _round(tree, tiles, None) if start is None else Beliefs(jnp.zeros((), tiles.values.dtype), start)
    return jax.lax.fori_loop(0, rounds, lambda _, beliefs: _round(tree, tiles, beliefs.sources), first)


def conditionals_of(tree: Tree, known: Array) -> list[Conditional]:
    """Return each v's distribution given its parent's x and the pixels below, for a blank picture.

    The gains and covariance factors depend on the mask alone, so they hold for any picture with this mask.
    """
    return sweep_up(tree, jnp.zeros((1, *known.shape), tree.loadings.dtype), known)[1]


@jax.jit
@at_full_precision
def variances(tree: Tree, tiles: Tiles) -> Float[Array, "N S S C"]:
    """Each value's posterior variance, given its own picture alone."""
    by_batch = jax.lax.map(
        lambda known: pixel_variance(tree, sweep_down_spread(tree, conditionals_of(tree, known))[1]),
        tiles.known,
    )
    batch_of_picture = jnp.argsort(tiles.members.ravel())[: len(tiles.values)] // tiles.members.shape[1]
    return by_batch[batch_of_picture]
