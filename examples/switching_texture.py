"""A switching dynamic texture: ripples that turn round at random, found by EM over the frames' regimes."""

import jax
import jax.numpy as jnp
import numpy as np

from dtprob import inference
from dtprob.distributions import MarkovChain

# Plant a wave whose phase advances at one of two speeds, as a sticky chain chooses.
SPEEDS, STICKY, rng = np.array([0.5, -0.3]), np.array([[0.95, 0.05], [0.05, 0.95]]), np.random.default_rng(0)
regimes = np.asarray(MarkovChain([0.5, 0.5], STICKY, num_steps=400).sample(jax.random.key(0)))
state, frames = 0j, []
for speed in SPEEDS[regimes]:
    state = 0.99 * np.exp(1j * speed) * state + 0.1 * (rng.normal() + 1j * rng.normal())
    frames.append(0.5 + 0.1 * np.real(state * np.exp(1j * np.add.outer(np.arange(6), np.arange(8)))))
video = rng.normal(frames, 0.01).reshape(400, -1)

# So many pixels pin the state that a frame depends on the past through the frame before it alone.
pairs = np.stack([video[:-1], video[1:]], 1)
start = inference.closed_form(pairs, state_dim=2, method="least-squares", standardise=False)


@jax.jit
def improve(systems: inference.LinearSystem, weights: jax.Array, switches: jax.Array) -> tuple:
    def regime(system: inference.LinearSystem, weights: jax.Array) -> tuple:
        system, _ = inference.em_step(system, pairs, weights=weights, fixed=("loadings", "mean"))
        filtered = jax.vmap(lambda pair: inference.kalman_filter(system, pair, observed=True))(pairs)
        return system, filtered.log_likelihoods[:, 1]

    systems, log_likelihoods = jax.vmap(regime, (0, 1), (0, 1))(systems, weights)
    weights, counts, _ = inference.forward_backward(jnp.array([0.5, 0.5]), switches, log_likelihoods)
    return systems, weights, counts / counts.sum(1, keepdims=True)


systems = jax.tree.map(lambda array: jnp.stack([array, array]), start)
weights, switches = rng.dirichlet([1, 1], len(pairs)).astype(np.float32), jnp.array([[0.9, 0.1], [0.1, 0.9]])
for _ in range(30):
    systems, weights, switches = improve(systems, weights, switches)

speeds = np.angle(np.linalg.eigvals(systems.transition)).max(1)
right = np.mean(np.argsort(-speeds)[regimes[1:]] == weights.argmax(1))
print(
    f"speeds {np.sort(speeds).round(2)}, staying {np.diag(switches).round(2)}, {right:.0%} of regimes right"
)
assert right > 0.95
np.testing.assert_allclose(np.sort(speeds), [0.3, 0.5], atol=0.05)
