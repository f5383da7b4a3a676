"""The public functions of `dtprob.inference`, against dense Gaussians and enumeration."""

from functools import partial

import jax
import numpy as np
import pytest
import reference
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_distributions import KEY, A, B, C, draw_values, random_system

from dtprob import DtprobError, inference
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem

SYSTEM = LinearSystem(A, B, C, 0.2, 3.0)
VALUES = draw_values(SYSTEM, 5, 0)


def test_the_namespace_is_the_curated_one():
    assert len(inference.__all__) == 14
    assert all(len(getattr(inference, name).__doc__) > 50 for name in inference.__all__)


@given(seed=st.integers(0, 1000))
def test_the_filter_its_steps_and_the_smoother(seed):
    system = random_system(seed, start="given", lags=2)
    values = draw_values(system, 4, seed, missing=0.3)
    values[2] = np.nan
    total, means, joint = reference.dense_inference(system, values)
    t, scale = np.arange(4), np.sqrt(np.diag(system.initial_covariance))
    smoothed = inference.kalman_smoother(system, np.nan_to_num(values), observed=~np.isnan(values))
    assert_allclose(smoothed.log_likelihood, total, atol=5e-3)
    assert_allclose(smoothed.means / scale, means / scale, atol=2e-3, rtol=1e-4)
    for found, expected in [
        (smoothed.covariances, joint[t, :, t]),
        (smoothed.cross_covariances, joint[t[1:], :, t[:-1]]),
    ]:
        assert_allclose(
            found / np.outer(scale, scale), expected / np.outer(scale, scale), atol=1e-3, rtol=1e-3
        )

    filtered, belief = inference.kalman_filter(system, values), inference.initial_belief(system)
    for count, value in enumerate(values, 1):
        belief, step = inference.filter_step(system, belief, value)
        total, means, joint = reference.dense_inference(system, values[:count])
        assert_allclose(filtered.log_likelihoods[:count].sum(), total, atol=5e-3)
        assert_allclose(step.log_likelihoods, filtered.log_likelihoods[count - 1], atol=5e-3)
        for mean, covariance in (step[:2], (filtered.means[count - 1], filtered.covariances[count - 1])):
            assert_allclose(mean / scale, means[-1] / scale, atol=2e-3, rtol=1e-4)
            assert_allclose(
                np.diag(covariance) / scale**2, np.diag(joint[-1, :, -1]) / scale**2, atol=1e-3, rtol=1e-3
            )


def test_a_step_is_the_body_of_a_scan():
    steps = jax.lax.scan(partial(inference.filter_step, SYSTEM), inference.initial_belief(SYSTEM), VALUES)[1]
    assert_allclose(steps.log_likelihoods.sum(), reference.dense_inference(SYSTEM, VALUES)[0], rtol=1e-5)


@pytest.mark.parametrize("parallel", [False, True])
def test_paths_are_drawn_from_the_posterior(parallel):
    system = SYSTEM._replace(transition=np.eye(2), initial_mean=np.ones(2), initial_covariance=np.eye(2))
    draw = jax.vmap(lambda key: inference.sample_states(key, system, VALUES, parallel=parallel))
    _, means, joint = reference.dense_inference(system, VALUES)
    reference.assert_moments(draw(jax.random.split(KEY, 20_000)), means, joint.reshape(10, 10))


def planted(method, count=(30, 40)):
    rng = np.random.default_rng(1)
    units, turn = np.logspace(-2, 2, 6), np.array([[0.8, -0.4], [0.4, 0.8]])
    system = LinearSystem(turn, np.eye(2), rng.normal(size=(2, 6)) * units, units**2 / 4, 10 * units)
    if method == "least-squares":
        system = system._replace(
            transition=np.diag([1, 0.6]), initial_mean=np.zeros(2), initial_covariance=np.eye(2)
        )
    return system, np.array(
        LinearDynamicalSystem(**system._asdict(), num_steps=count[1]).sample(KEY, count[:1])
    )


@pytest.mark.parametrize(
    ("method", "gaps"), [("yule-walker", "none"), ("least-squares", "shared"), ("least-squares", "own")]
)
def test_em_never_falls_and_recovers_what_was_planted(method, gaps):
    truth, values = planted(method)
    hidden = np.random.default_rng(0).random(values.shape[gaps == "shared" :]) < 0.2 * (gaps != "none")
    values = np.where(hidden, np.nan, values)
    system, totals = inference.closed_form(values, 2, method=method), []
    for _ in range(150):
        system, total = inference.em_step(system, values)
        totals.append(float(total))
    assert np.diff(totals).min() > -1e-5 * abs(totals[-1])
    assert (
        totals[-1] > LinearDynamicalSystem(**truth._asdict(), num_steps=40).log_prob(values).sum() > totals[0]
    )
    poles = [np.sort_complex(np.linalg.eigvals(s.transition)) for s in (system, truth)]
    assert_allclose(*poles, atol=0.07)
    assert_allclose(system.noise_variance, truth.noise_variance, rtol=0.35)


def test_em_stops_where_the_dense_likelihood_is_flat(float64):
    values = planted("least-squares", (12, 5))[1][..., :3] / np.logspace(-2, 2, 6)[:3]
    values[0, 1, 2], weights = np.nan, np.linspace(0, 2, 12)
    start = inference.closed_form(values, 1, method="least-squares", weights=weights)
    step = partial(inference.em_step, values=values, weights=weights, shared_noise=True)
    system = jax.lax.scan(lambda system, _: step(system), start, length=3000)[0]

    def objective(**changed):
        return weights @ [reference.dense_inference(system._replace(**changed), v)[0] for v in values]

    assert_allclose(step(system)[1], objective(), rtol=1e-8)
    for name, value in system._asdict().items():
        assert abs(objective(**{name: value * 1.0001}) - objective(**{name: value * 0.9999})) < 3e-5


def test_em_holds_what_is_fixed_and_survives_idle_columns_and_weights():
    values = planted("yule-walker")[1]
    values[..., 0], values[..., 1] = 0, 7
    start = system = inference.closed_form(values, 2)
    step = partial(inference.em_step, values=values, fixed=("loadings", "transition"))
    for _ in range(20):
        system, total = step(system)
    assert np.isfinite(total)
    for name in ("loadings", "transition"):
        assert_array_equal(getattr(system, name), getattr(start, name))
    assert (system.process_factor != start.process_factor).any()
    jax.tree.map(assert_array_equal, step(start, weights=np.zeros(30))[0], start)


def test_the_closed_form_is_the_principal_components_and_ignores_units():
    values = planted("yule-walker")[1][0]
    plain = inference.closed_form(values, 2, standardise=False)
    _, singular, directions = np.linalg.svd(values - values.mean(0, dtype=float))
    expected = singular[:2, None] * directions[:2] / np.sqrt(len(values))
    assert_allclose(np.abs(plain.loadings), np.abs(expected), rtol=1e-3, atol=1e-3)
    wide = inference.closed_form(np.tile(values, 10), 2, standardise=False)
    assert_allclose(wide.loadings[:, :6], plain.loadings, rtol=1e-3, atol=1e-2)
    fit = jax.jit(partial(inference.closed_form, state_dim=2, lags=2, observed=True))
    assert_allclose(fit(values * np.logspace(3, -3, 6)).transition, fit(values).transition, atol=1e-3)
    assert reference.radius(np.asarray(fit(values.cumsum(0)).transition)) < 1


@given(seed=st.integers(0, 1000), strength=st.sampled_from([1, 1000]))
def test_forward_backward_against_enumeration(seed, strength):
    rng = np.random.default_rng(seed)
    initial, transition = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    transition[0], evidence = [0, 0.4, 0.6], strength * rng.normal(size=(4, 3))
    evidence[2, 1] = -np.inf
    paths, joint = reference.chain_paths(initial, transition, evidence)
    shown, weights = np.eye(3)[paths], scipy.special.softmax(joint)
    found = inference.forward_backward(initial, transition, evidence)
    assert_allclose(found.log_likelihood, scipy.special.logsumexp(joint), rtol=1e-5, atol=1e-3)
    assert_allclose(found.marginals, np.tensordot(weights, shown, 1), atol=1e-3)
    assert_allclose(
        found.transition_counts, np.einsum("p,pti,ptj->ij", weights, shown[:, :-1], shown[:, 1:]), atol=1e-3
    )
    slope = jax.grad(lambda e: inference.forward_backward(initial, transition, e).log_likelihood)(evidence)
    assert_allclose(slope, found.marginals, atol=1e-3)


def test_evidence_that_cannot_happen_has_no_likelihood():
    assert inference.forward_backward([1, 0], np.eye(2), [[0, 0], [-np.inf, 0]]).log_likelihood == -np.inf


@pytest.mark.parametrize("grid", [(2, 3), (3, 1, 2)])
def test_sweeps_and_mean_field_against_enumeration(grid):
    rng = np.random.default_rng(0)
    logits, coupling = rng.normal(size=(*grid, 3)), rng.uniform(0, 0.6, (len(grid) + 2, *grid))
    labellings, energies = reference.potts_energies(logits, coupling)
    shown = np.eye(3)[labellings]

    def step(labels, key):
        return (labels := inference.potts_sweep(key, labels, logits, coupling)), jax.nn.one_hot(labels, 3)

    draws = jax.lax.scan(step, np.zeros(grid, np.int32), jax.random.split(KEY, 20_000))[1]
    assert (
        np.abs(reference.chain_z_scores(draws, np.tensordot(scipy.special.softmax(energies), shown, 1))).max()
        < 4.5
    )

    # At a fixed point, each place's log probabilities are the expected energies given its label.
    field = np.asarray(inference.potts_mean_field(logits, coupling, sweeps=50), float)
    weights, place = (shown * field).sum(-1).reshape(len(shown), -1).prod(1), (0,) * len(grid)
    given_label = [np.average(energies, weights=weights * shown[:, *place, k]) for k in range(3)]
    assert_allclose(field[place], scipy.special.softmax(given_label), atol=1e-5)


def test_a_merge_copies_whole_families_and_follows_its_weights():
    rng = np.random.default_rng(0)
    trees = [[rng.normal(size=(nodes, 2, 2)) for nodes in (2, 6, 12)] for _ in range(2)]
    merge = jax.vmap(lambda key, limit: inference.merge_trees(key, trees, limit, weights=[3, 1]), (0, None))
    copied, mixed = (merge(jax.random.split(KEY, 400), limit) for limit in (0.0, 100.0))
    assert_array_equal(copied.nodes[2], np.broadcast_to(np.arange(12), (400, 12)))
    assert_array_equal(copied.sources[2].min(1), copied.sources[2].max(1))
    assert abs(copied.sources[0].mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 400)
    assert 0.15 < mixed.sources[2].mean() < 0.35 < mixed.sources[2].max(1).mean()
    assert_allclose(
        mixed.levels[2], np.stack([tree[2] for tree in trees])[mixed.sources[2], mixed.nodes[2]], rtol=1e-6
    )
    assert_array_equal(mixed.nodes[1] % 3, np.broadcast_to(np.arange(6) % 3, (400, 6)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inference.kalman_filter(tuple(SYSTEM), VALUES), "must be a LinearSystem"),
        (lambda: inference.kalman_filter(SYSTEM, VALUES.T), r"needs \(T, 3\)"),
        (lambda: inference.kalman_smoother(SYSTEM._replace(transition=[A, A]), VALUES), "jax.vmap"),
        (lambda: inference.kalman_smoother(SYSTEM, VALUES, observed=VALUES), "boolean"),
        (lambda: inference.sample_states(0, SYSTEM, VALUES), "random key"),
        (lambda: inference.filter_step(SYSTEM, None, VALUES[0]), "initial_belief"),
        (lambda: inference.em_step(SYSTEM, VALUES, fixed=["noise"]), "noise_variance"),
        (lambda: inference.em_step(SYSTEM, VALUES[:1]), "two steps"),
        (lambda: inference.em_step(SYSTEM, VALUES[:, :2]), "a step has 2"),
        (lambda: inference.em_step(SYSTEM, VALUES, weights=[1, 2]), "one for each"),
        (lambda: inference.em_step(SYSTEM._replace(process_factor=B[:, :1]), VALUES), "square"),
        (lambda: inference.closed_form(VALUES, 4), "at most 3 states"),
        (lambda: inference.closed_form([["a"]], 1), "real numbers"),
        (lambda: inference.forward_backward([1, 0], np.eye(2), np.zeros((4, 3))), r"\(T, 2\)"),
        (lambda: inference.potts_sweep(KEY, np.full((2, 2), 2), np.zeros((2, 2, 2)), 1), "from 0 to 1"),
        (lambda: inference.potts_mean_field(np.zeros((2, 2)), 1), r"\(H, W, K\)"),
        (lambda: inference.potts_mean_field(np.zeros((2, 2, 2)), [1, 2]), "coupling has shape"),
        (lambda: inference.merge_trees(KEY, [np.ones(2), np.ones(4)], 1), r"\[tree\]"),
        (lambda: inference.merge_trees(KEY, [[np.ones(2), np.ones(5)]], 1), "multiple"),
        (lambda: inference.merge_trees(KEY, [[np.ones(2), np.ones(4)]], [1, 1]), "1 levels"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(DtprobError, match=message):
        call()
