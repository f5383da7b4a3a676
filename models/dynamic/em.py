"""Fitting by EM: the way from clips and a start to the arrays of `inference.lds_em`, and back."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from dtprob.core.checks import check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.tracing import float_type, is_sharded, namespace
from dtprob.inference.iteration import Stopping, maximise
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.autoregression import RIDGE, Shrinkage
from dtprob.inference.lds.dynamics import Dynamics, stationary_covariance
from dtprob.inference.lds.emission_em import MEAN_PRECISION, Emission
from dtprob.inference.lds.tiles import SingleTile, Tiling, tile_columns
from dtprob.models.dynamic.response import TrainingInputs
from dtprob.models.dynamic.spread import LoadingSpread
from dtprob.models.shared.components import palette_of
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER
from dtprob.models.shared.observations import as_floats, check_something_observed, has_missing
from dtprob.models.shared.sharding import shard_like
from dtprob.transforms.harmonic import fill_harmonic
from dtprob.transforms.leveller import Leveller, gain_leveller
from dtprob.transforms.palette import Palette

# An iteration holds about this many copies of the clip, and of each tile's n x n matrix.
COPIES = 6
# The first E step is told that the loadings are all but certain.
START_SPREAD = 1e-3
# The states are taken to hold at least this share of the variance, however large the noise comes out.
LEAST_SIGNAL = 0.1


class Training(NamedTuple):
    """Clips laid end to end, as (T, N) deviations from each value's observed mean."""

    deviations: np.ndarray
    """Zero where missing."""
    centre: np.ndarray
    tiling: Tiling | SingleTile
    lengths: tuple[int, ...]
    frame_shape: tuple[int, ...]
    inputs: TrainingInputs | None = None

    def filled_clips(self) -> list[np.ndarray]:
        """The clips with each value's mean in its gaps, for the closed-form start."""
        frames = (self.deviations + self.centre).reshape(-1, *self.frame_shape)
        return namespace(frames).split(frames, np.cumsum(self.lengths)[:-1])

    def palette(self) -> Palette | None:
        """The palette of the observed colours. There is none if some value was never observed."""
        observed = self.tiling.observed
        if observed.all():
            return palette_of(self.filled_clips())
        if not observed.any(1).all():
            return None
        # Each gap is filled with frames in which the value was seen, which keeps its distribution.
        seen_first = np.argsort(~observed, axis=1, kind="stable")
        picks = np.arange(observed.shape[1]) * observed.sum(1, keepdims=True) // observed.shape[1]
        times = np.take_along_axis(seen_first, picks, 1)[..., None]
        values = (
            self.tiling.join(np.take_along_axis(self.tiling.split(self.deviations), times, 1)) + self.centre
        )
        return palette_of([values.reshape(-1, *self.frame_shape)])

    def leveller(self, fields: dict[str, Any]) -> Leveller:
        """One that brings a fitted model's draws to the contrast of the clips.

        EM and its prior aim at prediction, and leave the stationary variance too low or too high.
        """
        loadings = fields["loadings"].reshape(len(fields["transition"]), -1)
        n, dynamics = len(loadings), Dynamics(fields["transition"], fields["process_factor"])
        seen = np.sum(self.tiling.observed.sum(1) * self.tiling.used.sum(1)) / loadings.shape[1]
        total = float(_squares(self.deviations).sum()) / seen
        signal = max(total - float(fields["noise_variance"].mean()) * loadings.shape[1], LEAST_SIGNAL * total)
        return gain_leveller(
            np.asarray(loadings @ loadings.T), np.asarray(stationary_covariance(dynamics))[:n, :n], signal
        )


def _squares(values: Any) -> Any:
    """Summed over time, in float64 where that is at hand."""
    if is_sharded(values):
        return (values**2).sum(-2)
    return np.einsum("...tm,...tm->...m", values, values, dtype=np.float64)


def prepare(clips: Sequence[np.ndarray], inputs: TrainingInputs | None = None) -> Training:
    check_memory("EM", COPIES * float_type().itemsize * sum(clip.size for clip in clips), SMALLER)
    xp, shapes = namespace(clips[0]), (tuple(map(len, clips)), clips[0].shape[1:])
    values = xp.concatenate([as_floats(clip).reshape(len(clip), -1) for clip in clips])
    if not has_missing(list(clips)):
        centre = values.mean(0, dtype=float).astype(values.dtype)
        tile = SingleTile(*(np.ones((1, size), bool) for size in values.shape[::-1]))
        return Training(values - centre, centre, tile, *shapes, inputs)
    check_something_observed(values)
    observed = ~np.isnan(values)
    centre = (values.sum(0, np.float64, where=observed) / observed.sum(0).clip(1)).astype(values.dtype)
    deviations = np.where(observed, values - centre, 0)
    return Training(deviations, centre, tile_columns(observed), *shapes, inputs)


def em_problem(
    training: Training, start: dict[str, Any], fixed: frozenset[str], shared_noise: bool, with_prior: bool
) -> tuple[lds_em.Data, tuple[Dynamics, Emission], lds_em.EMOptions]:
    """The arguments of `em_step`."""
    tiling, n = training.tiling, len(start["transition"])
    needed = (
        COPIES * 4 * (training.deviations.size + (len(tiling.used) + len(training.deviations)) * (n + 1) ** 2)
    )
    check_memory(f"EM with {n} states and {len(tiling.used)} patterns of missing values", needed, SMALLER)
    values, xp = tiling.split(training.deviations), namespace(training.deviations)

    def small(array: Any) -> jax.Array:
        return jax.device_put(np.asarray(array, float_type()))

    def tiled(array: Any) -> jax.Array:
        return shard_like(values, array.astype(float_type(), copy=False), -1)

    noise = xp.broadcast_to(start["noise_variance"], training.frame_shape).reshape(1, -1)
    if shared_noise and "noise_variance" not in fixed:
        noise = xp.full_like(noise, noise.mean())
    mean, loadings = (xp.asarray(start[name]).reshape(-1, noise.size) for name in ("mean", "loadings"))
    coefficients = xp.concatenate([mean - training.centre, loadings])
    # Padding gets a variance of 1.
    emission = [tiled(tiling.split(coefficients)), tiled(tiling.split(noise)[:, 0] + ~tiling.used)]
    if with_prior:
        free = np.array(["mean" not in fixed] + ["loadings" not in fixed] * n)
        precision = 1 / (np.asarray((coefficients**2 / noise).mean(1)) + START_SPREAD**2)
        precision[0] = MEAN_PRECISION
        emission += [small(np.tile(np.diag(START_SPREAD * free), (len(values), 1, 1))), small(precision)]

    factor: np.ndarray = np.asarray(start["process_factor"], np.float64)
    if factor.shape != (n, n) or np.linalg.matrix_rank(factor, rtol=RIDGE) < n:
        if "process_factor" not in fixed:
            covariance = factor @ factor.T
            factor = np.linalg.cholesky(covariance + RIDGE * (np.trace(covariance) or 1) / n * np.eye(n))
        elif "transition" not in fixed and np.linalg.matrix_rank(factor) < n:
            raise InputError("EM cannot move a transition under singular process noise; fix both or neither")

    floor = min(NOISE_FLOOR, float(noise.min()))
    complete = bool((tiling.observed == tiling.observed[:, :1]).all())
    data = lds_em.Data(tiled(values), small(tiling.observed), tiled(tiling.used), tiled(_squares(values)))
    transition = start["transition"]
    if training.inputs is not None:
        sequences, response = training.inputs
        data = data._replace(inputs=small(np.concatenate(sequences)), persistence=small(response.persistence))
        no_gains = np.zeros((n, (transition.shape[1] // n + 1) * len(response.mean)))
        transition = np.hstack([transition, start["response"].gains if start.get("response") else no_gains])
    return (
        data,
        (Dynamics(small(transition), small(factor)), Emission(*emission)),
        lds_em.EMOptions(training.lengths, fixed, shared_noise, floor, complete),
    )


def fit_em(
    training: Training,
    start: dict[str, Any],
    *,
    fixed: frozenset[str],
    shared_noise: bool,
    with_prior: bool,
    dynamics_prior: Shrinkage | None,
    stopping: Stopping,
) -> dict[str, Any]:
    """The fields of a `DynamicTexture`. The tolerance is for each observed value."""
    data, parameters, settings = em_problem(training, start, fixed, shared_noise, with_prior)
    tiling, shape = training.tiling, training.frame_shape
    seen = tiling.observed.sum(1, keepdims=True) * tiling.used
    step = partial(lds_em.em_step, data, dynamics_prior if with_prior else None, settings=settings)
    try:
        dynamics, emission = maximise(
            step, parameters, stopping._replace(tolerance=stopping.tolerance * seen.sum())
        )
    except FloatingPointError:
        raise InputError("EM cannot start: the first model gives these frames no finite density") from None

    def pictures(tiles: Any) -> np.ndarray:
        return tiling.join(tiles).reshape(-1, *shape)

    coefficients, noise = pictures(emission.coefficients), pictures(emission.noise_variance[:, None])[0]
    fields = dynamics._asdict() | {
        "mean": coefficients[0] + training.centre.reshape(shape),
        "loadings": coefficients[1:],
        "noise_variance": noise,
    }
    if training.inputs is not None:
        fields |= training.inputs.fields(dynamics.transition)
    unseen = pictures(seen[:, None])[0] == 0
    if unseen.any() and not fixed >= {"mean", "loadings"}:
        variance = np.asarray(data.squares) / seen.clip(1)
        _borrow_from_neighbours(fields, pictures(variance[:, None])[0], unseen)
    elif shared_noise:
        fields["noise_variance"] = noise.min()
    if emission.spread_factor is not None:
        # The last group has no spread: the noise of unseen values holds all their uncertainty.
        group = pictures(np.broadcast_to(np.arange(len(seen))[:, None, None], seen[:, None].shape))[0]
        factor = np.pad(emission.spread_factor, ((0, 1), (0, 0), (0, 0)))
        group = np.where(unseen, len(seen), group).astype(factor.dtype)
        fields["spread"] = LoadingSpread(shard_like(noise, group, 0), jax.device_put(factor))
    return fields | {name: start[name] for name in fixed}


def _borrow_from_neighbours(fields: dict[str, Any], variance: np.ndarray, unseen: np.ndarray) -> None:
    """Give unseen values smooth parameters, and noise as wide as their surroundings vary."""
    if unseen.all((0, 1)).any():
        raise InputError("one colour channel is missing everywhere; fit the others as a grey clip")
    for channel, hole in enumerate(np.moveaxis(unseen, -1, 0)):
        if hole.any():
            mean = fields["mean"][..., channel].astype(np.float64)
            known = np.stack([mean, mean**2 + variance[..., channel], *fields["loadings"][..., channel]])
            mean, power, *loadings = fill_harmonic(known, hole)
            fields["mean"][..., channel], fields["loadings"][..., channel] = mean, loadings
            fields["noise_variance"][hole, channel] = (power - mean**2)[hole].clip(NOISE_FLOOR)
    notify(
        f"{unseen.any(-1).sum()} of the pixels are missing in every frame; they are filled smoothly from "
        "their neighbours, with wide uncertainty"
    )
