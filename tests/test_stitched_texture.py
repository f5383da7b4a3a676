"""`StitchedTexture`, on clips in which a wrong join can be measured."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from footage import evolving, traffic
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import ndimage

import dtprob
from dtprob import StitchedTexture
from dtprob.core.frames import to_unit
from dtprob.inference.stitching.jumps import Layout, frame_similarity, weigh_jumps
from dtprob.models.stitched import trials
from dtprob.models.stitched.cinemagraph import hold_still
from dtprob.models.stitched.itinerary import SourceTimes, draw_times, plan_itinerary, source_chain
from dtprob.models.stitched.texture import layers_of

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised


def steps(clip):
    return np.sqrt(np.mean(np.diff(np.asarray(clip), axis=0) ** 2, (1, 2, 3)))


def chain_of(model, count, ends, variety=1.0):
    layer = layers_of(model)[0]
    itinerary = layer.itinerary(count, ends)
    return layer.jumps(itinerary, variety), itinerary


def source_times(model, count, ends, draws=200, variety=1.0):
    """The main region's times in many draws, and the lengths of the segments between them."""
    jumps, itinerary = chain_of(model, count, ends, variety)
    chain, lengths = source_chain(jumps, itinerary), np.array(itinerary.lengths)[itinerary.kinds]
    paths = (draw_times(key, chain, ends == "loop") for key in jax.random.split(KEY, draws))
    return np.array([list(itertools.islice(path, len(lengths) + 1)) for path in paths]), lengths


@given(
    st.integers(8, 120),
    st.floats(0, 1),
    st.integers(2, 600),
    st.sampled_from(["loop", "kept"]),
    st.booleans(),
)
@settings(max_examples=150)
def test_segments_add_up_to_any_length_and_the_chain_has_a_path_for_them(frames, share, count, ends, rare):
    itinerary = plan_itinerary(count, 2 + int(share * (frames // 2 - 2)), frames, ends)
    lengths, overlaps = (np.array(each)[itinerary.kinds] for each in (itinerary.lengths, itinerary.overlaps))
    assert lengths.sum() == count
    assert ((overlaps >= 2) & (overlaps <= lengths)).all()
    similarity = frame_similarity(np.random.default_rng(0).random((frames, 4, 1), np.float32))
    layout = Layout((frames,), itinerary.lengths, itinerary.overlaps, 2 * frames // 5, None)
    chain = source_chain(weigh_jumps(similarity, layout, 0.02 if rare else 1.0), itinerary)
    times = np.array(list(itertools.islice(draw_times(KEY, chain, ends == "loop"), len(lengths) + 1)))
    assert ((times[:-1] + lengths <= frames) & (times[1:] >= overlaps)).all()
    assert (times[0], times[-1]) == ((times[-1], times[0]) if ends == "loop" else (0, frames))


@pytest.mark.parametrize("count", [1, 7, 47, 200])
def test_a_loop_of_any_length_closes(stitched, flame, count):
    loop = np.asarray(stitched.sample(KEY, count, loop=True))
    assert len(loop) == count
    assert steps(np.concatenate([loop, loop[:1]])).max() < 1.3 * steps(to_unit(flame)).max()
    assert_array_equal(
        next(stitched.stream(KEY, chunk_size=2 * count, period=count)), np.tile(loop, (2, 1, 1, 1))
    )


@pytest.mark.parametrize("count", [47, 200])
def test_the_ends_are_kept(stitched, flame, count):
    drawn = np.asarray(stitched.sample(KEY, count, keep_ends=True))
    assert_array_equal(drawn[[0, -1]], to_unit(flame[[0, -1]]))
    assert steps(drawn).max() < 1.3 * steps(to_unit(flame)).max()


def test_the_chain_never_stutters_and_uses_the_whole_clip(stitched):
    times, hops = source_times(stitched, 150, "open")
    back = times[:, :-1] + hops - times[:, 1:]
    assert not ((back > 0) & (back <= stitched.memory)).any()
    assert len(np.unique(times)) > 0.8 * (60 - 2 * stitched.overlap)
    safest = source_times(stitched, 150, "open", variety=0.0)[0]
    assert (np.diff(safest) == hops).mean() > (back == 0).mean() + 0.15


def test_a_loop_is_the_endless_chain_given_that_it_returns(stitched):
    free, closed = (chain_of(stitched, 45, ends) for ends in ("open", "loop"))
    paths = source_times(stitched, 45, "loop", 12)[0]
    laws = SourceTimes(*free), SourceTimes(*closed)
    odds = [laws[0].log_prob(p) - free[0].stationary[p[0]] - laws[1].log_prob(p) for p in paths]
    assert len(np.unique(paths[:, 0])) > 3
    assert np.ptp(odds) < 0.01


def test_variety_makes_frames_newer(stitched, flame):
    def novelty(variety):
        draws = (stitched.sample(key, 60, variety=variety) for key in jax.random.split(KEY, 4))
        return np.mean(
            [np.abs(np.asarray(d)[:, None] - to_unit(flame)).mean((2, 3, 4)).min(1) for d in draws]
        )

    assert novelty(0) < novelty(1) < novelty(4)


def test_a_new_clip_compiles_nothing(caplog):
    """Neither its length, its size, its colours nor the type of `variety` is part of a kernel's shape."""
    StitchedTexture.fit(evolving(40, (1, 2, 2), shape=(54, 96))).sample(KEY, 30, loop=True)
    with jax.log_compiles():
        model = StitchedTexture.fit(evolving(53, (1, 2, 2), shape=(90, 50))[..., 0])
        assert model.sample(KEY, 41, loop=True, variety=2).shape == (41, 90, 50, 1)
    assert not caplog.records


def test_the_program_renders_the_times_that_it_is_given(stitched, flame):
    hop, given = stitched.overlap, {"field": np.zeros((2, 6, 6), np.float32)}

    @jax.jit
    def run(times):
        program = handlers.seed(handlers.condition(stitched.program, given | {"times": times}), 0)
        density, trace = log_density(program, (2 * hop,), {}, {})
        return density, trace["video"]["fn"].frames

    playing_on, stuttering, outside = (run(np.array(t)) for t in ([15, 30, 45], [20, 30, 40], [15, 30, 59]))
    assert_allclose(playing_on[1], to_unit(flame[15:45]), atol=1e-6)
    assert_allclose(stuttering[1][np.array([0, 14, 15, 29])], to_unit(flame[[20, 29, 30, 39]]), atol=1e-6)
    assert playing_on[0] > stuttering[0] + 30 > outside[0] == -np.inf


def test_a_traced_loop_is_the_loop(stitched):
    traced = jax.jit(lambda model: model.sample(KEY, 47, loop=True))(stitched)
    assert np.abs(traced - stitched.sample(KEY, 47, loop=True)).max() < 0.02


def test_what_does_not_move_is_copied_and_a_cinemagraph_moves_in_its_mark_alone(flame):
    mask = np.zeros((36, 48), bool)
    mask[8:, 20:34] = True
    before = flame.copy()
    drawn = np.asarray(StitchedTexture.fit(flame, animate=mask).sample(KEY, 60, variety=3))
    assert (drawn[:, ~mask] == drawn[0, ~mask]).all()
    assert (drawn[0, ~mask] == to_unit(flame)[:, ~mask]).all((1, 2)).any()
    assert drawn[:, mask].std(0).mean() > 0.7 * to_unit(flame)[:, mask].std(0).mean()
    assert_array_equal(flame, before)


def test_the_still_part_of_a_cinemagraph_is_a_frame_without_passers_by():
    clip = np.full((9, 8, 8, 1), 150, np.uint8)
    clip[:2, 1:3, 1:3], clip[7:, 1:3, 1:3] = 10, 250
    hold_still(clip, np.tile(np.arange(8) > 5, (8, 1)))
    assert (clip == 150).all()


def test_a_pendulum_is_joined_in_phase(pendulum):
    model, source = StitchedTexture.fit(pendulum), to_unit(pendulum)
    drawn = np.asarray(model.sample(KEY, 300))
    nearest = np.sqrt(((drawn[:, None] - source) ** 2).mean((2, 3, 4))).min(1)
    assert model.period == pytest.approx(32, abs=1)
    assert nearest.max() < np.median(steps(source))
    assert steps(drawn).max() < 1.15 * steps(source).max()


def test_a_loop_of_no_whole_number_of_swings_slips_a_little_in_every_join(pendulum):
    model = StitchedTexture.fit(pendulum)
    times, hops = source_times(model, 240, "loop", 20)
    cycles = (times[:, :-1] + hops - times[:, 1:]) / model.period
    assert np.abs(cycles - cycles.round()).max() < 0.17


def test_a_small_slip_is_spread_over_the_joins_although_an_exact_join_matches_far_better():
    phase = 2 * np.pi * np.arange(600) / 80
    rows = np.c_[np.cos(phase), np.sin(phase)]
    itinerary = plan_itinerary(985, 70, 600, "loop")  # 12.3 cycles, in 15 segments
    layout = Layout((600,), itinerary.lengths, itinerary.overlaps, 240, 80.0)
    jumps = weigh_jumps(frame_similarity(rows[:, None, None].astype("f4")), layout, 0.02)
    lengths = np.take(itinerary.lengths, itinerary.kinds)
    times = np.array(list(itertools.islice(draw_times(KEY, source_chain(jumps, itinerary), True), 16)))
    assert np.abs((times[:-1] + lengths - times[1:] + 40) % 80 - 40).max() <= 3


@pytest.mark.parametrize("lenient", [False, True])
def test_cars_stay_whole(lenient, monkeypatch):
    """These cars are all alike, so a quick cut only just fails. A more lenient fit takes it."""
    if lenient:
        monkeypatch.setattr(trials, "ACCEPTED_SURPRISE", 1.1)
    model = StitchedTexture.fit(clip := traffic())
    assert (model.objects, model.join) == ((False, "aligned cut") if lenient else (True, "careful cut"))
    drawn = np.asarray(model.sample(KEY, 7 * len(clip) // 4)).mean(-1)
    assert ((drawn > 0.25) & (drawn < 0.5)).mean() < 1e-4
    cars = ndimage.find_objects(ndimage.label(drawn < 0.3)[0])
    inner = [columns for time, _, columns in cars if time.start > 0 and time.stop < len(drawn)]
    assert len(inner) > 10
    assert all(columns == slice(0, 64) for columns in inner)


def test_a_join_in_slow_motion_is_no_faster_than_the_scene():
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal((100, 36, 48)), (12, 2, 2), mode="wrap"
    )
    clip = (0.5 + 0.2 * noise / noise.std()).clip(0, 1).astype("f4")[..., None].repeat(3, -1)
    drawn = StitchedTexture.fit(clip).sample(KEY, 200, variety=0)
    assert steps(drawn).max() < 2 * steps(clip).max()


def test_a_change_of_speed_is_left_out():
    slow = dtprob.render_scene("flame", 240, size=(48, 36)).frames
    model = StitchedTexture.fit(np.concatenate([ndimage.gaussian_filter1d(slow[:48], 3, 0), slow[48::16]]))
    times, hops = source_times(model, 150, "open", 50)
    assert (times + hops[0] > 50).mean() < 0.02


def test_the_only_motion_of_a_still_clip_is_shown(flame):
    """It comes and goes late in the clip, so a draw could stay in the still part before it."""
    model = StitchedTexture.fit(flame[np.clip(4 - np.abs(np.arange(60) - 41), 0, None)])
    times, hops = source_times(model, 150, "open", 50)
    assert (times + hops[0] > 41).mean() > 0.05


def test_several_clips_are_joined_only_by_a_join(flame):
    model = StitchedTexture.fit([flame[:30], flame[:29:-1]])
    times, _ = source_times(model, 70, "open", 50)
    first, last = times - model.overlap, times + model.overlap - 1
    assert (first // 30 == last // 30).all()
    assert 0.2 < (times > 30).mean() < 0.8


def test_one_second_of_deep_grey_footage_is_enough(flame):
    clip = flame[:25, :, :, 0] * np.uint16(257)
    drawn = np.asarray(StitchedTexture.fit(clip, fps=25).sample(KEY, 100, loop=True))
    assert drawn.shape == (100, 36, 48, 1)
    assert 0.8 < steps(drawn).mean() / steps(to_unit(clip[..., None])).mean() < 1.15


def test_the_model_does_not_follow_later_changes_to_its_source(flame):
    clip = dtprob.core.buffers.aligned_empty(flame.shape, flame.dtype)
    clip[...] = flame
    model, clip[...] = StitchedTexture.fit(clip), 0
    assert_array_equal(model.footage, flame)


def test_a_stream_holds_nothing_of_its_past(stitched):
    chunks = stitched.stream(KEY, chunk_size=15)
    next(chunks)
    before = len(jax.live_arrays())
    assert sum(len(chunk) for chunk in itertools.islice(chunks, 30)) == 450
    assert len(jax.live_arrays()) <= before + 4


def test_mistakes_are_named(stitched, flame):
    for call, cause in [
        (lambda: stitched.sample(KEY, 9, loop=True, keep_ends=True), "one of the two"),
        (lambda: stitched.sample(KEY, 1, keep_ends=True), "at least 2"),
        (lambda: stitched.sample(KEY, 9, variety=-1), "variety"),
        (lambda: stitched.stream(KEY, variety=np.nan), "variety"),
        (lambda: handlers.condition(stitched.program, {"times": np.array([20, 99])})(9), "from 0 to 60"),
        (lambda: StitchedTexture.fit(flame, overlap=31), "at most half"),
        (lambda: StitchedTexture.fit(flame[:7]), "at least 8 frames"),
        (lambda: StitchedTexture.fit(np.zeros((3001, 4, 4))), "too many"),
        (lambda: StitchedTexture.fit(flame, animate=np.zeros((36, 48), bool)), "marks nothing"),
        (lambda: StitchedTexture.fit(flame, animate=np.ones((48, 36), bool)), r"\(48, 36\)"),
        (lambda: dataclasses.replace(stitched, join="wipe"), "unknown kind of join"),
        (lambda: dataclasses.replace(stitched, regions=np.zeros((36, 48), "i4")), "together with"),
        (lambda: dataclasses.replace(stitched, clips=(59,)), "footage has shape"),
        (lambda: dataclasses.replace(stitched, mobility=np.ones((3, 3))), "mobility has shape"),
    ]:
        with pytest.raises(dtprob.DtprobError, match=cause):
            call()
