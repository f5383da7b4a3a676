"""Fitting any family of models to inputs that have been read, and the memory that such a fit needs.

A family is one class of model, and "lds" is the dynamic texture. A `Cost` holds the fixed bytes of a job, and
its bytes for each value (one channel of one pixel), for each value of one frame, for each pair of frames and
for each pixel of the frames' thumbnails. They are fitted to measured peaks; see `budget`. An `Extent` is the
shape that an input will have once it is read, and its `depth` is the bytes of one value.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dtprob.core.checks import SET_ASIDE
from dtprob.families.table import FAMILIES
from dtprob.media.clips.extents import Extent
from dtprob.tasks.any_family import Model
from dtprob.tasks.budget import MB, USUAL_LAYERS, Cost, check_peak, draw_bytes, held_bytes, job_bytes
from dtprob.tasks.frontend import progress
from dtprob.tasks.inputs import Inputs
from dtprob.tasks.merging import DEFAULT_TREE_METHOD, TREE_COST, tree_bytes

# The memory that a dynamic texture needs if it is fitted in closed form, apart from the model itself.
CLOSED_FORM_COST = Cost(520 * MB, finds_components=True)
# A dynamic texture that is fitted by one of these methods needs `ITERATIVE_COST` instead.
ITERATIVE_METHODS = ("em", "nuts", "svi")
ITERATIVE_COST = Cost(850 * MB, per_value=18, per_frame_value=2000, finds_components=True)
# The memory that each family's fit needs. That of a stitched texture is in `stitching_bytes`.
COSTS = {
    "lds": CLOSED_FORM_COST,
    "layered": Cost(880 * MB, per_value=16, per_frame_value=400, per_frame_pair=50),
    "approx-layered": Cost(780 * MB, per_value=14, per_frame_value=200, per_frame_pair=450),
    "multiscale": Cost(800 * MB, per_value=32, thumbnail_pixels=7000, per_thumbnail_pixel=70),
    "periodic": Cost(720 * MB, per_value=6, per_frame_value=200, finds_components=True),
    "appearance": Cost(580 * MB, per_value=2, per_frame_value=200, finds_components=True),
    "tree": TREE_COST,
    "mixture": Cost(880 * MB, per_frame_value=800),
}
# Each layer of a layered model has loadings of shape (states, values of a frame), with at most as many states
# as there are frames. So it has at most one float32 for each value of the clips.
LOADING_VALUE_BYTES = 4


def fit_family(family: str, inputs: Inputs, settings: dict[str, Any]) -> tuple[Model, list[float]]:
    """Fit a family's model, and return it with its objective at each iteration.

    `settings` are keywords of the family's `fit`. The list of objectives is empty for a method that reports
    none.
    """
    objectives: list[float] = []
    with progress("fitting") as advance:

        def record(iteration: int, objective: float) -> None:
            objectives.append(objective)
            advance(0, f"fitting: iteration {iteration}, objective {objective:.6g}")  # only a new label

        # `iterative` lists the family's methods that take a callback.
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
    """Refuse a fit that would not fit in memory.

    With `draws`, the model is then sampled in the same process, and that memory counts too. `size` is the
    sample's (width, height), if it is not the source's.
    """
    first, method = extents[0], settings.get("method")
    if family == "stitched":
        from dtprob.tasks.stitching import stitching_bytes

        # The model copies the clips, so that they are held twice.
        count = sum(each.shape[0] for each in extents)
        check_peak(stitching_bytes(count, first.shape[1:], first.depth) + held_bytes(extents), paths)
        return
    cost = ITERATIVE_COST if family == "lds" and method in ITERATIVE_METHODS else COSTS[family]
    needed = job_bytes(cost, extents)
    if family == "layered":
        layers = settings.get("layers", USUAL_LAYERS)
        needed += LOADING_VALUE_BYTES * layers * sum(each.values for each in extents)
    if draws and family == "tree":
        needed += tree_bytes(extents, method or DEFAULT_TREE_METHOD, size)
    elif draws:
        needed += draw_bytes(math.prod(size or first.shape[1:-1]) * first.shape[-1])
    if cost is CLOSED_FORM_COST:
        check_closed_form(needed, extents, settings.get("state_dim"), paths)
    else:
        check_peak(needed, paths, first.kind, draws)


def check_closed_form(
    beside_model: float, extents: Sequence[Extent], states: int | None, paths: Sequence[Path]
) -> None:
    """Refuse a closed-form fit of a dynamic texture that would not fit in memory.

    `beside_model` is the bytes that the job needs apart from the model, and `states` is the state dimension.
    If that is None, the fit will choose it from the frames, so this check assumes a dimension of 1.

    The fit checks again once it has chosen. That second check counts the model and the clips, and adds the
    bytes in the context variable `SET_ASIDE`. So the rest of `beside_model` is stored there.
    """
    from dtprob.models.dynamic.closed_form import model_bytes

    frame_values = math.prod(extents[0].shape[1:])
    num_frames = sum(each.shape[0] for each in extents)
    state_dim = min(states or 1, frame_values, num_frames)
    check_peak(beside_model + model_bytes(frame_values, state_dim), paths)
    SET_ASIDE.set(beside_model - held_bytes(extents))
