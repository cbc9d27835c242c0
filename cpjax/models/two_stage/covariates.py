"""Covariates on the scale that the prior is stated on."""

from typing import NamedTuple

import numpy as np

from cpjax.data import Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.settings import Settings


class Covariates(NamedTuple):
    """The scaled covariates of each row and of the reference, and what each was divided by."""

    rows: Floats
    reference: Floats
    spreads: Floats


def standardise(data: Lifetimes, settings: Settings) -> Covariates:
    """Centre and scale over the units, if the settings ask for it."""
    names = list(data.covariates)
    table = np.column_stack([np.empty((len(data), 0)), *data.covariates.values()])
    if len(settings["at"]) != len(names):
        raise InputError(
            f"at needs one value for each covariate: {', '.join(names) or 'there are none'}."
        )
    if constant := [name for name, x in data.covariates.items() if np.ptp(x[data.count > 0]) == 0]:
        raise InputError(f"The covariate {constant[0]!r} is the same for every unit. Leave it out.")
    centres, spreads = np.zeros(len(names)), np.ones(len(names))
    if settings["standardise"]:
        shares = data.count / data.count.sum()
        centres = shares @ table
        spreads = np.sqrt(shares @ (table - centres) ** 2)
    return Covariates(
        (table - centres) / spreads, (np.array(settings["at"]) - centres) / spreads, spreads
    )
