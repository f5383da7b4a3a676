"""From clips to the fields of a `MixtureTexture`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.ndimage import gaussian_filter

from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import InputError
from dtprob.core.frames import to_unit
from dtprob.inference import LinearSystem
from dtprob.models.mixture.em import Series, fit_mixture
from dtprob.models.mixture.patches import CANDIDATES, Patch, grid_of, sample_patches
from dtprob.models.mixture.windows import Windows, log_sum, standardised
from dtprob.models.shared.limits import NOISE_FLOOR

PATCH = (5, 6, 6)
STATE_DIM = 7
COMPONENTS = 16
MAX_ITERATIONS = 10
# In nats for each value of a patch.
TOLERANCE = 1e-3
# EM sees at most this many patches, and this many values in all.
MOST_PATCHES = 8000
MOST_VALUES = 2**23
# The mean picture is the median of this many frames, and the weights are learnt from this many of each clip.
MEDIAN_FRAMES = 64
WEIGHT_FRAMES = 300
# The scale of a pixel that never changes, which keeps it still in a draw.
STILL = 0.01
# A place's weights are pooled over about this many tiles around it, and take this share from the whole scene.
POOLING = 1.0
SCENE_SHARE = 0.05


def check_patch(patch: Any, clips: Sequence[np.ndarray]) -> Patch:
    room = (min(map(len, clips)), *clips[0].shape[1:3])
    if room[0] < 2:
        raise InputError("a clip of one frame shows no motion; give at least 2")
    if patch is None:
        patch = np.minimum(PATCH, room).tolist()
    if not isinstance(patch, tuple | list) or len(patch) != 3:
        raise InputError(f"patch must be (frames, height, width), not {patch!r}")
    steps, height, width = (
        check_count("a side of patch", side, least) for side, least in zip(patch, (2, 1, 1), strict=True)
    )
    if np.greater(patch, room).any():
        raise InputError(f"a patch of {tuple(patch)} does not fit in (frames, height, width) = {room}")
    return steps, height, width


def spread_frames(clips: Sequence[np.ndarray], most: int) -> Float[np.ndarray, "T H W C"]:
    """Frames from all through the clips, as floats."""
    every = [frame for clip in clips for frame in clip]
    return np.array(
        [to_unit(every[t]) for t in np.linspace(0, len(every) - 1, min(most, len(every))).astype(int)]
    )


def still_picture(clips: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean picture, which passing things leave as it is, and each pixel's scale."""
    count, values = min(MEDIAN_FRAMES, sum(map(len, clips))), clips[0][0].size
    check_memory(
        "a mixture", 12 * count * values + 12 * CANDIDATES * MOST_VALUES, "read it with `resize` or `crop`"
    )
    mean = np.median(spread_frames(clips, MEDIAN_FRAMES), 0, overwrite_input=True)
    constant = np.all(
        [(to_unit(clip.min(0)) == mean) & (to_unit(clip.max(0)) == mean) for clip in clips], (0, -1)
    )
    return mean, np.where(constant, STILL, 1).astype(np.float32)[..., None]


def fit_components(
    key: PRNGKeyArray,
    clips: Sequence[np.ndarray],
    picture: tuple[np.ndarray, np.ndarray],
    patch: Patch,
    count: int,
    state_dim: int | None,
    *,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callable[[int, float], object] | None = None,
    noise_floor: float = NOISE_FLOOR,
) -> tuple[LinearSystem, Float[np.ndarray, "K"]]:
    """The components, stacked, and their shares of the whole scene. `picture` is the mean and the scale."""
    width = patch[1] * patch[2] * clips[0].shape[-1]
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (2,), np.uint32)))
    sample = sample_patches(
        rng, clips, *picture, patch, int(np.clip(MOST_VALUES // (patch[0] * width), count, MOST_PATCHES))
    )
    most = min(width, len(sample.patches) * patch[0] - 1)
    state_dim = (
        min(STATE_DIM, max(1, most // 2)) if state_dim is None else check_count("state_dim", state_dim)
    )
    if state_dim > most:
        raise InputError(f"these patches support at most {most} states; lower `state_dim`")
    series = Series(jnp.asarray(sample.patches, float), sample.weights, state_dim, noise_floor)
    found = fit_mixture(series, count, max_iterations, tolerance * patch[0] * width, callback)
    systems = jax.tree.map(
        lambda *leaves: jnp.asarray(np.stack(leaves)), *(component.system for component in found)
    )
    shares = np.array([component.share for component in found]).clip(1e-20)
    return systems, shares / shares.sum()


def weights_by_place(
    clips: Sequence[np.ndarray],
    picture: tuple[np.ndarray, np.ndarray],
    patch: Patch,
    systems: LinearSystem,
    shares: np.ndarray,
) -> Float[np.ndarray, "rows columns K"]:
    """One more EM step, for the weights alone: the mean responsibilities at and around each tile."""
    windows = Windows(clips[0].shape[1:3], patch, min(patch[1:]))
    counts = np.zeros((len(shares), *windows.grid))
    for clip in clips:
        for scores in windows.log_densities(systems, standardised(clip[:WEIGHT_FRAMES], *picture)):
            joint = scores + np.log(shares, dtype=np.float32)[:, None, None]
            counts += np.exp(joint - log_sum(joint))
    tiles = np.zeros((*grid_of(windows.size, patch[1:]), len(shares)))
    np.add.at(tiles, windows.tiles(), np.moveaxis(counts, 0, -1))
    pooled = gaussian_filter(tiles, POOLING, axes=(0, 1))
    return (1 - SCENE_SHARE) * pooled / pooled.sum(-1, keepdims=True) + SCENE_SHARE * shares
