"""Build a switching dynamic texture from the functions of `dtprob.inference`, and fit it by EM.

Ripples reverse their direction at random times. Each frame is in one of two *regimes*, each with its own
linear dynamical system, and a hidden Markov chain switches between them.

The script prints the regimes' estimated speeds without their signs, whose true values are 0.3 and 0.5. It
also prints each regime's probability of lasting another frame, which is truly 0.95, and the share of frames
whose regime it got right.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dtprob import inference
from dtprob.distributions import MarkovChain

NUM_FRAMES = 400
TRUE_SPEEDS = np.array([0.5, -0.3])  # the advance of the wave's phase in each regime, in radians a frame
TRUE_SWITCHING = np.array([[0.95, 0.05], [0.05, 0.95]])  # the transition matrix of the regimes

# Simulate a wave on 6 x 8 pixels. Its two states are held as one complex number, which rotates, decays a
# little, and is driven by noise.
rng = np.random.default_rng(0)
chain = MarkovChain(initial=[0.5, 0.5], transition=TRUE_SWITCHING, num_steps=NUM_FRAMES)
true_regimes = np.asarray(chain.sample(jax.random.key(0)))
pixel_phases = np.add.outer(np.arange(6), np.arange(8))
state, frames = 0j, []
for speed in TRUE_SPEEDS[true_regimes]:
    state = 0.99 * np.exp(1j * speed) * state + 0.1 * (rng.normal() + 1j * rng.normal())
    frames.append(0.5 + 0.1 * np.real(state * np.exp(1j * pixel_phases)))
video = rng.normal(frames, 0.01).reshape(NUM_FRAMES, -1)  # with pixel noise, and each frame flattened

# One frame's pixels determine its state almost exactly. So a frame depends on the past only through the frame
# before it, and each pair of successive frames can be treated as a short sequence from a single regime.
pairs = np.stack([video[:-1], video[1:]], 1)  # (pair, 2 frames, pixel)


def refit_regime(system: inference.LinearSystem, weights: jax.Array) -> tuple:
    """Improve one regime's system on the pairs, each weighted by its probability of being in that regime.

    Return the new system, and under it the log likelihood of each pair's second frame given its first.
    """
    # Both regimes keep the loadings and the mean that they start with.
    system, _ = inference.em_step(system, pairs, weights=weights, fixed=("loadings", "mean"))
    # `observed=True` promises that no value is NaN, which saves compiling the code for missing values.
    filtered = jax.vmap(lambda pair: inference.kalman_filter(system, pair, observed=True))(pairs)
    return system, filtered.log_likelihoods[:, 1]


@jax.jit
def em_iteration(systems: inference.LinearSystem, responsibilities: jax.Array, switching: jax.Array) -> tuple:
    """Update the regimes' systems, then each pair's probabilities of the regimes, then the switching matrix.

    The regime is the first axis of each array in `systems`. `responsibilities` is (pair, regime).
    """
    refit_all = jax.vmap(refit_regime, in_axes=(0, 1), out_axes=(0, 1))
    systems, log_likelihoods = refit_all(systems, responsibilities)
    initial = jnp.array([0.5, 0.5])
    responsibilities, transition_counts, _ = inference.forward_backward(initial, switching, log_likelihoods)
    return systems, responsibilities, transition_counts / transition_counts.sum(1, keepdims=True)


# Both regimes start as one closed-form fit to all pairs. Random responsibilities break the symmetry.
start = inference.closed_form(pairs, state_dim=2, method="least-squares", standardise=False)
systems = jax.tree.map(lambda array: jnp.stack([array, array]), start)
responsibilities = rng.dirichlet([1, 1], len(pairs)).astype(np.float32)
switching = jnp.array([[0.9, 0.1], [0.1, 0.9]])
for _ in range(30):
    systems, responsibilities, switching = em_iteration(systems, responsibilities, switching)

# The eigenvalues of a rotation have the angles +speed and -speed, so they do not show its direction.
speeds = np.angle(np.linalg.eigvals(systems.transition)).max(1)
# EM numbers its regimes arbitrarily. True regime 0 is the faster, so this maps true numbers to fitted ones.
fitted_number = np.argsort(-speeds)
# A pair's regime is that of its second frame.
accuracy = np.mean(fitted_number[true_regimes[1:]] == responsibilities.argmax(1))
print(
    f"speeds {np.sort(speeds).round(2)}, staying {np.diag(switching).round(2)}, "
    f"{accuracy:.0%} of regimes right"
)
assert accuracy > 0.95
np.testing.assert_allclose(np.sort(speeds), [0.3, 0.5], atol=0.05)
