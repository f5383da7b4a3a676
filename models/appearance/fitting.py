"""The shape space, the texture space and their combination (Cootes, Edwards and Taylor, 2001)."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from dtprob.core.checks import check_memory
from dtprob.core.frames import full_scale
from dtprob.core.tracing import float_type
from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.models.appearance.landmarks import Landmarks
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.shared.components import principal_components, regress_pixels, within_history
from dtprob.models.shared.limits import LONG_CLIP, SMALLER
from dtprob.models.shared.observations import by_clip
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.pytree import on_device
from dtprob.transforms.leveller import fit_leveller
from dtprob.transforms.thin_plate import warp

# The paper's order.
STATE_DIM = 20
# Frames are warped this many at a time.
BATCH = 16


def fit_parts(
    clips: Sequence[np.ndarray],
    points: Landmarks,
    state_dim: int | None,
    energy: float | None,
    lags: int,
    linear: bool,
) -> dict[str, Any]:
    """O(T^2 N) for the texture space, and one warp for each frame."""
    check_memory("an appearance fit", sum(clip.nbytes + 2 * clip.size for clip in clips), SMALLER)
    neutral = points.mean(0)
    textures = [
        _to_pose(clip, part, neutral) for clip, part in zip(clips, by_clip(points, clips), strict=True)
    ]
    texture_space, palette = principal_components(textures, not linear)
    shape_space = subspace.components_of_data(points.reshape(len(points), -1))
    # Pixels of motion and levels of colour have no common unit, so each space gets the same variance.
    both = np.hstack(
        [s * np.sqrt(v[: s.shape[1]] / max(v.sum(), 1e-30)) for s, v in (shape_space, texture_space)]
    )
    states, variances = (
        subspace.components_of_data(both)
        if len(both) > max(LONG_CLIP, both.shape[1])
        else subspace.components_of_gram(both @ both.T)
    )
    n = state_dim or (STATE_DIM if energy is None else subspace.order_for_energy(variances, energy))
    n = within_history(min(n, states.shape[1]), lags, chosen=state_dim is not None)
    states, variances = states[:, :n], variances[:n]

    sequences = by_clip(states, clips)
    fade = correlation_time([sequence * np.sqrt(variances) for sequence in sequences])
    transition, process_factor = yule_walker(sequences, lags, fade)
    texture = DynamicTexture(
        **map_pixels(Partial(regress_pixels, states=jnp.asarray(states)), textures)[0],
        transition=transition,  # type: ignore[arg-type]
        process_factor=process_factor,  # type: ignore[arg-type]
        leveller=None if linear else fit_leveller(states, variances),
        palette=palette,
    )
    modes = np.tensordot(states.T / len(states), points - neutral, 1)
    return {"texture": texture} | on_device(
        {"neutral": neutral, "shape_loadings": modes, "signature": states}
    )


def _to_pose(clip: np.ndarray, points: Landmarks, pose: np.ndarray) -> np.ndarray:
    """The clip with its landmarks held still, in 16 bits."""
    still = np.empty(clip.shape, np.uint16)
    for first in range(0, len(clip), BATCH):
        rows = np.arange(first, first + BATCH).clip(max=len(clip) - 1)
        still[rows] = _warp_batch(clip[rows], points[rows], pose)
    return still


@jax.jit
def _warp_batch(frames: Array, points: Array, pose: Array) -> Array:
    units = frames.astype(float_type()) / full_scale(frames.dtype)
    warped = jax.lax.map(lambda pair: warp(pair[0], pair[1], pose), (units, points))
    return jnp.round(warped.clip(0, 1) * full_scale(np.uint16)).astype(jnp.uint16)
