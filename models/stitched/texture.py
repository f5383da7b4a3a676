"""`StitchedTexture`: its parameters, its NumPyro program, and the methods that users call."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from dtprob.buffers import aligned_empty
from dtprob.checks import check_count, check_memory, check_positive, check_variety
from dtprob.errors import InputError
from dtprob.frames import Clips, Frames, check_layout, describe, full_scale, is_several
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import training_clips, with_masks
from dtprob.models.shared.pytree import STATIC, check_shape, on_device, pytree, settle_fields
from dtprob.models.shared.sites import checked_site, video_site, white_noise_site
from dtprob.models.shared.streaming import chunk_length
from dtprob.models.stitched import fitting
from dtprob.models.stitched.cinemagraph import hold_still
from dtprob.models.stitched.filling import fill_holes, hidden_pixels
from dtprob.models.stitched.itinerary import Itinerary, SourceTimes, jumps_of, plan_legs
from dtprob.models.stitched.rendering import FIELD_SHAPE, draw_legs, fields, leg_frames, render
from dtprob.tracing import broadcast_map, check_key, float_type, is_concrete


@pytree
class StitchedTexture:
    """A layered texture whose layers are the footage itself.

    A Markov chain picks source times. The streams that play from two successive times overlap, are aligned
    by optical flow, and are joined along a cut in space and time, which a random field steers.
    """

    footage: Shaped[Array, "N H W C"]
    """The clips end to end, in the type that they came in."""
    previews: Float[Array, "N h w C"]
    """The same frames on the grid on which joins are planned."""
    mobility: Float[Array, "h w"]
    """How freely each cell may be warped, from 0 to 1."""
    clips: tuple[int, ...] = field(kw_only=True, metadata=STATIC)
    """The length of each clip."""
    overlap: int = field(kw_only=True, metadata=STATIC)
    """How many frames a join lasts."""
    memory: int = field(kw_only=True, metadata=STATIC)
    """The chain shuns jumps back of up to this many frames, which would be seen as a stutter."""
    objects: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether there are things that a join must leave whole, such as cars, people or a pendulum."""
    period: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frames in a cycle, if the motion repeats."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        settle_fields(self, "previews", "mobility")
        object.__setattr__(self, "footage", on_device(self.footage))
        object.__setattr__(self, "clips", tuple(check_count("a clip's length", n) for n in self.clips))
        count, *_, channels = shape = check_layout(self.footage.shape, self.footage.dtype, "footage")
        check_shape("footage", self.footage, (sum(self.clips), *shape[1:]))
        check_shape("mobility", self.mobility, fitting.planning_grid(shape[1:]))
        check_shape("previews", self.previews, (count, *self.mobility.shape, channels))
        check_count("memory", self.memory)
        if self.period is not None:
            check_positive("period", self.period)
        object.__setattr__(self, "overlap", check_count("overlap", self.overlap, 2))
        if self.overlap > (most := min(self.clips) // 2):
            raise InputError(f"overlap can be at most half of the clip, {most} frames, not {self.overlap}")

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
            overlap: how many frames a join lasts. By default it follows how long things stay in view.
            animate: (H, W) booleans, for a cinemagraph. Only what is True moves.
            fps: the frame rate, which sets the length of a join and of what counts as a stutter.
        """
        clips = training_clips(frames)
        masks = [hidden_pixels(*pair) for pair in with_masks(clips, observed, is_several(frames))]
        hidden = np.concatenate(masks) if any(mask.any() for mask in masks) else None
        return stitch(clips, overlap, animate, fps, copy=True, hidden=hidden)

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
    ) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro, with its output at the site "video".

        A draw is made of K legs, each of which ends in a join. The site "times", (K + 1,), is the chain: the
        source frame with which each leg begins, and the one that would follow the last. The site "field",
        (K, 6, 6), is the white noise that steers each join.
        """
        itinerary, variety = itinerary_of(self, num_frames, loop, keep_ends), check_variety(variety)
        times = checked_site("times", SourceTimes(jumps_of(self, itinerary, variety), itinerary))
        if is_concrete(times) and not 0 <= np.min(times) <= np.max(times) <= sum(self.clips):
            raise InputError(f"the site 'times' holds source frames from 0 to {sum(self.clips)}, not {times}")
        noise = white_noise_site("field", (times.shape[-1] - 1, *FIELD_SHAPE))
        frames = broadcast_map(
            lambda *sites: render(self, *sites, variety, itinerary, num_frames), (times, noise), (1, 3)
        )
        return video_site(frames, jnp.asarray(NOISE_FLOOR), obs)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        loop: bool = False,
        keep_ends: bool = False,
        variety: float = 1,
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]. Without `loop` or `keep_ends` they are the start of `stream(key)`.

        Args:
            loop: draw a clip whose last frame leads into its first.
            keep_ends: begin on the footage's own first frame, and end on its last.
            variety: 0 makes the fewest and safest joins. From about 2, most frames mix two moments.
        """
        check_key(key)
        itinerary, variety = itinerary_of(self, num_frames, loop, keep_ends), check_variety(variety)
        needed = 4 * num_frames * math.prod(self.frame_shape) + self.footage.nbytes
        check_memory(f"a draw of {num_frames} frames", needed, "use stream()")
        time_key, field_key = jax.random.split(key)
        # Inside `jit` even the split of a known key is traced.
        if is_concrete(self, time_key):
            return _as_floats(
                leg_frames(np.asarray(self.footage), draw_legs(self, key, itinerary, variety)),
                self,
                num_frames,
            )
        times = SourceTimes(jumps_of(self, itinerary, variety), itinerary).sample(time_key)
        return render(self, times, fields(field_key, 0, len(times) - 1), variety, itinerary, num_frames)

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
        itinerary = itinerary_of(self, count, period is not None, False)
        frames = leg_frames(np.asarray(self.footage), draw_legs(self, key, itinerary, check_variety(variety)))
        if period == 1:
            frames = itertools.repeat(next(frames))
        return map(partial(_as_floats, frames, self), itertools.repeat(size))


def stitch(
    clips: list[np.ndarray], overlap: Any, animate: Any, fps: Any, *, copy: bool, hidden: Any = None
) -> StitchedTexture:
    """`StitchedTexture.fit`. Without `copy`, the model may take over the memory of a single clip."""
    fps = None if fps is None else check_positive("fps", fps)
    footage = fitting.gather(clips, copy)
    if hidden is not None:
        fill_holes(footage, hidden, [len(clip) for clip in clips])
    if animate is not None:
        hold_still(footage, animate)
    settings = fitting.settings(footage, tuple(map(len, clips)), fps, overlap)
    return StitchedTexture(jax.device_put(footage), fps=fps, **settings)


def itinerary_of(model: StitchedTexture, count: int, loop: bool, keep_ends: bool) -> Itinerary:
    count = check_count("num_frames", count)
    if loop and keep_ends:
        raise InputError("a loop cannot keep the clip's ends, which do not meet; ask for one of the two")
    if keep_ends and count < 2:
        raise InputError("a draw that keeps both ends of the clip needs at least 2 frames")
    if loop or keep_ends:
        needed = 16 * (count / model.overlap) * sum(model.clips)
        check_memory(f"a chain for {count} frames", needed, "ask for fewer")
    return plan_legs(model, count, "loop" if loop else "kept" if keep_ends else "open")


def _as_floats(frames: Iterator[np.ndarray], model: StitchedTexture, count: int) -> Float[Array, "T H W C"]:
    """The next `count` frames."""
    floats = aligned_empty((count, *model.frame_shape), float_type())
    for into, frame in zip(floats, frames, strict=False):
        np.divide(frame, full_scale(frame.dtype), out=into, dtype=floats.dtype)
    return jax.device_put(floats.clip(0, 1, out=floats))
