"""Conditioning, EM and loops."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import dtprob
from benchmarks.harness import clip, seconds, table
from dtprob.cli.repair import FORECAST, RECENT_FRAMES
from dtprob.frames import to_unit
from dtprob.inference.dynamics import stationary_covariance
from dtprob.inference.lds_em import em_step
from dtprob.models.dynamic import em
from dtprob.models.dynamic.fitting import PARAMETERS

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
            model = dtprob.DynamicTexture.fit(past, **FORECAST)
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


def kalman_speed() -> None:
    """1,024 pixels, 100 frames and 10 states. Both peers get the same model, and must agree with us."""
    frames = to_unit(dtprob.render_scene("smoke", 100, size=(32, 32)).frames).mean(-1)
    model = dtprob.DynamicTexture.fit(frames, state_dim=10, noise="shared", linear=True)
    data = (frames - np.asarray(model.mean)[..., 0]).reshape(100, -1).astype(np.float64)
    emit, noise = (
        np.asarray(model.loadings, np.float64).reshape(10, -1).T,
        float(model.noise_variance) * np.eye(1024),
    )
    process = np.asarray(model.process_factor @ model.process_factor.T)

    filter_ = KalmanFilter(
        1024,
        10,
        design=emit,
        obs_cov=noise,
        transition=np.asarray(model.transition),
        selection=np.eye(10),
        state_cov=process,
    )
    filter_.bind(np.ascontiguousarray(data))
    filter_.initialize_stationary()
    filter_.filter_collapsed = True
    arrays = (np.zeros(10), stationary_covariance(model.dynamics), model.transition, process, emit, noise)
    smooth = partial(jax.jit(lgssm_smoother), make_lgssm_params(*map(jnp.asarray, arrays)), jnp.asarray(data))
    np.testing.assert_allclose(
        [filter_.loglike(), smooth().marginal_loglik], model.log_prob(frames), rtol=1e-2
    )

    likelihood = seconds(lambda: model.log_prob(frames), filter_.loglike, repeats=20)
    smoother = seconds(lambda: model.condition(frames).states(), smooth, rounds=3)
    rows = [["likelihood", "statsmodels, collapsed", *likelihood], ["smoother", "dynamax", *smoother]]
    table(
        ["", "peer", "ms", "peer's ms", "ratio"],
        [[*row[:2], 1e3 * row[2], round(1e3 * row[3]), round(row[3] / row[2])] for row in rows],
    )


def em_speed() -> None:
    """One iteration on 150 x 128 x 128 x 3, beside its products Y C' and X'Y alone."""
    frames = to_unit(dtprob.render_scene("sea", 150, size=(128, 128)).frames)
    training, products, rows = em.prepare([frames]), jax.jit(lambda y, c, x: (y @ c.T, x @ y)), []
    for n in (10, 30):
        model = dtprob.DynamicTexture.fit(frames, state_dim=n, method="ridge", linear=True)
        start = {name: getattr(model, name) for name in PARAMETERS}
        data, parameters, settings = em.em_problem(training, start, frozenset(), False, False)
        bare = partial(products, data.values[0], model.loadings.reshape(n, -1), jnp.ones((n, 150)))
        ours, limit = seconds(partial(em_step, data, None, parameters, settings), bare, repeats=20)
        rows.append([n, 1e3 * ours, 1e3 * limit, ours / limit])
    table(["states", "ms", "products' ms", "ratio"], rows)


BENCHMARKS = (kalman_speed, em_speed, inpainting, forecasting, loops)
