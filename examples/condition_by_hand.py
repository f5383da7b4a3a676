"""Use NumPyro's handlers on a fitted model's program: trace it, hold sites fixed, and score it."""

import jax
from numpyro import handlers
from numpyro.infer.util import log_density

import dtprob

frames = dtprob.render_scene("smoke", 60, size=(48, 36)).frames
model = dtprob.DynamicTexture.fit(frames, state_dim=8, linear=True)

sites = handlers.trace(handlers.seed(model.program, jax.random.key(0))).get_trace(30)
print({name: site["value"].shape for name, site in sites.items()})
latent = {name: sites[name]["value"] for name in ("start", "innovations")}

# The same opening with another ending: keep the start and the first 15 innovations, and redraw the rest.
fresh = jax.random.normal(jax.random.key(1), latent["innovations"].shape)
branch = latent | {"innovations": latent["innovations"].at[15:].set(fresh[15:])}
other = handlers.trace(handlers.seed(handlers.condition(model.program, branch), 2)).get_trace(30)
gap = abs(other["states"]["value"] - sites["states"]["value"])
print(f"the two paths differ by {gap[:15].max():.2f} before frame 15, and by {gap[15:].max():.2f} after")

# Conditioning on the video gives the joint density, which NUTS or SVI could explore.
observed = handlers.condition(model.program, {"video": sites["video"]["value"]})
for name, values in {"its own": latent, "the other": branch}.items():
    print(f"log density with {name} path: {log_density(observed, (30,), {}, values)[0]:.0f}")
