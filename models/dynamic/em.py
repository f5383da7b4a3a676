"""Fitting a dynamic texture by expectation maximisation (EM), from clips that may have missing values.

The EM step itself is in `inference.lds.lds_em`. It works on "tiles": groups of a frame's values that are
missing in the same frames, and so share the matrices of their regression on the states. There are G tiles,
each padded to M values. This module puts the clips and a starting model into that form, runs EM, and turns
the result back into pictures, which are (H, W, C) arrays.

The clips have T frames of N values in all, where a value is one channel of one pixel. The model has n states,
and its "fields" are the keywords of its constructor. A value's "coefficients" are its mean and its n
loadings. Under the optional prior, EM keeps their posterior covariance, the "spread".
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import float_type, is_sharded, namespace
from dtprob.inference.iteration import Stopping, maximise
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.autoregression import RIDGE, DynamicsPrior
from dtprob.inference.lds.dynamics import Dynamics, stationary_covariance
from dtprob.inference.lds.emission_em import MEAN_PRECISION, Emission
from dtprob.inference.lds.tiles import SingleTile, Tiling, tile_columns
from dtprob.models.dynamic.response import TrainingInputs
from dtprob.models.dynamic.spread import LoadingSpread
from dtprob.models.shared.components import palette_of
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import as_floats, check_something_observed, has_missing
from dtprob.models.shared.sharding import shard_like
from dtprob.transforms.harmonic import fill_harmonic
from dtprob.transforms.leveller import Leveller, leveller_for_power
from dtprob.transforms.palette import Palette

# For the memory checks: an iteration holds about this many copies of the clips, and of each n x n matrix.
COPIES_IN_MEMORY = 6
# The loadings' posterior standard deviation at the start, in units of the noise's. It is small, so that the
# first E step treats the starting loadings as almost certain.
INITIAL_SPREAD = 1e-3
# The leveller assumes that the states explain at least this share of the variance, however large the noise.
MIN_SIGNAL_SHARE = 0.1


class Training(NamedTuple):
    """The clips of a fit, laid end to end in time, with each frame flattened to N values."""

    deviations: Float[np.ndarray, "T N"]
    """The values minus `centre`, and zero where they are missing."""
    centre: Float[np.ndarray, "N"]
    """Each value's mean over the frames in which it was observed."""
    tiling: Tiling | SingleTile
    """The grouping of the values into tiles. Its `observed`, (G, T), marks the frames in which each tile was
    observed, and its `used`, (G, M), is False for padding. `split` turns (rows, N) into (G, rows, M), and
    `join` turns that back."""
    lengths: tuple[int, ...]
    """The number of frames in each clip."""
    frame_shape: tuple[int, ...]
    inputs: TrainingInputs | None = None

    def filled_clips(self) -> list[np.ndarray]:
        """Return the clips with each value's mean in its gaps, so that the closed form can give a start."""
        frames = (self.deviations + self.centre).reshape(-1, *self.frame_shape)
        return namespace(frames).split(frames, np.cumsum(self.lengths)[:-1])

    def palette(self) -> Palette | None:
        """Fit the palette, which matches each pixel's colours in a draw to those that were observed there.

        Return None if some value was never observed.
        """
        observed = self.tiling.observed
        if observed.all():
            return palette_of(self.filled_clips())
        if not observed.any(1).all():
            return None
        # Each value's observations are repeated evenly to make up T frames, which keeps their distribution.
        num_frames = observed.shape[1]
        observed_times_first = np.argsort(~observed, axis=1, kind="stable")
        times_seen = observed.sum(1, keepdims=True)
        picks = np.arange(num_frames) * times_seen // num_frames  # T even steps from 0 to times_seen - 1
        times = np.take_along_axis(observed_times_first, picks, 1)[..., None]
        resampled = np.take_along_axis(self.tiling.split(self.deviations), times, 1)
        values = self.tiling.join(resampled) + self.centre
        return palette_of([values.reshape(-1, *self.frame_shape)])

    def leveller(self, fields: dict[str, Any]) -> Leveller:
        """Make a leveller that gives the draws of the model with these fields the contrast of the clips.

        A leveller is a gain on each frame's deviation from the mean. It is needed because EM and its prior
        optimise prediction, and leave the stationary variance too low or too high.
        """
        loadings = fields["loadings"].reshape(len(fields["transition"]), -1)
        n, frame_values = loadings.shape
        mean_times_seen = np.sum(self.tiling.observed.sum(1) * self.tiling.used.sum(1)) / frame_values
        # Each power is a variance that is summed over the values of one frame.
        total_power = float(_sum_of_squares(self.deviations).sum()) / mean_times_seen
        noise_power = float(fields["noise_variance"].mean()) * frame_values
        signal_power = max(total_power - noise_power, MIN_SIGNAL_SHARE * total_power)
        covariance = stationary_covariance(Dynamics(fields["transition"], fields["process_factor"]))
        state_covariance = np.asarray(covariance)[:n, :n]  # the rest is for the earlier states, if lags > 1
        return leveller_for_power(np.asarray(loadings @ loadings.T), state_covariance, signal_power)


def _sum_of_squares(values: Float[np.ndarray, "... T M"]) -> Float[np.ndarray, "... M"]:
    """Sum the squares over time: in float64 on the host, or in their own type if the values are sharded."""
    if is_sharded(values):
        return (values**2).sum(-2)
    return np.einsum("...tm,...tm->...m", values, values, dtype=np.float64)


def prepare(clips: Sequence[np.ndarray], inputs: TrainingInputs | None = None) -> Training:
    """Join and centre the clips, and group their values into tiles. NaN marks a missing value."""
    check_memory(
        "EM", COPIES_IN_MEMORY * float_type().itemsize * sum(clip.size for clip in clips), SMALLER_CLIP_ADVICE
    )
    lengths, frame_shape = tuple(map(len, clips)), clips[0].shape[1:]
    values = namespace(clips[0]).concatenate([as_floats(clip).reshape(len(clip), -1) for clip in clips])
    if not has_missing(list(clips)):
        centre = values.mean(0, dtype=float).astype(values.dtype)
        num_frames, frame_values = values.shape
        tile = SingleTile(used=np.ones((1, frame_values), bool), observed=np.ones((1, num_frames), bool))
        return Training(values - centre, centre, tile, lengths, frame_shape, inputs)
    check_something_observed(values)
    observed = ~np.isnan(values)
    centre = (values.sum(0, np.float64, where=observed) / observed.sum(0).clip(1)).astype(values.dtype)
    deviations = np.where(observed, values - centre, 0)
    return Training(deviations, centre, tile_columns(observed), lengths, frame_shape, inputs)


def em_problem(
    training: Training, start: dict[str, Any], fixed: frozenset[str], shared_noise: bool, with_prior: bool
) -> tuple[lds_em.Data, tuple[Dynamics, Emission], lds_em.EMOptions]:
    """Return the data, the starting parameters and the options for `lds_em.em_step`.

    `start` holds the fields of the starting model, and `fixed` names those that EM must not change.
    """
    tiling, n = training.tiling, len(start["transition"])
    num_matrices = len(tiling.used) + len(training.deviations)  # one for each tile, and one for each frame
    needed = COPIES_IN_MEMORY * FLOAT32_BYTES * (training.deviations.size + num_matrices * (n + 1) ** 2)
    check_memory(
        f"EM with {n} states and {len(tiling.used)} patterns of missing values", needed, SMALLER_CLIP_ADVICE
    )
    values = tiling.split(training.deviations)
    xp = namespace(training.deviations)  # jax.numpy if the clips are sharded over devices, or else NumPy

    noise = xp.broadcast_to(start["noise_variance"], training.frame_shape).reshape(1, -1)
    if shared_noise and "noise_variance" not in fixed:
        noise = xp.full_like(noise, noise.mean())
    mean, loadings = (xp.asarray(start[name]).reshape(-1, noise.size) for name in ("mean", "loadings"))
    coefficients = xp.concatenate([mean - training.centre, loadings])
    # The slots that pad a tile get a noise variance of 1 in place of 0, since EM divides by it.
    tiled_noise = tiling.split(noise)[:, 0] + ~tiling.used
    emission = Emission(_placed_like(values, tiling.split(coefficients)), _placed_like(values, tiled_noise))
    if with_prior:
        emission = _with_loading_prior(emission, coefficients, noise, fixed)
    dynamics = Dynamics(
        _on_device(_starting_transition(start, training.inputs)),
        _on_device(_starting_process_factor(start, fixed)),
    )

    # The floor on the noise variance must admit the start, or the first step could lower the objective.
    noise_floor = min(NOISE_FLOOR, float(noise.min()))
    same_mask_in_all_frames = bool((tiling.observed == tiling.observed[:, :1]).all())
    options = lds_em.EMOptions(training.lengths, fixed, shared_noise, noise_floor, same_mask_in_all_frames)
    return _em_data(training, values), (dynamics, emission), options


def _on_device(array: ArrayLike) -> jax.Array:
    """Convert an array without an axis of pixels to JAX floats. It is not sharded."""
    return jax.device_put(np.asarray(array, float_type()))


def _placed_like(values: np.ndarray, array: np.ndarray) -> jax.Array:
    """Convert an array whose last axis is a tile's values to JAX floats, sharded as `values` are."""
    return shard_like(values, array.astype(float_type(), copy=False), -1)


def _em_data(training: Training, values: Float[np.ndarray, "G T M"]) -> lds_em.Data:
    """Move the tiled `values` to the device, with their masks, their sums of squares and any inputs."""
    data = lds_em.Data(
        _placed_like(values, values),
        _on_device(training.tiling.observed),
        _placed_like(values, training.tiling.used),
        _placed_like(values, _sum_of_squares(values)),
    )
    if training.inputs is None:
        return data
    sequences, response = training.inputs
    inputs = _on_device(np.concatenate(sequences))
    return data._replace(inputs=inputs, persistence=_on_device(response.persistence))


def _with_loading_prior(
    emission: Emission,
    coefficients: Float[np.ndarray, "n+1 N"],
    noise: Float[np.ndarray, "1 N"],
    fixed: frozenset[str],
) -> Emission:
    """Add the starting values of the prior on the mean and the loadings, and of their posterior spread.

    Each state's prior precision starts as the inverse of its loadings' mean square, in units of the noise.
    """
    num_tiles, n = len(emission.coefficients), len(coefficients) - 1
    is_free = np.array(["mean" not in fixed] + ["loadings" not in fixed] * n)
    # The expected square of a coefficient is that of its posterior mean, plus its posterior variance.
    precision = 1 / (np.asarray((coefficients**2 / noise).mean(1)) + INITIAL_SPREAD**2)
    precision[0] = MEAN_PRECISION  # the first coefficient is the mean, whose prior is almost flat
    # A value with noise variance r has the spread r F'F, for its tile's factor F.
    spread_factor = np.tile(np.diag(INITIAL_SPREAD * is_free), (num_tiles, 1, 1))
    return emission._replace(spread_factor=_on_device(spread_factor), precision=_on_device(precision))


def _starting_transition(start: dict[str, Any], inputs: TrainingInputs | None) -> np.ndarray:
    """Return the start's transition. With inputs, their gains follow as further columns, zero by default."""
    transition = start["transition"]
    if inputs is None:
        return transition
    n = len(transition)
    lags = transition.shape[1] // n
    # The state equation has an (n, inputs) matrix of gains for the present input and for each lagged one.
    no_gains = np.zeros((n, (lags + 1) * len(inputs.response.mean)))
    return np.hstack([transition, start["response"].gains if start.get("response") else no_gains])


def _starting_process_factor(start: dict[str, Any], fixed: frozenset[str]) -> np.ndarray:
    """Return the start's factor B of the process noise covariance B B'.

    EM cannot change the transition in a direction that has no process noise. So unless B is fixed, it is made
    square and of full rank, by adding the small share RIDGE of the mean variance (or of 1 / n, if B is zero)
    to the diagonal of B B'.
    """
    n = len(start["transition"])
    factor: np.ndarray = np.asarray(start["process_factor"], np.float64)
    if factor.shape != (n, n) or np.linalg.matrix_rank(factor, rtol=RIDGE) < n:
        if "process_factor" not in fixed:
            covariance = factor @ factor.T
            factor = np.linalg.cholesky(covariance + RIDGE * (np.trace(covariance) or 1) / n * np.eye(n))
        elif "transition" not in fixed and np.linalg.matrix_rank(factor) < n:
            raise InputError("EM cannot move a transition under singular process noise; fix both or neither")
    return factor


def fit_em(
    training: Training,
    start: dict[str, Any],
    *,
    fixed: frozenset[str],
    shared_noise: bool,
    with_prior: bool,
    dynamics_prior: DynamicsPrior | None,
    stopping: Stopping,
) -> dict[str, Any]:
    """Run EM from the fields in `start`, and return the fields of the fitted `DynamicTexture`.

    `with_prior` turns on both the prior on the loadings and `dynamics_prior`. The tolerance in `stopping` is
    in nats for each observed value.
    """
    data, parameters, options = em_problem(training, start, fixed, shared_noise, with_prior)
    tiling, shape = training.tiling, training.frame_shape
    times_seen = tiling.observed.sum(1, keepdims=True) * tiling.used  # (G, M)
    step = partial(lds_em.em_step, data, dynamics_prior if with_prior else None, settings=options)
    stopping = stopping._replace(tolerance=stopping.tolerance * times_seen.sum())
    try:
        dynamics, emission = maximise(step, parameters, stopping)
    except FloatingPointError:
        raise InputError("EM cannot start: the first model gives these frames no finite density") from None

    def as_pictures(tiles: Any) -> np.ndarray:
        """Turn (G, rows, M) tiles, in NumPy or JAX, into (rows, H, W, C) pictures."""
        return tiling.join(tiles).reshape(-1, *shape)

    def as_picture(tiles: Array | np.ndarray) -> np.ndarray:
        """Turn (G, M) tiles into one (H, W, C) picture."""
        return as_pictures(tiles[:, None])[0]

    coefficients, noise = as_pictures(emission.coefficients), as_picture(emission.noise_variance)
    fields = dynamics._asdict() | {
        "mean": coefficients[0] + training.centre.reshape(shape),
        "loadings": coefficients[1:],
        "noise_variance": noise,
    }
    if training.inputs is not None:
        fields |= training.inputs.fields(dynamics.transition)  # splits the inputs' gains off the transition
    unseen = as_picture(times_seen) == 0
    if unseen.any() and not fixed >= {"mean", "loadings"}:
        variance = np.asarray(data.squares) / times_seen.clip(1)  # each value's variance over time
        _interpolate_unseen(fields, as_picture(variance), unseen)
    elif shared_noise:
        fields["noise_variance"] = noise.min()  # all values have the same variance, so one number will do
    if emission.spread_factor is not None:
        # The model stores one factor of the spread for each group of values, and each tile is a group. Values
        # that were never observed get a further group, with a factor of zero, because their noise variance
        # already holds all their uncertainty.
        num_tiles = len(times_seen)
        tile_of_value = as_picture(np.broadcast_to(np.arange(num_tiles)[:, None], times_seen.shape))
        factor = np.pad(emission.spread_factor, ((0, 1), (0, 0), (0, 0)))
        group = np.where(unseen, num_tiles, tile_of_value).astype(factor.dtype)
        fields["spread"] = LoadingSpread(shard_like(noise, group, 0), jax.device_put(factor))
    return fields | {name: start[name] for name in fixed}


def _interpolate_unseen(
    fields: dict[str, Any], variance: Float[np.ndarray, "H W C"], unseen: Bool[np.ndarray, "H W C"]
) -> None:
    """Fill in `fields`, in place, at the values that were never observed, and tell the user.

    Their mean and loadings are interpolated from their surroundings, by solving Laplace's equation. So is the
    second moment, mean^2 + `variance`, where `variance` is each observed value's variance over time. Their
    noise variance is then second moment - mean^2, which covers the surroundings' variation both in time and
    from place to place.
    """
    if unseen.all((0, 1)).any():
        raise InputError("one colour channel is missing everywhere; fit the others as a grey clip")
    for channel, hole in enumerate(np.moveaxis(unseen, -1, 0)):
        if hole.any():
            mean = fields["mean"][..., channel].astype(np.float64)
            known = np.stack([mean, mean**2 + variance[..., channel], *fields["loadings"][..., channel]])
            mean, second_moment, *loadings = fill_harmonic(known, hole)
            fields["mean"][..., channel], fields["loadings"][..., channel] = mean, loadings
            fields["noise_variance"][hole, channel] = (second_moment - mean**2)[hole].clip(NOISE_FLOOR)
    notify(
        f"{unseen.any(-1).sum()} of the pixels are missing in every frame; they are filled smoothly from "
        "their neighbours, with wide uncertainty"
    )
