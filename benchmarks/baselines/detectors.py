"""Optimisers that give one segmentation of some events, with a constant rate in each segment."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from cpjax import Events
from cpjax.data.times import Floats

Detector = Callable[[Events, float | None], Floats]
"""``(events, penalty for a change or None for the default) -> change times``."""


def with_fastcpd(events: Events, penalty: float | None = None) -> Floats:
    """PELT on the gaps, by their exponential likelihood."""
    options = {} if penalty is None else {"beta": penalty, "cost_adjustment": "BIC"}
    gaps = np.diff(events.times, prepend=events.start)
    found = import_module("fastcpd").detect_exponential(gaps, trim=0, cp_only=True, **options)
    return events.times[np.asarray(found.cp_set, int) - 1]


def with_bayesian_blocks(events: Events, penalty: float | None = None) -> Floats:
    """Astropy's Bayesian blocks (Scargle et al. 2013)."""
    blocks = import_module("astropy.stats").bayesian_blocks
    return blocks(events.times, fitness="events", ncp_prior=penalty)[1:-1]


def installed() -> dict[str, Detector]:
    """Those that can be run here, by name."""
    known = (
        ("fastcpd", "fastcpd", with_fastcpd),
        ("Bayesian blocks", "astropy", with_bayesian_blocks),
    )
    return {name: detector for name, package, detector in known if find_spec(package)}
