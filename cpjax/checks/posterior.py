"""Compare a kernel's draws on given data with a reference that does not use the kernel.

The references are the model's quadrature, where it has one, and the draws of another of its
kernels. Each statistic is a posterior probability, whose standard error comes from the variation
between independent chains.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

from cpjax.checks import retesting
from cpjax.checks.drift import furthest
from cpjax.sampling.diagnostics import scalars
from cpjax.sampling.record import FitRecord
from cpjax.sampling.specification import FitSpec, diagnose_each

# Standard errors come from the variation between chains. Far fewer would leave the t-test weak at
# the small p-values that fail a kernel.
_CHAINS = 64
# The distribution functions are compared at these quantiles of the reference.
_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# Nearer than this to 0 or 1, the chains' estimates of a probability are too skewed for a t-test.
_MIN_PROBABILITY = 0.02
# Each stage of the test needs one seed for the kernel and one for the reference.
_SEEDS_PER_CHECK = 2 * len(retesting.LOOKS)

Events = dict[str, tuple[str, float]]
"""Events of the form ``scalar <= value``: each label maps to the scalar's name and the value."""


@dataclass(frozen=True)
class PosteriorTest:
    """The result of comparing a kernel with a reference, on the posterior of given data.

    `check` runs this test if it is given `data`. It estimates probabilities from 64 chains of the
    kernel. It compares them with the model's quadrature, if there is one, and with another of the
    model's kernels at five quantiles of each monitored quantity.

    Attributes
    ----------
    data
        A description of the data.
    references
        What the kernel was compared with, such as "quadrature" or "the kernel tuned". It is empty
        if the model offers nothing.
    unconverged
        If the kernel's run did not converge, the message that says so. Nothing is compared then.
        Otherwise it is empty.
    z_scores
        For each probability, the kernel's estimate minus the reference's, in standard errors.
    p_value
        The two-sided p-value of the largest absolute z-score, with a Bonferroni correction.
    retests
        The one-sided p-values of the `worst` probability in new and longer runs. It is empty unless
        `p_value` was below 0.05 but not decisive.

    Examples
    --------
    >>> import cpjax
    >>> from cpjax.checks import check
    >>> data = cpjax.load("aircraft")
    >>> result = check("segments", "published", data=data, larger=False)  # doctest: +SKIP
    >>> result.posterior.references, result.posterior.has_failed  # doctest: +SKIP
    (['quadrature', 'the kernel tuned'], False)
    """

    data: str
    references: list[str]
    unconverged: str = ""
    z_scores: dict[str, float] = field(default_factory=dict)
    p_value: float = 1.0
    retests: list[float] = field(default_factory=list)

    @property
    def worst(self) -> str:
        """The label of the probability with the largest absolute z-score."""
        return furthest(self.z_scores)

    @property
    def has_failed(self) -> bool:
        """Whether the kernel differs significantly from the reference, after any retests."""
        return retesting.has_failed(self.p_value, self.retests)


def _fit(spec: FitSpec, seed: int, size: int) -> FitRecord:
    """Run and diagnose a fit whose thinning is `size` times the builder's.

    The warm-up grows as the square of `size`, so that in a retest any bias from the starting points
    shrinks faster than the standard errors, and cannot fail a correct kernel.
    """
    lengths = {"warmup": size**2 * spec.builder.warmup, "thin": size * spec.builder.thin}
    return diagnose_each([spec], [spec.sample(seed=seed % 2**63, chains=_CHAINS, **lengths)])[0]


def _monitored(fit: FitRecord) -> dict[str, NDArray[Any]]:
    """Return the draws of each scalar of a fit's monitored quantities, with axes (chain, draw)."""
    names = {name.partition("[")[0] for name in fit.summary}
    return dict(scalars({name: x for name, x in fit.posterior.items() if name in names}))


def _probability(draws: dict[str, NDArray[Any]], name: str, value: float) -> tuple[float, float]:
    """Estimate P(name <= value), and its standard error from the variation between chains."""
    fractions = np.mean(draws[name] <= value, axis=1)
    return float(fractions.mean()), float(fractions.std(ddof=1) / np.sqrt(len(fractions)))


def _events_of(draws: dict[str, NDArray[Any]]) -> Events:
    """Choose the events to compare, at quantiles of each scalar of the reference draws."""
    return {
        f"P({name} <= {value:.4g})": (name, value)
        for name, values in draws.items()
        for value in np.unique(np.quantile(values, _LEVELS, method="lower")).tolist()
        if _MIN_PROBABILITY < np.mean(values <= value) < 1 - _MIN_PROBABILITY
    }


def posterior_test(spec: FitSpec, seed: int) -> PosteriorTest:
    """Compare a kernel's draws with the model's references, and retest if in doubt."""
    others = [n for n in spec.model.kernels_for(spec.settings) if n != spec.kernel]
    trusted = FitSpec.of(spec.model, spec.data, spec.settings, others[0]) if others else None
    exact = {
        f"P({name} <= {value:g}) by quadrature": (name, value, answer)
        for (name, value), answer in spec.model.known_probabilities(spec.target).items()
        if _MIN_PROBABILITY < answer[0] < 1 - _MIN_PROBABILITY
    }
    references = ["quadrature"] if exact else []
    first = _SEEDS_PER_CHECK * seed
    if not (own := _fit(spec, first, 1)).converged:
        return PosteriorTest(str(spec.data), references, own.verdict)
    if trusted and (theirs := _fit(trusted, first + 1, 1)).converged:
        references.append(f"the kernel {trusted.kernel}")
        reference = _monitored(theirs)
    else:
        reference = {}
    events = _events_of(reference)

    def z_score(label: str, draws: Any, reference: Any) -> float:
        name, value = (exact.get(label) or events[label])[:2]
        found, error = _probability(draws, name, value)
        answer = exact[label][2] if label in exact else _probability(reference, name, value)
        return (found - answer[0]) / max(float(np.hypot(error, answer[1])), 1e-9)

    draws = _monitored(own)
    z_scores = {label: z_score(label, draws, reference) for label in (*exact, *events)}
    test = PosteriorTest(str(spec.data), references, z_scores=z_scores)
    if not z_scores:
        return test
    worst, sign = test.worst, np.sign(z_scores[test.worst])
    p_value = min(2 * len(z_scores) * float(student.sf(abs(z_scores[worst]), _CHAINS - 1)), 1.0)

    def retest_p_value(number: int, size: int) -> float:
        again = _monitored(_fit(spec, first + 2 * number, size))
        theirs = trusted and worst in events and _fit(trusted, first + 2 * number + 1, size)
        z = z_score(worst, again, theirs and _monitored(theirs))
        return float(student.sf(sign * z, _CHAINS - 1))

    return replace(test, p_value=p_value, retests=retesting.retest(p_value, retest_p_value))
