"""The closed-form fit of each layer of a layered texture, given the labels that assign the pixels to layers.

A layer's states are the principal components of its own pixels, and its dynamics are their Yule-Walker
autoregression. This gives EM its first parameters. After EM it also gives the *refit*, which has more states
and so draws sharper video.

There are K layers of n states, and T frames of N = H W C values. `deviations` are the frames less their mean,
and `in_layer` is 1 where a pixel belongs to a layer and 0 elsewhere.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from dtprob.core.checks import check_memory
from dtprob.inference.layers.layered import column_weights
from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import at_full_precision, sum_first_axis
from dtprob.models.layered.start import CentredClips
from dtprob.models.shared.components import regress_pixels
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER_CLIP_ADVICE
from dtprob.models.shared.pixels import map_pixels
from dtprob.transforms.leveller import fit_leveller

# The refit holds about this many copies of the clip.
CLIP_COPIES = 2


@partial(jax.jit, static_argnames="standardise")
@at_full_precision
def _gram_matrices(
    deviations: Float[Array, "T N"], in_layer: Float[Array, "K H W"], standardise: bool
) -> Float[Array, "K T T"]:
    """Compute the Gram matrix of the frames over each layer's pixels, in O(K T^2 N)."""
    weights = column_weights(in_layer, deviations.shape[1])
    if standardise:
        weights /= sum_first_axis(deviations**2) / len(deviations) + NOISE_FLOOR
    return jax.lax.map(lambda layer_weights: (deviations * layer_weights) @ deviations.T, weights)


def layer_components(
    data: CentredClips, in_layer: Float[ArrayLike, "K H W"], standardise: bool
) -> list[subspace.Components]:
    """Find the principal components of each layer's pixels, which `in_layer` marks.

    With `standardise`, pixels are scaled to unit variance, so that all count equally whatever their contrast.
    """
    grams = np.asarray(_gram_matrices(data.deviations, in_layer, standardise), np.float64)
    return [subspace.components_of_gram(gram) for gram in grams]


def layer_dynamics(data: CentredClips, components: Sequence[subspace.Components], n: int) -> Dynamics:
    """Fit a first-order autoregression to the first n components of each layer, and stack the results."""

    def estimate(states: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Each clip's ends are tapered over this many steps, so that they do not count as sudden changes.
        # The states have unit variance; here they are weighted by what they contribute to the frames.
        fade = correlation_time(data.split(states * np.sqrt(variances)))
        return yule_walker(data.split(states), lags=1, fade=fade)

    estimates = [estimate(states[:, :n], variances[:n]) for states, variances in components]
    return Dynamics(*(jnp.asarray(np.stack(part)) for part in zip(*estimates, strict=True)))


def refit_for_synthesis(
    clips: Sequence[np.ndarray],
    data: CentredClips,
    in_layer: Float[ArrayLike, "K H W"],
    state_dim: int | None,
    energy: float,
    linear: bool,
) -> dict[str, Any]:
    """Fit each layer in closed form to its own pixels, and return the model's fields by name.

    All layers have `state_dim` states, or else as many as it takes for each to keep the share `energy` of its
    variance. Every layer gets loadings for all pixels, so that the model can be drawn with other labels.
    Unless `linear` is set, each layer also gets a *leveller*, a gain that keeps the contrast of its draws as
    steady as that of the clip.
    """
    components = layer_components(data, in_layer, standardise=False)
    n = state_dim or max(subspace.order_for_energy(layer.variances, energy) for layer in components)
    loading_bytes = len(components) * n * data.mean.nbytes
    needed_bytes = CLIP_COPIES * data.deviations.nbytes + loading_bytes
    check_memory(f"{len(components)} layers of {n} states", needed_bytes, remedy=SMALLER_CLIP_ADVICE)
    states = jnp.asarray(np.stack([layer.states[:, :n] for layer in components]))
    fields, _ = map_pixels(Partial(_regress_layers, states=states), clips)
    # The regression gives every layer a copy of the mean frame, which is replaced by a single one.
    fields |= layer_dynamics(data, components, n)._asdict() | {"mean": data.mean}
    if not linear:
        levellers = [fit_leveller(states[:, :n], variances[:n]) for states, variances in components]
        fields["leveller"] = jax.tree.map(lambda *leaves: jnp.stack(leaves), *levellers)
    return fields


@jax.jit
def _regress_layers(
    block: Float[Array, "T P C"], states: Float[Array, "K T n"]
) -> tuple[dict[str, Array], None]:
    """Regress a block of P pixels on the states of each layer, for `map_pixels`.

    Return their mean, loadings and noise variance by name, and None since nothing is summed over the blocks.
    """
    return jax.vmap(regress_pixels, (None, 0))(block, states)
