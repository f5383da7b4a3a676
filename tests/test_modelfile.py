import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dtprob
from dtprob import DtprobError, DynamicTexture
from dtprob.families import files


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), found, expected)


@pytest.fixture(scope="module")
def saved(tmp_path_factory, flame):
    path = tmp_path_factory.mktemp("models") / "a.dtprob"
    dtprob.save(path, DynamicTexture.fit(flame[:, ::9, ::9], state_dim=3))
    return path


@pytest.mark.parametrize("options", [{"fps": 29.97}, {"linear": True}, {"nearest": True, "lags": 2}])
def test_round_trip(tmp_path, flame, options, monkeypatch):
    monkeypatch.setattr(files, "PIECE", 50_000)
    model = DynamicTexture.fit(flame, **options)
    dtprob.save(tmp_path / "a.dtprob", model)
    assert_same(dtprob.load(tmp_path / "a.dtprob"), model)
    (tmp_path / "plain").touch()
    assert (tmp_path / "a.dtprob").stat().st_mode == (tmp_path / "plain").stat().st_mode


@given(data=st.data())
def test_any_damage_is_an_error_or_harmless(saved, data):
    content = bytearray(saved.read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    damaged = saved.with_name("damaged")
    damaged.write_bytes(content[:place] if data.draw(st.booleans()) else content)
    try:
        model = dtprob.load(damaged)
    except DtprobError as error:
        assert "\n" not in str(error)
    else:
        for found, expected in zip(jax.tree.leaves(model), jax.tree.leaves(dtprob.load(saved)), strict=True):
            assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": "5"}, "upgrade dtprob"),
        ({"family": "future"}, "unknown family"),
        ({"format": "pt"}, "not a dtprob model"),
        ({"settings": "[]"}, "damaged"),
        ({"fps": '"fast"'}, "damaged"),
    ],
)
def test_foreign_metadata(saved, tmp_path, change, message):
    with safetensors.safe_open(saved, "numpy") as file:
        metadata = file.metadata() | change
    safetensors.numpy.save_file(safetensors.numpy.load_file(saved), tmp_path / "a", metadata)
    with pytest.raises(DtprobError, match=message):
        dtprob.load(tmp_path / "a")


def test_a_pickle_is_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "a.dtprob").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(DtprobError, match="not a dtprob model"):
        dtprob.load(tmp_path / "a.dtprob")
    assert not (tmp_path / "ran").exists()


def test_a_model_that_could_not_be_loaded_is_not_saved(tmp_path, model):
    for broken in (
        jax.tree.map(lambda leaf: leaf * np.nan, model),
        jax.tree.map(lambda leaf: leaf[None], model),
        "x",
    ):
        with pytest.raises(DtprobError):
            dtprob.save(tmp_path / "a.dtprob", broken)
    assert not list(tmp_path.iterdir())
