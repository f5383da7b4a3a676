"""Writing a stitched draw: frames in the footage's own type, and the sound that goes with them."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from dtprob.camera.tracks import TRACKED_SIDE
from dtprob.core.checks import memory_limit
from dtprob.core.errors import notify
from dtprob.media.encoding.encoder import takes_yuv
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.yuv import to_yuv, yuv_planes
from dtprob.media.sound.tracks import Track
from dtprob.models.stitched.fitting import working_bytes
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import Canvas, HostRenderer, Recipe, canvas_of, recipes
from dtprob.models.stitched.texture import StitchedTexture, draw_segments, ends_of, layers_of
from dtprob.tasks.budget import ENCODING_BYTES, MB
from dtprob.tasks.frontend import FRONTEND
from dtprob.tasks.lengths import ENDLESS
from dtprob.tasks.outputs import write_frames

# This many frames are rendered ahead, which keeps the encoder busy while the next join is planned.
AHEAD = 12
# A live stream plans this many segments ahead.
SEGMENTS_AHEAD = 2
# OpenCV and NumPy release the GIL, so this many frames are rendered at once.
RENDERING_THREADS = 2
# The share of a cycle that a join can skip unseen.
VISIBLE_SLIP = 0.04
# Footage of up to this many bytes, and this share of the memory, gets a second copy in the encoder's colours.
# Joins are then half the work, and no frame of the draw has to be converted.
COPIED_BYTES = 2e9
COPIED_SHARE = 0.3
# Python, JAX, the codecs and the compiled kernels take this many bytes.
FIXED_BYTES = 780 * MB


def is_copied(footage_bytes: int) -> bool:
    """Whether there is room for a second copy of the footage, in the encoder's colours."""
    return footage_bytes <= min(COPIED_BYTES, COPIED_SHARE * memory_limit())


def extend_bytes(count: int, shape: tuple[int, ...], depth: int) -> float:
    """The peak of memory of a stitched draw from `count` frames, whose values have `depth` bytes."""
    clip = count * math.prod(shape) * depth
    # Tracking holds two thumbnails of each frame, in colour and in grey.
    tracking = 2 * count * (shape[2] + 1) * min(TRACKED_SIDE**2, shape[0] * shape[1])
    drawing = working_bytes(count, shape) + is_copied(clip) * clip / 2 + 2 * ENCODING_BYTES * math.prod(shape)
    return FIXED_BYTES + clip + max(tracking, drawing)


def stitched_segments(
    model: StitchedTexture, key: PRNGKeyArray, count: int, loop: bool, keep_ends: bool, variety: float
) -> list[Iterator[Segment]]:
    """Each layer's segments of `model.sample`, with a notice if a loop's length does not suit a cycle."""
    ends, main = ends_of(model, count, loop, keep_ends), layers_of(model)[0]
    if loop and model.period is not None:
        _notice_cycles(model.period, count, len(main.itinerary(count, ends).order))
    return draw_segments(model, key, count, ends, variety)


def write_stitched(
    output: Output,
    model: StitchedTexture,
    layers: list[Iterator[Segment]],
    count: int,
    fps: float,
    extras: Extras,
    loop: bool = False,
    planes: Sequence[np.ndarray] = (),
) -> None:
    """Write the first `count` frames of these segments.

    Args:
        extras: each of its tracks holds the footage's sound in one chunk.
        planes: to render in place of the model's footage: premultiplied colours, and their alpha.
    """
    footage, canvas = np.asarray(model.footage), canvas_of(layers_of(model))
    packed = not planes and is_copied(footage.nbytes) and takes_yuv(output, model.frame_shape, extras)
    render = (
        _yuv_renderer(footage, canvas, live=count == ENDLESS)
        if packed
        else _renderer(planes or [footage], canvas)
    )
    FRONTEND.get().begin_stream()
    with ExitStack() as threads:
        if output.is_stream:
            layers = [threads.enter_context(closing(_planned_ahead(segments))) for segments in layers]
        main, *heard = _shared(layers[0], 1 + len(extras.tracks))
        pairs = zip(extras.tracks, heard, strict=True)
        extras = extras._replace(tracks=tuple(_track_along(*pair, count, fps, loop) for pair in pairs))
        planned = itertools.islice(recipes(canvas, [main, *layers[1:]]), count)
        chunks = threads.enter_context(closing(_rendered_ahead(render, planned)))
        write_frames(output, chunks, count, fps, extras, packed)


def _renderer(planes: Sequence[np.ndarray], canvas: Canvas) -> Callable[[Recipe], np.ndarray]:
    """Renders frames whose channels are those of all the planes."""
    renderers = [HostRenderer(plane, canvas) for plane in planes]
    if len(renderers) == 1:
        return renderers[0]
    return lambda recipe: np.concatenate([render(recipe) for render in renderers], -1)


def _yuv_renderer(footage: np.ndarray, canvas: Canvas, live: bool) -> Callable[[Recipe], np.ndarray]:
    """Renders frames as the encoder stores them, which is half as many values as in RGB.

    Only the luma is worth the time of cubic warps, and in a `live` stream not even that.
    """
    yuv = to_yuv(footage)
    luma, *colours = yuv_planes(yuv)
    planes = [HostRenderer(luma, canvas, cubic=not live)]
    planes += [HostRenderer(plane, canvas, luma=False, cubic=False) for plane in colours]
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


def _planned_ahead(segments: Iterator[Segment]) -> Generator[Segment, None, None]:
    """The same segments, which another thread plans ahead, so that a live stream does not pause."""
    with ThreadPoolExecutor(1) as planner:
        waiting = deque(planner.submit(next, segments, None) for _ in range(SEGMENTS_AHEAD))
        while (segment := waiting.popleft().result()) is not None:
            waiting.append(planner.submit(next, segments, None))
            yield segment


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


def _shared(items: Iterator[Any], count: int) -> list[Iterator[Any]]:
    """Several iterators over the same items, which different threads may use."""
    lock = Lock()

    def take(branch: Iterator[Any]) -> Any:
        with lock:
            return next(branch, None)

    return [iter(partial(take, branch), None) for branch in itertools.tee(items, count)]
