"""The joins of an extended clip: which of them will show, the notice that says so, and their preview."""

from collections.abc import Iterable, Iterator
from threading import Lock
from typing import NamedTuple

import cv2
import numpy as np

from dtprob.core.errors import notify
from dtprob.models.stitched.critic import Critic, Verdict
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import canvas_of, render_on_host
from dtprob.models.stitched.texture import StitchedTexture, layers_of
from dtprob.transforms.thumbnails import shrink

# A preview shows this many joins, in pictures of at most this many pixels a side, under captions this high.
PREVIEWED_JOINS = 3
PREVIEW_SIDE = 384
CAPTION_HEIGHT = 22
PLACES = (
    ("top left", "top", "top right"),
    ("left", "middle", "right"),
    ("bottom left", "bottom", "bottom right"),
)
# What a viewer sees of each fault, and what would help.
FAULTS = {
    "abruptness": (
        "the picture changes faster than it does in the clip",
        "a longer clip from a still camera, or `crop` to leave that part out",
    ),
    "doubling": (
        "something solid fades or is seen twice",
        "a longer clip, `crop` to leave it out, or `animate` to hold it still",
    ),
    "drag": ("the motion changes its speed", "a longer clip, or `crop` to leave that part out"),
}


class Join(NamedTuple):
    """A stretch of the result in which one moment of the clip gives way to another."""

    start: float
    """In seconds."""
    stop: float
    visible: bool
    """Whether a viewer is expected to notice it."""


class JudgedJoin(NamedTuple):
    verdict: Verdict
    seconds: float
    """When it looks worst."""
    segment: Segment
    layer: int

    def where(self) -> str:
        column, row = (int(3 * share) for share in self.verdict.place)
        return f"at {self.seconds:.1f} seconds, at the {PLACES[row][column]} of the frame"


class JoinLog:
    """Judges each join of a sample as it is planned, and keeps the plans of the worst few alone."""

    def __init__(self, model: StitchedTexture, critic: Critic, count: int, fps: float) -> None:
        self._model, self._critic, self._count, self._fps = model, critic, count, fps
        self._layers = layers_of(model)
        self._canvas = canvas_of(self._layers)
        self._joins: list[Join] = []
        self._worst: list[JudgedJoin] = []
        # Each layer of a stream is planned in a thread of its own, and they share the critic.
        self._lock = Lock()
        self._unfinished = set(range(len(self._layers)))

    @property
    def joins(self) -> tuple[Join, ...]:
        return tuple(sorted(self._joins))

    def judging(self, segments: Iterable[Segment], layer: int) -> Iterator[Segment]:
        """A layer's segments, up to the sample's end."""
        begins = 0
        for segment in segments:
            ends = begins + segment.length
            if segment.join is not None and ends - segment.overlap < self._count - 1:
                with self._lock:
                    self._judge(segment, layer, begins)
            yield segment
            if (begins := ends) >= self._count:
                return

    def _judge(self, segment: Segment, layer: int, begins: int) -> None:
        verdict = self._critic.judge(segment, self._layers[layer].region, self._canvas.restored)
        ends = begins + segment.length
        span = (ends - segment.overlap) / self._fps, min(ends, self._count) / self._fps
        self._joins.append(Join(*span, verdict.visible))
        seconds = min(begins + verdict.time, self._count - 1) / self._fps
        worst = [*self._worst, JudgedJoin(verdict, seconds, segment, layer)]
        self._worst = sorted(worst, key=_badness, reverse=True)[:PREVIEWED_JOINS]

    def judging_at_first(self, segments: Iterator[Segment], layer: int) -> Iterator[Segment]:
        """The segments of an endless stream. The notice comes once its first frames are judged."""
        yield from self.judging(segments, layer)
        with self._lock:
            self._unfinished.remove(layer)
            if not self._unfinished:
                self.notify_if_visible()
        yield from segments

    def notify_if_visible(self) -> None:
        if visible := sum(join.visible for join in self._joins):
            worst = self._worst[0]
            seen, remedy = FAULTS[worst.verdict.worst_fault]
            joins = "1 join" if len(self._joins) == 1 else f"{len(self._joins)} joins"
            notify(
                f"{visible} of {joins} may show. The worst is {worst.where()}, where {seen}; try {remedy}. "
                "`preview` shows the worst joins",
                4,
            )

    def preview(self) -> np.ndarray:
        """A row for each of the worst joins. With no join at all, it is the clip's first frame."""
        if not self._worst:
            return _captioned(_thumbnail(np.asarray(self._model.footage)[0]), "there is no join")
        return np.vstack([self._preview_row(join) for join in self._worst])

    def _preview_row(self, join: JudgedJoin) -> np.ndarray:
        """Three frames around the join's worst moment, and the column through its worst place over time."""
        frames, segment = self._small_frames(join), join.segment
        height, width = frames.shape[1:3]
        worst = join.verdict.time - (segment.length - segment.overlap)
        times = np.clip(worst + np.array([-1, 0, 1]) * max(1, segment.overlap // 8), 0, segment.overlap - 1)
        x, y = (int(share * side) for share, side in zip(join.verdict.place, (width, height), strict=True))
        time_slice = cv2.resize(
            frames[:, :, x].swapaxes(0, 1), (width, height), interpolation=cv2.INTER_LINEAR
        )
        pictures = frames[times]
        cv2.circle(pictures[1], (x, y), max(3, max(width, height) // 12), (255, 0, 0), 1, cv2.LINE_AA)
        outcome = (
            f"may show, by its {join.verdict.worst_fault}" if join.verdict.visible else "should not show"
        )
        return _captioned(np.hstack([*pictures, time_slice]), f"the join {join.where()}: {outcome}")

    def _small_frames(self, join: JudgedJoin) -> np.ndarray:
        """The frames of the join alone. In the other regions the footage plays on."""
        footage, (start, length, end, overlap, plan) = np.asarray(self._model.footage), join.segment
        times = np.r_[start + length - overlap : start + length, end - overlap : end]
        streams = np.array([_thumbnail(footage[time]) for time in times])
        layers = [
            [Segment(0, overlap, 2 * overlap, overlap, plan if number == join.layer else None)]
            for number in range(len(self._layers))
        ]
        return np.array(list(render_on_host(streams, self._canvas, layers)))


def _badness(join: JudgedJoin) -> tuple[bool, float]:
    return join.verdict.visible, join.verdict.surprise


def _thumbnail(frame: np.ndarray) -> np.ndarray:
    small = shrink(frame, PREVIEW_SIDE)
    return small.repeat(3 // small.shape[2], 2)


def _captioned(picture: np.ndarray, caption: str) -> np.ndarray:
    """The picture under a line of text, which is squeezed if it is the wider of the two."""
    width, font = picture.shape[1], (cv2.FONT_HERSHEY_SIMPLEX, 0.5)
    strip = np.zeros((CAPTION_HEIGHT, max(width, cv2.getTextSize(caption, *font, 1)[0][0] + 8), 3), np.uint8)
    cv2.putText(strip, caption, (4, CAPTION_HEIGHT - 7), *font, (255, 255, 255), 1, cv2.LINE_AA)
    return np.vstack([cv2.resize(strip, (width, CAPTION_HEIGHT), interpolation=cv2.INTER_AREA), picture])
