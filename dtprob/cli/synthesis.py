"""The commands `synth`, `fit` and `sample`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.cli.allocator import reuse_large_blocks
from dtprob.cli.budget import check_draw, check_fit, check_loading
from dtprob.cli.families import name_of
from dtprob.cli.fitting import Fitting
from dtprob.cli.options import ModelFile, Reading, with_groups
from dtprob.cli.sampling import Sampling
from dtprob.cli.terminal import progress, say
from dtprob.errors import FileError
from dtprob.files import check_output
from dtprob.presentation import Presentation
from dtprob.tasks.inputs import is_heard, read_inputs
from dtprob.tasks.outputs import check_draw_output, check_room, write_frames, write_still

MODEL_SUFFIX = ".dtprob"

Paths = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Videos, folders or globs of frames, images, sounds, or .npy files."),
]
Output = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="By its suffix: mp4, webm, gif, png, wav, npy and others; none for a folder of frames.",
    ),
]


@with_groups
def synth(paths: Paths, output: Output, sampling: Sampling, fitting: Fitting, reading: Reading) -> None:
    """Fit a model to clips, images or sounds, and draw from it."""
    check_draw_output(output, fitting.files(paths))
    check_fit(paths, reading, fitting, sampling, is_heard(output))
    inputs, chosen = read_inputs(paths, reading, is_heard(output)), fitting.model
    fitting = fitting.settled(inputs.kind)
    check_draw_output(output, (), inputs.kind, inputs.fps)
    sampling.check(fitting.model, inputs.kind, inputs.signals[0].shape[1:])
    if inputs.fps is not None:
        values = sampling.frame_values(inputs.signals[0].shape[1:])
        check_room(output, sampling.length(sampling.fps or inputs.fps), values, inputs.kind)
    from dtprob.cli.advice import advice, notice_camera

    if not reading.stabilize and fitting.model != "appearance":  # a head that fills the frame is no camera
        notice_camera(paths, inputs.footage)
    model = fitting.fit(inputs, **fitting.read_landmarks(paths, reading, inputs.footage))[0]
    tip = advice(inputs.signals[0]) if fitting.model == "lds" and not chosen else None
    presentation = inputs.presentation
    del inputs  # the draw has use for their memory
    write_draw(model, output, sampling, presentation)
    if tip:
        say(f"tip: {tip}")


@with_groups
def fit(
    paths: Paths,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.dtprob", help="The model file to write.")
    ],
    fitting: Fitting,
    reading: Reading,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the fit's progress and the model: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Fit a model to clips, images or sounds, and save it."""
    from dtprob.modelfile import save_with
    from dtprob.plots.canvas import check_plot_output, save_figure

    if output.suffix.lower() != MODEL_SUFFIX:
        raise FileError(
            f"a model file ends in {MODEL_SUFFIX}, unlike {output}; for a video, use `dtprob synth`"
        )
    check_output(output, fitting.files(paths))
    if plot is not None:
        check_plot_output(plot, fitting.files(paths))
    check_fit(paths, reading, fitting)
    inputs = read_inputs(paths, reading)
    fitting = fitting.settled(inputs.kind)
    model, objectives = fitting.fit(inputs, **fitting.read_landmarks(paths, reading, inputs.footage))
    save_with(output, model, inputs.presentation)
    say(f"wrote {output}: {model}")
    if plot is not None:
        save_figure(plot, dtprob.plot(model, objectives))
        say(f"wrote {plot}")


@with_groups
def sample(model_file: ModelFile, output: Output, sampling: Sampling) -> None:
    """Draw from a saved model."""
    from dtprob.modelfile import load_with

    check_draw_output(output, [model_file])
    check_loading(model_file)
    model, presentation = load_with(model_file)
    kind = getattr(model, "kind", "video")
    check_draw_output(output, (), kind, model.fps)
    sampling.check(name_of(model), kind, model.frame_shape)
    check_draw(name_of(model), model, model_file, sampling)
    write_draw(model, output, sampling, presentation)


def write_draw(model: Any, output: Path, sampling: Sampling, presentation: Presentation) -> None:
    import jax
    import numpy as np

    from dtprob.frames import DEFAULT_FPS, DEFAULT_RATE

    key, kind = jax.random.key(sampling.seed), getattr(model, "kind", "video")
    fps = sampling.fps or model.fps or (DEFAULT_RATE if kind == "sound" else DEFAULT_FPS)
    count, model = sampling.length(fps), model.reversed() if sampling.reverse else model
    options = sampling.draw_options(name_of(model), count)
    if kind != "image":
        check_room(output, count, sampling.frame_values(model.frame_shape), kind)
    if kind == "image":
        with progress(f"writing {output}"):
            image = np.asarray(model.sample(key, **options))
        write_still(output, image, presentation)
    elif name_of(model) == "stitched":
        from dtprob.tasks.stitching import stitched_segments, write_stitched

        variety = 1 if sampling.variety is None else sampling.variety
        layers = stitched_segments(model, key, count, sampling.loop, sampling.keep_ends, variety)
        write_stitched(output, model, layers, count, fps, presentation)
    else:
        reuse_large_blocks()
        write_frames(output, model.stream(key, **options), count, fps, kind, presentation)
