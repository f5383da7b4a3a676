"""What each place shows when nothing is in the way, how much it varies, and how the light changes it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dtprob.models.foreground.ghosts import without_ghosts
from dtprob.models.foreground.likelihood import Measurements, Odds, log_odds, measure
from dtprob.models.foreground.pictures import Map, Picture, blur, has_colour, squared_slope
from dtprob.models.foreground.restless import Restless, fit_restless

Light = Float[np.ndarray, "3 4"]
"""An affine map from the scene's colours to those of one frame."""

# The light is fitted to about this many pixels, in this many rounds of reweighting.
LIGHT_PIXELS = 1500
LIGHT_ROUNDS = 5
# The ridge of that fit, as a share of the misfit. On water, chance would pass for a change of light.
LIGHT_RIDGE = 0.5
# No scale is below these, in 8-bit levels: those of the luma, the chroma and the texture.
LEAST_SCALES = Measurements(1.4, 1.5, 0.8)  # type: ignore[arg-type]
# Nor below what these would cause: a change of the light by this share, and a shift by this many pixels.
FLICKER = 0.013
JITTER = 0.1
# A place's scales are pooled over this many pixels, so that a branch may sway where it has not been seen to.
POOLING = 1.5
# The scene and its scales are refitted this many times.
ROUNDS = 2
# In a round, no square counts for more than this many times its squared scale.
OUTLIER = 30.0
# A place at the edge of a shaking view is known if this share of the frames show it.
SEEN = 0.2


class Scene(NamedTuple):
    picture: Picture
    """NaN where too little was seen."""
    scales: Measurements
    restless: Restless


def fit_light(scene: Picture, picture: Picture) -> Light:
    """The change of colours that most of the frame shares: exposure, white balance, or a switch to grey."""
    step = max(1, round((scene[0].size / LIGHT_PIXELS) ** 0.5))
    before, after = (
        each[:, step // 2 :: step, step // 2 :: step].reshape(3, -1) for each in (scene, picture)
    )
    known = ~np.isnan(before[0] + after[0])
    unchanged = np.eye(3, 4) * ([[1], [1], [1]] if has_colour(picture) else [[1], [0], [0]])
    design, light = np.vstack([before[:, known], np.ones(known.sum())]), np.zeros((3, 4))
    change = after[:, known] - unchanged @ design
    if not known.any():
        return unchanged.astype(np.float32)
    for _ in range(LIGHT_ROUNDS):
        misfit = np.square(change - light @ design).sum(0)
        # Geman and McClure's weights, under which the things in view hardly count.
        weighted = design / np.square(1 + misfit / (2 * (usual := np.median(misfit)) + 1))
        light = np.linalg.solve(
            weighted @ design.T + np.diag([1, 1, 1, 0]) * (1 + LIGHT_RIDGE * usual * weighted[3].sum()),
            weighted @ change.T,
        ).T
    return (unchanged + light).astype(np.float32)


def _mixed(matrix: Float[np.ndarray, "3 3"], planes: Picture) -> Picture:
    return np.einsum("ij,j...->i...", matrix, planes)


def lit(scene: Picture, light: Light) -> Picture:
    """The scene in this light."""
    planes = _mixed(light[:, :3], scene)
    for plane, offset in zip(planes, light[:, 3], strict=True):
        plane += offset
    np.maximum(planes[0], 0, out=planes[0])
    return planes


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Along the first axis, without the NaN. A sort puts those last, and is faster than `nanquantile`."""
    rank = (share * np.maximum((~np.isnan(values)).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, 0), rank[None], 0)[0]


def unlit(picture: Picture, scene: Picture, light: Light) -> Picture:
    """The frame as it would be in the scene's own light. What a grey frame cannot tell is the scene's.

    Both may also be (3, n) colours of some of their places.
    """
    inverse = np.linalg.pinv(light[:, :3], rtol=0.1)
    return np.where(np.isnan(scene), picture, scene + _mixed(inverse, picture - lit(scene, light)))


def _with_floors(scene: Picture, scales: Measurements) -> Measurements:
    luma = np.nan_to_num(scene[0])
    edges = JITTER**2 * squared_slope(luma)
    further = (FLICKER * luma) ** 2 + edges, 0, blur(edges, 1)
    return Measurements(
        *(scale + least**2 + more for scale, least, more in zip(scales, LEAST_SCALES, further, strict=True))
    )


def fit_scene(pictures: Float[np.ndarray, "T 3 H W"]) -> Scene:
    """From the median, by refitting without the things. Each place must show itself at some time."""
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
    # The scales start too small, from the closest quarter of the frames alone, and grow in each round.
    closest = np.sort([measure(picture, scene)[0] for picture in pictures[::2]], 0)[len(pictures) // 8]
    closest = [blur(each * ~uncovered, POOLING) for each in closest]
    scales = _with_floors(scene, Measurements(*(4 * each for each in closest)))
    coloured = has_colour(scene)
    for _ in range(ROUNDS):
        total, colours, squares = np.zeros_like(scene[0]) + 1e-9, np.zeros_like(scene), np.zeros_like(scene)
        weights = np.empty(known.shape, np.float32)
        for picture, in_view, weight in zip(pictures, known, weights, strict=True):
            found, ratio = measure(picture, scene)
            weight[:] = _scene_weight(log_odds(found, ratio, scene, scales, coloured)) * in_view
            total += weight
            colours += weight * picture
            squares += weight * np.minimum(found, OUTLIER * np.array(scales))
        scene = colours / total
        # Each squared scale is about half of the mean square, given the t's tails and dimensions.
        spreads = [blur(square / total, POOLING) for square in squares]
        scales = _with_floors(scene, Measurements(*(spread / 2 for spread in spreads)))
    return Scene(
        np.where(known.mean(0) < SEEN, np.nan, scene),
        scales,
        fit_restless(pictures, weights),
    )


def _scene_weight(odds: Odds) -> Map:
    """1 where a frame and its surroundings look like the scene, and next to 0 elsewhere."""
    evidence = blur((odds.scene - np.maximum(odds.shadow, 0)).clip(-4, 4), 2)
    return np.where(evidence > -1, np.float32(1), np.float32(1e-4))
