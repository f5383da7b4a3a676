"""NumPyro sites that the models' programs share. Inside a plate, their values have its axes in front.

A *path* is a sequence of T states of an autoregression, each of n dimensions. A video is (T, H, W, C), and
`obs` is an observed one, with NaN for missing values. If `bounded`, an `obs` of floats far outside [0, 1] is
refused.
"""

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
from dtprob.inference.linalg import at_full_precision
from dtprob.models.shared.conditioning import derived_site, given_value
from dtprob.models.shared.distributions import NoisyFrames, as_videos
from dtprob.models.shared.observations import as_observation

# The standard normal sites from which a path is computed: one for the states before the first frame, and one
# for the process noise of every step.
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
    """Sample a stationary path, by way of the standard normal sites "start" and "innovations"."""
    start = white_noise_site("start", dynamics.transition.shape[-1:], batch_shape)
    innovations = white_noise_site(
        "innovations", (num_frames, dynamics.process_factor.shape[-1]), batch_shape
    )
    unbatched_ranks = (2, 1, 2)
    return broadcast_map(_path, (dynamics, start, innovations), unbatched_ranks)


@jax.jit
@at_full_precision
def _path(dynamics: Dynamics, start: Array, innovations: Array) -> Float[Array, "T n"]:
    """Turn white noise into a stationary path: scale `start` to the stationary law, then run the dynamics."""
    _, states = simulate(dynamics, stationary_factor(dynamics) @ start, innovations)
    return states


def state_sites(
    process: StateProcess, num_frames: int, batch_shape: tuple[int, ...] = ()
) -> Float[Array, "... T n"]:
    """Declare the sites of the path of states, and return the path.

    Usually "states" is a deterministic site that is computed from "start" and "innovations". It becomes a
    sample site in their place in two cases: if the user sets it with `handlers.do`, or conditions it without
    conditioning either of those two.
    """
    given = given_value("states")
    if given.intervened or (given and all(given_value(name).condition is None for name in PATH_SITES)):
        prior = StatePath(**process._asdict(), num_steps=num_frames, validate_args=False)
        return checked_site("states", prior.expand(np.broadcast_shapes(batch_shape, prior.batch_shape)))
    path = path_sites(process.dynamics, num_frames, batch_shape)
    if process.drive is not None:
        # The drive is what known inputs add to each step. The model is linear, so it only shifts the mean.
        path += StatePath(**process._asdict(), num_steps=num_frames, validate_args=False).mean
    return derived_site("states", path, PATH_SITES)


def observed_video(obs: Any, shape: tuple[int, ...], bounded: bool = True) -> Any:
    """Check `obs`, and return it as floats. It is one clip of this `shape`, or a batch of them in a plate."""
    obs = unmasked_frames(obs)
    obs = obs if hasattr(obs, "shape") else np.asarray(obs)
    # Four axes are normally one clip, but may also be a batch of grey clips that have no channel axis.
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
    """Sample or observe the site "video", which is the frames plus Gaussian noise at each pixel."""
    obs = None if obs is None else observed_video(obs, frames.shape[-4:], bounded)
    return numpyro.sample("video", NoisyFrames(frames, noise_variance), obs=obs)
