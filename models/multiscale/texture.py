"""`MultiscaleTexture`: its parameters, its NumPyro program, and the methods that users call."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count, check_memory, check_positive
from dtprob.core.errors import InputError
from dtprob.core.frames import Clips, Frames, as_clip, check_layout, describe, is_several, to_unit
from dtprob.core.tracing import broadcast_map, check_key, is_concrete
from dtprob.inference.iteration import Callback, Stopping
from dtprob.inference.multiscale.process import source_shapes
from dtprob.models.multiscale import drawing, fitting
from dtprob.models.multiscale.drawing import COPIES
from dtprob.models.multiscale.parameters import MultiscaleParameters, Size
from dtprob.models.multiscale.posterior import MultiscalePosterior, log_likelihood
from dtprob.models.multiscale.windows import surround
from dtprob.models.shared.conditioning import refuse_states
from dtprob.models.shared.observations import (
    as_observation,
    check_something_observed,
    training_clips,
    with_masks,
)
from dtprob.models.shared.pytree import pytree
from dtprob.models.shared.sites import video_site, white_noise_site
from dtprob.models.shared.streaming import check_draw_memory, chunk_length, finish, first_frames, show_stream

# Inference is allowed this many times the copies of each frame that drawing keeps, which is `COPIES`.
INFERENCE_MEMORY_FACTOR = 4


@pytree
class MultiscaleTexture(MultiscaleParameters):
    """A texture that is the same everywhere, and so has no size of its own (Doretto, Jones and Soatto, 2004).

    Square *tiles* cover the plane, and each is a quadtree. A node s stands for a square of pixels. Its state
    x in frame t summarises the pixels on the borders of that square's quadrants:

        v(s, t+1) = F v(s, t) + u           x(s, t) = A x(parent, t) + B v(s, t)
        y(s, t)   = mean + C x(s, t) + w    at the leaves

    v is the part of x that the parent does not predict, y is a leaf's pixels, and u and w are white noise. By
    default the *flow*, a filter in time on each spatial frequency, takes the place of F. A tone curve then
    maps the Gaussian *field* C x to the source's histogram.
    """

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        observed: Clips | None = None,
        state_dim: int | None = None,
        energy: float | None = None,
        lags: int | None = None,
        tile: int | None = None,
        method: str = "flow",
        linear: bool = False,
        fps: float | None = None,
        max_iterations: int = 20,
        tolerance: float = 1e-3,
        callback: Callback | None = None,
    ) -> Self:
        """Learn from a clip of any size, or from a list of clips.

        Args:
            observed: True where a value is known. NaN is missing too.
            state_dim: a cap on the dimension of every node's x.
            energy: the share of the variance that each x and each v keeps: 0.999 for "flow", else 0.99.
            lags: the number of earlier frames on which the flow depends; 3 by default.
            tile: the side of a tile in pixels, a power of 2. By default 32, or half the frame if smaller.
            method: "flow" learns a flow. "paper" learns F, by the closed form of the paper's section 4.1, and
                "em" refines that by EM.
            linear: leave out the tone curve. The last two methods have none.
            max_iterations, tolerance, callback: of "em". The tolerance is in nats for each value.
        """
        clips = training_clips(frames, observed)
        check_choice("method", method, fitting.ENERGY)
        if lags is not None and method != "flow":
            raise InputError(f"lags is the order of the flow, which method {method!r} lacks")
        height, width, _ = clips[0].shape[1:]
        stopping = Stopping(check_count("max_iterations", max_iterations, 0), tolerance, callback)
        parts = fitting.fit_parts(
            clips,
            method,
            fitting.choose_tile(tile, height, width),
            fitting.ENERGY[method] if energy is None else check_positive("energy", energy, 1),
            None if state_dim is None else check_count("state_dim", state_dim),
            min(fitting.LAGS if lags is None else check_count("lags", lags), max(map(len, clips)) - 1),
            linear,
        )
        if method == "em":
            deviations = [to_unit(clip) - np.asarray(parts["mean"]) for clip in clips]
            parts["tree"] = fitting.refine(parts["tree"], deviations, stopping)
        return cls(**parts, size=(width, height), fps=fps, method=method)

    def __repr__(self) -> str:
        sizes = f"{describe(self.frame_shape)}, tile={self.tile}, orders={self.orders}"
        return f"MultiscaleTexture({sizes}){'.linear()' * self.is_core}"

    def linear(self) -> Self:
        """The Gaussian core: the model without its tone curve. Its draws include the noise w, unclipped.

        Its `sample`, `stream` and `program` have the same distribution. `log_prob` and `condition`
        approximate that distribution; docs/multiscale.md says how closely.
        """
        return replace(self, curve=None, is_core=True)

    def program(
        self, num_frames: int, obs: Frames | None = None, *, size: Size | None = None
    ) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro, with the frames at the site "video".

        The sites "innovations_0", for the roots, to "innovations_d", for the leaves, are standard normal.
        Each has the shape (lead + num_frames, the level's nodes, the dimension of its v). The first `lead`
        rows set the state before the first frame. There are as many as the flow has lags, or one with F.
        """
        num_frames = check_count("num_frames", num_frames)
        canvas = drawing.canvas_for(self, size, num_frames)
        rows = drawing.lead(self) + num_frames
        refuse_states(
            "condition the sites 'innovations_d', which set the states, or call condition() with frames"
        )
        shapes = enumerate(source_shapes(self.tree, canvas.grid))
        noise = [white_noise_site(f"innovations_{depth}", (rows, *shape)) for depth, shape in shapes]
        # Each site has 3 axes of its own, and this maps over any that a plate puts before them.
        field = broadcast_map(partial(drawing.from_noise, self, canvas), (noise,), (3,))
        frames = self.mean + drawing.shade(self, field)
        return video_site(frames, self.tree.noise_variance, obs, bounded=not self.is_core)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        size: Size | None = None,
        loop: bool = False,
        noise: bool | None = None,
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1] of any (width, height): the first `num_frames` of `stream(key)`.

        With `loop`, the last frame leads back to the first. `noise` adds w, which by default only a model
        from `linear()` does.
        """
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        frame_values = math.prod(drawing.canvas_for(self, size, 1).shape) * len(self.mean)
        check_draw_memory(num_frames, frame_values)
        chunk = min(num_frames, chunk_length(COPIES * frame_values))
        period = num_frames if loop else None
        chunks = self.stream(key, size=size, chunk_size=chunk, period=period, noise=noise)
        return first_frames(chunks, num_frames)

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        size: Size | None = None,
        chunk_size: int | None = None,
        period: int | None = None,
        noise: bool | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. With `period`, a loop of that many frames repeats."""
        check_key(key)
        frame_values = math.prod(drawing.canvas_for(self, size, 1).shape) * len(self.mean)
        chunk = chunk_length(COPIES * frame_values, chunk_size)
        period = None if period is None else check_count("period", period)
        field_key, noise_key = jax.random.split(key)
        fields = drawing.fields(self, drawing.canvas_for(self, size, chunk), field_key, chunk, period)
        return show_stream(partial(_show, self, noise_key, noise), fields, chunk)

    def _observation(self, frames: Any, observed: ArrayLike | None) -> Any:
        """Check a clip of any size, and return it as floats with NaN where a value is missing."""
        frames = (
            as_clip(frames, allow_missing=True, bounded=not self.is_core) if is_concrete(frames) else frames
        )
        shape = check_layout(frames.shape, frames.dtype, "the clip")
        clip = as_observation(frames, (*shape[1:3], len(self.mean)), observed, bounded=not self.is_core)
        needed = INFERENCE_MEMORY_FACTOR * COPIES * clip.nbytes
        check_memory(f"inference on {len(clip)} frames", needed, "use `crop` or `max_frames`")
        return clip

    def log_prob(self, frames: Clips, *, observed: Clips | None = None) -> Float[Array, ""]:
        """The log density of clips of any size, by message passing (*sweeps*) on each tile's tree.

        Tiles count as independent. With F it is a lower bound, which is exact for a single frame. Frames that
        JAX traces cannot hold NaN, so mark their gaps with `observed`.
        """
        totals = []
        several = is_several(frames)
        for clip, mask in with_masks(frames if several else [frames], observed, several):
            if not is_concrete(mask):
                raise InputError("the sweeps are planned from the mask, so `observed` cannot be traced")
            # `visible` only serves to find the gaps, in NumPy, so zeros stand in for a traced clip.
            visible = self._observation(clip if is_concrete(clip) else np.zeros(clip.shape, np.float32), mask)
            check_something_observed(visible)
            totals.append(log_likelihood(self, self._observation(clip, None), ~np.isnan(visible)))
        return reduce(jnp.add, totals)

    def condition(self, frames: Frames, *, observed: ArrayLike | None = None) -> MultiscalePosterior:
        """The posterior given a clip of any size. It fills pixels that no frame shows, too."""
        if not is_concrete(frames, observed):
            raise InputError("the sweeps are planned from the gaps, so the clip cannot be traced")
        clip = self._observation(frames, observed)
        check_something_observed(clip)
        return MultiscalePosterior(self, clip)

    def extend(self, key: PRNGKeyArray, frames: Frames, size: Size) -> Float[Array, "T H W C"]:
        """The clip, unchanged, in the middle of new video of this (width, height)."""
        return self.condition(surround(self._observation(frames, None), size)).sample(key)


@partial(jax.jit, static_argnames="noise")
def _show(
    model: MultiscaleTexture, key: PRNGKeyArray, noise: bool | None, field: Array, first: ArrayLike
) -> Array:
    """Render a chunk of the Gaussian field, whose first frame has the number `first`, as frames of video."""
    return finish(
        model.mean + drawing.shade(model, field), key, first, model.tree.noise_variance, noise, model.is_core
    )
