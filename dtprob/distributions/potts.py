"""`Potts`: labels on a grid that tend to agree with their neighbours.

A *place* is one point of the grid, such as a pixel, and z_i is the label at place i. The labels are counted
as `layers`, after the layered texture in which each stands for a layer of the scene.

The base class handles batches. It maps `_score` (the log density) and `_draw` over them, so those are written
for one grid, and `_ranks` tells it how many axes each array has without a batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.errors import InputError
from dtprob.core.tracing import as_log_weights, as_parameter, is_concrete, least, with_rank
from dtprob.distributions.batched import LabelDistribution
from dtprob.inference.discrete import potts
from dtprob.inference.discrete.label_fields import check_edges

# A draw starts from independent labels, and takes this many Gibbs sweeps.
DRAW_SWEEPS = 100


class Potts(LabelDistribution):
    """Labels on a grid that tend to agree with their eight neighbours, and in a clip with two more in time.

        p(z) is proportional to the product of softmax(logits)[z_i] over the places, and of `potentials[0]`
        over the neighbouring pairs that agree, and `potentials[1]` over those that do not.

    **`log_prob` is unnormalised**: it lacks the partition function. It is valid for inferring labels, but not
    for learning the potentials or the logits, or for comparing numbers of layers. `sample` is approximate
    too: 100 Gibbs sweeps from independent labels, which under strong potentials give patches, where the exact
    law would nearly always give one label everywhere. With potentials of (1, 1) and no bonds the labels are
    independent, and both are exact. Leading axes of the arrays broadcast as the batch shape.

    Args:
        shape: (H, W) or (T, H, W).
        layers: K, the number of labels.
        potentials: (..., 2), the factors for a pair of neighbours that agree, and for one that differs.
        logits: (..., *shape, K), what each place prefers by itself; -inf rules a label out.
        bonds: (..., 4, H, W) or (..., 5, T, H, W): a further term in log p(z) for each pair that agrees.
            Its rows are the pairs from each place to the right, down-left, down, down-right, and to
            the next frame. In `logits` and `bonds`, any axis of the grid may have length 1.
    """

    pytree_data_fields = ("potentials", "logits", "bonds")

    def __init__(
        self,
        shape: tuple[int, ...],
        layers: int,
        potentials: ArrayLike | tuple[float, float] = (0.99, 0.01),
        *,
        logits: ArrayLike | None = None,
        bonds: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._num_labels = check_count("layers", layers)
        self.potentials = as_parameter("potentials", potentials)
        if np.ndim(shape) != 1 or len(shape) not in (2, 3) or self.potentials.shape[-1:] != (2,):
            raise InputError(
                "Potts takes a shape (H, W) or (T, H, W), and two potentials: to agree and to differ"
            )
        if is_concrete(self.potentials) and not least(self.potentials) > 0:
            raise InputError("both potentials must be above 0")
        grid = tuple(check_count("shape", side) for side in shape)
        self.logits = None if logits is None else with_rank(as_log_weights("logits", logits), len(grid) + 1)
        self.bonds = None if bonds is None else as_parameter("bonds", bonds)
        if self.logits is not None:
            given = self.logits.shape
            # The grid's sides are compared from the last one back, which skips K and any batch axes.
            side_pairs = zip(given[-2::-1], grid[::-1], strict=False)
            if given[-1:] != (layers,) or any(side not in (1, wanted) for side, wanted in side_pairs):
                raise InputError(f"logits has shape {given}, which does not broadcast to {(*grid, layers)}")
        if self.bonds is not None:
            check_edges("bonds", self.bonds.shape[-len(grid) - 1 :], grid)
        super().__init__(grid, validate_args)

    @property
    def layers(self) -> int:
        return self._num_labels

    @property
    def coupling(self) -> Array:
        """The nats that a pair gains by agreeing, bonds included, as `inference.potts_sweep` takes them."""
        shared = jnp.log(self.potentials[..., 0] / self.potentials[..., 1])
        return shared if self.bonds is None else shared[..., *[None] * (self.event_dim + 1)] + self.bonds

    def _ranks(self) -> dict[str, Any]:
        return {"potentials": 1, "logits": self.event_dim + 1, "bonds": self.event_dim + 1}

    def _log_preferences(self) -> Float[Array, "*grid K"]:
        """Return each place's normalised log probabilities, before its neighbours are considered."""
        logits = jnp.zeros(self.layers) if self.logits is None else self.logits
        return jnp.broadcast_to(jax.nn.log_softmax(logits), (*self.event_shape, self.layers))

    def _draw(self, key: PRNGKeyArray) -> Int[Array, "*grid"]:
        start_key, sweep_key = jax.random.split(key)
        if self.logits is None:
            start = jax.random.randint(start_key, self.event_shape, 0, self.layers)
            scores = jnp.zeros((self.layers, *self.event_shape))
        else:
            start = jax.random.categorical(start_key, self._log_preferences())
            scores = jnp.moveaxis(self._log_preferences(), -1, 0)
        # The sweeps take a coupling for each neighbour of each place, and one-hot labels with K first.
        coupling = potts.from_edges(self.coupling, self.event_shape)
        one_hot = potts.indicators(start, self.layers)
        return potts.gibbs(sweep_key, one_hot, scores, coupling, DRAW_SWEEPS).argmax(0)

    def _score(self, labels: Array) -> Float[Array, ""]:
        chosen = labels.astype(jnp.int32)
        one_hot = potts.indicators(chosen, self.layers)
        # `agreement` counts the pairs that agree, or sums their couplings. Under a single label all pairs do.
        pairs = potts.agreement(jnp.ones((1, *self.event_shape)))
        agreeing = potts.agreement(one_hot)
        score = agreeing * jnp.log(self.potentials[0]) + (pairs - agreeing) * jnp.log(self.potentials[1])
        # A label that is out of range is clipped here, and gets -inf in the last line.
        score += jnp.take_along_axis(self._log_preferences(), chosen[..., None], -1, mode="clip").sum()
        if self.bonds is not None:
            score += potts.agreement(one_hot, potts.from_edges(self.bonds, self.event_shape))
        return jnp.where(self.support(labels), score, -jnp.inf)
