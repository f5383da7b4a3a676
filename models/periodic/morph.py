"""The default renderer of a periodic texture, which warps source frames to make sharp new ones.

A weighted sum of pictures of a ball in several places shows several faint balls. So the picture for a phase
and an offset is made by *moving* the pixels of the closest source frames. They move along their optical flow
to the frames around them: the previous and the next frame, and the *partners*, which are the frames at the
same phase in other cycles.

A *phase* is a position in the cycle, from 0 to 1, and *progress* is the phase with its whole cycles counted.
An *offset* is m numbers that say how a frame's cycle differs from the mean cycle, such as by a wider swing.
A frame has M partners, and its flows are stored on a grid of h x w points.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from dtprob.core.frames import full_scale
from dtprob.core.tracing import float_type
from dtprob.inference.cycles.phase import AnyArray, wrap_phase
from dtprob.inference.linalg import at_full_precision
from dtprob.models.shared.observations import joined
from dtprob.models.shared.pytree import on_device
from dtprob.transforms.optical_flow import optical_flow
from dtprob.transforms.warps import grid_shape, push, rescale

# The most partners that a frame has.
MOST_PARTNERS = 3
# Flow is measured on a grid of at most this many points on a side, and stored on one of at most half as many.
FLOW_GRID = 128
# A source frame's weight fades in and out over this many cycles at the ends of its clip.
FADE_CYCLES = 1 / 3
# A source frame's log weight is -|offset difference|^2 / sqrt(OFFSET_SOFTNESS m). The spread of such squares
# grows as sqrt(m). A larger number lets frames with more distant offsets count.
OFFSET_SOFTNESS = 4
# Those weights average the frames' positions. To cross-fade the two best warped frames they are raised to
# this power, so that one of the two nearly always dominates, and the picture stays sharp.
BLEND_EXPONENT = 8
# A second picture is not rendered unless its share of the blend is above this.
LEAST_BLEND = 1e-3
# The log weight of a source frame that does not cover the phase to be shown is at most this.
OUT_OF_PHASE_SCORE = -1e4
# When rendering, the interval of phase that a frame covers is widened by this factor, to allow for rounding.
COVERAGE_SLACK = 1.001
# This prevents a division by zero when the three best frames have equal weights.
TINY_WEIGHT = 1e-9


class Morph(NamedTuple):
    """The T source frames, with their positions in the cycle and the optical flow between them."""

    frames: Shaped[Array, "T H W C"]
    """The source, in the type that it came in."""
    phases: Float[Array, "T"]
    steps: Float[Array, "T 2"]
    """The advance in phase from the previous frame, and to the next frame."""
    offsets: Float[Array, "T m"]
    """Each frame's offset from the mean cycle, in coordinates of unit variance."""
    presence: Float[Array, "T"]
    """A factor on each frame's weight, which rises from near 0 at either end of a clip to 1. Without it, the
    picture would jump at the phase at which a clip starts or stops."""
    partners: Int[Array, "T M"]
    """The indices of each frame's partners, padded with the frame's own index."""
    flows: Float[Array, "T 2+M h w 2"]
    """The optical flow to the previous frame, to the next frame, and to each partner."""


def fit_morph(clips: Sequence[np.ndarray], progress: Sequence[np.ndarray], offsets: np.ndarray) -> Morph:
    """Build the renderer from the clips, each clip's progress in cycles, and the (T, m) offsets.

    It computes O(T) optical flows on a small grid.
    """
    frames, phases = joined(clips), np.concatenate(progress) % 1
    steps = np.concatenate([_steps_around(part) for part in progress])
    cycles_from_end = np.concatenate([np.minimum(part - part[0], part[-1] - part) for part in progress])
    # Adding half a step keeps the first and the last frame's weights above zero.
    fade = ((cycles_from_end + steps.mean(1) / 2) / FADE_CYCLES).clip(0, 1)
    presence = np.sin(np.pi / 2 * fade) ** 2
    partners = _find_partners(phases, steps, offsets)
    flow_targets = np.hstack([_neighbours_in_time(clips), partners])

    source = jax.device_put(frames)
    per_frame = on_device((phases, steps, offsets, presence, partners.astype(np.int32)))
    return Morph._make([source, *per_frame, _flows(source, flow_targets)])


def _steps_around(progress: Float[np.ndarray, "T"]) -> Float[np.ndarray, "T 2"]:
    """Return the advance in phase into and out of each frame of a clip. An end repeats its only step."""
    indices = np.arange(len(progress))[:, None] + [-1, 0]
    return np.diff(progress)[indices.clip(0, len(progress) - 2)]


def _find_partners(
    phases: Float[np.ndarray, "T"], steps: Float[np.ndarray, "T 2"], offsets: Float[np.ndarray, "T m"]
) -> Int[np.ndarray, "T M"]:
    """Choose each frame's partners: of the other frames that cover its phase, those closest in offset."""
    indices = np.arange(len(phases))
    same_phase = _covers(steps, wrap_phase(phases[:, None] - phases)) & (indices[:, None] != indices)
    distances = np.where(same_phase, np.sum((offsets[:, None] - offsets) ** 2, -1), np.inf)
    num_partners = max(1, min(MOST_PARTNERS, same_phase.sum(1).max()))
    closest = np.argsort(distances, axis=1)[:, :num_partners]
    return np.where(np.take_along_axis(same_phase, closest, 1), closest, indices[:, None])


def _neighbours_in_time(clips: Sequence[np.ndarray]) -> Int[np.ndarray, "T 2"]:
    """Return the indices of each frame's previous and next frame, or its own at an end of its clip."""
    clip_of = np.repeat(np.arange(len(clips)), [len(clip) for clip in clips])
    indices = np.arange(len(clip_of))
    around = (indices[:, None] + [-1, 1]).clip(0, len(indices) - 1)
    return np.where(clip_of[around] == clip_of[:, None], around, indices[:, None])


def _covers(steps: AnyArray, gaps: AnyArray) -> AnyArray:
    """Test whether each frame covers the phase that lies `gaps` after its own.

    A frame covers the phases that are closer to it than to the previous or the next frame.
    """
    return (gaps >= -steps[:, 0] / 2) & (gaps < steps[:, 1] / 2)


def _to_unit(frame: Array) -> Array:
    """Convert a frame of any type to floats in [0, 1], inside compiled code."""
    return frame.astype(float_type()) / full_scale(frame.dtype)


def flow_shape(frame_shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the size (h, w) of the grid on which the flows between frames of this shape are stored."""
    return grid_shape(grid_shape(frame_shape, FLOW_GRID), FLOW_GRID // 2)


@jax.jit
def _flows(frames: Array, targets: Int[Array, "T K"]) -> Float[Array, "T K h w 2"]:
    """Compute the optical flow from each frame to each of its K target frames."""
    shape = grid_shape(frames.shape[1:], FLOW_GRID)
    small = jax.lax.map(lambda frame: rescale(_to_unit(frame), shape), frames)

    def flow_between(pair: Array) -> Array:
        return rescale(optical_flow(small[pair[0]], small[pair[1]]), flow_shape(frames.shape[1:]))

    pairs = jnp.stack(jnp.broadcast_arrays(jnp.arange(len(frames))[:, None], targets), axis=-1)
    flows = jax.lax.map(flow_between, pairs.reshape(-1, 2))
    return flows.reshape(*targets.shape, *flows.shape[1:])


def morph_frames(
    morph: Morph, phases: Float[Array, "T"], offsets: Float[Array, "T m"]
) -> Float[Array, "T H W C"]:
    """Render a frame for each phase and offset."""
    return jax.lax.map(lambda point: _render_frame(morph, *point), (phases, offsets))


@at_full_precision
def _render_frame(morph: Morph, phase: Float[Array, ""], offset: Float[Array, "m"]) -> Float[Array, "H W C"]:
    """Render one frame from the one or two source frames that cover `phase` and are closest to `offset`."""
    gaps = wrap_phase(phase - morph.phases)  # how far `phase` is ahead of each frame, from -1/2 to 1/2 cycles
    distances = jnp.sum((offset - morph.offsets) ** 2, -1) / np.sqrt(OFFSET_SOFTNESS * len(offset))
    log_weights = jnp.log(morph.presence) - distances
    # Rounding can leave a phase that no frame covers, so the other frames are still ranked by their gaps.
    out_of_phase = OUT_OF_PHASE_SCORE * (1 + jnp.abs(gaps))
    is_covering = _covers(morph.steps * COVERAGE_SLACK, gaps)
    scores, best = jax.lax.top_k(jnp.where(is_covering, log_weights, out_of_phase), 3)

    # The third weight is subtracted from the other two. The second picture's share is then zero at the
    # moment when it changes places with the third, so that the change is not seen.
    weights = jax.nn.softmax(BLEND_EXPONENT * scores)
    second_share = (weights[1] - weights[2]) / (weights[0] + weights[1] - 2 * weights[2] + TINY_WEIGHT)
    warped = partial(_warp_source_frame, morph, log_weights, gaps)
    first = warped(best[0])
    return jax.lax.cond(
        second_share > LEAST_BLEND, lambda: first + second_share * (warped(best[1]) - first), lambda: first
    )


def _warp_source_frame(
    morph: Morph, log_weights: Float[Array, "T"], gaps: Float[Array, "T"], index: Int[Array, ""]
) -> Float[Array, "H W C"]:
    """Warp one source frame, so that everything is at its weighted mean position in it and its partners.

    That mean position belongs to the group's mean phase, which lies `frames_ahead` frames before the phase to
    be shown. So that multiple of the flow to the next frame is added, or to the previous one if negative.
    """
    group = jnp.append(index, morph.partners[index])
    is_not_padding = (group != index).at[0].set(True)
    weights = jax.nn.softmax(log_weights[group], where=is_not_padding)
    frames_ahead = weights @ (gaps[group] / morph.steps[group].mean(1))
    # These are in the order of `Morph.flows`. The frame's own weight goes with no displacement.
    flow_weights = jnp.concatenate([jnp.stack([-frames_ahead, frames_ahead]).clip(0), weights[1:]])
    displacement = jnp.tensordot(flow_weights, morph.flows[index], 1)
    return push(_to_unit(morph.frames[index]), displacement)  # a forward warp
