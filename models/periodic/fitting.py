"""Fitting a `PeriodicTexture`, after section 4.1 of Campbell et al. (2002).

The frames trace a path through the space of their principal components, which is far from Gaussian if the
motion repeats. A closed spline is therefore fitted along the path. What remains is each frame's speed along
the spline and its offset from it. These two series, the paper's "signatures", are close to Gaussian, and each
gets a second-order autoregression.

There are T frames and n components. A frame's "progress" is its position along the spline in cycles, counted
through its clip, and its "phase" is the progress modulo 1. An offset has m coordinates in a "moving frame":
m directions that turn with the phase.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.tree_util import Partial
from jaxtyping import Float

from dtprob.core.checks import check_memory, check_positive
from dtprob.core.errors import InputError, notify
from dtprob.inference.cycles.offsets import frame_at, normal_frame, slow_frame
from dtprob.inference.cycles.phase import (
    SHORTEST_PERIOD,
    find_period,
    middle_cycle,
    template_phases,
    track_progress,
)
from dtprob.inference.cycles.spline import Spline, evaluate_spline, fit_spline
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.subspace import order_for_energy
from dtprob.models.periodic.morph import fit_morph
from dtprob.models.shared.components import principal_components, regress_pixels
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER_CLIP_ADVICE
from dtprob.models.shared.observations import by_clip
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.pytree import on_device

# "paper" renders a weighted sum of the components, and its offsets span all directions across the spline.
# "morph" warps source frames, and keeps only a few slow offsets, which say how whole cycles differ.
METHODS = ("morph", "paper")
# The default number of principal components.
STATE_DIM = 20
# A clip is still if its first principal component has no more variance than this. NOISE_FLOOR is the variance
# of rounding to 8 bits.
STILL_VARIANCE = 1e-3 * NOISE_FLOOR
# The spline passes through the centres of a Gaussian mixture, which has at most the paper's number of them.
MOST_GAUSSIANS = 40
# A short clip gets fewer Gaussians, so that each has this many frames.
FRAMES_PER_GAUSSIAN = 3
# The least strength of motion that counts as periodic. It is about the path's autocorrelation at the period,
# so 1 is an exact repeat. Fire, water and traffic repeat by chance with a strength of up to about 0.3.
LEAST_STRENGTH = 0.4
# A fit needs two cycles. The limit is a little lower, in case the period is measured a little too long.
FEWEST_CYCLES = 1.95
# The alignment corrects a given period that is off by up to this share. A larger error gets a notice.
PERIOD_TOLERANCE = 0.25
# The phases and the spline are fitted to each other this many times.
ALIGNMENT_ROUNDS = 3
# The most offset coordinates that the "morph" method keeps.
MOST_SLOW_OFFSETS = 4
# The number of phases at which the moving frame of the offsets is tabulated.
NUM_FRAME_PHASES = 128
# Signatures are scaled to this root mean square before the Yule-Walker fit. That estimator adds a fixed
# ridge, which acts as white noise. The signatures are smooth, so at unit scale it would show as jitter.
SIGNATURE_RMS = 5
# The order of the signatures' autoregressions.
LAGS = 2
# Floors that prevent a division by zero: on a signature's root mean square, and on a component's standard
# deviation as a share of the first component's.
MIN_SIGNATURE_RMS = 1e-9
MIN_STD_SHARE = 1e-6
# For the memory check: a fit needs about this many times the bytes of its clips.
CLIP_COPIES = 3


def fit_fields(
    clips: list[np.ndarray], method: str, state_dim: int | None, energy: float | None, period: float | None
) -> dict[str, Any]:
    """Fit the model to checked clips, and return the fields of a `PeriodicTexture` by name."""
    check_memory("a periodic fit", CLIP_COPIES * sum(clip.nbytes for clip in clips), SMALLER_CLIP_ADVICE)
    states, stds = _leading_components(clips, state_dim, energy)
    paths = by_clip(states * stds, clips)
    spline, progress = _fit_spline_and_progress(paths, _checked_period(paths, period))

    phases = np.concatenate(progress) % 1
    # The first frame of a clip has no step of its own, so it repeats that of the second.
    steps = [np.diff(part, prepend=2 * part[0] - part[1]) for part in progress]
    rate = float(np.mean(np.concatenate(steps)))  # in cycles for each frame
    residuals = np.concatenate(paths) - evaluate_spline(spline, phases)
    if method == "paper":
        tangents = evaluate_spline(spline, np.arange(NUM_FRAME_PHASES) / NUM_FRAME_PHASES, slope=True)
        moving_frame = normal_frame(tangents)
        offsets = np.einsum("tnm,tn->tm", frame_at(jnp.asarray(moving_frame), jnp.asarray(phases)), residuals)
        # Regressing each pixel on the states gives the fields `mean`, `loadings` and `noise_variance`.
        renderer, _ = map_pixels(Partial(regress_pixels, states=jnp.asarray(states)), clips)
        # The regression is on states of unit variance, but the path has the components' own scale.
        renderer["loadings"] /= np.maximum(stds, MIN_STD_SHARE * stds[0])[:, None, None, None]
    else:
        # The differences of c cycles from their mean span at most c - 1 dimensions.
        num_cycles = round(len(phases) * rate)
        num_offsets = max(1, min(MOST_SLOW_OFFSETS, num_cycles - 1))
        moving_frame, offsets = slow_frame(
            by_clip(residuals, clips), phases, 1 / rate, num_offsets, NUM_FRAME_PHASES
        )
        renderer = {"morph": fit_morph(clips, progress, offsets), "noise_variance": NOISE_FLOOR}
    motion = {
        "spline": spline,
        "frame": moving_frame,
        "rate": rate,
        "signature": np.concatenate(paths),  # this field is the source's whole path, which is kept for plots
        "speed_dynamics": _fit_second_order([np.log(step / rate)[:, None] for step in steps]),
        "offset_dynamics": _fit_second_order(by_clip(offsets, clips)),
    }
    return on_device(renderer | motion)


def _leading_components(
    clips: Sequence[np.ndarray], state_dim: int | None, energy: float | None
) -> tuple[Float[np.ndarray, "T n"], Float[np.ndarray, "n"]]:
    """Return the frames' principal component scores at unit variance, and their true standard deviations.

    `energy` is the share of the variance to keep, if `state_dim` does not give the number of components.
    """
    (states, variances), _ = principal_components(
        clips, with_palette=False, state_dim=state_dim, energy=energy
    )
    # A closed curve needs two dimensions.
    n = state_dim or (STATE_DIM if energy is None else max(2, order_for_energy(variances, energy)))
    n = min(n, states.shape[1])
    states, stds = states[:, :n], np.sqrt(variances[:n])
    if not stds[0] ** 2 > STILL_VARIANCE:
        raise InputError("nothing in the clip moves, so it has no period; use `DynamicTexture`")
    return states, stds


def _checked_period(paths: Sequence[np.ndarray], period: float | None) -> float:
    """Return the given period, or else the measured one, after checking that the clips hold two cycles."""
    count = sum(map(len, paths))
    found, strength = find_period(paths)
    if period is None:
        period = found
        if strength < LEAST_STRENGTH:
            raise InputError(
                f"no period was found in these {count} frames: the motion does not repeat, or shows under "
                "two cycles; use a longer clip, a `crop` around what repeats, `period` or `DynamicTexture`"
            )
    elif check_positive("period", period) < SHORTEST_PERIOD:
        raise InputError(f"period must be at least {SHORTEST_PERIOD} frames, not {period:g}")
    if count < FEWEST_CYCLES * period or max(map(len, paths)) <= period:
        raise InputError(
            f"the period is {period:.4g} frames, so these {count} hold under two cycles; "
            f"give a clip of at least {np.ceil(2 * period):.0f} frames"
        )
    if strength >= LEAST_STRENGTH and abs(period / found - 1) > PERIOD_TOLERANCE:
        notify(
            f"the clip repeats best every {found:.4g} frames, far from the period {period:g} that was given"
        )
    return period


def _fit_spline_and_progress(paths: Sequence[np.ndarray], period: float) -> tuple[Spline, list[np.ndarray]]:
    """Fit the spline, and each path's progress along it in cycles.

    Each round aligns the paths to a template of one cycle, and fits a spline that becomes the next template.
    """
    points, template = np.concatenate(paths), middle_cycle(paths, period)
    # There is at most one Gaussian for each frame of a cycle, and at least as many as the shortest cycle has.
    num_gaussians = int(max(SHORTEST_PERIOD, min(MOST_GAUSSIANS, period, len(points) / FRAMES_PER_GAUSSIAN)))
    for _ in range(ALIGNMENT_ROUNDS):
        progress = [track_progress(path, template) for path in paths]
        spline = fit_spline(points, np.concatenate(progress), num_gaussians)
        template = evaluate_spline(spline, template_phases(period))
    return spline, progress


def _fit_second_order(sequences: Sequence[np.ndarray]) -> Dynamics:
    """Fit a zero-mean, second-order autoregression to (T, m) sequences whose columns may have any scale."""
    scale = np.sqrt(np.mean(np.concatenate(sequences) ** 2, 0)).clip(MIN_SIGNATURE_RMS) / SIGNATURE_RMS
    scaled = [sequence / scale for sequence in sequences]
    taper_frames = correlation_time(scaled)  # each sequence is faded in and out over this many frames
    transition, factor = yule_walker(scaled, LAGS, taper_frames)
    # Undo the scaling. With D = diag(scale), each lag's matrix A becomes D A D^-1, and the noise factor D B.
    transition = scale[:, None] * transition / np.tile(scale, LAGS)
    return Dynamics(transition, scale[:, None] * factor)  # type: ignore


def joint_dynamics(first: Dynamics, second: Dynamics) -> Dynamics:
    """Combine two independent second-order autoregressions into one, whose state stacks their states."""
    by_lag = zip(jnp.split(first.transition, LAGS, 1), jnp.split(second.transition, LAGS, 1), strict=True)
    return Dynamics(
        jnp.hstack([block_diag(*pair) for pair in by_lag]),
        block_diag(first.process_factor, second.process_factor),
    )
