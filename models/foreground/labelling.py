"""Inference of one frame's labels, under a Potts prior whose coupling is weak across the frame's edges.

Each pixel is background, shadow or foreground object. Mean-field inference runs on blocks of 2 x 2 pixels,
which is four times as fast as on pixels, and spreads a label twice as far in each sweep. Each pixel then
weighs its own colour against the label of its block, which places the outline to within a pixel.
"""

from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtprob import inference
from dtprob.models.foreground.likelihood import Odds
from dtprob.models.foreground.pictures import Map, Picture, blur, shrunk

# The log prior odds of the background against the foreground.
BACKGROUND_PRIOR_ODDS = -0.7
# The log prior odds of a shadow against the foreground.
SHADOW_PRIOR_ODDS = -1.0
# The log odds of a pixel are capped at this many nats either way, since neighbours' errors are correlated.
MOST_EVIDENCE = 6.0
# The nats that two neighbouring blocks gain by having the same label.
COUPLING = 1.5
# The coupling halves across an edge of this many 8-bit levels.
EDGE_LEVELS = 30.0
# The number of mean-field sweeps.
SWEEPS = 3
# The mean field finds a local optimum, so its start matters. It starts from the log odds, blurred with a
# standard deviation of this many blocks.
START_RADIUS = 2.0
# Those blurred log odds are multiplied by this, which makes the starting labels more decided.
START_WEIGHT = 4.0
# The standard deviation, in pixels, of the blur on the blocks' foreground probability.
OUTLINE_RADIUS = 1.0
# The blocks' labels move a pixel's final log odds by at most this many nats either way.
BLOCK_EVIDENCE = 5.0
# The same for the pixel's own colour. It is less, so the colour decides only near an outline.
OWN_EVIDENCE = 4.0


class Labels(NamedTuple):
    """The foreground and the shadows of one frame."""

    object_odds: Map
    """The log odds that each pixel is foreground."""
    shadow: Bool[np.ndarray, "H W"]
    """Whether each pixel is more likely a shadow than not."""


@jax.jit
def _mean_field(
    odds: Float[Array, "2 h w"], blurred: Float[Array, "2 h w"], colours: Float[Array, "3 h w"]
) -> Float[Array, "2 h w"]:
    """Return each block's probabilities of being a shadow and of being foreground.

    `odds` holds the log odds of the background and of a shadow, each against the foreground. `blurred` is a
    blurred copy of it, from which the sweeps start. `colours` holds the blocks' mean luma and chroma, in
    8-bit levels.
    """
    # The labels go on the last axis: background, shadow and foreground, whose log odds against itself are 0.
    logits, start = (jnp.dstack([*each, jnp.zeros_like(each[0])]) for each in (odds, START_WEIGHT * blurred))
    # A block has eight neighbours. Each pair is listed once: right, below left, below, and below right.
    padded = jnp.pad(colours, ((0, 0), (1, 1), (1, 1)), mode="edge")
    neighbours = jnp.stack([padded[:, 1:-1, 2:], padded[:, 2:, :-2], padded[:, 2:, 1:-1], padded[:, 2:, 2:]])
    couplings = COUPLING / (1 + jnp.square((neighbours - colours) / EDGE_LEVELS).sum(1))
    probabilities = inference.potts_mean_field(logits, couplings, start=jax.nn.softmax(start), sweeps=SWEEPS)
    return jnp.moveaxis(probabilities, -1, 0)[1:]


def label(likelihoods: Odds, picture: Picture) -> Labels:
    """Label each pixel of a frame, given its log likelihood ratios and its planes of luma and chroma."""
    height, width = picture.shape[1:]
    block_grid = ((width + 1) // 2, (height + 1) // 2)  # in OpenCV's order
    prior_odds = np.array([BACKGROUND_PRIOR_ODDS, SHADOW_PRIOR_ODDS], np.float32)
    odds = np.array([likelihoods.background, likelihoods.shadow]) + prior_odds[:, None, None]
    # Both log odds are lowered by the larger one's excess over the cap. Capping each by itself would lose the
    # difference between background and shadow.
    excess = np.maximum(np.maximum(*odds) - MOST_EVIDENCE, 0)
    odds = np.maximum(odds - excess, -MOST_EVIDENCE)

    block_odds = np.array([shrunk(plane, block_grid) for plane in odds])
    probabilities = _mean_field(
        block_odds,
        np.array([blur(plane, START_RADIUS) for plane in block_odds]),
        np.array([shrunk(plane, block_grid) for plane in picture]),
    )
    shadow, foreground = (cv2.resize(plane, (width, height)) for plane in np.asarray(probabilities))

    for_foreground = BLOCK_EVIDENCE * (2 * blur(foreground, OUTLINE_RADIUS) - 1)
    against_foreground = (likelihoods.by_colour + BACKGROUND_PRIOR_ODDS).clip(-OWN_EVIDENCE, OWN_EVIDENCE)
    return Labels(for_foreground - against_foreground, shadow > 0.5)
