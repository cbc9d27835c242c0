import pytest

from cpjax import Events, InputError
from cpjax.bench import compare, comparison
from cpjax.kernels import random_walk, sequence
from tests import toys
from tests.toys import POLYNOMIAL, jumps, walk

DATA = Events([1.0])


def too_wide(target, _prepared, _tuning):
    """Its terms have the right means in each dimension, but not the right spread."""
    flat = random_walk(
        lambda at: target.logdensity(at) / 2, 1.0, part=toys.terms, where=toys.is_used
    )
    return sequence(jumps(target), flat)


def stuck(target, _prepared, _tuning):
    return walk(target)


@pytest.mark.slow
def test_a_ratio_is_given_only_for_kernels_that_converge_and_agree():
    kernels = [stuck, "plain", toys.jump_and_walk, too_wide]
    result = compare(POLYNOMIAL, DATA, kernels, draws=2000, thin=3)
    rows = result.to_dict()["kernels"]
    assert list(rows) == ["stuck", "plain", "plain (3)", "too_wide"]
    assert [row["agrees"] for row in rows.values()] == [None, True, True, False]
    assert [row["ratio"] is None for row in rows.values()] == [True, False, False, True]
    assert "variance" in rows["too_wide"]["worst"]
    assert rows["plain"]["chains_per_second"] * rows["plain"]["seconds"] == pytest.approx(32 * 7)
    assert "stuck did not converge" in str(result)
    with pytest.raises(InputError, match="throughput=True"):
        result.plot()


def test_throughput_is_plotted_under_the_kernels_own_name(monkeypatch, tmp_path):
    monkeypatch.setattr(comparison, "CHAIN_COUNTS", (1, 8))
    monkeypatch.setattr(comparison, "_SECONDS_PER_POINT", 0.01)
    (path := tmp_path / "$a^{b$.py").write_text("from tests.toys import jump_and_walk as own")
    result = compare(POLYNOMIAL, DATA, f"{path}:own", seconds=0.05, throughput=True)
    axes = result.plot(tmp_path / "throughput.png").axes[0]
    assert list(axes.lines[0].get_ydata()) == list(result.throughput[f"{path}:own"].values())
    assert axes.get_legend().get_texts()[0].get_text().strip() == f"{path}:own"


def test_a_kernel_that_raises_is_named_and_costs_no_other_row():
    def broken(*_):
        raise ZeroDivisionError("no step size")

    result = compare(POLYNOMIAL, DATA, ["plain", broken], draws=20)
    assert result.failures == {"broken": "ZeroDivisionError: no step size"}
    assert f"down to {result.measurements['plain'].ess:.0f}" in " ".join(str(result).split())
    assert "FAILED" in str(result)
