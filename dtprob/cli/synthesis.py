"""The commands `synth`, `fit` and `sample`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.families import name_of
from dtprob.cli.fitting import Fitting
from dtprob.cli.options import Encoding, ModelFile, Reading, parse_numbers, with_groups
from dtprob.cli.sampling import Sampling
from dtprob.cli.terminal import say
from dtprob.core.errors import FileError
from dtprob.media.files.paths import check_output
from dtprob.tasks.frontend import report_written
from dtprob.tasks.inputs import is_audio_format, read_inputs

MODEL_SUFFIX = ".dtprob"

Paths = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Videos, folders or globs of frames, images, sounds, or .npy files."),
]
DrawOutput = Annotated[
    Path,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="By its suffix: mp4, webm, gif, png, wav, npy and others; none for a folder; - for a pipe.",
    ),
]


@with_groups
def synth(
    paths: Paths,
    output: DrawOutput,
    sampling: Sampling,
    encoding: Encoding,
    fitting: Fitting,
    reading: Reading,
) -> None:
    """Fit a model to clips, images or sounds, and draw from it."""
    from dtprob.media.decoding.motion_photos import clip_within
    from dtprob.tasks.drawing import prepare_draw, write_draw
    from dtprob.tasks.outputs import check_draw_output

    sampling.check_output(output)
    check_draw_output(target := encoding.output(output), fitting.files(paths))
    paths = [clip_within(path) if target.is_for_video_alone else path for path in paths]
    fitting.check_memory(
        paths, reading, is_audio_format(output), draws=True, size=parse_numbers("--size", sampling.size)
    )
    inputs, chosen = read_inputs(paths, reading, is_audio_format(output)), fitting.model
    fitting = fitting.settled(inputs.kind)
    check_draw_output(target, (), inputs.kind)
    sampling.check(fitting.model, inputs.kind, inputs.signals[0].shape[1:])
    draw = sampling.draw(fitting.model)
    first = inputs.footage[0].contents if inputs.footage else None
    form = inputs.kind, inputs.signals[0].shape[1:], inputs.fps
    extras = prepare_draw(target, draw, *form, inputs.presentation, paths[0], first)
    from dtprob.cli.advice import advice, notice_camera

    # A head that fills the frame is no camera.
    if inputs.kind == "video" and not reading.stabilize and fitting.model != "appearance":
        notice_camera(paths, inputs.footage)
    model = fitting.fit(inputs, paths, reading)[0]
    tip = advice(inputs.signals[0]) if fitting.model == "lds" and not chosen else None
    del inputs  # the draw has use for their memory
    write_draw(model, target, draw, extras, paths[0])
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
    from dtprob.families.files import save_with
    from dtprob.plots.canvas import check_plot_output, save_figure

    if output.suffix.lower() != MODEL_SUFFIX:
        raise FileError(
            f"a model file ends in {MODEL_SUFFIX}, unlike {output}; for a video, use `dtprob synth`"
        )
    check_output(output, fitting.files(paths))
    if plot is not None:
        check_plot_output(plot, fitting.files(paths))
    fitting.check_memory(paths, reading)
    inputs = read_inputs(paths, reading)
    fitting = fitting.settled(inputs.kind)
    model, objectives = fitting.fit(inputs, paths, reading)
    save_with(output, model, inputs.presentation)
    report_written(output, str(model))
    if plot is not None:
        save_figure(plot, dtprob.plot(model, objectives))
        report_written(plot)


@with_groups
def sample(model_file: ModelFile, output: DrawOutput, sampling: Sampling, encoding: Encoding) -> None:
    """Draw from a saved model."""
    from dtprob.families.files import load_with
    from dtprob.tasks.drawing import check_draw, check_loading, prepare_draw, write_draw
    from dtprob.tasks.outputs import check_draw_output

    sampling.check_output(output)
    check_draw_output(target := encoding.output(output), [model_file])
    check_loading(model_file)
    model, presentation = load_with(model_file)
    kind = getattr(model, "kind", "video")
    check_draw_output(target, (), kind)
    sampling.check(name_of(model), kind, model.frame_shape)
    draw = sampling.draw(name_of(model))
    check_draw(model, model_file, draw)
    extras = prepare_draw(target, draw, kind, model.frame_shape, model.fps, presentation, model_file)
    write_draw(model, target, draw, extras)
