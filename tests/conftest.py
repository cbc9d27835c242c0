import os
import re

import jax
import matplotlib
import pytest
from hypothesis import settings

import cpjax
from tests import tiers

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most of the time goes into compiling, so workers and subprocesses share their programs."""
    if hasattr(config, "cache") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("jax"))
        jax.config.update("jax_compilation_cache_dir", folder)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for mark, patterns in {
        "slow": tiers.SLOW + tiers.EXHAUSTIVE,
        "exhaustive": tiers.EXHAUSTIVE,
    }.items():
        for item in items:
            if re.search("|".join(patterns), item.nodeid):
                item.add_marker(mark)


@pytest.fixture
def float64():
    """For tests that call below the public entry points, which switch it on themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def coal_fit():
    return cpjax.fit("segments", cpjax.load("coal"))
