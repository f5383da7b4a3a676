"""Writing a stitched draw: frames in the footage's own type, and the sound that goes with them."""

import itertools
from collections import deque
from collections.abc import Generator, Iterator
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
from dtprob.models.stitched.rendering import canvas_of, render_on_host
from dtprob.models.stitched.texture import StitchedTexture, draw_segments, ends_of, layers_of
from dtprob.presentation import Presentation
from dtprob.tasks.budget import is_copied
from dtprob.tasks.frontend import FRONTEND
from dtprob.tasks.outputs import write_frames

# This many frames are rendered ahead, which keeps the encoder busy while the next join is planned.
AHEAD = 12
# The share of a cycle that a join can skip unseen.
VISIBLE_SLIP = 0.04


def stitched_segments(
    model: StitchedTexture, key: PRNGKeyArray, count: int, loop: bool, keep_ends: bool, variety: float
) -> list[Iterator[Segment]]:
    """Each layer's segments of `model.sample`, with a notice if a loop's length does not suit a cycle."""
    ends, main = ends_of(model, count, loop, keep_ends), layers_of(model)[0]
    if loop and model.period is not None:
        _notice_cycles(model.period, count, sum(main.itinerary(count, ends).counts))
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
    if packed:
        yuv, copies = to_yuv(footage), zip(*(itertools.tee(segments, 3) for segments in layers), strict=True)
        each_plane = zip(yuv_planes(yuv), copies, (True, False, False), strict=True)
        planes = zip(
            *(render_on_host(plane, canvas, own, luma) for plane, own, luma in each_plane), strict=True
        )
        frames: Iterator[np.ndarray] = (
            np.concatenate(parts, None).reshape(yuv.shape[1:]) for parts in planes
        )
    else:
        frames = render_on_host(footage, canvas, layers)
    FRONTEND.get().begin_stream()
    with closing(_ahead(frame[None] for frame in itertools.islice(frames, count))) as chunks:
        write_frames(output, chunks, count, fps, presentation=presentation, track=track, packed=packed)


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


def _ahead(items: Iterator[Any]) -> Generator[Any, None, None]:
    """The items, each made in another thread while those before it are used."""
    with ThreadPoolExecutor(1) as pool:
        waiting = deque(pool.submit(next, items, None) for _ in range(AHEAD))
        while (item := waiting.popleft().result()) is not None:
            waiting.append(pool.submit(next, items, None))
            yield item


def _shared(items: Iterator[Any]) -> list[Iterator[Any]]:
    """Two iterators over the same items, which two threads may use."""
    lock = Lock()

    def take(branch: Iterator[Any]) -> Any:
        with lock:
            return next(branch, None)

    return [iter(partial(take, branch), None) for branch in itertools.tee(items)]
