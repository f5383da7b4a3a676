"""Plain float64 mathematics that shares no code with dtprob."""

import numpy as np
import scipy.linalg


def companion(transition, factor):
    transition, factor = np.asarray(transition, float), np.asarray(factor, float)
    n, size = transition.shape
    noise = np.zeros((size, size))
    noise[:n, :n] = factor @ factor.T
    return np.vstack([transition, np.eye(size)[: size - n]]), noise


def radius(transition):
    return np.abs(np.linalg.eigvals(companion(transition, np.eye(len(transition)))[0])).max()


def random_dynamics(rng, n, lags=1, spectral_radius=0.9, rank=None):
    transition = rng.standard_normal((n, n * lags))
    transition *= np.repeat((spectral_radius / radius(transition)) ** np.arange(1, lags + 1), n)
    return transition, rng.standard_normal((n, rank or n)) / np.sqrt(n)


def autocovariances(transition, factor, count):
    """Cov(x_{t+k}, x_t) for k below `count`."""
    big, noise = companion(transition, factor)
    stationary = scipy.linalg.solve_discrete_lyapunov(big, noise)
    n = len(transition)
    return [(np.linalg.matrix_power(big, k) @ stationary)[:n, :n] for k in range(count)]


def path_covariance(transition, factor, count):
    """The covariance of (x_1, ..., x_count), stacked."""
    lagged = autocovariances(transition, factor, count)
    return np.block(
        [[lagged[s - t] if s >= t else lagged[t - s].T for t in range(count)] for s in range(count)]
    )


def simulate(rng, transition, factor, count, burn=300):
    big, _ = companion(transition, factor)
    n = len(transition)
    history, states = np.zeros(len(big)), []
    for _ in range(burn + count):
        history = big @ history
        history[:n] += factor @ rng.standard_normal(factor.shape[1])
        states.append(history[:n])
    return np.array(states[burn:])


def assert_moments(draws, mean, covariance, sigmas=5):
    """Independent Gaussian draws, one to a row, have these moments to within their standard errors."""
    draws = np.asarray(draws, float).reshape(len(draws), -1) - np.ravel(mean)
    variance = np.diag(covariance).clip(0)
    assert (np.abs(draws.mean(0)) <= sigmas * np.sqrt(variance / len(draws)) + 1e-6).all()
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / len(draws))
    assert (np.abs(draws.T @ draws / len(draws) - covariance) <= sigmas * error + 1e-9).all()
