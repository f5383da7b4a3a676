"""Full Bayes: sample the dynamics, look at their uncertainty, and draw video that includes it."""

import jax
import numpy as np

import dtprob

source = dtprob.render_scene("flame", 50, size=(48, 36))
posterior = dtprob.DynamicTexture.fit(
    source.frames, state_dim=2, method="nuts", num_warmup=150, num_samples=150
)

for name, site in posterior.summary().items():
    print(
        f"{name}: R-hat at most {site['r_hat'].max():.3f}, at least {site['n_eff'].min():.0f} effective draws"
    )
low, high = np.quantile(np.abs(posterior.eigenvalues()[..., 0]), [0.05, 0.95])
print(f"the slowest pole's radius is between {low:.2f} and {high:.2f}")

videos = jax.vmap(lambda key: posterior.sample(key, 100))(jax.random.split(jax.random.key(0), 4))
dtprob.write_video("posterior_predictive.mp4", np.concatenate(list(videos), axis=2), fps=source.fps)
