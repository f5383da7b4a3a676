"""`MixtureTexture`: its parameters, its NumPyro program, and the methods that users call.

A patch is L frames of h x w pixels with C channels, and a "value" is one channel of one pixel. Each patch is
drawn from one of K components, which are linear dynamical systems of n states.

`log_prob`, `sample` and `program` cut the (T, H, W, C) clip into "tiles", patches that do not overlap, which
gives a proper distribution over clips. A "block" is the L whole frames that one grid of tiles covers.
`surprise` and `segment` score overlapping patches, the "windows", for a finer map.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import field
from functools import partial, reduce
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob import inference
from dtprob.core.checks import check_count, check_memory, check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, as_clip, describe, is_several
from dtprob.core.tracing import check_key, is_concrete, least
from dtprob.distributions import LinearDynamicalSystem
from dtprob.inference import LinearSystem
from dtprob.models.mixture import fitting
from dtprob.models.mixture.patches import Patch, from_tiles, tile_grid, to_tiles
from dtprob.models.mixture.scoring import tile_log_densities
from dtprob.models.mixture.windows import Windows, log_sum_exp, standardised
from dtprob.models.shared.conditioning import refuse_states
from dtprob.models.shared.distributions import VideoDistribution
from dtprob.models.shared.observations import as_observation, complete_clips, with_masks
from dtprob.models.shared.pytree import STATIC, check_shape, convert_fields_to_arrays, key_or_default, pytree
from dtprob.models.shared.sites import checked_site, observed_video
from dtprob.models.shared.streaming import check_draw_memory, chunk_length, first_frames, in_chunks

# `segment` multiplies a patch's log density by this number over the patch's number of values, because
# overlapping patches would otherwise count the same values many times.
SEGMENT_EFFECTIVE_VALUES = 10.0
# The Potts prior of `segment` gives this many nats to each pair of neighbouring windows that agree.
SEGMENT_COUPLING = 0.5
# The number of mean-field sweeps under that prior.
SEGMENT_SWEEPS = 4

# The largest factor by which a state may grow within a patch. Beyond it, the state's square would come close
# to overflowing float32.
MOST_GROWTH = 1e15
# Mixture weights are raised to at least this before their logarithm is taken.
MIN_WEIGHT = 1e-30
# A model has no clip whose length would limit its patch, so one of this many frames stands in for the check.
UNLIMITED_FRAMES = 2**20

# For the memory checks: scoring holds two float32 copies of each pixel, and
# segmenting six of each component's probability at each window.
SCORING_BYTES_PER_PIXEL = 8
SEGMENT_BYTES_PER_PROBABILITY = 24


@pytree
class MixtureTexture:
    """A mixture of dynamic textures over small space-time patches (Chan and Vasconcelos, 2008).

        z ~ Categorical(weights at the patch's place)
        x_t = A_z x_{t-1} + B_z v_t          x_1 ~ N(m_z, S_z)
        u_t = c_z + C_z' x_t + w_t           w_t ~ N(0, r_z I)

    z is a patch's component, x_t its hidden state, and u_t its values in frame t. Each component has its own
    transition A, process factor B, initial moments m and S, mean c, loadings C and noise variance r. The
    patch's pixels are mean + scale u.

    In the distribution of a whole clip, the patches tile the clip and are independent. So the model tells
    motions apart and finds what is unusual, but its draws are a patchwork.
    """

    mean: Float[Array, "H W C"]
    """The still picture from which the patches deviate. A fit takes the median over time."""
    scale: Float[Array, "H W 1"]
    """The factor on each pixel's deviations. A fit makes it 1, or far less for a pixel that never changed."""
    systems: LinearSystem
    """The K components, stacked along a first axis. A step of each is a patch's h w C values."""
    weights: Float[Array, "#rows #columns K"]
    """The probability of each component at each tile, or (1, 1, K) for the same everywhere."""
    patch: Patch = field(kw_only=True, metadata=STATIC)
    """The frames, the height and the width of a patch."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "mean", "scale", "weights")
        _check_and_stack_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        components: int = fitting.COMPONENTS,
        state_dim: int | None = None,
        patch: Patch | None = None,
        by_place: bool = True,
        max_iterations: int = fitting.MAX_ITERATIONS,
        tolerance: float = fitting.TOLERANCE,
        callback: Callable[[int, float], object] | None = None,
        key: PRNGKeyArray | None = None,
        fps: float | None = None,
    ) -> Self:
        """Learn from a clip, or from a list of clips of one view, by EM on a sample of their patches.

        Args:
            components: K, the number of components. The mixture grows to that from one, by splitting.
            state_dim: n, the number of states in each component; 7 by default.
            patch: (frames, height, width); (5, 6, 6) by default. With a patch of the clips' own size, the
                mixture clusters whole clips.
            by_place: let the mixture weights depend on the place in the frame.
            max_iterations, tolerance: the last run of EM stops after `max_iterations`, or once an iteration
                gains less than `tolerance` nats for each value of a patch.
            callback: called with the iteration and the mean log likelihood of a patch, whenever that is at
                its best so far.
            key: picks the sample of patches. Without one, the sample is the same every time.
            fps: the frame rate, kept for whoever writes the draws to a file.
        """
        clips = complete_clips(frames, "a mixture")
        patch, count = fitting.check_patch(patch, clips), check_count("components", components)
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function of the iteration and the objective")
        stopping: dict[str, Any] = {
            "max_iterations": check_count("max_iterations", max_iterations, 0),
            "tolerance": 0 if tolerance == 0 else check_positive("tolerance", tolerance),
            "callback": callback,
        }
        mean_and_scale = fitting.mean_and_scale(clips)
        # `shares` are the K mixture weights of the scene as a whole.
        systems, shares = fitting.fit_components(
            key_or_default(key), clips, mean_and_scale, patch, count, state_dim, **stopping
        )
        if by_place:
            weights = fitting.weights_by_place(clips, mean_and_scale, patch, systems, shares)
        else:
            weights = shares[None, None]
        return cls(*mean_and_scale, systems, weights, patch=patch, fps=fps)  # type: ignore[arg-type]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def components(self) -> int:
        return self.weights.shape[-1]

    @property
    def state_dim(self) -> int:
        return cast(Array, self.systems.transition).shape[-2]

    def __repr__(self) -> str:
        sizes = f"components={self.components}, state_dim={self.state_dim}, patch={self.patch}"
        return f"MixtureTexture({describe(self.frame_shape)}, {sizes})"

    def _component_prior(self, num_frames: int) -> dist.Distribution:
        """Return the distribution of the component z of every tile, in a clip of this length."""
        grid = tile_grid((num_frames, *self.frame_shape), self.patch)
        return dist.Categorical(jnp.broadcast_to(self.weights, (*grid, self.components))).to_event(3)

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """Run the generative model in NumPyro, and return its video. `obs` conditions it on a clip.

        The site "components" has a label for each tile of the clip, and "video" is the clip given those. The
        patches' states are integrated out.
        """
        num_frames = check_count("num_frames", num_frames)
        # Other models have a site "states". Conditioning on it here would be ignored, so it is an error.
        refuse_states("they are integrated out, so condition 'components' or the video")
        choices = checked_site("components", self._component_prior(num_frames))
        video = TiledVideo(self, choices, num_frames)
        return numpyro.sample(
            "video", video, obs=None if obs is None else observed_video(obs, video.event_shape)
        )

    def sample(self, key: PRNGKeyArray, num_frames: int, *, noise: bool = False) -> Float[Array, "T H W C"]:
        """Draw new frames in [0, 1]. They are the first `num_frames` of `stream(key)`. `noise` adds w_t."""
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        check_draw_memory(num_frames, math.prod(self.frame_shape))
        return first_frames(self._blocks(key, noise), num_frames)

    def stream(
        self, key: PRNGKeyArray, *, chunk_size: int | None = None, noise: bool = False
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Yield endless new video in constant memory."""
        check_key(key)
        return in_chunks(self._blocks(key, noise), chunk_length(math.prod(self.frame_shape), chunk_size))

    def _blocks(self, key: PRNGKeyArray, noise: bool) -> Iterator[Array]:
        """Yield endless independent blocks of video, each as long as one patch.

        Their numbers wrap round, because `fold_in` takes 32 bits.
        """
        return (
            _draw_block(self, key, np.uint32(number % 2**32), bool(noise)) for number in itertools.count()
        )

    def patch_distribution(self) -> LinearDynamicalSystem:
        """Return the K components as a batch of distributions over u, which is (frames, h w C)."""
        return LinearDynamicalSystem(**self.systems._asdict(), num_steps=self.patch[0], validate_args=False)

    def _tile_log_densities(self, clip: Array, known: np.ndarray) -> Float[Array, "... K"]:
        """Score each tile's known values under each component. The leading axes are the grid of tiles."""
        deviations = jnp.where(known, (clip - self.mean) / self.scale, 0)
        scores = tile_log_densities(
            self.systems, to_tiles(deviations, self.patch), to_tiles(known, self.patch)
        )
        # Dividing by the scale changes the log density by log(scale) for each known value. A traced clip
        # cannot be searched for NaN in advance, so it can have some even where `known` is True.
        log_jacobians = to_tiles((known & ~jnp.isnan(clip)) * jnp.log(self.scale), self.patch).sum((1, 2))
        return (scores - log_jacobians[:, None]).reshape(*tile_grid(clip.shape, self.patch), -1)

    def log_prob(self, frames: Clips, *, observed: Clips | None = None) -> Float[Array, ""]:
        """Compute the exact log density of a clip or a list of clips, with components and states summed out.

        It is a sum over the tiles, and takes time linear in pixels and frames. Each distinct pattern of
        missing values in a tile costs one more Kalman filter. `observed` is True where a value is known, and
        NaN is missing too.
        """
        several, totals = is_several(frames), []
        for clip, mask in with_masks(frames if several else [frames], observed, several):
            clip = as_observation(clip, self.frame_shape, mask)
            known = ~np.isnan(clip) if is_concrete(clip) else np.ones(clip.shape, bool)
            joints = self._tile_log_densities(clip, known) + jnp.log(self.weights)
            totals.append(jax.nn.logsumexp(joints, -1).sum())
        return reduce(jnp.add, totals)

    def _window_log_joints(
        self, frames: Frames
    ) -> tuple[Windows, Iterator[Float[np.ndarray, "K rows columns"]]]:
        """Return the sliding windows, and an iterator of log p(patch, component) at them in each frame."""
        clip, size = as_clip(frames, allow_missing=True), self.frame_shape[:2]
        if clip.shape[1:] != self.frame_shape:
            raise InputError(
                f"the frames have shape {clip.shape[1:]}, but the model's have {self.frame_shape}"
            )
        if len(clip) < self.patch[0]:
            raise InputError(f"a patch lasts {self.patch[0]} frames, but the clip has {len(clip)}; give more")
        needed = SCORING_BYTES_PER_PIXEL * clip[..., 0].size
        check_memory(f"scoring {len(clip)} frames", needed, "give fewer at a time")
        windows = Windows((size[0], size[1]), self.patch, stride=max(1, min(self.patch[1:]) // 2))
        # Each window takes the mixture weights of the tile at its centre.
        weights = np.broadcast_to(self.weights, (*tile_grid(size, self.patch[1:]), self.components))
        log_prior = np.log(np.moveaxis(weights[windows.tile_indices()], -1, 0).clip(MIN_WEIGHT))
        deviations = standardised(clip, np.asarray(self.mean), np.asarray(self.scale))
        return windows, (scores + log_prior for scores in windows.log_densities(self.systems, deviations))

    def surprise(self, frames: Frames) -> Float[Array, "T H W"]:
        """Compute -log p of the patch around each pixel, in nats for each value of the patch.

        Patches are scored at every frame and at steps of half their side, and the rest is interpolated. A
        value that is NaN is replaced by that of the picture `mean`.
        """
        windows, joints = self._window_log_joints(frames)
        patch_values = math.prod(self.patch) * self.frame_shape[2]
        at_windows = np.array([log_sum_exp(joint) / -patch_values for joint in joints])
        return jnp.asarray(windows.to_pixels(at_windows))

    def segment(self, frames: Frames) -> Int[Array, "T H W"]:
        """Label each pixel with the likeliest component of its patch, under a space-time Potts prior."""
        windows, joints = self._window_log_joints(frames)
        patch_values = math.prod(self.patch) * self.frame_shape[2]
        needed = (
            SEGMENT_BYTES_PER_PROBABILITY * np.shape(frames)[0] * math.prod(windows.grid) * self.components
        )
        check_memory("segmenting", needed, "give fewer frames")
        tempering = min(1, SEGMENT_EFFECTIVE_VALUES / patch_values)
        logits = np.array([joint - joint.max(0) for joint in joints]) * tempering
        probabilities = inference.potts_mean_field(  # (T, rows, columns, K)
            np.moveaxis(logits, 1, -1), SEGMENT_COUPLING, sweeps=SEGMENT_SWEEPS
        )
        labels = [
            windows.to_pixels(np.moveaxis(frame, -1, 0)).argmax(0) for frame in np.asarray(probabilities)
        ]
        return jnp.asarray(np.array(labels, np.int32))


class TiledVideo(VideoDistribution):
    """The distribution of a clip, given `choices`, the component of each of its tiles.

    The base class builds `sample` and `log_prob` from `_draw` and `_score`, which handle one clip.
    """

    pytree_data_fields = ("model", "choices")

    def __init__(
        self, model: MixtureTexture, choices: Int[Array, "... blocks rows columns"], num_frames: int
    ) -> None:
        self.model, self.choices = model, choices
        super().__init__((num_frames, *model.frame_shape))

    def _ranks(self) -> dict[str, Any]:
        """Return the number of axes that `choices` has for one clip. Any before those are batch axes."""
        return {"choices": 3}

    def _draw(self, key: PRNGKeyArray, noise: bool = True) -> Array:
        model = self.model
        systems = jax.tree.map(lambda stacked: stacked[jnp.ravel(self.choices)], model.systems)
        systems = systems._replace(noise_variance=noise * systems.noise_variance)  # zero without `noise`
        tiles = LinearDynamicalSystem(
            **systems._asdict(), num_steps=model.patch[0], validate_args=False
        ).sample(key)
        return model.mean + model.scale * from_tiles(tiles, model.patch, self.event_shape)

    def _score(self, clip: Array) -> Array:
        scores = self.model._tile_log_densities(clip, np.ones(clip.shape, bool))
        return jnp.take_along_axis(scores, self.choices[..., None], -1).sum()


@partial(jax.jit, static_argnames="noise")
def _draw_block(
    model: MixtureTexture, key: PRNGKeyArray, number: ArrayLike, noise: bool
) -> Float[Array, "L H W C"]:
    """Draw the block of L frames with this number in the stream of `key`."""
    choice_key, tile_key = jax.random.split(jax.random.fold_in(key, number))
    video = TiledVideo(model, model._component_prior(model.patch[0]).sample(choice_key), model.patch[0])
    return video._draw(tile_key, noise).clip(0, 1)


def _check_and_stack_parameters(model: MixtureTexture) -> None:
    """Check a new model, and store its patch as a tuple and each array of its systems at full shape."""
    frame, systems = model.mean.shape, model.systems
    if len(frame) != 3 or frame[2] not in (1, 3) or 0 in frame:
        raise InputError(f"mean has shape {frame}, but needs (H, W, C) with 1 or 3 channels")
    patch = fitting.check_patch(model.patch, [np.broadcast_to(0, (UNLIMITED_FRAMES, *frame))])
    if not isinstance(systems, LinearSystem) or model.weights.ndim != 3:
        raise InputError(
            "a mixture needs a LinearSystem of K stacked components, and weights of (rows, columns, K)"
        )
    count, step_values = model.components, patch[1] * patch[2] * frame[2]
    check_shape("scale", model.scale, (*frame[:2], 1))
    check_shape("weights", model.weights, (*tile_grid(frame, patch[1:]), count), (1, 1, count))
    # This constructor checks that the systems' arrays agree with each other.
    checked = LinearDynamicalSystem(**systems._asdict(), num_steps=patch[0])
    if (checked.batch_shape, checked.event_shape[1]) != ((count,), step_values):
        raise InputError(
            f"systems must be {count} stacked components, each with {step_values} values in a step"
        )
    object.__setattr__(model, "systems", _broadcast_components(checked.system, count, step_values))
    object.__setattr__(model, "patch", patch)
    if is_concrete(checked.system, model.weights, model.scale):
        _check_values(model, np.asarray(checked.system.noise_variance))


def _broadcast_components(system: LinearSystem, count: int, step_values: int) -> LinearSystem:
    """Broadcast each of a system's arrays to its full shape, with a first axis of `count` components."""
    arrays: dict[str, Any] = system._asdict()
    n, columns = arrays["transition"].shape[-2:]
    if columns != n:
        raise InputError("the components of a mixture have one lag")
    shapes = {
        "transition": (n, n),
        "process_factor": arrays["process_factor"].shape[-2:],
        "loadings": (n, step_values),
        "noise_variance": (step_values,),
        "mean": (step_values,),
        "initial_mean": (n,),
        "initial_covariance": (n, n),
    }
    for name, shape in shapes.items():
        if arrays[name] is not None:
            arrays[name] = jnp.broadcast_to(arrays[name], (count, *shape))
    return LinearSystem(**arrays)


def _check_values(model: MixtureTexture, noise_variance: np.ndarray) -> None:
    """Check the values of a model whose arrays are not traced."""
    if np.ptp(noise_variance, axis=-1).any():
        raise InputError("each component has one noise variance for all its values")
    weights = np.asarray(model.weights)
    if not (least(model.scale) > 0 and weights.min() >= 0 and np.allclose(weights.sum(-1), 1, atol=1e-3)):
        raise InputError("scale must be above 0, and the weights at each place must be probabilities")
    # A component need not be stable, because it runs only for the length of one patch.
    with np.errstate(all="ignore"):
        transitions = np.asarray(model.systems.transition, float)
        growth = np.abs(np.linalg.matrix_power(transitions, model.patch[0] - 1)).max()
    if not growth < MOST_GROWTH:
        raise InputError(f"transition multiplies a state by {growth:.3g} within one patch, which overflows")
