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
from dtprob.cli.inputs import write_frames
from dtprob.cli.sampling import Sampling

# This many frames are rendered while an earlier one is encoded.
AHEAD = 4


def write_stitched(
    output: Path, model: Any, key: Any, count: int, fps: float, sampling: Sampling, track: Any
) -> None:
    """The frames are those of `model.sample`. `track` holds the footage's sound in one chunk, or is None."""
    from dtprob.models.stitched.rendering import draw_legs, leg_frames
    from dtprob.models.stitched.sound import leg_sounds
    from dtprob.models.stitched.texture import itinerary_of

    itinerary = itinerary_of(model, count, sampling.loop, sampling.keep_ends)
    legs = draw_legs(model, key, itinerary, 1 if sampling.variety is None else sampling.variety)
    if track is not None:
        legs, heard = _shared(legs)
        sounds = leg_sounds(next(track.chunks), track.rate, fps, heard, count)
        track = track._replace(chunks=sounds)
    reuse_large_blocks()
    frames = (frame[None] for frame in itertools.islice(leg_frames(model, legs), count))
    with closing(_ahead(frames)) as chunks:
        write_frames(output, chunks, count, fps, track=track)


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
