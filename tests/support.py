"""What several test files need."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cpjax.models import MODELS
from cpjax.partition.refinement import Resolution, make_table

ROOT = Path(__file__).parents[1]
SEGMENTS = MODELS["segments"]

# A correct estimate is off by this many standard errors about once in 100,000 comparisons.
MAX_ERRORS = 4.5


def slow(*values, **options):
    """One case of a parametrised test, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def exhaustive(*values, **options):
    """One case of a parametrised test, left to `make test-exhaustive`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


def by_tier(names, *, quick=(), slow=()):
    """Named cases of a parametrised test. Those not listed as quick or slow are exhaustive."""
    assert {*quick, *slow} <= set(names)
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(slow, pytest.mark.slow)
    return [pytest.param(name, marks=marks.get(name, pytest.mark.exhaustive)) for name in names]


def blocks(page, language):
    """The code blocks of a Markdown file that are marked with this language, or with none."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [code for marked, code in found if marked == language]


def segments_target(events, **settings):
    return SEGMENTS.target(events, SEGMENTS.settings(events, **settings))


def coarse_table(target):
    """Far cheaper than a fit's table, and it leaves more to the acceptance step."""
    return make_table(target, Resolution(4, 16, 8, tolerance=0.1, max_rounds=3))


COARSE = replace(SEGMENTS.kernels["tuned"], prepare=coarse_table)


def assert_mean(values, expected, *, precision, where=None):
    """Compare a mean of draws with its exact value, by the scatter between independent chains.

    `where` selects draws, and `precision` caps the standard error, so that noise cannot pass.
    """
    where = np.ones(np.shape(values), bool) if where is None else where
    sums, counts = np.sum(values, axis=1, where=where), where.sum(axis=1)
    mean = sums.sum() / counts.sum()
    error = np.std(sums - mean * counts, ddof=1) * np.sqrt(len(sums)) / counts.sum()
    assert abs(mean - expected) <= MAX_ERRORS * error, f"{mean} +- {error}, not {expected}"
    assert error < precision, f"the standard error is {error}"


def assert_counts(num_changes, p_changes, *, precision, lowest=0.005):
    """Compare draws of the count with its distribution, pooling the counts that are rare."""
    is_common = np.asarray(p_changes) >= lowest
    for count in np.flatnonzero(is_common):
        assert_mean(num_changes == count, p_changes[count], precision=precision)
    assert np.mean(~is_common[num_changes]) <= np.sum(p_changes, where=~is_common) + lowest


def run_python(code, **environment):
    """The output of a new process, for what depends on how JAX was started."""
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def assert_evidence(evidence, expected, *, precision, own_error=0.0):
    """Compare an estimate of the log evidence with a reference that may have an error itself."""
    assert evidence.error < precision
    assert abs(evidence.log_evidence - expected) < MAX_ERRORS * np.hypot(evidence.error, own_error)


def assert_quantiles(values, quantiles, *, precision=0.005):
    """Compare draws with their exact 2.5%, 50% and 97.5% points."""
    for point, level in zip(quantiles, (0.025, 0.5, 0.975), strict=True):
        assert_mean(values <= point, level, precision=precision)
