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

# A quick join lasts this long, and at least this many frames, if the clip is four times as long.
QUICK_SECONDS = 1.5
QUICK_FRAMES = 38
# A steered cut is made often and at random, so more of its joins are tried than of the other kinds.
STEERED_TRIALS = 4
OTHER_TRIALS = 2
# A kind is taken at once if its trials stay below this surprise, which leaves room for a sample's worst join.
ACCEPTED = 0.95
# A region whose period has this strength is joined in phase. Traffic reaches 0.5 by chance.
PERIODIC = 0.6


def proposals(clip_length: int, fps: float, overlap: int | None, periodic: bool) -> list[tuple[str, int]]:
    """Kinds of join with their overlaps, in the order in which they are preferred.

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
    """The first proposal whose joins a viewer would not notice, or else the least surprising."""
    similarity, period = layer.similarity(), _period(layer)
    best, least = layer.style, math.inf
    for kind, frames in proposals(min(layer.clips), fps, overlap, period is not None):
        trial, surprise = replace(layer, style=Style(kind, frames, period)), 0.0
        segments = trial.segments(jax.random.key(0), trial.itinerary(1, "open"), 1.0, similarity)
        # A steered cut that shows would show every second or two. Any other kind is then better, being rarer.
        count, limit = (
            (STEERED_TRIALS, ACCEPTED) if JOIN_KINDS[kind].cut == "steered" else (OTHER_TRIALS, least)
        )
        for segment in itertools.islice((segment for segment in segments if segment.join), count):
            surprise = max(surprise, critic.judge(segment, layer.region, restored).surprise)
            if surprise >= limit:
                break
        if surprise < limit:
            best, least = trial.style, surprise
        if least <= ACCEPTED:
            break
    return best


def _period(layer: Layer) -> float | None:
    """Of the longest clip."""
    stop = sum(layer.clips[: np.argmax(layer.clips) + 1])
    cells = np.asarray(layer.previews)[stop - max(layer.clips) : stop, ::2, ::2].mean(-1)
    path = (cells * layer.region[::2, ::2]).reshape(len(cells), -1)
    period, strength = find_period([path - path.mean(0)])
    return period if strength >= PERIODIC else None
