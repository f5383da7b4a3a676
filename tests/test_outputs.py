"""Codecs, depth, HDR, alpha and animations, read back by other decoders than ours."""

import os
import sys
from pathlib import Path

import av
import jax
import numpy as np
import pytest
import soundfile
from decoding import RATE, film, first_frame, pictures, pitch_of, tone_packets
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dtprob
from dtprob import DtprobError, DtprobWarning
from dtprob.media.decoding.source import frame_of
from dtprob.media.encoding.formats import CODECS, CONTAINERS
from dtprob.media.pixels.alpha import on_contrasting_background, unpremultiply

pytestmark = pytest.mark.optimised

PQ, HLG, BT2020 = 16, 18, 9
HOLE = np.zeros((60, 36, 48), bool)
HOLE[20:30, 20:28, 20:28] = True
EXTEND = ("extend", "--frames", 70)
INPAINT = ("inpaint", "--mask", "hole.npy", "--model", "stitched")


@pytest.fixture(autouse=True)
def hole(cli):
    np.save("hole.npy", HOLE)


@pytest.fixture(scope="module")
def deep(flame):
    """The flame under a still sky, whose 48 levels of 10 bits are only 12 of 8."""
    frames = flame.astype(np.uint16) * 257
    frames[:, :16] = (30_000 + 75 * np.arange(48))[:, None]
    return frames


@pytest.fixture(scope="module")
def overlay(flame):
    """The flame, which fades out towards the right, and is clear from column 30 on."""
    alpha = np.interp(np.arange(48), (20, 30), (255, 0)).astype(np.uint8)
    return np.concatenate([flame, np.broadcast_to(alpha[:, None], (60, 36, 48, 1))], -1)


def sky_levels(path):
    return len(np.unique(pictures(path, "gray10le")[5, 4]))


@pytest.mark.parametrize(
    ("name", "codec", "stored"),
    [
        ("a.mkv", "h264", "h264"),
        ("a.mp4", "hevc", "hevc"),
        ("a.mov", "prores", "prores"),
        ("a.mp4", "vp9", "vp9"),
        ("a.webm", "av1", "av1"),
    ],
)
def test_each_lossy_codec_is_truer_and_larger_at_a_higher_quality(flame, name, codec, stored):
    errors, sizes = [], []
    for quality in (10, None):
        dtprob.write_video(name, flame, codec=codec, quality=quality)
        errors.append(np.abs(pictures(name).astype(int) - flame).mean())
        sizes.append(Path(name).stat().st_size)
    assert (errors[1] < min(errors[0], 8), sizes[1] > sizes[0]) == (True, True)
    with av.open(name) as box:
        assert box.streams.video[0].codec_context.codec.canonical_name == stored


@pytest.mark.parametrize(("clip", "layout"), [("flame", "rgb24"), ("deep", "rgb48le"), ("overlay", "rgba")])
def test_ffv1_is_lossless(request, clip, layout):
    dtprob.write_video("a.mkv", frames := request.getfixturevalue(clip), codec="ffv1")
    assert_array_equal(pictures("a.mkv", layout), frames)
    # What lies under wholly clear pixels is not read.
    assert_array_equal(
        dtprob.read_video("a.mkv", alpha=True).frames[:, :, :30], frames[:, :, :30], strict=True
    )


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [(s, codec) for s, each in CONTAINERS.items() for codec in each.codecs if codec in CODECS],
)
def test_each_format_holds_its_codecs_and_shows_them_at_the_right_width(flame, suffix, codec):
    dtprob.write_video(f"a{suffix}", flame[:3], codec=codec, pixel_aspect=1.5)
    with av.open(f"a{suffix}") as box:
        stream = box.streams.video[0]
        width = stream.codec_context.width * (stream.sample_aspect_ratio or 1)
        assert (width, len(list(box.decode(stream)))) == (72, 3)


@pytest.mark.parametrize(
    ("job", "name", "codec"),
    [
        (EXTEND, "a.mov", "prores"),
        (EXTEND, "a.mp4", "hevc"),
        (INPAINT, "a.mkv", "ffv1"),
        (INPAINT, "a.mp4", "av1"),
    ],
)
def test_ten_bits_are_kept_by_a_codec_that_has_them(cli, deep, job, name, codec):
    film("in.mov", deep, "prores_ks", "yuv422p10le")
    finest = ("--quality", 100) if codec in ("hevc", "av1") else ()  # so that compression merges few levels
    assert "lacks" not in cli(*job, "in.mov", "-o", name, "--codec", codec, *finest).err
    assert sky_levels(name) > 36


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this call")
@pytest.mark.parametrize("with_sound", [False, True])
def test_av1_leaves_the_callers_priority_as_it_was(cli, flame, with_sound):
    def tone(box):
        return tone_packets(box.add_stream("aac", RATE, layout="mono"), 400, 2.4)

    film("in.mkv", flame, prepare=tone if with_sound else None)
    cli(*INPAINT, "in.mkv", "-o", "a.mp4", "--codec", "av1")
    assert os.sched_getscheduler(0) != os.SCHED_FIFO  # which the encoder sets if it runs as root


def test_lost_bits_are_named(cli, deep):
    film("in.mov", deep, "prores_ks", "yuv422p10le")
    assert "more than 8 bits (--codec prores" in cli(*INPAINT, "in.mov", "-o", "a.mov").err
    assert sky_levels("a.mov") < 24
    with pytest.warns(DtprobWarning, match="more than 8 bits"):
        dtprob.write_video("a.mp4", deep)


MASTERED = (
    "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=900,300"
)


@pytest.mark.parametrize(("job", "transfer"), [(EXTEND, HLG), (INPAINT, PQ)])
def test_hdr_comes_back_with_its_levels_and_tags(cli, deep, job, transfer):
    deep = deep.copy()
    deep[:, :12, :24] = 45_000, 20_000, 9000
    options = {"crf": "4", "x265-params": f"log-level=none:cutree=0:{MASTERED}"}
    film("in.mp4", deep, "libx265", "yuv420p10le", options, colours=(BT2020, transfer, BT2020))
    assert "HDR" not in cli(*job, "in.mp4", "-o", "a.mp4", "--codec", "hevc").err
    before, after = first_frame("in.mp4"), first_frame("a.mp4")
    assert (after.color_primaries, after.color_trc, after.colorspace) == (BT2020, transfer, BT2020)
    for kind in ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"):
        assert bytes(after.side_data[kind]) == bytes(before.side_data[kind])
    planes = [each.to_ndarray(format="rgb48le")[2:8, 4:18] / 64 for each in (before, after)]
    assert_allclose(*(each.mean((0, 1)) for each in planes), atol=5)
    assert "HDR (use --codec hevc)" in cli(*INPAINT, "in.mp4", "-o", "b.mp4").err


def test_hdr_is_read_only_if_asked_for_and_written_again(deep):
    film("in.mkv", deep, "ffv1", "gbrp16le", colours=(BT2020, HLG, 0))
    with pytest.warns(DtprobWarning, match="tone-mapped"):
        shown = dtprob.read_video("in.mkv")
    own = dtprob.read_video("in.mkv", hdr=True)
    assert_array_equal(own.frames, deep)
    assert shown.colours is None
    dtprob.write_video("a.mov", own.frames, codec="prores", colours=own.colours)
    assert first_frame("a.mov").color_trc == HLG
    with pytest.warns(DtprobWarning, match="HDR"):
        dtprob.write_video("a.apng", own.frames, colours=own.colours)
    assert_array_equal(pictures("a.apng", "rgb48le"), shown.frames)


@pytest.mark.parametrize("words", ["a.webm", "a.mov --codec prores", "a.apng", "a.webp", "frames"])
def test_alpha_is_kept(cli, overlay, words):
    film("in.mkv", overlay, pixels="bgra")
    assert "alpha" not in cli(*EXTEND, "in.mkv", "-o", *words.split()).err
    name = words.split()[0]
    frames = pictures(f"{name}/frame_%06d.png" if name == "frames" else name, "rgba")
    assert np.abs(frames[..., 3].astype(int) - overlay[0, ..., 3]).mean() < 1.5
    # Half-clear pixels have their own colours, which are not darkened.
    assert_allclose(frames[:, :, 24:27, :3].mean(), overlay[:, :, 24:27, :3].mean(), rtol=0.2)


def test_lost_alpha_is_named(cli, overlay):
    film("in.mkv", overlay, pixels="bgra")
    assert "alpha, so it is on black" in cli(*INPAINT, "in.mkv", "-o", "a.mp4").err
    assert pictures("a.mp4")[:, :, 34:].max() < 8
    assert dtprob.read_video("in.mkv").frames.shape[-1] == 3


def test_a_fill_keeps_the_known_pixels_and_fills_the_alpha(cli, overlay):
    damaged = overlay.copy()
    damaged[HOLE] = 255
    film("in.mkv", damaged, pixels="bgra")
    cli(*INPAINT, "in.mkv", "-o", "a.apng")
    frames, seen = pictures("a.apng", "rgba"), ~HOLE & (overlay[..., 3] > 0)
    assert_array_equal(frames[seen], overlay[seen])
    assert_allclose(frames[..., 3], overlay[..., 3], atol=2)


def test_black_smoke_moves_in_its_alpha_alone_and_can_be_held_still(cli, flame):
    smoke = np.concatenate([0 * flame, flame[..., :1]], -1)
    film("in.mkv", smoke, pixels="bgra")
    dtprob.write_image("left.png", np.tile(np.arange(48) < 24, (36, 1)).astype(float))
    cli("extend", "in.mkv", "-o", "a.apng", "--frames", 150, "--animate", "left.png")
    frames = pictures("a.apng", "rgba").astype(int)
    made, real = (
        np.abs(np.diff(each[:, :, :22, 3].astype(int), axis=0)).mean((1, 2)) for each in (frames, smoke)
    )
    assert (frames[..., :3].max(), np.ptp(frames[:, :, 24:], axis=0).max()) == (0, 0)
    assert 0.7 * real.mean() < made.mean() < made.max() < 1.3 * real.max()


@given(st.integers(0, 2**32))
def test_straight_colours_survive_premultiplying(seed):
    pixels = np.random.default_rng(seed).integers(0, 256, (16, 16, 4), np.uint8)
    again = unpremultiply(frame_of(pixels, "").premultiplied(), np.uint8)
    assert_array_equal(again[pixels[..., 3] > 0], pixels[pixels[..., 3] > 0])


def test_an_edge_of_alpha_has_no_dark_fringe(cli, flame):
    frames = np.zeros((60, 36, 48, 4), np.uint8)
    frames[:, :, :25] = 255, 0, 0, 255
    frames[:, 20:, :16, :3] = flame[:, 20:, 16:32]
    film("in.mkv", frames, pixels="bgra")
    cli(*INPAINT, "in.mkv", "-o", "a.webm")
    assert pictures("a.webm", "rgba")[:, :12, 24, 0].min() > 230


@pytest.mark.parametrize(("grey", "background"), [(10, 255), (240, 0)])
def test_joins_are_planned_on_a_background_that_shows_the_subject(grey, background):
    alpha = np.zeros((3, 4, 4, 1), np.uint8)
    alpha[:, :2] = 255
    shown = on_contrasting_background(np.repeat(grey * (alpha // 255), 3, -1), alpha)
    assert (np.unique(shown[:, :2]).tolist(), np.unique(shown[:, 2:]).tolist()) == ([grey], [background])


def test_a_gif_holds_still_what_is_frozen_and_stores_it_once(flame):
    frames = np.tile(np.random.default_rng(0).integers(0, 256, (36, 48, 3), np.uint8), (50, 1, 1, 1))
    frames[:, :8] = flame[:50, 20:28]  # at the top, from where error diffusion would carry it down
    dtprob.write_video("a.gif", frames)
    dtprob.write_video("one.gif", frames[:1])
    shown = pictures("a.gif")
    assert np.ptp(shown[:, 8:], axis=0).max() == 0
    assert np.abs(shown.astype(int) - frames).mean() < 12
    assert Path("a.gif").stat().st_size < 10 * Path("one.gif").stat().st_size


@pytest.mark.filterwarnings("ignore::dtprob.DtprobWarning")
@pytest.mark.parametrize("suffix", ["gif", "webp", "apng"])
@pytest.mark.parametrize(
    "delays",
    [[800, 40, 40, 40], [40] * 30 + [800], [1000, 100], [100, 500], [30, 40, 30] * 4 + [470], [70] * 9],
)
def test_an_animation_with_merged_frames_keeps_its_duration(flame, suffix, delays):
    first, *rest = map(Image.fromarray, flame[: len(delays)])
    first.save(f"a.{suffix}", save_all=True, append_images=rest, duration=delays)
    video = dtprob.read_video(f"a.{suffix}")
    assert len(video.frames) / video.fps == pytest.approx(sum(delays) / 1000, rel=1e-3)
    last_shown = (video.frames == video.frames[-1]).all((1, 2, 3)).sum() / video.fps
    assert last_shown == pytest.approx(delays[-1] / 1000, abs=0.04)


@pytest.mark.parametrize(
    ("stored", "name", "written"),
    [("FLOAT", "a.wav", "FLOAT"), ("PCM_24", "a.flac", "PCM_24"), ("PCM_16", "a.aiff", "PCM_16")],
)
def test_a_sound_keeps_its_sample_format_and_its_tags(cli, stored, name, written):
    level = 1.0 if stored == "FLOAT" else 0.1
    with soundfile.SoundFile("in.wav", "w", 8000, 1, stored) as file:
        file.title = "rain"
        file.write(np.random.default_rng(0).normal(0, level, 4096))
    assert "note" not in cli("extend", "in.wav", "-o", name, "--frames", 4096).err
    with soundfile.SoundFile(name) as file:
        assert (file.subtype, file.title) == (written, "rain")
        assert file.read().std() == pytest.approx(level, rel=0.08)


def test_clipping_is_named():
    with pytest.warns(DtprobWarning, match="clipped"):
        dtprob.write_sound("a.flac", np.full(100, 2.0), 8000, sample_format="FLOAT")


@pytest.mark.parametrize(("name", "rate"), [("a.opus", 44_100), ("a.opus", 22_050), ("a.mp3", 20_000)])
def test_a_rate_that_the_codec_lacks_is_resampled(name, rate):
    dtprob.write_sound(name, 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate), rate)
    samples, written = soundfile.read(name)
    assert (written, len(samples) / written) == (48_000, pytest.approx(1, abs=0.03))
    assert pitch_of(samples, written) == pytest.approx(440, abs=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("extend in.mp4 -o a.mp4 --seconds 1e8", "at most 1,000,000"),
        ("extend in.mp4 -o a.mp4 --frames 200000000", "at most 100,000,000 frames"),
        ("extend in.mp4 -o a.mp4 --resize 17000x4", "1 to 16384 pixels"),
        ("synth in.mp4 -o a.webp --model tree --size 17000x16", "1 to 16383 pixels"),
        ("inpaint in.mp4 -o a.mp4 --mask hole.npy --extend 17000x36", "1 to 16384 pixels"),
        ("detect in.mp4 -o a.mp4 --resize 48x10 --codec hevc", "16 to 16384"),
        ("extend fast.mp4 -o a.webm", "at most 1000 frames a second"),
        ("extend in.mp4 -o a.webm --codec prores", "write .mov or .mkv"),
        ("extend in.mp4 -o a.mp4 --codec h265", "hevc"),
        ("extend in.mp4 -o a.gif --quality 50", "--quality applies to lossy video"),
        ("segment in.mp4 -o a.png --codec hevc", "cannot hold HEVC"),
        ("forecast in.mp4 -o a.mp4 --frames 3 --quality 101", "from 0 to 100"),
        ("extend in.mp4 -o a.wav --codec hevc", "apply to video"),
        ("extend in.mp4 -o a.mp4 --forever", "give - as the --output"),
        ("extend in.mp4 -o - --forever --seconds 3", "add --loop"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_work(cli, flame, monkeypatch, words, message):
    film("in.mp4", flame, "libx264", "yuv420p")
    film("fast.mp4", flame, "libx264", "yuv420p", fps=2000)
    monkeypatch.setenv("DTPROB_MEMORY_GB", "100")
    for family in ("DynamicTexture", "TreeTexture", "MultiscaleTexture"):
        monkeypatch.setattr(getattr(dtprob, family), "fit", None)
    monkeypatch.setattr("dtprob.tasks.extension.stitch", None)
    monkeypatch.setattr("dtprob.tasks.detection.learn_view", None)
    assert message in cli(*words.split(), status=2).err
    assert not list(Path().glob("a.*"))


def test_a_high_speed_clip_keeps_its_rate(cli, flame):
    film("fast.mp4", flame, "libx264", "yuv420p", fps=2000)
    cli(*EXTEND, "fast.mp4", "-o", "a.mp4")
    with av.open("a.mp4") as box:
        assert (box.streams.video[0].average_rate, box.streams.video[0].frames) == (2000, 70)


@pytest.mark.filterwarnings("ignore:.*joins? may show")
def test_a_thin_strip_is_extended(flame):
    strip = np.tile(flame[:16, 20:25], (1, 1, 40, 1))
    assert dtprob.extend(jax.random.key(0), strip, frames=12).frames.shape == (12, 5, 1920, 3)


def test_a_result_whose_name_is_in_use_is_kept_under_another(cli, flame, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The process cannot access the file")

    np.save("in.npy", flame)
    Path("a.mp4").write_text("open in a player")
    Path("a (2).mp4").write_text("an earlier result")
    monkeypatch.setattr(Path, "replace", refuse)
    printed = cli(*INPAINT, "in.npy", "-o", "a.mp4").err
    assert ("the result is a (3).mp4" in printed, "wrote a (3).mp4" in printed) == (True, True)
    assert (len(pictures("a (3).mp4")), Path("a.mp4").read_text()) == (60, "open in a player")


def test_a_codec_needs_a_file(flame):
    with pytest.raises(DtprobError, match="give an `output`"):
        dtprob.inpaint(flame, HOLE, codec="hevc")
