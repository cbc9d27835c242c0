"""A user's own code in a fit or a sweep: which it is, and whether it made some stored work."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cpjax._version import __version__
from cpjax.digests import UNREADABLE, code_digest
from cpjax.errors import InputError
from cpjax.kernels.base import KernelBuilder, as_builder
from cpjax.likelihoods.intensities import INTENSITIES, Intensity
from cpjax.models import ANALYSES, Model, Target
from cpjax.models.base import Analysis
from cpjax.models.segments.settings import BUILT_IN
from cpjax.models.two_stage.lags import LAGS, Lag
from cpjax.numerics.devices import available_devices
from cpjax.numerics.edits import traced_digest
from cpjax.partition import ChangePrior, SegmentLikelihood
from cpjax.sampling.snapshot import to_arrays
from cpjax.settings import Settings

Digests = dict[str, str]
"""Digests by name, each after the versions that it depends on: ``"cpjax 1, cpython-311:9f3a"``."""

POSTERIOR = "posterior"
"""The name, or its first word, of a digest of what a posterior computes."""

_CPJAX = f"cpjax {__version__}, "


def own_code(model: Analysis, settings: Settings, builder: KernelBuilder | None) -> dict[str, Any]:
    """Collect, by role, whichever of the model, the kernel and the settings are the user's code."""
    own: dict[str, Any] = {"model": model} if ANALYSES.get(model.name) is not model else {}
    if isinstance(model, Model) and builder is not None:
        listed = model.builders(settings)
        is_listed = any(as_builder(each, name) is builder for name, each in listed.items())
        own |= {} if is_listed else {"kernel": builder}
    built_in = (*INTENSITIES.values(), *BUILT_IN.values(), *LAGS.values())
    return own | {
        name: code
        for name, code in settings.items()
        if isinstance(code, Intensity | SegmentLikelihood | ChangePrior | Lag)
        and code not in built_in
    }


def code_digests(code: Mapping[str, Any]) -> Digests:
    """Hash each named piece of a user's code."""
    versions = _CPJAX + sys.implementation.cache_tag
    return {name: f"{versions}:{code_digest(each)}" for name, each in code.items()}


def checked_target(model: Model, data: Any, settings: Settings) -> Target:
    """Build a target, after forgetting all programs if the user's code computes something new."""
    if own_code(model, settings, None):
        traced_digest(model.target(data, settings))
    # Building it runs compiled programs too, which must be the new ones.
    return model.target(data, settings)


def posterior_digest(model: Model, data: Any, settings: Settings) -> Digests:
    """Hash what a posterior computes, if it has any of the user's code.

    Call this before the posterior is used: it also forgets any programs that are out of date.
    """
    if not own_code(model, settings, None):
        return {}
    program = traced_digest(model.target(data, settings))
    target: Target = model.target(data, settings)
    # Single precision hides the rounding that differs between processors.
    with np.errstate(over="ignore"):
        values = [x.astype(np.float32) if x.dtype == float else x for x in to_arrays(target)]
    versions = f"{_CPJAX}jax {jax.__version__}, {available_devices()[0].platform}"
    return {POSTERIOR: f"{versions}:{code_digest([program, values])}"}


def _versions(digest: str) -> str:
    return digest.partition(":")[0]


def require_same_posterior(stored: Digests, present: Digests, subject: str, remedy: str) -> None:
    """Raise `InputError` if a posterior is known to compute something other than it did.

    `subject` names the stored work at the start of the message, and `remedy` ends it.
    """
    for name, digest in present.items():
        before = stored.get(name, "")
        if (
            name.startswith(POSTERIOR)
            and _versions(before) == _versions(digest)
            and before != digest
        ):
            raise InputError(f"{subject} was made with other code for its {name}. {remedy}")


def require_same_code(stored: Digests, present: Digests, subject: str, remedy: str) -> None:
    """Raise `InputError` unless stored work is known to have been made with the present code.

    Digests from another version of cpjax cannot be compared. Its work must still open, so it goes
    on with a warning.
    """
    for name in sorted(stored.keys() | present.keys()):
        before, digest = stored.get(name, _CPJAX), present.get(name, _CPJAX)
        if name.startswith(POSTERIOR) or before == digest:
            continue
        if name in present and not before.startswith(_CPJAX):
            warnings.warn(
                f"{subject} is from another version of cpjax, and so knows its {name} by name "
                "only. If that code has changed, old and new results are being mixed.",
                stacklevel=2,
            )
        elif UNREADABLE in before + digest:
            raise InputError(f"{subject} cannot go on: {_why_unreadable(name)} {remedy}")
        elif name in stored and name in present and _versions(before) != _versions(digest):
            raise InputError(
                f"{subject} was made under another Python ({_versions(before)}), so there is no "
                f"telling whether its {name} has changed. {remedy}"
            )
        else:
            raise InputError(
                f"{subject} was made with other code for its {name}, or other values of the "
                f"variables that this reads. {remedy}"
            )
    require_same_posterior(stored, present, subject, remedy)


def warn_if_unreadable(digests: Digests, subject: str) -> None:
    """Say at the start of a long run that it could not be resumed."""
    if names := [name for name, digest in digests.items() if UNREADABLE in digest]:
        warnings.warn(f"{subject} cannot be resumed: {_why_unreadable(names[0])}", stacklevel=2)


def _why_unreadable(name: str) -> str:
    return (
        f"its {name} refers to something that cannot be pickled, such as an open file or a lock, "
        "so there is no telling whether it has changed."
    )
