"""The joins of an extended clip: which of them will show, the warning that says so, and their preview.

An extended clip, or draw, rearranges the frames of the source, or footage. It has a layer for each region of
the frame, and each layer is a sequence of segments. A segment plays `length` frames of the footage from
`start`. Its last `overlap` frames may be a join, in which it gives way to the frames that lead up to frame
`end` of the footage.

The critic is the function that scores a join. Its `Verdict` says whether the join is `visible`, and gives the
`time` within the segment and the `place`, as fractions (x, y) of the frame, at which it looks worst. The
canvas says which part of the frame each layer covers.
"""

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

# A preview shows this many joins.
PREVIEWED_JOINS = 3
# Its pictures have at most this many pixels on a side.
PREVIEW_SIDE = 384
# The height of the caption above each row of pictures, in pixels.
CAPTION_HEIGHT = 22
# The caption's font with its scale, its margin at the sides in pixels, and its baseline in pixels from the
# top.
CAPTION_FONT = (cv2.FONT_HERSHEY_SIMPLEX, 0.5)
CAPTION_MARGIN = 4
CAPTION_BASELINE = 15
# The width of the strokes of text and circles, in pixels.
STROKE = 1
# The three frames that show a join are spaced by its length divided by this.
SPACING_DIVISOR = 8
# The circle around the worst place has a radius of the picture's longer side divided by this.
CIRCLE_DIVISOR = 12
SMALLEST_CIRCLE_RADIUS = 3
# The names of the parts of a frame that is divided into three rows and three columns.
PLACES = (
    ("top left", "top", "top right"),
    ("left", "middle", "right"),
    ("bottom left", "bottom", "bottom right"),
)
# For each fault that the critic scores, what a viewer sees, and what would help.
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
    """When it begins, in seconds of the result."""
    stop: float
    """When it ends."""
    visible: bool
    """Whether a viewer is expected to notice it."""


class JudgedJoin(NamedTuple):
    """A join with the critic's verdict, and with all that is needed to render it again for a preview."""

    verdict: Verdict
    seconds: float
    """The time in the result at which it looks worst."""
    segment: Segment
    """The segment that ends in it."""
    layer: int

    def where(self) -> str:
        """Say in words when and where the join looks worst."""
        column, row = (int(len(PLACES) * share) for share in self.verdict.place)
        return f"at {self.seconds:.1f} seconds, at the {PLACES[row][column]} of the frame"


class JoinLog:
    """A record of the joins in the first `count` frames of a draw, which judges them as they are planned.

    It keeps the times of all joins, but the warps and blending weights of only the worst few, so that a long
    draw takes little memory.
    """

    def __init__(self, model: StitchedTexture, critic: Critic, count: int, fps: float) -> None:
        self._model, self._critic, self._count, self._fps = model, critic, count, fps
        self._layers = layers_of(model)
        self._canvas = canvas_of(self._layers)
        self._joins: list[Join] = []
        self._worst: list[JudgedJoin] = []
        # Each layer of a stream is planned in a thread of its own, and they share the critic.
        self._lock = Lock()
        self._unjudged_layers = set(range(len(self._layers)))

    @property
    def joins(self) -> tuple[Join, ...]:
        return tuple(sorted(self._joins))

    def judging(self, segments: Iterable[Segment], layer: int) -> Iterator[Segment]:
        """Yield a layer's segments up to the draw's end, and judge each join that begins before that end."""
        begins = 0  # the frame of the draw at which the segment begins
        for segment in segments:
            ends = begins + segment.length
            # A join's first frame still shows only the outgoing footage, so one that begins on the draw's
            # last frame does not count.
            if segment.join is not None and ends - segment.overlap < self._count - 1:
                with self._lock:
                    self._judge(segment, layer, begins)
            yield segment
            begins = ends
            if begins >= self._count:
                return

    def _judge(self, segment: Segment, layer: int, begins: int) -> None:
        """Judge and record the join of a segment that starts at frame `begins` of the draw."""
        # The critic renders the join, so it needs `restored`: the mask of where a blend gets its contrast
        # back.
        verdict = self._critic.judge(segment, self._layers[layer].region, self._canvas.restored)
        ends = begins + segment.length
        span = (ends - segment.overlap) / self._fps, min(ends, self._count) / self._fps
        self._joins.append(Join(*span, verdict.visible))
        seconds = min(begins + verdict.time, self._count - 1) / self._fps
        worst = [*self._worst, JudgedJoin(verdict, seconds, segment, layer)]
        self._worst = sorted(worst, key=_severity, reverse=True)[:PREVIEWED_JOINS]

    def judging_endless(self, segments: Iterator[Segment], layer: int) -> Iterator[Segment]:
        """Yield the segments of an endless stream, and judge those of its first `count` frames.

        The stream never returns to its caller, so the warning is given here, once every layer has been judged
        that far.
        """
        yield from self.judging(segments, layer)
        with self._lock:
            self._unjudged_layers.remove(layer)
            if not self._unjudged_layers:
                self.notify_if_visible()
        yield from segments

    def notify_if_visible(self) -> None:
        """If any join is expected to show, give one warning that describes the worst and a remedy."""
        if visible := sum(join.visible for join in self._joins):
            worst = self._worst[0]
            seen, remedy = FAULTS[worst.verdict.worst_fault]
            joins = "1 join" if len(self._joins) == 1 else f"{len(self._joins)} joins"
            notify(
                f"{visible} of {joins} may show. The worst is {worst.where()}, where {seen}; try {remedy}. "
                "`preview` shows the worst joins"
            )

    def preview(self) -> np.ndarray:
        """Draw a row for each of the worst joins. If there is no join, draw the first frame of the clip."""
        if not self._worst:
            return _captioned(_thumbnail(np.asarray(self._model.footage)[0]), "there is no join")
        return np.vstack([self._preview_row(join) for join in self._worst])

    def _preview_row(self, join: JudgedJoin) -> np.ndarray:
        """Draw three frames around the join's worst moment, and then a time slice.

        The worst place is circled in the middle frame. The slice is the column of pixels through that place,
        with time running to the right.
        """
        frames, segment = self._small_frames(join), join.segment
        height, width = frames.shape[1:3]
        worst_time = join.verdict.time - (segment.length - segment.overlap)  # from the start of the join
        spacing = max(1, segment.overlap // SPACING_DIVISOR)
        times = np.clip(worst_time + np.array([-1, 0, 1]) * spacing, 0, segment.overlap - 1)
        x, y = (int(share * side) for share, side in zip(join.verdict.place, (width, height), strict=True))
        time_slice = cv2.resize(
            frames[:, :, x].swapaxes(0, 1), (width, height), interpolation=cv2.INTER_LINEAR
        )
        pictures = frames[times]
        radius, red = max(SMALLEST_CIRCLE_RADIUS, max(width, height) // CIRCLE_DIVISOR), (255, 0, 0)
        cv2.circle(pictures[1], (x, y), radius, red, STROKE, cv2.LINE_AA)
        outcome = (
            f"may show, by its {join.verdict.worst_fault}" if join.verdict.visible else "should not show"
        )
        return _captioned(np.hstack([*pictures, time_slice]), f"the join {join.where()}: {outcome}")

    def _small_frames(self, join: JudgedJoin) -> np.ndarray:
        """Render thumbnails of the join's frames alone. In the other layers the footage plays on.

        The outgoing and the incoming frames are laid end to end as a short clip, and one segment joins its
        two halves.
        """
        footage = np.asarray(self._model.footage)
        start, length, end, overlap, blending = join.segment
        times = np.r_[start + length - overlap : start + length, end - overlap : end]
        short_clip = np.array([_thumbnail(footage[time]) for time in times])
        plain = Segment(start=0, length=overlap, end=2 * overlap, overlap=overlap, join=None)
        layers = [
            [plain._replace(join=blending) if number == join.layer else plain]
            for number in range(len(self._layers))
        ]
        return np.array(list(render_on_host(short_clip, self._canvas, layers)))


def _severity(join: JudgedJoin) -> tuple[bool, float]:
    """Return the key by which joins are ranked. One that will show is worse than any that will not.

    Beyond that they are ranked by `surprise`, which is the score of the worst fault.
    """
    return join.verdict.visible, join.verdict.surprise


def _thumbnail(frame: np.ndarray) -> np.ndarray:
    """Shrink a frame for the preview, and give a grey one three channels."""
    small = shrink(frame, PREVIEW_SIDE)
    return small.repeat(3 // small.shape[2], 2)


def _captioned(picture: np.ndarray, caption: str) -> np.ndarray:
    """Put a line of text above the picture. The text is squeezed if it is wider than the picture."""
    width, white = picture.shape[1], (255, 255, 255)
    (text_width, _), _ = cv2.getTextSize(caption, *CAPTION_FONT, STROKE)
    strip = np.zeros((CAPTION_HEIGHT, max(width, text_width + 2 * CAPTION_MARGIN), 3), np.uint8)
    cv2.putText(strip, caption, (CAPTION_MARGIN, CAPTION_BASELINE), *CAPTION_FONT, white, STROKE, cv2.LINE_AA)
    return np.vstack([cv2.resize(strip, (width, CAPTION_HEIGHT), interpolation=cv2.INTER_AREA), picture])
