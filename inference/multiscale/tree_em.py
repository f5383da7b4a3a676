"""One iteration of EM for the multiscale model (Doretto, Jones and Soatto, 2004, equation 9).

The data are N *pictures*, each a square tile in one frame, and tiles count as independent. A tile is a
quadtree in which each node has a state x of n values, and a *source* v of k values:

    v(t + 1) = F v(t) + u,  u ~ N(0, Q)        x = A x(parent) + B v
    a leaf's pixels = C x + w,  w ~ N(0, R)

A `Level` calls A `descent`, and B `innovation_factor`. It has one set of matrices for each *case*, which is a
node's quadrant. F is optional. EM raises the lower bound on the log likelihood that `mean_field` computes.

The v are the missing data. C, R, F and Q then have closed forms. A and B do not, since x follows
from v without noise, so they move by parameter expansion (Liu, Rubin and Wu, 1998): v is regressed
on the parent's x, and the fit is folded into A. Without F, the covariance of what is left is folded
into B. Each move therefore stays within the span of the B that EM starts from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.inference.lds.dynamics import Dynamics, is_stable
from dtprob.inference.linalg import at_full_precision, symmetrise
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

    total: Float[Array, "cases z z"]
    """The sum over all pictures."""
    later: Float[Array, "cases z z"]
    """The sum over the pictures that follow another in time."""
    earlier: Float[Array, "cases z z"]
    """The sum over the pictures that another follows."""


def _outer_sums(a: Float[Array, "N nodes i"], b: Float[Array, "N nodes j"], cases: int) -> Array:
    """The sum of a b' over the pictures and over the nodes of each quadrant, (cases, i, j)."""
    a, b = (z.reshape(len(z), cases, -1, z.shape[-1]) for z in (a, b))
    return jnp.einsum("tqpi,tqpj->qij", a, b)


def _solve(moments: Array, right: Array) -> Array:
    """Solve normal equations, with a small ridge on their diagonal."""
    # The second term keeps the ridge above zero where a diagonal entry is zero.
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
        """The covariance of (v, x(parent)), summed over the nodes of each case.

        With F, the sweep was of a rescaled source, and `scale` maps that back to v.
        """
        cases = len(level.descent)
        vv, vx, xx = (m.reshape(cases, len(m) // cases, *m.shape[1:]).sum(1) for m in spread)
        vv, vx = (vv, vx) if scale is None else (scale @ vv @ scale.mT, scale @ vx)
        return jnp.block([[vv, vx], [vx.mT, xx]])

    def batch_sums(members: Array, known: Array) -> tuple[list[_Sums], Array]:
        scaled, scales = (
            rescaled(tree, tiles, members[0]) if in_time(tree) else (tree, [None] * len(tree.levels))
        )
        spreads, leaf_covariances = sweep_down_spread(scaled, conditionals_of(scaled, known))
        count = jnp.sum(members < len(tiles.values))  # a batch is padded with the number N
        follows, followed = tiles.follows[members[0]], jnp.roll(tiles.follows, -1)[members[0]]
        sums = [count * m for m in map(joint_covariance, tree.levels, spreads, scales)]
        times_known = count * split_leaves(known[None])[0].astype(leaf_covariances.dtype)
        level_sums = [_Sums(total, follows * total, followed * total) for total in sums]
        return level_sums, jnp.einsum("pyxc,pnm->yxcnm", times_known, leaf_covariances)

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch_sums, tiles.members[0], tiles.known[0]))
    return jax.lax.scan(
        lambda total, batch: (jax.tree.map(jnp.add, total, batch_sums(*batch)), None),
        zero,
        (tiles.members, tiles.known),
    )[0]


def _residual_map(regression: Float[Array, "cases k n_parent"]) -> Float[Array, "cases k z"]:
    """The matrix that takes z = (v, x(parent)) to v - regression @ x(parent)."""
    cases, k, _ = regression.shape
    return jnp.concatenate([jnp.broadcast_to(jnp.eye(k), (cases, k, k)), -regression], axis=-1)


def _refit_level(
    level: Level, v: Array, parents: Array, covariance_sums: _Sums, follows: Array
) -> tuple[Level, Array]:
    """The M step of one level. Return its new matrices, and the means of v that go with them.

    `v` and `parents` are the posterior means of v and x(parent) at each node, and `covariance_sums` is what
    the posterior covariances add to their sums of squares. `follows` says which pictures follow another in
    time.

    The new v is the residual v - regression @ x(parent), and B @ regression is added to A, so x is unchanged.
    """
    cases, _, k = level.innovation_factor.shape
    z = jnp.concatenate([v, parents], axis=-1)
    linked = follows[:, None, None]
    total = covariance_sums.total + _outer_sums(z, z, cases)

    if level.dynamics is None:
        regression = _solve(total[:, k:, k:], total[:, k:, :k]).mT
        nodes_per_case = len(v) * v.shape[1] // cases  # over all pictures
        covariance = _residual_map(regression) @ total @ _residual_map(regression).mT / nodes_per_case
        descent = level.descent + level.innovation_factor @ regression
        return Level(descent, level.innovation_factor @ _cholesky(covariance)), v

    previous_z = linked * jnp.roll(z, 1, 0)
    later = covariance_sums.later + _outer_sums(linked * z, z, cases)
    earlier = covariance_sums.earlier + _outer_sums(previous_z, previous_z, cases)
    # Mean field makes frames independent, so the covariances add nothing to this sum.
    lagged = _outer_sums(z, previous_z, cases)

    def innovation_squares(to_residual: Array, transition: Array) -> Array:
        """The expected sum of u u', where u = v(t) - F v(t - 1) for the new v."""
        cross_term = to_residual @ lagged @ to_residual.mT @ transition.mT
        return (
            to_residual @ later @ to_residual.mT
            - cross_term
            - cross_term.mT
            + transition @ to_residual @ earlier @ to_residual.mT @ transition.mT
        )

    transition, factor = level.dynamics
    noise_covariance = factor @ factor.mT

    def cost(regression: Array) -> Array:
        """The expected negative log prior of the new v, up to a constant.

        The pictures that follow no other, `total - later`, have the prior N(0, I).
        """
        to_residual = _residual_map(regression)
        squares = (
            jnp.linalg.solve(noise_covariance, innovation_squares(to_residual, transition))
            + to_residual @ (total - later) @ to_residual.mT
        )
        return jnp.trace(squares, axis1=-2, axis2=-1).sum() / 2

    # With F the regression is a Sylvester equation. This is one exact line search towards its solution,
    # along the gradient preconditioned by Q and by the second moments of x(parent).
    regression = jnp.zeros_like(total[:, :k, k:])
    gradient = jax.grad(cost)(regression)
    direction = -noise_covariance @ _solve(total[:, k:, k:], gradient.mT).mT
    curvature = jnp.vdot(direction, jax.jvp(jax.grad(cost), (regression,), (direction,))[1])
    regression = direction * jnp.where(curvature > 0, -jnp.vdot(gradient, direction) / curvature, 0)

    to_residual = _residual_map(regression)
    fitted = _solve(to_residual @ earlier @ to_residual.mT, to_residual @ lagged.mT @ to_residual.mT).mT
    # A case keeps its old F if the new one has a pole beyond the radius `MOST_PERSISTENT`.
    stable = jax.vmap(is_stable, (0, None))(fitted, MOST_PERSISTENT)
    transition = jnp.where(stable[:, None, None], fitted, transition)
    noise_covariance = innovation_squares(to_residual, transition) / (follows.sum() * v.shape[1] // cases)
    descent = level.descent + level.innovation_factor @ regression
    dynamics = Dynamics(transition, _cholesky(noise_covariance))
    return Level(descent, level.innovation_factor, dynamics), by_quadrant(to_residual, z)


def _refit_leaves(tree: Tree, tiles: Tiles, states: Array, covariance_sums: Array, floor: Array) -> Tree:
    """The M step of C and R: regress each value of a leaf on the leaf's x, wherever that value is known.

    `states` are the means of the leaves' x, and `covariance_sums` the sums of their covariances for each
    value. R is at least `floor`. In the products, t runs over all leaves of all pictures, and v over a leaf's
    values.
    """
    batch_of_picture = jnp.argsort(tiles.members.ravel())[: len(states)] // tiles.members.shape[1]
    known = split_leaves(tiles.known[batch_of_picture]).reshape(-1, tree.loadings[0].size)
    values = jnp.where(known, split_leaves(tiles.values).reshape(known.shape), 0)
    states = states.reshape(len(known), -1)
    covariance_sums = covariance_sums.reshape(-1, *covariance_sums.shape[-2:])
    squares = covariance_sums + jax.lax.map(
        lambda seen: jnp.einsum("ti,tj->ij", seen[:, None] * states, states), known.T
    )
    # Solving for the change in C, and not for C itself, keeps the ridge from shrinking it.
    old = tree.loadings.reshape(len(tree.loadings), -1).T
    gradient = jnp.einsum("tv,tn->vn", known * (values - states @ old.T), states)
    gradient -= jnp.einsum("vnm,vm->vn", covariance_sums, old)
    loadings = old + _solve(squares, gradient[..., None])[..., 0]
    errors = jnp.sum(known * (values - states @ loadings.T) ** 2, 0)
    errors += jnp.einsum("vn,vnm,vm->v", loadings, covariance_sums, loadings)
    channels = len(tree.noise_variance)
    noise = errors.reshape(-1, channels).sum(0) / known.reshape(-1, channels).sum(0).clip(1)
    return tree._replace(
        loadings=loadings.T.reshape(tree.loadings.shape), noise_variance=jnp.maximum(noise, floor)
    )


@jax.jit
@at_full_precision
def em_step(estimate: Estimate, tiles: Tiles, noise_floor: Array) -> tuple[Float[Array, ""], Estimate]:
    """Take one step of EM. Return the bound on the log likelihood at `estimate`, and a new estimate.

    The tree is that of a tile without neighbours, from `sweeps.lone_tile`. R is kept at or above
    `noise_floor`.
    """
    tree = estimate.tree
    bound, sources = infer(tree, tiles, ROUNDS, estimate.sources)
    states = tile_states(tree, sources)
    spreads, leaf_spread = _covariance_sums(tree, tiles)
    # `states` starts with the root's parent, so it pairs each level with the one above. Tiling those gives
    # each child a copy of its parent's.
    refitted = [
        _refit_level(level, v, jnp.tile(parents, (1, len(level.descent), 1)), spread, tiles.follows)
        for level, v, parents, spread in zip(tree.levels, sources, states, spreads, strict=False)
    ]
    tree = _refit_leaves(tree, tiles, states[-1], leaf_spread, noise_floor)
    levels, sources = zip(*refitted, strict=True)
    return bound, Estimate(tree._replace(levels=tuple(levels)), list(sources) if in_time(tree) else None)
