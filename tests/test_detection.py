"""`detect`, `segment --moving` and the stitched fill, on clips with something planted in them."""

import re

import jax
import numpy as np
import pytest
from footage import landscape, river, shake
from numpy.testing import assert_array_equal
from scipy import ndimage

import dtprob

pytestmark = pytest.mark.optimised

SHAPE = (48, 64)
ROWS, COLUMNS = np.indices(SHAPE)


def disc(x, y, radius):
    return np.hypot(COLUMNS - x, ROWS - y) <= radius


def f_measure(mask, truth):
    return 2 * np.sum(mask & truth) / (mask.sum() + truth.sum())


@pytest.fixture(scope="module")
def shore():
    """A bank above a river, and the same with a red ball that floats by in frames 60 to 99."""
    clean = np.tile(landscape(shape=SHAPE), (140, 1, 1, 1))
    clean[:, 20:] = 0.5 * river(140, (28, 64)) + [0.0, 0.2, 0.35]
    clean = (255 * clean.clip(0, 1)).round().astype(np.uint8)
    truth = np.array([disc(2 * (t - 60) - 7, 32, 8) & (60 <= t < 100) for t in range(140)])
    return clean, np.where(truth[..., None], np.uint8([220, 60, 40]), clean), truth


def test_a_thing_is_found_in_time_and_taken_out(cli, shore):
    clean, clip, truth = shore
    np.save("in.npy", clip)
    printed = cli("detect", "in.npy", "-o", "mask.npy", "--scores", "scores.npy").out
    mask, scores = np.load("mask.npy"), np.load("scores.npy")
    assert (mask.dtype, mask.shape, scores.shape) == (bool, truth.shape, truth.shape)
    assert f_measure(mask, truth) > 0.75
    assert np.median(scores[truth]) > 1 > np.quantile(scores[:50], 0.999)
    ((first, last),) = re.findall(r"frames (\d+) to (\d+)", printed)
    assert abs(int(first) - 60) < 6 > abs(int(last) - 99)

    cli("inpaint", "in.npy", "--mask", "mask.npy", "--model", "stitched", "-o", "out.npy")
    filled = 255 * np.load("out.npy")
    assert np.abs(filled - clip)[~mask].max() < 1e-3
    assert np.mean(filled[..., 0][truth] > 190) < 0.01
    for axis in (0, 2):  # the water moves, and is sharp
        steps = [np.gradient(c[..., 1].astype(float), axis=axis)[truth].std() for c in (filled, clean)]
        assert 0.7 < steps[0] / steps[1] < 1.4


def test_normal_clips_teach_what_stays(cli, shore):
    clean = shore[0]
    np.save("normal.npy", clean[:70])
    np.save("clean.npy", clean[70:])
    np.save("in.npy", np.where(disc(30, 30, 8)[..., None], np.uint8(250), clean[70:]))
    assert cli("detect", "clean.npy", "--normal", "normal.npy", "-o", "a.mp4").out == "found nothing\n"
    assert dtprob.read_video("a.mp4").frames.shape == clean[70:].shape
    cli("detect", "in.npy", "--normal", "normal.npy", "-o", "mask.npy")
    assert f_measure(np.load("mask.npy"), np.broadcast_to(disc(30, 30, 8), (70, *SHAPE))) > 0.75


def test_a_runner_is_found_among_walkers(cli):
    rng, rows, columns = np.random.default_rng(0), *np.indices((96, 144))
    clip = np.tile(0.3 * landscape(shape=(96, 144)) + 0.5, (160, 1, 1, 1)) + rng.normal(
        0, 0.004, (160, 96, 144, 1)
    )
    walkers, truth = rng.random((18, 3)), np.zeros(clip.shape[:3], bool)
    for t, frame in enumerate(clip):
        for number, (start, speed, shade) in enumerate(walkers):
            x = (160 * start + (-1) ** number * (0.35 + 0.2 * speed) * t) % 160 - 8
            cover = (3.5 - np.hypot(columns - x, (rows - 8 - 16 * (number % 6)) / 1.5)).clip(0, 1)[..., None]
            frame += cover * (0.1 + 0.2 * shade - frame)
        truth[t] = np.hypot(columns - 4 * (t - 110), (rows - 48) / 1.5) < 3.5
        frame[truth[t]] = 0.2
    np.save("in.npy", clip.astype(np.float32))
    assert "crowd" in cli("detect", "in.npy", "-o", "mask.npy").err
    mask = np.load("mask.npy")
    assert mask[truth].mean() > 0.8
    assert mask[:100].mean() < 0.002


def test_a_shaking_camera_is_followed(cli):
    world, frames, truth = landscape(shape=(110, 140)), [], []
    for t, (x, y) in enumerate(shake(60, 2.5)):
        ball = np.hypot(*(np.indices(world.shape[:2]) - np.array([55, 5 * t - 100])[:, None, None])) < 11
        moved = ndimage.shift(np.dstack([np.where(ball[..., None], 0.95, world), ball]), (y, x, 0), order=1)
        frames.append(moved[10:-10, 10:-10, :3])
        truth.append(moved[10:-10, 10:-10, 3] > 0.5)
    np.save("in.npy", np.float32(frames))
    assert "camera moves" in cli("detect", "in.npy", "-o", "mask.npy").err
    assert f_measure(np.load("mask.npy"), np.array(truth)) > 0.75


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("detect in.npy -o a.npy --threshold 0", "--threshold"),
        ("detect in.npy -o a.npy --scores a.npy", "two names"),
        ("detect in.npy -o a.npy --scores a.mp4", "as .npy"),
        ("detect in.npy -o a.npy --events a.txt", "as .csv"),
        ("detect in.npy -o a.npy --ignore small.npy", "single image"),
        ("detect in.npy -o in.npy", "would replace"),
        ("detect in.npy -o a.npy --normal small.npy", "one view"),
        ("detect in.npy -o a.npy --max-frames 3", "6 frames"),
        ("segment in.npy -o a.npy --moving --paper", "--moving takes"),
        ("segment in.npy -o a.npy --moving --max-frames 5", "8 frames"),
        ("inpaint in.npy -o a.npy --model stitched --std s.npy", "do not apply"),
    ],
)
def test_mistakes_get_one_line(cli, shore, tmp_path, words, message):
    np.save("in.npy", shore[0][:20])
    np.save("small.npy", shore[0][:20, :30])
    assert message in cli(*words.split(), status=2).err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "small.npy"]


def test_a_moving_border_is_followed(cli):
    water, flicker = river(40, SHAPE), np.random.default_rng(0).standard_normal((40, *SHAPE))
    flicker = ndimage.gaussian_filter(flicker, (0.7, 2, 1))[..., None]
    truth = np.array([12 + t > COLUMNS for t in range(40)])
    np.save("in.npy", np.where(truth[..., None], water, 0.5 + 0.15 * flicker / flicker.std()).clip(0, 1))
    assert "2 layers" in cli("segment", "in.npy", "--moving", "--layers", 2, "-o", "labels.npy").err
    labels = np.load("labels.npy")
    assert np.mean((labels == labels[20, 24, 0]) == truth) > 0.95


def test_the_tasks_give_what_the_commands_give(cli, shore, capsys):
    clip, stages = shore[1][50:110], set()
    np.save("in.npy", clip)
    cli("detect", "in.npy", "-o", "mask.npy", "--scores", "scores.npy", "--events", "events.csv")
    cli("inpaint", "in.npy", "--mask", "mask.npy", "--model", "stitched", "-o", "out.npy")
    cli("segment", "in.npy", "--layers", 2, "--max-frames", 12, "-o", "labels.npy")
    found = dtprob.detect(clip, callback=lambda stage, *_: stages.add(stage))
    assert_array_equal(found.mask, np.load("mask.npy"))
    assert_array_equal(found.scores, np.load("scores.npy"))
    table = np.genfromtxt("events.csv", delimiter=",", names=True, ndmin=1)
    assert table.dtype.names[:2] == ("start", "stop")
    assert table[["start", "stop"]].tolist() == [event[:2] for event in found.events]
    untouched = clip.copy()
    empty = dtprob.inpaint(dtprob.Video(clip, 25), found.mask, model="stitched")
    assert_array_equal(empty.frames, (255 * np.load("out.npy")).round())
    assert_array_equal(clip, untouched)
    assert_array_equal(dtprob.segment(clip, layers=2, max_frames=12), np.load("labels.npy"))
    assert (capsys.readouterr(), "judging" in stages) == (("", ""), True)
    with pytest.raises(dtprob.DtprobError, match="needs a `key`"):
        dtprob.inpaint(clip, found.mask, draw=True)


def test_events_keep_the_inputs_times_when_duplicates_are_dropped(shore):
    clip = shore[1][np.r_[[50] * 75, 50:110]]
    (plain,), (dropped,) = (
        dtprob.detect(clip, normal=shore[0], drop_duplicates=drop).events for drop in (False, True)
    )
    assert dropped[:4] == pytest.approx(plain[:4])
    assert 85 <= dropped.first_frame < 90


def test_an_ignored_place_scores_zero_at_any_working_size(shore):
    ignored = COLUMNS < 32
    found = dtprob.detect(shore[1][50:110], ignore=ignored, resize=(32, 24))
    assert found.scores[:, ignored].max() == 0 < found.mask[:, ~ignored].sum()


def test_a_stitched_model_never_shows_what_is_hidden(shore):
    _, clip, truth = shore
    other = np.where(truth[..., None], np.nan, clip / 255)
    model = dtprob.StitchedTexture.fit(clip, observed=~truth)
    again = dtprob.StitchedTexture.fit(np.where(truth[..., None], np.uint8(9), clip), observed=~truth)
    jax.tree.map(assert_array_equal, model, again)
    assert model.footage[:, 20:, :, 0].max() < 190
    assert dtprob.StitchedTexture.fit(other).footage[:, 20:, :, 0].max() < 190 / 255


def test_a_hole_that_never_opens_is_named(shore):
    with pytest.warns(dtprob.DtprobWarning, match="hidden at every other time"):
        model = dtprob.StitchedTexture.fit(shore[0], observed=~disc(30, 10, 3))
    assert np.abs(model.footage.astype(int) - shore[0]).max() < 80
