"""From the tests of a kernel to one verdict."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal

import jax

from cpjax.checks.calibration import Calibration, rank_truth
from cpjax.checks.joint import JointTest, joint_test
from cpjax.models import Model, get_model
from cpjax.numerics.compiler import Compiler
from cpjax.report.text import show_table, wrap
from cpjax.sampling.json_values import plain, strict_json
from cpjax.sampling.specification import KernelChoice, get_kernel
from cpjax.settings import Settings, flag, one_of, random_seed, whole_number
from cpjax.target import Target

FALSE_ALARM_RATE = 0.01
"""The chance that one statistical test fails a correct kernel."""

REPLICATES, STEPS = 10_000, 50

_REPLICATES_PER_RUN = 20  # a whole run costs far more than a replicate of the joint test
_MIN_MOVEMENT = 0.01
_MIN_ACCEPTED = 0.1  # per replicate
_MAX_BROKEN = 1e-4  # rounding can spoil a round trip between extreme values
_MAX_NAN = 0.01

Verdict = Literal["passed", "failed", "inconclusive"]


@dataclass(frozen=True, repr=False)
class Check:
    """What `check` found. Print it to read the verdict."""

    model: str
    kernel: str
    settings: dict[str, Any]
    seed: int
    joint: JointTest
    calibration: Calibration | None
    idle_moves: list[str]
    seconds: dict[str, float]

    @property
    def verdict(self) -> Verdict:
        """The outcome, in a word."""
        return "failed" if any(self._faults()) else "inconclusive" if self.reasons else "passed"

    @property
    def passed(self) -> bool:
        """Whether the kernel was exercised, and showed no fault."""
        return self.verdict == "passed"

    @property
    def reasons(self) -> list[str]:
        """Why it did not pass."""
        return list(self._faults()) or list(self._doubts())

    @property
    def false_alarm_rate(self) -> float:
        """The chance that a correct kernel fails. With calibration, one that also mixes."""
        return FALSE_ALARM_RATE * (1 if self.calibration is None else 2)

    def _faults(self) -> Iterator[str]:
        joint = self.joint
        for move, counts in joint.acceptance.items():
            if counts["broken"] > _MAX_BROKEN * counts["proposed"]:
                yield (
                    f"The round trip of {move} is broken: in {counts['broken']:,} of "
                    f"{counts['proposed']:,} proposals, the reverse jump did not restore the "
                    "position (padding included) and the auxiliary values."
                )
        if joint.num_impossible:
            yield f"{joint.num_impossible:,} chains ended where the posterior has no density."
        if joint.p_value < FALSE_ALARM_RATE:
            z_score = joint.z_scores[joint.worst]
            yield (
                f"The kernel does not preserve the posterior: {joint.worst} drifted "
                f"{'up' if z_score > 0 else 'down'} by {abs(z_score):.1f} standard errors."
            )
        if self.calibration is not None and self.calibration.p_value < FALSE_ALARM_RATE:
            yield (
                f"Whole runs are not calibrated: the ranks of {self.calibration.worst} are uneven. "
                "The kernel is wrong, or needs a longer warm-up or better first tuning values."
            )

    def _doubts(self) -> Iterator[str]:
        joint = self.joint
        still = [name for name, movement in joint.movement.items() if movement < _MIN_MOVEMENT]
        if still or not joint.movement:
            names = ", ".join(still[:4]) + (", ..." if len(still) > 4 else "") or "Every quantity"
            yield (
                f"{names} hardly moved, so a fault could hide there. Add the moves that are "
                "missing, take larger steps, or take more (--steps)."
            )
        for move, counts in joint.acceptance.items():
            if counts["nan"] > _MAX_NAN * counts["proposed"]:
                yield (
                    f"{counts['nan']:,} of {counts['proposed']:,} {move} proposals had a NaN "
                    "ratio. A chain may be shut out of part of the posterior."
                )
            elif not counts["proposed"]:
                if move.removesuffix(" (hot)") not in self.idle_moves:
                    yield f"{move} was never proposed. Look at its chance or its weight."
            elif counts["accepted"] < _MIN_ACCEPTED * joint.replicates:
                yield (
                    f"{move} was accepted only {counts['accepted']:,} times in "
                    f"{counts['proposed']:,}, too seldom for a fault in it to show."
                )

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON values."""
        verdict = ("passed", "verdict", "reasons", "false_alarm_rate")
        result = {name: getattr(self, name) for name in verdict} | asdict(self)
        result["joint"]["worst"] = self.joint.worst
        if self.calibration is not None:
            result["calibration"]["p_value"] = self.calibration.p_value
        return strict_json(result)

    def __repr__(self) -> str:
        joint, calibration = self.joint, self.calibration
        lines = [
            f"{self.verdict.upper()}: the kernel {self.kernel} of {self.model}",
            *map(wrap, self.reasons),
            "",
            f"Joint distribution: p = {joint.p_value:.2g}, from {joint.replicates:,} replicates of "
            f"{joint.steps:,} steps. The largest drifts:",
        ]
        largest = sorted(joint.z_scores.items(), key=lambda item: -abs(item[1]))[:4]
        lines += show_table([[name, f"z = {z_score:+.1f}"] for name, z_score in largest])
        if calibration is not None:
            lines.append(
                f"Calibration: p = {calibration.p_value:.2g}, from {calibration.replicates:,} "
                f"runs. The least even ranks are those of {calibration.worst}."
            )
        rows = [["move", "proposed", "accepted", "NaN ratio", "broken round trip"]] + [
            [move, *(f"{counts[kind]:,}" for kind in ("proposed", "accepted", "nan", "broken"))]
            for move, counts in joint.acceptance.items()
        ]
        closing = (
            f"A correct kernel fails by chance with {self.false_alarm_rate:.0%} of seeds. Seed "
            "{seed}; compile {compile:.1f} s, sample {sample:.1f} s."
        ).format(seed=self.seed, **self.seconds)
        return "\n".join([*lines, "", *show_table(rows), "", closing])


def check(
    model: str | Model,
    kernel: KernelChoice = None,
    *,
    seed: int = 0,
    replicates: int | None = None,
    steps: int | None = None,
    calibration: bool = False,
    data_kind: str | None = None,
    **settings: Any,
) -> Check:
    """Test a kernel on problems simulated from its model's design.

    The joint-distribution test always runs, and counts the round trips of any generic jumps.

    Parameters
    ----------
    replicates, steps
        The number of problems (10,000), and of steps in each (50). More of either can expose a
        subtler fault.
    calibration
        Whether to run simulation-based calibration too, on a twentieth as many problems.
    data_kind
        The kind of data to simulate, for a model that takes several.
    settings
        The model's settings, which override those of its design.
    """
    model = get_model(model)
    name, builder = get_kernel(model, kernel)
    seed = random_seed("seed", seed)
    # With fewer, the normal approximation would not hold the false-alarm rate.
    replicates = whole_number(400, 10**6)(
        "replicates", REPLICATES if replicates is None else replicates
    )
    steps = whole_number(1, 10**9)("steps", STEPS if steps is None else steps)
    began, compiler, calibrated = time.perf_counter(), Compiler(), None
    design, settings = _test_problem(model, data_kind, settings)
    shared: dict[str, Any] = {"seed": seed, "compiler": compiler}
    joint = joint_test(design, builder, replicates=replicates, steps=steps, **shared)
    if flag("calibration", calibration):
        runs = max(replicates // _REPLICATES_PER_RUN, 100)
        calibrated = rank_truth(design, builder, model.monitored, replicates=runs, **shared)
    sample = time.perf_counter() - began - compiler.seconds
    seconds = {"compile": compiler.seconds, "sample": sample}
    idle = list(model.idle_moves(settings))
    return Check(model.name, name, plain(settings), seed, joint, calibrated, idle, seconds)


def calibrate(
    model: str | Model,
    kernel: KernelChoice = None,
    *,
    seed: int = 0,
    replicates: int = 500,
    data_kind: str | None = None,
    **settings: Any,
) -> Calibration:
    """Simulation-based calibration alone. The arguments are those of `check`."""
    model = get_model(model)
    return rank_truth(
        _test_problem(model, data_kind, settings)[0],
        get_kernel(model, kernel)[1],
        model.monitored,
        seed=random_seed("seed", seed),
        replicates=whole_number(50, 10**6)("replicates", replicates),
        compiler=Compiler(),
    )


def _test_problem(model: Model, data_kind: str | None, given: Settings) -> tuple[Target, Settings]:
    with jax.enable_x64(True):
        settings = model.check_settings(given)
        kinds = model.data_kinds_for(settings)
        kind = one_of(*kinds)("data_kind", data_kind or kinds[0])
        return model.design_for(kind, settings), settings
