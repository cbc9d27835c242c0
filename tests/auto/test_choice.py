"""What a default fit chooses, which takes no sampling."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpjax
from cpjax.sampling.json_values import plain
from cpjax.sampling.specification import settings_to_fit
from experiments._ordinary_records import Design
from tests.support import SEGMENTS


def chosen(data, prior="default", kernel=None, **settings):
    with jax.enable_x64(True):
        return plain(settings_to_fit(SEGMENTS, data, prior, kernel, settings)[0])


def parts(settings):
    names = (
        "frailties",
        "inspections",
        "outliers",
        "correlated",
        "own_variance",
        "rounding",
        "bound",
    )
    return {settings["likelihood"], *(settings.get("cycles") or ())} | {
        x for x in names if settings.get(x)
    }


@pytest.mark.parametrize(
    ("kind", "nuisances", "expected"),
    [
        ("counts", (), {"poisson"}),
        ("counts", ("overdispersed", "daily"), {"negative_binomial", "day"}),
        ("counts", ("yearly", "trend"), {"poisson", "year"}),
        ("pass rates", (), {"binomial"}),
        ("pass rates", ("overdispersed", "weekly"), {"beta_binomial", "week"}),
        ("events", (), {"poisson"}),
        ("events", ("bunched",), {"negative_binomial"}),
        ("events", ("daily",), {"poisson", "day"}),
        ("fleet", (), {"poisson"}),
        ("fleet", ("vintages",), {"poisson", "frailties"}),
        ("lifetimes", ("inspected",), {"poisson", "inspections"}),
        ("measurements", (), {"ar1"}),
        ("measurements", ("skewed",), {"ar1", "bound"}),
        ("measurements", ("correlated", "weekly"), {"ar1", "correlated", "week"}),
    ],
)
def test_a_record_gets_the_parts_that_it_needs_and_seldom_others(kind, nuisances, expected):
    found = [parts(chosen(Design(kind, nuisances)(seed)[0])) for seed in range(20)]
    assert found.count(expected) >= 15, found


def test_nothing_is_chosen_under_another_prior_or_kernel_nor_for_what_is_given():
    data = Design("counts", ("overdispersed", "weekly"))(0)[0]
    assert "chosen" not in chosen(data, "published") | chosen(data, kernel="published")
    named = chosen(data, likelihood="poisson", intensity="power_law")
    assert named == plain(SEGMENTS.settings(data)) | {"chosen": ["max_changes"]}
    assert parts(chosen(data, cycles=False)) == {"negative_binomial"}
    assert parts(chosen(data, likelihood="poisson", cycles="week")) == {"poisson", "week"}
    assert chosen(data, likelihood="auto", intensity="auto") == chosen(data)


def test_a_fits_settings_give_the_same_model_again():
    for design in (
        Design("events", ("bunched", "weekly")),
        Design("measurements", ("outliers", "weekly")),
    ):
        first = chosen(data := design(1)[0])
        again = chosen(data, **{name: first[name] for name in first["chosen"]})
        assert again | {"chosen": 0} == first | {"chosen": 0}


def test_the_choice_for_measurements_is_the_same_under_any_shift_and_scale():
    data = Design("measurements", ("skewed", "outliers"))(3)[0]
    first, second = (
        chosen(cpjax.Measurements(a * data.values + b)) for a, b in [(1, 0), (1e3, -5e6)]
    )
    assert (parts(first), first["outliers"]) == (parts(second), second["outliers"])
    assert second["bound"] == pytest.approx(1e3 * first["bound"] - 5e6)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (cpjax.Counts([1] * 30), {"cycles": "fortnight"}, "day, week, year"),
        (cpjax.Counts([1] * 30), {"cycles": 1}, "too short"),
        (cpjax.Counts([1] * 30), {"p_trend": 0}, "intensity=constant"),
        (cpjax.Counts([1] * 30), {"frailties": [1, 2]}, "for fleets"),
        (cpjax.load("valve-seats"), {"frailties": [1, 2]}, "each of the 41"),
        (cpjax.Measurements(np.arange(20.0) % 3), {"outliers": 20}, "from 0 to 19"),
        (cpjax.Measurements(np.arange(20.0) % 3), {"bound": 1}, "below all the values"),
    ],
)
def test_a_bad_part_is_refused(data, settings, message):
    with pytest.raises(cpjax.InputError, match=message):
        cpjax.fit("segments", data, **settings)


SMALL = st.lists(st.sampled_from([0, 0, 0, 1, 2, 3, 50, 10**9]), min_size=1, max_size=60)


@given(SMALL, st.sampled_from(["counts", "trials", "events", "fleet", "lifetimes", "measurements"]))
def test_any_small_record_gets_finite_settings(values, kind):
    x, times = np.array(values, float), np.cumsum(values) + 1.0
    data = {
        "counts": lambda: cpjax.Counts(x),
        "trials": lambda: cpjax.Counts(x, trials=x + x[::-1]),
        "events": lambda: cpjax.Events(times),
        "fleet": lambda: cpjax.Fleet([cpjax.Events(times[i::3], times[-1] + i) for i in range(3)]),
        "lifetimes": lambda: cpjax.Lifetimes(x + 1, np.arange(len(x)) % 3 > 0),
        "measurements": lambda: cpjax.Measurements([*x, 4, 5]),
    }[kind]()
    text = repr(chosen(data))
    assert "nan" not in text
    assert "inf" not in text
