"""The model behind `detect`, and camera recordings. Each of its rules has a test that fails without it."""

import av
import numpy as np
import pytest
import scipy.stats
from footage import evolving, landscape, river
from numpy.testing import assert_allclose
from scipy import ndimage
from test_detection import f_measure

import dtprob
from dtprob import DtprobError, DtprobWarning, Video
from dtprob.media.clips.passes import survey
from dtprob.models.foreground import likelihood
from dtprob.tasks import surveillance
from dtprob.tasks.reading import Reading

pytestmark = pytest.mark.optimised

SHAPE = (48, 64)
ROWS, COLUMNS = np.indices(SHAPE)
PLACE = (60 + 130 * landscape(shape=SHAPE)).astype(np.float32)
RED = np.array([200, 50, 40])


def filmed(frames):
    """With a camera's noise."""
    return (
        (frames + np.random.default_rng(0).normal(0, 1.2, np.shape(frames)))
        .clip(0, 255)
        .round()
        .astype(np.uint8)
    )


def box(x, y=20, width=10, height=16):
    return (x <= COLUMNS) & (x + width > COLUMNS) & (y <= ROWS) & (y + height > ROWS)


def still(count):
    return np.tile(PLACE, (count, 1, 1, 1))


def found_in(frames, fps=5, **options):
    return dtprob.detect(Video(filmed(frames), fps), normal=[filmed(still(12))], stabilize=False, **options)


def crossing(count=100):
    """A red thing crosses in frames 60 to 74."""
    frames = still(count)
    for t in range(60, 75):
        frames[t, box(3 * (t - 59))] = RED
    return frames


def test_the_likelihoods_are_the_densities_that_they_are_said_to_be():
    rng = np.random.default_rng(0)
    luma, vectors, scales = rng.uniform(-60, 20, 50), rng.normal(0, 4, (2, 50, 2)), (9.0, 4.0, 2.0)
    scene = np.array([np.full(50, 120.0), np.zeros(50), np.zeros(50)])
    ratio, found = (
        1 + luma / (120 + likelihood.LUMA_OFFSET),
        likelihood.Measurements(luma**2, *(vectors**2).sum(-1)),
    )

    def both(chroma, texture):
        squares = np.broadcast_arrays(scales[1] + chroma**2, scales[2] + texture**2, luma)[:2]
        return sum(
            scipy.stats.multivariate_t(np.zeros(2), df=df).logpdf(own / np.sqrt(square)[:, None])
            - np.log(square)
            for own, square, df in zip(vectors, squares, (4, 2), strict=True)
        )

    darkest, usual = likelihood.SHADOW_RATIOS
    ratios = scipy.stats.trapezoid((usual - darkest) / (1 - darkest), 1, darkest, 1 - darkest)
    drab, vivid = (
        np.exp(both(own, likelihood.OBJECT_TEXTURE))
        for own in (likelihood.OBJECT_CHROMA, likelihood.VIVID_CHROMA)
    )
    as_thing = np.log(((1 - likelihood.VIVID_SHARE) * drab + likelihood.VIVID_SHARE * vivid) / 255)
    as_scene = scipy.stats.t(3, scale=3).logpdf(luma) + both(0, 0)
    as_shadow = np.exp(both(likelihood.SHADOW_CHROMA * luma, likelihood.SHADOW_TEXTURE * luma) - as_thing)
    odds = likelihood.log_odds(found, ratio, scene, likelihood.Measurements(*scales), coloured=True)
    assert_allclose(odds[0], as_scene - as_thing, atol=1e-4)
    assert_allclose(
        np.exp(odds[1]), as_shadow * ratios.pdf(ratio) / (120 + likelihood.LUMA_OFFSET), atol=1e-8
    )


def test_the_tight_mask_is_the_thing_and_the_default_adds_its_shadow_alone():
    thing, shadow, cloud = box(12), box(22, 30, 18, 6), box(46, 2, 14, 12)
    frames = (
        still(8)
        * (1 - 0.3 * (ndimage.gaussian_filter(1.0 * shadow, 0.7) + ndimage.gaussian_filter(1.0 * cloud, 2)))[
            ..., None
        ]
    )
    frames[:, thing] = RED
    tight, default = (found_in(frames, tight=tight).mask[0] for tight in (True, False))
    assert f_measure(tight, thing) > 0.97
    assert default[ndimage.binary_dilation(thing) | shadow].all()
    assert not default[cloud].any()


@pytest.mark.parametrize("side", [4, 5])
def test_a_small_thing_has_its_own_pixels(side):
    frames, thing = still(8), box(31, 21, side, side)
    frames[:, thing] = 250
    assert f_measure(found_in(frames, tight=True).mask[0], thing) > 0.9


def test_a_large_frame_gets_its_outline_at_its_own_size(monkeypatch):
    monkeypatch.setattr(surveillance, "MOST_PIXELS", 48 * 64)
    rows, columns = np.indices((192, 256))
    frames, thing = still(14).repeat(4, 1).repeat(4, 2), np.hypot(rows - 90.3, columns - 101.7) < 33
    frames[12:, thing] = RED
    assert (
        np.sum(dtprob.detect(filmed(frames), tight=True).mask[-1] != thing) < 20
    )  # its outline has 207 pixels


def test_a_part_that_matches_the_scene_is_taken_out_with_the_rest():
    frames = still(8)
    frames[:, box(20, 6, 16, 36) & ~box(20, 20, 16, 8)] = RED
    assert found_in(frames).mask[0, box(20, 6, 16, 36)].all()


def test_a_patchy_thing_is_found_whole_and_speckles_are_not():
    rng, frames = np.random.default_rng(1), still(8)
    frames[box(20, 10, 20, 28) & (rng.random(frames.shape[:3]) < 0.7)] = 150, 110, 100
    frames[rng.random(frames.shape[:3]) < 0.03] = 255
    assert f_measure(found_in(frames, tight=True).mask, np.tile(box(20, 10, 20, 28), (8, 1, 1))) > 0.85


def test_a_higher_threshold_marks_less():
    frames = still(8)
    frames[:, box(10)] = PLACE[box(10)].mean(0) + 25
    frames[:, box(40)] = 255, 255, 0
    usual, strict = (found_in(frames, tight=True, threshold=threshold) for threshold in (1, 4))
    assert (usual.mask[0, 28, [15, 45]].tolist(), strict.mask[0, 28, [15, 45]].tolist()) == ([1, 1], [0, 1])
    assert (strict.mask == (strict.scores > 4)).all()


def test_someone_who_stops_for_a_minute_stays_marked_while_the_light_fades():
    frames = still(320)
    frames[5:305, box(25)] = RED
    mask = found_in(frames * np.linspace(1, 0.6, 320)[:, None, None, None], tight=True).mask
    assert f_measure(mask[304], box(25)) > 0.95
    assert not mask[305:].any()


def test_a_sudden_change_of_exposure_hides_nothing():
    frames = still(8)
    frames[:, box(25)] = RED
    assert f_measure(found_in(1.3 * frames, tight=True).mask[0], box(25)) > 0.95


def test_waves_are_not_taken_for_a_change_of_light():
    assert dtprob.detect(evolving(100, (3, 2, 12), contrast=0.12, shape=SHAPE)).mask.mean() < 0.01


def test_a_place_that_is_noisy_in_most_frames_is_not_marked():
    rng = np.random.default_rng(0)
    noise = 15 * (rng.random((60, 1, 1, 1)) < 0.6) * rng.normal(0, 1, (60, *SHAPE, 3))
    assert dtprob.detect(filmed(still(60) + noise * box(10, 5, 30, 30)[..., None])).mask.mean() < 0.002


def test_a_speck_is_no_thing():
    frames = still(8)
    frames[:, box(30, 20, 3, 3)] = 250
    assert not found_in(frames).events


def test_a_vivid_thing_is_found_on_water():
    frames = 255 * (0.5 * river(60, SHAPE) + [0, 0.2, 0.35]).clip(0, 1)
    frames[40:50, box(25)] = RED
    assert dtprob.detect(filmed(frames), tight=True, stabilize=False).mask[40:50, box(25)].mean() > 0.8


def test_a_patch_of_light_that_grows_slowly_is_followed():
    glow = np.linspace(0, 1, 300)[:, None, None, None] * box(20)[..., None] * np.array([60, 40, -30])
    assert not found_in(still(300) + glow).mask.any()


def test_a_lamp_that_lights_a_part_of_the_scene_is_no_thing():
    lamp = 1 + 0.5 * (1 / (1 + np.exp((COLUMNS - 22) / 2)))[..., None] * [1, 0.8, 0.3]
    assert found_in(still(20) * lamp).mask.mean() < 0.01


def test_a_view_that_has_changed_altogether_is_learnt_anew():
    frames = np.tile(255 - PLACE[::-1, ::-1], (60, 1, 1, 1))
    frames[50:, box(25)] = RED
    mask = found_in(frames, tight=True).mask
    assert not mask[20:50].any()
    assert f_measure(mask[55], box(25)) > 0.9


def test_a_switch_to_infrared_is_no_event_and_hides_none():
    frames = crossing()
    frames[30:] = 0.8 * frames[30:] @ np.full((3, 3), [[0.1], [0.6], [0.3]])
    assert [event[2:4] for event in dtprob.detect(filmed(frames)).events] == [(60, 74)]


def test_someone_who_lingers_for_most_of_the_clip_leaves_no_ghost():
    frames = np.tile(0.4 * PLACE + 60, (40, 1, 1, 1))
    frames[:28, box(25)] = 250
    mask = dtprob.detect(filmed(frames), tight=True).mask
    assert (f_measure(mask[0], box(25)) > 0.9, mask[28:].any()) == (True, False)


def test_a_smooth_thing_that_passes_is_not_taken_for_what_a_ghost_hid():
    rough = evolving(1, (0, 1, 1), contrast=0.2, shape=SHAPE).astype(np.float32).repeat(40, 0)
    rough[20, box(25)] = 190
    assert [event[2:4] for event in dtprob.detect(filmed(rough)).events] == [(20, 20)]


def test_flames_belong_to_the_scene_and_a_thing_beside_them_does_not():
    frames = dtprob.render_scene("flame", 100, size=(128, 72)).frames
    frames[70:80, 10:30, 20:32] = 60, 120, 200
    mask = dtprob.detect(frames).mask
    assert mask[:70].mean() < 0.015
    assert mask[70:80, 10:30, 20:32].all()


def test_what_is_ignored_is_never_marked():
    frames, clock = crossing(), box(2, 2, 20, 8)
    frames[90:, clock] = 255
    assert len(dtprob.detect(filmed(frames)).events) == 2
    found = dtprob.detect(filmed(frames), ignore=clock, resize=(32, 24))
    assert [event[2:4] for event in found.events] == [(60, 74)]


def test_a_normal_clip_is_taken_at_the_rate_of_the_one_that_is_judged():
    numbered = np.arange(60, dtype=np.uint8)[:, None, None, None] * np.ones((8, 8, 1), np.uint8)
    (run,) = surveillance._runs(survey(Video(numbered, 60), Reading().selection(), False), 30, 1)
    assert [frame[0, 0, 0] for frame in run] == list(range(0, 60, 2))


def record(path, first_packet=0):
    """The crossing at 10 frames a second, with a key frame in every 20. Earlier packets are left out."""
    with av.open(str(path), "w") as file:
        stream = file.add_stream("libx264", 10, {"crf": "12", "g": "20", "bf": "0", "sc_threshold": "0"})
        stream.codec_context.height, stream.codec_context.width = SHAPE
        pictures = [*(av.VideoFrame.from_ndarray(frame, "rgb24") for frame in filmed(crossing())), None]
        packets = [packet for picture in pictures for packet in stream.encode(picture)][first_packet:]
        shift = packets[0].pts
        for packet in packets:
            packet.pts, packet.dts = packet.pts - shift, packet.dts - shift
            file.mux(packet)


@pytest.mark.parametrize(
    ("name", "first_packet", "start"), [("a.mp4", 7, 0), ("a.ts", 0, 0), ("a.mp4", 0, 30)]
)
def test_events_have_the_times_that_a_player_shows(tmp_path, name, first_packet, start):
    record(tmp_path / name, first_packet)
    (event,) = dtprob.detect(tmp_path / name, start=start).events
    assert_allclose(event[:2], np.array([6.0, 7.5]) - first_packet / 10, atol=1e-6)


def test_a_lost_packet_is_read_past_but_a_cut_end_is_an_error(tmp_path):
    record(path := tmp_path / "camera.ts")
    packets = np.fromfile(path, np.uint8).reshape(-1, 188)
    # Packets of the picture that begin no frame.
    inner = np.flatnonzero((packets[:, 1] == 1) & (packets[:, 2] == 0))
    np.delete(packets, inner[len(inner) // 3], 0).tofile(path)
    with pytest.warns(DtprobWarning, match="damaged near frame"):
        assert len(dtprob.read_video(path).frames) == 100
    packets[: inner[len(inner) // 2]].tofile(path)
    with pytest.raises(DtprobError, match="truncated"):
        dtprob.read_video(path)
