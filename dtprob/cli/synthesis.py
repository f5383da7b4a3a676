"""The commands `synth`, `fit` and `sample`. `synth` is `fit` followed by `sample`, without a model file.

Each checks all that it can before the slow steps, so that a mistake is reported at once.

To draw is to take a random sample from a model. `Sampling`, `Encoding`, `Fitting` and `Reading` are groups of
flags, and `with_flag_groups` turns their fields into flags of the command. An input's kind is "video",
"image" or "sound", and its presentation is its pixel aspect ratio, bit depth or sample format. The extras are
what a video output takes over from the input, such as that presentation and its tags.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dtprob
from dtprob.cli.families import name_of
from dtprob.cli.fitting import Fitting
from dtprob.cli.options import (
    DrawOutput,
    Encoding,
    ModelFile,
    Reading,
    output_option,
    parse_size,
    with_flag_groups,
)
from dtprob.cli.sampling import Sampling
from dtprob.cli.terminal import say
from dtprob.core.errors import FileError
from dtprob.media.files.paths import check_output
from dtprob.tasks.any_family import signal_kind
from dtprob.tasks.frontend import report_written
from dtprob.tasks.inputs import is_audio_format, read_inputs

MODEL_SUFFIX = ".dtprob"

Paths = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Videos, folders or globs of frames, images, sounds, or .npy files."),
]


@with_flag_groups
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

    target = encoding.output(output)
    as_audio = is_audio_format(output)  # a video input then stands for its sound track
    sampling.check_output(output)
    check_draw_output(target, fitting.files(paths))
    # A phone's motion photo holds a still image and a video. For a video output, the video is taken.
    paths = [clip_within(path) if target.is_for_video_alone else path for path in paths]
    fitting.check_memory(paths, reading, as_audio, draws=True, size=parse_size("--size", sampling.size))
    inputs = read_inputs(paths, reading, as_audio)

    # The remaining checks need the kind of input and its shape.
    model_was_named = bool(fitting.model)
    fitting = fitting.with_default_model(inputs.kind)
    frame_shape = inputs.signals[0].shape[1:]
    check_draw_output(target, inputs=(), kind=inputs.kind)  # the input paths were checked above
    sampling.check(fitting.model, inputs.kind, frame_shape)
    draw = sampling.draw(fitting.model)
    contents = inputs.footage[0].contents if inputs.footage else None  # the first file's tags and tracks
    extras = prepare_draw(
        target, draw, inputs.kind, frame_shape, inputs.fps, inputs.presentation, paths[0], contents
    )

    # This import is slow, so it waits until the checks have passed.
    from dtprob.cli.advice import notify_if_camera_moves, suggest_model

    # An appearance model is for faces, and a head that fills the frame would be taken for a moving camera.
    if inputs.kind == "video" and not reading.stabilize and fitting.model != "appearance":
        notify_if_camera_moves(paths, inputs.footage)
    model, _objectives = fitting.fit(inputs, paths, reading)
    tip = suggest_model(inputs.signals[0]) if fitting.model == "lds" and not model_was_named else None
    del inputs  # to free their memory for the draw
    write_draw(model, target, draw, extras, paths[0])
    if tip:
        say(f"tip: {tip}")


@with_flag_groups
def fit(
    paths: Paths,
    output: Annotated[Path, output_option("MODEL.dtprob", "The model file to write.")],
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
    fitting = fitting.with_default_model(inputs.kind)
    model, objectives = fitting.fit(inputs, paths, reading)
    save_with(output, model, inputs.presentation)
    report_written(output, str(model))
    if plot is not None:
        save_figure(plot, dtprob.plot(model, objectives))
        report_written(plot)


@with_flag_groups
def sample(model_file: ModelFile, output: DrawOutput, sampling: Sampling, encoding: Encoding) -> None:
    """Draw from a saved model."""
    from dtprob.families.files import load_with
    from dtprob.tasks.drawing import check_draw, check_loading, prepare_draw, write_draw
    from dtprob.tasks.outputs import check_draw_output

    target = encoding.output(output)
    sampling.check_output(output)
    check_draw_output(target, [model_file])
    check_loading(model_file)  # this and `check_draw` refuse what would not fit in memory
    model, presentation = load_with(model_file)
    kind = signal_kind(model)
    check_draw_output(target, inputs=(), kind=kind)  # again, now that the kind is known
    sampling.check(name_of(model), kind, model.frame_shape)
    draw = sampling.draw(name_of(model))
    check_draw(model, model_file, draw)
    extras = prepare_draw(target, draw, kind, model.frame_shape, model.fps, presentation, model_file)
    write_draw(model, target, draw, extras)
