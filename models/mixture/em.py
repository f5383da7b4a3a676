"""EM for a mixture of linear dynamical systems over weighted series, grown from one component by splitting.

The objective is the weighted mean log likelihood of a series. An iteration costs O(K S L n N): all series
share each component's Kalman covariances.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp

from dtprob import inference
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem

# After each round of splits but the last, EM runs at most this many iterations.
SETTLING = 3
# Where the noise is low, EM moves a mean very slowly. So once in this many iterations, the closed form is
# tried too.
AFRESH = 5
# The direction of a split is found by this many steps of the power method.
POWER_STEPS = 12


class Component(NamedTuple):
    system: LinearSystem
    share: float
    log_likelihoods: Float[np.ndarray, "S"]


class Series(NamedTuple):
    values: Float[Array, "S L N"]
    weights: Float[np.ndarray, "S"]
    state_dim: int
    noise_floor: float


@jax.jit
def _log_likelihoods(system: LinearSystem, values: Array) -> Float[Array, "S"]:
    return LinearDynamicalSystem(**system._asdict(), num_steps=values.shape[1], observed=True).log_prob(
        values
    )


@partial(jax.jit, static_argnames="state_dim")
def _start(values: Array, weights: Array, state_dim: int, floor: float) -> LinearSystem:
    system = inference.closed_form(
        values, state_dim, method="least-squares", standardise=False, observed=True, weights=weights
    )
    noise = jnp.maximum(system.noise_variance.mean(), floor)
    return system._replace(noise_variance=jnp.full_like(system.noise_variance, noise))


@jax.jit
def _improve(system: LinearSystem, values: Array, weights: Array, floor: float) -> LinearSystem:
    return inference.em_step(
        system, values, observed=True, weights=weights, shared_noise=True, noise_floor=floor
    )[0]


@jax.jit
def _sides(system: LinearSystem, values: Array, weights: Array) -> Float[Array, "S"]:
    """A number for each series, whose sign parts them where they pull the parameters most different ways.

    It is the first principal component of their sufficient statistics.
    """
    noise = jnp.sqrt(system.noise_variance)
    states = (values - system.mean) @ jnp.linalg.pinv(system.loadings)
    misfit = (((values - system.mean - states @ system.loadings) / noise) ** 2).mean((1, 2))
    products = (
        jnp.einsum("sti,stj->sij", states[:, lag:], states[:, : states.shape[1] - lag]) for lag in (0, 1)
    )
    statistics = jnp.concatenate([p.reshape(len(values), -1) / states.shape[1] for p in products], 1)
    # Without the root, a few outliers would decide.
    statistics /= jnp.sqrt(1 + (states**2).mean((1, 2)))[:, None]
    statistics = jnp.column_stack([statistics, states.mean(1), 2 * jnp.log(misfit + 0.1)])
    shares = weights / jnp.maximum(weights.sum(), 1e-30)
    statistics -= shares @ statistics

    def step(_: int, direction: Array) -> Array:
        direction = (shares * (statistics @ direction)) @ statistics
        return direction / (jnp.linalg.norm(direction) + 1e-30)

    return statistics @ jax.lax.fori_loop(
        0, POWER_STEPS, step, jnp.cos(jnp.arange(statistics.shape[1]) ** 2.0)
    )


def _scored(system: LinearSystem, weights: np.ndarray, series: Series) -> Component:
    return Component(system, float(weights.sum()), np.asarray(_log_likelihoods(system, series.values), float))


def started(weights: np.ndarray, series: Series) -> Component:
    """The closed form of one component, for the series that have these weights."""
    return _scored(
        _start(series.values, weights.astype(np.float32), series.state_dim, series.noise_floor),
        weights,
        series,
    )


def expect(components: list[Component], weights: np.ndarray) -> tuple[float, Float[np.ndarray, "K S"]]:
    """The objective, and each series' weight times its responsibilities."""
    joint = np.array([np.log(max(c.share, 1e-300)) + c.log_likelihoods for c in components])
    totals = logsumexp(joint, 0)
    return float(weights @ totals), weights * np.exp(joint - totals)


def maximise(components: list[Component], weighted: np.ndarray, series: Series) -> list[Component]:
    rows = weighted.astype(np.float32)
    systems = [
        _improve(c.system, series.values, row, series.noise_floor)
        for c, row in zip(components, rows, strict=True)
    ]
    return [_scored(system, row, series) for system, row in zip(systems, weighted, strict=True)]


def _or_afresh(component: Component, weights: np.ndarray, series: Series) -> Component:
    """The better M step of two, which is an M step still."""
    return max(component, started(weights, series), key=lambda each: weights @ each.log_likelihoods)


def _split(components: list[Component], series: Series, count: int) -> list[Component]:
    """Split the `count` components that gain most by it."""
    halves, gains = [], []
    for component, weights in zip(components, expect(components, series.weights)[1], strict=True):
        side = np.asarray(_sides(component.system, series.values, weights.astype(np.float32))) > 0
        halves.append([started(weights * (side == which), series) for which in (False, True)])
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
    """The best mixture that was reached, with the commonest component first.

    The callback sees each iteration that sets a record. A split may lose at first, until EM has made up for
    it. If it never does, the mixture from before it is kept, and its components are repeated up to `count`.
    """
    components = best = [started(series.weights, series)]
    record, reported = -np.inf, 0
    while True:
        previous = -np.inf
        most = max_iterations if len(components) == count else min(max_iterations, SETTLING)
        for done in range(most + 1):
            objective, weighted = expect(components, series.weights)
            if objective >= record:
                best, record = components, objective
                if callback is not None:
                    callback(reported, objective)
                reported += 1
            if done == most or not objective - previous >= tolerance:
                break
            components, previous = maximise(components, weighted, series), objective
            if (done + 1) % AFRESH == 0:
                components = [_or_afresh(*pair, series) for pair in zip(components, weighted, strict=True)]
        if len(components) == count:
            break
        components = _split(components, series, min(count - len(components), max(1, len(components) // 2)))
    best = sorted(best, key=lambda component: -component.share)
    copies = 1 + count - len(best)
    return [best[0]._replace(share=best[0].share / copies)] * copies + best[1:]
