"""When `extend` locks the camera, and when what moves is the subject."""

import numpy as np
import pytest
from footage import clouds, filmed, landscape, river, shake
from numpy.testing import assert_allclose
from scipy import ndimage
from test_stabilize import STILL, pan

from dtprob.camera.steadying import plan_steadying
from dtprob.core.frames import to_levels, to_unit


def flag(count=60):
    """Patterned cloth that fills the frame, with ripples that travel across it."""
    cloth, (rows, columns) = landscape()[..., 0], np.indices((96, 128))
    ripples = [2 * np.sin(columns / 17 + rows / 30 - t / 3) + np.sin(rows / 11 + t / 5) for t in range(count)]
    frames = [ndimage.map_coordinates(cloth, [rows + 40 + up, columns + 40 + up], order=1) for up in ripples]
    return to_levels(np.array(frames)[..., None])


SUBJECTS = {
    "drifting cloud": lambda: clouds(60, (96, 128), 0.2),
    "a rigid drift": lambda: filmed(pan(60, 0.2)),
    "a flight": lambda: filmed(pan(60, 1), zoom=np.linspace(1, 1.5, 60)),
    "a flag": flag,
    "dusk": lambda: filmed(STILL, gains=np.linspace(1, 0.6, 50)),
    "open water": lambda: to_levels(river(60, (96, 128)).clip(0, 1)),
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_the_subject_is_neither_locked_nor_cut_nor_relit(name):
    start, stop, lock = plan_steadying(clip := SUBJECTS[name](), 25)
    assert (start, stop, lock.homographies is None, lock.gains is None) == (0, len(clip), True, True)


def test_a_hand_held_clip_is_locked_and_its_exposure_evened_out():
    clip = filmed(shake(60), water=0.4, gains=np.linspace(1, 0.75, 60))
    start, stop, lock = plan_steadying(clip, 25)
    bank = to_unit(lock.apply(clip))[:, :45]
    assert (start, stop) == (0, 60)
    assert bank.std(0).mean() < 0.01
    assert_allclose(bank.mean((1, 2, 3)), bank.mean(), rtol=0.02)


def test_a_camera_that_creeps_past_something_livelier_is_locked():
    clip = filmed(pan(60, 0.2), water=0.2)
    assert to_unit(plan_steadying(clip, 25).lock.apply(clip))[:, :60].std(0).mean() < 0.01


@pytest.mark.parametrize("before", ["a cut", "a pan"])
def test_frames_are_left_out_for_a_view_that_holds_still(before):
    first = filmed(STILL[:30], seed=5) if before == "a cut" else filmed(pan(30, 3))
    start, stop, _ = plan_steadying(np.concatenate([first, filmed(np.tile([90, 0], (50, 1)), water=0.3)]), 25)
    assert (start, stop) == (pytest.approx(30, abs=2), 80)
