"""The principal components of clips, and the checks on how many of them a fit may keep."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dtprob.core.checks import check_count, check_memory, check_positive
from dtprob.core.errors import InputError, LimitError
from dtprob.core.frames import to_unit
from dtprob.inference.lds import subspace
from dtprob.models.shared.limits import LEADING, LONG_CLIP, MOST_HISTORY, NOISE_FLOOR, SMALLER, WORKSPACE
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.sharding import to_host
from dtprob.transforms.palette import Palette, fit_palette

# Less blurs the picture; the last percent is mostly sensor and codec noise.
DEFAULT_ENERGY = 0.99


def most_states(clips: Sequence[np.ndarray], lags: int, method: str) -> int:
    shortest = min(map(len, clips))
    if shortest < lags + 2:
        raise InputError(
            f"a clip of {shortest} frame{'s' * (shortest > 1)} is too short to show motion; "
            f"give at least {lags + 2} frames{', or fewer lags' * (lags > 1)}"
        )
    count = sum(map(len, clips))
    # Least squares needs equations to spare: an exact fit leaves no process noise, and so no motion.
    most = max((count - lags * len(clips)) // (lags + 1), 1) if method == "least-squares" else count - 1
    return min(most, clips[0][0].size)


def check_order(
    clips: Sequence[np.ndarray], state_dim: int | None, energy: float | None, most: int, method: str
) -> None:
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
    """The components of all frames. The palette needs the same pass over the pixels, so it shares it.

    Of a long clip, only as many are found as `state_dim` or `energy` needs, or else `LEADING`.
    """
    count, values = sum(map(len, clips)), clips[0][0].size
    rank = min(state_dim or LEADING, MOST_HISTORY)
    while count > LONG_CLIP and values > rank + subspace.SPARE_VECTORS:
        found = _leading(clips, rank)
        if (
            energy is None
            or rank >= MOST_HISTORY
            or subspace.order_for_energy(found.variances, energy) <= rank
        ):
            return found, palette_of(clips) if with_palette else None
        rank *= 2
    needed = 8 * WORKSPACE * count * min(count, values)
    check_memory(f"finding the components of {count} frames", needed, SMALLER)
    palette, gram = map_pixels(Partial(_surveyor(with_palette, count <= values)), clips)
    if gram is not None:
        return subspace.components_of_gram(gram), palette
    data = np.concatenate([to_unit(clip) for clip in to_host(clips)], dtype=np.float64)
    return subspace.components_of_data(data.reshape(count, values)), palette


def _leading(clips: Sequence[np.ndarray], rank: int) -> subspace.Components:
    count = sum(map(len, clips))
    check_memory(f"finding {rank} components of {count} frames", 12 * WORKSPACE * count * rank, SMALLER)
    return subspace.leading_components(
        lambda vectors: map_pixels(Partial(_gram_product, vectors=jnp.asarray(vectors)), clips)[1],
        count,
        rank,
    )


def _gram_product(block: Float[Array, "T P C"], vectors: Float[Array, "T r"]) -> tuple[None, Any]:
    return None, subspace.gram_product(block.reshape(len(block), -1), vectors)


def within_history(n: int, lags: int, chosen: bool) -> int:
    """The order, if states x lags is within its limit.

    One that was not `chosen` gives way, down to `LEADING`.
    """
    most = MOST_HISTORY // lags
    if n > most and (chosen or most < LEADING):
        raise LimitError(
            f"{n} states with {lags} lag{'s' * (lags > 1)} exceed the limit of {MOST_HISTORY} on "
            f"states x lags; lower `lags`{f', or `state_dim` to {most}' * bool(most)}"
        )
    return min(n, most)


def palette_of(clips: Sequence[np.ndarray]) -> Palette:
    return map_pixels(Partial(_surveyor(True, False)), clips)[0]


@cache
def _surveyor(with_palette: bool, with_gram: bool) -> Callable[..., Any]:
    @jax.jit
    def survey(block: Float[Array, "T P C"]) -> tuple[Palette | None, Float[Array, "T T"] | None]:
        palette = fit_palette(block) if with_palette else None
        return palette, subspace.centred_gram(block.reshape(len(block), -1)) if with_gram else None

    return survey


@jax.jit
def regress_pixels(
    block: Float[Array, "T P C"], states: Float[Array, "T n"]
) -> tuple[dict[str, Array], None]:
    mean, loadings, residual = subspace.project(block.reshape(len(block), -1), states)
    fields = {
        "mean": mean.reshape(block.shape[1:]),
        "loadings": loadings.reshape(-1, *block.shape[1:]),
        "noise_variance": jnp.maximum(residual, NOISE_FLOOR).reshape(block.shape[1:]),
    }
    return fields, None
