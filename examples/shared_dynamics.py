"""Use dynamic textures inside a NumPyro model of your own: two clips that look different and move alike.

Each clip keeps its own appearance, which is its mean picture and its loadings, and both share one set of
dynamics. Part of the second clip is hidden. Stochastic variational inference (SVI) infers the dynamics.

The script prints the posterior mean and standard deviation of the shared transition's spectral radius.
"""

import dataclasses

import jax
import numpy as np
import numpyro
import optax
from numpyro.infer import SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoNormal

import dtprob

WIDTH, HEIGHT = 32, 18
VISIBLE_COLUMNS = 20  # of the second clip, from the left
SVI_STEPS = 400

first_clip = dtprob.render_scene("sea", 80, size=(WIDTH, HEIGHT)).frames
# With `linear=True`, the frames are a linear function of the states, with no correction of their colours.
first_texture = dtprob.DynamicTexture.fit(first_clip, state_dim=2, linear=True)

# The second clip is a sample of the same texture, mirrored from left to right, with pixel noise of its own.
second_texture = dataclasses.replace(
    first_texture,
    mean=first_texture.mean[:, ::-1],
    loadings=first_texture.loadings[:, :, ::-1],
    noise_variance=1e-3,
)
second_clip = second_texture.sample(jax.random.key(0), 40, noise=True)
visible = np.broadcast_to(np.arange(WIDTH) < VISIBLE_COLUMNS, (HEIGHT, WIDTH))


def two_clips() -> None:
    """Sample one set of dynamics, and observe both clips under it."""
    # This prior covers all stable dynamics. The names of its sites start with "shared".
    transition, process_factor = dtprob.dynamics_prior("shared", state_dim=2)
    numpyro.deterministic("transition", transition)
    for name, fitted, clip, observed in [
        ("first", first_texture, first_clip, None),
        ("second", second_texture, second_clip, visible),
    ]:
        texture = dataclasses.replace(fitted, transition=transition, process_factor=process_factor)
        # `marginal` is the distribution of a clip with its hidden states integrated out.
        numpyro.sample(name, texture.marginal(len(clip), observed=observed), obs=clip)


guide = AutoNormal(two_clips, init_loc_fn=init_to_mean)
svi = SVI(two_clips, guide, optax.adam(0.1), Trace_ELBO())
result = svi.run(jax.random.key(1), SVI_STEPS, progress_bar=False)

transitions = guide.sample_posterior(jax.random.key(2), result.params, sample_shape=(200,))["transition"]
radii = np.abs(np.linalg.eigvals(transitions)).max(1)
print(f"spectral radius {radii.mean():.3f} +- {radii.std():.3f}")
