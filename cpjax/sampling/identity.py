"""What makes two runs the same fit, so that one may continue or replace the other."""

from typing import Any, NamedTuple

from cpjax.data import Data
from cpjax.errors import InputError
from cpjax.sampling.json_values import digest, strict_json
from cpjax.sampling.own_code import Digests, require_same_code
from cpjax.sampling.record import FitRecord
from cpjax.sampling.runner import fixed_sizes


class Identity(NamedTuple):
    """The model, kernel, data, settings and run of a fit, and the digests of the user's code.

    `settings` and `run` are JSON values. A fit with more draws is still the same fit.
    """

    model: str
    kernel: str
    data: Data
    settings: dict[str, Any]
    run: dict[str, Any]
    code_digests: Digests

    def values(self) -> dict[str, Any]:
        """All that must be equal but the code, by the name that a message gives it."""
        data = [self.data.fingerprint(), str(self.data.origin)]
        names = {"model": self.model, "kernel": self.kernel, "data": data}
        return names | _as_asked(self.settings, self.run)

    def digest(self) -> str:
        """A hash by which a result refers to the fit that it follows from."""
        return digest(self.values())[:16]

    def has_summary(self, summary: dict[str, Any]) -> bool:
        """Whether the result of a fit's `to_dict` describes this fit, as far as it can tell."""
        own = [self.model, self.data.describe(), _as_asked(self.settings, self.run)]
        stored = [summary["model"], summary["data"], _as_asked(summary["settings"], summary["run"])]
        return stored == strict_json(own)


def _as_asked(settings: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    """The settings and sizes of a fit, before it raised any by itself."""
    return settings | fixed_sizes(run) | run.get("asked", {})


def identity_of(fit: FitRecord) -> Identity:
    return Identity(*(getattr(fit, name) for name in Identity._fields))


def require_same_fit(stored: FitRecord, new: Identity, subject: str, remedy: str) -> None:
    """Raise `InputError` unless `new` is the stored fit, with at least as many draws.

    `subject` names the stored fit at the start of the message, and `remedy` ends it.
    """
    old, values = identity_of(stored).values(), new.values()
    if differing := [name for name, value in old.items() if values.get(name) != value]:
        raise InputError(f"{subject} belongs to a fit that differs in {differing[0]}. {remedy}")
    require_same_code(stored.code_digests, new.code_digests, subject, remedy)
    if stored.num_draws > new.run.get("draws", 0):
        raise InputError(
            f"{subject} already holds {stored.num_draws:,} draws. Ask for no fewer. {remedy}"
        )
