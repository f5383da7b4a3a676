import json
import re
import signal
import subprocess
import sys
import time
import wave
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from test_writing import snapshot

import dtprob


@pytest.fixture(autouse=True)
def files(tmp_path, flame, model):
    np.save(tmp_path / "in.npy", flame)
    dtprob.save(tmp_path / "m.dtprob", model)


def test_synth_is_fit_then_sample(cli):
    cli("synth", "in.npy", "-o", "a.npy", "--frames", 40, "--seed", 3, "--state-dim", 8)
    cli("fit", "in.npy", "-o", "a.dtprob", "--state-dim", 8)
    cli("sample", "a.dtprob", "-o", "b.npy", "--frames", 40, "--seed", 3)
    assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert_allclose(np.load("a.npy"), dtprob.load("a.dtprob").sample(jax.random.key(3), 40), atol=1e-4)


def test_seconds_follow_the_models_rate(cli):
    cli("sample", "m.dtprob", "-o", "a.mp4", "--seconds", 1.5, "--size", "48x36")
    video = dtprob.read_video("a.mp4")
    assert (video.frames.shape, video.fps) == ((45, 36, 48, 3), 30)


def test_fit_options_reach_the_model(cli):
    options = "--model ar --nearest --method least-squares --crop 8,4,32,32 --resize 16x12"
    options += " --start 5 --max-frames 30 --grey"
    cli("fit", "in.npy", "in.npy", "-o", "a.dtprob", *options.split())
    facts = json.loads(cli("info", "a.dtprob", "--json").out)
    assert facts.pop("spectral_radius") < 1
    assert facts == {
        "model": "ar",
        "method": "least-squares",
        "parameters": 192 * (9 + 2 + 60) + 9 * (18 + 9 + 60 + 1),
        "width": 16,
        "height": 12,
        "channels": 1,
        "fps": 25,
        "state_dim": 9,
        "lags": 2,
        "rendering": "nearest",
    }
    assert "state_dim        9" in cli("info", "a.dtprob").out


def test_compare_prints_and_plots(cli):
    cli("sample", "m.dtprob", "-o", "a.npy", "--frames", 80)
    scores = json.loads(cli("compare", "in.npy", "a.npy", "--json", "--plot", "a.png").out)
    assert scores == dtprob.compare(np.load("in.npy"), np.load("a.npy"))
    assert f"{scores['motion']:.3f}" in cli("compare", "in.npy", "a.npy").out
    with Image.open("a.png") as plot:
        assert np.std(plot.convert("L")) > 50


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("synth missing.mp4 -o a.mp4", "missing.mp4 does not exist"),
        ("synth empty.mp4 -o a.mp4", "is empty"),
        ("synth text.mp4 -o a.mp4", "not a video"),
        ("segment sound.wav -o a.mp4", "sound but no video"),
        ("synth sound.wav -o a.mp4", "cannot write a sound as a.mp4"),
        ("synth sound.wav -o a.wav --model lds", "learns from video"),
        ("synth sound.wav -o a.wav --size 9x9", "does not apply to sounds"),
        ("synth sound.wav -o a.wav", "too small"),
        ("synth sound.wav in.npy -o a.wav", "cannot mix"),
        ("synth in.npy -o a.png", "cannot write video as .png"),
        ("synth in.npy -o a.mp4 --weights 1,2", "1 sources but 2 weights"),
        ("synth in.npy -o a.mp4 --weights 1;2", "commas"),
        ("synth in.npy -o a.mp4 --stray 2", "use --model tree"),
        ("synth . -o ../a.mp4", "no images"),
        ("synth in.npy -o ./in.npy", "would replace the input"),
        ("synth missing.mp4 -o no/a.mp4", "the folder no does not exist"),
        ("synth missing.mp4 -o a.xyz", "cannot write video as .xyz"),
        ("synth in.npy", "--output"),
        ("synth in.npy -o a.mp4 --colour", "--colour"),
        ("synth in.npy -o a.mp4 --frames 0", "--frames"),
        ("synth in.npy -o a.mp4 --frames 5 --seconds 5", "one of them"),
        ("synth in.npy -o a.mp4 --seconds nan", "--seconds"),
        ("synth in.npy -o a.mp4 --seed -1", "--seed"),
        ("synth in.npy -o a.mp4 --resize big", "320x240"),
        ("synth in.npy -o a.mp4 --resize 0x5", "at least 1"),
        ("synth in.npy -o a.mp4 --resize 900000x900000", "--resize"),
        ("synth in.npy -o a.mp4 --crop 0,0,99,99", "outside the 48x36 frame"),
        ("synth in.npy -o a.mp4 --model magic", "lds, ar"),
        ("synth in.npy -o a.mp4 --state-dim 60", "at most 59"),
        ("synth in.npy -o a.mp4 --max-frames 2", "at least 3 frames"),
        ("synth in.npy -o a.mp4 --start 99999999999999999999", "lower --start"),
        ("fit in.npy -o a.mp4", "ends in .dtprob"),
        ("sample in.npy -o a.mp4", "not a dtprob model"),
        ("sample m.dtprob -o a.mp4 --size 9x9", "48x36"),
        ("compare in.npy in.npy --plot a.xyz", ".png"),
        ("info [red]\x1b[2J", "[red]\\x1b[2J does not exist"),
        ("demo --scene moon", "sea, flame, smoke"),
        ("dance", "dance"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, words, message):
    Path("empty.mp4").touch()
    Path("text.mp4").write_text("not a video")
    with wave.open("sound.wav", "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))
    before = snapshot(Path())
    printed = cli(*words.split(), status=2)
    assert message in printed.err
    assert (printed.err.count("\n"), printed.out) == (1, "")
    assert snapshot(Path()) == before


@pytest.mark.parametrize("words", ["--help", "--version", "synth --help"])
def test_help_does_not_import_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "dtprob", *words.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "dtprob" in result.stdout
    assert "typer" in result.stderr
    assert "jax" not in result.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_earlier_file(tmp_path, stop):
    (tmp_path / "a.mp4").write_text("earlier")
    before = snapshot(tmp_path)
    command = [sys.executable, "-m", "dtprob", "sample", "m.dtprob", "-o", "a.mp4", "--frames", "1000000"]
    # A test run in the background inherits an ignored SIGINT, and would pass that on.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        signal.signal(signal.SIGINT, inherited)
        while process.poll() is None and not list(tmp_path.glob(".dtprob-*/draft.mp4")):
            time.sleep(0.05)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + stop
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("words", ["sample m.dtprob -o out.mp4 --frames 2000", "fit in.npy -o out.dtprob"])
def test_a_full_disk_leaves_the_earlier_file(tmp_path, words):
    (tmp_path / words.split()[3]).write_text("earlier")
    before = snapshot(tmp_path)
    limited = "from resource import *; setrlimit(RLIMIT_FSIZE, (20_000,) * 2); import dtprob.__main__"
    result = subprocess.run(
        [sys.executable, "-B", "-c", limited, *words.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    "words", ["synth src/*.png -o src", "compare src in.npy --plot src/frame_000000.png"]
)
def test_frames_that_a_glob_or_a_folder_stands_for_are_not_replaced(cli, flame, words):
    dtprob.write_video("src", flame[:9])
    assert "would replace the input" in cli(*words.split(), status=2).err


def test_the_default_model_names_a_better_one(cli, pendulum, flame):
    np.save("swings.npy", pendulum)
    np.save("cut.npy", np.where(np.arange(60)[:, None, None, None] < 30, flame // 9, 200 + flame // 9))
    assert "--model periodic" in cli("synth", "swings.npy", "-o", "a.npy", "--frames", 1).err
    assert "--start" in cli("synth", "cut.npy", "-o", "a.npy", "--frames", 1).err
    assert "tip" not in cli("synth", "cut.npy", "-o", "a.npy", "--frames", 1, "--model", "lds").err


def test_the_demo_shows_every_family(cli, monkeypatch, small_mixtures):
    from dtprob.scenes import stills
    from dtprob.tasks import demo

    monkeypatch.setattr(stills, "SIDE", 64)
    monkeypatch.setattr(demo, "SIZE", (48, 36))
    monkeypatch.setattr(demo, "FRAMES", 100)
    monkeypatch.setattr(demo, "SYNTHESIS_SECONDS", 5)
    opened = re.search(r"Open (\S+):", cli("demo").out)[1]
    assert "extended" in opened
    frames = dtprob.read_video(opened).frames
    assert 0.8 < dtprob.compare(frames[:100, :, :48], frames[:, :, -48:])["contrast"] < 1.25
    films = [dtprob.read_video(path).frames for path in Path("dtprob-demo").glob("*_side_by_side.mp4")]
    assert [film[:, :, -40:].std(0).mean() > 1 for film in films] == [True] * 9
    assert len(dtprob.read_sound("dtprob-demo/crackle_longer.wav").samples) == 12 * 22050
