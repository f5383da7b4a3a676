"""Systems that change with time and have a drive, against a dense Gaussian, statsmodels and dynamax."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import reference
import scipy.stats
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density

from dtprob import DtprobError, DtprobWarning, inference
from dtprob.distributions import LinearDynamicalSystem, StatePath
from dtprob.inference import LinearSystem, PerStep

KEY = jax.random.key(0)
FIELDS = LinearSystem._fields[:5]
COUNT = 5


def random_problem(seed, varying, width=3, lags=1, rank=2, count=COUNT, missing=0.2):
    """A system of two states whose `varying` fields change with time, a drive, and values from them."""
    rng, d = np.random.default_rng(seed), 2 * lags
    draws = {
        "transition": lambda *time: rng.normal(0, 0.5 / lags, (*time, 2, d)),
        "process_factor": lambda *time: np.eye(2, rank) + rng.normal(0, 0.3, (*time, 2, rank)),
        "loadings": lambda *time: rng.normal(size=(*time, 2, width)),
        "noise_variance": lambda *time: rng.uniform(0.1, 1, (*time, width)),
        "mean": lambda *time: rng.normal(0, 3, (*time, width)),
    }
    fields = {name: PerStep(draw(count)) if name in varying else draw() for name, draw in draws.items()}
    root = np.eye(d) + rng.normal(0, 0.3, (d, d))
    system = LinearSystem(**fields, initial_mean=rng.normal(size=d), initial_covariance=root @ root.T)
    drive = rng.normal(size=(count, 2))
    mean, covariance = reference.dense_system(system, count, drive)[1]
    values = (mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(mean))).reshape(count, width)
    return system, drive, np.where(rng.random(values.shape) < missing, np.nan, values)


def distribution_of(system, count=COUNT, **options):
    return LinearDynamicalSystem(**system._asdict(), num_steps=count, **options)


def path_of(system, drive):
    names = ("transition", "process_factor", "initial_mean", "initial_covariance")
    return StatePath(**{name: getattr(system, name) for name in names}, num_steps=len(drive), drive=drive)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sets(st.sampled_from(FIELDS)), st.booleans(), st.just(False))
@example(0, set(FIELDS), False, True)
@example(1, {"noise_variance", "process_factor"}, True, False)
@example(2, {"loadings", "transition"}, True, True)
def test_inference_equals_a_dense_gaussian_whichever_fields_vary(seed, varying, wide, parallel):
    system, drive, values = random_problem(
        seed, varying, 260 if wide else 3, lags=1 + seed % 2, rank=2 - seed % 2
    )
    total, means, joint = reference.dense_inference(system, values, drive)
    with jax.enable_x64():
        smoothed = inference.kalman_smoother(system, values, drive=drive, parallel=parallel)
        assert_allclose(distribution_of(system, drive=drive, parallel=parallel).log_prob(values), total)
    t = np.arange(COUNT)
    expected = means, joint[t, :, t], joint[t[1:], :, t[:-1]], total
    for found, wanted in zip(smoothed, expected, strict=True):
        assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize("parallel", [False, True])
def test_the_filter_and_the_sampler(parallel):
    system, drive, values = random_problem(3, FIELDS)
    _, means, joint = reference.dense_inference(system, values, drive)
    paths = jax.vmap(lambda key: inference.sample_states(key, system, values, drive=drive, parallel=parallel))
    reference.assert_moments(paths(jax.random.split(KEY, 20_000)), means, joint.reshape(10, 10))
    so_far = np.where(np.arange(COUNT)[:, None] < 3, values, np.nan)
    total, means, joint = reference.dense_inference(system, so_far, drive)
    filtered = inference.kalman_filter(system, values, drive=drive, parallel=parallel)
    assert_allclose(filtered.log_likelihoods[:3].sum(), total, rtol=1e-4)
    assert_allclose(filtered.means[2], means[2], atol=1e-4)
    assert_allclose(filtered.covariances[2], joint[2, :, 2], atol=1e-4)


def test_single_steps_take_a_drive():
    system, drive, values = random_problem(4, ())
    belief = inference.initial_belief(system)
    for value, push in zip(values, np.roll(drive, -1, 0), strict=True):
        belief, row = inference.filter_step(system, belief, value, drive=push)
    assert_allclose(row.means, reference.dense_inference(system, values, drive)[1][-1], atol=1e-4)


def test_draws_and_moments():
    system, drive, _ = random_problem(5, FIELDS, lags=2)
    (centre, states), (mean, covariance), _ = reference.dense_system(system, COUNT, drive)
    own = np.arange(4 * COUNT) % 4 < 2
    for distribution, moments in [
        (distribution_of(system, drive=drive), (mean, covariance)),
        (path_of(system, drive), (centre[own], states[own][:, own])),
    ]:
        reference.assert_moments(distribution.sample(KEY, (20_000,)), *moments)
        assert_allclose(distribution.mean.ravel(), moments[0], atol=1e-4)
        assert_allclose(distribution.variance.ravel(), np.diag(moments[1]), rtol=1e-4)


@settings(max_examples=6)
@given(
    st.integers(0, 1000), st.sets(st.sampled_from(FIELDS[:2])), st.integers(1, 3), st.sampled_from([1, 2, 5])
)
@example(0, set(FIELDS[:2]), 3, 5)
def test_a_state_path_has_the_dense_density(seed, varying, lags, count):
    system, drive, _ = random_problem(seed, varying, lags=lags, rank=3, count=count)
    centre, states = reference.dense_system(system, count, drive)[0]
    own, path = np.arange(len(centre)) % (2 * lags) < 2, np.random.default_rng(seed).normal(size=(count, 2))
    expected = scipy.stats.multivariate_normal(centre[own], states[own][:, own]).logpdf(path.ravel())
    assert_allclose(path_of(system, drive).log_prob(path), expected, rtol=1e-3)


def test_the_first_step_of_the_dynamics_is_not_used():
    system, drive, values = random_problem(6, FIELDS)
    expected = distribution_of(system, drive=drive).log_prob(values)
    for array in (system.transition.array, system.process_factor.array, drive):
        array[0] = np.nan
    assert distribution_of(system, drive=drive).log_prob(values) == expected


def test_batches_plates_and_gradients(float64):
    system, drive, values = random_problem(7, ("transition", "mean"))
    scales = np.array([0.5, 1.0, 1.5])

    def changed(scale):
        spread = jnp.asarray(scale)[..., None, None]
        fields = {
            "transition": PerStep(spread[..., None] * system.transition.array),
            "noise_variance": PerStep(spread * np.linspace(1, 2, COUNT)[:, None]),
        }
        return system._replace(**fields), spread * drive

    def model():
        with numpyro.plate("members", 3):
            member, push = changed(
                numpyro.sample(
                    "scale",
                    numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real, (), ()),
                )
            )
            numpyro.sample("values", distribution_of(member, drive=push), obs=values)

    def dense(scale):
        member, push = changed(scale)
        return reference.dense_inference(member, values, push)[0]

    total, slope = jax.jit(jax.value_and_grad(lambda s: log_density(model, (), {}, {"scale": s})[0]))(scales)
    assert_allclose(total, sum(map(dense, scales)))
    assert_allclose(slope, [(dense(s + 1e-5) - dense(s - 1e-5)) / 2e-5 for s in scales], rtol=1e-6)


def test_statsmodels_agrees(float64):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    system, drive, values = random_problem(8, FIELDS, count=40)
    transition, factor, loadings, noise, mean = (field.array for field in system[:5])
    peer = KalmanSmoother(3, 2)
    peer.bind(values)
    peer.initialize_known(system.initial_mean, system.initial_covariance)
    # Its dynamics at t lead to t + 1, and time is its last axis.
    for name, array in {"transition": transition, "selection": factor, "state_intercept": drive}.items():
        peer[name] = np.moveaxis(np.roll(array, -1, 0), 0, -1)
    peer["state_cov"], peer["obs_cov"] = np.eye(2), np.moveaxis(noise[:, None] * np.eye(3), 0, -1)
    peer["design"], peer["obs_intercept"] = loadings.T, mean.T
    expected, found = peer.smooth(), inference.kalman_smoother(system, values, drive=drive)
    assert_allclose(found.log_likelihood, expected.llf)
    assert_allclose(found.means, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(found.covariances, expected.smoothed_state_cov.T, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_dynamax_agrees(float64):
    peer = pytest.importorskip("dynamax.linear_gaussian_ssm.inference")
    system, _, values = random_problem(9, FIELDS, count=12, missing=0)
    inputs, gains = np.random.default_rng(0).normal(size=(12, 1)), np.array([[1.0, -2.0]])
    transition, factor, loadings, noise, mean = (field.array for field in system[:5])
    parameters = peer.ParamsLGSSM(
        peer.ParamsLGSSMInitial(system.initial_mean, system.initial_covariance),
        peer.ParamsLGSSMDynamics(transition, np.zeros(2), gains.T, factor @ factor.mT),
        peer.ParamsLGSSMEmissions(loadings.mT, mean, np.zeros((3, 1)), noise[:, None] * np.eye(3)),
    )
    expected = peer.lgssm_smoother(*jax.tree.map(jnp.asarray, (parameters, values, inputs)))
    found = inference.kalman_smoother(system, values, drive=inputs @ gains)
    assert_allclose(found.log_likelihood, expected.marginal_loglik, rtol=1e-6)
    assert_allclose(found.means, expected.smoothed_means, atol=1e-6)
    assert_allclose(found.covariances, expected.smoothed_covariances, atol=1e-6)


@pytest.mark.parametrize(
    ("varying", "missing"),
    [(("transition", "noise_variance"), 0), (("process_factor", "loadings"), 0.2), (("mean",), 0.2)],
)
def test_em_holds_what_varies_and_stops_where_the_dense_likelihood_is_flat(float64, varying, missing):
    system, drive, _ = random_problem(10, varying, width=5, count=8)
    drives, rng = drive * np.linspace(-1, 2, 12)[:, None, None], np.random.default_rng(0)
    values = np.array(distribution_of(system, 8, drive=drives).sample(KEY))
    values[rng.random(values.shape) < missing] = np.nan
    weights, fixed = rng.uniform(0.5, 2, 12), ["initial_mean", "initial_covariance"]
    if varying == ("mean",):  # the stationary M step is approximate, so only what is exact is left free
        system, fixed = (
            system._replace(initial_mean=None, initial_covariance=None),
            ["transition", "process_factor"],
        )
    step = partial(inference.em_step, values=values, drive=drives, weights=weights, fixed=fixed)
    first = step(system)[0]
    for name in varying:
        assert getattr(first, name) is getattr(system, name)
    last, objectives = jax.lax.scan(
        lambda current, _: step(current), jax.tree.map(jnp.asarray, first), length=3000
    )
    assert np.diff(objectives).min() > -1e-8

    free, unravel = ravel_pytree(
        {name: getattr(last, name) for name in FIELDS if name not in (*varying, *fixed)}
    )

    def dense(flat):
        moved = last._replace(**unravel(flat))
        return weights @ [
            reference.dense_inference(moved, *pair)[0] for pair in zip(values, drives, strict=True)
        ]

    assert_allclose(objectives[-1], dense(free))
    slopes = [(dense(free + change) - dense(free - change)) / 2e-5 for change in 1e-5 * np.eye(len(free))]
    assert np.abs(slopes).max() < 1e-2


def test_stationary_em_learns_the_dynamics_under_a_drive():
    rng = np.random.default_rng(0)
    transition, drive = np.array([[0.7, 0.3], [-0.3, 0.7]]), np.sin(np.arange(600) / 9)[:, None] * [2, 1]
    truth = LinearSystem(transition, np.eye(2), rng.normal(size=(2, 6)), 0.1)
    values, system = (
        distribution_of(truth, 600, drive=drive).sample(KEY),
        truth._replace(transition=0.1 * np.eye(2)),
    )
    for _ in range(10):
        system = inference.em_step(system, values, drive=drive, fixed=["loadings", "mean"])[0]
    assert_allclose(system.transition, transition, atol=0.06)  # the standard error is about 0.02


def smooth_trend(parameters):
    """Only the slope has noise, and the start is known. So the first covariances are singular."""
    (memory, level_noise, slope_noise, variance), zero = parameters, 0 * parameters[0]
    transition = jnp.array([[1 + zero, 1 + zero], [zero, memory]])
    factor = jnp.diag(jnp.array([level_noise, slope_noise]))
    return LinearSystem(
        transition, factor, np.eye(2, 1), variance, 0.0, np.array([0.0, 1.0]), np.zeros((2, 2))
    )


@pytest.mark.parametrize("parallel", [False, True])
def test_derivatives_at_a_known_start_with_singular_noise(float64, parallel):
    values, point = np.array([[0.3], [1.4], [np.nan], [2.1]]), np.array([0.9, 0.0, 0.4, 0.5])

    def differences(function, point):
        return np.stack([(function(point + h) - function(point - h)) / 2e-4 for h in 1e-4 * np.eye(4)], -1)

    def dense(point):
        total, means, joint = reference.dense_inference(smooth_trend(point), values)
        t = np.arange(4)
        return np.r_[means.ravel(), joint[t, :, t].ravel(), joint[t[1:], :, t[:-1]].ravel(), total]

    def smoothed(point):
        return ravel_pytree(inference.kalman_smoother(smooth_trend(point), values, parallel=parallel))[0]

    assert_allclose(jax.jit(jax.jacrev(smoothed))(point), differences(dense, point), atol=1e-6)
    # The likelihood is exponentiated, so that the chain rule needs its value's derivative too.
    hessian = jax.hessian(
        lambda p: jnp.exp(distribution_of(smooth_trend(p), 4, parallel=parallel).log_prob(values))
    )
    expected = differences(partial(differences, lambda point: np.exp(dense(point)[-1])), point)
    assert_allclose(jax.jit(hessian)(point), expected, rtol=1e-4, atol=1e-7)


def test_what_a_masked_array_hides_is_missing(flame, model):
    system, _, values = random_problem(11, ())
    masked = np.ma.masked_array(np.nan_to_num(values, nan=1e6), np.isnan(values))
    assert distribution_of(system).log_prob(masked) == distribution_of(system).log_prob(values)
    assert inference.em_step(system, [masked, masked])[1] == inference.em_step(system, [values, values])[1]
    hidden = np.zeros(flame[:6].shape, bool)
    hidden[2:4, 5:20] = True
    clip, expected = (
        np.ma.masked_array(flame[:6] * ~hidden, hidden),
        model.log_prob(flame[:6], observed=~hidden),
    )
    assert_allclose([model.log_prob(clip), model.marginal(6).log_prob(clip)], expected, rtol=1e-6)
    assert_array_equal(np.isnan(numpyro.handlers.seed(model.program, 0)(6, clip)), hidden)


def test_a_batch_as_long_as_the_series_gets_a_notice():
    system, drive, values = random_problem(12, ())
    batch = distribution_of(system._replace(mean=np.zeros((COUNT, 3))))
    with pytest.warns(DtprobWarning, match=r"PerStep\(mean\)"):
        batch.log_prob(values)
    assert batch.log_prob(np.stack([values] * COUNT)).shape == (
        COUNT,
    )  # with no notice, which is an error here
    with pytest.warns(DtprobWarning, match=r"PerStep\(transition\)"):
        path_of(system._replace(transition=np.zeros((COUNT, 2, 2))), drive).log_prob(drive)


def test_a_mask_that_could_mean_steps_or_channels_gets_a_notice():
    system, _, values = random_problem(13, (), width=COUNT, missing=0)
    mask = np.arange(COUNT) > 1
    with pytest.warns(DtprobWarning, match="one flag for each value"):
        found = inference.kalman_smoother(system, values, observed=mask)
    assert_array_equal(found.means, inference.kalman_smoother(system, values, observed=mask[None]).means)


SYSTEM, DRIVE, VALUES = random_problem(0, ())
STEPS = PerStep(np.zeros((COUNT, 2, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: distribution_of(SYSTEM._replace(transition=STEPS), 6), "has 5 steps, but the series has 6"),
        (lambda: inference.kalman_filter(SYSTEM._replace(mean=PerStep(np.ones(4))), VALUES), "has 4 steps"),
        (lambda: inference.kalman_filter(SYSTEM._replace(mean=np.ones((5, 3))), VALUES), "PerStep"),
        (lambda: distribution_of(SYSTEM._replace(transition=PerStep(np.eye(2)))), "lacks an axis of time"),
        (lambda: distribution_of(SYSTEM._replace(initial_covariance=STEPS)), "first step alone"),
        (lambda: StatePath(STEPS, np.eye(2), num_steps=COUNT), "give initial_covariance"),
        (lambda: distribution_of(SYSTEM, drive=DRIVE[:, :1]), r"need \(5, 2\)"),
        (lambda: path_of(SYSTEM, DRIVE).log_prob(np.ma.masked_less(DRIVE, 0)), "cannot have gaps"),
        (lambda: distribution_of(SYSTEM, drive=DRIVE * np.nan), "drive must be finite"),
        (lambda: inference.em_step(SYSTEM, [VALUES] * 2, drive=[DRIVE] * 3), "does not broadcast"),
        (lambda: inference.filter_step(SYSTEM._replace(transition=STEPS), None, VALUES[0]), "no PerStep"),
        (lambda: path_of(SYSTEM._replace(process_factor=np.ones((2, 2))), DRIVE).log_prob(DRIVE), "rank 1"),
        (
            lambda: path_of(SYSTEM._replace(initial_covariance=np.ones((2, 2))), DRIVE).log_prob(DRIVE),
            "singular",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(DtprobError, match=message):
        call()
