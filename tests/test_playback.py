"""Loops, other speeds, and reversed time."""

import itertools

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from test_dynamic_texture import KEY, small_model

import dtprob
from dtprob.inference.lds.playback import draw_loop


@pytest.mark.parametrize("lags", [1, 2])
def test_a_loop_has_the_density_of_all_transitions_round_the_circle(lags):
    model, count = small_model(lags), 5
    blocks = np.split(np.asarray(model.transition, float), lags, axis=1)
    residual = np.eye(2 * count) - sum(
        np.kron(np.roll(np.eye(count), k, 0), a) for k, a in enumerate(blocks, 1)
    )
    root = np.linalg.solve(residual, np.kron(np.eye(count), model.process_factor))
    draws = jax.vmap(lambda key: draw_loop(key, model.dynamics, count))(jax.random.split(KEY, 20_000))
    reference.assert_moments(draws, 0, root @ root.T)


@pytest.mark.parametrize("speed", [1, 0.4])
def test_a_loop_joins_and_keeps_its_contrast(model, flame, speed):
    frames = np.asarray(model.sample(KEY, 100, loop=True, speed=speed))
    assert 0.6 < dtprob.compare(flame, frames)["loop"] < 1.4
    assert 0.75 < dtprob.compare(flame, np.roll(frames, 30, 0)[:60])["contrast"] < 1.25
    streamed = np.concatenate(list(itertools.islice(model.stream(KEY, period=100, speed=speed), 7)))
    assert_allclose(streamed[:200], np.tile(frames, (2, 1, 1, 1)), atol=1e-3)


@pytest.mark.parametrize("speed", [0, 0.3, 2, 77.7])
def test_the_stream_continues_the_sample_at_any_speed(speed):
    model = small_model()
    streamed = np.concatenate(list(itertools.islice(model.stream(KEY, speed=speed, chunk_size=7), 6)))
    assert_allclose(streamed, model.sample(KEY, 42, speed=speed), atol=1e-5)


def test_speed_changes_motion_and_not_contrast(flame):
    model = dtprob.DynamicTexture.fit(flame[:, ::3, ::3], linear=True)
    usual, slow = (
        np.asarray(model.sample(KEY, count, speed=speed)) for count, speed in [(608, 1), (1200, 0.5)]
    )
    assert_allclose(slow[::2], usual[8:], atol=1e-4)
    assert_allclose(slow[1::2].std(0).mean(), usual.std(0).mean(), rtol=0.04)
    assert 0.5 < np.diff(slow, axis=0).std() / np.diff(usual, axis=0).std() < 0.62
    with pytest.raises(dtprob.DtprobError, match="reversed"):
        model.sample(KEY, 5, speed=-1)


@pytest.mark.parametrize(("lags", "rank"), [(1, None), (2, None), (3, 1)])
def test_reversal_transposes_the_autocovariances(lags, rank):
    model = small_model(lags, rank)
    forward, backward = (
        np.array(reference.autocovariances(*m.dynamics, 6)) for m in (model, model.reversed())
    )
    assert_allclose(backward, forward.mT, atol=1e-3 * forward.max())
