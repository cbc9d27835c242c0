"""What all three models of lifetimes share: awkward data, files, curves and burn-in."""

import json

import numpy as np
import pytest
from scipy import special, stats

import cpjax
from cpjax import InputError, Lifetimes
from cpjax.checks import check
from cpjax.cli import main
from cpjax.data.nonparametric import kaplan_meier, rising_z_score
from cpjax.numerics.statistics import hpd
from tests.support import assert_counts, exhaustive

pytestmark = pytest.mark.usefixtures("plain_models")

SPARSE = {
    "one in five": Lifetimes([3, 10], [1, 0], count=[1, 4]),
    "none": Lifetimes([10], [0], count=[5]),
    "ties": Lifetimes([5, 10, 10], [1, 1, 0], count=[12, 9, 20]),
}


@pytest.mark.parametrize("name", ["hazard", exhaustive("two-stage"), exhaustive("segments")])
@pytest.mark.parametrize("case", SPARSE)
def test_sparse_data_give_a_finite_wide_answer_with_a_note(name, case, tmp_path):
    fit = cpjax.fit(name, SPARSE[case], draws=300, mission=2, reliability_target=0.9)
    assert "the prior dominates" in " ".join(fit.warnings)
    assert all(np.isfinite([row["q2.5"], row["q97.5"]]).all() for row in fit.summary.values())
    reliability = fit.to_dict()["burn_in"]["reliability_without"]
    assert 1 - reliability["q2.5"] > 2 * (1 - reliability["q97.5"])
    fit.save(tmp_path / "fit.nc")
    loaded = cpjax.Fit.load(tmp_path / "fit.nc")
    assert (loaded.to_dict(), str(loaded)) == (fit.to_dict(), str(fit))
    assert len(loaded.plot(tmp_path / "fit.png").axes) == 4


def test_hours_and_days_give_the_same_change_time():
    hours = cpjax.load("insulation")
    first, second = (cpjax.fit("hazard", Lifetimes(hours.times / unit)) for unit in (1, 32))
    assert first.converged
    np.testing.assert_allclose(first.posterior["change_time"], 32 * second.posterior["change_time"])
    has_change = first.posterior["has_change"] == 1
    is_early = has_change & (first.posterior["change_time"] <= 100)
    assert first.probability_of_change(0, 100) == is_early.mean()
    assert first.to_dict()["p_change"] == pytest.approx(has_change.mean())
    assert first.summary["late_rate"]["mean"] == pytest.approx(
        first.posterior["late_rate"][has_change].mean()
    )


@pytest.mark.slow
def test_a_file_of_counts_is_fitted_with_its_burn_in(tmp_path, capsys):
    """Of a million units, 1% a unit of time fail until age 10, and 0.1% after."""
    ages = np.arange(0.25, 40.1, 0.25)
    left = np.round(1e6 * np.exp(-0.01 * np.minimum(ages, 10) - 0.001 * np.maximum(ages - 10, 0)))
    rows = [
        f"{age},1,{count:.0f}" for age, count in zip(ages, -np.diff(left, prepend=1e6), strict=True)
    ]
    (path := tmp_path / "units.csv").write_text(
        "\n".join(["Hours,event,count", *rows, f"40,0,{left[-1]:.0f}"])
    )
    options = "--set mission=5 --set burn_in=7 --set reliability_target=0.98 --json"
    assert main(["fit", "hazard", str(path), *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["converged"], result["data"]["censored"]) == (True, left[-1])
    assert result["summary"]["change_time"]["q50"] == pytest.approx(10, abs=0.01)
    assert result["burn_in"]["reliability"]["q50"] == pytest.approx(np.exp(-0.032), abs=5e-4)
    # 0.01 (10 - b) + 0.001 (b - 5) = -log 0.98, to within the grid's step of 1.1%.
    assert result["burn_in"]["shortest"]["q50"] == pytest.approx(8.311, rel=0.015)


def test_kaplan_meier_agrees_with_scipy_and_allows_for_late_entry():
    data = Lifetimes([1, 2, 2, 3, 5, 6], [1, 1, 0, 0, 1, 0], count=[2, 1, 3, 1, 2, 1])
    times, failed = (np.repeat(x, data.count.astype(int)) for x in (data.times, data.event))
    ages, survival = kaplan_meier(data)
    np.testing.assert_allclose(
        survival, stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).sf.evaluate(ages)
    )
    late = Lifetimes([1, 3, 4, 4], [1, 1, 0, 0], entry=[0, 0, 1, 2])
    np.testing.assert_allclose(kaplan_meier(late)[1], [1 / 2, 1 / 3])


def test_the_hpd_interval_of_an_exponential_starts_at_0():
    interval = hpd(stats.expon.ppf(np.linspace(0, 1, 100_000, endpoint=False)))
    assert list(interval.values()) == pytest.approx([0, -np.log(0.05)], abs=1e-3)


STEPS = Lifetimes(
    [0.4, 0.6, 1, 3, 5.6, 6],
    [1, 1, 1, 0, 1, 0],
    count=[3, 2, 4, 2, 1, 8],
    entry=[0, 0, 0, 0.5, 2, 0],
)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["tuned", "published", "quadrature"])
def test_hazard_steps_match_brute_force(method):
    width = 0.01
    ages = np.append(np.arange(width / 2, 6, width), [0, 6])[:, None]
    failures = (STEPS.times <= ages) @ (STEPS.count * STEPS.event)
    exposure = (np.minimum(ages, STEPS.times) - np.minimum(ages, STEPS.entry)) @ STEPS.count
    length, count, time = (np.maximum(x - x[:, None], 0) for x in (ages[:, 0], failures, exposure))
    segment = length * special.poch(1.5, count) * 4**1.5 / (4 + time) ** (1.5 + count)
    first, middle, last = segment[-2, :-2], segment[:-2, :-2], segment[:-2, -1]
    evidence = np.array(
        [
            segment[-2, -1] / 6,
            6 * first @ last * width / 6**3,
            120 * first @ middle @ last * width**2 / 6**5,
        ]
    )
    settings = {"time_scale": 1, "rate_prior": (1.5, 4), "mean_changes": 1, "max_changes": 2}
    if method == "quadrature":
        np.testing.assert_allclose(
            cpjax.quadrature("segments", STEPS, **settings).log_evidence_by_count,
            np.log(evidence),
            atol=2e-3,
        )
        return
    fit = cpjax.fit(
        "segments", STEPS, kernel=method, chains=64, draws=1000, thin=20, warmup=2000, **settings
    )
    assert_counts(
        fit.posterior["num_changes"],
        evidence * [1, 1, 0.5] / (evidence @ [1, 1, 0.5]),
        precision=0.005,
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [exhaustive("tuned"), "published"])
def test_hazard_steps_pass_the_check(kernel):
    result = check("segments", kernel, larger=kernel == "published", data_kind="lifetimes")
    assert result.passed, result


def test_simulated_lifetimes_follow_their_hazard():
    priors = {"early_prior": (400, 100), "late_prior": (400, 800), "no_change_probability": 0}
    data, truth = cpjax.simulate("hazard", end=10, units=3000, change_range=(2, 3), **priors)
    early = np.minimum(data.times, truth["change_time"])
    spent = truth["early_rate"] * early + truth["late_rate"] * (data.times - early)
    last = spent.max()
    assert stats.kstest(spent[data.event], stats.truncexpon(last).cdf).pvalue > 0.001
    assert stats.binomtest(data.num_censored, 3000, np.exp(-last)).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("hazard", {"change_range": (5, 2)}, "the lower first"),
        ("hazard", {"change_range": (300, 400)}, "before the greatest age"),
        ("hazard", {"burn_in": 3}, "needs a mission"),
        ("hazard", {"baseline": "settling", "thresholds": 2}, "one threshold"),
        ("hazard", {"baseline": "weibull", "early_family": "power_law"}, "baseline=general"),
        ("segments", {"cycles": "week"}, "is for counts"),
        ("dynamic", {}, "fits events"),
    ],
)
def test_bad_settings_are_refused_by_name(name, settings, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit(name, cpjax.load("insulation"), **settings)


def test_the_papers_vague_prior_gets_a_warning_when_a_stage_can_be_empty():
    insulation = cpjax.load("insulation")
    assert cpjax.fit("hazard", insulation, prior="published").warnings == []
    fit = cpjax.fit("hazard", insulation, prior="published", change_range=(18.5, 300))
    assert "shape far below 1" in " ".join(fit.warnings)
    assert fit.to_dict()["p_no_change"] > 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Lifetimes(np.arange(80, 92)), "rises with age"),
        (Lifetimes([24, 168, 1000], [1, 1, 0], count=[500, 100, 10_000]), "inspections"),
        (Lifetimes(500 + 2.0 ** np.arange(12), entry=[500] * 12), "before age 500"),
    ],
)
def test_data_that_would_mislead_get_a_warning(data, message):
    assert message in " ".join(cpjax.fit("hazard", data).warnings)


def test_the_score_for_a_rising_hazard_is_standard_normal_without_one():
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        entry = rng.uniform(0, 1, 200)
        times = entry + rng.exponential(2, 200)
        scores.append(rising_z_score(Lifetimes(np.minimum(times, 2), times < 2, entry=entry)))
    assert stats.kstest(scores, "norm").pvalue > 0.001
