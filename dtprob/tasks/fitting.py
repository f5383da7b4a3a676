"""Fitting any family of models to inputs that have been read, and the memory that such a fit needs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dtprob.core.checks import SET_ASIDE
from dtprob.families.table import FAMILIES
from dtprob.media.clips.extents import Extent
from dtprob.tasks.budget import MB, USUAL_LAYERS, Cost, check_peak, draw_bytes, held_bytes, job_bytes
from dtprob.tasks.frontend import progress
from dtprob.tasks.inputs import Inputs
from dtprob.tasks.merging import TREE_COST, tree_bytes

CLOSED_FORM_COST = Cost(520 * MB, components=True)
# A dynamic texture that is fitted by one of these methods needs what EM does.
ITERATIVE_METHODS = ("em", "nuts", "svi")
ITERATIVE_COST = Cost(850 * MB, value=18, frame=2000, components=True)
COSTS = {
    "lds": CLOSED_FORM_COST,
    "layered": Cost(880 * MB, value=16, frame=400, pairs=50),
    "approx-layered": Cost(780 * MB, value=14, frame=200, pairs=450),
    "multiscale": Cost(800 * MB, value=32, thumbnail=(7000, 70)),
    "periodic": Cost(720 * MB, value=6, frame=200, components=True),
    "appearance": Cost(580 * MB, value=2, frame=200, components=True),
    "tree": TREE_COST,
    "mixture": Cost(880 * MB, frame=800),
}


def fit_family(family: str, inputs: Inputs, settings: dict[str, Any]) -> tuple[Any, list[float]]:
    """The model, and its objective at each iteration. `settings` are keywords of the family's `fit`."""
    objectives: list[float] = []
    with progress("fitting") as advance:

        def record(iteration: int, objective: float) -> None:
            objectives.append(objective)
            advance(0, f"fitting: iteration {iteration}, objective {objective:.6g}")

        if settings.get("method") in FAMILIES[family].iterative:
            settings = settings | {"callback": record}
        if family == "tree":
            settings = settings | {"kind": inputs.kind}
        return FAMILIES[family].cls.fit(inputs.signals, fps=inputs.fps, **settings), objectives


def check_fit(
    family: str,
    settings: dict[str, Any],
    paths: Sequence[Path],
    extents: Sequence[Extent],
    *,
    draws: bool = False,
    size: tuple[int, int] | None = None,
) -> None:
    """Refuse a fit that would not fit in memory, together with the draw of this `size` if one follows."""
    first, method = extents[0], settings.get("method")
    if family == "stitched":
        from dtprob.tasks.stitching import extend_bytes

        # The model copies the clips, so that they are held twice.
        count = sum(each.shape[0] for each in extents)
        check_peak(extend_bytes(count, first.shape[1:], first.depth) + held_bytes(extents), paths)
        return
    cost = ITERATIVE_COST if family == "lds" and method in ITERATIVE_METHODS else COSTS[family]
    needed = job_bytes(cost, extents)
    if family == "layered":  # a state of each layer for each frame, at most
        needed += 4 * settings.get("layers", USUAL_LAYERS) * sum(each.values for each in extents)
    if draws and family == "tree":
        needed += tree_bytes(extents, method or "neighbours", size)
    elif draws:
        needed += draw_bytes(math.prod(size or first.shape[1:-1]) * first.shape[-1])
    if cost is CLOSED_FORM_COST:
        check_closed_form(needed, extents, settings.get("state_dim"), paths)
    else:
        check_peak(needed, paths, first.kind)


def check_closed_form(
    beside_model: float, extents: Sequence[Extent], states: int | None, paths: Sequence[Path]
) -> None:
    """Refuse a closed-form fit that would not fit in memory.

    Unless `states` is given, the model's size depends on what the frames show. So the fit checks again once
    it knows the order, and the bytes that are needed `beside_model` are set aside for that second check.
    """
    from dtprob.models.dynamic.closed_form import model_bytes

    frame = math.prod(extents[0].shape[1:])
    check_peak(
        beside_model + model_bytes(frame, min(states or 1, frame, sum(each.shape[0] for each in extents))),
        paths,
    )
    SET_ASIDE.set(beside_model - held_bytes(extents))
