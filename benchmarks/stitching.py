"""The stitched texture, the stabiliser, and the command `extend`."""

import itertools
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import av
import jax
import numpy as np

import dtprob
from benchmarks.following import Track, follow_things
from benchmarks.harness import clip, command, data_path, resident, table
from dtprob.media.encoding.formats import Output
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.texture import draw_segments, layers_of

CLIPS = ("sea_waves", "fountain", "fire_pot", "escalator")
SIZE, LEARNT, DRAWN = (176, 144), 125, 375
WAITED_CLIPS = ("cumulus_timelapse", "skyline_dusk", "palm_beach", "waterfall_forest")
# The first loop is shorter than these clips, and so has few joins. The second is longer.
WAITED_SECONDS = (10, 30)
FADE = 20
FOLLOWED_FRAMES = 2000
KEY = np.zeros(2, np.uint32)


def _replay(source: np.ndarray) -> np.ndarray:
    """The clip over and over, with its end faded into its start."""
    loop, share = source[:-FADE].copy(), np.linspace(0, 1, FADE, dtype=np.float32)[:, None, None, None]
    loop[:FADE] = share * source[:FADE] + (1 - share) * source[-FADE:]
    return loop[np.arange(DRAWN) % len(loop)]


def _stitched(variety: float) -> Callable[[np.ndarray], jax.Array]:
    return lambda source: dtprob.StitchedTexture.fit(source).sample(KEY, DRAWN, variety=variety)


METHODS = {
    "a cross-faded replay": _replay,
    **{f"stitched, variety {variety}": _stitched(variety) for variety in (0, 1, 2, 4)},
    "tree": lambda source: dtprob.TreeTexture.fit(source).sample(KEY, DRAWN),
    "lds": lambda source: dtprob.DynamicTexture.fit(source).sample(KEY, DRAWN),
}
MEANS, WORST = ("novelty", "detail", "spectrum_db"), ("stutter", "soft_seam", "ghosting", "jump")


def variety() -> None:
    """`compare` on 375 frames from 125, at 176 x 144, on four clips: three means, and then the worst."""
    sources, rows = [clip(name, resize=SIZE, max_frames=LEARNT) for name in CLIPS], []
    for name, draw in METHODS.items():
        scores = [dtprob.compare(source, draw(source)) for source in sources]
        means = (np.mean([score[figure] for score in scores]) for figure in MEANS)
        rows.append([name, *means, *(max(score[figure] for score in scores) for figure in WORST)])
    table(["method", *MEANS, *WORST], rows)


def _shown_and_faded(segment: Segment, region: np.ndarray, things: list[list[Track]]) -> np.ndarray:
    """A thing fades if its stream's share changes by over a half at any of its points during the join."""
    assert segment.join is not None
    share = np.array([segment.join.at(progress).share for progress in np.linspace(0, 1, segment.overlap)])
    counts = np.zeros(2, int)
    for stop, visible in (segment.start + segment.length, 1 - share), (segment.end, share):
        for tracks in things:
            along = []
            for first, places in tracks:
                times = first + np.arange(len(places)) - (stop - len(share))
                columns, rows = (places * share.shape[:0:-1]).astype(int).T
                during = (times >= 0) & (times < len(share)) & (region[rows, columns] > 0)
                along += [visible[times[during], rows[during], columns[during]]] if during.any() else []
            counts += [any(part.max() > 0.5 for part in along), any(np.ptp(part) > 0.5 for part in along)]
    return counts


def fading() -> None:
    """Cars and people, followed by their corners through the joins of 2,000 frames from the whole clip."""
    rows = []
    for name, width in ("highway1", 0.12), ("crowd_stairs", 0.06):
        video = dtprob.read_video(data_path(name))
        frames = dtprob.stabilize(video.frames)
        things, model = follow_things(frames, width), dtprob.StitchedTexture.fit(frames, fps=video.fps)
        for layer, segments in zip(layers_of(model), draw_segments(model, KEY, 1, "open", 1), strict=True):
            played = itertools.islice(segments, FOLLOWED_FRAMES // layer.style.overlap)
            shown, faded = np.transpose([_shown_and_faded(s, layer.region, things) for s in played if s.join])
            rows.append(
                [name, f"{layer.region.mean():.0%}", *layer.style[:2], len(faded), shown.sum(), faded.sum()]
            )
    table(["clip", "region", "kind", "overlap", "joins", "objects in the joins", "that fade"], rows)


def steadying() -> None:
    """The first 150 frames. Sharpness is the RMS gradient of the mean frame over that of single frames."""

    def sharpness(frames: np.ndarray) -> float:
        grey = frames.mean(-1)
        slopes = [
            sum(np.mean(np.diff(part, axis=a) ** 2) for a in (-1, -2)) for part in (grey.mean(0), grey[::8])
        ]
        return float(np.sqrt(slopes[0] / slopes[1]))

    rows = []
    for name in ("bonfire", "weir", "fountain_walker", "stream_pebbles", "crowd_stairs"):
        steady = dtprob.stabilize(frames := clip(name, max_frames=150))
        rows.append([name, sharpness(frames), sharpness(steady), steady.size / frames.size])
    table(["clip", "sharpness before", "after", "area kept"], rows)


def _encode_alone(frames: np.ndarray | list[np.ndarray], count: int, path: Path) -> float:
    start = time.perf_counter()
    with av.open(str(path), "w") as box:
        stream = box.add_stream(
            "libx264", 25, Output(path).codec_options(), width=frames[0].shape[1], height=len(frames[0])
        )
        for frame in itertools.islice(itertools.cycle(frames), count):
            box.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        box.mux(stream.encode(None))
    return time.perf_counter() - start


def extend_hd() -> None:
    """`extend` of the 1080p beach to 750 frames, over PyAV encoding as many RGB frames. The aim is 2."""
    source, rows = data_path("beach"), []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mp4")
        for label in ("first", "second, from the cache"):
            words = ("-m", "dtprob", "extend", source, "-o", output, "--seconds", 30)
            seconds, memory = command(*words, DTPROB_CACHE=folder)
            alone = _encode_alone(dtprob.read_video(source).frames, 750, output)
            rows.append([label, round(seconds), round(alone), seconds / alone, memory / 1e9])
    table(["run", "seconds", "PyAV's", "ratio", "peak GB"], rows)


def extend_wait() -> None:
    """Loops of each 720p clip, over PyAV decoding it and encoding as many frames.

    The aim is 3, for a loop of 10 seconds. The cache of compiled code has seen one other clip alone.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        output, seen, cache = Path(folder, "out.mp4"), Path(folder, "seen"), Path(folder, "cache")
        words = ("-m", "dtprob", "extend", "-o", output, "--loop", "--seconds")
        command(*words, 10, data_path("campfire"), "--max-frames", 100, DTPROB_CACHE=str(seen))
        for length, name in itertools.product(WAITED_SECONDS, WAITED_CLIPS):
            shutil.rmtree(cache, ignore_errors=True)
            shutil.copytree(seen, cache)
            seconds = command(*words, length, data_path(name), DTPROB_CACHE=str(cache))[0]
            start = time.perf_counter()
            with av.open(str(data_path(name))) as box:
                count = round(length * box.streams.video[0].average_rate)
                frames = [frame.to_ndarray(format="rgb24") for frame in box.decode(video=0)]
            alone = time.perf_counter() - start + _encode_alone(frames, count, output)
            rows.append([name, length, round(seconds, 1), round(alone, 1), seconds / alone])
            del frames
    table(["clip", "loop", "seconds", "PyAV's", "ratio"], rows)


def extend_4k() -> None:
    """`extend` of 300 frames of the built-in sea at 3840 x 2160, to as many, in MP4. The aim is 12 GB."""
    with tempfile.TemporaryDirectory() as folder:
        frames = dtprob.render_scene("sea", 300, size=(960, 540)).frames
        dtprob.write_video(source := Path(folder, "in.mp4"), (f.repeat(4, 0).repeat(4, 1) for f in frames))
        words = ("-m", "dtprob", "extend", source, "-o", Path(folder, "out.mp4"), "--frames", 300)
        seconds, memory = command(*words, DTPROB_CACHE="off")
    table(["seconds", "peak GB"], [[round(seconds), memory / 1e9]])


def long_stitch() -> None:
    """Resident memory (on Linux) along a stitched stream of the built-in flame, at 48 x 36."""
    model = dtprob.StitchedTexture.fit(dtprob.render_scene("flame", 160, size=(48, 36)).frames)
    chunks, marks = model.stream(KEY, chunk_size=25), (2000, 10_000, 50_000, 100_000)
    done = (25 * number for number, _ in enumerate(itertools.islice(chunks, marks[-1] // 25), 1))
    table(["frames", "MB"], ([count, round(resident("VmRSS") / 1e6)] for count in done if count in marks))


BENCHMARKS = (variety, fading, steadying, extend_hd, extend_wait, extend_4k, long_stitch)
