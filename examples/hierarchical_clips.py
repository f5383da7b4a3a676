"""Several clips in a plate: each has its own memory, drawn from one population. It needs ArviZ."""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import dtprob

CLIPS, FRAMES, PLANTED = 6, 50, {"centre": 1.0, "spread": 0.7}
scene = dtprob.render_scene("smoke", 40, size=(24, 16)).frames
look = dtprob.DynamicTexture.fit(scene, state_dim=2).linear()


def population(clips: np.ndarray | None = None) -> None:
    centre = numpyro.sample("centre", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("clips", CLIPS):
        logit = numpyro.sample("logit", dist.Normal(centre, spread))
        memory = numpyro.deterministic("memory", jax.nn.sigmoid(logit))[:, None, None]
        # The parameters' leading axis becomes the batch shape of the marginal.
        textures = dataclasses.replace(
            look, transition=memory * jnp.eye(2), process_factor=jnp.sqrt(1 - memory**2) * jnp.eye(2)
        )
        numpyro.sample("video", textures.marginal(FRAMES), obs=clips)


logits = PLANTED["centre"] + PLANTED["spread"] * np.linspace(-1.4, 1.4, CLIPS)
planted = Predictive(numpyro.handlers.condition(population, {"logit": logits}), num_samples=1)(
    jax.random.key(0)
)
sampler = NUTS(population, max_tree_depth=4)
mcmc = MCMC(
    sampler, num_warmup=100, num_samples=100, num_chains=2, chain_method="sequential", progress_bar=False
)
mcmc.run(jax.random.key(1), planted["video"][0])

posterior = arviz.from_numpyro(mcmc, log_likelihood=False)
summary = arviz.summary(posterior, var_names=["centre", "spread", "memory"], round_to=3)
summary["planted"] = [*PLANTED.values(), *np.asarray(planted["memory"][0])]
print(summary[["planted", "mean", "sd", "r_hat"]])
assert (abs(summary["mean"] - summary["planted"]) < 3 * summary["sd"]).all()
assert summary["sd"].iloc[2:].max() < 0.12
