"""Thin-plate splines, the landmark regressor, and the appearance texture."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator

import dtprob
from dtprob.cli.options import Reading
from dtprob.tasks.landmarks import aligned_landmarks
from dtprob.transforms import thin_plate as plates

thin_plate, warp = jax.jit(plates.thin_plate), jax.jit(plates.warp)


@given(st.integers(0, 999))
def test_the_spline_hits_its_landmarks_keeps_affine_maps_and_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    centres, values, points = rng.random((3, 9, 2))
    matrix, shift = rng.standard_normal((2, 2)), rng.standard_normal(2)
    with jax.enable_x64():
        assert_allclose(thin_plate(centres, values, centres), values, atol=1e-8)
        assert_allclose(
            thin_plate(centres, centres @ matrix + shift, points), points @ matrix + shift, atol=1e-8
        )
        assert_allclose(
            thin_plate(centres, values, points), RBFInterpolator(centres, values)(points), atol=1e-7
        )


def test_a_warp_moves_the_landmarks_and_not_the_border():
    places = np.dstack(np.meshgrid(np.arange(47.0), np.arange(33.0)))
    start, end = np.array([[15, 10], [30, 12], [22, 22]]), np.array([[17, 11], [29, 14], [20, 20]])
    moved = np.asarray(warp(places, start, end))
    assert_allclose(moved[end[:, 1], end[:, 0]], start, atol=0.1)
    moved, places = moved.copy(), places.copy()
    moved[1:-1, 1:-1] = places[1:-1, 1:-1]
    assert_allclose(moved, places, atol=1e-4)


def test_the_face_is_sharper_than_under_plain_pca(face, fitted):
    model, key = fitted("appearance"), jax.random.key(0)
    plain = dtprob.DynamicTexture.fit(face[0], state_dim=model.state_dim, lags=2, linear=True)
    ours, theirs = (dtprob.compare(face[0], m.sample(key, 100)) for m in (model, plain))
    assert ours["spectrum_db"] < theirs["spectrum_db"]
    assert abs(ours["detail"] - 1) < abs(theirs["detail"] - 1)


def test_proposals_beat_interpolation_and_the_corrected_file_fits(cli, face):
    frames, truth = face
    known, few = np.arange(0, len(truth), 9), np.full_like(truth, np.nan)
    few[known] = truth[known]
    np.save("in.npy", frames)
    dtprob.write_landmarks("few.csv", few)
    assert "model-labelled" in cli("landmarks", "in.npy", "--landmarks", "few.csv", "-o", "all.csv").err
    proposed = dtprob.read_landmarks("all.csv")
    assert_allclose(proposed[known], truth[known], atol=1e-4)
    between = np.apply_along_axis(lambda c: np.interp(np.arange(len(truth)), known, c), 0, truth[known])
    assert np.abs(proposed - truth).mean() < 0.7 * np.abs(between - truth).mean()

    notice = cli("fit", "in.npy", "--landmarks", "few.csv", "-o", "m.dtprob", "--state-dim", 6).err
    assert "dtprob landmarks" in notice
    assert json.loads(cli("info", "m.dtprob", "--json").out)["model"] == "appearance"
    assert "needs landmarks" in cli("fit", "in.npy", "--model", "appearance", "-o", "m.dtprob", status=2).err
    assert (
        "replace the input"
        in cli("landmarks", "in.npy", "--landmarks", "few.csv", "-o", "few.csv", status=2).err
    )


def test_landmarks_follow_the_reading_flags(tmp_path):
    clip, points = np.zeros((6, 40, 60), np.uint8), np.full((6, 1, 2), np.nan)
    clip[3, 20:22, 30:32], points[3] = 255, (30.5, 20.5)
    np.save(
        source := tmp_path / "in.npy", clip + np.arange(6, dtype=np.uint8)[::-1, None, None] * (clip == 0) * 9
    )
    dtprob.write_landmarks(tmp_path / "l.csv", points)
    reading = Reading(resize="20x15", crop="10,4,40,30", start=2, max_frames=2)
    frames = (footage := reading.read(source)).frames
    moved = aligned_landmarks(tmp_path / "l.csv", source, reading, footage)
    assert np.isnan(moved[0]).all()
    assert_array_equal(moved[1, 0, ::-1], np.argwhere(frames[1, ..., 0] == 255)[0])


def test_bad_landmarks_are_named(face):
    frames, points = face
    partial = points.copy()
    partial[3, 2] = np.nan
    for bad, cause in [
        (points[..., [0, 0]] / 2, "collinear"),
        (points[:, [0, 3, 6, 3]], "1 and 3 are repeated"),
        (points + np.array([40, 0]), "out of frame"),
        (points[1:], "but the clip has"),
        (partial, "frame 3 has the wrong count"),
        (points * np.nan, "0 frames have landmarks"),
    ]:
        with pytest.raises(dtprob.DtprobError, match=cause):
            dtprob.AppearanceTexture.fit(frames, bad)
