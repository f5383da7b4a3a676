"""The demo: built-in scenes, each beside new video from one of the models."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dtprob
from dtprob.core.errors import FileError
from dtprob.core.frames import to_levels
from dtprob.media.annotations.labels import marked, overlay
from dtprob.media.encoding.formats import Output
from dtprob.media.files.paths import reason
from dtprob.scenes import stills
from dtprob.scenes.render import face_landmarks
from dtprob.tasks.frontend import progress, remark
from dtprob.tasks.outputs import write_frames

# The length of the draws from the chosen scene.
SYNTHESIS_SECONDS = 18
# The width of the white line between a source and its draw, in pixels.
GUTTER = 4
# The width and the height of the scenes, and the frames that most of them have.
SIZE = (320, 180)
FRAMES = 150


def write_demo(output: Path, scene: str, seed: int) -> Path:
    """Fill this folder with the demo's files, and return the one that is best opened first."""
    with progress(f"rendering the {scene}"):
        source = dtprob.render_scene(scene, FRAMES, size=SIZE)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot make the folder {output}: {reason(error)}") from None
    _write(output / f"{scene}.mp4", [source.frames], len(source.frames), source.fps)

    result = output / f"{scene}_extended_side_by_side.mp4"
    _extended(result, source, seed)

    with progress("fitting"):
        model = dtprob.DynamicTexture.fit(source.frames, fps=source.fps)
    dtprob.save(output / f"{scene}.dtprob", model)
    remark(f"wrote {output / f'{scene}.dtprob'}: {model}")

    paired = side_by_side(source.frames, model.stream(jax.random.key(seed)))
    _write(output / f"{scene}_side_by_side.mp4", paired, round(SYNTHESIS_SECONDS * source.fps), source.fps)
    _wind(output, seed)
    _layers(output, seed)
    _larger(output, seed)
    _figures(output, seed)
    _merged(output, seed)
    _removed(output)
    return result


def _write(path: Path, chunks: Iterable[Any], count: int, fps: float) -> None:

    write_frames(Output(path), chunks, count, fps)


def _extended(result: Path, source: Any, seed: int) -> None:
    """The scene, beside the loop that `extend` makes of it."""

    count = round(SYNTHESIS_SECONDS * source.fps)
    with progress("planning"):
        chunks = dtprob.StitchedTexture.fit(source.frames, fps=source.fps).stream(
            jax.random.key(seed), period=count
        )
    _write(result, side_by_side(source.frames, chunks), count, source.fps)


def _wind(folder: Path, seed: int) -> None:
    """A flame in a wind that the model has not seen, beside the model's flame in that same wind."""

    with progress("learning a flame in the wind"):
        seen = dtprob.render_scene("windy_flame", 2 * FRAMES, size=SIZE)
        model = dtprob.DynamicTexture.fit(seen.frames, inputs=dtprob.scene_wind(2 * FRAMES))
        unseen = dtprob.render_scene("windy_flame", FRAMES, size=SIZE, seed=1)
    chunks = model.stream(jax.random.key(seed), inputs=dtprob.scene_wind(FRAMES, seed=1))
    _write(folder / "wind_side_by_side.mp4", side_by_side(unseen.frames, chunks), FRAMES, seen.fps)


def _layers(folder: Path, seed: int) -> None:
    """A collage with its layers marked, beside new video in which the largest layer is slowed down."""

    with progress("finding the layers of a collage"):
        source = dtprob.render_scene("collage", 100, size=SIZE)
        model = dtprob.LayeredTexture.fit(source.frames, layers=3)
    chunks = model.stream(jax.random.key(seed), speed=(0.25, 1, 1))
    paired = side_by_side(overlay(source.frames, model.labels), chunks)
    _write(folder / "layers_side_by_side.mp4", paired, 2 * len(source.frames), source.fps)


def _larger(folder: Path, seed: int) -> None:
    """A patch of sea, beside new video of six times its area."""

    with progress("learning a patch of sea"):
        source = dtprob.render_scene("sea", 100, size=SIZE)
        side = 4 * (SIZE[1] // 11)
        patch = source.frames[:, -side:, side : 2 * side]
        model = dtprob.MultiscaleTexture.fit(patch, tile=min(16, 2 ** (side.bit_length() - 2)))
    framed = np.pad(patch, ((0, 0), (side // 2, side // 2), (0, 0), (0, 0)), constant_values=255)
    paired = side_by_side(framed, model.stream(jax.random.key(seed), size=(3 * side, 2 * side)))
    _write(folder / "larger_side_by_side.mp4", paired, 2 * len(patch), source.fps)


def _figures(folder: Path, seed: int) -> None:
    """A pendulum and a face, each beside new video."""

    fits = {
        "pendulum": dtprob.PeriodicTexture.fit,
        "face": lambda frames: dtprob.AppearanceTexture.fit(frames, face_landmarks(len(frames), SIZE)),
    }
    for name, fit in fits.items():
        with progress(f"learning a {name}"):
            source = dtprob.render_scene(name, FRAMES, size=SIZE)
            model = fit(source.frames)  # type: ignore[operator]
        paired = side_by_side(source.frames, model.stream(jax.random.key(seed)))
        _write(folder / f"{name}_side_by_side.mp4", paired, 2 * len(source.frames), source.fps)


def _merged(folder: Path, seed: int) -> None:
    """By tree merging: smoke that keeps its billows, a wall mixed with moss, and a longer crackle."""

    key, rate = jax.random.key(seed), stills.RATE
    with progress("merging trees"):
        smoke = dtprob.render_scene("smoke", 100, size=SIZE)
        wall, moss, crackle = stills.wall(), stills.moss(), stills.crackle()
        size = (2 * stills.SIDE, 3 * stills.SIDE // 2)
        mixture = dtprob.TreeTexture.fit([wall, moss], weights=(2, 1)).sample(key, size=size)
        longer = dtprob.TreeTexture.fit(crackle).sample(key, 4 * len(crackle))
    for name, image in (("wall", wall), ("moss", moss), ("wall_and_moss", mixture)):
        dtprob.write_image(folder / f"{name}.png", image)
    remark(f"wrote {folder / 'wall_and_moss.png'}, and its two sources")
    for name, sound in (("crackle", crackle), ("crackle_longer", longer)):
        dtprob.write_sound(folder / f"{name}.wav", sound, rate)
        remark(f"wrote {folder / name}.wav")
    paired = side_by_side(smoke.frames, dtprob.TreeTexture.fit(smoke.frames).stream(key))
    _write(folder / "merged_side_by_side.mp4", paired, 2 * len(smoke.frames), smoke.fps)


def _removed(folder: Path) -> None:
    """A boat as `detect` marks it, beside the sea after a stitched `inpaint`."""

    with progress("rendering a boat"):
        source = dtprob.render_scene("boat", FRAMES, size=SIZE)
    _write(folder / "boat.mp4", [source.frames], len(source.frames), source.fps)
    mask = dtprob.detect(source).mask
    assert mask is not None
    found = np.array([marked(*pair) for pair in zip(source.frames, mask, strict=True)])
    empty = dtprob.inpaint(source, mask, model="stitched").frames
    _write(folder / "removed_side_by_side.mp4", side_by_side(found, [empty]), len(mask), source.fps)


def side_by_side(source: Any, chunks: Iterable[Any]) -> Iterator[Any]:
    """Each chunk, to the right of the source, which starts again when it runs out."""

    done = 0
    for chunk in chunks:
        left = source[(done + np.arange(len(chunk))) % len(source)]
        yield np.concatenate(
            [left, np.full_like(left[:, :, :GUTTER], 255), to_levels(np.asarray(chunk))], axis=2
        )
        done += len(chunk)
