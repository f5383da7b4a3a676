import itertools
import json

import jax
import numpy as np
import pytest
import scipy.stats
from numpyro import handlers
from scipy.ndimage import gaussian_filter

import dtprob
from benchmarks import dense
from dtprob import MultiscaleTexture
from dtprob.core.errors import InputError

KEY = jax.random.key(0)
SIZE = (45, 33)
WIDTHS, DRIFT, MEMORY, SPREAD = np.array([1.0, 2.0]), np.array([0, 1]), 0.9, 0.1


def known_field(count, side, seed=0):
    """Blurred noise that drifts one pixel to the right in each frame."""
    fresh = gaussian_filter(
        np.random.default_rng(seed).normal(size=(count, side, side)), WIDTHS, 0, mode="wrap", axes=(1, 2)
    )
    fresh *= SPREAD / fresh.std()
    for t in range(1, count):
        fresh[t] = MEMORY * np.roll(fresh[t - 1], DRIFT, (0, 1)) + np.sqrt(1 - MEMORY**2) * fresh[t]
    return (0.5 + fresh[..., None]).astype(np.float32)


def true_correlation(lag, shift):
    return MEMORY**lag * np.exp(-np.sum((np.array(shift) - lag * DRIFT) ** 2 / (4 * WIDTHS**2)))


def correlations(frames, lag, shift):
    """At each pixel, but for a margin."""
    field = (np.asarray(frames)[..., 0] - 0.5) / SPREAD
    later = np.roll(field, (-lag, -shift[0], -shift[1]), (0, 1, 2))
    return (field * later)[: len(field) - lag].mean(0)[2:-2, 2:-2]


@pytest.fixture(scope="module")
def field():
    return known_field(200, 48)


@pytest.fixture(scope="module")
def texture(field):
    return MultiscaleTexture.fit(field, tile=8, fps=30)


@pytest.fixture(scope="module")
def published(field):
    return MultiscaleTexture.fit(field, tile=8, method="paper", energy=0.999)


@pytest.fixture(scope="module")
def draw(texture):
    return np.asarray(texture.sample(KEY, 4800, size=SIZE))


@pytest.mark.parametrize("lag", [0, 1, 2])
@pytest.mark.parametrize("shift", [(0, 0), (0, 1), (0, -1), (1, 0), (1, 2)])
@pytest.mark.optimised
def test_covariances_are_recovered_in_every_row_and_column(draw, lag, shift):
    measured = correlations(draw, lag, shift)
    for axis in range(2):
        np.testing.assert_allclose(measured.mean(axis), true_correlation(lag, shift), atol=0.11)


def test_the_published_model_keeps_covariances_across_all_tile_borders(published):
    frames = published.sample(KEY, 1600, size=SIZE)
    for shift, axis in itertools.product([(0, 0), (0, 1), (1, 0)], range(2)):
        np.testing.assert_allclose(
            correlations(frames, 0, shift).mean(axis), true_correlation(0, shift), atol=0.11
        )
    assert correlations(frames, 1, (0, 1)).mean() > correlations(frames, 1, (0, -1)).mean() + 0.1


def test_no_tile_repeats(draw):
    for shift in ((0, 8), (8, 0), (0, 16), (16, 16)):
        assert abs(correlations(draw, 0, shift).mean()) < 0.1


def test_a_draw_is_the_start_of_a_stream_in_any_chunks(texture, draw):
    assert draw.shape == (4800, 33, 45, 1) and draw.dtype == np.float32
    chunks = itertools.islice(texture.stream(KEY, size=SIZE, chunk_size=2), 20)
    np.testing.assert_allclose(np.concatenate(list(chunks)), draw[:40], atol=1e-5)


@pytest.mark.parametrize("name", ["texture", "published"])
def test_a_loop_repeats_and_has_no_join(name, request):
    chunks = request.getfixturevalue(name).stream(KEY, size=SIZE, period=64)
    frames = np.concatenate(list(itertools.islice(chunks, 4)))
    np.testing.assert_allclose(frames[:64], frames[64:], atol=1e-4)
    steps = np.diff(frames, axis=0).std((1, 2, 3))
    assert steps[63] < 1.2 * np.median(steps)


def test_the_program_has_the_law_of_the_draws(texture, draw):
    trace = handlers.trace(handlers.seed(texture.program, 0)).get_trace(600, size=SIZE)
    assert list(trace) == ["innovations_0", "innovations_1", "video"]
    for lag, shift in ((0, (0, 0)), (1, (0, 1)), (1, (0, -1))):
        ours, theirs = (correlations(frames, lag, shift).mean() for frames in (trace["video"]["value"], draw))
        assert ours == pytest.approx(theirs, abs=0.05)


def test_a_hole_in_every_frame_is_filled_with_honest_spread(texture):
    clip, known = known_field(20, 24, seed=1), np.ones((24, 24), bool)
    known[9:15, 9:15] = False
    posterior = texture.condition(clip, observed=known)
    mean, std, drawn = map(np.asarray, (posterior.mean(), posterior.std(), posterior.sample(KEY)))
    for filled in (mean, drawn):
        np.testing.assert_array_equal(filled[:, known], clip[:, known])
    errors = (mean - clip)[:, ~known]
    assert errors.std() < 0.5 * SPREAD
    assert 0.3 < (errors / std[:, ~known]).std() < 1.1
    assert not std[:, known].any()
    assert 0.5 < (drawn - mean)[:, ~known].std() / errors.std() < 2


def test_extending_keeps_the_clip_in_the_middle_without_a_seam(texture):
    clip = known_field(20, 12, seed=2)
    larger = np.asarray(texture.extend(KEY, clip, (24, 24)))
    np.testing.assert_array_equal(larger[:, 6:18, 6:18], clip)
    steps = np.diff(larger[:, 6:18], axis=2).std((0, 1, 3))
    assert max(steps[5], steps[17]) < 1.5 * np.median(steps)
    assert 0.6 * SPREAD < larger[:, :3].std() < 1.4 * SPREAD


def test_the_likelihood_knows_the_direction_of_time(texture):
    clip = known_field(20, 24, seed=3)
    assert texture.log_prob(clip) > texture.log_prob(clip[::-1]) + 0.1 * clip.size


def test_the_core_draws_the_dense_gaussian_of_its_program_and_scores_below_it(texture):
    core = texture.linear()
    covariance = dense.covariance_of(core, 3, 8)
    draws = np.array([core.sample(key, 3, size=(8, 8)) for key in jax.random.split(KEY, 200)])
    exact = scipy.stats.multivariate_normal(np.full(192, core.mean[0]), covariance)
    scores = exact.logpdf(draws.reshape(200, -1))
    assert abs(scores.mean() + exact.entropy()) < 0.03 * 192
    # The density wraps each frame round, which so smooth and small a field pays for most.
    assert 0 < np.mean(scores[:8] - [core.log_prob(draw) for draw in draws[:8]]) < 5 * 192
    with pytest.raises(InputError, match="no site 'states'"):
        handlers.condition(core.program, {"states": np.zeros(3)})(3)


def test_key_frames_guide_the_frames_between(texture):
    clip, keys = known_field(20, 24, seed=1), np.arange(20) % 2 == 0
    assert (texture.linear().condition(clip, observed=keys).mean() - clip)[1:-1:2].std() < 0.6 * SPREAD


def test_em_improves_on_the_closed_form(field):
    bounds, clip = [], field[:40, :16, :16]
    refined = MultiscaleTexture.fit(clip, method="em", tile=4, callback=lambda _, bound: bounds.append(bound))
    assert len(bounds) > 2  # a step that lowered the bound would have ended the fit
    start = MultiscaleTexture.fit(clip, method="paper", tile=4)
    assert refined.log_prob(clip) > start.log_prob(clip)


@pytest.mark.parametrize("name", ["texture", "published"])
def test_saving_keeps_everything(name, request, tmp_path):
    model = request.getfixturevalue(name)
    dtprob.save(tmp_path / "m.dtprob", model)
    loaded = dtprob.load(tmp_path / "m.dtprob")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


def test_a_constant_clip_stays_constant():
    frames = MultiscaleTexture.fit(np.full((5, 9, 7), 0.25)).sample(KEY, 3)
    np.testing.assert_allclose(frames, np.full((3, 9, 7, 1), 0.25), atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((9, 3, 20), {}, "too small"),
        ((1, 16, 16), {}, "one frame"),
        ((9, 16, 16), {"tile": 6}, "power of 2"),
        ((9, 16, 16), {"tile": 32}, "fits in"),
        ((9, 16, 16), {"method": "paper", "lags": 2}, "lags"),
        ((9, 16, 16), {"observed": np.zeros((16, 16), bool)}, "every value is missing"),
    ],
)
def test_bad_fits_name_the_cause(shape, settings, message):
    with pytest.raises(InputError, match=message):
        MultiscaleTexture.fit(np.zeros(shape), **settings)


def test_the_command_line_draws_at_any_size(cli, field, draw):
    np.save("in.npy", field)
    cli("fit", "in.npy", "-o", "m.dtprob", "--model", "multiscale", "--tile", 8)
    facts = json.loads(cli("info", "m.dtprob", "--json").out)
    assert (facts["model"], facts["tile"]) == ("multiscale", 8)
    cli("sample", "m.dtprob", "-o", "out.npy", "--size", "45x33", "--frames", 9)
    np.testing.assert_allclose(np.load("out.npy"), draw[:9], atol=1e-5)
    assert "--reverse does not apply" in cli("sample", "m.dtprob", "-o", "o.npy", "--reverse", status=2).err


def test_the_command_line_removes_a_logo_and_extends(cli, field):
    clip, logo = field[:20, :12, :12].copy(), np.zeros((12, 12), bool)
    logo[5:7, 5:8] = True
    np.save("logo.npy", logo)
    np.save("in.npy", np.where(logo[..., None], 1, clip))
    cli("inpaint", "in.npy", "--mask", "logo.npy", "--model", "multiscale", "-o", "out.npy")
    assert (np.load("out.npy") - clip)[:, logo].std() < 0.5 * SPREAD
    cli("inpaint", "out.npy", "--extend", "16x14", "-o", "larger.npy")
    np.testing.assert_array_equal(np.load("larger.npy")[:, 1:13, 2:14], np.load("out.npy"))
    assert "does not fit" in cli("inpaint", "out.npy", "--extend", "8x20", "-o", "o.npy", status=2).err
