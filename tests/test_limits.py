"""The guards on memory, time and disk, and commands that are stopped or meet damaged files."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import dtprob
from dtprob.cli.options import Reading
from dtprob.core import memory
from dtprob.models.dynamic.closed_form import model_bytes
from dtprob.models.layered import fitting
from dtprob.models.shared import components

RELEASED = sorted(Path(__file__).parent.glob("released/*/*.dtprob"))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits and file names")


@pytest.mark.parametrize(
    "flags", ["--lags 140", "--lags 40", "--lags 30 --state-dim 100", "--lags 40 --method em"]
)
def test_states_times_lags_is_limited(cli, flags):
    np.save("in.npy", np.random.default_rng(0).random((150, 32, 32), "f4"))
    assert (
        "limit of 2048 on states x lags"
        in cli("synth", "in.npy", "-o", "a.npy", *flags.split(), status=2).err
    )


def test_a_long_clips_leading_components_are_the_exact_ones(monkeypatch):
    clip = 0.5 + gaussian_filter(
        np.random.default_rng(0).standard_normal((300, 16, 16, 1)), (2, 2, 2, 0)
    ).astype("f4")
    exact = components.principal_components([clip])[0]
    monkeypatch.setattr(components, "LONG_CLIP", 100)
    monkeypatch.setattr(components, "LEADING", 12)
    states, variances = components.principal_components([clip])[0]
    assert_allclose(states, exact.states[:, :12], atol=0.02)
    assert_allclose(variances, [*exact.variances[:12], exact.variances[12:].sum()], rtol=1e-3)
    assert dtprob.DynamicTexture.fit(clip).state_dim == 12
    wanted = np.searchsorted(np.cumsum(exact.variances) / exact.variances.sum(), 0.99) + 1
    assert dtprob.DynamicTexture.fit(clip, energy=0.99).state_dim == wanted > 24
    assert_allclose(
        dtprob.DynamicTexture.fit(np.full_like(clip, 0.4)).sample(jax.random.key(0), 3), 0.4, atol=1e-3
    )


@pytest.mark.parametrize(
    "words",
    [
        "synth in.mp4 -o a.mp4",
        "synth in.png -o a.png",
        "extend in.wav -o a.wav",
        "fit in.mp4 -o a.dtprob --model multiscale",
        "segment in.mp4 -o a.npy",
        "segment in.mp4 -o a.npy --moving",
        "detect in.mp4 -o a.npy",
        "inpaint in.mp4 -o a.npy --mask in.png",
        "forecast in.mp4 -o a.npy --frames 3",
        "landmarks in.mp4 -o a.csv --landmarks b.csv",
        "compare in.mp4 in.mp4",
    ],
)
def test_memory_is_checked_before_anything_is_decoded(cli, flame, monkeypatch, words):
    (
        dtprob.write_video("in.mp4", flame),
        dtprob.write_image("in.png", flame[0]),
        dtprob.write_sound("in.wav", np.zeros(9000), 8000),
    )
    monkeypatch.setattr(Reading, "read", None)
    monkeypatch.setattr(dtprob, "read_sound", None)
    monkeypatch.setenv("DTPROB_MEMORY_GB", "0.2")
    assert "DTPROB_MEMORY_GB" in cli(*words.split(), status=2).err


def test_the_estimate_of_a_model_covers_its_arrays(model):
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(model))
    assert held <= model_bytes(model.mean.size, model.state_dim) < 2 * held


def test_the_estimate_of_a_layered_fit_covers_its_loadings(monkeypatch):
    clip = np.random.default_rng(0).integers(256, size=(12, 40, 40), dtype=np.uint8)
    labels = np.arange(1600).reshape(40, 40) // 200
    needs = {}
    monkeypatch.setattr(fitting, "check_memory", lambda what, needed, remedy: needs.update({what: needed}))
    monkeypatch.setattr(fitting, "make_label_prior", mock.Mock(side_effect=InterruptedError))  # skips the fit
    with pytest.raises(InterruptedError):
        dtprob.LayeredTexture.fit(clip, layers=8, state_dim=10, init=labels)
    # EM holds at least the clip, and the old and the new loadings, all in float32.
    assert needs["fitting 8 layers"] > 4 * (clip.size + 2 * 8 * 10 * 1600)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/a/b/c", {"a/b/c/memory.max": "max", "a/b/memory.max": "7000", "a/memory.max": "9000"}),
        (
            "5:cpu:/x\n4:memory:/docker/1",
            {"memory/docker/1/memory.limit_in_bytes": "7000", "cpu/x/memory.limit_in_bytes": "1"},
        ),
        ("4:memory:/hidden/from/the/container", {"memory/memory.limit_in_bytes": "7000"}),
    ],
)
def test_control_groups_cap_the_memory(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    assert memory.available_memory() == 7000


@on_linux
def test_ulimit_caps_the_memory():
    code = "from dtprob.core.checks import memory_limit; print(memory_limit())"
    printed = subprocess.check_output(["sh", "-c", f"ulimit -v 3000000; exec {sys.executable} -c '{code}'"])
    assert 1e9 < float(printed) < 3e9


def test_jax_out_of_memory_gets_one_line(cli, flame, monkeypatch):
    np.save("in.npy", flame)
    monkeypatch.setattr(
        dtprob.DynamicTexture, "fit", lambda *_, **__: jax.numpy.ones(2**46).block_until_ready()
    )
    assert cli("fit", "in.npy", "-o", "a.dtprob", status=2).err.startswith("error: out of memory")


@pytest.mark.parametrize("output", ["a.npy", "a.mp4", "frames"])
def test_an_output_larger_than_the_disk_is_refused_before_the_fit(cli, flame, monkeypatch, output):
    np.save("in.npy", flame)
    monkeypatch.setattr(dtprob.DynamicTexture, "fit", None)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1e6))
    assert "0.001 GB free" in cli("synth", "in.npy", "-o", output, "--frames", 10**6, status=2).err


@on_linux
def test_a_signal_ends_a_call_that_does_not_return(tmp_path):
    code = """
import pathlib, signal, time
from dtprob.cli.termination import end_on_signals
from dtprob.media.files.paths import atomic_write
end_on_signals()
with atomic_write(pathlib.Path("a.npy")) as draft:
    draft.touch()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])  # so that the sleep is not interrupted
    print(flush=True)
    time.sleep(50)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait(30) == 128 + signal.SIGTERM
    assert not list(tmp_path.iterdir())


def rewritten(source, target, arrays=None, **metadata):
    """With right checksums."""
    with safetensors.safe_open(source, "numpy") as file:
        arrays, metadata = safetensors.numpy.load_file(source) | (arrays or {}), file.metadata() | metadata
    metadata["crc32"] = json.dumps({name: zlib.crc32(array.tobytes()) for name, array in arrays.items()})
    safetensors.numpy.save_file(arrays, target, metadata)
    return target


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_wrong_shape_in_any_array_is_refused(path, tmp_path):
    accepted = []
    for name, array in safetensors.numpy.load_file(path).items():
        changes = {"added": np.stack([array] * 5, -1)} | ({"flat": array.ravel()} if array.ndim > 1 else {})
        # These have axes of a free length: sources, noises, grids, lags and sizes.
        if not re.search(r"sources|factor|previews|flow.cov|sides|footage|signature|^frame$", name):
            changes |= {
                axis: np.concatenate([array, array.take([0], axis)], axis) for axis in range(array.ndim)
            }
        for how, changed in changes.items():
            with contextlib.suppress(dtprob.DtprobError):
                dtprob.load(rewritten(path, tmp_path / "m.dtprob", {name: np.ascontiguousarray(changed)}))
                accepted.append((name, how))
    assert accepted == []


@pytest.mark.parametrize(
    ("family", "name", "factor"),
    [
        ("mixture", "systems.transition", 1e20),
        ("mixture", "systems.transition", 1e9),
        ("lds", "process_factor", 1e20),
    ],
)
def test_a_model_that_would_draw_nan_is_refused_on_loading(tmp_path, family, name, factor):
    path = Path(__file__).parent / f"released/1/{family}.dtprob"
    huge = {name: np.float32(factor) * safetensors.numpy.load_file(path)[name]}
    with pytest.raises(dtprob.DtprobError, match=name.rpartition(".")[2]):
        dtprob.load(rewritten(path, tmp_path / "m.dtprob", huge))


@pytest.mark.parametrize(
    "metadata",
    [
        {"settings": "[" * 10**5},
        {"settings": '{"method": ' + "[" * 50 + "]" * 50 + "}"},
        {"fps": "9" * 400},
        {"format_version": "9" * 400},
        {"presentation": '{"pixel_aspect": "wide"}'},
    ],
    ids=lambda metadata: str(metadata)[:20],
)
def test_outlandish_settings_are_refused_in_one_line(cli, metadata):
    rewritten(Path(__file__).parent / "released/1/lds.dtprob", "m.dtprob", **metadata)
    assert len(cli("info", "m.dtprob", status=2).err) < 300


def test_a_damaged_cache_mends_itself(tmp_path):
    code = """
import dtprob.cli.main
dtprob.load = lambda _: exit(int(__import__("jax").numpy.sin(0.0)))
dtprob.cli.main.main()
"""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | {
        "DTPROB_CACHE": str(tmp_path)
    }
    command = [sys.executable, "-c", code, "info", __file__]
    subprocess.run(command, env=settings, check=True)
    entries = list(tmp_path.glob("compiled/*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert subprocess.run(command, env=settings, check=True, capture_output=True).stderr == b""
    assert entries
    assert all(entry.stat().st_size > 100 for entry in entries)


@on_linux
def test_a_folder_whose_name_is_not_utf8(tmp_path, flame, model):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    for name in ("a.mp4", "a.gif", "a.npy", "frames"):
        dtprob.write_video(folder / name, flame)
        assert dtprob.read_video(folder / name).frames.shape == flame.shape
    for name in ("a.wav", "a.mp3", "a.m4a"):
        dtprob.write_sound(folder / name, np.zeros(8000), 8000)
        assert len(dtprob.read_sound(folder / name).samples) == 8000
    dtprob.write_image(folder / "a.tif", flame[0])
    assert_array_equal(dtprob.read_image(folder / "a.tif"), flame[0])
    dtprob.save(folder / "a.dtprob", model)
    assert_array_equal(dtprob.load(folder / "a.dtprob").loadings, model.loadings)
