"""The segments model on awkward data and settings, through the public interface."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax import Events, InputError, Intensity
from cpjax.models.segments.published import jump_probabilities
from tests.support import MAX_ERRORS, segments_target

pytestmark = pytest.mark.usefixtures("plain_models")


def simulate_steps(seed, boundaries, counts):
    rng = np.random.default_rng(seed)
    spans = zip(boundaries[:-1], boundaries[1:], counts, strict=True)
    times = [rng.uniform(start, stop, count) for start, stop, count in spans]
    return Events(np.sort(np.concatenate(times)), boundaries[-1])


def test_the_default_prior_ignores_the_time_unit():
    hours = simulate_steps(0, [0, 500, 1000], [60, 15])
    scales = (1, 3600, 1 / 8766)
    fits = [
        cpjax.fit("segments", Events(hours.times * scale, hours.end * scale)) for scale in scales
    ]
    first = fits[0].to_dict()
    assert first["change_sizes"][0]["p_increase"] < 0.05
    for scale, fit in zip(scales[1:], fits[1:], strict=True):
        for name, shift in (("num_changes", 0), ("log_intensity[0]", np.log(scale))):
            row, base = fit.summary[name], first["summary"][name]
            error = np.sqrt(2) * row["mcse"]
            assert abs(row["mean"] + shift - base["mean"]) < MAX_ERRORS * error < row["sd"] / 10
        share = fit.probability_of_change(450 * scale, 550 * scale)
        error = np.sqrt(2 * share * (1 - share) / fit.summary["num_changes"]["ess"])
        assert abs(share - fits[0].probability_of_change(450, 550)) < MAX_ERRORS * error < 0.03


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "settings", [{}, {"count_prior": "geometric"}, {"max_changes": 1}, {"min_length": 1500}]
)
def test_the_default_prior_gives_even_odds_to_no_change(settings):
    p_changes = np.exp(segments_target(cpjax.load("aircraft"), **settings).changes.log_p_changes)
    assert (p_changes[0], p_changes.sum()) == pytest.approx((0.5, 1))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("mean", "constant"), [(4, 0.5), (3, 0.514286)])
def test_the_published_move_probabilities(mean, constant):
    jumps = jump_probabilities(
        segments_target(cpjax.load("aircraft"), prior="published", mean_changes=mean)
    )
    k = np.arange(11)
    np.testing.assert_allclose(
        jumps.birth, constant * np.minimum(1, mean / (k + 1)) * (k < 10), rtol=1e-5
    )
    np.testing.assert_allclose(jumps.death, constant * np.minimum(1, k / mean), rtol=1e-5)


@pytest.mark.parametrize(
    ("events", "says"),
    [
        (Events([], end=10), "mostly from the prior"),
        (Events([3], end=10), "mostly from the prior"),
        (Events([3]), "mostly from the prior"),
        (Events([0, 1, 4, 5, 7, 9], end=10), "marks the origin"),
        (Events([1, 2, 2, 6, 8, 10, 10]), "2 tied"),
        (Events([1, 2, 2, 2, 6, 8], end=10), "min_length"),
        (Events([1e-9, 2e-9, 1, 2, 3, 1e6]), "segments"),
        (Events(1.7e9 + np.arange(1, 30), start=1.7e9), "from 1700000000"),
    ],
)
def test_awkward_series_get_a_finite_answer(events, says):
    fit = cpjax.fit("segments", events)
    assert says in " ".join(str(fit).split())
    assert fit.converged
    assert "null" not in json.dumps(
        [fit.to_dict()[key] for key in ("summary", "segments", "change_sizes")]
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("times", "settings", "is_improper"),
    [
        # The power law diverges once (m - 3) log t reaches the shape prior's rate, 0.3.
        ([5] * 4, {}, True),
        ([5] * 3, {}, False),
        ([1.3] * 4, {}, False),
        ([1.4] * 4, {}, True),
        ([5] * 4, {"max_changes": 1}, False),
        ([5] * 4, {"min_length": 0.1}, False),
        ([5] * 9, {"time_scale": 10}, False),
        # At the end of the window, m - 2 takes the place of m - 3, and one change is enough.
        ([10] * 3, {"max_changes": 1}, True),
        ([10] * 2, {}, False),
        ([10] * 9, {"num_changes": 0}, False),
        ([0.4] * 4, {"intensity": "cox_lewis"}, True),
        ([0.2] * 4, {"intensity": "cox_lewis"}, False),
        ([5] * 9, {"intensity": "musa_okumoto"}, False),
        ([5] * 9, {"intensity": "constant"}, False),
    ],
)
def test_ties_are_refused_exactly_when_the_posterior_is_improper(times, settings, is_improper):
    events = Events([0.1, *times], end=10)
    if is_improper:
        with pytest.raises(InputError, match=r"improper.*minimum segment length.*min_length="):
            cpjax.fit("segments", events, prior="published", **settings)
    else:
        assert segments_target(events, prior="published", **settings).events.num_events == len(
            events
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_change": 2}, "Unknown setting 'mean_change'. Did you mean 'mean_changes'"),
        ({"intensity": "weibull"}, "Unknown intensity 'weibull'"),
        ({"prior": "vague"}, "Unknown prior 'vague'"),
        ({"kernel": "fast"}, "Unknown kernel 'fast'"),
        ({"count_prior": "flat"}, "Unknown count_prior 'flat'"),
        ({"mean_changes": -1}, "mean_changes must be a positive number"),
        ({"time_scale": np.nan}, "time_scale must be a positive number"),
        ({"max_changes": 2.5}, "max_changes must be a whole number"),
        ({"rate_prior": (1, 0)}, "rate_prior must be two positive numbers"),
        ({"shape_prior": 1}, "shape_prior must be two positive numbers"),
        ({"num_changes": 3, "max_changes": 2}, "num_changes cannot be more"),
        ({"num_changes": 3, "min_length": 2000}, "min_length=2000 is too long"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"chains": 10**5, "draws": 10**6}, "Lower chains or draws"),
        ({"intensity": Intensity("odd", lambda t, b: b * t, lambda t, b: t)}, "odd: its integral"),
        (
            {
                "intensity": Intensity(
                    "odd", lambda t, b: -jnp.log(t + b), lambda t, b: jnp.log(t + b)
                )
            },
            "must be 0 at time 0",
        ),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("segments", cpjax.load("aircraft"), **options)


@pytest.mark.parametrize("data", [[1, 2, 3], "coal"])
def test_other_kinds_of_data_are_refused(data):
    with pytest.raises(InputError, match="fits events"):
        cpjax.fit("segments", data)


@pytest.mark.exhaustive
def test_a_posterior_that_presses_on_the_cap_gets_a_warning(coal_fit):
    bursts = simulate_steps(1, np.arange(25.0), [18, 0] * 12)
    fit = cpjax.fit("segments", bursts, mean_changes=30, draws=200)
    assert any("reaches max_changes" in warning for warning in fit.warnings)
    assert coal_fit.warnings == []


@pytest.mark.exhaustive
def test_fifty_lengths_compile_a_handful_of_programs():
    compiled, rng = [], np.random.default_rng(0)

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for length in range(5, 305, 6):
            events = Events(np.sort(rng.uniform(0, length, length)))
            cpjax.fit(
                "segments",
                events,
                intensity="constant",
                max_changes=3,
                chains=8,
                draws=50,
                warmup=10,
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    # Two padded sizes of six programs each, and the diagnostics.
    assert 0 < len(compiled) <= 13


@pytest.mark.exhaustive
def test_a_long_series_converges_on_its_changes():
    boundaries = [0, 150, 300, 500, 620, 850, 1000]
    fit = cpjax.fit("segments", simulate_steps(0, boundaries, [1500, 3000, 1400, 1800, 6900, 1500]))
    assert fit.converged
    found = [time["q50"] for time in fit.to_dict()["change_times"]]
    assert found == pytest.approx(boundaries[1:-1], abs=3)
