"""Reading, from files that are made here with PyAV and Pillow directly."""

from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from dtprob import DtprobError, DtprobWarning, read_video
from dtprob.media.pixels.geometry import resize_frame


def drifting(count=12, height=32, width=48):
    t, y, x, c = np.ogrid[:count, :height, :width, :3]
    return (128 + 90 * np.sin(x / 9 + y / 13 + t / 2 + c)).astype(np.uint8)


def mux(path, frames, codec, pixel_format="yuv420p", times=None, source="rgb24", prepare=None, **options):
    with av.open(str(path), "w", options=options) as box:
        stream = box.add_stream(codec, 25)
        context = stream.codec_context
        context.height, context.width = frames.shape[1:3]
        context.pix_fmt, context.bit_rate = pixel_format, 2_000_000
        if prepare:
            prepare(stream)
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, source)
            frame.pts, frame.time_base = index if times is None else times[index], Fraction(1, 25)
            box.mux(stream.encode(frame))
        box.mux(stream.encode(None))
    return path


def animate(path, frames, **options):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


CONTAINERS = {
    "mp4": "libx264",
    "mov": "libx264",
    "mkv": "libx264",
    "webm": "libvpx-vp9",
    "avi": "mpeg4",
    "mpg": "mpeg2video",
}


@pytest.mark.parametrize(("suffix", "codec"), CONTAINERS.items())
def test_video_containers(tmp_path, suffix, codec):
    video = read_video(mux(tmp_path / f"é 火.{suffix.upper()}", drifting(), codec))
    assert (video.frames.shape, video.fps) == (drifting().shape, 25)
    assert np.abs(video.frames - drifting().astype(int)).mean() < 5


@pytest.mark.parametrize("suffix", ["gif", "png", "webp", "tiff"])
def test_animated_images(tmp_path, suffix):
    video = read_video(animate(tmp_path / f"a.{suffix}", drifting(), duration=50, lossless=True))
    assert_allclose(video.frames, drifting(), atol=8 if suffix == "gif" else 0)
    assert video.fps == (25 if suffix == "tiff" else 20)


def test_folders_and_globs_are_in_numeric_order(tmp_path):
    for index, frame in enumerate(drifting()):
        Image.fromarray(frame).save(tmp_path / f"{index}.png")
    for stray in (".DS_Store", "Thumbs.db", "._0.png"):
        (tmp_path / stray).write_text("junk")
    assert_array_equal(read_video(tmp_path).frames, drifting())
    assert_array_equal(read_video(tmp_path / "*.png", start=9).frames, drifting()[9:])
    Image.new("RGB", (5, 6)).save(tmp_path / "12.png")
    with pytest.raises(DtprobError, match=r"12.png is 5x6 but .*0.png is 48x32"):
        read_video(tmp_path)


def test_grey_palette_and_alpha_come_to_one_shape(tmp_path):
    Image.new("L", (4, 4), 10).save(tmp_path / "0.png")
    Image.new("RGBA", (4, 4), (200, 100, 50, 51)).save(tmp_path / "1.png")
    Image.new("RGB", (4, 4), (90, 80, 70)).quantize().save(tmp_path / "2.png")
    assert read_video(tmp_path).frames[:, 0, 0].tolist() == [[10, 10, 10], [40, 20, 10], [90, 80, 70]]
    assert read_video(tmp_path / "0.png").frames.shape == (1, 4, 4, 1)


@pytest.mark.parametrize("suffix", ["jpg", "tiff"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(drifting()[0]).save(path, exif=exif)
    with Image.open(path) as image:
        assert_array_equal(read_video(path).frames[0], ImageOps.exif_transpose(image))


def test_a_rotated_phone_clip_is_upright(tmp_path):
    path = mux(
        tmp_path / "a.mp4", drifting(), "libx264", prepare=lambda stream: stream.set_display_rotation(-90)
    )
    clockwise = np.rot90(drifting(), -1, (1, 2))
    assert np.abs(read_video(path).frames - clockwise.astype(int)).mean() < 5


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "tolerance"),
    [("a.mkv", "ffv1", "yuv444p10le", 400), ("a.png", "png", "rgb48be", 0), ("a.tiff", "tiff", "rgb48le", 0)],
)
def test_deep_colour_survives(tmp_path, name, codec, pixel_format, tolerance):
    ramp = np.linspace(20_000, 24_000, 32 * 48 * 3).astype(np.uint16).reshape(1, 32, 48, 3)
    frames = read_video(mux(tmp_path / name, ramp, codec, pixel_format, source="rgb48le")).frames
    assert_allclose(frames, ramp, atol=tolerance)
    assert len(np.unique(frames)) > 40  # 8 bits would leave 16


@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_deep_grey_survives(tmp_path, suffix):
    ramp = np.arange(0, 64_000, 1001, dtype=np.uint16).reshape(8, 8)
    Image.fromarray(ramp).save(tmp_path / f"a.{suffix}")
    assert_array_equal(read_video(tmp_path / f"a.{suffix}").frames[0, ..., 0], ramp)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("tag", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114)], ids=["709", "601"])
def test_colour_tags_are_followed(tmp_path, tag, red, blue, full):
    colour = np.array([0.8, 0.3, 0.2])
    luma = colour @ [red, 1 - red - blue, blue]
    chroma = np.array([(colour[2] - luma) / (1 - blue), (colour[0] - luma) / (1 - red)]) / 2
    yuv = [255 * luma, *(128 + 255 * chroma)] if full else [16 + 219 * luma, *(128 + 224 * chroma)]
    with av.open(str(tmp_path / "a.mkv"), "w") as box:
        stream = box.add_stream("ffv1", 25)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = 16, 16, "yuv444p"
        frame = av.VideoFrame.from_ndarray(
            np.round(yuv).astype(np.uint8).repeat(256).reshape(3, 16, 16), "yuv444p"
        )
        for target in (context, frame):
            target.colorspace, target.color_range = tag, 2 if full else 1
        box.mux([*stream.encode(frame), *stream.encode(None)])
    assert_allclose(read_video(tmp_path / "a.mkv").frames[0, 8, 8], 255 * colour, atol=2)


def test_uneven_timing_is_resampled(tmp_path):
    frames = drifting(6)
    for path in (
        mux(tmp_path / "a.mkv", frames, "ffv1", "bgr0", times=[0, 1, 2, 5, 6, 7]),
        animate(tmp_path / "a.gif", frames, duration=[40, 40, 120, 40, 40, 40]),
    ):
        with pytest.warns(DtprobWarning) as notices:
            video = read_video(path)
        assert "variable frame rate" in str(notices[0].message)
        assert video.fps == 25
        assert_allclose(video.frames, frames[[0, 1, 2, 2, 2, 3, 4, 5]], atol=8)


def test_a_burst_of_slow_motion_does_not_set_the_rate(tmp_path):
    path, delays = tmp_path / "a.png", [40] * 20 + [5] * 40
    animate(path, drifting(60), duration=delays)
    with pytest.warns(DtprobWarning, match="resampled to 25 frames"):
        assert len(read_video(path).frames) == 25  # it lasts one second


def test_duplicates_get_a_notice_and_can_be_dropped(tmp_path):
    np.save(tmp_path / "a.npy", drifting(16)[np.arange(20) * 4 // 5])
    with pytest.warns(DtprobWarning, match="`drop_duplicates`"):
        read_video(tmp_path / "a.npy")
    video = read_video(tmp_path / "a.npy", drop_duplicates=True)
    assert_array_equal(video.frames, drifting(16))
    assert video.fps == 20


def test_crop_then_resize(tmp_path):
    np.save(tmp_path / "a.npy", drifting() / 255)
    video = read_video(tmp_path / "a.npy", crop=(4, 2, 20, 10), resize=(10, 5), start=1, max_frames=3)
    assert_allclose(
        video.frames, drifting()[1:4, 2:12, 4:24].reshape(3, 5, 2, 10, 2, 3).mean((2, 4)) / 255, atol=1e-6
    )
    assert_allclose(
        read_video(tmp_path / "a.npy", grey=True).frames[0, ..., 0] * 255,
        Image.fromarray(drifting()[0]).convert("L"),
        atol=0.6,
    )
    for options, message in [
        ({"crop": (40, 0, 9, 9)}, "outside"),
        ({"start": 12}, "`start`"),
        ({"resize": 5}, "width"),
    ]:
        with pytest.raises(DtprobError, match=message):
            read_video(tmp_path / "a.npy", **options)


@given(st.integers(1, 60), st.integers(1, 60))
def test_resizing_keeps_the_mean(width, height):
    frame = drifting()[0] / np.float32(255)
    resized = resize_frame(frame, (width, height))
    assert resized.shape == (height, width, 3)
    assert abs(resized.mean() - frame.mean()) < 1e-3


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("suffix", ["mp4", "mkv", "webm", "avi", "gif", "png", "webp", "tiff", "npy"])
def test_a_truncated_clip_is_never_shortened(tmp_path, suffix, share):
    path, frames = tmp_path / f"a.{suffix}", drifting(40)
    if suffix in CONTAINERS:
        mux(path, frames, CONTAINERS[suffix], **({"movflags": "+faststart"} if suffix == "mp4" else {}))
    elif suffix == "npy":
        np.save(path, frames)
    else:
        animate(path, frames, duration=40)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DtprobError, match="truncated"):
        read_video(path)


def test_an_oversized_clip_is_refused_from_its_header(tmp_path, monkeypatch):
    path = mux(tmp_path / "a.avi", drifting(40), "mpeg4")
    monkeypatch.setenv("DTPROB_MEMORY_GB", "0.0001")
    with pytest.raises(DtprobError, match=r"0\.000369 GB.*`resize`"):
        read_video(path)
    assert len(read_video(path, max_frames=5).frames) == 5


def test_names_and_playlists_reach_only_the_named_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mux(tmp_path / "a.avi", drifting(), "mpeg4")
    mux(tmp_path / "concat:a.avi", drifting(5), "mpeg4")
    assert len(read_video("concat:a.avi").frames) == 5
    (tmp_path / "list.ffconcat").write_text("ffconcat version 1.0\nfile a.avi\n")
    with pytest.raises(DtprobError, match="not a video"):
        read_video("list.ffconcat")


def test_a_title_in_a_legacy_encoding_does_not_matter(tmp_path):
    path = mux(tmp_path / "a.avi", drifting(), "mpeg4", prepare=lambda s: s.metadata.update(title="cafe"))
    assert b"cafe" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"cafe", b"caf\xe9"))
    assert len(read_video(path).frames) == 12
