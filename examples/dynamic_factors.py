"""Fit a dynamic factor model to a time series that is not video. This example needs statsmodels.

One hidden factor follows an autoregression, and drives eight noisy indicators. Their units differ by up to
five orders of magnitude, and a tenth of their values are missing. The model is fitted by EM.

The script prints the fit's log likelihood, as computed by dtprob and by statsmodels. It also prints the
estimated autoregressive coefficient, or persistence, and how well the estimated factor correlates with the
true one. It ends by filtering the series one row at a time, as for live data.
"""

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem

NUM_STEPS = 300
NUM_INDICATORS = 8
PERSISTENCE = 0.8
MISSING_SHARE = 0.1

# Simulate the data. Before it is scaled to its unit, each indicator has a mean of 20 and noise of variance 1.
rng = np.random.default_rng(0)
factor = np.zeros(NUM_STEPS)
for t in range(1, NUM_STEPS):
    factor[t] = PERSISTENCE * factor[t - 1] + rng.normal()
units = np.logspace(-2, 3, NUM_INDICATORS)
true_loadings = rng.uniform(0.5, 1.5, NUM_INDICATORS)
series = units * (20 + factor[:, None] * true_loadings + rng.normal(size=(NUM_STEPS, NUM_INDICATORS)))
series[rng.random(series.shape) < MISSING_SHARE] = np.nan

# Start from the closed-form estimate, and improve it by EM. Both treat NaN as missing.
system = inference.closed_form(series, state_dim=1)
for _ in range(30):
    system, _ = inference.em_step(system, series)
log_likelihood = LinearDynamicalSystem(**system._asdict(), num_steps=NUM_STEPS).log_prob(series)

# Have statsmodels score the same parameters, which are the first five fields of a `LinearSystem`.
transition, process_factor, loadings, noise_variance, mean = jax.tree.map(
    lambda field: np.asarray(field, float), system[:5]
)
# Its factor has innovations of unit variance, so our innovations' scale moves into the loadings.
scaled_loadings = (process_factor @ loadings)[0]
reference = DynamicFactor(series - mean, k_factors=1, factor_order=1)
reference_log_likelihood = reference.loglike(np.concatenate([scaled_loadings, noise_variance, transition[0]]))

smoothed_factor = inference.kalman_smoother(system, series).means[:, 0]
correlation = abs(np.corrcoef(smoothed_factor, factor)[0, 1])  # a factor's sign is arbitrary
print(f"log likelihood {log_likelihood:.2f}; by statsmodels {reference_log_likelihood:.2f}")
print(
    f"persistence {transition.item():.2f}, planted {PERSISTENCE:.2f}; "
    f"correlation with the factor {correlation:.3f}"
)
np.testing.assert_allclose(log_likelihood, reference_log_likelihood, atol=0.02)
assert abs(transition.item() - PERSISTENCE) < 0.1
assert correlation > 0.95

# For live data, filter each row as it arrives, in constant time and memory. The belief is the predicted
# distribution of the next state.
belief = inference.initial_belief(system)
for row in series:
    belief, filtered = inference.filter_step(system, belief, row)
# At the last step the filter has seen all the data, so it agrees with the smoother.
np.testing.assert_allclose(filtered.means[0], smoothed_factor[-1], atol=1e-3)
