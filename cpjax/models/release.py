"""When to stop testing: reliability if released now, and the test time of least expected cost."""

from typing import Any, NamedTuple

import numpy as np

from cpjax.data import Events
from cpjax.errors import InputError
from cpjax.models.future import Future, most_failures
from cpjax.models.report import Layer, Panel, quantiles, show_interval, show_number
from cpjax.models.settings import Check, Settings, non_negative, positive

RELEASE_CHECKS: dict[str, Check] = {
    "mission": positive,
    "test_cost": positive,
    "fix_cost": non_negative,
    "field_cost": positive,
}

_LONGEST_TEST = 3  # times the test so far
_REPEATS = 4


class Release(NamedTuple):
    """What goes into a report."""

    lines: list[str]
    results: dict[str, Any]
    panels: list[Panel]


def release_defaults(given: Settings) -> Settings:
    """No question is asked unless there is a mission, and none about cost without the costs."""
    if asked := (given.keys() & RELEASE_CHECKS) - {"mission"}:
        for needed in ("mission", "test_cost", "field_cost"):
            if needed not in given:
                raise InputError(
                    f"{min(asked)} needs mission, test_cost and field_cost: set {needed}."
                )
    return dict.fromkeys(RELEASE_CHECKS) | ({"fix_cost": 0.0} if asked else {})


def release(data: Events, settings: Settings, future: Future) -> Release:
    """The answers that the settings ask for."""
    if (mission := settings["mission"]) is None:
        return Release([], {}, [])
    each = np.exp(-future.hazards(np.array([mission]))[1][:, 0])
    results: dict[str, Any] = {"reliability": {"mean": float(each.mean())} | quantiles(each)}
    lines = [
        "",
        f"If released now, a mission of {mission:g} passes with no failure with probability "
        f"{each.mean():.3g};",
        f"  the reliability is {show_interval(quantiles(each))}.",
    ]
    if settings["test_cost"] is None:
        return Release(lines, {"release": results}, [])

    further = _LONGEST_TEST * data.duration * np.linspace(0, 1, 201) ** 2
    waits, place = np.unique(np.append(further, further + mission), return_inverse=True)
    generator = np.random.default_rng(0)
    most = most_failures(len(data), data.duration, waits[-1])
    runs = np.concatenate([future.expected_counts(generator, waits, most) for _ in range(_REPEATS)])
    if runaway := np.mean(np.isinf(runs[:, -1])):
        lines.append(
            f"In {runaway:.2%} of simulations the failures multiply without bound, so the expected "
            "cost of testing on has no useful minimum."
        )
        return Release(lines, {"release": results | {"further_test_time": None}}, [])
    in_test, in_all = np.split(runs.mean(axis=0)[place], 2)
    costs = (
        settings["test_cost"] * further
        + settings["fix_cost"] * in_test
        + settings["field_cost"] * (in_all - in_test)
    )
    best = int(np.argmin(costs))
    results |= {
        "further_test_time": float(further[best]),
        "expected_cost": float(costs[best]),
        "expected_cost_now": float(costs[0]),
    }
    if best == 0:
        lines.append(f"Release now: its expected cost, {show_number(costs[0])}, is the least.")
    else:
        at_least = "at least " * (best == len(costs) - 1)
        lines.append(
            f"Test for {at_least}{show_number(further[best])} more: that saves "
            f"{show_number(costs[0] - costs[best])} of the expected cost, {show_number(costs[0])}."
        )
    shown = further <= max(3 * further[best], data.duration / 2)
    layers = [
        Layer("line", further[shown].tolist(), costs[shown].tolist()),
        Layer("marks", [float(further[best])], label="least"),
    ]
    panel = Panel("When to stop testing", "further test time", "expected cost", layers, "number")
    return Release(lines, {"release": results}, [panel])
