"""The task `extend`: a longer or looping clip, a larger image or a longer sound, with no model to choose.

A clip is steadied (see `steadying`) and fitted with a `StitchedTexture`, which makes new video by rearranging
the clip's own frames. A draw, or random sample, from it has a layer for each region of the frame. A layer is
a sequence of segments, each of which plays the clip from one start frame. A join is the overlap in which one
segment gives way to the next. While the draw is made (see `stitching`), a scoring function, the critic,
predicts whether each join will be noticed (see `joins`).

An image or a sound is extended by a `TreeTexture`, which copies similar parts of it from coarse to fine.

`Footage` is a clip as it was read. An output's extras are what it takes over beside the frames, such as sound
and tags. A notice is a `DtprobWarning`.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from dtprob.core.checks import check_count, check_memory, check_size, check_variety, known_keywords
from dtprob.core.errors import FileError, InputError, NoVideoError
from dtprob.core.tracing import check_key
from dtprob.media.clips.extents import extent_of
from dtprob.media.clips.reading import Video
from dtprob.media.clips.stills import FORMATS, write_image
from dtprob.media.decoding.motion_photos import clip_within
from dtprob.media.encoding.formats import Output
from dtprob.media.files.paths import PathLike, check_different_files, check_input, check_output
from dtprob.media.pixels.alpha import on_contrasting_background
from dtprob.models.shared.observations import complete_clips
from dtprob.models.stitched.cinemagraph import hold_still
from dtprob.models.stitched.critic import Critic
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.rendering import canvas_of, render_on_host
from dtprob.models.stitched.texture import StitchedTexture, layers_of, stitch
from dtprob.tasks.arguments import Clip, as_output, as_path, as_source, path_or_array, paths_among
from dtprob.tasks.frontend import FRONTEND, Callback, progress, report_written, reporting_to
from dtprob.tasks.inputs import is_audio_format, may_be_clip, read_inputs
from dtprob.tasks.joins import Join, JoinLog
from dtprob.tasks.lengths import (
    DEFAULT_SECONDS,
    ENDLESS,
    check_applicable,
    check_ends,
    check_forever,
    check_one_length,
    check_seconds,
)
from dtprob.tasks.masks import aligned_mask
from dtprob.tasks.merging import check_merging
from dtprob.tasks.outputs import (
    check_draw_output,
    check_room,
    extras_for,
    keeping_for,
    notify_of_image_losses,
    write_image_output,
    write_samples,
)
from dtprob.tasks.reading import Footage, Reading
from dtprob.tasks.steadying import read_steady
from dtprob.tasks.stitching import stitched_segments, write_stitched

# Without a length or a size, the result is this many times as long, or as wide and high.
GROWTH = 2


@dataclass(frozen=True, eq=False, repr=False)
class Extension:
    """What `extend` has made."""

    frames: np.ndarray | None
    """(T, H, W, C) in the clip's own type, or None if they went to a file. For a sound, its (N, channels)
    samples, and for an image, its (H, W, C) pixels, as floats."""
    fps: float | None
    """The frame rate, or a sound's sample rate. None for an image."""
    joins: tuple[Join, ...] = ()
    """A clip's joins, sorted by their `start`. Those of different regions may overlap."""
    pixel_aspect: float = 1.0
    """The width over the height at which a pixel is shown. `write_video` takes it."""

    def __repr__(self) -> str:
        frames = None if self.frames is None else f"{self.frames.dtype}{list(self.frames.shape)}"
        visible = sum(join.visible for join in self.joins)
        return f"Extension(frames={frames}, fps={self.fps}, {len(self.joins)} joins, {visible} visible)"


class Request(NamedTuple):
    """The checked arguments of `extend` that say what is to be drawn, and where it goes."""

    key: PRNGKeyArray
    output: Output | None
    seconds: float | None
    frames: int | None
    loop: bool
    keep_ends: bool
    variety: float
    size: tuple[int, int] | None
    forever: bool

    def length(self, source_count: int, fps: float) -> int:
        """Return the number of frames or samples to draw from a source that has `source_count` of them."""
        seconds = self.seconds or max(DEFAULT_SECONDS, GROWTH * source_count / fps)
        return self.frames or max(1, round(seconds * fps))


@known_keywords
def extend(
    key: PRNGKeyArray,
    clip: Clip,
    *,
    output: PathLike | None = None,
    codec: str | None = None,
    quality: float | None = None,
    seconds: float | None = None,
    frames: int | None = None,
    loop: bool = False,
    forever: bool = False,
    keep_ends: bool = False,
    variety: float = 1,
    animate: PathLike | ArrayLike | None = None,
    stabilize: bool = True,
    sound: bool = True,
    preview: PathLike | None = None,
    size: tuple[int, int] | None = None,
    resize: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    start: int = 0,
    max_frames: int | None = None,
    grey: bool = False,
    channel: int | None = None,
    drop_duplicates: bool = False,
    callback: Callback | None = None,
) -> Extension:
    """Make a clip longer, or make it loop. It also makes an image file larger, or a sound file longer.

    It steadies the camera, fits a `StitchedTexture`, and draws from it. If a viewer is expected to notice a
    join, one `DtprobWarning` says when and where.

    The arguments from `resize` to `drop_duplicates` are those of `read_video`.

    Args:
        clip: a path, a `Video`, or an array of frames, which is taken to run at 25 frames a second.
        output: a file to write in constant memory, or "-" for standard output. The suffix picks the format.
            It gets the clip's sound, tags, bit depth, HDR and alpha, and a warning names what it cannot hold.
        codec, quality: as for `write_video`.
        seconds: the length. By default it is twice the input's, and at least 10.
        frames: the length in frames, or in samples of a sound, in place of `seconds`.
        loop: make the last frame lead into the first.
        forever: write to standard output until its reader leaves. With `loop`, the loop is repeated.
        keep_ends: begin on the clip's own first frame, and end on its last.
        variety: how often to jump within the clip. 0 makes the fewest joins, between the most similar frames.
            From about 2, most frames of a texture such as fire lie in a join. An image or a sound departs
            further from its source as it rises.
        animate: an image file, or (H, W) booleans of the input's size. Only its non-zero pixels move.
        stabilize: remove a hand-held camera's shake. If the clip has a cut or a pan, use only its steadiest
            stretch.
        sound: give `output` the clip's sound.
        preview: an image file for a picture of the worst joins.
        size: the (width, height) of an image's result. By default it is twice the input's.
        callback: called with a stage's name, the steps of it that are done, and their total or None.
    """
    check_key(key)
    check_one_length(frames, seconds)
    check_ends(loop, keep_ends)
    request = Request(
        key=key,
        output=as_output(output, codec, quality),
        seconds=None if seconds is None else check_seconds(seconds),
        frames=None if frames is None else check_count("`frames`", frames),
        loop=loop,
        keep_ends=keep_ends,
        variety=check_variety(variety),
        size=None if size is None else check_size(size),
        forever=bool(forever),
    )
    if forever:
        check_forever(as_path("output", output), bool(seconds or frames), loop, keep_ends)
    source = as_source(clip, "to extend an image, give the path of its file")
    mask = path_or_array(animate)
    preview_path = as_path("preview", preview)
    _check_files(paths_among(source, mask), request.output, preview_path)
    reading = Reading(resize, crop, start, max_frames, grey, channel, drop_duplicates, stabilize)
    # If the output is a sound file, a video input stands for its sound track.
    as_audio = request.output is not None and is_audio_format(request.output.path)
    if isinstance(source, Path) and request.output is not None and request.output.is_for_video_alone:
        source = clip_within(source)  # of a phone's motion photo, take the video and not the still image
    with reporting_to(callback):
        if isinstance(source, Video):
            return _extend_clip(source, reading, request, mask, preview_path, sound=False)
        if may_be_clip(source, reading, as_audio):
            try:
                return _extend_clip(source, reading, request, mask, preview_path, sound)
            except NoVideoError:
                pass  # the file holds only a sound
        # The input is an image or a sound.
        reading = replace(reading, stabilize=False)
        video_options = {"animate": mask is not None, "preview": preview_path, "keep_ends": keep_ends}
        for name, given in video_options.items():
            if given:
                if extent_of(source, reading.selection(), as_audio) is None:
                    # The file is faulty, so it may have been meant as a video. Reading it raises that error.
                    read_inputs([source], reading, as_audio)
                raise InputError(f"`{name}` applies to video alone; leave it out")
        return _extend_image_or_sound(source, reading, request, as_audio)


def _check_files(inputs: list[Path], output: Output | None, preview: Path | None) -> None:
    """Refuse, before any work, an output or a preview that could not be written."""
    if output is not None:
        check_draw_output(output, inputs)
    if preview is not None:
        if preview.suffix.lower() not in (*FORMATS, ".npy"):
            raise FileError(f"cannot write `preview` as {preview.name}; it is a picture, so use .png or .jpg")
        check_output(preview, inputs)
    if output is not None and preview is not None:
        check_different_files("`preview`", preview, output.path)


def _extend_clip(
    clip: Path | Video,
    reading: Reading,
    request: Request,
    animate: Path | ArrayLike | None,
    preview: Path | None,
    sound: bool,
) -> Extension:
    """Read and steady a clip, fit a stitched texture to it, and draw from that while judging each join."""
    key, output = request.key, request.output
    if isinstance(animate, Path):
        check_input(animate)
    with_sound = sound and output is not None and output.sound_codec is not None
    alpha_and_hdr = keeping_for(output, clip)  # each is read only if the output can hold it
    footage, sound_tracks = read_steady(clip, reading, alpha_and_hdr, with_sound)
    if request.size is not None:
        raise InputError("`size` applies to images; a clip keeps its size, unless you give `resize`")
    count = request.length(len(footage.frames), footage.fps)
    if output is None:
        needed = (count + len(footage.frames)) * footage.frames[0].nbytes
        check_memory(f"holding {count} frames", needed, "write them to a file with `output`")
    else:
        check_draw_output(output, (), "video")  # the inputs were checked before; now the kind is known
        check_room(output, count, math.prod(footage.frames.shape[1:]))
        # Sound that the user has asked to leave out is not named as a loss.
        wanted = footage.contents if sound else footage.contents._replace(sounds=())
        extras = extras_for(output, clip, footage._replace(contents=wanted), sound_tracks)
    mask = None if animate is None else aligned_mask(animate, reading, footage, fixed=True)
    with progress("trying joins"):
        model, critic, planes = _fit(footage, mask)

    log = JoinLog(model, critic, count, footage.fps)
    planned = stitched_segments(model, key, count, request.loop, request.keep_ends, request.variety)
    # The segments are planned lazily. These wrappers pass them on, and record the critic's score of each
    # join.
    judging = log.judging_endless if request.forever else log.judging
    layers = [judging(segments, number) for number, segments in enumerate(planned)]
    frames = None
    if output is None:
        frames = _draw_in_memory(model, layers, count)
    else:
        total = ENDLESS if request.forever else count
        write_stitched(output, model, layers, total, footage.fps, extras, request.loop, planes)
    if preview is not None:
        write_image(preview, log.preview())
        report_written(preview)
    if not request.forever:
        log.notify_if_visible()
    return Extension(frames, footage.fps, log.joins, footage.presentation.pixel_aspect)


def _fit(footage: Footage, animate: np.ndarray | None) -> tuple[StitchedTexture, Critic, list[np.ndarray]]:
    """Fit a stitched texture, and return it with its critic and the planes to render.

    The planes are empty unless the footage has alpha. They are then two clips, of its colours and of its
    alpha. The model takes no alpha, so it is fitted to the footage over black or white. The joins that it
    plans are rendered from the planes.
    """
    clips = complete_clips(footage.frames, "extend")  # a list of this one clip; NaN is refused
    planes = []
    if footage.alpha is not None:
        planes = [footage.frames, footage.alpha]
        if animate is not None:
            hold_still(footage.frames, animate, footage.alpha)  # freezes the unmarked pixels, in place
        clips = [on_contrasting_background(footage.frames, footage.alpha)]
        animate = None  # it has been applied
    model, critic = stitch(clips, overlap=None, animate=animate, fps=footage.fps, copy=False)
    return model, critic, planes


def _draw_in_memory(model: StitchedTexture, layers: list[Iterator[Segment]], count: int) -> np.ndarray:
    """Render the first `count` frames of the layers' segments into one array, in the footage's type."""
    frames = np.empty((count, *model.frame_shape), model.footage.dtype)
    canvas = canvas_of(layers_of(model))  # it says which part of the frame each layer covers
    drawn = render_on_host(np.asarray(model.footage), canvas, layers)
    with progress("drawing", count) as advance:
        for time, frame in enumerate(itertools.islice(drawn, count)):
            frames[time] = frame
            advance(1)
    return frames


def _extend_image_or_sound(path: Path, reading: Reading, request: Request, as_audio: bool) -> Extension:
    """Fit a tree texture to an image or a sound, and draw a larger or a longer one from it.

    `variety` serves as the model's `stray`, which scales how far a draw may depart from the source.
    """
    from dtprob.models.tree.texture import TreeTexture

    key, output = request.key, request.output
    check_merging([path], reading, request.size, as_audio, GROWTH)  # the check of memory
    kind, (signal,), rate, footage, presentation = read_inputs([path], reading, as_audio)
    if output is not None:
        check_draw_output(output, (), kind)
        if footage:
            notify_of_image_losses(output, path, footage[0].contents)
    check_applicable(kind, {name: getattr(request, name) for name in ("frames", "seconds", "loop", "size")})
    with progress("fitting"):
        model = TreeTexture.fit(signal, fps=rate, kind=kind)
    if rate is None:  # an image
        size = request.size or (GROWTH * signal.shape[1], GROWTH * signal.shape[0])
        with progress("drawing"):
            image = np.asarray(model.sample(key, size=size, stray=request.variety))
        if output is None:
            return Extension(image, None)
        write_image_output(output, image, presentation)
        return Extension(None, None)
    count = request.length(len(signal), rate)
    if output is None:
        return Extension(np.asarray(model.sample(key, count, loop=request.loop, stray=request.variety)), rate)
    check_room(output, count, signal.shape[-1], kind)
    FRONTEND.get().begin_stream()  # lets the command line tune its memory allocator for a long stream
    chunks = model.stream(key, period=count if request.loop else None, stray=request.variety)
    write_samples(output, chunks, ENDLESS if request.forever else count, rate, presentation, path)
    return Extension(None, rate)
