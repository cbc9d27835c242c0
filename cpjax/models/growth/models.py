"""The six growth models: the settings of each, and its priors."""

import math
from dataclasses import replace
from typing import Any

from cpjax.data import Events
from cpjax.errors import InputError
from cpjax.models.base import Draws
from cpjax.models.growth.family import GrowthModel
from cpjax.models.growth.kremer import KremerTarget
from cpjax.models.growth.latent import GaudoinLavergneSolerTarget, VaryingGaudoinTarget
from cpjax.models.growth.mle import maximum_likelihood
from cpjax.models.growth.target import (
    GaudoinTarget,
    GoelOkumotoTarget,
    GrowthTarget,
    JelinskiMorandaTarget,
    MorandaTarget,
)
from cpjax.models.priors import (
    BetaPrior,
    CountPrior,
    GammaPrior,
    HalfNormalPrior,
    LogNormalPrior,
    NormalPrior,
)
from cpjax.models.report import Report
from cpjax.models.settings import (
    Settings,
    beta_pair,
    flag,
    gamma_pair,
    normal_pair,
    one_of,
    positive,
)
from cpjax.models.software import SOFTWARE_CHECKS, gap_lengths

_FAULT_CHECKS = SOFTWARE_CHECKS | {
    "mean_faults": positive,
    "fault_prior": one_of("poisson", "geometric"),
    "rate_prior": gamma_pair,
}
_FAULT_DESIGN = {"mean_faults": 10.0, "rate_prior": (3.0, 3.0)}


def _fault_defaults(count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
    if prior == "published":
        return {"mean_faults": 40.0, "fault_prior": "poisson", "rate_prior": (1.0, 100.0)}
    # A Poisson prior is far too sure of a mean that nobody chose.
    law = "poisson" if "mean_faults" in given else "geometric"
    return {
        "mean_faults": 2.0 * count,
        "fault_prior": law,
        "rate_prior": (1.0, count / mean_rate / 4),
    }


def _fault_priors(settings: Settings) -> dict[str, Any]:
    faults = CountPrior(settings["mean_faults"], settings["fault_prior"] == "poisson")
    return {"faults": faults, "rate": GammaPrior.of(*settings["rate_prior"])}


class JelinskiMoranda(GrowthModel):
    """Each fix removes one of an unknown number of like faults."""

    name = "jelinski-moranda"
    checks = _FAULT_CHECKS
    design_settings = _FAULT_DESIGN

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        return _fault_defaults(count, mean_rate, prior, given)

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return JelinskiMorandaTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        return _fault_priors(settings)

    def findings(self, data: Events, settings: Settings, target: Any, draws: Draws) -> Report:
        report = super().findings(data, settings, target, draws)
        mle = maximum_likelihood(gap_lengths(data))
        line = "The maximum-likelihood number of faults is infinite."
        if mle is not None:
            line = f"Maximum likelihood: {mle['faults']:.6g} faults at first, "
            line += f"each of rate {mle['rate']:.6g}."
        return replace(report, answer=[*report.answer, line], results=report.results | {"mle": mle})


class GoelOkumoto(GrowthModel):
    """Imperfect debugging: a fix may fail to remove its fault."""

    name = "goel-okumoto"
    checks = _FAULT_CHECKS | {
        "fix_prior": beta_pair,
        "support": one_of("positive_rates", "fault_each"),
    }
    design_settings = _FAULT_DESIGN

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        own = {"fix_prior": (1.0, 1.0), "support": "positive_rates"}
        return _fault_defaults(count, mean_rate, prior, given) | own

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return GoelOkumotoTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        return _fault_priors(settings) | {"fix_probability": BetaPrior.of(*settings["fix_prior"])}

    def other_fields(self, settings: Settings) -> dict[str, Any]:
        return {"needs_a_fault_each": settings["support"] == "fault_each"}


class Moranda(GrowthModel):
    """Each fix multiplies the rate by the same ratio."""

    name = "moranda"
    checks = SOFTWARE_CHECKS | {"rate_prior": gamma_pair, "ratio_prior": beta_pair}
    design_settings = {"rate_prior": (3.0, 0.3), "ratio_prior": (6.0, 1.5)}

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        rate_prior = (1.0, 5.0) if prior == "published" else (0.5, 0.05 / mean_rate)
        return {"rate_prior": rate_prior, "ratio_prior": (1.0, 1.0)}

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return MorandaTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        return {
            "rate": GammaPrior.of(*settings["rate_prior"]),
            "ratio": BetaPrior.of(*settings["ratio_prior"]),
        }


class Gaudoin(Moranda):
    """Each fix removes a share of the rate and brings in some more, so the rate nears a limit."""

    name = "gaudoin"
    checks = {**Moranda.checks, "limit_prior": gamma_pair, "varying": flag}
    design_settings = Moranda.design_settings | {"limit_prior": (2.0, 1.0)}

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        own = {"limit_prior": (1.0, 50.0), "varying": False}
        if prior == "default":
            # A ratio far from 1 would mean a rate that is at its limit from the start.
            own |= {"limit_prior": (1.0, 1 / mean_rate), "ratio_prior": (1 + count / 8, 1.0)}
        return super().own_defaults(count, mean_rate, prior, given) | own

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return VaryingGaudoinTarget if settings["varying"] else GaudoinTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        return super().priors(settings) | {"limit_rate": GammaPrior.of(*settings["limit_prior"])}


class GaudoinLavergneSoler(GrowthModel):
    """Each fix multiplies the rate by a log-normal factor, and so may make things worse."""

    name = "gaudoin-lavergne-soler"
    checks = SOFTWARE_CHECKS | {
        "log_rate_prior": normal_pair,
        "growth_prior": normal_pair,
        "spread_prior": positive,
    }
    design_settings = {
        "log_rate_prior": (2.0, 0.25),
        "growth_prior": (0.1, 0.01),
        "spread_prior": 0.3,
    }

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        if prior == "published":
            return {
                "log_rate_prior": (0.0, 100.0),
                "growth_prior": (0.0, 0.25),
                "spread_prior": 0.5,
            }
        return {
            "log_rate_prior": (math.log(mean_rate) + 1, 4.0),
            "growth_prior": (0.0, (4 / (count + 4)) ** 2),
            "spread_prior": 1.5 / math.sqrt(count + 4),
        }

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return GaudoinLavergneSolerTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        level, of_level = settings["log_rate_prior"]
        growth, of_growth = settings["growth_prior"]
        return {
            "rate": LogNormalPrior(level, math.sqrt(of_level)),
            "growth": NormalPrior(growth, math.sqrt(of_growth)),
            "spread": HalfNormalPrior(settings["spread_prior"]),
        }


class Kremer(GrowthModel):
    """Faults are born as well as removed: unseen at any time, or only at fixes."""

    name = "kremer"
    checks = _FAULT_CHECKS | {
        "births": one_of("at_fixes", "unseen"),
        "birth_prior": gamma_pair,
        "fix_prior": beta_pair,
        "add_prior": beta_pair,
    }
    design_settings = _FAULT_DESIGN | {"mean_faults": 7.0}

    def own_defaults(self, count: int, mean_rate: float, prior: str, given: Settings) -> Settings:
        shared = _fault_defaults(count, mean_rate, prior, given)
        births = given.get("births", "at_fixes")
        shape, rate = given.get("rate_prior", shared["rate_prior"])
        own = {
            "unseen": {"birth_prior": (1.0, 5 * rate / shape)},
            "at_fixes": {"fix_prior": (4.0, 2.0), "add_prior": (1.0, 1.0)},
        }
        applies = own.pop(births)
        ((other, unused),) = own.items()
        if stray := given.keys() & unused:
            raise InputError(f"{min(stray)} applies only with births={other}.")
        return shared | {"births": births} | applies | dict.fromkeys(unused)

    def target_type(self, settings: Settings) -> type[GrowthTarget]:
        return KremerTarget

    def priors(self, settings: Settings) -> dict[str, Any]:
        priors: dict[str, Any] = {"rate": GammaPrior.of(*settings["rate_prior"])}
        if settings["fault_prior"] == "geometric":  # which is Poisson, with an exponential mean
            priors["expected_faults"] = GammaPrior.of(1.0, 1 / settings["mean_faults"])
        if settings["births"] == "unseen":
            return priors | {"birth_rate": GammaPrior.of(*settings["birth_prior"])}
        return priors | {
            "fix_probability": BetaPrior.of(*settings["fix_prior"]),
            "add_share": BetaPrior.of(*settings["add_prior"]),
        }

    def other_fields(self, settings: Settings) -> dict[str, Any]:
        return {"mean_faults": settings["mean_faults"]}
