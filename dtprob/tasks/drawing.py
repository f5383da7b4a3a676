"""Sampling from a model of any family into a file, as the commands `synth` and `sample` do.

A draw is one random sample: a clip, an image or a sound. `prepare_draw` checks the output and needs no model,
so that `synth` can call it before its fit. `write_draw` then streams the draw in constant memory.

A `Presentation` says how the source is stored and shown: the shape of its pixels, a sound's sample format,
and whether it is `deep`, with over 8 bits. `Extras` are all that a video file gets beside its frames, such as
that presentation and the tags. A notice is a `DtprobWarning`.
"""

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
from dtprob.tasks.any_family import Model, point_estimate, signal_kind
from dtprob.tasks.budget import HELD_TWICE_BYTES, MB, draw_bytes
from dtprob.tasks.frontend import FRONTEND, progress
from dtprob.tasks.lengths import DEFAULT_SECONDS, ENDLESS
from dtprob.tasks.merging import TREE_COST, tree_bytes
from dtprob.tasks.outputs import (
    check_room,
    notify_of_image_losses,
    write_frames,
    write_image_output,
    write_samples,
)

# The bytes that the process takes beside a model while it loads it.
LOADING_BYTES = 280 * MB
# The same while it draws from a dynamic texture.
DYNAMIC_TEXTURE_BYTES = 450 * MB
# The same for the other families, except stitched and tree textures; see `stitching_bytes` and `tree_bytes`.
OTHER_FAMILY_BYTES = 650 * MB


class Draw(NamedTuple):
    """What is to be drawn. The fields are the flags of `sample`, as numbers."""

    seed: int
    frames: int | None
    seconds: float | None
    fps: float | None
    """The output's rate, if it is not to be the model's own."""
    size: tuple[int, int] | None
    """The (width, height) of the draw, if it is not to be the source's."""
    loop: bool
    forever: bool
    """Whether to write to a pipe until its reader leaves."""
    reverse: bool
    keep_ends: bool
    """For a stitched texture: whether to begin and end on the source's own first and last frames."""
    variety: float
    """For a stitched texture: how freely it jumps about in the source. The default is 1."""
    options: dict[str, Any]
    """Further keywords of the model's `stream`, such as its speed."""

    def rate(self, kind: str, model_fps: float | None) -> float:
        """Return the output's frames or samples per second: those asked for, the model's, or a default."""
        return self.fps or model_fps or (DEFAULT_RATE if kind == "sound" else DEFAULT_FPS)

    def length(self, fps: float) -> int:
        """Return the number of frames or samples to draw at this rate."""
        return self.frames or max(1, round((self.seconds or DEFAULT_SECONDS) * fps))

    def frame_values(self, source_frame: tuple[int, ...]) -> int:
        """Return pixels times channels for one frame of the draw, given the shape of a source frame."""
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
    """Refuse a draw that the output cannot hold, and return what the output takes over from the source.

    A notice names what the source has and the output will lack.

    Args:
        kind: "video", "image" or "sound".
        frame_shape, fps: those of the source, or of the model.
        source: the file that the notice names, which is the first input or the model file.
        contents: what the source's file holds beside its frames, such as tags. None for a model file.
    """
    contents = contents or Contents(deep=presentation.deep)
    fps = draw.rate(kind, fps)
    if kind == "image":
        notify_of_image_losses(output, source, contents)
    else:
        check_room(output, draw.length(fps), draw.frame_values(frame_shape), kind)
    if kind != "video":
        return Extras(presentation)
    width, height = draw.size or frame_shape[1::-1]
    output.check_frames(width, height, fps, presentation.pixel_aspect)
    return carry(str(source), contents, output, fps, Extras(presentation))


def write_draw(model: Model, output: Output, draw: Draw, extras: Extras, source: Path | None = None) -> None:
    """Draw and write a chunk at a time. A sound gets the tags of the `source` that it was learnt from."""
    key, kind = jax.random.key(draw.seed), signal_kind(model)
    if kind == "image":
        with progress(f"writing {output}"):
            image = np.asarray(model.sample(key, **draw.options))
        write_image_output(output, image, extras.presentation)
        return
    fps = draw.rate(kind, model.fps)
    count = draw.length(fps)
    # An endless stream still needs `count`, as the length of its loop.
    total = ENDLESS if draw.forever else count
    if family_name(model) == "stitched":
        from dtprob.tasks.stitching import stitched_segments, write_stitched

        # This family rearranges its own footage. The plan lists the pieces that each region of the frame
        # plays.
        plan = stitched_segments(model, key, count, draw.loop, draw.keep_ends, draw.variety)
        write_stitched(output, model, plan, total, fps, extras)
        return
    model = model.reversed() if draw.reverse else model
    FRONTEND.get().begin_stream()  # lets the command line tune its memory allocator for a long stream
    loop_option = {"period": count} if draw.loop else {}
    chunks = model.stream(key, **draw.options, **loop_option)
    if kind == "sound":
        write_samples(output, chunks, total, fps, extras.presentation, source)
    else:
        write_frames(output, chunks, total, fps, extras)


def check_loading(path: Path) -> None:
    """Refuse a model file that would not fit in memory."""
    check_input(path)
    check_memory(f"loading {path}", _loaded_bytes(path) + LOADING_BYTES, "fit a smaller model")


def check_draw(model: Model, path: Path, draw: Draw) -> None:
    """Refuse a draw that would not fit in memory, from a model that has been loaded from this file."""
    family = family_name(point_estimate(model))
    if family == "stitched":
        from dtprob.tasks.stitching import stitching_bytes

        needed = stitching_bytes(len(model.footage), model.frame_shape, model.footage.dtype.itemsize)
    elif family == "tree":
        needed = TREE_COST.fixed + _loaded_bytes(path) + tree_bytes(model.sources, model.method, draw.size)
    else:
        fixed = DYNAMIC_TEXTURE_BYTES if family == "lds" else OTHER_FAMILY_BYTES
        needed = fixed + _loaded_bytes(path) + draw_bytes(draw.frame_values(model.frame_shape))
    check_memory(f"a draw from {path}", needed, "fit a smaller model, or lower `size`")


def _loaded_bytes(path: Path) -> float:
    """Estimate the peak bytes of the arrays while a model is loaded from this file.

    They take the file's size, and up to `HELD_TWICE_BYTES` of them are briefly held twice.
    """
    return path.stat().st_size + min(path.stat().st_size, HELD_TWICE_BYTES)
