"""What the likelihoods whose level may have a slope within a segment have in common.

Their parameters are chosen to suit the sampler. A fit stores others in their place, which a reader
can use: the level at the middle of each segment, and its slope per unit of the data's time.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.kernels.partition import Partition
from cpjax.partition.likelihood import SegmentLikelihood, Values
from cpjax.partition.series import Segment
from cpjax.partition.target import PROBES, PartitionTarget
from cpjax.settings import Setting, Settings, probability

DEFAULT_P_TREND = 0.25
"""The prior probability of a trend in a segment. A lower one would take more trends for steps."""

P_TREND = Setting(probability, "The prior probability that a segment has a trend", default=0.0)


def has_trend(settings: Settings) -> bool:
    """Return whether a segment may have a trend, as it may if `p_trend` is traced."""
    return isinstance(settings["p_trend"], Array) or settings["p_trend"] > 0


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendLikelihood(SegmentLikelihood):
    """A segment likelihood whose stored quantities are derived from its parameters.

    Attributes
    ----------
    stored
        The names of those quantities. One that is called `slope` is per unit of time.
    derive
        `(params, segment, time) -> {name: scalar}`, their values at a time within a segment.
    """

    stored: tuple[str, ...]
    derive: Callable[[Values, Segment, Array], Values]


class TrendTarget(PartitionTarget):
    """A `PartitionTarget` that stores what its `TrendLikelihood` derives."""

    likelihood: TrendLikelihood = dataclasses.field(metadata={"static": True})  # pyright: ignore

    @property
    def segment_names(self) -> list[str]:
        return list(self.likelihood.stored)

    @property
    def probe_names(self) -> list[str]:
        return [f"{name}_at" for name in self.segment_names if name != "slope"]

    def _derive(self, position: Partition[Any], time: Array | None) -> Values:
        """Return each segment's quantities at a time, or at its own middle."""

        def of_segment(params: Values, segment: Segment) -> Values:
            at = (segment.start + segment.stop) / 2 if time is None else time
            return self.likelihood.derive(self.values(params | position.shared), segment, at)

        return self.map_segments(of_segment, position)

    def observe_segments(self, position: Partition[Any]) -> Values:
        own = self._derive(position, None)
        return {
            name: own[name] / (self.time_scale if name == "slope" else 1)
            for name in self.segment_names
        }

    def observe_probes(self, position: Partition[Any]) -> dict[str, Array]:
        def at(time: Array) -> Values:
            index = jnp.sum(self.changes.snap(position.boundaries[1:-1]) < time)
            return {f"{name}_at": x[index] for name, x in self._derive(position, time).items()}

        values = jax.vmap(at)(jnp.array(PROBES) * self.end)
        return {name: values[name] for name in self.probe_names}

    def stored_dims(self) -> dict[str, tuple[str, ...]]:
        return super().stored_dims() | dict.fromkeys(self.segment_names, ("segment",))
