"""How the time grows with chains, cores and data."""

import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import cpjax
from benchmarks.harness import Row, in_new_process, peak_gigabytes
from benchmarks.problems import make_target
from cpjax.bench.measure import STEPS_PER_CHAIN
from cpjax.bench.series import FIVE_CHANGES, five_changes
from cpjax.data import power_law_series
from cpjax.models import MODELS
from cpjax.numerics.devices import available_cores
from cpjax.sampling.runner import sample

CHAINS = (1, 16, 128, 1024, 4096)
EVENTS = (1000, 10_000, 100_000, 1_000_000)
STEP_SIZES = {
    "hmm": (1000, 10_000, 100_000),
    "self-exciting": (100, 1000),
    "self-exciting, finite mean": (100, 1000, 10_000),
    "hierarchical": (200, 2000),
    "dynamic": (200, 2000),
    "spike-slab": (200, 2000),
}
_VARIANTS = {"self-exciting, finite mean": ("self-exciting", {"intensity": "exponential"})}

_TUNING = {"local_every": 0, "sweeps": 1}


def _chains_per_second(chains: int, steps: int, at: float = 0.0) -> float:
    """The tuned kernel on coal, after its table, at fixed tuning, and no sooner than `at`."""
    target = make_target("segments", "coal")
    tuned = MODELS["segments"].kernels["tuned"]
    plan: dict[str, Any] = {"chains": chains, "warmup": 0, "draws": 1, "tuning": _TUNING}
    sample(target, tuned, **plan)
    time.sleep(max(at - time.time(), 0))
    seconds = sample(target, tuned, thin=steps, **plan).drawing_seconds
    return chains * steps / STEPS_PER_CHAIN / seconds


def _all_chains() -> list[Row]:
    return [
        {"chains": chains, "chains/s": _chains_per_second(chains, 1_000_000 // max(chains, 32))}
        for chains in CHAINS
    ]


def chains() -> Iterator[Row]:
    yield from in_new_process(_all_chains)


def _round_of_cores() -> dict[str, float]:
    plan, began = (_chains_per_second, 1024, 3000), time.time()
    one = in_new_process(*plan, cores=[0])
    together = time.time() + 1.2 * (time.time() - began)
    with ThreadPoolExecutor(2) as pool:
        apart = sum(pool.map(lambda core: in_new_process(*plan, together, cores=[core]), (0, 1)))
    return {
        "one core": one,
        "two cores": in_new_process(*plan, cores=[0, 1]),
        "two processes": apart,
    }


def cores() -> Iterator[Row]:
    """The medians of three rounds. A process on each core shows what the machine can gain."""
    if available_cores() < 2 or not hasattr(os, "sched_setaffinity"):
        yield {"run": "needs two cores, and a way to choose them"}
        return
    rounds = [_round_of_cores() for _ in range(3)]
    rates = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    for name, rate in rates.items():
        yield {"run": name, "chains/s": rate, "ratio": rate / rates["one core"]}


def _long_fit(size: int) -> Row:
    events, began = five_changes(size), time.perf_counter()
    fit = cpjax.fit("segments", events, likelihood="poisson", intensity="power_law")
    seconds = time.perf_counter() - began
    found = fit.to_dict()["change_times"]
    places = np.array([each["q50"] for each in found])
    return {
        "events": size,
        "seconds": seconds,
        "without compiling": seconds - fit.seconds["compile"],
        "peak GB": peak_gigabytes(),
        "converged": fit.converged,
        "changes": len(found),
        "largest miss": float(np.abs(places - FIVE_CHANGES).max())
        if len(found) == len(FIVE_CHANGES)
        else None,
    }


def events() -> Iterator[Row]:
    """A whole default fit of `segments`."""
    return (in_new_process(_long_fit, size) for size in EVENTS)


def _steps(name: str) -> list[Row]:
    rows: list[Row] = []
    model, settings = _VARIANTS.get(name, (name, {}))
    builder = MODELS[model].builders(settings)["tuned"]
    for size in STEP_SIZES[name]:
        target = make_target(model, power_law_series([0.7] * size), **settings)
        steps = max(20_000 // size, 4)
        run = sample(target, builder, chains=8, warmup=4, draws=1, thin=steps)
        cost = 1000 * run.drawing_seconds / steps
        growth = cost / rows[-1]["ms per step"] if rows else None
        rows.append({"model": name, "failures": size, "ms per step": cost, "growth": growth})
    return rows


def _hazard() -> list[Row]:
    truth: dict[str, Any] = {
        "early_prior": (400, 100),
        "late_prior": (400, 400),
        "change_range": (9, 11),
    }
    rows = []
    for size in (10_000, 100_000):
        data, _ = cpjax.simulate("hazard", end=100, units=size, no_change_probability=0, **truth)
        cpjax.fit("hazard", data)
        began = time.perf_counter()
        converged = cpjax.fit("hazard", data, seed=1).converged
        seconds = time.perf_counter() - began
        rows.append(
            {
                "lifetimes": size,
                "seconds": seconds,
                "peak GB": peak_gigabytes(),
                "converged": converged,
            }
        )
    return rows


def steps(only: str = "") -> Iterator[Row]:
    """One step of 8 chains of a tuned kernel, on a simulated series."""
    for name in STEP_SIZES:
        yield from in_new_process(_steps, name) if only in name else ()


def lifetimes() -> Iterator[Row]:
    """A whole default fit of `hazard`, once it is compiled."""
    yield from in_new_process(_hazard)
