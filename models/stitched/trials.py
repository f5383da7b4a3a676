"""Choosing how to join a region: plan a few joins of each kind, and have the critic judge them.

A join is a transition of `overlap` frames between two runs of the footage, its streams. `JOIN_KINDS`
describes the kinds. In a steered cut, a random field decides when each place switches streams. A layer is one
region of the frame, and its style is its kind of join, overlap and period. Its `previews` are small
frames of all the clips, end to end, and its `clips` are their lengths. The critic gives each join a
score, its surprise, which is above 1 if a viewer is expected to notice it.
"""

import itertools
import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike

from dtprob.inference.cycles.phase import find_period
from dtprob.inference.stitching.join import JOIN_KINDS, MOMENTS
from dtprob.models.stitched.critic import ACCEPTED_SURPRISE, Critic
from dtprob.models.stitched.layers import Layer, Style

# A quick join lasts this long, but never more than a quarter of the clip.
QUICK_SECONDS = 1.5
# At low frame rates it is lengthened to this many frames, within the same limit.
QUICK_FRAMES = 38
# The number of trial joins for a steered cut. It is made often and at random, so it gets more of them.
STEERED_TRIALS = 4
# The number for any other kind.
OTHER_TRIALS = 2
# A blend with more drag than this is never taken, even if all else is worse. It fills most of the sample, so
# its warp would bring drifting cloud nearly to a halt.
MOST_BLEND_DRAG = 0.8
# A region is joined in phase if its period has at least this strength, which is 1 for an exact repeat and
# near 0 for noise. Motion with no period, such as traffic, can reach 0.5 by chance.
LEAST_PERIOD_STRENGTH = 0.6
# The period is measured on every this many rows and columns of the layer's small frames.
PERIOD_STRIDE = 2


def proposals(clip_length: int, fps: float, overlap: int | None, periodic: bool) -> list[tuple[str, int]]:
    """List the kinds of join with their overlaps, in the order in which they are preferred.

    Steered cuts come first, since they make new frames and keep the footage sharp. Slow blends come last,
    since they use up the clip, and so make it repeat sooner. If the user gave an `overlap`, every kind has
    it.
    """
    quarter = clip_length // 4
    quick = min(max(QUICK_FRAMES, round(QUICK_SECONDS * fps)), quarter)
    candidates = [
        # Periodic motion gets no steered cut. Streams that are in phase look alike, so it would make nothing
        # new. And if a loop forces them out of phase, it would tear an object such as a turning blade.
        *([("switch", quick)] if periodic else [("aligned cut", quick), ("soft cut", quick)]),
        # A careful cut follows the empty space between moving objects, so it should be long. But it is
        # planned at only MOMENTS instants, and with over 3 frames from one to the next an object could slip
        # by.
        ("careful cut", min(quarter, 3 * MOMENTS)),
        ("switch", quick),
        ("blend", 3 * clip_length // 10),
        ("blend", clip_length // 2),
        # A warp lessens the change that a blend has to make, but it also slows a drift.
        ("aligned blend", clip_length // 2),
    ]
    # A join has at least 2 frames. The dict drops repeated proposals, and keeps the order.
    return list(dict.fromkeys((kind, overlap or max(2, frames)) for kind, frames in candidates))


def choose_style(layer: Layer, critic: Critic, restored: ArrayLike, fps: float, overlap: int | None) -> Style:
    """Choose the first proposal whose joins a viewer would not notice, or else the least surprising.

    `restored` is passed on to the critic. It is a coarse map of where the renderer makes up for the
    contrast that a cross-fade loses.
    """
    similarity = layer.similarity()
    period = _period(layer)
    best_style, least_surprise = layer.style, math.inf
    for kind, frames in proposals(min(layer.clips), fps, overlap, period is not None):
        trial = replace(layer, style=Style(kind, frames, period))
        surprise = 0.0
        # An itinerary lists the segments' lengths. One that is neither a loop nor pinned to the clip's ends
        # is "open", and goes on for ever, whatever number of frames is asked for.
        endless = trial.itinerary(1, "open")
        segments = trial.segments(jax.random.key(0), endless, variety=1.0, similarity=similarity)
        # A steered cut is made every second or two, so it is taken only if it is invisible. Any other kind is
        # made seldom, and only has to beat the best so far.
        if JOIN_KINDS[kind].cut == "steered":
            count, limit = STEERED_TRIALS, ACCEPTED_SURPRISE
        else:
            count, limit = OTHER_TRIALS, least_surprise
        for segment in itertools.islice((segment for segment in segments if segment.join), count):
            verdict = critic.judge(segment, layer.region, restored)
            is_dragged = JOIN_KINDS[kind].cut is None and verdict.drag > MOST_BLEND_DRAG
            surprise = math.inf if is_dragged else max(surprise, verdict.surprise)
            if surprise >= limit:
                break
        if surprise < limit:
            best_style, least_surprise = trial.style, surprise
        if least_surprise <= ACCEPTED_SURPRISE:
            break
    return best_style


def _period(layer: Layer) -> float | None:
    """Find the period of the region's motion in the longest clip, in frames, or None if it is too weak."""
    stop = sum(layer.clips[: np.argmax(layer.clips) + 1])
    cells = np.asarray(layer.previews)[stop - max(layer.clips) : stop, ::PERIOD_STRIDE, ::PERIOD_STRIDE].mean(
        -1
    )
    series = (cells * layer.region[::PERIOD_STRIDE, ::PERIOD_STRIDE]).reshape(len(cells), -1)
    period, strength = find_period([series - series.mean(0)])
    return period if strength >= LEAST_PERIOD_STRENGTH else None
