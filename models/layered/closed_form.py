"""Each layer's principal components and dynamics, given the labels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dtprob.core.checks import check_memory
from dtprob.inference.layers.layered import column_weights
from dtprob.inference.lds import subspace
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.linalg import column_sum, precise
from dtprob.models.layered.start import Centred
from dtprob.models.shared.components import regress_pixels
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER
from dtprob.models.shared.pixels import map_pixels
from dtprob.transforms.leveller import fit_leveller


@partial(jax.jit, static_argnames="standardise")
@precise
def _grams(
    deviations: Float[Array, "T N"], field: Float[Array, "K H W"], standardise: bool
) -> Float[Array, "K T T"]:
    weights = column_weights(field, deviations.shape[1])
    if standardise:
        weights /= column_sum(deviations**2) / len(deviations) + NOISE_FLOOR
    return jax.lax.map(lambda row: (deviations * row) @ deviations.T, weights)


def layer_components(data: Centred, field: Any, standardise: bool) -> list[subspace.Components]:
    """With `standardise`, every pixel has the same say, whatever its contrast."""
    grams = np.asarray(_grams(data.deviations, field, standardise), np.float64)
    return [subspace.components_of_gram(gram) for gram in grams]


def layer_dynamics(data: Centred, components: Sequence[subspace.Components], n: int) -> Dynamics:
    def estimate(states: np.ndarray, variances: np.ndarray) -> Any:
        return yule_walker(data.split(states), 1, correlation_time(data.split(states * np.sqrt(variances))))

    estimates = [estimate(states[:, :n], variances[:n]) for states, variances in components]
    return Dynamics(*(jnp.asarray(np.stack(part)) for part in zip(*estimates, strict=True)))


def refit_for_synthesis(
    clips: Sequence[np.ndarray], data: Centred, field: Any, state_dim: int | None, energy: float, linear: bool
) -> dict[str, Any]:
    """The closed-form dynamic texture of each layer, by default at the order that the richest needs."""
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


_regress_layers = jax.jit(lambda block, states: jax.vmap(regress_pixels, (None, 0))(block, states))
