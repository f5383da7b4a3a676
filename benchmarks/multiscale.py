"""The multiscale texture."""

import itertools

import jax
import numpy as np

import dtprob
from benchmarks import dense
from benchmarks.harness import clip, table

CROPS = {
    "fire_wall": None,
    "ocean_calm": None,
    "waterfall_spray": None,
    "snow": None,
    "sea_waves": (112, 160, 128, 128),
    "boiling_water": (112, 80, 128, 128),
}
FIGURES = ("contrast", "motion", "detail", "spectrum_db", "seam")
KEY = np.zeros(2, np.uint32)  # key 0, made without starting a backend


def multiscale_quality() -> None:
    """`compare` on 300 frames of 300 x 200."""
    rows = []
    for name, crop in CROPS.items():
        source = clip(name, crop=crop)
        scores = dtprob.compare(
            source, dtprob.MultiscaleTexture.fit(source).sample(KEY, 300, size=(300, 200))
        )
        rows.append([name, *(scores[figure] for figure in FIGURES)])
    table(["clip", *FIGURES], rows)


def multiscale_parameters() -> None:
    """Parameters and quality at equal energy, on 150 frames of 128 x 128 colour."""
    rows = []
    for name, energy in itertools.product(("sea_waves", "boiling_water"), (0.9, 0.99)):
        source = clip(name, crop=CROPS[name], max_frames=150)
        models = {
            "DynamicTexture": dtprob.DynamicTexture.fit(source, energy=energy, linear=True),
            "paper": dtprob.MultiscaleTexture.fit(source, energy=energy, method="paper"),
            "flow": dtprob.MultiscaleTexture.fit(source, energy=energy),
        }
        counts = [sum(leaf.size for leaf in jax.tree.leaves(model)) for model in models.values()]
        for (label, model), count in zip(models.items(), counts, strict=True):
            scores = dtprob.compare(source, np.asarray(model.sample(KEY, 150)))
            rows.append(
                [name, energy, label, f"{count:,}", counts[0] / count, *(scores[f] for f in FIGURES[2:])]
            )
    table(["clip", "energy", "model", "parameters", "times fewer", *FIGURES[2:]], rows)


def multiscale_gap() -> None:
    """`linear()` against a dense Gaussian, on 6 grey frames of 16 x 16. See `dense.gaps` for the columns."""
    rows = []
    for name in ("fire_wall", "sea_waves"):
        source = clip(name, crop=CROPS[name], max_frames=100, grey=True)
        for method, tile in (("flow", 16), ("flow", 8), ("paper", 16), ("paper", 8)):
            core = dtprob.MultiscaleTexture.fit(source, method=method, tile=tile).linear()
            rows.append([name, method, (16 // tile) ** 2, *dense.gaps(core, 6, 16)])
    table(["clip", "method", "tiles", "-entropy", "exact", "log_prob", "error of mean", "std"], rows)


BENCHMARKS = (multiscale_quality, multiscale_parameters, multiscale_gap)
