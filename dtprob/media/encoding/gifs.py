"""Frames for a GIF, all in one palette of 256 colours.

With a palette for each frame, a pixel that stands still would change its colour, and so flicker. It would
also have to be stored again in every frame. FFmpeg's filters choose the palette and apply it.
"""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.filter.graph import Graph

from dtprob.core.errors import notify

# A GIF counts in hundredths of a second, and browsers slow down any delay below two of them.
MAX_GIF_FPS = 50


def at_playable_rate(frames: Iterator[np.ndarray], fps: float) -> tuple[Iterator[np.ndarray], float]:
    """Return the frames and their rate, after dropping frames evenly if a GIF cannot play so fast."""
    if fps <= MAX_GIF_FPS:
        return frames, fps
    notify(f"a GIF plays at most {MAX_GIF_FPS} frames a second, so some were dropped to keep its duration")
    share = MAX_GIF_FPS / fps
    # Frame t falls in step floor(t * share) of the GIF, and the first frame in each step is kept.
    kept = (frame for t, frame in enumerate(frames) if (t * share) // 1 > ((t - 1) * share) // 1)
    return kept, MAX_GIF_FPS


def in_one_palette(frames: Iterator[av.VideoFrame], folder: Path) -> Iterator[av.VideoFrame]:
    """Yield BGRA frames converted to one palette, which is chosen from all of them.

    The first pass chooses the palette, and the second applies it. In between, the frames wait in a losslessly
    compressed temporary file in `folder`, so that memory does not grow with their number.
    """
    first = next(frames)
    with tempfile.TemporaryFile(dir=folder) as spool:
        palette_graph = Graph()
        palette_graph.link_nodes(
            _add_input(palette_graph, first), palette_graph.add("palettegen"), palette_graph.add("buffersink")
        )
        palette_graph.configure()
        partly_clear = False
        # NUT is FFmpeg's own container, and FFVHuff is a fast lossless codec.
        with av.open(spool, "w", "nut") as container:
            stream = container.add_stream("ffvhuff", width=first.width, height=first.height, pix_fmt="bgra")
            for number, frame in enumerate(itertools.chain([first], frames)):
                alpha = frame.to_ndarray()[..., 3]
                partly_clear = partly_clear or bool(((alpha > 0) & (alpha < 255)).any())
                frame.pts = number
                container.mux(stream.encode(frame))
                palette_graph.vpush(frame)
                _process_pushed_frames(palette_graph)
            container.mux(stream.encode(None))
        palette_graph.vpush(None)  # at the end of its input, the filter gives the palette
        if partly_clear:
            notify("a GIF's pixels are either clear or opaque, so its alpha has hard edges; use .webp")
        spool.seek(0)
        with av.open(spool, "r", "nut") as container:
            yield from _apply_palette(container.decode(video=0), first, palette_graph.vpull())


def _apply_palette(
    frames: Iterator[av.VideoFrame], like: av.VideoFrame, palette: av.VideoFrame
) -> Iterator[av.VideoFrame]:
    """Yield the frames, which have the size and format of `like`, with each pixel an entry of the palette.

    The dither is ordered, so a pixel that stands still gets the same entry in every frame.
    """
    graph = Graph()
    pictures, palettes = _add_input(graph, like), _add_input(graph, palette)
    mapper = graph.add("paletteuse", "dither=bayer:bayer_scale=5")  # 5 is the faintest pattern
    # The filter's input 0 takes the pictures, and its input 1 takes the palette.
    pictures.link_to(mapper, 0, 0)
    palettes.link_to(mapper, 0, 1)
    mapper.link_to(graph.add("buffersink"))
    graph.configure()
    palette.pts = 0
    palettes.push(palette)
    palettes.push(None)
    for number, frame in enumerate(frames):
        frame.pts = number
        pictures.push(frame)
        yield graph.vpull()


def _add_input(graph: Graph, like: av.VideoFrame) -> "av.filter.context.FilterContext":
    """Add to a filter graph an input for frames with the size and the pixel format of `like`."""
    return graph.add_buffer(width=like.width, height=like.height, format=like.format, time_base=Fraction(1))


def _process_pushed_frames(graph: Graph) -> None:
    """Make a filter graph consume its input, by asking for an output that is not ready yet.

    A graph works only when it is asked for a frame. Until then it would hold all that it was given.
    """
    with suppress(av.BlockingIOError):
        graph.vpull()
