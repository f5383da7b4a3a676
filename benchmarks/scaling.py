"""How cost grows with the pixels, the frames and the devices."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.ndimage import gaussian_filter

import dtprob
from benchmarks.harness import measure, table
from dtprob.inference.discrete import potts
from dtprob.inference.layers import layered
from dtprob.inference.lds import lds_em
from dtprob.inference.lds.lds_em import PARAMETERS
from dtprob.models.dynamic import em
from dtprob.models.layered import engine
from dtprob.models.layered.base import PAPER_POTENTIALS
from dtprob.models.layered.fitting import make_label_prior
from dtprob.models.layered.start import centre_clips
from dtprob.models.shared.sharding import shard_like
from dtprob.scenes.render import face_landmarks

ITERATIONS = {"state_dim": 5, "layers": 3, "max_iterations": 3, "tolerance": 0}
# The scene, the fit, and the stated growth of its cost with the frames.
FITS: dict[str, tuple[str, Callable[..., Any], str]] = {
    "lds": ("flame", partial(dtprob.DynamicTexture.fit, state_dim=20), "T^2 N"),
    "layered": ("collage", partial(dtprob.LayeredTexture.fit, **ITERATIONS), "T^2 N"),
    "approx-layered": ("collage", partial(dtprob.ApproximateLayeredTexture.fit, **ITERATIONS), "T^2 N"),
    "multiscale": ("flame", partial(dtprob.MultiscaleTexture.fit, tile=16), "T N log N"),
    "periodic": ("pendulum", dtprob.PeriodicTexture.fit, "T^2 N"),
    "appearance": ("face", dtprob.AppearanceTexture.fit, "T^2 N"),
    "tree": ("flame", dtprob.TreeTexture.fit, "T N"),
    "stitched": ("flame", dtprob.StitchedTexture.fit, "T N + T^2"),
    "mixture": ("flame", dtprob.MixtureTexture.fit, "T N"),
}
SHAPES = ((70, (56, 40)), (70, (175, 128)), (700, (56, 40)))
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


def _fit_and_draw(fit: Callable[..., Any], frames: np.ndarray, *landmarks: np.ndarray) -> jax.Array:
    return fit(frames, *landmarks).sample(jax.random.key(0), len(frames))


def _growth(name: str) -> list[Any]:
    (scene, fit, stated), timings = FITS[name], []
    for count, size in SHAPES:
        frames = dtprob.render_scene(scene, count, size=size).frames
        landmarks = [face_landmarks(count, size)] if name == "appearance" else []
        timings += measure(partial(_fit_and_draw, fit, frames, *landmarks), rounds=1)
    base, *larger = timings
    factors = [f"{getattr(t, part) / getattr(base, part):.1f}" for t in larger for part in ("warm", "memory")]
    return [name, stated, base.warm, f"{base.memory / 1e6:.0f}", *factors]


def growth() -> None:
    """A fit to 70 x 56 x 40 x 3 and a draw of as much; then the factors at 10 times the pixels or frames."""
    header = ["family", "stated cost", "seconds", "MB", "pixels: time", "memory", "frames: time", "memory"]
    table(header, map(_growth, FITS))


def long_fit() -> None:
    """The default fit to grey frames of 32 x 32, as their number grows."""
    noise = np.random.default_rng(0).standard_normal((20_000, 32, 32), np.float32)
    frames = 0.5 + gaussian_filter(noise, (2, 0.7, 0.7)) / 2
    counts = (5000, 10_000, 20_000)
    timings = measure(*(partial(dtprob.DynamicTexture.fit, frames[:count]) for count in counts), rounds=1)
    table(["frames", "seconds"], zip(counts, (timing.warm for timing in timings), strict=True))


def _sent(kernel: Any, *arguments: Any) -> int:
    """The bytes of all collective operations in the compiled code, each counted once."""
    types = " ".join(COLLECTIVE.findall(kernel.lower(*arguments).compile().as_text()))
    return 4 * sum(
        int(np.prod([int(side) for side in shape.split(",") if side]))
        for shape in re.findall(r"\[([\d,]*)\]", types)
    )


def exchange() -> None:
    """What four simulated devices exchange in the compiled step, for 100 colour frames and 10 states."""
    jax.config.update("jax_num_cpu_devices", 4)
    rows, by_rows = [], NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec(None, "rows"))
    for width, height in ((64, 64), (256, 256)):
        clip = jax.device_put(dtprob.render_scene("collage", 100, size=(width, height)).frames, by_rows)
        model = dtprob.DynamicTexture.fit(clip, state_dim=10, linear=True)
        start = {name: getattr(model, name) for name in PARAMETERS}
        data, parameters, settings = em.em_problem(em.prepare([clip]), start, frozenset(), False, False)
        field = shard_like(clip, potts.indicators(np.indices((height, width)).sum(0) % 3, 3), 1)
        centred, layer_settings = centre_clips([clip]), engine.as_settings((100,))
        layer_data = engine.as_data(centred.deviations)
        fit = layered.Fit(
            engine.first_parameters(centred, layer_data, layer_settings, 10, True, field), field
        )
        prior = make_label_prior(field.shape, PAPER_POTENTIALS)
        sent = (
            _sent(lds_em.em_step, data, None, parameters, settings),
            _sent(layered.variational_step, layer_data, prior, fit, layer_settings),
        )
        rows.append([f"{width} x {height}", *(f"{size / 1e3:,.1f}" for size in (data.values.nbytes, *sent))])
    table(["frame", "the frames, kB", "EM, kB", "layered EM, kB"], rows)


BENCHMARKS = (growth, long_fit, exchange)
