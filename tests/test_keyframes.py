"""Stitched draws that pass through key frames."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers

from dtprob import DtprobError
from dtprob.core.frames import to_unit
from dtprob.inference.discrete import bridges, chains
from dtprob.inference.stitching.jumps import Layout, frame_similarity, weigh_jumps
from dtprob.models.stitched.itinerary import draw_times, source_chain
from dtprob.models.stitched.keyframes import SHORTEST_GAP, plan_through
from dtprob.models.stitched.layers import Style

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("pins", [{2: 1}, {0: 2, 3: 0}, {1: 0, 2: 2, 4: 1}])
def test_a_pinned_chain_is_the_conditional_law_by_enumeration(pins):
    weights, kinds = (
        np.random.default_rng(0).normal(size=(2, 3, 3)).astype(np.float32),
        np.array([0, 1, 1, 0]),
    )
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    allowed = (paths[:, list(pins)] == list(pins.values())).all(1)
    expected = allowed * np.exp(weights[kinds, paths[:, :-1], paths[:, 1:]].sum(1))
    chain = jax.tree.map(jax.numpy.asarray, bridges.pinned(weights, kinds, pins))
    found = np.exp(jax.vmap(chains.path_log_prob, (None, 0))(chain, paths[allowed]))
    assert_allclose(found, expected[allowed] / expected.sum(), rtol=1e-4)


@settings(max_examples=200)
@given(st.integers(16, 90), st.floats(0, 1), st.integers(10, 300), st.booleans(), st.data())
def test_any_key_frames_that_are_apart_and_off_the_very_ends_can_be_met(frames, share, count, loop, data):
    pairs = st.dictionaries(
        st.integers(0, count - 1), st.integers(SHORTEST_GAP, frames - SHORTEST_GAP), min_size=1, max_size=4
    )
    keyframes = dict(sorted((data.draw(pairs) | ({0: frames // 2} if loop else {})).items()))
    assume(np.diff([*keyframes, count + SHORTEST_GAP * (not loop)]).min() >= SHORTEST_GAP)
    itinerary = plan_through(keyframes, count, 2 + int(share * (frames // 2 - 2)), (frames,), loop)
    similarity = frame_similarity(np.random.default_rng(0).random((frames, 4, 1), np.float32))
    layout = Layout((frames,), itinerary.lengths, itinerary.overlaps, 2 * frames // 5, None)
    chain = source_chain(weigh_jumps(similarity, layout, 1.0), itinerary)
    lengths, overlaps = (np.array(each)[itinerary.kinds] for each in (itinerary.lengths, itinerary.overlaps))
    times = np.array(list(itertools.islice(draw_times(KEY, chain, False), len(lengths) + 1)))
    plays_on = times[1:] == times[:-1] + lengths
    assert ((overlaps >= 2) | plays_on).all()
    assert (times[:-1] + lengths <= frames).all()
    starts = dict(zip(np.r_[0, np.cumsum(lengths)].tolist(), times.tolist(), strict=True))
    assert keyframes.items() <= starts.items()
    assert (lengths.sum(), times[-1]) == (count, times[0]) if loop else lengths.sum() >= count


@pytest.mark.parametrize(
    ("keyframes", "options"),
    [
        ({0: 10, 33: 50, 34: 51, 69: 59}, {}),
        ({40: 3}, {"keep_ends": True}),
        ({25: 30, 50: 8}, {"loop": True}),
    ],
)
def test_a_draw_shows_its_key_frames_in_every_region(stitched, flame, keyframes, options):
    halves = (np.indices(stitched.mobility.shape)[1] > 20).astype(np.int32)
    model = dataclasses.replace(stitched, regions=halves, other_styles=(Style("blend", 30, None),))
    first, second = (model.sample(key, 70, keyframes=keyframes, **options) for key in jax.random.split(KEY))
    for draw in (first, second):
        assert_allclose(draw[np.array(list(keyframes))], to_unit(flame)[list(keyframes.values())], atol=1e-6)
    assert abs(first - second).max() > 0.1
    steps = np.sqrt(((first - np.roll(first, 1, 0)) ** 2).mean((1, 2, 3)))[not options.get("loop") :]
    assert steps.max() < 1.5 * np.sqrt((np.diff(to_unit(flame), axis=0) ** 2).mean((1, 2, 3))).max()


def test_the_program_takes_key_frames(stitched, flame):
    sites = handlers.trace(handlers.seed(stitched.program, 0)).get_trace(30, keyframes={2: 20, 22: 40})
    assert_allclose(sites["video"]["fn"].frames[np.array([2, 22])], to_unit(flame)[[20, 40]], atol=1e-5)
    assert np.isfinite(sites["times"]["fn"].log_prob(sites["times"]["value"]))
    assert sites["times"]["fn"].log_prob(sites["times"]["value"].at[1].add(1)) == -np.inf


@pytest.mark.parametrize(
    ("keyframes", "options", "message"),
    [
        ({50: 3}, {}, "frame 50 of the draw, which has the frames 0 to 49"),
        ({5: 60}, {}, "frame 60 of the footage"),
        ({10: 5, 11: 40}, {}, "leaves 1 frame for a join"),
        ({25: 0}, {}, "no join can lead to frame 0"),
        ({25: 59}, {}, "no join can lead away from frame 59"),
        ({0: 5}, {"keep_ends": True}, "both set frame 0"),
        ([3, 4], {}, "must map"),
        ({0.5: 4}, {}, "must map"),
    ],
)
def test_an_impossible_request_is_explained(stitched, keyframes, options, message):
    with pytest.raises(DtprobError, match=message):
        stitched.sample(KEY, 50, keyframes=keyframes, **options)
