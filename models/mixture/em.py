"""EM for a mixture of linear dynamical systems over weighted series, grown from one component by splitting.

The objective is the weighted mean log likelihood of a series. For K components of n states, and S series of
L steps of N values, an iteration costs O(K S L n N), because all series share each component's Kalman
covariances.

Every call into the library passes `observed=True`. That promises that no value is NaN, so no code for missing
values is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem

# Until the mixture has all its components, EM runs at most this many iterations between rounds of splits.
ITERATIONS_BETWEEN_SPLITS = 3
# Where the noise is low, EM moves a component's mean very slowly. So once in this many iterations, each
# component is also refitted in closed form.
REFIT_INTERVAL = 5
# The direction of a split is found by this many steps of the power method.
POWER_STEPS = 12
# One statistic for a split is MISFIT_WEIGHT log(misfit + MISFIT_OFFSET), where the misfit is a series' mean
# squared residual in units of the noise variance. The offset keeps the log finite for a perfect fit, and the
# weight sets how much it counts against the other statistics.
MISFIT_OFFSET = 0.1
MISFIT_WEIGHT = 2
# These keep a divisor in float32, and the argument of a logarithm in float64, above zero.
TINY_DIVISOR = 1e-30
MIN_SHARE = 1e-300


class Component(NamedTuple):
    """One component of the mixture, with its fit to the data."""

    system: LinearSystem
    share: float
    """Its mixture weight."""
    log_likelihoods: Float[np.ndarray, "S"]
    """The log density of each series under `system`."""


class Series(NamedTuple):
    """The data of a fit, and the settings that all components share."""

    values: Float[Array, "S L N"]
    weights: Float[np.ndarray, "S"]
    """The weight of each series in the objective. They add up to 1."""
    state_dim: int
    noise_floor: float
    """The least noise variance that a component may have."""


@jax.jit
def _log_likelihoods(system: LinearSystem, values: Float[Array, "S L N"]) -> Float[Array, "S"]:
    distribution = LinearDynamicalSystem(**system._asdict(), num_steps=values.shape[1], observed=True)
    return distribution.log_prob(values)


@partial(jax.jit, static_argnames="state_dim")
def _closed_form(values: Array, weights: Array, state_dim: int, noise_floor: float) -> LinearSystem:
    """Fit one system to the weighted series by least squares, with one noise variance for all its values."""
    system = inference.closed_form(
        values, state_dim, method="least-squares", standardise=False, observed=True, weights=weights
    )
    variances = cast(Array, system.noise_variance)
    shared = jnp.maximum(variances.mean(), noise_floor)
    return system._replace(noise_variance=jnp.full_like(variances, shared))


@jax.jit
def _em_step(system: LinearSystem, values: Array, weights: Array, noise_floor: float) -> LinearSystem:
    """Improve one system by a step of EM on the weighted series."""
    improved, _ = inference.em_step(
        system, values, observed=True, weights=weights, shared_noise=True, noise_floor=noise_floor
    )
    return improved


def _series_statistics(system: LinearSystem, values: Float[Array, "S L N"]) -> Float[Array, "S D"]:
    """Describe each series by D statistics, from which an M step would estimate the system's parameters.

    The states are estimated by least squares. The statistics are their second moments at lags 0 and 1, their
    mean, and the size of the residual.
    """
    num_series, num_steps = values.shape[:2]
    loadings, mean = cast(Array, system.loadings), cast(Array, system.mean)
    noise_std = jnp.sqrt(cast(Array, system.noise_variance))
    states = (values - mean) @ jnp.linalg.pinv(loadings)
    misfit = (((values - mean - states @ loadings) / noise_std) ** 2).mean((1, 2))
    products = (jnp.einsum("sti,stj->sij", states[:, lag:], states[:, : num_steps - lag]) for lag in (0, 1))
    moments = jnp.concatenate([product.reshape(num_series, -1) / num_steps for product in products], 1)
    # The moments grow as the square of the states, so a few outliers would decide the split. Dividing by the
    # states' RMS makes them grow linearly. The 1 leaves series with small states as they are.
    moments /= jnp.sqrt(1 + (states**2).mean((1, 2)))[:, None]
    return jnp.column_stack([moments, states.mean(1), MISFIT_WEIGHT * jnp.log(misfit + MISFIT_OFFSET)])


@jax.jit
def _split_scores(system: LinearSystem, values: Array, weights: Array) -> Float[Array, "S"]:
    """Score each series on the first weighted principal component of `_series_statistics`.

    The sign of the score divides the series into two groups that pull the parameters in opposite directions.
    """
    statistics = _series_statistics(system, values)
    shares = weights / jnp.maximum(weights.sum(), TINY_DIVISOR)
    statistics -= shares @ statistics

    def power_step(_: int, direction: Array) -> Array:
        direction = (shares * (statistics @ direction)) @ statistics
        return direction / (jnp.linalg.norm(direction) + TINY_DIVISOR)

    # This start is irregular, like a random one, but needs no key.
    start = jnp.cos(jnp.arange(statistics.shape[1]) ** 2.0)
    return statistics @ jax.lax.fori_loop(0, POWER_STEPS, power_step, start)


def _as_component(system: LinearSystem, weights: np.ndarray, series: Series) -> Component:
    """Make a component of the system: its share is the sum of `weights`, and every series is scored."""
    return Component(system, float(weights.sum()), np.asarray(_log_likelihoods(system, series.values), float))


def closed_form_component(weights: Float[np.ndarray, "S"], series: Series) -> Component:
    """Fit one component in closed form, to the series under these weights."""
    system = _closed_form(series.values, weights.astype(np.float32), series.state_dim, series.noise_floor)
    return _as_component(system, weights, series)


def expect(components: list[Component], weights: np.ndarray) -> tuple[float, Float[np.ndarray, "K S"]]:
    """Run the E step. Return the objective, and the responsibilities times the `weights` of the S series."""
    joint = np.array([np.log(max(c.share, MIN_SHARE)) + c.log_likelihoods for c in components])
    totals = logsumexp(joint, 0)
    return float(weights @ totals), weights * np.exp(joint - totals)


def maximise(
    components: list[Component], responsibilities: Float[np.ndarray, "K S"], series: Series
) -> list[Component]:
    """Run the M step: improve each component under its row of the weighted responsibilities from `expect`."""
    systems = [
        _em_step(component.system, series.values, row, series.noise_floor)
        for component, row in zip(components, responsibilities.astype(np.float32), strict=True)
    ]
    return [_as_component(system, row, series) for system, row in zip(systems, responsibilities, strict=True)]


def _refit_if_better(component: Component, weights: np.ndarray, series: Series) -> Component:
    """Return the component or its closed-form refit, whichever has the higher weighted log likelihood.

    That is the quantity that the M step raises, so the mixture's objective still cannot fall.
    """
    return max(
        component, closed_form_component(weights, series), key=lambda each: weights @ each.log_likelihoods
    )


def _split(components: list[Component], series: Series, count: int) -> list[Component]:
    """Try a split of every component, and keep the `count` splits that raise the likelihood most."""
    halves, gains = [], []
    for component, weights in zip(components, expect(components, series.weights)[1], strict=True):
        side = np.asarray(_split_scores(component.system, series.values, weights.astype(np.float32))) > 0
        # Each half is fitted to the series on one side. The gain is the rise in weighted log likelihood.
        halves.append([closed_form_component(weights * (side == which), series) for which in (False, True)])
        gains.append(expect(halves[-1], weights)[0] - expect([component], weights)[0])
    chosen = np.argsort(np.negative(gains), kind="stable")[:count]
    return [part for k, whole in enumerate(components) for part in (halves[k] if k in chosen else [whole])]


def fit_mixture(
    series: Series,
    count: int,
    max_iterations: int,
    tolerance: float,
    callback: Callable[[int, float], object] | None,
) -> list[Component]:
    """Fit a mixture of `count` components, and return them in order of falling share.

    Runs of EM alternate with rounds of splits, each of which grows the mixture by about half. A run stops
    once an iteration gains less than `tolerance` nats for each series.

    A split can lower the objective until EM has made up for it. So the best mixture that was seen is kept,
    and the callback is called only when the objective is at least as high as ever before. It gets the number
    of earlier calls, and the objective. If the best mixture has too few components, its largest is divided
    into equal copies.
    """
    components = best = [closed_form_component(series.weights, series)]
    best_objective, num_reported = -np.inf, 0
    while True:
        previous = -np.inf
        is_last_run = len(components) == count
        iterations = max_iterations if is_last_run else min(max_iterations, ITERATIONS_BETWEEN_SPLITS)
        for done in range(iterations + 1):  # the extra pass scores the result of the last M step
            objective, responsibilities = expect(components, series.weights)
            if objective >= best_objective:
                best, best_objective = components, objective
                if callback is not None:
                    callback(num_reported, objective)
                num_reported += 1
            if done == iterations or not objective - previous >= tolerance:  # NaN stops the run too
                break
            components, previous = maximise(components, responsibilities, series), objective
            if (done + 1) % REFIT_INTERVAL == 0:
                pairs = zip(components, responsibilities, strict=True)
                components = [_refit_if_better(component, weights, series) for component, weights in pairs]
        if is_last_run:
            break
        num_splits = min(count - len(components), max(1, len(components) // 2))
        components = _split(components, series, num_splits)
    best = sorted(best, key=lambda component: -component.share)
    copies = 1 + count - len(best)
    return [best[0]._replace(share=best[0].share / copies)] * copies + best[1:]
