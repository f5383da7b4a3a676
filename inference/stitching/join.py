"""Planning a join between two streams of footage: how much of each shows at every place and time.

Optical flow may first align the streams. A cut then says when each place switches from one to the other, and
each place fades around its cut. A dissolve has neither flow nor cut.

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
# The random field that steers a cut is white noise on a grid of this many points a side.
FIELD_SIDE = 6
# That noise is smoothed over this radius, in its own grid points.
FIELD_RADIUS = 2.0
# At variety 1, a place that switches a whole join away from the field's time pays this times its mismatch.
STEERING = 60.0
# Streams that differ by more than this, where white is 1, show a seam as a grey patch, as flames on black do.
# Beyond it a steered cut costs more than in proportion, and is steered less.
GLARING = 0.1
# A cut between neighbouring cells costs this share of one between frames.
SIDEWAYS = 0.7
# This share of the mean cost is added to every cell's cost, which keeps the cut smooth.
FLOOR = 0.01
# The squared difference that is put down to rounding, where white is 1.
ROUNDING = 1e-6
# The solver's steps at each scale, from the finest, for a steered cut.
STEPS = (20, 50, 100)
# The same for a careful cut, which has to thread between objects.
CAREFUL_STEPS = (200, 300, 300)
# The radius, in cells, over which the streams blend across a seam.
SEAM_RADIUS = 1.6
# A dissolve is this much slower in its middle, where restoring the contrast magnifies every change.
MIDDLE_SLOWING = 0.11
# The streams move towards each other over at least this share of the join.
MORPH_SHARE = 0.7
# The timing of that motion is smoothed over this radius, in cells.
MORPH_RADIUS = 7.0


class JoinKind(NamedTuple):
    """A way to get from one stream to the other."""

    cut: Literal["steered", "careful", "whole"] | None
    """Where each place switches. A steered cut follows the random field, and so makes new frames. A careful
    one goes where the streams agree best. With "whole", all places switch at once. None is a dissolve."""
    aligned: bool = False
    """Whether optical flow moves the streams towards each other."""
    softness: float = 0.5
    """A place fades over this many frames, times its squared mismatch over its squared step per frame."""


JOIN_KINDS = {
    "aligned cut": JoinKind("steered", aligned=True),
    "soft cut": JoinKind("steered", softness=2.0),
    "careful cut": JoinKind("careful"),
    "switch": JoinKind("whole", softness=0.25),
    "blend": JoinKind(None),
}


class Join(NamedTuple):
    """The plan of a join, at its L moments or for one frame.

    A frame shows (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

    `share` and `morph` are 0 in the join's first frame and 1 in its last.
    """

    share: Float[Array | np.ndarray, "*L h w"]
    morph: Float[Array | np.ndarray, "*L h w"]
    flow: Float[Array | np.ndarray, "*L 2 h w"]

    def at(self, progress: ArrayLike) -> "Join":
        """Interpolate the fields of one frame, whose `progress` through the join is from 0 to 1."""
        xp = array_module(self, progress)
        last = len(self.share) - 1
        moment = xp.asarray(progress * last, self.share.dtype)  # type: ignore[operator]
        before = xp.minimum(xp.floor(moment), last - 1)
        index = before.astype(np.int32)
        fraction = moment - before
        shares, *others = ((part[index], part[index + 1]) for part in map(xp.asarray, self))
        # A place that switches between two moments does so between two frames, and so never shows both.
        weight = xp.where(abs(shares[1] - shares[0]) > SUDDEN_SHARE, fraction >= 0.5, fraction)
        morph, flow = ((1 - fraction) * early + fraction * late for early, late in others)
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
    """Plan a join of this `kind` within a region. Outside it, and where `mobility` is 0, nothing is warped.

    `noise` is the white noise that steers a cut, and `variety` sets how hard it does so. A dissolve is
    computed directly, and all kinds of cut share one compiled kernel.
    """
    flow: Flow | np.ndarray = np.zeros((2, *overlap.first.shape[1:]), overlap.first.dtype)
    if kind.cut is None:
        progress = np.broadcast_to(_progress(flow.dtype), flow.shape[1:])
        share = progress + 4 * MIDDLE_SLOWING * progress * (progress - 0.5) * (progress - 1)
        return Join(share, share, _time_first(flow))
    if kind.aligned:
        flow = align(overlap.first, overlap.second, mobility * region)
    steps = {"steered": STEPS, "careful": CAREFUL_STEPS, "whole": (0,) * len(STEPS)}[kind.cut]
    steered = kind.cut == "steered"
    whole = kind.cut == "whole"
    share, morph = _plan_cut(
        overlap, flow, region, noise, float(variety), steered, whole, kind.softness, steps
    )
    return Join(share, morph, _time_first(flow))


def _time_first(flow: Flow | np.ndarray) -> Array:
    """Turn a (2, L, h, w) flow into the (L, 2, h, w) of a `Join`."""
    return array_module(flow).asarray(flow).swapaxes(0, 1)


def _progress(dtype: np.dtype) -> np.ndarray:
    """Return each moment's progress through the join, from 0 to 1, with the shape (L, 1, 1)."""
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
    """Cut between the aligned streams, and return the `share` and `morph` of the resulting `Join`.

    The share fades around the cut, as slowly as each place needs. The morph follows a smoother and longer
    ramp, eased at both ends. `steered` and `whole` are traced flags for the kind of cut.
    """
    early, late = meet(overlap.first, overlap.second, flow)
    mismatch = blur(region * ((early - late) ** 2).mean(0), 2.5, SEAM_RADIUS, SEAM_RADIUS) + ROUNDING
    cut = jnp.where(
        whole, _whole_frame_cut(mismatch), _cheapest_cut(mismatch, noise, variety, steered, steps)
    )
    since_cut = _time_since_cut(cut).astype(mismatch.dtype)
    fade = _fade_duration(overlap, mismatch, since_cut, softness)
    share = blur(_ramp(since_cut, fade), SEAM_RADIUS, SEAM_RADIUS)
    smooth = (blur(part, MORPH_RADIUS, MORPH_RADIUS) for part in (since_cut, fade.clip(MORPH_SHARE, 1)))
    morph = _ramp(*smooth)
    return share, morph**2 * (3 - 2 * morph)


def _fade_duration(overlap: Overlap, mismatch: Volume, since_cut: Volume, softness: ArrayLike) -> Map:
    """Find how long each place should fade around its cut, as a share of the join.

    A mismatch that is no larger than a frame's own step needs no fade. A larger one needs the time in
    which the scene itself would change as much, which is the ratio of their powers.
    """
    near_cut = abs(since_cut) < 1 / (MOMENTS - 1)
    mismatch_at_cut, activity_at_cut = (
        blur((part * near_cut).sum(0) / near_cut.sum(0), 3, 3) for part in (mismatch, overlap.activity)
    )
    step_power = jnp.maximum(activity_at_cut, blur(overlap.activity.mean(0), 3, 3)) + ROUNDING / MOMENTS
    return softness * mismatch_at_cut / step_power / overlap.frames


def _cheapest_cut(
    mismatch: Volume, noise: Array, variety: ArrayLike, steered: ArrayLike, steps: tuple[ArrayLike, ...]
) -> Bool[Array, "L h w"]:
    """Mark where the second stream shows, by a minimum cut through the squared `mismatch`.

    Each place is also pulled towards the switching time that the noise gives it.
    """
    usual = blur(mismatch.mean(0), 3, 3)
    lateness = _switch_times(noise, usual, variety) - _progress(mismatch.dtype)
    pull = STEERING * variety * jnp.sqrt(usual) / (1 + (usual / GLARING**2) ** 2) / MOMENTS
    # Among objects, a squared cost would let the cut spare a black car by going through a grey one.
    cost = jnp.sqrt(mismatch) + steered * mismatch / GLARING
    return minimum_cut(cost + FLOOR * cost.mean(), pull * lateness, SIDEWAYS, 2, steps) > 0.5


def _whole_frame_cut(mismatch: Volume) -> Bool[Array, "L 1 1"]:
    """Switch all places when the streams are closest. A free cut would let a fast object vanish."""
    totals = mismatch.sum((1, 2))
    return jnp.arange(MOMENTS)[:, None, None] >= 2 + jnp.argmin((totals[:-1] + totals[1:])[1:-1])


def _switch_times(noise: Array, weights: Map, variety: ArrayLike) -> Map:
    """Turn white noise into the time at which each place should switch, from 0 to 1.

    The smoothed noise is standardised under `weights`, and sent through the normal distribution function. So
    at variety 1 the times are about uniform over the places where the streams differ.
    """
    field = resample(noise, weights.shape, (FIELD_RADIUS, FIELD_RADIUS))
    field -= jnp.average(field, weights=weights)
    return norm.cdf(jnp.sqrt(variety) * field / jnp.sqrt(jnp.average(field**2, weights=weights) + 1e-12))


def _time_since_cut(second: Bool[Array, "L h w"]) -> Volume:
    """Measure the time to each place's nearest switch, as a share of the join.

    It is positive where the `second` stream shows, and negative elsewhere.
    """
    moments = jnp.arange(MOMENTS)[:, None, None]
    switches = second[1:] != second[:-1]
    previous_switch = jax.lax.cummax(
        jnp.where(jnp.pad(switches, ((1, 0), (0, 0), (0, 0))), moments, -MOMENTS)
    )
    next_switch = jax.lax.cummin(
        jnp.where(jnp.pad(switches, ((0, 1), (0, 0), (0, 0))), moments, 2 * MOMENTS), reverse=True
    )
    return (
        jnp.where(second, 1, -1)
        * (jnp.minimum(moments - previous_switch, next_switch - moments) + 0.5)
        / (MOMENTS - 1)
    )


def _ramp(since_cut: Volume, duration: Map) -> Volume:
    """Fade linearly from 0 to 1 around the cut. A fade that would not fit into the join is moved."""
    progress = _progress(since_cut.dtype)
    half = duration.clip(1 / (MOMENTS - 1), 1) / 2
    since_cut = jnp.clip(since_cut, progress - 1 + half, progress - half)
    return jnp.clip(0.5 + since_cut / (2 * half), 0, 1)
