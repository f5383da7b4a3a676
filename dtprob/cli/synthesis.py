"""The commands `synth`, `fit` and `sample`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import dtprob
from dtprob.cli.families import name_of
from dtprob.cli.fitting import Fitting
from dtprob.cli.options import Inputs, ModelFile, Reading, Sampling, VideoOutput, with_groups
from dtprob.cli.terminal import progress, say
from dtprob.errors import FileError, notify
from dtprob.files import check_output

MODEL_SUFFIX = ".dtprob"
# Clips whose rates differ by less than this share, as 29.97 and 30 do, move alike.
RATE_TOLERANCE = 0.02


@with_groups
def synth(
    inputs: Inputs, output: VideoOutput, sampling: Sampling, fitting: Fitting, reading: Reading
) -> None:
    """Fit a model to clips, and draw new video from it."""
    from dtprob.media.writing import check_video_output

    check_video_output(output, fitting.files(inputs))
    sampling.check_model(fitting.model)
    videos = read_clips(inputs, reading)
    sampling.check_size(fitting.model, videos[0].frames.shape[1:])
    model = fitting.fit(videos, **fitting.read_landmarks(inputs, reading, videos))
    del videos  # the draw has use for their memory
    _sample(model, output, sampling)


@with_groups
def fit(
    inputs: Inputs,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.dtprob", help="The model file to write.")
    ],
    fitting: Fitting,
    reading: Reading,
) -> None:
    """Fit a model to clips, and save it."""
    if output.suffix.lower() != MODEL_SUFFIX:
        raise FileError(
            f"a model file ends in {MODEL_SUFFIX}, unlike {output}; for a video, use `dtprob synth`"
        )
    check_output(output, fitting.files(inputs))
    videos = read_clips(inputs, reading)
    model = fitting.fit(videos, **fitting.read_landmarks(inputs, reading, videos))
    dtprob.save(output, model)
    say(f"wrote {output}: {model}")


@with_groups
def sample(model_file: ModelFile, output: VideoOutput, sampling: Sampling) -> None:
    """Draw new video from a saved model."""
    from dtprob.media.writing import check_video_output

    check_video_output(output, [model_file])
    model = dtprob.load(model_file)
    sampling.check_model(name_of(model))
    sampling.check_size(name_of(model), model.frame_shape)
    _sample(model, output, sampling)


def read_clips(inputs: list[Path], reading: Reading) -> list[Any]:
    videos = [reading.read(path) for path in inputs]
    for path, video in zip(inputs, videos, strict=True):
        if len(inputs) > 1 and len(video.frames) == 1:
            raise FileError(
                f"{path} is a single frame; to read images as one clip, give their folder or a quoted glob"
            )
        if abs(video.fps / videos[0].fps - 1) > RATE_TOLERANCE:
            notify(
                f"{path} runs at {video.fps:.4g} frames a second; the model takes it as {videos[0].fps:.4g}"
            )
    return videos


def _sample(model: Any, output: Path, sampling: Sampling) -> None:
    import jax

    from dtprob.frames import DEFAULT_FPS

    fps = sampling.fps or model.fps or DEFAULT_FPS
    count, model = sampling.length(fps), model.reversed() if sampling.reverse else model
    chunks = model.stream(jax.random.key(sampling.seed), **sampling.stream_options(name_of(model), count))
    write_frames(output, chunks, count, fps)


def write_frames(output: Path, chunks: Iterable[Any], count: int, fps: float) -> None:
    """Write the first `count` frames of a stream, with a progress bar."""
    import numpy as np

    def limited() -> Iterator[np.ndarray]:
        left = count
        for chunk in chunks:
            frames = np.asarray(chunk)[:left]
            yield frames
            advance(len(frames))
            left -= len(frames)
            if not left:
                return

    with progress(f"writing {output}", count) as advance:
        dtprob.write_video(output, limited(), fps)
    say(f"wrote {output}: {count} frames, {count / fps:.4g} seconds")
