"""The command `extend`, and the flag `--stabilize`."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from footage import evolving, filmed, shake, side_by_side, sound_of, write_with_sound
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from test_stabilize import pan
from test_writing import snapshot

import dtprob
from dtprob.core.frames import to_unit
from dtprob.media.decoding.containers import open_container
from dtprob.media.sound.tracks import read_track
from dtprob.scenes import stills
from dtprob.tasks.stitching import stitching_bytes

pytestmark = pytest.mark.optimised
RATE = 16_000
PER_FRAME = RATE // 25


def tone(count):
    """Its period fits no whole number of frames, so joins meet it at every phase."""
    return 0.5 * np.sin(2 * np.pi * 437.3 * np.arange(count * PER_FRAME)[:, None] / RATE + [0, 1])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, flame, stitched):
    monkeypatch.chdir(tmp_path)
    np.save(tmp_path / "in.npy", flame)
    write_with_sound(tmp_path / "in.mkv", flame, tone(60), RATE)


@pytest.mark.parametrize("flags", ["", "--loop", "--keep-ends --variety 2"])
def test_extend_is_the_stitched_model(cli, flame, flags):
    options = {"loop": "loop" in flags} | ({"keep_ends": True, "variety": 2} if "keep" in flags else {})
    expected = dtprob.StitchedTexture.fit(flame).sample(jax.random.key(3), 47, **options)
    words = ("--frames", 47, "--seed", 3, *flags.split())
    assert cli("extend", "in.npy", "-o", "a.npy", *words).err.count("\n") == 1
    cli("fit", "in.npy", "-o", "a.dtprob", "--model", "stitched")
    cli("sample", "a.dtprob", "-o", "b.npy", *words)
    assert_array_equal([np.load("a.npy"), np.load("b.npy")], [expected] * 2)
    assert json.loads(cli("info", "a.dtprob", "--json").out)["overlap"] == 15


def test_joins_in_the_encoders_colours_give_the_same_picture(cli):
    for name in ("a.npy", "a.mp4"):
        cli("extend", "in.npy", "-o", name)
    dtprob.write_video("b.mp4", drawn := np.load("a.npy"))
    direct, converted = (np.abs(to_unit(dtprob.read_video(f"{n}.mp4").frames) - drawn).mean() for n in "ab")
    assert (len(drawn), direct < 1.15 * converted) == (250, True)


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "avi", "webm"])
def test_the_sound_is_as_long_as_the_picture_and_keeps_its_level(cli, suffix):
    assert "with sound" in cli("extend", "in.mkv", "-o", f"a.{suffix}", "--frames", 200, "--loop").err
    samples, rate, stated = sound_of(f"a.{suffix}")
    assert len(dtprob.read_video(f"a.{suffix}").frames) == 200
    assert (stated, len(samples) / rate) == pytest.approx((8, 8), abs=0.02 if suffix == "webm" else 0.002)
    levels = np.sqrt(np.mean(samples[: 399 * rate // 50].reshape(399, -1) ** 2, 1))
    assert_allclose(levels, np.sqrt(0.125), rtol=0.12)


@pytest.mark.parametrize(
    ("fps", "suffix", "bound"), [(25, "mkv", 0.01), (24, "mkv", 0.01), (24, "mp4", 0.02)]
)
def test_a_looped_sound_has_no_click(cli, flame, fps, suffix, bound):
    write_with_sound("in.mkv", flame, tone(70), RATE, fps)
    cli("extend", "in.mkv", "-o", f"a.{suffix}", "--frames", 47, "--loop")
    twice = np.tile(sound_of(f"a.{suffix}")[0], (2, 1))
    assert len(twice) == 2 * round(47 * RATE / fps)
    # A pure tone obeys this recurrence, which one lost sample would break by 0.08.
    residual = twice[2:] + twice[:-2] - 2 * np.cos(2 * np.pi * 437.3 / RATE) * twice[1:-1]
    assert np.abs(residual).max() < bound


def test_a_tick_stays_with_its_flash(cli, flame):
    flashes = np.isin(np.arange(60), [4, 13, 19, 30, 37, 48, 55])
    clip, ticks = flame.copy(), np.repeat(flashes, PER_FRAME)[:, None] * tone(60)
    clip[:, :2] = 255 * flashes[:, None, None, None]
    write_with_sound("in.mkv", clip, ticks[PER_FRAME:], RATE, delay=0.04)
    cli("extend", "in.mkv", "-o", "a.mkv", "--frames", 200, "--start", 2, "--variety", 0)
    seen = to_unit(dtprob.read_video("a.mkv").frames[:, 0]).mean((1, 2))
    heard = np.sqrt(np.mean(sound_of("a.mkv")[0].reshape(200, -1) ** 2, 1))
    assert (seen > 0.9).sum() > 15
    assert np.corrcoef(seen, heard)[0, 1] > 0.85


def test_the_sound_follows_the_main_region(cli):
    """The livelier left side has a light that is on whenever the tone sounds."""
    lit = np.isin(np.arange(60) // 3, [2, 5, 6, 10, 13, 17])
    clip = side_by_side(evolving(60, (1, 2, 2)), evolving(60, (1, 2, 2), 1, contrast=0.08))
    clip[:, :3, :19] = np.where(lit, 160, 100)[:, None, None, None]
    write_with_sound("in.mkv", clip, np.repeat(lit, PER_FRAME)[:, None] * tone(60), RATE)
    assert dtprob.StitchedTexture.fit(clip).regions is not None
    cli("extend", "in.mkv", "-o", "a.mkv", "--frames", 200, "--variety", 0)
    seen = dtprob.read_video("a.mkv").frames[:, 0, :19].mean((1, 2))
    assert np.corrcoef(seen, np.sqrt(np.mean(sound_of("a.mkv")[0].reshape(200, -1) ** 2, 1)))[0, 1] > 0.85


def test_sound_can_be_left_out_or_absent(cli, flame):
    cli("extend", "in.mkv", "-o", "a.mp4", "--frames", 9, "--no-sound")
    cli("extend", "a.mp4", "-o", "b.mp4", "--frames", 9)
    assert sound_of("a.mp4") is sound_of("b.mp4") is None
    assert "with sound" not in cli("extend", "in.mkv", "-o", "a.gif", "--frames", 9).err

    def track(begins, seconds):
        with open_container(Path("in.mkv"), with_sound=True) as source:
            return read_track(source.sounds[0], begins, seconds)

    assert track(5, 1) is None
    with pytest.warns(dtprob.DtprobWarning, match="covers only 0.4 of the 2.0 seconds"):
        assert np.abs(np.diff(next(track(2, 2).chunks), axis=0)).max() < 0.09
    assert np.abs(next(track(2, 0.6).chunks)[-50:]).max() > 0.4


def test_a_hand_held_cinemagraph_moves_only_in_its_mark(cli):
    np.save("shaken.npy", filmed(shake(40), water=0.5))
    mask = np.zeros((96, 128), np.uint8)
    mask[60:, 30:90] = 255
    Image.fromarray(mask).save("mask.png")
    printed = cli("extend", "shaken.npy", "-o", "a.npy", "--frames", 30, "--animate", "mask.png").err
    drawn = np.load("a.npy")
    assert f"one view of {drawn.shape[2]}x{drawn.shape[1]}" in printed
    rows, columns = np.nonzero(np.ptp(drawn, axis=0).max(-1))
    assert (np.ptp(columns), rows.min()) == (pytest.approx(61, abs=3), pytest.approx(55, abs=6))
    cli("extend", "shaken.npy", "-o", "a.npy", "--frames", 1, "--no-stabilize")
    assert np.load("a.npy").shape == (1, 96, 128, 3)


@pytest.mark.parametrize("gigabytes", ["8", str(stitching_bytes(45, (96, 128, 3), 1) / 1e9)])
def test_the_steady_stretch_is_used_and_named_even_if_the_clip_is_too_long(cli, monkeypatch, gigabytes):
    clip = filmed(np.concatenate([pan(40, 3), np.tile([120, 0], (50, 1))]), water=0.3)
    write_with_sound("in.mkv", clip, np.repeat(np.arange(90) >= 38, PER_FRAME)[:, None] * tone(90), RATE)
    monkeypatch.setenv("DTPROB_MEMORY_GB", gigabytes)
    printed = cli("extend", "in.mkv", "-o", "a.mkv", "--frames", 30).err
    start, stop = map(int, re.search(r"frames (\d+) to (\d+)", printed).groups())
    assert ("memory" in printed, "camera moves" in printed) == (gigabytes != "8", gigabytes == "8")
    assert 39 <= start < stop - 20
    assert dtprob.read_video("a.mkv").frames[:, :50].std(0).mean() < 2
    assert np.abs(sound_of("a.mkv")[0]).reshape(30, -1).max(1).min() > 0.4


def test_a_loop_out_of_step_names_a_better_length(cli, pendulum):
    np.save("swings.npy", pendulum)
    assert (
        "--frames 64 is smoother" in cli("extend", "swings.npy", "-o", "a.npy", "--frames", 75, "--loop").err
    )


def test_max_frames_holds_for_a_clip_that_states_no_length(flame):
    dtprob.write_video("in.apng", flame)
    kept = dtprob.extend(jax.random.key(0), "in.apng", max_frames=30, frames=40, keep_ends=True).frames
    assert_array_equal(kept[[0, -1]], flame[[0, 29]])


def test_images_and_sounds_grow(cli, monkeypatch):
    dtprob.write_image("wall.png", stills.wall()[:24, :24])
    dtprob.write_sound("crackle.wav", stills.crackle(0.5), 8000)
    cli("extend", "wall.png", "-o", "a.png")
    cli("extend", "crackle.wav", "-o", "a.wav", "--seconds", 3, "--loop", "--variety", 2)
    assert (dtprob.read_image("a.png").shape, len(dtprob.read_sound("a.wav").samples)) == (
        (48, 48, 3),
        24_000,
    )
    monkeypatch.delattr("dtprob.tasks.extension.read_inputs")  # an image is refused before it is decoded
    assert "video alone" in cli("extend", "wall.png", "-o", "a.png", "--keep-ends", status=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("extend in.npy -o a.mp4 --loop --keep-ends", "--loop or --keep-ends"),
        ("extend in.npy -o a.mp4 --variety -1", "variety must be"),
        ("extend in.npy -o a.mp4 --stabilize --no-stabilize", "contradict"),
        ("extend in.npy -o a.mp4 --size 9x9", "--resize"),
        ("extend in.npy -o a.mp4 --max-frames 5", "at least 8 frames"),
        ("extend in.npy -o a.mp4 --animate none.png", "none.png does not exist"),
        ("extend in.npy -o a.mp4 --animate in.npy", "single image"),
        ("extend in.npy -o a.wav", "cannot write video"),
        ("extend in.npy -o in.npy", "would replace"),
        ("extend none.mp4 -o a.mp4", "does not exist"),
        ("extend in.npy -o a.mp4 --frames 9 --seconds 1", "--frames and --seconds"),
        ("extend in.npy -o a.mp4 --preview a.txt", "cannot write"),
        ("extend in.npy -o a.gif --preview in.npy", "would replace"),
        ("synth pan.npy -o a.mp4 --stabilize", "the camera moves too far"),
        ("synth in.npy -o a.mp4 --keep-ends", "use --model stitched"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, words, message):
    if "pan" in words:
        np.save("pan.npy", filmed(pan(50, 3)))
    before = snapshot(Path())
    printed = cli(*words.split(), status=2).err
    assert (message in printed, printed.count("\n")) == (True, 1), printed
    assert snapshot(Path()) == before


def test_synth_speaks_of_a_moving_camera_and_of_extend(cli):
    np.save("shaken.npy", filmed(shake(20)))
    words = ("-o", "a.npy", "--frames", 1, "--state-dim", 2)
    assert "--stabilize" in cli("synth", "shaken.npy", *words).err
    assert "camera" not in cli("synth", "shaken.npy", *words, "--stabilize").err
    assert np.load("a.npy").shape[1] < 96
    still = cli("synth", "in.npy", *words).err
    assert ("camera" in still, "dtprob extend" in still) == (False, True)


def test_masks_and_landmarks_follow_the_lock():
    from dtprob.cli.options import Reading
    from dtprob.tasks.landmarks import aligned_landmarks
    from dtprob.tasks.masks import aligned_mask

    clip, mask = filmed(shake(20)), np.zeros((20, 96, 128), bool)
    clip[:, 40:43, 60:63], mask[:, 40:43, 60:63] = 255, True
    np.save(source := Path("shaken.npy"), clip)
    np.save("mask.npy", mask[0])
    dtprob.write_landmarks("l.csv", np.tile([61.0, 41.0], (20, 1, 1)))
    footage = (reading := Reading(stabilize=True)).read(source)
    bright = footage.frames.min(-1, keepdims=True) > 230
    moved = aligned_mask(Path("mask.npy"), reading, footage)
    assert moved[bright].all()
    assert moved.sum((1, 2, 3)).max() <= 49
    centres = [np.argwhere(frame[..., 0]).mean(0)[::-1] for frame in bright]
    assert_allclose(aligned_landmarks(Path("l.csv"), source, reading, footage)[:, 0], centres, atol=0.7)
