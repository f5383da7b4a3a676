"""`PeriodicTexture`: its parameters, its NumPyro program, and the methods that users call.

A video is T frames of H x W pixels with C channels, and the "source" is the footage that the model was fitted
to. The field `frame` is no video frame, but a moving frame in the geometric sense: a basis that turns along
a curve.
"""

import math
from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtprob.core.checks import check_choice, check_count
from dtprob.core.errors import InputError, notify
from dtprob.core.frames import Clips, Frames, check_layout, describe
from dtprob.core.tracing import broadcast_map, check_key, is_concrete
from dtprob.inference.cycles.offsets import frame_at
from dtprob.inference.cycles.phase import SHORTEST_PERIOD
from dtprob.inference.cycles.spline import Spline, evaluate_spline
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.playback import draw_loop, draw_path, reverse_each, stream_path
from dtprob.inference.linalg import at_full_precision
from dtprob.models.periodic.fitting import LAGS, METHODS, fit_fields, joint_dynamics
from dtprob.models.periodic.morph import Morph, flow_shape, morph_frames
from dtprob.models.shared.components import check_state_dim
from dtprob.models.shared.conditioning import derived_site
from dtprob.models.shared.limits import NOISE_FLOOR
from dtprob.models.shared.observations import complete_clips
from dtprob.models.shared.pytree import (
    STATIC,
    check_shape,
    check_transition_and_noise,
    convert_fields_to_arrays,
    pytree,
)
from dtprob.models.shared.sites import PATH_SITES, path_sites, video_site
from dtprob.models.shared.streaming import (
    check_draw_memory,
    check_speed,
    chunk_length,
    finish,
    round_and_round,
    show_stream,
)

# A loop holds whole cycles. A notice is given if that changes the tempo by more than this share.
TEMPO_TOLERANCE = 0.15
# Each piece of the spline is a cubic, with this many coefficients in each dimension.
CUBIC_COEFFICIENTS = 4

Trajectory = Float[Array, "T 1+m"]
"""The motion of a draw: each frame's phase in the first column, and its m offset coordinates in the rest."""


@pytree
class PeriodicTexture:
    """A model of motion that repeats, though never exactly: section 4.1 of Campbell et al. (2002).

        phase_t = phase_{t-1} + rate exp(s_t)
        x_t     = spline(phase_t) + frame(phase_t) o_t

    The state x_t is a point in the space of the source's first n principal components. It travels round a
    closed spline, and the phase counts its cycles. The log speed s_t and the m-dimensional offset o_t are the
    paper's speed and offset "signatures". They follow independent second-order autoregressions.

    The paper renders a state as mean + C x_t, where C is the loadings. By default the closest source frames
    are warped into place instead, which avoids the ghosting of a weighted sum of pictures.
    """

    spline: Spline
    """The mean cycle, as a function of the phase."""
    frame: Float[Array, "G n m"]
    """The moving frame: the m directions of the offset, at G evenly spaced phases."""
    rate: Float[Array, ""]
    """The mean advance in phase, in cycles for each video frame. It is negative in a reversed model."""
    speed_dynamics: Dynamics
    """The autoregression of s."""
    offset_dynamics: Dynamics
    """The autoregression of o."""
    mean: Float[Array, "H W C"] | None = None
    loadings: Float[Array, "n H W C"] | None = None
    """C, as one picture for each principal component."""
    noise_variance: Float[Array, "..."] = NOISE_FLOOR  # type: ignore[assignment]
    """The variance of the pixel noise: one number, or (H, W, C). The default is that of 8-bit rounding."""
    morph: Morph | None = field(default=None, kw_only=True)
    """The source frames and their optical flow. A model has either this, or `mean` and `loadings`."""
    signature: Float[Array, "T n"] | None = field(default=None, kw_only=True)
    """The states x of the source's own frames, which are kept for plots. The paper calls such a path a
    signature too."""
    fps: float | None = field(default=None, kw_only=True, metadata=STATIC)
    method: str | None = field(default=None, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        convert_fields_to_arrays(self, "frame", "rate", "mean", "loadings", "noise_variance")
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
        """Fit the model to a clip, or to a list of clips, with at least two cycles in all.

        Args:
            state_dim: n, the number of principal components. The default is 20.
            energy: the share of the variance that the components should keep, in place of `state_dim`.
            period: roughly how many frames a cycle takes. By default it is measured.
            method: "morph" renders by warping source frames, and "paper" as mean + C x.
        """
        clips = complete_clips(frames, "a periodic fit")
        check_choice("method", method, METHODS)
        if (shortest := min(map(len, clips))) < 2 * SHORTEST_PERIOD:
            raise InputError(f"a clip of {shortest} frames holds under two cycles; give a longer one")
        frame_size = clips[0][0].size
        max_states = min(sum(map(len, clips)) - 1, frame_size)  # the rank that the centred frames can have
        check_state_dim(clips, state_dim, energy, max_states, method)
        if method == "paper" and (state_dim == 1 or frame_size == 1):
            raise InputError("an offset across the spline needs 2 states or more; raise `state_dim`")
        return cls(**fit_fields(clips, method, state_dim, energy, period), fps=fps, method=method)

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
        """The joint autoregression of the two signatures, whose state is s followed by o."""
        return joint_dynamics(self.speed_dynamics, self.offset_dynamics)

    def __repr__(self) -> str:
        period = f", period={self.period:.4g}" if is_concrete(self.rate) and not self.rate.ndim else ""
        return f"PeriodicTexture({describe(self.frame_shape)}, state_dim={self.state_dim}{period})"

    @at_full_precision
    def _states(self, phases: Float[Array, "T"], offsets: Float[Array, "T m"]) -> Float[Array, "T n"]:
        """Compute the states x from the phases and the offsets."""
        return evaluate_spline(self.spline, phases) + jnp.einsum(
            "tnm,tm->tn", frame_at(self.frame, phases), offsets
        )

    @jax.jit
    @at_full_precision
    def _render(self, phases: Float[Array, "T"], offsets: Float[Array, "T m"]) -> Float[Array, "T H W C"]:
        """Render the frames for these phases and offsets, without noise or clipping."""
        if self.morph is not None:
            return morph_frames(self.morph, phases, offsets)
        return self.mean + jnp.tensordot(self._states(phases, offsets), self.loadings, 1)  # type: ignore

    def program(self, num_frames: int, obs: Frames | None = None) -> Float[Array, "T H W C"]:
        """Run the generative model as a NumPyro program, and return the frames.

        The site "first_phase" is uniform. "start" and "innovations" are standard normal, and drive both
        signatures. "phases", of shape (T,), and "states", of shape (T, n), are deterministic. The frames are
        the site "video", which `obs` observes.
        """
        first_phase = numpyro.sample("first_phase", dist.Uniform())
        signatures = path_sites(self.dynamics, check_count("num_frames", num_frames))
        # `derived_site` records a deterministic site. Its errors name the sampled sites that it follows from.
        parent_sites = ("first_phase", *PATH_SITES)
        offsets = signatures[..., 1:]
        steps = self.rate * jnp.exp(signatures[..., 0])
        # `broadcast_map` maps over the axes of any plates. It takes the number of each argument's own axes.
        phases = broadcast_map(_accumulate_phases, (first_phase, steps), (0, 1))
        phases = derived_site("phases", phases, parent_sites)
        derived_site("states", broadcast_map(self._states, (phases, offsets), (1, 2)), parent_sites)
        return video_site(broadcast_map(self._render, (phases, offsets), (1, 2)), self.noise_variance, obs)

    def sample(
        self, key: PRNGKeyArray, num_frames: int, *, loop: bool = False, speed: float = 1, noise: bool = False
    ) -> Float[Array, "T H W C"]:
        """Draw new frames in [0, 1]. Without `loop`, they are the first `num_frames` of `stream(key)`.

        With `loop`, the tempo is adjusted so that the frames hold a whole number of cycles, and the last
        leads back into the first. `speed` multiplies the tempo, and `noise` adds the pixel noise.
        """
        check_key(key)
        num_frames = check_count("num_frames", num_frames)
        check_draw_memory(num_frames, math.prod(self.frame_shape))
        path_key, noise_key = jax.random.split(key)
        trajectory = _draw_trajectory(self, path_key, num_frames, check_speed(speed), loop)
        return _finished_frames(self, noise_key, noise, trajectory, first=np.uint32(0))

    def stream(
        self,
        key: PRNGKeyArray,
        *,
        chunk_size: int | None = None,
        period: int | None = None,
        speed: float = 1,
        noise: bool = False,
    ) -> Iterator[Float[Array, "chunk H W C"]]:
        """Return an endless iterator over chunks of new video, which runs in constant memory.

        With `period`, it repeats one loop of that many frames. The other options are those of `sample`.
        """
        check_key(key)
        chunk, speed = chunk_length(math.prod(self.frame_shape), chunk_size), check_speed(speed)
        path_key, noise_key = jax.random.split(key)
        if period is None:
            trajectories = _stream_trajectory(self, path_key, chunk, speed)
        else:
            loop = _draw_trajectory(self, path_key, check_count("period", period), speed, loop=True)
            trajectories = round_and_round(loop, chunk)  # repeats it for ever, `chunk` frames at a time
        # `show_stream` calls this function with each trajectory and the index of its first frame.
        return show_stream(partial(_finished_frames, self, noise_key, noise), trajectories, chunk)

    def reversed(self) -> Self:
        """Return the same texture with time running backwards."""
        speed, offset = reverse_each(self.speed_dynamics), reverse_each(self.offset_dynamics)
        return replace(self, rate=-self.rate, speed_dynamics=speed, offset_dynamics=offset)


@jax.jit
def _accumulate_phases(phase: ArrayLike, steps: Float[Array, "T"]) -> Float[Array, "T"]:
    """Add the steps to `phase` one at a time, and return the phase after each.

    Unlike a cumulative sum, wrapping at every step keeps the phase as precise after an hour as at the start.
    """

    def advance(before: ArrayLike, step: Array) -> tuple[ArrayLike, Array]:
        after = (before + step) % 1
        return after, after

    return jax.lax.scan(advance, phase, steps)[1]


def _draw_trajectory(
    model: PeriodicTexture, key: PRNGKeyArray, count: int, speed: float, loop: bool
) -> Trajectory:
    """Draw the phases and offsets of `count` frames. A loop's steps are scaled to add up to whole cycles."""
    phase_key, path_key = jax.random.split(key)
    signatures = (draw_loop if loop else draw_path)(path_key, model.dynamics, count, speed)
    steps = jnp.exp(signatures[:, 0])
    if loop and speed:  # at speed 0 the picture stands still, which is a loop already
        unrounded_cycles = speed * count * jnp.abs(model.rate)
        cycles = jnp.maximum(jnp.round(unrounded_cycles), 1)
        tempo = cycles / unrounded_cycles
        if is_concrete(cycles) and abs(tempo - 1) > TEMPO_TOLERANCE:
            notify(
                f"a loop holds whole cycles, so this one runs at {tempo:.2f} times the tempo; "
                f"{cycles * model.period / speed:.0f} frames would keep it"
            )
        steps *= jnp.sign(model.rate) * cycles / steps.sum()
    else:
        steps *= speed * model.rate
    # The phases take the place of the log speeds, beside the offsets.
    return signatures.at[:, 0].set(_accumulate_phases(jax.random.uniform(phase_key), steps))


def _stream_trajectory(
    model: PeriodicTexture, key: PRNGKeyArray, chunk: int, speed: float
) -> Iterator[np.ndarray]:
    """Yield one endless `Trajectory`, `chunk` frames at a time."""
    phase_key, path_key = jax.random.split(key)
    phase = jax.random.uniform(phase_key)
    for signatures in stream_path(path_key, model.dynamics, chunk, speed):
        phases = _accumulate_phases(phase, speed * model.rate * jnp.exp(signatures[:, 0]))
        yield np.column_stack([phases, signatures[:, 1:]])
        phase = phases[-1]


@partial(jax.jit, static_argnames="noise")
def _finished_frames(
    model: PeriodicTexture, key: PRNGKeyArray, noise: bool, trajectory: Trajectory, first: ArrayLike
) -> Float[Array, "T H W C"]:
    """Render a trajectory, add any noise, and clip to [0, 1].

    `first` is the index of its first frame in the stream. It keeps the noise the same for any chunk size.
    """
    frames = model._render(trajectory[:, 0], trajectory[:, 1:])
    return finish(frames, key, first, model.noise_variance, noise)


def _check_parameters(model: PeriodicTexture) -> None:
    """Check that the model has exactly one renderer, consistent shapes and stable dynamics."""
    has_loadings = model.mean is not None and model.loadings is not None
    if model.frame.ndim != 3 or has_loadings == (model.morph is not None):
        raise InputError(
            "a PeriodicTexture needs a frame of (G, n, m), and either mean and loadings or a morph"
        )
    _, n, m = model.frame.shape
    check_shape(
        "spline.coefficients", model.spline.coefficients, (CUBIC_COEFFICIENTS, len(model.spline.knots), n)
    )
    check_shape("spline.knots", model.spline.knots, (model.spline.knots.size,))
    if model.signature is not None:
        check_shape("signature", model.signature, (*model.signature.shape[:1], n))
    check_shape("rate", model.rate, ())
    check_shape("noise_variance", model.noise_variance, (), model.frame_shape)
    for name, size in (("speed_dynamics", 1), ("offset_dynamics", m)):
        transition, factor = getattr(model, name)
        check_shape(f"{name}.transition", transition, (size, LAGS * size))
        check_shape(f"{name}.process_factor", factor, (size, factor.shape[-1]))
        check_transition_and_noise(transition, model.noise_variance)
    if model.morph is not None:
        check_layout(model.morph.frames.shape, model.morph.frames.dtype, "morph.frames")
        count, num_partners = model.morph.partners.shape
        check_shape("morph.frames", model.morph.frames, (count, *model.frame_shape))
        # These have an entry for each source frame, and `Morph` describes them.
        for name, shape in (("phases", (count,)), ("steps", (count, 2)), ("presence", (count,))):
            check_shape(f"morph.{name}", getattr(model.morph, name), shape)
        check_shape("morph.offsets", model.morph.offsets, (count, m))
        # Each frame has a 2D flow to the previous frame, to the next, and to each of its partners,
        # which are the frames at the same phase in other cycles.
        check_shape(
            "morph.flows", model.morph.flows, (count, 2 + num_partners, *flow_shape(model.frame_shape), 2)
        )
    else:
        check_shape("loadings", model.loadings, (n, *model.frame_shape))
