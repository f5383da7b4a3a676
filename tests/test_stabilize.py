"""The camera's motion and exposure, on clips where both are known."""

import numpy as np
import pytest
from footage import filmed, river, shake
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dtprob
from dtprob.camera.locking import camera_travel, find_lock
from dtprob.camera.stretches import steady_stretch
from dtprob.camera.tracks import _rigid_group
from dtprob.core.frames import to_levels, to_unit

STILL = np.zeros((50, 2))


def pan(count, speed):
    return np.outer(np.arange(count), (speed, 0))


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0, 0.6]))
def test_a_shaken_camera_is_found_even_over_a_river(seed, water):
    path = shake(40, seed=seed)
    lock = find_lock(filmed(path, water=water, seed=seed), 25)
    places = lock.from_view(np.tile([60.0, 20.0], (40, 1, 1)))[:, 0]
    assert_allclose(places - places[20], path[20] - path, atol=0.3)
    assert_allclose(lock.to_view(places[:, None]), np.tile([60, 20], (40, 1, 1)), atol=1e-6)
    assert_allclose(lock.size, (128, 96) - np.ptp(path, axis=0), atol=5)


@pytest.mark.parametrize(("escalator", "hall"), [(1, 0), (1, 0.4)])
def test_a_smaller_rigid_group_is_the_scene_if_it_moves_far_less(escalator, hall):
    """Two thirds of the corners are on an escalator, at this speed in pixels a frame."""
    corners = np.random.default_rng(0).uniform(0, 96, (90, 2)).astype(np.float32)
    in_hall = np.arange(90) < 30
    tracks = corners + np.arange(60)[:, None, None] * np.where(in_hall, hall, escalator)[:, None] * [1, 0]
    assert_array_equal(_rigid_group(corners, tracks, (96, 96)), in_hall)


@pytest.mark.parametrize("form", ["uint8", "uint16", "float", "grey"])
def test_a_turning_camera_is_locked_in_the_clips_own_type(form):
    clip = filmed(shake(30), turn=0.015 * np.sin(np.arange(30) / 3))
    clip = {"uint8": clip, "uint16": to_levels(clip, np.uint16), "float": clip / 255, "grey": clip[..., 0]}[
        form
    ]
    before = clip.copy()
    steady = dtprob.stabilize(clip)
    assert (steady.dtype, steady.shape[0], steady.shape[3]) == (clip.dtype, 30, 1 if form == "grey" else 3)
    assert to_unit(steady).std(0).max() < 0.03 < to_unit(clip).std(0).mean()
    assert_array_equal(clip, before)


def test_what_has_a_still_camera_is_left_untouched(flame, pendulum):
    flicker = 1 + 0.1 * np.random.default_rng(0).standard_normal(50)
    open_water = river(50, (96, 128)).clip(0, 1)
    for clip in (
        filmed(STILL, water=0.7),
        filmed(STILL, gains=flicker),
        open_water,
        flame,
        pendulum,
        flame[:1],
    ):
        assert np.shares_memory(dtprob.stabilize(clip), clip)
        assert camera_travel(clip) == 0


def test_a_belt_that_fills_most_of_the_frame_is_not_the_camera():
    clip = filmed(pan(50, 1))
    clip[:, :14], clip[:, -14:] = clip[0, :14], clip[0, -14:]
    assert np.shares_memory(dtprob.stabilize(clip), clip)
    assert steady_stretch(clip, 25)[:2] == (0, 50)


@pytest.mark.parametrize("size", [0, 1.5])
def test_drift_in_exposure_and_colour_goes_and_flicker_stays(size):
    flicker = 1 + 0.04 * np.sin(np.arange(100) * 1.3)
    drift = np.exp(np.outer(np.linspace(-1, 1, 100), (0.2, 0.1, -0.05)))
    levels = dtprob.stabilize(filmed(shake(100, size), gains=drift * flicker[:, None])).mean((1, 2))
    assert_allclose(levels / levels.mean(0), np.tile(flicker[:, None], 3), atol=0.012)


def test_a_step_in_exposure_is_levelled_and_a_fade_is_left():
    levels = dtprob.stabilize(filmed(STILL, gains=np.where(np.arange(50) < 30, 1, 0.85))).mean((1, 2, 3))
    assert_allclose(levels, levels[0], rtol=0.01)
    fade = filmed(STILL, gains=np.minimum(np.arange(50) / 15, 1))
    assert_array_equal(dtprob.stabilize(fade), fade)


def test_a_light_that_grows_in_one_part_is_no_drift():
    clip = filmed(STILL)
    clip[:, :, :50] = clip[:, :, :50] * np.linspace(0.6, 1, 50)[:, None, None, None]
    assert np.shares_memory(dtprob.stabilize(clip), clip)


@pytest.mark.parametrize("fault", ["pan", "zoom", "cut", "cut in water"])
def test_the_steady_stretch_is_found_and_named(fault):
    steady = filmed(shake(50, 0.7) + np.array([90, 0]))
    before, steady = {
        "pan": lambda: (filmed(pan(30, 3)), steady),
        "zoom": lambda: (filmed(np.tile([90, 0], (30, 1)), zoom=np.linspace(1.9, 1, 30)), steady),
        "cut": lambda: (filmed(STILL[:30], seed=5), steady),
        "cut in water": lambda: (to_levels(river(30, (96, 128), 2) / 2), to_levels(river(50, (96, 128)))),
    }[fault]()
    clip = np.concatenate([before, steady])
    start, stop, *_ = steady_stretch(clip, 25)
    assert (abs(start - 30) <= 2 * (fault in ("pan", "zoom")), stop >= 78) == (True, True)
    with pytest.raises(dtprob.DtprobError, match=f"use frames {start} to {stop - 1}"):
        dtprob.stabilize(clip)


@pytest.mark.parametrize("speed", [1.5, 3.5])
def test_a_pan_has_no_steady_stretch(speed):
    clip = filmed(pan(50, speed))
    assert steady_stretch(clip, 25) is None
    assert camera_travel(clip) == pytest.approx(24.5 * speed, rel=0.1)
    with pytest.raises(dtprob.DtprobError, match="camera moves"):
        dtprob.stabilize(clip)


@pytest.mark.parametrize("name", ["bonfire", "weir", "fountain_walker"])
def test_real_hand_held_clips(videos, name):
    def sharpness(grey):
        return np.hypot(*(np.sqrt(np.mean(np.diff(grey, axis=axis) ** 2)) for axis in (-1, -2)))

    clip = dtprob.read_video(videos.parent / "handheld" / f"{name}.mp4", max_frames=100, grey=True).frames
    steady = to_unit(dtprob.stabilize(clip))[..., 0]
    assert steady.size > 0.85 * clip.size
    assert sharpness(steady.mean(0)) > 0.75 * sharpness(steady[::8])
