"""Choosing how to join a region: plan a few joins of each kind, and have the critic judge them."""

import itertools
import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike

from dtprob.inference.cycles.phase import find_period
from dtprob.inference.stitching.join import JOIN_KINDS, MOMENTS
from dtprob.models.stitched.critic import Critic
from dtprob.models.stitched.layers import Layer, Style

# A quick join lasts this long, but never more than a quarter of the clip.
QUICK_SECONDS = 1.5
# At low frame rates it is lengthened to this many frames, within the same limit.
QUICK_FRAMES = 38
# The joins that are tried of a steered cut. It is made often and at random, so it gets more trials.
STEERED_TRIALS = 4
# The joins that are tried of any other kind.
OTHER_TRIALS = 2
# A kind is taken at once if its trials stay below this, which leaves room for a sample's worst join.
ACCEPTED_SURPRISE = 0.95
# A region whose period has this strength is joined in phase. Traffic reaches 0.5 by chance.
PERIODIC = 0.6


def proposals(clip_length: int, fps: float, overlap: int | None, periodic: bool) -> list[tuple[str, int]]:
    """List the kinds of join with their overlaps, in the order in which they are preferred.

    Steered cuts come first, since they make new frames and keep the footage sharp. Slow blends come last,
    since they use up the clip, and so make it repeat sooner.
    """
    quarter = clip_length // 4
    quick = min(max(QUICK_FRAMES, round(QUICK_SECONDS * fps)), quarter)
    lengths = [
        # Streams that are in phase look alike, so steering makes nothing new. And a loop may force them out
        # of phase, where steering would tear a blade.
        *([("switch", quick)] if periodic else [("aligned cut", quick), ("soft cut", quick)]),
        # Long enough for the cut to travel with a gap between cars, while no car skips past its moments.
        ("careful cut", min(quarter, 3 * MOMENTS)),
        ("switch", quick),
        ("blend", 3 * clip_length // 10),
        ("blend", clip_length // 2),
    ]
    return list(dict.fromkeys((kind, overlap or max(2, frames)) for kind, frames in lengths))


def choose_style(layer: Layer, critic: Critic, restored: ArrayLike, fps: float, overlap: int | None) -> Style:
    """Choose the first proposal whose joins a viewer would not notice, or else the least surprising."""
    similarity = layer.similarity()
    period = _period(layer)
    best_style, least_surprise = layer.style, math.inf
    for kind, frames in proposals(min(layer.clips), fps, overlap, period is not None):
        trial = replace(layer, style=Style(kind, frames, period))
        surprise = 0.0
        segments = trial.segments(jax.random.key(0), trial.itinerary(1, "open"), 1.0, similarity)
        # A steered cut that shows would show every second or two. Any other kind is then better, being rarer.
        if JOIN_KINDS[kind].cut == "steered":
            count, limit = STEERED_TRIALS, ACCEPTED_SURPRISE
        else:
            count, limit = OTHER_TRIALS, least_surprise
        for segment in itertools.islice((segment for segment in segments if segment.join), count):
            surprise = max(surprise, critic.judge(segment, layer.region, restored).surprise)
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
    cells = np.asarray(layer.previews)[stop - max(layer.clips) : stop, ::2, ::2].mean(-1)
    path = (cells * layer.region[::2, ::2]).reshape(len(cells), -1)
    period, strength = find_period([path - path.mean(0)])
    return period if strength >= PERIODIC else None
