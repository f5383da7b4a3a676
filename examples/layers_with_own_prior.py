"""A layered texture with priors of your own: NUTS moves the layers' speeds, and Gibbs their labels."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem, Potts

STEPS, (Y, X) = 40, np.mgrid[:12, :12]
WAVES = np.array([[np.cos(phase), np.sin(phase)] for phase in (X, Y)]).reshape(2, 2, -1)
# Layer 1 is likelier near the middle, and neighbours tend to agree.
PRIOR = Potts((12, 12), 2, (0.6, 0.4), logits=np.stack([np.hypot(Y - 6, X - 6) / 8, 0 * X + 0.5], -1))


def layers(speeds: jax.Array, labels: jax.Array) -> LinearDynamicalSystem:
    """A batch of two systems. Each is a travelling wave, which only the pixels of its layer see."""
    cos, sin = jnp.cos(speeds), jnp.sin(speeds)
    turn = 0.95 * jnp.stack([cos, -sin, sin, cos], -1).reshape(2, 2, 2)
    inside = labels.ravel() == jnp.arange(2)[:, None, None]
    return LinearDynamicalSystem(turn, 0.3 * jnp.eye(2), WAVES, 1.0, num_steps=STEPS, observed=inside)


true_speeds, true_labels = jnp.array([0.3, 0.9]), 1 * (np.hypot(Y - 5, X - 7) < 4)
video = np.choose(true_labels.ravel(), np.asarray(layers(true_speeds, true_labels).sample(jax.random.key(0))))


def model() -> None:
    labels = numpyro.sample("labels", PRIOR)
    with numpyro.plate("layers", 2):
        speeds = numpyro.sample("speeds", dist.Uniform(0, 1.5))
        numpyro.sample("video", layers(speeds, labels), obs=video)


def update_labels(rng_key: jax.Array, gibbs_sites: dict, hmc_sites: dict) -> dict:
    """Draw the states, which NUTS has integrated out, and then sweep the labels given them."""
    both, keys = layers(hmc_sites["speeds"], gibbs_sites["labels"]), jax.random.split(rng_key, 3)
    logits = PRIOR.logits
    for j in range(2):
        system = both.system._replace(transition=both.system.transition[j], loadings=WAVES[j])
        states = inference.sample_states(keys[j], system, video, observed=both.observed[j])
        logits = logits.at[..., j].add(dist.Normal(states @ WAVES[j]).log_prob(video).sum(0).reshape(12, 12))
    return {"labels": inference.potts_sweep(keys[2], gibbs_sites["labels"], logits, PRIOR.coupling)}


kernel = HMCGibbs(NUTS(model, max_tree_depth=3), update_labels, ["labels"])
mcmc = MCMC(kernel, num_warmup=60, num_samples=60, progress_bar=False)
mcmc.run(jax.random.key(1))
speeds, right = mcmc.get_samples()["speeds"], np.mean(mcmc.get_samples()["labels"] == true_labels)
print(f"speeds {speeds.mean(0)} +- {speeds.std(0)}; {right:.0%} of labels right")
assert (
    right > 0.97
    and (abs(speeds.mean(0) - true_speeds) < 3 * speeds.std(0)).all()
    and speeds.std(0).max() < 0.1
)
