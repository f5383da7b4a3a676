"""The closed-form fit: principal components for the appearance, then an autoregression on their scores."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dtprob.checks import check_count, check_memory, check_positive
from dtprob.errors import InputError
from dtprob.frames import to_unit
from dtprob.inference import subspace
from dtprob.inference.autoregression import (
    Shrinkage,
    correlation_time,
    least_squares,
    pooled_prior,
    shrunk,
    yule_walker,
)
from dtprob.models.dynamic.nearest import SourceFrames
from dtprob.models.observations import by_clip, joined
from dtprob.models.pixels import map_pixels
from dtprob.models.pytree import float_type
from dtprob.models.sharding import to_host
from dtprob.transforms.leveller import fit_leveller
from dtprob.transforms.palette import LEVELS, Palette, fit_palette

ESTIMATORS = ("yule-walker", "least-squares", "ridge")
# Less blurs the picture; the last percent is mostly sensor and codec noise.
DEFAULT_ENERGY = 0.99
# Campbell et al.'s order. Among more dimensions a draw is far from every source frame, and the
# nearest one changes erratically.
NEAREST_STATE_DIM = 9
# The variance of rounding to 8 bits. No pixel is modelled as cleaner than that.
NOISE_FLOOR = 1 / 255**2 / 12
# An eigendecomposition or a Lyapunov solve holds about this many float64 copies of its matrix.
WORKSPACE = 6
SMALLER = "use --resize, --max-frames or a lower --state-dim"


def fit_closed_form(
    clips: Sequence[np.ndarray],
    *,
    state_dim: int | None,
    energy: float | None,
    lags: int,
    method: str,
    noise: str,
    linear: bool,
    nearest: bool = False,
    default_most: int | None = None,
) -> tuple[dict[str, Any], Shrinkage | None]:
    """The fields of a `DynamicTexture`, and the prior if the method has one. O(T^2 N) for N values.

    `default_most` caps the order when the user has asked for none.
    """
    most = most_states(clips, lags, method)
    check_order(clips, state_dim, energy, most, method)
    if state_dim is None and energy is None:
        most = min(most, default_most or most)
        state_dim = min(NEAREST_STATE_DIM, most) if nearest else None
    energy = DEFAULT_ENERGY if energy is None else energy

    finished = not (linear or nearest)
    components, palette = principal_components(clips, finished)
    n = state_dim or min(subspace.order_for_energy(components.variances, energy), most)
    _check_size(clips, n, lags)
    states, variances = components.states[:, :n], components.variances[:n]
    sequences = by_clip(states, clips)
    prior = pooled_prior(sequences, lags, variances) if method == "ridge" else None
    if prior is not None:
        transition, process_factor = shrunk(sequences, lags, prior)
    elif method == "least-squares":
        transition, process_factor = least_squares(sequences, lags)
    else:
        fade = correlation_time([sequence * np.sqrt(variances) for sequence in sequences])
        transition, process_factor = yule_walker(sequences, lags, fade)

    scores = jnp.asarray(states)
    fields, _ = map_pixels(Partial(regress_pixels, states=scores), clips)
    if noise == "shared":
        fields["noise_variance"] = fields["noise_variance"].mean()
    if finished:
        fields["leveller"] = fit_leveller(states, variances)
    if nearest:
        fields["source"] = SourceFrames(jnp.asarray(joined(to_host(clips))), scores, jnp.asarray(variances))
    return fields | {"transition": transition, "process_factor": process_factor, "palette": palette}, prior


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
            f"with {method}, not {state_dim}; lower --state-dim or give more frames"
        )


def principal_components(
    clips: Sequence[np.ndarray], with_palette: bool = False
) -> tuple[subspace.Components, Palette | None]:
    """The components of all frames. The palette needs the same pass over the pixels, so it shares it."""
    count, values = sum(map(len, clips)), clips[0][0].size
    needed = 8 * WORKSPACE * count * min(count, values)
    check_memory(f"finding the components of {count} frames", needed, SMALLER)
    palette, gram = map_pixels(Partial(_surveyor(with_palette, count <= values)), clips)
    if gram is not None:
        return subspace.components_of_gram(gram), palette
    data = np.concatenate([to_unit(clip) for clip in to_host(clips)], dtype=np.float64)
    return subspace.components_of_data(data.reshape(count, values)), palette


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


def _check_size(clips: Sequence[np.ndarray], n: int, lags: int) -> None:
    pictures = n + 3 * LEVELS  # the loadings, and a bound on the mean, the noise and the palette
    needed = (
        sum(clip.nbytes for clip in clips)
        + pictures * math.prod(clips[0].shape[1:]) * float_type().itemsize
        + 8 * WORKSPACE * (n * (lags + 1)) ** 2
    )
    check_memory(f"a model with {n} states and {lags} lag{'s' * (lags > 1)}", needed, SMALLER)
