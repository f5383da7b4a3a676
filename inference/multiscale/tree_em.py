"""One iteration of EM for problem (9), on lone tiles. It raises the bound of `mean_field`.

The v are the missing data. C, R, F and Q then have closed forms. A and B do not, since x follows
from v without noise, so they move by parameter expansion (Liu, Rubin and Wu, 1998): v is regressed
on the parent's x, and the fit is folded into A. Without F, the covariance of what is left is folded
into B. Each move therefore stays within the span of B that the closed form chose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, is_stable
from dtprob.inference.linalg import precise, symmetrise
from dtprob.inference.multiscale.closed_form import MOST_PERSISTENT
from dtprob.inference.multiscale.mean_field import Tiles, conditionals_of, in_time, infer, rescaled
from dtprob.inference.multiscale.process import Level, Tree, by_quadrant, split_leaves
from dtprob.inference.multiscale.sweeps import Spread, sweep_down_spread, tile_states

# Rounds of mean field in each E step. They carry on from the last step's means.
ROUNDS = 2
# Added to second moments, as a share of their diagonal, so that float32 can factorise them.
JITTER = 1e-5


class Estimate(NamedTuple):
    """What one iteration of EM hands to the next."""

    tree: Tree
    sources: list[Array] | None = None
    """The means of each level's v, from which the next E step starts. Without F there are none."""


class _Sums(NamedTuple):
    """Sums of E z z' for z = (v, x(parent)), by quadrant."""

    every: Float[Array, "cases z z"]
    """The sum over all pictures."""
    later: Float[Array, "cases z z"]
    """The sum over the pictures that follow another."""
    earlier: Float[Array, "cases z z"]
    """The sum over the pictures that another follows."""


def _outer_sums(a: Float[Array, "N nodes i"], b: Float[Array, "N nodes j"], cases: int) -> Array:
    """The sum of a b' over the pictures and over the nodes of each quadrant, (cases, i, j)."""
    a, b = (z.reshape(len(z), cases, -1, z.shape[-1]) for z in (a, b))
    return jnp.einsum("tqpi,tqpj->qij", a, b)


def _solve(moments: Array, right: Array) -> Array:
    """Solve normal equations, with a small ridge on their diagonal."""
    ridge = JITTER * jnp.diagonal(moments, axis1=-2, axis2=-1) + jnp.finfo(moments.dtype).tiny ** 0.5
    return jnp.linalg.solve(moments + ridge[..., None] * jnp.eye(moments.shape[-1]), right)


def _cholesky(covariance: Array) -> Array:
    """The Cholesky factor of a covariance, after it is symmetrised and given a small ridge."""
    return jnp.linalg.cholesky(symmetrise(covariance) + JITTER * jnp.eye(covariance.shape[-1]))


def _covariance_sums(tree: Tree, tiles: Tiles) -> tuple[list[_Sums], Float[Array, "4 4 C n n"]]:
    """The part of the expected sums of squares that comes from the posterior covariances.

    Return that of each level, and for each value of a leaf the sum of the covariances of the leaves' x
    wherever that value is known. The pictures of a batch share their covariances, so each batch is swept
    once.
    """

    def joint_covariance(level: Level, spread: Spread, scale: Array | None) -> Array:
        cases = len(level.descent)
        vv, vx, xx = (m.reshape(cases, len(m) // cases, *m.shape[1:]).sum(1) for m in spread)
        vv, vx = (vv, vx) if scale is None else (scale @ vv @ scale.mT, scale @ vx)
        return jnp.block([[vv, vx], [vx.mT, xx]])

    def batch_sums(members: Array, known: Array) -> tuple[list[_Sums], Array]:
        scaled, scales = (
            rescaled(tree, tiles, members[0]) if in_time(tree) else (tree, [None] * len(tree.levels))
        )
        spreads, leaves = sweep_down_spread(scaled, conditionals_of(scaled, known))
        count = jnp.sum(members < len(tiles.values))
        follows, followed = tiles.follows[members[0]], jnp.roll(tiles.follows, -1)[members[0]]
        sums = [count * m for m in map(joint_covariance, tree.levels, spreads, scales)]
        seen = count * split_leaves(known[None])[0].astype(leaves.dtype)
        level_sums = [_Sums(total, follows * total, followed * total) for total in sums]
        return level_sums, jnp.einsum("pyxc,pnm->yxcnm", seen, leaves)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch_sums, tiles.members[0], tiles.known[0]))
    return jax.lax.scan(
        lambda total, batch: (jax.tree.map(jnp.add, total, batch_sums(*batch)), None),
        zero,
        (tiles.members, tiles.known),
    )[0]


def _residual_map(shift: Float[Array, "cases k n_parent"]) -> Float[Array, "cases k z"]:
    """The matrix that takes z = (v, x(parent)) to v - shift @ x(parent)."""
    cases, k, _ = shift.shape
    return jnp.concatenate([jnp.broadcast_to(jnp.eye(k), (cases, k, k)), -shift], axis=-1)


def _refit_level(
    level: Level, v: Array, parents: Array, spread: _Sums, follows: Array
) -> tuple[Level, Array]:
    """The M step of one level. Return its new matrices, and the means of v that go with them.

    `v` and `parents` are the posterior means at each node, and `spread` is what the covariances add to their
    sums. `shift` is the regression of v on x(parent), which is folded into A.
    """
    cases, _, k = level.innovation_factor.shape
    z = jnp.concatenate([v, parents], axis=-1)
    linked = follows[:, None, None]
    every = spread.every + _outer_sums(z, z, cases)

    if level.dynamics is None:
        shift = _solve(every[:, k:, k:], every[:, k:, :k]).mT
        covariance = _residual_map(shift) @ every @ _residual_map(shift).mT / (len(v) * v.shape[1] // cases)
        descent = level.descent + level.innovation_factor @ shift
        return Level(descent, level.innovation_factor @ _cholesky(covariance)), v

    before = linked * jnp.roll(z, 1, 0)
    later = spread.later + _outer_sums(linked * z, z, cases)
    earlier = spread.earlier + _outer_sums(before, before, cases)
    lagged = _outer_sums(z, before, cases)

    def innovation_squares(to_residual: Array, transition: Array) -> Array:
        """The expected sum of u u', where u = v(t) - F v(t - 1) for the shifted v."""
        cross_term = to_residual @ lagged @ to_residual.mT @ transition.mT
        return (
            to_residual @ later @ to_residual.mT
            - cross_term
            - cross_term.mT
            + transition @ to_residual @ earlier @ to_residual.mT @ transition.mT
        )

    transition, factor = level.dynamics
    noise = factor @ factor.mT

    def cost(shift: Array) -> Array:
        """The expected negative log prior of the shifted v, up to a constant."""
        to_residual = _residual_map(shift)
        squares = (
            jnp.linalg.solve(noise, innovation_squares(to_residual, transition))
            + to_residual @ (every - later) @ to_residual.mT
        )
        return jnp.trace(squares, axis1=-2, axis2=-1).sum() / 2

    # With F the regression is a Sylvester equation. This is one exact line search towards its solution.
    shift = jnp.zeros_like(every[:, :k, k:])
    slope = jax.grad(cost)(shift)
    direction = -noise @ _solve(every[:, k:, k:], slope.mT).mT
    curvature = jnp.vdot(direction, jax.jvp(jax.grad(cost), (shift,), (direction,))[1])
    shift = direction * jnp.where(curvature > 0, -jnp.vdot(slope, direction) / curvature, 0)

    to_residual = _residual_map(shift)
    fitted = _solve(to_residual @ earlier @ to_residual.mT, to_residual @ lagged.mT @ to_residual.mT).mT
    stable = jax.vmap(is_stable, (0, None))(fitted, MOST_PERSISTENT)
    transition = jnp.where(stable[:, None, None], fitted, transition)
    noise = innovation_squares(to_residual, transition) / (follows.sum() * v.shape[1] // cases)
    descent = level.descent + level.innovation_factor @ shift
    dynamics = Dynamics(transition, _cholesky(noise))
    return Level(descent, level.innovation_factor, dynamics), by_quadrant(to_residual, z)


def _refit_leaves(tree: Tree, tiles: Tiles, states: Array, spread: Array, floor: Array) -> Tree:
    """The M step of C and R: regress each value of a leaf on the leaf's x, wherever that value is known.

    `states` are the means of the leaves' x, and `spread` the sums of their covariances. R is at least
    `floor`.
    """
    batch = jnp.argsort(tiles.members.ravel())[: len(states)] // tiles.members.shape[1]
    known = split_leaves(tiles.known[batch]).reshape(-1, tree.loadings[0].size)
    values = jnp.where(known, split_leaves(tiles.values).reshape(known.shape), 0)
    states = states.reshape(len(known), -1)
    spread = spread.reshape(-1, *spread.shape[-2:])
    squares = spread + jax.lax.map(
        lambda seen: jnp.einsum("ti,tj->ij", seen[:, None] * states, states), known.T
    )
    # Solving for the change keeps the jitter from shrinking C.
    old = tree.loadings.reshape(len(tree.loadings), -1).T
    gradient = jnp.einsum("tv,tn->vn", known * (values - states @ old.T), states)
    gradient -= jnp.einsum("vnm,vm->vn", spread, old)
    loadings = old + _solve(squares, gradient[..., None])[..., 0]
    errors = jnp.sum(known * (values - states @ loadings.T) ** 2, 0)
    errors += jnp.einsum("vn,vnm,vm->v", loadings, spread, loadings)
    channels = len(tree.noise_variance)
    noise = errors.reshape(-1, channels).sum(0) / known.reshape(-1, channels).sum(0).clip(1)
    return tree._replace(
        loadings=loadings.T.reshape(tree.loadings.shape), noise_variance=jnp.maximum(noise, floor)
    )


@jax.jit
@precise
def em_step(estimate: Estimate, tiles: Tiles, noise_floor: Array) -> tuple[Float[Array, ""], Estimate]:
    """One step of EM. Return the bound at `estimate`, whose tree is a `lone_tile`, and a new estimate."""
    tree = estimate.tree
    bound, sources = infer(tree, tiles, ROUNDS, estimate.sources)
    states = tile_states(tree, sources)
    spreads, leaf_spread = _covariance_sums(tree, tiles)
    refitted = [
        _refit_level(level, v, jnp.tile(parents, (1, len(level.descent), 1)), spread, tiles.follows)
        for level, v, parents, spread in zip(tree.levels, sources, states, spreads, strict=False)
    ]
    tree = _refit_leaves(tree, tiles, states[-1], leaf_spread, noise_floor)
    levels, sources = zip(*refitted, strict=True)
    return bound, Estimate(tree._replace(levels=tuple(levels)), list(sources) if in_time(tree) else None)
