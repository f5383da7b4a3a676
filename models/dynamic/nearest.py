"""Showing the closest source frame in place of a reconstruction (Campbell et al. 2002, section 3).

The source is the training footage. A frame's state is its n principal component scores, at unit variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from dtprob.core.frames import full_scale


class SourceFrames(NamedTuple):
    """The S frames of the source, with their coordinates in the state space."""

    frames: Shaped[Array, "S H W C"]
    """The frames in their original type, such as uint8."""
    states: Float[Array, "S n"]
    variances: Float[Array, "n"]
    """The variance that each state explains. With these weights, the distance between two states is that
    between the frames that they reconstruct."""


def nearest_frames(source: SourceFrames, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
    """Return the source frame that is closest to each state, as floats with white at 1. O(T S n)."""
    # For a source state s and a new state x, this is |s - x|^2 - |x|^2 in the norm weighted by `variances`.
    # The missing term is the same for every source frame.
    distances = source.states**2 @ source.variances - 2 * (states * source.variances) @ source.states.T
    frames = source.frames[jnp.argmin(distances, axis=1)]
    return frames.astype(states.dtype) / full_scale(frames.dtype)
