"""How likely a pixel is as the scene, as a shadow on it, and as a thing.

A pixel of luma Y and chroma C is compared with the scene's Y0 and C0 through the ratio a = Y / Y0. That gives
three measurements, which are taken to be independent given the label:

    measurement              scene          shadow                     thing
    luma     Y - Y0          t(v_luma)      a from `SHADOW_RATIOS`     any level
    chroma   C - a C0        t(v_chroma)    a little wider, if dark    far wider
    texture  Y0 grad(a)      t(v_texture)   a little wider, if dark    far wider

Here t(v) is Student's t with the place's own squared scale v. A shadow scales the light, so it keeps the
chroma's direction and the surface's texture. A thing replaces both.
"""

from typing import NamedTuple

import numpy as np

from dtprob.models.foreground.pictures import WHITE, Map, Picture, squared_slope

# Added to both lumas in their ratio, which would otherwise be all noise in the dark. All are in 8-bit levels.
DARK = 3.0
# The scales of a thing's chroma and texture, beyond those of the scene.
THING_CHROMA = 5.0
THING_TEXTURE = 7.5
# This share of things is vivid, and has this scale of chroma.
VIVID_SHARE = 0.1
VIVID_CHROMA = 50.0
# Those of a shadow, as shares of the light that it takes away. The sky tints it, and it has a penumbra.
SHADOW_CHROMA = 0.03
SHADOW_TEXTURE = 0.025
# The density of a shadow's ratio rises from the first ratio to the second, and is then level up to 1.
SHADOW_RATIOS = (0.3, 0.85)


class Measurements(NamedTuple):
    """The squares of the three measurements, or of their scales."""

    luma: Map
    chroma: Map
    texture: Map


def measure(picture: Picture, scene: Picture) -> tuple[Measurements, Map]:
    """The measurements, and the ratio of the lumas."""
    base = scene[0] + DARK
    ratio = (picture[0] + DARK) / base
    chroma = np.square(picture[1] - ratio * scene[1]) + np.square(picture[2] - ratio * scene[2])
    return Measurements(np.square(picture[0] - scene[0]), chroma, squared_slope(ratio) * base * base), ratio


def _texture_density(square: Map, scale: Map) -> Map:
    """Of a t with two degrees of freedom in two dimensions, less its constant."""
    return scale / np.square(2 * scale + square)


def _chroma_density(square: Map, scale: Map) -> Map:
    """The same with four degrees of freedom. Its lighter tail gives a far colour more weight."""
    excess = 1 + square / (4 * scale)
    return 1 / (scale * excess * excess * excess)


class Odds(NamedTuple):
    """Log likelihoods, each less that of a thing."""

    scene: Map
    shadow: Map
    by_colour: Map
    """Of the likelier of those two, without the texture, which also depends on a pixel's neighbours."""


def log_odds(found: Measurements, ratio: Map, scene: Picture, scales: Measurements, coloured: bool) -> Odds:
    """Unless the frame is `coloured`, its chroma says nothing, since a thing in it is grey too."""
    # The luma's t has three degrees of freedom, and a thing's luma has the density 1 / WHITE.
    as_scene = (WHITE * 6 * 3**0.5 / np.pi) * scales.luma * np.sqrt(scales.luma)
    as_scene /= np.square(3 * scales.luma + found.luma)
    darkest, usual = SHADOW_RATIOS
    as_shadow = ((ratio - darkest) / (usual - darkest)).clip(0, 1) * (ratio < 1)
    as_shadow *= WHITE / (1 - (darkest + usual) / 2) / (scene[0] + DARK)

    if coloured:
        drab, vivid = (
            _chroma_density(found.chroma, scales.chroma + own**2) for own in (THING_CHROMA, VIVID_CHROMA)
        )
        as_thing = drab + VIVID_SHARE * (vivid - drab)
        as_scene *= _chroma_density(found.chroma, scales.chroma) / as_thing
        as_shadow *= _chroma_density(found.chroma, scales.chroma + SHADOW_CHROMA**2 * found.luma) / as_thing
    by_colour = np.maximum(as_scene, as_shadow)

    as_thing = _texture_density(found.texture, scales.texture + THING_TEXTURE**2)
    as_scene *= _texture_density(found.texture, scales.texture) / as_thing
    as_shadow *= _texture_density(found.texture, scales.texture + SHADOW_TEXTURE**2 * found.luma) / as_thing
    return Odds(*(np.log(each + 1e-12) for each in (as_scene, as_shadow, by_colour)))
