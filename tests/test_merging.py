"""The sampler of figure 4, against a plain transcription of the figure."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dtprob.inference.merging import paths
from dtprob.inference.merging.choices import by_key
from dtprob.inference.merging.mosaic import crossfade, indices, paste
from dtprob.transforms import quilting

PRIORS, SIZES = np.array([0.3, 0.7]), (3, 6, 18, 36)
KEY = jax.random.key(0)
find_seam = jax.jit(quilting.find_seam, static_argnums=2)


def forest_of(seed):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((2, size, 2)).astype(np.float32) for size in SIZES]


def candidate_set(forest, source, path, threshold, among):
    """The nodes whose suffix is similar to `path` for longest."""
    level, lengths = len(path) - 1, {}
    for node in among:
        total = lengths[node] = 0
        for up in range(level, -1, -1):
            total += np.mean((path[up] - forest[up][source, node * SIZES[up] // SIZES[level]]) ** 2)
            if total / (level - up + 1) >= threshold:
                break
            lengths[node] += 1
    return [node for node in among if lengths[node] == max(lengths.values()) > 0]


def reference_sets(forest, copies, threshold):
    """For each level, node and source of a finished tree."""
    sets = []
    for level, size in enumerate(SIZES[:-1]):
        sets.append([])
        for node in range(size):
            path = [
                forest[up].reshape(-1, 2)[copies[up][node * SIZES[up] // size]] for up in range(level + 1)
            ]
            b = size // SIZES[level - 1] if level else size
            inherited = sets[-2][node // b] if level else [[0], [0]]
            among = [[b * parent + i for parent in parents for i in range(b)] for parents in inherited]
            sets[-1].append([candidate_set(forest, j, path, threshold, among[j]) for j in (0, 1)])
    return sets


def chances(sets, size):
    """Of each of the 2 x size source nodes: its source by prior times count, then uniformly."""
    weights = np.zeros((2, size))
    for source, members in enumerate(sets):
        weights[source, members] = PRIORS[source]
    return weights.ravel() / weights.sum()


@jax.jit
def traced(key, forest, threshold):
    """A tree, and the log probability of each level's choices."""
    log_probs = []

    def choose(level, law):
        choices = by_key(key)(level, law)
        log_probs.append(law.log_prob(choices))
        return choices

    return paths.descend(choose, forest, PRIORS, jnp.full(3, threshold), 1, 99, "figure-4"), log_probs


@given(st.integers(0, 999), st.floats(0.2, 3))
def test_every_choice_is_from_the_figures_candidates_with_its_probability(seed, threshold):
    forest = forest_of(seed)
    copies, log_probs = jax.device_get(traced(jax.random.key(seed), forest, threshold))
    for level, sets in enumerate(reference_sets(forest, copies, threshold)):
        families = copies[level + 1].reshape(len(sets), -1)
        b = families.shape[1]
        assert_array_equal(families, families[:, :1] // b * b + np.arange(b))
        expected = [
            chances(s, SIZES[level])[family[0] // b] for s, family in zip(sets, families, strict=True)
        ]
        assert log_probs[level + 1] == pytest.approx(np.log(expected).sum(), abs=1e-4)


def test_frequencies_match_the_figure():
    forest, count = forest_of(1)[:2], 20_000
    roots, children = paths.merge(KEY, forest, PRIORS, np.array([1.5]), trees=count)
    expected = sum(
        PRIORS[j] * chances([candidate_set(forest, s, [forest[0][j, 0]], 1.5, range(3)) for s in (0, 1)], 3)
        for j in (0, 1)
    )
    assert np.count_nonzero(expected) > 2
    assert_allclose(np.bincount(children[::6] // 2, minlength=6) / count, expected, atol=2 / np.sqrt(count))
    assert np.mean(roots[::3] // 3) == pytest.approx(PRIORS[1], abs=2 / np.sqrt(count))


def test_the_cap_only_narrows_the_choice():
    forest, variety = forest_of(2), {}
    for cap in (1, 99):
        copies = [
            np.reshape(c, (200, -1)) for c in paths.merge(KEY, forest, PRIORS, np.full(3, 9.0), 200, cap)
        ]
        # Nodes whose children come from outside the family that they themselves came from.
        variety[cap] = np.mean(copies[3][:, ::2] // 6 != copies[2] // 3)
    assert 0 < variety[1] < variety[99]


def test_threshold_zero_gives_the_source_and_de_bonet_parts_siblings():
    forest = [level[:1] for level in forest_of(3)]
    for copies, size in zip(paths.merge(KEY, forest, np.ones(1), np.zeros(3)), SIZES, strict=True):
        assert_array_equal(copies, np.arange(size))
    children = np.asarray(paths.merge(KEY, forest, np.ones(1), np.zeros(3), 400, rule="de-bonet")[1])
    assert_array_equal(children // 2, np.arange(2400) % 6 // 2)
    pairs = collections.Counter(map(tuple, children.reshape(-1, 2) % 2))
    assert_allclose(np.array(list(pairs.values())) / 1200, [0.25] * 4, atol=0.05)


def test_the_cure_unlocks_unlike_sources():
    rng = np.random.default_rng(0)
    forest = [rng.standard_normal((2, size, 1)) + np.array([[[0]], [[50]]]) for size in (16, 64, 256, 1024)]
    shares = {
        rule: np.reshape(
            paths.merge(KEY, forest, PRIORS, np.ones(3), 20, rule=rule)[-1] // 1024, (20, -1)
        ).mean(1)
        for rule in ("figure-4", "unlocked")
    }
    assert set(shares["figure-4"].tolist()) == {0, 1}
    assert 0.02 < shares["unlocked"].min() < shares["unlocked"].max() < 0.98


def test_pasting_keeps_a_source_and_the_variance_of_unrelated_patches():
    rng = np.random.default_rng(0)
    source = rng.standard_normal((200, 200, 1)).astype(np.float32)
    assert_allclose(paste(source, 4 + 16 * indices((6, 6)), (16, 16)), source[:104, :104], atol=1e-3)
    assert np.std(paste(source, rng.integers(4, 170, (6, 6, 2)), (16, 16))) == pytest.approx(1, abs=0.04)
    tail, head = rng.standard_normal((2, 8000, 1))
    assert np.std(crossfade(tail, head)[3000:5000]) == pytest.approx(1, abs=0.05)
    assert_allclose(crossfade(tail, tail), tail, atol=1e-5)


@given(st.integers(0, 12), st.integers(0, 16), st.integers(0, 16), st.integers(0, 99))
def test_a_quilt_of_neighbours_is_its_source_wherever_the_cuts_go(time, y, x, seed):
    rng = np.random.default_rng(seed)
    clip = rng.integers(0, 256, (16, 64, 80, 1), np.uint8)
    corners = np.dstack([np.full((2, 3), time), *(8 * np.indices((2, 3)) + [[[y]], [[x]]])])
    small, reaches = quilting.thumbnails(clip, 2), rng.normal(size=(2, 3))
    frames = quilting.quilt(clip, small, corners, reaches, (4, 8, 8), 2, (31, 47))
    assert_allclose(frames, clip[time : time + 4, 2 * y : 2 * y + 31, 2 * x : 2 * x + 47] / 255, atol=1e-5)


def test_a_seam_follows_the_valley_in_which_patches_agree():
    times, rows, columns = np.indices((6, 32, 32))
    valley = 16 + 7 * np.sin(rows / 5 + times / 3)
    first = np.full((6, 32, 32, 3), 0.2, np.float32)
    second = first + 0.6 * (np.abs(columns - valley) > 2.5)[..., None].astype(np.float32)
    share = find_seam(first, second, 2).share
    assert np.abs(np.sum(1 - share, -1) - valley[..., 0]).max() < 3.5  # a straight one is 7 off


def test_a_faint_step_in_colour_is_spread_out_and_a_flame_stays_warm():
    def across(first, second):
        first, second = (np.broadcast_to(np.float32(clip), (6, 32, 32, 3)) for clip in (first, second))
        return np.asarray(quilting.blend(first, second, find_seam(first, second, 2)))[3]

    levels = across(0.5, 0.52)[0, :, 0]
    assert_allclose(levels[[0, -1]], (0.5, 0.52), atol=1e-5)
    assert np.diff(levels).max() < 0.02 / 4
    fire = np.linspace(0, 1, 32)[:, None, None] ** np.array([0.5, 1, 2])
    red, green, blue = across(fire, fire[::-1])[0].T  # black meets white
    assert np.max(red - blue) > 0.2
    assert (red >= green - 0.02).all()
