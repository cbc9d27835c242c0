from dataclasses import replace

import blackjax

from cpjax.kernels import from_blackjax
from cpjax.models import get_model

FIRST = {"step_size": 0.1, "alpha": 0.1, "delta": 0.1}

meads = replace(
    get_model("two-stage").kernels["tuned"],  # for its starts about the mode
    build=lambda target, _, tuning: from_blackjax(blackjax.ghmc, target.logdensity, **tuning),
    tuning=lambda target: FIRST | {"momentum_inverse_scale": target.ones()},
    warm_up=lambda target, _prepared, _tuning, key, starts, steps: blackjax.meads_adaptation(
        target.logdensity, len(starts)
    ).run(key, starts, steps)[0],  # pyright: ignore
    chains=64,
    thin=5,
)
