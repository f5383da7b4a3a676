"""Fitting a `MixtureTexture` to clips, in three steps.

`mean_and_scale` finds the pictures that standardise the frames. `fit_components` runs EM on a sample of the
standardised patches. `weights_by_place` then learns how often each component occurs at each place.

A patch is a small box in space and time, drawn from one of K components, each a linear dynamical system. Its
frames are that system's "steps", and a "value" is one channel of one pixel. "Tiles" are patches that cover
the frame without overlap, and each tile is one place. "Windows" are the positions of a sliding patch.
"""

from collections.abc import Callable, Sequence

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
from dtprob.models.mixture.patches import CANDIDATES_PER_PATCH, Patch, sample_patches, tile_grid
from dtprob.models.mixture.windows import Windows, log_sum_exp, standardised
from dtprob.models.shared.limits import NOISE_FLOOR

# The default patch: its frames, and its height and width in pixels.
PATCH = (5, 6, 6)
# The default number of states in a component, and of components.
STATE_DIM = 7
COMPONENTS = 16
# By default the last run of EM stops after this many iterations, or once one gains less than this many nats
# for each value of a patch.
MAX_ITERATIONS = 10
TOLERANCE = 1e-3
# EM sees at most this many patches, and at most this many values in all.
MOST_PATCHES = 8000
MOST_VALUES = 2**23
# The mean picture is the median of at most this many frames.
MEDIAN_FRAMES = 64
# The weights at each place are learnt from this many frames at the start of each clip.
WEIGHT_FRAMES = 300
# The scale of a pixel that never changes. It is small, so that the pixel stays still in a draw.
CONSTANT_PIXEL_SCALE = 0.01
# The weights are pooled over neighbouring tiles by a Gaussian blur with this standard deviation, in tiles.
POOLING_TILES = 1.0
# This share of each place's weights comes from the whole scene, so that no component is impossible there.
SCENE_SHARE = 0.05
# The least mixture weight of a component. It keeps the weight's logarithm finite.
MIN_SHARE = 1e-20
# For the memory check: the bytes for each value that is worked on, which allow for three float32 copies.
BYTES_PER_VALUE = 12


def check_patch(patch: Sequence[int] | None, clips: Sequence[np.ndarray]) -> Patch:
    """Check that the patch fits in every clip, and return it. None gives the default, cut down to fit."""
    extent = (min(map(len, clips)), *clips[0].shape[1:3])
    if extent[0] < 2:
        raise InputError("a clip of one frame shows no motion; give at least 2")
    if patch is None:
        patch = np.minimum(PATCH, extent).tolist()
    if not isinstance(patch, tuple | list) or len(patch) != 3:
        raise InputError(f"patch must be (frames, height, width), not {patch!r}")
    smallest = (2, 1, 1)  # motion takes two frames
    steps, height, width = (
        check_count("a side of patch", side, least) for side, least in zip(patch, smallest, strict=True)
    )
    if np.greater(patch, extent).any():
        raise InputError(f"a patch of {tuple(patch)} does not fit in (frames, height, width) = {extent}")
    return steps, height, width


def _evenly_spaced_frames(clips: Sequence[np.ndarray], most: int) -> Float[np.ndarray, "T H W C"]:
    """Return at most `most` frames as floats, evenly spaced through all the clips."""
    every = [frame for clip in clips for frame in clip]
    times = np.linspace(0, len(every) - 1, min(most, len(every))).astype(int)
    return np.array([to_unit(every[t]) for t in times])


def mean_and_scale(clips: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean picture, (H, W, C), and each pixel's scale, (H, W, 1).

    The "mean" is a median over time, so that things that pass by leave no trace in it. The scale is 1, except
    at pixels that equal the mean in every frame and channel. Patches are cut from (frame - mean) / scale.
    """
    num_frames, frame_values = min(MEDIAN_FRAMES, sum(map(len, clips))), clips[0][0].size
    # The check also covers the candidate patches from which `fit_components` will choose its sample.
    needed = BYTES_PER_VALUE * (num_frames * frame_values + CANDIDATES_PER_PATCH * MOST_VALUES)
    check_memory("a mixture", needed, "read it with `resize` or `crop`")
    mean = np.median(_evenly_spaced_frames(clips, MEDIAN_FRAMES), 0, overwrite_input=True)
    constant = np.all(
        [(to_unit(clip.min(0)) == mean) & (to_unit(clip.max(0)) == mean) for clip in clips], (0, -1)
    )
    return mean, np.where(constant, CONSTANT_PIXEL_SCALE, 1).astype(np.float32)[..., None]


def fit_components(
    key: PRNGKeyArray,
    clips: Sequence[np.ndarray],
    standardisation: tuple[np.ndarray, np.ndarray],
    patch: Patch,
    count: int,
    state_dim: int | None,
    *,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    callback: Callable[[int, float], object] | None = None,
    noise_floor: float = NOISE_FLOOR,
) -> tuple[LinearSystem, Float[np.ndarray, "K"]]:
    """Fit `count` components to a sample of patches. Return them stacked, with their mixture weights.

    `standardisation` is the mean picture and the scale. `tolerance` is in nats for each value of a patch.
    """
    steps, step_values = patch[0], patch[1] * patch[2] * clips[0].shape[-1]
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (2,), np.uint32)))
    sample_size = int(np.clip(MOST_VALUES // (steps * step_values), count, MOST_PATCHES))
    sample = sample_patches(rng, clips, *standardisation, patch, sample_size)
    max_rank = min(step_values, len(sample.patches) * steps - 1)  # the rank that the centred data can have
    if state_dim is None:
        state_dim = min(STATE_DIM, max(1, max_rank // 2))  # at least half the dimensions are left to noise
    else:
        state_dim = check_count("state_dim", state_dim)
    if state_dim > max_rank:
        raise InputError(f"these patches support at most {max_rank} states; lower `state_dim`")
    series = Series(jnp.asarray(sample.patches, float), sample.weights, state_dim, noise_floor)
    components = fit_mixture(series, count, max_iterations, tolerance * steps * step_values, callback)
    systems = jax.tree.map(
        lambda *leaves: jnp.asarray(np.stack(leaves)), *(component.system for component in components)
    )
    shares = np.array([component.share for component in components]).clip(MIN_SHARE)
    return systems, shares / shares.sum()


def weights_by_place(
    clips: Sequence[np.ndarray],
    standardisation: tuple[np.ndarray, np.ndarray],
    patch: Patch,
    systems: LinearSystem,
    shares: np.ndarray,
) -> Float[np.ndarray, "rows columns K"]:
    """Estimate the mixture weights at each tile of the frame, by one more EM step for the weights alone.

    A tile's weights are the mean responsibilities of the patches at and around it, mixed with `shares`, the
    mixture weights of the whole scene.
    """
    windows = Windows(clips[0].shape[1:3], patch, stride=min(patch[1:]))
    counts = np.zeros((len(shares), *windows.grid))  # each window's responsibilities, summed over time
    for clip in clips:
        for scores in windows.log_densities(systems, standardised(clip[:WEIGHT_FRAMES], *standardisation)):
            joint = scores + np.log(shares, dtype=np.float32)[:, None, None]
            counts += np.exp(joint - log_sum_exp(joint))
    tile_counts = np.zeros((*tile_grid(windows.size, patch[1:]), len(shares)))
    np.add.at(tile_counts, windows.tile_indices(), np.moveaxis(counts, 0, -1))
    pooled = gaussian_filter(tile_counts, POOLING_TILES, axes=(0, 1))
    return (1 - SCENE_SHARE) * pooled / pooled.sum(-1, keepdims=True) + SCENE_SHARE * shares
