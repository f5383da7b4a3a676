"""The task `segment`: splitting a scene into layers, which are regions that move differently.

Layers with fixed borders are the labels of a fitted layered dynamic texture (Chan and Vasconcelos), in which
the pixels of a layer share one hidden state. In the "approx-layered" model they share only the dynamics.
Layers with moving borders come from a mixture of dynamic textures, and have labels for each frame.

A `Cost` holds the fixed bytes of a job, and its bytes for each value (one channel of one pixel), for each
pair of frames and for each pixel of the frames' thumbnails. They are fitted to measured peaks; see `budget`.
"""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from dtprob.core.checks import check_choice, check_count, check_memory, known_keywords
from dtprob.core.errors import InputError
from dtprob.families.table import FAMILIES
from dtprob.media.annotations.labels import LABEL_SUFFIXES, overlay, read_labels, write_labels
from dtprob.media.encoding.writing import check_video_output
from dtprob.media.files.paths import PathLike, check_output
from dtprob.tasks.arguments import Clip, as_output, as_video_source, path_or_array, paths_among
from dtprob.tasks.budget import MB, USUAL_LAYERS, Cost, check_clip_job
from dtprob.tasks.frontend import Callback, progress, report_written, reporting_to
from dtprob.tasks.outputs import extras_of_overlay, write_frames
from dtprob.tasks.reading import Footage, Reading

# The memory that layers with still borders need.
STILL_COST = Cost(790 * MB, per_value=13, per_frame_pair=50)
# The memory that layers with moving borders need.
MOVING_COST = Cost(680 * MB, per_value=1.4, thumbnail_pixels=32_000, per_thumbnail_pixel=115)
# Each still layer adds this many bytes for each value of a frame.
LAYER_BYTES = 600


@known_keywords
def segment(
    clip: Clip,
    *,
    layers: int | None = None,
    moving: bool = False,
    model: str = "layered",
    method: str | None = None,
    state_dim: int | None = None,
    init: PathLike | ArrayLike | None = None,
    independent: bool = False,
    paper: bool = False,
    output: PathLike | None = None,
    codec: str | None = None,
    quality: float | None = None,
    stabilize: bool = False,
    resize: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    start: int = 0,
    max_frames: int | None = None,
    grey: bool = False,
    channel: int | None = None,
    drop_duplicates: bool = False,
    callback: Callback | None = None,
) -> np.ndarray:
    """Split a scene into layers by how it moves. Returns (H, W) labels from 0, or with `moving` (T, H, W).

    The arguments from `resize` to `drop_duplicates` are those of `read_video`.

    Args:
        clip: a path, a `Video`, or an array of frames, from a still camera.
        layers: the number of layers. By default it is estimated from the clip.
        moving: let the borders move. The arguments from `model` to `paper` then do not apply.
        model: "layered" or "approx-layered".
        method: "variational", the default, or "gibbs".
        state_dim: the dimension of each layer's hidden state.
        init: labels or scribbles to start from, as a file or (H, W) integers with -1 for unlabelled pixels.
        independent: leave out the Potts prior, which encourages neighbouring pixels to share a layer.
        paper: fit the model as published, with one noise variance for each layer and no priors but Potts.
        output: a file to write too: `.npy` or `.png` for the labels, or a video for an overlay.
        codec, quality: the settings of such a video, as for `write_video`.
        stabilize: remove a hand-held camera's shake first.
        callback: called with a stage's name, the steps of it that are done, and their total or None.
    """
    check_choice("`model`", model, ("layered", "approx-layered"))
    layers = None if layers is None else check_count("`layers`", layers)
    source = as_video_source(clip)
    initial = path_or_array(init)
    target = as_output(output, codec, quality)
    if moving and (model != "layered" or method or state_dim or initial is not None or independent or paper):
        raise InputError("`moving` takes `layers` and the options for reading alone; leave the others out")
    # An image can hold still labels, but not moving ones. Any other output gets the clip with tinted layers.
    as_labels = target is not None and target.suffix in ((".npy",) if moving else LABEL_SUFFIXES)
    if target is not None and as_labels:
        target.check_encoding()  # labels have no `codec` or `quality`, so this refuses them
        check_output(target.path, paths_among(source, initial))
    elif target is not None:
        check_video_output(target, paths_among(source, initial))
    reading = Reading(resize, crop, start, max_frames, grey, channel, drop_duplicates, stabilize)
    still_cost = STILL_COST._replace(per_frame_value=LAYER_BYTES * (layers or USUAL_LAYERS))
    check_clip_job(MOVING_COST if moving else still_cost, source, reading)
    with reporting_to(callback):
        footage = reading.read(source)
        # The extras are what a video output takes over from the source, such as its sound and tags.
        extras = None if target is None or as_labels else extras_of_overlay(target, source, footage)
        if moving:
            labels, num_layers = _moving_layers(footage.frames, layers)
        else:
            given = {"layers": layers, "method": method, "state_dim": state_dim}
            settings = layer_settings(model, initial, independent, paper)
            settings |= {name: value for name, value in given.items() if value is not None}
            labels, num_layers = _still_layers(footage, model, settings)
        if target is not None and as_labels:
            _write_labels(target.path, labels, num_layers)
        elif target is not None:
            pairs = zip(footage.frames, np.broadcast_to(labels, footage.frames.shape[:3]), strict=True)
            overlays = (overlay(frame[None], frame_labels) for frame, frame_labels in pairs)
            write_frames(target, overlays, len(footage.frames), footage.fps, extras)
    return labels


def layer_settings(
    model: str, init: Path | ArrayLike | None, independent: bool, paper: bool
) -> dict[str, Any]:
    """Translate these options of `segment` into keywords of a layered model's `fit`.

    The command line uses it for `fit` and `synth` too.
    """
    settings: dict[str, Any] = {"potentials": None} if independent else {}  # those of the Potts prior
    if paper:
        # The pixels of a layer share one noise variance. `borders` would strengthen the Potts coupling where
        # neighbours vary together, which the paper does not do.
        settings |= {"noise": "shared", "borders": False}
        if model == "layered":
            settings["prior"] = False  # the prior on the loadings, which only this model has
    if init is not None:
        settings["init"] = read_labels(init) if isinstance(init, Path) else init
    return settings


def _still_layers(footage: Footage, model: str, settings: dict[str, Any]) -> tuple[np.ndarray, int]:
    """Fit a layered model, and return its (H, W) labels and its number of layers."""
    from dtprob.models.layered.fitting import default_order

    defaults = {"state_dim": default_order(len(footage.frames))}
    if model == "layered":
        # By default the fit ends by refitting each layer with more states, for better samples. Only the
        # labels are needed here, and `linear` together with a `state_dim` skips that step.
        defaults["linear"] = True
    with progress("fitting") as advance:
        fitted = FAMILIES[model].cls.fit(
            footage.frames, callback=lambda *_: advance(1), **defaults | settings
        )
    return np.array(fitted.labels, np.int32), fitted.layers


def _moving_layers(frames: np.ndarray, layers: int | None) -> tuple[np.ndarray, int]:
    """Find layers whose borders move, and return their (T, H, W) labels and their number."""
    from dtprob.models.mixture.layers import moving_layers
    from dtprob.models.shared.observations import complete_clips

    label_bytes = np.dtype(np.int32).itemsize * frames[..., 0].size
    check_memory(f"the labels of {len(frames)} frames", frames.nbytes + label_bytes, "use `resize`")
    with progress("finding the layers"):
        found = moving_layers(complete_clips(frames, "a segmentation")[0], layers)  # NaN is refused
    count, height, width = frames.shape[:3]
    # The labels come one frame at a time, enlarged from the coarse grid on which they were found.
    labels = np.fromiter(found.labels((width, height)), (np.int32, (height, width)), count)
    num_layers = found.probabilities.shape[1]
    return labels, num_layers


def _write_labels(path: Path, labels: np.ndarray, num_layers: int) -> None:
    write_labels(path, labels)
    details = f"{num_layers} layers" if num_layers > 1 else f"{num_layers} layer"
    if labels.ndim == 3:
        details += f" in {len(labels)} frames"
    report_written(path, details)
