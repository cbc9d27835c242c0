"""The six growth models: each one's rate and prior, with its settings and kernel.

In the formulas, lambda_i is the failure rate after i fixes.
"""

from typing import Any

from cpjax.models.growth import kernels
from cpjax.models.growth import settings as schemas
from cpjax.models.growth.kremer import KremerTarget
from cpjax.models.growth.latent import DIRICHLET_FRACTIONS, LOG_NORMAL_FACTOR, LatentTarget
from cpjax.models.growth.model import GrowthModel, Posterior
from cpjax.models.growth.rules import (
    RuleTarget,
    geometric_rate,
    limiting_rate,
    proportional_rate,
    remaining_faults,
)
from cpjax.models.growth.summary import report_with_mle
from cpjax.priors import (
    BetaPrior,
    CountPrior,
    GammaPrior,
    HalfNormalPrior,
    LogNormalPrior,
    NormalPrior,
)
from cpjax.settings import Settings


def _fault_priors(settings: Settings) -> dict[str, Any]:
    """Return a Poisson or geometric prior for ``faults``, and a Gamma prior for ``rate``."""
    faults = CountPrior(settings["mean_faults"], settings["fault_prior"] == "poisson")
    return {"faults": faults, "rate": GammaPrior(*settings["rate_prior"])}


def _ratio_priors(settings: Settings) -> dict[str, Any]:
    """Return a Gamma prior for ``rate``, and a Beta prior for ``ratio``."""
    return {
        "rate": GammaPrior(*settings["rate_prior"]),
        "ratio": BetaPrior(*settings["ratio_prior"]),
    }


def _jelinski_moranda(settings: Settings) -> Posterior:
    """Describe Jelinski and Moranda's (1972) model: ``lambda_i = phi (N - i)``.

    Each fix removes one of N identical faults. N is ``faults``, with a Poisson or geometric prior,
    and phi is ``rate``, with a Gamma prior.
    """
    fields = {"rule": proportional_rate, "fault_rule": remaining_faults}
    return Posterior(RuleTarget, "rate * (faults - i)", _fault_priors(settings), fields)


def _goel_okumoto(settings: Settings) -> Posterior:
    """Describe Goel and Okumoto's (1978) imperfect-debugging model: ``lambda_i = phi (N - p i)``.

    This is not their better-known Poisson process, which is one of the `nhpp-growth` models.

    A fix removes its fault with the probability p, which is ``fix_probability`` and has a Beta
    prior. N is ``faults``, with a Poisson or geometric prior, and phi is ``rate``, with a Gamma
    prior. The likelihood identifies only phi N and phi p.
    """
    priors = _fault_priors(settings) | {"fix_probability": BetaPrior(*settings["fix_prior"])}
    fields = {
        "rule": proportional_rate,
        "fault_rule": remaining_faults,
        "needs_a_fault_each": settings["support"] == "fault_each",
    }
    return Posterior(RuleTarget, "rate * (faults - fix_probability * i)", priors, fields)


def _moranda(settings: Settings) -> Posterior:
    """Describe Moranda's (1975) geometric model: ``lambda_i = phi delta^(i + 1)``.

    phi is ``rate``, with a Gamma prior, and delta is ``ratio``, with a Beta prior.
    """
    priors = _ratio_priors(settings)
    return Posterior(RuleTarget, "rate * ratio^(i + 1)", priors, {"rule": geometric_rate})


def _gaudoin_lavergne_soler(settings: Settings) -> Posterior:
    """Describe Gaudoin, Lavergne and Soler's (1994) model: a fix multiplies the rate at random.

    Here ``lambda_(i + 1) = lambda_i exp(-theta_i)``, so a fix with theta_i < 0 makes things worse.
    cpjax takes the theta_i to be independent Normal(``growth``, ``spread``^2), with a normal prior
    on ``growth`` and a half-normal one on ``spread``. lambda_0 is ``rate``, and is log-normal.
    """
    log_rate, log_rate_variance = settings["log_rate_prior"]
    growth, growth_variance = settings["growth_prior"]
    priors = {
        "rate": LogNormalPrior(log_rate, log_rate_variance**0.5),
        "growth": NormalPrior(growth, growth_variance**0.5),
        "spread": HalfNormalPrior(settings["spread_prior"]),
    }
    formula = "the one before, times exp(-theta), with theta ~ N(growth, spread^2)"
    return Posterior(LatentTarget, formula, priors, {"effect": LOG_NORMAL_FACTOR})


def _gaudoin(settings: Settings) -> Posterior:
    """Describe Gaudoin's (1999) model, in which the rate approaches a limit geometrically.

    Here ``lambda_(i + 1) = (1 - alpha - beta) lambda_i + mu beta``, and the data identify only
    three quantities. lambda_0 is ``rate``, and the limit mu beta / (alpha + beta) is
    ``limit_rate``, both with Gamma priors. 1 - alpha - beta is ``ratio``, with a Beta prior. With
    the setting ``varying``, each fix has its own Dirichlet alpha and beta, with the same mean rate.
    """
    priors = _ratio_priors(settings) | {"limit_rate": GammaPrior(*settings["limit_prior"])}
    if settings["varying"]:
        formula = "(1 - alpha - beta) times the one before, plus 2 beta limit_rate"
        return Posterior(LatentTarget, formula, priors, {"effect": DIRICHLET_FRACTIONS})
    formula = "limit_rate + (rate - limit_rate) * ratio^i"
    return Posterior(RuleTarget, formula, priors, {"rule": limiting_rate})


def _kremer(settings: Settings) -> Posterior:
    """Describe Kremer's (1983) birth-death model, whose hidden faults each fail at the rate mu.

    mu is ``rate``, with a Gamma prior, and the initial number of faults is Poisson or geometric.
    With ``births="unseen"``, each fault breeds at the rate nu, which is ``birth_rate`` and has a
    Gamma prior. Otherwise a fix removes its fault with ``fix_probability``, and a failed fix adds a
    fault with the probability ``add_share``. Both have Beta priors.
    """
    priors: dict[str, Any] = {"rate": GammaPrior(*settings["rate_prior"])}
    if settings["fault_prior"] == "geometric":
        # The filter needs a Poisson count, and one whose mean is exponential is geometric.
        priors["expected_faults"] = GammaPrior(1.0, 1 / settings["mean_faults"])
    if settings["births"] == "unseen":
        priors["birth_rate"] = GammaPrior(*settings["birth_prior"])
    else:
        priors["fix_probability"] = BetaPrior(*settings["fix_prior"])
        priors["add_share"] = BetaPrior(*settings["add_prior"])
    formula = "rate * (a hidden number of faults, which are born and die)"
    return Posterior(KremerTarget, formula, priors, {"mean_faults": settings["mean_faults"]})


# In the larger test problems, the rate must start high and fall slowly to give enough failures.
_SLOW_DECLINE = {"rate_prior": (6.0, 0.04), "ratio_prior": (400.0, 2.0)}

GROWTH_MODELS = (
    GrowthModel(
        "jelinski-moranda",
        "Each fix removes one of a fixed number of like faults.",
        schemas.JELINSKI_MORANDA,
        _jelinski_moranda,
        kernels.student_t,
        (256, {"mean_faults": 220.0}),
        report_with_mle,
    ),
    GrowthModel(
        "goel-okumoto",
        "Imperfect debugging (1978), in which a fix may leave its fault. For the better-known "
        "Poisson process, use nhpp-growth.",
        schemas.GOEL_OKUMOTO,
        _goel_okumoto,
        kernels.goel_okumoto,
        (256, {"mean_faults": 180.0}),
    ),
    GrowthModel(
        "moranda",
        "Each fix multiplies the rate by the same ratio.",
        schemas.MORANDA,
        _moranda,
        kernels.student_t,
        (256, _SLOW_DECLINE),
    ),
    GrowthModel(
        "gaudoin-lavergne-soler",
        "Each fix multiplies the rate by a random, log-normal factor.",
        schemas.GAUDOIN_LAVERGNE_SOLER,
        _gaudoin_lavergne_soler,
        kernels.gaudoin_lavergne_soler,
        (96, {"log_rate_prior": (3.9, 0.05), "growth_prior": (0.005, 1e-4), "spread_prior": 0.05}),
    ),
    GrowthModel(
        "gaudoin",
        "Each fix takes the rate a fraction of the way to a limit.",
        schemas.GAUDOIN,
        _gaudoin,
        kernels.gaudoin,
        (128, _SLOW_DECLINE | {"rate_prior": (6.0, 0.1), "limit_prior": (4.0, 0.2)}),
    ),
    GrowthModel(
        "kremer",
        "Faults are born as well as removed.",
        schemas.KREMER,
        _kremer,
        kernels.kremer,
        (64, {"mean_faults": 45.0}),
    ),
)
