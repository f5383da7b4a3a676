"""The multiscale texture."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import dtprob
from benchmarks.harness import clip, seconds, table
from dtprob.inference.multiscale.process import Tree, source_shapes
from dtprob.models.multiscale.drawing import plan

CROPS = {
    "fire_wall": None,
    "ocean_calm": None,
    "waterfall_spray": None,
    "snow": None,
    "sea_waves": (112, 160, 128, 128),
    "boiling_water": (112, 80, 128, 128),
}
FIGURES = ("contrast", "motion", "detail", "spectrum_db", "seam")
KEY = jax.random.key(0)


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


def multiscale_speed() -> None:
    """Frames from a fit to 150 x 128 x 128 x 3, beside the tree's bare products and random draws."""
    source = clip("sea_waves", crop=CROPS["sea_waves"], max_frames=150)
    models = {method: dtprob.MultiscaleTexture.fit(source, method=method) for method in ("flow", "paper")}
    rows = []
    for method, side in (("flow", 256), ("flow", 512), ("flow", 1024), ("paper", 256)):
        count = max(80, 320 * 256**2 // side**2)  # a stream works one chunk ahead, so take many
        ours, bare = _against_bare(models[method], side, count)
        rows.append([method, side, round(count / ours), round(1e9 * ours / count / side**2), ours / bare])
    table(["method", "side", "frames a second", "ns a pixel", "ratio to bare"], rows)


def _against_bare(model: dtprob.MultiscaleTexture, side: int, count: int, chunk: int = 10) -> list[float]:
    chunks = model.stream(KEY, size=(side, side), chunk_size=chunk)
    shapes = source_shapes(model.tree, plan(model, (side, side)).grid)

    levels = model.tree.levels
    parents = [
        jnp.ones((chunk * nodes, level.descent.shape[-1]))
        for level, (nodes, _) in zip(levels, shapes, strict=True)
    ]

    @jax.jit
    def bare(tree: Tree, key: jax.Array, parents: list[jax.Array]) -> list[jax.Array]:
        products = []
        for level, parent in zip(tree.levels, parents, strict=True):
            v = jax.random.normal(key, (len(parent), level.innovation_factor.shape[-1]))
            x = parent @ level.descent[0].T + v @ level.innovation_factor[0].T
            products += [x, *(v @ matrix[0] for matrix in level.dynamics or ())]
        return [*products, jnp.tensordot(x, tree.loadings, 1)]

    return seconds(
        lambda: [part.block_until_ready().shape for part in itertools.islice(chunks, count // chunk)],
        lambda: [bare(model.tree, KEY, parents)[-1].block_until_ready().shape for _ in range(count // chunk)],
        rounds=1,
    )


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


BENCHMARKS = (multiscale_speed, multiscale_quality, multiscale_parameters)
