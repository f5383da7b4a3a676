"""`TreeTexture` on images, sounds and movies."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from footage import evolving
from numpy.testing import assert_allclose, assert_array_equal

import dtprob
from dtprob.scenes import stills
from dtprob.transforms import quilting
from dtprob.transforms.low_pass import limit_low_pass

KEY = jax.random.key(0)
WALL, MOSS, CRACKLE = stills.wall()[:125, :130], stills.moss()[:125, :130], stills.crackle(1)


def test_a_larger_wall_is_like_its_source_and_no_copy():
    model = dtprob.TreeTexture.fit(wall := stills.wall()[:250])
    drawn = model.sample(KEY, size=(300, 331))
    assert drawn.shape == (331, 300, 3)
    scores = dtprob.compare(wall, drawn)
    assert 0.85 < scores["contrast"] < 1.15
    assert 0.7 < scores["kurtosis"] < 1.4
    assert scores["spectrum_db"] < 2
    assert_allclose(model.sample(KEY, size=(300, 331), stray=0)[:250, :256], wall, atol=1e-3)
    assert scores["copy"] < 0.85


def test_the_papers_method_gives_its_source_at_threshold_zero():
    model = dtprob.TreeTexture.fit(WALL[:33, :47], method="paper", percentile=50)
    assert_allclose(model.sample(KEY, stray=0), WALL[:33, :47], atol=1e-4)
    assert np.abs(model.sample(KEY) - WALL[:33, :47]).mean() > 0.02
    # `stray` multiplies the thresholds.
    doubled = dataclasses.replace(model, thresholds=2 * model.thresholds)
    assert_array_equal(doubled.sample(KEY), model.sample(KEY, stray=2))


@pytest.mark.parametrize(("most", "strength", "kept"), [(0.05, 1, 0.5), (0.05, 0.5, 0.75), (0.2, 1, 1)])
def test_only_the_excess_of_broad_waves_is_taken_from_an_image(most, strength, kept):
    rows, columns = np.indices((32, 32, 1))[:2] * 2 * np.pi / 32
    broad, fine = 0.1 * np.sqrt(2) * np.sin(rows), 0.1 * np.sin(8 * columns)  # `broad` has a spread of 0.1
    limited = limit_low_pass(0.5 + broad + fine, 16, most, strength)
    assert_allclose(limited, 0.5 + kept * broad + fine, atol=1e-5)


def test_a_mixture_follows_its_weights_and_is_no_blend(cli):
    dtprob.write_image("a.png", WALL * [1, 0, 0])
    dtprob.write_image("b.png", (MOSS + 0.1) * [0, 1, 0])
    cli("synth", "a.png", "b.png", "-o", "mix.png", "--weights", "1,2", "--size", "150x131")
    red, green, _ = np.moveaxis(dtprob.read_image("mix.png") / 255, -1, 0)
    shares = green / (red + green + 1e-9)
    assert np.mean(red < 0.3) == pytest.approx(2 / 3, abs=0.08)
    assert np.mean((shares < 0.1) | (shares > 0.9)) > 0.6


def test_a_longer_sound_keeps_its_stereo_and_has_no_clicks(cli):
    time = np.arange(20_000)
    hum = np.sin(time / 9 + 3 * np.sin(time / 700)) * (0.4 + 0.2 * np.sin(time / 300))
    dtprob.write_sound("in.flac", np.c_[hum, -hum / 2], 8000)
    cli("fit", "in.flac", "-o", "m.dtprob")
    cli("sample", "m.dtprob", "-o", "out.wav", "--seconds", 10, "--loop")
    sound = dtprob.read_sound("out.wav")
    assert (sound.samples.shape, sound.rate) == ((80_000, 2), 8000)
    left, right = sound.samples.T
    assert_allclose(right, -left / 2, atol=1e-3)
    assert np.abs(np.diff(np.r_[left, left[:2]], 2)).max() < 2 * np.abs(np.diff(hum, 2)).max()
    scores = json.loads(cli("compare", "in.flac", "out.wav", "--json", "--plot", "both.png").out)
    assert 0.85 < scores["contrast"] < 1.15
    assert scores["copy"] < 0.7
    assert json.loads(cli("info", "m.dtprob", "--json").out)["kind"] == "sound"


@pytest.mark.optimised
def test_a_movie_streams_without_a_join(flame, fitted):
    drawn = np.asarray(fitted("tree").sample(KEY, 300))
    scores = dtprob.compare(flame, drawn)
    assert all(0.8 < scores[figure] < 1.25 for figure in ("contrast", "motion", "detail")), scores
    assert max(scores["jump"], scores["seam"]) < 1.3
    assert scores["novelty"] > 0.7
    assert scores["stutter"] < 0.05
    assert scores["soft_seam"] < 1.2
    assert_allclose(fitted("tree").sample(KEY, 60, stray=0), flame / 255, atol=1e-3)


def test_a_movie_loops_without_a_jump(fitted):
    loop = np.asarray(fitted("tree").sample(KEY, 50, loop=True))
    steps = np.diff(loop, axis=0, append=loop[:1]).std((1, 2, 3))
    assert steps[-1] < 1.3 * np.median(steps)


@pytest.mark.parametrize("shape", [(2, 8, 8, 1), (8, 1, 9, 1)])
def test_a_splice_without_room_for_a_cut_is_a_fade(shape):
    levels = quilting.splice(np.zeros(shape, np.float32), np.ones(shape, np.float32), 1)[:, 0, 0, 0]
    assert_allclose(levels, np.arange(1, shape[0] + 1) / (shape[0] + 1), atol=1e-6)


def test_roots_shrink_with_what_moves_and_a_file_keeps_that(tmp_path):
    clip = np.random.default_rng(0).integers(0, 255, (20, 80, 80, 1), np.uint8)
    assert dtprob.TreeTexture.fit(clip).subject == 1
    clip[:, 28:], clip[:, :, 28:] = 0, 0
    dtprob.save(tmp_path / "m.dtprob", dtprob.TreeTexture.fit(clip))
    assert dtprob.load(tmp_path / "m.dtprob").subject == pytest.approx(28 / 80 / 0.7, abs=0.03)


@pytest.mark.optimised
def test_a_flare_that_happens_once_is_seldom_repeated():
    clip = evolving(200, (1, 2, 2), contrast=0.03)
    clip[100, :4, :4] = 255
    drawn = np.asarray(dtprob.TreeTexture.fit(clip).sample(KEY, 1000))
    # An even use of the clip would show it five times.
    assert (drawn[:, :3, :3].min((1, 2, 3)) > 0.7).sum() <= 1


def test_flares_that_are_most_of_the_motion_are_kept():
    clip = evolving(200, (1, 2, 2), contrast=0.01)
    clip[30::60, 8:28, 8:40] = 255
    drawn = np.asarray(dtprob.TreeTexture.fit(clip).sample(KEY, 1000))
    # An even use of the clip would show fifteen.
    assert (drawn[:, 18, 24].min(-1) > 0.7).sum() >= 7


def test_a_sliver_of_a_root_makes_no_seam_along_the_edge():
    """Each frame is of one grey, so a row differs from the one above only across a seam."""
    greys = np.random.default_rng(0).uniform(0.2, 0.8, (60, 1, 1, 1)).astype("f4")
    model = dtprob.TreeTexture.fit(np.broadcast_to(greys, (60, 36, 48, 3)))
    steps = np.abs(np.diff(np.asarray(model.sample(KEY, 100)), axis=1)).mean((0, 2, 3))
    assert steps[-5:].max() < 0.1 * steps.max()


def test_two_movies_mix_at_a_larger_size():
    red, green = np.random.default_rng(0).integers(90, 130, (2, 12, 33, 40, 3), np.uint8)
    red, green = red * np.uint8([1, 0, 0]), green * np.uint8([0, 1, 0])
    drawn = np.asarray(dtprob.TreeTexture.fit([red, green], weights=(1, 2)).sample(KEY, 20, size=(61, 71)))
    assert drawn.shape == (20, 71, 61, 3)
    assert np.mean(drawn[..., 1] > 55 / 255) == pytest.approx(2 / 3, abs=0.12)
    assert drawn[..., 2].max() < 1e-6


def test_signals_are_compared_as_their_figures_say():
    rng = np.random.default_rng(0)
    noise, other = rng.normal(0, 0.1, (2, 40_000))
    same = dtprob.compare(noise, np.roll(np.tile(noise, 2), 99) / 2)
    assert_allclose(list(same.values()), [0.5, 20 * np.log10(2), 1, 1], rtol=0.02)
    assert dtprob.compare(noise, other)["copy"] < 0.05
    assert dtprob.compare(CRACKLE, other)["kurtosis"] < 0.3
    assert dtprob.compare(0 * noise, other)["contrast"] is None


@pytest.mark.parametrize(
    ("signals", "options", "cause"),
    [
        ([WALL, CRACKLE], {}, "cannot mix image with sound"),
        ([WALL, MOSS], {"weights": [1]}, "one for each"),
        ([WALL, MOSS], {"weights": [1, -1]}, "above 0"),
        ([WALL, MOSS], {"method": "de-bonet", "thresholds": 1}, "one source"),
        (WALL, {"thresholds": [1] * 9}, "one threshold, or 3"),
        (WALL, {"thresholds": -1}, "below 0"),
        (WALL, {"percentile": 50}, '`method="paper"`'),
        (WALL[:12], {}, "too small"),
        (WALL * 255, {}, "divide"),
        (CRACKLE * np.nan, {}, "finite"),
        (CRACKLE.T, {"kind": "sound"}, "channels"),
        ("wall.png", {}, "give an array"),
    ],
)
def test_mistakes_are_named(signals, options, cause):
    with pytest.raises(dtprob.DtprobError, match=cause):
        dtprob.TreeTexture.fit(signals, **options)


def test_sources_are_kept_as_they_came():
    with pytest.warns(dtprob.DtprobWarning, match="4 times smaller"):
        model = dtprob.TreeTexture.fit([WALL, (255 * MOSS[:40, :, 1]).astype(np.uint8)], weights=(1, 3))
    assert_array_equal(model.weights, (0.25, 0.75))
    assert [(source.shape, source.dtype) for source in model.sources] == [
        ((125, 130, 3), "f4"),
        ((40, 130, 3), "u1"),
    ]


def test_a_sound_traces_in_float64(float64):
    assert jax.eval_shape(dtprob.TreeTexture.fit(CRACKLE).sample, KEY).dtype == "f8"


def test_de_bonet_from_the_command_line_to_a_new_image(cli):
    dtprob.write_image("wall.png", WALL)
    cli("fit", "wall.png", "-o", "m.dtprob", "--method", "de-bonet")
    cli("sample", "m.dtprob", "-o", "a.png")
    scores = dtprob.compare(WALL, draw := dtprob.read_image("a.png"))
    assert 0.35 < scores["contrast"] < 1.2  # bands that are drawn apart partly cancel
    assert scores["copy"] < 0.95
    assert np.abs(draw.mean((0, 1)) - dtprob.read_image("wall.png").mean((0, 1))).max() < 8
