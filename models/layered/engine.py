"""From clips and models to the arrays of `inference.layered`, and its Gibbs sampler for NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.errors import InputError
from dtprob.inference import layered, lds_em, potts
from dtprob.inference.lds_em import Data, Emission, Parameters, Settings
from dtprob.inference.linalg import column_sum
from dtprob.models.dynamic.closed_form import NOISE_FLOOR
from dtprob.models.layered.base import Layers, label_prior
from dtprob.models.layered.closed_form import layer_components, layer_dynamics
from dtprob.models.layered.fitting import Course, Engine, fit_from
from dtprob.models.layered.start import Centred, Start
from dtprob.models.observations import as_observation
from dtprob.models.pytree import check_key

# The first loadings and the precision of their prior depend on each other; this many rounds settle both.
PRIOR_ROUNDS = 3


@jax.jit
def as_data(deviations: Array) -> Data:
    count, columns = deviations.shape
    return Data(
        deviations[None], jnp.ones((1, count)), jnp.ones((1, columns)), column_sum(deviations**2)[None]
    )


def as_settings(lengths: tuple[int, ...], shared_noise: bool = False) -> Settings:
    """The layers share one mean, which is taken out of the data."""
    return Settings(lengths, frozenset({"mean"}), shared_noise, NOISE_FLOOR, complete=True)


def bind(data: Data, settings: Settings) -> Engine:
    steps = (layered.variational_step, layered.monte_carlo_step)
    return Engine(*(partial(step, data, settings=settings) for step in steps))


def first_parameters(
    centred: Centred, data: Data, settings: Settings, n: int, prior: bool, field: Array
) -> Parameters:
    components = layer_components(centred, field, standardise=not settings.shared_noise)
    states = jnp.asarray([layer.states[:, :n] for layer in components])
    return layer_dynamics(centred, components, n), _first_emissions(data, states, field, settings, prior)


@partial(jax.jit, static_argnames=("settings", "prior"))
def _first_emissions(data: Data, states: Array, field: Array, settings: Settings, prior: bool) -> Emission:
    _, count, n = states.shape
    blank = Emission(jnp.zeros((1, n + 1, data.used.size)), data.squares / count + NOISE_FLOOR)
    if prior:
        blank = blank._replace(spread_factor=jnp.zeros((1, n + 1, n + 1)), precision=jnp.ones(n + 1))

    def layer(own: tuple[Array, Array]) -> Emission:
        moments = own[0], jnp.zeros((count, n, n))
        update = partial(lds_em.update_emission, layered.weighted(data, own[1]))
        return jax.lax.fori_loop(
            0, PRIOR_ROUNDS if prior else 1, lambda _, e: update(e, *moments, settings), blank
        )

    return jax.lax.map(layer, (states, field))


def runner(
    course: Course, shared_noise: bool = False, prior: bool = True, borders: bool = True
) -> Callable[[Start], layered.Fit]:
    """A function that runs EM on the course's clips from a start."""
    data, settings = as_data(course.data.deviations), as_settings(course.data.lengths, shared_noise)
    first = partial(first_parameters, course.data, data, settings, course.state_dim, prior)
    return partial(fit_from, course, bind(data, settings), first, borders=borders)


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


class GibbsState(NamedTuple):
    z: dict[str, Array]
    """The sites "labels" and "states"."""
    key: PRNGKeyArray


class LayeredGibbs(MCMCKernel):
    """See `LayeredTexture.gibbs_kernel`."""

    sample_field = "z"

    def __init__(self, model: Layers) -> None:
        self._model = model

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        if rng_key.ndim > (not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)):
            raise InputError(
                'this kernel takes one chain at a time; use chain_method="sequential" or jax.vmap'
            )
        check_key(rng_key)
        model = self._model
        labels = model._labels_or_own((init_params or {}).get("labels"))
        states = jnp.zeros((len(self._clip(*model_args, **model_kwargs)), model.layers, model.state_dim))
        return GibbsState({"labels": labels.astype(jnp.int32), "states": states}, rng_key)

    def _clip(self, num_frames: int, obs: Any = None) -> Array:
        """The arguments are those of `program`."""
        if obs is None:
            raise InputError(
                "the Gibbs sampler needs frames: run it as mcmc.run(key, num_frames, obs=frames)"
            )
        return as_observation(obs, self._model.frame_shape)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        model, clip = self._model, self._clip(*model_args, **model_kwargs)
        key, round_key = jax.random.split(state.key)
        field = potts.indicators(state.z["labels"], model.layers)
        data, prior = (
            as_data((clip - model.mean).reshape(len(clip), -1)),
            label_prior(field.shape, model.potentials),
        )
        states, field, _ = layered.gibbs_round(
            round_key, data, prior, parameters_of(model), field, as_settings((len(clip),))
        )
        return GibbsState({"labels": field.argmax(0).astype(jnp.int32), "states": states.swapaxes(0, 1)}, key)
