"""Layered textures. Accuracy needs DTPROB_COLLAGES: a folder of NAME.npy and NAME_labels.npy."""

import os
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
from numpyro.infer import MCMC
from sklearn.metrics import adjusted_rand_score, rand_score

import dtprob
from benchmarks.harness import NoDataError, table
from dtprob.core.frames import to_unit

EXACT = partial(dtprob.LayeredTexture.fit, state_dim=10, linear=True)
APPROXIMATE = dtprob.ApproximateLayeredTexture.fit
VARIANTS = {
    "start": partial(EXACT, max_iterations=0),
    "LDT, variational (default)": EXACT,
    "LDT, Gibbs": partial(EXACT, method="gibbs"),
    "LDT, no borders": partial(EXACT, borders=False),
    "LDT, as published, Gibbs": partial(EXACT, method="gibbs", noise="shared", prior=False, borders=False),
    "LDT, independent, variational": partial(EXACT, potentials=None),
    "LDT, independent, Gibbs": partial(EXACT, potentials=None, method="gibbs"),
    "ALDT, mean field": APPROXIMATE,
    "ALDT, MCMC": partial(APPROXIMATE, method="gibbs"),
    "ALDT, independent": partial(APPROXIMATE, potentials=None),
}


def collages(variable: str = "DTPROB_COLLAGES") -> list[tuple[np.ndarray, np.ndarray]]:
    if variable not in os.environ:
        raise NoDataError(variable)
    files = sorted(Path(os.environ[variable]).glob("*_labels.npy"))
    return [(np.load(str(file).replace("_labels.npy", ".npy")), np.load(file)) for file in files]


def segmentation() -> None:
    """Mean Rand index (adjusted Rand) by the number of layers, which is given, and the median seconds."""
    clips, rows = collages(), []
    counts = sorted({int(truth.max()) + 1 for _, truth in clips})
    warnings.simplefilter("ignore", dtprob.DtprobWarning)
    for name, fit in VARIANTS.items():
        scores, times = defaultdict(list), []
        for frames, truth in clips:
            start = time.perf_counter()
            labels = np.ravel(fit(frames, layers=int(truth.max()) + 1).labels)
            times.append(time.perf_counter() - start)
            scores[truth.max() + 1].append(
                [score(truth.ravel(), labels) for score in (rand_score, adjusted_rand_score)]
            )
        rows.append(
            [name, *("{:.3f} ({:.3f})".format(*np.mean(scores[k], 0)) for k in counts), np.median(times)]
        )
    table(["", *(f"{k} layers" for k in counts), "seconds"], rows)
    right = sum(EXACT(frames, max_iterations=0).layers == truth.max() + 1 for frames, truth in clips)
    print(f"Left to choose, the number of layers is right for {right} of {len(clips)}.\n")


@jax.jit
def _after_gibbs(model: Any, frames: jax.Array) -> jax.Array:
    """Clips of one shape share this code. `MCMC` alone would compile anew for each."""
    mcmc = MCMC(model.gibbs_kernel(states=False), num_warmup=99, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0), len(frames), obs=frames)
    return mcmc.get_samples()["labels"]


def gibbs_rounds() -> None:
    """100 rounds of `gibbs_kernel` on a default fit: the labels kept, and the mean Rand index."""
    rows = []
    for name, family in {"LDT": dtprob.LayeredTexture, "ALDT": dtprob.ApproximateLayeredTexture}.items():
        scores = []
        for frames, truth in collages():
            model = family.fit(frames, layers=int(truth.max()) + 1)
            before, after = np.ravel(model.labels), np.ravel(_after_gibbs(model, frames))
            scores.append(
                [np.mean(before == after), *(rand_score(truth.ravel(), z) for z in (before, after))]
            )
        kept, before, after = np.transpose(scores)
        figures = kept.min(), before.mean(), after.mean(), np.min(after - before)
        rows.append([name, *(f"{figure:.4f}" for figure in figures)])
    table(["", "least kept", "Rand, fitted", "Rand, after", "worst change"], rows)


def _speed(values: np.ndarray) -> float:
    return float(np.diff(values, axis=0).std() / np.sqrt(values.var(0).mean()))


def layered_synthesis() -> None:
    """The built-in collage: each region's speed over the source's, and a canonical correlation."""
    frames = to_unit(dtprob.render_scene("collage", 60, size=(160, 110)).frames)
    layers, rows = dtprob.LayeredTexture.fit(frames, layers=3), []
    regions = [np.asarray(layers.labels) == k for k in range(3)]
    models = {
        "layers, default": layers,
        "one texture, default": dtprob.DynamicTexture.fit(frames),
        "layers, 3 x 10 states": dtprob.LayeredTexture.fit(frames, layers=3, state_dim=10),
        "one texture, 30 states": dtprob.DynamicTexture.fit(frames, state_dim=30),
    }
    for name, model in models.items():
        drawn = np.asarray(model.sample(jax.random.key(0), 1500))
        motion = [_speed(drawn[:, r]) / _speed(frames[:, r]) for r in regions]
        parts = [drawn[:, r, 0][:, ::10] - drawn[:, r, 0][:, ::10].mean(0) for r in regions[:2]]
        leading = [np.linalg.svd(part, full_matrices=False)[0][:, :5] for part in parts]
        rows.append([name, *motion, np.cos(scipy.linalg.subspace_angles(*leading)).max()])
    table(["", "speed 1", "speed 2", "speed 3", "correlation"], rows)


BENCHMARKS = (segmentation, gibbs_rounds, layered_synthesis)
