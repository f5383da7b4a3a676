"""Conversion of wide gamuts, HDR and linear light to the colours of an ordinary screen, which are BT.709.

A file describes its colours by two tags. The primaries say which red, green and blue it mixes, and the
transfer curve says how much light each stored level stands for. HDR uses the curve PQ (the perceptual
quantizer) or HLG (hybrid log-gamma). Luminance is measured in nits, which are candelas per square metre.
"""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from dtprob.core.frames import to_levels, to_unit

# The codes of transfer curves in ITU-T H.273, which FFmpeg uses too.
PQ, HLG = 16, 18
# The codes of primaries in the same standard.
BT709, BT2020, DCI_P3, DISPLAY_P3 = 1, 9, 11, 12
# The CIE (x, y) of the red, green and blue of each set of primaries.
P3_CHROMATICITIES = (0.680, 0.320), (0.265, 0.690), (0.150, 0.060)
CHROMATICITIES = {
    BT709: ((0.64, 0.33), (0.30, 0.60), (0.15, 0.06)),
    BT2020: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    DCI_P3: P3_CHROMATICITIES,
    DISPLAY_P3: P3_CHROMATICITIES,
}
# The CIE (x, y) of white.
D65 = (0.3127, 0.3290)
# A standard screen emits light in proportion to this power of the signal, by BT.1886.
DISPLAY_GAMMA = 2.4
# The luminance at which HDR shows white paper, by BT.2408.
PAPER_WHITE_NITS = 203
# The luminance of the highest level of PQ.
PQ_PEAK_NITS = 10_000
# The greatest luminance of an HLG screen, and the power to which that screen raises the scene's luminance.
HLG_PEAK_NITS = 1000
HLG_SYSTEM_GAMMA = 1.2
# Light up to this share of paper white is kept as it is. All that is brighter is compressed into the rest.
TONE_MAP_KNEE = 0.7
# The constants that BT.2100 calls a, b and c in the HLG curve, and c1, c2, c3, 1/m1 and 1/m2 in the PQ curve.
HLG_A, HLG_B, HLG_C = 0.17883277, 0.28466892, 0.55991073
PQ_C1, PQ_C2, PQ_C3 = 107 / 128, 2413 / 128, 2392 / 128
PQ_INVERSE_M1, PQ_INVERSE_M2 = 8192 / 1305, 32 / 2523


class Colours(NamedTuple):
    """The tags that say which colours the levels of HDR or wide-gamut frames stand for."""

    primaries: int
    """The code of the primaries in ITU-T H.273, such as 9 for BT.2020."""
    transfer: int
    """The code of the transfer curve in ITU-T H.273, such as 16 for PQ and 18 for HLG."""
    mastering_display: tuple[float, ...] = ()
    """The screen on which the video was graded, if known: the x and y of its red, green, blue and white, and
    then its least and greatest luminance in nits."""
    light_levels: tuple[int, ...] = ()
    """The luminance of the brightest pixel and of the brightest frame, in nits, if known."""

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)


def colours_of(transfer: int, primaries: int) -> Colours | None:
    """Return the `Colours` for these codes, or None if they are those of an ordinary screen.

    Primaries that are not known are taken as BT.2020 for HDR, and as BT.709 otherwise.
    """
    is_hdr = transfer in (PQ, HLG)
    if primaries not in CHROMATICITIES:
        primaries = BT2020 if is_hdr else BT709
    return Colours(primaries, transfer) if is_hdr or primaries != BT709 else None


def to_standard(pixels: np.ndarray, colours: Colours | None) -> np.ndarray:
    """Convert an (H, W, C) frame of unsigned RGB or grey levels from `colours` to BT.709, in the same type.

    The levels are decoded to linear light, converted to the primaries of BT.709, tone-mapped if they are HDR,
    and encoded again. Tone mapping scales all channels of a pixel by one factor, so that its hue is kept.
    """
    if colours is None:
        return pixels
    primaries, transfer = colours[:2]
    light = _linear_light_table(transfer, pixels.dtype)[pixels]
    if transfer == HLG:  # HLG stores the scene's light, which has to be converted to the screen's
        luminance_weights = _rgb_to_xyz(primaries)[1:2].T.astype(np.float32)  # the row of Y, as (3, 1)
        luminance = light if light.shape[2] == 1 else light @ luminance_weights
        light *= HLG_PEAK_NITS / PAPER_WHITE_NITS * luminance ** (HLG_SYSTEM_GAMMA - 1)
    if light.shape[2] == 3:
        to_bt709 = np.linalg.solve(_rgb_to_xyz(BT709), _rgb_to_xyz(primaries))
        light = cv2.transform(light, to_bt709).clip(0)
    if colours.is_hdr:
        # Each pixel's brightest channel is raised to at least the knee, where the factor below is 1.
        brightest = np.maximum(np.moveaxis(light, -1, 0).max(0), TONE_MAP_KNEE)[..., None]
        # This hyperbola leaves the knee with slope 1, and approaches 1 as the light grows.
        compressed = 1 - (1 - TONE_MAP_KNEE) ** 2 / (brightest + 1 - 2 * TONE_MAP_KNEE)
        light *= compressed / brightest
    return to_levels(light ** (1 / DISPLAY_GAMMA), pixels.dtype)


def from_linear(light: Float[np.ndarray, "H W C"]) -> np.ndarray:
    """Convert linear light to 16-bit levels as viewers show an EXR: clipped at 1, on the curve of sRGB."""
    light = np.nan_to_num(light.astype(np.float32)).clip(0, 1)
    # The numbers are those that define the sRGB curve.
    return to_levels(
        np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055), np.uint16
    )


@cache
def _linear_light_table(transfer: int, dtype: np.dtype) -> np.ndarray:
    """Return a table of the linear light that each level of this unsigned type stands for.

    The HDR curves are those of BT.2100. For HLG the table holds the scene's light, from 0 to 1. Otherwise it
    holds the screen's, with paper white at 1.
    """
    signal = to_unit(np.arange(np.iinfo(dtype).max + 1, dtype=dtype)).astype(float)
    if transfer == HLG:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - HLG_C) / HLG_A) + HLG_B) / 12)
    elif transfer == PQ:
        root = signal**PQ_INVERSE_M2
        share_of_peak = ((root - PQ_C1).clip(0) / (PQ_C2 - PQ_C3 * root)) ** PQ_INVERSE_M1
        light = PQ_PEAK_NITS / PAPER_WHITE_NITS * share_of_peak
    else:
        light = signal**DISPLAY_GAMMA
    return light.astype(np.float32)


def _rgb_to_xyz(primaries: int) -> Float[np.ndarray, "3 3"]:
    """Return the matrix from linear RGB in these primaries to CIE XYZ.

    Its columns are the XYZ of the three primaries, scaled so that they add up to white with Y = 1.
    """
    xyz = np.array([(x / y, 1, (1 - x - y) / y) for x, y in (*CHROMATICITIES[primaries], D65)]).T
    red_green_blue, white = xyz[:, :3], xyz[:, 3]
    return red_green_blue * np.linalg.solve(red_green_blue, white)
