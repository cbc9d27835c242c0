"""The settings of `segments` that every likelihood has, and the choice of the likelihood."""

from functools import partial
from typing import Any

from cpjax.data.base import Data
from cpjax.data.counts import Counts
from cpjax.data.measurements import Measurements
from cpjax.errors import InputError, unknown
from cpjax.models.common import TIME_SCALE
from cpjax.models.segments.processes import POISSON, PROCESSES
from cpjax.numerics.edits import watch
from cpjax.partition.changes import EVEN_ODDS_MEAN, own_prior
from cpjax.partition.likelihood import SegmentLikelihood
from cpjax.partition.likelihoods import LIKELIHOODS
from cpjax.partition.own_prior import check_change_prior
from cpjax.prototypes import is_reference, load_reference
from cpjax.settings import (
    Condition,
    Context,
    Setting,
    flag,
    non_negative,
    one_of,
    positive,
    whole_number,
)

# A position has room for every change that the cap allows, so a mistaken cap would fill the memory.
MAX_CHANGES = 100_000

# Settings are passed to `cpjax.fit` as keywords, so a likelihood's cannot have these names.
_ARGUMENTS_OF_FIT = (
    "model",
    "data",
    "prior",
    "kernel",
    "seed",
    "chains",
    "draws",
    "warmup",
    "thin",
    "progress",
    "checkpoint",
    "superchains",
    "sample_stats",
)


BUILT_IN: dict[str, SegmentLikelihood] = {**PROCESSES, **LIKELIHOODS}


def check_likelihood(name: str, value: Any) -> SegmentLikelihood:
    """Validate the setting `likelihood`: a built-in name, an object, or ``file.py:name``."""
    found = watch(load_reference(value)) if is_reference(value) else value
    if isinstance(found, SegmentLikelihood):
        if taken := found.settings.keys() & {*CHANGE_SETTINGS, *_ARGUMENTS_OF_FIT}:
            raise InputError(
                f"The likelihood {found.name!r} cannot call a setting {min(taken)!r}, which has "
                "another meaning. Choose another name."
            )
        return found
    if not isinstance(value, str) or is_reference(value):
        raise InputError(f"{name} must be a name or a cpjax.SegmentLikelihood, unlike {value!r}.")
    if value not in BUILT_IN:
        raise unknown(name, value, BUILT_IN)
    return BUILT_IN[value]


def default_likelihood(data: Data) -> SegmentLikelihood:
    """Normal or regression for measurements, binomial with trials, and else Poisson."""
    if isinstance(data, Measurements):
        return BUILT_IN["regression" if data.covariates else "normal"]
    return BUILT_IN["binomial"] if isinstance(data, Counts) and data.trials is not None else POISSON


_FITS_THE_CAP = Condition(
    lambda context: (
        context.given.get("num_changes", 0) <= context.given.get("max_changes", MAX_CHANGES)
    ),
    "num_changes cannot be more than max_changes.",
)

_NO_OWN_PRIOR = Condition(
    lambda context: "change_prior" not in context.given,
    "{name} does not apply with a change_prior. Give that a count instead.",
)


def _cap(default: int, context: Context) -> int:
    """The last count that the user's own prior has a weight for, or else the default."""
    own = own_prior(context.given)
    return default if own is None or own.count is None else len(own.count) - 1


CHANGE_SETTINGS = {
    "likelihood": Setting(
        check_likelihood,
        "The model of the data in a segment",
        default=lambda context: default_likelihood(context.data),
    ),
    "change_prior": Setting(
        check_change_prior, "Your own weights on the number of changes and the segments' lengths"
    ),
    "count_prior": Setting(
        one_of(*EVEN_ODDS_MEAN),
        "The distribution of the number of changes",
        default="poisson",
        only_with=[_NO_OWN_PRIOR],
    ),
    # The test value differs from the length of the test window. Were they equal, the proposal ratio
    # of a birth would be 1, and a kernel that left it out would pass.
    "mean_changes": Setting(
        positive,
        "Its mean before the cap; by default, even odds of a change",
        published=3.0,
        test=2.5,
        only_with=[_NO_OWN_PRIOR],
    ),
    # The test's low cap makes both 0 and the cap likely, and leaves enough steps to the moves that
    # keep the number of changes.
    "max_changes": Setting(
        whole_number(0, MAX_CHANGES),
        "The cap on the number of changes",
        default=partial(_cap, 20),
        published=partial(_cap, 10),
        test=lambda context: _cap(max(3, context["num_changes"] or 0), context),
    ),
    "num_changes": Setting(
        whole_number(0, MAX_CHANGES), "Fixes the number of changes", only_with=[_FITS_THE_CAP]
    ),
    "min_length": Setting(
        non_negative, "The shortest segment, in the unit of the data", default=0.0
    ),
    "time_scale": TIME_SCALE,
    "prior_only": Setting(flag, "Switches the likelihood off", default=False),
}
