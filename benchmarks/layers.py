"""Layered textures: how well they segment collages, and how they synthesise one."""

import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
from numpyro.infer import MCMC
from sklearn.metrics import adjusted_rand_score, rand_score

import dtprob
from benchmarks.collages import collages
from benchmarks.harness import table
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


def _rand_table(recipe: str, variants: list[str]) -> None:
    clips, rows = collages(recipe), []
    counts = sorted({collage.layers for collage in clips})
    warnings.simplefilter("ignore", dtprob.DtprobWarning)
    for name in variants:
        scores = defaultdict(list)
        for collage in clips:
            labels = np.ravel(VARIANTS[name](collage.frames, layers=collage.layers).labels)
            scores[collage.layers].append(
                [score(collage.labels.ravel(), labels) for score in (rand_score, adjusted_rand_score)]
            )
        rows.append([name, *("{:.3f} ({:.3f})".format(*np.mean(scores[k], 0)) for k in counts)])
    table([recipe, *(f"{k} layers" for k in counts)], rows)
    right = sum(EXACT(collage.frames, max_iterations=0).layers == collage.layers for collage in clips)
    print(f"Left to choose, the number of layers is right for {right} of {len(clips)}.\n")


def segmentation() -> None:
    """The mean Rand index, and the adjusted one, by the number of layers, which is given."""
    _rand_table("textures", list(VARIANTS))
    _rand_table("scenes", ["start", "LDT, variational (default)"])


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
        for frames, truth in collages("textures"):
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
