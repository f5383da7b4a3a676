"""Message passing on the quadtree, against dense Gaussians."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.multiscale import flow, mean_field, quadtree
from dtprob.inference.multiscale.process import Level, Tree
from dtprob.inference.multiscale.tree_em import Estimate, em_step

pytestmark = pytest.mark.usefixtures("float64")
SIDE, FRAMES = 16, 3


def random_tree(rng, in_time):
    levels, above = [], 0
    for cases, n, k in ((1, 5, 4), (4, 4, 3), (4, 6, 2)):
        transition = 0.7 * np.linalg.qr(rng.standard_normal((cases, k, k)))[0] * rng.uniform(0.3, 1, k)
        dynamics = Dynamics(transition, np.linalg.cholesky(np.eye(k) - transition @ transition.mT))
        descent, factor = rng.standard_normal((cases, n, above)) / 2, rng.standard_normal((cases, n, k)) / 2
        levels.append(Level(descent, factor, dynamics if in_time else None))
        above = n
    tree = Tree(
        tuple(levels), np.zeros((4, 1, 5)), rng.standard_normal((above, 4, 4, 1)) / 2, np.array([0.3])
    )
    return jax.tree.map(jnp.asarray, tree)


def dense_covariance(tree):
    """Of C x over all frames and pixels, by walking the tree one node at a time."""
    tree, transitions = jax.tree.map(np.asarray, tree), []
    picture = np.zeros((SIDE, SIDE, 200))

    def visit(depth, quadrant, parent, top, left):
        level, side = tree.levels[depth], SIDE >> depth
        used, k = sum(map(len, transitions)), level.innovation_factor.shape[-1]
        transitions.append(
            np.zeros((k, k)) if level.dynamics is None else level.dynamics.transition[quadrant]
        )
        x = level.descent[quadrant] @ parent
        x[:, used : used + k] += level.innovation_factor[quadrant]
        if side == 4:
            picture[top : top + 4, left : left + 4] = np.einsum("nyx,nv->yxv", tree.loadings[..., 0], x)
            return
        for q, (down, right) in enumerate(itertools.product((0, side // 2), repeat=2)):
            visit(depth + 1, q, x, top + down, left + right)

    visit(0, 0, np.zeros((0, 200)), 0, 0)
    step = scipy.linalg.block_diag(*transitions)
    emit = picture.reshape(SIDE**2, -1)[:, : len(step)]
    lagged = [emit @ np.linalg.matrix_power(step, lag) @ emit.T for lag in range(FRAMES)]
    return np.block(
        [[lagged[s - t] if s >= t else lagged[t - s].T for t in range(FRAMES)] for s in range(FRAMES)]
    )


def problem(seed, in_time):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, in_time)
    prior, known = dense_covariance(tree), rng.random((FRAMES, SIDE, SIDE, 1)) < 0.7
    known[:, :8, 8:] = False
    seen = known.ravel()
    marginal = (prior + 0.3 * np.eye(len(prior)))[seen][:, seen]
    values = np.zeros(known.shape)
    values[known] = np.linalg.cholesky(marginal) @ rng.standard_normal(seen.sum())
    gain = np.linalg.solve(marginal, prior[seen]).T
    exact = (
        multivariate_normal(cov=marginal).logpdf(values[known]),
        (gain @ values[known]).reshape(known.shape),
        np.diag(prior - gain @ prior[seen]).reshape(known.shape) + 0.3,
    )
    return tree, mean_field.gather_tiles(jnp.asarray(values), known, np.arange(FRAMES) > 0), exact


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_are_exact_without_dynamics(seed):
    tree, tiles, (log_likelihood, mean, variance) = problem(seed, in_time=False)
    beliefs = mean_field.infer(tree, tiles, 1)
    np.testing.assert_allclose(beliefs.bound, log_likelihood, rtol=1e-9)
    np.testing.assert_allclose(mean_field.show(tree, beliefs.sources), mean, atol=1e-8)
    np.testing.assert_allclose(mean_field.variances(tree, tiles), variance, rtol=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_mean_field_in_time_finds_the_exact_means_and_a_close_bound(seed):
    tree, tiles, (log_likelihood, mean, _) = problem(seed, in_time=True)
    beliefs = mean_field.infer(tree, tiles, 100)
    np.testing.assert_allclose(mean_field.show(tree, beliefs.sources), mean, atol=1e-6)
    assert 1.02 * log_likelihood < beliefs.bound < log_likelihood


@pytest.mark.parametrize("in_time", [False, True])
def test_em_never_lowers_its_objective(in_time):
    rng = np.random.default_rng(0)
    truth = dense_covariance(random_tree(rng, in_time))
    values = rng.multivariate_normal(
        np.zeros(len(truth)), truth + 0.3 * np.eye(len(truth)), 30, method="cholesky"
    )
    values = values.reshape(-1, SIDE, SIDE, 1)
    known = np.broadcast_to(rng.random(values.shape[1:]) < 0.9, values.shape)
    tiles = mean_field.gather_tiles(jnp.asarray(values), known, np.arange(len(values)) % FRAMES > 0)
    estimate, bounds = Estimate(random_tree(rng, in_time)), []
    for _ in range(25):
        bound, estimate = em_step(estimate, tiles, jnp.asarray(1e-6))
        bounds.append(float(bound))
    assert (np.diff(bounds) > 0).all()
    assert bounds[-1] - bounds[0] > 0.5 * known.sum()


def test_boundary_sets_are_those_of_the_paper():
    assert len(quadtree.boundary_set(4)) == 16
    assert len(quadtree.boundary_set(16)) == 4 * (4 * 8 - 4)


@given(st.integers(1, 7), st.integers(1, 7))
def test_each_tile_grows_from_earlier_neighbours(rows, columns):
    places, cases, neighbours = quadtree.tiling(rows, columns)
    assert len(set(map(tuple, places))) == rows * columns
    for number, (place, case) in enumerate(zip(places, quadtree.CASES[cases], strict=True)):
        for axis, other in enumerate(neighbours[number]):
            assert (other < number) == bool(case[axis])
            np.testing.assert_array_equal(place - places[other], case * np.eye(2)[axis])
    assert len(set(cases)) == min(rows, 3) * min(columns, 3)


def random_reflections(rng):
    return 0.9 * rng.random((3, 1, 2, 2)) * np.exp(2j * np.pi * rng.random((3, 1, 2, 2)))


def test_the_lattice_keeps_every_variance_and_whitening_undoes_it():
    reflections, count = random_reflections(np.random.default_rng(0)), 6
    units = jnp.broadcast_to(jnp.eye(3 + count, dtype=complex)[..., None, None, None], (9, 9, 1, 2, 2))
    responses = jax.vmap(lambda unit: flow.run(reflections, unit[:3], unit[3:])[1])(units)
    np.testing.assert_allclose((np.abs(responses) ** 2).sum(0), 1)
    white = jax.vmap(flow.whiten, (None, 0))(reflections, responses)
    products = np.einsum("us...,ut...->...st", white, white.conj())
    np.testing.assert_allclose(products, np.broadcast_to(np.eye(count), products.shape), atol=1e-10)


def test_the_flow_jacobian_is_the_determinant_of_its_map():
    rng = np.random.default_rng(1)
    frames = rng.standard_normal((40, 4, 4, 1)).cumsum(0)
    power = np.fft.fftn(frames, (80, 8, 8), (0, 1, 2))
    covariance = np.fft.ifftn(np.abs(power) ** 2, axes=(0, 1, 2)).real[:3, ..., None]
    learnt = jax.tree.map(jnp.asarray, flow.learn_flow(covariance))
    clip = jnp.zeros((4, 3, 4, 1))
    jacobian = jax.jacfwd(lambda x: flow.innovations(learnt, x)[0])(clip).reshape(clip.size, -1)
    np.testing.assert_allclose(flow.innovations(learnt, clip)[1], np.linalg.slogdet(jacobian)[1], rtol=1e-8)
