"""The background model: each pixel's colour, how much it varies, and how the lighting changes it.

The background starts as the median of the frames, and is refitted with weights that leave out the foreground.
The lighting of a frame is one affine map of the background's colours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dtprob.models.foreground.ghosts import without_ghosts
from dtprob.models.foreground.likelihood import Measurements, Odds, log_odds, measure
from dtprob.models.foreground.pictures import Map, Picture, blur, has_colour, squared_slope
from dtprob.models.foreground.restless import Restless, fit_restless

Light = Float[np.ndarray, "3 4"]
"""An affine map from the scene's colours to those of one frame."""

# The lighting is fitted to about this many pixels.
LIGHT_PIXELS = 1500
# The number of rounds of reweighted least squares in that fit.
LIGHT_ROUNDS = 5
# The ridge of that fit, as a share of the median squared residual. Without it, the random changes of water
# would pass for a change of lighting.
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
ROUNDS = 2
# In a refit, each squared measurement is capped at this many times its squared scale.
OUTLIER_CAP = 30.0
# A pixel at the edge of a shaking view is known if at least this share of the frames show it.
LEAST_VISIBLE_SHARE = 0.2


class Scene(NamedTuple):
    """The fitted background of one view."""

    picture: Picture
    """The background's colours, with NaN at pixels that too few frames show."""
    scales: Measurements
    """The squared scales of the measurements at each pixel."""
    restless: Restless


def fit_light(scene: Picture, picture: Picture) -> Light:
    """Fit the change of colours that most of a frame shares: exposure, white balance, or a switch to grey.

    It is a robust ridge regression on a grid of pixels. The ridge pulls towards the identity, or for a grey
    frame towards the map that keeps only the luma.
    """
    step = max(1, round((scene[0].size / LIGHT_PIXELS) ** 0.5))
    before, after = (
        each[:, step // 2 :: step, step // 2 :: step].reshape(3, -1) for each in (scene, picture)
    )
    known = ~np.isnan(before[0] + after[0])
    unchanged = np.eye(3, 4) * ([[1], [1], [1]] if has_colour(picture) else [[1], [0], [0]])
    design = np.vstack([before[:, known], np.ones(known.sum())])
    correction = np.zeros((3, 4))
    change = after[:, known] - unchanged @ design
    if not known.any():
        return unchanged.astype(np.float32)
    for _ in range(LIGHT_ROUNDS):
        misfit = np.square(change - correction @ design).sum(0)
        median_misfit = np.median(misfit)
        # Under Geman and McClure's weights, foreground pixels hardly count.
        weighted = design / np.square(1 + misfit / (2 * median_misfit + 1))
        ridge = np.diag([1, 1, 1, 0]) * (1 + LIGHT_RIDGE * median_misfit * weighted[3].sum())
        correction = np.linalg.solve(weighted @ design.T + ridge, weighted @ change.T).T
    return (unchanged + correction).astype(np.float32)


def _transform_colours(matrix: Float[np.ndarray, "3 3"], planes: Picture) -> Picture:
    return np.einsum("ij,j...->i...", matrix, planes)


def lit(scene: Picture, light: Light) -> Picture:
    """Return the background under this lighting."""
    planes = _transform_colours(light[:, :3], scene)
    for plane, offset in zip(planes, light[:, 3], strict=True):
        plane += offset
    np.maximum(planes[0], 0, out=planes[0])
    return planes


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile along the first axis, ignoring NaN.

    A sort puts NaN last, and is faster than `nanquantile`.
    """
    rank = (share * np.maximum((~np.isnan(values)).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, 0), rank[None], 0)[0]


def unlit(picture: Picture, scene: Picture, light: Light) -> Picture:
    """Undo a frame's lighting, so that it can be compared with the background.

    What the lighting has lost, such as the chroma of a grey frame, is taken from the background. Both
    pictures may also be the (3, n) colours of some of their pixels.
    """
    inverse = np.linalg.pinv(light[:, :3], rtol=0.1)
    return np.where(
        np.isnan(scene), picture, scene + _transform_colours(inverse, picture - lit(scene, light))
    )


def _with_floors(scene: Picture, scales: Measurements) -> Measurements:
    """Add to the squared scales their floors, and the allowances for flicker and for jitter."""
    luma = np.nan_to_num(scene[0])
    jitter = JITTER**2 * squared_slope(luma)
    allowances = (FLICKER * luma) ** 2 + jitter, 0, blur(jitter, 1)
    return Measurements(
        *(
            scale + floor**2 + allowance
            for scale, floor, allowance in zip(scales, LEAST_SCALES, allowances, strict=True)
        )
    )


def fit_scene(pictures: Float[np.ndarray, "T 3 H W"]) -> Scene:
    """Fit the background model to frames from all through a clip. Each pixel must be uncovered in some."""
    # A camera that switches to infrared gives grey frames, whose colours only the others can tell.
    colourfulness = np.nan_to_num(np.abs(pictures[:, 1:, ::4, ::4])).mean((1, 2, 3))
    scene = _quantile(pictures[colourfulness >= np.quantile(colourfulness, 0.9) / 2], 0.5)
    known = ~np.isnan(pictures[:, 0])
    pictures = np.array([unlit(picture, scene, fit_light(scene, picture)) for picture in pictures])
    scene, uncovered = without_ghosts(pictures, _quantile(pictures, 0.5))
    scene = np.nan_to_num(scene)
    np.copyto(pictures, scene, where=~known[:, None])
    np.maximum(pictures[:, 0], 0, out=pictures[:, 0])
    np.maximum(scene[0], 0, out=scene[0])
    scales = _initial_scales(pictures, scene, uncovered)
    coloured = has_colour(scene)
    for _ in range(ROUNDS):
        scene, scales, weights = _refit(pictures, known, scene, scales, coloured)
    scene = np.where(known.mean(0) < LEAST_VISIBLE_SHARE, np.nan, scene)
    return Scene(scene, scales, fit_restless(pictures, weights))


def _initial_scales(
    pictures: Float[np.ndarray, "T 3 H W"], scene: Picture, uncovered: Bool[np.ndarray, "H W"]
) -> Measurements:
    """Estimate the squared scales from the lower quartile of the squared measurements in every other frame.

    They start too small, and grow in each refit. Pixels that were `uncovered` from a ghost count as zero.
    """
    squares = np.sort([measure(picture, scene)[0] for picture in pictures[::2]], 0)
    quartiles = [blur(quartile * ~uncovered, SCALE_RADIUS) for quartile in squares[len(pictures) // 8]]
    return _with_floors(scene, Measurements(*(4 * quartile for quartile in quartiles)))


def _refit(
    pictures: Float[np.ndarray, "T 3 H W"],
    known: Bool[np.ndarray, "T H W"],
    scene: Picture,
    scales: Measurements,
    coloured: bool,
) -> tuple[Picture, Measurements, Float[np.ndarray, "T H W"]]:
    """Refit the background and its squared scales as weighted means. Also return the pixels' weights."""
    total_weight = np.zeros_like(scene[0]) + 1e-9
    colour_sums = np.zeros_like(scene)
    square_sums = np.zeros_like(scene)
    weights = np.empty(known.shape, np.float32)
    for picture, in_view, weight in zip(pictures, known, weights, strict=True):
        measured, ratio = measure(picture, scene)
        weight[:] = _scene_weight(log_odds(measured, ratio, scene, scales, coloured)) * in_view
        total_weight += weight
        colour_sums += weight * picture
        square_sums += weight * np.minimum(measured, OUTLIER_CAP * np.array(scales))
    scene = colour_sums / total_weight
    # Each squared scale is about half of the mean square, given the t's tails and dimensions.
    mean_squares = [blur(square_sum / total_weight, SCALE_RADIUS) for square_sum in square_sums]
    return scene, _with_floors(scene, Measurements(*(square / 2 for square in mean_squares))), weights


def _scene_weight(odds: Odds) -> Map:
    """Return 1 where a pixel and its surroundings look like the background, and nearly 0 elsewhere."""
    evidence = blur((odds.scene - np.maximum(odds.shadow, 0)).clip(-4, 4), 2)
    return np.where(evidence > -1, np.float32(1), np.float32(1e-4))
