"""The parts of a join: distances, flow, the cut, compositing, and the fade of a sound."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, sparse

from dtprob.core.frames import to_levels, to_unit
from dtprob.inference.stitching.alignment import align
from dtprob.inference.stitching.cut import minimum_cut
from dtprob.inference.stitching.join import Join
from dtprob.inference.stitching.jumps import frame_similarity, join_costs
from dtprob.transforms.compositing import Compositor, composite
from dtprob.transforms.contrast import lost_detail
from dtprob.transforms.crossfade import crossfade

seeds = st.integers(0, 2**32 - 1)
RATE = 8000


def smooth_noise(seed, shape, sigma):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), sigma, mode="wrap")
    return (noise / noise.std()).astype(np.float32)


@given(seeds, st.integers(2, 11))
def test_costs_are_distances_summed_over_the_overlap(seed, overlap):
    frames = smooth_noise(seed, (12, 3, 2), 0)
    windows = np.array([frames[state - overlap : state] for state in range(overlap, 13)])
    distances = ((windows[:, None] - windows) ** 2).sum((2, 3, 4))
    powers = ((windows - frames.mean(0)) ** 2).sum((1, 2, 3))
    costs = join_costs(frame_similarity(frames).gram, overlap)
    assert_allclose(costs[overlap:, overlap:], distances / (powers[:, None] + powers), atol=1e-4)


def test_flow_finds_a_shift_and_leaves_fixed_places():
    first = 0.1 * smooth_noise(0, (1, 6, 40, 56), (0, 1, 3, 3))
    mobility = np.broadcast_to(np.float32(np.arange(56) > 5), (40, 56))
    flow = np.asarray(align(first, np.roll(first, (-1, 2), (2, 3)), mobility))
    assert_allclose(flow[:, :, 12:-12, 14:-14].mean((1, 2, 3)) * (56, 40), (2, -1), atol=0.25)
    assert not flow[..., :6].any()


def least_energy(cost, lean):
    """The exact minimum of sum(cost |step in time|) + sum(lean x) for one place, as a linear program."""
    count = len(cost)
    step, one = sparse.eye(count - 1, count, 1) - sparse.eye(count - 1, count), sparse.eye(count - 1)
    bounds = [(0, 0), *[(0, 1)] * (count - 2), (1, 1), *[(0, None)] * (count - 1)]
    rows = sparse.bmat([[step, -one], [-step, -one]])
    return optimize.linprog(np.r_[lean, cost[:-1]], rows, np.zeros(2 * count - 2), bounds=bounds).fun


@given(seeds)
@pytest.mark.optimised
def test_the_cut_of_a_uniform_frame_has_the_least_energy(seed):
    random = np.random.default_rng(seed)
    cost, lean = random.uniform(0.2, 1, 16).astype("f4"), random.normal(0, 0.2, 16).astype("f4")
    volumes = (np.broadcast_to(part[:, None, None], (16, 8, 24)) for part in (cost, lean))
    labels = np.asarray(minimum_cut(*volumes, 0.7, 1, (1500, 100)))[:, 3, 5]
    assert cost[:-1] @ np.abs(np.diff(labels)) + lean @ labels == pytest.approx(
        least_energy(cost, lean), abs=0.02
    )


def test_the_cut_follows_a_gap_that_travels():
    time, _, column = np.indices((16, 8, 24))
    distance = time - (3 + column * 9 / 23)
    cost = np.where(np.abs(distance) < 1.6, 0.01, 1).astype("f4")
    second = np.asarray(minimum_cut(cost, 0 * cost, 0.7, 1, (1500, 100))) > 0.5
    assert second[distance > 2.6].all()
    assert not second[distance < -1.6].any()


@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 3), (np.uint16, 1), (np.float32, 3)])
def test_both_compositors_warp_and_blend_as_scipy_does(dtype, channels):
    shape, grid = (150, 260, channels), (10, 13)
    unit = [(0.5 + 0.12 * smooth_noise(seed, shape, (4, 4, 0))).clip(0, 1) for seed in (0, 1)]
    frames = [frame if dtype == np.float32 else to_levels(frame, dtype) for frame in unit]
    morph = np.broadcast_to(np.interp(np.arange(13), (2, 9), (0, 1)).astype("f4"), grid)
    share, flow = (3 * morph - 1).clip(0, 1), 0.06 + 0.003 * smooth_noise(2, (2, *grid), (0, 2, 2))

    def enlarged(coarse):
        return ndimage.zoom(coarse, np.divide(shape[:2], grid), order=1, mode="nearest", grid_mode=True)

    def moved(frame, part):
        places = np.add(
            np.indices(shape[:2]), [enlarged(part * flow[1]) * 150, enlarged(part * flow[0]) * 260]
        )
        return np.dstack(
            [ndimage.map_coordinates(c, places, mode="nearest") for c in to_unit(frame).transpose(2, 0, 1)]
        )

    early, late = moved(frames[0], -morph), moved(frames[1], 1 - morph)
    expected = early + enlarged(share)[..., None] * (late - early)
    plan, plain = Join(share, morph, flow), np.zeros(grid, np.float32)
    traced = jax.jit(composite)(*map(to_unit, frames), plan, plain)
    hosted = Compositor(shape, grid, plain)(*frames, plan)
    assert np.abs(traced - expected).max() < 0.02
    assert np.abs(to_unit(hosted) - traced)[12:-12, 12:-12].max() < (0.006 if dtype == np.uint8 else 0.002)
    assert np.abs(to_unit(Compositor(shape, grid, None)(*frames, plan)) - expected).max() < 0.02
    assert_allclose(hosted[:, :40], frames[0][:, :40], rtol=0, atol=1e-5)
    assert_allclose(hosted[:, -60:], frames[1][:, -60:], rtol=0, atol=1e-5)


def band_powers(picture):
    """In three octaves, by the Fourier transform."""
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, picture.shape), indexing="ij"))
    power = np.abs(np.fft.fft2(picture - picture.mean())) ** 2
    return np.array(
        [power[(frequency > low) & (frequency <= 2 * low)].mean() for low in (1 / 16, 1 / 8, 1 / 4)]
    )


@given(seeds, st.floats(0.1, 0.9), st.floats(0, 1))
def test_a_restored_blend_has_the_power_of_its_pictures_however_alike_they_are(seed, share, shared):
    first, other = (0.1 * smooth_noise(seed + k, (160, 192), 0.7) for k in (0, 1))
    second = np.float32(shared) * first + np.float32(np.sqrt(1 - shared**2)) * other
    blend = first + np.float32(share) * (second - first)
    restored = blend + lost_detail(blend, np.float32(np.sqrt(share * (1 - share))) * (second - first))
    assert_allclose(band_powers(restored) / band_powers(first), 1, atol=0.15)


@pytest.mark.parametrize(("dtype", "channels"), [(np.uint8, 3), (np.uint16, 1)])
def test_both_compositors_restore_the_same_contrast(dtype, channels):
    shape, grid = (75, 101, channels), (10, 13)
    frames = [to_levels(0.5 + 0.1 * smooth_noise(seed, shape, (1, 1, 2)), dtype) for seed in (0, 1)]
    half, restored = np.full(grid, 0.5, np.float32), np.broadcast_to(np.float32(np.arange(13) > 3), grid)
    plan = Join(half, half, np.zeros((2, *grid), np.float32))
    hosted = to_unit(Compositor(shape, grid, restored)(*frames, plan))
    assert_allclose(hosted, jax.jit(composite)(*map(to_unit, frames), plan, restored), atol=0.004)
    assert (hosted[:, :20].std(), hosted[:, 40:].std()) == pytest.approx((0.07, 0.1), abs=0.01)


def loudness(sound, window=400):
    return np.sqrt(np.mean(sound[: len(sound) // window * window].reshape(-1, window) ** 2, 1))


@given(st.floats(80, 3000), st.floats(0, 2 * np.pi))
def test_tones_keep_their_level_at_any_phase(pitch, phase):
    first, second = (np.sin(2 * np.pi * pitch * np.arange(3200)[:, None] / RATE + p) for p in (0, phase))
    faded = crossfade(first.astype("f4"), second.astype("f4"), RATE)
    assert_allclose(loudness(faded), np.sqrt(0.5), rtol=0.07)
    assert_allclose([faded[0], faded[-1]], [first[0], second[-1]], atol=5e-3)


@pytest.mark.parametrize("shared", [0, 0.5, 1])
def test_noise_keeps_its_level_however_alike_the_two_are(shared):
    levels = []
    for seed in range(8):
        first, other = np.random.default_rng(seed).standard_normal((2, 3200, 1)).astype("f4")
        levels.append(loudness(crossfade(first, shared * first + np.sqrt(1 - shared**2) * other, RATE)))
    assert_allclose(np.mean(levels, 0), 1, rtol=0.06)


@given(st.integers(0, 200))
def test_a_fade_of_any_length_leaves_one_sound_as_it_is(length):
    sound = smooth_noise(0, (200, 2), 0)[:length]
    assert_allclose(crossfade(sound, sound, RATE), sound, atol=1e-4)
