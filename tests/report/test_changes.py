"""Changes by their place, the weight of the prior, and probabilities that stay probabilities."""

import numpy as np
import pytest

from cpjax import Events, Lifetimes
from cpjax.plots.panels import draw_panels
from cpjax.report.base import Layer, Panel
from cpjax.report.changes import prior_sensitivity
from cpjax.report.lifetimes import change_age_panel
from cpjax.report.locations import locate_changes

WINDOW, NUM_DRAWS = Events([], end=100), 4000


def draws_of(*modes):
    """Each mode is (mean, sd, which draws have it)."""
    generator = np.random.default_rng(0)
    columns = [np.where(has, generator.normal(m, sd, NUM_DRAWS), np.nan) for m, sd, has in modes]
    return np.sort(np.column_stack(columns))


def test_rival_places_are_kept_apart_whatever_their_number_in_a_draw():
    share = np.arange(NUM_DRAWS) / NUM_DRAWS
    times = draws_of(
        (20, 1, share < 0.6), (50, 1, share >= 0.6), (80, 2, True), (5, 1, share < 0.1)
    )
    found, elsewhere = locate_changes(WINDOW, times)
    assert [x.probability for x in found] == pytest.approx([0.6, 0.4, 1.0], abs=0.002)
    assert [np.median(x.times) for x in found] == pytest.approx([20, 50, 80], abs=0.15)
    assert elsewhere == pytest.approx(0.1, abs=0.002)


def test_a_diffuse_change_is_one_change_with_its_whole_interval():
    times = draws_of((50, 10, True))
    (found,), _ = locate_changes(WINDOW, times)
    assert found.probability > 0.99
    assert np.std(found.times) == pytest.approx(np.std(times), rel=0.02)


def test_a_change_that_alters_nothing_is_not_listed():
    found, elsewhere = locate_changes(WINDOW, np.tile([30.0, 30.0, 100.0, np.nan], (50, 1)))
    assert ([x.probability for x in found], elsewhere) == ([1.0], 0)
    assert locate_changes(WINDOW, np.empty((50, 0))) == ([], 0)


def test_other_priors_follow_from_the_bayes_factor():
    found = prior_sensitivity(0.75, 0.25, 10_000).results["prior_sensitivity"]
    expected = {"sceptical": 0.5, "even": 0.9, "eager": 81 / 82, "bayes_factor": 9, "is_bound": 0}
    assert found == pytest.approx(expected)
    assert prior_sensitivity(1.0, 1.0, 10_000).answer == []


def test_draws_that_all_agree_give_only_a_bound():
    report = prior_sensitivity(1.0, 0.5, 300)
    assert report.results["prior_sensitivity"]["bayes_factor"] == pytest.approx(99)
    assert "over 0.917 if sceptical" in report.answer[0]


def test_two_changes_in_one_bin_are_a_probability_of_one():
    panel = change_age_panel(Lifetimes([50, 100]), "", np.tile([40.0, 40.001, np.nan], (4, 9, 1)))
    assert (max(panel.layers[0].y), sum(panel.layers[0].y)) == (1, 1)


def test_a_log_axis_ignores_a_vanishing_tail_and_a_legend_covers_nothing():
    x, y = list(np.arange(100.0)), [1e-174, *np.linspace(1, 40, 99)]
    layers = [Layer("band", x, [1e-200] * 100, y, "interval"), Layer("line", x, y, label="median")]
    figure = draw_panels("", [Panel("", "", "", layers, log_y=True)], None, in_pyplot=False)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert 1e-3 < axes.get_ylim()[0] < 1 < 40 < axes.get_ylim()[1] < 100
    assert not axes.get_legend().get_window_extent().overlaps(axes.bbox)
