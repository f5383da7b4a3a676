"""The task behind the command `demo`: built-in scenes, each shown beside new video from one of the models.

It needs no input, because the scenes are rendered.

Most results are videos with the source on the left, and on the right a draw, which is a random sample from a
model of it. A model's `stream` yields an endless draw in chunks of frames, and only as many are taken as a
file needs.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike

import dtprob
from dtprob.core.errors import FileError
from dtprob.core.frames import to_levels
from dtprob.media.annotations.labels import marked, overlay
from dtprob.media.clips.reading import Video
from dtprob.media.encoding.formats import Output
from dtprob.media.files.paths import cause_of
from dtprob.scenes import stills
from dtprob.scenes.render import face_landmarks
from dtprob.tasks.any_family import Model
from dtprob.tasks.frontend import progress, remark
from dtprob.tasks.outputs import write_frames

# The length of the draws from the chosen scene.
SYNTHESIS_SECONDS = 18
# The width of the white line between a source and its draw, in pixels.
GUTTER = 4
# The width and the height of the scenes, in pixels.
SIZE = (320, 180)
# The number of frames of most scenes.
FRAMES = 150
# The number of frames of the scenes for the layered, the multiscale and the tree model.
SHORT_FRAMES = 100
# The speeds of the collage's three layers in its draw, from the largest layer to the smallest.
LAYER_SPEEDS = (0.25, 1, 1)
# The multiscale model's tiles, the squares that it learns and draws, have at most this many pixels on a side.
LARGEST_TILE = 16


def write_demo(output: Path, scene: str, seed: int) -> Path:
    """Fill this folder with the demo's files, and return the one that is best opened first."""
    with progress(f"rendering the {scene}"):
        source = dtprob.render_scene(scene, FRAMES, size=SIZE)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot make the folder {output}: {cause_of(error)}") from None
    _write_video(output / f"{scene}.mp4", [source.frames], len(source.frames), source.fps)

    result = output / f"{scene}_extended_side_by_side.mp4"
    _write_extended(result, source, seed)

    with progress("fitting"):
        model = dtprob.DynamicTexture.fit(source.frames, fps=source.fps)
    dtprob.save(output / f"{scene}.dtprob", model)
    remark(f"wrote {output / f'{scene}.dtprob'}: {model}")

    paired = side_by_side(source.frames, model.stream(jax.random.key(seed)))
    _write_video(
        output / f"{scene}_side_by_side.mp4", paired, round(SYNTHESIS_SECONDS * source.fps), source.fps
    )
    _write_wind(output, seed)
    _write_layers(output, seed)
    _write_larger(output, seed)
    _write_pendulum_and_face(output, seed)
    _write_merged(output, seed)
    _write_removed(output)
    return result


def _write_video(path: Path, chunks: Iterable[ArrayLike], count: int, fps: float) -> None:
    """Write the first `count` frames of these chunks, with the default codec."""
    write_frames(Output(path), chunks, count, fps)


def _write_extended(result: Path, source: Video, seed: int) -> None:
    """Write the scene beside a loop that is stitched from pieces of its own footage, as `extend` does."""
    count = round(SYNTHESIS_SECONDS * source.fps)
    with progress("planning"):
        model = dtprob.StitchedTexture.fit(source.frames, fps=source.fps)
        chunks = model.stream(jax.random.key(seed), period=count)
    _write_video(result, side_by_side(source.frames, chunks), count, source.fps)


def _write_wind(folder: Path, seed: int) -> None:
    """Write a flame in a wind that the model has not seen, beside the model's flame in that same wind."""
    with progress("learning a flame in the wind"):
        seen = dtprob.render_scene("windy_flame", 2 * FRAMES, size=SIZE)
        model = dtprob.DynamicTexture.fit(seen.frames, inputs=dtprob.scene_wind(2 * FRAMES))
        unseen = dtprob.render_scene("windy_flame", FRAMES, size=SIZE, seed=1)
    chunks = model.stream(jax.random.key(seed), inputs=dtprob.scene_wind(FRAMES, seed=1))
    _write_video(folder / "wind_side_by_side.mp4", side_by_side(unseen.frames, chunks), FRAMES, seen.fps)


def _write_layers(folder: Path, seed: int) -> None:
    """Write a collage of three moving textures, each tinted, beside a draw with the largest slowed down."""
    with progress("finding the layers of a collage"):
        source = dtprob.render_scene("collage", SHORT_FRAMES, size=SIZE)
        model = dtprob.LayeredTexture.fit(source.frames, layers=3)
    chunks = model.stream(jax.random.key(seed), speed=LAYER_SPEEDS)
    paired = side_by_side(overlay(source.frames, model.labels), chunks)
    _write_video(folder / "layers_side_by_side.mp4", paired, 2 * len(source.frames), source.fps)


def _write_larger(folder: Path, seed: int) -> None:
    """Write a square patch of sea, beside a multiscale draw of six times its area."""
    with progress("learning a patch of sea"):
        source = dtprob.render_scene("sea", SHORT_FRAMES, size=SIZE)
        # The side is about a third of the scene's height, and a multiple of 4. The patch lies at the bottom
        # edge.
        side = 4 * (SIZE[1] // 11)
        patch = source.frames[:, -side:, side : 2 * side]
        # The tile is a power of 2 that is at most half of the side.
        tile = min(LARGEST_TILE, 2 ** (side.bit_length() - 2))
        model = dtprob.MultiscaleTexture.fit(patch, tile=tile)
    # White bars above and below bring the patch to the height of the draw.
    framed = np.pad(patch, ((0, 0), (side // 2, side // 2), (0, 0), (0, 0)), constant_values=255)
    paired = side_by_side(framed, model.stream(jax.random.key(seed), size=(3 * side, 2 * side)))
    _write_video(folder / "larger_side_by_side.mp4", paired, 2 * len(patch), source.fps)


def _write_pendulum_and_face(folder: Path, seed: int) -> None:
    """Write a pendulum beside a periodic draw, and a face beside a draw from an appearance model."""
    fits: dict[str, Callable[[np.ndarray], Model]] = {
        "pendulum": dtprob.PeriodicTexture.fit,
        "face": lambda frames: dtprob.AppearanceTexture.fit(frames, face_landmarks(len(frames), SIZE)),
    }
    for name, fit in fits.items():
        with progress(f"learning a {name}"):
            source = dtprob.render_scene(name, FRAMES, size=SIZE)
            model = fit(source.frames)
        paired = side_by_side(source.frames, model.stream(jax.random.key(seed)))
        _write_video(folder / f"{name}_side_by_side.mp4", paired, 2 * len(source.frames), source.fps)


def _write_merged(folder: Path, seed: int) -> None:
    """Write three draws from a `TreeTexture`: a wall mixed with moss, a longer crackle, and new smoke."""
    key, sample_rate = jax.random.key(seed), stills.RATE
    with progress("merging trees"):
        smoke = dtprob.render_scene("smoke", SHORT_FRAMES, size=SIZE)
        wall, moss, crackle = stills.wall(), stills.moss(), stills.crackle()
        size = (2 * stills.SIDE, 3 * stills.SIDE // 2)  # (width, height); the sources are square
        mixture = dtprob.TreeTexture.fit([wall, moss], weights=(2, 1)).sample(key, size=size)
        longer = dtprob.TreeTexture.fit(crackle).sample(key, 4 * len(crackle))
    for name, image in (("wall", wall), ("moss", moss), ("wall_and_moss", mixture)):
        dtprob.write_image(folder / f"{name}.png", image)
    remark(f"wrote {folder / 'wall_and_moss.png'}, and its two sources")
    for name, sound in (("crackle", crackle), ("crackle_longer", longer)):
        dtprob.write_sound(folder / f"{name}.wav", sound, sample_rate)
        remark(f"wrote {folder / name}.wav")
    paired = side_by_side(smoke.frames, dtprob.TreeTexture.fit(smoke.frames).stream(key))
    _write_video(folder / "merged_side_by_side.mp4", paired, 2 * len(smoke.frames), smoke.fps)


def _write_removed(folder: Path) -> None:
    """Write a boat as `detect` marks it, beside the sea after `inpaint` has copied other frames over it."""
    with progress("rendering a boat"):
        source = dtprob.render_scene("boat", FRAMES, size=SIZE)
    _write_video(folder / "boat.mp4", [source.frames], len(source.frames), source.fps)
    mask = dtprob.detect(source).mask
    assert mask is not None
    found = np.array([marked(*pair) for pair in zip(source.frames, mask, strict=True)])
    empty = dtprob.inpaint(source, mask, model="stitched").frames
    _write_video(folder / "removed_side_by_side.mp4", side_by_side(found, [empty]), len(mask), source.fps)


def side_by_side(source: np.ndarray, chunks: Iterable[ArrayLike]) -> Iterator[np.ndarray]:
    """Yield each chunk of a draw to the right of the source, which starts again when it runs out."""
    done = 0
    for chunk in map(np.asarray, chunks):
        left = source[(done + np.arange(len(chunk))) % len(source)]
        gutter = np.full_like(left[:, :, :GUTTER], 255)
        yield np.concatenate([left, gutter, to_levels(chunk)], axis=2)
        done += len(chunk)
