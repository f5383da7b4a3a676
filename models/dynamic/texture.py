"""`DynamicTexture`: its parameters, its NumPyro program, and draws from it."""

import itertools
from collections.abc import Iterator
from dataclasses import field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.checks import check_choice, check_count, check_memory, check_positive
from dtprob.errors import InputError
from dtprob.frames import as_clips, describe
from dtprob.inference.dynamics import Dynamics, simulate, spectral_radius, stationary_history
from dtprob.inference.linalg import precise
from dtprob.models.dynamic.closed_form import ESTIMATORS, NOISE_FLOOR, fit_closed_form
from dtprob.models.dynamic.nearest import SourceFrames, nearest_frames
from dtprob.models.pytree import STATIC, as_parameter, check_key, check_shape, is_concrete, pytree
from dtprob.models.sites import video_site, white_noise_site
from dtprob.models.streaming import chunk_length, one_ahead
from dtprob.transforms.leveller import Leveller, apply_leveller
from dtprob.transforms.palette import Palette, apply_palette


@pytree
class DynamicTexture:
    """A linear dynamical system whose output is a video.

        x_t = A_1 x_{t-1} + ... + A_p x_{t-p} + B v_t      v_t ~ N(0, I)
        y_t = mean + C x_t + w_t                           w_t ~ N(0, diag(r))

    The states start from their stationary law. A fitted model also passes `mean + C x_t` through a
    leveller and a palette, which hold it to the source's contrast and colours; see `render`.
    """

    mean: Float[Array, "H W C"]
    loadings: Float[Array, "n H W C"]
    """C, as one picture per state."""
    transition: Float[Array, "n pn"]
    """[A_1 ... A_p], side by side. It must be stable."""
    process_factor: Float[Array, "n k"]
    """B."""
    noise_variance: Float[Array, "..."] = NOISE_FLOOR  # type: ignore[assignment]
    """r: one number, or one for each value of a frame."""
    leveller: Leveller | None = field(default=None, kw_only=True)
    palette: Palette | None = field(default=None, kw_only=True)
    source: SourceFrames | None = field(default=None, kw_only=True)
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    """The frame rate of the source, if it is known."""
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)
    """How the model was fitted."""

    def __post_init__(self) -> None:
        for name in ("mean", "loadings", "transition", "process_factor", "noise_variance"):
            object.__setattr__(self, name, as_parameter(name, getattr(self, name)))
        if self.fps is not None:
            object.__setattr__(self, "fps", check_positive("fps", self.fps))
        _check_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Any,
        *,
        state_dim: int | None = None,
        energy: float | None = None,
        lags: int = 1,
        method: str = "yule-walker",
        linear: bool = False,
        nearest: bool = False,
        fps: float | None = None,
    ) -> Self:
        """Learn from a clip, or from a list of clips of one frame size.

        Args:
            frames: (T, H, W) or (T, H, W, C), as uint8, uint16 or floats in [0, 1].
            state_dim: n. By default `energy` sets it.
            energy: the share of the variance that the states keep; 0.99 by default.
            lags: p. 2 gives the video texture of Campbell et al. (2002).
            method: "yule-walker" or "least-squares".
            linear: leave out the leveller and the palette, so that the frames are Gaussian.
            nearest: keep the source, and show its closest frame in place of each new one.
            fps: the frame rate, kept for whoever writes the draws to a file.
        """
        check_choice("method", method, ESTIMATORS)
        fields = fit_closed_form(
            as_clips(frames),
            state_dim=state_dim,
            energy=energy,
            lags=check_count("lags", lags),
            method=method,
            linear=linear,
            nearest=nearest,
        )
        return cls(**fields, fps=fps, method=method)

    @property
    def state_dim(self) -> int:
        return self.transition.shape[-2]

    @property
    def lags(self) -> int:
        return self.transition.shape[-1] // self.state_dim

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-3:]

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.process_factor)

    def __repr__(self) -> str:
        return f"DynamicTexture({describe(self.frame_shape)}, state_dim={self.state_dim}, lags={self.lags})"

    @jax.jit
    @precise
    def render(self, states: Float[Array, "T n"]) -> Float[Array, "T H W C"]:
        """The frames that these states show, without noise and not yet clipped. O(T n N)."""
        if self.source is not None:
            return nearest_frames(self.source, states)
        if self.leveller is not None:
            states = apply_leveller(self.leveller, states)
        frames = self.mean + jnp.tensordot(states, self.loadings, 1)
        return frames if self.palette is None else apply_palette(self.palette, frames)

    def program(self, num_frames: int, obs: ArrayLike | None = None) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro.

        Its latent sites are standard normal: "start", (p n,), sets the states before the first
        frame, and "innovations", (T, k), are the v_t. Their density exists even when B B' is
        singular. "states", (T, n), is deterministic, and "video" is `render(states)` plus noise.
        """
        num_frames = check_count("num_frames", num_frames)
        start = white_noise_site("start", self.transition.shape[1:])
        innovations = white_noise_site("innovations", (num_frames, self.process_factor.shape[1]))
        states = numpyro.deterministic("states", _states(self._dynamics, start, innovations))
        return video_site(dist.Normal(self.render(states), jnp.sqrt(self.noise_variance)).to_event(4), obs)

    def sample(self, key: PRNGKeyArray, num_frames: int, *, noise: bool = False) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]: the first `num_frames` of `stream(key)`.

        The pixel noise w_t would only show as grain, so it is left out unless `noise` is set.
        """
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        check_memory(f"a draw of {num_frames} frames", 2 * num_frames * self.mean.nbytes, "use stream()")
        return _advance(self, key, _begin(self._dynamics, key), np.uint32(0), num_frames, noise)[1]

    def stream(
        self, key: PRNGKeyArray, *, chunk_size: int | None = None, noise: bool = False
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. The chunk size does not change the frames."""
        check_key(key)
        size = chunk_length(self.mean.size, chunk_size)

        def chunks() -> Iterator[Array]:
            history = _begin(self._dynamics, key)
            for first in itertools.count(0, size):
                history, frames = _advance(self, key, history, np.uint32(first % 2**32), size, noise)
                yield frames

        return one_ahead(chunks())


@jax.jit
def _states(dynamics: Dynamics, start: Array, innovations: Array) -> Float[Array, "T n"]:
    return simulate(dynamics, stationary_history(dynamics, start), innovations)[1]


@jax.jit
def _begin(dynamics: Dynamics, key: PRNGKeyArray) -> Float[Array, "pn"]:
    transition = dynamics.transition
    white = jax.random.normal(jax.random.split(key, 3)[0], transition.shape[1:], transition.dtype)
    return stationary_history(dynamics, white)


@partial(jax.jit, static_argnames=("count", "noise"))
def _advance(
    model: DynamicTexture, key: PRNGKeyArray, history: Array, first: ArrayLike, count: int, noise: bool
) -> tuple[Float[Array, "pn"], Float[Array, "count H W C"]]:
    """Frames `first` to `first + count`. Each frame's randomness depends on its number alone."""
    _, innovation_key, noise_key = jax.random.split(key, 3)

    def white(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        numbers = first + jnp.arange(count, dtype=jnp.uint32)
        return jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape, history.dtype))(
            numbers
        )

    history, states = simulate(
        model._dynamics, history, white(innovation_key, model.process_factor.shape[1:])
    )
    frames = model.render(states)
    if noise:
        frames += jnp.sqrt(model.noise_variance) * white(noise_key, model.frame_shape)
    return history, jnp.clip(frames, 0, 1)


def _check_parameters(model: DynamicTexture) -> None:
    frame, transition = model.mean.shape, model.transition.shape
    if len(frame) != 3 or frame[2] not in (1, 3) or 0 in frame:
        raise InputError(f"mean has shape {frame}, but needs (H, W, C) with 1 or 3 channels")
    if len(transition) != 2 or 0 in transition or transition[1] % transition[0]:
        raise InputError(f"transition has shape {transition}, but needs (n, n), or (n, p * n) for p lags")
    n = model.state_dim
    check_shape("loadings", model.loadings, (n, *frame))
    check_shape("process_factor", model.process_factor, (n, *(model.process_factor.shape[1:2] or (n,))))
    check_shape("noise_variance", model.noise_variance, (), frame)
    if model.leveller is not None:
        check_shape("leveller.weights", model.leveller.weights, (n,))
    if model.palette is not None:
        check_shape("palette.centre", model.palette.centre, frame)
    if model.source is not None:
        check_shape("source.frames", model.source.frames, (len(model.source.states), *frame))
    if is_concrete(model.noise_variance) and not np.asarray(model.noise_variance).min() > 0:
        raise InputError("noise_variance must be above 0")
    if is_concrete(model.transition):
        finite = np.isfinite(model.transition).all()
        if (radius := spectral_radius(model.transition) if finite else np.nan) >= 1 or not finite:
            raise InputError(
                f"transition has spectral radius {radius:.6g}; a stationary law needs it below 1"
            )
