"""What a dynamic texture believes about a clip, once it has seen some or all of it."""

from dataclasses import field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_count, check_memory
from dtprob.core.tracing import check_key, is_concrete
from dtprob.inference.lds import system
from dtprob.inference.lds.derivatives import kalman_form, smooth
from dtprob.inference.lds.dynamics import propagate
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Filtered
from dtprob.inference.lds.missing import with_known
from dtprob.inference.lds.playback import continue_path
from dtprob.inference.lds.process import StateProcess, start_of
from dtprob.inference.linalg import column_sum, precise
from dtprob.models.dynamic.marginal import flattened
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.dynamic.response import caused_states, check_inputs, process_under
from dtprob.models.dynamic.spread import spread_error, spread_variance
from dtprob.models.shared.pytree import STATIC, pytree
from dtprob.models.shared.streaming import bound, finish
from dtprob.transforms.palette import apply_palette
from dtprob.transforms.seams import blend_seams, blended_share

# A value that alone decides a state leaves none of its noise in the residual. Below this share, the
# remainder is rounding error.
LEAST_LEFT = 1e-4


class Surprise(NamedTuple):
    """In nats. Missing values count as 0."""

    frames: Float[Array, "T"]
    """-log p(frame | the frames before it). Their sum is -log_prob."""
    pixels: Float[Array, "T H W"]
    """How much less likely a pixel is than its most likely value, given the frames before it and the
    rest of its frame: half a squared z-score, averaged over the channels. Compare pixels with each other:
    the level is 0.5 for the model's own draws, and several times that for unseen real frames."""


@pytree
class Posterior:
    """The video's values given those that were observed. `DynamicTexture.condition` makes it.

    Observed values are certain: `mean` and `sample` return them unchanged, and their `std` is 0.
    Estimates of the others are clipped to [0, 1], unless the model came from `linear()`.
    """

    model: StateSpaceTexture
    clip: Float[Array, "T H W C"]
    """NaN where missing."""
    evidence: Evidence
    parallel: bool = field(default=False, metadata=STATIC)
    inputs: Float[Array, "T m"] | None = None

    def __repr__(self) -> str:
        return f"Posterior({self.clip.shape[-4]} frames under {self.model})"

    def _process(self) -> StateProcess:
        return process_under(self.model.dynamics, self.model.response, self.inputs)

    def _problem(self) -> tuple[Any, ...]:
        """The arguments of the Kalman functions. Without inputs, their own stationary start serves."""
        process = self._process()
        return (
            process.dynamics,
            self.evidence,
            None if self.inputs is None else start_of(process),
            process.drive,
        )

    def _filtered(self) -> Filtered:
        return kalman_form(self.parallel).filter_states(*self._problem())

    @jax.jit
    def states(self) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        """The mean and covariance of each x_t."""
        n, smoothed = self.model.state_dim, smooth(self._process(), self.evidence, self.parallel)
        return smoothed.means[:, :n], smoothed.covariances[:, :n, :n]

    def mean(self, *, blend: bool = False) -> Float[Array, "T H W C"]:
        """With `blend`, each gap is also joined to the pixels around it, which the model cannot do."""
        return self._complete(_mean(self), blend)

    def _complete(self, estimate: Array, blend: bool) -> Array:
        filled = jnp.where(jnp.isnan(self.clip), estimate, self.clip)
        return blend_seams(self.clip, self.model.mean, _mean(self), filled) if blend else filled

    def std(self, *, blend: bool = False) -> Float[Array, "T H W C"]:
        """It includes the pixel noise. With `blend` it is narrowed to suit that mean. O(T n^2 N)."""
        std = jnp.where(jnp.isnan(self.clip), _std(self.model, *self.states()), 0)
        return std * blended_share(self.clip, self.model.mean, _mean(self)) if blend else std

    def sample(
        self, key: PRNGKeyArray, *, noise: bool = True, blend: bool = False
    ) -> Float[Array, "T H W C"]:
        """A joint draw, with the spread of `std`.

        Without `noise` it is a picture instead: free of grain, and in the colours of the model's palette.
        """
        check_key(key)
        return self._complete(_draw(self, key, noise), blend)

    def forecast(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        noise: bool | None = None,
        inputs: ArrayLike | None = None,
    ) -> Float[Array, "T H W C"]:
        """A draw of the frames that follow the clip.

        With `noise`, the default for a model from `linear()`, it has the spread of `forecast_std`.
        A model that was fitted with `inputs` needs those of the frames to come.
        """
        check_key(key)
        count = self._horizon(num_frames)
        rows = check_inputs(self.model.response, inputs, count)
        return _forecast(self, key, rows, count, self.model.is_core if noise is None else noise)

    def forecast_mean(self, num_frames: int, *, inputs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        return bound(self.model._signal(self._future(num_frames, inputs)[0]), self.model.is_core)

    def forecast_std(self, num_frames: int, *, inputs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        return _std(self.model, *self._future(num_frames, inputs))

    def _future(self, num_frames: int, inputs: ArrayLike | None) -> tuple[Array, Array]:
        count = self._horizon(num_frames)
        return _future_states(self, check_inputs(self.model.response, inputs, count), count)

    @jax.jit
    @precise
    def surprise(self) -> Surprise:
        """How little the model expected each frame and each pixel. O(T n^2 N)."""
        model, filtered = self.model, self._filtered()
        factors = filtered.factors[:, : model.state_dim]
        # A value pulls the filtered state towards itself. Dividing by what is left of its noise
        # variance undoes that exactly, as for a studentised residual.
        explained = jax.lax.map(partial(_signal_variance, model), factors @ factors.mT)
        left = jnp.maximum(model.noise_variance - explained, LEAST_LEFT * model.noise_variance)
        residual = self.clip - model._signal(filtered.means[:, : model.state_dim])
        return Surprise(-filtered.log_likelihoods, jnp.nan_to_num(jnp.nanmean(residual**2 / left, -1) / 2))

    def _horizon(self, num_frames: int) -> int:
        count = check_count("num_frames", num_frames)
        needed = count * 4 * (self.model.mean.nbytes + self.model.process_factor.nbytes)
        check_memory(f"a forecast of {count} frames", needed, "ask for fewer frames")
        return count


def evidence_of(
    model: StateSpaceTexture, clip: Float[Array, "T H W C"], narrow: int = system.NARROW
) -> Evidence:
    """What a clip says of the states. Its frames share a precision if they are seen to share a mask."""
    if not is_concrete(clip):
        return _evidence(model, clip, ~jnp.isnan(clip), narrow)
    return with_known(partial(_evidence, model, clip, narrow=narrow), clip, None, step_rank=3)


@partial(jax.jit, static_argnames="narrow")
def _evidence(model: StateSpaceTexture, clip: Float[Array, "T H W C"], known: Array, narrow: int) -> Evidence:
    known = jnp.broadcast_to(known, (len(known), *model.frame_shape)).reshape(len(known), -1)
    return system.evidence_of(flattened(model._pictures()), clip.reshape(len(clip), -1), known, narrow)


def _signal_variance(model: StateSpaceTexture, covariance: Float[Array, "n n"]) -> Float[Array, "H W C"]:
    return column_sum(jnp.tensordot(covariance, model.loadings, 1) * model.loadings)


@jax.jit
@precise
def _std(model: StateSpaceTexture, means: Float[Array, "T n"], covariances: Float[Array, "T n n"]) -> Array:
    def frame(moments: tuple[Array, Array]) -> Array:
        extra = 0 if model.spread is None else spread_variance(model.spread, *moments)
        return jnp.sqrt(
            jnp.maximum(_signal_variance(model, moments[1]), 0) + model.noise_variance * (1 + extra)
        )

    return jax.lax.map(frame, (means, covariances))


def _show(model: StateSpaceTexture, key: PRNGKeyArray, states: Float[Array, "T n"], noise: bool) -> Array:
    spread_key, noise_key = jax.random.split(key)
    frames = model._signal(states)
    if model.spread is not None:
        frames += jnp.sqrt(model.noise_variance) * spread_error(
            spread_key, model.spread, model.loadings, states
        )
    if model.palette is not None and not noise:
        frames = apply_palette(model.palette, frames)
    return finish(frames, noise_key, np.uint32(0), model.noise_variance, noise, model.is_core)


@jax.jit
def _mean(posterior: Posterior) -> Array:
    return bound(posterior.model._signal(posterior.states()[0]), posterior.model.is_core)


@partial(jax.jit, static_argnames="noise")
def _draw(posterior: Posterior, key: PRNGKeyArray, noise: bool) -> Array:
    model, (path_key, show_key) = posterior.model, jax.random.split(key)
    histories = kalman_form(posterior.parallel).sample_states(path_key, *posterior._problem())
    return _show(model, show_key, histories[:, : model.state_dim], noise)


@partial(jax.jit, static_argnames=("count", "noise"))
@precise
def _forecast(
    posterior: Posterior, key: PRNGKeyArray, inputs: Array | None, count: int, noise: bool
) -> Array:
    start_key, path_key, show_key = jax.random.split(key, 3)
    means, factors, _ = posterior._filtered()
    history = means[-1] + factors[-1] @ jax.random.normal(start_key, means.shape[1:])
    states = continue_path(path_key, posterior.model.dynamics, history, np.uint32(0), count)[1]
    return _show(posterior.model, show_key, states + _caused_later(posterior, inputs), noise)


@partial(jax.jit, static_argnames="count")
@precise
def _future_states(posterior: Posterior, inputs: Array | None, count: int) -> tuple[Array, Array]:
    means, factors, _ = posterior._filtered()
    means, covariances = propagate(posterior.model.dynamics, means[-1], factors[-1] @ factors[-1].T, count)[1]
    return means + _caused_later(posterior, inputs), covariances


def _caused_later(posterior: Posterior, inputs: Array | None) -> Array | float:
    """What the inputs add to the states after the clip, beyond what its last history already holds."""
    model = posterior.model
    if model.response is None:
        return 0.0
    past = caused_states(model.transition, model.response, posterior.inputs)[0]
    return caused_states(model.transition, model.response, inputs, past._replace(history=0 * past.history))[1]
