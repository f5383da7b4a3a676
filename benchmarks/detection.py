"""Benchmarks of `detect`: its accuracy and speed beside OpenCV's subtractors, and an ablation of its
rules.
"""

import itertools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import av
import cv2
import jax
import numpy as np
from sklearn.metrics import roc_auc_score

import dtprob
from benchmarks.harness import command, data_path, table
from dtprob.core.frames import size_for
from dtprob.models.foreground import background, dynamic_background, ghosts, labelling, likelihood, segmenter
from dtprob.models.foreground.pictures import shrunk, to_picture

# The UCSD Ped2 clips, in two folds. Each fold is tested after learning from the normal frames of the other.
FOLDS = ((1, 3, 4, 5), (2, 6, 8, 11))
# The clips that have a true mask for their frames.
SCENES = ("pedestrians", "office", "highway", "fall", "corridor", "shadows", "hall")
# Clips of dynamic background in which nothing should be marked.
EMPTY_SCENES = ("fire_pot", "sea_waves", "fountain", "palm_beach", "waterfall_forest")

Method = Callable[[np.ndarray, Sequence[np.ndarray]], tuple[np.ndarray, np.ndarray]]
"""A detector, which takes a clip and its normal clips, and returns the scores and the mask."""


def _ours(frames: np.ndarray, normal: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    found = dtprob.detect(frames, normal=normal, tight=True)
    return found.scores, found.mask


def _subtractor(
    create: Callable[[], Any], frames: np.ndarray, normal: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Run one of OpenCV's background subtractors, which sees the normal frames first.

    Its shadows count as background. The masks are median-filtered, and the scores are the blurred masks.
    """
    model = create()
    for frame in itertools.chain(*normal):
        model.apply(frame)
    masks = np.array([cv2.medianBlur(model.apply(frame), 5) == 255 for frame in frames])
    return np.array([cv2.GaussianBlur(mask.astype(np.float32), (0, 0), 4) for mask in masks]), masks


METHODS: dict[str, Method] = {
    "detect --tight": _ours,
    "MOG2": partial(_subtractor, cv2.createBackgroundSubtractorMOG2),
    "KNN": partial(_subtractor, cv2.createBackgroundSubtractorKNN),
}


def _labelled(name: str) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a clip's frames, its true masks, and the index of the first frame that is evaluated."""
    path = data_path(name).with_suffix(".mp4")
    labels = np.load(path.with_suffix(".npz"))
    frames = dtprob.read_video(path, grey=name.startswith("ped2")).frames
    return frames, labels["truth"], int(labels.get("first", len(frames) // 2))


def _f_measure(mask: np.ndarray, truth: np.ndarray) -> float:
    """Return the harmonic mean of precision and recall. Pixels with a negative truth are ignored."""
    return 2 * np.sum(mask & (truth > 0)) / (np.sum(mask & (truth >= 0)) + np.sum(truth > 0))


def _shaken(frames: np.ndarray, truth: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Simulate camera shake, by cropping to a window that jumps by up to 4 pixels each way."""
    corners = np.random.default_rng(0).integers(9, size=(len(frames), 2))
    height, width = truth.shape[1:]
    boxes = [np.s_[t, y : y + height - 8, x : x + width - 8] for t, (y, x) in enumerate(corners)]
    return np.array([frames[box] for box in boxes]), np.array([truth[box] for box in boxes]), first


def _figures(method: Method) -> Iterator[float]:
    """Yield a method's F-measure on each scene and on the shaken highway, and then its AUC on Ped2."""
    for frames, truth, first in itertools.chain(map(_labelled, SCENES), [_shaken(*_labelled("highway"))]):
        yield _f_measure(method(frames[first:], [frames[:first]] if first else [])[1], truth[first:])
    anomalous, peaks = [], []
    for training, tested in (FOLDS, FOLDS[::-1]):
        normal_runs = [
            clip[~truth.any((1, 2))] for clip, truth, _ in (_labelled(f"ped2_{n:02}") for n in training)
        ]
        for clip, truth, _ in (_labelled(f"ped2_{n:02}") for n in tested):
            anomalous += list(truth.any((1, 2)))
            peaks += list(method(clip, [run for run in normal_runs if len(run) >= 20])[0].max((1, 2)))
    yield roc_auc_score(anomalous, peaks)


def detection() -> None:
    """F-measures on labelled scenes, the frames' AUC on UCSD Ped2, and what is marked in empty scenes."""
    warnings.simplefilter("ignore", dtprob.DtprobWarning)
    rows = ([name, *(f"{figure:.3f}" for figure in _figures(method))] for name, method in METHODS.items())
    table(["", *SCENES, "shaken highway", "Ped2 AUC"], rows)

    def marked(tight: bool) -> list[str]:
        return [f"{dtprob.detect(data_path(name), tight=tight).mask.mean():.2%}" for name in EMPTY_SCENES]

    table(["mask", *EMPTY_SCENES], [["--tight", *marked(True)], ["default", *marked(False)]])


def detection_speed() -> None:
    """The whole command on office.mp4, over decoding it and running OpenCV's KNN. The aim is 6."""
    path = data_path("office").with_suffix(".mp4")
    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = command("-m", "dtprob", "detect", path, "-o", Path(folder, "mask.npy"))
    start = time.perf_counter()
    peer = cv2.createBackgroundSubtractorKNN()
    with av.open(str(path)) as container:
        for frame in container.decode(video=0):
            peer.apply(frame.to_ndarray(format="rgb24"))
    peer_seconds = time.perf_counter() - start
    table(
        ["seconds", "KNN's", "ratio", "peak GB"],
        [[round(seconds, 1), round(peer_seconds, 1), seconds / peer_seconds, memory / 1e9]],
    )


# For each rule, its module and the values of the constants that turn it off.
RULES: dict[str, tuple[ModuleType, dict[str, float]]] = {
    "a label for shadows": (labelling, {"SHADOW_PRIOR_ODDS": -100}),
    "image gradients as a measurement": (likelihood, {"OBJECT_TEXTURE": 0, "SHADOW_TEXTURE": 0}),
    "chroma as a measurement": (likelihood, {"OBJECT_CHROMA": 0, "VIVID_CHROMA": 0, "SHADOW_CHROMA": 0}),
    "a prior for brightly coloured objects": (likelihood, {"VIVID_SHARE": 0}),
    "the Potts prior": (labelling, {"COUPLING": 0}),
    "a weaker Potts coupling across image edges": (labelling, {"EDGE_LEVELS": 1e6}),
    "starting the mean field from blurred scores": (labelling, {"START_RADIUS": 0.1}),
    "fitting the lighting of each frame": (background, {"LIGHT_ROUNDS": 0}),
    "the ridge penalty of that fit": (background, {"LIGHT_RIDGE": 0}),
    "refitting the noise levels without outliers": (background, {"OUTLIER_CAP": 2.0}),
    "a colour histogram for moving background": (dynamic_background, {"DYNAMIC_LEVELS": 1e3}),
    "a minimum of evidence for each object": (segmenter, {"OBJECT_PENALTY": 0}),
    "ignoring background that is only lit differently": (segmenter, {"RELIT_CORRELATION": 2}),
    "telling dark objects from shadows by sharp edges": (segmenter, {"SHARP_EDGE": 9}),
    "removing ghosts": (ghosts, {"MOST_GHOSTS": 0}),
    "confirming a ghost in three frames": (ghosts, {"LEAST_MATCHING_FRAMES": 0}),
}


@contextmanager
def turned_off(rule: str | None) -> Iterator[None]:
    """Turn off one of `RULES`, or none, within the context.

    Some constants are part of compiled code, so JAX's caches are cleared before and after.
    """
    module, constants = RULES.get(rule, (labelling, {"SWEEPS": labelling.SWEEPS}))
    jax.clear_caches()
    with patch.multiple(module, **constants):
        yield
    jax.clear_caches()


@cache
def _sampled(name: str) -> tuple[np.ndarray, list[np.ndarray], np.ndarray | None]:
    """Return 40 pictures to learn from, 16 to evaluate, and the true masks of those 16 if there are any.

    They are shrunk to at most 120,000 pixels.
    """
    frames, truth, first = (
        _labelled(name) if name in SCENES else (dtprob.read_video(data_path(name)).frames, None, 0)
    )
    size = size_for(frames.shape[1:], 120_000)
    training_times = np.linspace(0, (first or len(frames)) - 1, 40).astype(int)
    test_times = np.linspace(first, len(frames) - 1, 16).astype(int)
    pictures = [
        [to_picture(shrunk(frames[time], size)) for time in times] for times in (training_times, test_times)
    ]
    if truth is not None:
        truth = np.array(
            [cv2.resize(truth[time], size, interpolation=cv2.INTER_NEAREST_EXACT) for time in test_times]
        )
    return np.array(pictures[0]), pictures[1], truth


def detection_rules() -> None:
    """On 16 frames of each clip, with each rule off in turn: the F-measure, or the share that is marked."""
    warnings.simplefilter("ignore", dtprob.DtprobWarning)
    names = ("office", "highway", "fall", "shadows", "hall", "fire_pot", "sea_waves")

    def figure(name: str) -> str:
        learnt, judged, truth = _sampled(name)
        fitted = background.fit_background(learnt)
        mask = np.array(
            [segmenter.Segmenter(fitted, 25).segment(picture.copy()).regions > 0 for picture in judged]
        )
        return f"{mask.mean():.1%}" if truth is None else f"{_f_measure(mask, truth):.2f}"

    def row(rule: str | None) -> list[str]:
        with turned_off(rule):
            return [rule or "nothing", *map(figure, names)]

    table(["without", *names], map(row, [None, *RULES]))


BENCHMARKS = (detection, detection_speed, detection_rules)
