"""The command `segment`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtprob.checks import check_choice
from dtprob.cli.budget import check_budget
from dtprob.cli.fitting import Fitting, Independent, Init, LayerCount, Paper, StateDim
from dtprob.cli.options import Reading, with_groups
from dtprob.cli.terminal import progress, say
from dtprob.errors import InputError
from dtprob.files import check_output, replacing
from dtprob.tasks.inputs import Inputs
from dtprob.tasks.outputs import write_over


@with_groups
def segment(
    source: Annotated[Path, Argument(metavar="INPUT", help="A clip from a still camera.")],
    output: Annotated[
        Path,
        Option(
            "--output", "-o", metavar="LABELS", help=".npy or .png for labels, or a video for an overlay."
        ),
    ],
    reading: Reading,
    layers: LayerCount = None,
    model: Annotated[str, Option(metavar="NAME", help="layered or approx-layered.")] = "layered",
    method: Annotated[str | None, Option(metavar="NAME", help="variational (the default) or gibbs.")] = None,
    state_dim: StateDim = None,
    init: Init = None,
    independent: Independent = False,
    paper: Paper = False,
    moving: Annotated[bool, Option("--moving", help="Let the borders move: labels for each frame.")] = False,
) -> None:
    """Split a scene into layers by how it moves."""
    from dtprob.media.labels import LABEL_SUFFIXES, overlay, write_labels
    from dtprob.media.writing import check_video_output
    from dtprob.models.layered.fitting import default_order

    check_choice("--model", model, ("layered", "approx-layered"))
    fitting = Fitting(
        model, method, state_dim, layers=layers, init=init, independent=independent, paper=paper
    )
    if moving:
        if fitting != Fitting("layered", layers=layers):
            raise InputError("--moving takes --layers and the reading flags alone; leave the others out")
        _segment_moving(source, output, reading, layers)
        return
    as_labels = output.suffix.lower() in LABEL_SUFFIXES
    (check_output if as_labels else check_video_output)(output, fitting.files([source]))
    check_budget("segment", source, reading, layers=layers)
    video = reading.read(source)
    # A linear model of a given order skips the refit for synthesis.
    linear = {"linear": True} if model == "layered" else {}
    order = state_dim or default_order(len(video.frames))
    fitted = fitting.fit(Inputs("video", [video.frames], video.fps), state_dim=order, **linear)[0]
    if as_labels:
        write_labels(output, fitted.labels)
        say(f"wrote {output}: {fitted.layers} layer{'s' * (fitted.layers > 1)}")
    else:
        chunks = (overlay(frame[None], fitted.labels) for frame in video.frames)
        write_over(output, chunks, source, video)


def _segment_moving(source: Path, output: Path, reading: Reading, layers: int | None) -> None:
    from dtprob.media.arrays import write_rows
    from dtprob.media.labels import overlay
    from dtprob.media.writing import check_video_output
    from dtprob.models.mixture.layers import moving_layers
    from dtprob.models.shared.observations import complete_clips

    check_video_output(output, [source])
    check_budget("moving", source, reading)
    video = reading.read(source)
    with progress("finding the layers"):
        found = moving_layers(complete_clips(video.frames, "a segmentation")[0], layers)
    labels, count = found.labels(video.frames.shape[2:0:-1]), found.probabilities.shape[1]
    if output.suffix.lower() == ".npy":
        with replacing(output) as draft:
            write_rows(draft, (frame[None] for frame in labels), "<i4")
        say(f"wrote {output}: {count} layer{'s' * (count > 1)} in {len(video.frames)} frames")
    else:
        chunks = (overlay(frame[None], marks) for frame, marks in zip(video.frames, labels, strict=True))
        write_over(output, chunks, source, video)
