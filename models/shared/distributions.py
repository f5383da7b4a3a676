"""The distributions that the models' NumPyro programs share: videos, and paths of states.

A video is (T, H, W, C), and a *path* is a sequence of T states of n dimensions. Frames may have any *frame
type*: uint8, uint16, or floats with white at 1.

The base class, `BatchedDistribution`, builds `sample` and `log_prob` from three methods. `_draw` samples one
value and `_score` gives one value's log density, both without batch axes. `_ranks` says how many trailing
axes of each parameter are its own; any before those are batch axes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from dtprob.core.frames import check_layout, unmasked_frames
from dtprob.core.tracing import with_rank
from dtprob.distributions.batched import BatchedDistribution
from dtprob.distributions.state_path import StatePath, check_has_density, singularity
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.playback import draw_path
from dtprob.models.shared.observations import as_floats


def as_videos(value: Any, shape: tuple[int, ...]) -> Any:
    """Convert clips of any frame type to floats. Grey ones get the channel axis of `shape`, (T, H, W, C)."""
    value = unmasked_frames(value)
    value = value if hasattr(value, "shape") else np.asarray(value)
    check_layout(shape, value.dtype, "the video")
    lacks_channel_axis = value.shape[-4:] != shape and (*value.shape[-3:], 1) == shape
    return as_floats(value[..., None] if lacks_channel_axis else value)


class VideoDistribution(BatchedDistribution):
    """A base for distributions over clips, (T, H, W, C), of any frame type."""

    support = constraints.independent(constraints.real, 4)

    def log_prob(self, value: Any) -> Array:
        return super().log_prob(as_videos(value, self.event_shape))


class NoisyFrames(VideoDistribution):
    """Given frames plus independent Gaussian noise. A value that is NaN is missing."""

    pytree_data_fields = ("frames", "noise_variance")

    def __init__(
        self, frames: Float[Array, "... T H W C"], noise_variance: Float[Array, "... #H #W #C"]
    ) -> None:
        self.frames = frames
        self.noise_variance = with_rank(noise_variance, 3)
        super().__init__(frames.shape[-4:])

    def _ranks(self) -> dict[str, Any]:
        return {"frames": 4, "noise_variance": 3}

    def _draw(self, key: PRNGKeyArray) -> Array:
        return self.frames + jnp.sqrt(self.noise_variance) * jax.random.normal(key, self.event_shape)

    def _score(self, clip: Array) -> Array:
        densities = norm.logpdf(jnp.nan_to_num(clip), self.frames, jnp.sqrt(self.noise_variance))
        return jnp.where(jnp.isnan(clip), 0, densities).sum()


class LayerPaths(BatchedDistribution):
    """Independent paths of stationary autoregressions, as one array of shape (T, *paths, n).

    `dynamics` holds K autoregressions, one for each layer of a layered texture. `layer` has the shape
    `paths`, and says which of them each path follows.
    """

    pytree_data_fields = ("dynamics", "layer")

    def __init__(
        self, dynamics: Dynamics, layer: Int[ArrayLike, "..."], num_frames: int, paths: tuple[int, ...]
    ) -> None:
        self.dynamics, self.layer = dynamics, layer
        super().__init__((num_frames, *paths, dynamics.transition.shape[-2]))

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def _ranks(self) -> dict[str, Any]:
        # The matrices are (K, n, n), and `layer` has the axes of an event without T and n.
        return {"dynamics": 3, "layer": self.event_dim - 2}

    def log_prob(self, value: Any) -> Array:
        # This raises an error if the process noise is singular. None stands for the stationary initial
        # covariance.
        check_has_density(singularity(self.dynamics.process_factor, None, self.event_shape[0]))
        return super().log_prob(value)

    def _draw(self, key: PRNGKeyArray) -> Array:
        # Every path is drawn under all K dynamics, and its own layer's draw is then picked. That way each
        # stationary law is found once, and not once for each path.
        layer = jnp.ravel(self.layer)
        keys = jax.random.split(key, len(layer))
        num_frames = self.event_shape[0]

        def draw_all_paths(dynamics: Dynamics) -> Float[Array, "paths T n"]:
            return jax.vmap(lambda key: draw_path(key, dynamics, num_frames))(keys)

        under_each_layer = jax.vmap(draw_all_paths)(self.dynamics)
        return under_each_layer[layer, jnp.arange(len(keys))].swapaxes(0, 1).reshape(self.event_shape)

    def _score(self, states: Array) -> Float[Array, ""]:
        layer = jnp.ravel(self.layer)
        paths = states.reshape(len(states), len(layer), -1)
        # The paths, as (paths, 1, T, n), broadcast against the K priors to give (paths, K) log densities.
        # `_scores` is `log_prob` without its checks.
        priors = StatePath(*self.dynamics, num_steps=len(states))
        under_each_layer = priors._scores(paths.swapaxes(0, 1)[:, None])
        return under_each_layer[jnp.arange(len(layer)), layer].sum()
