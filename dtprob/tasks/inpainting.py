"""The task `inpaint`: filling the gaps in a clip.

The model "lds" is a linear dynamical system on the whole frame, and "multiscale" a quadtree model of square
tiles, which is the same everywhere in the frame. Either is fitted to the known pixels and conditioned on
them. The gaps get its posterior mean, or a draw, which is a random sample from the posterior. With
"stitched", each gap is copied from times at which its place can be seen.

A value is one channel of one pixel. `Footage` is a clip as it was read, and an output's extras are what it
takes over beside the frames, such as sound and tags.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy.ndimage import maximum_filter

import dtprob
from dtprob.core.checks import check_choice, check_count, check_size, known_keywords
from dtprob.core.errors import InputError, notify
from dtprob.core.frames import to_levels, to_unit
from dtprob.core.tracing import check_key
from dtprob.media.clips.reading import Video, name_of
from dtprob.media.encoding.extras import Extras
from dtprob.media.encoding.formats import Output
from dtprob.media.encoding.writing import check_video_output
from dtprob.media.files.paths import PathLike, check_different_files
from dtprob.media.pixels.alpha import with_alpha
from dtprob.tasks.arguments import Clip, as_output, as_video_source, path_or_array, paths_among
from dtprob.tasks.budget import MB, Cost, check_clip_job
from dtprob.tasks.frontend import Callback, progress, reporting_to
from dtprob.tasks.masks import aligned_mask
from dtprob.tasks.outputs import extras_in_step, keeping_for, write_frames
from dtprob.tasks.reading import PICTURE_ALONE, Footage, Reading

if TYPE_CHECKING:
    from dtprob.models.dynamic.posterior import Posterior
    from dtprob.models.multiscale.posterior import MultiscalePosterior

# A multiscale fill learns from this many pixels around the gaps, since a scene varies from place to place.
SURROUNDING_PIXELS = 48
# The largest side of a multiscale fill's tiles, in pixels. Each pattern of missing pixels within a tile needs
# its own matrix factorisation, which takes 30 times as long at twice this side.
REPAIR_TILE = 16
# A mask that marks over this fraction of the clip gets a warning. It may have black and white swapped, as in
# a TIFF whose zero is white.
SUSPICIOUS_MASK_SHARE = 0.75
# The bytes that each model's fill needs, as coefficients that are fitted to measured peaks; see `Cost`.
COSTS = {
    "lds": Cost(820 * MB, per_value=66, per_frame_value=200, finds_components=True),
    "stitched": Cost(370 * MB, per_value=4, per_frame_pair=24, thumbnail_pixels=6000, per_thumbnail_pixel=40),
    "multiscale": Cost(950 * MB, per_value=60, thumbnail_pixels=10_000, per_thumbnail_pixel=170),
}


@known_keywords
def inpaint(
    clip: Clip,
    mask: PathLike | ArrayLike | None = None,
    *,
    model: str | None = None,
    grow: int = 0,
    blend: bool = True,
    draw: bool = False,
    extend: tuple[int, int] | None = None,
    key: PRNGKeyArray | None = None,
    state_dim: int | None = None,
    output: PathLike | None = None,
    codec: str | None = None,
    quality: float | None = None,
    std: PathLike | None = None,
    stabilize: bool = False,
    resize: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    start: int = 0,
    max_frames: int | None = None,
    grey: bool = False,
    channel: int | None = None,
    drop_duplicates: bool = False,
    callback: Callback | None = None,
) -> Video:
    """Fill the gaps in a clip, and leave the known pixels as they are.

    "stitched" keeps the frames' own type, and the other models give floats. The arguments from `resize` to
    `drop_duplicates` are those of `read_video`.

    Args:
        clip: a path, a `Video`, or an array of frames. NaN is missing.
        mask: a file, or (T, H, W) or (H, W) booleans of the input's size. True marks what is to be filled.
        model: "lds", the default; "stitched", to copy from other times; or "multiscale", for a hole that is
            hidden in every frame.
        grow: widen the mask by this many pixels on every side.
        blend: with "lds", correct each fill so that it meets the pixels around it without an edge.
        draw: give a random sample, which has texture, in place of the smooth mean.
        extend: grow the clip outward to this (width, height), with a sample of the multiscale model.
        key: the random key, which `draw` and `extend` need.
        state_dim: the dimension of the hidden state.
        output: a file to write too, with the clip's sound, subtitles and tags. With "stitched" it also gets
            the clip's HDR and alpha. A warning names what it cannot hold.
        codec, quality: of that file, as for `write_video`.
        std: a file for each value's standard deviation, as a clip.
        stabilize: remove a hand-held camera's shake first.
        callback: called with a stage's name, the steps of it that are done, and their total or None.
    """
    size = None if extend is None else check_size(extend)
    grow = check_count("`grow`", grow, 0)
    model = model or ("lds" if size is None else "multiscale")
    check_choice("`model`", model, ("lds", "stitched", "multiscale") if size is None else ("multiscale",))
    if not blend and model != "lds":
        raise InputError("`blend=False` applies to lds alone; the other fills always join its surroundings")
    if model == "stitched" and (std or state_dim):
        raise InputError(
            "`std` and `state_dim` do not apply to stitched, which copies footage; leave them out"
        )
    is_draw = model != "stitched" and (draw or size is not None)
    if is_draw:
        if key is None:
            raise InputError("the result is a draw, so it needs a `key`, such as jax.random.key(0)")
        check_key(key)
    source = as_video_source(clip)
    given_mask = path_or_array(mask)
    target = as_output(output, codec, quality)
    std_target = as_output(std, None, None)
    check_estimate_outputs(target, std_target, paths_among(source, given_mask))
    reading = Reading(resize, crop, start, max_frames, grey, channel, drop_duplicates, stabilize)
    check_clip_job(COSTS[model], source, reading, size)
    with reporting_to(callback):
        # Only a stitched fill copies pixels, and so can keep their alpha and HDR.
        keeping = keeping_for(target, source) if model == "stitched" else PICTURE_ALONE
        footage = reading.read(source, keeping)
        frames = footage.frames
        deviations = np.zeros(frames.shape, np.uint8)  # what `std` gets if nothing is missing
        missing = _missing_values(source, footage, given_mask, reading, grow, needs_gaps=size is None)
        if target is not None and size is not None:
            target.check_frames(*size, footage.fps, footage.presentation.pixel_aspect)
        extras = None if target is None else extras_in_step(target, source, footage)
        if footage.alpha is not None:
            frames = with_alpha(frames, footage.alpha)  # as a fourth channel, so that it is filled too
        if not missing.any() and size is None:
            notify(f"{_mask_name(given_mask)} marks nothing as missing, so the clip is left as it is")
        elif model == "stitched":
            with progress("filling"):
                hidden = missing.max(-1)  # a pixel is replaced if any of its channels is missing
                _fill_from_other_times(frames, hidden, footage.fps, follow_camera=not stabilize)
        else:
            posterior = _posterior(model, frames, missing, state_dim, size)
            options = {"blend": blend} if model == "lds" else {}
            with progress("filling"):
                if is_draw:
                    assert key is not None
                    frames = np.array(posterior.sample(key, noise=False, **options))
                else:
                    frames = np.array(posterior.mean(**options))
                if std_target is not None:
                    deviations = np.asarray(posterior.std(**options))
        if target is not None:
            write_frames(target, [frames], len(frames), footage.fps, extras)
        if std_target is not None:
            write_frames(std_target, [deviations], len(frames), footage.fps, Extras(footage.presentation))
    if footage.alpha is not None:
        # Alpha was kept only for the file. The colours are premultiplied, so dropping it leaves them on
        # black. They were read in 16 bits, and go back to the clip's own depth.
        frames = to_levels(frames[..., :3], np.uint16 if footage.presentation.deep else np.uint8)
    return Video(frames, footage.fps, footage.presentation.pixel_aspect, footage.colours)


def check_estimate_outputs(output: Output | None, std: Output | None, inputs: list[Path]) -> None:
    """Refuse, before any work, an `output` or a `std` that could not be written. `forecast` uses it too."""
    for each in filter(None, (output, std)):
        check_video_output(each, inputs)
    if output is not None and std is not None:
        check_different_files("`std`", std.path, output.path)


def _mask_name(mask: object) -> str:
    return str(mask) if isinstance(mask, Path) else "the mask"


def _missing_values(
    source: Path | Video,
    footage: Footage,
    mask: Path | ArrayLike | None,
    reading: Reading,
    grow: int,
    needs_gaps: bool,
) -> np.ndarray:
    """Return (T, H, W, C) booleans that are True for each value to fill: NaN, or marked by the mask.

    The gaps are widened by `grow` pixels. With `needs_gaps`, a clip that has neither a mask nor NaN is an
    error.
    """
    missing = np.isnan(footage.frames)
    if mask is not None:
        missing |= aligned_mask(mask, reading, footage)
    elif needs_gaps and not missing.any():
        raise InputError(
            f"nothing in {name_of(source)} is NaN, so nothing is missing; mark the gaps with `mask`"
        )
    if grow:
        radius = min(grow, max(missing.shape[1:3]))
        missing = maximum_filter(missing, 2 * radius + 1, axes=(1, 2))
    if missing.all():
        raise InputError("every pixel is marked as missing; in a mask, zero is known and non-zero is missing")
    if mask is not None and (share := missing.mean()) > SUSPICIOUS_MASK_SHARE:
        notify(
            f"{_mask_name(mask)} marks {share:.0%} of the clip as missing; "
            "if it is the wrong way round, invert it"
        )
    return missing


def _fill_from_other_times(frames: np.ndarray, hidden: np.ndarray, fps: float, follow_camera: bool) -> None:
    """Overwrite the hidden pixels with what their places show at other times.

    `hidden` is (T, H, W). With `follow_camera`, a shaking camera is tracked, so that each copy comes from the
    same place in the scene. The frames themselves are not steadied.
    """
    from dtprob.camera.locking import find_lock
    from dtprob.models.stitched.filling import fill_holes

    frames[hidden] = 0  # so that what they held, which may be NaN, cannot affect the tracking
    # A lock has a homography from one steady view to each frame. Any alpha is left out of the tracking.
    lock = find_lock(frames[..., :3], fps) if follow_camera else None
    homographies = None if lock is None else lock.homographies
    if homographies is not None:
        # That view is cropped, so the middle frame becomes the reference: H_t becomes H_t H_middle^-1.
        homographies = homographies @ np.linalg.inv(homographies[len(homographies) // 2])
    clip_lengths = [len(frames)]
    fill_holes(frames, hidden, clip_lengths, homographies)


def _posterior(
    model: str, frames: np.ndarray, missing: np.ndarray, state_dim: int | None, size: tuple[int, int] | None
) -> "Posterior | MultiscalePosterior":
    """Fit the model to the known values, and condition it on them.

    With a `size`, the frames are put in the middle of frames of that (width, height), whose other pixels are
    missing.
    """
    from dtprob.models.multiscale.fitting import choose_tile
    from dtprob.models.multiscale.windows import neighbourhood, surround

    fitted: dtprob.DynamicTexture | dtprob.MultiscaleTexture
    with progress("fitting"):
        if model == "lds":
            fitted = dtprob.DynamicTexture.fit(frames, observed=~missing, state_dim=state_dim)
        else:
            near = neighbourhood(missing, SURROUNDING_PIXELS)  # the slices of a box around the gaps
            default_tile = choose_tile(None, *frames.shape[1:3])
            tile = min(REPAIR_TILE, default_tile)
            fitted = dtprob.MultiscaleTexture.fit(
                frames[near], observed=~missing[near], state_dim=state_dim, tile=tile
            )
        if size is not None:
            frames = surround(np.where(missing, np.nan, to_unit(frames)), size)
            missing = np.isnan(frames)
        return fitted.condition(frames, observed=~missing)
