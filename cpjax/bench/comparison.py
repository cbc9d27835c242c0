"""Time several kernels on one posterior, and test that they agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from cpjax.bench.measure import STEPS_PER_CHAIN, Measurement, Sampler, disagreement, measure
from cpjax.data import Data
from cpjax.data.times import show_count
from cpjax.errors import InputError, describe
from cpjax.files import PathLike
from cpjax.kernels.base import KernelBuilder
from cpjax.models import Model, get_model
from cpjax.numerics.devices import available_cores, available_devices
from cpjax.prototypes import blame
from cpjax.report.text import show_number, show_table, wrap
from cpjax.sampling.json_values import plain, strict_json
from cpjax.sampling.own_code import checked_target
from cpjax.sampling.runner import Run, sample
from cpjax.sampling.specification import KernelChoice, get_kernels, monitored
from cpjax.settings import positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHAIN_COUNTS = (1, 4, 16, 64, 256, 1024)

# The shortest run that counts as a measurement of throughput. A much shorter one would mostly time
# overheads, and a longer one is paid for at every number of chains.
_SECONDS_PER_POINT = 0.3
# A kernel that has not converged gets one more run, this many times as long. That gives a slow
# kernel a figure, without letting a stuck one hold up the comparison.
_RETRY_FACTOR = 3


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`: the speed of several kernels on one posterior.

    Print it for a table with a row for each kernel.

    Attributes
    ----------
    model
        The name of the model.
    data
        The data that define the posterior.
    settings
        All of the model's settings, as JSON values.
    machine
        A description of the hardware, such as "2 CPU cores".
    measurements
        The timed run of each kernel, by the kernel's name.
    throughput
        For each kernel and number of chains, the chains of 1,000 steps that it completes per
        second. It is empty unless `compare` was given ``throughput=True``.
    failures
        The error message of each kernel that raised an exception.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.bench import compare
    >>> result = compare("moranda", cpjax.load("ntds"), draws=1000)
    >>> result.reference, result.failures
    ('tuned', {})
    >>> result.versus_reference("tuned")["ratio"]
    1.0
    """

    model: str
    data: Data
    settings: dict[str, Any]
    machine: str
    measurements: dict[str, Measurement]
    throughput: dict[str, dict[int, float]]
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def reference(self) -> str | None:
        """The name of the first kernel that converged, or None. The others are compared with it."""
        return next((name for name, run in self.measurements.items() if run.converged), None)

    def versus_reference(self, kernel: str) -> dict[str, Any]:
        """Compare one kernel's posterior and efficiency with those of the `reference` kernel.

        Parameters
        ----------
        kernel
            A name in `measurements`.

        Returns
        -------
        dict
            "agrees" says whether every mean and variance is within Monte Carlo error of the
            reference's, in a test with a false alarm rate of 0.1%. "worst" names the moment that
            differs most, and "z_score" is that difference in standard errors. "ratio" is the
            kernel's ESS per CPU-second over the reference's, or None if they disagree. All four are
            None if the kernel did not converge.
        """
        own = self.measurements[kernel]
        if self.reference is None or not own.converged:
            return {"agrees": None, "worst": None, "z_score": None, "ratio": None}
        reference = self.measurements[self.reference]
        worst, z_score, agrees = disagreement(reference, own)
        ratio = own.rates["ess_per_cpu_second"] / reference.rates["ess_per_cpu_second"]
        return {
            "agrees": agrees,
            "worst": worst,
            "z_score": z_score,
            "ratio": ratio if agrees else None,
        }

    def to_dict(self) -> dict[str, Any]:
        """Convert the comparison to plain values, as ``cpjax bench --json`` prints them.

        Returns
        -------
        dict
            Strict JSON values. Under "kernels", each kernel has its times, rates and diagnostics,
            and the result of `versus_reference`.
        """
        kernels = {
            name: run.rates
            | {each: getattr(run, each) for each in _REPORTED}
            | self.versus_reference(name)
            | {"throughput": {str(n): rate for n, rate in self.throughput.get(name, {}).items()}}
            for name, run in self.measurements.items()
        }
        shared = {
            name: getattr(self, name)
            for name in ("model", "settings", "machine", "reference", "failures")
        }
        return strict_json(shared | {"data": self.data.describe(), "kernels": kernels})

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Plot each kernel's throughput against the number of chains.

        Parameters
        ----------
        path
            The image file to write. With None, the figure is opened in pyplot instead.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Raises
        ------
        InputError
            If `compare` was not given ``throughput=True``.
        """
        from cpjax.plots.workbench import plot_throughput  # Matplotlib is slow to import

        if not self.throughput:
            raise InputError("There is nothing to plot: pass throughput=True to compare.")
        return plot_throughput(f"{self.model} on {self.machine}", self.throughput, path)

    def __repr__(self) -> str:
        rows = [
            [
                "kernel",
                "chains",
                "warm-up",
                "thin",
                "compile s",
                "chains/s",
                "ESS/s",
                "ESS/CPU-s",
                "ratio",
                "posterior",
            ]
        ]
        notes = []
        for name, run in self.measurements.items():
            versus, rates = self.versus_reference(name), run.rates
            posterior = "reference" if name == self.reference else _AGREEMENT[versus["agrees"]]
            quality = (rates["ess_per_second"], rates["ess_per_cpu_second"], versus["ratio"])
            rows.append(
                [
                    name,
                    *(f"{run.plan[size]:,}" for size in _SIZES),
                    f"{run.compile_seconds:.1f}",
                    show_number(rates["chains_per_second"]),
                    *(show_number(x) if run.converged and x is not None else "-" for x in quality),
                    posterior,
                ]
            )
            if versus["agrees"] is False:
                notes.append(
                    f"{name} and {self.reference} differ in {versus['worst']} by "
                    f"{versus['z_score']:.1f} standard errors. Run `cpjax check` on both."
                )
            elif not run.converged:
                notes.append(
                    f"{name} did not converge: its R-hat is up to {run.r_hat:.3f}, and its ESS "
                    f"down to {run.ess:,.0f}. Raise --seconds or --warmup, or lower --chains."
                )
        for name, failure in self.failures.items():
            rows.append([name, *["-"] * (len(rows[0]) - 2), "FAILED"])
            notes.append(f"{name} failed: {failure}")
        if len({tuple(map(run.plan.get, _SIZES)) for run in self.measurements.values()}) > 1:
            notes.append(
                "Each kernel ran at its own default sizes, and those affect the ratio. To compare "
                "moves alone, give --chains, --warmup and --thin."
            )
        notes.append(
            f"Chains/s counts chains of {STEPS_PER_CHAIN:,} steps. ESS is the lowest bulk ESS of "
            "the monitored quantities. Times include tables and warm-up, but not compilation."
        )
        heading = f"{self.model}: {self.data}; on {self.machine}"
        return "\n".join([heading, "", *show_table(rows), "", *map(wrap, notes)])


_SIZES = ("chains", "warmup", "thin")
_REPORTED = (
    "compile_seconds",
    "seconds",
    "cpu_seconds",
    "ess",
    "r_hat",
    "converged",
    "plan",
    "summary",
)
_AGREEMENT = {True: "agrees", False: "DIFFERS", None: "not converged"}


def compare(
    model: str | Model,
    data: Data,
    kernels: Sequence[KernelChoice] | None = None,
    *,
    prior: str = "default",
    seed: int = 0,
    seconds: float = 10.0,
    throughput: bool = False,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    **settings: Any,
) -> Comparison:
    """Time several kernels on one posterior, and test that their draws agree.

    The main figure is the effective sample size (ESS) per CPU-second, where the ESS is the lowest
    bulk ESS among the monitored quantities. Times include any tables that a kernel prepares and its
    warm-up, but not compilation.

    Parameters
    ----------
    model
        A model's name, ``"file.py:name"`` for one of your own, or a `Model`.
    data
        The data that define the posterior.
    kernels
        The kernels to time, each a name, ``"file.py:name"`` or a kernel builder. None means all of
        the model's kernels that suit the settings.
    prior
        "default" or "published", as in `cpjax.fit`.
    seed
        The seed of the first kernel. Each later kernel takes the next integer.
    seconds
        The CPU time to aim for with each kernel, unless `draws` is given. A kernel that has not
        converged by then gets one more run, with three times the draws.
    throughput
        Whether also to measure the speed of stepping with 1 to 1,024 chains, for `Comparison.plot`.
    chains
        The number of chains. None means each kernel's own default.
    draws
        The draws to store from each chain. None chooses as many as fill `seconds`.
    warmup, thin
        The steps before the first draw, and the steps per draw. None means each kernel's own
        default.
    **settings
        The model's settings.

    Returns
    -------
    Comparison
        The measurements. Print it for a table. A kernel that raises an exception is listed in its
        `failures`, and the others are still timed.

    Raises
    ------
    InputError
        If an argument or a setting is invalid, or if every kernel raises an exception.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.bench import compare
    >>> result = compare("moranda", cpjax.load("ntds"), draws=1000)
    >>> run = result.measurements["tuned"]
    >>> run.converged, run.rates["ess_per_cpu_second"] > 0
    (True, True)
    """
    model, seconds = get_model(model), positive("seconds", seconds)
    if isinstance(kernels, str) or callable(kernels):
        kernels = [kernels]
    with jax.enable_x64(True):
        resolved = model.settings(data, prior, **settings)
        checked_target(model, data, resolved)
        target = model.target(data, resolved)
    builders = get_kernels(model, resolved, kernels)

    def unpadded(sampler: Sampler, **sizes: int) -> Run:
        run = sampler(**sizes)
        return run._replace(draws=dict(model.tidy(data, resolved, run.draws)))

    measurements, rates, failures = {}, {}, {}

    def time_kernel(number: int, name: str, builder: KernelBuilder) -> None:
        sampler = partial(
            sample, target, builder, keep=monitored(model, resolved, target), progress=False
        )
        given = {"chains": chains, "warmup": warmup, "thin": thin}
        sizes: dict[str, Any] = {
            key: getattr(builder, key) if n is None else n for key, n in given.items()
        }
        # Kernels that shared random numbers could agree more closely than their errors say.
        timed = partial(
            measure,
            partial(unpadded, sampler),
            cpu_seconds=seconds,
            seed=seed + number,
            without_moments=model.without_moments(data, resolved),
            **sizes,
        )
        run = timed(draws=draws)
        if draws is None and not run.converged:
            run = replace(
                timed(draws=_RETRY_FACTOR * run.plan["draws"]), compile_seconds=run.compile_seconds
            )
        measurements[name] = run
        if throughput:
            tuned = partial(sampler, tuning=run.tuning, warmup=0)
            rates[name] = {count: _chains_per_second(tuned, count) for count in CHAIN_COUNTS}

    for number, (name, builder) in enumerate(builders.items()):
        try:
            time_kernel(number, name, builder)
        except Exception as error:  # One broken kernel must not lose the others' results.
            failures[name] = blame(error) or describe(error)
            if len(failures) == len(builders):
                raise InputError(
                    " ".join(f"{n} failed: {why}" for n, why in failures.items())
                ) from error
    return Comparison(model.name, data, plain(resolved), _machine(), measurements, rates, failures)


def _chains_per_second(sampler: Any, chains: int) -> float:
    """Measure chains per second for the steps alone, lengthening the run until it can be timed."""
    steps = 8
    while True:
        seconds = sampler(chains=chains, draws=1, thin=steps).drawing_seconds
        if seconds >= _SECONDS_PER_POINT:
            return chains * steps / STEPS_PER_CHAIN / seconds
        # Aim past the minimum so that the next run is likely to be the last, but limit the growth,
        # since the time of a very short run is unreliable.
        steps *= min(math.ceil(1.5 * _SECONDS_PER_POINT / seconds), 100)


def _machine() -> str:
    devices = available_devices()
    if devices[0].platform == "cpu":
        return show_count(available_cores(), "CPU core")
    return f"{len(devices)} x {devices[0].device_kind}, whose time is counted as CPU time"
