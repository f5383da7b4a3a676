"""Writing a draw from any model, as `synth` and `sample` do, and the memory that it needs."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from dtprob.core.checks import check_memory
from dtprob.core.frames import DEFAULT_FPS, DEFAULT_RATE
from dtprob.families.table import family_name
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.presentation import Presentation
from dtprob.media.encoding.carrying import carry
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.files.paths import check_input
from dtprob.tasks.budget import HELD_TWICE, MB, draw_bytes
from dtprob.tasks.frontend import FRONTEND, progress
from dtprob.tasks.lengths import DEFAULT_SECONDS, ENDLESS
from dtprob.tasks.merging import TREE_COST, tree_bytes
from dtprob.tasks.outputs import check_room, notify_of_still, write_frames, write_samples, write_still

# The bytes that the process takes beside the model: to load it, to draw from a dynamic texture, and to draw
# from another family.
LOADING_BYTES = 280 * MB
DYNAMIC_TEXTURE_BYTES = 450 * MB
OTHER_FAMILY_BYTES = 650 * MB


class Draw(NamedTuple):
    """What is to be drawn."""

    seed: int
    frames: int | None
    seconds: float | None
    fps: float | None
    """The output's rate, if it is not to be the model's own."""
    size: tuple[int, int] | None
    loop: bool
    forever: bool
    reverse: bool
    keep_ends: bool
    variety: float
    options: dict[str, Any]
    """Further keywords of the model's `stream`, such as its speed."""

    def rate(self, kind: str, own: float | None) -> float:
        return self.fps or own or (DEFAULT_RATE if kind == "sound" else DEFAULT_FPS)

    def length(self, fps: float) -> int:
        return self.frames or max(1, round((self.seconds or DEFAULT_SECONDS) * fps))

    def frame_values(self, source_frame: tuple[int, ...]) -> int:
        return math.prod(self.size or source_frame[:-1]) * source_frame[-1]


def prepare_draw(
    output: Output,
    draw: Draw,
    kind: str,
    frame_shape: tuple[int, ...],
    fps: float | None,
    presentation: Presentation,
    source: Path,
    contents: Contents | None = None,
) -> Extras:
    """Refuse a draw that the output cannot hold, and name what it will lack of its source."""
    contents, fps = contents or Contents(deep=presentation.deep), draw.rate(kind, fps)
    if kind == "image":
        notify_of_still(output, source, contents)
    else:
        check_room(output, draw.length(fps), draw.frame_values(frame_shape), kind)
    if kind != "video":
        return Extras(presentation)
    width, height = draw.size or frame_shape[1::-1]
    output.check_frames(width, height, fps, presentation.pixel_aspect)
    return carry(str(source), contents, output, fps, Extras(presentation))


def write_draw(model: Any, output: Output, draw: Draw, extras: Extras, source: Path | None = None) -> None:
    """Draw and write a chunk at a time. A sound gets the tags of the `source` that it was learnt from."""
    key, kind = jax.random.key(draw.seed), getattr(model, "kind", "video")
    if kind == "image":
        with progress(f"writing {output}"):
            image = np.asarray(model.sample(key, **draw.options))
        write_still(output, image, extras.presentation)
        return
    fps = draw.rate(kind, model.fps)
    count = draw.length(fps)
    total = ENDLESS if draw.forever else count
    if family_name(model) == "stitched":
        from dtprob.tasks.stitching import stitched_segments, write_stitched

        layers = stitched_segments(model, key, count, draw.loop, draw.keep_ends, draw.variety)
        write_stitched(output, model, layers, total, fps, extras)
        return
    model = model.reversed() if draw.reverse else model
    FRONTEND.get().begin_stream()
    chunks = model.stream(key, **draw.options, **({"period": count} if draw.loop else {}))
    if kind == "sound":
        write_samples(output, chunks, total, fps, extras.presentation, source)
    else:
        write_frames(output, chunks, total, fps, extras)


def check_loading(path: Path) -> None:
    """Refuse a model file that would not fit in memory."""
    check_input(path)
    check_memory(f"loading {path}", _loaded_bytes(path) + LOADING_BYTES, "fit a smaller model")


def check_draw(model: Any, path: Path, draw: Draw) -> None:
    """Refuse a draw that would not fit in memory, from a model that has been loaded from this file."""
    family = family_name(getattr(model, "estimate", model))
    if family == "stitched":
        from dtprob.tasks.stitching import extend_bytes

        needed = extend_bytes(len(model.footage), model.frame_shape, model.footage.dtype.itemsize)
    elif family == "tree":
        needed = TREE_COST.fixed + _loaded_bytes(path) + tree_bytes(model.sources, model.method, draw.size)
    else:
        fixed = DYNAMIC_TEXTURE_BYTES if family == "lds" else OTHER_FAMILY_BYTES
        needed = fixed + _loaded_bytes(path) + draw_bytes(draw.frame_values(model.frame_shape))
    check_memory(f"a draw from {path}", needed, "fit a smaller model, or lower `size`")


def _loaded_bytes(path: Path) -> float:
    return path.stat().st_size + min(path.stat().st_size, HELD_TWICE)
