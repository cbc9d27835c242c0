import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import cpjax
from cpjax.accelerators import share_accelerators
from cpjax.models import MODELS
from cpjax.numerics.compiler import fraction_of_memory_maps

share_accelerators()
# The workers fill the cores already. Compiling a program in one piece then takes a quarter less.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most of the time goes into compiling, so workers and subprocesses share their programs."""
    if hasattr(config, "cache") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("jax"))
        jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        cpjax.use_compilation_cache()  # With the folder given, this keeps the small programs too.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """An exhaustive test is also a slow one, so that `-m "not slow"` leaves out both."""
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker("slow")


def _fail_if_skipped(report):
    """In CI, a test that did not run is a failure."""
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"This did not run: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


def pytest_runtest_teardown():
    """JAX keeps what the tests compile with `jax.jit`, until the memory maps would run out."""
    if fraction_of_memory_maps() > 0.6:
        jax.clear_caches()


@pytest.fixture
def float64():
    """For tests that call below the public entry points, which switch it on themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def coal_fit():
    return cpjax.fit("segments", cpjax.load("coal"), likelihood="poisson", intensity="power_law")


@pytest.fixture(scope="module")
def plain_models():
    """For modules that test the sampler on each kind of data's plain model, as if it were named."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(MODELS["segments"]), "choose", lambda *_: {})
        yield
