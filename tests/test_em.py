import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
import reference
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dtprob
from dtprob import DtprobError, DtprobWarning, DynamicTexture
from dtprob.inference.iteration import Stopping, maximise
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.tiles import tile_columns
from dtprob.models.dynamic import em
from dtprob.models.dynamic.closed_form import fit_closed_form

POLES = 0.9 * np.exp([0.5j, -0.5j])
TRANSITION = 0.9 * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


def system(count, shape=(3, 4), noise=0.03, seed=0):
    rng = np.random.default_rng(seed)
    loadings, std = rng.normal(0, 0.015, (2, *shape, 1)), noise * rng.uniform(0.5, 1.5, (*shape, 1))
    truth = DynamicTexture(np.full((*shape, 1), 0.5), loadings, TRANSITION, np.eye(2), std**2)
    states = reference.simulate(rng, TRANSITION, np.eye(2), count)
    return truth, 0.5 + np.tensordot(states, loadings, 1) + std * rng.standard_normal((count, *shape, 1))


def objectives(clips, iterations, lags=1, n=2, fixed=(), shared=False, prior=False):
    """Straight from the step, without the loop that would drop a loss."""
    training = em.prepare(clips)
    settings = {"state_dim": n, "energy": None, "lags": lags, "noise": "pixel", "linear": True}
    start, shrinkage = fit_closed_form(training.filled_clips(), method="ridge", **settings)
    data, parameters, settings = em.em_problem(training, start, frozenset(fixed), shared, prior)
    step, values = partial(lds_em.em_step, data, shrinkage if prior else None, settings=settings), []
    for _ in range(iterations):
        value, parameters = step(parameters)
        values.append(float(value))
    return np.array(values)


def with_gaps(video, share=0.2):
    return np.where(np.random.default_rng(1).random(video.shape) < share, np.nan, video)


@pytest.mark.parametrize(
    "options",
    [{}, {"prior": True, "lags": 2}, {"prior": True, "shared": True, "fixed": ["mean", "process_factor"]}],
)
def test_the_objective_never_falls(float64, options):
    video = with_gaps(system(55)[1])
    values = objectives([video[:20], video[20:]], 60, **options)
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0] + 5


@pytest.mark.optimised
def test_300_iterations_in_float32():
    values = objectives([system(1000, (1, 73))[1]], 300, n=4)
    assert np.isfinite(values).all()
    assert np.diff(values).min() > -2e-6 * abs(values[-1])  # a few roundings


def test_the_objective_is_the_likelihood_and_em_finds_the_truth():
    truth, video = system(1000)
    video, seen = with_gaps(video), []
    model = DynamicTexture.fit(
        video, state_dim=2, prior=False, tolerance=1e-6, callback=lambda *args: seen.append(args)
    )
    assert [iteration for iteration, _ in seen] == list(range(len(seen)))
    assert_allclose(seen[-1][1], model.log_prob(video), rtol=1e-5)
    assert model.log_prob(video) > truth.log_prob(video)
    assert_allclose(model.eigenvalues(), POLES, atol=0.05)  # the standard error is about 0.014
    assert_allclose(model.noise_variance, truth.noise_variance, rtol=0.3)  # and 0.06


def test_the_bound_lies_below_the_exact_evidence(float64):
    """One state, one pixel and fixed dynamics: the loading can be integrated out on a grid."""
    video, seen = system(30, (1, 1), 0.01, seed=2)[1], []
    start = DynamicTexture(np.full((1, 1, 1), 0.5), np.full((1, 1, 1, 1), 0.02), [[0.8]], [[0.6]], 1e-4)
    fixed = ["mean", "transition", "process_factor", "noise_variance"]
    DynamicTexture.fit(
        video, method="em", init=start, fixed=fixed, prior=True, callback=lambda _, v: seen.append(v)
    )
    grid, path = np.linspace(-0.3, 0.3, 1201), reference.path_covariance([[0.8]], [[0.6]], 30)
    scores = [
        scipy.stats.multivariate_normal(np.full(30, 0.5), c**2 * path + 1e-4 * np.eye(30)).logpdf(
            video.ravel()
        )
        for c in grid
    ]
    evidence = max(
        scipy.special.logsumexp(scores + scipy.stats.norm.logpdf(grid, 0, s), b=grid[1] - grid[0])
        for s in np.geomspace(0.005, 0.1, 60)
    )
    assert evidence - 4 < seen[-1] < evidence


def test_fixed_parameters_stay_and_the_rest_improve():
    truth, video = system(300)
    start = dataclasses.replace(truth, transition=0.2 * np.eye(2), noise_variance=0.01)
    model = DynamicTexture.fit(
        video, method="em", init=start, fixed=["loadings", "process_factor"], noise="shared"
    )
    assert_array_equal(model.loadings, truth.loadings)
    assert_array_equal(model.process_factor, truth.process_factor)
    assert_allclose(model.transition, TRANSITION, atol=0.15)
    assert_allclose(model.noise_variance, truth.noise_variance.mean(), rtol=0.15)


def test_an_unseen_pixel_keeps_its_noise_under_fixed_loadings():
    truth, video = system(40)
    video[:, 1, 1] = np.nan
    model = DynamicTexture.fit(video, init=truth, fixed=["mean", "loadings"])
    assert model.noise_variance[1, 1] == truth.noise_variance[1, 1]


def test_two_clips_have_no_transition_across_the_join():
    video, seen = system(80)[1], []
    clips = [video[:20], video[45:]]
    model = DynamicTexture.fit(clips, method="em", state_dim=2, callback=lambda _, value: seen.append(value))
    assert_allclose(seen[-1], model.log_prob(clips[0]) + model.log_prob(clips[1]), rtol=1e-5)


def test_the_loop_stops_on_its_tolerance_and_drops_a_loss():
    def run(values, *stopping):
        return maximise(lambda i: (values[i], i + 1), 0, Stopping(*stopping))

    assert run([0, 5, 5.5, 9], 9, 1) == 2
    assert run([0, 5, 4, 9], 9, 0) == 1
    assert run([0, 5, np.nan], 9, 0) == 1
    assert run([0, 5, 7, 9], 2, 0) == 2


@given(st.integers(0, 2**32 - 1), st.integers(1, 300), st.integers(1, 12))
def test_tiles_share_their_gaps_and_join_back(seed, columns, patterns):
    rng = np.random.default_rng(seed)
    observed = (rng.random((9, patterns)) < 0.7)[:, rng.integers(patterns, size=columns)]
    tiling, data = tile_columns(observed), rng.random((9, columns))
    assert_array_equal(tiling.join(tiling.split(data)), data)
    assert_array_equal(tiling.split(observed), tiling.observed[..., None] & tiling.used[:, None])


def blocks_missing(shape, seed=0):
    count, height, width = shape[:3]
    coarse = np.random.default_rng(seed).random((count // 10, -(-height // 8), -(-width // 8))) > 0.2
    return coarse.repeat(10, 0).repeat(8, 1).repeat(8, 2)[:, :height, :width]


def fill_scores(clip, observed, mean, std):
    """The gain in dB over linear interpolation in time, and the coverage of the 90% intervals."""
    t, missing = np.arange(len(clip)), np.broadcast_to(~observed[..., None], clip.shape)
    columns = zip(clip.reshape(len(t), -1).T, missing.reshape(len(t), -1).T, strict=True)
    linear = np.stack([np.interp(t, t[~gap], values[~gap]) for values, gap in columns], 1).reshape(clip.shape)
    error = np.asarray(mean - clip)[missing]
    return 10 * np.log10(np.mean((linear - clip)[missing] ** 2) / np.mean(error**2)), np.mean(
        abs(error) < 1.645 * std[missing]
    )


@pytest.mark.optimised
def test_gaps_are_filled_with_honest_uncertainty(tmp_path):
    clip = dtprob.render_scene("flame", 60, size=(48, 36)).frames[:, 4:28, 8:40] / np.float32(255)
    observed = blocks_missing(clip.shape)
    dtprob.save(tmp_path / "a.dtprob", DynamicTexture.fit(clip, observed=observed))
    posterior = dtprob.load(tmp_path / "a.dtprob").condition(clip, observed=observed)
    plain, blended = (
        fill_scores(clip, observed, posterior.mean(blend=b), posterior.std(blend=b)) for b in (False, True)
    )
    assert blended[0] > plain[0] > 0.5
    assert 0.75 < plain[1] < 0.96
    assert 0.75 < dtprob.compare(clip, posterior.model.sample(jax.random.key(0), 300))["contrast"] < 1.25
    draws = jax.vmap(posterior.sample)(jax.random.split(jax.random.key(0), 60))
    assert 0.85 < np.median(draws.std(0)[~observed] / posterior.std()[~observed]) < 1.1


def test_only_the_missing_values_count_as_missing(flame):
    clip = flame[:30, 10:30:2, 14:34:2] / np.float32(255)
    gaps = clip.copy()
    gaps[:, 5, 5], gaps[12], gaps[3, 2, 2, 0], gaps[:, 0] = np.nan, np.nan, np.nan, 0
    with pytest.warns(DtprobWarning, match="1 of the pixels"):
        posterior = DynamicTexture.fit(gaps).condition(gaps)
    mean, std = np.asarray(posterior.mean()), np.asarray(posterior.std())
    assert_array_equal(mean[~np.isnan(gaps)], gaps[~np.isnan(gaps)])
    assert_array_equal(std > 0, np.isnan(gaps))
    assert_allclose(mean[12, 0], 0, atol=1e-6)
    assert np.std(mean[12, 1:] - clip[12, 1:]) < np.std(clip.mean(0)[1:] - clip[12, 1:])
    assert np.std(mean[:, 5, 5] - clip[:, 5, 5]) < np.std(clip[:, 5, 5] - clip[:, 5, 5].mean(0))
    assert np.mean(abs(mean - clip)[:, 5, 5] < 2 * std[:, 5, 5]) > 0.9


@pytest.mark.parametrize(
    "video", [np.full((12, 3, 4), 0.25), np.random.default_rng(0).random((3, 2, 2))], ids=["still", "short"]
)
def test_degenerate_clips_give_finite_fits(video):
    model = DynamicTexture.fit(video, method="em")
    assert np.isfinite(model.log_prob(video))
    assert np.ptp(model.sample(jax.random.key(0), 9), axis=0).max() <= np.ptp(video, axis=0).max() + 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "yule-walker", "observed": np.eye(3, 4, dtype=bool)}, "use em"),
        ({"observed": np.zeros((3, 4), bool)}, "every value is missing"),
        ({"observed": np.ones((4, 3), bool)}, r"\(4, 3\) but the clip has \(20, 3, 4, 1\)"),
        ({"callback": print}, "needs the method em or svi"),
        ({"method": "em", "tolerence": 1}, "spelling"),
        ({"method": "em", "fixed": ["A"]}, "transition"),
        ({"method": "em", "init": system(1, (2, 2))[0]}, "those of init"),
        ({"method": "em", "tolerance": -1}, "tolerance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DtprobError, match=message):
        DynamicTexture.fit(system(20)[1], **options)
