"""A dynamic texture's parameters, and the two things that they define: a Gaussian core, and its renderer.

The core is a linear dynamical system. It gives the density, the marginal distribution and the posterior:

    x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t      v_t ~ N(0, I)
    y_t = mean + C x_t + w_t                           w_t ~ N(0, diag(r))

Each of T frames y_t is a "picture", an (H, W, C) array of N values. The state x_t has n dimensions, and v_t
has k. A model may also take m known inputs, such as the wind. What they alone add to the states is the
"forced" response.

The renderer is a fixed map from the core's states to better-looking frames, which only draws go through.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field, replace
from functools import cached_property, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, describe, is_several
from dtprob.core.tracing import (
    as_parameter,
    batch_shape_of,
    broadcast_map,
    check_key,
    is_concrete,
    least,
    namespace,
)
from dtprob.inference.lds.dynamics import Dynamics, eigenvalues
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.inference.lds.playback import reverse_each
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.lds.system import LinearSystem
from dtprob.inference.linalg import at_full_precision
from dtprob.models.dynamic.marginal import MarginalVideo
from dtprob.models.dynamic.nearest import SourceFrames, nearest_frames
from dtprob.models.dynamic.response import (
    InputResponse,
    check_inputs,
    forced_chunks,
    forced_loop,
    forced_states,
    inputs_of_each_clip,
    state_process,
)
from dtprob.models.dynamic.spread import LoadingSpread
from dtprob.models.shared.autoregressive import AutoregressiveTexture
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import (
    as_observation,
    with_masks,
)
from dtprob.models.shared.pytree import (
    STATIC,
    check_core,
    check_leveller,
    check_palette,
    check_shape,
    check_transition_and_noise,
    convert_fields_to_arrays,
    pytree,
)
from dtprob.models.shared.sites import state_sites, video_site
from dtprob.models.shared.streaming import check_speed, chunk_length, round_and_round
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette

# The optional fields of a model, each of which is a named tuple of arrays. An entry names one of those arrays
# and gives its rank, the number of axes that it has in a single model. Any further axes are batch axes.
# `linear()` drops the fields in RENDERER_PARTS.
RENDERER_PARTS = {
    "leveller": ("weights", 1),
    "palette": ("centre", 3),
    "source": ("frames", 4),
    "spread": ("group", 3),
}
OPTIONAL_PARTS = RENDERER_PARTS | {"response": ("mean", 1)}


@pytree
class StateSpaceTexture(AutoregressiveTexture):
    """The base of `DynamicTexture`: its parameters, draws and density.

    Fitting and conditioning are left to the subclass, because their modules import this one.
    """

    mean: Float[Array, "H W C"]
    loadings: Float[Array, "n H W C"]
    """C, as one picture for each state."""
    transition: Float[Array, "n pn"]
    """[A_1 ... A_p], side by side. It must be stable."""
    process_factor: Float[Array, "n k"]
    """B, a factor of the covariance B B' of the process noise."""
    noise_variance: Float[Array, "..."] = NOISE_FLOOR  # type: ignore[assignment]
    """r, the variance of the pixel noise: one number, or one for each value of a frame."""
    leveller: Leveller | None = field(default=None, kw_only=True)
    """The part of the renderer that steadies the contrast."""
    palette: Palette | None = field(default=None, kw_only=True)
    """The part of the renderer that matches each pixel's colours to the source."""
    source: SourceFrames | None = field(default=None, kw_only=True)
    """The training frames, if it was fitted with `nearest`. The renderer then shows the closest of them."""
    spread: LoadingSpread | None = field(default=None, kw_only=True)
    """The uncertainty about the mean and the loadings, if EM fitted them under its prior."""
    response: InputResponse | None = field(default=None, kw_only=True)
    """How the states respond to inputs, if the model was fitted with any."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frame rate of the source, if it is known."""
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """How the model was fitted."""
    is_core: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether it came from `linear()`, and so draws from its own density: with the noise, and unclipped."""

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, *PARAMETERS)
        if self.response is not None:
            arrays = (as_parameter("response", array) for array in self.response)
            object.__setattr__(self, "response", InputResponse(*arrays))
        _check_parameters(self)

    @property
    def state_dim(self) -> int:
        return self.transition.shape[-2]

    @property
    def lags(self) -> int:
        return self.transition.shape[-1] // self.state_dim

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.process_factor)

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, if they stand for several models."""
        return batch_shape_of(self, self._ranks())

    def _noise_rank(self) -> int:
        """Return the number of axes of one model's noise variance: 3 for a picture, or 0 for a number."""
        last_axes = self.noise_variance.shape[-3:]
        return 3 if last_axes in (self.frame_shape, (1, 1, 1)) else 0

    def _ranks(self) -> Any:
        """Return the model with each array replaced by the number of axes that it has in a single model.

        From such ranks, `batch_shape_of` and `broadcast_map` tell which leading axes are batch axes.
        """
        ranks = {"mean": 3, "loadings": 4, "transition": 2, "process_factor": 2}
        ranks["noise_variance"] = self._noise_rank()

        def rank(key_path: tuple[Any, ...], leaf: Array) -> int:
            if (name := key_path[0].name) in ranks:
                return ranks[name]
            # All arrays of an optional part have the same batch axes.
            reference, reference_rank = OPTIONAL_PARTS[name]
            batch_axes = getattr(getattr(self, name), reference).ndim - reference_rank
            return leaf.ndim - batch_axes

        return jax.tree.map_with_path(rank, self)

    def _refuse_batch(self) -> None:
        """Refuse a batch of models."""
        if batch := self.batch_shape:
            raise InputError(
                f"these parameters have the batch shape {batch}, which marginal, log_prob and program "
                "take; map anything else over single models with jax.vmap"
            )

    def _noise_picture(self) -> Float[Array, "... #H #W #C"]:
        """Return the noise variance with the three axes of a picture, which have length 1 if it is shared."""
        noise = self.noise_variance
        return noise if self._noise_rank() else namespace(noise).asarray(noise)[..., None, None, None]

    def _picture_system(self) -> LinearSystem:
        """Return the core as a `LinearSystem` that has (H, W, C) pictures in place of vectors of values."""
        noise = self._noise_picture()
        return LinearSystem(self.transition, self.process_factor, self.loadings, noise, self.mean)

    def eigenvalues(self) -> np.ndarray:
        """Return the poles of the dynamics, with the slowest to decay first."""
        self._refuse_batch()
        return eigenvalues(self.transition)

    def __repr__(self) -> str:
        sizes = f"{describe(self.frame_shape)}, state_dim={self.state_dim}, lags={self.lags}"
        sizes += f", inputs={self.response.mean.shape[-1]}" if self.response else ""
        return f"{type(self).__name__}({sizes}){'.linear()' * self.is_core}"

    def linear(self) -> Self:
        """Return the core alone: the two linear equations, without the leveller, palette or stored frames.

        Its `sample`, `stream`, `program`, `marginal`, `log_prob` and `condition` all describe one Gaussian
        distribution. So its draws include the pixel noise and are not clipped, and it accepts frames beyond
        [0, 1].
        """
        return replace(self, leveller=None, palette=None, source=None, spread=None, is_core=True)

    @at_full_precision
    def _signal(self, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
        """Compute the core's frames without their noise, mean + C x."""
        return self.mean + jnp.tensordot(states, self.loadings, 1)

    @jax.jit
    @at_full_precision
    def render(self, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
        """Turn states into frames through the renderer, without noise and without clipping. O(T n N)."""
        if self.source is not None:
            return nearest_frames(self.source, states)
        if self.leveller is not None:
            states = apply_leveller(self.leveller, states)
        frames = self._signal(states)
        return frames if self.palette is None else apply_palette(self.palette, frames)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        loop: bool = False,
        speed: float = 1,
        noise: bool | None = None,
        inputs: ArrayLike | None = None,
    ) -> Float[Array, "T H W C"]:
        """Draw new frames in [0, 1]. They are the first `num_frames` of `stream(key)`.

        Args:
            loop: draw a clip whose last frame leads into its first.
            speed: how many of the source's steps pass in each frame; 0.5 is slow motion.
            noise: add the pixel noise. It would only show as grain, so by default it is left out.
                A model from `linear()` adds it by default, and does not clip.
            inputs: (num_frames, m), for a model that was fitted with them. In a loop they repeat.
        """
        check_key(key)
        self._refuse_batch()
        rows = check_inputs(self.response, inputs, check_count("num_frames", num_frames))
        # `_sample` and `_stream`, of the base class, draw a stationary path, add `forced` and call `render`.
        if self.response is None:
            return self._sample(key, num_frames, loop, speed, noise)
        _check_unit_speed(speed)
        arguments = self.transition, self.response, rows
        if loop:
            forced = forced_loop(*arguments)
        else:
            _, forced = forced_states(*arguments)
        return self._sample(key, num_frames, loop, speed, noise, forced)

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool | None = None,
        inputs: ArrayLike | Iterable[ArrayLike] | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Yield endless new video in constant memory. The chunk size does not change the frames.

        Args:
            chunk_size: the number of frames in each chunk. The default depends on the frame size.
            period: repeat the loop `sample(key, period, loop=True)`.
            speed, noise: as in `sample`.
            inputs: for a model that was fitted with them, a (T, m) array, or an iterator of rows, which may
                be endless. The stream ends when they do. With `period`, give (period, m), which repeat.
        """
        check_key(key)
        self._refuse_batch()
        if self.response is None:
            check_inputs(None, inputs, None)  # it raises if there are any
            return self._stream(key, chunk_size, period, speed, noise)
        _check_unit_speed(speed)
        size = chunk_length(self.mean.size, chunk_size)
        if period is None:
            forced = forced_chunks(self.transition, self.response, inputs, size)
        else:
            rows = check_inputs(self.response, inputs, check_count("period", period))
            one_period = forced_loop(self.transition, self.response, rows)
            forced = round_and_round(one_period, size)
        return self._stream(key, size, period, speed, noise, forced)

    def _process(self, inputs: ArrayLike | None, count: int) -> StateProcess:
        """Return the distribution of `count` states, with any batch axes of the model and of the inputs."""
        rows = check_inputs(self.response, inputs, count, batched=True)
        if self.response is None:
            return StateProcess(*self.dynamics)
        ranks = (2, self._ranks().response, 2)  # the dynamics and the inputs are matrices
        driven = broadcast_map(state_process, (self.dynamics, self.response, rows), ranks)
        # The map gave the dynamics the batch axes of the inputs too, so the originals are put back.
        return driven._replace(**self.dynamics._asdict())

    def program(
        self, num_frames: int, obs: Frames | None = None, *, inputs: ArrayLike | None = None
    ) -> Float[Array, "T H W C"]:
        """Run the generative model in NumPyro, and return its video. `obs` conditions it on a clip.

        Its latent sites are standard normal, so they have a density even when B B' is singular. "start",
        (p n,), sets the states before the first frame, and "innovations", (T, k), are the v_t. The site
        "states", (T, n), follows from those two, or takes their place if it is conditioned. "video" is
        `render(states)` plus noise. A model that was fitted with `inputs` needs (T, m) of them.
        """
        count = check_count("num_frames", num_frames)
        states = state_sites(self._process(inputs, count), count, self.batch_shape)
        ranks = (self._ranks(), 2)  # the states are (T, n)
        frames = broadcast_map(type(self).render, (self, states), ranks)
        return video_site(frames, self._noise_picture(), obs, bounded=not self.is_core)

    def reversed(self) -> Self:
        """Return the same texture with time running backwards: smoke sinks and waves leave the shore."""
        if self.response is not None:
            raise InputError("a model that answers to inputs cannot be reversed; reverse its draws")
        return replace(self, **reverse_each(self.dynamics)._asdict())

    def log_prob(
        self,
        frames: Clips,
        *,
        observed: Clips | None = None,
        inputs: ArrayLike | Sequence[ArrayLike] | None = None,
        parallel: bool = False,
    ) -> Float[Array, ""]:
        """Compute the log density of a clip, or of a list of clips, with the states integrated out.

        Like `marginal` and `condition`, this uses the core alone, without the leveller and the palette.
        It costs O(T n N), and O(n^2 N) more for each frame whose mask differs from the one before.

        `observed` is True where a value is known, and `parallel` runs the Kalman filter in O(log T) steps, as
        in `DynamicTexture.condition`. Several clips need a list of `inputs`, if the model takes any.
        """
        several, totals = is_several(frames), []
        clips = with_masks(frames if several else [frames], observed, several)
        for (clip, mask), rows in zip(clips, inputs_of_each_clip(inputs, len(clips), several), strict=True):
            clip = as_observation(clip, self.frame_shape, bounded=not self.is_core)
            marginal = self.marginal(len(clip), observed=mask, inputs=rows, parallel=parallel)
            totals.append(marginal.log_prob(clip))
        return reduce(jnp.add, totals)

    def marginal(
        self,
        num_frames: int,
        *,
        observed: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        parallel: bool = False,
    ) -> MarginalVideo:
        """Return the distribution of (T, H, W, C) clips, with the states integrated out.

        It is a `LinearDynamicalSystem`. It scores like `log_prob`, ignoring what `observed` hides, and draws
        whole unclipped clips. Its batch shape comes from any leading axes of the parameters, and from those
        of a mask with more than four axes.
        """
        count = check_count("num_frames", num_frames)
        process = self._process(inputs, count)
        # Inputs shift the mean of the first states, and add `drive` to each later one.
        system = self._picture_system()._replace(initial_mean=process.initial_mean)
        return MarginalVideo(system, count, observed, process.drive, parallel)


def _check_unit_speed(speed: float) -> None:
    if check_speed(speed) != 1:
        raise InputError("a model that answers to inputs takes a row for each step, so `speed` must be 1")


def _check_parameters(model: StateSpaceTexture) -> None:
    """Check that the arrays' shapes agree and, where their values are known, that the model is valid."""
    frame, transition = model.frame_shape, model.transition.shape
    if len(frame) != 3 or frame[2] not in (1, 3) or 0 in frame:
        raise InputError(f"mean has shape {model.mean.shape}, but needs (H, W, C) with 1 or 3 channels")
    if len(transition) < 2 or 0 in transition or transition[-1] % transition[-2]:
        raise InputError(f"transition has shape {transition}, but needs (n, n), or (n, p * n) for p lags")

    n = model.state_dim
    _check_last_axes("loadings", model.loadings, (n, *frame))
    # Any number k of columns will do. If the array has no such axis, the error asks for n.
    noise_columns = model.process_factor.shape[1:][-1:] or (n,)
    _check_last_axes("process_factor", model.process_factor, (n, *noise_columns))
    if not model._noise_rank():
        # The noise variance is not a picture, so it must be one number, or one for each model of a batch.
        ranks = (3, 4, 2)
        batch = batch_shape_of((model.mean, model.loadings, model.dynamics), ranks)
        allowed_shapes = dict.fromkeys([(), batch, frame])  # an ordered set, so the error names each once
        check_shape("noise_variance", model.noise_variance, *allowed_shapes)
    _check_optional_parts(model)
    _ = model.batch_shape  # it raises if the leading axes do not broadcast
    check_core(model, *RENDERER_PARTS)  # a model from `linear()` must have none of these
    check_transition_and_noise(model.transition, model.noise_variance)


def _check_optional_parts(model: StateSpaceTexture) -> None:
    """Check each optional part that the model has against its frame shape and its state dimension."""
    frame, n = model.frame_shape, model.state_dim
    if model.leveller is not None:
        check_leveller(model.leveller, model.leveller.weights.shape[:-1], n)
    if model.palette is not None:
        check_palette(model.palette, model.palette.centre.shape[:-3], frame)
    if model.source is not None:
        count = model.source.frames.shape[-4:][:1]  # (number of frames,), sliced so that no shape can raise
        for name, shape in (("frames", (*count, *frame)), ("states", (*count, n)), ("variances", (n,))):
            _check_last_axes(f"source.{name}", getattr(model.source, name), shape)
    if model.spread is not None:
        groups = model.spread.factor.shape[-3:-2]  # (number of groups of values that share a covariance,)
        _check_last_axes("spread.group", model.spread.group, frame)
        _check_last_axes("spread.factor", model.spread.factor, (*groups, n + 1, n + 1))
    if model.response is not None:
        m = model.response.mean.shape[-1] if model.response.mean.ndim else 1
        for name, array in model.response._asdict().items():
            _check_last_axes(
                f"response.{name}", array, (n, (model.lags + 1) * m) if name == "gains" else (m,)
            )
        scale, persistence = model.response.scale, model.response.persistence
        if is_concrete(scale, persistence) and not (least(scale) > 0 and np.abs(persistence).max() <= 1):
            raise InputError("response.scale must be above 0, and response.persistence at most 1 in size")


def _check_last_axes(name: str, array: Array, shape: tuple[int, ...]) -> None:
    """Check that the array's shape ends in `shape`. Any axes before that are batch axes."""
    batch = array.shape[: max(array.ndim - len(shape), 0)]
    check_shape(name, array, (*batch, *shape))
