"""The memory that tree merging needs, for `extend` of an image or a sound, and for `synth` and `sample`.

Tree merging is the algorithm of `TreeTexture`, which makes a new signal by copying similar parts of its
sources from coarse to fine. A draw is one such signal. An `Extent` gives the `shape` that a file will have
once it is read, and its `depth` in bytes per value.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import jax

from dtprob.media.clips.extents import Extent
from dtprob.tasks.budget import MB, Cost, check_peak, draw_bytes, extents_of, job_bytes
from dtprob.tasks.reading import Reading

# The bytes of Python, JAX and the compiled code, whatever the sources are. `tree_bytes` gives the rest.
TREE_COST = Cost(680 * MB)
# Video is made from large patches that meet along minimum cuts. Compiling that code takes these bytes more.
CUT_COMPILATION_BYTES = 350 * MB
# The method that `TreeTexture.fit` uses if none is given.
DEFAULT_TREE_METHOD = "neighbours"


def check_merging(
    paths: Sequence[Path], reading: Reading, size: tuple[int, int] | None, as_audio: bool, growth: int
) -> None:
    """Refuse a merge by the default method that would not fit in memory.

    Without a `size`, an image is drawn `growth` times as wide and as high as its source. With `as_audio`, a
    video file stands for its sound track.
    """
    if extents := extents_of(paths, reading, as_audio):
        first = extents[0]
        if size is None and first.kind == "image":
            size = growth * first.shape[1], growth * first.shape[0]
        needed = job_bytes(TREE_COST, extents) + tree_bytes(extents, DEFAULT_TREE_METHOD, size)
        check_peak(needed, paths, first.kind)


def tree_bytes(sources: Sequence[jax.Array | Extent], method: str, size: tuple[int, int] | None) -> float:
    """Estimate the bytes that a draw needs beside its sources, which may be arrays or their extents."""
    from dtprob.core.signals import KINDS, SMALLEST, draw_shape
    from dtprob.models.tree import movies
    from dtprob.models.tree.texture import METHODS, engine_of, plan_of

    # Only shapes and types count, so an extent stands for unsigned integers of its depth.
    forms = [
        jax.ShapeDtypeStruct(source.shape, f"u{source.depth}" if isinstance(source, Extent) else source.dtype)
        for source in sources
    ]
    kind = KINDS[forms[0].ndim - 1]  # by the number of axes without the channels
    smallest = SMALLEST[kind]
    too_small = any(side < least for form in forms for side, least in zip(form.shape, smallest, strict=False))
    if method not in METHODS or too_small:
        return 0  # the fit will name the mistake
    shape = draw_shape(forms[0].shape[:-1], length=None, size=None if kind == "sound" else size)
    # The engine is the module that merges this kind of source, and its plan fixes the sizes of its arrays.
    engine, plan = engine_of(forms, method), plan_of(forms, method, shape)
    needed = sum(engine.peak_bytes(form, plan) for form in forms)
    if engine is movies:
        needed += CUT_COMPILATION_BYTES + draw_bytes(math.prod(shape[1:]) * forms[0].shape[-1])
    return needed
