"""NumPyro sites that every family's program uses."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from dtprob.errors import InputError
from dtprob.frames import check_layout
from dtprob.inference.dynamics import Dynamics, simulate, stationary_factor
from dtprob.inference.linalg import precise
from dtprob.inference.merging.choices import Law
from dtprob.models.observations import as_floats, as_observation


class EventDistribution(dist.Distribution):
    """A distribution that draws and scores one event, and maps that over any leading axes."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def _draw(self, key: PRNGKeyArray) -> Array:
        raise NotImplementedError

    def _score(self, value: Array) -> Float[Array, ""]:
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self._draw(key)
        return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(
            jax.random.split(key, sample_shape[0])
        )

    def log_prob(self, value: Any) -> Array:
        shape = self.event_shape
        if value.shape[-len(shape) :] != shape:
            raise InputError(f"the value has shape {value.shape}, but this distribution is over {shape}")
        return self._score(value) if value.ndim == len(shape) else jax.vmap(self.log_prob)(value)


class VideoDistribution(EventDistribution):
    """A distribution over whole clips, (T, H, W, C), of any frame type. NaN marks what is missing."""

    support = dist.constraints.independent(dist.constraints.real, 4)

    def log_prob(self, value: Any) -> Array:
        value = value if hasattr(value, "shape") else np.asarray(value)
        check_layout(self.event_shape, value.dtype, "the video")
        grey = (*value.shape, 1) == self.event_shape
        return super().log_prob(as_floats(value[..., None] if grey else value))


class NoisyFrames(VideoDistribution):
    """Given frames plus independent Gaussian noise."""

    pytree_data_fields = ("frames", "noise_variance")

    def __init__(self, frames: Float[Array, "T H W C"], noise_variance: Float[Array, "..."]) -> None:
        self.frames, self.noise_variance = frames, noise_variance
        super().__init__((), frames.shape)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return self.frames + jnp.sqrt(self.noise_variance) * jax.random.normal(key, self.event_shape)

    def _score(self, clip: Array) -> Array:
        densities = norm.logpdf(jnp.nan_to_num(clip), self.frames, jnp.sqrt(self.noise_variance))
        return jnp.where(jnp.isnan(clip), 0, densities).sum()


class Choices(EventDistribution):
    """The choices of one level of a tree, which may depend on each other."""

    def __init__(self, law: Law) -> None:
        self.law = law
        super().__init__((), law.shape)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(
            dist.constraints.integer_interval(0, self.law.options - 1), len(self.law.shape)
        )

    def _draw(self, key: PRNGKeyArray) -> Array:
        return self.law.draw(key)

    def _score(self, value: Array) -> Array:
        return self.law.log_prob(value)


def choice_site(name: str, law: Law) -> Array:
    return _checked(name, numpyro.sample(name, Choices(law)), law.shape)


def white_noise_site(name: str, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers. NumPyro would let a supplied path of another length set the horizon."""
    return _checked(name, numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape))), shape)


def _checked(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.shape != shape:
        raise InputError(f"the value given for site {name!r} has shape {value.shape}, but needs {shape}")
    return value


def path_sites(dynamics: Dynamics, num_frames: int) -> Float[Array, "T n"]:
    """A stationary path, from the standard normal sites "start" and "innovations"."""
    start = white_noise_site("start", dynamics.transition.shape[1:])
    return _path(
        dynamics, start, white_noise_site("innovations", (num_frames, dynamics.process_factor.shape[1]))
    )


@jax.jit
@precise
def _path(dynamics: Dynamics, start: Array, innovations: Array) -> Float[Array, "T n"]:
    return simulate(dynamics, stationary_factor(dynamics) @ start, innovations)[1]


def video_site(distribution: VideoDistribution, obs: Any) -> Float[Array, "T H W C"]:
    num_frames, *frame_shape = distribution.event_shape
    if obs is not None:
        obs = as_observation(obs, tuple(frame_shape))
        if len(obs) != num_frames:
            raise InputError(f"obs has {len(obs)} frames, but num_frames is {num_frames}")
    return numpyro.sample("video", distribution, obs=obs)
