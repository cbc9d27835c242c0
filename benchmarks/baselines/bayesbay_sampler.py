"""BayesBay's reversible jump on the power-law `segments`, called like `runner.sample`."""

import math
import random
import time
from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import gammaln

from cpjax.models.segments import SegmentsTarget
from cpjax.partition.target import PROBES
from cpjax.sampling.runner import Run

_LOG_SHAPES = (-40.0, 5.0)  # the published prior has under 1e-5 of its mass outside
_QUIET: dict[str, Any] = {
    "burnin_iterations": 10**12,  # so that it stores nothing itself
    "verbose": False,
    "begin_iteration": id,
    "end_iteration": id,
}


class BayesBay:
    """The same posterior, with the rates integrated out and drawn afterwards.

    BayesBay's Voronoi cells cannot express every partition, so each change is an element of a
    plain trans-dimensional space, with its time and the shape that follows it. Its own priors are
    uniform, and the likelihood carries the rest of ours.
    """

    def __init__(self, target: SegmentsTarget) -> None:
        self.times = np.asarray(target.events.times)[: int(target.events.num_events)]
        self.totals = np.asarray(target.events.totals)
        self.end = float(target.end)
        self.prior, self.log_scale = target.prior, math.log(target.time_scale)
        counts = np.arange(target.max_changes + 1)
        # Its elements are unordered, and each has a uniform density of its own.
        volume = math.log(self.end * (_LOG_SHAPES[1] - _LOG_SHAPES[0]))
        self.weights = (
            np.asarray(target.changes.log_count_weights) + counts * volume - gammaln(counts + 2)
        )

    def _segments(self, state: Any) -> tuple[Any, ...]:
        """The earliest element gives the first shape. Its time is uniform in that segment."""
        changes = state["changes"]
        order = np.argsort(changes["time"])
        edges = np.concatenate([[0.0], changes["time"][order[1:]], [self.end]])
        log_shape = changes["log_shape"][order]
        cuts = np.searchsorted(self.times, edges, "right")
        shape = np.exp(log_shape)
        counts = cuts[1:] - cuts[:-1]
        total = self.prior.rate.rate + edges[1:] ** shape - edges[:-1] ** shape
        return edges, log_shape, shape, cuts, counts, total

    def log_likelihood(self, state: Any) -> float:
        edges, log_shape, shape, cuts, counts, total = self._segments(state)
        of_rate, of_shape = self.prior.rate, self.prior.shape
        each = (
            np.log(edges[1:] - edges[:-1])
            + (counts + of_shape.shape) * log_shape
            + (shape - 1) * (self.totals[cuts[1:]] - self.totals[cuts[:-1]])
            - of_shape.rate * shape
            + gammaln(of_rate.shape + counts)
            - (of_rate.shape + counts) * np.log(total)
            + (of_rate.log_constant + of_shape.log_constant)
        )
        value = float(each.sum() + self.weights[len(counts) - 1] - math.log(edges[1]))
        return value if math.isfinite(value) else -1e300

    def _observe(self, generator: np.random.Generator, state: Any) -> list[float]:
        edges, log_shape, shape, _, counts, total = self._segments(state)
        log_rate = np.log(generator.gamma(self.prior.rate.shape + counts) / total + 1e-300)
        probes = np.array(PROBES) * self.end
        own = np.searchsorted(edges, probes) - 1
        logs = (log_rate + log_shape)[own] + (shape[own] - 1) * np.log(probes) - self.log_scale
        return [len(counts) - 1, *logs]

    def __call__(self, *, seed: int, chains: int, warmup: int, draws: int, thin: int) -> Run:
        bayesbay = import_module("bayesbay")  # its annotations refuse plain floats
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        uniform, space = bayesbay.prior.UniformPrior, bayesbay.parameterization.ParameterSpace
        changes = [
            uniform("time", 0, self.end, perturb_std=self.end / 30),
            uniform("log_shape", *_LOG_SHAPES, perturb_std=0.7),
        ]
        spaces = [space("changes", None, 1, len(self.weights), parameters=changes)]
        inversion = bayesbay.BayesianInversion(
            bayesbay.parameterization.Parameterization(spaces),
            bayesbay.likelihood.LogLikelihood(log_like_func=self.log_likelihood),
            n_chains=chains,
        )
        generator, rows = np.random.default_rng(seed), []
        wall, cpu = time.perf_counter(), time.process_time()
        with np.errstate(all="ignore"):
            for chain in inversion.chains:
                for steps in (warmup + thin, *[thin] * (draws - 1)):
                    chain.advance_chain(steps, **_QUIET)
                    rows.append(self._observe(generator, chain.current_state))
        spent = time.perf_counter() - wall, time.process_time() - cpu
        out = np.reshape(rows, (chains, draws, -1))
        stored = {"num_changes": out[..., 0], "log_intensity": out[..., 1:]}
        plan = {"seed": seed, "chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
        seconds, cpu_seconds = ({"compile": 0.0, "sample": own} for own in spent)
        return Run(stored, {}, {}, plan, seconds, cpu_seconds)
