"""From clips and models to the arrays of `inference.layered`, and back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtprob.core.tracing import map_in_turn
from dtprob.inference.layers import layered
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.emission_em import Emission
from dtprob.inference.lds.lds_em import Data, EMOptions, Parameters
from dtprob.inference.linalg import column_sum
from dtprob.models.layered.base import Layers
from dtprob.models.layered.closed_form import layer_components, layer_dynamics
from dtprob.models.layered.fitting import Engine, FitProblem, fit_from
from dtprob.models.layered.start import Centred, Start
from dtprob.models.shared.limits import NOISE_FLOOR

# The first loadings and the precision of their prior depend on each other; this many rounds settle both.
PRIOR_ROUNDS = 3


@jax.jit
def as_data(deviations: Array) -> Data:
    count, columns = deviations.shape
    return Data(
        deviations[None], jnp.ones((1, count)), jnp.ones((1, columns)), column_sum(deviations**2)[None]
    )


def as_settings(lengths: tuple[int, ...], shared_noise: bool = False) -> EMOptions:
    """The layers share one mean, which is taken out of the data."""
    return EMOptions(lengths, frozenset({"mean"}), shared_noise, NOISE_FLOOR, complete=True)


def bind(data: Data, settings: EMOptions) -> Engine:
    steps = (layered.variational_step, layered.monte_carlo_step)
    return Engine(*(partial(step, data, settings=settings) for step in steps))


def first_parameters(
    centred: Centred, data: Data, settings: EMOptions, n: int, prior: bool, field: Array
) -> Parameters:
    components = layer_components(centred, field, standardise=not settings.shared_noise)
    states = jnp.asarray([layer.states[:, :n] for layer in components])
    return layer_dynamics(centred, components, n), _first_emissions(data, states, field, settings, prior)


@partial(jax.jit, static_argnames=("settings", "prior"))
def _first_emissions(data: Data, states: Array, field: Array, settings: EMOptions, prior: bool) -> Emission:
    _, count, n = states.shape
    blank = Emission(jnp.zeros((1, n + 1, data.used.size)), data.squares / count + NOISE_FLOOR)
    if prior:
        blank = blank._replace(spread_factor=jnp.zeros((1, n + 1, n + 1)), precision=jnp.ones(n + 1))

    def layer(path: Array, weights: Array) -> Emission:
        moments = path, jnp.zeros((count, n, n))
        update = partial(lds_em.update_emission, layered.weighted(data, weights))
        return jax.lax.fori_loop(
            0, PRIOR_ROUNDS if prior else 1, lambda _, e: update(e, *moments, settings), blank
        )

    return map_in_turn(layer, states, field)


def runner(
    problem: FitProblem, shared_noise: bool = False, prior: bool = True, borders: bool = True
) -> Callable[[Start], layered.Fit]:
    """A function that runs EM on the problem's clips from a start."""
    data, settings = as_data(problem.data.deviations), as_settings(problem.data.lengths, shared_noise)
    first = partial(first_parameters, problem.data, data, settings, problem.state_dim, prior)
    return partial(fit_from, problem, bind(data, settings), first, borders=borders)


def parameters_of(model: Layers) -> Parameters:
    loadings = model.loadings.reshape(model.layers, 1, model.state_dim, -1)
    coefficients = jnp.pad(loadings, ((0, 0), (0, 0), (1, 0), (0, 0)))
    return model.dynamics, Emission(coefficients, model.noise_variance.reshape(model.layers, 1, -1))


def fields_of(parameters: Parameters, mean: Any) -> dict[str, Any]:
    dynamics, emission = parameters
    layers = len(dynamics.transition)
    return dynamics._asdict() | {
        "mean": mean,
        "loadings": emission.coefficients[:, 0, 1:].reshape(layers, -1, *mean.shape),
        "noise_variance": emission.noise_variance.reshape(layers, *mean.shape),
    }


@partial(jax.jit, static_argnames="grid")
def loading_costs(emission: Emission, grid: tuple[int, ...]) -> Float[Array, "K H W"]:
    """What integrating out its loadings adds to each pixel's log likelihood under each layer.

    As part of the labels' prior, it lets a model with fixed loadings weigh labels as the fit did.
    """
    columns = jax.vmap(lambda layer: lds_em.log_occam_factors(layer, as_settings(())))(emission)
    return layered.pixel_scores(columns, (len(columns), *grid))
