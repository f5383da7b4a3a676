"""The transforms of tree merging, against PyWavelets and pyrtools."""

import jax
import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dtprob.transforms import daubechies
from dtprob.transforms.wavelet_trees import analyse, synthesise, to_grid, to_nodes

RNG = np.random.default_rng(0)


@settings(max_examples=8)
@given(st.integers(2, 70))
def test_daubechies_matches_pywavelets_at_any_length(length):
    signal = np.random.default_rng(length).standard_normal((length, 2))
    low, high = jax.jit(daubechies.split)(signal)
    assert_allclose([low, high], pywt.dwt(signal, "db5", "periodization", axis=0), atol=1e-5)
    assert_allclose(jax.jit(daubechies.join)(low, high)[:length], signal, atol=1e-5)


@pytest.mark.filterwarnings("ignore")  # pyrtools's own
def test_the_steerable_pyramid_matches_pyrtools():
    pyrtools = pytest.importorskip("pyrtools")
    picture = RNG.random((64, 96))
    peer = pyrtools.pyramids.SteerablePyramidFreq(picture, height=2, order=3).pyr_coeffs
    (low, *levels), residual = analyse(picture[..., None], 2)
    assert_allclose(low[..., 0], peer["residual_lowpass"], atol=1e-3)
    assert_allclose(residual[..., 0], peer["residual_highpass"], atol=1e-4)
    for scale, bands in enumerate(levels[::-1]):
        assert_allclose(bands, np.dstack([peer[scale, band] for band in range(4)]), atol=2e-4)


def test_a_movies_level_is_a_wavelet_in_time_then_steerable_filters():
    movie = RNG.random((8, 16, 16, 3))
    (low, coarse, fine), _ = analyse(movie, 2, 1)
    assert [low.shape, coarse.shape, fine.shape] == [(4, 4, 4, 3), (4, 8, 8, 15), (8, 16, 16, 12)]
    halved = np.stack([analyse(frame, 1).levels[0] for frame in movie])
    assert_allclose(coarse[..., :3], pywt.dwt(halved, "db5", "periodization", axis=0)[1], atol=1e-4)
    bands = np.stack([analyse(frame, 2).levels[1] for frame in movie])
    assert_allclose(coarse[..., 3:], pywt.dwt(bands, "db5", "periodization", axis=0)[0], atol=1e-4)


@settings(max_examples=5)
@given(st.lists(st.integers(5, 47), min_size=1, max_size=3), st.sampled_from([1, 3]))
def test_every_size_inverts(sides, channels):
    signal = np.random.default_rng(sides).random((*sides, channels))
    assert_allclose(synthesise(analyse(signal, 3, 2 * (len(sides) == 3)), len(signal)), signal, atol=1e-5)


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=2, max_size=4))
def test_children_lie_side_by_side(ratios):
    grids = [tuple(grid) for grid in np.cumprod(ratios, 0).tolist()]
    parents = np.arange(np.prod(grids[-2])).reshape(*grids[-2], 1)
    children = parents.repeat(ratios[-1][0], 0).repeat(ratios[-1][1], 1)
    nodes = to_nodes(children, grids)
    assert_array_equal(nodes, to_nodes(parents, grids[:-1]).repeat(np.prod(ratios[-1]), 0))
    assert_array_equal(to_grid(nodes, grids), children)
