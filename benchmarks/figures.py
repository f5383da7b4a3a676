"""The periodic and the appearance textures."""

import jax
import numpy as np

import dtprob
from benchmarks.harness import data_path, measure, table

FIGURES = ("contrast", "motion", "detail", "spectrum_db", "novelty")
SEEDS = 3


def _scores(source: np.ndarray, model: object) -> list[float]:
    each = [dtprob.compare(source, model.sample(jax.random.key(seed), len(source))) for seed in range(SEEDS)]
    return [np.mean([scores[figure] for scores in each]) for figure in FIGURES]


def periodic() -> None:
    """`compare` on a draw as long as the source, the mean of 3 seeds. The pendulum is at half size."""
    rows = []
    for name, size in (("escalator", None), ("pendulum", (320, 176)), ("jumping_jack", None)):
        source = dtprob.read_video(data_path(name), resize=size).frames
        for method in ("morph", "paper"):
            model = dtprob.PeriodicTexture.fit(source, method=method)
            rows.append([name, method, model.period, *_scores(source, model)])
    table(["clip", "method", "period", *FIGURES], rows)


def appearance() -> None:
    """talking_head, 600 x 360 x 288, at 20 states: the mean of 3 seeds. Its landmarks are model-labelled."""
    source = dtprob.read_video(data_path("talking_head")).frames
    truth = dtprob.read_landmarks(data_path("talking_head_landmarks"), len(source))
    models = {
        "appearance": dtprob.AppearanceTexture.fit(source, truth),
        "PCA and AR(2)": dtprob.DynamicTexture.fit(source, state_dim=20, lags=2, linear=True),
    }
    rows = []
    for name, model in models.items():
        timing = measure(lambda model=model: model.sample(jax.random.key(0), 100), rounds=3)[0]
        rows.append([name, *_scores(source, model), round(100 / timing.warm)])
    table(["model", *FIGURES, "frames a second"], rows)

    known, few = np.linspace(0, len(truth) - 1, 30).astype(int), np.full_like(truth, np.nan)
    few[known] = truth[known]
    guesses = {
        "regressor": dtprob.propose_landmarks(source, few),
        "interpolation in time": np.apply_along_axis(
            lambda c: np.interp(range(len(truth)), known, c), 0, truth[known]
        ),
    }
    errors = [
        [name, np.delete(np.linalg.norm(guess - truth, axis=-1), known, 0).mean()]
        for name, guess in guesses.items()
    ]
    table(["from 30 labelled frames", "mean error, pixels"], errors)


BENCHMARKS = (periodic, appearance)
