"""Inference of one frame's labels, under a Potts prior whose coupling is weak across the frame's edges.

The mean field runs on blocks of 2 x 2 pixels, which is four times as fast, and lets agreement reach twice as
far. Each pixel then weighs its own evidence against the label of its block, which places the outline.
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
SCENE_PRIOR_ODDS = -0.7
# The log prior odds of a shadow against the foreground.
SHADOW_PRIOR_ODDS = -1.0
# Neighbouring pixels share their errors, so none counts for more than this many nats either way.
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
# The factor on those blurred log odds.
START_WEIGHT = 4.0
# The standard deviation, in pixels, of the blur on the blocks' foreground probability.
OUTLINE_RADIUS = 1.0
# The blocks' labels add up to this many nats to a pixel's log odds.
BLOCK_EVIDENCE = 5.0
# A pixel's own colour adds up to this many. That is fewer, so the colour decides only near an outline.
OWN_EVIDENCE = 4.0


class Labels(NamedTuple):
    """The foreground and the shadows of one frame."""

    thing: Map
    """The log odds that each pixel is foreground."""
    shadow: Bool[np.ndarray, "H W"]


@jax.jit
def _mean_field(
    odds: Float[Array, "2 h w"], blurred: Float[Array, "2 h w"], colours: Float[Array, "3 h w"]
) -> Float[Array, "2 h w"]:
    """Return each block's probabilities of being a shadow and of being foreground.

    `odds` holds the log odds of the background and of a shadow, each against the foreground. `blurred` is a
    blurred copy of it, from which the sweeps start.
    """
    logits, start = (jnp.dstack([*each, jnp.zeros_like(each[0])]) for each in (odds, START_WEIGHT * blurred))
    # The four neighbours are to the right, below left, below, and below right.
    padded = jnp.pad(colours, ((0, 0), (1, 1), (1, 1)), mode="edge")
    neighbours = jnp.stack([padded[:, 1:-1, 2:], padded[:, 2:, :-2], padded[:, 2:, 1:-1], padded[:, 2:, 2:]])
    bonds = COUPLING / (1 + jnp.square((neighbours - colours) / EDGE_LEVELS).sum(1))
    field = inference.potts_mean_field(logits, bonds, start=jax.nn.softmax(start), sweeps=SWEEPS)
    return jnp.moveaxis(field, -1, 0)[1:]


def label(likelihoods: Odds, picture: Picture) -> Labels:
    """Label each pixel of a frame, given its log likelihood ratios."""
    height, width = picture.shape[1:]
    block_grid = ((width + 1) // 2, (height + 1) // 2)
    prior_odds = np.array([SCENE_PRIOR_ODDS, SHADOW_PRIOR_ODDS], np.float32)
    odds = np.array([likelihoods.scene, likelihoods.shadow]) + prior_odds[:, None, None]
    # Both log odds are lowered by the same excess, so that the cap does not make them equal.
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
    against_foreground = (likelihoods.by_colour + SCENE_PRIOR_ODDS).clip(-OWN_EVIDENCE, OWN_EVIDENCE)
    return Labels(for_foreground - against_foreground, shadow > 0.5)
