"""The commands `inpaint` and `forecast`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from test_em import blocks_missing, fill_scores

import dtprob


@pytest.fixture
def clip(tmp_path, flame):
    clip = flame[:, 10:34, 12:36] / np.float32(255)
    np.save(tmp_path / "in.npy", clip)
    return clip


def test_inpaint(cli, clip):
    observed = blocks_missing(clip.shape)
    np.save("holed.npy", clip * observed[..., None])
    np.save("mask.npy", ~observed)
    cli("inpaint", "holed.npy", "--mask", "mask.npy", "-o", "mean.npy", "--std", "std.npy")
    mean = np.load("mean.npy")
    assert_array_equal(mean[observed], clip[observed])
    gain, coverage = fill_scores(clip, observed, mean, np.load("std.npy"))
    assert gain > 1
    assert 0.8 < coverage < 0.96

    np.save("nan.npy", np.where(observed[..., None], clip, np.nan))
    cli("inpaint", "nan.npy", "-o", "same.npy")
    assert_array_equal(np.load("same.npy"), mean)
    dtprob.write_video("masks", (~observed).astype(np.uint8))
    cli("inpaint", "holed.npy", "--mask", "masks", "-o", "draw.npy", "--draw")
    draw = np.load("draw.npy")
    assert_array_equal(draw[observed], clip[observed])
    assert np.std(np.diff(draw, axis=0)[~observed[1:]]) > 1.3 * np.std(np.diff(mean, axis=0)[~observed[1:]])


def test_a_still_mask_follows_the_crop_and_resize(cli, clip):
    logo = np.zeros((24, 24), np.uint8)
    logo[9:12, 12:14] = 1
    Image.fromarray(logo).save("logo.png")
    words = (
        "inpaint in.npy --mask logo.png -o a.npy --std s.npy --crop 4,4,16,16 --resize 8x8 --max-frames 20"
    )
    assert "missing in every frame" in cli(*words.split()).err
    assert np.argwhere(np.load("s.npy").all((0, 3))).tolist() == [[2, 4], [3, 4]]


def test_an_empty_mask_gives_the_input_back(cli, clip):
    np.save("mask.npy", np.zeros((24, 24), int))
    cli("inpaint", "in.npy", "--mask", "mask.npy", "-o", "a.npy")
    assert_array_equal(np.load("a.npy"), clip)


@pytest.mark.parametrize(
    ("mask", "words", "message"),
    [
        (np.ones((24, 24)), "--mask mask.npy", "every pixel"),
        (np.ones((24, 24, 60)), "--mask mask.npy", "(24, 24, 60) but the clip has (60, 24, 24, 3)"),
        (np.ones((11, 24, 24)), "--mask mask.npy --start 10", "one mask frame for each"),
        (np.array(["a"]), "--mask mask.npy", "booleans or numbers"),
        (np.eye(24), "", "--mask"),
        (np.eye(24), "--mask mask.npy --std a.npy", "two names"),
        (np.eye(24), "--mask mask.npy --std mask.npy", "would replace"),
    ],
)
def test_bad_masks(cli, clip, mask, words, message):
    np.save("mask.npy", mask)
    assert message in cli("inpaint", "in.npy", "-o", "a.npy", *words.split(), status=2).err


def test_forecast_beats_the_last_and_the_mean_frame(cli):
    clip = dtprob.render_scene("smoke", 60, size=(48, 36)).frames / np.float32(255)
    np.save("in.npy", clip[:50])
    cli("forecast", "in.npy", "-o", "a.npy", "--frames", 10, "--std", "s.npy")
    errors = [np.mean((guess - clip[50:]) ** 2) for guess in (np.load("a.npy"), clip[49], clip[:50].mean(0))]
    assert errors[0] < min(errors[1:])
    assert np.diff(np.load("s.npy").mean((1, 2, 3))).min() > 0
    cli("forecast", "in.npy", "-o", "b.npy", "--frames", 10, "--draw")
    assert np.std(np.load("b.npy")[0] - clip[49]) < 2 * np.std(clip[50] - clip[49])
