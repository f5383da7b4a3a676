"""Inference in approximate layers, under any mask: a Kalman smoother for each value of a frame.

Call one value's series in time a column. If the model is `tied`, the columns that have the commonest pattern
of missing frames share their covariances. Any other column costs O(T n^3) for each layer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dtprob.core.tracing import check_key, is_concrete, map_in_turn
from dtprob.inference.layers.pixel_processes import BATCH, Layer, Output
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.evidence import Evidence, whiten
from dtprob.inference.linalg import precise
from dtprob.models.layered.base import Layers, select_layer
from dtprob.models.shared.streaming import bound, finish

# Columns that share their covariances go through in batches of this many.
SHARED_BATCH = 8192

Clip = Float[Array, "T H W C"]
ColumnFunction = Callable[[PRNGKeyArray, Dynamics, Evidence, Array], Array]
"""Of a key, a layer's dynamics, the evidence of a column in units of its noise, and its loadings in those."""


def standardised(model: Layers, tied: bool) -> Layer:
    """Each layer's dynamics, with each column's noise and its loadings in units of that noise."""
    variance = model.noise_variance.reshape(model.layers, -1)
    directions = model.loadings.reshape(model.layers, model.state_dim, -1).mT / jnp.sqrt(variance)[..., None]
    return model.dynamics, Output(directions[:, :1] if tied else directions, variance)


@partial(jax.jit, static_argnums=0)
@precise
def _on_columns(
    function: ColumnFunction, key: PRNGKeyArray, layers: Layer, series: Float[Array, "N T"], known: Array
) -> Array:
    """`known` is (N, T), or (1, T) for all. The result is (K, N, ...)."""
    keys, one_mask = jax.random.split(key, len(series)), len(known) == 1

    def layer(dynamics: Dynamics, output: Output) -> Array:
        one_direction = len(output.direction) == 1

        def column(key: PRNGKeyArray, values: Array, seen: Array | None, direction: Array | None) -> Array:
            seen, direction = (
                known[0] if seen is None else seen,
                output.direction[0] if direction is None else direction,
            )
            evidence = whiten(values[:, None], direction[:, None], jnp.ones(1), seen[:, None])
            return function(key, dynamics, evidence, direction)

        varying = None if one_mask else known, None if one_direction else output.direction
        values, shared = series / jnp.sqrt(output.noise_variance)[:, None], one_mask and one_direction
        # Equal batches leave no remainder, which would be compiled again.
        batches = -(len(series) // -(SHARED_BATCH if shared else BATCH))
        size = -(len(series) // -batches)
        rows = jax.tree.map(lambda a: a[np.arange(batches * size) % len(a)], (keys, values, *varying))
        return map_in_turn(column, *rows, batch_size=size)[: len(series)]

    return map_in_turn(layer, *layers)


def _each_layer(function: ColumnFunction, key: PRNGKeyArray, model: Layers, tied: bool, clip: Clip) -> Array:
    """The function's result for each layer and column, as (K, ..., H, W, C)."""
    (dynamics, output), series = standardised(model, tied), (clip - model.mean).reshape(len(clip), -1).T
    known = ~(np if is_concrete(clip) else jnp).isnan(clip).reshape(len(clip), -1).T
    groups: list[tuple[Any, Any]] = [(np.arange(len(known)), known)]
    if is_concrete(clip):
        packed = np.ascontiguousarray(np.packbits(known, axis=1))
        _, first, counts = np.unique(
            packed.view(f"V{packed.shape[1]}"), return_index=True, return_counts=True
        )
        common = known[first[counts.argmax()]]
        usual = (known == common).all(1)
        groups = [(np.flatnonzero(usual), common[None]), (np.flatnonzero(~usual), known[~usual])]
    parts = []
    for number, (members, mask) in enumerate(group for group in groups if len(group[0])):
        chosen = Output(
            output.direction if tied else output.direction[:, members], output.noise_variance[:, members]
        )
        parts.append(
            _on_columns(function, jax.random.fold_in(key, number), (dynamics, chosen), series[members], mask)
        )
    order = np.argsort(np.concatenate([members for members, _ in groups]))
    results = parts[0] if len(parts) == 1 else jnp.concatenate(parts, 1)[:, order]
    return jnp.moveaxis(results, 1, -1).reshape(model.layers, *results.shape[2:], *model.frame_shape)


def _log_likelihood(_: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, __: Array) -> Array:
    return kalman.log_likelihood(dynamics, evidence)


def _path(key: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, _: Array) -> Array:
    return kalman.sample_states(key, dynamics, evidence)


def _signal_moments(_: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, direction: Array) -> Array:
    smoothed = kalman.smooth_states(dynamics, evidence)
    return jnp.stack([smoothed.means @ direction, smoothed.covariances @ direction @ direction])


def log_likelihoods(model: Layers, tied: bool, clip: Clip) -> Float[Array, "K H W C"]:
    """The log density of each column's known values under each layer."""
    scores = _each_layer(_log_likelihood, jax.random.key(0), model, tied, clip)
    return scores - (~jnp.isnan(clip)).sum(0) * jnp.log(model.noise_variance) / 2


def draw_states(
    key: PRNGKeyArray, model: Layers, tied: bool, labels: Int[Array, "H W"], clip: Clip
) -> Float[Array, "T H W C n"]:
    """A draw of every column's states, given the clip and the labels."""
    return jnp.moveaxis(select_layer(_each_layer(_path, key, model, tied, clip), labels), 1, -1)


@dataclass(frozen=True, eq=False, repr=False)
class ColumnPosterior:
    """What `ApproximateLayeredTexture.condition` returns. Known values come back as they were."""

    model: Layers
    tied: bool
    labels: Int[Array, "H W"]
    clip: Clip
    """NaN is missing."""

    @cached_property
    def _noise_variance(self) -> Array:
        return select_layer(self.model.noise_variance, self.labels)

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance of C x, in units of the noise."""
        return select_layer(
            _each_layer(_signal_moments, jax.random.key(0), self.model, self.tied, self.clip), self.labels
        )

    def mean(self) -> Clip:
        signal = self.model.mean + jnp.sqrt(self._noise_variance) * self._moments[0]
        return jnp.where(jnp.isnan(self.clip), bound(signal, self.model.is_core), self.clip)

    def std(self) -> Clip:
        """It includes the pixel noise, and is 0 where a value is known."""
        return jnp.where(jnp.isnan(self.clip), jnp.sqrt(self._noise_variance * (1 + self._moments[1])), 0)

    def sample(self, key: PRNGKeyArray, *, noise: bool = True) -> Clip:
        """A joint draw. With `noise` it has the spread of `std`."""
        check_key(key)
        path_key, noise_key = jax.random.split(key)
        signal = self.model.render(
            self.labels, draw_states(path_key, self.model, self.tied, self.labels, self.clip)
        )
        frames = finish(signal, noise_key, np.uint32(0), self._noise_variance, noise, self.model.is_core)
        return jnp.where(jnp.isnan(self.clip), frames, self.clip)
