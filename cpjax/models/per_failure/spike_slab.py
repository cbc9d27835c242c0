"""A shape that changes at some failures, and all but stands still at the rest (section 4)."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from cpjax.data import Events
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.kernels import (
    Kernel,
    KernelBuilder,
    adapt_step_sizes,
    gibbs,
    interleave,
    repeat,
    sequence,
)
from cpjax.kernels.base import Tuning
from cpjax.models.base import Draws
from cpjax.models.future import Chosen
from cpjax.models.per_failure import findings
from cpjax.models.per_failure.indicator_moves import block_move, bridge_sites, mirror_move
from cpjax.models.per_failure.indicators import SpikeSlabTarget
from cpjax.models.per_failure.model import SHARED_CHECKS, ShapeModel
from cpjax.models.per_failure.moves import (
    conjugate_draws,
    glide,
    one_at_a_time,
    shape_walk,
    sweeps_per_step,
)
from cpjax.models.per_failure.target import ShapeTarget
from cpjax.models.priors import BetaPrior
from cpjax.models.report import Report
from cpjax.models.settings import Settings, beta_pair, fraction, real

_BLOCK_MOVES = 16
_RARELY = 32


def _indicator_draws(target: SpikeSlabTarget) -> Kernel:
    indicators = gibbs(target.redraw_indicators, "indicators")
    if target.change_prior is None:
        return indicators
    return sequence(gibbs(target.redraw_probability, "probability"), indicators)


def _published(target: SpikeSlabTarget, _prepared: None, tuning: Tuning) -> Kernel:
    shapes = shape_walk(target, tuning["shape"])
    return sequence(conjugate_draws(target), _indicator_draws(target), shapes)


def _tuned(target: SpikeSlabTarget, _prepared: None, tuning: Tuning) -> Kernel:
    is_short = sweeps_per_step(target) == 1
    others = conjugate_draws(target), _indicator_draws(target), bridge_sites(target)
    sweep = sequence(glide(target, tuning["glide"], 6 if is_short else 8), *others)
    far = sequence(repeat(block_move(target), _BLOCK_MOVES), mirror_move(target))
    # A short series has no long blocks, and modes lie far apart only where the clock is below 1.
    every = jnp.where(is_short & (target.end >= 2), _RARELY, 1)
    return repeat(interleave(sweep, far, every), sweeps_per_step(target))


published = one_at_a_time(_published, warmup=30_000, thin=200)
tuned = KernelBuilder(
    _tuned,
    tuning={"glide": 0.2},
    adapt=adapt_step_sizes({"glide": 0.8}),
    chains=16,
    warmup=400,
    thin=2,
)


class SpikeSlab(ShapeModel):
    """The probability that each failure is a change point."""

    name = "spike-slab"
    kernels = {"tuned": tuned, "published": published}
    checks = SHARED_CHECKS | {
        "start_mean": real,
        "change_probability": fraction,
        "change_prior": beta_pair,
        "spike_ratio": fraction,
    }

    def own_defaults(self, num_knots: int, prior: str, given: Settings) -> Settings:
        if "change_probability" in given and "change_prior" in given:
            raise InputError("Give change_probability or change_prior, not both.")
        is_published, size = prior == "published", max(num_knots, 1)
        is_fixed = "change_probability" in given or (is_published and "change_prior" not in given)
        return {
            "variance_prior": (3.0, 2.0),
            "start_mean": 0.0,
            "change_probability": 0.5 if is_fixed else None,
            "change_prior": None if is_fixed else (1.0, float(size)),
            # Over a long series, spikes of the paper's size would add up to a change.
            "spike_ratio": 0.001 if is_published else min(0.001, 0.02 / size),
        }

    def make_target(self, settings: Settings, **shared: Any) -> ShapeTarget:
        pair = settings["change_prior"]
        return SpikeSlabTarget(
            start_mean=settings["start_mean"],
            spike_ratio=settings["spike_ratio"],
            change_probability=settings["change_probability"],
            change_prior=pair and BetaPrior.of(*pair),
            **shared,
        )

    def design(self, given: Settings) -> ShapeTarget:
        # A wide spike lets the published kernel alter its indicators within a short check.
        chance = {} if "change_probability" in given else {"change_prior": (2.0, 3.0)}
        return super().design({"spike_ratio": 0.02, "variance_prior": (3.0, 0.8)} | chance | given)

    def report(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        return findings.spike_slab(data, settings, draws)

    def next_log_shapes(
        self, settings: Settings, chosen: Chosen, generator: Generator
    ) -> Iterator[Floats]:
        log_shape = np.log(chosen["shape"][:, -1])
        chance = chosen.get("change_probability", settings["change_probability"])
        while True:
            share = np.where(generator.random(len(log_shape)) < chance, 1, settings["spike_ratio"])
            log_shape = generator.normal(log_shape, np.sqrt(share * chosen["variance"]))
            yield log_shape
