"""Dynamic textures that answer to inputs, against a dense Gaussian and a planted response."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest
import reference
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import dtprob
from dtprob import DtprobError, DtprobWarning, DynamicTexture
from dtprob.models.dynamic.response import InputResponse

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
RESPONSE = InputResponse(
    RNG.normal(size=(2, 6)), np.array([3.0, -1]), np.array([2.0, 0.5]), np.array([0.9, 0.3])
)
MODEL = DynamicTexture(
    np.full((1, 3, 1), 0.5),
    RNG.normal(0, 0.02, (2, 1, 3, 1)),
    *reference.random_dynamics(RNG, 2, lags=2, spectral_radius=0.8),
    1e-4,
    response=RESPONSE,
).linear()
INPUTS = RESPONSE.mean + RESPONSE.scale * RNG.normal(size=(8, 2))
LOADINGS = np.asarray(MODEL.loadings, float).reshape(2, 3)


def caused(standardised):
    """The recursion from rest, one step at a time."""
    states, inputs = np.zeros((len(standardised) + 2, 2)), np.pad(standardised, ((2, 0), (0, 0)))
    for t in range(2, len(states)):
        states[t] = (
            MODEL.transition @ states[[t - 1, t - 2]].ravel()
            + RESPONSE.gains @ inputs[[t, t - 1, t - 2]].ravel()
        )
    return states[2:]


STANDARD = (INPUTS - RESPONSE.mean) / RESPONSE.scale
# A long past, in which the inputs grow towards their first value, leads up to step 0.
STATES = caused(np.vstack([STANDARD[0] * RESPONSE.persistence ** np.arange(150, 0, -1)[:, None], STANDARD]))[
    -8:
]
PATH_COVARIANCE = reference.path_covariance(*MODEL.dynamics, 8)
EMIT = np.kron(np.eye(8), LOADINGS.T)
MEAN, COVARIANCE = 0.5 + EMIT @ STATES.ravel(), EMIT @ PATH_COVARIANCE @ EMIT.T + 1e-4 * np.eye(24)
VIDEO = RNG.multivariate_normal(MEAN, COVARIANCE).reshape(8, 1, 3, 1)


def test_draws_programs_and_densities_are_one_gaussian():
    expected = scipy.stats.multivariate_normal(MEAN, COVARIANCE).logpdf(VIDEO.ravel())
    assert_allclose(MODEL.log_prob([VIDEO] * 2, inputs=[INPUTS] * 2), 2 * expected, rtol=1e-4)
    for draws in (
        jax.vmap(lambda key: MODEL.sample(key, 8, inputs=INPUTS))(jax.random.split(KEY, 5000)),
        MODEL.marginal(8, inputs=INPUTS).sample(KEY, (5000,)),
        Predictive(MODEL.program, num_samples=5000, parallel=True)(KEY, 8, inputs=INPUTS)["video"],
    ):
        reference.assert_moments(draws, MEAN, COVARIANCE)
    given = handlers.condition(MODEL.program, {"states": STATES + 1})
    site = log_density(given, (8, VIDEO), {"inputs": INPUTS}, {})[1]["states"]
    path_density = scipy.stats.multivariate_normal(cov=PATH_COVARIANCE).logpdf(np.ones(16))
    assert_allclose(site["fn"].log_prob(site["value"]), path_density, rtol=1e-3)


def test_inputs_may_be_traced_and_batched():
    both = np.stack([INPUTS, INPUTS[::-1]])
    each = jax.jit(jax.vmap(lambda inputs: MODEL.log_prob(VIDEO, inputs=inputs)))(both)
    assert_allclose(MODEL.marginal(8, inputs=both).log_prob(VIDEO), each, rtol=1e-4)
    assert each[0] > each[1]


def test_the_posterior_fills_gaps_and_forecasts_under_the_inputs():
    known = (np.arange(24) < 15) & (np.arange(24) // 3 != 2)
    gain = np.linalg.solve(COVARIANCE[known][:, known], COVARIANCE[known]).T
    mean, covariance = MEAN + gain @ (VIDEO.ravel() - MEAN)[known], COVARIANCE - gain @ COVARIANCE[known]
    posterior, later = MODEL.condition(VIDEO[:5], observed=np.arange(5) != 2, inputs=INPUTS[:5]), INPUTS[5:]
    assert_allclose(
        np.r_[posterior.mean(), posterior.forecast_mean(3, inputs=later)].ravel(), mean, atol=1e-5
    )
    assert_allclose(posterior.forecast_std(3, inputs=later).ravel() ** 2, np.diag(covariance)[15:], rtol=1e-3)
    keys = jax.random.split(KEY, 5000)
    reference.assert_moments(jax.vmap(posterior.sample)(keys), mean[:15], covariance[:15, :15])
    futures = jax.vmap(lambda key: posterior.forecast(key, 3, inputs=later))(keys)
    reference.assert_moments(futures, mean[15:], covariance[15:, 15:])


def test_a_stream_follows_an_array_or_an_endless_iterator():
    whole = MODEL.sample(KEY, 8, inputs=INPUTS)
    assert_allclose(np.concatenate(list(MODEL.stream(KEY, chunk_size=3, inputs=INPUTS))), whole, atol=1e-5)
    rows = itertools.chain(INPUTS, itertools.repeat([0, 0]))
    chunks = MODEL.stream(KEY, chunk_size=1, inputs=rows)
    assert_allclose(np.concatenate([next(chunks) for _ in range(5)]), whole[:5], atol=1e-5)
    assert_array_equal(next(rows), INPUTS[5])  # a live input is not read ahead
    buffer = np.zeros(2)
    reused = (np.add(row, 0, out=buffer) for row in INPUTS)
    assert_allclose(next(MODEL.stream(KEY, inputs=reused)), whole, atol=1e-5)


def test_a_loop_has_the_response_to_inputs_that_have_always_repeated():
    loop = MODEL.sample(KEY, 8, loop=True, noise=False, inputs=INPUTS)
    undriven = dataclasses.replace(MODEL, response=None).sample(KEY, 8, loop=True, noise=False)
    assert_allclose(
        (loop - undriven).reshape(8, 3), caused(np.tile(STANDARD, (20, 1)))[-8:] @ LOADINGS, atol=1e-5
    )
    twice = next(MODEL.stream(KEY, chunk_size=16, period=8, noise=False, inputs=INPUTS))
    assert_allclose(twice, np.tile(loop, (2, 1, 1, 1)), atol=1e-5)


def planted(count, seed):
    """A damped oscillation that white noise in odd units pushes. Also returns what is due to that."""
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(9).normal(0, 0.01, (2, 4, 4, 1))
    turn, pushes = 0.9 * np.array([[0.88, -0.48], [0.48, 0.88]]), rng.normal(size=count + 50)
    states = np.zeros((count + 50, 2, 2))
    for t in range(1, count + 50):
        states[t] = states[t - 1] @ turn.T + [[2 * pushes[t], 0], rng.normal(0, 0.7, 2)]
    due, rest = np.tensordot(states[50:], loadings, 1).swapaxes(0, 1)
    return 0.5 + due + rest + rng.normal(0, 0.005, due.shape), 1000 + 50 * pushes[50:], due


@pytest.mark.parametrize("method", ["yule-walker", "least-squares", "ridge", "em"])
def test_each_method_learns_a_planted_response(method):
    clips, inputs, _ = zip(planted(300, 0), planted(200, 1), strict=True)
    model = DynamicTexture.fit(list(clips), inputs=list(inputs), state_dim=2, method=method)
    assert_allclose(model.eigenvalues(), 0.9 * (0.88 + 0.48j * np.array([1, -1])), atol=0.03)
    _, new, due = planted(100, 2)
    error = (model.linear().marginal(100, inputs=new).mean - 0.5 - due)[30:]  # once the past is forgotten
    assert np.sqrt(np.mean(error**2)) < 0.15 * due.std()


def test_em_with_gaps_climbs_the_driven_likelihood_from_a_model_without_inputs():
    (video, inputs, _), seen = planted(300, 0), []
    video[np.arange(300) % 7 == 3, :2] = np.nan
    start = DynamicTexture.fit(np.nan_to_num(video, nan=0.5), state_dim=2)
    options = {
        "prior": False,
        "tolerance": 0,
        "max_iterations": 15,
        "callback": lambda _, value: seen.append(value),
    }
    model = DynamicTexture.fit(video, inputs=inputs, init=start, **options)
    assert_allclose(seen[-1], model.log_prob(video, inputs=inputs), rtol=1e-5)
    # The closed form sees the frames whole, and is as near to the truth as they allow.
    whole = DynamicTexture.fit(planted(300, 0)[0], inputs=inputs, state_dim=2, method="least-squares")
    assert seen[-1] > whole.log_prob(video, inputs=inputs) > start.log_prob(video) + 200


@pytest.fixture(scope="module")
def windy():
    frames = dtprob.render_scene("windy_flame", 120, size=(48, 27)).frames
    return DynamicTexture.fit(frames, inputs=dtprob.scene_wind(120))


def test_a_sudden_gust_bends_the_flame_and_does_not_make_it_ring(windy):
    wind = np.repeat([0.8, -0.8], 30)
    change = np.asarray(windy.linear().marginal(60, inputs=wind).mean - windy.mean)[..., 0]
    balance = change[:, :, 24:].sum((1, 2)) - change[:, :, :24].sum((1, 2))
    assert (np.sign(balance) == np.sign(wind))[np.arange(60) % 30 > 2].all()
    size = np.sqrt((change**2).mean((1, 2)))
    assert size[33:].max() < 1.5 * size[-1]


def test_a_driven_model_is_saved_whole_and_the_command_line_asks_for_inputs(windy, cli):
    dtprob.save("windy.dtprob", windy)
    loaded, wind = dtprob.load("windy.dtprob"), np.linspace(-1, 1, 9)
    assert_array_equal(loaded.sample(KEY, 9, inputs=wind), windy.sample(KEY, 9, inputs=wind))
    assert dtprob.plot(loaded).axes
    assert "answers to inputs" in cli("sample", "windy.dtprob", "-o", "out.mp4", status=2).err
    assert json.loads(cli("info", "windy.dtprob", "--json").out)["inputs"] == 1


def test_an_input_that_never_changes_gets_a_notice():
    video, inputs, _ = planted(60, 0)
    with pytest.warns(DtprobWarning, match="input 1 never changes"):
        model = DynamicTexture.fit(video, inputs=np.c_[inputs, np.ones(60)], state_dim=2)
    assert not model.response.gains[:, 1::2].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.sample(KEY, 8), r"give `inputs` of shape \(8, 2\)"),
        (lambda: MODEL.stream(KEY), "got none"),
        (lambda: MODEL.log_prob(VIDEO), "got none"),
        (lambda: MODEL.condition(VIDEO), "got none"),
        (lambda: MODEL.condition(VIDEO, inputs=INPUTS).forecast_mean(2), "got none"),
        (lambda: MODEL.program(8), "got none"),
        (lambda: DynamicTexture.fit(VIDEO, method="em", init=MODEL), "got none"),
        (lambda: MODEL.sample(KEY, 7, inputs=INPUTS), r"shape \(8, 2\), but needs \(7, 2\)"),
        (lambda: MODEL.sample(KEY, 8, inputs=INPUTS, speed=0.5), "`speed` must be 1"),
        (lambda: MODEL.sample(KEY, 8, inputs=INPUTS * np.nan), "must be finite"),
        (lambda: MODEL.reversed(), "cannot be reversed"),
        (
            lambda: dataclasses.replace(MODEL, response=None).sample(KEY, 8, inputs=INPUTS),
            "takes no `inputs`",
        ),
        (lambda: DynamicTexture.fit(VIDEO, inputs=INPUTS.T), r"needs \(8, m\)"),
        (lambda: DynamicTexture.fit(VIDEO, inputs=INPUTS + 1.7e9), "subtract a constant"),
        (lambda: DynamicTexture.fit([VIDEO] * 2, inputs=INPUTS), "a list with an array for each"),
        (lambda: DynamicTexture.fit(VIDEO, inputs=INPUTS, method="nuts"), "no option 'inputs'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(DtprobError, match=message):
        call()
