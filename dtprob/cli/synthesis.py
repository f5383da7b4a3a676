"""The commands `synth`, `fit` and `sample`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dtprob
from dtprob.cli.allocator import reuse_large_blocks
from dtprob.cli.families import name_of
from dtprob.cli.fitting import Fitting
from dtprob.cli.inputs import check_draw_output, read_inputs, write_frames
from dtprob.cli.options import ModelFile, Reading, with_groups
from dtprob.cli.sampling import Sampling
from dtprob.cli.stitching import write_stitched
from dtprob.cli.terminal import progress, say
from dtprob.errors import FileError
from dtprob.files import check_output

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
    inputs, chosen = read_inputs(paths, reading), fitting.model
    fitting = fitting.settled(inputs.kind)
    check_draw_output(output, (), inputs.kind, inputs.fps)
    sampling.check(fitting.model, inputs.kind, inputs.signals[0].shape[1:])
    from dtprob.cli.advice import advice, notice_camera

    if not reading.stabilize and fitting.model != "appearance":  # a head that fills the frame is no camera
        notice_camera(paths, inputs.footage)
    model = fitting.fit(inputs, **fitting.read_landmarks(paths, reading, inputs.footage))[0]
    tip = advice(inputs.signals[0]) if fitting.model == "lds" and not chosen else None
    del inputs  # the draw has use for their memory
    write_draw(model, output, sampling)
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
    from dtprob.plots.canvas import check_plot_output, save_figure

    if output.suffix.lower() != MODEL_SUFFIX:
        raise FileError(
            f"a model file ends in {MODEL_SUFFIX}, unlike {output}; for a video, use `dtprob synth`"
        )
    check_output(output, fitting.files(paths))
    if plot is not None:
        check_plot_output(plot, fitting.files(paths))
    inputs = read_inputs(paths, reading)
    fitting = fitting.settled(inputs.kind)
    model, objectives = fitting.fit(inputs, **fitting.read_landmarks(paths, reading, inputs.footage))
    dtprob.save(output, model)
    say(f"wrote {output}: {model}")
    if plot is not None:
        save_figure(plot, dtprob.plot(model, objectives))
        say(f"wrote {plot}")


@with_groups
def sample(model_file: ModelFile, output: Output, sampling: Sampling) -> None:
    """Draw from a saved model."""
    check_draw_output(output, [model_file])
    model = dtprob.load(model_file)
    kind = getattr(model, "kind", "video")
    check_draw_output(output, (), kind, model.fps)
    sampling.check(name_of(model), kind, model.frame_shape)
    write_draw(model, output, sampling)


def write_draw(model: Any, output: Path, sampling: Sampling, track: Any = None) -> None:
    """`track` is the sound of a stitched model's footage."""
    import jax

    from dtprob.frames import DEFAULT_FPS, DEFAULT_RATE

    key, kind = jax.random.key(sampling.seed), getattr(model, "kind", "video")
    fps = sampling.fps or model.fps or (DEFAULT_RATE if kind == "sound" else DEFAULT_FPS)
    count, model = sampling.length(fps), model.reversed() if sampling.reverse else model
    options = sampling.draw_options(name_of(model), count)
    if kind == "image":
        with progress(f"writing {output}"):
            dtprob.write_image(output, model.sample(key, **options))
        say(f"wrote {output}")
    elif name_of(model) == "stitched":
        write_stitched(output, model, key, count, fps, sampling, track)
    else:
        reuse_large_blocks()
        write_frames(output, model.stream(key, **options), count, fps, kind)
