"""Writing a draw from a stitched texture, with the sound that goes with it.

A stitched texture makes new video, a draw, by rearranging the frames of its source, the footage. A draw has a
layer for each region of the frame. A layer is a sequence of segments, each of which plays the footage from
one start frame. A join is the overlap in which one segment gives way to the next. The sound follows the
segments of the first layer, which is the main one.

The draw is rendered on the host, in the footage's own type, by a pipeline of threads. One plans the joins and
turns each frame into a `Recipe`, which says what source frames it shows and how they are mixed. Others render
the recipes, with a `Canvas` that says which part of the frame each layer covers. The caller encodes the
frames. A value is one channel of one pixel.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache, partial
from threading import Lock
from typing import TypeVar

import numpy as np
from jaxtyping import PRNGKeyArray

from dtprob.camera.tracks import TRACKED_SIDE
from dtprob.core.checks import memory_limit
from dtprob.core.errors import notify
from dtprob.core.threads import FRAME_THREADS
from dtprob.media.encoding.encoder import takes_yuv
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.yuv import pack, to_yuv
from dtprob.media.sound.tracks import Track
from dtprob.models.stitched.fitting import working_bytes
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import Canvas, HostRenderer, Recipe, canvas_of, recipes
from dtprob.models.stitched.texture import StitchedTexture, draw_segments, ends_of, layers_of
from dtprob.tasks.budget import ENCODING_BYTES, MB
from dtprob.tasks.frontend import FRONTEND
from dtprob.tasks.lengths import ENDLESS
from dtprob.tasks.outputs import write_frames

Item = TypeVar("Item")

# This many frames are rendered ahead, which keeps the encoder busy while the next join is planned.
FRAMES_AHEAD = 12
# A stream to a pipe plans this many segments ahead, so that the player does not pause at a join.
SEGMENTS_AHEAD = 2
# A join in a repeating motion shows if it skips more than this share of a cycle.
VISIBLE_SLIP_CYCLES = 0.04
# Source frames are converted to the encoder's format, YUV, when they are needed. The results are kept if the
# draw is over this many times as long as the footage, so that each is needed several times.
LEAST_GROWTH_TO_KEEP_YUV = 2
# They are kept only for footage of up to this many bytes, and this fraction of the memory.
MOST_COPIED_BYTES = 2e9
MOST_COPIED_SHARE = 0.3
# Python, JAX, the codecs and the compiled kernels take this many bytes.
FIXED_BYTES = 780 * MB
# Rendering and encoding together are allowed these bytes for each value of one frame.
FRAME_VALUE_BYTES = 2 * ENCODING_BYTES


def _has_room_for_yuv(footage_bytes: int) -> bool:
    """Whether there is room for a second copy of the footage, in YUV 4:2:0."""
    return footage_bytes <= min(MOST_COPIED_BYTES, MOST_COPIED_SHARE * memory_limit())


def stitching_bytes(count: int, shape: tuple[int, ...], depth: int) -> float:
    """Estimate the peak bytes of a stitched fit and draw.

    The footage has `count` frames of this (H, W, C) shape, with `depth` bytes a value.
    """
    height, width, channels = shape[:3]
    clip = count * math.prod(shape) * depth
    # Tracking the camera holds two 8-bit thumbnails of each frame, each in colour and in grey.
    tracking = 2 * count * (channels + 1) * min(TRACKED_SIDE**2, height * width)
    yuv_copy = clip / 2 if _has_room_for_yuv(clip) else 0
    drawing = working_bytes(count, shape) + yuv_copy + FRAME_VALUE_BYTES * math.prod(shape)
    return FIXED_BYTES + clip + max(tracking, drawing)


def stitched_segments(
    model: StitchedTexture, key: PRNGKeyArray, count: int, loop: bool, keep_ends: bool, variety: float
) -> list[Iterator[Segment]]:
    """Return, for each layer, the segments that `model.sample` would play for this key.

    The arguments are those of `sample`, with `count` frames. The segments are planned as they are asked for.
    A warning says if a loop's length does not suit a repeating motion.
    """
    ends = ends_of(model, count, loop, keep_ends)  # "loop", "kept" or "open"
    main = layers_of(model)[0]
    if loop and model.period is not None:
        num_segments = len(main.itinerary(count, ends).order)  # in a loop, each ends in a join
        _notify_if_out_of_step(model.period, count, joins=num_segments)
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
    """Render and write the first `count` frames of the layers' segments.

    Args:
        count: the number of frames, or `ENDLESS`.
        extras: what the file gets beside its frames. Each of its sound tracks must hold all of the footage's
            sound in one chunk.
        loop: whether the draw is a loop, whose sound must lead from its end into its start.
        planes: for footage with alpha, two clips to render in place of the model's own: the premultiplied
            colours, and the alpha.
    """
    footage, canvas = np.asarray(model.footage), canvas_of(layers_of(model))
    as_yuv = not planes and takes_yuv(output, model.frame_shape, extras)
    render = _yuv_renderer(footage, canvas, count) if as_yuv else _renderer(planes or [footage], canvas)
    FRONTEND.get().begin_stream()  # lets the command line tune its memory allocator for a long stream
    with ExitStack() as threads:
        if output.is_stream:
            layers = [threads.enter_context(closing(_prefetched(each, SEGMENTS_AHEAD))) for each in layers]
        # The picture and each sound track all follow the main layer's segments.
        main, *for_tracks = _thread_safe_tee(layers[0], 1 + len(extras.tracks))
        tracks = tuple(
            _track_along(track, segments, count, fps, loop)
            for track, segments in zip(extras.tracks, for_tracks, strict=True)
        )
        extras = extras._replace(tracks=tracks)
        planned = itertools.islice(recipes(canvas, [main, *layers[1:]]), count)
        chunks = threads.enter_context(closing(_rendered_ahead(render, planned)))
        write_frames(output, chunks, count, fps, extras, packed=as_yuv)


def _renderer(planes: Sequence[np.ndarray], canvas: Canvas) -> Callable[[Recipe], np.ndarray]:
    """Return a function that renders a recipe from each of the planes, and concatenates their channels."""
    renderers = [partial(HostRenderer(plane.shape[1:], canvas), plane) for plane in planes]
    if len(renderers) == 1:
        return renderers[0]
    return lambda recipe: np.concatenate([render(recipe) for render in renderers], -1)


def _yuv_renderer(footage: np.ndarray, canvas: Canvas, count: int) -> Callable[[Recipe], np.ndarray]:
    """Return a function that renders the recipes of a draw of `count` frames in the encoder's YUV 4:2:0.

    That has half as many values as RGB, so a join is half the work. Cubic interpolation is slower than
    linear, so the joins' warps use it only for the luma. An endless stream, which has to keep up with a
    player, does not use it at all.
    """

    def convert(time: int) -> list[np.ndarray]:
        return to_yuv(footage[time])

    is_kept = count > LEAST_GROWTH_TO_KEEP_YUV * len(footage) and _has_room_for_yuv(footage.nbytes)
    converted = cache(convert) if is_kept else convert
    luma, chroma, _ = converted(0)
    render_luma = HostRenderer(luma.shape, canvas, cubic=count != ENDLESS)
    render_chroma = HostRenderer(chroma.shape, canvas, luma=False, cubic=False)

    def render(recipe: Recipe) -> np.ndarray:
        sources = {time: converted(time) for time in {*recipe.first, *recipe.second}}
        y, cb, cr = ({time: planes[index] for time, planes in sources.items()} for index in range(3))
        return pack([render_luma(y, recipe), render_chroma(cb, recipe), render_chroma(cr, recipe)])

    return render


def _track_along(track: Track, segments: Iterator[Segment], count: int, fps: float, loop: bool) -> Track:
    """Rearrange a track of the footage's sound so that it follows these segments for `count` frames."""
    from dtprob.models.stitched.sound import segment_sounds  # slow to import, and many clips are silent

    samples, first = next(track.chunks), next(segments)
    samples_per_frame = track.rate / fps
    return track._replace(
        chunks=segment_sounds(samples, track.rate, fps, itertools.chain([first], segments), count),
        length=round(count * samples_per_frame),
        # A loop ends with the sound that comes before its first frame in the footage. The encoder is primed
        # with that sound, so that the loop has no click.
        lead_in=samples[: round(first.start * samples_per_frame)] if loop else None,
    )


def _notify_if_out_of_step(period: float, count: int, joins: int) -> None:
    """Warn if a loop of `count` frames is too far from a whole number of cycles.

    The difference is made up in the loop's joins, each of which takes an equal share of it.
    """
    cycles = count / period
    if abs(cycles - round(cycles)) / joins > VISIBLE_SLIP_CYCLES:
        whole = round(max(1, round(cycles)) * period)
        notify(
            f"the motion repeats every {period:.1f} frames, so a loop of {count} has to slip out of step; "
            f"`frames` {whole} is smoother"
        )


def _prefetched(items: Iterator[Item], count: int) -> Generator[Item, None, None]:
    """Yield the same items, while another thread computes up to `count` of them ahead.

    None marks the end, so no item may be None.
    """
    with ThreadPoolExecutor(1) as worker:
        waiting = deque(worker.submit(next, items, None) for _ in range(count))
        while (item := waiting.popleft().result()) is not None:
            waiting.append(worker.submit(next, items, None))
            yield item


def _rendered_ahead(
    render: Callable[[Recipe], np.ndarray], planned: Iterator[Recipe]
) -> Generator[np.ndarray, None, None]:
    """Yield chunks of one frame. One thread plans and others render, while the caller encodes."""
    with ThreadPoolExecutor(FRAME_THREADS) as renderers:
        started = (renderers.submit(render, recipe) for recipe in planned)
        # The planning thread has to stop before the renderers do, because it gives them work.
        with closing(_prefetched(started, FRAMES_AHEAD)) as frames:
            for frame in frames:
                yield frame.result()[None]


def _thread_safe_tee(segments: Iterator[Segment], count: int) -> list[Iterator[Segment]]:
    """Return `count` iterators over the same segments, which different threads may use."""
    lock = Lock()

    def take(branch: Iterator[Segment]) -> Segment | None:
        with lock:
            return next(branch, None)

    return [iter(partial(take, branch), None) for branch in itertools.tee(segments, count)]
