"""An ablation of the stitched texture: the same loops are drawn with each rule, and with it turned off.

A rule is turned off by patching constants or functions by name, so `RULES` has to follow their renames.
"""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

import dtprob
from benchmarks.harness import data_path, table
from dtprob.camera.steadying import plan_steadying
from dtprob.inference.stitching import join, jumps
from dtprob.media.clips.extents import extent_of
from dtprob.models.stitched import critic, itinerary, mobility, regions, texture, trials
from dtprob.models.stitched import layers as layering
from dtprob.models.stitched.fitting import small_copies
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import canvas_of, render_on_host
from dtprob.tasks.reading import Reading
from dtprob.transforms import contrast

# Clips are shrunk to at most this many pixels on the longer side.
SIDE = 256
# The length of each loop.
SECONDS = 20
KEY = np.zeros(2, np.uint32)
# The original function, which its patched versions call.
PROPOSALS = trials.proposals


class Rule(NamedTuple):
    """How to turn one rule off, and where to measure the effect."""

    clip: str
    """A clip on which the rule should matter. A number after a colon takes only that many frames of it."""
    module: ModuleType | dict[str, join.JoinKind]
    """The module or the table to patch."""
    off: dict[str, Any]
    """The attributes or entries that turn the rule off."""


def _without_kind(kind: str) -> dict[str, Any]:
    """Make a patch of `trials` that never proposes this kind of join."""
    return {"proposals": lambda *arguments: [one for one in PROPOSALS(*arguments) if one[0] != kind]}


def _without_blend(share: float) -> dict[str, Any]:
    """Make a patch of `trials` that proposes no blend that lasts this share of the clip."""

    def proposals(length: int, *others: Any) -> list[tuple[str, int]]:
        every = PROPOSALS(length, *others)
        return [
            (kind, frames)
            for kind, frames in every
            if "blend" not in kind or abs(frames - share * length) > 1
        ]

    return {"proposals": proposals}


def _kinds_with(**changes: Any) -> dict[str, Any]:
    """Copy the table of join kinds, with these fields changed in every kind."""
    return {name: kind._replace(**changes) for name, kind in join.JOIN_KINDS.items()}


RULES = {
    "independent regions are joined separately": Rule("palm_beach", regions, {"MOST_REGIONS": 1}),
    "regions are parted only along still pixels": Rule("palm_beach", regions, {"MOST_BORDER_VARIATION": 9}),
    "regions that move together are one": Rule("cirrus_drift", regions, {"MOST_RV_COEFFICIENT": 9}),
    "optical flow aligns the two streams": Rule("sea_waves", join.JOIN_KINDS, _kinds_with(aligned=False)),
    "no flow where most detail is still": Rule(
        "palm_beach", mobility, {"HELD_MOVING_SHARE": -2, "FREE_MOVING_SHARE": -1}
    ),
    "no flow on faint lasting edges": Rule(
        "fireplace", mobility, {"FREE_PERSISTENCE": 8, "HELD_PERSISTENCE": 9}
    ),
    "contrast is restored": Rule("cumulus_timelapse", contrast, {"MOST_GAIN": 1}),
    "each place fades at its own pace": Rule("sea_waves", join.JOIN_KINDS, _kinds_with(softness=0.0)),
    "a random field varies the shape of a cut": Rule("fountain", join, {"STEERING": 0}),
    "cuts avoid glaring differences": Rule("fireplace", join, {"GLARING_DIFFERENCE": 1e3}),
    "a dissolve is slower in its middle": Rule("cumulus_timelapse", join, {"MIDDLE_SLOWING": 0}),
    "the soft cut is tried": Rule("heron_lake", trials, _without_kind("soft cut")),
    "the careful cut is tried": Rule("highway1", trials, _without_kind("careful cut")),
    "the switch is tried": Rule("talking_head", trials, _without_kind("switch")),
    "a blend may last 30% of the clip": Rule("escalator", trials, _without_blend(0.3)),
    "a blend may last half of the clip": Rule("cumulus_timelapse", trials, _without_blend(0.5)),
    "a blend may be warped": Rule("skyline_dusk:200", trials, _without_kind("aligned blend")),
    "a blend's warp may not halt a drift": Rule("cirrus_drift", trials, {"MOST_BLEND_DRAG": 1e3}),
    "no short jumps": Rule("fireplace", jumps, {"SHORT_JUMP_PENALTY": 0.0}),
    "rare jumps go far back": Rule("crowd_stairs", jumps, {"EARLY_REPEAT_PENALTY": 0.0}),
    "frequent jumps advance by the golden ratio of the clip": Rule(
        "campfire", jumps, {"MOST_STRIDE_PENALTY": 0.0}
    ),
    "in a brief clip they advance by two thirds": Rule("stream_pebbles", jumps, {"BRIEF_SPAN_JOINS": 0}),
    "a loop that fits into the clip jumps seldom": Rule("steam_cup", layering, {"SPARE_JOINS": 1e3}),
    "jumps keep the phase": Rule("wind_turbines", trials, {"LEAST_PERIOD_STRENGTH": 9}),
    "outlying stretches are left out": Rule("weir", jumps, {"OUTLIER_PENALTY": 0.0}),
    "all of the clip is used": Rule("wind_turbines", jumps, {"EVENNESS": 0.0}),
    "a loop of blends uses over half of the clip": Rule("cirrus_drift", itinerary, {"LEAST_PASS_SHARE": 0.4}),
    "the critic sees abruptness": Rule("skyline_dusk", critic, {"VISIBLE_ABRUPTNESS": 1e3}),
    "the critic sees doubling": Rule("crowd_stairs", critic, {"VISIBLE_DOUBLING": 1e3}),
    "the critic sees things vanish": Rule("pendulum", critic, {"VANISHING_WEIGHT": 0.0}),
    "a slip of a frame or two is no vanishing": Rule("wind_turbines", critic, {"UNSEEN_SLIP_SECONDS": 0}),
    "dense outlines do not pass for a texture": Rule("talking_head", critic, {"MOST_HIDDEN_GRADIENT": 1e3}),
    "fainter outlines count in a solid tile": Rule(
        "talking_head:150", critic, {"SOLID_HIDING_DISCOUNT": 0.0}
    ),
    "flicker hides outlines": Rule("heron_lake", critic, {"FLICKER_HIDING": 0.0}),
    "few ghosts are preferred to many": Rule("talking_head", critic, {"DOUBLING_DAMPING": np.inf}),
    "the critic sees drag": Rule("heron_lake", critic, {"VISIBLE_DRAG": 1e3}),
}


@contextmanager
def turned_off(rule: Rule | None) -> Iterator[None]:
    """Turn a rule off within the context. None changes nothing."""
    with ExitStack() as stack:
        if rule is not None:
            if isinstance(rule.module, dict):
                stack.enter_context(patch.dict(rule.module, rule.off))
            else:
                stack.enter_context(patch.multiple(rule.module, **rule.off))
        if rule is not None and rule.module is join:  # its constants are part of compiled code
            stack.callback(jax.clear_caches)
            jax.clear_caches()
        yield


@cache
def _steadied_clip(name: str) -> tuple[np.ndarray, float]:
    """Read a clip at the benchmark's size, and lock its camera. Return the frames and the frame rate."""
    name, _, frames = name.partition(":")
    shape = extent_of(data_path(name), Reading().selection()).shape[2:0:-1]
    size = tuple(round(n * min(1, SIDE / max(shape))) for n in shape)
    video = dtprob.read_video(data_path(name), resize=size, max_frames=int(frames) if frames else None)
    start, stop, lock = plan_steadying(video.frames, video.fps)
    return lock.apply(video.frames[start:stop]), video.fps


def _return_time(segments: list[Segment], length: int) -> float:
    """Measure the median wait until the leading stream repeats a source frame, as a share of the clip."""
    frames = (segment.frame(time) for segment in segments for time in range(segment.length))
    shown = np.array([both[int(plan is not None and plan.share.mean() > 0.5)] for *both, plan in frames])
    waits = [np.argmax(np.roll(shown, -time - 1) == frame) + 1 for time, frame in enumerate(shown)]
    return min(1.0, float(np.median(waits)) / length)


def _warped_share(routes: list[list[Segment]]) -> float:
    """Measure the share of the frame that any join moves by more than a pixel."""
    flows = [
        np.hypot(*segment.join.flow.swapaxes(0, 1)).max(0)
        for route in routes
        for segment in route
        if segment.join
    ]
    return float(np.mean(SIDE * np.max(flows, 0) > 1))


@cache
def _outcome(name: str, rule: str | None) -> list[Any]:
    """Fit a clip and draw a loop with `rule` turned off, and return the measured cells of its row."""
    frames, fps = _steadied_clip(name)
    count = round(SECONDS * fps)
    with turned_off(RULES.get(rule)):
        model, judge = texture.stitch([frames], None, None, fps, copy=True)
        layers = texture.layers_of(model)
        canvas = canvas_of(layers)
        planned = zip(layers, texture.draw_segments(model, KEY, count, "loop", 1.0), strict=True)
        routes = [
            list(itertools.islice(each, len(layer.itinerary(count, "loop").order))) for layer, each in planned
        ]
        drawn = np.array(list(render_on_host(frames, canvas, routes)))
        pairs = zip(layers, routes, strict=True)
        joins = [
            (segment, layer.region, canvas.restored)
            for layer, route in pairs
            for segment in route
            if segment.join
        ]
        flagged = sum(judge.judge(*each).visible for each in joins)
    # The faults are scored with the critic's usual limits. It renders the joins itself, so a change of
    # contrast stays on.
    with turned_off(RULES[rule] if rule and RULES[rule].module is contrast else None):
        judge = critic.Critic(small_copies(frames)[1], (len(frames),), fps)
        faults = np.max([judge.judge(*each)[:3] for each in joins], 0)
    scores = dtprob.compare(frames[:, ::2, ::2], drawn[:, ::2, ::2])
    figures = (
        *faults,
        _return_time(routes[0], len(frames)),
        scores["novelty"],
        scores["detail"],
        _warped_share(routes),
    )
    kinds = " + ".join(layer.style.kind for layer in layers)
    return [kinds, len(joins), flagged, *(f"{figure:.2f}" for figure in figures)]


def rules(names: list[str] | None = None) -> None:
    """20-second loops at 256 pixels across. A cell that changes shows its value with the rule and without."""

    def row(rule: str) -> list[Any]:
        pairs = zip(*(_outcome(RULES[rule].clip, off) for off in (None, rule)), strict=True)
        return [rule, RULES[rule].clip, *(on if on == off else f"{on} → {off}" for on, off in pairs)]

    rows = map(row, names or RULES)
    faults = "abruptness", "doubling", "drag"
    table(
        ["rule", "clip", "kind", "joins", "flagged", *faults, "returns", "novelty", "detail", "warped"], rows
    )


BENCHMARKS = (rules,)
