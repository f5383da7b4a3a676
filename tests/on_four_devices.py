"""Run by test_devices.py in a process of its own, since the number of devices is fixed at start-up."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import dtprob
from dtprob.distributions.batched import BatchedDistribution
from dtprob.inference.layers import layered
from dtprob.inference.lds import lds_em
from dtprob.models.layered import start
from dtprob.models.shared import autoregressive, pixels

jax.config.update("jax_num_cpu_devices", 4)
MESH = jax.make_mesh((4,), ("rows",))
CLIP = dtprob.render_scene("collage", 30, size=(24, 64)).frames
SHARDED = jax.device_put(CLIP, NamedSharding(MESH, PartitionSpec(None, "rows")))
KEY = jax.random.key(0)
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


@pytest.fixture
def exchanges(monkeypatch):
    """Watch a kernel, and list the size of each array that its compiled code sends between devices."""

    def watch(module, name):
        kernel, sizes = getattr(module, name), []

        def watched(*args, **kwargs):
            if not sizes:
                code = kernel.lower(*args, **kwargs).compile().as_text()
                for types in COLLECTIVE.findall(code):
                    for shape in re.findall(r"\[([\d,]*)\]", types):
                        sizes.append(np.prod([int(side) for side in shape.split(",") if side]))
            return kernel(*args, **kwargs)

        monkeypatch.setattr(module, name, watched)
        return sizes

    return watch


def assert_same(spread, single):
    assert spread.loadings.addressable_shards[0].data.size == spread.loadings.size // 4
    drawn = spread.sample(KEY, 6)
    assert drawn.addressable_shards[0].data.shape == (6, 16, 24, 3)
    assert np.quantile(np.abs(drawn - single.sample(KEY, 6)), 0.99) < 2e-3  # a colour may change its slice
    assert_allclose(spread.transition, single.transition, atol=2e-3)


def test_the_closed_form_the_likelihood_and_draws(exchanges, tmp_path):
    fit, score = exchanges(pixels, "_map_shards"), exchanges(BatchedDistribution, "_scores")
    draw = exchanges(autoregressive, "_render_chunk")
    spread, single = (dtprob.DynamicTexture.fit(frames, state_dim=4) for frames in (SHARDED, CLIP))
    assert spread.log_prob(SHARDED) == pytest.approx(float(single.log_prob(CLIP)), rel=1e-4)
    assert_same(spread, single)
    assert (fit, max(score), draw) == ([30 * 30], 30 * 4, [])
    dtprob.save(tmp_path / "m.dtprob", spread)
    assert_allclose(dtprob.load(tmp_path / "m.dtprob").loadings, spread.loadings)

    keys = jax.device_put(
        jax.random.split(KEY, 4),
        NamedSharding(jax.sharding.Mesh(jax.devices(), "draws"), PartitionSpec("draws")),
    )
    draws = jax.jit(jax.vmap(lambda key: single.sample(key, 6)))(keys)
    assert draws.addressable_shards[0].data.shape[0] == 1
    assert_allclose(draws[3], single.sample(jax.random.split(KEY, 4)[3], 6), atol=1e-3)


def test_em(exchanges):
    sizes = exchanges(lds_em, "em_step")
    options = {"state_dim": 4, "method": "em", "max_iterations": 3, "prior": True}
    assert_same(*(dtprob.DynamicTexture.fit(frames, **options) for frames in (SHARDED, CLIP)))
    assert max(sizes) == 30 * (4 + 1)


def test_layers(exchanges):
    sizes, first = exchanges(layered, "variational_step"), exchanges(start, "_sharded_statistics")
    options = {"layers": 2, "state_dim": 3, "max_iterations": 3}
    spread, single = (dtprob.LayeredTexture.fit(frames, **options) for frames in (SHARDED, CLIP))
    assert_allclose(spread.probabilities, single.probabilities, atol=0.01)
    assert_same(spread, single)
    assert max(sizes) <= 2 * (24 + 2) * 3  # a few rows of labels, beside 30 x 4 sums for the states
    assert max(first) < CLIP[..., 0].size / 8


def test_chains_go_to_their_own_devices():
    from dtprob.models.dynamic.bayes import _over_devices

    places = _over_devices(8, lambda x: x + 10 * jax.lax.axis_index("chains"))(np.arange(8))
    assert places.tolist() == [0, 1, 12, 13, 24, 25, 36, 37]


def test_what_cannot_be_sharded_is_named():
    with pytest.raises(dtprob.DtprobError, match="no missing values"):
        dtprob.DynamicTexture.fit(SHARDED, observed=np.ones((64, 24), bool))
    by_columns = jax.device_put(CLIP[:, :63], NamedSharding(MESH, PartitionSpec(None, None, "rows")))
    with pytest.raises(dtprob.DtprobError, match="63 rows for 4 devices"):
        dtprob.DynamicTexture.fit(by_columns)
