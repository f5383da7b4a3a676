"""`sample` and `stream`, for the families that render one autoregressive path."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_count, check_memory
from dtprob.core.tracing import check_key
from dtprob.models.shared.streaming import (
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

    def _check_single(self) -> None:
        """Refuse a batch of models, in the families that can hold one."""

    def sample(
        self: Any,
        key: PRNGKeyArray,
        num_frames: int,
        *,
        loop: bool = False,
        speed: float = 1,
        noise: bool | None = None,
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]: the first `num_frames` of `stream(key)`.

        Args:
            loop: draw a clip whose last frame leads into its first.
            speed: how many of the source's steps pass in each frame; 0.5 is slow motion.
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
        self._check_single()
        num_frames = check_count("num_frames", num_frames)
        check_memory(
            f"a draw of {num_frames} frames", 8 * num_frames * math.prod(self.frame_shape), "use stream()"
        )
        path_key, noise_key = jax.random.split(key)
        states = draw_states(path_key, self.dynamics, num_frames, check_speed(speed), loop)
        return _render_chunk(
            self, noise_key, noise, states if input_states is None else states + input_states, np.uint32(0)
        )

    def stream(
        self: Any,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool | None = None,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. The chunk size does not change the frames.

        With `period`, it repeats the loop `sample(key, period, loop=True)`.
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
        self._check_single()
        size = chunk_length(math.prod(self.frame_shape), chunk_size)
        speed = check_speed(speed)
        path_key, noise_key = jax.random.split(key)
        paths = state_chunks(path_key, self.dynamics, size, speed, period)
        show = partial(_render_chunk, self, noise_key, noise)
        if input_states is None:
            return show_stream(show, paths, size)
        # Inputs may be live, so no chunk is drawn ahead.
        chunks = enumerate(zip(input_states, paths, strict=False))
        return (
            show(forced + path[: len(forced)], np.uint32(number * size % 2**32))
            for number, (forced, path) in chunks
        )


@partial(jax.jit, static_argnames="noise")
def _render_chunk(
    model: Any, key: PRNGKeyArray, noise: bool | None, states: Array, first: ArrayLike
) -> Array:
    """Turn (T, n) states into finished frames. `first` is the index of the first of them in the stream."""
    return finish(model.render(states), key, first, model.noise_variance, noise, model.is_core)
