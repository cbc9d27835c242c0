"""NumPyro's NUTS on cpjax's own densities, called like `cpjax.sampling.runner.sample`."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc  # pyright: ignore[reportMissingImports]

from cpjax.models.per_failure.target import ShapeTarget
from cpjax.models.two_stage.kernels import find_mode, start_near_mode
from cpjax.models.two_stage.target import TwoStageTarget
from cpjax.numerics.devices import available_cores
from cpjax.sampling.runner import Run

_STEPS_PER_CALL = 100


class Nuts:
    """Each chain runs alone, with a dense mass matrix. Under `vmap` they would wait for each other.

    Every step is stored, since thinning would only waste NUTS's draws.
    """

    def __init__(
        self,
        logdensity: Callable[[Any], Array],
        start: Callable[[Array], Any],
        observe: Callable[[Array, Any], dict[str, Array]],
        warmup: int,
    ) -> None:
        began = time.perf_counter()
        init, step = hmc(lambda at: -logdensity(at), algo="NUTS")
        begin = partial(init, num_warmup=warmup, dense_mass=True, target_accept_prob=0.9)

        def draw(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
            state = step(state)
            return state, observe(jax.random.fold_in(state.rng_key, 1), state.z)

        self._begin = jax.jit(lambda key: begin(start(key), rng_key=key))
        self._advance = jax.jit(lambda state: lax.scan(draw, state, length=_STEPS_PER_CALL))
        jax.block_until_ready(self._advance(self._advance(self._begin(jax.random.key(0)))[0]))
        self._unreported_compile = time.perf_counter() - began

    def __call__(self, *, seed: int, chains: int, warmup: int, draws: int, thin: int) -> Run:
        def run_chain(number: int) -> dict[str, Any]:
            state, parts = self._begin(jax.random.key(1000 * seed + number)), []
            for _ in range(0, warmup + draws, _STEPS_PER_CALL):
                state, stored = self._advance(state)
                parts.append(jax.tree.map(np.asarray, stored))
            return jax.tree.map(lambda *rows: np.concatenate(rows)[warmup:][:draws], *parts)

        wall, cpu = time.perf_counter(), time.process_time()
        with ThreadPoolExecutor(available_cores()) as pool:
            stored = jax.tree.map(lambda *rows: np.stack(rows), *pool.map(run_chain, range(chains)))
        seconds, cpu_seconds = time.perf_counter() - wall, time.process_time() - cpu
        compiled, self._unreported_compile = self._unreported_compile, 0.0
        plan = {"seed": seed, "chains": chains, "warmup": warmup, "draws": draws, "thin": 1}
        wall_times, cpu_times = (
            {"compile": compiled, "sample": own} for own in (seconds, cpu_seconds)
        )
        return Run(stored, {}, {}, plan, wall_times, cpu_times)


def dynamic(target: ShapeTarget, warmup: int) -> Nuts:
    """With no padding, the path standardised, and the rate integrated out and drawn afterwards."""
    target = target.replace(intervals=target.intervals.at(slice(int(target.intervals.num_live))))

    def start(key: Array) -> dict[str, Array]:
        standard = target.standardise(target.initial_position(key))
        return {name: value for name, value in standard.items() if name != "log_rate"}

    def observe(key: Array, free: dict[str, Array]) -> dict[str, Array]:
        return target.observe(target.redraw_rate(key, target.restore(free)[0]))

    return Nuts(target.standard_logdensity, start, observe, warmup)


def two_stage(target: TwoStageTarget, warmup: int) -> Nuts:
    """From the starts that cpjax uses, and with no padding."""
    is_used = np.asarray(target.rows.units) > 0
    target = target.replace(rows=jax.tree.map(lambda column: column[is_used], target.rows))
    start = partial(start_near_mode, target, jax.jit(find_mode)(target))
    return Nuts(target.logdensity, start, lambda _key, at: target.observe(at), warmup)
