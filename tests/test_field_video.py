"""Video as cameras and editors write it, against what a player shows. OpenCV is the independent decoder."""

import contextlib
import struct
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from footage import sound_of, write_with_sound
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_reading import drifting, mux

import dtprob
from dtprob import DtprobError, DtprobWarning, read_video

PAIRS = [
    *[(suffix, "libx264") for suffix in ("mp4", "mov", "mkv", "ts", "flv")],
    *[("mp4", "mpeg4"), ("avi", "mpeg4"), ("webm", "libvpx"), ("webm", "libvpx-vp9")],
    *[("wmv", "wmv2"), ("mkv", "ffv1"), ("mkv", "mpeg2video")],
]
SOUND_CODECS = {"webm": "libopus", "wmv": "wmav2", "avi": "pcm_s16le"}


def filmed(path, frames, codec, rate=25, seconds=0, first=0, prepare=None):
    """With this many seconds of sound, and the picture starting at frame `first`."""
    with av.open(str(path), "w") as box:
        video = box.add_stream(codec, rate, width=frames.shape[2], height=frames.shape[1], bit_rate=2_000_000)
        if prepare:
            prepare(video)
        audio = seconds and box.add_stream(
            SOUND_CODECS.get(path.suffix[1:], "aac"), 48_000, layout="mono", bit_rate=64_000
        )
        for index, pixels in enumerate(frames, first):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = index, 1 / Fraction(rate)
            box.mux(video.encode(frame))
        box.mux(video.encode(None))
        if audio:
            tone = av.AudioFrame.from_ndarray(
                np.sin(np.arange(int(48_000 * seconds), dtype="f4") / 9)[None] / 2, "flt", "mono"
            )
            tone.rate, tone.pts = 48_000, 0
            box.mux([*audio.encode(tone), *audio.encode(None)])
    return path


def shown_aspect(path):
    with av.open(str(path)) as box:
        stream = box.streams.video[0]
        return float(
            stream.codec_context.width * (stream.sample_aspect_ratio or 1) / stream.codec_context.height
        )


def anamorphic(stream):
    stream.codec_context.sample_aspect_ratio = Fraction(64, 45)


@settings(max_examples=60)
@given(
    st.sampled_from(PAIRS),
    st.sampled_from([24, 25, Fraction(30_000, 1001), 50]),
    st.integers(8, 30),
    st.sampled_from([0, 0.1, 2.5]),
    st.sampled_from([0, 7]),
    st.sampled_from([0, 90, 180, -90]),
)
def test_count_duration_and_picture_are_an_independent_decoders(
    tmp_path_factory, pair, rate, count, seconds, first, angle
):
    path, frames = tmp_path_factory.mktemp("film") / f"a.{pair[0]}", drifting(count)
    turn = (lambda stream: stream.set_display_rotation(angle)) if pair[0] in ("mp4", "mov") else None
    filmed(path, frames, pair[1], rate, seconds, first * (pair[0] != "avi"), turn)
    capture, theirs = cv2.VideoCapture(str(path)), []
    while (frame := capture.read()[1]) is not None:
        theirs.append(frame[..., ::-1])
    video = read_video(path)
    assert video.frames.shape == np.shape(theirs)
    assert len(video.frames) / video.fps == pytest.approx(float(count / rate), rel=0.01)
    assert np.abs(video.frames - np.array(theirs, int)).mean() < 4  # OpenCV does not interpolate the chroma


@pytest.mark.parametrize("suffix", ["wmv", "flv", "mkv"])
def test_a_cut_file_with_sound_is_still_refused(tmp_path, suffix):
    path = filmed(tmp_path / f"a.{suffix}", drifting(100), dict(PAIRS)[suffix], seconds=4.5)
    path.write_bytes(path.read_bytes()[: int(0.6 * path.stat().st_size)])
    with pytest.raises(DtprobError, match="truncated"):
        read_video(path)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flip", [{"hflip": True}, {"vflip": True}])
def test_mirrors_are_followed(tmp_path, turns, flip):
    path = mux(
        tmp_path / "a.mov",
        drifting(),
        "png",
        "rgb24",
        prepare=lambda s: s.set_display_rotation(90 * turns, **flip),
    )
    assert_array_equal(
        read_video(path).frames, np.flip(np.rot90(drifting(), turns, (1, 2)), 2 if "hflip" in flip else 1)
    )


def test_a_clean_aperture_is_cropped_to(tmp_path):
    path = mux(tmp_path / "a.mov", drifting(), "png", "rgb24")
    data = bytearray(path.read_bytes())
    box = struct.pack(">I4s8i", 40, b"clap", 40, 1, 28, 1, 2, 1, 0, 1)
    starts = [data.rindex(name) - 4 for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")]
    for start in (*starts, starts[-1] + 16):
        struct.pack_into(">I", data, start, struct.unpack_from(">I", data, start)[0] + len(box))
    path.write_bytes(data[: starts[-1] + 102] + box + data[starts[-1] + 102 :])
    assert_array_equal(read_video(path).frames, drifting()[:, 2:30, 6:46])


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "webm", "avi", "gif"])
def test_wide_pixels_are_written_as_they_are_shown(tmp_path, suffix):
    video = read_video(filmed(tmp_path / "a.mp4", drifting(width=32), "libx264", prepare=anamorphic))
    assert (video.frames.shape[1:3], video.pixel_aspect) == ((32, 32), 64 / 45)
    dtprob.write_video(out := tmp_path / f"b.{suffix}", video.frames, pixel_aspect=video.pixel_aspect)
    assert shown_aspect(out) == pytest.approx(1.42, abs=0.02)


def test_wide_pixels_pass_through_commands_and_model_files(cli, flame):
    filmed(Path("in.mp4"), flame, "libx264", prepare=anamorphic)
    cli("fit", "in.mp4", "-o", "m.dtprob", "--state-dim", 5)
    cli("sample", "m.dtprob", "-o", "a.mp4", "--frames", 5)
    cli("forecast", "in.mp4", "-o", "b.mp4", "--frames", 5, "--state-dim", 5)
    assert shown_aspect("a.mp4") == shown_aspect("b.mp4") == shown_aspect("in.mp4") > 1.8


def test_a_change_of_size_is_scaled_away(tmp_path):
    parts = [
        mux(tmp_path / "a.h264", frames, "libx264").read_bytes()
        for frames in (drifting(), drifting()[:, ::2, ::2].copy())
    ]
    (tmp_path / "a.h264").write_bytes(b"".join(parts))
    with pytest.warns(DtprobWarning, match="changes its size"):
        frames = read_video(tmp_path / "a.h264").frames
    assert np.abs(frames - np.tile(drifting(), (2, 1, 1, 1)).astype(int)).mean() < 8


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_fields_are_not_combed(tmp_path, order):
    fields, first = drifting(24), int(order == "bff")
    woven = fields[::2].copy()
    woven[:, 1 - first :: 2] = fields[1::2, 1 - first :: 2]

    def interlaced(stream):
        stream.codec_context.field_order = 2 + first

    with pytest.warns(DtprobWarning, match="deinterlaced"):
        frames = read_video(mux(tmp_path / "a.mov", woven, "rawvideo", "uyvy422", prepare=interlaced)).frames
    assert (
        np.abs(frames - fields[::2].astype(int)).mean()
        < 3
        < 10
        < np.abs(woven - fields[::2].astype(int)).mean()
    )


@pytest.mark.parametrize("transfer", ["hlg", "pq", "wide"])
def test_hdr_and_wide_colours_come_back(tmp_path, transfer):
    """The forward path has the matrix of BT.2087, and the curves of BT.2100."""
    colours = np.array([[0.8, 0.3, 0.1], [0.2, 0.6, 0.3], [0.1, 0.2, 0.7], [0.5, 0.5, 0.5]])
    light = (
        colours**2.4
        @ np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]).T
    )
    scene = 0.203 * light * (0.203 * light @ [[0.2627], [0.678], [0.0593]]) ** (-1 / 6)
    power = (0.0203 * light) ** 0.1593017578125
    tag, signal = {
        "hlg": (
            18,
            np.where(
                scene < 1 / 12,
                np.sqrt(3 * scene),
                0.17883277 * np.log(np.abs(12 * scene - 0.28466892)) + 0.55991073,
            ),
        ),
        "pq": (16, ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375),
        "wide": (1, light ** (1 / 2.4)),
    }[transfer]
    luma = signal @ [0.2627, 0.678, 0.0593]
    yuv = np.array(
        [
            64 + 876 * luma,
            512 + 896 * (signal[:, 2] - luma) / 1.8814,
            512 + 896 * (signal[:, 0] - luma) / 1.4746,
        ]
    )
    with av.open(str(tmp_path / "a.mkv"), "w") as box:
        stream = box.add_stream("ffv1", 25, width=32, height=16, pix_fmt="yuv444p10le")
        frame = av.VideoFrame(32, 16, "yuv444p10le")
        for plane, values in zip(frame.planes, yuv, strict=True):
            plane.update(np.tile(np.resize(values.round().repeat(8), plane.line_size // 2), 16).astype("<u2"))
        for target in (stream.codec_context, frame):
            target.colorspace, target.color_primaries, target.color_trc, target.color_range = 9, 9, tag, 1
        box.mux([*stream.encode(frame), *stream.encode(None)])
    with contextlib.nullcontext() if transfer == "wide" else pytest.warns(DtprobWarning, match="tone-mapped"):
        assert_allclose(read_video(tmp_path / "a.mkv").frames[0, 8, 4::8] / 65535, colours, atol=0.04)


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format"),
    [("a.webm", "libvpx-vp9", "yuva420p"), ("a.mov", "prores_ks", "yuva444p10le")],
)
def test_what_is_clear_is_black(tmp_path, name, codec, pixel_format):
    rgba = np.pad(drifting(), [(0, 0)] * 3 + [(0, 1)], constant_values=255)
    rgba[:, :, :24, 3] = 0
    frames = read_video(mux(tmp_path / name, rgba, codec, pixel_format, source="rgba")).frames
    assert len(frames) == 12
    assert frames[:, :, :20].mean() < 0.01 * frames[:, :, 28:].mean()


@pytest.mark.parametrize("words", ["inpaint --mask m.npy --model stitched", "segment --moving --layers 2"])
def test_a_changed_clip_keeps_its_sound(cli, flame, small_mixtures, words):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (60 * 320, 2))
    write_with_sound("in.mkv", flame, noise, 8000)
    np.save("m.npy", np.pad(np.ones((1, 4, 4), bool), [(30, 29), (10, 22), (10, 34)]))
    cli(*words.split(), "in.mkv", "-o", "out.mkv", "--start", 10)
    assert_allclose(sound_of("out.mkv")[0], noise[3200:], atol=1e-4)


@pytest.mark.parametrize("flags", ["dash", "frag_keyframe+empty_moov"])
def test_a_fragmented_mp4_is_whole(tmp_path, flags):
    assert len(read_video(mux(tmp_path / "a.mp4", drifting(30), "libx264", movflags=flags)).frames) == 30
