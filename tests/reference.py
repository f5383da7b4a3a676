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


def dense_posterior(transition, factor, loadings, noise_variance, deviations, weights):
    """The log likelihood, and the mean (T, n) and covariance (T, n, T, n) of the states.

    A weight w raises a value's density to the power w.
    """
    count, n = len(deviations), len(transition)
    weights = np.broadcast_to(weights, deviations.shape).ravel().astype(float)
    seen = weights > 0
    prior = path_covariance(transition, factor, count)
    emit = np.kron(np.eye(count), np.asarray(loadings, float).T)[seen]
    plain = np.broadcast_to(noise_variance, deviations.shape).ravel()[seen].astype(float)
    noise, values = plain / weights[seen], np.asarray(deviations, float).ravel()[seen]
    marginal = emit @ prior @ emit.T + np.diag(noise)
    gain = np.linalg.solve(marginal, emit @ prior).T
    log_likelihood = -(values @ np.linalg.solve(marginal, values) + np.linalg.slogdet(marginal)[1]) / 2
    log_likelihood += np.sum(np.log(noise) - weights[seen] * np.log(2 * np.pi * plain)) / 2
    return (
        log_likelihood,
        (gain @ values).reshape(count, n),
        (prior - gain @ emit @ prior).reshape(count, n, count, n),
    )
