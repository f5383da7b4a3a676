"""Model observations that are not Gaussian: photon counts from two flickering cells under a dim microscope.

A pixel counts less than one photon a frame on average. The counts are Poisson, so the hidden states, which
are the cells' activities, cannot be integrated out. `StatePath` is their prior, and NUTS samples them.

The script simulates the counts, and prints their mean and how well the inferred activity correlates with the
planted (true) one. For each of the two parameters, it then prints the posterior mean and standard deviation,
and the planted value.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

from dtprob.distributions import StatePath

NUM_FRAMES = 120
# "memory" is the correlation of a cell's activity from one frame to the next. "background" is the mean count
# of a pixel in a frame in which the activity is zero.
PLANTED = {"memory": 0.9, "background": 0.5}

# Each cell is a Gaussian blob in a picture of 12 x 12 pixels, centred on (cx, cy).
y, x = np.mgrid[:12, :12]
cells = np.stack([np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / 12) for cx, cy in ((3, 4), (8, 7))])


def model(counts: jax.Array | None = None) -> None:
    memory = numpyro.sample("memory", dist.Uniform(0, 1))
    background = numpyro.sample("background", dist.LogNormal(-1, 1))
    # x_t = memory x_{t-1} + sqrt(1 - memory^2) v_t, so each cell's activity x has unit variance.
    prior = StatePath(memory * jnp.eye(2), jnp.sqrt(1 - memory**2) * jnp.eye(2), num_steps=NUM_FRAMES)
    activity = numpyro.sample("activity", prior)  # (frame, cell)
    rates = background * jnp.exp(jnp.tensordot(activity, cells, 1))  # (frame, y, x)
    numpyro.sample("counts", dist.Poisson(rates).to_event(3), obs=counts)


simulated = Predictive(numpyro.handlers.condition(model, PLANTED), num_samples=1)(jax.random.key(0))
counts = simulated["counts"][0]

mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=150, num_samples=150, progress_bar=False)
mcmc.run(jax.random.key(1), counts)
posterior = mcmc.get_samples()

correlation = np.corrcoef(posterior["activity"].mean(0).ravel(), simulated["activity"].ravel())[0, 1]
print(
    f"{counts.mean():.2f} photons a pixel; the activity correlates with the planted one by {correlation:.2f}"
)
assert correlation > 0.9
for name, value in PLANTED.items():
    draws = posterior[name]
    print(f"{name} {draws.mean():.2f} +- {draws.std():.2f}, planted {value}")
    # The posterior covers the true value, and is narrow.
    assert abs(draws.mean() - value) < 3 * draws.std() < 0.15
