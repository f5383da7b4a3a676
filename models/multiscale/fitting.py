"""From clips to the parameters of a `MultiscaleTexture`.

`fit_parts` reduces the clips to a field of zero mean and unit variance, and learns the tree and the flow
from its second moments. `refine` improves that tree by EM.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter

from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import InputError
from dtprob.core.frames import to_unit
from dtprob.core.tracing import float_type
from dtprob.inference.iteration import Stopping, maximise
from dtprob.inference.lds.dynamics import Dynamics, stationary_factor
from dtprob.inference.multiscale.closed_form import learn_tree
from dtprob.inference.multiscale.flow import learn_flow
from dtprob.inference.multiscale.moments import aligned_moments, autocovariance, shifted_moments
from dtprob.inference.multiscale.process import Level, Tree
from dtprob.inference.multiscale.quadtree import LEAF
from dtprob.inference.multiscale.sweeps import lone_tile
from dtprob.inference.multiscale.tree_em import Estimate, em_step
from dtprob.models.multiscale.windows import cut_tiles, fill_smoothly, still_picture
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.transforms.tone import LEAST_SPREAD, fit_tone, invert_tone

# The share of the variance that each x and each v keeps by default, for each method.
ENERGY = {"flow": 0.999, "paper": 0.99, "em": 0.99}
# The largest default side of a tile. Larger tiles keep longer structures, but cost four times as much for
# each pixel at every doubling.
TILE = 32
# Covariances are measured in windows of this side.
WINDOW = 128
# The default order of the flow.
LAGS = 3
# A tone curve's quantiles are taken from about this many pixels.
TONE_PIXELS = 10**6
# Filled values count for nothing, and the weights rise from them over about this many pixels.
GAP_FADE_PIXELS = 2


def choose_tile(tile: int | None, height: int, width: int) -> int:
    """Check the side of a tile, or choose it: the largest power of 2 in half the frame, from LEAF to TILE."""
    side = min(height, width)
    if side < LEAF:
        raise InputError(f"frames of {width}x{height} are too small; a multiscale fit needs {LEAF}x{LEAF}")
    if tile is None:
        return min(TILE, max(LEAF, 1 << (side.bit_length() - 2)))
    tile = check_count("tile", tile, LEAF)
    if tile & (tile - 1) or tile > side:
        raise InputError(f"tile must be a power of 2 that fits in the {width}x{height} frames, not {tile}")
    return tile


def fit_parts(
    clips: list[np.ndarray],
    method: str,
    tile: int,
    energy: float,
    max_order: int | None,
    lags: int,
    linear: bool,
) -> dict[str, Any]:
    """Fit in closed form, and return the model's fields "mean", "tree", "flow" and "curve".

    The method "flow" takes each clip's still picture out first, and the others only the mean colour.
    Missing values are filled smoothly, and then given no weight in the moments.
    """
    if min(map(len, clips)) < 2:
        raise InputError("a clip of one frame shows no motion; give at least 2, or use `TreeTexture`")
    needed = 24 * sum(clip.size for clip in clips) + 80 * (8 * tile * clips[0].shape[-1]) ** 2
    check_memory("a multiscale fit", needed, "use `crop`, `resize` or `max_frames`")
    clips = [to_unit(clip) for clip in clips]
    known = [~np.isnan(clip).any(-1) for clip in clips]
    if not all(seen.any() for seen in known):
        raise InputError("every value is missing; `observed` is True where a pixel is known")
    stills = [still_picture(clip) for clip in clips]
    mean = np.average([still.mean((0, 1)) for still in stills], 0, [len(clip) for clip in clips])
    centres = stills if method == "flow" else [mean] * len(clips)
    fields = [
        fill_smoothly(clip - centre.astype(np.float32)) for clip, centre in zip(clips, centres, strict=True)
    ]

    curve = None
    if method == "flow" and not linear:
        pixel_step = max(1, sum(seen.sum() for seen in known) // TONE_PIXELS) | 1
        curve = fit_tone(
            np.concatenate([f[seen][::pixel_step] for f, seen in zip(fields, known, strict=True)])
        )
        fields = [np.asarray(invert_tone(curve, field)) for field in fields]
    scale = max(float(np.sqrt(np.mean([np.mean(field**2, dtype=float) for field in fields]))), LEAST_SPREAD)
    fields = [field / np.float32(scale) for field in fields]

    covariance = autocovariance(
        fields, [_moment_weights(seen) for seen in known], lags, max(WINDOW, 2 * tile)
    )
    across = shifted_moments(covariance)
    aligned = method != "flow" and all(seen.all() for seen in known)
    within = aligned_moments(fields) if aligned else across
    tree = learn_tree(within, across, tile, energy, max_order, in_time=method != "flow")
    # The paper's R holds what the leaves leave out. Each level above them leaves out as much again.
    noise = tree.noise_variance + (method == "flow") * (len(tree.levels) - 1) * (1 - energy)
    tree = tree._replace(loadings=scale * tree.loadings, noise_variance=(scale**2 * noise).clip(NOISE_FLOOR))
    flow = learn_flow(scale**2 * covariance) if method == "flow" else None
    parts = {"mean": mean, "tree": tree, "flow": flow, "curve": curve}
    return jax.tree.map(lambda array: jnp.asarray(np.asarray(array, float_type())), parts)


def _moment_weights(known: np.ndarray) -> np.ndarray:
    """Each pixel's weight in the autocovariance: 0 in a gap, and rising to 1 away from it."""
    if known.all():
        return np.ones(())
    soft = gaussian_filter(known.astype(np.float32), GAP_FADE_PIXELS, axes=(1, 2))
    return known * np.maximum(2 * soft - 1, 0.1 * soft)


def refine(tree: Tree, fields: list[np.ndarray], stopping: Stopping) -> Tree:
    """Improve a tree by EM on the tiles of the fields. The eight border cases keep their closed form."""
    tiles = cut_tiles(fields, [~np.isnan(field) for field in fields], tree.tile)
    count = sum(int(np.isfinite(field).sum()) for field in fields)
    floor = jnp.asarray(NOISE_FLOOR, float_type())
    refined = maximise(
        lambda estimate: em_step(estimate, tiles, floor),
        Estimate(lone_tile(tree)),
        stopping._replace(tolerance=stopping.tolerance * count),
    ).tree
    lone_root, *below = map(_stationary, refined.levels)
    root = jax.tree.map(lambda old, new: old.at[:1, :, : new.shape[-1]].set(new), tree.levels[0], lone_root)
    return refined._replace(levels=(root, *below))


def _stationary(level: Level) -> Level:
    """The same process in the basis where v has unit stationary covariance, as (11) asks."""
    assert level.dynamics is not None
    root = jax.vmap(stationary_factor)(level.dynamics)
    transition, factor = (jnp.linalg.solve(root, matrix) for matrix in level.dynamics)
    return Level(level.descent, level.innovation_factor @ root, Dynamics(transition @ root, factor))
