"""`dtprob.distributions`: one table for what NumPyro expects, then each density against an oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import reference
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, HMCGibbs
from numpyro.infer.util import log_density

import dtprob
from dtprob import DtprobError
from dtprob.distributions import LinearDynamicalSystem, MarkovChain, Potts, StatePath
from dtprob.distributions.batched import BatchedDistribution
from dtprob.inference import LinearSystem, PerStep, potts_gibbs_fn

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A, B = reference.random_dynamics(RNG, 2)
C, LOGITS = RNG.normal(size=(2, 3)), RNG.normal(size=(2, 3, 2))
TEXTURE = dtprob.DynamicTexture(np.full((1, 3, 1), 0.5), C.reshape(2, 1, 3, 1), A, B, 0.1)


def lift(share, axes):
    return jnp.asarray(share)[..., *[None] * axes]


# Each is a function of a number from 0 to 1, or of a batch of them.
CASES = {
    "linear": lambda s: LinearDynamicalSystem(
        lift(s, 2) * A, B, C, 0.1 + lift(s, 1), num_steps=4, observed=[1, 0, 1]
    ),
    "marginal": lambda s: dtprob.DynamicTexture(
        TEXTURE.mean, TEXTURE.loadings, lift(s, 2) * A, B, 0.1
    ).marginal(4),
    "per step": lambda s: LinearDynamicalSystem(
        A,
        B,
        C,
        0.1,
        num_steps=4,
        mean=PerStep(lift(s, 2) * LOGITS.reshape(4, 3)),
        drive=lift(s, 2) * np.ones((4, 2)),
    ),
    "path": lambda s: StatePath(lift(s, 2) * A, B, num_steps=4, drive=lift(s, 2) * np.ones((4, 2))),
    "chain": lambda s: MarkovChain([0.3, 0.7], lift(s, 2) * np.eye(2) + (1 - lift(s, 2)) / 2, num_steps=9),
    "potts": lambda s: Potts((2, 3), 2, (0.6, 0.4), logits=lift(s, 3) * LOGITS),
}
SHARES = np.array([0.2, 0.5, 0.9], np.float32)
every_case = pytest.mark.parametrize("make", CASES.values(), ids=CASES)


@every_case
def test_batches_broadcast_and_score_like_their_members(make):
    batch, event = make(SHARES), make(0.5).event_shape
    draws = batch.sample(KEY, (2,))
    assert (batch.batch_shape, draws.shape) == ((3,), (2, 3, *event))
    assert batch.support(draws).all()
    assert batch.has_rsample != batch.is_discrete
    expected = np.array([[make(s).log_prob(v) for s, v in zip(SHARES, row, strict=True)] for row in draws])
    assert_allclose(batch.log_prob(draws), expected, rtol=1e-5)
    assert_allclose(batch.log_prob(draws[0, 0])[0], expected[0, 0], rtol=1e-5)
    assert_allclose(batch.to_event(1).log_prob(draws), expected.sum(1), rtol=1e-5)
    assert_allclose(batch.mask(SHARES > 0.3).log_prob(draws), expected * [0, 1, 1], rtol=1e-5)

    mapped = jax.vmap(make)(SHARES)
    assert mapped.batch_shape == (3,)
    assert_allclose(mapped.log_prob(draws), expected, rtol=1e-5)
    assert_allclose(
        jax.jit(jax.vmap(lambda s, v: make(s).log_prob(v)))(SHARES, draws[0]), expected[0], rtol=1e-5
    )

    mixture = dist.MixtureSameFamily(dist.Categorical(SHARES / SHARES.sum()), batch)
    drawn = mixture.sample(KEY)
    mixed = scipy.special.logsumexp(batch.log_prob(drawn), b=SHARES / SHARES.sum())
    assert_allclose(mixture.log_prob(drawn), mixed, rtol=1e-5)
    with pytest.raises(DtprobError, match="this distribution is over"):
        batch.log_prob(np.zeros((5, 5, 5), draws.dtype))


@every_case
def test_plates_expand_and_gradients_pass(make):
    def model(values=None):
        with numpyro.plate("columns", 3):
            shares = numpyro.sample("shares", dist.Uniform())
            with numpyro.plate("rows", 2):
                return numpyro.sample("values", make(shares), obs=values)

    values = handlers.seed(model, 0)()
    assert values.shape == (2, 3, *make(0.5).event_shape)
    assert (values[0] != values[1]).any()
    joint = jax.jit(jax.value_and_grad(lambda s: log_density(model, (values,), {}, {"shares": s})[0]))
    total, slope = joint(SHARES)
    assert_allclose(total, make(SHARES).log_prob(values).sum(), rtol=1e-5)
    assert_allclose(
        slope.sum(), (joint(SHARES + 0.005)[0] - joint(SHARES - 0.005)[0]) / 0.01, rtol=0.02, atol=0.01
    )

    def in_a_scan(values):
        scan(lambda _, row: (None, numpyro.sample("values", make(0.5), obs=row)), None, values)

    assert_allclose(
        log_density(in_a_scan, (values[:, 1],), {}, {})[0], make(0.5).log_prob(values[:, 1]).sum(), rtol=1e-5
    )


def random_system(seed, width=3, start="stationary", lags=1):
    """In units from 1e-3 to 1e3, for the states as well as the values."""
    rng = np.random.default_rng(seed)
    transition, factor = reference.random_dynamics(rng, 2, lags, {"stationary": 0.9, "given": 1.0}[start], 1)
    units, scales = 10 ** rng.uniform(-3, 3, width), 10 ** rng.uniform(-3, 3, (2, 1))
    every = np.tile(scales, (lags, 1))
    first = every * rng.normal(size=(2 * lags, 2 * lags))
    moments = (30 * first[:, 0], first @ first.T) if start == "given" else ()
    emission = rng.normal(size=(2, width)) * units / scales, units**2 / 4, 5 * units
    return LinearSystem(scales * transition / every.T, scales * factor, *emission, *moments)


def draw_values(system, count, seed, missing=0.0):
    rng, (mean, covariance) = np.random.default_rng(seed), reference.dense_system(system, count)[1]
    values = (mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(mean))).reshape(count, -1)
    return np.where(rng.random(values.shape) < missing, np.nan, values)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize(
    ("options", "missing", "parallel"),
    [
        ({}, 0, False),
        ({"start": "given"}, 0, False),
        ({"start": "given", "lags": 2}, 0.5, False),
        ({"start": "given"}, 0.5, True),
        ({"start": "given", "width": 257}, 0.2, False),
    ],
)
@given(seed=st.integers(0, 1000))
def test_the_linear_density_is_a_dense_gaussian_in_any_units(options, missing, parallel, seed):
    system, count = random_system(seed, **options), 2 if "width" in options else 4
    values = draw_values(system, count, seed, missing)
    values[0, 0] = values[0, 0] if not missing else np.nan
    found = LinearDynamicalSystem(**system._asdict(), num_steps=count, parallel=parallel).log_prob(values)
    assert_allclose(found, reference.dense_inference(system, values)[0], rtol=1e-4, atol=5e-3)


def test_draws_moments_and_entropy():
    system = LinearSystem(A / 0.9, B, C, [0.1, 0.2, 0.3], 7.0, [3, -1], np.diag([2.0, 0]))
    linear, (mean, covariance) = (
        LinearDynamicalSystem(**system._asdict(), num_steps=4),
        reference.dense_system(system, 4)[1],
    )
    reference.assert_moments(linear.sample(KEY, (20_000,)), mean, covariance)
    assert_allclose(linear.mean.ravel(), mean, rtol=1e-5)
    assert_allclose(linear.variance.ravel(), np.diag(covariance), rtol=1e-5)
    assert_allclose(linear.entropy(), scipy.stats.multivariate_normal(mean, covariance).entropy(), rtol=1e-5)


def test_a_long_trend_with_a_vague_start_equals_statsmodels():
    """One value for two states, thousands of its own deviations from zero."""
    mlemodel = pytest.importorskip("statsmodels.tsa.statespace.mlemodel")
    system = LinearSystem(
        np.diag([1.0, 0.7]), np.diag([0.5, 1]), np.ones((2, 1)), 0.25, 0, np.zeros(2), np.diag([1e7, 2])
    )
    values = 3000 + np.random.default_rng(0).normal(size=(500, 1)).cumsum(0)
    peer = mlemodel.MLEModel(values, k_states=2)
    peer["design"], peer["obs_cov"], peer["transition"] = [[1, 1]], [[0.25]], system.transition
    peer["selection"], peer["state_cov"] = system.process_factor, np.eye(2)
    peer.ssm.initialize_known(system.initial_mean, system.initial_covariance)
    assert_allclose(
        LinearDynamicalSystem(**system._asdict(), num_steps=500).log_prob(values),
        peer.ssm.loglike(),
        atol=0.05,
    )


def test_gradients_at_a_known_start_with_singular_noise_and_gaps(float64):
    system = LinearSystem(np.eye(2), B[:, :1], C, np.full(3, 0.3), np.ones(3), np.ones(2), np.zeros((2, 2)))
    values = draw_values(system, 5, 0, missing=0.3)
    slopes = jax.grad(lambda s: LinearDynamicalSystem(**s._asdict(), num_steps=5).log_prob(values))(system)
    for name in system._fields[:-1]:
        step = 1e-6 * np.random.default_rng(0).normal(size=getattr(system, name).shape)
        ends = [
            reference.dense_inference(system._replace(**{name: getattr(system, name) + s}), values)[0]
            for s in (step, -step)
        ]
        assert_allclose(np.vdot(getattr(slopes, name), step), (ends[0] - ends[1]) / 2, rtol=1e-4)


def test_traced_gaps_are_skipped_and_traced_instability_has_no_density():
    values = draw_values(LinearSystem(A, B, C, 0.1), 4, 0, missing=0.3)
    score = jax.jit(
        jax.value_and_grad(lambda a, v: LinearDynamicalSystem(a, B, C, 0.1, num_steps=4).log_prob(v))
    )
    assert_allclose(
        score(A, values)[0], reference.dense_inference(LinearSystem(A, B, C, 0.1), values)[0], rtol=1e-5
    )
    for transition in (np.eye(2), 2 * A):
        total, slope = score(transition, values)
        assert total == -np.inf
        assert np.isfinite(slope).all()


def test_a_wide_series_needs_no_square_of_its_width():
    def score(loadings, values):
        return LinearDynamicalSystem(A, B, loadings, 1.0, num_steps=3).log_prob(values)

    program = str(jax.make_jaxpr(jax.grad(score))(np.ones((2, 12345)), np.ones((3, 12345))))
    assert "2,12345" in program
    assert "12345,12345" not in program


@given(seed=st.integers(0, 1000))
def test_a_chain_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    initial, transition = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    transition[0], evidence = [0, 0.4, 0.6], rng.normal(size=(4, 3))
    for log_likelihoods in (None, evidence):
        paths, joint = reference.chain_paths(initial, transition, evidence * (log_likelihoods is not None))
        chain = MarkovChain(initial, transition, num_steps=4, log_likelihoods=log_likelihoods)
        assert_allclose(chain.log_prob(paths), scipy.special.log_softmax(joint), atol=1e-4)
        counts = np.bincount(np.asarray(chain.sample(KEY, (3000,))) @ 3 ** np.arange(4)[::-1], minlength=81)
        assert (scipy.stats.binom(3000, scipy.special.softmax(joint)).sf(counts - 1) > 1e-7).all()
    assert chain.log_prob(np.array([1, 1, 3, 1])) == -np.inf


def test_leaves_are_in_the_order_of_their_names():
    """Otherwise processes with different hash seeds compile different programs."""

    class Lettered(BatchedDistribution):
        pytree_data_fields = tuple("hgfedcba")

    law = Lettered((), validate_args=False)
    vars(law).update({name: name for name in law.pytree_data_fields})
    assert "".join(jax.tree.leaves(law)) == "abcdefgh"


def test_a_chain_of_one_step():
    chain = MarkovChain([0.25, 0.75], np.eye(2), num_steps=1)
    assert_allclose(np.exp(chain.log_prob(np.array([[0], [1]]))), [0.25, 0.75], rtol=1e-6)
    assert chain.sample(KEY).shape == (1,)


@pytest.mark.parametrize("grid", [(2, 3), (2, 2, 2)])
def test_potts_with_logits_and_bonds_against_enumeration(grid):
    rng = np.random.default_rng(0)
    logits, bonds = rng.normal(size=(*grid, 2)), rng.normal(0, 0.3, (len(grid) + 2, *grid))
    labellings, energies = reference.potts_energies(logits, np.log(1.2) + bonds)
    potts = Potts(grid, 2, (0.6, 0.5), logits=logits, bonds=bonds)
    assert np.ptp(potts.log_prob(labellings) - energies) < 1e-4
    marginals = np.tensordot(scipy.special.softmax(energies), labellings, 1)
    errors = potts.sample(KEY, (2000,)).mean(0) - marginals
    assert np.abs(errors / np.sqrt(marginals * (1 - marginals) / 2000)).max() < 4.5


@pytest.mark.parametrize("sampler", ["sweeps", "one at a time"])
def test_numpyro_samples_a_model_with_potts_in_it(sampler):
    prior, data = Potts((2, 3), 2, (0.6, 0.4)), LOGITS[..., 0] + 1

    def model():
        gap = numpyro.sample("gap", dist.Normal(1, 1))
        numpyro.sample("data", dist.Normal(gap * numpyro.sample("labels", prior)).to_event(2), obs=data)

    def conditional(sites):
        return dist.Normal(sites["gap"] * np.arange(2)).log_prob(data[..., None]), prior.coupling

    sweeps = potts_gibbs_fn("labels", conditional)
    kernel = (
        HMCGibbs(NUTS(model), sweeps, ["labels"]) if sampler == "sweeps" else DiscreteHMCGibbs(NUTS(model))
    )
    mcmc = MCMC(kernel, num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    labellings, energies = reference.potts_energies(np.zeros((2, 3, 2)), np.log(1.5))
    for number, z in enumerate(labellings.reshape(-1, 6)):
        energies[number] += scipy.stats.multivariate_normal(z, np.eye(6) + np.outer(z, z)).logpdf(
            data.ravel()
        )
    expected = np.tensordot(scipy.special.softmax(energies), labellings, 1)
    assert np.abs(reference.chain_z_scores(mcmc.get_samples()["labels"], expected)).max() < 4.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearDynamicalSystem(np.eye(2), B, C, 1, num_steps=3), "give initial_covariance"),
        (lambda: LinearDynamicalSystem(A, B, C.T, 1, num_steps=3), "loadings has shape"),
        (lambda: LinearDynamicalSystem(A, B[0], C, 1, num_steps=3), "process_factor must be a matrix"),
        (lambda: LinearDynamicalSystem(A, B, C, [1, 1], num_steps=3), "noise_variance has shape"),
        (lambda: LinearDynamicalSystem(A, B, C, 0, num_steps=3), "above 0"),
        (lambda: LinearDynamicalSystem(A, B, C, 1, num_steps=0), "num_steps"),
        (lambda: LinearDynamicalSystem(A, B, C, 1, num_steps=4, observed=np.ones(4, bool)), "whole steps"),
        (
            lambda: LinearDynamicalSystem(A, B, C, 1, num_steps=3, initial_covariance=-np.eye(2)),
            "semi-definite",
        ),
        (lambda: LinearDynamicalSystem([A] * 2, [B] * 3, C, 1, num_steps=3), "do not broadcast"),
        (lambda: LinearDynamicalSystem(A, B, C, 1, num_steps=1).log_prob([[1, 2, np.inf]]), "infinite"),
        (lambda: MarkovChain([0.5, 0.5], np.ones((2, 2)), num_steps=3), "add up to 1"),
        (lambda: MarkovChain([0.5, 0.5], np.eye(3), num_steps=3), r"\(S, S\)"),
        (lambda: MarkovChain([0.5, 0.5], np.eye(2), num_steps=3, log_likelihoods=np.ones((2, 2))), "2 steps"),
        (lambda: Potts((2,), 2), "a shape"),
        (lambda: Potts((2, 2), 2, (1, 0)), "above 0"),
        (lambda: Potts((2, 2), 2, logits=LOGITS), "logits has shape"),
        (lambda: Potts((2, 3), 2, logits=LOGITS * np.nan), "finite"),
        (lambda: Potts((2, 2), 2, bonds=np.ones((2, 2))), "bonds has shape"),
        (lambda: Potts((2, 2), 3).log_prob(np.arange(3)), "HMCGibbs"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(DtprobError, match=message):
        make()
