"""Layers whose borders move, as a label for each pixel of each frame.

A real texture is seldom one dynamic texture, so a mixture of many components is fitted first, and each layer
is a set of weights over those. Layers start as clusters of the components' local frequencies. Their borders
are then placed by likelihood, under a Potts prior in space and time.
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

Field = Float[np.ndarray, "T K rows columns"]

PIXELS = 32_000
PATCH, STRIDE, STATE_DIM = (4, 5, 5), 2, 6
FEWEST_COMPONENTS = 12
EM_ITERATIONS = 3
MOST_LAYERS = 16
# Whatever changes more slowly than over this many frames is taken out, and contrast is evened out over these
# radii in frames and pixels. A layer is then one thing in light and in shade. Below QUIET there is only
# noise.
SLOW = 4.0
CONTRAST_RADII = (2, 3, 3)
CONTRAST, QUIET = 0.1, 0.003
# A patch's log density is scaled by this, since its values are far from independent given any component.
TEMPERING = 0.2
# The components' frequencies are taken over these radii, in frames and windows, and clustered at this many
# places.
FREQUENCY_RADII = (3, 2.5, 2.5)
CLUSTERED = 6000
RESTARTS = 8
# Without a number, a further layer must remove this share of the frequencies' spread that is left.
WORTH_A_LAYER = 0.4
MOST_CHOSEN = 6
# The final logits: this many nats for the votes of the likelihood and for the clusters, pooled over these
# radii.
VOTES, CLUSTERS = 3.0, 2.5
VOTE_RADII = (1.5, 1.5, 1.5)
COUPLING = 0.3


class MovingLayers(NamedTuple):
    windows: Windows
    probabilities: Field

    def labels(self, size: tuple[int, int]) -> Iterator[Int[np.ndarray, "H W"]]:
        """For each frame, at this (width, height)."""
        for frame in self.probabilities:
            yield np.argmax([cv2.resize(layer, size) for layer in self.windows.to_pixels(frame)], 0).astype(
                np.int32
            )


def _smooth(field: Field, radii: tuple[float, ...]) -> Field:
    return gaussian_filter(field, radii, axes=(0, 2, 3))


def _textured(clip: np.ndarray) -> Float[np.ndarray, "T H W 1"]:
    size = size_for(clip.shape[1:], PIXELS, fitting.PATCH[1])
    greys = np.array(
        [cv2.resize(to_unit(frame).mean(-1), size, interpolation=cv2.INTER_AREA) for frame in clip]
    )
    moving = greys - gaussian_filter(greys, SLOW, axes=0)
    return (CONTRAST * moving / np.sqrt(gaussian_filter(moving**2, CONTRAST_RADII) + QUIET**2))[..., None]


def _clusters(responsibilities: Field, layers: int | None) -> Field:
    """k-means in Hellinger's distance, as indicators. There may be fewer clusters than were asked for."""
    features = np.moveaxis(np.sqrt(_smooth(responsibilities, FREQUENCY_RADII)), 1, -1)
    rows = features.reshape(-1, features.shape[-1])
    sample = rows[np.random.default_rng(0).integers(len(rows), size=CLUSTERED)]
    centres, spread = kmeans(sample, layers or 1, RESTARTS, rng=0)
    for count in range(2, 0 if layers else MOST_CHOSEN + 1):
        more, less = kmeans(sample, count, RESTARTS, rng=0)
        if less**2 >= (1 - WORTH_A_LAYER) * spread**2:
            break
        centres, spread = more, less
    indicators = np.eye(len(centres), dtype=np.float32)[vq(rows, centres)[0]]
    return np.moveaxis(indicators.reshape(*features.shape[:-1], -1), -1, 1)


def moving_layers(clip: np.ndarray, layers: int | None) -> MovingLayers:
    """The layers of a clip without gaps, numbered from the largest down.

    It is linear in pixels and frames.
    """
    if layers is not None and check_count("layers", layers) > MOST_LAYERS:
        raise InputError(f"layers must be from 1 to {MOST_LAYERS} here, not {layers}")
    if np.less(clip.shape[:3], np.multiply(2, PATCH)).any():
        raise InputError(
            "moving layers need {} frames of {}x{} or more; give a larger clip".format(*np.multiply(2, PATCH))
        )
    count = max(FEWEST_COMPONENTS, 3 * (layers or 0))
    needed = clip.nbytes + 7 * count * len(clip) * min(PIXELS, clip[0, ..., 0].size)
    check_memory("moving layers", needed, "use `max_frames`")
    texture = _textured(clip)
    plain = np.zeros_like(texture[0]), np.ones_like(texture[0])
    systems, shares = fitting.fit_components(
        jax.random.key(0), [texture], plain, PATCH, count, STATE_DIM, max_iterations=EM_ITERATIONS
    )
    windows = Windows((texture.shape[1], texture.shape[2]), PATCH, STRIDE)
    scores = TEMPERING * np.array(list(windows.log_densities(systems, texture)))
    responsibilities = softmax(scores + TEMPERING * np.log(shares, dtype=np.float32)[:, None, None], 1)
    clusters = _smooth(_clusters(responsibilities, layers), VOTE_RADII)

    # A layer's weights come from its inside. Squared, they leave out what it has only by a neighbour's
    # overlap.
    weights = (np.einsum("tkyx,tmyx->km", clusters**8, responsibilities, optimize=True) + 1) ** 2
    peaks = scores.max(1, keepdims=True)
    likelihoods = np.einsum(
        "km,tmyx->tkyx", weights / weights.sum(1, keepdims=True), np.exp(scores - peaks), optimize=True
    )
    # A patch across a border looks like the rougher side. So a place is judged by the best patch that holds
    # it.
    best = maximum_filter(np.log(likelihoods + 1e-30) + peaks, 3, axes=(2, 3))
    logits = VOTES * _smooth(softmax(best, 1), VOTE_RADII) + CLUSTERS * clusters
    field = np.moveaxis(
        np.asarray(inference.potts_mean_field(np.moveaxis(logits, 1, -1), COUPLING, sweeps=3)), -1, 1
    )
    return MovingLayers(windows, field[:, np.argsort(-field.sum((0, 2, 3)), kind="stable")])
