"""The closed-form fit of each layer, given the labels.

A layer's states are the principal components of its own pixels, and its dynamics are their Yule-Walker
autoregression. This gives EM its first parameters and, with more states, the final refit for synthesis.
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
from dtprob.inference.linalg import column_sum, precise
from dtprob.models.layered.start import CentredClips
from dtprob.models.shared.components import regress_pixels
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER
from dtprob.models.shared.pixels import map_pixels
from dtprob.transforms.leveller import fit_leveller


@partial(jax.jit, static_argnames="standardise")
@precise
def _gram_matrices(
    deviations: Float[Array, "T N"], field: Float[Array, "K H W"], standardise: bool
) -> Float[Array, "K T T"]:
    """Compute the frames' Gram matrix for each layer, with pixels weighted by `field`, in O(K T^2 N)."""
    weights = column_weights(field, deviations.shape[1])
    if standardise:
        weights /= column_sum(deviations**2) / len(deviations) + NOISE_FLOOR
    return jax.lax.map(lambda row: (deviations * row) @ deviations.T, weights)


def layer_components(
    data: CentredClips, field: Float[ArrayLike, "K H W"], standardise: bool
) -> list[subspace.Components]:
    """Find the principal components of each layer's pixels, which `field` marks.

    With `standardise`, pixels are scaled to unit variance, so that all count equally whatever their contrast.
    """
    grams = np.asarray(_gram_matrices(data.deviations, field, standardise), np.float64)
    return [subspace.components_of_gram(gram) for gram in grams]


def layer_dynamics(data: CentredClips, components: Sequence[subspace.Components], n: int) -> Dynamics:
    """Fit a first-order autoregression to the first n components of each layer, and stack the results."""

    def estimate(states: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fade = correlation_time(data.split(states * np.sqrt(variances)))
        return yule_walker(data.split(states), 1, fade)

    estimates = [estimate(states[:, :n], variances[:n]) for states, variances in components]
    return Dynamics(*(jnp.asarray(np.stack(part)) for part in zip(*estimates, strict=True)))


def refit_for_synthesis(
    clips: Sequence[np.ndarray],
    data: CentredClips,
    field: Float[ArrayLike, "K H W"],
    state_dim: int | None,
    energy: float,
    linear: bool,
) -> dict[str, Any]:
    """Fit each layer in closed form to the pixels that `field` marks, and return the model's fields by name.

    All layers have `state_dim` states, or else as many as it takes for each to keep the share `energy` of its
    variance. Every layer gets loadings for all pixels, so that the model can be drawn with other labels.
    """
    components = layer_components(data, field, standardise=False)
    n = state_dim or max(subspace.order_for_energy(layer.variances, energy) for layer in components)
    needed = 2 * data.deviations.nbytes + len(components) * n * data.mean.nbytes
    check_memory(f"{len(components)} layers of {n} states", needed, SMALLER)
    states = jnp.asarray(np.stack([layer.states[:, :n] for layer in components]))
    fields = map_pixels(Partial(_regress_layers, states=states), clips)[0]
    fields |= layer_dynamics(data, components, n)._asdict() | {"mean": data.mean}
    if not linear:
        levellers = [fit_leveller(states[:, :n], variances[:n]) for states, variances in components]
        fields["leveller"] = jax.tree.map(lambda *leaves: jnp.stack(leaves), *levellers)
    return fields


@jax.jit
def _regress_layers(
    block: Float[Array, "T P C"], states: Float[Array, "K T n"]
) -> tuple[dict[str, Array], None]:
    """Regress a block of P pixels on the states of each layer."""
    return jax.vmap(regress_pixels, (None, 0))(block, states)
