"""Sounds as recorders and pipes write them. FFmpeg writes what libsndfile reads, and the other way round."""

import io
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from footage import sound_of, write_with_sound
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dtprob
from dtprob.media.sound import files as sounds
from dtprob.media.sound.speakers import LAYOUTS

RATE = 48_000
CODECS = {
    "wav": "pcm_s24le",
    "flac": "flac",
    "m4a": "alac",
    "caf": "pcm_s16le",
    "mka": "flac",
    "aiff": "pcm_s16be",
    "mp3": "libmp3lame",
    "opus": "libopus",
}


def tones(count, channels):
    """Each channel has its own loudness, and a pitch that a subwoofer takes too."""
    return (np.sin(np.arange(count) / 90)[:, None] * (0.2 + 0.07 * np.arange(channels))).astype("f4")


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def record(path, samples, codec, layout=None, piped=False, codec_options=None, **options):
    layout, pipe = layout or LAYOUTS[samples.shape[1] - 1], Pipe()
    with av.open(
        pipe if piped else str(path), "w", path.suffix[1:] if piped else None, options=options
    ) as box:
        stream = box.add_stream(codec, RATE, codec_options, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
        frame.rate, frame.pts = RATE, 0
        box.mux([*stream.encode(frame), *stream.encode(None)])
    if piped:
        path.write_bytes(pipe.getvalue())
    return path


@given(st.sampled_from(list(CODECS)), st.integers(3000, 60_000), st.sampled_from([1, 2]), st.booleans())
def test_the_samples_come_back_however_the_length_is_stated(tmp_path_factory, suffix, count, channels, piped):
    path, samples = tmp_path_factory.mktemp("sound") / f"a.{suffix}", tones(count, channels)
    sound = dtprob.read_sound(
        record(path, samples, CODECS[suffix], piped=piped and suffix in ("wav", "flac", "opus"))
    )
    assert (sound.samples.shape, sound.rate) == (samples.shape, RATE)
    assert np.std(sound.samples - samples) < (0.03 if suffix in ("mp3", "opus") else 1e-4)


def test_an_mp3_without_a_length_and_joined_files_are_read_whole(tmp_path):
    samples = np.concatenate(
        [np.random.default_rng(0).uniform(-0.5, 0.5, (RATE, 1)), np.zeros((5 * RATE, 1))]
    ).astype("f4")
    path = record(
        tmp_path / "a.mp3", samples, "libmp3lame", codec_options={"flags": "+qscale"}, write_xing="0"
    )
    assert 0 <= len(dtprob.read_sound(path).samples) - len(samples) < 2400
    for suffix in ("mp3", "opus"):
        parts = [
            record(tmp_path / f"a.{suffix}", tones(RATE, 1), CODECS[suffix]).read_bytes() for _ in range(3)
        ]
        (tmp_path / f"a.{suffix}").write_bytes(b"".join(parts))
        assert len(dtprob.read_sound(tmp_path / f"a.{suffix}").samples) == pytest.approx(3 * RATE, rel=0.05)


def test_aac_has_its_stated_length_and_a_cut_is_refused(tmp_path):
    path = record(tmp_path / "a.m4a", tones(RATE * 2, 2), "aac", movflags="+faststart")
    assert_allclose(dtprob.read_sound(path, start=5000).samples, tones(RATE * 2, 2)[5000:], atol=0.1)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(dtprob.DtprobError, match="truncated"):
        dtprob.read_sound(path)


@pytest.mark.parametrize("channels", [3, 4, 5, 6, 7, 8])
@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "opus"])
def test_each_channel_keeps_its_speaker(tmp_path, suffix, channels):
    dtprob.write_sound(path := tmp_path / f"a.{suffix}", samples := tones(RATE // 2, channels), RATE)
    with av.open(str(path)) as box:
        names = [
            [c.name.replace("S", "B") for c in layout.channels]
            for layout in (box.streams.audio[0].codec_context.layout, av.AudioLayout(LAYOUTS[channels - 1]))
        ]
        frames = [part for frame in box.decode(audio=0) for part in av.AudioResampler("flt").resample(frame)]
    assert names[0] == names[1]
    played = np.concatenate([frame.to_ndarray().reshape(-1, channels) for frame in frames])
    for back in (played, dtprob.read_sound(path).samples):
        # Vorbis is careless with the subwoofer's level.
        assert_allclose(
            *(np.delete(each.std(0), [3] if channels > 5 else []) for each in (back, samples)), atol=0.02
        )


def test_an_unusual_layout_and_a_clips_own_track(cli, flame):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (RATE, 3)).astype("f4")
    record(Path("in.wav"), noise, "pcm_s16le", "2.1")
    cli("extend", "in.wav", "-o", "a.flac", "--seconds", 0.5)
    assert (sound_of("a.flac")[0].std(0) > 0.1).tolist() == [True, True, False, True, False, False]
    write_with_sound("in.mkv", flame, noise[:, :2], 20_000)
    assert_allclose(dtprob.read_sound("in.mkv").samples, noise[:, :2])
    write_with_sound("in.mkv", flame, noise[:, :2], RATE)
    cli("extend", "in.mkv", "-o", "a.m4a", "--seconds", 0.5)
    assert dtprob.read_sound("a.m4a").samples.shape == (RATE // 2, 2)


def test_beyond_32_bits_a_wav_is_rf64_and_the_rest_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sounds, "MAX_WAV_BYTES", 10_000)
    dtprob.write_sound(tmp_path / "a.wav", samples := tones(9000, 2), RATE)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    assert_allclose(sound_of(tmp_path / "a.wav")[0], samples, atol=1e-4)
    for name, given_as in (("b.aiff", samples), ("b.wav", iter([samples]))):
        with pytest.raises(dtprob.DtprobError, match="4 GiB"):
            dtprob.write_sound(tmp_path / name, given_as, RATE)
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]


@pytest.mark.parametrize("suffix", ["rf64", "w64", "au", "caf"])
def test_other_cut_sounds_are_refused(tmp_path, suffix):
    soundfile.write(path := tmp_path / f"a.{suffix}", tones(24_001, 1), RATE)
    assert len(dtprob.read_sound(path).samples) == 24_001
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(dtprob.DtprobError, match="truncated"):
        dtprob.read_sound(path)
