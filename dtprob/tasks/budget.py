"""The parts of an estimate of a job's peak of memory, from its inputs' headers.

The numbers are fitted to measured peaks, with a margin. `python -m benchmarks memory` checks that no estimate
is below its peak, or above twice that. The models check their own largest arrays too, for those who call them
directly.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dtprob.core.checks import check_memory, memory_limit
from dtprob.models.shared.limits import BLOCK_PIXELS, BLOCK_VOLUME, LEADING, LONG_CLIP
from dtprob.tasks.reading import Reading

if TYPE_CHECKING:
    from dtprob.media.clips.extents import Extent
    from dtprob.media.clips.reading import Video

MB = 1e6
# Bytes for each value of a frame as it is stored, while it is decoded; and of one that is written, for the
# encoder.
DECODING, ENCODING = 16, 40
# For each value of a chunk of a draw.
DRAWING = 20
# Reading holds a part of the clip twice, and loading a part of the model. It is at most this large.
HELD_TWICE = 140 * MB
# Compiling the cuts of a tree movie.
CUTTING = 350 * MB
# Footage of up to this many bytes, and this share of the memory, gets a second copy in the encoder's colours.
# Joins are then half the work, and no frame of the draw has to be converted.
COPIED_BYTES = 2e9
COPIED_SHARE = 0.3
# Bytes for each value of a frame, in each layer of `segment`.
LAYER_BYTES = 600
# A scene is taken to have this many layers, unless the user says.
USUAL_LAYERS = 4
# Bytes for each of the detector's pixels: in each frame that it learns from, and in the work on a frame.
LEARNING, JUDGING = 40, 600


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
    "moving": Cost(680 * MB, 1.4, thumbnail=(32_000, 115)),
    "inpaint lds": Cost(820 * MB, 66, 200, components=True),
    "inpaint stitched": Cost(370 * MB, 4, pairs=24, thumbnail=(6000, 40)),
    "inpaint multiscale": Cost(950 * MB, 60, thumbnail=(10_000, 170)),
    "forecast": CLOSED_FORM._replace(fixed=560 * MB),
    "landmarks": Cost(480 * MB, 0.5),
}


def check_merging(
    paths: Sequence[Path],
    reading: Reading,
    size: tuple[int, int] | None,
    heard: bool,
    growth: int = 1,
    method: str = "neighbours",
) -> None:
    """For a fit and a draw of a `TreeTexture`. Without a size, an image is drawn `growth` times as wide."""
    if extents := extents_of(paths, reading, heard):
        first = extents[0]
        if size is None and first.kind == "image":
            size = growth * first.shape[1], growth * first.shape[0]
        check_peak(job_bytes(COSTS["tree"], extents) + tree_bytes(extents, method, size), paths, first.kind)


def check_budget(
    job: str,
    source: "Path | Video",
    reading: Reading,
    layers: int | None = None,
    size: tuple[int, int] | None = None,
) -> None:
    """For a job that changes or describes one file. It may grow the frames to `size`."""
    if isinstance(source, Path):
        for clip in extents_of([source], reading, videos=True):
            clip = clip._replace(shape=(clip.shape[0], *size[::-1], clip.shape[3])) if size else clip
            further = ENCODING + (LAYER_BYTES * (layers or USUAL_LAYERS) if job == "segment" else 0)
            check_peak(job_bytes(COSTS[job], [clip]) + further * math.prod(clip.shape[1:]), [source])


def check_detection(source: "Path | Video", reading: Reading) -> None:
    """Beyond the frames that it learns from, the clip's length does not count."""
    from dtprob.tasks.surveillance import MOST_PIXELS, SCENE_FRAMES

    if isinstance(source, Path):
        for clip in extents_of([source], reading, videos=True):
            each_pixel = LEARNING * min(clip.shape[0], SCENE_FRAMES) + JUDGING
            working = each_pixel * min(math.prod(clip.shape[1:3]), MOST_PIXELS)
            check_peak(
                650 * MB + working + ENCODING * math.prod(clip.shape[1:]) + DECODING * clip.stored, [source]
            )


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


def extents_of(
    paths: Sequence[Path], reading: Reading, heard: bool = False, videos: bool = False
) -> list["Extent"]:
    """There are none if a file has a fault, or is not of the others' kind. Reading it will say so."""
    from dtprob.media.clips.extents import extent_of

    found = [
        extent for path in paths if (extent := extent_of(path, reading.selection(), heard)) and extent.values
    ]
    kinds = {extent.kind for extent in found} | ({"video"} if videos else set())
    return found if len(found) == len(paths) and len(kinds) == 1 else []


def held_bytes(extents: Sequence["Extent"]) -> float:
    return sum(each.values * each.depth for each in extents)


def job_bytes(cost: Cost, extents: Sequence["Extent"]) -> float:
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
    reading = min(held_bytes(extents), HELD_TWICE) + DECODING * max(each.stored for each in extents)
    # Most of the fixed cost comes only after the reading.
    return held_bytes(extents) + max(cost.fixed + work, 200 * MB + reading)


def draw_bytes(frame_values: int) -> float:
    from dtprob.models.shared.streaming import chunk_length

    return (DRAWING * chunk_length(frame_values) + ENCODING) * frame_values


def tree_bytes(sources: Sequence[Any], method: str, size: tuple[int, int] | None) -> float:
    """Of arrays or their extents."""
    import jax

    from dtprob.core.signals import KINDS, SMALLEST, draw_shape
    from dtprob.models.tree import movies
    from dtprob.models.tree.texture import METHODS, engine_of, plan_of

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
        needed += CUTTING + draw_bytes(math.prod(shape[1:]) * forms[0].shape[-1])
    return needed


def check_peak(needed: float, paths: Sequence[Path], kind: str = "video") -> None:
    remedy = {"sound": "`max_frames`", "image": "`resize`, `crop` or `size`"}.get(
        kind, "`resize`, `crop` or `max_frames`"
    )
    check_memory(f"this work on {', '.join(map(str, paths))}", needed, f"use {remedy}")
