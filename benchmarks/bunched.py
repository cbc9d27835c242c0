"""What the likelihoods for bunched failures cost: against `poisson`, and as the data grow."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import cpjax
from benchmarks.harness import Row, in_new_process

SIZES = (1000, 10_000, 100_000)
LIKELIHOODS = ("negative_binomial", "renewal", "hawkes")


def _coal(is_yearly: bool) -> cpjax.Events | cpjax.Counts:
    coal = cpjax.load("coal")
    return cpjax.Counts(np.histogram(coal.times, 112, (0, coal.end))[0]) if is_yearly else coal


def _named(likelihood: str) -> dict[str, Any]:
    return {
        "likelihood": likelihood,
        "intensity": "constant" if likelihood == "hawkes" else "power_law",
    }


def _first_and_later(is_yearly: bool, likelihood: str) -> tuple[float, float, int]:
    """The seconds of a first default fit, the median of three more, and how many converged."""
    data, seconds, converged = _coal(is_yearly), [], 0
    for seed in range(4):
        began = time.perf_counter()
        converged += cpjax.fit("segments", data, seed=seed, **_named(likelihood)).converged
        seconds.append(time.perf_counter() - began)
    return seconds[0], float(np.median(seconds[1:])), converged


def against_poisson() -> Iterator[Row]:
    """Whole default fits to coal, with compilation and without."""
    for is_yearly, others in ((False, LIKELIHOODS[1:]), (True, LIKELIHOODS[:1])):
        base = in_new_process(_first_and_later, is_yearly, "poisson")
        for name in ("poisson", *others):
            own = base if name == "poisson" else in_new_process(_first_and_later, is_yearly, name)
            yield {
                "coal": "yearly counts" if is_yearly else "dates",
                "likelihood": name,
                "first fit, s": own[0],
                "first / poisson": own[0] / base[0],
                "later fit, s": own[1],
                "later / poisson": own[1] / base[1],
                "converged": f"{own[2]} of 4",
            }


def long_series(likelihood: str, size: int) -> Any:
    """Data from that likelihood, whose rate halves once."""
    generator = np.random.default_rng(0)
    if likelihood == "negative_binomial":
        means = np.repeat([20, 10], size // 2) * generator.gamma(10, 0.1, size)
        return cpjax.Counts(generator.poisson(means))
    if likelihood == "renewal":
        totals = np.cumsum(generator.gamma(0.6, size=size))
        return cpjax.Events(np.interp(totals / totals[-1], [0, 2 / 3, 1], [0, 0.5, 1]), 1)
    born = [np.interp(generator.random(int(0.7 * size)), [0, 2 / 3, 1], [0, 0.5, 1])]
    while len(born[-1]):
        parents = np.repeat(born[-1], generator.poisson(0.3, len(born[-1])))
        born.append(parents + generator.exponential(0.3 / size, len(parents)))
    times = np.sort(np.concatenate(born))
    return cpjax.Events(times[times < 1], 1)


def _long_fit(likelihood: str, size: int) -> Row:
    data, began = long_series(likelihood, size), time.perf_counter()
    fit = cpjax.fit("segments", data, **_named(likelihood))
    seconds = time.perf_counter() - began
    return {
        "likelihood": likelihood,
        "size": size,
        "seconds": seconds,
        "without compiling": seconds - fit.seconds["compile"],
        "converged": fit.converged,
        "changes": fit.to_dict()["likeliest_count"],
    }


def growth(only: str = "") -> Iterator[Row]:
    """A whole default fit, with the factor by which its time grew from a tenth of the data."""
    for likelihood in (name for name in LIKELIHOODS if only in name):
        last = None
        for size in SIZES:
            row = in_new_process(_long_fit, likelihood, size)
            yield row | {"growth": last and row["without compiling"] / last}
            last = row["without compiling"]
