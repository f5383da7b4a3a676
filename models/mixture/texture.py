"""`MixtureTexture`: its parameters, its NumPyro program, and the methods that users call."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import field
from functools import partial, reduce
from typing import Any, Self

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
from dtprob.models.mixture.patches import Patch, from_tiles, grid_of, to_tiles
from dtprob.models.mixture.scoring import tile_log_densities
from dtprob.models.mixture.windows import Windows, log_sum, standardised
from dtprob.models.shared.conditioning import refuse_states
from dtprob.models.shared.distributions import VideoDistribution
from dtprob.models.shared.observations import as_observation, complete_clips, with_masks
from dtprob.models.shared.pytree import STATIC, check_shape, key_or_default, pytree, settle_fields
from dtprob.models.shared.sites import checked_site, observed_video
from dtprob.models.shared.streaming import chunk_length, first_frames, in_chunks

# `segment` counts a patch's evidence as that of this many values, since its neighbours hold the same ones. A
# pair of neighbouring windows that agree gains this many nats.
SEGMENT_VALUES = 10.0
SEGMENT_COUPLING = 0.5

# The square of a state that has grown by more than this is near the end of float32.
MOST_GROWTH = 1e15


@pytree
class MixtureTexture:
    """A mixture of dynamic textures over small space-time patches (Chan and Vasconcelos, 2008).

        z ~ Categorical(weights at the patch's place)
        x_t = A_z x_{t-1} + B_z v_t          x_1 ~ N(m_z, S_z)
        u_t = c_z + C_z' x_t + w_t           w_t ~ N(0, r_z I)

    A patch shows mean + scale u. As a law of whole clips, the patches tile the clip and are independent. So
    it tells motions apart and finds what is unusual, but its draws are a patchwork.
    """

    mean: Float[Array, "H W C"]
    scale: Float[Array, "H W 1"]
    """1, or far less for a pixel that never changed."""
    systems: LinearSystem
    """The K components, stacked along a first axis. A step of each is a patch's h w C values."""
    weights: Float[Array, "#rows #columns K"]
    """The probability of each component at each tile, or (1, 1, K) for the same everywhere."""
    patch: Patch = field(kw_only=True, metadata=STATIC)
    """The frames, the height and the width of a patch."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        settle_fields(self, "mean", "scale", "weights")
        _settle_parameters(self)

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
            components: K. The mixture grows to that from one component, by splitting.
            state_dim: n; 7 by default.
            patch: (frames, height, width); (5, 6, 6) by default. A patch of the clips' own size clusters
                them.
            by_place: let the weights depend on the place.
            max_iterations, tolerance: of the last run of EM. It stops on a gain below `tolerance` nats a
                value.
            callback: called with the iteration and the mean log likelihood of a patch, which never falls.
            key: for the sample of patches, which is repeatable without one.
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
        picture = fitting.still_picture(clips)
        systems, shares = fitting.fit_components(
            key_or_default(key), clips, picture, patch, count, state_dim, **stopping
        )
        weights = (
            fitting.weights_by_place(clips, picture, patch, systems, shares)
            if by_place
            else shares[None, None]
        )
        return cls(*picture, systems, weights, patch=patch, fps=fps)  # type: ignore[arg-type]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def components(self) -> int:
        return self.weights.shape[-1]

    @property
    def state_dim(self) -> int:
        return self.systems.transition.shape[-2]

    def __repr__(self) -> str:
        sizes = f"components={self.components}, state_dim={self.state_dim}, patch={self.patch}"
        return f"MixtureTexture({describe(self.frame_shape)}, {sizes})"

    def _choice(self, num_frames: int) -> dist.Distribution:
        grid = grid_of((num_frames, *self.frame_shape), self.patch)
        return dist.Categorical(jnp.broadcast_to(self.weights, (*grid, self.components))).to_event(3)

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro: "components", one for each tile of the clip, and then "video".

        The patches' states are integrated out.
        """
        num_frames = check_count("num_frames", num_frames)
        refuse_states("they are integrated out, so condition 'components' or the video")
        video = TiledVideo(self, checked_site("components", self._choice(num_frames)), num_frames)
        return numpyro.sample(
            "video", video, obs=None if obs is None else observed_video(obs, video.event_shape)
        )

    def sample(self, key: PRNGKeyArray, num_frames: int, *, noise: bool = False) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]: the first `num_frames` of `stream(key)`."""
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        check_memory(
            f"a draw of {num_frames} frames", 8 * num_frames * math.prod(self.frame_shape), "use stream()"
        )
        return first_frames(self._blocks(key, noise), num_frames)

    def stream(
        self, key: PRNGKeyArray, *, chunk_size: int | None = None, noise: bool = False
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory."""
        check_key(key)
        return in_chunks(self._blocks(key, noise), chunk_length(math.prod(self.frame_shape), chunk_size))

    def _blocks(self, key: PRNGKeyArray, noise: bool) -> Iterator[Array]:
        return (
            _draw_block(self, key, np.uint32(number % 2**32), bool(noise)) for number in itertools.count()
        )

    def patch_distribution(self) -> LinearDynamicalSystem:
        """The K components, as a batch of distributions over u: (frames, height x width x C) values."""
        return LinearDynamicalSystem(**self.systems._asdict(), num_steps=self.patch[0], validate_args=False)

    def _tile_scores(self, clip: Any, known: np.ndarray) -> Float[Array, "... K"]:
        """The log density of each tile's known values under each component, over the grid of tiles."""
        deviations = jnp.where(known, (clip - self.mean) / self.scale, 0)
        scores = tile_log_densities(
            self.systems, to_tiles(deviations, self.patch), to_tiles(known, self.patch)
        )
        jacobians = to_tiles((known & ~jnp.isnan(clip)) * jnp.log(self.scale), self.patch).sum((1, 2))
        return (scores - jacobians[:, None]).reshape(*grid_of(clip.shape, self.patch), -1)

    def log_prob(self, frames: Clips, *, observed: Clips | None = None) -> Float[Array, ""]:
        """The exact log density of a clip or a list of clips, with the components and states integrated out.

        It is the sum over the tiles, and linear in pixels and frames. Each pattern of gaps in a tile adds a
        Kalman filter. `observed` is as in `DynamicTexture.condition`.
        """
        totals = []
        for clip, mask in with_masks(
            frames if is_several(frames) else [frames], observed, is_several(frames)
        ):
            clip = as_observation(clip, self.frame_shape, mask)
            known = ~np.isnan(clip) if is_concrete(clip) else np.ones(clip.shape, bool)
            totals.append(jax.nn.logsumexp(self._tile_scores(clip, known) + jnp.log(self.weights), -1).sum())
        return reduce(jnp.add, totals)

    def _sliding(self, frames: Any) -> tuple[Windows, Iterator[Float[np.ndarray, "K rows columns"]]]:
        """The windows, and for each frame their joint log density with each component."""
        clip, size = as_clip(frames, allow_missing=True), self.frame_shape[:2]
        if clip.shape[1:] != self.frame_shape:
            raise InputError(
                f"the frames have shape {clip.shape[1:]}, but the model's have {self.frame_shape}"
            )
        if len(clip) < self.patch[0]:
            raise InputError(f"a patch lasts {self.patch[0]} frames, but the clip has {len(clip)}; give more")
        check_memory(f"scoring {len(clip)} frames", 8 * clip[..., 0].size, "give fewer at a time")
        windows = Windows((size[0], size[1]), self.patch, max(1, min(self.patch[1:]) // 2))
        weights = np.broadcast_to(self.weights, (*grid_of(size, self.patch[1:]), self.components))
        prior = np.log(np.moveaxis(weights[windows.tiles()], -1, 0).clip(1e-30))
        deviations = standardised(clip, np.asarray(self.mean), np.asarray(self.scale))
        return windows, (scores + prior for scores in windows.log_densities(self.systems, deviations))

    def surprise(self, frames: Frames) -> Float[Array, "T H W"]:
        """-log p of the patch around each pixel, in nats for each of its values. NaN counts as the mean.

        Patches are scored at every frame and at steps of half their side, and the rest is interpolated.
        """
        (windows, joints), values = self._sliding(frames), math.prod(self.patch) * self.frame_shape[2]
        return jnp.asarray(windows.to_pixels(np.array([log_sum(joint) / -values for joint in joints])))

    def segment(self, frames: Frames) -> Int[Array, "T H W"]:
        """The component that best explains each pixel's patch, under a Potts prior in space and time."""
        (windows, joints), values = self._sliding(frames), math.prod(self.patch) * self.frame_shape[2]
        needed = 24 * np.shape(frames)[0] * math.prod(windows.grid) * self.components
        check_memory("segmenting", needed, "give fewer frames")
        logits = np.array([joint - joint.max(0) for joint in joints]) * min(1, SEGMENT_VALUES / values)
        field = np.asarray(inference.potts_mean_field(np.moveaxis(logits, 1, -1), SEGMENT_COUPLING, sweeps=4))
        return jnp.asarray(
            np.array([windows.to_pixels(np.moveaxis(frame, -1, 0)).argmax(0) for frame in field], np.int32)
        )


class TiledVideo(VideoDistribution):
    """A clip, given the component of each of its tiles."""

    pytree_data_fields = ("model", "choices")

    def __init__(
        self, model: MixtureTexture, choices: Int[Array, "... blocks rows columns"], num_frames: int
    ) -> None:
        self.model, self.choices = model, choices
        super().__init__((num_frames, *model.frame_shape))

    def _ranks(self) -> dict[str, Any]:
        return {"choices": 3}

    def _draw(self, key: PRNGKeyArray, noise: bool = True) -> Array:
        model = self.model
        systems = jax.tree.map(lambda stacked: stacked[jnp.ravel(self.choices)], model.systems)
        systems = systems._replace(noise_variance=noise * systems.noise_variance)
        tiles = LinearDynamicalSystem(
            **systems._asdict(), num_steps=model.patch[0], validate_args=False
        ).sample(key)
        return model.mean + model.scale * from_tiles(tiles, model.patch, self.event_shape)

    def _score(self, clip: Array) -> Array:
        scores = self.model._tile_scores(clip, np.ones(clip.shape, bool))
        return jnp.take_along_axis(scores, self.choices[..., None], -1).sum()


@partial(jax.jit, static_argnames="noise")
def _draw_block(
    model: MixtureTexture, key: PRNGKeyArray, number: ArrayLike, noise: bool
) -> Float[Array, "L H W C"]:
    choice_key, tile_key = jax.random.split(jax.random.fold_in(key, number))
    video = TiledVideo(model, model._choice(model.patch[0]).sample(choice_key), model.patch[0])
    return video._draw(tile_key, noise).clip(0, 1)


def _settle_parameters(model: MixtureTexture) -> None:
    frame, systems = model.mean.shape, model.systems
    if len(frame) != 3 or frame[2] not in (1, 3) or 0 in frame:
        raise InputError(f"mean has shape {frame}, but needs (H, W, C) with 1 or 3 channels")
    patch = fitting.check_patch(model.patch, [np.broadcast_to(0, (2**20, *frame))])
    if not isinstance(systems, LinearSystem) or model.weights.ndim != 3:
        raise InputError(
            "a mixture needs a LinearSystem of K stacked components, and weights of (rows, columns, K)"
        )
    count, width = model.components, patch[1] * patch[2] * frame[2]
    check_shape("scale", model.scale, (*frame[:2], 1))
    check_shape("weights", model.weights, (*grid_of(frame, patch[1:]), count), (1, 1, count))
    checked = LinearDynamicalSystem(**systems._asdict(), num_steps=patch[0])
    if (checked.batch_shape, checked.event_shape[1]) != ((count,), width):
        raise InputError(f"systems must be {count} stacked components, each with {width} values in a step")
    n = checked.system.transition.shape[-2]
    shapes = LinearSystem(
        (n, n), checked.system.process_factor.shape[-2:], (n, width), (width,), (width,), (n,), (n, n)
    )
    if checked.system.transition.shape[-1] != n:
        raise InputError("the components of a mixture have one lag")
    stacked = [
        None if a is None else jnp.broadcast_to(a, (count, *shape))
        for a, shape in zip(checked.system, shapes, strict=True)
    ]
    object.__setattr__(model, "systems", LinearSystem(*stacked))
    object.__setattr__(model, "patch", patch)
    if is_concrete(checked.system, model.weights, model.scale):
        noise, weights = np.asarray(checked.system.noise_variance), np.asarray(model.weights)
        if np.ptp(noise, axis=-1).any():
            raise InputError("each component has one noise variance for all its values")
        if not (least(model.scale) > 0 and weights.min() >= 0 and np.allclose(weights.sum(-1), 1, atol=1e-3)):
            raise InputError("scale must be above 0, and the weights at each place must be probabilities")
        # A component need not be stable, since it runs for the length of one patch alone.
        with np.errstate(all="ignore"):
            growth = np.abs(
                np.linalg.matrix_power(np.asarray(model.systems.transition, float), patch[0] - 1)
            ).max()
        if not growth < MOST_GROWTH:
            raise InputError(
                f"transition multiplies a state by {growth:.3g} within one patch, which overflows"
            )
