"""Frames that were taken at irregular times: NUTS finds the frequency and the memory of a standing wave."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import PerStep

rng = np.random.default_rng(0)
gaps = rng.exponential(0.1, 150)  # the seconds since the frame before; the first is not used
phase = np.linspace(0, 6, 16) + np.linspace(0, 3, 16)[:, None]
loadings = 0.1 * np.stack([np.cos(phase), np.sin(phase)]).reshape(2, 256)  # two pictures of 16 x 16


def wave(hertz: float, seconds: float) -> LinearDynamicalSystem:
    """An oscillation in continuous time that forgets its phase. Each gap gives it a transition of its own."""
    angle, kept = 2 * jnp.pi * hertz * gaps, jnp.exp(-gaps / seconds)[:, None, None]
    turn = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]]).transpose(2, 0, 1)
    return LinearDynamicalSystem(
        PerStep(kept * turn),
        PerStep(jnp.sqrt(1 - kept**2) * jnp.eye(2)),  # what is forgotten is replaced by noise
        loadings,
        0.01,
        num_steps=len(gaps),
        mean=0.5,
        initial_covariance=jnp.eye(2),
    )


def model(frames: jax.Array) -> None:
    hertz = numpyro.sample("hertz", dist.Uniform(0, 3))
    seconds = numpyro.sample("seconds", dist.LogNormal(0, 1))
    numpyro.sample("frames", wave(hertz, seconds), obs=frames)


planted = {"hertz": 1.3, "seconds": 2.0}
kernel = NUTS(model, init_strategy=init_to_value(values={"hertz": 1.0}))
mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
mcmc.run(jax.random.key(1), wave(**planted).sample(jax.random.key(0)))
for name, draws in mcmc.get_samples().items():
    print(f"{name} {draws.mean():.2f} +- {draws.std():.2f}, planted {planted[name]}")
    assert abs(draws.mean() - planted[name]) < 3 * draws.std() < planted[name] / 2
