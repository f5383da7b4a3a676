"""Fitting an `AppearanceTexture`, after section 4.2 of Campbell et al. (2002).

The principal components of the landmarks are the *shape space*. Those of the frames, once each is warped to
the mean landmarks, are the *texture space*. A third principal component analysis combines the two into one
state, which gets an autoregression. The paper takes this construction from the active appearance models of
Cootes, Edwards and Taylor (2001).

There are T frames with L landmarks each, and the mean landmarks are the *neutral* pose. Principal components
come as `states`, the frames' scores at unit variance, and the `variances` that they explain.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dtprob.core.checks import check_memory
from dtprob.core.frames import full_scale
from dtprob.core.tracing import float_type, map_in_turn
from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.models.appearance.landmarks import Landmarks, normalised_scores
from dtprob.models.dynamic.texture import DynamicTexture
from dtprob.models.shared.components import principal_components, regress_pixels, within_history
from dtprob.models.shared.limits import LONG_CLIP, SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import by_clip
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.pytree import on_device
from dtprob.transforms.leveller import fit_leveller
from dtprob.transforms.thin_plate import warp

# The default dimension of the combined space, which is the paper's.
STATE_DIM = 20
# Frames are warped this many at a time.
WARP_BATCH = 16
# The warped frames are stored as uint16, in this many bytes for each channel of each pixel.
WARPED_BYTES_PER_VALUE = 2


def fit_fields(
    clips: Sequence[np.ndarray],
    points: Landmarks,
    state_dim: int | None,
    energy: float | None,
    lags: int,
    linear: bool,
) -> dict[str, Any]:
    """Fit the model to clips whose frames all have landmarks, and return its fields by name.

    `energy` is the share of the variance to keep, if `state_dim` is None. Unless `linear` is set, the model
    gets a palette, which matches each pixel's colours to the source, and a leveller, which steadies the
    contrast. For T frames of N values, the texture space costs O(T^2 N), and each frame is warped once.
    """
    needed = sum(clip.nbytes + WARPED_BYTES_PER_VALUE * clip.size for clip in clips)
    check_memory("an appearance fit", needed, SMALLER_CLIP_ADVICE)
    neutral = points.mean(0)
    textures = [
        _warp_to_pose(clip, part, neutral) for clip, part in zip(clips, by_clip(points, clips), strict=True)
    ]
    texture_space, palette = principal_components(textures, with_palette=not linear)
    shape_space = subspace.components_of_data(points.reshape(len(points), -1))
    states, variances = _combine(shape_space, texture_space)
    n = state_dim or (STATE_DIM if energy is None else subspace.order_for_energy(variances, energy))
    # There is a limit on states x lags. An n beyond it is refused if the user has chosen it, or else lowered.
    n = within_history(min(n, states.shape[1]), lags, chosen=state_dim is not None)
    states, variances = states[:, :n], variances[:n]

    sequences = by_clip(states, clips)
    # Yule-Walker pads each clip with zeros. Tapering its ends keeps that jump from showing as flicker.
    taper_frames = correlation_time([sequence * np.sqrt(variances) for sequence in sequences])
    transition, process_factor = yule_walker(sequences, lags, taper_frames)
    # Regressing each warped pixel on the states gives the fields `mean`, `loadings` and `noise_variance`.
    pixel_fields, _ = map_pixels(Partial(regress_pixels, states=jnp.asarray(states)), textures)
    texture = DynamicTexture(
        **pixel_fields,
        transition=transition,  # type: ignore[arg-type]
        process_factor=process_factor,  # type: ignore[arg-type]
        leveller=None if linear else fit_leveller(states, variances),
        palette=palette,
    )
    # The states have identity covariance, so this product is the regression of the landmarks on them.
    shape_loadings = np.tensordot(states.T / len(states), points - neutral, 1)
    # The signature is the paper's word for a path of states. That of the source is kept for plots.
    arrays = {"neutral": neutral, "shape_loadings": shape_loadings, "signature": states}
    return {"texture": texture} | on_device(arrays)


def _combine(shape_space: subspace.Components, texture_space: subspace.Components) -> subspace.Components:
    """Find the principal components of the frames' scores in both spaces together.

    Pixels of motion and levels of colour have no common unit, so each space is scaled to the same variance.
    """
    scores = np.hstack([normalised_scores(*shape_space), normalised_scores(*texture_space)])
    # Both routes find the same components. The first avoids a T x T Gram matrix for a long clip.
    if len(scores) > max(LONG_CLIP, scores.shape[1]):
        return subspace.components_of_data(scores)
    return subspace.components_of_gram(scores @ scores.T)


def _warp_to_pose(clip: np.ndarray, points: Landmarks, pose: Float[np.ndarray, "L 2"]) -> np.ndarray:
    """Warp every frame so that its landmarks lie at `pose`. The result has 16 bits a value."""
    warped = np.empty(clip.shape, np.uint16)
    for first in range(0, len(clip), WARP_BATCH):
        # The last batch repeats the last frame, so that all batches have one shape and compile once.
        rows = np.arange(first, first + WARP_BATCH).clip(max=len(clip) - 1)
        warped[rows] = _warp_batch(clip[rows], points[rows], pose)
    return warped


@jax.jit
def _warp_batch(frames: Array, points: Array, pose: Array) -> Array:
    """Warp each frame from its own landmarks to `pose` by a thin-plate spline, and round to 16 bits."""
    pictures = frames.astype(float_type()) / full_scale(frames.dtype)
    warped = map_in_turn(lambda picture, landmarks: warp(picture, landmarks, pose), pictures, points)
    return jnp.round(warped.clip(0, 1) * full_scale(np.uint16)).astype(jnp.uint16)
