"""Closed-form estimates of a vector autoregression from observed states.

    x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t        v_t ~ N(0, I)

The state x_t has n entries, and there are T of them, one for each frame of a clip. Each estimator regresses a
state on its *history*, the p states before it, and never pairs the end of one sequence with the start of the
next. They differ in how they estimate the *moments*, E[w w'] for the window w = (x_t, x_{t-1}, ..., x_{t-p}).
All return the transition [A_1 ... A_p] and the process factor B. The *poles* are the eigenvalues of the
transition's companion matrix.

They cost O(T p^2 n^2 + p^3 n^3), and expect states of zero mean and about unit variance. The video models
call them with float64 on the host, and the public `closed_form` with traced batches of sequences.

With `num_inputs`, the last columns of each sequence are known inputs u_t. A state is then also regressed on
the present input and the p before it, which follow the states in w. Their coefficients, the *gains*, are
further columns of the transition; see the module `inputs`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from dtprob.core.tracing import array_module
from dtprob.inference.lds.dynamics import spectral_radius

# Added to the diagonal of the moments, as if the states held this share of white noise. It makes the
# regression well posed with more unknowns than frames, and keeps the Yule-Walker poles further
# inside the unit circle than rounding to float32 can move them.
RIDGE = 1e-4
# Least-squares poles are scaled down to at most this radius, which is a memory of about a thousand frames.
MAX_RADIUS = 0.999
# `yule_walker` fades each sequence in and out. Each fade takes at most this share of it, since faded frames
# count for less.
MAX_FADE_SHARE = 1 / 8
# `pooled_prior` counts as PRIOR_FRAMES * p * n / T observed transitions. Forecasts of real clips change
# little for values between 1 and 10.
PRIOR_FRAMES = 5.0
# `ridge_regression` scales all poles by T / (T + DAMPING_STEPS). A clip of T frames cannot show a memory of
# more than about T / 2 frames, so forecasts are made to forget at least that fast.
DAMPING_STEPS = 2.0
# In `pooled_prior`, each state counts as explaining at least this share of the pixels' variance. That bounds
# the prior's condition number.
MIN_VARIANCE_SHARE = 1e-4
# The largest ridge that `_with_input_ridge` adds to the inputs' unit variance. A smooth input is nearly equal
# to its delayed copies, so without a ridge their gains could be large and of opposite signs. They would then
# fail to cancel when that input changes suddenly.
GAIN_RIDGE = 0.003

States = Float[np.ndarray, "*batch _ n"]
"""One sequence of states, or a batch of sequences of one length."""
Estimate = tuple[Float[np.ndarray, "n _"], Float[np.ndarray, "n n"]]
"""The transition, with any gains beside it, and the process factor."""


class DynamicsPrior(NamedTuple):
    """A conjugate prior on the dynamics, given as the statistics of pseudo-observed transitions."""

    products: Float[Array | np.ndarray, "size size"]
    """Their sum of w w', for w = (x_t, x_{t-1}, ..., x_{t-p})."""
    steps: float | Float[Array, ""]
    """Their number, which need not be whole."""


def yule_walker(sequences: Sequence[States], lags: int, fade: float = 0, num_inputs: int = 0) -> Estimate:
    """Fit the autoregression that matches the sample autocovariances at lags 0 to p.

    Padding each sequence with zeros makes the moments block Toeplitz and positive definite. The
    result is then stable, and its stationary covariance is that of the states.

    The padding also adds a jump at each end, which slow motion would show as flicker. Each
    sequence is therefore faded in and out over `fade` steps. `correlation_time` gives a suitable length.
    """
    xp = array_module(sequences)
    padded, effective_steps = [], 0.0
    for states in sequences:
        taper = _taper(states.shape[-2], fade).astype(states.dtype)
        padded.append(xp.pad(taper * states, [(0, 0)] * (states.ndim - 2) + [(lags, lags), (0, 0)]))
        effective_steps += float(np.sum(taper**2)) * math.prod(states.shape[:-2])
    moments = _lagged_products(padded, lags, num_inputs) / effective_steps
    n = sequences[0].shape[-1] - num_inputs
    if not num_inputs:
        return _regress(moments, n)
    # With inputs the moments are no longer block Toeplitz, so stability has to be enforced.
    return _stable_regression(_with_input_ridge(moments, n, lags, effective_steps), n, lags)


def least_squares(
    sequences: Sequence[States], lags: int, num_inputs: int = 0, stable: bool = True
) -> Estimate:
    """Fit the autoregression with the least one-step prediction error.

    With `stable`, all poles are scaled down by one factor if any lies beyond MAX_RADIUS. Nothing ties the
    stationary covariance to that of the states, so synthesised frames can have too little or too much
    contrast.
    """
    moments = _lagged_products(sequences, lags, num_inputs) / _count_steps(sequences, lags)
    n = sequences[0].shape[-1] - num_inputs
    if num_inputs:
        moments = _with_input_ridge(moments, n, lags, _count_steps(sequences, lags))
    return _stable_regression(moments, n, lags) if stable else _regress(moments, n)


def pooled_prior(
    sequences: Sequence[States], lags: int, variances: Float[np.ndarray, "n"], num_inputs: int = 0
) -> DynamicsPrior:
    """Build a prior under which each of the n entries of the state follows the same scalar autoregression.

    A transition matrix from few frames mostly memorises their order, while the scalar recursion carries over
    to new frames. The entries are the scores of principal components of the pixels, and `variances` holds the
    variance that each explains. The prior is stronger for those that explain little, which are the noisiest,
    and it vanishes as T outgrows n. The gains of any inputs get only a small ridge, so that the inputs
    explain all that they can.
    """
    n, count = len(variances), sum(map(len, sequences))
    if variances.any():
        shares = np.maximum(variances / variances.sum(), MIN_VARIANCE_SHARE)
    else:
        shares = np.full(n, 1 / n)

    # Each entry is one scalar series. Weighted by their shares of the variance, they give the same fit as the
    # series of all pixels would, within the span of the components.
    series = [np.sqrt(share) * states[:, [j]] for states in sequences for j, share in enumerate(shares)]
    scalar_moments = _lagged_products(series, lags) / (count - lags * len(sequences))
    coefficients, noise_scale = _stable_regression(scalar_moments, 1, lags)

    # The pseudo-observed histories have independent entries of variance 1 / share, and each is followed by
    # the scalar autoregression's prediction plus its noise.
    history_to_window = np.vstack([np.kron(coefficients, np.eye(n)), np.eye(n * lags)])
    prior_steps = PRIOR_FRAMES * lags * n / count
    products = (history_to_window * np.tile(prior_steps / shares, lags)) @ history_to_window.T
    products[:n, :n] += prior_steps * noise_scale**2 * np.eye(n)
    return DynamicsPrior(block_diag(products, RIDGE * count * np.eye((lags + 1) * num_inputs)), prior_steps)


def ridge_regression(
    sequences: Sequence[States], lags: int, prior: DynamicsPrior, num_inputs: int = 0
) -> Estimate:
    """Fit the posterior mode under `prior`, and damp it slightly. This is ridge regression, for forecasts."""
    steps = _count_steps(sequences, lags)
    moments = (_lagged_products(sequences, lags, num_inputs) + prior.products) / (steps + prior.steps)
    damping = steps / (steps + DAMPING_STEPS)
    return _stable_regression(moments, sequences[0].shape[1] - num_inputs, lags, damping)


def _with_input_ridge(moments: np.ndarray, n: int, lags: int, steps: float) -> np.ndarray:
    """Add to the moments a ridge on the transition, in those directions of the history that inputs explain.

    If the history's p n entries are nearly as many as the steps, it alone predicts everything, including the
    effect of the inputs. A transition that has memorised that effect oscillates under any other inputs. The
    ridge leaves the effect to the gains. It has full strength up to p n steps, and then falls as 1 / steps^2.
    """
    history, inputs = slice(n, (lags + 1) * n), slice((lags + 1) * n, None)
    gram = moments[inputs, inputs]
    explained = moments[history, inputs] @ np.linalg.solve(
        gram + RIDGE * np.eye(len(gram)), moments[inputs, history]
    )
    strength = min(lags * n / steps, 1) ** 2
    moments = moments.copy()
    moments[history, history] += strength * explained
    moments[inputs, inputs] += strength * GAIN_RIDGE * np.eye(len(gram))
    return moments


def _stable_regression(moments: np.ndarray, n: int, lags: int, damping: float = 1) -> Estimate:
    """Regress, scale all poles alike until none lies beyond MAX_RADIUS, and then scale them by `damping`."""
    coefficients, factor = _regress(moments, n)
    transition, first_input = coefficients[:, : lags * n], (lags + 1) * n
    shrink = damping * MAX_RADIUS / max(spectral_radius(transition), MAX_RADIUS)
    # Multiplying each A_j by shrink^j multiplies every pole by shrink.
    transition = transition * np.repeat(shrink ** np.arange(1, lags + 1), n)
    # The gains are fitted again, to what the shrunk transition leaves, so that the response keeps its size.
    input_rows = moments[first_input:]  # E[u w'], whose columns belong to the state, its history and u
    unexplained = input_rows[:, :n] - input_rows[:, n:first_input] @ transition.T
    gains = np.linalg.solve(input_rows[:, first_input:] + RIDGE * np.eye(len(input_rows)), unexplained).T
    return np.hstack([transition, gains]), factor


def correlation_time(sequences: Sequence[States]) -> float:
    """Estimate how many steps the states stay correlated for: 1/2 for white noise, and more for slow motion.

    It is the states' sum of squares, divided by that of their changes from one step to the next.
    """
    squared_changes = sum(np.sum(np.diff(states, axis=0) ** 2) for states in sequences)
    if not squared_changes:
        return 0.0
    return float(sum(np.sum(states**2) for states in sequences) / squared_changes)


def _taper(length: int, fade: float) -> Float[np.ndarray, "length 1"]:
    """Return a window that rises to 1 as a squared sine, over `fade` steps at each end."""
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1])[:, None] + 1
    return np.sin(np.pi / 2 * np.minimum(from_end / (1 + min(fade, MAX_FADE_SHARE * length)), 1)) ** 2


def _count_steps(sequences: Sequence[States], lags: int) -> int:
    """Count the steps that have `lags` states before them in their own sequence."""
    return sum(math.prod(states.shape[:-2]) * (states.shape[-2] - lags) for states in sequences)


def _lagged_products(sequences: Sequence[States], lags: int, num_inputs: int = 0) -> np.ndarray:
    """Sum w w' over all windows w = (x_t, ..., x_{t-p}, u_t, ..., u_{t-p})."""
    xp = array_module(sequences)
    n = sequences[0].shape[-1] - num_inputs

    def windows_of(series: States) -> np.ndarray:
        delayed = [series[..., lags - lag : series.shape[-2] - lag, :] for lag in range(lags + 1)]
        windows = xp.concatenate(
            [part[..., :n] for part in delayed] + [part[..., n:] for part in delayed], -1
        )
        return windows.reshape(-1, windows.shape[-1])

    windows = xp.concatenate([windows_of(series) for series in sequences])
    return windows.T @ windows


def _regress(moments: np.ndarray, n: int) -> Estimate:
    """Regress the first n variables on the rest, given their second moments, which may also be traced.

    Return the coefficients, and the Cholesky factor of the residuals' covariance.
    """
    xp = moments.__array_namespace__()
    moments = moments + RIDGE * xp.eye(len(moments))
    transition = xp.linalg.solve(moments[n:, n:], moments[n:, :n]).T
    return transition, xp.linalg.cholesky(moments[:n, :n] - transition @ moments[n:, :n])
