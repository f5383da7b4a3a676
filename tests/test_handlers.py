"""What the programs need of NumPyro's handlers, and posterior predictive video through NumPyro's tools."""

import jax
import numpy as np
import numpyro
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from test_dynamic_texture import KEY, small_model

from dtprob import DtprobError
from dtprob.models.shared.conditioning import Given, given_value

MODEL = small_model(lags=2).linear()
PATH = np.random.default_rng(0).normal(size=(5, 2)).astype(np.float32)


@pytest.mark.parametrize(
    ("handler", "expected"),
    [
        (handlers.condition(data={"outer/x": 3}), Given(condition=3)),
        (handlers.condition(condition_fn=lambda site: len(site["name"])), Given(condition=7)),
        (handlers.do(data={"outer/x": 3}), Given(intervened=True)),
        (handlers.substitute(data={"outer/x": 3}), Given()),
        (handlers.condition(data={"x": 3}), Given()),
        (handlers.do(data={"x": 3}), Given()),
    ],
)
def test_the_enquiry_sees_condition_and_do_and_leaves_no_trace(handler, expected):
    """If this fails, NumPyro's handlers have changed in a way that `given_value` has to follow."""
    with handlers.trace() as outer, handlers.seed(rng_seed=0), handler, handlers.trace() as inner:
        with handlers.scope(prefix="outer"):
            assert given_value("x") == expected
        key = numpyro.prng_key()
    assert not outer
    assert not inner
    assert_array_equal(*map(jax.random.key_data, (key, handlers.seed(numpyro.prng_key, 0)())))


def test_do_sets_the_states():
    sites = handlers.trace(handlers.seed(handlers.do(MODEL.program, {"states": PATH}), 0)).get_trace(5)
    assert_allclose(sites["video"]["fn"].frames, MODEL.render(PATH), atol=1e-6)
    # As at any site, what would have happened is still drawn, and has no effect.
    assert not sites["states"]["is_observed"]
    assert not np.allclose(sites["states"]["value"], PATH)


def test_do_on_a_site_that_only_follows_from_others_is_an_error(fitted):
    program = handlers.do(fitted("periodic").program, {"phases": np.zeros(5)})
    with pytest.raises(DtprobError, match="`do` cannot set it"):
        handlers.seed(program, 0)(5)


@pytest.mark.optimised
def test_predictive_fills_the_gaps_from_the_latent_sites_or_exactly():
    clip = np.array(MODEL.sample(KEY, 5))
    clip[1:3] = np.nan
    posterior = MODEL.condition(clip)
    mean, std = np.asarray(posterior.mean()[1:3]), np.asarray(posterior.std()[1:3])

    mcmc = MCMC(NUTS(MODEL.program), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, 5, obs=clip)
    videos = Predictive(MODEL.program, mcmc.get_samples())(KEY, 5)["video"][:, 1:3]
    assert (abs(videos.mean(0) - mean) < 0.25 * std).all()  # five standard errors, for 400 effective draws
    assert_allclose(videos.std(0), std, rtol=0.2)

    def filled():
        numpyro.deterministic("filled", MODEL.condition(clip).sample(numpyro.prng_key()))

    exact = Predictive(filled, num_samples=2000)(KEY)["filled"]
    assert_array_equal(exact[0, 3:], clip[3:])
    reference.assert_moments(exact[:, 1, 0, 0], mean[0, 0, 0], std[0, 0, :1] ** 2)
