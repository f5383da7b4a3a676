"""Reading and writing sounds and still images."""

import base64
import contextlib
import json
import re
import wave

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dtprob
from dtprob.cli.options import Reading
from dtprob.tasks.inputs import read_inputs

TONES = (0.5 * np.sin(np.arange(60_001)[:, None] / [9, 14])).astype(np.float32)


@pytest.mark.parametrize(
    ("subtype", "step"), [("PCM_U8", 2**-7), ("PCM_16", 2**-15), ("PCM_24", 2**-22), ("FLOAT", 0)]
)
def test_every_wav_depth_reads(tmp_path, subtype, step):
    soundfile.write(path := tmp_path / "a.wav", TONES, 11_111, subtype)
    sound = dtprob.read_sound(path, start=5, max_frames=999)
    assert sound.rate == 11_111
    assert_allclose(sound.samples, TONES[5:1004], atol=step)


@pytest.mark.parametrize("suffix", [".wav", ".FLAC", ".ogg", ".mp3", ".aiff", ".npy"])
def test_round_trip_and_truncation(tmp_path, suffix):
    path = tmp_path / f"pluie d'été 雨{suffix}"
    dtprob.write_sound(path, iter(np.array_split(TONES, 3)), 44_100)
    sound = dtprob.read_sound(path)
    assert (sound.samples.shape, sound.rate) == (TONES.shape, 44_100)
    assert np.std(sound.samples - TONES) < 0.02
    path.write_bytes(path.read_bytes()[: int(0.8 * path.stat().st_size)])
    with pytest.raises(dtprob.DtprobError, match="truncated"):
        dtprob.read_sound(path)


def test_wav_opens_in_the_standard_library_and_never_wraps_round(tmp_path):
    with pytest.warns(dtprob.DtprobWarning, match="clipped"):
        dtprob.write_sound(tmp_path / "a.wav", np.array([1.5, -1.5, 0.5]), 8000)
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert_allclose(np.frombuffer(file.readframes(9), "<i2") / 2**15, [1, -1, 0.5], atol=1e-4)


def test_a_rate_beyond_a_format_is_lowered_with_a_notice(tmp_path):
    with pytest.warns(dtprob.DtprobWarning, match="resampled to 48000"):
        dtprob.write_sound(tmp_path / "a.mp3", TONES, 96_000)
    assert dtprob.read_sound(tmp_path / "a.mp3").rate == 48_000


def test_sounds_are_brought_to_the_first_ones_rate(tmp_path):
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    dtprob.write_sound(paths[0], TONES, 16_000)
    dtprob.write_sound(paths[1], TONES[::2], 8000)
    inputs = read_inputs(paths, Reading())
    assert_allclose(inputs.signals[1][99:50_000], inputs.signals[0][99:50_000], atol=0.01)


@given(st.sampled_from([".wav", ".flac", ".ogg"]), st.integers(0, 200), st.binary(min_size=1, max_size=8))
def test_damage_gives_a_sound_or_a_clear_error(tmp_path_factory, suffix, place, junk):
    dtprob.write_sound(path := tmp_path_factory.mktemp("damage") / f"a{suffix}", TONES[:4000], 8000)
    data = path.read_bytes()
    path.write_bytes(data[:place] + junk + data[place + len(junk) :])
    with contextlib.suppress(dtprob.DtprobError):
        assert np.isfinite(dtprob.read_sound(path).samples).all()


@pytest.mark.parametrize("suffix", [".png", ".TIFF", ".bmp", ".npy", ".jpg", ".webp"])
@pytest.mark.parametrize("channels", [1, 3])
def test_images_round_trip(tmp_path, suffix, channels):
    image = np.indices((37, 51, channels)).sum(0) / 100
    dtprob.write_image(path := tmp_path / f"a{suffix}", image)
    back = dtprob.read_image(path)
    assert back.shape[:2] == (37, 51)
    assert np.abs(back / (1 if suffix == ".npy" else 255) - image).mean() < 0.01
    assert read_inputs([path], Reading(crop="0,0,20,30", resize="10x15")).signals[0].shape[:2] == (15, 10)


def test_a_notebook_gets_media_that_decodes(tmp_path, flame):
    for name, shown in (("a.mp4", dtprob.Video(flame[:, :35] / 255)), ("a.wav", dtprob.Sound(TONES, 8000))):
        (tmp_path / name).write_bytes(base64.b64decode(re.search('base64,(.*)"', shown._repr_html_())[1]))
    assert dtprob.read_video(tmp_path / "a.mp4").frames.shape == (60, 34, 48, 3)
    assert_array_equal(dtprob.read_sound(tmp_path / "a.wav").samples.shape, TONES.shape)


def test_sounds_are_compared_at_one_rate(cli):
    dtprob.write_sound("a.wav", TONES[::2], 8000.0)
    dtprob.write_sound("b.wav", TONES, 16_000)
    assert json.loads(cli("compare", "a.wav", "b.wav", "--json").out)["copy"] > 0.99
