"""Collages of real textures, with their true labels, for the benchmarks of segmentation.

Each region shows a grey crop of another clip from DTPROB_DATA. Every crop loses its mean image and gets the
same contrast, so only motion tells the regions apart. `python -m benchmarks.collages FOLDER` saves them all.
"""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import clip

FRAMES = 60
# The standard deviation of every region, in 8-bit levels.
CONTRAST = 30
TEXTURES = (
    "sea_waves",
    "boiling_water",
    "fountain",
    "escalator",
    "fire_wall",
    "ocean_calm",
    "snow",
    "waterfall_spray",
)
# Much of each of these is still background, or holds more than one kind of motion.
SCENES = ("highway1", "island_coast", "flame_closeup", "fountain", "boiling_water", "sea_waves", "fire_pot")
LARGE, SMALL = (110, 160), (64, 64)


class Collage(NamedTuple):
    frames: np.ndarray
    """(T, H, W, 1) 8-bit frames."""
    labels: np.ndarray
    """The true layer of each pixel: (H, W), or (T, H, W) if the borders move."""

    @property
    def layers(self) -> int:
        return int(self.labels.max()) + 1


class Recipe(NamedTuple):
    clips: tuple[str, ...]
    tries: int
    """A region shows the most evenly moving of this many random crops."""
    drift: float
    """The speed of the borders, in pixels a frame."""
    kinds: tuple[tuple[tuple[int, int], int], ...]
    """The (height, width) and the number of layers of each kind of collage."""
    count: int
    """The number of collages of each kind."""


STILL_KINDS = ((LARGE, 2), (LARGE, 3), (LARGE, 4), (SMALL, 2), (SMALL, 3))
RECIPES = {
    "textures": Recipe(TEXTURES, tries=30, drift=0, kinds=STILL_KINDS, count=6),
    "scenes": Recipe(SCENES, tries=1, drift=0, kinds=STILL_KINDS, count=6),
    "moving": Recipe(TEXTURES, tries=30, drift=1, kinds=((LARGE, 2), (LARGE, 3)), count=5),
}


@functools.cache
def _grey(name: str) -> np.ndarray:
    return clip(name, max_frames=2 * FRAMES).mean(-1)


def _pinwheel(rng: np.random.Generator, shape: tuple[int, int], layers: int, drift: float) -> np.ndarray:
    """Label (T, H, W) pixels by curved sectors of equal angle, around a hub that drifts in a line."""
    heading = np.exp(2j * np.pi * rng.random())
    middle = complex(*(rng.uniform(0.4, 0.6, 2) * shape))
    hubs = middle + drift * heading * (np.arange(FRAMES) - FRAMES / 2)
    rows, columns = np.indices(shape)
    from_hub = rows + 1j * columns - hubs[:, None, None]
    twist = rng.uniform(-0.3, 0.3) * np.abs(from_hub) / min(shape)
    turns = np.angle(from_hub) / (2 * np.pi) + twist + rng.random()
    return (np.floor(turns * layers) % layers).astype(np.uint8)


def _crop(rng: np.random.Generator, grey: np.ndarray, shape: tuple[int, int], tries: int) -> np.ndarray:
    """Return a crop without its mean image: of `tries`, the one whose calmest tenth moves most, in ratio."""

    def random_crop() -> np.ndarray:
        time, row, column = rng.integers(np.subtract(grey.shape, (FRAMES, *shape)) + 1)
        return grey[time : time + FRAMES, row : row + shape[0], column : column + shape[1]]

    def evenness(crop: np.ndarray) -> float:
        calm, lively = np.percentile(crop.std(0), (10, 90))
        return float(calm / (lively + 1 / 255))

    best = max((random_crop() for _ in range(tries)), key=evenness)
    return best - best.mean(0)


def _collage(rng: np.random.Generator, recipe: Recipe, shape: tuple[int, int], layers: int) -> Collage:
    large_enough = [
        name for name in recipe.clips if np.all(np.less_equal((FRAMES, *shape), _grey(name).shape))
    ]
    labels = _pinwheel(rng, shape, layers, recipe.drift)
    levels = np.full(labels.shape, 128.0)
    for layer, name in enumerate(rng.choice(large_enough, layers, replace=False)):
        shown = _crop(rng, _grey(name), shape, recipe.tries)[labels == layer]
        levels[labels == layer] += CONTRAST * shown / (shown.std() + 1e-6)
    frames = levels.round().clip(0, 255).astype(np.uint8)[..., None]
    return Collage(frames, labels if recipe.drift else labels[0])


def collages(name: str) -> list[Collage]:
    """Make the collages of one of RECIPES. They are the same at every call."""
    recipe = RECIPES[name]
    rng = np.random.default_rng(0)
    return [_collage(rng, recipe, *kind) for kind in recipe.kinds for _ in range(recipe.count)]


def save_all(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in RECIPES:
        for number, collage in enumerate(collages(name)):
            np.save(folder / f"{name}_{number}.npy", collage.frames)
            np.save(folder / f"{name}_{number}_labels.npy", collage.labels)


if __name__ == "__main__":
    save_all(Path(sys.argv[1]))
