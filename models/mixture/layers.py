"""Segmenting a clip into layers whose borders move, with a label for each pixel of each frame.

A real texture is seldom one dynamic texture, so a mixture of many components is fitted first, and each layer
is a set of weights over those components. The layers start as clusters of places at which the components
occur with similar frequencies. Their borders are then placed by likelihood, under a Potts prior in space and
time. All of this is done on a grid of sliding windows, and interpolated to pixels at the end.

A component is a linear dynamical system for a patch, a small box in space and time. A window is one position
of a patch within the frame, and a "place" is one window in one of the T frames.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans, vq
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.special import softmax

from dtprob import inference
from dtprob.core.checks import check_count, check_memory
from dtprob.core.errors import InputError
from dtprob.core.frames import size_for, to_unit
from dtprob.models.mixture import fitting
from dtprob.models.mixture.windows import Windows

# For each frame and each window, one number for each of K components or layers.
Field = Float[np.ndarray, "T K rows columns"]

# Larger frames are scaled down to about this many pixels.
WORKING_PIXELS = 32_000
# The mixture's patch: its frames, and its height and width in pixels.
PATCH = (4, 5, 5)
# The distance between neighbouring windows, in pixels.
STRIDE = 2
# The number of states in each component.
STATE_DIM = 6
# The mixture has this many components for each layer that is asked for, and at least this many in all.
COMPONENTS_PER_LAYER = 3
FEWEST_COMPONENTS = 12
# The most iterations in the last run of EM.
EM_ITERATIONS = 3
# The most layers that can be asked for, and the most that are found when no number is given.
MOST_LAYERS = 16
MOST_AUTOMATIC_LAYERS = 6

# Slow changes are removed by subtracting a blur over time with this standard deviation, in frames.
HIGH_PASS_FRAMES = 4.0
# The local contrast is measured under a blur with these standard deviations: in frames, and in pixels down
# and across.
CONTRAST_BLUR = (2, 3, 3)
# The clip is scaled to this local RMS contrast, where white is 1.
TARGET_CONTRAST = 0.1
# An RMS contrast below this is only noise, and is not scaled up in full.
NOISE_CONTRAST = 0.003

# A patch's log density is multiplied by this, since its values are far from independent given any component.
TEMPERING = 0.2
# The components' local frequencies are their responsibilities under a blur with these standard deviations: in
# frames, and in rows and columns of windows.
FREQUENCY_BLUR = (3, 2.5, 2.5)
# k-means runs on the frequencies at this many random places, and keeps the best of this many starts.
KMEANS_SAMPLES = 6000
KMEANS_RESTARTS = 8
# When no number of layers is given, a further one must lower the square of k-means' distortion, the mean
# distance to the nearest centre, by more than this share.
MIN_DISTORTION_GAIN = 0.4

# A cluster's blurred indicator is raised to this power, which leaves only the cluster's interior.
INTERIOR_EXPONENT = 8
# At this patch size and stride, a window's centre is covered by a square of this many windows a side.
COVERING_WINDOWS = 3
# A layer's logit at a place is a weighted sum of two votes from 0 to 1: its probability by likelihood, and
# the indicator of its cluster. These are the weights, in nats.
LIKELIHOOD_VOTE_NATS = 3.0
CLUSTER_VOTE_NATS = 2.5
# Both votes are pooled by a blur with these standard deviations, in the units of `FREQUENCY_BLUR`.
VOTE_BLUR = (1.5, 1.5, 1.5)
# The Potts prior gives this many nats to each pair of neighbouring windows that agree.
POTTS_COUPLING = 0.3
# The number of mean-field sweeps under that prior.
POTTS_SWEEPS = 3
# This is added to a relative likelihood, to keep its logarithm finite.
TINY_LIKELIHOOD = 1e-30
# For the memory check: about this many arrays of the type `Field` are held at once.
FIELDS_IN_MEMORY = 7


class MovingLayers(NamedTuple):
    """The probability of each layer at each window of each frame."""

    windows: Windows
    probabilities: Field

    def labels(self, size: tuple[int, int]) -> Iterator[Int[np.ndarray, "H W"]]:
        """Yield each frame's likeliest layer at every pixel, for frames of this (width, height)."""
        for frame in self.probabilities:
            resized = [cv2.resize(layer, size) for layer in self.windows.to_pixels(frame)]
            yield np.argmax(resized, 0).astype(np.int32)


def _blur(field: Field, stds: tuple[float, ...]) -> Field:
    """Blur a field over time, rows and columns, by a Gaussian with these standard deviations."""
    return gaussian_filter(field, stds, axes=(0, 2, 3))


def _normalised_texture(clip: np.ndarray) -> Float[np.ndarray, "T H W 1"]:
    """Make the clip small and grey, remove its slow changes, and even out its local contrast.

    A layer then looks the same in light and in shade.
    """
    shortest_side = fitting.PATCH[1]  # of the mixture's default patch, which is larger than the one used here
    size = size_for(clip.shape[1:], WORKING_PIXELS, shortest_side)
    greys = np.array(
        [cv2.resize(to_unit(frame).mean(-1), size, interpolation=cv2.INTER_AREA) for frame in clip]
    )
    moving = greys - gaussian_filter(greys, HIGH_PASS_FRAMES, axes=0)
    contrast = np.sqrt(gaussian_filter(moving**2, CONTRAST_BLUR) + NOISE_CONTRAST**2)
    return (TARGET_CONTRAST * moving / contrast)[..., None]


def _cluster_places(responsibilities: Field, layers: int | None) -> Field:
    """Cluster the places by the components' local frequencies, and return each cluster's indicator.

    This is k-means on the square roots of the frequencies, and so in the Hellinger distance. If `layers` is
    None, clusters are added for as long as each gains MIN_DISTORTION_GAIN. k-means drops empty clusters, so
    there may be fewer than were asked for.
    """
    features = np.moveaxis(np.sqrt(_blur(responsibilities, FREQUENCY_BLUR)), 1, -1)
    rows = features.reshape(-1, features.shape[-1])
    sample = rows[np.random.default_rng(0).integers(len(rows), size=KMEANS_SAMPLES)]
    centres, distortion = kmeans(sample, layers or 1, KMEANS_RESTARTS, rng=0)
    if layers is None:
        for count in range(2, MOST_AUTOMATIC_LAYERS + 1):
            new_centres, new_distortion = kmeans(sample, count, KMEANS_RESTARTS, rng=0)
            if new_distortion**2 >= (1 - MIN_DISTORTION_GAIN) * distortion**2:
                break
            centres, distortion = new_centres, new_distortion
    indicators = np.eye(len(centres), dtype=np.float32)[vq(rows, centres)[0]]
    return np.moveaxis(indicators.reshape(*features.shape[:-1], -1), -1, 1)


def _layer_log_likelihoods(clusters: Field, responsibilities: Field, scores: Field) -> Field:
    """Make each cluster a mixture of the components, and return each patch's log density under each mixture.

    `clusters` are blurred indicators, and `scores` are the patches' log densities under each component. In
    the subscripts, k is a layer and m a component.
    """
    counts = np.einsum("tkyx,tmyx->km", clusters**INTERIOR_EXPONENT, responsibilities, optimize=True)
    # Squaring suppresses the components that a layer has only where its patches overlap a neighbouring layer.
    # The pseudo-count of 1 keeps every weight above zero.
    weights = (counts + 1) ** 2
    peaks = scores.max(1, keepdims=True)
    likelihoods = np.einsum(
        "km,tmyx->tkyx", weights / weights.sum(1, keepdims=True), np.exp(scores - peaks), optimize=True
    )
    return np.log(likelihoods + TINY_LIKELIHOOD) + peaks


def moving_layers(clip: np.ndarray, layers: int | None) -> MovingLayers:
    """Segment a clip without missing values into layers, which are numbered from the largest down.

    If `layers` is None, their number is chosen from the clip. The cost is linear in pixels and frames.
    """
    if layers is not None and check_count("layers", layers) > MOST_LAYERS:
        raise InputError(f"layers must be from 1 to {MOST_LAYERS} here, not {layers}")
    if np.less(clip.shape[:3], np.multiply(2, PATCH)).any():
        raise InputError(
            "moving layers need {} frames of {}x{} or more; give a larger clip".format(*np.multiply(2, PATCH))
        )
    num_components = max(FEWEST_COMPONENTS, COMPONENTS_PER_LAYER * (layers or 0))
    # A field has a float32 of four bytes for every STRIDE^2 = 4 pixels, so one byte a pixel and component.
    field_bytes = num_components * len(clip) * min(WORKING_PIXELS, clip[0, ..., 0].size)
    needed = clip.nbytes + FIELDS_IN_MEMORY * field_bytes
    check_memory("moving layers", needed, "use `max_frames`")

    texture = _normalised_texture(clip)
    mean_and_scale = np.zeros_like(texture[0]), np.ones_like(texture[0])  # it is standardised already
    # These are the stacked components and their mixture weights. The fixed key makes the result repeatable.
    systems, shares = fitting.fit_components(
        jax.random.key(0),
        [texture],
        mean_and_scale,
        PATCH,
        num_components,
        STATE_DIM,
        max_iterations=EM_ITERATIONS,
    )
    windows = Windows((texture.shape[1], texture.shape[2]), PATCH, STRIDE)
    scores = TEMPERING * np.array(list(windows.log_densities(systems, texture)))
    responsibilities = softmax(scores + TEMPERING * np.log(shares, dtype=np.float32)[:, None, None], 1)
    clusters = _blur(_cluster_places(responsibilities, layers), VOTE_BLUR)

    # A patch that crosses a border is likelier under the less predictable layer, which would make that layer
    # grow. So each layer is judged at a place by the best of the patches that cover that place.
    log_likelihoods = _layer_log_likelihoods(clusters, responsibilities, scores)
    best = maximum_filter(log_likelihoods, COVERING_WINDOWS, axes=(2, 3))
    logits = LIKELIHOOD_VOTE_NATS * _blur(softmax(best, 1), VOTE_BLUR) + CLUSTER_VOTE_NATS * clusters
    layers_last = inference.potts_mean_field(np.moveaxis(logits, 1, -1), POTTS_COUPLING, sweeps=POTTS_SWEEPS)
    probabilities = np.moveaxis(np.asarray(layers_last), -1, 1)
    largest_first = np.argsort(-probabilities.sum((0, 2, 3)), kind="stable")
    return MovingLayers(windows, probabilities[:, largest_first])
