"""From clips to the parameters of a `PeriodicTexture`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.tree_util import Partial

from dtprob.core.checks import check_memory, check_positive
from dtprob.core.errors import InputError, notify
from dtprob.inference.cycles.offsets import frame_at, normal_frame, slow_frame
from dtprob.inference.cycles.phase import SHORTEST_PERIOD, find_period, one_cycle, places, track
from dtprob.inference.cycles.spline import Spline, evaluate, fit_spline
from dtprob.inference.lds.autoregression import correlation_time, yule_walker
from dtprob.inference.lds.dynamics import Dynamics
from dtprob.inference.lds.subspace import order_for_energy
from dtprob.models.periodic.morph import fit_morph
from dtprob.models.shared.components import principal_components, regress_pixels
from dtprob.models.shared.limits import NOISE_FLOOR, SMALLER
from dtprob.models.shared.observations import by_clip
from dtprob.models.shared.pixels import map_pixels
from dtprob.models.shared.pytree import on_device

METHODS = ("morph", "paper")
STATE_DIM = 20
# The paper's number of Gaussians, and the fewest frames that each should have.
COMPONENTS = 40
FRAMES_PER_COMPONENT = 3
# Fire, water and traffic repeat by chance with a strength of up to about 0.3.
LEAST_STRENGTH = 0.4
# A period that is measured a little long should not turn two whole cycles into an error.
FEWEST_CYCLES = 1.95
# A period that is off by up to this share is corrected as the phases are tracked.
ROUGHLY = 0.25
# The spline and the phases are fitted to each other this many times.
ROUNDS = 3
SLOW_OFFSETS = 4
FRAME_PLACES = 128
# Smooth signatures are enlarged by this much for the estimator, whose ridge would show as jitter.
MAGNIFICATION = 5


def fit_parts(
    clips: list[np.ndarray], method: str, state_dim: int | None, energy: float | None, period: float | None
) -> dict[str, Any]:
    check_memory("a periodic fit", 3 * sum(clip.nbytes for clip in clips), SMALLER)
    states, variances = principal_components(clips, False, state_dim, energy)[0]
    n = state_dim or (STATE_DIM if energy is None else max(2, order_for_energy(variances, energy)))
    n = min(n, states.shape[1])
    states, deviations = states[:, :n], np.sqrt(variances[:n])
    if not deviations[0] ** 2 > 1e-3 * NOISE_FLOOR:
        raise InputError("nothing in the clip moves, so it has no period; use `DynamicTexture`")
    paths = by_clip(states * deviations, clips)
    spline, progress = _align(paths, _checked_period(paths, period))

    phases, steps = np.concatenate(progress) % 1, [np.diff(p, prepend=2 * p[0] - p[1]) for p in progress]
    rate = float(np.mean(np.concatenate(steps)))
    strays = np.concatenate(paths) - evaluate(spline, phases)
    if method == "paper":
        frame = normal_frame(evaluate(spline, np.arange(FRAME_PLACES) / FRAME_PLACES, slope=True))
        offsets = np.einsum("tnm,tn->tm", frame_at(jnp.asarray(frame), jnp.asarray(phases)), strays)
        fields = map_pixels(Partial(regress_pixels, states=jnp.asarray(states)), clips)[0]
        fields["loadings"] /= np.maximum(deviations, 1e-6 * deviations[0])[:, None, None, None]
    else:
        count = max(1, min(SLOW_OFFSETS, round(len(phases) * rate) - 1))
        frame, offsets = slow_frame(by_clip(strays, clips), phases, 1 / rate, count, FRAME_PLACES)
        fields = {"morph": fit_morph(clips, progress, offsets), "noise_variance": NOISE_FLOOR}
    return on_device(
        fields
        | {"spline": spline, "frame": frame, "rate": rate, "signature": np.concatenate(paths)}
        | {"speed_dynamics": _second_order([np.log(step / rate)[:, None] for step in steps])}
        | {"offset_dynamics": _second_order(by_clip(offsets, clips))}
    )


def _checked_period(paths: Sequence[np.ndarray], period: float | None) -> float:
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
    if strength >= LEAST_STRENGTH and abs(period / found - 1) > ROUGHLY:
        notify(
            f"the clip repeats best every {found:.4g} frames, far from the period {period:g} that was given"
        )
    return period


def _align(paths: Sequence[np.ndarray], period: float) -> tuple[Spline, list[np.ndarray]]:
    every, cycle = np.concatenate(paths), one_cycle(paths, period)
    components = int(max(SHORTEST_PERIOD, min(COMPONENTS, period, len(every) / FRAMES_PER_COMPONENT)))
    for _ in range(ROUNDS):
        progress = [track(path, cycle) for path in paths]
        spline = fit_spline(every, np.concatenate(progress), components)
        cycle = evaluate(spline, places(period))
    return spline, progress


def _second_order(sequences: Sequence[np.ndarray]) -> Dynamics:
    """AR(2) about zero, for columns of any scale."""
    scale = np.sqrt(np.mean(np.concatenate(sequences) ** 2, 0)).clip(1e-9) / MAGNIFICATION
    scaled = [sequence / scale for sequence in sequences]
    transition, factor = yule_walker(scaled, 2, correlation_time(scaled))
    return Dynamics(scale[:, None] * transition / np.tile(scale, 2), scale[:, None] * factor)  # type: ignore


def side_by_side(first: Dynamics, second: Dynamics) -> Dynamics:
    """Two independent AR(2) processes as one."""
    lags = zip(jnp.split(first.transition, 2, 1), jnp.split(second.transition, 2, 1), strict=True)
    return Dynamics(
        jnp.hstack([block_diag(*pair) for pair in lags]),
        block_diag(first.process_factor, second.process_factor),
    )
