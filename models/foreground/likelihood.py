"""The likelihood of a pixel as the scene (background), as a shadow on it, and as a thing (foreground).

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

# This many 8-bit levels are added to both lumas in their ratio, which would otherwise be noise in the dark.
DARK = 3.0
# The scale of a thing's chroma, in levels. Its square is added to the scene's squared scale.
THING_CHROMA = 5.0
# The scale of a thing's texture, in levels per pixel, which is added in the same way.
THING_TEXTURE = 7.5
# The share of things that have vivid colours.
VIVID_SHARE = 0.1
# The scale of a vivid thing's chroma, in levels.
VIVID_CHROMA = 50.0
# The scale of a shadow's chroma, as a share of the luma that it takes away. The sky tints a shadow.
SHADOW_CHROMA = 0.03
# The scale of a shadow's texture, as a share of the luma that it takes away. A shadow has a penumbra.
SHADOW_TEXTURE = 0.025
# The density of a shadow's luma ratio rises from 0 at the first ratio to the second, and is then level up to
# 1.
SHADOW_RATIOS = (0.3, 0.85)


class Measurements(NamedTuple):
    """The squares of the three measurements, or of their scales."""

    luma: Map
    chroma: Map
    texture: Map


def measure(picture: Picture, scene: Picture) -> tuple[Measurements, Map]:
    """Compare a frame with the background. Return the squared measurements, and the luma ratio a."""
    scene_luma = scene[0] + DARK
    ratio = (picture[0] + DARK) / scene_luma
    chroma = np.square(picture[1] - ratio * scene[1]) + np.square(picture[2] - ratio * scene[2])
    luma = np.square(picture[0] - scene[0])
    texture = squared_slope(ratio) * scene_luma * scene_luma
    return Measurements(luma, chroma, texture), ratio


def _texture_density(square: Map, squared_scale: Map) -> Map:
    """Return the density of a bivariate t with two degrees of freedom, up to a constant factor."""
    return squared_scale / np.square(2 * squared_scale + square)


def _chroma_density(square: Map, squared_scale: Map) -> Map:
    """Return the density of a bivariate t with four degrees of freedom, up to a constant factor.

    Its tail is lighter than the texture's, so a very different colour is stronger evidence.
    """
    excess = 1 + square / (4 * squared_scale)
    return 1 / (squared_scale * excess * excess * excess)


class Odds(NamedTuple):
    """The log likelihood ratios of each pixel, against its being a thing."""

    scene: Map
    shadow: Map
    by_colour: Map
    """The larger of those two without the texture term, which depends on a pixel's neighbours too."""


def log_odds(found: Measurements, ratio: Map, scene: Picture, scales: Measurements, coloured: bool) -> Odds:
    """Return the log likelihood ratios of the labels, from the result of `measure` and the squared scales.

    The ratios for the luma, the chroma and the texture are multiplied in turn. The chroma is left out unless
    the frame is `coloured`, because in a grey frame a thing is grey too.
    """
    # The luma's t has three degrees of freedom, and a thing's luma has the density 1 / WHITE.
    as_scene = (WHITE * 6 * 3**0.5 / np.pi) * scales.luma * np.sqrt(scales.luma)
    as_scene /= np.square(3 * scales.luma + found.luma)
    darkest, usual = SHADOW_RATIOS
    as_shadow = ((ratio - darkest) / (usual - darkest)).clip(0, 1) * (ratio < 1)
    as_shadow *= WHITE / (1 - (darkest + usual) / 2) / (scene[0] + DARK)

    if coloured:
        drab, vivid = (
            _chroma_density(found.chroma, scales.chroma + thing_scale**2)
            for thing_scale in (THING_CHROMA, VIVID_CHROMA)
        )
        as_thing = drab + VIVID_SHARE * (vivid - drab)
        as_scene *= _chroma_density(found.chroma, scales.chroma) / as_thing
        as_shadow *= _chroma_density(found.chroma, scales.chroma + SHADOW_CHROMA**2 * found.luma) / as_thing
    by_colour = np.maximum(as_scene, as_shadow)

    as_thing = _texture_density(found.texture, scales.texture + THING_TEXTURE**2)
    as_scene *= _texture_density(found.texture, scales.texture) / as_thing
    as_shadow *= _texture_density(found.texture, scales.texture + SHADOW_TEXTURE**2 * found.luma) / as_thing
    return Odds(*(np.log(likelihood_ratio + 1e-12) for likelihood_ratio in (as_scene, as_shadow, by_colour)))
