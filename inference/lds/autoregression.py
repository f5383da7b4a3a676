"""Closed-form estimates of a vector autoregression from observed states.

The estimators regress a state on the p before it, never across the join of two sequences, and
return (transition, process_factor) as in `dynamics.Dynamics`. They run on the host in float64, in
O(T p^2 n^2 + p^3 n^3), and expect states of zero mean and about unit variance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dtprob.inference.lds.dynamics import spectral_radius

# Added to the lag-zero covariance, as if the states held this share of white noise. It makes the
# regression well posed with more unknowns than frames, and keeps the Yule-Walker poles further
# inside the unit circle than rounding to float32 can move them.
RIDGE = 1e-4
# Least-squares poles are pulled in to this radius: a memory of about a thousand frames.
MAX_RADIUS = 0.999
# The share of a sequence that each fade may take. Faded frames count for less in the fit.
LONGEST_FADE = 1 / 8
# The weight of the pooled prior at full order, in frames for each lag. Forecasts of real clips
# change little between 1 and 10.
SHRINKAGE = 5.0
# A clip of T frames cannot show a memory beyond about T / 2, so forecasts forget at least that fast.
FORGETTING = 2.0
# No state counts as fainter than this share of the variance, which bounds the prior's condition number.
FAINTEST = 1e-4

States = Float[np.ndarray, "_ n"]
Estimate = tuple[Float[np.ndarray, "n pn"], Float[np.ndarray, "n n"]]


class Shrinkage(NamedTuple):
    """A conjugate prior on the dynamics, as imaginary transitions."""

    products: Any
    """Their sum of w w', for w = (x_t, x_{t-1}, ..., x_{t-p})."""
    steps: Any


def yule_walker(sequences: Sequence[States], lags: int, fade: float = 0) -> Estimate:
    """Match the sample autocovariances at lags 0 to p.

    Padding each sequence with zeros makes the moments block Toeplitz and positive definite. The
    result is then stable, and its stationary covariance is that of the states.

    The padding also adds a jump at each end, which slow motion would show as flicker. Each
    sequence is therefore faded in and out over `fade` steps; see `correlation_time`.
    """
    tapers = [_taper(len(states), fade) for states in sequences]
    padded = [np.pad(w * states, ((lags, lags), (0, 0))) for w, states in zip(tapers, sequences, strict=True)]
    moments = _lagged_products(padded, lags) / sum(np.sum(w**2) for w in tapers)
    return regress(moments, sequences[0].shape[1])


def least_squares(sequences: Sequence[States], lags: int) -> Estimate:
    """Minimise the one-step prediction error, then shrink all poles alike if any is unstable.

    Nothing ties the stationary covariance to that of the states, so draws can fade or swell.
    """
    n = sequences[0].shape[1]
    moments = _lagged_products(sequences, lags) / sum(len(states) - lags for states in sequences)
    return _stabilise(*regress(moments, n))


def pooled_prior(sequences: Sequence[States], lags: int, variances: Float[np.ndarray, "n"]) -> Shrinkage:
    """A prior under which every state follows one scalar autoregression, fitted to all pixels at once.

    A transition matrix from few frames mostly memorises their order, while the scalar recursion
    carries over to new ones. The prior is stronger for faint states, which are the noisiest, and
    it vanishes as the frames come to outnumber the states. `variances` are what each state explains.
    """
    n, count = len(variances), sum(map(len, sequences))
    shares = np.maximum(variances / variances.sum(), FAINTEST) if variances.any() else np.full(n, 1 / n)
    series = [np.sqrt(share) * states[:, [j]] for states in sequences for j, share in enumerate(shares)]
    scalar = _lagged_products(series, lags) / (count - lags * len(sequences))
    poles, deviation = _stabilise(*regress(scalar, 1))
    predict = np.vstack([np.kron(poles, np.eye(n)), np.eye(n * lags)])
    strength = SHRINKAGE * lags * n / count
    products = (predict * np.tile(strength / shares, lags)) @ predict.T
    products[:n, :n] += strength * deviation**2 * np.eye(n)
    return Shrinkage(products, strength)


def shrunk(sequences: Sequence[States], lags: int, prior: Shrinkage) -> Estimate:
    """The posterior mode under `prior`, slightly damped: ridge regression, for prediction."""
    steps = sum(len(states) - lags for states in sequences)
    moments = (_lagged_products(sequences, lags) + prior.products) / (steps + prior.steps)
    return _stabilise(*regress(moments, sequences[0].shape[1]), steps / (steps + FORGETTING))


def _stabilise(transition: np.ndarray, factor: np.ndarray, damping: float = 1) -> Estimate:
    """Scale all poles by `damping`, and further if any lies beyond MAX_RADIUS."""
    n, size = transition.shape
    shrink = damping * MAX_RADIUS / max(spectral_radius(transition), MAX_RADIUS)
    return transition * np.repeat(shrink ** np.arange(1, size // n + 1), n), factor


def correlation_time(sequences: Sequence[States]) -> float:
    """The power of the states over that of their steps: 1/2 for white noise, and large for slow motion."""
    steps = sum(np.sum(np.diff(states, axis=0) ** 2) for states in sequences)
    return float(sum(np.sum(states**2) for states in sequences) / steps) if steps else 0.0


def _taper(length: int, fade: float) -> Float[np.ndarray, "length 1"]:
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1])[:, None] + 1
    return np.sin(np.pi / 2 * np.minimum(from_end / (1 + min(fade, LONGEST_FADE * length)), 1)) ** 2


def _lagged_products(sequences: Sequence[States], lags: int) -> np.ndarray:
    """The sum of w w' over all windows w = (x_t, x_{t-1}, ..., x_{t-p})."""
    windows = np.concatenate(
        [np.hstack([states[lags - k : len(states) - k] for k in range(lags + 1)]) for states in sequences]
    )
    return windows.T @ windows


def regress(moments: Any, n: int) -> Estimate:
    """Regress the first n variables on the rest, given their second moments. NumPy or JAX."""
    xp = moments.__array_namespace__()
    moments = moments + RIDGE * xp.eye(len(moments))
    transition = xp.linalg.solve(moments[n:, n:], moments[n:, :n]).T
    return transition, xp.linalg.cholesky(moments[:n, :n] - transition @ moments[n:, :n])
