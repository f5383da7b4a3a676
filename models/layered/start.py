"""The first labels of a layered fit, the number of layers, and new labels for a layer that EM has emptied.

A pixel's *label* gives it to one of K *layers*, the parts of a scene that move differently. EM moves borders
but seldom repairs a wrong grouping, so much depends on its start. `inference.layers.regions` merges regions
that move alike, a pair at a time, into a *hierarchy*. The first labels are a *cut* of it: the groups that
there were when K remained.

The user may instead label every pixel, or only a few, in `init`. `hints` holds those labels, with UNKNOWN
(-1) elsewhere. If only a few pixels are labelled they are called *scribbles*, and keep their labels
throughout the fit. Clips have T frames of N = H W C values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from dtprob.core.buffers import FLOAT32_BYTES
from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import InputError
from dtprob.core.tracing import is_sharded, namespace
from dtprob.inference.layers.regions import UNKNOWN, Hierarchy, build_hierarchy, pixel_statistics, signatures
from dtprob.models.shared.limits import SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import as_floats
from dtprob.models.shared.sharding import to_host

# Regions are compared by correlations at lags of up to four frames, which need about twice that many.
FEWEST_FRAMES = 8
# The most layers that a user may ask for.
MOST_LAYERS = 32
# The most layers that a fit chooses by itself.
MOST_CHOSEN_LAYERS = 8
# Without `layers`, regions stay apart if the cost of merging them, divided by the frame's number of pixels,
# is above this. The cost is Ward's criterion on features without a unit. On collages of textures, merges
# within a texture rarely cost more, and those between two rarely less.
MOST_MERGE_COST = 0.08
# In `labels_by_example`, a region is not given to the layer that it was paired with if its squared distance
# from that layer is over this many times that from the nearest one.
POOR_MATCH_RATIO = 4.0
# A part that is split from a layer must have more than one in this many of its pixels, or it is a sliver.
SLIVER_RATIO = 10
# A fit holds about this many copies of the clip, and of all layers' loadings.
WORKING_COPIES = 4


class CentredClips(NamedTuple):
    """Clips of one scene, joined in time, with their common mean frame subtracted."""

    deviations: Float[np.ndarray, "T N"]
    """The flattened frames, less the mean."""
    mean: Float[np.ndarray, "H W C"]
    lengths: tuple[int, ...]
    """The number of frames in each clip."""

    def brightness(self) -> Float[np.ndarray, "T H W"]:
        """Average the deviations over the colour channels."""
        frames = self.deviations.reshape(-1, *self.mean.shape)
        channels = frames.shape[3]
        return sum(frames[..., c] for c in range(channels)) / channels  # type: ignore[return-value]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split an array that has a row for each of the T frames into one array for each clip."""
        ends = np.cumsum(self.lengths)
        return [rows[end - length : end] for end, length in zip(ends, self.lengths, strict=True)]


class Start(NamedTuple):
    """The labelling from which EM starts."""

    labels: Int[np.ndarray, "H W"]
    layers: int
    allowed: Bool[np.ndarray, "K H W"]
    """False where a scribble rules a label out."""
    hierarchy: Hierarchy | None
    """The merged regions that the labels came from, or None if the user labelled every pixel."""


# A clip that is split over several devices stays there, so its statistics are computed in JAX and not NumPy.
_sharded_statistics = jax.jit(pixel_statistics)


def centre_clips(clips: Sequence[np.ndarray], mean: ArrayLike | None = None) -> CentredClips:
    """Join the clips as floats, and subtract `mean`, which by default is their own mean frame."""
    needed_bytes = WORKING_COPIES * FLOAT32_BYTES * sum(clip.size for clip in clips)
    check_memory("a layered model", needed_bytes, remedy=SMALLER_CLIP_ADVICE)
    xp = namespace(clips[0])  # NumPy, or JAX for a clip that is split over devices.
    frames = xp.concatenate([as_floats(clip) for clip in clips])
    mean_frame = frames.mean(0, dtype=float).astype(frames.dtype) if mean is None else xp.asarray(mean)
    frames -= mean_frame
    return CentredClips(frames.reshape(len(frames), -1), mean_frame, tuple(map(len, clips)))


def first_labels(data: CentredClips, layers: int | None, init: ArrayLike | None) -> Start:
    """Find the labels from which EM starts and, unless it is given, the number of layers.

    `init` may be a whole (H, W) labelling, which is used as it is, or scribbles with -1 for all other pixels.
    """
    shape = data.mean.shape[:2]
    if min(data.lengths) < FEWEST_FRAMES or min(shape) < 2:
        raise InputError(
            f"telling motions apart needs {FEWEST_FRAMES} frames of 2x2 or more; give a larger clip"
        )
    hints = _checked_hints(init, shape)
    hinted_layers, most_layers = hints.max() + 1, min(MOST_LAYERS, hints.size)
    if layers is not None and not hinted_layers <= check_count("layers", layers) <= most_layers:
        raise InputError(f"layers must be from {max(hinted_layers, 1)} to {most_layers} here, not {layers}")
    is_fully_labelled = hints.min() > UNKNOWN
    if is_fully_labelled:
        return Start(hints, layers or hinted_layers, np.ones((layers or hinted_layers, *shape), bool), None)

    statistics = _sharded_statistics if is_sharded(data.deviations) else pixel_statistics
    # These describe each pixel's motion, and how strongly each pair of neighbours varies together.
    features, squared_z = to_host(statistics(data.brightness()))
    hierarchy = build_hierarchy(features, squared_z, hints)
    if layers is None:
        # Scribbles for two or more layers set the number. Otherwise each merge that is refused leaves one
        # more layer.
        costly_merges = sum(cost > MOST_MERGE_COST for cost in hierarchy.costs)
        layers = int(hinted_layers if hinted_layers > 1 else min(1 + costly_merges, MOST_CHOSEN_LAYERS))
    labels = _number_groups(hierarchy.cut(layers), hints, layers)
    allowed = (hints == UNKNOWN) | (hints == np.arange(layers)[:, None, None])
    return Start(labels, layers, allowed, hierarchy)


def _checked_hints(init: ArrayLike | None, shape: tuple[int, ...]) -> Int[np.ndarray, "H W"]:
    """Check the labels that the user gave, and return them with UNKNOWN for every other pixel."""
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
    return hints.astype(int)


def _number_groups(
    groups: Int[np.ndarray, "H W"], hints: Int[np.ndarray, "H W"], layers: int
) -> Int[np.ndarray, "H W"]:
    """Turn groups into labels. A group takes the label of its scribble, or else one that is still unused."""
    label_of_group = np.full(groups.max() + 1, UNKNOWN)
    # UNKNOWN is below every label, and no group has two different hints, so the maximum is its hint if any.
    np.maximum.at(label_of_group, groups, hints)
    unlabelled = label_of_group == UNKNOWN
    label_of_group[unlabelled] = np.setdiff1d(np.arange(layers), label_of_group)[: unlabelled.sum()]
    return label_of_group[groups]


def labels_by_example(
    data: CentredClips, example: CentredClips, example_labels: Int[np.ndarray, "h w"], layers: int
) -> Start:
    """Find first labels in which each region has the label of the example's layer that moves like it.

    `example` is another clip, of any size, whose labels are known. `data` is cut into as many regions as
    there are layers, and both are described by their mean space-time correlations. Regions and layers are
    then paired one to one. If a region's pair is a poor match, that layer is taken to be absent from the
    clip, and the region joins its nearest layer instead.
    """
    start = first_labels(data, layers, None)
    region_signatures = signatures(data.brightness(), start.labels, layers)
    layer_signatures = signatures(example.brightness(), example_labels, layers)
    distances = ((region_signatures[:, None] - layer_signatures) ** 2).sum(-1)
    paired, nearest = linear_sum_assignment(distances)[1], distances.argmin(1)
    is_poor_match = distances[np.arange(layers), paired] > POOR_MATCH_RATIO * distances.min(1)
    return start._replace(labels=np.where(is_poor_match, nearest, paired)[start.labels])


def refill_empty_layers(labels: np.ndarray, empty: Sequence[int], start: Start) -> Int[np.ndarray, "H W"]:
    """Return new labels in which each of the `empty` layers has taken a part of the largest layer."""
    labels = labels.copy()
    for layer in empty:
        largest = (labels == np.bincount(labels.ravel()).argmax()) & start.allowed[layer]
        labels[_split_off(largest, start.hierarchy)] = layer
    return labels


def _split_off(area: Bool[np.ndarray, "H W"], hierarchy: Hierarchy | None) -> Bool[np.ndarray, "H W"]:
    """Choose a part of `area` to become a layer of its own.

    It is the second largest piece in the coarsest cut of the hierarchy where that is more than a sliver.
    Without such a cut, it is the later half of the area's pixels in raster order.
    """
    if hierarchy is not None:
        for count in range(2, len(hierarchy.groups)):
            groups = hierarchy.cut(count)
            sizes = np.bincount(groups[area], minlength=2)
            if SLIVER_RATIO * np.sort(sizes)[-2] > area.sum():
                return area & (groups == np.argsort(sizes)[-2])
    return area & (np.cumsum(area).reshape(area.shape) > area.sum() / 2)
