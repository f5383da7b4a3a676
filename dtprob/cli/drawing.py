"""Writing the draw of `synth` and of `sample`, as their flags describe it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from dtprob.cli.allocator import reuse_large_blocks
from dtprob.cli.families import name_of
from dtprob.cli.options import parse_numbers
from dtprob.cli.sampling import Sampling
from dtprob.cli.terminal import progress
from dtprob.core.frames import DEFAULT_FPS, DEFAULT_RATE
from dtprob.media.decoding.contents import Contents
from dtprob.media.decoding.presentation import Presentation
from dtprob.media.encoding.carrying import carry
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.tasks.lengths import ENDLESS
from dtprob.tasks.outputs import check_room, notify_of_still, write_frames, write_samples, write_still


def _rate(sampling: Sampling, kind: str, own: float | None) -> float:
    return sampling.fps or own or (DEFAULT_RATE if kind == "sound" else DEFAULT_FPS)


def prepare_draw(
    output: Output,
    sampling: Sampling,
    kind: str,
    frame_shape: tuple[int, ...],
    fps: float | None,
    presentation: Presentation,
    source: Path,
    contents: Contents | None = None,
) -> Extras:
    """Refuse a draw that the output cannot hold, and name what it will lack of its source."""
    contents, fps = contents or Contents(deep=presentation.deep), _rate(sampling, kind, fps)
    if kind == "image":
        notify_of_still(output, source, contents)
    else:
        check_room(output, sampling.length(fps), sampling.frame_values(frame_shape), kind)
    if kind != "video":
        return Extras(presentation)
    width, height = parse_numbers("--size", sampling.size) or frame_shape[1::-1]
    output.check_frames(width, height, fps, presentation.pixel_aspect)
    return carry(str(source), contents, output, fps, Extras(presentation))


def write_draw(
    model: Any, output: Output, sampling: Sampling, extras: Extras, source: Path | None = None
) -> None:
    """A sound gets the tags of the `source` that it was learnt from."""
    key, kind = jax.random.key(sampling.seed), getattr(model, "kind", "video")
    fps = _rate(sampling, kind, model.fps)
    count, model = sampling.length(fps), model.reversed() if sampling.reverse else model
    options, total = sampling.draw_options(name_of(model), count), ENDLESS if sampling.forever else count
    if kind == "image":
        with progress(f"writing {output}"):
            image = np.asarray(model.sample(key, **options))
        write_still(output, image, extras.presentation)
    elif name_of(model) == "stitched":
        from dtprob.tasks.stitching import stitched_segments, write_stitched

        variety = 1 if sampling.variety is None else sampling.variety
        layers = stitched_segments(model, key, count, sampling.loop, sampling.keep_ends, variety)
        write_stitched(output, model, layers, total, fps, extras)
    elif kind == "sound":
        reuse_large_blocks()
        write_samples(output, model.stream(key, **options), total, fps, extras.presentation, source)
    else:
        reuse_large_blocks()
        write_frames(output, model.stream(key, **options), total, fps, extras)
