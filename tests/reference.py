"""Plain float64 mathematics that shares no code with dtprob."""

import itertools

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


def each_step(parameter, count, shape):
    """A parameter as (count, *shape), whether or not it is wrapped in a `PerStep`."""
    if not hasattr(parameter, "array"):
        return np.broadcast_to(np.asarray(parameter, float), (count, *shape))
    array = np.asarray(parameter.array, float)
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, (count, *shape))


def dense_system(system, count, drive=None):
    """The moments of a `LinearSystem`'s stacked states and of its stacked values, and the map between."""
    shapes = [np.shape(getattr(field, "array", field))[-2:] for field in system[:3]]
    (n, d), width = shapes[0], shapes[2][1]
    transitions, factors, loadings, noise, mean = (
        each_step(field, count, shape)
        for field, shape in zip(system, [*shapes, (width,), (width,)], strict=False)
    )
    big, process = zip(*map(companion, transitions, factors), strict=True)
    first, spread = system[5:]
    spread = scipy.linalg.solve_discrete_lyapunov(big[0], process[0]) if spread is None else spread
    # Row t says how the history at step t depends on the start, and on what was added at each later step.
    rows = [np.eye(d, count * d)]
    for t in range(1, count):
        rows.append(big[t] @ rows[-1] + np.eye(d, count * d, t * d))
    responses, added = np.vstack(rows), np.zeros((count, d))
    added[:, :n] = 0 if drive is None else drive
    added[0] = 0 if first is None else first
    centre = responses @ added.ravel()
    states = responses @ scipy.linalg.block_diag(spread, *process[1:]) @ responses.T
    emit = scipy.linalg.block_diag(*(np.pad(each, ((0, d - n), (0, 0))).T for each in loadings))
    return (
        (centre, states),
        (mean.ravel() + emit @ centre, emit @ states @ emit.T + np.diag(noise.ravel())),
        emit,
    )


def dense_inference(system, values, drive=None):
    """The log likelihood of values with NaN, and the states' mean (T, d) and covariance (T, d, T, d)."""
    (centre, states), (mean, covariance), emit = dense_system(system, len(values), drive)
    seen = ~np.isnan(np.ravel(values))
    inner, deviations = covariance[seen][:, seen], (np.ravel(values) - mean)[seen]
    gain = np.linalg.solve(inner, emit[seen] @ states).T
    total = -(deviations @ np.linalg.solve(inner, deviations) + np.linalg.slogdet(2 * np.pi * inner)[1]) / 2
    means = (centre + gain @ deviations).reshape(len(values), -1)
    return total, means, (states - gain @ emit[seen] @ states).reshape(means.shape * 2)


def chain_paths(initial, transition, log_likelihoods):
    """Every path of a Markov chain, and its joint log probability with the evidence."""
    count, states = log_likelihoods.shape
    paths = np.array(list(itertools.product(range(states), repeat=count)))
    with np.errstate(divide="ignore"):
        prior = np.log(initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1))
    return paths, prior + log_likelihoods[np.arange(count), paths].sum(1)


def potts_energies(logits, coupling):
    """Every labelling of a grid, and its log weight. The arguments are those of `potts_sweep`."""
    *grid, layers = logits.shape
    steps = [(0, 1), (1, -1), (1, 0), (1, 1)]
    steps = steps if len(grid) == 2 else [*((0, *step) for step in steps), (1, 0, 0)]
    coupling = np.broadcast_to(coupling, (len(steps), *grid))
    labellings = np.array(list(itertools.product(range(layers), repeat=np.prod(grid)))).reshape(-1, *grid)
    energies = np.zeros(len(labellings))
    for place in np.ndindex(*grid):
        energies += logits[place][labellings[:, *place]]
        for edge, step in enumerate(steps):
            other = np.add(place, step)
            if ((other >= 0) & (other < grid)).all():
                energies += coupling[edge][place] * (labellings[:, *place] == labellings[:, *other])
    return labellings, energies


def chain_z_scores(draws, expected):
    """From 40 batch means, since the draws come from a Markov chain."""
    batches = np.asarray(draws, float).reshape(40, -1, *np.shape(draws)[1:]).mean(1)
    return (batches.mean(0) - expected) / (batches.std(0, ddof=1) / np.sqrt(40))
