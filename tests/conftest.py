import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import dtprob
from dtprob.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def flame():
    """60 frames of 48 x 36 colour."""
    return dtprob.render_scene("flame", 60, size=(48, 36)).frames


@pytest.fixture(scope="session")
def model(flame):
    return dtprob.DynamicTexture.fit(flame, fps=30)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def videos():
    """The folder of real clips."""
    if "DTPROB_DATA" not in os.environ:
        pytest.skip("DTPROB_DATA is not set")
    return Path(os.environ["DTPROB_DATA"], "video")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words, status=0):
        capsys.readouterr()
        returned = run([str(word) for word in words])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return invoke
