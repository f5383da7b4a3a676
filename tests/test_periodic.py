"""Cycles: the period, the phase, the spline, and the texture built on them."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline

import dtprob
from dtprob.inference.cycles.offsets import normal_frame
from dtprob.inference.cycles.phase import find_period, middle_cycle, track_progress
from dtprob.inference.cycles.spline import evaluate_spline, fit_mixture, fit_spline
from dtprob.inference.iteration import Stopping
from dtprob.models.periodic.fitting import _fit_second_order
from dtprob.transforms.optical_flow import optical_flow
from dtprob.transforms.warps import extent

KEY = jax.random.key(0)
CURVES = {
    "circle": lambda a: [np.cos(a), np.sin(a)],
    "crossing": lambda a: [np.sin(a), np.sin(2 * a)],
    "cusps": lambda a: [np.sin(a), np.sin(a) ** 2],
}


def on_curve(name, progress, noise=0.02, seed=0):
    path = np.stack([*CURVES[name](2 * np.pi * progress), 0 * progress], axis=1)
    return path + noise * np.random.default_rng(seed).standard_normal(path.shape)


@given(st.sampled_from(list(CURVES)), st.floats(7, 60), st.floats(2.2, 8), st.integers(0, 99))
def test_the_period_is_found(name, period, cycles, seed):
    found, strength = find_period([on_curve(name, np.arange(int(period * cycles)) / period, seed=seed)])
    assert found == pytest.approx(period, rel=0.05)
    assert strength > 0.5


@pytest.mark.parametrize("name", CURVES)
def test_the_phase_follows_a_changing_tempo_through_crossings_and_cusps(name):
    time = np.arange(300)
    truth = time / 40 + 0.06 * np.sin(time / 25)
    path = on_curve(name, truth)
    progress = track_progress(path, middle_cycle([path], 40))
    assert np.diff(progress).min() > 0.5 / 40
    assert np.std(progress - truth) < 0.02


def test_the_mixture_matches_scikit_learn():
    mixture = pytest.importorskip("sklearn.mixture")
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 2, (3, 4))
    points = centres.repeat(60, 0) + rng.standard_normal((180, 4))
    ours = fit_mixture(points, centres, Stopping(500, 1e-10))
    peer = mixture.GaussianMixture(
        3, covariance_type="spherical", means_init=centres, tol=1e-12, max_iter=500, random_state=0
    ).fit(points)
    for mine, theirs in zip(ours, (peer.weights_, peer.means_, peer.covariances_), strict=True):
        assert_allclose(mine, theirs, atol=1e-3)


@pytest.mark.parametrize("name", CURVES)
def test_the_spline_is_closed_and_its_frame_never_flips(name):
    progress = np.arange(600) / 47.3
    spline = fit_spline(on_curve(name, progress, 0.005), progress, 30)
    phases = np.arange(128) / 128
    assert_allclose(evaluate_spline(spline, phases), on_curve(name, phases, 0), atol=0.05)
    knots, centres = spline.knots, spline.coefficients[-1]
    peer = CubicSpline(np.r_[knots, knots[0] + 1], np.r_[centres, centres[:1]], bc_type="periodic")
    tangents = evaluate_spline(spline, phases, slope=True)
    assert_allclose(tangents, peer(phases, 1), atol=1e-6)
    frame = normal_frame(tangents)
    assert_allclose(np.einsum("gn,gnm->gm", tangents, frame), 0, atol=1e-6)
    assert np.einsum("gnm,gnm->gm", frame, np.roll(frame, 1, 0)).min() > -1e-3


def test_optical_flow_finds_a_shift():
    picture = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 24, 1)), (2, 2, 0), mode="wrap")
    flow = jax.jit(optical_flow)(picture, np.roll(picture, (1, -2), (0, 1))) * extent(picture.shape)
    assert_allclose(np.median(flow, (0, 1)), (-2, 1), atol=0.25)


def balls(frames):
    """The area of each frame that is as bright and as yellow as the ball."""
    frames = np.asarray(frames)
    return (frames[..., 0] - frames[..., 2] > 0.3).sum((1, 2))


@pytest.mark.optimised
def test_a_pendulum_stays_one_ball_and_keeps_its_period(pendulum, fitted):
    model, source = fitted("periodic"), pendulum / 255
    assert model.period == pytest.approx(32.5, rel=0.05)
    drawn = np.asarray(model.sample(KEY, 100))
    assert balls(drawn).min() > 0.6 * balls(source).min()
    assert find_period([drawn.reshape(100, -1)])[0] == pytest.approx(32.5, rel=0.1)
    scores = dtprob.compare(pendulum, drawn)
    assert all(0.85 < scores[figure] < 1.15 for figure in ("contrast", "motion", "detail")), scores
    assert scores["novelty"] > 0.1
    assert dtprob.compare(pendulum, model.sample(KEY, 100, loop=True))["loop"] < 2


def test_the_papers_method_from_the_command_line(cli, pendulum):
    np.save("in.npy", pendulum)
    cli("fit", "in.npy", "-o", "m.dtprob", "--model", "periodic", "--method", "paper", "--period", 30)
    facts = json.loads(cli("info", "m.dtprob", "--json", "--plot", "path.png").out)
    assert (facts["model"], facts["period"]) == ("periodic", pytest.approx(32.5, rel=0.05))
    assert dtprob.read_video("path.png").frames.std() > 10
    cli("sample", "m.dtprob", "-o", "out.npy", "--frames", 98, "--loop", "--reverse")
    scores = dtprob.compare(pendulum, np.load("out.npy"))
    assert 0.8 < scores["contrast"] < 1.2
    assert scores["loop"] < 2


def test_clips_without_two_cycles_are_named(pendulum, flame):
    for clip, options, cause in [
        (flame, {}, "no period"),
        (pendulum[:52], {}, "under two cycles"),
        (pendulum[:5], {}, "under two cycles"),
        (pendulum, {"period": 70}, "under two cycles"),
        (pendulum, {"period": 2}, "at least 4"),
        (pendulum[:1].repeat(30, 0), {}, "nothing in the clip moves"),
    ]:
        with pytest.raises(dtprob.DtprobError, match=cause):
            dtprob.PeriodicTexture.fit(clip, **options)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_smooth_signatures_gain_no_jitter_at_any_scale(scale):
    noise = scale * np.random.default_rng(0).standard_normal((5000, 1))
    smooth = signal.lfilter([1], np.poly([0.97, 0.97]), noise, axis=0)
    assert abs(_fit_second_order([smooth]).process_factor.item()) == pytest.approx(scale, rel=0.25)
