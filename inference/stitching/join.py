"""One join, planned on small frames: how much of each stream shows at every place and time, and where."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from dtprob.inference.stitching.alignment import Flow, Stream, align, meet
from dtprob.inference.stitching.cut import minimum_cut
from dtprob.inference.stitching.volumes import blur, resample

Volume = Float[Array, "T h w"]
Map = Float[Array, "h w"]
import os

P = lambda n, v: float(os.environ.get(n, v))

# The random field is white noise on a grid of this many points a side, smoothed over this radius.
FIELD_SIDE = 6
FIELD_RADIUS = 2.0
# At variety 1, a place that switches a whole join away from its time pays this many times its mismatch.
STEERING = P("STEERING", 40.0)
# A cut between neighbours costs this share of one between frames, in a join of this many frames.
SIDEWAYS = P("SIDEWAYS", 0.7)
# Every cut costs at least this share of the mean mismatch, which keeps it smooth. Rounding costs the second.
FLOOR = P("FLOOR", 0.01)
ROUNDING = 1e-6
# The cut's steps at each scale, from the finest: in a texture, and where it has to thread between objects.
STEPS = eval(os.environ.get("STEPS", "20, 50, 100"))
CAREFUL_STEPS = (200, 300, 300)
# The radii, in frames and in cells, over which the streams blend at the cut, and move towards each other.
BLEND = (P("BT", 2.5), P("BS", 1.6))
GENTLE = (P("GT", 4.0), P("BS", 1.6))
MORPH = (P("MT", 14.0), P("MS", 7.0))
# Streams are in phase where their mismatch is below the first share of that of unrelated ones, and not
# above the second.
IN_PHASE = (P("P0", 0.15), P("P1", 0.35))
# A place is calm where the mismatch is as large as the second number of squared frame steps.
CALM = (P("C0", 15.0), P("C1", 60.0))


class Join(NamedTuple):
    """Frame t shows (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

    `share` and `morph` are 0 in the first frame and 1 in the last.
    """

    share: Volume
    morph: Volume
    flow: Flow
    switch: Float[Array, ""]
    """How many frames' worth of the motion the first stream supplies."""


@partial(jax.jit, static_argnames="careful")
def plan_join(
    first: Stream,
    second: Stream,
    mobility: Map,
    noise: Float[Array, "m m"],
    variety: ArrayLike,
    careful: bool,
) -> Join:
    """Align two streams, and cut from one to the other near the times that the noise gives each place."""
    length = first.shape[1]
    flow = align(first, second, mobility)
    early, late = meet(first, second, flow)
    mismatch = ((early - late) ** 2).mean(0)
    usual, activity = blur(mismatch.mean(0), 3, 3) + ROUNDING, _activity(first, second)
    progress = jnp.linspace(0, 1, length)[:, None, None]

    # Squared differences would let the cut save on a black car by going through a grey one.
    cost = (blur(mismatch, *BLEND, BLEND[1]) + ROUNDING) ** P("POW", 0.5)
    cost += FLOOR * cost.mean()
    weights = blur(cost.mean(0), 3, 3)
    lean = STEERING * variety * weights * (_switch_times(noise, usual, variety) - progress) / length
    margin, steps = max(1, min(2, length // 4)), CAREFUL_STEPS if careful else STEPS
    cut = (minimum_cut(cost, lean, SIDEWAYS, margin, steps) > 0.5).astype(cost.dtype)

    in_phase, calm = _slowness(first, second, usual, activity)
    dissolve = progress**2 * (3 - 2 * progress)
    quick, gentle, morph = (_softened(cut, *radii) for radii in (BLEND, GENTLE, MORPH))
    share = quick + in_phase * (gentle - quick)
    share, morph = share + calm * (dissolve - share), morph + jnp.maximum(calm, in_phase) * (dissolve - morph)
    return Join(share, morph, flow, jnp.sum((1 - share) * activity) / activity.sum())


def _activity(first: Stream, second: Stream) -> Map:
    """The mean squared step from frame to frame."""
    steps = sum((jnp.diff(stream, axis=1) ** 2).mean((0, 1)) for stream in (first, second)) / 2
    return blur(steps, 3, 3) + ROUNDING / CALM[1]


def _switch_times(noise: Array, weights: Map, variety: ArrayLike) -> Map:
    """When each place should switch, from 0 to 1. At variety 1 the times are uniform over what differs."""
    field = resample(noise, weights.shape, (FIELD_RADIUS, FIELD_RADIUS))
    field -= jnp.average(field, weights=weights)
    return norm.cdf(jnp.sqrt(variety) * field / jnp.sqrt(jnp.average(field**2, weights=weights) + 1e-12))


def _slowness(first: Stream, second: Stream, mismatch: Map, activity: Map) -> tuple[Map, Map]:
    """1 where a slow dissolve shows no ghost: the streams agree, or differ but hardly move."""
    unrelated = blur(first.var(1).mean(0) + second.var(1).mean(0), 3, 3) + ROUNDING
    in_phase = jnp.interp(mismatch / unrelated, jnp.array(IN_PHASE), jnp.array([1.0, 0.0]))
    calm = jnp.interp(mismatch / activity, jnp.array(CALM), jnp.array([0.0, 1.0]))
    return blur(in_phase, 2, 2), blur(calm, 2, 2)


def _softened(cut: Volume, frames: float, cells: float) -> Volume:
    """The cut, blurred, and held to ramps that leave 0 at the first frame and reach 1 at the last."""
    time = jnp.arange(len(cut))[:, None, None]
    ramp = min(frames, len(cut) - 1)
    return jnp.clip(blur(cut, frames, cells, cells), 1 - (len(cut) - 1 - time) / ramp, time / ramp).clip(0, 1)
