"""Mixtures of dynamic textures: `detect` beside simple peers, moving layers, and the speed of scoring."""

import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.metrics import rand_score, roc_auc_score

import dtprob
from benchmarks.harness import data_path, measure, table
from benchmarks.layers import collages
from dtprob.cli.options import Reading
from dtprob.cli.watching import watch
from dtprob.frames import to_unit
from dtprob.media.passes import survey
from dtprob.models.mixture import scoring
from dtprob.models.mixture.layers import moving_layers
from dtprob.models.mixture.windows import Windows

FOLDS = ((1, 3, 4, 5), (2, 6, 8, 11))
# The peers' threshold on a smoothed difference of frames, where white is 1.
CHANGED = 0.05

Judge = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a clip to its scores and its mask."""


def _ours(normal: Sequence[np.ndarray], folder: Path) -> Judge:
    def stored(frames: np.ndarray, name: object) -> object:
        np.save(folder / f"{name}.npy", frames)
        return survey(folder / f"{name}.npy", Reading().selection(), drop_duplicates=False)

    clips = [stored(frames, number) for number, frames in enumerate(normal)]
    watcher = watch(clips[0], clips)

    def judge(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, scores, masks = zip(*watcher.findings(stored(frames, "clip"), threshold=1), strict=True)
        return np.array(scores), np.array(masks)

    return judge


def _differences(*_: object) -> Judge:
    def judge(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        greys = to_unit(frames).mean(-1)
        scores = gaussian_filter(np.abs(np.diff(greys, axis=0, prepend=greys[1:2])), (1, 4, 4))
        return scores, scores > CHANGED

    return judge


def _subtractor(create: Callable[[], object], normal: Sequence[np.ndarray], _: Path) -> Judge:
    def judge(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = create()
        for frame in itertools.chain(*normal):
            model.apply(frame)
        masks = np.array([cv2.medianBlur(model.apply(frame), 5) == 255 for frame in frames])
        return np.array([cv2.GaussianBlur(mask.astype(np.float32), (0, 0), 4) for mask in masks]), masks

    return judge


METHODS = {
    "detect": _ours,
    "frame differences": _differences,
    "MOG2": partial(_subtractor, cv2.createBackgroundSubtractorMOG2),
    "KNN": partial(_subtractor, cv2.createBackgroundSubtractorKNN),
}


def _labelled(name: str) -> tuple[np.ndarray, np.ndarray]:
    path = data_path(name).with_suffix(".mp4")
    truth = np.load(path.with_suffix(".npz"))["truth"]
    return dtprob.read_video(path, grey=name.startswith("ped2")).frames, truth


def _f_measure(mask: np.ndarray, truth: np.ndarray) -> float:
    return 2 * np.sum(mask & (truth > 0)) / (np.sum(mask & (truth >= 0)) + np.sum(truth > 0))


def _shaken(frames: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seen through a window that jumps by up to 4 pixels each way."""
    corners, (height, width) = np.random.default_rng(0).integers(9, size=(len(frames), 2)), truth.shape[1:]
    boxes = [np.s_[t, y : y + height - 8, x : x + width - 8] for t, (y, x) in enumerate(corners)]
    return np.array([frames[box] for box in boxes]), np.array([truth[box] for box in boxes])


def _figures(learn: Callable[[Sequence[np.ndarray]], Judge]) -> Iterator[float]:
    frames, pixels, marked = [], [], []
    for taught, tested in (FOLDS, FOLDS[::-1]):
        quiet = [clip[~truth.any((1, 2))] for clip, truth in (_labelled(f"ped2_{n:02}") for n in taught)]
        judge = learn([run for run in quiet if len(run) >= 20])
        for clip, truth in (_labelled(f"ped2_{n:02}") for n in tested):
            (scores, mask), few = judge(clip), np.s_[::3, ::4, ::4]
            frames.append((truth.any((1, 2)), scores.max((1, 2))))
            pixels.append((truth[few].ravel(), scores[few].ravel()))
            marked.append((mask[few].ravel(), truth[few].ravel()))
    yield from (roc_auc_score(*map(np.concatenate, zip(*pairs, strict=True))) for pairs in (frames, pixels))
    yield _f_measure(*map(np.concatenate, zip(*marked, strict=True)))
    for clip, truth in (_labelled("fall"), _labelled("highway"), _shaken(*_labelled("highway"))):
        half = len(clip) // 2
        yield _f_measure(learn([clip[:half]])(clip[half:])[1], truth[half:])


def detection() -> None:
    """Areas under the ROC curve on UCSD Ped2, and F-measures of each method's own mask.

    Ped2 was labelled by Mahadevan, Li, Bhalodia and Vasconcelos (2010), and fall and highway by Goyette and
    others (2012). This is not the published protocol of either.
    """
    with tempfile.TemporaryDirectory() as folder:
        rows = (
            [name, *(f"{figure:.3f}" for figure in _figures(lambda clips, m=method: m(clips, Path(folder))))]
            for name, method in METHODS.items()
        )
        table(["", "Ped2 frames", "Ped2 pixels", "Ped2 F", "fall F", "highway F", "shaken highway F"], rows)


def moving_segmentation() -> None:
    """The Rand index of `segment --moving` on the collages in DTPROB_MOVING_COLLAGES, by their layers."""
    scores: dict[int, list[float]] = {}
    for frames, truth in collages("DTPROB_MOVING_COLLAGES"):
        labels = np.array(list(moving_layers(frames, int(truth.max()) + 1).labels(frames.shape[2:0:-1])))
        scores.setdefault(truth.max() + 1, []).append(rand_score(truth.ravel(), labels.ravel()))
    rows = [[k, len(each), f"{np.mean(each):.3f}", f"{min(each):.3f}"] for k, each in sorted(scores.items())]
    table(["layers", "collages", "mean", "least"], rows)


def _speed_row(frames: np.ndarray) -> list[object]:
    model = dtprob.MixtureTexture.fit(frames[:10], max_iterations=0, by_place=False)
    basis, form, _, _ = scoring.tables(model.systems, model.patch[0])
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


BENCHMARKS = (detection, moving_segmentation, mixture_speed)
