"""NumPyro sites that the families' programs share. Inside a plate, their values have its axes in front."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from dtprob.core.errors import InputError
from dtprob.core.frames import unmasked_frames
from dtprob.core.tracing import broadcast_map, is_concrete, unmasked
from dtprob.distributions.state_path import StatePath
from dtprob.inference.lds.dynamics import Dynamics, simulate, stationary_factor
from dtprob.inference.lds.process import StateProcess
from dtprob.inference.linalg import precise
from dtprob.models.shared.conditioning import derived_site, given_value
from dtprob.models.shared.distributions import NoisyFrames, as_videos
from dtprob.models.shared.observations import as_observation

PATH_SITES = ("start", "innovations")


def checked_site(name: str, distribution: dist.Distribution) -> Any:
    """`numpyro.sample`, but a supplied value must have the event's shape. Else it would set the horizon."""
    value, shape = numpyro.sample(name, distribution), distribution.event_shape
    value = unmasked(value) if hasattr(value, "shape") else np.asarray(value)
    if value.shape[value.ndim - len(shape) :] != shape:
        raise InputError(f"the value given for site {name!r} has shape {value.shape}, but needs {shape}")
    if is_concrete(value) and not np.isfinite(value).all():
        raise InputError(f"the value given for site {name!r} must be finite; only the video can have gaps")
    return value


def white_noise_site(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...] = ()) -> Array:
    return checked_site(name, dist.Normal().expand(batch_shape + shape).to_event(len(shape)))


def path_sites(
    dynamics: Dynamics, num_frames: int, batch_shape: tuple[int, ...] = ()
) -> Float[Array, "... T n"]:
    """A stationary path, from the standard normal sites "start" and "innovations"."""
    start = white_noise_site("start", dynamics.transition.shape[-1:], batch_shape)
    innovations = white_noise_site(
        "innovations", (num_frames, dynamics.process_factor.shape[-1]), batch_shape
    )
    return broadcast_map(_path, (dynamics, start, innovations), (2, 1, 2))


@jax.jit
@precise
def _path(dynamics: Dynamics, start: Array, innovations: Array) -> Float[Array, "T n"]:
    return simulate(dynamics, stationary_factor(dynamics) @ start, innovations)[1]


def state_sites(
    process: StateProcess, num_frames: int, batch_shape: tuple[int, ...] = ()
) -> Float[Array, "... T n"]:
    """The site "states". It follows from `path_sites`, or takes their place if the user has set it."""
    states = given_value("states")
    if states.intervened or (
        states and not any(given_value(name).condition is not None for name in PATH_SITES)
    ):
        prior = StatePath(**process._asdict(), num_steps=num_frames, validate_args=False)
        return checked_site("states", prior.expand(np.broadcast_shapes(batch_shape, prior.batch_shape)))
    path = path_sites(process.dynamics, num_frames, batch_shape)
    if process.drive is not None:
        path += StatePath(**process._asdict(), num_steps=num_frames, validate_args=False).mean
    return derived_site("states", path, PATH_SITES)


def observed_video(obs: Any, shape: tuple[int, ...], bounded: bool = True) -> Any:
    """A program's `obs` as floats: one clip of this (T, H, W, C) shape, or one for each place in a plate."""
    obs = unmasked_frames(obs)
    obs = obs if hasattr(obs, "shape") else np.asarray(obs)
    if obs.ndim > 4 or (obs.ndim == 4 and obs.shape != shape and (*obs.shape[1:], 1) == shape):
        clips = as_videos(obs, shape)
        # All clips are checked at once, as one long clip.
        as_observation(clips.reshape(-1, *clips.shape[-3:]), shape[1:], bounded=bounded)
    else:
        clips = as_observation(obs, shape[1:], bounded=bounded)
    if clips.shape[-4] != shape[0]:
        raise InputError(f"obs has {clips.shape[-4]} frames, but num_frames is {shape[0]}")
    return clips


def video_site(
    frames: Array, noise_variance: Array, obs: Any, bounded: bool = True
) -> Float[Array, "... T H W C"]:
    """The site "video": the frames plus their pixel noise."""
    obs = None if obs is None else observed_video(obs, frames.shape[-4:], bounded)
    return numpyro.sample("video", NoisyFrames(frames, noise_variance), obs=obs)
