"""The problems with known answers, and how samplers are scored on them."""

import json
import math

import numpy as np
import pytest

import cpjax
from benchmarks import answers
from cpjax import InputError
from cpjax.bench import SUITE, Score, Scores, run_suite, score_draws
from cpjax.cli import main
from cpjax.kernels import gibbs
from tests.references import PARTITION
from tests.support import assert_mean, by_tier

HARD = [name for name, problem in SUITE.items() if problem.grade == "hard"]


@pytest.mark.parametrize("name", by_tier(SUITE, slow=["aircraft", "hazard", "faults", *HARD]))
def test_a_default_fit_matches_the_known_answers(name):
    problem = SUITE[name]
    fit = cpjax.fit(problem.model, problem.data(), **problem.settings)
    assert fit.converged, fit.verdict
    for answer in problem.answers:
        assert_mean(answer.holds(fit.posterior), answer.probability, precision=0.01)


@pytest.mark.parametrize("name", ["coal-constant", "pass-rates", "lifetimes", "measurements"])
def test_the_stored_answers_are_those_of_todays_data_and_priors(name):
    for found, stored in zip(answers.answers(name, 2), SUITE[name].answers, strict=True):
        assert found == pytest.approx(list(stored), abs=1e-4)


def test_coal_is_the_posterior_of_the_reference():
    problem, case = SUITE["coal"], PARTITION["coal_power_law_years"]
    np.testing.assert_allclose(problem.data().times, case.events.times)
    assert problem.data().end == case.events.end


def test_the_time_to_reach_an_error_is_that_of_its_last_crossing():
    score = Score("coal", "own", (1, 4, 16, 64), (0.005, 0.02, 0.005, 0.004))
    times = [score.seconds_to_reach(error) for error in (0.05, 0.01, 0.001)]
    assert times == [1, pytest.approx(8), math.inf]


def test_independent_draws_reach_an_error_when_theory_says_and_biased_ones_never(tmp_path):
    p_changes = PARTITION["coal_power_law_years"].p_changes
    counts = np.random.default_rng(0).choice(11, (200, 4, 2048), p=p_changes / p_changes.sum())
    runs = [{"num_changes": run} for run in counts]
    exact = score_draws("coal", runs, cpu_seconds=9, start_seconds=1, sampler="$exact")
    # A probability of 1/2 needs 2,500 draws. The mean square of 200 errors is known to 10%.
    assert exact.seconds_to_reach(0.01) - 1 == pytest.approx(8 * 2500 / 8192, rel=0.4)
    biased = score_draws("coal", {"num_changes": np.minimum(counts[0], 2)}, cpu_seconds=1)
    scores = Scores([exact, biased])
    assert "not reached" in str(scores)
    assert json.loads(json.dumps(scores.to_dict()))["scores"][1]["seconds_to_reach"] is None
    assert len(scores.plot(tmp_path / "errors.png").axes) == 1


@pytest.mark.parametrize(
    ("problem", "draws", "message"),
    [
        ("cole", {}, "Did you mean 'coal'"),
        ("coal", {"count": np.ones((2, 3))}, "need 'num_changes'"),
        ("coal", {"num_changes": np.ones(3)}, r"axes \(chain, draw\)"),
        ("coal", [{"num_changes": np.ones((2, n))} for n in (3, 4)], "same number of draws"),
    ],
)
def test_draws_of_the_wrong_form_are_refused(problem, draws, message):
    with pytest.raises(InputError, match=message):
        score_draws(problem, draws, cpu_seconds=1)


@pytest.mark.slow
def test_a_right_kernel_reaches_the_error_and_an_idle_or_broken_one_is_named():
    def idle(*_):
        return gibbs(lambda _key, position: position)

    def broken(target, *_):
        return target.no_such_thing

    scores = run_suite(["tuned", idle, broken], "faults", error=0.03, seconds=2, runs=2)
    assert [score.seconds_to_reach(0.03) < math.inf for score in scores.scores] == [
        True,
        False,
        False,
    ]
    assert "broken failed on faults: AttributeError" in str(scores)


@pytest.mark.exhaustive
def test_a_model_that_tidies_its_draws_is_scored_on_the_few_that_are_stored():
    (score,) = run_suite("tuned", "spike-slab", error=0.05, runs=1).scores
    assert not score.failure
    assert score.errors[-1] < 0.05


def test_the_command_scores_the_problems_of_one_model(tmp_path, capsys):
    assert main(f"bench jelinski-moranda --suite --error 0.03 --out {tmp_path}".split()) == 0
    assert "faults" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "suite.json").read_text())["scores"]) == 1
    assert (tmp_path / "suite.png").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("bench", "Give MODEL"),
        ("bench hmm --suite", "No such problem is for hmm"),
        ("bench segments coal --suite", "its own data"),
        ("bench --suite --problem cole", "Unknown problem"),
        ("bench --suite --error 0", "error must be"),
    ],
)
def test_a_bad_command_is_explained(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
