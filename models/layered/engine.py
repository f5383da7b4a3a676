"""The link between `LayeredTexture` and its EM steps in `inference.layers.layered`.

The model has K layers of n states, for T frames of N = H W C values. The EM steps work on flat arrays, with a
*column* for the time series of each value. They group the columns into *tiles* by their missing frames.
Nothing is missing here, so that axis always has length 1. An `Emission` holds a layer's noise variances and,
for each column, n + 1 *coefficients*: its mean, and then its loadings.

This module converts clips and models to that form and back, and estimates the parameters from which EM
starts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.tracing import map_in_turn
from dtprob.inference.discrete.potts import Field
from dtprob.inference.layers import layered
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.emission_em import Emission
from dtprob.inference.lds.lds_em import Data, EMOptions, Parameters
from dtprob.inference.linalg import sum_first_axis
from dtprob.models.layered.base import Layers
from dtprob.models.layered.closed_form import layer_components, layer_dynamics
from dtprob.models.layered.fitting import Engine, FitProblem, run_em
from dtprob.models.layered.start import CentredClips, Start
from dtprob.models.shared.limits import NOISE_FLOOR

# The first loadings and the precision of their prior depend on each other; this many rounds settle both.
PRIOR_ROUNDS = 3


@jax.jit
def as_data(deviations: Float[Array, "T N"]) -> Data:
    """Wrap centred frames as EM's data: one tile, in which every value is observed and has full weight."""
    num_frames, num_columns = deviations.shape
    return Data(
        values=deviations[None],
        observed=jnp.ones((1, num_frames)),
        weights=jnp.ones((1, num_columns)),
        squares=sum_first_axis(deviations**2)[None],
    )


def as_settings(lengths: tuple[int, ...], shared_noise: bool = False) -> EMOptions:
    """Return EM's options for clips of these lengths.

    The layers share one mean, which has been subtracted from the data, so EM holds theirs at zero. With
    `shared_noise`, all pixels of a layer have one noise variance.
    """
    return EMOptions(
        lengths, fixed=frozenset({"mean"}), shared_noise=shared_noise, noise_floor=NOISE_FLOOR, complete=True
    )


def make_engine(data: Data, settings: EMOptions) -> Engine:
    """Return the exact model's EM steps for this data."""
    steps = (layered.variational_step, layered.monte_carlo_step)
    return Engine(*(partial(step, data, settings=settings) for step in steps))


def first_parameters(
    centred: CentredClips, data: Data, settings: EMOptions, n: int, with_prior: bool, one_hot_labels: Field
) -> Parameters:
    """Estimate each layer's parameters in closed form, from the pixels that the first labels give it.

    The states are the layer's first n principal components. If each pixel has its own noise variance, the
    pixels are first scaled to unit variance. `with_prior` says whether the loadings have a Gaussian prior.
    """
    components = layer_components(centred, one_hot_labels, standardise=not settings.shared_noise)
    states = jnp.asarray([layer.states[:, :n] for layer in components])
    return layer_dynamics(centred, components, n), _first_emissions(
        data, states, one_hot_labels, settings, with_prior
    )


@partial(jax.jit, static_argnames=("settings", "with_prior"))
def _first_emissions(
    data: Data, states: Float[Array, "K T n"], one_hot_labels: Field, settings: EMOptions, with_prior: bool
) -> Emission:
    """Fit each layer's loadings and noise for all pixels, by M steps that take its states as known."""
    _, num_frames, n = states.shape
    # The M steps start from zero coefficients, with each column's whole variance as its noise.
    noise_only = Emission(jnp.zeros((1, n + 1, data.weights.size)), data.squares / num_frames + NOISE_FLOOR)
    if with_prior:
        # These fields switch the prior on: its precisions, and a factor of the coefficients' posterior
        # covariance.
        noise_only = noise_only._replace(
            spread_factor=jnp.zeros((1, n + 1, n + 1)), precision=jnp.ones(n + 1)
        )

    def fit_layer(layer_states: Array, in_layer: Array) -> Emission:
        covariances = jnp.zeros((num_frames, n, n))
        layer_data = layered.weighted(data, in_layer)

        def update(_: Array, emission: Emission) -> Emission:
            return lds_em.update_emission(layer_data, emission, layer_states, covariances, settings)

        return jax.lax.fori_loop(0, PRIOR_ROUNDS if with_prior else 1, update, noise_only)

    return map_in_turn(fit_layer, states, one_hot_labels)


def em_runner(
    problem: FitProblem, shared_noise: bool = False, with_prior: bool = True, borders: bool = True
) -> Callable[[Start], layered.Fit]:
    """Return a function that runs EM on the problem's clips from a first labelling.

    `with_prior` puts a prior on the loadings. `borders` strengthens the coupling between neighbouring labels
    in a long clip, and where two pixels vary together.
    """
    data, settings = as_data(problem.data.deviations), as_settings(problem.data.lengths, shared_noise)
    estimate = partial(first_parameters, problem.data, data, settings, problem.state_dim, with_prior)
    return partial(run_em, problem, make_engine(data, settings), estimate, borders=borders)


def parameters_of(model: Layers) -> Parameters:
    """Convert a model's fields to EM's parameters. The first coefficient of a column, its mean, is zero."""
    loadings = model.loadings.reshape(model.layers, 1, model.state_dim, -1)
    coefficients = jnp.pad(loadings, ((0, 0), (0, 0), (1, 0), (0, 0)))
    return model.dynamics, Emission(coefficients, model.noise_variance.reshape(model.layers, 1, -1))


def fields_of(parameters: Parameters, mean: Float[np.ndarray, "H W C"]) -> dict[str, Any]:
    """Convert EM's parameters and the mean frame to a model's fields. It undoes `parameters_of`."""
    dynamics, emission = parameters
    layers = len(dynamics.transition)
    return dynamics._asdict() | {
        "mean": mean,
        "loadings": emission.coefficients[:, 0, 1:].reshape(layers, -1, *mean.shape),
        "noise_variance": emission.noise_variance.reshape(layers, *mean.shape),
    }


@partial(jax.jit, static_argnames="grid")
def occam_logits(emission: Emission, grid: tuple[int, ...]) -> Float[Array, "K H W"]:
    """Compute what integrating out a pixel's loadings adds to its log likelihood under each layer.

    This is the log Occam factor. As part of the labels' prior, it lets a model whose loadings are fixed weigh
    the labels as the fit did. `grid` is (H, W).
    """
    settings = as_settings(lengths=())  # Only the choice of fixed parameters matters here.
    by_column = jax.vmap(lambda layer: lds_em.log_occam_factors(layer, settings))(emission)
    return layered.pixel_scores(by_column, (len(by_column), *grid))
