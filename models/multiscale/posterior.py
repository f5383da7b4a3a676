"""The likelihood and the posterior of a `MultiscaleTexture`. docs/multiscale.md says what is exact."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.fft import next_fast_len
from scipy.ndimage import distance_transform_edt

from dtprob.core.tracing import check_key
from dtprob.inference.multiscale import flow as flows
from dtprob.inference.multiscale.mean_field import gather_tiles, in_time, infer, show, variances, without_time
from dtprob.inference.multiscale.sweeps import lone_tile
from dtprob.models.multiscale.drawing import MARGIN, draw_field, shade
from dtprob.models.multiscale.parameters import MultiscaleParameters
from dtprob.models.multiscale.windows import Windows, around_gaps, blend, cut_tiles, pad_to, still_picture
from dtprob.models.shared.streaming import bound
from dtprob.transforms.tone import invert_tone, tone_slope

# The rounds of mean field between frames, and the steps of conjugate gradients under the flow.
ROUNDS = 30
ITERATIONS = 30
# The flow carries known pixels this far into a gap.
REACH = 32
# Three-point Gauss-Hermite quadrature, for moments through the tone curve.
NODES, WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6

Mask = Bool[np.ndarray, "T H W C"]


def log_likelihood(model: MultiscaleParameters, clip: Array, known: Mask) -> Float[Array, ""]:
    field, total = _gaussian(model, jnp.where(known, jnp.nan_to_num(clip) - model.mean, 0)), jnp.zeros(())
    if model.curve is not None:
        total -= jnp.sum(known * jnp.log(tone_slope(model.curve, field)))
    if model.flow is not None:
        field, log_jacobian = flows.innovations(model.flow, estimate(model, field, known))
        total += known.mean() * log_jacobian
    return total + infer(lone_tile(model.tree), cut_tiles([field], [known], model.tree.tile), ROUNDS).bound


def _gaussian(model: MultiscaleParameters, deviations: Any) -> Array:
    return deviations if model.curve is None else invert_tone(model.curve, deviations)


def _windows(model: MultiscaleParameters, known: Mask, whole_runs: bool) -> tuple[Windows, Mask]:
    side = model.tree.tile
    padded = pad_to(known, side, side)
    return around_gaps(padded, pad_to(~known, side, side), side, whole_runs), padded


def estimate(model: MultiscaleParameters, field: Array, known: Mask) -> Float[Array, "T H W C"]:
    """The posterior mean of the Gaussian field. It is linear in the known values."""
    field, tree = jnp.where(known, field, 0), lone_tile(model.tree)
    windows, padded = _windows(model, known, in_time(tree))
    if len(windows.frames):
        values = pad_to(field, *padded.shape[1:3])[windows.pixels()]
        follows = windows.follows() & in_time(tree)
        means = show(
            tree, infer(tree, gather_tiles(values, padded[windows.pixels()], follows), ROUNDS).sources
        )
        field = jnp.where(known, field, blend(windows, means, padded.shape)[tuple(map(slice, known.shape))])
    return field if model.flow is None or known.all() else _carry(model.flow, field, known)


def _carry(flow: flows.Flow, field: Array, known: Mask) -> Array:
    """Bring in what the other frames say, within reach of both a gap and a known pixel."""
    from_known, from_gap = (distance_transform_edt(~mask.any((0, 3))) for mask in (known, ~known))
    near = np.argwhere((from_known < REACH) & (from_gap < REACH))
    box = (slice(None), *map(slice, near.min(0), near.max(0) + 1))
    # A mirrored margin that fades out lets the box close into a torus.
    sizes = known[box].shape[1:3]
    spare = [(MARGIN, 2 * next_fast_len(MARGIN - size // -2, real=True) - size - MARGIN) for size in sizes]
    rows, columns = (
        np.pad(np.ones(size), ends, "linear_ramp") for size, ends in zip(sizes, spare, strict=True)
    )
    widths = ((0, 0), *spare, (0, 0))
    torus = (
        jnp.pad(field[box], widths, "symmetric") * np.sin(np.pi / 2 * np.outer(rows, columns))[..., None] ** 2
    )
    moved = flows.smooth(flow, torus, np.pad(~known[box], widths, "symmetric"), ITERATIONS) - torus
    fade = np.sin(np.pi / 2 * (2 - 2 * from_known[box[1:]] / REACH).clip(0, 1)) ** 2
    return field.at[box].add(moved[:, MARGIN:, MARGIN:][:, : sizes[0], : sizes[1]] * fade[..., None])


def _variance(model: MultiscaleParameters, known: Mask) -> Float[Array, "T H W C"]:
    """The posterior variance of the Gaussian field, given only the frame that each value lies in."""
    tree, (windows, padded) = without_time(lone_tile(model.tree)), _windows(model, known, False)
    masks = np.concatenate(
        [np.zeros((1, tree.tile, tree.tile, known.shape[-1]), bool), padded[windows.pixels()]]
    )
    each = variances(tree, gather_tiles(jnp.zeros(masks.shape), masks, np.zeros(len(masks), bool)))
    prior = each[0] if padded.shape[1:] == each.shape[1:] else each[0].mean((0, 1))
    spread = prior + blend(windows, each[1:] - prior, padded.shape)
    return jnp.where(known, 0, jnp.maximum(spread[tuple(map(slice, known.shape))], 0))


@dataclass(frozen=True, eq=False, repr=False)
class MultiscalePosterior:
    """What `MultiscaleTexture.condition` returns. Known values come back as they were."""

    model: MultiscaleParameters
    frames: Float[np.ndarray, "T H W C"]
    """NaN is missing."""

    @cached_property
    def _known(self) -> Mask:
        return ~np.isnan(self.frames)

    @cached_property
    def _centre(self) -> Array:
        """A flow is learnt from what moves, so the clip keeps its still picture. A core keeps its mean."""
        plain = self.model.flow is None or self.model.is_core
        return self.model.mean if plain else jnp.asarray(still_picture(self.frames))

    @cached_property
    def _field(self) -> Array:
        return _gaussian(self.model, jnp.nan_to_num(self.frames - self._centre))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, variance = estimate(self.model, self._field, self._known), _variance(self.model, self._known)
        points = [shade(self.model, mean + node * jnp.sqrt(variance)) for node in NODES.tolist()]
        weighted = list(zip(WEIGHTS.tolist(), points, strict=True))
        mean = jnp.asarray(sum(weight * point for weight, point in weighted))
        return mean, jnp.sqrt(sum(weight * (point - mean) ** 2 for weight, point in weighted))

    def _fill(self, deviations: Array) -> Array:
        return jnp.where(
            self._known, jnp.nan_to_num(self.frames), bound(self._centre + deviations, self.model.is_core)
        )

    def mean(self) -> Float[Array, "T H W C"]:
        return self._fill(self._moments[0])

    def std(self) -> Float[Array, "T H W C"]:
        """Approximate: given each value's own frame alone. 0 where a value is known."""
        return jnp.where(self._known, 0, self._moments[1])

    def sample(self, key: PRNGKeyArray, *, noise: bool | None = None) -> Float[Array, "T H W C"]:
        """A free draw, plus the estimate of how it differs from the clip (Matheron's rule)."""
        check_key(key)
        noise = self.model.is_core if noise is None else noise
        field_key, noise_key = jax.random.split(key)
        free = draw_field(self.model, field_key, *self.frames.shape[:3])
        grain = jnp.sqrt(self.model.tree.noise_variance) * jax.random.normal(noise_key, free.shape)
        drawn = free + estimate(self.model, self._field - free - grain, self._known)
        return self._fill(shade(self.model, drawn + grain if noise else drawn))
