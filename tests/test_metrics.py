"""Each metric responds as it should to a fault that is planted."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from footage import filmed, shake
from pytest import approx

from dtprob import DtprobError, compare, render_scene
from dtprob.metrics import comparison as metrics
from dtprob.scenes import shading


def field(seed, smoothing=(1, 1, 1)):
    noise = scipy.ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal((96, 40, 40)), smoothing, mode="wrap"
    )
    return 0.5 + 0.08 * noise / noise.std()


SOURCE = field(0)


def test_a_replay_is_perfect_but_not_novel():
    ideal = {"contrast": 1, "motion": 1, "detail": 1, "spectrum_db": 0, "histogram": 0, "stray_colours": 0}
    ideal |= {"stutter": 0, "soft_seam": 1, "ghosting": 1, "camera": 0, "source_camera": 0}
    assert compare(SOURCE, SOURCE) == approx(
        ideal | {"novelty": 0, "seam": 1, "jump": 1, "loop": 1}, abs=0.05
    )


def test_a_fresh_draw_is_novel_and_close():
    scores = compare(SOURCE, field(1))
    assert scores["novelty"] > 1.5
    assert scores["spectrum_db"] < 0.7


def test_planted_faults():
    faded = compare(SOURCE, 0.5 + (SOURCE - 0.5) / 2)
    assert (faded["contrast"], faded["spectrum_db"]) == (approx(0.5, abs=1e-3), approx(6.02, abs=0.4))
    assert compare(SOURCE, SOURCE + 10 / 255)["histogram"] == approx(10, abs=0.05)
    assert compare(SOURCE, field(1, (1, 2, 2)))["detail"] < 0.6
    assert compare(SOURCE, field(1, (2, 1, 1)))["motion"] < 0.6
    assert compare(SOURCE, np.concatenate([field(1), SOURCE]))["jump"] > 1.7
    assert compare(SOURCE, SOURCE[:50])["loop"] > 1.7
    assert compare(SOURCE, SOURCE[..., None] * [0.1, 0.1, 1])["stray_colours"] > 0.95


def test_planted_faults_of_joins():
    fresh, other, time = field(1), field(2), np.arange(96)
    assert compare(SOURCE, fresh[time - 12 * (time // 24)])["stutter"] > 0.3
    share = np.interp(time, (40, 56), (0, 1))[:, None, None]
    assert compare(SOURCE, fresh + share * (other - fresh))["ghosting"] > 1.2
    share = np.interp(np.arange(40), (16, 24), (0, 1))
    blended = compare(SOURCE, fresh + share * (other - fresh))
    assert blended["soft_seam"] > 1.25 > 1.1 > blended["seam"]
    clean = compare(SOURCE, fresh)
    assert (clean["stutter"], clean["ghosting"], clean["soft_seam"]) == approx((0, 1, 1), abs=0.1)
    assert (
        compare(SOURCE, fresh[0 * time])["soft_seam"] is compare(SOURCE, fresh[0 * time])["ghosting"] is None
    )


def test_a_moving_camera_is_measured_in_pixels():
    path = shake(20)
    scores = compare(filmed(path), filmed(0 * path, water=0.5))
    assert scores["source_camera"] == approx(np.linalg.norm(path - path.mean(0), axis=1).max(), abs=0.2)
    assert scores["camera"] == 0


def test_white_noise_has_a_flat_spectrum_at_its_variance():
    white = field(0, 0)[..., None]
    for spectrum in (metrics.temporal_spectrum(white, 64), metrics.spatial_spectrum(white, 40)):
        assert spectrum.decibels == approx(20 * np.log10(0.08), abs=1)


@pytest.mark.parametrize("size", range(8, 20))
def test_small_clips_give_finite_figures(size):
    assert np.isfinite(
        list(compare(SOURCE[:size, :size, :size], SOURCE[-size:, :size, :size]).values())
    ).all()


def test_figures_that_do_not_exist():
    assert compare(np.full((10, 8, 8), 0.3), SOURCE)["contrast"] is None
    assert compare(SOURCE, SOURCE[:, :20])["novelty"] is None
    with pytest.raises(DtprobError, match="needs 8 frames"):
        compare(SOURCE, SOURCE[:3])


@pytest.mark.parametrize("name", ["sea", "flame", "smoke", "collage"])
def test_scenes_move_smoothly_and_follow_their_seed(name):
    frames, again, other = (render_scene(name, 30, size=(48, 36), seed=seed).frames for seed in (0, 0, 1))
    assert frames.shape == (30, 36, 48, 3)
    assert (frames == again).all()
    step = np.std(np.diff(frames.astype(int), axis=0))
    assert 0.5 < step < 0.7 * np.std(frames.astype(int) - other)


def test_the_scenes_noise_is_scipys_periodic_interpolation():
    volume, points = shading.noise_volume(0), np.random.default_rng(0).uniform(-40, 40, (3, 500))
    points[:, 0] = -16, 0, 16  # on the volume's faces
    first, second = (
        scipy.ndimage.map_coordinates(volume[:-1, :-1, :-1], places, order=1, mode="grid-wrap")
        for places in (shading.CELLS * points, 2.03 * shading.CELLS * points + 17)
    )
    assert np.asarray(shading.noise(jnp.asarray(volume), *points, 2)) == approx(
        first + 0.55 * second, abs=1e-3
    )
