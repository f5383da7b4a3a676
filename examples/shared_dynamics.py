"""A model of your own: two clips that look different and move alike.

Each clip keeps its own appearance, the dynamics are shared, and part of the second is hidden.
"""

import dataclasses

import jax
import numpy as np
import numpyro
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoNormal

import dtprob

first = dtprob.render_scene("sea", 80, size=(32, 18)).frames
look = dtprob.DynamicTexture.fit(first, state_dim=2, linear=True)
mirrored = dataclasses.replace(
    look, mean=look.mean[:, ::-1], loadings=look.loadings[:, :, ::-1], noise_variance=1e-3
)
second = mirrored.sample(jax.random.key(0), 40, noise=True)
visible = np.broadcast_to(np.arange(32) < 20, (18, 32))


def two_clips() -> None:
    transition, process_factor = dtprob.dynamics_prior("shared", state_dim=2)
    numpyro.deterministic("transition", transition)
    for name, base, clip, observed in [("first", look, first, None), ("second", mirrored, second, visible)]:
        texture = dataclasses.replace(base, transition=transition, process_factor=process_factor)
        numpyro.sample(name, texture.marginal(len(clip), observed=observed), obs=clip)


guide = AutoNormal(two_clips, init_loc_fn=init_to_mean)
result = SVI(two_clips, guide, optax.adam(0.1), Trace_ELBO()).run(jax.random.key(1), 400, progress_bar=False)
draws = guide.sample_posterior(jax.random.key(2), result.params, sample_shape=(200,))["transition"]
radii = np.abs(np.linalg.eigvals(draws)).max(1)
print(f"spectral radius {radii.mean():.3f} +- {radii.std():.3f}")
