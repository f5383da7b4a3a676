"""Full Bayes for the dynamics and the noise level, by NUTS or SVI.

The mean and the loadings stay at their estimates. That fixes the basis of the states, and lets the
pixels collapse once, so that no step of either method costs more for larger frames.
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

# Heavy tails leave room for slow motion: a pole at 0.99 needs an entry of 7.
PRIOR_DEGREES = 3
# The usual warning level for split R-hat, loosened for the short default chains.
WORST_R_HAT = 1.05
# One SVI iteration is this many steps of Adam, whose bounds are averaged. The rate halves in each two.
SVI_STEPS = 100
SVI_RATE = 0.03
SVI_PARTICLES = 2


def dynamics_prior(name: str, state_dim: int, lags: int = 1) -> Dynamics:
    """Sample stable dynamics inside a NumPyro model. Returns (transition, process_factor).

    It reaches every stable autoregression, and suits states of about unit variance. The site
    "{name}_memory", (p, n, n), is Student's t and sets the partial autocorrelations. The site
    "{name}_scale" is standard normal and fills the lower triangle of the Cholesky factor of the
    states' covariance, with its diagonal as logarithms. Inside a plate, each place gets its own dynamics.
    """
    n = check_count("state_dim", state_dim)
    shape = (check_count("lags", lags), n, n)
    memory = numpyro.sample(f"{name}_memory", dist.StudentT(PRIOR_DEGREES).expand(shape).to_event(3))
    entries = numpyro.sample(f"{name}_scale", dist.Normal().expand([n * (n + 1) // 2]).to_event(1))
    return broadcast_map(_from_sites, (memory, entries), (3, 1))


def _from_sites(memory: Float[Array, "p n n"], entries: Array) -> Dynamics:
    lower = jnp.zeros(memory.shape[1:], memory.dtype).at[np.tril_indices(memory.shape[1])].set(entries)
    return stable_dynamics(memory, jnp.tril(lower, -1) + jnp.diag(jnp.exp(jnp.diagonal(lower))))


class Collapsed(NamedTuple):
    """All that the posterior needs of the clips."""

    evidence: list[Evidence]
    """With its constants left out: in float32 they would drown the part that varies."""
    squares: float
    """The sum of the squared residuals, over their variances, that no state can explain."""
    values: int


def collapse_clips(model: StateSpaceTexture, clips: Sequence[np.ndarray]) -> Collapsed:
    evidence = [evidence_of(model, as_floats(clip), narrow=0) for clip in clips]
    seen = sum((~np.isnan(clip)).sum(0) for clip in clips)
    normaliser = np.sum(seen * np.log(2 * np.pi * np.asarray(model.noise_variance, np.float64)))
    squares = -2 * sum(np.asarray(e.log_constant, np.float64).sum() for e in evidence) - normaliser
    evidence = [e._replace(log_constant=jnp.zeros_like(e.log_constant)) for e in evidence]
    return Collapsed(evidence, max(float(squares), 0), int(np.sum(seen)))


def bayesian_program(data: Collapsed, state_dim: int, lags: int) -> None:
    """Dynamics from their prior, a log-normal factor on the noise, and `marginal` up to a constant."""
    dynamics = dynamics_prior("dynamics", state_dim, lags)
    # Sampled in units of its posterior spread, which is tiny beside that of the other sites.
    unit = _noise_unit(data)
    log_scale = unit * numpyro.sample("noise", dist.Normal(0, 1 / unit))
    for name, value in (dynamics._asdict() | {"noise_scale": jnp.exp(log_scale)}).items():
        numpyro.deterministic(name, value)
    total = -(data.squares * jnp.expm1(-log_scale) + data.values * log_scale) / 2
    gain = jnp.exp(-log_scale / 2)
    for factor, target, zero in data.evidence:
        total += kalman.log_likelihood(dynamics, Evidence(gain * factor, gain * target, zero))
    numpyro.factor("video", total)


def _noise_unit(data: Collapsed) -> float:
    return float(np.sqrt(2 / data.values))


def _setup(model: StateSpaceTexture, clips: Sequence[np.ndarray]) -> tuple[Callable[[], None], Any]:
    """The program, and a start for it at the estimates."""
    data = collapse_clips(model, clips)
    if data.squares < 1:
        raise InputError(
            "the states explain these frames exactly, so the noise has no posterior; lower state_dim"
        )
    memory, scale = jax.jit(unconstrain)(model.dynamics)
    lower = np.tril(scale, -1) + np.diag(np.log(np.diagonal(scale)))
    spare = max(data.values - model.state_dim * sum(map(len, clips)), 1)
    start = {
        "dynamics_memory": memory,
        "dynamics_scale": jnp.asarray(lower[np.tril_indices(model.state_dim)]),
        "noise": jnp.asarray(np.log(data.squares / spare) / _noise_unit(data)),
    }
    return lambda: bayesian_program(data, model.state_dim, model.lags), init_to_value(values=start)


def _ensemble(model: Model, sites: dict[str, Array], method: str, divergences: int) -> BayesianTexture[Model]:
    draws = sites["transition"], sites["process_factor"], sites["noise_scale"]
    base = dataclasses.replace(model, fps=None, method=None)
    return BayesianTexture(base, *draws, divergences=divergences, fps=model.fps, method=method)


def _over_devices(count: int, chain: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Share the chains among this process's devices, each of which runs its own in one compiled loop."""
    in_turn = partial(jax.lax.map, chain)
    if (used := math.gcd(count, jax.local_device_count())) == 1:
        return in_turn
    mesh, spec = Mesh(jax.local_devices()[:used], "chains"), PartitionSpec("chains")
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
    counts = {
        "num_warmup": check_count("num_warmup", num_warmup),
        "num_samples": check_count("num_samples", num_samples, 4),  # split R-hat needs two in each half
        "num_chains": check_count("num_chains", num_chains),
    }
    program, start = _setup(model, clips)
    method = partial(_over_devices, num_chains)
    mcmc = MCMC(NUTS(program, init_strategy=start), **counts, chain_method=method, progress_bar=False)
    mcmc.run(key_or_default(key))
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    posterior = _ensemble(
        model, on_device(to_host(mcmc.get_samples(group_by_chain=True))), "nuts", divergences
    )
    r_hat = max(site["r_hat"].max() for site in posterior.summary().values())
    if divergences or not r_hat <= WORST_R_HAT:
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
    """A full-covariance Gaussian in the unconstrained space. The tolerance is for each frame."""
    count, num_samples = sum(map(len, clips)), check_count("num_samples", num_samples, 4)
    stopping = check_stopping(max_iterations, tolerance, callback)
    program, start = _setup(model, clips)
    guide = AutoMultivariateNormal(program, init_loc_fn=start, init_scale=count**-0.5)
    optimiser = optax.adam(optax.exponential_decay(SVI_RATE, 2 * SVI_STEPS, 0.5))
    svi = SVI(program, guide, optimiser, Trace_ELBO(SVI_PARTICLES, vectorize_particles=False))

    @jax.jit
    def step(state: Any) -> tuple[Float[Array, ""], Any]:
        state, losses = jax.lax.scan(lambda state, _: svi.stable_update(state), state, length=SVI_STEPS)
        return -jnp.nanmean(losses), state

    fit_key, draw_key = jax.random.split(key_or_default(key))
    state = maximise(step, svi.init(fit_key), stopping._replace(tolerance=tolerance * count))
    latent = guide.sample_posterior(draw_key, svi.get_params(state), sample_shape=(1, num_samples))
    return _ensemble(model, latent, "svi", 0)
