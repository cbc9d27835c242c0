from dataclasses import replace
from typing import Any

import blackjax
import jax
import optax

from cpjax.kernels import Kernel, from_blackjax
from cpjax.models import get_model


def build(target: Any, _prepared: Any, tuning: Any) -> Kernel:
    return from_blackjax(
        blackjax.dynamic_hmc,
        target.logdensity,
        step_size=tuning["step_size"],
        inverse_mass_matrix=target.ones(),
        integration_steps_fn=lambda key: 1 + jax.random.randint(key, (), 0, tuning["steps"]),
    )


def warm_up(target: Any, _: Any, _tuning: dict, key: Any, starts: Any, steps: int) -> tuple:
    run: Any = blackjax.chees_adaptation(target.logdensity, len(starts)).run
    states, found = run(key, starts, 0.1, optax.adam(0.25), steps)[0]
    longest = jax.numpy.ceil(found["integration_steps_params"][0]).astype(int)
    return states, {"step_size": found["step_size"], "steps": longest}


own = get_model("two-stage").kernels["tuned"]  # for its starts about the mode
chees = replace(
    own, build=build, tuning={"step_size": 0.1, "steps": 10}, warm_up=warm_up, chains=32
)
