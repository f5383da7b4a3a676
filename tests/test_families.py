"""What every family promises. One table drives all the tests."""

import contextlib
import functools
import itertools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import kernels
import numpy as np
import numpyro
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import dtprob
from dtprob.cli import families
from dtprob.core.frames import to_unit
from dtprob.families.table import FAMILIES as STORED
from dtprob.inference.lds import subspace
from dtprob.inference.stitching import join
from dtprob.models.layered import start
from dtprob.models.shared import pixels
from dtprob.scenes.render import face_landmarks
from dtprob.transforms import quilting

KEY, SIZE, LENGTH, DRAWN, DRAWS = jax.random.key(0), (47, 33), 70, 6, 48
# Standard errors by which any of eight statistics may differ.
AGREEMENT = 4


class Family(NamedTuple):
    cls: type
    scene: str
    options: dict


FAMILIES = {
    "lds": Family(dtprob.DynamicTexture, "flame", {"state_dim": 5}),
    "layered": Family(dtprob.LayeredTexture, "collage", {"layers": 2, "state_dim": 3, "max_iterations": 2}),
    "approx-layered": Family(
        dtprob.ApproximateLayeredTexture, "collage", {"layers": 2, "state_dim": 2, "max_iterations": 2}
    ),
    "multiscale": Family(dtprob.MultiscaleTexture, "flame", {"tile": 8, "state_dim": 6}),
    "periodic": Family(dtprob.PeriodicTexture, "pendulum", {"state_dim": 5}),
    "appearance": Family(dtprob.AppearanceTexture, "face", {"state_dim": 5}),
    "tree": Family(dtprob.TreeTexture, "flame", {}),
    "stitched": Family(dtprob.StitchedTexture, "flame", {}),
    "mixture": Family(dtprob.MixtureTexture, "flame", {"components": 3, "state_dim": 3, "max_iterations": 2}),
}
CUT_STEPS = {module: module.STEPS for module in (quilting, join)}
RELEASED = sorted(Path(__file__).parent.glob("released/*/*.dtprob"))
every_family = pytest.mark.parametrize("name", FAMILIES)
# For tests that make many draws, which for these two are much work.
every_family_often = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.optimised] * (name in ("tree", "stitched"))) for name in FAMILIES],
)


@pytest.fixture(scope="module", autouse=True)
def calls(small_mixtures):
    jax.clear_caches()  # so that kernels within kernels are traced again, and noted
    with pytest.MonkeyPatch.context() as patch:
        for module in CUT_STEPS:  # these promises hold for rough cuts too
            patch.setattr(module, "STEPS", (4,))
        patch.setattr(join, "CAREFUL_STEPS", (4,))
        yield kernels.watch(patch)


@functools.cache
def scene(name):
    return dtprob.render_scene(name, LENGTH, size=SIZE).frames


def fit(name, frames, **options):
    if name == "appearance":
        options.setdefault("landmarks", face_landmarks(LENGTH, SIZE)[: len(frames)])
    return FAMILIES[name].cls.fit(frames, **FAMILIES[name].options | options)


@functools.cache
def model_of(name):
    return fit(name, scene(FAMILIES[name].scene), fps=30)


def test_the_table_is_whole():
    assert (
        set(FAMILIES)
        == {error.split()[0] for error in PLANTED}
        == set(families.MODELS) - {"ar"}
        == set(STORED) - {"bayesian-lds"}
    )


@every_family_often
def test_a_draw_follows_its_key_and_starts_its_stream(name):
    model = model_of(name)
    drawn = model.sample(KEY, num_frames=DRAWN)
    assert (drawn.shape, drawn.dtype, model.frame_shape) == ((DRAWN, 33, 47, 3), "f4", (33, 47, 3))
    assert 0 <= drawn.min() < drawn.max() <= 1
    assert_array_equal(fit(name, scene(FAMILIES[name].scene), fps=30).sample(KEY, DRAWN), drawn)
    assert np.abs(model.sample(jax.random.key(1), DRAWN) - drawn).max() > 0.05
    streamed = np.concatenate(list(itertools.islice(model.stream(KEY, chunk_size=DRAWN // 2), 2)))
    assert_allclose(streamed, drawn, atol=2e-3)
    assert repr(model).startswith(type(model).__name__)
    assert len(repr(model)) < 100
    with pytest.raises(dtprob.DtprobError, match="random key"):
        model.sample(DRAWN, KEY)


@every_family
def test_a_new_seed_or_chunk_compiles_nothing(name, caplog):
    def play(seed, chunks):
        list(itertools.islice(model_of(name).stream(jax.random.key(seed), chunk_size=DRAWN // 2), chunks))
        model_of(name).sample(jax.random.key(seed), DRAWN)

    play(0, 50)
    with jax.log_compiles():
        play(1, 120)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


@functools.cache
def sampled(name):
    noise = {} if name in ("tree", "stitched") else {"noise": True}
    draw = jax.jit(jax.vmap(lambda m, key: m.sample(key, DRAWN, **noise), (None, 0)))
    videos = np.asarray(draw(model_of(name), jax.random.split(KEY, DRAWS)))
    assert (
        np.abs(videos[1] - model_of(name).sample(jax.random.split(KEY, DRAWS)[1], DRAWN, **noise)).mean()
        < 1e-3
    )
    return videos


def fitted_program(model):
    return handlers.condition(model.program, {"labels": model.labels} if hasattr(model, "labels") else {})


@jax.jit
def predicted(model):
    return Predictive(fitted_program(model), num_samples=DRAWS)(jax.random.key(1), DRAWN)


@functools.cache
def sites_of(name):
    return jax.device_get(predicted(model_of(name)))


@jax.jit
def density(model, latent, video):
    return log_density(model.program, (DRAWN, video), {}, latent)[0]


def statistics(name, videos):
    """Each video's level, contrast, skew, speed and detail, how far it strays, and which way it runs."""
    source = scene(FAMILIES[name].scene) / 255
    videos, centred = np.clip(videos, 0, 1), (source - source.mean(0)).reshape(LENGTH, -1)
    deviations, outside = videos - source.mean(0), np.maximum(videos - source.max(0), source.min(0) - videos)
    steps = np.diff(videos, axis=1) ** 2
    values = [
        deviations,
        deviations**2,
        deviations**3,
        steps,
        steps * source.std(0),
        np.diff(videos, axis=2) ** 2,
        outside > 0.02,
    ]
    # The area that a path sweeps among the source's components changes its sign when time is reversed.
    basis = np.linalg.svd(centred, full_matrices=False)[2][:20].T
    known, paths = centred @ basis, deviations.reshape(DRAWS, DRAWN, -1) @ basis
    turning = known[1:].T @ known[:-1] - known[:-1].T @ known[1:]
    swept = np.einsum("dti,ij,dtj->d", paths[:, 1:], turning, paths[:, :-1])
    return np.stack([*(value.mean((1, 2, 3, 4)) for value in values), swept], 1)


def disagreement(name, sites):
    """The largest z-score between the statistics of `sample`, and those of a program's draws."""
    ours, theirs = (statistics(name, np.asarray(videos)) for videos in (sampled(name), sites["video"]))
    return np.max(
        np.abs(ours.mean(0) - theirs.mean(0)) / np.sqrt((ours.var(0) + theirs.var(0) + 1e-20) / DRAWS)
    )


@every_family_often
def test_jit_and_vmap_pass_through_and_the_program_has_the_law_of_sample(name):
    model, sites = model_of(name), sites_of(name)
    assert disagreement(name, sites) < AGREEMENT
    latent = {site: values[0] for site, values in sites.items() if site != "video"}
    assert np.inf > density(model, latent, sites["video"][0]) > density(model, latent, sites["video"][1])


PLANTED = {
    "lds without its palette": lambda m: replace(m, palette=None),
    "lds reversed": lambda m: m.reversed(),
    "layered reversed": lambda m: m.reversed(),
    "approx-layered with a shorter memory": lambda m: replace(m, transition=0.9 * m.transition),
    "multiscale without its tone curve": lambda m: replace(m, curve=None),
    "periodic too fast": lambda m: replace(m, rate=2 * m.rate),
    "appearance without its warp": lambda m: replace(m, shape_loadings=0 * m.shape_loadings),
    "tree reversed": lambda m: replace(m, sources=(m.sources[0][::-1],)),
    "stitched reversed": lambda m: replace(m, footage=m.footage[::-1], previews=m.previews[::-1]),
    "mixture with its weights upside down": lambda m: replace(m, weights=m.weights[::-1, :, ::-1]),
}


@pytest.mark.parametrize("error", PLANTED)
def test_an_error_planted_in_the_program_is_caught(error):
    name = error.split()[0]
    assert disagreement(name, predicted(PLANTED[error](model_of(name)))) > AGREEMENT


@every_family
def test_a_program_runs_in_a_plate(name):
    def in_a_plate(model, obs=None):
        with numpyro.plate("clips", 2):
            fitted_program(model)(DRAWN, obs)

    @jax.jit
    def both(model, sites):
        latent = {site: values[:2] for site, values in sites.items() if site != "video"}
        return log_density(in_a_plate, (model, sites["video"][:2]), {}, latent)[0]

    model = model_of(name)
    drawn = jax.eval_shape(
        lambda: handlers.trace(handlers.seed(in_a_plate, 0)).get_trace(model)["video"]["value"]
    )
    assert drawn.shape == (2, DRAWN, *model.frame_shape)
    sites = sites_of(name)
    each = [
        density(model, {s: v[i] for s, v in sites.items() if s != "video"}, sites["video"][i])
        for i in range(2)
    ]
    assert_allclose(both(model, sites), sum(each), rtol=1e-3)


@every_family
def test_a_file_gives_the_same_model_and_every_model_plots(name, tmp_path):
    dtprob.save(tmp_path / "m.dtprob", model := model_of(name))
    loaded = dtprob.load(tmp_path / "m.dtprob")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert (loaded.fps, families.name_of(loaded)) == (30, name)
    assert_array_equal(loaded.sample(KEY, DRAWN), model.sample(KEY, DRAWN))
    assert dtprob.plot(loaded, [1.0, 2.0]).axes[-1].get_title() == "progress of the fit"


def test_every_family_has_a_released_file():
    assert {path.stem for path in RELEASED} == set(STORED)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_files_open_whole_and_give_the_same_draw(path, monkeypatch):
    for module, steps in CUT_STEPS.items():
        monkeypatch.setattr(module, "STEPS", steps)
    family = path.stem
    model, stored = dtprob.load(path), safetensors.numpy.load_file(path)
    held = {
        jax.tree_util.keystr(k, simple=True, separator="."): v for k, v in jax.tree.leaves_with_path(model)
    }
    assert (type(model), model.fps, held.keys()) == (STORED[family].cls, 12, stored.keys())
    for name, array in stored.items():
        assert_array_equal(held[name], array)
    inputs = {"inputs": np.linspace(-1, 1, 4)} if getattr(model, "response", None) else {}
    drawn, released = np.asarray(model.sample(KEY, 4, **inputs)), np.load(path.with_name("draws.npz"))[family]
    if family == "stitched" or getattr(model, "subject", None):
        # The samplers of these may get better, so their draws only have to be as near their footage.
        footage = to_unit(np.asarray(model.footage if family == "stitched" else model.sources[0]))
        gaps = [np.abs(d[:, None] - footage).mean((2, 3, 4)).min(1).max() for d in (drawn, released)]
        assert gaps[0] <= max(1.1 * gaps[1], np.abs(np.diff(footage, axis=0)).mean())
    else:
        assert_allclose(drawn, released, atol=1e-3)


@every_family
def test_what_was_constant_stays_constant(name):
    clip = scene(FAMILIES[name].scene).copy()
    clip[:, :2] = 0
    drawn = np.asarray(fit(name, clip).sample(KEY, DRAWN))
    assert np.isfinite(drawn).all()
    if name != "multiscale":  # which is the same everywhere
        assert drawn[:, 0].max() < 0.02
    refused = pytest.raises(dtprob.DtprobError, match="nothing in the clip moves")
    with warnings.catch_warnings(), refused if name == "periodic" else contextlib.nullcontext():
        warnings.simplefilter("ignore", dtprob.DtprobWarning)
        assert_allclose(fit(name, np.full_like(clip, 102)).sample(KEY, DRAWN), 0.4, atol=0.01)


@every_family
def test_bad_frames_are_named(name, monkeypatch):
    clip = scene(FAMILIES[name].scene)
    kind = {"kind": "video"} if name == "tree" else {}
    for frames, cause in [
        (clip[:1], "frame|too small"),
        (clip.astype(np.float32), "divide"),
        (clip.transpose(0, 3, 1, 2), "channels-first"),
        (clip.astype(np.int64), "uint8"),
        (np.full(clip.shape, np.nan), "missing|NaN"),
    ]:
        with pytest.raises(dtprob.DtprobError, match=cause):
            fit(name, frames, **kind)
    model = model_of(name)
    monkeypatch.setenv("DTPROB_MEMORY_GB", "1")
    with pytest.raises(dtprob.DtprobError, match="DTPROB_MEMORY_GB"):
        model.sample(KEY, 10**9)
    monkeypatch.setenv("DTPROB_MEMORY_GB", "0.0001")
    with pytest.raises(dtprob.DtprobError, match="`resize`"):
        fit(name, clip).sample(KEY, 1)


def run_the_other_kernels():
    """What the tests above do not reach. Where a kernel's result is not needed, it is only traced."""
    clip, trace = scene("flame")[:12, :8, :8], jax.eval_shape
    seen = np.arange(12) != 5
    model = dtprob.DynamicTexture.fit(clip, observed=seen, state_dim=2, max_iterations=1)
    for parallel in (False, True):
        posterior = model.condition(clip, observed=seen, parallel=parallel)
        trace(
            lambda p=posterior: (
                p.mean(),
                p.std(),
                p.sample(KEY),
                p.forecast(KEY, 2),
                p.forecast_mean(2),
                p.mean(blend=True),
                p.std(blend=True),
                p.surprise(),
            )
        )
        trace(functools.partial(model.log_prob, clip, parallel=parallel))
    trace(lambda: model.sample(KEY, 9, loop=True))
    driven = dtprob.DynamicTexture.fit(clip, inputs=(wind := np.arange(12.0)), state_dim=2)
    trace(
        lambda: (
            driven.log_prob(clip, inputs=wind),
            [driven.sample(KEY, 12, loop=loop, inputs=wind) for loop in (False, True)],
        )
    )
    dtprob.detect(clip, stabilize=False)
    for name in ("layered", "approx-layered"):
        layers = FAMILIES[name].cls.fit(clip, layers=1, state_dim=1, method="gibbs", max_iterations=0)
        trace(layers.log_prob, clip)
        kernel = layers.gibbs_kernel()
        trace(lambda kernel=kernel: kernel.sample(kernel.init(KEY, 0, None, (12, clip), {}), (12, clip), {}))
    series, parts = clip[:, 0, :, 0], dtprob.inference
    system = parts.closed_form(series, 1)
    linear = dtprob.distributions.LinearDynamicalSystem(**system._asdict(), num_steps=12)
    trace(
        lambda: (
            parts.em_step(system, series),
            parts.kalman_filter(system, series),
            parts.kalman_smoother(system, series),
            parts.filter_step(system, parts.initial_belief(system), series[0]),
            parts.forward_backward(np.ones(8) / 8, np.eye(8), series),
            parts.potts_mean_field(clip[0], 1.0),
            dtprob.distributions.MarkovChain(np.ones(2) / 2, np.eye(2), num_steps=3).sample(KEY),
            linear.mean,
            dtprob.distributions.StatePath(*system[:2], num_steps=12).mean,
            linear.entropy(),
        )
    )
    for method in ("flow", "em"):
        field = dtprob.MultiscaleTexture.fit(clip, tile=4, state_dim=2, method=method, max_iterations=0)
        field.log_prob(clip)
        posterior = field.condition(clip, observed=seen)
        posterior.std(), posterior.sample(KEY), field.sample(KEY, 4, loop=True)
    points = np.where(seen[:, None, None], face_landmarks(12, (8, 8)), np.nan)
    dtprob.propose_landmarks(clip, points[:, :12:3])
    trace(lambda: parts.merge_trees(KEY, [[np.ones(2), np.ones(4)]], 1.0))
    mesh = jax.sharding.Mesh(jax.devices()[:1], "rows")
    trace(lambda: pixels._map_shards(jax.tree_util.Partial(lambda block: (block, block.sum())), [clip], mesh))
    trace(lambda: model_of("stitched").sample(KEY, 40, loop=True))
    model_of("mixture").surprise(scene("flame")[:6]), model_of("mixture").log_prob(scene("flame")[:6])
    trace(subspace.gram_product, series / 255, series / 255)
    trace(start._sharded_statistics, clip[..., 0] / 255)
    trace(lambda: dtprob.TreeTexture.fit(scene("flame")[:8, :16, :16]).sample(KEY, 4, loop=True))
    pictures = list(scene("flame")[:2].repeat(2, 1).repeat(2, 2))
    for method in ("neighbours", "paper"):
        trace(dtprob.TreeTexture.fit(pictures, method=method).sample, KEY)


def test_every_kernel_lowers_for_cuda_and_tpu(calls):
    for name in FAMILIES:
        jax.eval_shape(handlers.seed(functools.partial(model_of(name).program, DRAWN), 0))
        model_of(name).sample(KEY, DRAWN)
    run_the_other_kernels()
    assert [name for name, call in calls.items() if call is None] == []
    for kernel, args, kwargs in [call for call in calls.values() if call is not kernels.INSIDE_ANOTHER]:
        assert jax.export.export(kernel, platforms=("cuda", "tpu"))(*args, **kwargs).mlir_module()
