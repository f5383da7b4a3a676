"""Build a layered dynamic texture with priors of your own, and sample its posterior by NUTS within Gibbs.

Each pixel has a *label*, which assigns it to one of two *layers*. A layer is a linear dynamical system, here
a travelling wave whose speed is unknown. NUTS samples the speeds given the labels, with the hidden states
integrated out. A Gibbs step then samples the labels given the speeds.

The script simulates a disc of one wave on a background of the other. It prints the posterior mean and
standard deviation of the speeds, whose true values are 0.3 and 0.9, and the share of labels that are right.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem, Potts

NUM_FRAMES = 40
SIDE = 12  # pixels
NOISE_SD = 1.0
Y, X = np.mgrid[:SIDE, :SIDE]
# The shape is (layer, state, pixel). A layer's two states weight a cosine and a sine, so a rotation of the
# state moves the wave: along x in layer 0, and along y in layer 1.
LOADINGS = np.array([[np.cos(phase), np.sin(phase)] for phase in (X, Y)]).reshape(2, 2, -1)

# In the prior on the labels, layer 1 is the likelier within 4 pixels of the middle. A pair of neighbours
# contributes the factor 0.6 if they agree, and 0.4 if they differ.
DISTANCE_FROM_MIDDLE = np.hypot(Y - 6, X - 6)
PRIOR_LOGITS = np.stack([DISTANCE_FROM_MIDDLE / 8, np.full((SIDE, SIDE), 0.5)], -1)
LABEL_PRIOR = Potts((SIDE, SIDE), layers=2, potentials=(0.6, 0.4), logits=PRIOR_LOGITS)


def layer_systems(speeds: jax.Array, labels: jax.Array) -> LinearDynamicalSystem:
    """Return a batch of two systems, each observed only at its own pixels. Speeds are in radians a frame."""
    cos, sin = jnp.cos(speeds), jnp.sin(speeds)
    rotation = jnp.stack([cos, -sin, sin, cos], -1).reshape(2, 2, 2)  # a 2 x 2 matrix for each layer
    in_layer = labels.ravel() == jnp.arange(2)[:, None, None]  # (layer, 1, pixel), which serves all frames
    return LinearDynamicalSystem(
        transition=0.95 * rotation,
        process_factor=0.3 * jnp.eye(2),
        loadings=LOADINGS,
        noise_variance=NOISE_SD**2,
        num_steps=NUM_FRAMES,
        observed=in_layer,
    )


# Simulate both waves over the whole picture, and let each pixel show that of its own layer.
true_speeds = jnp.array([0.3, 0.9])
true_labels = (np.hypot(Y - 5, X - 7) < 4).astype(int)
both_waves = np.asarray(layer_systems(true_speeds, true_labels).sample(jax.random.key(0)))
video = np.choose(true_labels.ravel(), both_waves)  # (frame, pixel)


def model() -> None:
    labels = numpyro.sample("labels", LABEL_PRIOR)
    with numpyro.plate("layers", 2):
        speeds = numpyro.sample("speeds", dist.Uniform(0, 1.5))
        numpyro.sample("video", layer_systems(speeds, labels), obs=video)


def update_labels(rng_key: jax.Array, gibbs_sites: dict, hmc_sites: dict) -> dict:
    """Sample each layer's states, and then the labels given those. `HMCGibbs` calls this between NUTS steps.

    Given the states, a pixel's likelihood under a layer no longer depends on the other pixels' labels. It can
    therefore be added to the prior's logits.
    """
    labels = gibbs_sites["labels"]
    batch = layer_systems(hmc_sites["speeds"], labels)
    *state_keys, label_key = jax.random.split(rng_key, 3)
    logits = LABEL_PRIOR.logits
    for layer in range(2):
        # `sample_states` takes a single system, so pick this layer's out of the batch.
        system = batch.system._replace(transition=batch.system.transition[layer], loadings=LOADINGS[layer])
        states = inference.sample_states(state_keys[layer], system, video, observed=batch.observed[layer])
        log_likelihoods = dist.Normal(states @ LOADINGS[layer], NOISE_SD).log_prob(video).sum(0)
        logits = logits.at[..., layer].add(log_likelihoods.reshape(SIDE, SIDE))
    return {"labels": inference.potts_sweep(label_key, labels, logits, LABEL_PRIOR.coupling)}


kernel = HMCGibbs(NUTS(model, max_tree_depth=3), update_labels, ["labels"])
mcmc = MCMC(kernel, num_warmup=60, num_samples=60, progress_bar=False)
mcmc.run(jax.random.key(1))

speeds = mcmc.get_samples()["speeds"]
accuracy = np.mean(mcmc.get_samples()["labels"] == true_labels)
print(f"speeds {speeds.mean(0)} +- {speeds.std(0)}; {accuracy:.0%} of labels right")
assert accuracy > 0.97
assert (abs(speeds.mean(0) - true_speeds) < 3 * speeds.std(0)).all()
assert speeds.std(0).max() < 0.1
