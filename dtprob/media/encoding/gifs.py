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
FASTEST_RATE = 50


def at_playable_rate(frames: Iterator[np.ndarray], fps: float) -> tuple[Iterator[np.ndarray], float]:
    if fps <= FASTEST_RATE:
        return frames, fps
    notify(f"a GIF plays at most {FASTEST_RATE} frames a second, so some were dropped to keep its duration")
    share = FASTEST_RATE / fps
    return (
        frame for t, frame in enumerate(frames) if (t * share) // 1 > ((t - 1) * share) // 1
    ), FASTEST_RATE


def in_one_palette(frames: Iterator[av.VideoFrame], folder: Path) -> Iterator[av.VideoFrame]:
    """Two passes over BGRA frames. In between they wait in a file in this folder, and not in memory."""
    first = next(frames)
    with tempfile.TemporaryFile(dir=folder) as waiting:
        chooser = Graph()
        chooser.link_nodes(_input(chooser, first), chooser.add("palettegen"), chooser.add("buffersink"))
        chooser.configure()
        partly_clear = False
        with av.open(waiting, "w", "nut") as box:
            stream = box.add_stream("ffvhuff", width=first.width, height=first.height, pix_fmt="bgra")
            for number, frame in enumerate(itertools.chain([first], frames)):
                alpha = frame.to_ndarray()[..., 3]
                partly_clear = partly_clear or bool(((alpha > 0) & (alpha < 255)).any())
                frame.pts = number
                box.mux(stream.encode(frame))
                chooser.vpush(frame)
                _pull_nothing(chooser)
            box.mux(stream.encode(None))
        chooser.vpush(None)
        if partly_clear:
            notify("a GIF's pixels are either clear or opaque, so its alpha has hard edges; use .webp")
        waiting.seek(0)
        with av.open(waiting, "r", "nut") as box:
            yield from _mapped(box.decode(video=0), first, chooser.vpull())


def _mapped(
    frames: Iterator[av.VideoFrame], like: av.VideoFrame, palette: av.VideoFrame
) -> Iterator[av.VideoFrame]:
    """Each pixel as an entry of the palette. An ordered dither gives a still pixel the same one each time."""
    graph = Graph()
    pictures, palettes = _input(graph, like), _input(graph, palette)
    mapper = graph.add("paletteuse", "dither=bayer:bayer_scale=5")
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


def _input(graph: Graph, like: av.VideoFrame) -> "av.filter.context.FilterContext":
    return graph.add_buffer(width=like.width, height=like.height, format=like.format, time_base=Fraction(1))


def _pull_nothing(graph: Graph) -> None:
    """A graph works only when it is asked for a frame. Until then it would hold all that it was given."""
    with suppress(av.BlockingIOError):
        graph.vpull()
