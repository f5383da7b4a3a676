"""The background model: each pixel's colour, how much it varies, and how the lighting changes it.

The background starts as the median of the frames, and is refitted with weights that leave out the objects.
The lighting of a frame is one affine map of the background's colours.

A picture is a frame as three planes, one of luma and two of chroma, in 8-bit levels (0 to 255). It is NaN
where a pixel is out of view. The measurements are three ways in which a pixel differs from the background: in
luma, in chroma and in texture. On the background, each has a Student's t distribution, whose scale is fitted
here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dtprob.models.foreground.dynamic_background import DynamicBackground, fit_dynamic_background
from dtprob.models.foreground.ghosts import without_ghosts
from dtprob.models.foreground.likelihood import Measurements, Odds, log_odds, measure
from dtprob.models.foreground.pictures import CHROMA_STRIDE, Map, Picture, blur, has_colour, squared_gradient

Lighting = Float[np.ndarray, "3 4"]
"""An affine map from the background's colours to one frame's: a 3 x 3 matrix, and a column of offsets."""

# The lighting is fitted to about this many pixels.
LIGHT_PIXELS = 1500
# The number of rounds of reweighted least squares in that fit.
LIGHT_ROUNDS = 5
# The ridge of that fit, for each unit of the pixels' total weight, as a share of their median squared
# residual. Without it, the random changes of water would pass for a change of lighting.
LIGHT_RIDGE = 0.5
# The floor of each measurement's scale, in 8-bit levels.
LEAST_SCALES = Measurements(luma=1.4, chroma=1.5, texture=0.8)  # type: ignore[arg-type]
# The luma's scale allows for a change of brightness by this share.
FLICKER = 0.013
# The scales of the luma and the texture allow for a shift by this many pixels.
JITTER = 0.1
# The squared scales are blurred with this standard deviation, in pixels, so that a branch may sway where it
# has not been seen to.
SCALE_RADIUS = 1.5
# The background and its scales are refitted this many times.
REFITS = 2
# In a refit, each squared measurement is capped at this many times its squared scale.
OUTLIER_CAP = 30.0
# A pixel at the edge of a shaking view is known if at least this share of the frames show it.
LEAST_VISIBLE_SHARE = 0.2
# The first median leaves out frames with under half of the chroma that this quantile of the frames has.
COLOURFUL_QUANTILE = 0.9
# A direction in colour space is lost if the lighting scales it by under this share of its largest gain.
LEAST_GAIN_SHARE = 0.1
# The squared scales start at this many times the lower quartile of the squared measurements.
QUARTILE_FACTOR = 4
# In a refit, a pixel's log odds of being background are capped at this many nats either way.
MOST_EVIDENCE = 4
# They are then blurred with this standard deviation, in pixels.
EVIDENCE_RADIUS = 2
# A pixel is left out of the refit unless the result exceeds this many nats.
LEAST_EVIDENCE = -1
# The weight of a pixel that is left out. It is above 0, so one that is always left out still gets a colour.
LEFT_OUT_WEIGHT = 1e-4


class Background(NamedTuple):
    """The fitted background of one view."""

    picture: Picture
    """The background's colours, with NaN at pixels that too few frames show."""
    squared_scales: Measurements
    """The squared scales of the measurements at each pixel."""
    dynamic: DynamicBackground
    """The colour histograms of flames, water and the like, which vary too much for one colour a pixel."""


def fit_lighting(background: Picture, picture: Picture) -> Lighting:
    """Fit the change of colours that most of a frame shares: exposure, white balance, or a switch to grey.

    It is a robust ridge regression on a grid of pixels. The ridge pulls towards the identity, or for a grey
    frame towards the map that keeps only the luma.
    """
    step = max(1, round((background[0].size / LIGHT_PIXELS) ** 0.5))
    background_colours, frame_colours = (
        each[:, step // 2 :: step, step // 2 :: step].reshape(3, -1) for each in (background, picture)
    )
    known = ~np.isnan(background_colours[0] + frame_colours[0])
    prior_map = np.eye(3, 4) * ([[1], [1], [1]] if has_colour(picture) else [[1], [0], [0]])
    design = np.vstack([background_colours[:, known], np.ones(known.sum())])
    correction = np.zeros((3, 4))
    prior_residuals = frame_colours[:, known] - prior_map @ design
    if not known.any():
        return prior_map.astype(np.float32)
    for _ in range(LIGHT_ROUNDS):
        misfit = np.square(prior_residuals - correction @ design).sum(0)
        median_misfit = np.median(misfit)
        # Geman and McClure's weights are 1 / (1 + misfit / c)^2, under which objects hardly count. The 1 in c
        # is a floor of one squared level.
        weighted = design / np.square(1 + misfit / (2 * median_misfit + 1))
        total_weight = weighted[3].sum()  # The design's last row is all ones.
        # The offsets have no ridge. The added 1 keeps the system regular when the fit is exact.
        ridge = np.diag([1, 1, 1, 0]) * (1 + LIGHT_RIDGE * median_misfit * total_weight)
        correction = np.linalg.solve(weighted @ design.T + ridge, weighted @ prior_residuals.T).T
    return (prior_map + correction).astype(np.float32)


def _transform_colours(matrix: Float[np.ndarray, "3 3"], planes: Picture) -> Picture:
    return np.einsum("ij,j...->i...", matrix, planes)


def apply_lighting(background: Picture, lighting: Lighting) -> Picture:
    """Return the background under this lighting."""
    planes = _transform_colours(lighting[:, :3], background)
    for plane, offset in zip(planes, lighting[:, 3], strict=True):
        plane += offset
    np.maximum(planes[0], 0, out=planes[0])
    return planes


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile along the first axis, ignoring NaN.

    A sort puts NaN last, and is faster than `nanquantile`.
    """
    rank = (share * np.maximum((~np.isnan(values)).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, 0), rank[None], 0)[0]


def undo_lighting(picture: Picture, background: Picture, lighting: Lighting) -> Picture:
    """Undo a frame's lighting, so that it can be compared with the background.

    What the lighting has lost, such as the chroma of a grey frame, is taken from the background. Both
    pictures may also be the (3, n) colours of some of their pixels.
    """
    inverse = np.linalg.pinv(lighting[:, :3], rtol=LEAST_GAIN_SHARE)
    return np.where(
        np.isnan(background),
        picture,
        background + _transform_colours(inverse, picture - apply_lighting(background, lighting)),
    )


def _with_floors(background: Picture, squared_scales: Measurements) -> Measurements:
    """Add to the squared scales their floors, and the allowances for flicker and for jitter."""
    luma = np.nan_to_num(background[0])
    jitter = JITTER**2 * squared_gradient(luma)
    # For the luma, the chroma and the texture. A gradient draws on the pixels around it, hence the blur.
    allowances = (FLICKER * luma) ** 2 + jitter, 0, blur(jitter, 1)
    return Measurements(
        *(
            scale + floor**2 + allowance
            for scale, floor, allowance in zip(squared_scales, LEAST_SCALES, allowances, strict=True)
        )
    )


def fit_background(pictures: Float[np.ndarray, "T 3 H W"]) -> Background:
    """Fit the background model to frames from all through a clip. Some must show each pixel's background."""
    # A camera that switches to infrared gives grey frames. They would wash out the median's colours, so it is
    # first taken without them.
    colourfulness = np.nan_to_num(np.abs(pictures[:, 1:, ::CHROMA_STRIDE, ::CHROMA_STRIDE])).mean((1, 2, 3))
    background = _quantile(pictures[colourfulness >= np.quantile(colourfulness, COLOURFUL_QUANTILE) / 2], 0.5)
    known = ~np.isnan(pictures[:, 0])
    # The frames are brought to that median's lighting, and the median is then taken again over them all.
    pictures = np.array(
        [undo_lighting(picture, background, fit_lighting(background, picture)) for picture in pictures]
    )
    background, uncovered = without_ghosts(pictures, _quantile(pictures, 0.5))
    background = np.nan_to_num(background)
    # Pixels out of view take the background's colour, and lumas that have become negative are set to 0.
    np.copyto(pictures, background, where=~known[:, None])
    np.maximum(pictures[:, 0], 0, out=pictures[:, 0])
    np.maximum(background[0], 0, out=background[0])
    squared_scales = _initial_scales(pictures, background, uncovered)
    coloured = has_colour(background)
    for _ in range(REFITS):
        background, squared_scales, weights = _refit(pictures, known, background, squared_scales, coloured)
    background = np.where(known.mean(0) < LEAST_VISIBLE_SHARE, np.nan, background)
    return Background(background, squared_scales, fit_dynamic_background(pictures, weights))


def _initial_scales(
    pictures: Float[np.ndarray, "T 3 H W"], background: Picture, uncovered: Bool[np.ndarray, "H W"]
) -> Measurements:
    """Estimate the squared scales from the lower quartile of the squared measurements in every other frame.

    A low quantile is not raised by passing objects. `uncovered` marks where a ghost, an object that stood in
    the median, was removed. Most frames show that object, so the quartile is taken as 0 there.
    """
    squares = np.sort([measure(picture, background)[0] for picture in pictures[::2]], 0)
    quartile_rank = len(pictures) // 8  # a quarter of the way through half of the frames
    quartiles = [blur(quartile * ~uncovered, SCALE_RADIUS) for quartile in squares[quartile_rank]]
    return _with_floors(background, Measurements(*(QUARTILE_FACTOR * quartile for quartile in quartiles)))


def _refit(
    pictures: Float[np.ndarray, "T 3 H W"],
    known: Bool[np.ndarray, "T H W"],
    background: Picture,
    squared_scales: Measurements,
    coloured: bool,
) -> tuple[Picture, Measurements, Float[np.ndarray, "T H W"]]:
    """Refit the background and its squared scales as weighted means. Also return the pixels' weights.

    `known` marks the pixels that are in view, and `coloured` says whether the chroma is evidence.
    """
    total_weight = np.zeros_like(background[0]) + 1e-9
    colour_sums = np.zeros_like(background)
    square_sums = np.zeros_like(background)
    weights = np.empty(known.shape, np.float32)
    for picture, in_view, weight in zip(pictures, known, weights, strict=True):
        measured, ratio = measure(picture, background)
        odds = log_odds(measured, ratio, background, squared_scales, coloured)
        weight[:] = _background_weight(odds) * in_view
        total_weight += weight
        colour_sums += weight * picture
        square_sums += weight * np.minimum(measured, OUTLIER_CAP * np.array(squared_scales))
    background = colour_sums / total_weight
    # A t's mean square exceeds its squared scale, which is estimated here as half of the capped mean square.
    mean_squares = [blur(square_sum / total_weight, SCALE_RADIUS) for square_sum in square_sums]
    refitted_scales = Measurements(*(square / 2 for square in mean_squares))
    return background, _with_floors(background, refitted_scales), weights


def _background_weight(odds: Odds) -> Map:
    """Return 1 where a pixel and its surroundings look like the background, and nearly 0 elsewhere."""
    # The rival is the likelier of a shadow and an object. All odds are against an object, which thus has 0.
    against_rival = odds.background - np.maximum(odds.shadow, 0)
    evidence = blur(against_rival.clip(-MOST_EVIDENCE, MOST_EVIDENCE), EVIDENCE_RADIUS)
    return np.where(evidence > LEAST_EVIDENCE, np.float32(1), np.float32(LEFT_OUT_WEIGHT))
