import csv
import shutil

import pytest

from benchmarks import segments as benchmark
from benchmarks.baselines.c_sampler import CSampler
from experiments import check_false_alarms, segments_examples
from tests.references import PARTITION
from tests.support import assert_counts


@pytest.mark.slow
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
@pytest.mark.parametrize("name", PARTITION)
def test_the_c_baseline_matches_the_references(name):
    run = CSampler(benchmark.make_target(name))(
        seed=0, chains=64, warmup=100_000, draws=1000, thin=400
    )
    assert_counts(run.draws["num_changes"].astype(int), PARTITION[name].p_changes, precision=0.01)


@pytest.mark.slow
def test_the_false_alarm_study(tmp_path, capsys):
    check_false_alarms.main(["--quick", "--out", str(tmp_path)])
    assert "uniformity" in capsys.readouterr().out
    with (tmp_path / "results.csv").open() as file:
        assert len({row["p"] for row in csv.DictReader(file)}) == 5
