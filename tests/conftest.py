import contextlib
import functools
import gc
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import dtprob
from dtprob.cli.main import run
from dtprob.models.mixture import fitting, layers
from dtprob.scenes.render import face_landmarks

LESS_EFFORT = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
# For glibc, which reads this as a process starts: keep freed memory, and in huge pages. Fresh pages for each
# large array would take as long as the arithmetic on it.
ALLOCATOR = {"hugetlb": 1, "arena_max": 1, "mmap_max": 0, "trim_threshold": 2**30, "top_pad": 2**26}
# These files take longest. They start first, so that no worker is left alone with one at the end.
LONGEST = ("test_families.py", "test_docs.py", "test_cli.py")
MAPPINGS = Path("/proc/self/maps")

os.environ["DTPROB_CACHE"] = "off"  # commands that tests start leave nothing in the home folder
# Most tests compile for longer than they run, and machine code that is not optimised is made far sooner.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects, which Python would search for cycles after every 700.
gc.set_threshold(100_000, 50, 100)


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        choose_xla_flags()
        os.environ.setdefault(
            "GLIBC_TUNABLES", ":".join(f"glibc.malloc.{name}={value}" for name, value in ALLOCATOR.items())
        )
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    elif hasattr(os, "sched_setaffinity"):
        # Idle threads spin, so each worker keeps to cores of its own.
        number, count = int(config.workerinput["workerid"][2:]), config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[number % count :: count] or cores)


def choose_xla_flags():
    """Flags that speed up compilation. XLA aborts on one that it lacks."""
    if "XLA_FLAGS" in os.environ:
        return
    for flags in (f"{LESS_EFFORT} --xla_cpu_use_fusion_emitters=false", LESS_EFFORT):
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1).block_until_ready()"]
        if not subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode:
            os.environ["XLA_FLAGS"] = flags
            return


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))


@contextlib.contextmanager
def optimised(wanted=True):
    """What is compiled within is kept as it is, so the first caller of a kernel decides."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with optimised(item.get_closest_marker("optimised") is not None):
        return (yield)


@pytest.fixture(scope="module")
def small_mixtures():
    """Few patches and components, for tests that do not judge how well a mixture fits."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "MOST_PATCHES", 400)
        patch.setattr(fitting, "COMPONENTS", 3)
        patch.setattr(layers, "FEWEST_COMPONENTS", 3)
        yield


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def few_mappings():
    """Each compiled function keeps some memory mappings, and Linux allows a process 65,530.

    By 30,000 a worker also holds up to 5 GB. Counting them is slow, so it is done only after a test that
    took long enough to compile much.
    """
    start = time.monotonic()
    yield
    if time.monotonic() - start > 1 and MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def short_collections():
    """What outlives a test is mostly JAX's caches, and a search of those for cycles takes seconds."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def flame():
    """60 frames of 48 x 36 colour."""
    return dtprob.render_scene("flame", 60, size=(48, 36)).frames


@pytest.fixture(scope="session")
def model(flame):
    return dtprob.DynamicTexture.fit(flame, fps=30)


@pytest.fixture(scope="session")
def stitched(flame):
    """Its join is compiled here, optimised, for every test that stitches `flame`."""
    model = dtprob.StitchedTexture.fit(flame)
    with optimised():
        model.sample(jax.random.key(0), 100)
    return model


@pytest.fixture(scope="session")
def pendulum():
    return dtprob.render_scene("pendulum", 100, size=(48, 36)).frames


@pytest.fixture(scope="session")
def face():
    """Frames and their landmarks."""
    return dtprob.render_scene("face", 100, size=(48, 36)).frames, face_landmarks(100, (48, 36))


@pytest.fixture(scope="session")
def fitted(flame, pendulum, face):
    """A small model of a family, by name. Each is fitted once."""
    fits = {
        "periodic": lambda: dtprob.PeriodicTexture.fit(pendulum),
        "tree": lambda: dtprob.TreeTexture.fit(flame),
        "appearance": lambda: dtprob.AppearanceTexture.fit(*face, state_dim=6),
    }
    return functools.cache(lambda name: fits[name]())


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
