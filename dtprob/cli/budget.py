"""One estimate of each command's peak of memory, from its inputs' headers.

The numbers are fitted to measured peaks, with a margin. `python -m benchmarks memory` checks that no estimate
is below its peak, or above twice that. The models check their own largest arrays too, for those who call them
directly.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dtprob.checks import SET_ASIDE, check_memory, memory_limit
from dtprob.cli.options import Reading, parse_numbers
from dtprob.files import check_input
from dtprob.models.shared.limits import BLOCK_PIXELS, BLOCK_VOLUME, LEADING, LONG_CLIP, MOST_HISTORY

if TYPE_CHECKING:
    from dtprob.media.extents import Extent

MB = 1e6
# Bytes for each value of a frame as it is stored, while it is decoded; and of one that is written, for the
# encoder.
DECODING, ENCODING = 16, 40
# For each value of a chunk of a draw, and of a whole forecast.
DRAWING, FORECASTING = 20, 14
# For each entry of the filter's covariance; and for each value of a frame, in each layer of `segment`.
FILTERING, LAYER_BYTES = 300, 600
# Reading holds a part of the clip twice, and loading a part of the model. It is at most this large.
HELD_TWICE = 140 * MB
# Compiling the cuts of a tree movie.
CUTTING = 350 * MB
# A scene is taken to have this many layers, unless the user says.
USUAL_LAYERS = 4
# Footage of up to this many bytes, and this share of the memory, gets a second copy in the encoder's colours.
# Joins are then half the work, and no frame of the draw has to be converted.
COPIED_BYTES = 2e9
COPIED_SHARE = 0.3


class Cost(NamedTuple):
    """What a job holds beside its clips, in bytes."""

    fixed: float
    """Python, JAX, the codecs and the compiled code."""
    value: float = 0
    """For each value of the clips."""
    frame: float = 0
    """For each value of one frame."""
    pairs: float = 0
    """For each pair of frames."""
    thumbnail: tuple[int, int] = (0, 0)
    """The most pixels of a small copy of each frame, and the bytes for each of those."""
    components: bool = False
    """Whether it finds principal components."""


CLOSED_FORM = Cost(520 * MB, components=True)
COSTS = {
    "lds": CLOSED_FORM,
    "em": Cost(850 * MB, 18, 2000, components=True),
    "layered": Cost(880 * MB, 16, 400, pairs=50),
    "approx-layered": Cost(780 * MB, 14, 200, pairs=450),
    "multiscale": Cost(800 * MB, 32, thumbnail=(7000, 70)),
    "periodic": Cost(720 * MB, 6, 200, components=True),
    "appearance": Cost(580 * MB, 2, 200, components=True),
    "tree": Cost(680 * MB),
    "mixture": Cost(880 * MB, 0, 800),
    "segment": Cost(790 * MB, 13, pairs=50),
    "moving": Cost(680 * MB, thumbnail=(32_000, 115)),
    "inpaint lds": Cost(820 * MB, 66, 200, components=True),
    "inpaint stitched": Cost(370 * MB, 4, pairs=24, thumbnail=(6000, 40)),
    "inpaint multiscale": Cost(950 * MB, 60, thumbnail=(10_000, 170)),
    "forecast": CLOSED_FORM._replace(fixed=560 * MB),
    "landmarks": Cost(480 * MB, 0.5),
}


def check_fit(
    paths: Sequence[Path],
    reading: Reading,
    fitting: Any,
    sampling: Any = None,
    heard: bool = False,
    growth: int = 1,
) -> None:
    """For `fit`, or with `sampling` for `synth`. Without a size, an image is drawn `growth` times as wide."""
    if not (extents := _extents(paths, reading, heard)):
        return
    fitting, first = fitting.settled(extents[0].kind), extents[0]
    name, size = (
        {"ar": "lds"}.get(fitting.model, fitting.model),
        sampling and parse_numbers("--size", sampling.size),
    )
    if name == "stitched":
        # The model copies the clips, so that they are held twice.
        count = sum(each.shape[0] for each in extents)
        _check(extend_bytes(count, first.shape[1:], first.depth) + _held(extents), paths)
        return
    name = "em" if name == "lds" and fitting.method in ("em", "nuts", "svi") else name
    needed = _cost(COSTS[name], extents)
    if name == "layered":  # a state of each layer for each frame, at most
        needed += 4 * (fitting.layers or USUAL_LAYERS) * sum(each.values for each in extents)
    if name == "tree" and sampling:
        size = size or (None if first.kind != "image" else (growth * first.shape[1], growth * first.shape[0]))
        needed += _tree_bytes(extents, fitting.method or "neighbours", size)
    elif sampling:
        needed += _draw_bytes(sampling.frame_values(first.shape[1:]))
    if name == "lds":
        _check_closed_form(needed, extents, fitting.state_dim, paths)
    else:
        _check(needed, paths, first.kind)


def check_budget(
    job: str, path: Path, reading: Reading, layers: int | None = None, size: tuple[int, int] | None = None
) -> None:
    """For a command that changes or describes one clip. It may grow the frames to `size`."""
    for clip in _extents([path], reading, videos=True):
        clip = clip._replace(shape=(clip.shape[0], *size[::-1], clip.shape[3])) if size else clip
        further = ENCODING + (LAYER_BYTES * (layers or USUAL_LAYERS) if job == "segment" else 0)
        _check(_cost(COSTS[job], [clip]) + further * math.prod(clip.shape[1:]), [path])


def check_forecast(path: Path, reading: Reading, states: int | None, count: int) -> None:
    for clip in _extents([path], reading, videos=True):
        frame = math.prod(clip.shape[1:])
        # The filter holds many matrices of (2 n)^2, and n is nearly as large as it can be.
        history = 2 * (states or min(clip.shape[0], frame, MOST_HISTORY // 2))
        needed = (
            _cost(COSTS["forecast"], [clip])
            + (FORECASTING * count + ENCODING) * frame
            + FILTERING * history**2
        )
        _check_closed_form(needed, [clip], states, [path])


def check_detection(path: Path, reading: Reading) -> None:
    """Beyond the frames that it learns from, the clip's length does not count."""
    from dtprob.camera.tracks import TRACKED_SIDE
    from dtprob.cli.watching import NORMAL_FRAMES
    from dtprob.models.mixture.detection import COLOUR_PIXELS

    for clip in _extents([path], reading, videos=True):
        pixels, frame = math.prod(clip.shape[1:3]), math.prod(clip.shape[1:])
        modelled, tracked = min(pixels, COLOUR_PIXELS), min(pixels, TRACKED_SIDE**2)
        models, learnt = 17_000 * modelled, min(clip.shape[0], NORMAL_FRAMES) * (30 * modelled + 3 * tracked)
        _check(800 * MB + models + learnt + ENCODING * frame + DECODING * clip.stored, [path])


def check_comparison(source: Path, synthesis: Path, reading: Reading, heard: bool) -> None:
    from dtprob.join_metrics import JUDGED_FRAMES, SIDE

    extents = _extents([source], reading, heard) + _extents([synthesis], Reading())
    if len(extents) == 2 and {each.kind for each in extents} == {"video"}:
        count, small = extents[0].shape[0], SIDE**2 * 3 // 4
        judged = sum(
            min(each.shape[0], JUDGED_FRAMES) * min(math.prod(each.shape[1:3]), small) for each in extents
        )
        # These grow with the square of the source's length.
        pairs = 560 * min(count, 1000) ** 2 + 8 * count**2
        _check(_cost(Cost(280 * MB, 0, 100), extents) + 20 * judged + pairs, [source])
    elif len(extents) == 2:
        _check(_cost(Cost(250 * MB, 60), extents), [source], extents[0].kind)


def check_loading(path: Path) -> None:
    check_input(path)
    check_memory(f"loading {path}", _loaded_bytes(path) + 280 * MB, "fit a smaller model")


def check_draw(name: str, model: Any, path: Path, sampling: Any) -> None:
    """For `sample`, once the model is loaded."""
    if name == "stitched":
        needed = extend_bytes(len(model.footage), model.frame_shape, model.footage.dtype.itemsize)
    elif name == "tree":
        needed = COSTS["tree"].fixed + _loaded_bytes(path)
        needed += _tree_bytes(model.sources, model.method, parse_numbers("--size", sampling.size))
    else:
        fixed = 450 * MB if name in ("lds", "ar") else 650 * MB
        needed = fixed + _loaded_bytes(path) + _draw_bytes(sampling.frame_values(model.frame_shape))
    check_memory(f"a draw from {path}", needed, "fit a smaller model, or lower `size`")


def is_copied(footage_bytes: int) -> bool:
    return footage_bytes <= min(COPIED_BYTES, COPIED_SHARE * memory_limit())


def extend_bytes(count: int, shape: tuple[int, ...], depth: int) -> float:
    """For a stitched draw from this many frames."""
    from dtprob.camera.tracks import TRACKED_SIDE
    from dtprob.models.stitched.fitting import working_bytes

    clip = count * math.prod(shape) * depth
    # Tracking holds two thumbnails of each frame, in colour and in grey.
    tracking = 2 * count * (shape[2] + 1) * min(TRACKED_SIDE**2, shape[0] * shape[1])
    drawing = working_bytes(count, shape) + is_copied(clip) * clip / 2 + 2 * ENCODING * math.prod(shape)
    return 780 * MB + clip + max(tracking, drawing)


def _extents(
    paths: Sequence[Path], reading: Reading, heard: bool = False, videos: bool = False
) -> list["Extent"]:
    """There are none if a file has a fault, or is not of the others' kind. Reading it will say so."""
    from dtprob.media.extents import extent_of

    found = [
        extent for path in paths if (extent := extent_of(path, reading.selection(), heard)) and extent.values
    ]
    kinds = {extent.kind for extent in found} | ({"video"} if videos else set())
    return found if len(found) == len(paths) and len(kinds) == 1 else []


def _held(extents: Sequence["Extent"]) -> float:
    return sum(each.values * each.depth for each in extents)


def _cost(cost: Cost, extents: Sequence["Extent"]) -> float:
    values, count, (*sides, channels) = (
        sum(each.values for each in extents),
        sum(each.shape[0] for each in extents),
        extents[0].shape[1:],
    )
    pixels, (most, each_pixel) = math.prod(sides), cost.thumbnail
    work = (
        cost.value * values
        + cost.frame * pixels * channels
        + cost.pairs * count**2
        + each_pixel * count * min(pixels, most)
    )
    if cost.components:
        work += 48 * count**2 if count <= LONG_CLIP else 90 * count * min(LEADING, pixels * channels)
        work += 24 * channels * min(count * min(pixels, BLOCK_PIXELS), BLOCK_VOLUME)
    reading = min(_held(extents), HELD_TWICE) + DECODING * max(each.stored for each in extents)
    # Most of the fixed cost comes only after the reading.
    return _held(extents) + max(cost.fixed + work, 200 * MB + reading)


def _draw_bytes(frame_values: int) -> float:
    from dtprob.models.shared.streaming import chunk_length

    return (DRAWING * chunk_length(frame_values) + ENCODING) * frame_values


def _tree_bytes(sources: Sequence[Any], method: str, size: tuple[int, int] | None) -> float:
    """Of arrays or their extents."""
    import jax

    from dtprob.models.tree import movies
    from dtprob.models.tree.texture import METHODS, engine_of, plan_of
    from dtprob.signals import KINDS, SMALLEST, draw_shape

    forms = [jax.ShapeDtypeStruct(s.shape, getattr(s, "dtype", None) or f"u{s.depth}") for s in sources]
    least = SMALLEST[KINDS[forms[0].ndim - 1]]
    if method not in METHODS or any(
        side < bound for form in forms for side, bound in zip(form.shape, least, strict=False)
    ):
        return 0  # the fit will name the mistake
    shape = draw_shape(forms[0].shape[:-1], None, size if forms[0].ndim > 2 else None)
    engine, plan = engine_of(forms, method), plan_of(forms, method, shape)
    needed = sum(engine.peak_bytes(form, plan) for form in forms)
    if engine is movies:
        needed += CUTTING + _draw_bytes(math.prod(shape[1:]) * forms[0].shape[-1])
    return needed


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
    _check(
        beside_model + model_bytes(frame, min(states or 1, frame, sum(each.shape[0] for each in extents))),
        paths,
    )
    SET_ASIDE.set(beside_model - _held(extents))


def _check(needed: float, paths: Sequence[Path], kind: str = "video") -> None:
    remedy = {"sound": "`max_frames`", "image": "`resize`, `crop` or `size`"}.get(
        kind, "`resize`, `crop` or `max_frames`"
    )
    check_memory(f"this work on {', '.join(map(str, paths))}", needed, f"use {remedy}")
