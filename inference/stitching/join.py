"""One join between two streams of footage: how much of each shows at every place and time, and where.

A join of any length is planned on the same number of small frames, so its kernels are compiled once.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from dtprob.core.tracing import array_module
from dtprob.inference.stitching.alignment import Flow, Stream, align, meet
from dtprob.inference.stitching.cut import minimum_cut
from dtprob.inference.stitching.volumes import blur, resample

Volume = Float[Array, "L h w"]
Map = Float[Array, "h w"]

# A join is planned at this many evenly spaced moments, L.
MOMENTS = 48
# A share that changes by more than this from one moment to the next is not interpolated.
SUDDEN_SHARE = 0.8
# The random field is white noise on a grid of this many points a side, smoothed over this radius.
FIELD_SIDE = 6
FIELD_RADIUS = 2.0
# At variety 1, a place that switches a whole join away from the field's time pays this times its mismatch.
STEERING = 60.0
# Streams that differ by more than this, where white is 1, show a seam as a grey patch, as flames on black do.
# Beyond it a steered cut costs more than in proportion, and is steered less.
GLARING = 0.1
# A cut between neighbours costs this share of one between frames.
SIDEWAYS = 0.7
# Every cut costs at least this share of the mean, which keeps it smooth. The second is the power of rounding.
FLOOR = 0.01
ROUNDING = 1e-6
# The cut's steps at each scale, from the finest: in a texture, and where it has to thread between things.
STEPS = (20, 50, 100)
CAREFUL_STEPS = (200, 300, 300)
# The radius, in cells, over which the streams blend across a seam.
SEAM_RADIUS = 1.6
# A dissolve is this much slower in its middle, where restoring the contrast magnifies every change.
MIDDLE_SLOWING = 0.11
# The streams move towards each other over at least this share of the join, and over this radius in cells.
MORPH_SHARE = 0.7
MORPH_RADIUS = 7.0


class JoinKind(NamedTuple):
    """A way to get from one stream to the other."""

    cut: Literal["steered", "careful", "whole"] | None
    """Where each place switches. A steered cut follows the random field, and so makes new frames. A careful
    one goes where the streams agree best. With "whole", all places switch at once. None is a dissolve."""
    aligned: bool = False
    """Whether optical flow moves the streams towards each other."""
    softness: float = 0.5
    """The frames that a place takes to fade, over the ratio of its mismatch to its usual step, in power."""


JOIN_KINDS = {
    "aligned cut": JoinKind("steered", aligned=True),
    "soft cut": JoinKind("steered", softness=2.0),
    "careful cut": JoinKind("careful"),
    "switch": JoinKind("whole", softness=0.25),
    "blend": JoinKind(None),
}


class Join(NamedTuple):
    """A frame shows (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

    `share` and `morph` are 0 in the join's first frame and 1 in its last.
    """

    share: Float[Array | np.ndarray, "*L h w"]
    morph: Float[Array | np.ndarray, "*L h w"]
    flow: Float[Array | np.ndarray, "*L 2 h w"]

    def at(self, progress: ArrayLike) -> "Join":
        """The fields of one frame, whose `progress` through the join is from 0 to 1."""
        xp, last = array_module(self, progress), len(self.share) - 1
        place = xp.asarray(progress * last, self.share.dtype)  # type: ignore[operator]
        before = xp.minimum(xp.floor(place), last - 1)
        index, later = before.astype(np.int32), place - before
        shares, *others = ((part[index], part[index + 1]) for part in map(xp.asarray, self))
        # A place that switches between two moments does so between two frames, and so never shows both.
        weight = xp.where(abs(shares[1] - shares[0]) > SUDDEN_SHARE, later >= 0.5, later)
        morph, flow = ((1 - later) * early + later * late for early, late in others)
        return Join((1 - weight) * shares[0] + weight * shares[1], morph, flow)


class Overlap(NamedTuple):
    """The two streams of a join, on the planning grid."""

    first: Stream
    second: Stream
    activity: Volume
    """Their mean squared step from one frame to the next."""
    frames: ArrayLike
    """How many frames the join lasts."""


def plan_join(
    overlap: Overlap,
    kind: JoinKind,
    region: Map | np.ndarray,
    mobility: Map | np.ndarray,
    noise: Float[Array, "m m"],
    variety: float,
) -> Join:
    """Plan a join within a region. Outside it, and where `mobility` is 0, nothing is warped."""
    flow: Flow | np.ndarray = np.zeros((2, *overlap.first.shape[1:]), overlap.first.dtype)
    if kind.cut is None:
        progress = np.broadcast_to(_progress(flow.dtype), flow.shape[1:])
        share = progress + 4 * MIDDLE_SLOWING * progress * (progress - 0.5) * (progress - 1)
        return Join(share, share, _time_first(flow))
    if kind.aligned:
        flow = align(overlap.first, overlap.second, mobility * region)
    steps = STEPS if kind.cut == "steered" else CAREFUL_STEPS if kind.cut == "careful" else (0,) * len(STEPS)
    settings = float(variety), kind.cut == "steered", kind.cut == "whole", kind.softness, steps
    share, morph = _plan_cut(overlap, flow, region, noise, *settings)
    return Join(share, morph, _time_first(flow))


def _time_first(flow: Flow | np.ndarray) -> Array:
    return array_module(flow).asarray(flow).swapaxes(0, 1)


def _progress(dtype: np.dtype) -> np.ndarray:
    return np.linspace(0, 1, MOMENTS, dtype=dtype)[:, None, None]


@jax.jit
def _plan_cut(
    overlap: Overlap,
    flow: Flow,
    region: Map,
    noise: Float[Array, "m m"],
    variety: ArrayLike,
    steered: ArrayLike,
    whole: ArrayLike,
    softness: ArrayLike,
    steps: tuple[ArrayLike, ...],
) -> tuple[Volume, Volume]:
    """The share and the morph of a cut, around which each place fades as slowly as it needs to."""
    early, late = meet(overlap.first, overlap.second, flow)
    mismatch = blur(region * ((early - late) ** 2).mean(0), 2.5, SEAM_RADIUS, SEAM_RADIUS) + ROUNDING
    cut = jnp.where(whole, _best_moment(mismatch), _cheapest_cut(mismatch, noise, variety, steered, steps))
    since_cut = _time_since_cut(cut).astype(mismatch.dtype)

    # A mismatch that is no larger than a frame's own step needs no fade. A larger one needs the time in
    # which the scene itself would change as much, which is the ratio of their powers.
    near_cut = abs(since_cut) < 1 / (MOMENTS - 1)
    at_cut, step = (
        blur((part * near_cut).sum(0) / near_cut.sum(0), 3, 3) for part in (mismatch, overlap.activity)
    )
    step = jnp.maximum(step, blur(overlap.activity.mean(0), 3, 3)) + ROUNDING / MOMENTS
    fade = softness * at_cut / step / overlap.frames
    share = blur(_ramp(since_cut, fade), SEAM_RADIUS, SEAM_RADIUS)
    smooth = (blur(part, MORPH_RADIUS, MORPH_RADIUS) for part in (since_cut, fade.clip(MORPH_SHARE, 1)))
    morph = _ramp(*smooth)
    return share, morph**2 * (3 - 2 * morph)


def _cheapest_cut(
    mismatch: Volume, noise: Array, variety: ArrayLike, steered: ArrayLike, steps: tuple[ArrayLike, ...]
) -> Bool[Array, "L h w"]:
    """Where the second stream shows, under a pull towards the time that the noise gives each place."""
    usual = blur(mismatch.mean(0), 3, 3)
    lateness = _switch_times(noise, usual, variety) - _progress(mismatch.dtype)
    pull = STEERING * variety * jnp.sqrt(usual) / (1 + (usual / GLARING**2) ** 2) / MOMENTS
    # Among things, squares would let the cut save on a black car by going through a grey one.
    cost = jnp.sqrt(mismatch) + steered * mismatch / GLARING
    return minimum_cut(cost + FLOOR * cost.mean(), pull * lateness, SIDEWAYS, 2, steps) > 0.5


def _best_moment(mismatch: Volume) -> Bool[Array, "L 1 1"]:
    """All places switch when the streams are closest. A free cut would let a fast thing vanish."""
    totals = mismatch.sum((1, 2))
    return jnp.arange(MOMENTS)[:, None, None] >= 2 + jnp.argmin((totals[:-1] + totals[1:])[1:-1])


def _switch_times(noise: Array, weights: Map, variety: ArrayLike) -> Map:
    """When each place should switch, from 0 to 1. At variety 1 the times are uniform over what differs."""
    field = resample(noise, weights.shape, (FIELD_RADIUS, FIELD_RADIUS))
    field -= jnp.average(field, weights=weights)
    return norm.cdf(jnp.sqrt(variety) * field / jnp.sqrt(jnp.average(field**2, weights=weights) + 1e-12))


def _time_since_cut(second: Bool[Array, "L h w"]) -> Volume:
    """The time to each place's nearest switch, as a share of the join. It is negative on the first stream."""
    moments = jnp.arange(MOMENTS)[:, None, None]
    switches = second[1:] != second[:-1]
    last = jax.lax.cummax(jnp.where(jnp.pad(switches, ((1, 0), (0, 0), (0, 0))), moments, -MOMENTS))
    coming = jax.lax.cummin(
        jnp.where(jnp.pad(switches, ((0, 1), (0, 0), (0, 0))), moments, 2 * MOMENTS), reverse=True
    )
    return jnp.where(second, 1, -1) * (jnp.minimum(moments - last, coming - moments) + 0.5) / (MOMENTS - 1)


def _ramp(since_cut: Volume, duration: Map) -> Volume:
    """A linear fade around the cut, which is moved where it would not fit into the join."""
    progress, half = _progress(since_cut.dtype), duration.clip(1 / (MOMENTS - 1), 1) / 2
    since_cut = jnp.clip(since_cut, progress - 1 + half, progress - half)
    return jnp.clip(0.5 + since_cut / (2 * half), 0, 1)
