"""Several devices, and the command line's cache of compiled code. Each needs a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

from dtprob.cli import cache


def test_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_four_devices.py")]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_second_run_compiles_nothing_and_the_cache_can_be_off_copied_or_damaged(tmp_path, flame):
    np.save(tmp_path / "in.npy", flame[:20, :8, :8])
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}

    def synth(**settings):
        command = [sys.executable, "-m", "dtprob", "synth", "in.npy", "-o", "out.npy", "--linear"]
        result = subprocess.run(
            command, cwd=tmp_path, env=environment | settings, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert_array_equal(np.load(tmp_path / "out.npy").shape, (250, 8, 8, 3))
        return result.stderr, sorted(tmp_path.rglob("dtprob/compiled/*"))

    plain, entries = synth(DTPROB_CACHE="off")
    assert not entries
    entries = synth()[1]
    log, again = synth(JAX_LOG_COMPILES="1")
    assert again == entries
    assert log.count("cache hit") == log.count("Finished XLA compilation") > 0
    copy = shutil.copytree(entries[0].parents[1], tmp_path / "copy")
    synth(DTPROB_CACHE=str(copy))
    assert len(list(copy.glob("compiled/*"))) == len(entries)
    entries[0].write_bytes(b"damaged")
    assert synth()[0] == plain


def test_the_cache_is_trimmed_from_the_oldest(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"DTPROB_CACHE": str(tmp_path)})
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    (folder := tmp_path / "compiled").mkdir()
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "other"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (99 - age,) * 2)
    cache.enable_cache()
    assert sorted(entry.name for entry in folder.iterdir()) == ["a-cache", "b-cache", "other"]
