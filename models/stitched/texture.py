"""`StitchedTexture`: its parameters, its NumPyro program, and the methods that users call.

A sample is a sequence of segments. Each plays the footage from one start frame, and ends in a join: a
transition of `overlap` frames to the footage that leads up to the next segment's start. The start frames form
a Markov chain, and an itinerary fixes the segments' lengths beforehand. Joins are planned on a coarse grid of
h x w cells.

The fit keeps the N frames of footage, and divides the frame into regions that move independently. A region
with its own chain is a layer. Its style is its kind of join, its overlap and its period. The kind is chosen
by the critic, which scores how visible a join is.

A sample is rendered on the host when the model and the key are known, and in JAX when either is traced.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from dtprob.core.buffers import aligned_empty
from dtprob.core.checks import check_choice, check_count, check_memory, check_positive, check_variety
from dtprob.core.errors import InputError
from dtprob.core.frames import DEFAULT_FPS, Clips, Frames, check_layout, describe, full_scale, is_several
from dtprob.core.tracing import array_module, broadcast_map, check_key, float_type, is_concrete
from dtprob.inference.stitching.join import JOIN_KINDS
from dtprob.models.shared.conditioning import given_value
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import training_clips, with_masks
from dtprob.models.shared.pytree import STATIC, check_shape, convert_fields_to_arrays, on_device, pytree
from dtprob.models.shared.sites import checked_site, video_site, white_noise_site
from dtprob.models.shared.streaming import chunk_length
from dtprob.models.stitched import fitting
from dtprob.models.stitched.cinemagraph import hold_still
from dtprob.models.stitched.critic import Critic
from dtprob.models.stitched.filling import fill_holes, hidden_pixels
from dtprob.models.stitched.itinerary import MOST_FRAMES, Ends, SourceTimes
from dtprob.models.stitched.keyframes import Keyframes, check_keyframes
from dtprob.models.stitched.layers import FIELD_SHAPE, Layer, Route, Segment, Style
from dtprob.models.stitched.mobility import mobility
from dtprob.models.stitched.regions import find_regions
from dtprob.models.stitched.rendering import canvas_of, render_on_host, render_traced
from dtprob.models.stitched.trials import choose_style

# The estimates of memory allow this many bytes for each entry of a chain's matrices and messages.
CHAIN_ENTRY_BYTES = 16


@pytree
class StitchedTexture:
    """A layered texture whose layers are the footage itself.

    Each region that moves independently has a Markov chain, which picks source times. The runs of footage
    that play from two successive times overlap, and are joined by a cut in space and time, or by a blend. The
    fit tries several kinds of join in each region, and keeps one that is hard to tell from the clip's own
    motion.
    """

    footage: Shaped[Array, "N H W C"]
    """The clips end to end, in the type that they came in."""
    previews: Float[Array, "N h w C"]
    """The same frames on the grid on which joins are planned."""
    mobility: Float[Array, "h w"]
    """How freely each cell may be warped, from 0 to 1."""
    regions: Int[Array, "h w"] | None = None
    """Each cell's region, where 0 is the main one, with the most motion. None if there is only one."""
    clips: tuple[int, ...] = field(kw_only=True, metadata=STATIC)
    """The length of each clip."""
    overlap: int = field(kw_only=True, metadata=STATIC)
    """How many frames a join lasts, in the main region."""
    memory: int = field(kw_only=True, metadata=STATIC)
    """The chain avoids jumps back of up to this many frames, which would be seen as a stutter."""
    objects: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether the main region's join is a careful cut or a switch, which keep objects such as cars whole."""
    period: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frames in a cycle, if the main region's motion repeats."""
    join: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """The main region's kind of join, a key of `JOIN_KINDS`. If None, `objects` and `period` imply it."""
    other_styles: tuple[Style, ...] = field(default=(), kw_only=True, metadata=STATIC)
    """The kind of join, the overlap and the period of each region after the main one."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "previews", "mobility")
        object.__setattr__(self, "footage", on_device(self.footage))
        object.__setattr__(self, "clips", tuple(check_count("a clip's length", n) for n in self.clips))
        count, *_, channels = shape = check_layout(self.footage.shape, self.footage.dtype, "footage")
        check_shape("footage", self.footage, (sum(self.clips), *shape[1:]))
        # Model files of the first format have grids of other sizes. So any grid is accepted whose sides lie
        # between the smallest allowed and the frame's own.
        grid = tuple(
            min(max(cells, fitting.SMALLEST_SIDE), side)
            for cells, side in zip(self.previews.shape[1:3], shape[1:3], strict=True)
        )
        check_shape("previews", self.previews, (count, *grid, channels))
        check_shape("mobility", self.mobility, grid)
        if count > MOST_FRAMES:
            raise InputError(f"footage has {count} frames, but can have at most {MOST_FRAMES}")
        check_count("memory", self.memory)
        object.__setattr__(self, "overlap", self._checked(self._main_style()).overlap)
        object.__setattr__(self, "other_styles", tuple(self._checked(Style(*s)) for s in self.other_styles))
        self._settle_regions(grid)

    def _settle_regions(self, grid: tuple[int, ...]) -> None:
        """Put `regions` on the device, and check that it has one label for each style."""
        if (self.regions is None) == bool(self.other_styles):
            raise InputError("give `regions` together with `other_styles`, or neither of them")
        if self.regions is not None:
            object.__setattr__(self, "regions", on_device(self.regions))
            check_shape("regions", self.regions, grid)
            labels = range(1 + len(self.other_styles))
            if is_concrete(self.regions) and np.unique(self.regions).tolist() != list(labels):
                raise InputError(
                    f"regions has to hold each whole number from 0 to {labels[-1]}, and no other"
                )

    def _checked(self, style: Style) -> Style:
        """Check a region's style, and return it with its overlap as a plain integer."""
        check_choice("kind of join", style.kind, JOIN_KINDS)
        if style.period is not None:
            check_positive("period", style.period)
        return style._replace(overlap=_checked_overlap(style.overlap, self.clips))

    def _main_style(self) -> Style:
        """Assemble the main region's style. Without `join`, its kind follows from `objects` and `period`."""
        implied_kind = ("switch" if self.period else "careful cut") if self.objects else "aligned cut"
        return Style(implied_kind if self.join is None else self.join, self.overlap, self.period)

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        observed: Clips | None = None,
        overlap: int | None = None,
        animate: ArrayLike | None = None,
        fps: float | None = None,
    ) -> "StitchedTexture":
        """Take a clip from a still camera, or a list of clips of one view.

        Args:
            observed: True where a pixel is known, as in `DynamicTexture.condition`; NaN is missing too. The
                rest is replaced by what the same place shows at other times, and the model does not keep it.
            overlap: how many frames a join lasts. By default it is chosen with the kind of join.
            animate: (H, W) booleans, for a cinemagraph. Only what is True moves.
            fps: the frame rate, which sets the default length of most joins, and what counts as abrupt.
        """
        clips = training_clips(frames)
        masks = [hidden_pixels(*pair) for pair in with_masks(clips, observed, is_several(frames))]
        hidden = np.concatenate(masks) if any(mask.any() for mask in masks) else None
        return stitch(clips, overlap, animate, fps, copy=True, hidden=hidden)[0]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.footage.shape[1:]

    def __repr__(self) -> str:
        return (
            f"StitchedTexture({describe(self.frame_shape)}, frames={sum(self.clips)}, overlap={self.overlap})"
        )

    def program(
        self,
        num_frames: int,
        obs: Frames | None = None,
        *,
        loop: bool = False,
        keep_ends: bool = False,
        variety: float = 1,
        keyframes: Mapping[int, int] | None = None,
    ) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro, with its output at the site "video".

        A sample is a sequence of K segments, each of which ends in a join. The site "times", (K + 1,), is the
        chain: the source frame with which each segment begins, and the one that would follow the last. The
        site "field", (K, 6, 6), is the white noise that decides when each place switches in each join. Those
        are the main region's. Any further regions have "times_1" and "field_1", and so on, each with its own
        K. If "times" is conditioned and "times_1" is not, the whole frame follows it. With `keyframes`, each
        chain is conditioned on them, and that of a loop begins at the first of them.
        """
        ends = ends_of(self, num_frames, loop, keep_ends)
        variety = check_variety(variety)
        layers = layers_of(self)
        pinned_frames, delay = _keyframes_of(self, keyframes, num_frames, ends)
        if len(layers) > 1 and given_value("times") and not given_value("times_1"):
            # The main layer takes over the whole frame.
            layers = [replace(layers[0], region=np.ones(self.mobility.shape, self.mobility.dtype))]
        itineraries = tuple(layer.itinerary(num_frames, ends, pinned_frames) for layer in layers)
        routes = []
        for number, (layer, itinerary) in enumerate(zip(layers, itineraries, strict=True)):
            suffix = f"_{number}" if number else ""
            times = checked_site(f"times{suffix}", SourceTimes(layer.jumps(itinerary, variety), itinerary))
            if is_concrete(times) and not 0 <= np.min(times) <= np.max(times) <= sum(self.clips):
                raise InputError(
                    f"the site 'times{suffix}' holds source frames from 0 to {sum(self.clips)}, not {times}"
                )
            noise = white_noise_site(f"field{suffix}", (len(itinerary.order), *FIELD_SHAPE))
            routes.append(Route(times, noise))
        frames = broadcast_map(
            lambda *routes: render_traced(self.footage, layers, itineraries, routes, variety, num_frames),
            tuple(routes),
            # The ranks of `times` and `field`. Any axes before those are a batch, which is mapped over.
            (Route(1, 3),) * len(routes),  # type: ignore[arg-type]
        )
        # The site adds Gaussian noise with the variance of 8-bit rounding, so that the frames have a density.
        return video_site(_delayed(frames, delay), jnp.asarray(NOISE_FLOOR), obs)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        loop: bool = False,
        keep_ends: bool = False,
        variety: float = 1,
        keyframes: Mapping[int, int] | None = None,
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]. Without options other than `variety`, they are the start of `stream(key)`.

        Args:
            loop: draw a clip whose last frame leads into its first.
            keep_ends: begin on the footage's own first frame, and end on its last.
            variety: 0 makes the fewest and safest joins. From about 2, most frames mix two moments.
            keyframes: frames of the footage to show at given times. `{0: 10, 250: 90}` makes frame 0 of the
                draw the footage's frame 10, and frame 250 its frame 90.
        """
        check_key(key)
        ends = ends_of(self, num_frames, loop, keep_ends)
        variety = check_variety(variety)
        needed = 4 * num_frames * math.prod(self.frame_shape) + self.footage.nbytes  # 4 bytes a float
        check_memory(f"a draw of {num_frames} frames", needed, "use stream()")
        pinned_frames, delay = _keyframes_of(self, keyframes, num_frames, ends)
        # The key is split to detect `jit`, inside which even the split of a known key is traced.
        if is_concrete(self, jax.random.split(key)):
            frames = _host_frames(self, key, num_frames, ends, variety, pinned_frames)
            return _delayed(_as_floats(frames, self, num_frames), delay)
        layers = layers_of(self)
        itineraries = tuple(layer.itinerary(num_frames, ends, pinned_frames) for layer in layers)
        per_layer = zip(layers, _layer_keys(key), itineraries, strict=False)
        routes = [layer.route(own_key, itinerary, variety) for layer, own_key, itinerary in per_layer]
        return _delayed(render_traced(self.footage, layers, itineraries, routes, variety, num_frames), delay)

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        variety: float = 1,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. The chunk size does not change the frames.

        With `period`, it repeats the loop `sample(key, period, loop=True)`.
        """
        check_key(key)
        size = chunk_length(math.prod(self.frame_shape), chunk_size)
        count = 1 if period is None else check_count("period", period)
        ends = ends_of(self, count, period is not None, False)
        frames = _host_frames(self, key, count, ends, check_variety(variety))
        # One frame is too short for a join, so it was planned with open ends, and is repeated here.
        if period == 1:
            frames = itertools.repeat(next(frames))
        return map(partial(_as_floats, frames, self), itertools.repeat(size))


def stitch(
    clips: list[np.ndarray],
    overlap: int | None,
    animate: ArrayLike | None,
    fps: float | None,
    *,
    copy: bool,
    hidden: Bool[np.ndarray, "N H W"] | None = None,
) -> tuple[StitchedTexture, Critic]:
    """Do the work of `StitchedTexture.fit`, and also return the critic that chose the joins.

    `hidden` marks the pixels to fill. Without `copy`, the model may take over the memory of a single clip.
    """
    fps = None if fps is None else check_positive("fps", fps)
    footage = fitting.gather(clips, copy)
    lengths = tuple(map(len, clips))
    overlap = None if overlap is None else _checked_overlap(overlap, lengths)
    if hidden is not None:
        fill_holes(footage, hidden, lengths)
    if animate is not None:
        hold_still(footage, animate)
    previews, thumbnails = fitting.small_copies(footage)
    previews = previews.astype(float_type(), copy=False)
    critic = Critic(thumbnails, lengths, fps or DEFAULT_FPS)
    cell_mobility = mobility(thumbnails, previews.shape[1:3]).astype(previews.dtype)
    regions = find_regions(previews)
    # A frame that is shown again within two fifths of the clip's length is seen as a repeat.
    memory = 2 * max(lengths) // 5
    # A layer needs some style before `choose_style` can try others on it.
    placeholder_style = Style("blend", 2, None)
    layers = [
        Layer(previews, cell_mobility, cells, lengths, memory, placeholder_style)
        for cells in _region_masks(regions, cell_mobility)
    ]
    restored = canvas_of(layers).restored  # the cells in which blends get their contrast back
    main, *others = (choose_style(layer, critic, restored, fps or DEFAULT_FPS, overlap) for layer in layers)
    model = StitchedTexture(
        *map(jax.device_put, (footage, previews, cell_mobility, regions)),
        clips=lengths,
        overlap=main.overlap,
        memory=memory,
        objects=JOIN_KINDS[main.kind].cut in ("careful", "whole"),
        period=main.period,
        join=main.kind,
        other_styles=tuple(others),
        fps=fps,
    )
    return model, critic


def _checked_overlap(overlap: object, clips: tuple[int, ...]) -> int:
    frames = check_count("overlap", overlap, 2)
    most = min(clips) // 2
    if frames > most:
        raise InputError(f"overlap can be at most half of the clip, {most} frames, not {frames}")
    return frames


def _region_masks(
    regions: Int[Array | np.ndarray, "h w"] | None,
    like: Float[Array | np.ndarray, "h w"],
    count: int | None = None,
) -> list[Float[Array | np.ndarray, "h w"]]:
    """Make a mask for each region that is 1 in its own cells, with the shape and type of `like`.

    `count`, the number of regions, has to be given if `regions` is traced.
    """
    if regions is None:
        return [np.ones(like.shape, like.dtype)]
    return [(regions == number).astype(like.dtype) for number in range(count or int(regions.max()) + 1)]


def layers_of(model: StitchedTexture) -> list[Layer]:
    """Split a model into layers, the main region's first. Their arrays are NumPy's unless it is traced."""
    arrays = model.previews, model.mobility, model.regions
    previews, cell_mobility, regions = jax.tree.map(array_module(arrays).asarray, arrays)
    styles = model._main_style(), *model.other_styles
    pairs = zip(_region_masks(regions, cell_mobility, len(styles)), styles, strict=True)
    return [Layer(previews, cell_mobility, cells, model.clips, model.memory, style) for cells, style in pairs]


def ends_of(model: StitchedTexture, count: int, loop: bool, keep_ends: bool) -> Ends:
    """Check that a sample of `count` frames can be drawn with these options, and say how it ends."""
    count = check_count("num_frames", count)
    if loop and keep_ends:
        raise InputError("a loop cannot keep the clip's ends, which do not meet; ask for one of the two")
    if keep_ends and count < 2:
        raise InputError("a draw that keeps both ends of the clip needs at least 2 frames")
    if loop or keep_ends:
        # A chain with a fixed end keeps a message for each step, with an entry for each source frame.
        steps = sum(count / layer.style.overlap for layer in layers_of(model))
        needed = CHAIN_ENTRY_BYTES * steps * sum(model.clips)
        check_memory(f"a chain for {count} frames", needed, "ask for fewer")
    return "loop" if loop else "kept" if keep_ends else "open"


def _keyframes_of(model: StitchedTexture, given: object, count: int, ends: Ends) -> tuple[Keyframes, int]:
    """Check the key frames, and return them with the delay by which they were moved earlier.

    A loop is planned from its first key frame, and `_delayed` rolls it back into place. Otherwise the delay
    is 0.
    """
    keyframes = {} if given is None else check_keyframes(given, count, model.clips, ends)
    if keyframes:
        # Each stretch between two key frames may have three kinds of segment, each with a matrix of its own.
        states = sum(model.clips) + 1
        steps = count / min(layer.style.overlap for layer in layers_of(model))
        needed = CHAIN_ENTRY_BYTES * states * (3 * (len(keyframes) + 1) * states + steps)
        check_memory(f"a chain through {len(keyframes)} key frames", needed, "give fewer")
    delay = min(keyframes, default=0) if ends == "loop" else 0
    return {time - delay: frame for time, frame in keyframes.items()}, delay


def _delayed(loop: Float[Array, "... T H W C"], delay: int) -> Float[Array, "... T H W C"]:
    """Rotate a loop in time, so that its first frame comes `delay` frames later."""
    return jnp.roll(loop, delay, axis=-4) if delay else loop


def draw_segments(
    model: StitchedTexture,
    key: PRNGKeyArray,
    count: int,
    ends: Ends,
    variety: float,
    keyframes: Keyframes | None = None,
) -> list[Iterator[Segment]]:
    """Draw the segments of each layer of a sample, on the host. Each is planned when it is asked for."""
    pairs = zip(layers_of(model), _layer_keys(key), strict=False)
    return [
        layer.segments(own_key, layer.itinerary(count, ends, keyframes), variety) for layer, own_key in pairs
    ]


def _layer_keys(key: PRNGKeyArray) -> Iterator[PRNGKeyArray]:
    """Yield a key for each layer, without end."""
    return (jax.random.fold_in(key, number) for number in itertools.count())


def _host_frames(
    model: StitchedTexture,
    key: PRNGKeyArray,
    count: int,
    ends: Ends,
    variety: float,
    keyframes: Keyframes | None = None,
) -> Iterator[np.ndarray]:
    """Draw a sample on the host, one frame at a time, in the footage's own type."""
    segments = draw_segments(model, key, count, ends, variety, keyframes)
    return render_on_host(np.asarray(model.footage), canvas_of(layers_of(model)), segments)


def _as_floats(frames: Iterator[np.ndarray], model: StitchedTexture, count: int) -> Float[Array, "T H W C"]:
    """Take the next `count` frames, and put them on the device as floats in [0, 1]."""
    floats = aligned_empty((count, *model.frame_shape), float_type())
    for into, frame in zip(floats, frames, strict=False):
        np.divide(frame, full_scale(frame.dtype), out=into, dtype=floats.dtype)
    return jax.device_put(floats.clip(0, 1, out=floats))
