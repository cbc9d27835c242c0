"""The failures to come under the hidden Markov model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from cpjax.data.times import Floats
from cpjax.predictive.failures import Interval, StepwisePredictive, draw_index


@dataclass(frozen=True)
class MarkovPredictive(StepwisePredictive):
    rates: Floats
    transitions: Floats
    p_now: Floats

    def hazards(self, waits: Floats) -> tuple[Floats, Floats]:
        """Those of a mixture over the present state."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.p_now)[:, None] - self.rates[:, None] * waits[:, None]
        total: Any = logsumexp(logs, axis=2)
        return np.sum(np.exp(logs - total[..., None]) * self.rates[:, None], axis=2), -total

    def intervals(self, generator: Generator) -> Iterator[Interval]:
        rows, weights = np.arange(len(self.rates)), self.p_now
        while True:
            state = draw_index(generator, weights)
            yield Interval.until_failure(generator, self.rates[rows, state])
            weights = self.transitions[rows, state]
