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

from dtprob.cli.allocator import reuse_large_blocks
from dtprob.cli.budget import is_copied
from dtprob.cli.inputs import write_frames
from dtprob.cli.sampling import Sampling
from dtprob.errors import notify
from dtprob.presentation import Presentation

# This many frames are rendered ahead, which keeps the encoder busy while the next join is planned.
AHEAD = 12
# The share of a cycle that a join can skip unseen.
VISIBLE_SLIP = 0.04


def write_stitched(
    output: Path,
    model: Any,
    key: Any,
    count: int,
    fps: float,
    sampling: Sampling,
    presentation: Presentation,
    track: Any,
) -> None:
    """The frames are those of `model.sample`. `track` holds the footage's sound in one chunk, or is None."""
    import cv2
    import numpy as np

    from dtprob.media.encoding import takes_yuv, to_yuv, yuv_planes
    from dtprob.models.stitched.rendering import draw_legs, leg_frames
    from dtprob.models.stitched.sound import leg_sounds
    from dtprob.models.stitched.texture import itinerary_of

    itinerary = itinerary_of(model, count, sampling.loop, sampling.keep_ends)
    if sampling.loop and model.period is not None:
        _notice_cycles(model.period, count, sum(itinerary.counts))
    legs = draw_legs(model, key, itinerary, 1 if sampling.variety is None else sampling.variety)
    if track is not None:
        legs, heard = _shared(legs)
        samples, first, step = next(track.chunks), next(heard), track.rate / fps
        track = track._replace(
            chunks=leg_sounds(samples, track.rate, fps, itertools.chain([first], heard), count),
            length=round(count * step),
            lead_in=samples[: round(first.start * step)] if sampling.loop else None,
        )
    footage = np.asarray(model.footage)
    if packed := is_copied(footage.nbytes) and takes_yuv(
        output, model.frame_shape, presentation.pixel_aspect
    ):
        yuv = to_yuv(footage)
        planes = zip(*map(leg_frames, yuv_planes(yuv), itertools.tee(legs, 3)), strict=True)
        frames: Iterator[Any] = (np.concatenate(parts, None).reshape(yuv.shape[1:]) for parts in planes)
    else:
        frames = leg_frames(footage, legs)
    reuse_large_blocks()
    cv2.setNumThreads(1)  # tiles are too small to share out, and the encoder has use for the other cores
    with closing(_ahead(frame[None] for frame in itertools.islice(frames, count))) as chunks:
        write_frames(output, chunks, count, fps, presentation=presentation, track=track, packed=packed)


def _notice_cycles(period: float, count: int, joins: int) -> None:
    cycles = count / period
    if abs(cycles - round(cycles)) / joins > VISIBLE_SLIP:
        whole = round(max(1, round(cycles)) * period)
        notify(
            f"the motion repeats every {period:.1f} frames, so a loop of {count} has to slip out of step; "
            f"--frames {whole} is smoother"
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
