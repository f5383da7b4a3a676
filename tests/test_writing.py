import tracemalloc

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence
from test_reading import drifting

from dtprob import DtprobError, DtprobWarning, read_video, write_video

OUTPUTS = ["a.mp4", "a.mov", "a.mkv", "a.avi", "a.webm", "a.gif", "a.apng", "a.webp", "a.npy", "folder"]


@pytest.mark.parametrize("name", [*OUTPUTS, "é 火: 100%d.MP4"])
def test_round_trip(tmp_path, name):
    write_video(tmp_path / name, iter([drifting()[:5], drifting()[5], drifting()[6:] / 255]), fps=25)
    video = read_video(tmp_path / name)
    error = video.frames * (255 if name == "a.npy" else 1) - drifting().astype(int)
    assert np.abs(error).mean() < (1e-3 if name in ("a.apng", "a.npy", "folder") else 3.5)
    assert np.abs(error.mean((0, 1, 2))).max() < 1
    assert video.fps == 25
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.filterwarnings("ignore:H.264 of the odd size")
@pytest.mark.parametrize("name", OUTPUTS)
def test_odd_sized_grey_frames_keep_their_size(tmp_path, name):
    write_video(tmp_path / name, drifting(4, 37, 51)[..., 0])
    assert read_video(tmp_path / name).frames.shape[:3] == (4, 37, 51)


def test_mp4_is_what_browsers_play(tmp_path):
    write_video(tmp_path / "a.mp4", drifting(), fps=30000 / 1001)
    with av.open(str(tmp_path / "a.mp4")) as box:
        context = box.streams.video[0].codec_context
        assert (context.name, context.pix_fmt, context.colorspace) == ("h264", "yuv420p", 1)
    data = (tmp_path / "a.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    assert read_video(tmp_path / "a.mp4").fps == 30000 / 1001


@pytest.mark.parametrize("fps", [24, 30, 60])
def test_a_gif_keeps_its_duration_and_loops(tmp_path, fps, recwarn):
    write_video(tmp_path / "a.gif", drifting(2 * fps), fps)
    assert [w.category for w in recwarn] == [DtprobWarning] * (fps > 50)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.info["loop"] == 0
        delays = [frame.info["duration"] for frame in ImageSequence.Iterator(image)]
    assert min(delays) >= 20
    assert_allclose(sum(delays), 2000, atol=20)
    assert read_video(tmp_path / "a.gif").fps == min(fps, 50)


def test_npy_is_lossless_and_streams(tmp_path):
    chunk = np.random.default_rng(0).random((10, 32, 32, 3), np.float32)
    write_video(tmp_path / "a.npy", chunk)
    tracemalloc.start()
    write_video(tmp_path / "a.npy", (chunk for _ in range(100)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * chunk.nbytes
    assert_array_equal(np.load(tmp_path / "a.npy"), np.tile(chunk, (100, 1, 1, 1)), strict=True)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), DtprobError)],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, name, failure, raised):
    def chunks():
        yield drifting(60)
        raise failure

    write_video(tmp_path / name, drifting(3))
    before = snapshot(tmp_path)
    with pytest.raises(raised):
        write_video(tmp_path / name, chunks())
    assert snapshot(tmp_path) == before


def test_a_folder_is_replaced_only_if_it_holds_our_frames(tmp_path):
    write_video(tmp_path / "frames", drifting(5))
    write_video(tmp_path / "frames", drifting(3))
    assert len(list((tmp_path / "frames").iterdir())) == 3
    (tmp_path / "frames" / "holiday.png").touch()
    with pytest.raises(DtprobError, match="did not write"):
        write_video(tmp_path / "frames", drifting(3))


@pytest.mark.parametrize(
    ("frames", "fps", "message"),
    [
        (iter([]), 25, "no frames"),
        ([drifting(), drifting(width=8)], 25, "changes from"),
        (drifting() * np.nan, 25, "NaN"),
        (drifting(), 0, "fps"),
    ],
)
def test_bad_video_is_refused(tmp_path, frames, fps, message):
    with pytest.raises(DtprobError, match=message):
        write_video(tmp_path / "a.mp4", frames, fps)
    assert not snapshot(tmp_path)
