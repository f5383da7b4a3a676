"""One join, planned on small frames: how much of each stream shows at every place and time, and where."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.inference.stitching.alignment import Flow, Stream, align, meet
from dtprob.inference.stitching.cut import minimum_cut
from dtprob.inference.stitching.volumes import blur, resample

Volume = Float[Array, "T h w"]
Map = Float[Array, "h w"]
Scene = Literal["texture", "traffic", "figure"]
"""Stuff that can be cut anywhere; things that pass through the view; or a thing that moves in cycles."""

# The random field is white noise on a grid of this many points a side, smoothed over this radius.
FIELD_SIDE = 6
FIELD_RADIUS = 2.0
# At variety 1, a place that switches a whole join away from its time pays this many times its mismatch.
STEERING = 40.0
# Streams that differ by more than this, where white is 1, show a seam as a grey patch, as flames on black do.
# Beyond it a cut costs more than in proportion, and is steered less.
GLARING = 0.1
# A cut between neighbours costs this share of one between frames.
SIDEWAYS = 0.7
# Every cut costs at least this share of the mean, which keeps it smooth. The second is the power of rounding.
FLOOR = 0.01
ROUNDING = 1e-6
# The cut's steps at each scale, from the finest: in a texture, and where it has to thread between objects.
STEPS = (20, 50, 100)
CAREFUL_STEPS = (200, 300, 300)

# The streams blend over this radius in cells, and over one of these in frames: where the scene flickers, in
# most places, where they are in phase, and where it is sluggish.
BLEND_CELLS = 1.6
SUDDEN, USUAL, GENTLE, SLOW = 1.0, 2.5, 4.0, 16.0
# They move towards each other over these radii, in frames and in cells.
MORPH = (14.0, 7.0)
# Each pair below is where a quality holds fully, and where it has gone. A place flickers, is sluggish or is
# calm by its squared mismatch over its squared step from frame to frame.
FLICKERING = (3.0, 6.0)
SLUGGISH = (70.0, 20.0)
CALM = (60.0, 15.0)
# It is in phase by its squared mismatch over that of unrelated streams.
IN_PHASE = (0.15, 0.35)
# A dissolve leaves no ghost, by the largest mismatch during the join.
FAINT = (0.05, 0.1)


class Join(NamedTuple):
    """Frame t shows (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

    `share` and `morph` are 0 in the first frame and 1 in the last.
    """

    share: Volume
    morph: Volume
    flow: Flow
    switch: Float[Array, ""]
    """How many frames' worth of the motion the first stream supplies."""


@partial(jax.jit, static_argnames="scene")
def plan_join(
    first: Stream,
    second: Stream,
    mobility: Map,
    noise: Float[Array, "m m"],
    variety: ArrayLike,
    scene: Scene,
) -> Join:
    """Align two streams, and cut from one to the other near the times that the noise gives each place."""
    length = first.shape[1]
    flow = align(first, second, mobility)
    early, late = meet(first, second, flow)
    mismatch = blur(((early - late) ** 2).mean(0), USUAL, BLEND_CELLS, BLEND_CELLS) + ROUNDING
    usual, activity = blur(mismatch.mean(0), 3, 3), _activity(first, second)
    progress = jnp.linspace(0, 1, length)[:, None, None]

    lateness = _switch_times(noise, usual, variety) - progress
    cut = _cut(mismatch, lateness * variety, usual, scene).astype(mismatch.dtype)

    unrelated = blur(first.var(1).mean(0) + second.var(1).mean(0), 3, 3) + ROUNDING
    flickering, in_phase = _degree(usual / activity, FLICKERING), _degree(usual / unrelated, IN_PHASE)
    calm = _degree(usual / activity, CALM) * _degree(jnp.sqrt(blur(mismatch.max(0), 3, 3)), FAINT)
    dissolve = progress**2 * (3 - 2 * progress)
    edge = blur(cut, BLEND_CELLS, BLEND_CELLS)
    share = _softened(edge, USUAL)
    # A slow fade suits slow water, but would make a ghost of someone who strolls.
    sluggish = _degree(usual / activity, SLUGGISH) * (scene == "texture")
    for degree, radius in (flickering, SUDDEN), (in_phase, GENTLE), (sluggish, SLOW):
        share += degree * (_softened(edge, radius) - share)
    share += calm * (dissolve - share)
    morph = _softened(blur(cut, MORPH[1], MORPH[1]), MORPH[0])
    morph += jnp.maximum(calm, in_phase) * (dissolve - morph)
    return Join(share, morph, flow, jnp.sum((1 - share) * activity) / activity.sum())


def _cut(mismatch: Volume, lateness: Volume, usual: Map, scene: Scene) -> Bool[Array, "T h w"]:
    """Where the second stream shows. `lateness` is how much later than each frame a place would switch."""
    length = len(mismatch)
    margin = max(1, min(2, length // 4))
    if scene == "figure":
        # All at once, when its two paths are closest. A free cut would let it vanish where it is fastest.
        totals = mismatch.sum((1, 2))
        switch = margin + jnp.argmin((totals[:-1] + totals[1:])[margin - 1 : length - margin])
        return jnp.broadcast_to(jnp.arange(length)[:, None, None] >= switch, mismatch.shape)
    # Squares alone would let the cut save on a black car by going through a grey one.
    cost = jnp.sqrt(mismatch) + (mismatch / GLARING if scene == "texture" else 0)
    pull = STEERING * jnp.sqrt(usual) / (1 + (usual / GLARING**2) ** 2) / length
    steps = STEPS if scene == "texture" else CAREFUL_STEPS
    return minimum_cut(cost + FLOOR * cost.mean(), pull * lateness, SIDEWAYS, margin, steps) > 0.5


def _activity(first: Stream, second: Stream) -> Map:
    """The mean squared step from frame to frame."""
    steps = (jnp.diff(jnp.stack([first, second]), axis=2) ** 2).mean((0, 1, 2))
    return blur(steps, 3, 3) + ROUNDING / CALM[0]


def _switch_times(noise: Array, weights: Map, variety: ArrayLike) -> Map:
    """When each place should switch, from 0 to 1. At variety 1 the times are uniform over what differs."""
    field = resample(noise, weights.shape, (FIELD_RADIUS, FIELD_RADIUS))
    field -= jnp.average(field, weights=weights)
    return norm.cdf(jnp.sqrt(variety) * field / jnp.sqrt(jnp.average(field**2, weights=weights) + 1e-12))


def _degree(measure: Map, bounds: tuple[float, float]) -> Map:
    """1 at the first bound, and 0 at the second."""
    return jnp.clip((measure - bounds[1]) / (bounds[0] - bounds[1]), 0, 1)


def _softened(cut: Volume, frames: float) -> Volume:
    """The cut, blurred in time, and held to ramps that leave 0 at the first frame and reach 1 at the last."""
    time = jnp.arange(len(cut))[:, None, None]
    ramp = min(frames, len(cut) - 1)
    return jnp.clip(blur(cut, frames, 1, 1), 1 - (len(cut) - 1 - time) / ramp, time / ramp).clip(0, 1)
