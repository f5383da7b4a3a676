"""NumPyro distributions for the latent variables of a layered texture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.checks import check_count
from dtprob.errors import InputError
from dtprob.inference import potts
from dtprob.inference.dynamics import Dynamics, log_path_density
from dtprob.inference.playback import draw_path
from dtprob.models.sites import EventDistribution

# Gibbs sweeps from independent labels, for a draw from the prior.
PRIOR_SWEEPS = 100


class Potts(EventDistribution):
    """Labels on an (H, W) grid that tend to agree with their eight neighbours.

        p(z) is proportional to the product of 1 / K over the pixels, and of `potentials[0]` over
        the neighbouring pairs that agree, and `potentials[1]` over those that do not.

    **`log_prob` is unnormalised**: it lacks the partition function. It is valid for inferring
    labels, but not for learning the potentials or comparing numbers of layers. `sample` is
    approximate too: 100 Gibbs sweeps from independent labels, which under strong potentials give
    patches, where the exact law would nearly always give one label everywhere. With potentials of
    (1, 1) the labels are independent, and both are exact.
    """

    pytree_data_fields = ("potentials",)
    pytree_aux_fields = ("layers",)

    def __init__(self, shape: tuple[int, int], layers: int, potentials: Any = (0.99, 0.01)) -> None:
        self.layers, self.potentials = check_count("layers", layers), jnp.asarray(potentials, float)
        if len(shape) != 2 or self.potentials.shape != (2,):
            raise InputError("Potts takes a shape (H, W), and two potentials: to agree and to differ")
        super().__init__((), tuple(check_count("shape", side) for side in shape))

    @dist.constraints.dependent_property(is_discrete=True, event_dim=2)
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.integer_interval(0, self.layers - 1), 2)

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "H W"]:
        start_key, sweep_key = jax.random.split(key)
        field = potts.indicators(jax.random.randint(start_key, self.event_shape, 0, self.layers), self.layers)
        coupling = jnp.log(self.potentials[0] / self.potentials[1])
        return potts.gibbs(sweep_key, field, jnp.zeros_like(field), coupling, PRIOR_SWEEPS).argmax(0)

    def _score(self, labels: Int[Array, "H W"]) -> Float[Array, ""]:
        agreeing = potts.agreement(potts.indicators(labels, self.layers))
        counts = jnp.stack([agreeing, potts.agreement(jnp.ones((1, *self.event_shape))) - agreeing])
        score = counts @ jnp.log(self.potentials) - labels.size * jnp.log(self.layers)
        return jnp.where(self.support(labels), score, -jnp.inf)


class StatePaths(EventDistribution):
    """Independent stationary paths, (T, *paths, n), each with the dynamics of its layer."""

    pytree_data_fields = ("dynamics", "layer")

    def __init__(self, dynamics: Dynamics, layer: Int[ArrayLike, "*paths"], num_frames: int) -> None:
        self.dynamics, self.layer = dynamics, jnp.asarray(layer)
        super().__init__((), (num_frames, *self.layer.shape, dynamics.transition.shape[-1]))

    @dist.constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def _draw(self, key: PRNGKeyArray) -> Array:
        # Drawing under every layer's dynamics finds each stationary law once, not once for each path.
        keys, count = jax.random.split(key, self.layer.size), self.event_shape[0]
        every = jax.vmap(lambda dynamics: jax.vmap(lambda key: draw_path(key, dynamics, count))(keys))(
            self.dynamics
        )
        return every[self.layer.ravel(), jnp.arange(len(keys))].swapaxes(0, 1).reshape(self.event_shape)

    def _score(self, states: Array) -> Float[Array, ""]:
        paths = states.reshape(len(states), self.layer.size, -1)
        every = jax.vmap(lambda dynamics: jax.vmap(log_path_density, (None, 1))(dynamics, paths))(
            self.dynamics
        )
        return every[self.layer.ravel(), jnp.arange(self.layer.size)].sum()
