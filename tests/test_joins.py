"""How joins are chosen and what they look like. Each rule of the method has a test that fails without it."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from footage import clouds, evolving, fish, landscape, side_by_side
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from scipy import ndimage
from test_stitched_texture import source_times, steps

import dtprob
from dtprob import StitchedTexture
from dtprob.core.frames import to_levels, to_unit
from dtprob.inference.stitching.join import MOMENTS, Join
from dtprob.models.stitched.critic import Critic, Verdict
from dtprob.models.stitched.layers import Segment
from dtprob.models.stitched.texture import draw_segments, layers_of
from dtprob.models.stitched.trials import choose_style, proposals

KEY = jax.random.key(0)
pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("stitched")]


def with_style(clip, join, overlap=15):
    """A model of one region that is told its kind of join."""
    model = StitchedTexture.fit(clip, overlap=overlap)
    return dataclasses.replace(model, join=join, regions=None, other_styles=(), period=None)


def joins_of(model, count=6, variety=1.0):
    segments = draw_segments(model, KEY, 1, "open", variety)[0]
    return [segment.join for segment in itertools.islice((s for s in segments if s.join), count)]


def given_times(model, times):
    """The frames of the program with these source times."""
    sites = {"times": np.array(times), "field": np.zeros((len(times) - 1, 6, 6), np.float32)}
    program = handlers.seed(handlers.condition(model.program, sites), 0)
    return np.asarray(
        handlers.trace(program).get_trace((len(times) - 1) * model.overlap)["video"]["fn"].frames
    )


def detail(clip):
    return np.sqrt(np.mean(np.diff(clip, axis=2) ** 2, (1, 2, 3)))


@pytest.fixture(scope="module")
def sky():
    return StitchedTexture.fit(clouds())


def test_a_slow_sky_gets_a_slow_blend_that_keeps_its_contrast(sky):
    source, loop = to_unit(np.asarray(sky.footage)), np.asarray(sky.sample(KEY, 270, loop=True))
    assert (sky.join, sky.overlap) == ("blend", 50)
    assert steps(np.concatenate([loop, loop[:1]])).max() < 1.5 * steps(source).max()
    assert detail(loop).min() > 0.9 * detail(source).min()


@pytest.mark.parametrize("count", [110, 160, 270, 1000])
def test_a_slow_loop_plays_over_half_of_the_clip_before_it_goes_back(sky, count):
    times, lengths = source_times(sky, count, "loop", 5)
    assert np.median(times[:, :-1] + lengths - times[:, 1:]) > 52


@pytest.mark.parametrize(("frames_needed", "overlap"), [(26, 30), (40, 50), (200, 50)])
def test_the_shorter_blend_is_taken_if_it_is_slow_enough_and_else_the_gentlest(sky, frames_needed, overlap):
    class ByLength:
        def judge(self, segment, *_):
            return Verdict(frames_needed / segment.overlap, 0, 0, False, 0, (0, 0))

    assert choose_style(layers_of(sky)[0], ByLength(), None, 25, None)[:2] == ("blend", overlap)


@pytest.mark.parametrize(("drag", "kind"), [(0.5, "aligned blend"), (0.9, "blend")])
def test_a_blend_is_warped_if_that_is_gentler_and_does_not_hold_the_drift_back(sky, drag, kind):
    class ByWarp:
        def judge(self, segment, *_):
            is_warped = segment.join.flow.any()
            return Verdict((75 if is_warped else 100) / segment.overlap, 0, drag * is_warped, True, 0, (0, 0))

    assert choose_style(layers_of(sky)[0], ByWarp(), None, 25, None)[:2] == (kind, 50)


def test_an_aligned_blend_does_not_show_a_shifted_texture_twice():
    half = evolving(30, (3, 2, 2))
    clip = np.concatenate([half, np.roll(half, 4, 2)])

    def error_in_mid_join(kind):
        middle = given_times(with_style(clip, kind), [15, 60])[7]
        return np.abs(middle - to_unit(np.roll(half[22], 2, 1)))[10:-10, 12:-12].mean()

    assert error_in_mid_join("aligned blend") < 0.7 * error_in_mid_join("blend")


def test_a_blend_changes_the_texture_at_an_even_pace(sky):
    """With its contrast restored, a blend turns from one texture to the other through this angle."""
    share = joins_of(sky, 1)[0].share[:, 0, 0]
    assert np.diff(np.arctan2(share, 1 - share)).max() * (MOMENTS - 1) < 1.85


def test_a_sky_keeps_its_drift_through_its_joins(sky):
    def speed(clip):
        grey = ndimage.gaussian_filter(clip[..., 2], (0, 1, 1))
        slopes = np.gradient(grey[1:] + grey[:-1], axis=2) / 2
        return -np.sum(np.diff(grey, axis=0) * slopes) / np.sum(slopes**2)

    assert speed(np.asarray(sky.sample(KEY, 200))) == pytest.approx(
        speed(to_unit(np.asarray(sky.footage))), rel=0.2
    )


def test_the_flow_brings_shifted_streams_together():
    """The second half of the clip is the first, moved 3 pixels. Unaligned, a slow fade would blur it."""
    half = evolving(30, (3, 3, 3))
    model = with_style(np.concatenate([half, np.roll(half, 3, 2)]), "aligned cut")
    plan = layers_of(model)[0].plan(30, 60, 15, np.zeros((6, 6), np.float32), 1.0)
    assert 48 * np.median(plan.flow[:, 0, 10:-10, 12:-12]) > 1.5
    joined = given_times(model, [15, 60])[:, 10:-10, 12:-12]
    offsets = [
        min(
            np.arange(-1, 5),
            key=lambda x: np.abs(frame - to_unit(np.roll(source, x, 1))[10:-10, 12:-12]).mean(),
        )
        for frame, source in zip(joined, half[15:], strict=True)
    ]
    assert (offsets[0], offsets[-1], np.abs(np.diff(offsets)).max()) == (0, 3, 1)


def test_a_still_edge_in_a_texture_is_not_bent():
    clip = evolving(60, (3, 3, 3))
    clip[:, :, 22:26] = np.random.default_rng(0).integers(2, 6, (60, 1, 1, 1))
    assert with_style(clip, "aligned cut").sample(KEY, 150)[:, :, 22:26].max() < 0.1


def test_faint_lines_behind_bright_flames_are_not_bent():
    flames = evolving(60, (1, 4, 4), contrast=0.2) // 2 + 40
    flames[:, :, 30::4] -= 6
    mobility = StitchedTexture.fit(flames).mobility
    assert mobility[:, 30:].max() < 0.1 < 0.8 < mobility[:, :20].mean()


def test_a_smooth_still_slope_under_faint_noise_is_not_warped():
    slope = np.linspace(40, 200, 48)[:, None] + np.random.default_rng(0).normal(0, 1.5, (60, 36, 48, 1))
    assert StitchedTexture.fit(slope.round().astype(np.uint8)).mobility.max() < 0.1


def test_a_slow_texture_is_not_taken_for_still_edges():
    assert StitchedTexture.fit(evolving(60, (3, 1.5, 1.5))).mobility.mean() > 0.7


def test_each_place_fades_as_slowly_as_it_needs_to():
    clip = np.concatenate([evolving(60, (0.5, 2, 2))[:, :, :24], evolving(60, (4, 2, 2))[:, :, 24:]], 2)
    shares = np.array([join.share for join in joins_of(with_style(clip, "aligned cut"), variety=0.0)])
    fading = ((shares > 0.1) & (shares < 0.9)).mean((0, 1, 2))
    assert fading[:14].mean() < 0.15 < 0.4 < fading[-14:].mean()


def test_a_steered_cut_switches_places_at_different_times():
    model = with_style(evolving(60, (1, 2, 2), contrast=0.05), "aligned cut")
    assert np.mean([join.share.mean(0).std() for join in joins_of(model)]) > 0.15


def test_a_cut_is_not_steered_through_glaring_differences():
    """A seam between white and black is grey."""
    clip = np.where(evolving(60, (1, 3, 3)) > 120, 255, 0).astype(np.uint8)
    assert np.mean([join.share.mean(0).std() for join in joins_of(with_style(clip, "aligned cut"))]) < 0.13


def test_a_current_that_a_warp_would_drag_gets_an_unwarped_cut():
    ripples = evolving(100, (3.2, 3, 3), shape=(90, 160), contrast=0.2)
    model = StitchedTexture.fit(ripples)
    assert (model.join, model.objects) == ("soft cut", False)


def test_a_blade_is_not_torn_or_doubled():
    rows, columns = np.indices((36, 48)) - np.array([17.5, 23.5])[:, None, None]
    angles = np.arange(120)[:, None, None] * np.pi / 19.3
    clip = to_levels(0.8 - 0.7 * (1.5 - np.abs(np.cos(angles) * rows + np.sin(angles) * columns)).clip(0, 1))
    drawn = np.asarray(StitchedTexture.fit(clip).sample(KEY, 170, loop=True))
    unlike_any_frame = np.abs(drawn[:, None, ..., 0] - to_unit(clip)).max((2, 3)).min(1)
    assert ((unlike_any_frame > 0.05).mean() < 0.03, unlike_any_frame.max() < 0.3) == (True, True)


def test_something_solid_is_joined_seldom_and_the_jump_goes_far_back():
    model = StitchedTexture.fit(fish(), overlap=6)
    times, lengths = source_times(model, 300, "open", 10)
    back = times[:, :-1] + lengths - times[:, 1:]
    assert (back != 0).mean() < 0.25
    assert back[back != 0].min() >= 30


def test_a_rare_jump_goes_as_far_back_as_the_clip_allows():
    times, lengths = source_times(with_style(evolving(200, (1, 2, 2)), "careful cut"), 600, "open", 10)
    back = times[:, :-1] + lengths - times[:, 1:]
    assert np.quantile(back[back != 0], 0.25) > 145  # of at most 185; any jump over 100 would not stutter


def test_a_stretch_that_matches_itself_well_does_not_crowd_out_the_rest():
    clip = evolving(200, (1, 2, 2))
    clip[120:180] = clip[20:80]
    times = source_times(with_style(clip, "careful cut"), 900, "open", 20)[0]
    assert ((times > 170) | (times < 25)).mean() > 0.05


def test_motion_that_repeats_is_never_steered():
    assert {kind for kind, _ in proposals(200, 25, None, periodic=True)} == {
        "switch",
        "careful cut",
        "blend",
        "aligned blend",
    }


def test_frequent_joins_visit_the_whole_clip_before_they_come_back():
    times, _ = source_times(with_style(evolving(200, (1, 2, 2)), "aligned cut"), 150, "open", 30)
    gaps = [np.abs(times[:, lag:] - times[:, :-lag]) for lag in (1, 2, 3, 4)]
    assert np.mean(np.concatenate(gaps, 1) < 8) < 0.01


def test_frequent_joins_in_a_brief_clip_do_not_swing_between_two_places():
    times, lengths = source_times(with_style(evolving(200, (8, 2, 2)), "aligned cut", 45), 600, "loop", 10)
    for starts in times:
        # Each segment's footage shows from the middle of one join to the middle of the next.
        shown = np.concatenate([start - 22 + np.arange(n) for start, n in zip(starts, lengths, strict=False)])
        waits = [np.argmax(np.roll(shown, -time - 1) == frame) for time, frame in enumerate(shown)]
        assert np.median(waits) > 100


def test_a_loop_that_fits_into_the_clip_has_few_joins_unless_more_are_asked_for():
    model = with_style(evolving(200, (1, 2, 2)), "aligned cut")

    def jumps(count, variety):
        times, lengths = source_times(model, count, "loop", 10, variety)
        return (times[:, :-1] + lengths != times[:, 1:]).sum(1)

    assert jumps(150, 1).max() == 1
    assert min(jumps(150, 2).min(), jumps(180, 1).min()) >= 9


def test_a_lively_stretch_is_shown_as_much_as_a_calm_one():
    strength = np.where(np.arange(200) < 70, 1, 0.55)[:, None, None, None]
    clip = (128 + strength * (evolving(200, (1, 2, 2)) - 120.0)).astype(np.uint8)
    assert (source_times(with_style(clip, "aligned cut"), 300, "loop", 30)[0] < 70).mean() > 0.27


class TestCritic:
    """Joins that are made by hand, of clips in which one fault is planted."""

    @staticmethod
    def verdict(clip, share, flow=0.0):
        share = np.broadcast_to(np.float32(share)[:, None, None], (len(share), 9, 12))
        shift = np.broadcast_to(np.float32([flow, 0])[:, None, None], (len(share), 2, 9, 12))
        segment = Segment(len(clip) - 20, 20, 20, 20, Join(share, share, shift))
        critic = Critic(np.ascontiguousarray(clip[..., 2]), (len(clip),), 25)
        return critic.judge(segment, np.ones((9, 12), np.float32), np.ones((9, 12), np.float32))

    def test_a_cut_shows_in_a_sky_and_not_in_flicker(self):
        cut = np.arange(20) >= 10
        slow, quick = (self.verdict(clip, cut) for clip in (clouds(60), evolving(60, (0.7, 2, 2))))
        assert (slow.visible, slow.worst_fault, quick.visible) == (True, "abruptness", False)
        assert slow.time == pytest.approx(10, abs=2)

    def test_a_blend_doubles_a_fish_and_not_a_texture(self):
        clips = fish(), evolving(60, (3, 2, 2), shape=(72, 96))
        solid, texture = (self.verdict(clip, np.linspace(0, 1, 20)) for clip in clips)
        assert solid.doubling > 1 > 2 * texture.doubling

    def test_a_solid_thing_that_vanishes_in_a_cut_is_seen(self):
        assert self.verdict(fish(), np.arange(20) >= 10).doubling > 1

    def test_strong_outlines_are_doubled_however_dense_they_are_unless_they_flicker(self):
        still, flickering = (evolving(60, (frames, 1.2, 1.2), contrast=0.3) for frames in (20, 0.5))
        verdicts = [self.verdict(clip, np.linspace(0, 1, 20)) for clip in (still, flickering)]
        assert verdicts[0].doubling > 1 > verdicts[1].doubling

    def test_weaker_outlines_are_doubled_if_they_move_as_a_solid_does(self):
        sheet = evolving(1, (0, 2, 2), shape=(72, 160), contrast=0.09)[0]
        sliding = np.array([sheet[:, time : time + 96] for time in range(60)])
        changing = evolving(60, (8, 2, 2), shape=(72, 96), contrast=0.09)
        solid, texture = (self.verdict(clip, np.linspace(0, 1, 20)) for clip in (sliding, changing))
        assert solid.doubling > 1 > texture.doubling

    def test_one_ghost_is_gentler_than_many(self):
        one = fish()
        many = np.maximum.reduce([np.roll(one, rows, 1) for rows in (0, 24, 48)])
        few, more = (self.verdict(clip, np.linspace(0, 1, 20)) for clip in (one, many))
        assert more.ghosts > 2 * few.ghosts
        assert 1 < few._replace(abruptness=0).surprise < more._replace(abruptness=0).surprise < 1.2

    @pytest.mark.parametrize(("slip", "vanishes"), [(1, False), (6, True)])
    def test_a_thing_that_only_skips_a_frame_has_not_vanished(self, slip, vanishes):
        times, rows, columns = np.indices((26, 144, 256))
        ball = (6 - np.hypot(rows - 60, columns - 110 - times)).clip(0, 1)
        rolling = (40 + 200 * ball[..., None].repeat(3, -1)).astype(np.uint8)
        clip = np.concatenate([rolling[slip:][:20], rolling[:20]])
        assert (self.verdict(clip, np.arange(20) >= 10).doubling > 1) == vanishes

    def test_a_warp_that_holds_a_current_back_is_drag(self):
        world = to_levels(landscape())
        clip = np.array([world[:72, 60 - t // 4 : 156 - t // 4] for t in range(60)])
        assert self.verdict(clip, np.linspace(0, 1, 20), -10 / 96).drag > 1

    def test_a_jolt_in_the_footage_itself_is_not_the_joins_fault(self):
        """Both streams of the join are the same 20 frames, of which one is a flash."""
        flash = clouds(20)
        flash[10] = 255
        assert not self.verdict(np.concatenate([flash, clouds(400), flash]), np.linspace(0, 1, 20)).visible


@pytest.fixture(scope="module")
def two():
    return StitchedTexture.fit(
        side_by_side(evolving(60, (1, 2, 2)), evolving(60, (1, 2, 2), 1, contrast=0.08))
    )


class TestRegions:
    @staticmethod
    def moments(drawn, footage, columns):
        """The source frame that is nearest to each drawn one, in these columns."""
        return np.abs(drawn[:, None, :, columns] - footage[:, :, columns]).mean((2, 3, 4)).argmin(1)

    def test_each_has_its_own_timing_and_the_border_is_hidden(self, two):
        footage, drawn = to_unit(np.asarray(two.footage)), np.asarray(two.sample(KEY, 120, variety=0))
        assert_array_equal(two.regions[:, [0, 18, 29, 47]], np.tile([0, 0, 1, 1], (36, 1)))
        left, right = (self.moments(drawn, footage, part) for part in (slice(19), slice(29, 48)))
        assert (left != right).mean() > 0.5
        assert_allclose(drawn[:, :, 20:28], 128 / 255, atol=1e-6)

    def test_the_program_renders_what_sample_does_and_a_file_keeps_the_regions(self, two, tmp_path):
        dtprob.save(tmp_path / "m.dtprob", two)
        loaded = dtprob.load(tmp_path / "m.dtprob")
        assert jax.tree.structure(loaded) == jax.tree.structure(two)
        traced = jax.jit(lambda model: model.sample(KEY, 30))(loaded)
        assert np.abs(traced - two.sample(KEY, 30)).mean() < 1e-3
        trace = jax.eval_shape(
            lambda: {
                k: v["value"] for k, v in handlers.trace(handlers.seed(two.program, 0)).get_trace(30).items()
            }
        )
        assert {name: site.shape for name, site in trace.items() if name != "video"} == {
            "times": (3,),
            "field": (2, 6, 6),
            "times_1": (3,),
            "field_1": (2, 6, 6),
        }

    def test_times_that_are_given_alone_govern_the_whole_frame(self, two):
        assert_allclose(given_times(two, [20, 35]), to_unit(np.asarray(two.footage))[20:35], atol=1e-6)

    def test_a_reflection_stays_with_what_it_reflects(self):
        fire = evolving(60, (1, 2, 2))
        assert StitchedTexture.fit(side_by_side(fire, fire[:, :, ::-1] // 2)).regions is None

    def test_a_border_does_not_run_through_changing_light(self):
        clip = side_by_side(evolving(60, (1, 2, 2)), evolving(60, (1, 2, 2), 1))
        clip[:, :, 19:29] = np.linspace(121, 135, 60)[:, None, None, None]
        assert StitchedTexture.fit(clip).regions is None
