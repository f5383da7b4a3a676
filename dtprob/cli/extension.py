"""The command `extend`, which needs no choice of model."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtprob.cli.budget import check_fit
from dtprob.cli.fitting import Fitting
from dtprob.cli.inputs import check_draw_output, is_clip, is_heard, read_inputs
from dtprob.cli.masks import mask_of
from dtprob.cli.options import Reading, Seed, with_groups
from dtprob.cli.sampling import DEFAULT_SECONDS, FrameCount, KeepEnds, Loop, Sampling, Variety
from dtprob.cli.synthesis import Output, write_draw
from dtprob.cli.terminal import progress
from dtprob.errors import InputError
from dtprob.files import check_input

# Without a length or a size, the result is this many times as long, or as wide and high.
GROWTH = 2


@with_groups
def extend(
    source: Annotated[
        Path, Argument(metavar="CLIP", help="A video, a folder of frames, an image or a sound.")
    ],
    output: Output,
    reading: Reading,
    seconds: Annotated[
        float | None,
        Option(
            metavar="S", help=f"The length. By default twice the input's, and at least {DEFAULT_SECONDS}."
        ),
    ] = None,
    frames: FrameCount = None,
    loop: Loop = False,
    keep_ends: KeepEnds = False,
    seed: Seed = 0,
    variety: Variety = None,
    animate: Annotated[
        Path | None,
        Option(metavar="MASK", help="An image of CLIP's size. Only what is non-zero in it moves."),
    ] = None,
    no_stabilize: Annotated[
        bool, Option("--no-stabilize", help="Leave the camera's motion in. By default it is taken out.")
    ] = False,
    no_sound: Annotated[bool, Option("--no-sound", help="Leave the clip's sound out.")] = False,
    size: Annotated[
        str | None, Option(metavar="WxH", help="The size of an image. By default twice the input's.")
    ] = None,
) -> None:
    """Make a clip longer, or make it loop, with its sound. An image grows, and a sound goes on."""
    from dtprob.media.extents import extent_of

    sampling = Sampling(frames, seconds, size, seed, loop, variety=variety, keep_ends=keep_ends)
    reading.check_stabilize(no_stabilize)
    check_draw_output(output, [source, *filter(None, [animate])])
    if is_clip(source, reading, is_heard(output)):
        _extend_clip(source, output, reading, sampling, animate, not no_stabilize, not no_sound)
    elif keep_ends or animate:
        if extent_of(source, reading.selection(), is_heard(output)) is None:
            read_inputs([source], reading, is_heard(output))  # this names the file's own fault
        raise InputError(f"{'--animate' if animate else '--keep-ends'} applies to video alone; leave it out")
    else:
        _extend_signal(source, output, reading, sampling)


def _extend_clip(
    source: Path,
    output: Path,
    reading: Reading,
    sampling: Sampling,
    animate: Path | None,
    steady: bool,
    sound: bool,
) -> None:
    from dtprob.cli.steadying import read_steady
    from dtprob.media.soundtracks import read_track
    from dtprob.media.writing import holds_sound
    from dtprob.models.shared.observations import complete_clips
    from dtprob.models.stitched.texture import stitch

    check_draw_output(output, (), "video")
    if sampling.size is not None:
        raise InputError("--size applies to images; a clip keeps its size, unless you give --resize")
    if animate is not None:
        check_input(animate)
    footage = read_steady(source, reading, steady)
    mask = None if animate is None else mask_of(animate, source, reading, footage, fixed=True)
    with progress("planning"):
        model = stitch(complete_clips(footage.frames, "extend"), None, mask, footage.fps, copy=False)
    duration = len(footage.frames) / footage.fps
    track = read_track(source, footage.begins, duration) if sound and holds_sound(output) else None
    write_draw(model, output, _lasting(sampling, duration), footage.presentation, track)


def _extend_signal(source: Path, output: Path, reading: Reading, sampling: Sampling) -> None:
    sampling = dataclasses.replace(sampling, stray=sampling.variety, variety=None)
    check_fit([source], reading, Fitting("tree"), sampling, is_heard(output), GROWTH)
    inputs = read_inputs([source], reading, is_heard(output))
    check_draw_output(output, (), inputs.kind, inputs.fps)
    signal = inputs.signals[0]
    sampling.check("tree", inputs.kind, signal.shape[1:])
    if inputs.fps is not None:
        sampling = _lasting(sampling, len(signal) / inputs.fps)
    elif sampling.size is None:
        sampling = dataclasses.replace(
            sampling, size=f"{GROWTH * signal.shape[1]}x{GROWTH * signal.shape[0]}"
        )
    write_draw(Fitting("tree").fit(inputs)[0], output, sampling, inputs.presentation)


def _lasting(sampling: Sampling, duration: float) -> Sampling:
    if sampling.frames or sampling.seconds:
        return sampling
    return dataclasses.replace(sampling, seconds=max(DEFAULT_SECONDS, GROWTH * duration))
