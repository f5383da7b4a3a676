"""The likelihood and the posterior of a `MultiscaleTexture`.

The model's frames are a mean plus a Gaussian *field* that has passed through a tone curve. The field comes
from the *tree*, a process on square *tiles* that are each a quadtree. It moves either by the tree's own
dynamics, or by the *flow*, a filter in time on each spatial frequency, which takes frames to wrap round like
a torus. A *core* is a model from `linear()`, which has no curve and does not clip.

Both computations undo the tone curve, and then work on the field, tile by tile. Gaps are filled from
overlapping tiles, called *windows*, and then corrected by the flow from the other frames. docs/multiscale.md
says what is exact.
"""

from dataclasses import dataclass
from functools import cached_property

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

# The rounds of mean-field inference between frames, for a tree that has its own dynamics.
ROUNDS = 30
# The most steps of conjugate gradients with which the flow corrects the gaps.
ITERATIONS = 30
# The flow carries known values this many pixels into a gap.
REACH = 32
# The nodes of three-point Gauss-Hermite quadrature, which takes moments through the tone curve.
QUADRATURE_NODES = np.sqrt(3) * np.array([-1, 0, 1])
# The weights of those nodes.
QUADRATURE_WEIGHTS = np.array([1, 4, 1]) / 6

Mask = Bool[np.ndarray, "T H W C"]
"""True where a value is known."""


def log_likelihood(model: MultiscaleParameters, clip: Array, known: Mask) -> Float[Array, ""]:
    """The log density of a clip's known values, with its tiles taken as independent.

    The tone curve and the flow are changes of variables, so each adds its log Jacobian to the tree's log
    likelihood, which is a lower bound if the tree has dynamics. Gaps are filled before the flow is undone,
    and its Jacobian counts by the share of values that are known.
    """
    field = _gaussian(model, jnp.where(known, jnp.nan_to_num(clip) - model.mean, 0))
    total = jnp.zeros(())
    if model.curve is not None:
        total -= jnp.sum(known * jnp.log(tone_slope(model.curve, field)))
    if model.flow is not None:
        field, log_jacobian = flows.innovations(model.flow, estimate(model, field, known))
        total += known.mean() * log_jacobian
    return total + infer(lone_tile(model.tree), cut_tiles([field], [known], model.tree.tile), ROUNDS).bound


def _gaussian(model: MultiscaleParameters, deviations: Array) -> Array:
    """The Gaussian field behind deviations from the mean. It undoes the tone curve, which `shade` applies."""
    return deviations if model.curve is None else invert_tone(model.curve, deviations)


def _windows(model: MultiscaleParameters, known: Mask, whole_runs: bool) -> tuple[Windows, Mask]:
    """The windows that hold both known and missing values, and the mask padded to at least one tile.

    With `whole_runs`, a position that needs a window in any frame has one in every frame.
    """
    side = model.tree.tile
    padded_known = pad_to(known, side, side)
    return around_gaps(padded_known, pad_to(~known, side, side), side, whole_runs), padded_known


def estimate(model: MultiscaleParameters, field: Array, known: Mask) -> Float[Array, "T H W C"]:
    """The posterior mean of the Gaussian field. It is linear in the known values."""
    field = jnp.where(known, field, 0)
    tree = lone_tile(model.tree)
    windows, padded_known = _windows(model, known, in_time(tree))
    if len(windows.frames):
        values = pad_to(field, *padded_known.shape[1:3])[windows.pixels()]
        follows = windows.follows() & in_time(tree)
        tiles = gather_tiles(values, padded_known[windows.pixels()], follows)
        # Infer the noise that drives each window's tree, and turn its mean into pixels.
        means = show(tree, infer(tree, tiles, ROUNDS).sources)
        field = jnp.where(
            known, field, blend(windows, means, padded_known.shape)[tuple(map(slice, known.shape))]
        )
    return field if model.flow is None or known.all() else _smooth_in_time(model.flow, field, known)


def _smooth_in_time(flow: flows.Flow, field: Array, known: Mask) -> Array:
    """Correct the filled values by what the flow infers from the other frames.

    It works on the box around the pixels within `REACH` of both a gap and a known pixel. The correction
    fades out between half of that distance from the known pixels and all of it.
    """
    from_known, from_gap = (distance_transform_edt(~mask.any((0, 3))) for mask in (known, ~known))
    near = np.argwhere((from_known < REACH) & (from_gap < REACH))
    box = (slice(None), *map(slice, near.min(0), near.max(0) + 1))
    # A mirrored margin that fades out lets the box close into a torus, of an even size that suits the FFT.
    sizes = known[box].shape[1:3]
    torus_sizes = [2 * next_fast_len(MARGIN + (size + 1) // 2, real=True) for size in sizes]
    margins = [(MARGIN, total - size - MARGIN) for size, total in zip(sizes, torus_sizes, strict=True)]
    row_ramp, column_ramp = (
        np.pad(np.ones(size), ends, "linear_ramp") for size, ends in zip(sizes, margins, strict=True)
    )
    widths = ((0, 0), *margins, (0, 0))
    torus = jnp.pad(field[box], widths, "symmetric")
    torus *= np.sin(np.pi / 2 * np.outer(row_ramp, column_ramp))[..., None] ** 2
    correction = flows.smooth(flow, torus, np.pad(~known[box], widths, "symmetric"), ITERATIONS) - torus
    fade = np.sin(np.pi / 2 * (2 - 2 * from_known[box[1:]] / REACH).clip(0, 1)) ** 2
    return field.at[box].add(correction[:, MARGIN:, MARGIN:][:, : sizes[0], : sizes[1]] * fade[..., None])


def _variance(model: MultiscaleParameters, known: Mask) -> Float[Array, "T H W C"]:
    """The posterior variance of the Gaussian field, given only the frame that each value lies in."""
    tree = without_time(lone_tile(model.tree))
    windows, padded_known = _windows(model, known, whole_runs=False)
    # The first mask shows nothing, and so gives the prior variance.
    masks = np.concatenate(
        [np.zeros((1, tree.tile, tree.tile, known.shape[-1]), bool), padded_known[windows.pixels()]]
    )
    window_variances = variances(
        tree, gather_tiles(jnp.zeros(masks.shape), masks, np.zeros(len(masks), bool))
    )
    # A frame of one tile has each pixel's own prior variance. In a larger one, a pixel has no fixed position
    # in a window, so the prior is averaged over the tile.
    prior = (
        window_variances[0]
        if padded_known.shape[1:] == window_variances.shape[1:]
        else window_variances[0].mean((0, 1))
    )
    # Only the reduction is blended, so that a pixel outside all windows keeps the prior variance.
    variance = prior + blend(windows, window_variances[1:] - prior, padded_known.shape)
    return jnp.where(known, 0, jnp.maximum(variance[tuple(map(slice, known.shape))], 0))


@dataclass(frozen=True, eq=False, repr=False)
class MultiscalePosterior:
    """What `MultiscaleTexture.condition` returns. Known values come back as they were."""

    model: MultiscaleParameters
    frames: Float[np.ndarray, "T H W C"]
    """The clip, with NaN where a value is missing."""

    @cached_property
    def _known(self) -> Mask:
        return ~np.isnan(self.frames)

    @cached_property
    def _centre(self) -> Array:
        """What the field deviates from: the clip's own mean over time, or the model's mean colour.

        A flow is learnt only from what moves, so with one the clip supplies its own static picture. A core
        always uses the model's mean.
        """
        uses_model_mean = self.model.flow is None or self.model.is_core
        return self.model.mean if uses_model_mean else jnp.asarray(still_picture(self.frames))

    @cached_property
    def _field(self) -> Array:
        return _gaussian(self.model, jnp.nan_to_num(self.frames - self._centre))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of frames - centre, by quadrature through the curve."""
        mean = estimate(self.model, self._field, self._known)
        variance = _variance(self.model, self._known)
        points = [shade(self.model, mean + node * jnp.sqrt(variance)) for node in QUADRATURE_NODES.tolist()]
        weighted = list(zip(QUADRATURE_WEIGHTS.tolist(), points, strict=True))
        mean = jnp.asarray(sum(weight * point for weight, point in weighted))
        return mean, jnp.sqrt(sum(weight * (point - mean) ** 2 for weight, point in weighted))

    def _fill(self, deviations: Array) -> Array:
        """The clip, with its gaps filled from these deviations. Only a core does not clip the fill."""
        return jnp.where(
            self._known, jnp.nan_to_num(self.frames), bound(self._centre + deviations, self.model.is_core)
        )

    def mean(self) -> Float[Array, "T H W C"]:
        """The clip, with each missing value replaced by its posterior mean."""
        return self._fill(self._moments[0])

    def std(self) -> Float[Array, "T H W C"]:
        """Each value's approximate standard deviation, given its own frame alone. It is 0 if it is known."""
        return jnp.where(self._known, 0, self._moments[1])

    def sample(self, key: PRNGKeyArray, *, noise: bool | None = None) -> Float[Array, "T H W C"]:
        """Draw the missing values from their posterior.

        By Matheron's rule, this is a draw from the prior plus the estimate of how the clip differs from it.
        `noise` adds the pixels' white noise to the filled values. By default only a core adds it.
        """
        check_key(key)
        noise = self.model.is_core if noise is None else noise
        field_key, noise_key = jax.random.split(key)
        prior_draw = draw_field(self.model, field_key, *self.frames.shape[:3])
        pixel_noise = jnp.sqrt(self.model.tree.noise_variance) * jax.random.normal(
            noise_key, prior_draw.shape
        )
        drawn = prior_draw + estimate(self.model, self._field - prior_draw - pixel_noise, self._known)
        return self._fill(shade(self.model, drawn + pixel_noise if noise else drawn))
