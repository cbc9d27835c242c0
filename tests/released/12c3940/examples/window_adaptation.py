from typing import Any

import blackjax
import jax

from cpjax.kernels import KernelBuilder, from_blackjax


def warm_up(target: Any, _: None, tuning: dict, key: Any, positions: Any, steps: int) -> tuple:
    run: Any = blackjax.window_adaptation(blackjax.nuts, target.logdensity).run
    keys = jax.random.split(key, len(positions))
    (states, found), _ = jax.vmap(lambda own, at: run(own, at, steps))(keys, positions)
    return states, {name: jax.numpy.median(found[name], axis=0) for name in tuning}


nuts = KernelBuilder(
    lambda target, _, tuning: from_blackjax(blackjax.nuts, target.logdensity, **tuning),
    tuning=lambda target: {"step_size": 0.1, "inverse_mass_matrix": target.ones()},
    warm_up=warm_up,
)
