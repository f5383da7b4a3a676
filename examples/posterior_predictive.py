"""Sample the posterior of a dynamic texture's dynamics by NUTS, and synthesise video from that posterior.

The script prints the worst R-hat and effective sample size of each parameter. It then prints a 90% interval
for the largest modulus of the transition's eigenvalues, or poles. The nearer that is to 1, the longer a
motion persists. It writes posterior_predictive.mp4, which shows four samples side by side.
"""

import jax
import numpy as np

import dtprob

NUM_VIDEOS = 4
NUM_FRAMES = 100

source = dtprob.render_scene("flame", 50, size=(48, 36))
# With the method "nuts", `fit` returns a `BayesianTexture`, which holds the posterior draws.
posterior = dtprob.DynamicTexture.fit(
    source.frames, state_dim=2, method="nuts", num_warmup=150, num_samples=150
)

for name, statistics in posterior.summary().items():
    r_hat, effective_draws = statistics["r_hat"].max(), statistics["n_eff"].min()
    print(f"{name}: R-hat at most {r_hat:.3f}, at least {effective_draws:.0f} effective draws")

slowest_poles = posterior.eigenvalues()[..., 0]  # (chain, draw); the pole that decays slowest comes first
low, high = np.quantile(np.abs(slowest_poles), [0.05, 0.95])
print(f"the slowest pole's radius is between {low:.2f} and {high:.2f}")

# Each key picks one posterior draw of the parameters, and samples a video from it.
keys = jax.random.split(jax.random.key(0), NUM_VIDEOS)
videos = jax.vmap(lambda key: posterior.sample(key, NUM_FRAMES))(keys)
side_by_side = np.concatenate(list(videos), axis=2)
dtprob.write_video("posterior_predictive.mp4", side_by_side, fps=source.fps)
