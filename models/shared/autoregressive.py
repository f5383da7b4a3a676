"""`sample` and `stream`, for the models whose frames are rendered from one autoregression.

A *path* is a sequence of the autoregression's n states, as (T, n). Frames are (T, H, W, C). A model with
known *inputs*, such as wind, adds the states' response to them to a random, stationary path.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_count
from dtprob.core.tracing import check_key
from dtprob.models.shared.streaming import (
    FRAME_INDEX_RANGE,
    check_draw_memory,
    check_speed,
    chunk_length,
    draw_states,
    finish,
    show_stream,
    state_chunks,
)


class AutoregressiveTexture:
    """A base for models that have `dynamics`, `frame_shape`, `noise_variance` and `render(states)`."""

    is_core = False
    """Whether this is the plain Gaussian model that some subclasses return from `linear()`. Its draws have
    the pixel noise and are not clipped."""

    def _refuse_batch(self) -> None:
        """Raise an error if the parameters have batch axes, since a draw needs a single model.

        It does nothing here. Subclasses whose parameters can be batched override it.
        """

    def sample(
        self: Any,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        loop: bool = False,
        speed: float = 1,
        noise: bool | None = None,
    ) -> Float[Array, "T H W C"]:
        """Draw new frames in [0, 1]. They are the first `num_frames` of `stream(key)`.

        Args:
            loop: draw a clip whose last frame leads into its first.
            speed: how many frames of the fitted clip pass in each new frame; 0.5 is slow motion.
            noise: add the pixel noise. It would only show as grain, so by default it is left out.
                A model from `linear()` adds it by default, and does not clip.
        """
        return self._sample(key, num_frames, loop, speed, noise)

    def _sample(
        self: Any,
        key: PRNGKeyArray,
        num_frames: int,
        loop: bool,
        speed: float,
        noise: bool | None,
        input_states: Array | None = None,
    ) -> Float[Array, "T H W C"]:
        """Implement `sample`. `input_states`, (T, n), is the response to inputs, and is added to the path."""
        check_key(key)
        self._refuse_batch()
        num_frames = check_count("num_frames", num_frames)
        check_draw_memory(num_frames, math.prod(self.frame_shape))
        path_key, noise_key = jax.random.split(key)
        states = draw_states(path_key, self.dynamics, num_frames, check_speed(speed), loop)
        states = states if input_states is None else states + input_states
        first_index = np.uint32(0)
        return _render_chunk(self, noise_key, noise, states, first_index)

    def stream(
        self: Any,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Return an endless iterator over chunks of new video, which runs in constant memory.

        `chunk_size` is the number of frames in a chunk, and does not change the frames. With `period`, the
        stream repeats the loop `sample(key, period, loop=True)`. `speed` and `noise` are as in `sample`.
        """
        return self._stream(key, chunk_size, period, speed, noise)

    def _stream(
        self: Any,
        key: PRNGKeyArray,
        chunk_size: int | None,
        period: int | None,
        speed: float,
        noise: bool | None,
        input_states: Iterator[np.ndarray] | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Implement `stream`.

        `input_states` yields the states' response to inputs, in chunks that are added to the stationary path.
        The stream ends when they do.
        """
        check_key(key)
        self._refuse_batch()
        size = chunk_length(math.prod(self.frame_shape), chunk_size)
        speed = check_speed(speed)
        path_key, noise_key = jax.random.split(key)
        paths = state_chunks(path_key, self.dynamics, size, speed, period)
        render = partial(_render_chunk, self, noise_key, noise)
        if input_states is None:
            return show_stream(render, paths, size)
        # `show_stream` works one chunk ahead. Inputs may arrive in real time, so here no chunk is drawn
        # before it is asked for. Their last chunk may be short.
        chunks = enumerate(zip(input_states, paths, strict=False))
        return (
            render(response + path[: len(response)], np.uint32(number * size % FRAME_INDEX_RANGE))
            for number, (response, path) in chunks
        )


@partial(jax.jit, static_argnames="noise")
def _render_chunk(
    model: Any, key: PRNGKeyArray, noise: bool | None, states: Array, first: ArrayLike
) -> Array:
    """Render (T, n) states, add any noise, and clip. `first` is the first frame's index in its stream."""
    return finish(model.render(states), key, first, model.noise_variance, noise, model.is_core)
