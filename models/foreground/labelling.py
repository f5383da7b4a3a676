"""The labels of one frame, under a Potts prior whose bonds are weak across the frame's own edges.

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

# The log prior odds of the scene and of a shadow, each against a thing.
PRIOR_ODDS = (-0.7, -1.0)
# Neighbouring pixels share their errors, so none counts for more than this many nats either way.
MOST_EVIDENCE = 6.0
# The nats that two neighbouring blocks gain by agreeing. That halves across an edge of this many levels.
COUPLING = 1.5
EDGE_LEVELS = 30.0
SWEEPS = 3
# The mean field finds a local optimum, so its start matters. That is the evidence, blurred over this many
# blocks and times this weight.
START_RADIUS = 2.0
START_WEIGHT = 4.0
# A pixel is held to the label of the blocks within this many pixels, by this many nats. Its own colour counts
# for fewer, so it decides only near an outline.
OUTLINE_RADIUS = 1.0
HOLD = 5.0
OWN_EVIDENCE = 4.0


class Labels(NamedTuple):
    thing: Map
    """The log odds that each pixel shows a thing."""
    shadow: Bool[np.ndarray, "H W"]


@jax.jit
def _mean_field(
    odds: Float[Array, "2 h w"], blurred: Float[Array, "2 h w"], colours: Float[Array, "3 h w"]
) -> Array:
    """The probabilities of a shadow and of a thing in each block."""
    logits, start = (jnp.dstack([*each, jnp.zeros_like(each[0])]) for each in (odds, START_WEIGHT * blurred))
    # The edges run to the right, down and left, down, and down and right.
    padded = jnp.pad(colours, ((0, 0), (1, 1), (1, 1)), mode="edge")
    neighbours = jnp.stack([padded[:, 1:-1, 2:], padded[:, 2:, :-2], padded[:, 2:, 1:-1], padded[:, 2:, 2:]])
    bonds = COUPLING / (1 + jnp.square((neighbours - colours) / EDGE_LEVELS).sum(1))
    field = inference.potts_mean_field(logits, bonds, start=jax.nn.softmax(start), sweeps=SWEEPS)
    return jnp.moveaxis(field, -1, 0)[1:]


def label(likelihoods: Odds, picture: Picture) -> Labels:
    size = picture.shape[:0:-1]
    blocks = (-(-size[0] // 2), -(-size[1] // 2))
    odds = np.array(likelihoods[:2]) + np.array(PRIOR_ODDS, np.float32)[:, None, None]
    against = np.maximum(*odds)
    odds = np.maximum(odds - np.maximum(against - MOST_EVIDENCE, 0), -MOST_EVIDENCE)
    coarse = np.array([shrunk(each, blocks) for each in odds])
    field = _mean_field(
        coarse,
        np.array([blur(each, START_RADIUS) for each in coarse]),
        np.array([shrunk(plane, blocks) for plane in picture]),
    )
    shadow, thing = (cv2.resize(each, size) for each in np.asarray(field))
    own = (likelihoods.by_colour + PRIOR_ODDS[0]).clip(-OWN_EVIDENCE, OWN_EVIDENCE)
    return Labels(HOLD * (2 * blur(thing, OUTLINE_RADIUS) - 1) - own, shadow > 0.5)
