"""The first labels of a layered fit, their number, and a second try for layers that empty out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import InputError
from dtprob.core.tracing import is_sharded, namespace
from dtprob.inference.layers.regions import UNKNOWN, Hierarchy, build_hierarchy, pixel_statistics, signatures
from dtprob.models.shared.limits import SMALLER
from dtprob.models.shared.observations import as_floats
from dtprob.models.shared.sharding import to_host

# The start's correlations reach four frames, and need about as many again to mean anything.
FEWEST_FRAMES = 8
MOST_LAYERS = 32
# Without `layers`, regions stay apart if merging them costs more than this for each pixel of the
# frame. On collages, merges within a texture rarely cost more, and those between two rarely less.
LAYER_COST = 0.08
MOST_CHOSEN_LAYERS = 8
# A ratio of squared distances between signatures: a region this much nearer another layer joins that one.
ABSENT = 4.0
# A fit holds about this many copies of the clip, and of all layers' loadings.
COPIES = 4


class Centred(NamedTuple):
    deviations: Float[np.ndarray, "T N"]
    mean: Float[np.ndarray, "H W C"]
    lengths: tuple[int, ...]

    def brightness(self) -> Float[np.ndarray, "T H W"]:
        frames = self.deviations.reshape(-1, *self.mean.shape)
        return sum(frames[..., c] for c in range(frames.shape[3])) / frames.shape[3]  # type: ignore[return-value]

    def split(self, array: Any) -> list[Any]:
        """Back into clips, along the first axis."""
        return [
            array[end - length : end]
            for end, length in zip(np.cumsum(self.lengths), self.lengths, strict=True)
        ]


class Start(NamedTuple):
    labels: Int[np.ndarray, "H W"]
    layers: int
    allowed: Bool[np.ndarray, "K H W"]
    """False where a scribble rules a label out."""
    hierarchy: Hierarchy | None
    """None if the user gave labels."""


_sharded_statistics = jax.jit(pixel_statistics)


def centre(clips: Sequence[np.ndarray], mean: Any = None) -> Centred:
    check_memory("a layered model", COPIES * 4 * sum(clip.size for clip in clips), SMALLER)
    xp = namespace(clips[0])
    frames = xp.concatenate([as_floats(clip) for clip in clips])
    mean = frames.mean(0, dtype=float).astype(frames.dtype) if mean is None else xp.asarray(mean)
    frames -= mean
    return Centred(frames.reshape(len(frames), -1), mean, tuple(map(len, clips)))


def first_labels(data: Centred, layers: int | None, init: Any) -> Start:
    """`init` is a labelling, or scribbles with -1 for the pixels that they leave open."""
    shape = data.mean.shape[:2]
    if min(data.lengths) < FEWEST_FRAMES or min(shape) < 2:
        raise InputError(
            f"telling motions apart needs {FEWEST_FRAMES} frames of 2x2 or more; give a larger clip"
        )
    hints = np.full(shape, UNKNOWN) if init is None else np.asarray(init)
    if (
        hints.shape != shape
        or hints.dtype.kind not in "biu"
        or not UNKNOWN <= hints.min() <= hints.max() < MOST_LAYERS
    ):
        raise InputError(
            f"the first labels are {hints.dtype}{list(hints.shape)}, but need whole numbers from 0 to "
            f"{MOST_LAYERS - 1} in the shape {shape}, with -1 where the layer is not known"
        )
    hints = hints.astype(int)
    hinted, most = hints.max() + 1, min(MOST_LAYERS, hints.size)
    if layers is not None and not hinted <= check_count("layers", layers) <= most:
        raise InputError(f"layers must be from {max(hinted, 1)} to {most} here, not {layers}")
    if hints.min() > UNKNOWN:
        return Start(hints, layers or hinted, np.ones((layers or hinted, *shape), bool), None)

    statistics = _sharded_statistics if is_sharded(data.deviations) else pixel_statistics
    features, squared_z = to_host(statistics(data.brightness()))
    hierarchy = build_hierarchy(features, squared_z, hints)
    if layers is None:
        dear = sum(cost > LAYER_COST for cost in hierarchy.costs)
        layers = int(hinted if hinted > 1 else min(1 + dear, MOST_CHOSEN_LAYERS))
    groups = hierarchy.cut(layers)
    # Groups take the number of their scribble, and the others the numbers that are left.
    names = np.full(groups.max() + 1, UNKNOWN)
    np.maximum.at(names, groups, hints)
    names[names == UNKNOWN] = np.setdiff1d(np.arange(layers), names)[: (names == UNKNOWN).sum()]
    allowed = (hints == UNKNOWN) | (hints == np.arange(layers)[:, None, None])
    return Start(names[groups], layers, allowed, hierarchy)


def recognised_labels(data: Centred, example: Centred, labels: np.ndarray, layers: int) -> Start:
    """A start whose regions are numbered after the layers of a labelled example that move like them."""
    start = first_labels(data, layers, None)
    found, known = (
        signatures(data.brightness(), start.labels, layers),
        signatures(example.brightness(), labels, layers),
    )
    distances = ((found[:, None] - known) ** 2).sum(-1)
    # One region to each layer, unless that is so poor a match that the layer must be absent.
    paired, nearest = linear_sum_assignment(distances)[1], distances.argmin(1)
    forced = distances[np.arange(layers), paired] > ABSENT * distances.min(1)
    return start._replace(labels=np.where(forced, nearest, paired)[start.labels])


def reseed(labels: np.ndarray, empty: Sequence[int], start: Start) -> Int[np.ndarray, "H W"]:
    """Give each empty layer the lesser half of the largest one, split where its regions part first."""
    labels = labels.copy()
    for layer in empty:
        donor = (labels == np.bincount(labels.ravel()).argmax()) & start.allowed[layer]
        part = donor & (np.cumsum(donor).reshape(donor.shape) > donor.sum() / 2)
        if start.hierarchy is not None:
            for count in range(2, len(start.hierarchy.groups)):
                groups = start.hierarchy.cut(count)
                sizes = np.bincount(groups[donor], minlength=2)
                if 10 * np.sort(sizes)[-2] > donor.sum():  # a piece worth a layer, not a sliver
                    part = donor & (groups == np.argsort(sizes)[-2])
                    break
        labels[part] = layer
    return labels
