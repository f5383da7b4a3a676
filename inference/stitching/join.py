"""Planning a join between two streams of footage: how much of each shows at every place and time.

A stream is a run of successive frames, and a join is the transition from a first stream to a second, while
both play. Optical flow may first align them. A cut, which is a surface in space and time, then says when each
place switches from one to the other, and each place fades around its cut. A dissolve has no cut.

A join of any length is planned at L evenly spaced times, its moments, on a coarse grid of h x w cells. So its
kernels are compiled once. Values are scaled so that white is 1. The mismatch is the squared difference
between the aligned streams. `variety`, the user's setting, is 0 for the safest joins and 1 by default.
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

# The number of moments, L.
MOMENTS = 48
# If the second stream's weight changes by more than this between two moments, it is not interpolated.
SUDDEN_SHARE = 0.8
# A smooth random field steers a cut, by giving each place a preferred time to switch. The field is made from
# white noise on a grid of this many points a side, m.
FIELD_SIDE = 6
# That noise is smoothed over this radius, in its own grid points.
FIELD_RADIUS = 2.0
# The strength of the steering. A place that misses its preferred time by the share e of the join pays about
# STEERING * variety * e^2 / 2 times its RMS difference between the streams.
STEERING = 60.0
# Streams that differ by more than this show a seam as a grey patch, as flames on black do. So where they
# differ by d, a steered cut costs d + d^2 / GLARING_DIFFERENCE, and beyond d = GLARING_DIFFERENCE its
# steering fades out.
GLARING_DIFFERENCE = 0.1
# A cut between two cells of one frame costs this share of a cut between two moments of one cell.
SPATIAL_WEIGHT = 0.7
# This share of the mean cost is added to every cell's cost, which keeps the cut smooth.
COST_FLOOR_SHARE = 0.01
# A mismatch of about the size of 8-bit rounding. It is added to every mismatch, so that none is 0.
ROUNDING = 1e-6
# The steps of `minimum_cut` at each scale, from the finest, for a steered cut.
STEPS = (20, 50, 100)
# The same for a careful cut, which has to thread between objects.
CAREFUL_STEPS = (200, 300, 300)
# The radius, in cells, over which the streams blend across a seam.
SEAM_RADIUS = 1.6
# The radius, in moments, over which the mismatch is smoothed.
MISMATCH_MOMENTS = 2.5
# The radius, in cells, over which the statistics that set a place's fade and steering are smoothed.
POOLING_RADIUS = 3
# A cut leaves this many moments at the start to the first stream, and as many at the end to the second.
END_MOMENTS = 2
# A dissolve is slower by this share in its middle. The renderer restores the contrast that blending loses,
# which magnifies every change there.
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
    """A place fades over softness * mismatch / (its squared change from frame to frame) frames."""


JOIN_KINDS = {
    "aligned cut": JoinKind("steered", aligned=True),
    "soft cut": JoinKind("steered", softness=2.0),
    "careful cut": JoinKind("careful"),
    "switch": JoinKind("whole", softness=0.25),
    "blend": JoinKind(None),
    "aligned blend": JoinKind(None, aligned=True),
}


class Join(NamedTuple):
    """The plan of a join, at its L moments or for one frame.

    At the position x, a frame shows (1 - share) first(x - morph flow) + share second(x + (1 - morph) flow).

    `share` and `morph` are 0 in the join's first frame and 1 in its last.
    """

    share: Float[Array | np.ndarray, "*L h w"]
    """The weight of the second stream."""
    morph: Float[Array | np.ndarray, "*L h w"]
    """The fraction of the flow by which the picture has moved."""
    flow: Float[Array | np.ndarray, "*L 2 h w"]
    """The displacement (x, y) from the first stream to the second, as shares of the frame's sides."""

    def at(self, progress: ArrayLike) -> "Join":
        """Interpolate the plan of one frame, whose `progress` through the join is from 0 to 1."""
        xp = array_module(self, progress)
        last = len(self.share) - 1
        moment = xp.asarray(progress * last, self.share.dtype)  # type: ignore[operator]
        before = xp.minimum(xp.floor(moment), last - 1)
        index = before.astype(np.int32)
        fraction = moment - before
        # Each of share, morph and flow, at the moments before and after the frame.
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
    """Their mean squared change from one frame to the next."""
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
    """Plan a join of this `kind`, for the cells at which `region` is 1.

    `mobility` says how freely each cell may be warped, from 0 to 1. Nothing is warped outside the region.
    `noise` is the white noise that steers a cut, and `variety` sets how hard it does so. A dissolve is
    computed directly, and all kinds of cut share one compiled kernel.
    """
    flow: Flow | np.ndarray = np.zeros((2, *overlap.first.shape[1:]), overlap.first.dtype)
    if kind.aligned:
        flow = align(overlap.first, overlap.second, mobility * region)
    if kind.cut is None:
        progress = np.broadcast_to(_progress(flow.dtype), flow.shape[1:])
        # This cubic is 0 at the start, 1/2 in the middle and 1 at the end. Its slope in the middle is 1 -
        # MIDDLE_SLOWING.
        share = progress + 4 * MIDDLE_SLOWING * progress * (progress - 0.5) * (progress - 1)
        return Join(share, share, _time_first(flow))
    # The kernel runs the solver for a whole-frame cut too, but discards the result, so it gets no steps.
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
    first, second = meet(overlap.first, overlap.second, flow)
    squared_difference = region * ((first - second) ** 2).mean(0)
    mismatch = blur(squared_difference, MISMATCH_MOMENTS, SEAM_RADIUS, SEAM_RADIUS) + ROUNDING
    cut = jnp.where(
        whole, _whole_frame_cut(mismatch), _cheapest_cut(mismatch, noise, variety, steered, steps)
    )
    since_cut = _time_since_cut(cut).astype(mismatch.dtype)
    fade = _fade_duration(overlap, mismatch, since_cut, softness)
    share = blur(_ramp(since_cut, fade), SEAM_RADIUS, SEAM_RADIUS)
    smooth = (blur(part, MORPH_RADIUS, MORPH_RADIUS) for part in (since_cut, fade.clip(MORPH_SHARE, 1)))
    morph = _ramp(*smooth)
    return share, morph**2 * (3 - 2 * morph)  # smoothstep


def _fade_duration(overlap: Overlap, mismatch: Volume, since_cut: Volume, softness: ArrayLike) -> Map:
    """Find how long each place should fade around its cut, as a share of the join.

    A mismatch that is no larger than the scene's own squared change per frame needs no fade. A larger one
    needs the time in which the scene would change as much. If its changes add up as in a random walk, that
    number of frames is the ratio of the two.
    """
    near_cut = abs(since_cut) < 1 / (MOMENTS - 1)  # the moment on either side of a switch
    mismatch_at_cut, activity_at_cut = (
        blur((part * near_cut).sum(0) / near_cut.sum(0), POOLING_RADIUS, POOLING_RADIUS)
        for part in (mismatch, overlap.activity)
    )
    mean_activity = blur(overlap.activity.mean(0), POOLING_RADIUS, POOLING_RADIUS)
    # The floor avoids 0 / 0 where nothing moves. It is far below the mismatch's, so such places fade slowly.
    step_power = jnp.maximum(activity_at_cut, mean_activity) + ROUNDING / MOMENTS
    return softness * mismatch_at_cut / step_power / overlap.frames


def _cheapest_cut(
    mismatch: Volume, noise: Array, variety: ArrayLike, steered: ArrayLike, steps: tuple[ArrayLike, ...]
) -> Bool[Array, "L h w"]:
    """Mark where the second stream shows, by a minimum cut through the `mismatch`.

    Each place is also pulled towards the switching time that the noise gives it.
    """
    mean_mismatch = blur(mismatch.mean(0), POOLING_RADIUS, POOLING_RADIUS)
    # This is positive before a place's preferred time, when showing the second stream is penalised, and
    # negative after it.
    time_to_switch = _switch_times(noise, mean_mismatch, variety) - _progress(mismatch.dtype)
    pull = (
        STEERING
        * variety
        * jnp.sqrt(mean_mismatch)
        / (1 + (mean_mismatch / GLARING_DIFFERENCE**2) ** 2)
        / MOMENTS
    )
    # Only a steered cut pays for the squared difference too. With that term, a careful cut would avoid an
    # object of high contrast, such as a black car, by going through a fainter one.
    cost = jnp.sqrt(mismatch) + steered * mismatch / GLARING_DIFFERENCE
    labels = minimum_cut(
        cost + COST_FLOOR_SHARE * cost.mean(), pull * time_to_switch, SPATIAL_WEIGHT, END_MOMENTS, steps
    )
    return labels > 0.5


def _whole_frame_cut(mismatch: Volume) -> Bool[Array, "L 1 1"]:
    """Mark when the second stream shows, if all places switch between the two best-matched moments.

    A cut that varied from place to place could make a fast object vanish.
    """
    totals = mismatch.sum((1, 2))
    # The first and the last pair of moments are left out, so entry k is the pair (k + 1, k + 2).
    inner_pair_totals = (totals[:-1] + totals[1:])[1:-1]
    return jnp.arange(MOMENTS)[:, None, None] >= 2 + jnp.argmin(inner_pair_totals)


def _switch_times(noise: Array, weights: Map, variety: ArrayLike) -> Map:
    """Turn white noise into the time at which each place should switch, from 0 to 1.

    The smoothed noise z is standardised under `weights`, and the time is Phi(sqrt(variety) z). So at variety
    1 the times are about uniform over the places of high weight, and at 0 they are all 1/2.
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
    # The first and the last moment of the unbroken run that holds each moment. Where no switch bounds the
    # run, a value far outside the join stands in.
    run_start = jax.lax.cummax(jnp.where(jnp.pad(switches, ((1, 0), (0, 0), (0, 0))), moments, -MOMENTS))
    run_end = jax.lax.cummin(
        jnp.where(jnp.pad(switches, ((0, 1), (0, 0), (0, 0))), moments, 2 * MOMENTS), reverse=True
    )
    # A switch lies half a moment beyond the run's end.
    distance = jnp.minimum(moments - run_start, run_end - moments) + 0.5
    return jnp.where(second, 1, -1) * distance / (MOMENTS - 1)


def _ramp(since_cut: Volume, duration: Map) -> Volume:
    """Fade linearly from 0 to 1 around the cut, over a `duration` that is a share of the join.

    A fade lasts at least from one moment to the next. One that would not fit into the join is moved.
    """
    progress = _progress(since_cut.dtype)
    half = duration.clip(1 / (MOMENTS - 1), 1) / 2
    since_cut = jnp.clip(since_cut, progress - 1 + half, progress - half)
    return jnp.clip(0.5 + since_cut / (2 * half), 0, 1)
