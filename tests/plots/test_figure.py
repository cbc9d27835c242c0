import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.dates import ConciseDateFormatter


def test_the_figure_has_four_panels_and_shows_dates(coal_fit):
    figure = coal_fit.plot()
    plt.close(figure)
    formatters = [axes.xaxis.get_major_formatter() for axes in figure.axes]
    assert [isinstance(each, ConciseDateFormatter) for each in formatters] == [
        True,
        True,
        True,
        False,
    ]


def test_the_panels_agree_with_the_draws(coal_fit):
    count, intensity, places, _ = (panel.layers for panel in coal_fit.report.panels)
    band, _, observed = count
    assert band.y[-1] < observed.y[-1] == 191 < band.upper[-1]
    halfway = np.interp(40907 / 2, intensity[1].x, intensity[1].y)
    assert halfway == pytest.approx(
        365.25 * np.exp(coal_fit.summary["log_intensity[1]"]["q50"]), rel=0.02
    )
    peak = int(np.argmax(places[0].y))
    assert places[0].y[peak] == coal_fit.probability_of_change(*places[0].x[peak : peak + 2])


def test_text_stays_text(coal_fit, tmp_path):
    figure = dataclasses.replace(coal_fit, model=r"$\nonsense{$").plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert figure.get_suptitle().startswith(r"$\nonsense{$")
    assert not plt.get_fignums()
