"""Mixtures of dynamic textures: moving layers, and the speed of scoring."""

from functools import partial

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.metrics import rand_score

import dtprob
from benchmarks.collages import collages
from benchmarks.harness import measure, table
from dtprob.models.mixture import scoring
from dtprob.models.mixture.layers import moving_layers
from dtprob.models.mixture.windows import Windows


def moving_segmentation() -> None:
    """The Rand index of `segment --moving` on collages whose borders move, by their layers."""
    scores: dict[int, list[float]] = {}
    for frames, truth in collages("moving"):
        labels = np.array(list(moving_layers(frames, int(truth.max()) + 1).labels(frames.shape[2:0:-1])))
        scores.setdefault(truth.max() + 1, []).append(rand_score(truth.ravel(), labels.ravel()))
    rows = [[k, len(each), f"{np.mean(each):.3f}", f"{min(each):.3f}"] for k, each in sorted(scores.items())]
    table(["layers", "collages", "mean", "least"], rows)


def _speed_row(frames: np.ndarray) -> list[object]:
    model = dtprob.MixtureTexture.fit(frames[:10], max_iterations=0, by_place=False)
    basis, form, _, _ = scoring.quadratics_of(model.systems, model.patch[0])
    windows = np.prod(Windows(frames.shape[1:3], model.patch, model.patch[1] // 2).grid)
    squares, projections = jnp.ones((basis.shape[2], windows)), jnp.ones((len(form), form.shape[2], windows))
    products = partial(
        jax.jit(lambda a, b, c, d: (a @ b, c @ d)), jnp.vstack(basis), squares, form, projections
    )
    subtractor = cv2.createBackgroundSubtractorMOG2()
    ours, bare, peer = measure(
        lambda: model.surprise(frames),
        lambda: [jax.block_until_ready(products())[0].size for _ in frames],
        lambda: [subtractor.apply(frame).size for frame in frames],
        rounds=3,
    )
    rates = (f"{len(frames) / timing.warm:.0f}" for timing in (ours, peer))
    return [" x ".join(map(str, frames.shape[:3])), ours.warm, ours.warm / bare.warm, *rates]


def mixture_speed() -> None:
    """`surprise` on grey frames, beside its two matrix products and beside MOG2 on the same frames."""
    scene = dtprob.render_scene("sea", 60, size=(360, 240)).frames[..., :1]
    clips = scene, np.tile(scene, (1, 1, 2, 1)), np.tile(scene, (2, 1, 1, 1))
    table(["frames", "seconds", "over its products", "frames a second", "MOG2's"], map(_speed_row, clips))


BENCHMARKS = (moving_segmentation, mixture_speed)
