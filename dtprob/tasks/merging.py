"""The memory that tree merging needs, for `extend` of an image or a sound, and for `synth` and `sample`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dtprob.tasks.budget import MB, Cost, check_peak, draw_bytes, extents_of, job_bytes
from dtprob.tasks.reading import Reading

TREE_COST = Cost(680 * MB)
# Compiling the cuts of a tree movie takes this many bytes more.
CUTTING = 350 * MB


def check_merging(
    paths: Sequence[Path],
    reading: Reading,
    size: tuple[int, int] | None,
    as_audio: bool,
    growth: int = 1,
    method: str = "neighbours",
) -> None:
    """Refuse work that is too large. Without a size, an image is drawn `growth` times as wide."""
    if extents := extents_of(paths, reading, as_audio):
        first = extents[0]
        if size is None and first.kind == "image":
            size = growth * first.shape[1], growth * first.shape[0]
        check_peak(job_bytes(TREE_COST, extents) + tree_bytes(extents, method, size), paths, first.kind)


def tree_bytes(sources: Sequence[Any], method: str, size: tuple[int, int] | None) -> float:
    """What a draw needs beside its sources, which are given as arrays or as their extents."""
    import jax

    from dtprob.core.signals import KINDS, SMALLEST, draw_shape
    from dtprob.models.tree import movies
    from dtprob.models.tree.texture import METHODS, engine_of, plan_of

    forms = [jax.ShapeDtypeStruct(s.shape, getattr(s, "dtype", None) or f"u{s.depth}") for s in sources]
    least = SMALLEST[KINDS[forms[0].ndim - 1]]
    if method not in METHODS or any(
        side < bound for form in forms for side, bound in zip(form.shape, least, strict=False)
    ):
        return 0  # the fit will name the mistake
    shape = draw_shape(forms[0].shape[:-1], None, size if forms[0].ndim > 2 else None)
    engine, plan = engine_of(forms, method), plan_of(forms, method, shape)
    needed = sum(engine.peak_bytes(form, plan) for form in forms)
    if engine is movies:
        needed += CUTTING + draw_bytes(math.prod(shape[1:]) * forms[0].shape[-1])
    return needed
