"""From clips to the parameters of a `MultiscaleTexture` (Doretto, Jones and Soatto, 2004).

The model's *tree* is a Gaussian process on square *tiles*, each a quadtree. A node has a state
x = A x(parent) + B v, where v is noise, and a leaf's pixels are C x plus noise of the covariance R. The
method "flow" adds a filter in time, the *flow*. The methods "paper" and "em" give v an autoregression.

`fit_parts` reduces each clip to a *field*, a video of zero mean and unit variance, and learns the tree and
the flow from the fields' second moments. `refine` improves that tree by EM.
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
# The largest default side of a tile, in pixels. Larger tiles keep longer structures, but cost four times as
# much for each pixel at every doubling.
TILE = 32
# Covariances are measured in windows of this many pixels on a side, or of two tiles if that is more.
WINDOW = 128
# The default order of the flow: the number of earlier frames on which a frame depends.
LAGS = 3
# A tone curve's quantiles are taken from about this many pixels.
TONE_PIXELS = 10**6
# Filled values count for nothing, and the weights rise from them over about this many pixels.
GAP_FADE_PIXELS = 2
# A known pixel's weight is at least this times the share of its surroundings that is known, so that scattered
# pixels still count.
LEAST_WEIGHT = 0.1
# The memory estimate allows this many bytes for each value of the clips.
CLIP_VALUE_BYTES = 24
# It allows this many for each entry of the covariance of the values that a root's state summarises.
COVARIANCE_ENTRY_BYTES = 80


def choose_tile(tile: int | None, height: int, width: int) -> int:
    """Check the side of a tile, or choose it: the largest power of 2 in half the frame, from LEAF to TILE."""
    side = min(height, width)
    if side < LEAF:
        raise InputError(f"frames of {width}x{height} are too small; a multiscale fit needs {LEAF}x{LEAF}")
    if tile is None:
        half_rounded_down = 1 << (side.bit_length() - 2)  # to a power of 2
        return min(TILE, max(LEAF, half_rounded_down))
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

    The method "flow" first subtracts each clip's still picture, its mean over time, and the others only the
    mean colour. Missing values are filled smoothly, and then given no weight in the moments.

    Each x and v keeps the share `energy` of its variance, but x has at most `max_order` dimensions. `lags` is
    the order of the flow, and `linear` leaves out the tone curve, which restores the clips' histogram.
    """
    if min(map(len, clips)) < 2:
        raise InputError("a clip of one frame shows no motion; give at least 2, or use `TreeTexture`")
    root_values = 8 * tile * clips[0].shape[-1]  # the rims of the quadrants are four rows and four columns
    needed = CLIP_VALUE_BYTES * sum(clip.size for clip in clips) + COVARIANCE_ENTRY_BYTES * root_values**2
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
        # The step is made odd, since an even one could keep to a few columns of the frame.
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
    # Roots always pool the moments over all positions. The levels within a tile use only the quadtree's own
    # squares if the method follows the paper, and there are no gaps.
    across = shifted_moments(covariance)
    aligned = method != "flow" and all(seen.all() for seen in known)
    within = aligned_moments(fields) if aligned else across
    tree = learn_tree(within, across, tile, energy, max_order, in_time=method != "flow")
    # The paper's R is the variance that the leaves' states leave out. Each level above them leaves out the
    # share 1 - energy too, which the method "flow" adds to R.
    noise = tree.noise_variance + (method == "flow") * (len(tree.levels) - 1) * (1 - energy)
    tree = tree._replace(loadings=scale * tree.loadings, noise_variance=(scale**2 * noise).clip(NOISE_FLOOR))
    flow = learn_flow(scale**2 * covariance) if method == "flow" else None
    parts = {"mean": mean, "tree": tree, "flow": flow, "curve": curve}
    return jax.tree.map(lambda array: jnp.asarray(np.asarray(array, float_type())), parts)


def _moment_weights(known: np.ndarray) -> np.ndarray:
    """Each pixel's weight in the autocovariance: 0 in a gap, and rising to 1 away from it."""
    if known.all():
        return np.ones(())
    known_share = gaussian_filter(known.astype(np.float32), GAP_FADE_PIXELS, axes=(1, 2))
    # The share is a half at the straight edge of a gap, so the first term rises from 0 there.
    return known * np.maximum(2 * known_share - 1, LEAST_WEIGHT * known_share)


def refine(tree: Tree, fields: list[np.ndarray], stopping: Stopping) -> Tree:
    """Improve a tree by EM on the tiles of the fields, which here are the clips minus their mean colour.

    EM takes the tiles as independent. The eight sets of matrices that predict a root from its neighbouring
    tiles therefore keep their closed form. The tolerance of `stopping` is in nats for each known value.
    """
    tiles = cut_tiles(fields, [~np.isnan(field) for field in fields], tree.tile)
    count = sum(int(np.isfinite(field).sum()) for field in fields)
    floor = jnp.asarray(NOISE_FLOOR, float_type())
    refined = maximise(
        lambda estimate: em_step(estimate, tiles, floor),
        Estimate(lone_tile(tree)),
        stopping._replace(tolerance=stopping.tolerance * count),
    ).tree
    lone_root, *below = map(_stationary, refined.levels)
    # Write the refined root over the first set of matrices, that of a tile without neighbours. Its A has no
    # columns, so the old A stays.
    root = jax.tree.map(lambda old, new: old.at[:1, :, : new.shape[-1]].set(new), tree.levels[0], lone_root)
    return refined._replace(levels=(root, *below))


def _stationary(level: Level) -> Level:
    """The same process in the basis where v has unit stationary covariance, as the paper's (11) asks."""
    assert level.dynamics is not None
    sqrt_covariance = jax.vmap(stationary_factor)(level.dynamics)
    transition, factor = (jnp.linalg.solve(sqrt_covariance, matrix) for matrix in level.dynamics)
    return Level(
        level.descent,
        level.innovation_factor @ sqrt_covariance,
        Dynamics(transition @ sqrt_covariance, factor),
    )
