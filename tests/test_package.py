"""The layout: which way imports run, and what gets installed."""

import ast
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path
from typing import Any

import pytest

import dtprob
from dtprob.families.table import FAMILIES

ROOT = Path(__file__).parents[1]
BASE = ("dtprob.core.checks", "dtprob.core.errors", "dtprob.core.tracing")
SHARED = (*BASE, "dtprob.core.buffers", "dtprob.core.frames", "dtprob.core.signals")
BELOW_MODELS = (
    "dtprob.distributions",
    "dtprob.inference",
    "dtprob.transforms",
    "dtprob.models.shared",
    *SHARED,
)
# These families are built on another. No other imports a second family.
BUILT_ON = {
    "foreground": ("dtprob.models.mixture",),
    "appearance": ("dtprob.models.dynamic.texture",),
    "layered": ("dtprob.models.dynamic.texture", "dtprob.models.dynamic.posterior"),
}
# Each folder of `media` may import itself and those before it.
MEDIA = ("files", "pixels", "decoding", "sound", "encoding", "clips", "annotations")
MAY_IMPORT = {
    "dtprob/core": ("dtprob.core",),
    "inference": ("dtprob.inference", *BASE),
    "dtprob/distributions": ("dtprob.distributions", "dtprob.inference", *BASE),
    "dtprob/transforms": ("dtprob.inference", "dtprob.transforms", "dtprob.core.frames"),
    "dtprob/camera": ("dtprob.camera", "dtprob.transforms.thumbnails", *SHARED),
} | {
    f"models/{name}": (f"dtprob.models.{name}", *BUILT_ON.get(name, ()), *BELOW_MODELS)
    for name in sorted(file.parent.name for file in ROOT.glob("models/*/__init__.py"))
}
MODULES = {
    "dtprob." + ".".join(file.relative_to(ROOT).with_suffix("").parts).removeprefix("dtprob."): file
    for top in ("dtprob", "models", "inference")
    for file in (ROOT / top).rglob("*.py")
}
INPUT_AND_OUTPUT = {"av", "PIL", "matplotlib", "os", "pathlib", "rich", "safetensors", "sys", "typer"}


@pytest.mark.parametrize(("folder", "allowed"), MAY_IMPORT.items())
def test_imports_run_one_way(folder, allowed):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in [
                    f"{node.module}.{a.name}" if isinstance(node, ast.ImportFrom) else a.name
                    for a in node.names
                ]:
                    assert not name.startswith("dtprob") or name.startswith(allowed), (file, name)
                    # `core` reads the environment and the system's files, for the memory limit.
                    assert name.split(".")[0] not in INPUT_AND_OUTPUT or folder == "dtprob/core", (file, name)
            assert not (isinstance(node, ast.Name) and node.id in ("open", "print")), file


def imported_by(folder):
    """The modules that the files of a folder import names from."""
    trees = [ast.parse(file.read_text()) for file in (ROOT / folder).rglob("*.py")]
    assert trees
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return modules | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


@pytest.mark.parametrize("folder", MEDIA)
def test_the_folders_of_media_import_one_way(folder):
    allowed = ("dtprob.core", *(f"dtprob.media.{name}" for name in MEDIA[: MEDIA.index(folder) + 1]))
    own = {name for name in imported_by(f"dtprob/media/{folder}") if name.startswith("dtprob")}
    assert [name for name in own if not name.startswith(allowed)] == []


def test_the_command_line_holds_no_algorithm():
    below_tasks = (
        "cv2",
        "av",
        "scipy",
        "dtprob.camera",
        "dtprob.inference",
        "dtprob.models",
        "dtprob.transforms",
    )
    assert [name for name in imported_by("dtprob/cli") if name.startswith(below_tasks)] == []


def test_every_module_has_a_home_by_subject():
    loose = [file.name for folder in ("dtprob", "dtprob/media") for file in (ROOT / folder).glob("*.py")]
    assert set(loose) == {"__init__.py", "__main__.py"}
    assert {file.parent.name for file in ROOT.glob("dtprob/media/*/__init__.py")} == set(MEDIA)


def test_only_the_command_line_imports_it_and_tasks_print_nothing():
    for module, file in MODULES.items():
        if not module.startswith(("dtprob.cli.", "dtprob.__main__")):
            assert "dtprob.cli" not in file.read_text(), module
        if module.startswith("dtprob.tasks."):
            assert not re.search(r"\bprint\(|\brich\b|\btyper\b", file.read_text()), module
        elif not module.startswith("dtprob.cli."):
            assert "dtprob.tasks" not in file.read_text(), module


def test_no_imports_run_in_a_circle():
    """Those inside functions, and those for type checkers alone, count too."""
    graph = {
        module: MODULES.keys()
        & {
            name
            for node in ast.walk(ast.parse(file.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for module, file in MODULES.items()
    }
    assert "dtprob.models.dynamic.bayes" in graph["dtprob.models.dynamic.texture"]
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_command_line_names_flags_and_commands():
    naming = {m for m, file in MODULES.items() if re.search(r"(?<!-)--[a-z]|`dtprob [a-z]", file.read_text())}
    assert naming
    assert [module for module in naming if not module.startswith("dtprob.cli.")] == []


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if not family.fitted_as])
def test_a_fit_names_and_types_all_its_arguments(name):
    signature = inspect.signature(FAMILIES[name].cls.fit)
    assert signature.return_annotation not in (Any, signature.empty)
    for parameter in signature.parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation not in (Any, parameter.empty), parameter


def test_every_public_name_loads():
    assert all(getattr(dtprob, name).__name__.removeprefix("dtprob.") == name for name in dtprob.__all__)
    assert dtprob.Potts is dtprob.distributions.Potts
    assert not hasattr(dtprob, "nonsense")


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path, flame):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist")
    )
    # This makes an sdist, and then the wheel from that.
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
        wheel.extractall(tmp_path / "site")
    with tarfile.open(next(source.glob("dist/*.tar.gz"))) as sdist:
        assert [name for name in sdist.getnames() if "/tests/" in name] == []
    assert packed == {module.replace(".", "/") + ".py" for module in MODULES}

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    dtprob.write_video(tmp_path / "in.npy", flame)
    command = [sys.executable, "-m", "dtprob", "synth", "in.npy", "-o", "out.gif", "--frames", "9"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert dtprob.read_video(tmp_path / "out.gif").frames.shape == (9, 36, 48, 3)
