"""Standard output and standard input, and streams without an end."""

import io
import itertools
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import av
import jax
import numpy as np
import pytest
from decoding import RATE, film, pictures, tracks
from footage import write_with_sound
from numpy.testing import assert_allclose, assert_array_equal

import dtprob

pytestmark = pytest.mark.optimised


class Reader(io.RawIOBase):
    """The other end of a pipe, which saves what it gets and leaves after so many bytes."""

    def __init__(self, most, failure=BrokenPipeError):
        self.most, self.failure, self.path = most, failure, Path("piped.mkv")
        self.path.write_bytes(b"")

    def write(self, data):
        if self.path.stat().st_size > self.most:
            raise self.failure
        with self.path.open("ab") as file:
            return file.write(data[:5000])  # a pipe may take a part of what it is given


@pytest.fixture
def pipe(cli, monkeypatch):
    def connect(most=np.inf, **options):
        buffer = Reader(most, **options)
        monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=buffer, isatty=bool, flush=bool))

    return connect


def test_an_endless_stream_has_its_sound_in_step_and_ends_quietly(cli, pipe, flame):
    lit = np.arange(60) % 6 < 3
    clip = flame.copy()
    clip[:, :4, :4] = 255 * lit[:, None, None, None]
    tone = np.repeat(lit, RATE // 25) * np.sin(np.arange(60 * RATE // 25) / 5) / 2
    write_with_sound("in.mkv", clip, tone[:, None], RATE)
    pipe(4e6)
    printed = cli("extend", "in.mkv", "-o", "-", "--forever").err
    assert [line for line in printed.splitlines() if "join" not in line] == []
    frames, ((samples, _),) = pictures("piped.mkv"), tracks("piped.mkv")
    assert len(frames) > 400  # beyond the 250 that it would write by default
    assert abs(len(samples) / RATE - len(frames) / 25) < 1
    loudness = samples[: 400 * RATE // 25].reshape(400, -1).std(1)
    assert np.corrcoef(loudness[250:], frames[250:400, :3, :3].mean((1, 2, 3)))[0, 1] > 0.7
    assert not Path("-").exists()


@pytest.mark.parametrize("family", ["model", "stitched"])
def test_a_saved_model_streams_its_loop_for_ever(cli, pipe, request, family):
    dtprob.save("m.dtprob", fitted := request.getfixturevalue(family))
    pipe(4e5)
    assert (
        cli("sample", "m.dtprob", "-o", "-", "--forever", "--loop", "--frames", 30, "--codec", "ffv1").err
        == ""
    )
    loop = np.asarray(fitted.sample(jax.random.key(0), 30, loop=True))
    assert_allclose(pictures("piped.mkv")[:90], 255 * np.tile(loop, (3, 1, 1, 1)), atol=1)


def test_a_sound_streams_too(cli, pipe):
    dtprob.write_sound("in.wav", np.random.default_rng(0).normal(0, 0.1, 4096), 8000)
    pipe(3e5)
    cli("extend", "in.wav", "-o", "-", "--forever")
    assert len(tracks("piped.mkv")[0][0]) > 12 * RATE


def test_events_stay_out_of_the_stream(cli, pipe, flame):
    np.save("in.npy", flame)
    pipe()
    assert "found" in cli("detect", "in.npy", "-o", "-").err
    assert len(pictures("piped.mkv")) == 60


def test_a_full_disk_behind_standard_output_is_an_error(pipe, flame):
    pipe(100, failure=OSError(28, "No space left"))
    with pytest.raises(dtprob.DtprobError, match="No space"):
        dtprob.write_video("-", flame)


def test_a_folder_can_still_be_named_with_a_dash(cli, flame):
    dtprob.write_video("./-", flame[:3])
    assert len(list(Path("-").iterdir())) == 3


@pytest.mark.parametrize("name", ["in.mp4", "in.apng", "in.npy"])
def test_standard_input_is_read_as_its_file_would_be(cli, flame, monkeypatch, name):
    dtprob.write_video(name, flame)
    np.save("hole.npy", np.arange(60) == 30)
    words = "--mask", "hole.npy", "--model", "stitched", "-o"
    cli("inpaint", name, *words, "named.npy")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))
    cli("inpaint", "-", *words, "piped.npy")
    assert_array_equal(np.load("piped.npy"), np.load("named.npy"))
    assert "standard input is empty" in cli("inpaint", "-", *words, "piped.npy", status=2).err


def test_real_pipes(cli, flame):
    film("in.mkv", flame)
    command = [sys.executable, "-m", "dtprob", "synth", "-", "-o", "-", "--forever", "--model", "lds"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with Path("in.mkv").open("rb") as file, subprocess.Popen(command, stdin=file, **pipes) as process:
        with av.open(SimpleNamespace(read=process.stdout.read), "r") as box:
            assert len(list(itertools.islice(box.decode(video=0), 600))) == 600
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (0, b"")


def test_events_are_complete_even_if_the_reader_leaves_at_once(cli, pipe):
    clip = np.random.default_rng(0).integers(100, 110, (200, 36, 48, 3), np.uint8)
    clip[180:190, 10:25, 10:25] = 250, 30, 30
    np.save("in.npy", clip)
    pipe(100)
    assert "frames 180 to 189" in cli("detect", "in.npy", "-o", "-", "--events", "events.csv").err
    assert ",180,189," in Path("events.csv").read_text()
