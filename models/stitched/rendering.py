"""Rendering a sample of the stitched texture: with OpenCV on the host, or in JAX when it is traced.

A layer is a region of the frame with its own timeline, which is a sequence of segments. Each segment plays
the footage from one start frame, and may end in a join: a transition from the run that is playing, the first
stream, to another run, the second. A `Join` says how to warp and mix the two, on a coarse grid of h x w
cells.

Both renderers do the same. The layers' first streams are pasted into one picture, their second streams into
another, and their `Join`s into one. That one join of the two pictures is the frame.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.frames import full_scale
from dtprob.inference.stitching.join import Join
from dtprob.inference.stitching.volumes import blur
from dtprob.models.stitched.itinerary import Itinerary
from dtprob.models.stitched.layers import Layer, Route, Segment
from dtprob.transforms.compositing import Compositor, composite, paste, paste_on_host

# The radius, in cells, over which one region gives way to the next.
BORDER_RADIUS = 2.0
# Contrast is not restored at less than this many cells from one that never changes.
CONSTANT_RADIUS = 3

Part = TypeVar("Part")
Mask = TypeVar("Mask")
# The footage, or just those of its frames that one recipe names, by their indices.
SourceFrames = np.ndarray | dict[int, np.ndarray]


class Canvas(NamedTuple):
    """The maps on the coarse grid that all frames of a sample share."""

    masks: Sequence[Float[Array, "h w"]]
    """How much of each layer after the first covers those before it."""
    restored: Float[Array, "h w"]
    """1 where a blend of two streams gets back the contrast that averaging loses. It is 0 near cells that
    never change, which have to stay as they are."""


def canvas_of(layers: Sequence[Layer]) -> Canvas:
    """Compute the layers' soft masks, and where blends may have their contrast restored."""
    previews = layers[0].previews
    constant = (previews.max(0) == previews.min(0)).all(-1).astype(previews.dtype)
    masks = [blur(layer.region, BORDER_RADIUS, BORDER_RADIUS) for layer in layers[1:]]
    return Canvas(masks, (blur(constant, CONSTANT_RADIUS, CONSTANT_RADIUS) == 0).astype(previews.dtype))


def _paste_layers(
    parts: Sequence[Part], masks: Sequence[Mask], paste: Callable[[Part, Part, Mask], Part]
) -> Part:
    """Paste each layer's part over those before it, by `paste(under, over, mask)`. The first has no mask."""
    return reduce(lambda under, over: paste(under, *over), zip(parts[1:], masks, strict=True), parts[0])


def _paste_joins(joins: Sequence[Join], masks: Sequence[Float[Array | np.ndarray, "h w"]]) -> Join:
    """Combine the layers' joins into one, by blending their shares, morphs and flows under the masks."""

    def mix(under: Array, over: Array, mask: Array | np.ndarray) -> Array:
        return under + mask * (over - under)

    return Join(*(_paste_layers(fields, masks, mix) for fields in zip(*joins, strict=True)))


class Recipe(NamedTuple):
    """What one frame is made of."""

    first: tuple[int, ...]
    """Each layer's source frame in the stream that plays."""
    second: tuple[int, ...]
    """The same in the stream that takes over. Outside a join it equals the first."""
    join: Join | None
    """How the two are mixed, if any layer is in a join."""


def recipes(canvas: Canvas, layers: Sequence[Iterable[Segment]]) -> Iterator[Recipe]:
    """Yield the recipe of each frame, given each layer's segments."""
    # A share, a morph and a flow of zero show the first stream unchanged.
    no_join = Join(*(np.zeros((*axes, *canvas.restored.shape), np.float32) for axes in ((), (), (2,))))
    masks = [np.asarray(mask) for mask in canvas.masks]
    each_frame = [
        (segment.frame(time) for segment in segments for time in range(segment.length)) for segments in layers
    ]
    for frame in zip(*each_frame, strict=False):
        first, second, joins = zip(*frame, strict=True)
        join = _paste_joins([join or no_join for join in joins], masks) if any(joins) else None
        yield Recipe(first, second, join)


class HostRenderer:
    """Turns recipes into frames of the footage's own type. Several threads may call it at once.

    The footage may be any copy of the model's, with frames of this `shape`, in RGB or in a linear map of it
    such as YUV. `luma` is False for a plane of chroma, whose contrast is not restored. Unless `cubic`, warps
    interpolate linearly, which is faster and a little softer.
    """

    def __init__(self, shape: tuple[int, ...], canvas: Canvas, luma: bool = True, cubic: bool = True) -> None:
        restored = np.asarray(canvas.restored)
        self._compositor = Compositor(shape, restored.shape, restored if luma else None, cubic)
        self._masks = [self._compositor.stencil(mask) for mask in map(np.asarray, canvas.masks)]

    def __call__(self, footage: SourceFrames, recipe: Recipe) -> np.ndarray:
        """Render one frame. If it needs no mixing, it is the footage's own array, and not a copy."""
        first = self._picture(footage, recipe.first)
        if recipe.join is None:
            return first
        return self._compositor(first, self._picture(footage, recipe.second), recipe.join)

    def _picture(self, footage: SourceFrames, times: Sequence[int]) -> np.ndarray:
        """Compose one picture, in which each layer shows its own source frame."""
        if len(set(times)) == 1:
            return footage[times[0]]
        return _paste_layers([footage[time] for time in times], self._masks, paste_on_host)


def render_on_host(
    footage: np.ndarray, canvas: Canvas, layers: Sequence[Iterable[Segment]]
) -> Iterator[np.ndarray]:
    """Render one frame after the other with OpenCV, given each layer's segments."""
    return map(partial(HostRenderer(footage.shape[1:], canvas), footage), recipes(canvas, layers))


@partial(jax.jit, static_argnames=("itineraries", "variety", "count"))
def render_traced(
    footage: Array,
    layers: Sequence[Layer],
    itineraries: tuple[Itinerary, ...],
    routes: Sequence[Route],
    variety: float,
    count: int,
) -> Float[Array, "T H W C"]:
    """Render the first `count` frames of a sample in JAX, one frame at a time.

    For each layer, the itinerary holds the segments' lengths, and the route holds their start frames and the
    noise that steers their joins. `variety` sets how hard that noise steers.
    """
    canvas = canvas_of(layers)
    lookups = [_frame_lookup(*each, variety, count) for each in zip(layers, itineraries, routes, strict=True)]

    def picture(times: Sequence[Array]) -> Array:
        frames = [
            footage[time].astype(layers[0].previews.dtype) / full_scale(footage.dtype) for time in times
        ]
        return _paste_layers(frames, canvas.masks, paste)

    def frame(time: Array) -> Array:
        first, second, joins = zip(*(lookup(time) for lookup in lookups), strict=True)
        return composite(picture(first), picture(second), _paste_joins(joins, canvas.masks), canvas.restored)

    return jax.lax.map(frame, jnp.arange(count))


def _frame_lookup(
    layer: Layer, itinerary: Itinerary, route: Route, variety: float, count: int
) -> Callable[[Array], tuple[Array, Array, Join]]:
    """Plan all of a layer's joins, and return a traceable function of the time in the whole sample.

    Like `Segment.frame`, it gives the source frames of the two streams, and the `Join` that mixes them.
    """
    lengths, overlaps = (np.array(each)[itinerary.kinds] for each in (itinerary.lengths, itinerary.overlaps))
    # The source frames just after the ends of each join's first and second stream.
    leaving, entering = route.times[:-1] + lengths, route.times[1:]
    joins = jax.lax.map(
        lambda arguments: partial(layer.plan, variety=variety)(*arguments),
        (leaving, entering, overlaps, route.field),
    )
    segment_of_frame = np.repeat(np.arange(len(lengths)), lengths)[:count]
    frames_left = np.cumsum(lengths)[segment_of_frame] - np.arange(count)
    # The progress through the join is 0 before it too, where it gives the second stream no weight.
    progress = (overlaps[segment_of_frame] - frames_left).clip(0) / (overlaps[segment_of_frame] - 1).clip(1)
    # Long before a join, the second stream's index could be negative.
    first, second = (jnp.maximum(stops[segment_of_frame] - frames_left, 0) for stops in (leaving, entering))
    second = jnp.where(progress > 0, second, first)

    def at(time: Array) -> tuple[Array, Array, Join]:
        join = Join(*(part[jnp.asarray(segment_of_frame)[time]] for part in joins))
        return first[time], second[time], join.at(jnp.asarray(progress)[time])

    return at
