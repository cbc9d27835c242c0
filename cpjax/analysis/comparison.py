"""Model comparison by the evidence, by one-step-ahead prediction or by leave-one-out scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from cpjax.analysis.result import Result, sampled_model
from cpjax.approximations.importance import Evidence
from cpjax.data import Events, Lifetimes
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.models import Layer, Model, Panel
from cpjax.models.capabilities import row_log_likelihoods
from cpjax.predictive.subsample import Subsample, draws_for, fewer_draws, subsample
from cpjax.report.text import show_probability, show_table, wrap
from cpjax.sampling.diagnostics import shortfall
from cpjax.sampling.evidence import find_evidence
from cpjax.sampling.record import FitRecord
from cpjax.sampling.runner import fixed_sizes
from cpjax.sampling.specification import FitSpec, diagnose_each, spec_of
from cpjax.settings import one_of, whole_number

# This many of the last gaps are predicted by default. More would tell models apart better, but each
# one costs a refit of every model.
_DEFAULT_STEPS = 15
# A refit makes this many draws over all its chains, since a prediction subsamples no more.
_REFIT_DRAWS = 2000
# A refit is good enough if it is within this factor of the length that a whole fit would need: if
# its R-hats are at most 1.05, and its ESSs at least 80.
_MAX_SHORTFALL = 5
# A unit's leave-one-out score takes a refit if one draw has more than this fraction of its
# importance weight, because the estimate then rests on a handful of draws.
_MAX_WEIGHT = 0.2
# A fit is called indistinguishable from the best if it is within this many standard errors, which
# is roughly a 95% interval.
_STANDARD_ERRORS = 2
# The figure caps a fit's distance from the best, so that an infinite one can be drawn.
_MAX_BAR_LENGTH = 1e3


class ModelComparison(Result):
    """A ranking of fits to the same data, as `cpjax.compare` returns it.

    Attributes
    ----------
    title
        The first line of the printed report, which names the data.
    lines
        The rest of the report: the verdict and a table of the scores.
    values
        The ``"method"`` (``"evidence"``, ``"one-step-ahead"`` or ``"leave-one-out"``), the
        ``"verdict"`` as text, and ``"fits"``, a list of dicts from the best to the worst. Each has
        a ``name``, a log ``score`` and an ``error``. With the evidence, the error is the numerical
        one, and ``probability`` is the model's posterior probability from equal prior odds. With a
        predictive score, ``behind`` is the distance from the best score, and the error is its
        standard error.
    warnings
        Reasons to doubt the ranking, such as a fit that has not converged.
    panels
        The content of the figure: a bar chart of each fit's distance from the best.

    Examples
    --------
    >>> import cpjax
    >>> ntds = cpjax.load("ntds")
    >>> fits = [cpjax.fit(name, ntds) for name in ("moranda", "jelinski-moranda")]
    >>> ranking = cpjax.compare(fits).to_dict()["fits"]
    >>> [(row["name"], round(row["probability"], 1)) for row in ranking]
    [('jelinski-moranda', 0.8), ('moranda', 0.2)]
    """

    @property
    def best(self) -> str:
        """The name of the fit with the highest score."""
        return self.values["fits"][0]["name"]


def compare(
    fits: Sequence[FitRecord] | Mapping[str, FitRecord],
    *,
    method: str | None = None,
    last: int | None = None,
) -> ModelComparison:
    r"""Rank fits to the same data, by their evidence or by a predictive score.

    The evidence of a model is its marginal likelihood $p(y)$, as `cpjax.evidence` computes it. It
    depends on the prior, however much data there is.

    For failure times $t_1, \dots, t_n$, the predictive score is the one-step-ahead log score of the
    last $m$ failures,

    $$
    \sum_{i=n-m+1}^{n} \log p(t_i \mid t_1, \dots, t_{i-1}).
    $$

    Each term refits the model to the earlier failures, under the prior of the whole fit. Lifetimes
    have no order, so theirs is the leave-one-out score $\sum_i \log p(y_i \mid y_{-i})$, where
    $y_{-i}$ is every unit but unit $i$. It is estimated by truncated importance sampling, and by a
    refit for any unit that sways the fit.

    Parameters
    ----------
    fits
        Two or more fits of sampled models to the same data. The keys of a dict name them. Fits in a
        list are named after their models.
    method
        ``"evidence"`` uses the evidence, by sequential Monte Carlo for a model that has no quicker
        method. ``"predictive"`` uses the predictive score. None uses the evidence if every model
        has a quick method for it, the fits share a ``resolution`` and `last` is not given, and
        otherwise the predictive score.
    last
        The number $m$ of failures to predict one step ahead, from 2 to $n - 2$. None means 15, or
        half of the failures if that is fewer. Lifetimes ignore it, with a warning.

    Returns
    -------
    ModelComparison
        The fits from the best to the worst, with their scores and errors.

    Raises
    ------
    InputError
        If the fits are to different data, have no posterior draws, or treat the times so
        differently that their scores are not on one scale. Also if a predictive score is needed and
        the data are neither lifetimes nor at least four failure times of one system.

    Examples
    --------
    >>> import cpjax
    >>> ntds = cpjax.load("ntds")
    >>> fits = [cpjax.fit(name, ntds) for name in ("moranda", "jelinski-moranda")]
    >>> comparison = cpjax.compare(fits)
    >>> comparison.best, comparison.values["method"]
    ('jelinski-moranda', 'evidence')

    References
    ----------
    Ionides (2008) for truncated importance sampling.
    """
    named = dict(fits) if isinstance(fits, Mapping) else _by_name(list(fits))
    if len(named) < 2:
        raise InputError("Give two or more fits to compare.")
    if method is not None:
        one_of("evidence", "predictive")("method", method)
    with jax.enable_x64(True):
        models = {name: sampled_model(fit) for name, fit in named.items()}
        data, *others = (fit.data for fit in named.values())
        same = data.fingerprint(with_covariates=False)
        if different := [x for x in others if x.fingerprint(with_covariates=False) != same]:
            raise InputError(
                f"The fits must be to the same data, unlike {data} and {different[0]}."
            )
        warnings = [f"{name}: {fit.verdict}" for name, fit in named.items() if not fit.converged]
        warnings = [*data.warnings, *warnings]
        without_evidence = [
            n for n, (model, _) in models.items() if type(model).evidence is Model.evidence
        ]
        is_mixed = _treat_times_differently(named, method)
        if method == "evidence":
            if last is not None:
                raise InputError("The evidence cannot be used: last is for predictions.")
            found = {
                name: _evidence(name, own[0], named[name].data, own[1])
                for name, own in models.items()
            }
            warnings += [
                f"{name} stores no log_likelihood, so its evidence is in the time unit of its own "
                "likelihood. It can be compared only if that is the unit of the data."
                for name, fit in named.items()
                if "log_likelihood" not in fit.posterior
            ]
            return _by_evidence(data, found, warnings)
        if method is None and last is None and not without_evidence and not is_mixed:
            found = {
                name: model.evidence(data, settings) for name, (model, settings) in models.items()
            }
            if all(evidence is not None for evidence in found.values()):
                return _by_evidence(data, found, warnings)
        if isinstance(data, Lifetimes):
            if last is not None:
                warnings.append("Lifetimes have no order, so last is ignored and all are scored.")
            scores = {name: _leave_one_out(name, fit, warnings) for name, fit in named.items()}
            description = "each unit, given all the others"
            return _by_score(data, "leave-one-out", description, scores, data.count, warnings)
        if not isinstance(data, Events) or len(data) < 4:
            raise InputError(
                "Predictive scores need lifetimes, or one system with 4 failures or more."
            )
        default = min(_DEFAULT_STEPS, len(data) // 2)
        steps = whole_number(2, len(data) - 2)("last", default if last is None else last)
        scores = {
            name: one_step_ahead(fit, steps, partial(_warn, warnings, name))
            for name, fit in named.items()
        }
    description = f"each of the last {steps} gaps, given the failures before it"
    return _by_score(data, "one-step-ahead", description, scores, np.ones(steps), warnings)


def _evidence(name: str, model: Model, data: Any, settings: Any) -> Evidence:
    """Compute one model's evidence, naming its fit in any error."""
    try:
        return find_evidence(model, data, settings)
    except InputError as error:
        raise InputError(f"The evidence cannot be used for {name}. {error}") from error


def _likelihood_name(fit: FitRecord) -> str:
    return str(getattr(fit, "settings", {}).get("likelihood", "poisson"))


def _treat_times_differently(named: Mapping[str, FitRecord], method: str | None) -> bool:
    """Whether the fits have different resolutions. Raise `InputError` if they cannot be compared.

    The probability of counts and the density of exact times are not on one scale, so their
    evidences cannot be compared. But a Poisson fit to either gives a density for the next failure,
    so their predictive scores can.
    """
    for part in ("frailties", "inspections"):
        if len({repr(fit.settings.get(part) or None) for fit in named.values()}) > 1:
            raise InputError(
                f"These fits differ in their {part}, so their scores are not on one scale. Give "
                f"them all the same, or {part}=false."
            )
    by_resolution = {fit.settings.get("resolution") or 0: name for name, fit in named.items()}
    if len(by_resolution) == 1:
        return False
    if method != "evidence" and all(_likelihood_name(fit) == "poisson" for fit in named.values()):
        return True
    treatments = " and ".join(
        f"{name} counts them in periods of {length:g}" if length else f"{name} takes them as exact"
        for length, name in by_resolution.items()
    )
    raise InputError(
        f"These fits treat the times differently, so their scores are not on one scale: "
        f"{treatments}. Give them all the same resolution. renewal and hawkes need exact times."
    )


def labels(fits: Sequence[FitRecord]) -> list[str]:
    """Label each fit with its model, adding the likelihood where fits of one model differ in it."""
    kinds = [(getattr(fit, "model", ""), _likelihood_name(fit)) for fit in fits]
    return [
        f"{model}, {own}" if any(m == model and other != own for m, other in kinds) else model
        for model, own in kinds
    ]


def _by_name(fits: list[FitRecord]) -> dict[str, FitRecord]:
    """Key the fits by their `labels`, numbering any that share one."""
    models = labels(fits)
    return {
        model if models.count(model) == 1 else f"{model} ({number})": fit
        for number, (model, fit) in enumerate(zip(models, fits, strict=True), 1)
    }


def _warn(warnings: list[str], name: str, text: str) -> None:
    if (warning := f"{name}: {text}") not in warnings:
        warnings.append(warning)


def _refit(fit: FitRecord, spec: FitSpec, warn: Callable[[str], object]) -> Subsample:
    """Sample a fit's model on part of its data, and run longer while the chains disagree."""
    plan = fixed_sizes(fit.run) | {
        "sample_stats": None,
        "draws": math.ceil(_REFIT_DRAWS / fit.run["chains"]),
    }
    for factor in (1, 4, 16):
        longer = {name: factor * plan[name] for name in ("warmup", "thin")}
        (refit,) = diagnose_each([spec], [spec.sample(**plan | longer, progress=False)])
        if not shortfall(refit.summary) > _MAX_SHORTFALL:
            break
    else:
        warn("some of its refits did not converge, so its score is uncertain.")
    return subsample(refit.posterior)


def one_step_ahead(fit: FitRecord, steps: int, warn: Callable[[str], object]) -> Floats:
    """The log predictive density of each of the last `steps` gaps, given the failures before it.

    Each gap takes a refit, which keeps the prior of the whole fit. The density is the posterior
    mean of ``intensity * exp(-integrated intensity)`` at the end of the gap.
    """
    spec, scores = spec_of(fit), []
    model, data, settings, *_ = spec
    for num_seen in range(len(data) - steps, len(data)):
        end = float(data.times[num_seen - 1])
        past = Events(data.times[:num_seen], start=data.start)
        own = model.settings_until(data, settings, end)
        earlier = spec._replace(data=past, settings=own, target=model.target(past, own))
        predictive = model.future(past, own, _refit(fit, earlier, warn))
        intensity, integral = predictive.hazards(data.times[num_seen : num_seen + 1] - end)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.nan_to_num(np.log(intensity) - integral, nan=-np.inf, neginf=-np.inf)
            scores.append(logsumexp(logs, b=1 / len(logs)))
    return np.array(scores)


def _leave_one_out(name: str, fit: FitRecord, warnings: list[str]) -> Floats:
    """The leave-one-out log predictive density of a unit in each row of lifetime data.

    This is truncated importance sampling (Ionides 2008). A draw's weight is the reciprocal of the
    unit's likelihood, and with S draws the normalised weights are capped at 1 / sqrt(S). If one
    draw dominates, the model is fitted again without that unit.
    """
    model, settings = sampled_model(fit)
    data, warn = fit.data, partial(_warn, warnings, name)
    hazards = model.row_hazards(data, settings, subsample(fit.posterior, draws_for(len(data))))
    logs = row_log_likelihoods(data, hazards)
    normalised = softmax(-logs, axis=0)
    weights = np.minimum(normalised, len(logs) ** -0.5)
    scores = np.asarray(logsumexp(logs, axis=0, b=weights / weights.sum(axis=0)))
    for row in np.flatnonzero((np.max(normalised, axis=0) > _MAX_WEIGHT) & (data.count > 0)):
        fewer = data.count - (np.arange(len(data)) == row)
        rest = Lifetimes(
            data.times, data.event, count=fewer, entry=data.entry, covariates=data.covariates
        )
        spec = spec_of(fit)._replace(data=rest, target=model.target(rest, settings))
        chosen = fewer_draws(_refit(fit, spec, warn), len(data))
        own = row_log_likelihoods(data, model.row_hazards(rest, settings, chosen))[:, row]
        scores[row] = logsumexp(own, b=1 / len(own))
    return scores


def _by_evidence(data: Any, found: Mapping[str, Any], warnings: list[str]) -> ModelComparison:
    """Rank the fits by log evidence, with their posterior probabilities from equal prior odds."""
    probabilities = softmax([each.log_evidence for each in found.values()])
    entries = [
        {"name": name, "score": each.log_evidence, "error": each.error, "probability": probability}
        for (name, each), probability in zip(found.items(), probabilities, strict=True)
    ]
    entries.sort(key=lambda entry: -entry["score"])
    rows = [["", "log evidence", "numerical error", "probability"]] + [
        [e["name"], f"{e['score']:.2f}", f"{e['error']:.2g}", show_probability(e["probability"])]
        for e in entries
    ]
    verdict = (
        f"By the evidence, {entries[0]['name']} is best, with probability "
        f"{show_probability(entries[0]['probability'])} from even odds. The evidence depends on "
        "the priors, however much data there is."
    )
    return _result(data, "evidence", verdict, entries, rows, warnings)


def _by_score(
    data: Any,
    method: str,
    description: str,
    scores: Mapping[str, Floats],
    units: Floats,
    warnings: list[str],
) -> ModelComparison:
    """Rank the fits by total predictive score, with the standard error of each gap to the best.

    `scores` holds each fit's pointwise log scores, and `units` how many observations each score
    stands for. The errors come from the paired differences.
    """
    best, *rest = order = sorted(scores, key=lambda name: -units @ scores[name])
    entries = []
    for name in order:
        with np.errstate(invalid="ignore"):
            differences = scores[best] - scores[name]
            error = np.sqrt(units @ (differences - np.average(differences, weights=units)) ** 2)
        entries.append(
            {
                "name": name,
                "score": units @ scores[name],
                "behind": units @ differences,
                "error": error,
            }
        )
    rows = [["", "log score", "behind by", "standard error"]] + [
        [entry["name"], *(f"{entry[key]:.2f}" for key in ("score", "behind", "error"))]
        for entry in entries
    ]
    close = [
        name
        for name, e in zip(rest, entries[1:], strict=True)
        if e["behind"] < _STANDARD_ERRORS * e["error"]
    ]
    caveat = f" The data cannot tell it from {', '.join(close)}." if close else ""
    verdict = f"By the {method} predictive score ({description}), {best} is best.{caveat}"
    return _result(data, method, verdict, entries, rows, warnings)


def _result(
    data: Any, method: str, verdict: str, entries: list[Any], rows: Any, warnings: list[str]
) -> ModelComparison:
    """Assemble a comparison from its ranked entries, with a bar chart of the scores."""
    bars = [
        Layer(
            "bars",
            [place],
            [min(entries[0]["score"] - entry["score"], _MAX_BAR_LENGTH)],
            label=entry["name"],
        )
        for place, entry in enumerate(entries)
    ]
    return ModelComparison(
        f"Comparison on {data}",
        [wrap(verdict), "", *show_table(rows)],
        {"method": method, "verdict": verdict, "fits": entries},
        warnings,
        [
            Panel(
                f"By {method}",
                "from the best to the worst",
                "log score behind the best",
                bars,
                "names",
            )
        ],
    )
