"""The run that a user gets, on one core, against samplers in C and against optimisers."""

import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import cpjax
from benchmarks.baselines import detectors
from benchmarks.baselines.c_sampler import CSampler
from benchmarks.harness import Row, in_new_process
from benchmarks.problems import make_target
from cpjax.bench import compare, series
from cpjax.sampling.diagnostics import Summary, summarise

_ROUNDS = 7  # in which the two sides alternate, since a shared machine's speed drifts
_MAX_Z_SCORE = 4.0
_MAX_BLOCKS_EVENTS = 20_000  # Bayesian blocks takes time in proportion to their square

_CONSTANT: dict[str, Any] = {"intensity": "constant"}


class Rival(NamedTuple):
    """A sampler in C, with a run that suits it. Its warm-up is not timed."""

    name: str
    steps: int
    thin: int


class Case(NamedTuple):
    data: Callable[[], cpjax.Events]
    settings: dict[str, Any]
    rivals: tuple[Rival, ...]

    @property
    def named(self) -> dict[str, Any]:
        """The settings, with the model named so that a fit samples the rivals' posterior."""
        return {"likelihood": "poisson", "intensity": "power_law"} | self.settings


def _many(num_changes: int, *, has_room: bool = False) -> Case:
    """Threefold steps. With room for weak changes, the prior expects as many as there are."""
    data = partial(series.many_changes, 1000 * num_changes // 3, num_changes)
    prior = {
        "max_changes": 5 * num_changes // 4 + 24,
        "mean_changes": num_changes if has_room else None,
    }
    rival = Rival("collapsed", max(12_000_000, 40_000 * num_changes), 2 * num_changes)
    return Case(data, _CONSTANT | prior, (rival,))


_COAL, _LONG = partial(cpjax.load, "coal"), partial(series.five_changes, 10_000)
_COLLAPSED = (Rival("collapsed", 4_000_000, 10),)
_BOTH = (Rival("collapsed", 4_000_000, 30), Rival("published", 8_000_000, 100))

CASES = {
    "coal, constant": Case(_COAL, _CONSTANT, _COLLAPSED),
    "10,000 events, constant": Case(_LONG, _CONSTANT, _COLLAPSED),
    "coal, power law": Case(_COAL, {}, _BOTH),
    "coal, power law, published prior": Case(series.coal_in_years, {"prior": "published"}, _BOTH),
    "10,000 events, power law": Case(_LONG, {}, _BOTH),
}
MANY_CHANGES = {
    f"{count} changes{', room for more' * has_room}": _many(count, has_room=has_room)
    for has_room in (False, True)
    for count in (50, 200, 1000)
}


class Timed(NamedTuple):
    """The summary of one run, and its CPU time."""

    summary: Summary
    seconds: float
    converged: bool = True

    @property
    def rates(self) -> tuple[float, float]:
        """The ESS per CPU-second of the count, and the lowest over all that is monitored."""
        sizes = [row["ess"] for row in self.summary.values()]
        return self.summary["num_changes"]["ess"] / self.seconds, min(sizes) / self.seconds


def _in_c(target: Any, rival: Rival) -> Callable[[int], tuple[float, Timed]]:
    """The count's rate comes from a run that stores nothing else, which is C's best."""
    samplers = [CSampler(target, rival.name, count_only=flag) for flag in (True, False)]

    def run(sampler: CSampler, seed: int) -> Timed:
        # The first half is its warm-up, and so takes half of the time.
        draws = rival.steps // rival.thin
        found = sampler(seed=seed, chains=1, warmup=0, draws=2 * draws, thin=rival.thin)
        kept = {name: x[:, draws:] for name, x in found.draws.items() if x.size}
        return Timed(summarise(kept), found.cpu_seconds["sample"] / 2)

    return lambda seed: (run(samplers[0], seed).rates[0], run(samplers[1], seed))


def _z_score(ours: list[Timed], theirs: list[Timed]) -> float:
    """The largest difference in a mean over all rounds, in standard errors."""

    def pooled(runs: list[Timed], name: str) -> tuple[float, float]:
        means, errors = np.array(
            [[run.summary[name][key] for key in ("mean", "mcse")] for run in runs]
        ).T
        return means.mean(), max(np.mean(errors**2), means.var(ddof=1)) / len(runs)

    pairs = [(pooled(ours, name), pooled(theirs, name)) for name in theirs[0].summary]
    return max(abs(a[0] - b[0]) / np.sqrt(a[1] + b[1]) for a, b in pairs)


def _race(title: str, long_seconds: float | None = None) -> list[Row]:
    case = (CASES | MANY_CHANGES)[title]
    data = case.data()

    def ours(seed: int) -> Timed:
        if long_seconds:
            found = compare(
                "segments", data, "tuned", seed=seed, seconds=long_seconds, **case.settings
            )
            (run,) = found.measurements.values()
            return Timed(run.summary, run.cpu_seconds, run.converged)
        fit = cpjax.fit("segments", data, seed=seed, progress=False, **case.named)
        return Timed(fit.summary, fit.seconds["sample"], fit.converged)

    target = make_target("segments", data, **case.named)
    rivals = {
        rival.name: _in_c(target, rival) for rival in case.rivals[: 1 if long_seconds else None]
    }
    cpjax.fit("segments", data, **case.named)
    own, others = [], {name: [] for name in rivals}
    for seed in range(_ROUNDS if title in CASES and not long_seconds else 3):
        own.append(ours(seed))
        for name, run in rivals.items():
            others[name].append(run(seed))
    count, lowest = np.array([run.rates for run in own]).T
    rows = []
    for name, results in others.items():
        their_count, theirs = np.array([each[0] for each in results]), [each[1] for each in results]
        z_score = _z_score(own, theirs)
        rows.append(
            {
                "posterior": title,
                "seconds": statistics.median(run.seconds for run in own),
                "converged": f"{sum(run.converged for run in own)} of {len(own)}",
                "count ESS/s": float(np.median(count)),
                "lowest ESS/s": float(np.median(lowest)),
                "rival in C": name,
                "its count ESS/s": float(np.median(their_count)),
                "count ratio": float(np.median(count / their_count)),
                "lowest ratio": float(np.median(lowest / [run.rates[1] for run in theirs])),
                "agrees": "yes" if z_score < _MAX_Z_SCORE else f"no (z = {z_score:.1f})",
            }
        )
    return rows


def _races(titles: Any, only: str, *options: Any) -> Iterator[Row]:
    if not shutil.which("cc"):
        yield {"posterior": "needs a C compiler"}
        return
    for title in titles:
        yield from in_new_process(_race, title, *options, cores=[0]) if only in title else ()


def default(only: str = "") -> Iterator[Row]:
    """`cpjax.fit` at its default sizes."""
    return _races(CASES, only)


def long(cpu_seconds: float, only: str = "") -> Iterator[Row]:
    """The run of `cpjax bench`, which stores only the monitored quantities."""
    return _races(("coal, constant", "coal, power law"), only, cpu_seconds / 3)


def changes(only: str = "") -> Iterator[Row]:
    """`cpjax.fit` with the cap raised, on ever more changes."""
    return _races(MANY_CHANGES, only)


def _wall_times(title: str) -> Row:
    case = (CASES | MANY_CHANGES)[title]
    data = case.data()
    methods: dict[str, Callable[[], int]] = {
        "cpjax": lambda: cpjax.fit("segments", data, **case.named).to_dict()["likeliest_count"]
    }
    for name, detect in detectors.installed().items():
        if name == "fastcpd" or len(data) <= _MAX_BLOCKS_EVENTS:
            methods[name] = lambda detect=detect: len(detect(data, None))
    row: Row = {"data": title.removesuffix(", constant")}
    for name, method in methods.items():
        count, began = method(), time.perf_counter()
        method()
        row |= {f"{name}, s": time.perf_counter() - began, f"{name}, changes": count}
    return row


def optimisers() -> Iterator[Row]:
    """The wall time of a second call, with each one's default penalty or prior."""
    for title in ("coal, constant", "10,000 events, constant", "50 changes"):
        yield in_new_process(_wall_times, title, cores=[0])
