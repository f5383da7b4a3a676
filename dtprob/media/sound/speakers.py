"""Which speaker each channel of a sound feeds.

An array of samples names no speakers. Its number of channels implies one of the standard `LAYOUTS`, and its
channels are in the order that WAV uses.
"""

from collections.abc import Sequence

import av
import numpy as np

# FFmpeg's names for the standard layouts of 1 to 8 channels.
LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")
# The speakers in the order of the bits of a WAV's channel mask, from the lowest. F, B and S are front, back
# and side; L, R and C are left, right and centre; and LFE is the channel for low frequencies.
SPEAKERS = ("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR")
# A layout with a single pair of surround speakers may call them either back or side.
SURROUND_ALIASES = {"BL": "SL", "BR": "SR", "SL": "BL", "SR": "BR"}
# For each number of channels at which Vorbis and Opus differ from WAV, the order in which they store them.
# Entry i is the index in WAV's order of their channel i.
OGG_ORDERS = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 4, 5, 3),
    7: (0, 2, 1, 5, 6, 4, 3),
    8: (0, 2, 1, 6, 7, 4, 5, 3),
}


def speakers_of(layout: av.AudioLayout | str) -> list[str]:
    """Return the name of the speaker that each channel of a layout feeds, such as "FL"."""
    if isinstance(layout, str):
        layout = av.AudioLayout(layout)
    return [channel.name for channel in layout.channels]


def channel_mask(count: int) -> int:
    """Return the channel mask of a WAV in the standard layout for `count` channels."""
    return sum(1 << SPEAKERS.index(name) for name in speakers_of(LAYOUTS[count - 1]))


def ogg_order(count: int) -> list[int]:
    """Return, for each of the `count` channels of an Ogg file, its index in WAV's order."""
    return list(OGG_ORDERS.get(count, range(count)))


def _standard_positions(speakers: Sequence[str]) -> tuple[int, list[int]]:
    """Find the smallest standard layout that has these speakers.

    Return its number of channels, and the position of each speaker in it. Mono, stereo, and channels whose
    speakers are unnamed or fit no standard layout stay as they are.
    """
    large_enough = LAYOUTS[len(speakers) - 1 :] if len(speakers) > 2 else ()
    for layout in map(speakers_of, large_enough):
        named = [name if name in layout else SURROUND_ALIASES.get(name, name) for name in speakers]
        if len(set(named) & set(layout)) == len(speakers):
            return len(layout), [layout.index(name) for name in named]
    return len(speakers), list(range(len(speakers)))


def in_standard_layout(samples: np.ndarray, speakers: Sequence[str]) -> np.ndarray:
    """Move each channel of (N, channels) samples to its speaker's place in a standard layout.

    `speakers` names the speaker of each channel. Any other speakers of that layout get silent channels.
    """
    count, positions = _standard_positions(speakers)
    if positions == list(range(count)) or len(speakers) != samples.shape[1]:
        return samples
    arranged = np.zeros((len(samples), count), samples.dtype)
    arranged[:, positions] = samples
    return arranged
