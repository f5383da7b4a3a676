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
from dtprob.models.stitched import critic, itinerary, regions, texture, trials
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
    """A clip on which the rule should matter."""
    module: ModuleType | dict[str, join.JoinKind]
    """The module or the table to patch."""
    off: dict[str, Any]
    """The attributes or entries that turn the rule off."""


def _without_kind(kind: str, last: bool | None = None) -> dict[str, Any]:
    """Make a patch of `trials` that never proposes this kind of join.

    There are two blends. With `last`, True drops only the longer one, and False only the shorter.
    """

    def proposals(*arguments: Any) -> list[tuple[str, int]]:
        every = PROPOSALS(*arguments)
        return [one for one in every if one[0] != kind or (last is not None and (one == every[-1]) != last)]

    return {"proposals": proposals}


def _kinds_with(**changes: Any) -> dict[str, Any]:
    """Copy the table of join kinds, with these fields changed in every kind."""
    return {name: kind._replace(**changes) for name, kind in join.JOIN_KINDS.items()}


RULES = {
    "independent regions are joined separately": Rule("palm_beach", regions, {"MOST_REGIONS": 1}),
    "regions are parted only along still pixels": Rule("palm_beach", regions, {"MOST_BORDER_VARIATION": 9}),
    "regions that move together are one": Rule("palm_beach", regions, {"MOST_RV_COEFFICIENT": 9}),
    "optical flow aligns the two streams": Rule("fireplace", join.JOIN_KINDS, _kinds_with(aligned=False)),
    "no flow on still edges": Rule("fire_pot", texture, {"mobility": lambda _, grid: np.ones(grid)}),
    "contrast is restored": Rule("cumulus_timelapse", contrast, {"MOST_GAIN": 1}),
    "each place fades at its own pace": Rule("sea_waves", join.JOIN_KINDS, _kinds_with(softness=0.0)),
    "a random field varies the shape of a cut": Rule("fountain", join, {"STEERING": 0}),
    "cuts avoid glaring differences": Rule("fireplace", join, {"GLARING_DIFFERENCE": 1e3}),
    "a dissolve is slower in its middle": Rule("cumulus_timelapse", join, {"MIDDLE_SLOWING": 0}),
    "the soft cut is tried": Rule("heron_lake", trials, _without_kind("soft cut")),
    "the careful cut is tried": Rule("highway1", trials, _without_kind("careful cut")),
    "the switch is tried": Rule("wind_turbines", trials, _without_kind("switch")),
    "a blend may last 30% of the clip": Rule("escalator", trials, _without_kind("blend", False)),
    "a blend may last half of the clip": Rule("cumulus_timelapse", trials, _without_kind("blend", True)),
    "no short jumps": Rule("fireplace", jumps, {"SHORT_JUMP_PENALTY": 0.0}),
    "rare jumps go far back": Rule("highway1", jumps, {"EARLY_REPEAT_PENALTY": 0.0}),
    "frequent jumps advance by the golden ratio of the clip": Rule(
        "fountain", jumps, {"MOST_STRIDE_PENALTY": 0.0}
    ),
    "jumps keep the phase": Rule("pendulum", trials, {"LEAST_PERIOD_STRENGTH": 9}),
    "outlying stretches are left out": Rule("weir", jumps, {"OUTLIER_PENALTY": 0.0}),
    "all of the clip is used": Rule("wind_turbines", jumps, {"EVENNESS": 0.0}),
    "a loop of blends uses over half of the clip": Rule(
        "cumulus_timelapse", itinerary, {"LEAST_PASS_SHARE": 0.4}
    ),
    "the critic sees abruptness": Rule("skyline_dusk", critic, {"VISIBLE_ABRUPTNESS": 1e3}),
    "the critic sees doubling": Rule("crowd_stairs", critic, {"VISIBLE_DOUBLING": 1e3}),
    "the critic sees things vanish": Rule("highway1", critic, {"VANISHING_WEIGHT": 0.0}),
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
    shape = extent_of(data_path(name), Reading().selection()).shape[2:0:-1]
    video = dtprob.read_video(
        data_path(name), resize=tuple(round(n * min(1, SIDE / max(shape))) for n in shape)
    )
    start, stop, lock = plan_steadying(video.frames, video.fps)
    return lock.apply(video.frames[start:stop]), video.fps


def _return_time(segments: list[Segment], length: int) -> float:
    """Measure the median wait until the leading stream repeats a source frame, as a share of the clip."""
    frames = (segment.frame(time) for segment in segments for time in range(segment.length))
    shown = np.array([both[int(plan is not None and plan.share.mean() > 0.5)] for *both, plan in frames])
    waits = [np.argmax(np.roll(shown, -time - 1) == frame) + 1 for time, frame in enumerate(shown)]
    return min(1.0, float(np.median(waits)) / length)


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
    # The critic judges with its usual limits. It renders the joins itself, so a change of contrast stays on.
    with turned_off(RULES[rule] if rule and RULES[rule].module is contrast else None):
        verdicts = [
            judge.judge(segment, layer.region, canvas.restored)[:3]
            for layer, route in zip(layers, routes, strict=True)
            for segment in route
            if segment.join
        ]
    scores = dtprob.compare(frames[:, ::2, ::2], drawn[:, ::2, ::2])
    figures = *np.max(verdicts, 0), _return_time(routes[0], len(frames)), scores["novelty"], scores["detail"]
    return [" + ".join(layer.style.kind for layer in layers), len(verdicts), *(f"{f:.2f}" for f in figures)]


def rules(names: list[str] | None = None) -> None:
    """20-second loops at 256 pixels across. A cell that changes shows its value with the rule and without."""

    def row(rule: str) -> list[Any]:
        pairs = zip(*(_outcome(RULES[rule].clip, off) for off in (None, rule)), strict=True)
        return [rule, RULES[rule].clip, *(on if on == off else f"{on} → {off}" for on, off in pairs)]

    rows = map(row, names or RULES)
    table(
        ["rule", "clip", "kind", "joins", "abruptness", "doubling", "drag", "returns", "novelty", "detail"],
        rows,
    )


BENCHMARKS = (rules,)
