"""Conditioning and loops."""

import jax
import numpy as np

import dtprob
from benchmarks.harness import clip, table
from dtprob.tasks.forecasting import FORECAST_SETTINGS, RECENT_FRAMES

CLIPS = ("sea_waves", "boiling_water", "fountain", "fire_pot", "fire_wall", "waterfall_spray", "ocean_calm")
HORIZONS = np.array([1, 5, 20])


def _decibels(baseline: np.ndarray, error: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    return 10 * np.log10(np.mean(baseline**2, axis) / np.mean(error**2, axis))


def _with_mean(rows: list[list]) -> list[list]:
    return [*rows, ["mean", *np.mean([row[1:] for row in rows], axis=0)]]


def inpainting() -> None:
    """100 frames of 64 x 64 less 20% of the 8 x 8 x 10 blocks: dB gained over linear interpolation."""
    rows, times = [], np.arange(100)
    for seed, name in enumerate(CLIPS):
        truth = clip(name, resize=(64, 64), max_frames=100)
        observed = np.kron(np.random.default_rng(seed).random((10, 8, 8)) > 0.2, np.ones((10, 8, 8), bool))
        linear = truth.copy()
        for y, x, channel in np.ndindex(truth.shape[1:]):
            seen = observed[:, y, x]
            linear[:, y, x, channel] = np.interp(times, times[seen], truth[seen, y, x, channel])
        posterior = dtprob.DynamicTexture.fit(truth, observed=observed).condition(truth, observed=observed)
        rows.append([name])
        for blend in (True, False):
            error = np.asarray(posterior.mean(blend=blend) - truth)[~observed]
            inside = np.abs(error) < 1.645 * np.asarray(posterior.std(blend=blend))[~observed]
            rows[-1] += [_decibels((linear - truth)[~observed], error), inside.mean()]
    table(["clip", "dB", "90% coverage", "dB, no blend", "coverage, no blend"], _with_mean(rows))


def forecasting() -> None:
    """From 60, 70 and 80 frames of 64 x 64: dB gained over the last frame and the mean frame."""
    rows = []
    for name in CLIPS:
        truth, errors = clip(name, resize=(64, 64), max_frames=100), []
        for known in (60, 70, 80):
            past = truth[:known]
            model = dtprob.DynamicTexture.fit(past, **FORECAST_SETTINGS)
            guess = np.asarray(model.condition(past[-RECENT_FRAMES:]).forecast_mean(HORIZONS.max()))
            errors.append(
                [g - truth[known - 1 + HORIZONS] for g in (guess[HORIZONS - 1], past[-1], past.mean(0))]
            )
        ours, *baselines = np.swapaxes(errors, 0, 1)
        rows.append([name, *np.concatenate([_decibels(other, ours, (0, 2, 3, 4)) for other in baselines])])
    table(["clip", *(f"{other}, {h}" for other in ("last", "mean") for h in HORIZONS)], _with_mean(rows))


def loops() -> None:
    """250-frame loops at 64 x 64, the mean of 5 seeds. Contrast is over the 20 frames round the join."""
    rows = []
    for name in CLIPS:
        source = clip(name, resize=(64, 64), max_frames=150)
        model, scores = dtprob.DynamicTexture.fit(source), []
        for seed in range(5):
            loop = np.asarray(model.sample(jax.random.key(seed), 250, loop=True))
            power = np.mean((loop - source.mean(0)) ** 2, (1, 2, 3)) / source.var(0).mean()
            scores.append(
                [
                    dtprob.compare(source, loop)["loop"],
                    np.sqrt(power[np.arange(-10, 10)].mean()),
                    np.sqrt(power.mean()),
                ]
            )
        rows.append([name, *np.mean(scores, axis=0)])
    table(["clip", "loop", "contrast at the join", "contrast overall"], rows)


BENCHMARKS = (inpainting, forecasting, loops)
