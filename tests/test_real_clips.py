"""Quality on real footage. These run when DTPROB_DATA is set."""

import jax
import numpy as np
import pytest
from test_em import blocks_missing, fill_scores

import dtprob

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
