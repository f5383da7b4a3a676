"""The principal components of clips, and the checks on how many of them a fit may keep.

A model's n *states* are the scores of the first n components, and `energy` is the share of the variance that
they keep. Clips are (T, H, W, C). `map_pixels` goes through them in *blocks* of P pixels with all T frames.
It takes a function that returns a pair: results for each pixel, and terms to be summed over the blocks.

A *palette* holds, for each pixel, a curve that maps Gaussian draws to the colours that the pixel really took.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dtprob.core.buffers import FLOAT64_BYTES
from dtprob.core.checks import check_count, check_memory, check_positive
from dtprob.core.errors import InputError, LimitError
from dtprob.core.frames import to_unit
from dtprob.inference.lds import subspace
from dtprob.models.shared.limits import (
    LEADING,
    LONG_CLIP,
    MOST_HISTORY,
    NOISE_FLOOR,
    SMALLER_CLIP_ADVICE,
    WORKSPACE,
)
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.sharding import to_host
from dtprob.transforms.palette import Palette, fit_palette

# The share of the variance that the states keep by default.
# Less blurs the picture; the last percent is mostly sensor and codec noise.
DEFAULT_ENERGY = 0.99
# Subspace iteration needs about this many bytes for each entry of its (T, rank) matrix of vectors.
SUBSPACE_BYTES_PER_ENTRY = 12 * WORKSPACE


def most_states(clips: Sequence[np.ndarray], lags: int, method: str) -> int:
    """Return the largest state dimension that `method` can fit to these clips. Refuse too short a clip.

    `lags` is the order of the states' autoregression, and `method` names its estimator.
    """
    shortest = min(map(len, clips))
    if shortest < lags + 2:
        raise InputError(
            f"a clip of {shortest} frame{'s' * (shortest > 1)} is too short to show motion; "
            f"give at least {lags + 2} frames{', or fewer lags' * (lags > 1)}"
        )
    num_frames = sum(map(len, clips))
    # Centred frames have rank T - 1. Least squares allows fewer states, because an exact fit would leave no
    # process noise, and so no motion. It has T - lags equations for each clip, and lags x n unknowns for each
    # state, so this leaves n equations to spare.
    most = (
        max((num_frames - lags * len(clips)) // (lags + 1), 1)
        if method == "least-squares"
        else num_frames - 1
    )
    return min(most, clips[0][0].size)


def check_state_dim(
    clips: Sequence[np.ndarray], state_dim: int | None, energy: float | None, most: int, method: str
) -> None:
    """Check the two settings that choose the state dimension, of which the clips support at most `most`.

    `method` is only named in the error.
    """
    if state_dim is not None and energy is not None:
        raise InputError("state_dim and energy both set the order; give one of them")
    if energy is not None:
        check_positive("energy", energy, 1)
    if state_dim is not None and check_count("state_dim", state_dim) > most:
        raise InputError(
            f"{sum(map(len, clips))} frames of {clips[0][0].size} values support at most {most} states "
            f"with {method}, not {state_dim}; lower `state_dim` or give more frames"
        )


def principal_components(
    clips: Sequence[np.ndarray],
    with_palette: bool = False,
    state_dim: int | None = None,
    energy: float | None = None,
) -> tuple[subspace.Components, Palette | None]:
    """Find the principal components of all frames and, if `with_palette`, their palette.

    For T frames of N values, the components come from the T x T Gram matrix in O(T^2 N), in a pass over the
    pixels that also fits the palette. If T > N they come from the data matrix itself.

    Beyond `LONG_CLIP` frames, only the leading components are found. Their number starts at `state_dim`, or
    else at `LEADING`, and doubles until they hold the share `energy` of the variance.
    """
    num_frames = sum(map(len, clips))
    frame_values = clips[0][0].size
    rank = min(state_dim or LEADING, MOST_HISTORY)
    # Subspace iteration carries some spare vectors, and all of them must fit in the dimension of a frame.
    while num_frames > LONG_CLIP and frame_values > rank + subspace.SPARE_VECTORS:
        found = _leading_components(clips, rank)
        if (
            energy is None
            or rank >= MOST_HISTORY
            or subspace.order_for_energy(found.variances, energy) <= rank
        ):
            return found, palette_of(clips) if with_palette else None
        rank *= 2
    needed_bytes = FLOAT64_BYTES * WORKSPACE * num_frames * min(num_frames, frame_values)
    check_memory(f"finding the components of {num_frames} frames", needed_bytes, SMALLER_CLIP_ADVICE)
    with_gram = num_frames <= frame_values
    palette, gram = map_pixels(Partial(_block_statistics(with_palette, with_gram)), clips)
    if gram is not None:
        return subspace.components_of_gram(gram), palette
    data = np.concatenate([to_unit(clip) for clip in to_host(clips)], dtype=np.float64)
    return subspace.components_of_data(data.reshape(num_frames, frame_values)), palette


def _leading_components(clips: Sequence[np.ndarray], rank: int) -> subspace.Components:
    """Find `rank` components by subspace iteration. Each iteration is one pass over the pixels."""
    num_frames = sum(map(len, clips))
    check_memory(
        f"finding {rank} components of {num_frames} frames",
        SUBSPACE_BYTES_PER_ENTRY * num_frames * rank,
        SMALLER_CLIP_ADVICE,
    )
    return subspace.leading_components(
        lambda vectors: map_pixels(Partial(_gram_product, vectors=jnp.asarray(vectors)), clips)[1],
        num_frames,
        rank,
    )


def _gram_product(block: Float[Array, "T P C"], vectors: Float[Array, "T r"]) -> tuple[None, Any]:
    """Return one block's term of the Gram matrix times `vectors`, for `map_pixels` to add up."""
    return None, subspace.gram_product(block.reshape(len(block), -1), vectors)


def within_history(n: int, lags: int, chosen: bool) -> int:
    """Return the state dimension `n`, lowered if need be to keep states x lags within `MOST_HISTORY`.

    It is an error to exceed the limit with an `n` that the user has `chosen`, or if meeting the limit would
    leave fewer than `LEADING` states.
    """
    most = MOST_HISTORY // lags
    if n > most and (chosen or most < LEADING):
        raise LimitError(
            f"{n} states with {lags} lag{'s' * (lags > 1)} exceed the limit of {MOST_HISTORY} on "
            f"states x lags; lower `lags`{f', or `state_dim` to {most}' * bool(most)}"
        )
    return min(n, most)


def palette_of(clips: Sequence[np.ndarray]) -> Palette:
    """Fit the palette of each pixel to all frames of the clips."""
    with_palette, with_gram = True, False
    palette, _ = map_pixels(Partial(_block_statistics(with_palette, with_gram)), clips)
    return palette


@cache
def _block_statistics(with_palette: bool, with_gram: bool) -> Callable[..., Any]:
    """Build the function for `map_pixels` that gives a block's palette and its term of the Gram matrix.

    Either is None unless it is asked for. The cache lets every fit reuse one compiled function.
    """

    @jax.jit
    def statistics(block: Float[Array, "T P C"]) -> tuple[Palette | None, Float[Array, "T T"] | None]:
        palette = fit_palette(block) if with_palette else None
        return palette, subspace.centred_gram(block.reshape(len(block), -1)) if with_gram else None

    return statistics


@jax.jit
def regress_pixels(
    block: Float[Array, "T P C"], states: Float[Array, "T n"]
) -> tuple[dict[str, Array], None]:
    """Regress a block of pixels on the states, and return their mean, loadings and noise variance.

    The None says that there is nothing for `map_pixels` to sum.
    """
    mean, loadings, residual_variance = subspace.project(block.reshape(len(block), -1), states)
    fields = {
        "mean": mean.reshape(block.shape[1:]),
        "loadings": loadings.reshape(-1, *block.shape[1:]),
        "noise_variance": jnp.maximum(residual_variance, NOISE_FLOOR).reshape(block.shape[1:]),
    }
    return fields, None
