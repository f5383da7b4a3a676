"""Frames and masks as the models condition on them: floats, with NaN for whatever is missing.

A clip is (T, H, W, C), with white at 1 once it is converted. It is *concrete* if its values are known,
*traced* if it is under `jit`, `vmap` or `grad`, and *sharded* if it is split over several devices.
`namespace` gives `jax.numpy` for a traced or sharded array, and NumPy for any other.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtprob.core.errors import InputError
from dtprob.core.frames import as_clip, as_clips, as_mask, check_layout, full_scale, is_several, to_unit
from dtprob.core.tracing import float_type, is_concrete, is_sharded, namespace
from dtprob.models.shared.sharding import by_rows, to_host


def as_observation(
    frames: Any, frame_shape: tuple[int, ...], observed: Any = None, *, bounded: bool = True
) -> Float[Array, "T H W C"]:
    """Check one clip against a model's frame shape, and return it as floats with NaN for what is missing.

    `observed` is True where a value is known. If `bounded`, floats far outside [0, 1] are refused. Of a
    traced clip, only the shape and type are checked.
    """
    if is_concrete(frames):
        frames = _check_without_moving(frames, "the clip", bounded)
    shape = check_layout(frames.shape, frames.dtype, "the clip")
    if shape[1:] != frame_shape:
        raise InputError(f"the frames have shape {shape[1:]}, but the model's have {frame_shape}")
    return hide(as_floats(frames).reshape(shape), None if observed is None else as_mask(observed, shape))


def _check_without_moving(frames: Any, name: str, bounded: bool = True) -> Any:
    """Check a clip that may contain NaN. A sharded clip stays on its devices, and any other goes to NumPy."""
    return (
        by_rows(frames, name)
        if is_sharded(frames)
        else as_clip(frames, name, allow_missing=True, bounded=bounded)
    )


def as_floats(frames: Any) -> Any:
    """Convert frames to JAX's float type, with white at 1.

    Concrete frames on one device are converted in NumPy, so that they stay concrete even inside `jit`.
    """
    frames = namespace(frames).asarray(frames)
    floats = frames.astype(float_type(), copy=False)
    return floats if full_scale(frames.dtype) == 1 else floats / full_scale(frames.dtype)


def hide(clip: Any, observed: Any) -> Any:
    """Put NaN in `clip` wherever the mask `observed` is False. A mask of None hides nothing."""
    if observed is None:
        return clip
    # A mask that is traced or sharded needs JAX, even if the clip does not.
    mask_on_host = is_concrete(observed) and not is_sharded(observed)
    xp = namespace(clip) if mask_on_host else jnp
    return xp.where(observed, clip, np.nan)


def training_clips(frames: Any, observed: Any = None, keep_sharded: bool = False) -> list[np.ndarray]:
    """Check the frames of a fit, and return a list of (T, H, W, C) clips with NaN for what is missing.

    Without a mask, the clips keep their type and are not copied. They are moved to the host, unless
    `keep_sharded` is set and all of them are sharded.
    """
    clips = as_clips(frames, _check_without_moving)
    if not keep_sharded or not all(map(is_sharded, clips)):
        clips = to_host(clips)
    elif observed is not None or has_missing(clips):
        raise InputError("a fit to sharded frames takes no missing values; give them as one NumPy array")
    if observed is None:
        return clips
    pairs = with_masks(clips, observed, is_several(frames))
    return [np.asarray(as_observation(clip, clip.shape[1:], mask)) for clip, mask in pairs]


def with_masks(clips: Any, observed: Any, several: bool) -> list[tuple[Any, Any]]:
    """Pair each clip with its mask. If the user gave `several` clips, `observed` may be a list too."""
    masks = observed if several and isinstance(observed, list | tuple) else [observed] * len(clips)
    if len(masks) != len(clips):
        raise InputError(f"there are {len(clips)} clips but {len(masks)} masks; give one for each")
    return list(zip(clips, masks, strict=True))


def _has_nan(clip: Any) -> bool:
    # The minimum is NaN if any value is, and needs no array of flags. But one taken across devices may drop a
    # NaN.
    return bool(jnp.isnan(clip).any() if is_sharded(clip) else np.isnan(clip.min()))


def has_missing(clips: list[np.ndarray]) -> bool:
    return any(clip.dtype.kind == "f" and _has_nan(clip) for clip in clips)


def complete_clips(frames: Any, family: str, keep_sharded: bool = False) -> list[np.ndarray]:
    """Return `training_clips`, but refuse any NaN. The error names `family` as what cannot use it."""
    clips = training_clips(frames, keep_sharded=keep_sharded)
    if has_missing(clips):
        raise InputError(f"some values are NaN, which {family} cannot use; inpaint them first")
    return clips


def by_clip(rows: np.ndarray, clips: Sequence[Any]) -> list[np.ndarray]:
    """Split an array that has a row for every frame of all the clips into one array for each clip."""
    return np.split(rows, np.cumsum([len(clip) for clip in clips])[:-1])


def joined(clips: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate the clips in time. Clips of one integer type keep it, and others become float32."""
    same_type = len({clip.dtype for clip in clips}) == 1 and clips[0].dtype.kind == "u"
    return np.concatenate(clips if same_type else [to_unit(clip) for clip in clips])


def check_something_observed(values: Any) -> None:
    if is_concrete(values) and namespace(values).isnan(values).all():
        raise InputError("every value is missing; `observed` is True where a pixel is known")
