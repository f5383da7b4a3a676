"""Each command's estimate of its peak of memory, from its inputs' headers and its flags."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dtprob.cli.options import parse_numbers
from dtprob.core.checks import SET_ASIDE, check_memory
from dtprob.media.files.paths import check_input
from dtprob.models.shared.limits import MOST_HISTORY
from dtprob.tasks.budget import (
    COSTS,
    ENCODING,
    HELD_TWICE,
    MB,
    USUAL_LAYERS,
    Cost,
    check_merging,
    check_peak,
    draw_bytes,
    extend_bytes,
    extents_of,
    held_bytes,
    job_bytes,
    tree_bytes,
)
from dtprob.tasks.reading import Reading

if TYPE_CHECKING:
    from dtprob.media.clips.extents import Extent

# Bytes for each value of a whole forecast, and for each entry of the filter's covariance.
FORECASTING, FILTERING = 14, 300


def check_fit(
    paths: Sequence[Path],
    reading: Reading,
    fitting: Any,
    sampling: Any = None,
    heard: bool = False,
) -> None:
    """For `fit`, or with `sampling` for `synth`."""
    if not (extents := extents_of(paths, reading, heard)):
        return
    fitting, first = fitting.settled(extents[0].kind), extents[0]
    name, size = (
        {"ar": "lds"}.get(fitting.model, fitting.model),
        sampling and parse_numbers("--size", sampling.size),
    )
    if name == "stitched":
        # The model copies the clips, so that they are held twice.
        count = sum(each.shape[0] for each in extents)
        check_peak(extend_bytes(count, first.shape[1:], first.depth) + held_bytes(extents), paths)
        return
    if name == "tree" and sampling:
        check_merging(paths, reading, size, heard, method=fitting.method or "neighbours")
        return
    name = "em" if name == "lds" and fitting.method in ("em", "nuts", "svi") else name
    needed = job_bytes(COSTS[name], extents)
    if name == "layered":  # a state of each layer for each frame, at most
        needed += 4 * (fitting.layers or USUAL_LAYERS) * sum(each.values for each in extents)
    if sampling:
        needed += draw_bytes(sampling.frame_values(first.shape[1:]))
    if name == "lds":
        _check_closed_form(needed, extents, fitting.state_dim, paths)
    else:
        check_peak(needed, paths, first.kind)


def check_forecast(path: Path, reading: Reading, states: int | None, count: int) -> None:
    for clip in extents_of([path], reading, videos=True):
        frame = math.prod(clip.shape[1:])
        # The filter holds many matrices of (2 n)^2, and n is nearly as large as it can be.
        history = 2 * (states or min(clip.shape[0], frame, MOST_HISTORY // 2))
        needed = (
            job_bytes(COSTS["forecast"], [clip])
            + (FORECASTING * count + ENCODING) * frame
            + FILTERING * history**2
        )
        _check_closed_form(needed, [clip], states, [path])


def check_comparison(source: Path, synthesis: Path, reading: Reading, heard: bool) -> None:
    from dtprob.metrics.joins import JUDGED_FRAMES, SIDE

    extents = extents_of([source], reading, heard) + extents_of([synthesis], Reading())
    if len(extents) == 2 and {each.kind for each in extents} == {"video"}:
        count, small = extents[0].shape[0], SIDE**2 * 3 // 4
        judged = sum(
            min(each.shape[0], JUDGED_FRAMES) * min(math.prod(each.shape[1:3]), small) for each in extents
        )
        # These grow with the square of the source's length.
        pairs = 560 * min(count, 1000) ** 2 + 8 * count**2
        check_peak(job_bytes(Cost(280 * MB, 0, 100), extents) + 20 * judged + pairs, [source])
    elif len(extents) == 2:
        check_peak(job_bytes(Cost(250 * MB, 60), extents), [source], extents[0].kind)


def check_loading(path: Path) -> None:
    check_input(path)
    check_memory(f"loading {path}", _loaded_bytes(path) + 280 * MB, "fit a smaller model")


def check_draw(name: str, model: Any, path: Path, sampling: Any) -> None:
    """For `sample`, once the model is loaded."""
    if name == "stitched":
        needed = extend_bytes(len(model.footage), model.frame_shape, model.footage.dtype.itemsize)
    elif name == "tree":
        needed = COSTS["tree"].fixed + _loaded_bytes(path)
        needed += tree_bytes(model.sources, model.method, parse_numbers("--size", sampling.size))
    else:
        fixed = 450 * MB if name in ("lds", "ar") else 650 * MB
        needed = fixed + _loaded_bytes(path) + draw_bytes(sampling.frame_values(model.frame_shape))
    check_memory(f"a draw from {path}", needed, "fit a smaller model, or lower `size`")


def _loaded_bytes(path: Path) -> float:
    return path.stat().st_size + min(path.stat().st_size, HELD_TWICE)


def _check_closed_form(
    beside_model: float, extents: Sequence["Extent"], states: int | None, paths: Sequence[Path]
) -> None:
    """The order may depend on the frames.

    So the fit checks again once it knows it, with the rest set aside.
    """
    from dtprob.models.dynamic.closed_form import model_bytes

    frame = math.prod(extents[0].shape[1:])
    check_peak(
        beside_model + model_bytes(frame, min(states or 1, frame, sum(each.shape[0] for each in extents))),
        paths,
    )
    SET_ASIDE.set(beside_model - held_bytes(extents))
