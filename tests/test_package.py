"""The layout: which way imports run, and what gets installed."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import dtprob

ROOT = Path(__file__).parents[1]
BELOW_MODELS = ("dtprob.inference", "dtprob.transforms")
SHARED = ("dtprob.buffers", "dtprob.checks", "dtprob.errors", "dtprob.frames", "dtprob.signals")
MAY_IMPORT = {
    "inference": ("dtprob.inference",),
    "dtprob/transforms": (*BELOW_MODELS, "dtprob.frames"),
    "dtprob/camera": ("dtprob.camera", "dtprob.transforms.thumbnails", *SHARED),
    "models": ("dtprob.models", *BELOW_MODELS, *SHARED),
}
INPUT_AND_OUTPUT = {"av", "imageio", "matplotlib", "os", "pathlib", "rich", "safetensors", "sys", "typer"}


@pytest.mark.parametrize(("folder", "allowed"), MAY_IMPORT.items())
def test_imports_run_one_way(folder, allowed):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (
                    [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
                ):
                    assert not name.startswith("dtprob") or name.startswith(allowed), (file, name)
                    assert name.split(".")[0] not in INPUT_AND_OUTPUT, (file, name)
            assert not (isinstance(node, ast.Name) and node.id in ("open", "print")), file


def test_every_public_name_loads():
    assert all(getattr(dtprob, name).__name__ == name for name in dtprob.__all__)
    assert not hasattr(dtprob, "nonsense")


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path, flame):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist")
    )
    # This makes an sdist, and then the wheel from that.
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
        wheel.extractall(tmp_path / "site")
    modules = [
        file.relative_to(ROOT)
        for top in ("dtprob", "models", "inference")
        for file in (ROOT / top).rglob("*.py")
    ]
    assert packed == {"dtprob/" + module.as_posix().removeprefix("dtprob/") for module in modules}

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    dtprob.write_video(tmp_path / "in.npy", flame)
    command = [sys.executable, "-m", "dtprob", "synth", "in.npy", "-o", "out.gif", "--frames", "9"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert dtprob.read_video(tmp_path / "out.gif").frames.shape == (9, 36, 48, 3)
