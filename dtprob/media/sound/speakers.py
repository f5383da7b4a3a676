"""Which speaker each channel of a sound feeds.

In memory they are in WAV's order, in the layout for their count.
"""

from collections.abc import Sequence

import av
import numpy as np

LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")
# The bits of a WAV's channel mask, from the lowest.
SPEAKERS = ("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR")
# A lone pair of surround speakers goes by either name.
TWINS = {"BL": "SL", "BR": "SR", "SL": "BL", "SR": "BR"}
# For each count at which Vorbis and Opus differ from WAV: the channel that they store in each place.
OGG_ORDERS = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 4, 5, 3),
    7: (0, 2, 1, 5, 6, 4, 3),
    8: (0, 2, 1, 6, 7, 4, 5, 3),
}


def speakers_of(layout: av.AudioLayout | str) -> list[str]:
    return [
        channel.name for channel in (av.AudioLayout(layout) if isinstance(layout, str) else layout).channels
    ]


def channel_mask(count: int) -> int:
    return sum(1 << SPEAKERS.index(name) for name in speakers_of(LAYOUTS[count - 1]))


def ogg_order(count: int) -> list[int]:
    return list(OGG_ORDERS.get(count, range(count)))


def standard_places(speakers: Sequence[str]) -> tuple[int, list[int]]:
    """The channels of the smallest standard layout that has these speakers, and the place of each in it.

    Channels that name no speakers, or unusual ones, stay as they are.
    """
    for layout in map(speakers_of, LAYOUTS[len(speakers) - 1 :] if speakers[2:] else ()):
        named = [name if name in layout else TWINS.get(name, name) for name in speakers]
        if len(set(named) & set(layout)) == len(speakers):
            return len(layout), [layout.index(name) for name in named]
    return len(speakers), list(range(len(speakers)))


def in_standard_layout(samples: np.ndarray, speakers: Sequence[str]) -> np.ndarray:
    """Move each channel to its speaker's place in a standard layout. Further speakers are silent."""
    count, places = standard_places(speakers)
    if places == list(range(count)) or len(speakers) != samples.shape[1]:
        return samples
    spread = np.zeros((len(samples), count), samples.dtype)
    spread[:, places] = samples
    return spread
