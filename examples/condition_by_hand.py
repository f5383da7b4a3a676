"""Use NumPyro's handlers on a fitted model: trace it, hold some of its sites fixed, and score it.

`model.program(num_frames)` is the model as a NumPyro function. A dynamic texture has two latent sites, both
standard normal: "start" sets the hidden state before the first frame, and "innovations" drives it at each
frame. The site "states" is the path that results, and "video" is its frames plus pixel noise.

The script prints the shape of each site. It then makes a second path that branches off from the first, and
prints how far apart they are before and after the branch. Last, it prints the joint log density of the first
path's video with each of the two paths.
"""

import jax
from numpyro import handlers
from numpyro.infer.util import log_density

import dtprob

NUM_FRAMES = 30
BRANCH_FRAME = 15

frames = dtprob.render_scene("smoke", 60, size=(48, 36)).frames
# With `linear=True`, the frames are a linear function of the states, with no correction of their colours.
model = dtprob.DynamicTexture.fit(frames, state_dim=8, linear=True)

sites = handlers.trace(handlers.seed(model.program, jax.random.key(0))).get_trace(NUM_FRAMES)
print({name: site["value"].shape for name, site in sites.items()})
latents = {name: sites[name]["value"] for name in ("start", "innovations")}

# For the same opening with another ending, keep the start and the early innovations, and redraw the rest.
redrawn = jax.random.normal(jax.random.key(1), latents["innovations"].shape)
branch_innovations = latents["innovations"].at[BRANCH_FRAME:].set(redrawn[BRANCH_FRAME:])
branch_latents = latents | {"innovations": branch_innovations}
branch_program = handlers.condition(model.program, branch_latents)
branch_sites = handlers.trace(handlers.seed(branch_program, rng_seed=2)).get_trace(NUM_FRAMES)

difference = abs(branch_sites["states"]["value"] - sites["states"]["value"])
before, after = difference[:BRANCH_FRAME].max(), difference[BRANCH_FRAME:].max()
print(f"the two paths differ by {before:.2f} before frame {BRANCH_FRAME}, and by {after:.2f} after")

# Conditioning on the video gives the joint density, which NUTS or SVI could explore.
given_video = handlers.condition(model.program, {"video": sites["video"]["value"]})
for name, values in {"its own": latents, "the other": branch_latents}.items():
    log_joint, _ = log_density(given_video, model_args=(NUM_FRAMES,), model_kwargs={}, params=values)
    print(f"log density with {name} path: {log_joint:.0f}")
