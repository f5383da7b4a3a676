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
    """Call `numpyro.sample`, and check that a supplied value is finite and has the event's shape.

    Without the check, a value of another length would change the number of frames.
    """
    value = numpyro.sample(name, distribution)
    shape = distribution.event_shape
    value = unmasked(value) if hasattr(value, "shape") else np.asarray(value)
    if value.shape[value.ndim - len(shape) :] != shape:
        raise InputError(f"the value given for site {name!r} has shape {value.shape}, but needs {shape}")
    if is_concrete(value) and not np.isfinite(value).all():
        raise InputError(f"the value given for site {name!r} must be finite; only the video can have gaps")
    return value


def white_noise_site(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...] = ()) -> Array:
    """Sample a site of independent standard normal values, whose event has this `shape`."""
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
    """Turn white noise into a stationary path: scale `start` to the stationary law, then run the dynamics."""
    return simulate(dynamics, stationary_factor(dynamics) @ start, innovations)[1]


def state_sites(
    process: StateProcess, num_frames: int, batch_shape: tuple[int, ...] = ()
) -> Float[Array, "... T n"]:
    """Write the sites of the state path, and return the path.

    Usually "states" is a deterministic site that is computed from those of `path_sites`. It becomes a sample
    site in their place if the user intervenes on it, or conditions it and neither of them.
    """
    given = given_value("states")
    if given.intervened or (given and all(given_value(name).condition is None for name in PATH_SITES)):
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
    is_grey_batch = obs.ndim == 4 and obs.shape != shape and (*obs.shape[1:], 1) == shape
    if obs.ndim > 4 or is_grey_batch:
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
