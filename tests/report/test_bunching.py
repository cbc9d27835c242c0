"""The tests for bunching and for misfit: how often they fire, and what a report then says."""

import numpy as np
import pytest
from scipy import stats

from cpjax import Counts, Events, Fleet, Lifetimes
from cpjax.data.bunching import LEVEL, bunching_of_residuals, persistence_of_residuals
from cpjax.report.base import Report
from cpjax.report.bunching import bunching_in, with_bunching
from cpjax.report.changes import count_lines
from cpjax.report.misfit import misfit_report

REPLICATES = 300


def poisson_times(generator, size=150):
    """The rate falls fourfold in the middle."""
    return np.interp(np.sort(generator.random(size)), [0, 0.8, 1], [0, 500, 1000])


def gamma_times(generator, size=150):
    totals = np.cumsum(generator.gamma(0.4, size=size))
    return totals / totals[-1] * 999


def with_exposure(generator, scatter):
    exposures = generator.uniform(1, 30, 60) * (generator.random(60) > 0.1)
    return Counts(generator.poisson(exposures * scatter), exposure=exposures)


def staggered(generator, times):
    return Fleet([Events((x := times(generator, 60))[x < end], end) for end in (300, 600, 1000)])


UNBUNCHED = {
    "times": lambda g: Events(poisson_times(g)),
    "rounded": lambda g: Events(np.ceil(poisson_times(g, 600) / 4)),
    "fleet": lambda g: staggered(g, poisson_times),
    "trend": lambda g: Counts(g.poisson(np.linspace(5, 300, 60))),
    "sparse": lambda g: Counts(g.poisson(0.2, 500)),
    "exposure": lambda g: with_exposure(g, 1.0),
    "trials": lambda g: Counts(g.binomial(50, np.repeat([0.3, 0.5], 30)), trials=[50] * 60),
}
BUNCHED = {
    "times": lambda g: Events(gamma_times(g)),
    "rounded": lambda g: Events(np.ceil(gamma_times(g, 1500) / 4)),
    "fleet": lambda g: staggered(g, lambda g, n: gamma_times(g, 3 * n)),
    "exposure": lambda g: with_exposure(g, g.gamma(3, 1 / 3, 60)),
    "trials": lambda g: Counts(g.binomial(50, g.beta(3, 4, 60)), trials=[50] * 60),
}


def times_found(test, make):
    generator = np.random.default_rng(0)
    return sum(test(make(generator)) for _ in range(REPLICATES))


def is_bunched(data):
    return bunching_in(data, {}).is_found


@pytest.mark.parametrize("name", UNBUNCHED)
def test_changes_and_trends_do_not_pass_for_bunching(name):
    assert times_found(is_bunched, UNBUNCHED[name]) <= 0.03 * REPLICATES


@pytest.mark.parametrize("name", BUNCHED)
def test_plain_bunching_is_found(name):
    assert times_found(is_bunched, BUNCHED[name]) >= 0.9 * REPLICATES


@pytest.mark.parametrize("test", [bunching_of_residuals, persistence_of_residuals])
def test_residuals_are_flagged_only_if_they_come_in_runs(test):
    def in_runs(generator):
        return generator.standard_exponential(600) * np.repeat(generator.exponential(size=60), 10)

    fair = times_found(lambda x: test(x).is_found, lambda g: g.standard_exponential(600))
    assert fair <= stats.binom.isf(1e-5, REPLICATES, LEVEL)
    assert times_found(lambda x: test(x).is_found, in_runs) >= 0.9 * REPLICATES


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("times", "--set likelihood=renewal."),
        ("rounded", "--set likelihood=negative_binomial --set resolution=5."),
        ("fleet", "--set likelihood=negative_binomial --set resolution=20."),
        ("exposure", "--set likelihood=negative_binomial."),
        ("trials", "--set likelihood=beta_binomial."),
    ],
)
def test_bunching_withholds_the_first_answer_and_names_the_flags(name, flags):
    plain = Report(count_lines(np.array([0.0, 1.0]), 0.5), warnings=["other"])
    report = with_bunching(plain, BUNCHED[name](np.random.default_rng(0)), {})
    assert report.answer[0].startswith("Is there a change?  Not settled")
    assert "Yes" not in " ".join(report.answer)
    assert (flags in report.warnings[0], report.warnings[1:]) == (True, ["other"])
    untouched = with_bunching(plain, UNBUNCHED[name](np.random.default_rng(0)), {})
    assert (untouched.answer, untouched.warnings) == (plain.answer, plain.warnings)


def weibull_lives(generator, shape):
    """With censoring, late entry, and failures that are found at inspections."""
    entry = generator.choice([0.0, 0.2], 400)
    ages = np.ceil(50 * (entry**shape + generator.standard_exponential(400)) ** (1 / shape)) / 50
    return Lifetimes(np.minimum(ages, 1.5), ages <= 1.5, entry=entry)


def misses_a_unit_hazard(data):
    report = misfit_report([(data, lambda ages: (1 + 0 * ages[None], ages[None]))], "")
    assert bool(report.warnings) == report.results["misfit"]["is_found"]
    return bool(report.warnings)


def test_a_hazard_is_said_to_miss_only_where_it_does():
    right = times_found(misses_a_unit_hazard, lambda g: weibull_lives(g, 1.0))
    assert right <= stats.binom.isf(1e-5, REPLICATES, 0.001)
    assert times_found(misses_a_unit_hazard, lambda g: weibull_lives(g, 0.5)) >= 0.9 * REPLICATES
