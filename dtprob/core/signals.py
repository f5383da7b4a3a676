"""The conventions for sounds, images and videos: how to tell them apart, check them, and size a new one.

A signal is any of the three, as an array with its channels last. `FORMS` lists the shapes.
"""

from typing import Any

import numpy as np

from dtprob.core.checks import check_choice, check_count, check_size
from dtprob.core.errors import InputError
from dtprob.core.frames import as_clip

# The number of axes of each kind of signal, not counting its channels.
AXES = {"sound": 1, "image": 2, "video": 3}
KINDS = {axes: kind for kind, axes in AXES.items()}
FORMS = (
    "a sound is (N,) or (N, channels), an image (H, W) or (H, W, C), and a video (T, H, W) or (T, H, W, C)"
)
# The smallest shape of each kind of source, without its channels. A `TreeTexture` makes new signals by
# rearranging parts of its sources, and a smaller one has too few parts.
SMALLEST = {"sound": (2048,), "image": (16, 16), "video": (8, 16, 16)}
# The most channels that a sound may have.
MOST_CHANNELS = 8
# The largest magnitude of a float in a sound. Lossy codecs and mixing make sounds overshoot [-1, 1].
MAX_AMPLITUDE = 16


def kind_of(signal: np.ndarray) -> str:
    """Tell from its shape whether an array is a "sound", an "image" or a "video".

    A short last axis is taken to hold channels: up to `MOST_CHANNELS` of a sound, or up to 4 of an image.
    """
    if signal.ndim == 1 or (signal.ndim == 2 and signal.shape[1] <= MOST_CHANNELS):
        return "sound"
    return "image" if signal.ndim == 2 or (signal.ndim == 3 and signal.shape[2] <= 4) else "video"


def as_sound(samples: Any, name: str = "the sound") -> np.ndarray:
    """Check a sound, and return it as (N, channels) float32. Signed integers are scaled to [-1, 1]."""
    samples = np.asarray(samples)
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or not 0 < samples.shape[1] <= MOST_CHANNELS or not len(samples):
        raise InputError(
            f"{name} has shape {samples.shape}; give (N,), or (N, channels) with 1 to 8 channels"
        )
    if samples.dtype.kind == "i" and samples.dtype.itemsize <= 4:
        return np.divide(samples, -float(np.iinfo(samples.dtype).min), dtype=np.float32)
    if samples.dtype.kind != "f" or not np.abs(samples).max() <= MAX_AMPLITUDE:
        raise InputError(f"{name} must be int16, int32, or finite floats from -1 to 1; rescale it")
    return samples.astype(np.float32, copy=False)


def as_signal(signal: Any, kind: str, name: str) -> np.ndarray:
    """Check one signal of a known kind, and give it a channel axis. Errors call it `name`."""
    if kind == "sound":
        return as_sound(signal, name)
    if kind == "image" and (np.ndim(signal) not in (2, 3) or np.shape(signal)[2:] not in ((), (1,), (3,))):
        raise InputError(
            f"{name} has shape {np.shape(signal)}; an image is (H, W), or (H, W, C) with C of 1 or 3"
        )
    return as_clip(signal, name) if kind == "video" else as_clip(np.asarray(signal)[None], name)[0]


def as_signals(signals: Any, kind: str | None) -> list[np.ndarray]:
    """Check one signal, or a list of signals of one kind, and return a list with equal numbers of channels.

    If `kind` is None, the shapes decide it. Grey and mono signals are broadcast to the channels of the
    others.
    """
    given = [np.asarray(s) for s in (signals if isinstance(signals, list | tuple) else [signals])]
    if not given or not all(signal.ndim for signal in given):
        raise InputError(f"give an array, or a list of arrays to mix; {FORMS}")
    if kind is None:
        kind, *others = dict.fromkeys(map(kind_of, given))  # the distinct kinds, in order
        if others:
            raise InputError(f"cannot mix {kind} with {others[0]}; give sources of one kind")
    check_choice("kind", kind, AXES)
    names = [f"the {kind}"] if len(given) == 1 else [f"{kind} {i + 1}" for i in range(len(given))]
    checked = [as_signal(signal, kind, name) for signal, name in zip(given, names, strict=True)]
    channels = max(signal.shape[-1] for signal in checked)
    for signal, name in zip(checked, names, strict=True):
        if (np.array(signal.shape[:-1]) < SMALLEST[kind]).any():
            raise InputError(
                f"{name} has shape {signal.shape[:-1]}, too small to rearrange; "
                f"give at least {SMALLEST[kind]}, with any channels last"
            )
        if signal.shape[-1] not in (1, channels):
            raise InputError(f"{name} has {signal.shape[-1]} channels and another has {channels}; match them")
    return [np.broadcast_to(signal, (*signal.shape[:-1], channels)) for signal in checked]


def draw_shape(source_shape: tuple[int, ...], length: int | None, size: Any) -> tuple[int, ...]:
    """Return the shape of a new signal that is drawn from a source. Neither shape includes the channels.

    `length` sets the time axis, and `size`, a (width, height), sets the spatial axes. Where either is None,
    the new signal is as large as the source.
    """
    if len(source_shape) == 1 and size is not None:
        raise InputError("a sound has no size; give its length in samples")
    if len(source_shape) == 2 and length is not None:
        raise InputError("an image has no length; give size=(width, height)")
    time_axes = len(source_shape) % 2  # sounds and videos have one, and images none
    time = source_shape[:time_axes] if length is None else (check_count("num_frames", length),)
    space = source_shape[len(time) :] if size is None else check_size(size)[::-1]
    return (*time, *space)
