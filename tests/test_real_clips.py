"""Quality on real footage. These run when DTPROB_DATA is set."""

import jax
import numpy as np
import pytest
from test_detection import f_measure
from test_em import blocks_missing, fill_scores

import dtprob

pytestmark = pytest.mark.optimised

SIZES = {
    "sea_waves": (88, 72),
    "boiling_water": (88, 72),
    "fountain": (88, 72),
    "fire_pot": (128, 72),
    "fire_wall": None,
    "waterfall_spray": None,
    "ocean_calm": None,
}


@pytest.mark.parametrize(("name", "size"), SIZES.items())
def test_default_synthesis(videos, name, size):
    source = dtprob.read_video(videos / f"{name}.avi", resize=size, max_frames=150).frames
    drawn = np.asarray(dtprob.DynamicTexture.fit(source).sample(jax.random.key(0), 1000))
    scores = dtprob.compare(source, drawn)
    assert all(0.8 <= scores[figure] <= 1.25 for figure in ("contrast", "motion", "detail")), scores
    assert scores["novelty"] >= 0.5
    assert scores["stray_colours"] < 0.002


def test_every_clip_reads_whole_and_only_the_converted_one_has_duplicates(videos, recwarn):
    lengths = {path.name: len(dtprob.read_video(path, resize=(64, 64)).frames) for path in videos.iterdir()}
    assert (lengths["island_coast.webm"], lengths["flame_closeup.mp4"], lengths["flame_frames"]) == (
        606,
        116,
        151,
    )
    assert [str(notice.message) for notice in recwarn if "flame_closeup" not in str(notice.message)] == []
    assert len(recwarn) == 1


@pytest.mark.parametrize("name", ["sea_waves", "fire_wall"])
def test_inpainting(videos, name):
    clip = dtprob.read_video(videos / f"{name}.avi", resize=(64, 64), max_frames=100).frames / np.float32(255)
    observed = blocks_missing(clip.shape)
    posterior = dtprob.DynamicTexture.fit(clip, observed=observed).condition(clip, observed=observed)
    gain, coverage = fill_scores(clip, observed, posterior.mean(blend=True), posterior.std(blend=True))
    assert gain > 1
    assert 0.8 < coverage < 0.96


@pytest.mark.parametrize(("name", "period"), [("escalator", 21), ("pendulum", 78), ("jumping_jack", 29)])
def test_periods(videos, name, period):
    frames = dtprob.read_video(videos / f"{name}.mp4", resize=(48, 36), max_frames=250).frames
    assert dtprob.PeriodicTexture.fit(frames, method="paper").period == pytest.approx(period, rel=0.05)


@pytest.mark.parametrize("name", ["image/brick.png", "image/grass.png", "sound/mcdermott_bongos.wav"])
def test_merged_images_and_sounds(videos, name):
    if name.startswith("image"):
        source, shape = dtprob.read_image(videos.parent / name)[:256, :256], {"size": (512, 512)}
    else:
        source, shape = dtprob.read_sound(videos.parent / name).samples, {"num_frames": 560_000}
    scores = dtprob.compare(source, dtprob.TreeTexture.fit(source).sample(jax.random.key(0), **shape))
    assert 0.85 < scores["contrast"] < 1.15
    assert 0.7 < scores["kurtosis"] < 1.4
    assert scores["spectrum_db"] < 2
    assert scores["copy"] < 0.7


@pytest.mark.parametrize(("name", "least"), [("office", 0.92), ("hall", 0.89)])
def test_outlines_in_labelled_scenes(videos, name, least):
    """Office needs the texture. Hall needs the mean field's blurred start, and the witnesses of a ghost."""
    labels = np.load(videos.parent / "labelled" / f"{name}.npz")
    frames, first = dtprob.read_video(videos.parent / "labelled" / f"{name}.mp4").frames, int(labels["first"])
    judged = np.linspace(first, len(frames) - 1, 16).astype(int)
    mask = dtprob.detect(frames[judged], normal=frames[: first or None : 6], tight=True).mask
    truth = labels["truth"][judged]
    assert f_measure(mask & (truth >= 0), truth > 0) > least
