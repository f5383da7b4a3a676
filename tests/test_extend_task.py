"""`dtprob.extend`: the whole job from Python, and what it says about its joins."""

import re
from pathlib import Path

import av
import jax
import numpy as np
import pytest
from footage import fish, write_with_sound
from numpy.testing import assert_array_equal
from test_extend import RATE, tone

import dtprob
from dtprob.core.frames import to_unit
from dtprob.scenes import stills

pytestmark = pytest.mark.optimised
KEY = jax.random.key(3)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, flame, stitched):
    monkeypatch.chdir(tmp_path)
    write_with_sound(tmp_path / "in.mkv", flame, tone(60), RATE)


def test_a_path_a_video_and_an_array_give_what_the_command_gives(cli, flame, capsys):
    cli(
        "extend",
        "in.mkv",
        "-o",
        "a.npy",
        "--seconds",
        2,
        "--loop",
        "--seed",
        3,
        "--start",
        4,
        "--crop",
        "0,0,48,36",
    )
    before = flame.copy()
    for clip in ("in.mkv", dtprob.Video(flame, 25), flame):
        made = dtprob.extend(KEY, clip, seconds=2, loop=True, start=4, crop=(0, 0, 48, 36))
        assert (made.frames.dtype, made.fps) == (np.uint8, 25)
        assert_array_equal(to_unit(made.frames), np.load("a.npy"))
    written = dtprob.extend(KEY, "in.mkv", output="b.npy", sound=False, seconds=2, loop=True, start=4)
    assert (written.frames, written.joins) == (None, made.joins)
    assert_array_equal(np.load("b.npy"), np.load("a.npy"))
    assert_array_equal(flame, before)
    assert capsys.readouterr() == ("", "")


def test_outside_its_joins_the_result_is_the_footage(flame):
    made = dtprob.extend(KEY, flame, frames=150, variety=0)
    joined = np.zeros(150, bool)
    for start, stop, visible in made.joins:
        joined[round(25 * start) : round(25 * stop)] = True
        assert not visible
    copied = (made.frames[:, None] == flame).all((2, 3, 4)).any(1)
    assert copied[~joined].all()
    assert 0 < (~copied).sum() <= joined.sum() < 100


def test_a_join_that_will_show_gets_one_notice_with_its_time_and_place():
    with pytest.warns(dtprob.DtprobWarning) as notices:
        made = dtprob.extend(KEY, fish(), seconds=6, loop=True, preview="joins.png")
    (message,) = (str(notice.message) for notice in notices)
    seconds = float(
        re.search(r"joins may show\. The worst is at ([\d.]+) seconds, at the top left", message)[1]
    )
    assert any(join.visible and join.start <= seconds <= join.stop for join in made.joins)
    assert ("longer clip" in message, notices[0].filename) == (True, __file__)
    # Each row has three frames and a time slice. The middle frame has a red circle around the fish.
    picture = dtprob.read_image("joins.png")
    assert picture.shape == (3 * (22 + 72), 4 * 96, 3)
    middle = picture[22:94, 96:192].astype(int)
    circle, bright = (
        np.argwhere(part).mean(0) for part in (middle[..., 0] - middle[..., 1] > 100, middle[..., 1] > 130)
    )
    assert np.abs(circle - bright).max() < 16  # two tiles


def test_the_command_names_its_own_flags_in_the_notice(cli):
    np.save("fish.npy", fish())
    notes = [line for line in cli("extend", "fish.npy", "-o", "a.npy").err.splitlines() if "join" in line]
    assert [note.startswith("note:") and "--preview" in note and "`" not in note for note in notes] == [True]


def test_a_preview_without_any_join_says_so(flame):
    assert dtprob.extend(KEY, flame, frames=1, preview="joins.png").joins == ()
    assert dtprob.read_image("joins.png").shape == (22 + 36, 48, 3)


def test_the_input_is_opened_once_for_its_picture_its_sound_and_its_mask(monkeypatch):
    opened, real_open = [], av.open

    def noting(file, mode, *args, **kwargs):
        opened.append(mode)
        return real_open(file, mode, *args, **kwargs)

    monkeypatch.setattr(av, "open", noting)
    dtprob.extend(KEY, "in.mkv", output="a.mp4", frames=20, animate=np.ones((36, 48), bool))
    assert opened == ["r", "w"]
    with real_open("a.mp4") as box:
        assert len(box.streams.audio) == 1


def test_the_callback_hears_of_every_stage_and_frame(flame):
    heard = []
    dtprob.extend(KEY, flame, output="a.mp4", frames=20, callback=lambda *report: heard.append(report))
    assert [report[1:] for report in heard if report[0] == "writing a.mp4"] == [(n, 20) for n in range(21)]
    assert ("trying joins", 0, None) in heard


def test_a_file_of_sound_alone_goes_on_whatever_its_suffix():
    dtprob.write_sound("rain.m4a", stills.crackle(0.5), 8000)
    Path("rain.m4a").rename("rain.mp4")
    made = dtprob.extend(KEY, "rain.mp4", seconds=1)
    assert (len(made.frames), made.fps, made.joins) == (8000, 8000, ())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 1, "frames": 9}, "give one of them"),
        ({"seconds": -1}, "above 0"),
        ({"frames": 2.5}, "whole number"),
        ({"seconds": 1e6}, "`output`"),
        ({"size": (9, 9)}, "`resize`"),
        ({"crop": (0, 0, 99, 9)}, "outside"),
        ({"animate": np.ones((9, 9), bool)}, r"\(9, 9\)"),
        ({"output": "a.webp", "preview": "a.webp"}, "two names"),
        ({"preview": True}, "path of a file"),
        ({"callback": 3}, "a function"),
        ({"lop": True}, "'loop'"),
    ],
)
def test_mistakes_are_named(flame, options, message):
    with pytest.raises(dtprob.DtprobError, match=message):
        dtprob.extend(KEY, flame, **options)


def test_an_image_is_not_taken_for_a_narrow_clip(flame):
    with pytest.raises(dtprob.DtprobError, match="one colour image"):
        dtprob.extend(KEY, flame[0])


def test_the_key_comes_first(flame):
    with pytest.raises(dtprob.DtprobError, match="random key"):
        dtprob.extend(flame, KEY)
