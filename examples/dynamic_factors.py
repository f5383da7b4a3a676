"""Not video: one factor behind eight indicators in unlike units, with gaps. It needs statsmodels."""

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem

rng, units = np.random.default_rng(0), np.logspace(-2, 3, 8)
factor = np.zeros(300)
for t in range(1, 300):
    factor[t] = 0.8 * factor[t - 1] + rng.normal()
series = units * (20 + factor[:, None] * rng.uniform(0.5, 1.5, 8) + rng.normal(size=(300, 8)))
series[rng.random(series.shape) < 0.1] = np.nan

system = inference.closed_form(series, state_dim=1)
for _ in range(30):
    system, _ = inference.em_step(system, series)
ours = LinearDynamicalSystem(**system._asdict(), num_steps=300).log_prob(series)

# statsmodels gives its factor innovations of unit variance, so their scale moves into the loadings.
transition, scale, loadings, noise_variance, mean = jax.tree.map(lambda a: np.asarray(a, float), system[:5])
peer = DynamicFactor(series - mean, k_factors=1, factor_order=1)
theirs = peer.loglike(np.concatenate([(scale @ loadings)[0], noise_variance, transition[0]]))

found = inference.kalman_smoother(system, series).means[:, 0]
correlation = abs(np.corrcoef(found, factor)[0, 1])
print(f"log likelihood {ours:.2f}; by statsmodels {theirs:.2f}")
print(f"persistence {transition.item():.2f}, planted 0.80; correlation with the factor {correlation:.3f}")
np.testing.assert_allclose(ours, theirs, atol=0.02)
assert abs(transition.item() - 0.8) < 0.1 and correlation > 0.95

# Live use: one step for each new row, in constant time and memory.
belief = inference.initial_belief(system)
for row in series:
    belief, now = inference.filter_step(system, belief, row)
np.testing.assert_allclose(now.means[0], found[-1], atol=1e-3)
