"""Closed-form estimates of a vector autoregression from observed states.

The estimators regress a state on the p before it, never across the join of two sequences, and return
(transition, process_factor) as in `dynamics.Dynamics`. They cost O(T p^2 n^2 + p^3 n^3), and expect states of
zero mean and about unit variance. The video models call them with float64 on the host, and the public
`closed_form` with traced batches of sequences.

With `num_inputs`, the last columns of each sequence are known inputs. A state is then also regressed on the
present input and the p before it, and the transition has those gains as further columns; see `inputs`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from dtprob.core.tracing import array_module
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
# With as many states as steps, this is added to the inputs' unit variance. It keeps the gains of a smooth
# input's delayed copies from being large and opposed, which a sudden change in that input would expose.
GAIN_RIDGE = 0.003

States = Float[np.ndarray, "*batch _ n"]
Estimate = tuple[Float[np.ndarray, "n _"], Float[np.ndarray, "n n"]]


class Shrinkage(NamedTuple):
    """A conjugate prior on the dynamics, as imaginary transitions."""

    products: Any
    """Their sum of w w', for w = (x_t, x_{t-1}, ..., x_{t-p})."""
    steps: Any


def yule_walker(sequences: Sequence[States], lags: int, fade: float = 0, num_inputs: int = 0) -> Estimate:
    """Match the sample autocovariances at lags 0 to p.

    Padding each sequence with zeros makes the moments block Toeplitz and positive definite. The
    result is then stable, and its stationary covariance is that of the states.

    The padding also adds a jump at each end, which slow motion would show as flicker. Each
    sequence is therefore faded in and out over `fade` steps; see `correlation_time`.
    """
    xp, padded, weight = array_module(sequences), [], 0.0
    for states in sequences:
        taper = _taper(states.shape[-2], fade).astype(states.dtype)
        padded.append(xp.pad(taper * states, [(0, 0)] * (states.ndim - 2) + [(lags, lags), (0, 0)]))
        weight += float(np.sum(taper**2)) * math.prod(states.shape[:-2])
    moments, n = _lagged_products(padded, lags, num_inputs) / weight, sequences[0].shape[-1] - num_inputs
    # With inputs the moments are no longer block Toeplitz.
    return (
        _stable_regression(_crediting_inputs(moments, n, lags, weight), n, lags)
        if num_inputs
        else regress(moments, n)
    )


def least_squares(
    sequences: Sequence[States], lags: int, num_inputs: int = 0, stable: bool = True
) -> Estimate:
    """Minimise the one-step prediction error. To make the result `stable`, all poles may be shrunk alike.

    Nothing ties the stationary covariance to that of the states, so draws can fade or swell.
    """
    moments = _lagged_products(sequences, lags, num_inputs) / _count_steps(sequences, lags)
    n = sequences[0].shape[-1] - num_inputs
    if num_inputs:
        moments = _crediting_inputs(moments, n, lags, _count_steps(sequences, lags))
    return _stable_regression(moments, n, lags) if stable else regress(moments, n)


def pooled_prior(
    sequences: Sequence[States], lags: int, variances: Float[np.ndarray, "n"], num_inputs: int = 0
) -> Shrinkage:
    """A prior under which every state follows one scalar autoregression, fitted to all pixels at once.

    A transition matrix from few frames mostly memorises their order, while the scalar recursion
    carries over to new ones. The prior is stronger for faint states, which are the noisiest, and
    it vanishes as the frames come to outnumber the states. `variances` are what each state explains.
    The gains of any inputs get only a faint ridge, so that the inputs explain all that they can.
    """
    n, count = len(variances), sum(map(len, sequences))
    shares = np.maximum(variances / variances.sum(), FAINTEST) if variances.any() else np.full(n, 1 / n)
    series = [np.sqrt(share) * states[:, [j]] for states in sequences for j, share in enumerate(shares)]
    scalar = _lagged_products(series, lags) / (count - lags * len(sequences))
    poles, deviation = _stable_regression(scalar, 1, lags)
    predict = np.vstack([np.kron(poles, np.eye(n)), np.eye(n * lags)])
    strength = SHRINKAGE * lags * n / count
    products = (predict * np.tile(strength / shares, lags)) @ predict.T
    products[:n, :n] += strength * deviation**2 * np.eye(n)
    return Shrinkage(block_diag(products, RIDGE * count * np.eye((lags + 1) * num_inputs)), strength)


def shrunk(sequences: Sequence[States], lags: int, prior: Shrinkage, num_inputs: int = 0) -> Estimate:
    """The posterior mode under `prior`, slightly damped: ridge regression, for prediction."""
    steps = _count_steps(sequences, lags)
    moments = (_lagged_products(sequences, lags, num_inputs) + prior.products) / (steps + prior.steps)
    return _stable_regression(moments, sequences[0].shape[1] - num_inputs, lags, steps / (steps + FORGETTING))


def _crediting_inputs(moments: np.ndarray, n: int, lags: int, steps: float) -> np.ndarray:
    """The moments, with a ridge on the transition in those directions that the inputs explain.

    With nearly as many states as steps, the history alone predicts everything, the inputs' effect too. A
    transition that has memorised that effect rings under any other inputs. The ridge leaves the effect to the
    gains, and it vanishes as the steps come to outnumber the states.
    """
    history, inputs = slice(n, (lags + 1) * n), slice((lags + 1) * n, None)
    gram = moments[inputs, inputs]
    explained = moments[history, inputs] @ np.linalg.solve(
        gram + RIDGE * np.eye(len(gram)), moments[inputs, history]
    )
    moments, strength = moments.copy(), min(lags * n / steps, 1) ** 2
    moments[history, history] += strength * explained
    moments[inputs, inputs] += strength * GAIN_RIDGE * np.eye(len(gram))
    return moments


def _stable_regression(moments: np.ndarray, n: int, lags: int, damping: float = 1) -> Estimate:
    """`regress`, with all poles scaled by `damping`, and further if any lies beyond MAX_RADIUS."""
    coefficients, factor = regress(moments, n)
    transition, first_input = coefficients[:, : lags * n], (lags + 1) * n
    shrink = damping * MAX_RADIUS / max(spectral_radius(transition), MAX_RADIUS)
    transition = transition * np.repeat(shrink ** np.arange(1, lags + 1), n)
    # The gains are fitted again, to what the shrunk transition leaves, so that the response keeps its size.
    of_inputs = moments[first_input:]
    left = of_inputs[:, :n] - of_inputs[:, n:first_input] @ transition.T
    gains = np.linalg.solve(of_inputs[:, first_input:] + RIDGE * np.eye(len(of_inputs)), left).T
    return np.hstack([transition, gains]), factor


def correlation_time(sequences: Sequence[States]) -> float:
    """The power of the states over that of their steps: 1/2 for white noise, and large for slow motion."""
    steps = sum(np.sum(np.diff(states, axis=0) ** 2) for states in sequences)
    return float(sum(np.sum(states**2) for states in sequences) / steps) if steps else 0.0


def _taper(length: int, fade: float) -> Float[np.ndarray, "length 1"]:
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1])[:, None] + 1
    return np.sin(np.pi / 2 * np.minimum(from_end / (1 + min(fade, LONGEST_FADE * length)), 1)) ** 2


def _count_steps(sequences: Sequence[States], lags: int) -> int:
    return sum(math.prod(states.shape[:-2]) * (states.shape[-2] - lags) for states in sequences)


def _lagged_products(sequences: Sequence[States], lags: int, num_inputs: int = 0) -> Any:
    """The sum of w w' over all windows w = (x_t, ..., x_{t-p}, u_t, ..., u_{t-p})."""
    xp, n = array_module(sequences), sequences[0].shape[-1] - num_inputs

    def windows_of(series: States) -> Any:
        delayed = [series[..., lags - k : series.shape[-2] - k, :] for k in range(lags + 1)]
        windows = xp.concatenate(
            [part[..., :n] for part in delayed] + [part[..., n:] for part in delayed], -1
        )
        return windows.reshape(-1, windows.shape[-1])

    windows = xp.concatenate([windows_of(series) for series in sequences])
    return windows.T @ windows


def regress(moments: Any, n: int) -> Estimate:
    """Regress the first n variables on the rest, given their second moments. NumPy or JAX."""
    xp = moments.__array_namespace__()
    moments = moments + RIDGE * xp.eye(len(moments))
    transition = xp.linalg.solve(moments[n:, n:], moments[n:, :n]).T
    return transition, xp.linalg.cholesky(moments[:n, :n] - transition @ moments[n:, :n])
