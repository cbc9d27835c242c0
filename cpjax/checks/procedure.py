"""The entry points of the checks, which run the tests in order from the cheapest."""

import time
from dataclasses import replace
from typing import Any

import jax

from cpjax.checks.adaptation import adapted_tunings
from cpjax.checks.attribution import suspects
from cpjax.checks.calibration import Calibration, rank_truth, with_retests
from cpjax.checks.joint import chunk_lengths, density_names, joint_tests
from cpjax.checks.posterior import posterior_test
from cpjax.checks.reach import dispersed_test
from cpjax.checks.replicates import Replicates
from cpjax.checks.verdict import Check, faults_of
from cpjax.data import Data
from cpjax.errors import InputError
from cpjax.kernels.base import KernelBuilder
from cpjax.models import Model, get_model
from cpjax.numerics.compiler import Compiler
from cpjax.sampling.json_values import plain
from cpjax.sampling.specification import FitSpec, KernelChoice, get_kernel
from cpjax.settings import Settings, flag, one_of, random_seed, whole_number

# The p-values rest on a normal approximation, which would not hold with fewer replicates than these
# of the small and of the larger problem.
_MIN_REPLICATES, _MIN_LARGER = 400, 128
# A replicate of the larger problem, or a calibration run, is taken to cost this many replicates of
# the small problem. Their numbers are divided accordingly.
_LARGER_COST, _CALIBRATION_COST = 8, 20
# The default and the minimum number of calibration runs in a check. They put about 50 and 10 runs
# in each bin of a histogram, and the chi-squared test needs several.
_CALIBRATION_RUNS, _MIN_CALIBRATION_RUNS = 500, 100

# Each test simulates its problems from a random stream of its own. A retest takes the next stream,
# so those that follow _JOINT and _CALIBRATION are left free.
_JOINT, _WARM_UP, _DISPERSED, _ATTRIBUTION, _CALIBRATION, _STREAMS_PER_DESIGN = 0, 4, 5, 6, 7, 16


def check(
    model: str | Model,
    kernel: KernelChoice = None,
    *,
    seed: int = 0,
    replicates: int | None = None,
    steps: int | None = None,
    calibration: bool = False,
    data_kind: str | None = None,
    larger: bool = True,
    data: Data | None = None,
    prior: str = "default",
    **settings: Any,
) -> Check:
    """Test whether a kernel samples its model's posterior.

    The joint-distribution test (see `JointTest`) runs on small problems simulated from the model,
    at the builder's initial tuning and at the tuning after warm-up. It then runs on larger
    problems. At each size, chains must also reach the posterior from dispersed starts. A test whose
    result is in doubt is repeated on new replicates, so that a correct kernel fails less than once
    in 10,000 checks.

    At its default size, a check takes from about 20 seconds to several minutes.

    Parameters
    ----------
    model
        A model's name, ``"file.py:name"`` for one of your own, or a `Model`.
    kernel
        The name of one of the model's kernels, ``"file.py:name"``, or a kernel builder. None means
        the model's default.
    seed
        The seed of all simulations and chains.
    replicates
        The number of small problems, at least 400. None takes it from the builder's ``check_size``.
        More can expose a subtler fault.
    steps
        The number of kernel steps on each problem. None takes it from ``check_size``.
    calibration
        Whether to run simulation-based calibration too, as in `calibrate`.
    data_kind
        The kind of data to simulate, such as "counts", for a model that takes several. None means
        the kind of `data` if they are given, and otherwise the model's first.
    larger
        Whether to test on the larger problems too, which take about half of the time.
    data
        Data on whose posterior to compare the kernel with a reference (see `PosteriorTest`). None
        leaves that test out.
    prior
        The prior for `data`: "default" or "published", as in `cpjax.fit`.
    **settings
        The model's settings, which override those of its test problems. With `data`, settings that
        are real numbers are in the unit of the data, and apply to that posterior alone.

    Returns
    -------
    Check
        The verdict, and the result of each test. Print it for a report.

    Raises
    ------
    InputError
        If an argument or a setting is invalid, if `prior` is given without `data`, or if the prior
        almost always simulates too much data for the test problems.

    Examples
    --------
    A quick check of a model's default kernel:

    >>> from cpjax.checks import check
    >>> result = check("moranda", replicates=400, larger=False)
    >>> result.verdict
    'passed'

    References
    ----------
    Geweke (2004) for the joint-distribution test, and Gandy and Scott (2020) for the retests.
    """
    model, began, compiler = get_model(model), time.perf_counter(), Compiler()
    seed = random_seed("seed", seed)
    calibration, larger = flag("calibration", calibration), flag("larger", larger)
    with jax.enable_x64(True):
        given, spec = model.check_settings(settings), None
        name, builder = get_kernel(model, kernel, given)
        count, chains, length = _sizes(builder, replicates, steps)
        for_designs = given
        if data is not None:
            resolved = model.settings(data, prior, **given)
            spec = FitSpec.of(model, data, resolved, kernel)
            data_kind, for_designs = data_kind or data.kind, _structure(model, resolved, given)
        elif prior != "default":
            raise InputError("prior applies to given data. The simulated problems have their own.")
        kind = _kind(model, data_kind, for_designs)
        design = model.design_for(kind, for_designs)
        small = Replicates("small", design, builder, seed, count, chains, length, compiler)
        designs, description = [small], ""
        if larger and (found := model.larger_design(kind, for_designs)):
            design, description = found
            count = max(count // _LARGER_COST, _MIN_LARGER)
            designs.append(replace(small, name="larger", design=design, count=count, chains=1))

        (joint, *others), dispersed, at_fault = _on_simulations(designs)
        idle = list(model.idle_moves(for_designs))
        result = Check(
            *(model.name, name, plain(given), seed, joint, None, idle, {}),
            others=others,
            dispersed=dispersed,
            suspects=at_fault,
            larger_problem=description,
        )
        if calibration:
            runs = _CALIBRATION_RUNS if replicates is None else replicates // _CALIBRATION_COST
            runner = replace(small, count=max(runs, _MIN_CALIBRATION_RUNS), chains=1)
            result = replace(
                result, calibration=with_retests(runner, model.monitored, _CALIBRATION)
            )
        if spec is not None and result.verdict != "failed":
            result = replace(result, posterior=posterior_test(spec, seed))
    sample = time.perf_counter() - began - compiler.seconds
    return replace(result, seconds={"compile": compiler.seconds, "sample": sample})


def _on_simulations(designs: list[Replicates]) -> tuple[list[Any], list[Any], list[str]]:
    """Run the tests on simulated problems, up to the first fault.

    Returns the joint-distribution tests, the tests from dispersed starts, and the names of any
    moves that are suspected of the fault.
    """
    tests, dispersed = [], []
    for number, each in enumerate(designs):
        base = number * _STREAMS_PER_DESIGN
        tunings = {"first": [each.builder.first_tuning(each.design)]}
        if adapted := adapted_tunings(each, base + _WARM_UP):
            tunings = {"adapted": adapted} if number else tunings | {"adapted": adapted}
        tests += (own := joint_tests(each, tunings, base + _JOINT))
        if (last := own[-1]).has_failed:
            return tests, dispersed, suspects(each, tunings[last.tuning], last, base + _ATTRIBUTION)
        if any(faults_of(test) for test in own):
            break
        how = (tunings[last.tuning][0], chunk_lengths(each.steps), density_names(each))
        dispersed.append(dispersed_test(each, *how, base + _DISPERSED))
    return tests, dispersed, []


def _sizes(builder: KernelBuilder, replicates: int | None, steps: int | None) -> tuple[int, ...]:
    """Return the validated numbers of replicates, chains and steps, by default the builder's."""
    count, chains, length = builder.check_size
    return (
        whole_number(_MIN_REPLICATES, 10**6)(
            "replicates", count if replicates is None else replicates
        ),
        whole_number(1, 1024)("The chains of a check_size", chains),
        whole_number(1, 10**9)("steps", length if steps is None else steps),
    )


def _structure(model: Model, resolved: Settings, given: Settings) -> Settings:
    """Select the settings of a fit that carry over to simulated data.

    A real number may be in the unit of the given data, so it is dropped unless it changes which
    kernels apply. An integer is kept only if the user gave it. Other choices are kept.
    """
    return {
        name: value
        for name, value in resolved.items()
        if name != "prior"
        and value is not None
        and (
            not isinstance(value, float | tuple | list)
            or model.builders({name: value}) != model.builders({})
        )
        and (name in given or not isinstance(value, int) or isinstance(value, bool))
    }


def _kind(model: Model, data_kind: str | None, settings: Settings) -> str:
    kinds = model.data_kinds_for(settings)
    return one_of(*kinds)("data_kind", data_kind or kinds[0])


def calibrate(
    model: str | Model,
    kernel: KernelChoice = None,
    *,
    seed: int = 0,
    replicates: int = 500,
    data_kind: str | None = None,
    **settings: Any,
) -> Calibration:
    """Run simulation-based calibration of a kernel, on small problems simulated from its model.

    Each replicate runs one chain from a dispersed start, through as many steps as the builder's
    warm-up but without adaptation. It then ranks the true parameters among 19 thinned draws. The
    ranks are uniform if the chains sample the posterior, so the test also detects a correct kernel
    that mixes too slowly for its warm-up. Unlike `check`, this makes no retest.

    Parameters
    ----------
    model
        A model's name, ``"file.py:name"`` for one of your own, or a `Model`.
    kernel
        The name of one of the model's kernels, ``"file.py:name"``, or a kernel builder. None means
        the model's default.
    seed
        The seed of all simulations and chains.
    replicates
        The number of simulated data sets, at least 50.
    data_kind
        The kind of data to simulate, for a model that takes several. None means its first.
    **settings
        The model's settings, which override those of its test problem.

    Returns
    -------
    Calibration
        The rank histogram of each monitored quantity and log density, with its p-value.

    Examples
    --------
    >>> from cpjax.checks import calibrate
    >>> result = calibrate("moranda", replicates=50)
    >>> sorted(result.histograms)
    ['current_rate', 'log_likelihood', 'log_prior', 'rate', 'ratio']
    >>> result.has_failed
    False

    References
    ----------
    Talts et al. (2018).
    """
    model, count = get_model(model), whole_number(50, 10**6)("replicates", replicates)
    seed = random_seed("seed", seed)
    with jax.enable_x64(True):
        given = model.check_settings(settings)
        builder = get_kernel(model, kernel, given)[1]
        design = model.design_for(_kind(model, data_kind, given), given)
        runner = Replicates("small", design, builder, seed, count, 1, 0, Compiler())
        return rank_truth(runner, model.monitored, _CALIBRATION, count)
