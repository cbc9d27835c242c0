import csv
import json
import shutil

import pandas as pd
import pytest

from benchmarks import gpu
from benchmarks.__main__ import main as run_benchmarks
from benchmarks.baselines import detectors
from benchmarks.baselines.c_sampler import CSampler
from benchmarks.cases import CASES
from benchmarks.problems import reference_target, suite_target
from cpjax.bench import SUITE
from cpjax.models import MODELS
from cpjax.models.segments.settings import BUILT_IN
from experiments import (
    binary_segmentation_examples,
    calibration,
    check_false_alarms,
    check_power,
    detection_study,
    early_failure_study,
    forecast_study,
    growth_coverage,
    insulation_example,
    intrinsic_factors,
    kernel_race,
    per_failure_examples,
    point_mass,
    prior_sweep,
    segments_examples,
    software_comparison,
    software_examples,
)
from tests.references import PARTITION
from tests.support import SEGMENTS, assert_counts, assert_mean, by_tier


@pytest.mark.exhaustive
def test_the_papers_examples(tmp_path, capsys):
    segments_examples.main(["--quick", "--out", str(tmp_path)])
    assert "Table VIII" in capsys.readouterr().out
    with (tmp_path / "results.csv").open() as file:
        rows = {tuple(row[:3]): row[3] for row in csv.reader(file)}
    assert rows["aircraft", "printed", "0"] == "0.61"
    # An ESS of 20,000 gives a standard error of 0.0034.
    assert float(rows["aircraft", "tuned kernel", "0"]) == pytest.approx(0.6518, abs=0.015)
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", by_tier(PARTITION, slow=["coal_power_law_years"]))
def test_the_c_baseline_matches_the_references(name):
    run = CSampler(reference_target(name))(seed=0, chains=64, warmup=100_000, draws=1000, thin=400)
    assert_counts(run.draws["num_changes"].astype(int), PARTITION[name].p_changes, precision=0.01)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    "name", by_tier(["aircraft", "coal", "coal-constant", "10000-events"], slow=["coal-constant"])
)
def test_the_collapsed_baseline_matches_the_known_answers(name, float64):
    sampler = CSampler(suite_target(name), "collapsed")
    draws = sampler(seed=0, chains=32, warmup=200_000, draws=1000, thin=200).draws
    for answer in SUITE[name].answers:
        if answer.quantity == "num_changes":
            assert_mean(answer.holds(draws), answer.probability, precision=0.01)


@pytest.mark.exhaustive
def test_the_false_alarm_study(tmp_path, capsys):
    check_false_alarms.main(["--quick", "--out", str(tmp_path)])
    assert "uniformity" in capsys.readouterr().out
    with (tmp_path / "results.csv").open() as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == ["passed"] * 4


@pytest.mark.exhaustive
def test_the_study_of_planted_faults(tmp_path):
    check_power.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "results.csv")["verdict"].tolist() == ["inconclusive"]


@pytest.mark.exhaustive
def test_the_race_of_the_samplers(tmp_path):
    kernel_race.main(["--quick", "--out", str(tmp_path)])
    kernels = pd.read_csv(tmp_path / "results.csv")["kernel"].tolist()
    assert kernels == ["tuned", "published", "reversible", "lifted", "multiple_try"]
    # Runs this short have not converged, so their gains mean nothing yet.
    assert 0.01 < pd.read_csv(tmp_path / "gains.csv")["splits accepted"].item() < 0.5


@pytest.mark.exhaustive
def test_the_per_failure_examples_find_the_planted_change(tmp_path):
    per_failure_examples.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["table"] == "III"]
    assert [max(rows, key=lambda row: float(row[by]))["failure"] for by in ("ours", "printed")] == [
        "11"
    ] * 2
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.exhaustive
def test_the_binary_segmentation_examples(tmp_path):
    binary_segmentation_examples.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "results.csv").open() as file:
        whole = {
            row["source"]: row["bayes_factor"]
            for row in csv.DictReader(file)
            if row["window"] == "whole"
        }
    assert (whole["printed"], round(float(whole["ours"]))) == ("1072", 4135)


@pytest.mark.slow
def test_the_insulation_example_shows_both_tables(tmp_path):
    insulation_example.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "results.csv").open() as file:
        medians = [float(r["q50"]) for r in csv.DictReader(file) if r["quantity"] == "change_time"]
    # The median's Monte Carlo error is under 1 hour.
    assert medians == pytest.approx([55.34, 157.6], abs=4)


@pytest.mark.exhaustive
def test_the_early_failure_study(tmp_path):
    early_failure_study.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "results.csv").open() as file:
        estimates = [float(row["estimate"]) for row in csv.DictReader(file)]
    cox, ours = estimates[::2], estimates[1::2]
    assert [a < b for a, b in zip(cox, ours, strict=True)] == [True, True]


@pytest.mark.slow
def test_the_software_examples_show_both_tables(tmp_path):
    software_examples.main(["--quick", "--out", str(tmp_path)])
    with (tmp_path / "results.csv").open() as file:
        row = list(csv.DictReader(file))[24]
    assert (float(row["printed"]), float(row["p_high"])) == (
        0.6012,
        pytest.approx(0.6375, abs=0.013),
    )


@pytest.mark.exhaustive
def test_the_comparison_of_software_models(tmp_path):
    software_comparison.main(["--quick", "--last", "3", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "results.csv").set_index("model")
    assert table["converged"].all()
    assert table["log_evidence"].idxmax() == "nhpp-growth mean=exponential"
    # The last gaps are long, which suits a rate that falls geometrically.
    assert table["behind"].idxmin() == "moranda"


@pytest.mark.exhaustive
def test_a_wide_spike_is_far_from_the_point_mass(tmp_path):
    point_mass.main(["--quick", "--out", str(tmp_path)])
    wide, same = pd.read_csv(tmp_path / "sweep.csv")["largest_difference"]
    # An ESS of 2,000 gives each difference a standard error of at most 0.016.
    assert same < 0.07 < wide
    assert pd.read_csv(tmp_path / "bayes_factors.csv")["error"].item() < 0.1


def test_trained_bayes_factors_close_in_on_those_of_the_intrinsic_prior(tmp_path):
    intrinsic_factors.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "results.csv").query("factor == 'any'")
    distances = (table["mean"].abs() + table["sd"]).groupby(table["failures"]).max()
    assert distances[300] < 0.06 < distances[10]


@pytest.mark.exhaustive
def test_the_intervals_of_a_growth_curve_cover(tmp_path):
    growth_coverage.main(["--quick", "--out", str(tmp_path)])
    shares = pd.read_csv(tmp_path / "results.csv").set_index("data").iloc[0]
    # With 64 series, the standard error at 90% is 0.0375.
    assert shares.min() > 0.9 - 4 * 0.0375


@pytest.mark.exhaustive
def test_the_prior_sweep_shows_that_only_the_published_prior_depends_on_the_unit(tmp_path):
    prior_sweep.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "results.csv")
    default = table[table["prior"] == "default"]
    # An ESS of 2,000 gives a standard error of at most 0.011.
    assert (default["p_change"][:6] - default["p_change"][:6].mean()).abs().max() < 0.05
    assert default["p_change"][6:].is_monotonic_increasing
    assert (tmp_path / "priors.png").exists()


@pytest.mark.exhaustive
def test_the_detection_study(tmp_path):
    detection_study.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "results.csv").set_index(["model", "design"])
    assert table.shape[0] == 4 * (5 + len(detectors.installed()))
    for rival in ("ruptures", *detectors.installed()):
        assert table["alarms"][rival, "steady"] <= table["alarms"]["segments, constant", "steady"]
        assert table["alarms"][rival, "4-fold drop"] > 0.2
    assert table["alarms"]["segments", "steady"] < table["alarms"]["segments", "4-fold drop"]
    assert "failed" not in set(pd.read_csv(tmp_path / "cells" / "results.csv")["status"])
    assert (tmp_path / "detection.png").exists()
    (bunched,) = pd.read_csv(tmp_path / "bunched.csv").itertuples()
    assert (bunched.series, bunched.converged, bunched.alarms < 0.3) == (8, 1, True)
    assert pd.read_csv(tmp_path / "warnings.csv")[["times", "counts"]].mean().max() < 0.03


@pytest.mark.exhaustive
def test_the_calibration_study(tmp_path):
    calibration.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "results.csv")["p_value"].item() > 0.01
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.exhaustive
def test_forecasts_cover_and_the_check_seldom_flags_simulated_data(tmp_path):
    forecast_study.main(["--quick", "--out", str(tmp_path)])
    shares = pd.read_csv(tmp_path / "results.csv").set_index("quantity")["share"]
    # With 64 series, the standard error at 90% is 0.0375.
    assert shares[["covers.failures", "covers.time_to_next"]].min() > 0.9 - 4 * 0.0375
    assert shares["flagged"] < 0.1
    assert set(pd.read_csv(tmp_path / "cells" / "results.csv")["status"]) == {"ok"}


@pytest.mark.exhaustive
@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
def test_a_benchmark_checks_that_its_peer_agrees_before_it_gives_a_ratio(tmp_path):
    run_benchmarks(["peers", "--only", "hazard", "--cpu-seconds", "1", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "results.json").read_text())["peers"]
    assert [(row["sampler"], type(row["ratio"])) for row in rows] == [
        ("JAGS", float),
        ("cpjax, default", float),
        ("cpjax, many chains", float),
    ]
    assert (tmp_path / "benchmarks.png").exists()


@pytest.mark.slow
def test_the_gpu_benchmark_runs_with_or_without_one(tmp_path):
    run_benchmarks(["gpu", "--only", "faults", "--out", str(tmp_path)])
    (row,) = json.loads((tmp_path / "gpu.json").read_text())["rows"]
    assert (row["answers"], row["converged"], row["largest error"] < 0.02) == ("right", True, True)
    assert "| faults |" in (tmp_path / "gpu.md").read_text()


@pytest.mark.usefixtures("float64")
def test_the_gpu_benchmark_has_every_model_and_likelihood():
    assert {case.model for case in CASES.values()} == set(MODELS)
    likelihoods = {
        SEGMENTS.settings(case.data(), likelihood=case.settings.get("likelihood"))["likelihood"]
        for case in CASES.values()
        if case.model == "segments"
    }
    assert likelihoods == set(BUILT_IN.values())


def test_the_gpu_benchmark_names_a_wrong_answer():
    def found(p, mean):
        return gpu.Found(1, True, {"p": (p, 0.001), "rate": (mean, 0.1)}, {"p": 0.5}, 8, 1)

    assert not list(gpu.faults({"GPU": found(0.503, 2.0), "one core": found(0.5, 2.3)}))
    assert list(gpu.faults({"GPU": found(0.51, float("nan")), "one core": found(0.5, 2.0)})) == [
        "GPU: p is 0.5100, not 0.5000",
        "the mean of rate is nan and 2",
    ]
