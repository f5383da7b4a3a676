"""Model frames that were taken at irregular times, with dynamics that change from step to step.

A wave travels across 16 x 16 pixels. Its hidden state is a damped, noisy oscillator in continuous time, so
the transition from one frame to the next depends on the time between them. `PerStep` marks an array that
holds such a parameter for every step.

The script simulates 150 frames, and infers by NUTS the wave's frequency, "hertz", and its decay time,
"seconds". For each it prints the posterior mean and standard deviation, and the planted (true) value.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import PerStep

SIDE = 16  # pixels
PLANTED = {"hertz": 1.3, "seconds": 2.0}

rng = np.random.default_rng(0)
gaps = rng.exponential(0.1, 150)  # for each frame, the seconds since the one before; the first is not used
# The wave's phase grows by 6 radians across the picture, and by 3 down it. The two states weight its cosine
# and its sine, so a rotation of the state moves the wave.
phase = np.linspace(0, 6, SIDE) + np.linspace(0, 3, SIDE)[:, None]
loadings = 0.1 * np.stack([np.cos(phase), np.sin(phase)]).reshape(2, SIDE * SIDE)


def wave(frequency: float, decay_time: float) -> LinearDynamicalSystem:
    """Return the distribution of the flattened frames, for a frequency in hertz and a time in seconds."""
    angle = 2 * jnp.pi * frequency * gaps
    decay = jnp.exp(-gaps / decay_time)[:, None, None]
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    rotation = jnp.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)  # (frames, 2, 2)
    return LinearDynamicalSystem(
        transition=PerStep(decay * rotation),
        # The noise replaces the variance that has decayed, so the state's covariance stays the identity.
        process_factor=PerStep(jnp.sqrt(1 - decay**2) * jnp.eye(2)),
        loadings=loadings,
        noise_variance=0.01,
        num_steps=len(gaps),
        mean=0.5,
        initial_covariance=jnp.eye(2),
    )


def model(frames: jax.Array) -> None:
    frequency = numpyro.sample("hertz", dist.Uniform(0, 3))
    decay_time = numpyro.sample("seconds", dist.LogNormal(0, 1))
    numpyro.sample("frames", wave(frequency, decay_time), obs=frames)


simulated = wave(PLANTED["hertz"], PLANTED["seconds"]).sample(jax.random.key(0))

kernel = NUTS(model, init_strategy=init_to_value(values={"hertz": 1.0}))
mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
mcmc.run(jax.random.key(1), simulated)
for name, draws in mcmc.get_samples().items():
    print(f"{name} {draws.mean():.2f} +- {draws.std():.2f}, planted {PLANTED[name]}")
    # The posterior covers the true value, and is narrow.
    assert abs(draws.mean() - PLANTED[name]) < 3 * draws.std() < PLANTED[name] / 2
