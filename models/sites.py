"""NumPyro sites that every family's program uses."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from dtprob.errors import InputError
from dtprob.frames import as_clip, check_layout, full_scale
from dtprob.models.pytree import float_type, is_concrete


def white_noise_site(name: str, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers. NumPyro would let a supplied path of another length set the horizon."""
    value = numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
    if value.shape != shape:
        raise InputError(f"the value given for site {name!r} has shape {value.shape}, but needs {shape}")
    return value


def as_observation(frames: Any, frame_shape: tuple[int, ...]) -> Float[Array, "T H W C"]:
    """Frames of any accepted type as floats, checked against the size that a model has."""
    if is_concrete(frames):
        frames = as_clip(frames)
    shape = check_layout(frames.shape, frames.dtype, "the clip")
    if shape[1:] != frame_shape:
        raise InputError(f"the frames have shape {shape[1:]}, but the model's have {frame_shape}")
    return jnp.asarray(frames, float_type()).reshape(shape) / full_scale(frames.dtype)


def video_site(distribution: dist.Distribution, obs: Any) -> Float[Array, "T H W C"]:
    num_frames, *frame_shape = distribution.event_shape
    if obs is not None:
        obs = as_observation(obs, tuple(frame_shape))
        if len(obs) != num_frames:
            raise InputError(f"obs has {len(obs)} frames, but num_frames is {num_frames}")
    return numpyro.sample("video", distribution, obs=obs)
