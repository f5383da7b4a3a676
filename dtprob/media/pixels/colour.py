"""From a file's own colours to those of an ordinary screen: wide gamuts, HDR, and linear light."""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.core.frames import to_levels, to_unit

# Transfer curves and primaries have the numbers of ITU-T H.273.
PQ, HLG = 16, 18
BT709, BT2020 = 1, 9
P3 = (0.680, 0.320), (0.265, 0.690), (0.150, 0.060)
PRIMARIES = {
    BT709: ((0.64, 0.33), (0.30, 0.60), (0.15, 0.06)),
    BT2020: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    11: P3,
    12: P3,
}
D65 = (0.3127, 0.3290)
# Of a standard screen, by BT.1886.
GAMMA = 2.4
# In nits, by BT.2408: what HDR shows as white paper, and the peak of an HLG screen.
PAPER_WHITE, HLG_PEAK = 203, 1000
HLG_SYSTEM_GAMMA = 1.2
# Light up to this share of paper white is kept as it is. All that is brighter is squeezed into the rest.
KNEE = 0.7


class Colours(NamedTuple):
    """What the levels of HDR or wide-gamut frames mean."""

    primaries: int
    transfer: int
    mastering_display: tuple[float, ...] = ()
    """The x and y of its red, green, blue and white, and its least and greatest luminance in nits."""
    light_levels: tuple[int, ...] = ()
    """The brightest pixel and the brightest frame, in nits."""

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)


def colours_of(transfer: int, primaries: int) -> Colours | None:
    """The `Colours` that these tags stand for, or None if they are those of an ordinary screen."""
    high_range = transfer in (PQ, HLG)
    if primaries not in PRIMARIES:
        primaries = BT2020 if high_range else BT709
    return Colours(primaries, transfer) if high_range or primaries != BT709 else None


def to_standard(pixels: np.ndarray, colours: Colours | None) -> np.ndarray:
    """Unsigned R'G'B' or grey levels, as BT.709 in the same type.

    Hues survive the squeeze of the highlights.
    """
    if colours is None:
        return pixels
    primaries, transfer = colours[:2]
    light = _light_of_levels(transfer, pixels.dtype)[pixels]
    if transfer == HLG:
        luminance = light if light.shape[2] == 1 else light @ _to_xyz(primaries)[1:2].T.astype(np.float32)
        light *= HLG_PEAK / PAPER_WHITE * luminance ** (HLG_SYSTEM_GAMMA - 1)
    if light.shape[2] == 3:
        light = cv2.transform(light, np.linalg.solve(_to_xyz(BT709), _to_xyz(primaries))).clip(0)
    if colours.is_hdr:
        brightest = np.maximum(np.moveaxis(light, -1, 0).max(0), KNEE)[..., None]
        light *= (1 - (1 - KNEE) ** 2 / (brightest + 1 - 2 * KNEE)) / brightest
    return to_levels(light ** (1 / GAMMA), pixels.dtype)


def from_linear(light: Float[np.ndarray, "H W C"]) -> np.ndarray:
    """Linear light as 16-bit levels, as viewers show an EXR: clipped at 1, and on the curve of sRGB."""
    light = np.nan_to_num(light.astype(np.float32)).clip(0, 1)
    return to_levels(
        np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055), np.uint16
    )


@cache
def _light_of_levels(transfer: int, dtype: np.dtype) -> np.ndarray:
    """A table of the linear light that each level stands for, by BT.2100.

    For HLG that is the scene's light. Otherwise it is the screen's, with paper white at 1.
    """
    signal = to_unit(np.arange(np.iinfo(dtype).max + 1, dtype=dtype)).astype(float)
    if transfer == HLG:
        light = np.where(
            signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        )
    elif transfer == PQ:
        root = signal ** (32 / 2523)
        light = (
            10_000
            / PAPER_WHITE
            * ((root - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * root)) ** (8192 / 1305)
        )
    else:
        light = signal**GAMMA
    return light.astype(np.float32)


def _to_xyz(primaries: int) -> Float[np.ndarray, "3 3"]:
    corners = np.array([(x / y, 1, (1 - x - y) / y) for x, y in (*PRIMARIES[primaries], D65)]).T
    return corners[:, :3] * np.linalg.solve(corners[:, :3], corners[:, 3])
