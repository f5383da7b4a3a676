"""Bayesian inference for the dynamics and the noise level, by NUTS or stochastic variational inference (SVI).

The mean and the loadings stay at their point estimates. That fixes the basis of the states. It also lets each
frame be "collapsed" once to n pseudo-observations, so that no step of either method costs more for larger
frames. A frame's `Evidence` holds them: its log density is log_constant - |target - factor x|^2 / 2, as a
function of its state x. The model has n states and p lags, and a "value" is one channel of one pixel.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.svi import SVIState

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import broadcast_map
from dtprob.inference.iteration import Callback, check_stopping, maximise
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.stable import stable_dynamics, unconstrain
from dtprob.models.dynamic.ensemble import BayesianTexture, Model
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.dynamic.posterior import evidence_of
from dtprob.models.shared.observations import as_floats
from dtprob.models.shared.pytree import key_or_default, on_device
from dtprob.models.shared.sharding import to_host

# The degrees of freedom of the Student's t prior on the dynamics. Its heavy tails leave room for slow motion:
# for one state, a sampled entry w gives the pole w / sqrt(1 + w^2), so a pole at 0.99 needs w = 7.
PRIOR_DEGREES_OF_FREEDOM = 3
# A split R-hat above this gets a warning. It is the usual level, loosened for the short default chains.
MAX_R_HAT = 1.05
# The fewest draws in a chain. Split R-hat needs two in each half.
MIN_DRAWS = 4
# One SVI iteration is this many steps of Adam. Its objective is the mean of their noisy ELBO estimates.
SVI_STEPS = 100
# Adam's learning rate at the start, and the number of steps in which it halves.
SVI_LEARNING_RATE = 0.03
SVI_HALF_LIFE_STEPS = 2 * SVI_STEPS
# The number of draws from which each step estimates the ELBO.
SVI_PARTICLES = 2
# Noise adds about 1 to `Collapsed.residual_squares` for each value. A total below this means an exact fit.
MIN_RESIDUAL_SQUARES = 1


def dynamics_prior(name: str, state_dim: int, lags: int = 1) -> Dynamics:
    """Sample stable dynamics inside a NumPyro model, and return (transition, process_factor).

    The prior covers every stable autoregression of n states and p lags, and suits states of about unit
    variance. Inside a plate, each member gets its own dynamics. There are two sites:

    - "{name}_memory", (p, n, n), is Student's t. Each lag's matrix W sets the partial autocorrelation
      chol(I + W W')^-1 W.
    - "{name}_scale" is standard normal and fills the lower triangle of the Cholesky factor of the states'
      stationary covariance. The diagonal entries are logarithms.
    """
    n = check_count("state_dim", state_dim)
    shape = (check_count("lags", lags), n, n)
    memory = numpyro.sample(
        f"{name}_memory", dist.StudentT(PRIOR_DEGREES_OF_FREEDOM).expand(shape).to_event(3)
    )
    entries = numpyro.sample(f"{name}_scale", dist.Normal().expand([n * (n + 1) // 2]).to_event(1))
    ranks = (3, 1)  # any axes before these come from a plate, and are mapped over
    return broadcast_map(_dynamics_from_sites, (memory, entries), ranks)


def _dynamics_from_sites(memory: Float[Array, "p n n"], entries: Array) -> Dynamics:
    """Build stable dynamics from the values of the two sites of `dynamics_prior`."""
    lower = jnp.zeros(memory.shape[1:], memory.dtype).at[np.tril_indices(memory.shape[1])].set(entries)
    stationary_factor = jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diagonal(lower)))
    return stable_dynamics(memory, stationary_factor)


class Collapsed(NamedTuple):
    """The sufficient statistics of the clips for the dynamics and the noise level."""

    evidence: list[Evidence]
    """Each clip's pseudo-observations of the states. Their log constants are set to zero, because in float32
    they would swamp the part of the likelihood that depends on the parameters."""
    residual_squares: float
    """The sum of the squared residuals that no state can explain, each divided by its noise variance."""
    num_values: int
    """The number of observed values in all clips."""


def collapse_clips(model: StateSpaceTexture, clips: Sequence[np.ndarray]) -> Collapsed:
    """Reduce the clips to their sufficient statistics under the model's mean, loadings and noise."""
    # Even small frames are collapsed, so that each log constant is the log density of the frame's residual.
    # Their sum is then -(squares + normaliser) / 2, which is solved for the squares.
    evidence = [evidence_of(model, as_floats(clip), max_uncollapsed=0) for clip in clips]
    times_seen = sum((~np.isnan(clip)).sum(0) for clip in clips)
    normaliser = np.sum(times_seen * np.log(2 * np.pi * np.asarray(model.noise_variance, np.float64)))
    squares = -2 * sum(np.asarray(e.log_constant, np.float64).sum() for e in evidence) - normaliser
    evidence = [e._replace(log_constant=jnp.zeros_like(e.log_constant)) for e in evidence]
    return Collapsed(evidence, max(float(squares), 0), int(np.sum(times_seen)))


def bayesian_program(data: Collapsed, state_dim: int, lags: int) -> None:
    """Define the NumPyro model whose posterior NUTS and SVI approximate.

    The dynamics come from `dynamics_prior`. The noise variance is its point estimate times a factor s, with
    log s ~ N(0, 1). The likelihood is that of `DynamicTexture.marginal`, up to a constant.
    """
    dynamics = dynamics_prior("dynamics", state_dim, lags)
    # The site holds log s in units of its posterior standard deviation, which would otherwise be tiny beside
    # that of the other sites.
    unit = _log_noise_std(data)
    log_scale = unit * numpyro.sample("noise", dist.Normal(0, 1 / unit))
    for name, value in (dynamics._asdict() | {"noise_scale": jnp.exp(log_scale)}).items():
        numpyro.deterministic(name, value)
    # Against s = 1, the residuals' log density changes by -(squares (1 / s - 1) + num_values log s) / 2.
    total = -(data.residual_squares * jnp.expm1(-log_scale) + data.num_values * log_scale) / 2
    # The pseudo-observations are in units of the noise's standard deviation, so they shrink by sqrt(s).
    gain = jnp.exp(-log_scale / 2)
    for factor, target, log_constant in data.evidence:
        total += kalman.log_likelihood(dynamics, Evidence(gain * factor, gain * target, log_constant))
    numpyro.factor("video", total)


def _log_noise_std(data: Collapsed) -> float:
    """Return the approximate posterior standard deviation of the log of the noise variance."""
    return float(np.sqrt(2 / data.num_values))


def _program_and_start(
    model: StateSpaceTexture, clips: Sequence[np.ndarray]
) -> tuple[Callable[[], None], Callable[..., object]]:
    """Return the program for these clips, and a NumPyro strategy that starts it at the point estimates."""
    data = collapse_clips(model, clips)
    if data.residual_squares < MIN_RESIDUAL_SQUARES:
        raise InputError(
            "the states explain these frames exactly, so the noise has no posterior; lower state_dim"
        )
    # These two lines invert `_dynamics_from_sites`.
    memory, stationary_factor = jax.jit(unconstrain)(model.dynamics)
    lower = np.tril(stationary_factor, -1) + np.diag(np.log(np.diagonal(stationary_factor)))
    # Fitting the states uses up n degrees of freedom in each frame.
    degrees_of_freedom = max(data.num_values - model.state_dim * sum(map(len, clips)), 1)
    start = {
        "dynamics_memory": memory,
        "dynamics_scale": jnp.asarray(lower[np.tril_indices(model.state_dim)]),
        "noise": jnp.asarray(np.log(data.residual_squares / degrees_of_freedom) / _log_noise_std(data)),
    }
    return lambda: bayesian_program(data, model.state_dim, model.lags), init_to_value(values=start)


def _as_ensemble(
    model: Model, sites: dict[str, Array], method: str, divergences: int
) -> BayesianTexture[Model]:
    """Combine the point estimate with the posterior draws in `sites`, which are (chains, draws, ...)."""
    draws = sites["transition"], sites["process_factor"], sites["noise_scale"]
    base = dataclasses.replace(model, fps=None, method=None)  # the ensemble holds these two itself
    return BayesianTexture(base, *draws, divergences=divergences, fps=model.fps, method=method)


def _over_devices(count: int, chain: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a function that runs `count` chains, shared equally among this process's devices.

    With `count` bound, this is a `chain_method` for NumPyro's `MCMC`, which passes the function that runs one
    chain. Each device runs its own chains one after another, in one compiled loop.
    """
    in_turn = partial(jax.lax.map, chain)
    if (num_devices := math.gcd(count, jax.local_device_count())) == 1:
        return in_turn
    mesh, spec = Mesh(jax.local_devices()[:num_devices], "chains"), PartitionSpec("chains")
    return jax.jit(jax.shard_map(in_turn, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))


def fit_nuts(
    model: Model,
    clips: Sequence[np.ndarray],
    *,
    key: PRNGKeyArray | None = None,
    num_warmup: int = 300,
    num_samples: int = 300,
    num_chains: int = 2,
) -> BayesianTexture[Model]:
    """Sample the posterior with NUTS, starting at `model`. Warn if the chains may not have converged."""
    counts = {
        "num_warmup": check_count("num_warmup", num_warmup),
        "num_samples": check_count("num_samples", num_samples, MIN_DRAWS),
        "num_chains": check_count("num_chains", num_chains),
    }
    program, start = _program_and_start(model, clips)
    method = partial(_over_devices, num_chains)
    mcmc = MCMC(NUTS(program, init_strategy=start), **counts, chain_method=method, progress_bar=False)
    mcmc.run(key_or_default(key))
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    # The round trip through the host gathers the chains from their devices onto one.
    sites = on_device(to_host(mcmc.get_samples(group_by_chain=True)))
    posterior = _as_ensemble(model, sites, "nuts", divergences)
    r_hat = max(site["r_hat"].max() for site in posterior.summary().values())
    if divergences or not r_hat <= MAX_R_HAT:  # an R-hat of NaN gets the warning too
        notify(
            f"NUTS may not have converged (R-hat {r_hat:.2f}, {divergences} divergences); "
            "raise num_warmup and num_samples, or lower state_dim"
        )
    return posterior


def fit_svi(
    model: Model,
    clips: Sequence[np.ndarray],
    *,
    key: PRNGKeyArray | None = None,
    num_samples: int = 600,
    max_iterations: int = 20,
    tolerance: float = 1e-5,
    callback: Callback | None = None,
) -> BayesianTexture[Model]:
    """Approximate the posterior by a full-covariance Gaussian over the unconstrained sites, and draw from it.

    The fit starts at `model`. It stops once an iteration gains less than `tolerance` nats for each frame.
    """
    num_frames = sum(map(len, clips))
    num_samples = check_count("num_samples", num_samples, MIN_DRAWS)
    stopping = check_stopping(max_iterations, tolerance, callback)
    program, start = _program_and_start(model, clips)
    # The guide starts at about the posterior's width, which shrinks as 1 / sqrt(frames).
    guide = AutoMultivariateNormal(program, init_loc_fn=start, init_scale=num_frames**-0.5)
    optimiser = optax.adam(optax.exponential_decay(SVI_LEARNING_RATE, SVI_HALF_LIFE_STEPS, 0.5))
    svi = SVI(program, guide, optimiser, Trace_ELBO(SVI_PARTICLES, vectorize_particles=False))

    @jax.jit
    def step(state: SVIState) -> tuple[Float[Array, ""], SVIState]:
        """Run one iteration. An update whose loss is not finite is skipped, and reports NaN."""
        state, losses = jax.lax.scan(lambda state, _: svi.stable_update(state), state, length=SVI_STEPS)
        return -jnp.nanmean(losses), state

    fit_key, draw_key = jax.random.split(key_or_default(key))
    state = maximise(step, svi.init(fit_key), stopping._replace(tolerance=tolerance * num_frames))
    as_one_chain = (1, num_samples)
    sites = guide.sample_posterior(draw_key, svi.get_params(state), sample_shape=as_one_chain)
    return _as_ensemble(model, sites, "svi", divergences=0)
