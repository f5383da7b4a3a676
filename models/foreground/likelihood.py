"""The likelihood of a pixel as background, as a shadow on the background, and as a foreground object.

A pixel of luma Y and chroma C = (Cb, Cr) is compared with the background's Y0 and C0 through the ratio a = Y
/ Y0. That gives three measurements, which are taken to be independent given the label:

    measurement              background     shadow                     object
    luma     Y - Y0          t(v_luma)      a has a trapezoid density  uniform
    chroma   C - a C0        t(v_chroma)    t, wider as it darkens     a far wider t
    texture  Y0 grad(a)      t(v_texture)   t, wider as it darkens     a far wider t

Here t(v) is Student's t, with a squared scale v that is fitted for each pixel. A shadow multiplies the
background's colours by a slowly varying a, so its chroma and texture measurements stay near 0. An object's do
not. Colours are in 8-bit levels, from 0 to 255.
"""

from typing import NamedTuple

import numpy as np

from dtprob.models.foreground.pictures import WHITE, Map, Picture, squared_gradient

# This many 8-bit levels are added to both lumas in their ratio, which would otherwise be noise in the dark.
LUMA_OFFSET = 3.0
# The scale of an object's chroma measurement, in levels. Its square is added to v_chroma.
OBJECT_CHROMA = 5.0
# The scale of an object's texture measurement, in levels per pixel. Its square is added to v_texture.
OBJECT_TEXTURE = 7.5
# An object's chroma is a mixture of two t's. This is the weight of the wider one, for vivid colours.
VIVID_SHARE = 0.1
# The scale of that wider t, in levels.
VIVID_CHROMA = 50.0
# A shadow adds (this * (Y - Y0))^2 to v_chroma, because the sky's light tints it.
SHADOW_CHROMA = 0.03
# A shadow adds (this * (Y - Y0))^2 to v_texture, because a varies across its penumbra.
SHADOW_TEXTURE = 0.025
# A shadow's density of a is 0 at the first of these, rises linearly to the second, and is level up to 1.
SHADOW_RATIOS = (0.3, 0.85)
# This is added to each likelihood ratio, so that its logarithm is finite.
LEAST_RATIO = 1e-12


class Measurements(NamedTuple):
    """For each pixel, the squared lengths of the three measurements, or their squared scales v."""

    luma: Map
    chroma: Map
    texture: Map


def measure(picture: Picture, background: Picture) -> tuple[Measurements, Map]:
    """Compare a frame with the background. Return the squared measurements, and the luma ratio a."""
    background_luma = background[0] + LUMA_OFFSET
    ratio = (picture[0] + LUMA_OFFSET) / background_luma
    chroma = np.square(picture[1] - ratio * background[1]) + np.square(picture[2] - ratio * background[2])
    luma = np.square(picture[0] - background[0])
    texture = squared_gradient(ratio) * background_luma * background_luma
    return Measurements(luma, chroma, texture), ratio


def _texture_density(square: Map, squared_scale: Map) -> Map:
    """Return the density of a bivariate t with two degrees of freedom, up to a constant factor.

    `square` is the squared length of the measurement.
    """
    return squared_scale / np.square(2 * squared_scale + square)


def _chroma_density(square: Map, squared_scale: Map) -> Map:
    """Return the density of a bivariate t with four degrees of freedom, up to a constant factor.

    `square` is the squared length of the measurement. The tail is lighter than the texture's, so a very
    different colour is stronger evidence.
    """
    base = 1 + square / (4 * squared_scale)
    return 1 / (squared_scale * base * base * base)


class Odds(NamedTuple):
    """Each pixel's log likelihood ratios, log p(measurements | label) - log p(measurements | object)."""

    background: Map
    shadow: Map
    by_colour: Map
    """The larger of those two without the texture term, which depends on a pixel's neighbours too."""


def log_odds(
    squares: Measurements, ratio: Map, background: Picture, squared_scales: Measurements, coloured: bool
) -> Odds:
    """Return the log likelihood ratios of the labels, from the result of `measure` and the squared scales.

    `as_background` and `as_shadow` are the likelihood ratios against an object. They are multiplied up from
    the luma, the chroma and the texture in turn. The chroma is left out unless the frame is `coloured`,
    because in a grey frame an object is grey too.
    """
    # The luma's t has three degrees of freedom, so its density at x is 6 sqrt(3) v^1.5 / (pi (3 v + x^2)^2).
    # An object's luma has the density 1 / WHITE.
    as_background = (WHITE * 6 * 3**0.5 / np.pi) * squared_scales.luma * np.sqrt(squared_scales.luma)
    as_background /= np.square(3 * squared_scales.luma + squares.luma)
    darkest, plateau_start = SHADOW_RATIOS
    as_shadow = ((ratio - darkest) / (plateau_start - darkest)).clip(0, 1) * (ratio < 1)
    trapezoid_area = 1 - (darkest + plateau_start) / 2
    # The division by Y0 turns a density of a into a density of Y.
    as_shadow *= WHITE / trapezoid_area / (background[0] + LUMA_OFFSET)

    if coloured:
        drab, vivid = (
            _chroma_density(squares.chroma, squared_scales.chroma + object_scale**2)
            for object_scale in (OBJECT_CHROMA, VIVID_CHROMA)
        )
        object_density = drab + VIVID_SHARE * (vivid - drab)
        as_background *= _chroma_density(squares.chroma, squared_scales.chroma) / object_density
        as_shadow *= (
            _chroma_density(squares.chroma, squared_scales.chroma + SHADOW_CHROMA**2 * squares.luma)
            / object_density
        )
    by_colour = np.maximum(as_background, as_shadow)

    object_density = _texture_density(squares.texture, squared_scales.texture + OBJECT_TEXTURE**2)
    as_background *= _texture_density(squares.texture, squared_scales.texture) / object_density
    as_shadow *= (
        _texture_density(squares.texture, squared_scales.texture + SHADOW_TEXTURE**2 * squares.luma)
        / object_density
    )
    return Odds(
        *(
            np.log(likelihood_ratio + LEAST_RATIO)
            for likelihood_ratio in (as_background, as_shadow, by_colour)
        )
    )
