"""`PeriodicTexture`: its parameters, its NumPyro program, and the methods that users call."""

import math
from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count, check_memory
from dtprob.core.errors import InputError, notify
from dtprob.core.frames import Clips, Frames, check_layout, describe
from dtprob.core.tracing import broadcast_map, check_key, is_concrete
from dtprob.inference.cycles.offsets import frame_at
from dtprob.inference.cycles.phase import SHORTEST_PERIOD
from dtprob.inference.cycles.spline import Spline, evaluate
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.playback import draw_loop, draw_path, reverse_each, stream_path
from dtprob.inference.linalg import precise
from dtprob.models.periodic.fitting import METHODS, fit_parts, side_by_side
from dtprob.models.periodic.morph import Morph, flow_shape, morph_frames
from dtprob.models.shared.components import check_order
from dtprob.models.shared.conditioning import derived_site
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import complete_clips
from dtprob.models.shared.pytree import STATIC, check_shape, check_stable, pytree, settle_fields
from dtprob.models.shared.sites import PATH_SITES, path_sites, video_site
from dtprob.models.shared.streaming import check_speed, chunk_length, finish, round_and_round, show_stream

# A loop holds whole cycles. A notice is given if that changes the tempo by more than this share.
TEMPO_TOLERANCE = 0.15


@pytree
class PeriodicTexture:
    """Motion that repeats, though never exactly (Campbell, Dalton, Gibson and Thomas, 2002).

        phase_t = phase_{t-1} + rate exp(s_t)          s, the speed signature, is AR(2)
        x_t     = spline(phase_t) + frame(phase_t) o_t     o, the offset signature, is AR(2)

    x is a point in the eigenspace of the source's frames. The paper shows it as mean + C x. By
    default the source frames closest to it are moved into place instead, which leaves no ghosts.
    """

    spline: Spline
    frame: Float[Array, "G n m"]
    """The directions of the offset, at G even steps of phase."""
    rate: Float[Array, ""]
    """Cycles in each frame. It is negative once the model is reversed."""
    speed_dynamics: Dynamics
    offset_dynamics: Dynamics
    mean: Float[Array, "H W C"] | None = None
    loadings: Float[Array, "n H W C"] | None = None
    noise_variance: Float[Array, "..."] = NOISE_FLOOR  # type: ignore[assignment]
    morph: Morph | None = field(default=None, kw_only=True)
    """In place of `mean` and `loadings`."""
    signature: Float[Array, "T n"] | None = field(default=None, kw_only=True)
    """The source's own path, for plots."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        settle_fields(self, "frame", "rate", "mean", "loadings", "noise_variance")
        _check_parameters(self)

    @classmethod
    def fit(
        cls,
        frames: Clips,
        *,
        state_dim: int | None = None,
        energy: float | None = None,
        period: float | None = None,
        method: str = "morph",
        fps: float | None = None,
    ) -> Self:
        """Learn from a clip, or a list of clips, of two cycles or more.

        Args:
            state_dim, energy: the size of the eigenspace, or its share of the variance. By default 20.
            period: roughly how many frames a cycle takes. By default it is found.
            method: "morph", or "paper" for linear pictures.
        """
        clips = complete_clips(frames, "a periodic fit")
        check_choice("method", method, METHODS)
        if (shortest := min(map(len, clips))) < 2 * SHORTEST_PERIOD:
            raise InputError(f"a clip of {shortest} frames holds under two cycles; give a longer one")
        check_order(clips, state_dim, energy, min(sum(map(len, clips)) - 1, clips[0][0].size), method)
        if method == "paper" and 1 in (state_dim, clips[0][0].size):
            raise InputError("an offset across the spline needs 2 states or more; raise `state_dim`")
        return cls(**fit_parts(clips, method, state_dim, energy, period), fps=fps, method=method)

    @property
    def period(self) -> float:
        """The mean length of a cycle, in frames."""
        return 1 / abs(float(self.rate))

    @property
    def state_dim(self) -> int:
        return self.frame.shape[-2]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (self.mean if self.morph is None else self.morph.frames).shape[-3:]  # type: ignore[union-attr]

    @property
    def dynamics(self) -> Dynamics:
        """The dynamics of the two signatures together: s, then o."""
        return side_by_side(self.speed_dynamics, self.offset_dynamics)

    def __repr__(self) -> str:
        period = f", period={self.period:.4g}" if is_concrete(self.rate) and not self.rate.ndim else ""
        return f"PeriodicTexture({describe(self.frame_shape)}, state_dim={self.state_dim}{period})"

    @precise
    def _states(self, phases: Float[Array, "T"], offsets: Float[Array, "T m"]) -> Float[Array, "T n"]:
        return evaluate(self.spline, phases) + jnp.einsum("tnm,tm->tn", frame_at(self.frame, phases), offsets)

    @jax.jit
    @precise
    def _render(self, phases: Float[Array, "T"], offsets: Float[Array, "T m"]) -> Float[Array, "T H W C"]:
        if self.morph is not None:
            return morph_frames(self.morph, phases, offsets)
        return self.mean + jnp.tensordot(self._states(phases, offsets), self.loadings, 1)  # type: ignore

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """The generative model in NumPyro.

        "first_phase" is uniform. "start" and "innovations" are standard normal, and drive both
        signatures. "phases", (T,), and "states", (T, n), are deterministic.
        """
        first = numpyro.sample("first_phase", dist.Uniform())
        signatures = path_sites(self.dynamics, check_count("num_frames", num_frames))
        sources, offsets = ("first_phase", *PATH_SITES), signatures[..., 1:]
        phases = broadcast_map(_advance, (first, self.rate * jnp.exp(signatures[..., 0])), (0, 1))
        phases = derived_site("phases", phases, sources)
        derived_site("states", broadcast_map(self._states, (phases, offsets), (1, 2)), sources)
        return video_site(broadcast_map(self._render, (phases, offsets), (1, 2)), self.noise_variance, obs)

    def sample(
        self, key: PRNGKeyArray, num_frames: int, *, loop: bool = False, speed: float = 1, noise: bool = False
    ) -> Float[Array, "T H W C"]:
        """New frames in [0, 1]: the first `num_frames` of `stream(key)`. A loop holds whole cycles."""
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        check_memory(
            f"a draw of {num_frames} frames", 8 * num_frames * math.prod(self.frame_shape), "use stream()"
        )
        path_key, noise_key = jax.random.split(key)
        return _show(
            self, noise_key, noise, _route(self, path_key, num_frames, check_speed(speed), loop), np.uint32(0)
        )

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool = False,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Endless new video in constant memory. With `period`, a loop of that many frames repeats."""
        check_key(key)
        chunk, speed = chunk_length(math.prod(self.frame_shape), chunk_size), check_speed(speed)
        path_key, noise_key = jax.random.split(key)
        if period is None:
            routes = _routes(self, path_key, chunk, speed)
        else:
            routes = round_and_round(
                _route(self, path_key, check_count("period", period), speed, True), chunk
            )
        return show_stream(partial(_show, self, noise_key, noise), routes, chunk)

    def reversed(self) -> Self:
        """The same texture with time running backwards."""
        speed, offset = reverse_each(self.speed_dynamics), reverse_each(self.offset_dynamics)
        return replace(self, rate=-self.rate, speed_dynamics=speed, offset_dynamics=offset)


@jax.jit
def _advance(phase: ArrayLike, steps: Float[Array, "T"]) -> Float[Array, "T"]:
    """Wrapping at each step keeps a phase as precise after an hour as at the start."""
    return jax.lax.scan(lambda phase, step: ((phase + step) % 1,) * 2, phase, steps)[1]


def _route(model: PeriodicTexture, key: PRNGKeyArray, count: int, speed: float, loop: bool) -> Array:
    """Each frame's phase, then its offset."""
    phase_key, path_key = jax.random.split(key)
    signatures = (draw_loop if loop else draw_path)(path_key, model.dynamics, count, speed)
    steps = jnp.exp(signatures[:, 0])
    if loop and speed:
        natural = speed * count * jnp.abs(model.rate)
        cycles = jnp.maximum(jnp.round(natural), 1)
        if is_concrete(cycles) and abs(cycles / natural - 1) > TEMPO_TOLERANCE:
            notify(
                f"a loop holds whole cycles, so this one runs at {cycles / natural:.2f} times the tempo; "
                f"{cycles * model.period / speed:.0f} frames would keep it"
            )
        steps *= jnp.sign(model.rate) * cycles / steps.sum()
    else:
        steps *= speed * model.rate
    return signatures.at[:, 0].set(_advance(jax.random.uniform(phase_key), steps))


def _routes(model: PeriodicTexture, key: PRNGKeyArray, chunk: int, speed: float) -> Iterator[Any]:
    phase_key, path_key = jax.random.split(key)
    phase = jax.random.uniform(phase_key)
    for signatures in stream_path(path_key, model.dynamics, chunk, speed):
        phases = _advance(phase, speed * model.rate * jnp.exp(signatures[:, 0]))
        yield np.column_stack([phases, signatures[:, 1:]])
        phase = phases[-1]


@partial(jax.jit, static_argnames="noise")
def _show(model: PeriodicTexture, key: PRNGKeyArray, noise: bool, route: Array, first: ArrayLike) -> Array:
    return finish(model._render(route[:, 0], route[:, 1:]), key, first, model.noise_variance, noise)


def _check_parameters(model: PeriodicTexture) -> None:
    linear = model.mean is not None and model.loadings is not None
    if model.frame.ndim != 3 or linear == (model.morph is not None):
        raise InputError(
            "a PeriodicTexture needs a frame of (G, n, m), and either mean and loadings or a morph"
        )
    _, n, m = model.frame.shape
    check_shape("spline.coefficients", model.spline.coefficients, (4, len(model.spline.knots), n))
    check_shape("spline.knots", model.spline.knots, (model.spline.knots.size,))
    if model.signature is not None:
        check_shape("signature", model.signature, (*model.signature.shape[:1], n))
    check_shape("rate", model.rate, ())
    check_shape("noise_variance", model.noise_variance, (), model.frame_shape)
    for name, size in (("speed_dynamics", 1), ("offset_dynamics", m)):
        transition, factor = getattr(model, name)
        check_shape(f"{name}.transition", transition, (size, 2 * size))
        check_shape(f"{name}.process_factor", factor, (size, factor.shape[-1]))
        check_stable(transition, model.noise_variance)
    if model.morph is not None:
        check_layout(model.morph.frames.shape, model.morph.frames.dtype, "morph.frames")
        count, partners = model.morph.partners.shape
        check_shape("morph.frames", model.morph.frames, (count, *model.frame_shape))
        for name, shape in (("phases", (count,)), ("steps", (count, 2)), ("presence", (count,))):
            check_shape(f"morph.{name}", getattr(model.morph, name), shape)
        check_shape("morph.offsets", model.morph.offsets, (count, m))
        check_shape(
            "morph.flows", model.morph.flows, (count, 2 + partners, *flow_shape(model.frame_shape), 2)
        )
    else:
        check_shape("loadings", model.loadings, (n, *model.frame_shape))
