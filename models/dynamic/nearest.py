"""Showing the closest source frame in place of a reconstruction (Campbell et al. 2002, section 3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from dtprob.core.frames import full_scale


class SourceFrames(NamedTuple):
    frames: Shaped[Array, "S H W C"]
    """In the type that they came in."""
    states: Float[Array, "S n"]
    variances: Float[Array, "n"]
    """What each state explains. With these weights, distances between states are those between frames."""


def nearest_frames(source: SourceFrames, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
    # Squared, and less a term that is the same for every source frame.
    distances = source.states**2 @ source.variances - 2 * (states * source.variances) @ source.states.T
    frames = source.frames[jnp.argmin(distances, axis=1)]
    return frames.astype(states.dtype) / full_scale(frames.dtype)
