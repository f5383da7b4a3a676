"""Blocked Gibbs sampling of a layered model's labels and states, as a kernel for NumPyro's `MCMC`.

In a clip of shape (T, H, W, C), each pixel has a label that gives it to one of K layers, each a linear
dynamical system with n states. The parameters are held fixed. Given the labels, the states of all T frames
are drawn at once by forward filtering and backward sampling. The labels are drawn by Gibbs sweeps under their
Potts prior. A *round* does both. Section 3 of Chan and Vasconcelos (2005) samples the same posteriors for its
E steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.frames import Frames
from dtprob.core.tracing import check_key, map_in_turn
from dtprob.inference import LinearSystem, potts_sweep, sample_states
from dtprob.inference.layers.layered import SWEEPS
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import at_full_precision, sum_first_axis
from dtprob.models.layered import columns
from dtprob.models.layered.base import Layers
from dtprob.models.shared.observations import check_something_observed
from dtprob.models.shared.sites import observed_video

Labels = Int[Array, "H W"]
Clip = Float[Array, "T H W C"]


class GibbsState(NamedTuple):
    """The state of the chain between two rounds."""

    z: dict[str, Array]
    """The current values of the site "labels" and, if it is kept, of "states". `MCMC` collects this field."""
    log_likelihoods: Float[Array, "H W K"] | None
    """Each pixel's log likelihood under each layer, or None if that depends on the drawn states."""
    key: PRNGKeyArray


class _LabelGibbs(MCMCKernel):
    """The part of the kernel that both models share. A subclass supplies one round of sampling.

    `MCMC` calls `init` once and then `sample` for each round, with the arguments of the model's `program`.
    The chain starts from the fitted labels or from `init_params`. `states` says whether it reports the states
    too.
    """

    sample_field = "z"

    def __init__(self, model: Layers, states: bool) -> None:
        self._model, self._keeps_states = model, states

    def _fixed_log_likelihoods(self, clip: Clip) -> Array | None:
        """Compute `GibbsState.log_likelihoods` once for the whole chain, if they are constant."""
        return None

    def _sample_round(
        self, key: PRNGKeyArray, clip: Clip, state: GibbsState
    ) -> tuple[Labels, Callable[[], Array]]:
        """Draw new labels. Also return a function that gives their states, to be called only if needed."""
        raise NotImplementedError

    def _observed_clip(self, num_frames: int, obs: Frames | None = None) -> Clip:
        """Check the arguments of `program`, and return the observed clip with NaN for missing values."""
        if obs is None:
            raise InputError(
                "the Gibbs sampler needs frames: run it as mcmc.run(key, num_frames, obs=frames)"
            )
        shape = (check_count("num_frames", num_frames), *self._model.frame_shape)
        # Only a purely Gaussian model, which `is_core` marks, accepts values far outside [0, 1].
        clip = observed_video(obs, shape, bounded=not self._model.is_core)
        if clip.shape != shape:
            raise InputError(f"obs has shape {clip.shape}, but the Gibbs sampler takes one clip")
        check_something_observed(clip)
        return clip

    def _sweep_labels(
        self, key: PRNGKeyArray, labels: Labels, log_likelihoods: Float[Array, "H W K"]
    ) -> Labels:
        """Update the labels by Gibbs sweeps, under the model's prior and these log likelihoods."""
        prior = self._model.label_prior()
        logits = log_likelihoods if prior.logits is None else log_likelihoods + prior.logits
        return potts_sweep(key, labels, logits, prior.coupling, sweeps=SWEEPS)

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: dict[str, ArrayLike] | None,
        model_args: tuple[Any, ...],
        model_kwargs: dict[str, Any],
    ) -> GibbsState:
        """Check the arguments, and return the chain's first state."""
        # One typed key is a scalar, and one raw key is a vector. Any further axis is over chains.
        single_key_rank = 0 if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key) else 1
        if rng_key.ndim > single_key_rank:
            raise InputError(
                'this kernel takes one chain at a time; use chain_method="sequential" or jax.vmap'
            )
        check_key(rng_key)
        model, clip = self._model, self._observed_clip(*model_args, **model_kwargs)
        sites = {"labels": model._labels_or_own((init_params or {}).get("labels")).astype(jnp.int32)}
        if self._keeps_states:
            # These zeros only fix the shape. There is a sequence of states for each layer in the exact model,
            # and for each channel of each pixel in the approximate one.
            paths_shape = model._path_layers(sites["labels"]).shape
            sites["states"] = jnp.zeros((len(clip), *paths_shape, model.state_dim))
        return GibbsState(sites, self._fixed_log_likelihoods(clip), rng_key)

    def sample(
        self, state: GibbsState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any]
    ) -> GibbsState:
        """Advance the chain by one round."""
        key, round_key = jax.random.split(state.key)
        clip = self._observed_clip(*model_args, **model_kwargs)
        labels, get_states = self._sample_round(round_key, clip, state)
        sites = {"labels": labels}
        if self._keeps_states:
            sites["states"] = get_states()
        return state._replace(z=sites, key=key)


class LayeredGibbs(_LabelGibbs):
    """The kernel of `LayeredTexture`. It draws the states given the labels, and then the labels given those.

    A fitted model's own parameters are usually a *refit* with many states, which suits synthesis but cannot
    tell the labels apart. `core` is then the model with the parameters that EM found, and both draws use it.
    The states that are reported are a further draw under the refit, given the new labels. Without a refit,
    `core` is None.
    """

    def __init__(self, model: Layers, core: Layers | None, states: bool) -> None:
        super().__init__(model, states)
        self._core = core

    def _sample_round(
        self, key: PRNGKeyArray, clip: Clip, state: GibbsState
    ) -> tuple[Labels, Callable[[], Array]]:
        core = self._core or self._model
        state_key, label_key, refit_key = jax.random.split(key, 3)
        states = _draw_layer_states(state_key, core, state.z["labels"], clip)
        labels = self._sweep_labels(label_key, state.z["labels"], _pixel_log_likelihoods(core, states, clip))
        if self._core is None:
            return labels, lambda: states
        return labels, lambda: _draw_layer_states(refit_key, self._model, labels, clip)


class ApproximateGibbs(_LabelGibbs):
    """The kernel of `ApproximateLayeredTexture`.

    It draws the labels with the states integrated out, and then the states given the labels. `tied` says that
    the pixels of a layer differ only in scale, so that they can share one Kalman smoother.
    """

    def __init__(self, model: Layers, tied: bool, states: bool) -> None:
        super().__init__(model, states)
        self._tied = tied

    def _fixed_log_likelihoods(self, clip: Clip) -> Array:
        by_channel = columns.log_likelihoods(self._model, self._tied, clip)  # (K, H, W, C)
        return jnp.moveaxis(by_channel.sum(-1), 0, -1)

    def _sample_round(
        self, key: PRNGKeyArray, clip: Clip, state: GibbsState
    ) -> tuple[Labels, Callable[[], Array]]:
        assert state.log_likelihoods is not None
        label_key, state_key = jax.random.split(key)
        labels = self._sweep_labels(label_key, state.z["labels"], state.log_likelihoods)
        return labels, lambda: columns.draw_states(state_key, self._model, self._tied, labels, clip)


def _draw_layer_states(key: PRNGKeyArray, model: Layers, labels: Labels, clip: Clip) -> Float[Array, "T K n"]:
    """Draw each layer's states from their posterior, given the pixels that have its label."""
    values, channels = clip.reshape(len(clip), -1), clip.shape[-1]

    def draw(
        key: PRNGKeyArray, layer: Array, dynamics: Dynamics, loadings: Array, noise_variance: Array
    ) -> Array:
        flat_loadings = loadings.reshape(len(loadings), -1)
        system = LinearSystem(*dynamics, flat_loadings, noise_variance.ravel(), model.mean.ravel())  # type: ignore[misc]
        in_layer = jnp.repeat(labels.ravel() == layer, channels)
        return sample_states(key, system, values, observed=in_layer)

    keys, layers = jax.random.split(key, model.layers), jnp.arange(model.layers)
    paths = map_in_turn(draw, keys, layers, model.dynamics, model.loadings, model.noise_variance)
    return paths.swapaxes(0, 1)


@jax.jit
@at_full_precision
def _pixel_log_likelihoods(model: Layers, states: Float[Array, "T K n"], clip: Clip) -> Float[Array, "H W K"]:
    """Compute the log density of each pixel's known values given the states, if it were in each layer."""
    known = ~jnp.isnan(clip)
    num_known = sum_first_axis(known.astype(states.dtype))

    def under_layer(layer_states: Array, loadings: Array, variance: Array) -> Array:
        residuals = jnp.where(known, clip - model.mean - jnp.tensordot(layer_states, loadings, 1), 0)
        return (
            -(sum_first_axis(residuals**2) / variance + num_known * jnp.log(2 * jnp.pi * variance)).sum(-1)
            / 2
        )

    by_layer = map_in_turn(under_layer, states.swapaxes(0, 1), model.loadings, model.noise_variance)
    return jnp.moveaxis(by_layer, 0, -1)
