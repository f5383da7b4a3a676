"""Writing a stitched draw: frames in the footage's own type, and the sound that goes with them."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from dtprob.errors import notify
from dtprob.media.encoding import takes_yuv, to_yuv, yuv_planes
from dtprob.media.soundtracks import Track
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import Canvas, HostRenderer, Recipe, canvas_of, recipes
from dtprob.models.stitched.texture import StitchedTexture, draw_segments, ends_of, layers_of
from dtprob.presentation import Presentation
from dtprob.tasks.budget import is_copied
from dtprob.tasks.frontend import FRONTEND
from dtprob.tasks.outputs import write_frames

# This many frames are rendered ahead, which keeps the encoder busy while the next join is planned.
AHEAD = 12
# OpenCV and NumPy release the GIL, so this many frames are rendered at once.
RENDERING_THREADS = 2
# The share of a cycle that a join can skip unseen.
VISIBLE_SLIP = 0.04


def stitched_segments(
    model: StitchedTexture, key: PRNGKeyArray, count: int, loop: bool, keep_ends: bool, variety: float
) -> list[Iterator[Segment]]:
    """Each layer's segments of `model.sample`, with a notice if a loop's length does not suit a cycle."""
    ends, main = ends_of(model, count, loop, keep_ends), layers_of(model)[0]
    if loop and model.period is not None:
        _notice_cycles(model.period, count, len(main.itinerary(count, ends).order))
    return draw_segments(model, key, count, ends, variety)


def write_stitched(
    output: Path,
    model: StitchedTexture,
    layers: list[Iterator[Segment]],
    count: int,
    fps: float,
    presentation: Presentation,
    track: Track | None = None,
    loop: bool = False,
) -> None:
    """Write the first `count` frames of these segments. `track` holds the footage's sound in one chunk."""
    if track is not None:
        main, heard = _shared(layers[0])
        layers, track = [main, *layers[1:]], _track_along(track, heard, count, fps, loop)
    footage, canvas = np.asarray(model.footage), canvas_of(layers_of(model))
    packed = is_copied(footage.nbytes) and takes_yuv(output, model.frame_shape, presentation.pixel_aspect)
    render = _yuv_renderer(footage, canvas) if packed else HostRenderer(footage, canvas)
    FRONTEND.get().begin_stream()
    with closing(_rendered_ahead(render, itertools.islice(recipes(canvas, layers), count))) as chunks:
        write_frames(output, chunks, count, fps, presentation=presentation, track=track, packed=packed)


def _yuv_renderer(footage: np.ndarray, canvas: Canvas) -> Callable[[Recipe], np.ndarray]:
    """Renders frames as the encoder stores them, which is half as many values as in RGB."""
    yuv = to_yuv(footage)
    planes = [HostRenderer(plane, canvas, luma=not number) for number, plane in enumerate(yuv_planes(yuv))]
    return lambda recipe: np.concatenate([plane(recipe) for plane in planes], None).reshape(yuv.shape[1:])


def _track_along(track: Track, segments: Iterator[Segment], count: int, fps: float, loop: bool) -> Track:
    """The sound that goes with the main region's segments."""
    from dtprob.models.stitched.sound import segment_sounds  # slow to import, and many clips are silent

    samples, first, step = next(track.chunks), next(segments), track.rate / fps
    return track._replace(
        chunks=segment_sounds(samples, track.rate, fps, itertools.chain([first], segments), count),
        length=round(count * step),
        lead_in=samples[: round(first.start * step)] if loop else None,
    )


def _notice_cycles(period: float, count: int, joins: int) -> None:
    cycles = count / period
    if abs(cycles - round(cycles)) / joins > VISIBLE_SLIP:
        whole = round(max(1, round(cycles)) * period)
        notify(
            f"the motion repeats every {period:.1f} frames, so a loop of {count} has to slip out of step; "
            f"`frames` {whole} is smoother"
        )


def _rendered_ahead(
    render: Callable[[Recipe], np.ndarray], planned: Iterator[Recipe]
) -> Generator[np.ndarray, None, None]:
    """Chunks of one frame. One thread plans, and others render, while the caller encodes earlier frames."""
    with ThreadPoolExecutor(RENDERING_THREADS) as renderers, ThreadPoolExecutor(1) as planner:
        started = (renderers.submit(render, recipe) for recipe in planned)
        waiting = deque(planner.submit(next, started, None) for _ in range(AHEAD))
        while (frame := waiting.popleft().result()) is not None:
            waiting.append(planner.submit(next, started, None))
            yield frame.result()[None]


def _shared(items: Iterator[Any]) -> list[Iterator[Any]]:
    """Two iterators over the same items, which two threads may use."""
    lock = Lock()

    def take(branch: Iterator[Any]) -> Any:
        with lock:
            return next(branch, None)

    return [iter(partial(take, branch), None) for branch in itertools.tee(items)]
