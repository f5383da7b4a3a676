"""Build a hierarchical model of several clips with a NumPyro plate. This example needs ArviZ.

All clips have the appearance of one dynamic texture, but each has its own *memory*: the correlation of its
hidden state from one frame to the next. The logits of the memories come from one normal population, with the
mean "centre" and the standard deviation "spread".

The script simulates six clips, and infers those parameters by NUTS. It prints a table of each one's planted
(true) value, its posterior mean and standard deviation, and R-hat.
"""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import dtprob

NUM_CLIPS = 6
NUM_FRAMES = 50
PLANTED = {"centre": 1.0, "spread": 0.7}

scene = dtprob.render_scene("smoke", 40, size=(24, 16)).frames
# `linear()` returns the plain Gaussian model, without clipping or correction of colours. The clips share its
# mean, loadings and pixel noise.
base_texture = dtprob.DynamicTexture.fit(scene, state_dim=2).linear()


def population(clips: np.ndarray | None = None) -> None:
    """Sample a memory for each clip, and then the clips, (NUM_CLIPS, NUM_FRAMES, height, width, 3)."""
    centre = numpyro.sample("centre", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("clips", NUM_CLIPS):
        logit = numpyro.sample("logit", dist.Normal(centre, spread))
        memory = numpyro.deterministic("memory", jax.nn.sigmoid(logit))[:, None, None]
        # x_t = memory x_{t-1} + sqrt(1 - memory^2) v_t, so the state has unit variance whatever its memory.
        textures = dataclasses.replace(
            base_texture, transition=memory * jnp.eye(2), process_factor=jnp.sqrt(1 - memory**2) * jnp.eye(2)
        )
        # `marginal` is the distribution of a clip with its states integrated out. The leading axis of the
        # two matrices above becomes its batch shape.
        numpyro.sample("video", textures.marginal(NUM_FRAMES), obs=clips)


# Simulate clips whose logits are evenly spaced, and have about the planted centre and spread.
planted_logits = PLANTED["centre"] + PLANTED["spread"] * np.linspace(-1.4, 1.4, NUM_CLIPS)
simulate = Predictive(numpyro.handlers.condition(population, {"logit": planted_logits}), num_samples=1)
simulated = simulate(jax.random.key(0))

kernel = NUTS(population, max_tree_depth=4)
mcmc = MCMC(
    kernel, num_warmup=100, num_samples=100, num_chains=2, chain_method="sequential", progress_bar=False
)
mcmc.run(jax.random.key(1), simulated["video"][0])

posterior = arviz.from_numpyro(mcmc, log_likelihood=False)
summary = arviz.summary(posterior, var_names=["centre", "spread", "memory"], round_to=3)
summary["planted"] = [*PLANTED.values(), *np.asarray(simulated["memory"][0])]
print(summary[["planted", "mean", "sd", "r_hat"]])
assert (abs(summary["mean"] - summary["planted"]) < 3 * summary["sd"]).all()
memory_sds = summary["sd"].iloc[len(PLANTED) :]
assert memory_sds.max() < 0.12
