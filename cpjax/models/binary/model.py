"""The models `trend` and `binary-segmentation`: their settings, and the recursive splitting."""

import math
from collections import deque
from dataclasses import replace

from cpjax.data import Events
from cpjax.errors import InputError
from cpjax.models.base import DirectModel
from cpjax.models.binary.intrinsic import METHODS, IntrinsicFactors, intrinsic_factors
from cpjax.models.binary.summary import make_report
from cpjax.models.binary.windows import TRENDS, Window, ends_in_tie, examine
from cpjax.models.common import TIME_SCALE
from cpjax.numerics.compiler import Compiler
from cpjax.report.base import Report
from cpjax.settings import (
    Condition,
    Context,
    Setting,
    Settings,
    flag,
    gamma_pair,
    one_of,
    positive,
    random_seed,
    whole_number,
)

# Each gap between events needs several double integrals, so this bounds the time of a fit.
MAX_EVENTS = 20_000

# A fit counts as converged up to this error in a probability or relative error in a Bayes factor,
# which is too small to alter a conclusion. A much tighter bound would flag usable results.
_MAX_ERROR = 0.02
# The default time scale, in windows. The larger it is, the more nearly a change of shape is a pure
# step in the intensity, and the more decades the rate can span.
_FAR_TIME_SCALE = 1000
# This Gamma prior is all but flat in the log of the rate, up to rates of about 1e40.
_FLAT_RATE_PRIOR = (0.01, 1e-40)


def _default_prior(events: Events, given: Settings) -> Settings:
    """The default `rate_prior` and `time_scale`, which put the window far below rescaled time 1.

    There, a change of shape is mostly a step in the intensity. Near 1, the shared rate caps the
    intensity, and a rise is missed or found in pieces. Far from 1 the rate can span many decades,
    so its log gets a flat prior.
    """
    if "rate_prior" in given or (ends_in_tie(events) and "time_scale" not in given):
        # A user's rate prior is meant for a time scale near the window's length. Such a scale also
        # caps the intensity, which keeps a tie at the very end from passing for an enormous rise.
        # The window then ends at 1/2, and this prior's mean is the observed rate.
        return {"rate_prior": (0.5, 0.25 / max(len(events), 1)), "time_scale": 2 * events.duration}
    return {"rate_prior": _FLAT_RATE_PRIOR, "time_scale": _FAR_TIME_SCALE * events.duration}


_PRIOR_SCHEMA = {
    "rate_prior": Setting(
        gamma_pair,
        "The Gamma prior of the rate M",
        default=lambda context: _default_prior(context.data, context.given)["rate_prior"],
        published=(0.5, 1e-7),
    ),
    "time_scale": replace(
        TIME_SCALE,
        default=lambda context: _default_prior(context.data, context.given)["time_scale"],
    ),
}

_IS_TRAINED = Condition(
    lambda context: context["bayes_factor"] in METHODS,
    "{name} applies only with bayes_factor=arithmetic or bayes_factor=encompassing.",
)


def _has_default_prior(context: Context) -> bool:
    return context.prior == "default" and not context.given.keys() & _PRIOR_SCHEMA


def _verdict(windows: list[Window]) -> tuple[bool, str]:
    """Whether the quadrature was accurate enough in every window, and a sentence that says so."""
    error = max(window.error if math.isfinite(window.error) else math.inf for window in windows)
    if error <= _MAX_ERROR:
        return True, f"Converged: a coarser quadrature agrees to within {max(error, 1e-9):.1g}."
    return False, (
        f"Not converged: a coarser quadrature differs by {error:.1g}. Try a less extreme "
        "rate_prior or time_scale."
    )


def _training_verdict(factors: IntrinsicFactors) -> tuple[bool, str]:
    """Whether enough training samples were used, and a sentence that says so."""
    if factors.num_used == factors.num_samples:
        return True, "Converged: the marginals are exact, and every training sample was used."
    error = f"the subset of training samples gives the logs a standard error of {factors.error:.1g}"
    if factors.error <= _MAX_ERROR:
        return True, f"Converged: {error}."
    return False, f"Not converged: {error}. Raise training_samples."


class Trend(DirectModel):
    """Is one power-law process constant, improving or deteriorating?

    The likelihood and the prior of the rate are in the docstring of this package. Three hypotheses
    on the shape have equal prior probabilities, and the intrinsic priors of Kim, Kim and Jang
    (2005), section 3.2:

        H1, constant:       beta = 1
        H2, improving:      p(beta) = 1 / (log(2) (1 + beta))                    for beta < 1
        H3, deteriorating:  p(beta) = 2 / (log(4/3) beta (1 + beta) (2 + beta))  for beta > 1

    The setting `bayes_factor` can replace these with improper priors that the data train.
    """

    name = "trend"
    example = "aircraft"
    schema = {
        **_PRIOR_SCHEMA,
        "bayes_factor": Setting(
            one_of("intrinsic_prior", *METHODS),
            "Whether the trends get proper priors, or improper ones that pairs of failures train",
            default="intrinsic_prior",
        ),
        "training_samples": Setting(
            whole_number(100, 50_000_000),
            "The most pairs to average over. A longer series gets a random subset",
            default=1_000_000,
            only_with=[_IS_TRAINED],
        ),
        "training_seed": Setting(
            random_seed, "The seed of that subset", default=0, only_with=[_IS_TRAINED]
        ),
    }

    def solve(
        self, data: Events, settings: Settings, compiler: Compiler
    ) -> tuple[Report, bool, str]:
        window = examine(
            data, settings["time_scale"], settings["rate_prior"], compiler, for_change=False
        )
        if (method := settings["bayes_factor"]) not in METHODS:
            return make_report(data, settings, [window], [False]), *_verdict([window])
        factors = intrinsic_factors(
            data, method, settings["training_samples"], settings["training_seed"]
        )
        p_trends = dict(zip(TRENDS, factors.probabilities.tolist(), strict=True))
        window = replace(window, p_trends=p_trends, trend_error=factors.error)
        report = make_report(data, settings, [window], [False], factors)
        return report, *_training_verdict(factors)


class BinarySegmentation(Trend):
    """Split at a change, and test each side again.

    The likelihood and the prior of the rate are in the docstring of this package. As in Kim, Kim
    and Jang (2005), section 3.1, each window is tested by the Bayes factor of M_1 against M_0:

        M_0:  one shape beta_0 on (0, T]
        M_1:  beta_1 on (0, tau] and beta_2 on (tau, T], with one eta, and tau uniform on (0, T)

    Each shape has the prior density ``2 / (1 + beta)^3``. If the factor exceeds `threshold`, the
    window is cut at the posterior mean of tau, and each side is tested with its time restarted at
    0. Every window also gets the test of `Trend`.
    """

    name = "binary-segmentation"
    schema = {
        **_PRIOR_SCHEMA,
        "threshold": Setting(positive, "The Bayes factor above which a window splits", default=1.0),
        "min_failures": Setting(
            whole_number(0), "The failures that a window needs to be tested for a change", default=3
        ),
        "max_changes": Setting(
            whole_number(0),
            "The most splits",
            default=lambda context: len(context.data),
            published=20,
        ),
        "rescale": Setting(
            flag,
            "Whether each window gets a prior on its own scale",
            default=_has_default_prior,
            only_with=[
                Condition(
                    lambda context: _has_default_prior(context) or not context.given.get("rescale"),
                    "rescale needs the default prior, with no rate_prior or time_scale.",
                )
            ],
        ),
    }

    def solve(
        self, data: Events, settings: Settings, compiler: Compiler
    ) -> tuple[Report, bool, str]:
        if len(data) > MAX_EVENTS:
            raise InputError(
                f"{self.name} takes up to {MAX_EVENTS:,} failures, and these data have "
                f"{len(data):,}. The model segments has no such limit."
            )
        waiting, windows, splits = deque([data]), [], []
        while waiting:
            events = waiting.popleft()
            prior = _default_prior(events, {}) if settings["rescale"] else settings
            for_change = len(events) >= settings["min_failures"]
            window = examine(
                events, prior["time_scale"], prior["rate_prior"], compiler, for_change=for_change
            )
            log_factor, time = window.log_bayes_factor, window.change_time
            is_found = log_factor is not None and log_factor > math.log(settings["threshold"])
            is_split = is_found and sum(splits) < settings["max_changes"]
            windows.append(window)
            splits.append(is_split)
            if is_split and time is not None:
                waiting += [events.between(events.start, time), events.between(time, events.end)]
        return make_report(data, settings, windows, splits), *_verdict(windows)
