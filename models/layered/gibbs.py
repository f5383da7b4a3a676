"""Blocked Gibbs sampling of a layered model's labels and states, as a kernel for NumPyro's `MCMC`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.tracing import check_key, map_in_turn
from dtprob.inference import LinearSystem, potts_sweep, sample_states
from dtprob.inference.layers.layered import SWEEPS
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import column_sum, precise
from dtprob.models.layered import columns
from dtprob.models.layered.base import Layers
from dtprob.models.shared.observations import check_something_observed
from dtprob.models.shared.sites import observed_video

Labels = Int[Array, "H W"]
Clip = Float[Array, "T H W C"]


class GibbsState(NamedTuple):
    z: dict[str, Array]
    """The sites "labels" and "states"."""
    log_likelihoods: Float[Array, "H W K"] | None
    """Each pixel's under each layer, if no draw of the states changes them."""
    key: PRNGKeyArray


class _LabelGibbs(MCMCKernel):
    """It is run with the arguments of `program`, and starts from the fitted labels or from `init_params`."""

    sample_field = "z"

    def __init__(self, model: Layers, states: bool) -> None:
        self._model, self._keeps_states = model, states

    def _fixed_log_likelihoods(self, clip: Clip) -> Array | None:
        return None

    def _round(self, key: PRNGKeyArray, clip: Clip, state: GibbsState) -> tuple[Labels, Callable[[], Array]]:
        """New labels, and a function that gives the states that go with them."""
        raise NotImplementedError

    def _clip(self, num_frames: int, obs: Any = None) -> Clip:
        if obs is None:
            raise InputError(
                "the Gibbs sampler needs frames: run it as mcmc.run(key, num_frames, obs=frames)"
            )
        shape = (check_count("num_frames", num_frames), *self._model.frame_shape)
        clip = observed_video(obs, shape, bounded=not self._model.is_core)
        if clip.shape != shape:
            raise InputError(f"obs has shape {clip.shape}, but the Gibbs sampler takes one clip")
        check_something_observed(clip)
        return clip

    def _sweep(self, key: PRNGKeyArray, labels: Labels, log_likelihoods: Any) -> Labels:
        prior = self._model.label_prior()
        logits = log_likelihoods if prior.logits is None else log_likelihoods + prior.logits
        return potts_sweep(key, labels, logits, prior.coupling, sweeps=SWEEPS)

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        if rng_key.ndim > (not jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)):
            raise InputError(
                'this kernel takes one chain at a time; use chain_method="sequential" or jax.vmap'
            )
        check_key(rng_key)
        model, clip = self._model, self._clip(*model_args, **model_kwargs)
        sites = {"labels": model._labels_or_own((init_params or {}).get("labels")).astype(jnp.int32)}
        if self._keeps_states:
            paths = model._path_layers(sites["labels"]).shape
            sites["states"] = jnp.zeros((len(clip), *paths, model.state_dim))
        return GibbsState(sites, self._fixed_log_likelihoods(clip), rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        key, round_key = jax.random.split(state.key)
        labels, states = self._round(round_key, self._clip(*model_args, **model_kwargs), state)
        return state._replace(
            z={"labels": labels} | ({"states": states()} if self._keeps_states else {}), key=key
        )


class LayeredGibbs(_LabelGibbs):
    """States given labels, then labels given states; see `LayeredTexture.gibbs_kernel`."""

    def __init__(self, model: Layers, core: Layers | None, states: bool) -> None:
        """`core` has the parameters that judge the labels, if those are not the model's own."""
        super().__init__(model, states)
        self._core = core

    def _round(self, key: PRNGKeyArray, clip: Clip, state: GibbsState) -> tuple[Labels, Callable[[], Array]]:
        core, (state_key, label_key, refit_key) = self._core or self._model, jax.random.split(key, 3)
        states = layer_states(state_key, core, state.z["labels"], clip)
        labels = self._sweep(label_key, state.z["labels"], pixel_log_likelihoods(core, states, clip))
        return (
            labels,
            lambda: states if self._core is None else layer_states(refit_key, self._model, labels, clip),
        )


class ApproximateGibbs(_LabelGibbs):
    """Labels with the states integrated out, then states; see `ApproximateLayeredTexture.gibbs_kernel`."""

    def __init__(self, model: Layers, tied: bool, states: bool) -> None:
        super().__init__(model, states)
        self._tied = tied

    def _fixed_log_likelihoods(self, clip: Clip) -> Array:
        return jnp.moveaxis(columns.log_likelihoods(self._model, self._tied, clip).sum(-1), 0, -1)

    def _round(self, key: PRNGKeyArray, clip: Clip, state: GibbsState) -> tuple[Labels, Callable[[], Array]]:
        label_key, state_key = jax.random.split(key)
        labels = self._sweep(label_key, state.z["labels"], state.log_likelihoods)
        return labels, lambda: columns.draw_states(state_key, self._model, self._tied, labels, clip)


def layer_states(key: PRNGKeyArray, model: Layers, labels: Labels, clip: Clip) -> Float[Array, "T K n"]:
    """A draw of each layer's states, given the pixels that it has."""
    values, channels = clip.reshape(len(clip), -1), clip.shape[-1]

    def layer(key: PRNGKeyArray, number: Array, dynamics: Dynamics, loadings: Array, noise: Array) -> Array:
        system = LinearSystem(
            *dynamics, loadings.reshape(len(loadings), -1), noise.ravel(), model.mean.ravel()
        )  # type: ignore[misc]
        return sample_states(key, system, values, observed=jnp.repeat(labels.ravel() == number, channels))

    each = jax.random.split(key, model.layers), jnp.arange(model.layers), model.dynamics
    return map_in_turn(layer, *each, model.loadings, model.noise_variance).swapaxes(0, 1)


@jax.jit
@precise
def pixel_log_likelihoods(model: Layers, states: Float[Array, "T K n"], clip: Clip) -> Float[Array, "H W K"]:
    """log p(a pixel's known values | the states), if it were in each layer."""
    known = ~jnp.isnan(clip)
    counts = column_sum(known.astype(states.dtype))

    def layer(path: Array, loadings: Array, noise: Array) -> Array:
        residuals = jnp.where(known, clip - model.mean - jnp.tensordot(path, loadings, 1), 0)
        return -(column_sum(residuals**2) / noise + counts * jnp.log(2 * jnp.pi * noise)).sum(-1) / 2

    return jnp.moveaxis(
        map_in_turn(layer, states.swapaxes(0, 1), model.loadings, model.noise_variance), 0, -1
    )
