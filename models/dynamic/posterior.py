"""The posterior of a dynamic texture given some or all of a clip: gap filling, forecasts and surprise.

The clip is reduced once to `Evidence`, a few pseudo-observations of the state in each frame. Each method runs
the Kalman filter, smoother or sampler on that, and maps the states that it finds back to pixels.

A clip has T frames of N values, where a value is one channel of one pixel. A frame is its "signal",
mean + C x, plus pixel noise. The state x has n dimensions and p lags. The Kalman functions work on the
"history", the last p states with the newest first, so x is its first n entries. A model may have m known
inputs, and a "spread": the posterior uncertainty about its mean and its loadings C.

A model from `linear()` has `is_core` set. It is purely Gaussian, so `bound` and `finish` do not clip its
frames to [0, 1] as they do any other's.
"""

from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_count, check_memory
from dtprob.core.tracing import check_key, is_concrete
from dtprob.inference.lds import system
from dtprob.inference.lds.derivatives import kalman_form, smooth
from dtprob.inference.lds.dynamics import Dynamics, propagate
from dtprob.inference.lds.evidence import Evidence
from dtprob.inference.lds.kalman import Belief, Filtered
from dtprob.inference.lds.missing import with_known
from dtprob.inference.lds.playback import continue_path
from dtprob.inference.lds.process import StateProcess, start_of
from dtprob.inference.linalg import at_full_precision, sum_first_axis
from dtprob.models.dynamic.marginal import flattened
from dtprob.models.dynamic.model import StateSpaceTexture
from dtprob.models.dynamic.response import check_inputs, forced_states, state_process
from dtprob.models.dynamic.spread import spread_error, spread_variance
from dtprob.models.shared.pytree import STATIC, pytree
from dtprob.models.shared.streaming import bound, finish
from dtprob.transforms.palette import apply_palette
from dtprob.transforms.seams import blend_seams, blended_share

# The least share of a value's noise variance that `surprise` allows its residual. A value that alone decides
# a state has a residual variance of zero, and anything below this share is rounding error.
MIN_RESIDUAL_SHARE = 1e-4
# For the memory check: a forecast holds about this many copies of each frame and of its state's covariance.
FORECAST_COPIES = 4
# Random numbers are indexed by a frame's position in its stream. Each draw here starts a stream of its own.
FIRST_FRAME = np.uint32(0)


class Surprise(NamedTuple):
    """How unexpected each frame and each pixel of a clip is, in nats. Missing values count as 0."""

    frames: Float[Array, "T"]
    """-log p(frame | the frames before it). Their sum is -log_prob."""
    pixels: Float[Array, "T H W"]
    """How much less likely a pixel is than its most likely value, given the frames before it and the
    rest of its frame: half a squared z-score, averaged over the channels. Compare pixels with each other:
    the level is 0.5 for the model's own draws, and several times that for unseen real frames."""


@pytree
class Posterior:
    """The distribution of a clip given its observed values, which `DynamicTexture.condition` returns.

    Observed values are certain: `mean` and `sample` return them unchanged, and their `std` is 0.
    Estimates of the others are clipped to [0, 1], unless the model came from `linear()`.
    """

    model: StateSpaceTexture
    clip: Float[Array, "T H W C"]
    """The observed values, with NaN for those that are missing."""
    evidence: Evidence
    """The likelihood of each frame, as a function of its state."""
    parallel: bool = field(default=False, metadata=STATIC)
    """Whether the Kalman recursions run as an associative scan."""
    inputs: Float[Array, "T m"] | None = None

    def __repr__(self) -> str:
        return f"Posterior({self.clip.shape[-4]} frames under {self.model})"

    def _process(self) -> StateProcess:
        return state_process(self.model.dynamics, self.model.response, self.inputs)

    def _kalman_arguments(self) -> tuple[Dynamics, Evidence, Belief | None, Array | None]:
        """Return the dynamics, the evidence, the start and the drive for the Kalman functions.

        The start is the prior on the first history, and the drive is what the inputs add to each state.
        Without inputs both are None, and those functions start from the stationary distribution.
        """
        process = self._process()
        start = None if self.inputs is None else start_of(process)
        return process.dynamics, self.evidence, start, process.drive

    def _filtered(self) -> Filtered:
        """Run the filter. It gives each history's mean and covariance factor, and each frame's likelihood."""
        return kalman_form(self.parallel).filter_states(*self._kalman_arguments())

    @jax.jit
    def states(self) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        """Return the mean and the covariance of each state x_t, given the whole clip."""
        n, smoothed = self.model.state_dim, smooth(self._process(), self.evidence, self.parallel)
        return smoothed.means[:, :n], smoothed.covariances[:, :n, :n]

    def mean(self, *, blend: bool = False) -> Float[Array, "T H W C"]:
        """Return the clip with the posterior mean in its gaps.

        With `blend`, each gap is also joined smoothly to the pixels around it. The model itself cannot do
        that, because it does not know which pixels are neighbours.
        """
        return self._fill_gaps(_mean(self), blend)

    def _fill_gaps(self, estimate: Array, blend: bool) -> Array:
        """Put `estimate` into the clip's gaps and, with `blend`, hide the seams around them."""
        filled = jnp.where(jnp.isnan(self.clip), estimate, self.clip)
        return blend_seams(self.clip, self.model.mean, _mean(self), filled) if blend else filled

    def std(self, *, blend: bool = False) -> Float[Array, "T H W C"]:
        """Return each value's posterior standard deviation, which includes the pixel noise. O(T n^2 N).

        With `blend`, it is narrowed near the edges of gaps, where `mean(blend=True)` uses the known pixels.
        """
        std = jnp.where(jnp.isnan(self.clip), _std(self.model, *self.states()), 0)
        return std * blended_share(self.clip, self.model.mean, _mean(self)) if blend else std

    def sample(
        self, key: PRNGKeyArray, *, noise: bool = True, blend: bool = False
    ) -> Float[Array, "T H W C"]:
        """Draw all missing values jointly, with the standard deviations of `std`.

        With `noise=False` the draw is meant for viewing: it has no pixel noise, and the model's palette
        matches each pixel's colours to the source. `blend` is as in `mean`.
        """
        check_key(key)
        return self._fill_gaps(_draw(self, key, noise), blend)

    def forecast(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        noise: bool | None = None,
        inputs: ArrayLike | None = None,
    ) -> Float[Array, "T H W C"]:
        """Draw the frames that follow the clip.

        With `noise`, which is the default for a model from `linear()`, the draw has the standard deviations
        of `forecast_std`. A model that was fitted with `inputs` needs those of the frames to come.
        """
        check_key(key)
        count = self._check_horizon(num_frames)
        rows = check_inputs(self.model.response, inputs, count)
        return _forecast(self, key, rows, count, self.model.is_core if noise is None else noise)

    def forecast_mean(self, num_frames: int, *, inputs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        """Return the mean of the frames that follow the clip."""
        means, _ = self._future_moments(num_frames, inputs)
        return bound(self.model._signal(means), self.model.is_core)

    def forecast_std(self, num_frames: int, *, inputs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        """Return the standard deviation of the frames that follow the clip, with the pixel noise."""
        return _std(self.model, *self._future_moments(num_frames, inputs))

    def _future_moments(self, num_frames: int, inputs: ArrayLike | None) -> tuple[Array, Array]:
        """Check a forecast's arguments, and return the means and covariances of the future states."""
        count = self._check_horizon(num_frames)
        return _future_states(self, check_inputs(self.model.response, inputs, count), count)

    @jax.jit
    @at_full_precision
    def surprise(self) -> Surprise:
        """Measure how little the model expected each frame and each pixel. O(T n^2 N)."""
        model, filtered = self.model, self._filtered()
        factors = filtered.factors[:, : model.state_dim]
        # A value pulls the filtered state towards itself, which shrinks its residual. Dividing by the
        # residual's own variance, the noise's minus the filtered signal's, gives exactly the leave-one-out
        # z-score, as for a studentised residual.
        of_signal = jax.lax.map(partial(_signal_variance, model), factors @ factors.mT)
        variance = jnp.maximum(model.noise_variance - of_signal, MIN_RESIDUAL_SHARE * model.noise_variance)
        residual = self.clip - model._signal(filtered.means[:, : model.state_dim])
        of_pixels = jnp.nan_to_num(jnp.nanmean(residual**2 / variance, -1) / 2)
        return Surprise(-filtered.log_likelihoods, of_pixels)

    def _check_horizon(self, num_frames: int) -> int:
        """Return `num_frames`, after checking that it is a count and that such a forecast fits in memory."""
        count = check_count("num_frames", num_frames)
        frame_bytes, covariance_bytes = self.model.mean.nbytes, self.model.process_factor.nbytes
        needed = count * FORECAST_COPIES * (frame_bytes + covariance_bytes)
        check_memory(f"a forecast of {count} frames", needed, "ask for fewer frames")
        return count


def evidence_of(
    model: StateSpaceTexture,
    clip: Float[Array, "T H W C"],
    max_uncollapsed: int = system.MAX_UNCOLLAPSED_VALUES,
) -> Evidence:
    """Reduce a clip, with NaN for what is missing, to the likelihood of each frame's state.

    Frames of more than `max_uncollapsed` values are collapsed to n pseudo-observations. Smaller ones keep one
    for each value. If the clip is not traced and all its frames have the same mask, they share one precision
    matrix.
    """
    if not is_concrete(clip):
        return _evidence(model, clip, ~jnp.isnan(clip), max_uncollapsed)
    # `with_known` calls this with the mask of what is not NaN. A step is a frame, which has three axes.
    under_mask = partial(_evidence, model, clip, max_uncollapsed=max_uncollapsed)
    return with_known(under_mask, clip, observed=None, step_rank=3)


@partial(jax.jit, static_argnames="max_uncollapsed")
def _evidence(
    model: StateSpaceTexture, clip: Float[Array, "T H W C"], known: Array, max_uncollapsed: int
) -> Evidence:
    """Compute `evidence_of` under the mask `known`, which has one frame if all frames share it."""
    known = jnp.broadcast_to(known, (len(known), *model.frame_shape)).reshape(len(known), -1)
    over_vectors = flattened(model._picture_system())  # the model's linear system, with frames as vectors
    return system.evidence_of(over_vectors, clip.reshape(len(clip), -1), known, max_uncollapsed)


def _signal_variance(model: StateSpaceTexture, covariance: Float[Array, "n n"]) -> Float[Array, "H W C"]:
    """Return the variance of each value of C x, for a state x with this covariance."""
    return sum_first_axis(jnp.tensordot(covariance, model.loadings, 1) * model.loadings)


@jax.jit
@at_full_precision
def _std(model: StateSpaceTexture, means: Float[Array, "T n"], covariances: Float[Array, "T n n"]) -> Array:
    """Return each value's standard deviation, given the moments of the states.

    Its variance has three parts: from the state, from the pixel noise, and from any uncertain loadings.
    """

    def of_one_frame(moments: tuple[Array, Array]) -> Array:
        mean, covariance = moments
        # The spread's variance is in units of the noise variance.
        from_spread = 0 if model.spread is None else spread_variance(model.spread, mean, covariance)
        from_state = jnp.maximum(_signal_variance(model, covariance), 0)
        return jnp.sqrt(from_state + model.noise_variance * (1 + from_spread))

    return jax.lax.map(of_one_frame, (means, covariances))


def _draw_frames(
    model: StateSpaceTexture, key: PRNGKeyArray, states: Float[Array, "T n"], noise: bool
) -> Array:
    """Draw frames given their states, with the error of any uncertain loadings.

    With `noise` they get the pixel noise, and without it they pass through the model's palette.
    """
    spread_key, noise_key = jax.random.split(key)
    frames = model._signal(states)
    if model.spread is not None:
        frames += jnp.sqrt(model.noise_variance) * spread_error(
            spread_key, model.spread, model.loadings, states
        )
    if model.palette is not None and not noise:
        frames = apply_palette(model.palette, frames)
    return finish(frames, noise_key, FIRST_FRAME, model.noise_variance, noise, model.is_core)


@jax.jit
def _mean(posterior: Posterior) -> Array:
    """Return the model's reconstruction of every value, observed or not, from the smoothed states."""
    return bound(posterior.model._signal(posterior.states()[0]), posterior.model.is_core)


@partial(jax.jit, static_argnames="noise")
def _draw(posterior: Posterior, key: PRNGKeyArray, noise: bool) -> Array:
    """Draw the states from their posterior, and then every value, observed or not, given those."""
    model = posterior.model
    path_key, frames_key = jax.random.split(key)
    histories = kalman_form(posterior.parallel).sample_states(path_key, *posterior._kalman_arguments())
    return _draw_frames(model, frames_key, histories[:, : model.state_dim], noise)


@partial(jax.jit, static_argnames=("count", "noise"))
@at_full_precision
def _forecast(
    posterior: Posterior, key: PRNGKeyArray, inputs: Array | None, count: int, noise: bool
) -> Array:
    """Draw the clip's last history from the filter, and simulate `count` more frames from it."""
    start_key, path_key, frames_key = jax.random.split(key, 3)
    means, factors, _ = posterior._filtered()
    history = means[-1] + factors[-1] @ jax.random.normal(start_key, means.shape[1:])
    _, states = continue_path(path_key, posterior.model.dynamics, history, FIRST_FRAME, count)
    return _draw_frames(posterior.model, frames_key, states + _forced_future(posterior, inputs), noise)


@partial(jax.jit, static_argnames="count")
@at_full_precision
def _future_states(posterior: Posterior, inputs: Array | None, count: int) -> tuple[Array, Array]:
    """Propagate the filter's last moments, to give the means and covariances of `count` more states."""
    means, factors, _ = posterior._filtered()
    last_mean, last_covariance = means[-1], factors[-1] @ factors[-1].T
    _, (means, covariances) = propagate(posterior.model.dynamics, last_mean, last_covariance, count)
    return means + _forced_future(posterior, inputs), covariances


def _forced_future(posterior: Posterior, inputs: Array | None) -> Array | float:
    """Return what the inputs add to the states after the clip, or 0 for a model without inputs.

    The response starts from a history of zero, because the filter's last history already includes the effect
    of the clip's inputs. The last p of those inputs are kept, since each state also depends directly on the p
    inputs before it.
    """
    model = posterior.model
    if model.response is None:
        return 0.0
    past, _ = forced_states(model.transition, model.response, posterior.inputs)
    _, forced = forced_states(
        model.transition, model.response, inputs, past._replace(history=0 * past.history)
    )
    return forced
