"""Inference in the approximate layered model when any values may be missing.

A *column* is the time series of one channel of one pixel, and a clip has N = H W C columns of T frames. Each
pixel has a label that gives it to one of K layers. A column is then y_t = mean + C x_t + noise of variance r,
where its own n states x follow that layer's dynamics. "In units of the noise" means divided by sqrt(r).

Given the labels the columns are independent, so each gets its own Kalman smoother, at a cost of O(T n^3) for
each layer. The smoother's covariances depend only on the loadings C, in units of the noise, and on which
frames are missing. A model is `tied` if those loadings are the same for all columns of a layer. Then all
columns with the commonest pattern of missing frames share their covariances.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dtprob.core.tracing import check_key, is_concrete, map_in_turn
from dtprob.inference.layers.pixel_processes import BATCH, Layer, Output
from dtprob.inference.lds import kalman
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.evidence import Evidence, whiten
from dtprob.inference.linalg import at_full_precision
from dtprob.models.layered.base import Layers, select_layer
from dtprob.models.shared.streaming import bound, finish

# Columns that share their covariances are smoothed in batches of at most this many. Those with covariances of
# their own need more memory, and go in the smaller BATCH.
SHARED_BATCH = 8192

Clip = Float[Array, "T H W C"]
ColumnFunction = Callable[[PRNGKeyArray, Dynamics, Evidence, Array], Array]
"""A computation on one column. It takes a key, a layer's dynamics, the column's known values as the Kalman
functions take them, and its (n,) loadings in units of the noise. It may ignore the key and the loadings."""


def standardised_layers(model: Layers, tied: bool) -> Layer:
    """Return each layer's dynamics, with each column's noise variance and loadings in units of that noise.

    The result is one (dynamics, output) pair, whose arrays have a first axis for the K layers.
    If the model is `tied`, all columns of a layer have the same such loadings, and only the first is kept.
    """
    variance = model.noise_variance.reshape(model.layers, -1)
    column_loadings = (
        model.loadings.reshape(model.layers, model.state_dim, -1).mT / jnp.sqrt(variance)[..., None]
    )
    return model.dynamics, Output(column_loadings[:, :1] if tied else column_loadings, variance)


@partial(jax.jit, static_argnums=0)
@at_full_precision
def _map_columns(
    function: ColumnFunction,
    key: PRNGKeyArray,
    layers: Layer,
    series: Float[Array, "N T"],
    known: Bool[Array, "#N T"],
) -> Float[Array, "K N ..."]:
    """Apply `function` to each of N centred columns under each layer.

    `known` and the layers' loadings have a row for each column, or one row for all. A single row is kept out
    of the batch, so that whatever depends only on such rows is computed once for the whole batch.
    """
    keys = jax.random.split(key, len(series))
    shares_mask = len(known) == 1

    def on_layer(dynamics: Dynamics, output: Output) -> Array:
        shares_loadings = len(output.scaled_loadings) == 1

        def on_column(key: PRNGKeyArray, values: Array, seen: Array | None, loadings: Array | None) -> Array:
            """Apply `function` to one column. None stands for the row that all columns share."""
            seen = known[0] if seen is None else seen
            loadings = output.scaled_loadings[0] if loadings is None else loadings
            # The column is a system with one value at each step, whose noise now has unit variance.
            evidence = whiten(values[:, None], loadings[:, None], jnp.ones(1), seen[:, None])
            return function(key, dynamics, evidence, loadings)

        values = series / jnp.sqrt(output.noise_variance)[:, None]
        masks = None if shares_mask else known
        column_loadings = None if shares_loadings else output.scaled_loadings
        # Columns are repeated to fill batches of equal size, since a remainder would be compiled separately.
        largest_batch = SHARED_BATCH if shares_mask and shares_loadings else BATCH
        num_batches = math.ceil(len(series) / largest_batch)
        batch_size = math.ceil(len(series) / num_batches)
        rows = np.arange(num_batches * batch_size) % len(series)
        padded = jax.tree.map(lambda array: array[rows], (keys, values, masks, column_loadings))
        return map_in_turn(on_column, *padded, batch_size=batch_size)[: len(series)]

    return map_in_turn(on_layer, *layers)


def _group_by_mask(clip: Clip) -> list[tuple[np.ndarray, np.ndarray | Array]]:
    """Split the columns into those with the commonest pattern of missing frames, and the rest.

    Each group that is not empty is returned as its columns' indices and their masks of known frames. The
    common pattern is given once, as (1, T). A traced clip cannot be inspected, so it makes a single group.
    """
    if not is_concrete(clip):
        traced = ~jnp.isnan(clip).reshape(len(clip), -1).T
        return [(np.arange(len(traced)), traced)]
    known = ~np.isnan(clip).reshape(len(clip), -1).T
    # Each mask is packed into one string of bytes, so that `unique` compares whole masks.
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    byte_strings = packed.view(f"V{packed.shape[1]}")
    _, first, counts = np.unique(byte_strings, return_index=True, return_counts=True)
    common = known[first[counts.argmax()]]
    is_common = (known == common).all(1)
    groups = [(np.flatnonzero(is_common), common[None]), (np.flatnonzero(~is_common), known[~is_common])]
    return [(members, masks) for members, masks in groups if len(members)]


def _map_clip(function: ColumnFunction, key: PRNGKeyArray, model: Layers, tied: bool, clip: Clip) -> Array:
    """Apply `function` to every column of a clip under every layer. The result is (K, ..., H, W, C)."""
    dynamics, output = standardised_layers(model, tied)
    series = (clip - model.mean).reshape(len(clip), -1).T
    groups = _group_by_mask(clip)
    parts = []
    for number, (members, known) in enumerate(groups):
        column_loadings = output.scaled_loadings if tied else output.scaled_loadings[:, members]
        layers = dynamics, Output(column_loadings, output.noise_variance[:, members])
        parts.append(_map_columns(function, jax.random.fold_in(key, number), layers, series[members], known))
    # This puts the columns of the groups back in the order of the clip.
    order = np.argsort(np.concatenate([members for members, _ in groups]))
    results = parts[0] if len(parts) == 1 else jnp.concatenate(parts, 1)[:, order]
    return jnp.moveaxis(results, 1, -1).reshape(model.layers, *results.shape[2:], *model.frame_shape)


def _log_likelihood(_: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, __: Array) -> Array:
    return kalman.log_likelihood(dynamics, evidence)


def _sample_path(key: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, _: Array) -> Array:
    return kalman.sample_states(key, dynamics, evidence)


def _signal_moments(_: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, loadings: Array) -> Array:
    """Return the posterior mean and variance of a column's signal C x, as (2, T), in units of its noise."""
    smoothed = kalman.smooth_states(dynamics, evidence)
    return jnp.stack([smoothed.means @ loadings, smoothed.covariances @ loadings @ loadings])


def log_likelihoods(model: Layers, tied: bool, clip: Clip) -> Float[Array, "K H W C"]:
    """Compute the log density of each column's known values under each layer."""
    unused_key = jax.random.key(0)
    scores = _map_clip(_log_likelihood, unused_key, model, tied, clip)
    # The scores are for values in units of their noise, so this adds the log Jacobian of that scaling.
    return scores - (~jnp.isnan(clip)).sum(0) * jnp.log(model.noise_variance) / 2


def draw_states(
    key: PRNGKeyArray, model: Layers, tied: bool, labels: Int[Array, "H W"], clip: Clip
) -> Float[Array, "T H W C n"]:
    """Draw every column's states from their posterior, given the clip and the labels."""
    by_layer = _map_clip(_sample_path, key, model, tied, clip)
    return jnp.moveaxis(select_layer(by_layer, labels), 1, -1)


@dataclass(frozen=True, eq=False, repr=False)
class ColumnPosterior:
    """The posterior over a clip's missing values, which `ApproximateLayeredTexture.condition` returns.

    Known values come back as they were.
    """

    model: Layers
    tied: bool
    labels: Int[Array, "H W"]
    clip: Clip
    """The clip that was conditioned on, with NaN for its missing values."""

    @cached_property
    def _noise_variance(self) -> Array:
        return select_layer(self.model.noise_variance, self.labels)

    @cached_property
    def _moments(self) -> Float[Array, "2 T H W C"]:
        """The posterior mean and variance of the signal C x, in units of the noise."""
        unused_key = jax.random.key(0)
        by_layer = _map_clip(_signal_moments, unused_key, self.model, self.tied, self.clip)
        return select_layer(by_layer, self.labels)

    def mean(self) -> Clip:
        """Return the posterior mean, clipped to [0, 1] unless the model is purely Gaussian (`is_core`)."""
        signal_mean = self._moments[0]
        signal = self.model.mean + jnp.sqrt(self._noise_variance) * signal_mean
        return jnp.where(jnp.isnan(self.clip), bound(signal, self.model.is_core), self.clip)

    def std(self) -> Clip:
        """Return the posterior standard deviation. It includes the pixel noise, and is 0 where known."""
        signal_variance = self._moments[1]
        return jnp.where(jnp.isnan(self.clip), jnp.sqrt(self._noise_variance * (1 + signal_variance)), 0)

    def sample(self, key: PRNGKeyArray, *, noise: bool = True) -> Clip:
        """Draw all the missing values jointly. With `noise`, the draws have the spread of `std`."""
        check_key(key)
        path_key, noise_key = jax.random.split(key)
        states = draw_states(path_key, self.model, self.tied, self.labels, self.clip)
        signal = self.model.render(self.labels, states)
        # `finish` adds the pixel noise if asked, numbering the frames from 0, and clips as `mean` does.
        frames = finish(signal, noise_key, np.uint32(0), self._noise_variance, noise, self.model.is_core)
        return jnp.where(jnp.isnan(self.clip), frames, self.clip)
