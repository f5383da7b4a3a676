"""A dim microscope: two cells flicker, and each pixel counts under one photon a frame.

Counts are Poisson, so the states cannot be integrated out. `StatePath` is their prior, and NUTS samples them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

from dtprob.distributions import StatePath

FRAMES = 120
y, x = np.mgrid[:12, :12]
cells = np.stack([np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / 12) for cx, cy in ((3, 4), (8, 7))])


def model(counts: jax.Array | None = None) -> None:
    memory = numpyro.sample("memory", dist.Uniform(0, 1))
    background = numpyro.sample("background", dist.LogNormal(-1, 1))
    # Each cell's activity has unit variance, and is correlated by `memory` from one frame to the next.
    prior = StatePath(memory * jnp.eye(2), jnp.sqrt(1 - memory**2) * jnp.eye(2), num_steps=FRAMES)
    activity = numpyro.sample("activity", prior)
    rates = background * jnp.exp(jnp.tensordot(activity, cells, 1))
    numpyro.sample("counts", dist.Poisson(rates).to_event(3), obs=counts)


planted = {"memory": 0.9, "background": 0.5}
truth = numpyro.infer.Predictive(numpyro.handlers.condition(model, planted), num_samples=1)(jax.random.key(0))
counts = truth["counts"][0]

mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=150, num_samples=150, progress_bar=False)
mcmc.run(jax.random.key(1), counts)
found = mcmc.get_samples()

correlation = np.corrcoef(found["activity"].mean(0).ravel(), truth["activity"].ravel())[0, 1]
print(
    f"{counts.mean():.2f} photons a pixel; the activity correlates with the planted one by {correlation:.2f}"
)
assert correlation > 0.9
for name, value in planted.items():
    print(f"{name} {found[name].mean():.2f} +- {found[name].std():.2f}, planted {value}")
    assert abs(found[name].mean() - value) < 3 * found[name].std() < 0.15
