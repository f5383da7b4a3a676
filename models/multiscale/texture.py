"""`MultiscaleTexture`: its parameters, its NumPyro program, and the methods that users call."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import field
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.checks import check_choice, check_count, check_memory, check_positive, check_size
from dtprob.errors import InputError
from dtprob.frames import as_clip, check_layout, describe, is_several, to_unit
from dtprob.inference.em import Callback, Stopping
from dtprob.inference.multiscale.flow import Flow
from dtprob.inference.multiscale.process import Tree, source_shapes
from dtprob.inference.multiscale.quadtree import CASES, LEAF, QUADRANTS
from dtprob.models.multiscale import drawing, fitting
from dtprob.models.multiscale.posterior import MultiscalePosterior, log_likelihood
from dtprob.models.multiscale.windows import surround
from dtprob.models.observations import (
    as_observation,
    check_something_observed,
    training_clips,
    with_masks,
)
from dtprob.models.pytree import (
    STATIC,
    check_key,
    check_shape,
    is_concrete,
    pytree,
    settle_fields,
)
from dtprob.models.sites import NoisyFrames, video_site, white_noise_site
from dtprob.models.streaming import chunk_length, finish, first_frames, show_stream
from dtprob.transforms.tone import ToneCurve

# Drawing keeps about this many float32 copies of the canvas for each frame of a chunk.
COPIES = 12
Size = tuple[int, int]


@pytree
class MultiscaleTexture:
    """A texture that is the same everywhere, and so has no size of its own (Doretto, Jones and Soatto, 2004).

    Tiles cover the plane. Each is a quadtree, whose node s holds the boundary of a square:

        v(s, t+1) = F v(s, t) + u           x(s, t) = A x(parent, t) + B v(s, t)
        y(s, t)   = mean + C x(s, t) + w    at the leaves

    By default a flow takes the place of F, and a tone curve gives the source's histogram.
    """

    mean: Float[Array, "C"]
    tree: Tree
    flow: Flow | None = None
    curve: ToneCurve | None = None
    size: Size = field(default=(256, 256), kw_only=True, metadata=STATIC)
    """The (width, height) that is drawn by default: that of the source."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        settle_fields(self, "mean")
        object.__setattr__(self, "size", check_size(self.size))
        _check_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Any,
        *,
        observed: Any = None,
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
    ) -> "MultiscaleTexture":
        """Learn from a clip of any size, or from a list of clips.

        Args:
            observed: True where a value is known. NaN is missing too.
            state_dim: a cap on the order of every node.
            energy: the share of the variance that each x and each v keeps: 0.999 for "flow", else 0.99.
            lags: the order of the flow; 3 by default.
            tile: the side of a tile, a power of 2. By default 32, or half the frame if that is less.
            method: "flow"; "paper", for section 4.1 to the letter; or "em", which refines that.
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

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (*self.size[::-1], self.mean.shape[-1])

    @property
    def tile(self) -> int:
        return self.tree.tile

    @property
    def orders(self) -> list[tuple[int, ...]]:
        """n and k of each level, from the root down."""
        return [level.innovation_factor.shape[-2:] for level in self.tree.levels]

    def __repr__(self) -> str:
        return f"MultiscaleTexture({describe(self.frame_shape)}, tile={self.tile}, orders={self.orders})"

    def _canvas(self, size: Size | None, frames: int) -> drawing.Canvas:
        width, height = self.size if size is None else check_size(size)
        needed = 4 * COPIES * (frames + drawing.lead(self)) * len(self.mean) * (width + 64) * (height + 64)
        check_memory(f"drawing at {width}x{height}", needed, "ask for a smaller size")
        return drawing.plan(self, (height, width))

    def program(
        self, num_frames: int, obs: ArrayLike | None = None, *, size: Size | None = None
    ) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro.

        The sites "innovations_0", for the roots, to "innovations_d", for the leaves, are standard
        normal, each (lead + T, nodes, k). The first rows set the state before the first frame.
        """
        num_frames = check_count("num_frames", num_frames)
        canvas, rows = self._canvas(size, num_frames), drawing.lead(self) + num_frames
        shapes = enumerate(source_shapes(self.tree, canvas.grid))
        noise = [white_noise_site(f"innovations_{depth}", (rows, *shape)) for depth, shape in shapes]
        frames = self.mean + drawing.shade(self, drawing.from_noise(self, canvas, noise))
        return video_site(NoisyFrames(frames, self.tree.noise_variance), obs)

    def sample(
        self,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        size: Size | None = None,
        loop: bool = False,
        noise: bool = False,
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1] of any (width, height): the first `num_frames` of `stream(key)`."""
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        values = math.prod(self._canvas(size, 1).shape) * len(self.mean)
        check_memory(f"a draw of {num_frames} frames", 8 * num_frames * values, "use stream()")
        chunk, period = min(num_frames, chunk_length(COPIES * values)), num_frames if loop else None
        chunks = self.stream(key, size=size, chunk_size=chunk, period=period, noise=noise)
        return first_frames(chunks, num_frames)

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        size: Size | None = None,
        chunk_size: int | None = None,
        period: int | None = None,
        noise: bool = False,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. With `period`, a loop of that many frames repeats."""
        check_key(key)
        chunk = chunk_length(COPIES * math.prod(self._canvas(size, 1).shape) * len(self.mean), chunk_size)
        period = None if period is None else check_count("period", period)
        field_key, noise_key = jax.random.split(key)
        fields = drawing.fields(self, self._canvas(size, chunk), field_key, chunk, period)
        return show_stream(partial(_show, self, noise_key, noise), fields, chunk)

    def _field(self, key: PRNGKeyArray, count: int, height: int, width: int) -> Array:
        chunk = min(count, chunk_length(COPIES * height * width * len(self.mean)))
        return first_frames(drawing.fields(self, self._canvas((width, height), chunk), key, chunk), count)

    def _observation(self, frames: Any, observed: Any) -> Any:
        frames = as_clip(frames, allow_missing=True) if is_concrete(frames) else frames
        shape = check_layout(frames.shape, frames.dtype, "the clip")
        clip = as_observation(frames, (*shape[1:3], len(self.mean)), observed)
        check_memory(
            f"inference on {len(clip)} frames", 4 * COPIES * clip.nbytes, "use --crop or --max-frames"
        )
        return clip

    def log_prob(self, frames: Any, *, observed: Any = None) -> Float[Array, ""]:
        """The log density of clips of any size, by sweeps over each tile. Traced frames can have no NaN.

        Tiles count as independent. With F it is a lower bound, which is exact for a single frame.
        """
        totals = []
        for clip, mask in with_masks(
            frames if is_several(frames) else [frames], observed, is_several(frames)
        ):
            if not is_concrete(mask):
                raise InputError("the sweeps are planned from the mask, so `observed` cannot be traced")
            visible = self._observation(clip if is_concrete(clip) else np.zeros(clip.shape, np.float32), mask)
            check_something_observed(visible)
            totals.append(log_likelihood(self, self._observation(clip, None), ~np.isnan(visible)))
        return reduce(jnp.add, totals)

    def condition(self, frames: Any, *, observed: Any = None) -> MultiscalePosterior:
        """The posterior given a clip of any size. It fills pixels that no frame shows, too."""
        if not is_concrete(frames, observed):
            raise InputError("the sweeps are planned from the gaps, so the clip cannot be traced")
        clip = self._observation(frames, observed)
        check_something_observed(clip)
        return MultiscalePosterior(self, clip)

    def extend(self, key: PRNGKeyArray, frames: Any, size: Size) -> Float[Array, "T H W C"]:
        """The clip, unchanged, in the middle of new video of this (width, height)."""
        return self.condition(surround(self._observation(frames, None), size)).sample(key)


@partial(jax.jit, static_argnames="noise")
def _show(model: MultiscaleTexture, key: PRNGKeyArray, noise: bool, field: Array, first: ArrayLike) -> Array:
    return finish(
        model.mean + drawing.shade(model, field), key, first, model.tree.noise_variance if noise else None
    )


def _check_parameters(model: MultiscaleTexture) -> None:
    check_shape("mean", model.mean, (1,), (3,))
    tree, channels = model.tree, len(model.mean)
    if not isinstance(tree, Tree) or not tree.levels:
        raise InputError("tree must be a Tree with at least one level; take it from a fitted model")
    above = 2 * tree.sides.shape[1]
    for depth, level, cases in zip(itertools.count(), tree.levels, [CASES, *[QUADRANTS] * len(tree.levels)]):
        n, k = model.orders[depth]
        check_shape(f"level {depth}'s descent", level.descent, (len(cases), n, above))
        check_shape(f"level {depth}'s innovation_factor", level.innovation_factor, (len(cases), n, k))
        if (level.dynamics is None) != (tree.levels[0].dynamics is None) or (level.dynamics and model.flow):
            raise InputError("either every level has dynamics and there is no flow, or no level has")
        for matrix in level.dynamics or ():
            check_shape(f"level {depth}'s dynamics", matrix, (len(cases), k, k))
        above = n
    check_shape("tree.sides", tree.sides, (4, tree.sides.shape[1], model.orders[0][0]))
    check_shape("tree.loadings", tree.loadings, (above, LEAF, LEAF, channels))
    check_shape("tree.noise_variance", tree.noise_variance, (channels,))
    if model.flow is not None:
        check_shape("flow.colours", model.flow.colours, (channels, channels))
    if model.curve is not None:
        check_shape("curve.values", model.curve.values, (len(model.curve.values), channels))
