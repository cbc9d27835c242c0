"""Which devices a run may use."""

import os
import time
from collections.abc import Callable
from typing import Any

import jax


def available_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_devices() -> list[Any]:
    """All the local devices, or those that `jax.default_device` has chosen."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_accelerator() -> bool:
    """Whether programs are being traced for a GPU or other accelerator, rather than a CPU."""
    return available_devices()[0].platform != "cpu"


def map_posteriors(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Map a function over a leading axis of posteriors: by a loop on a CPU, or else by `vmap`.

    One posterior's work already fills a core's vector units, and under `vmap` all would wait for
    the slowest.
    """
    return jax.vmap(function)(stacked) if on_accelerator() else jax.lax.map(function, stacked)


def processor_time() -> float:
    """A clock for the cost of a computation, in seconds summed over the processors that do it.

    On a CPU this is the CPU time of all threads. An accelerator works while the host sleeps, so
    there it is the wall time, once for each device.
    """
    return (
        time.perf_counter() * len(available_devices()) if on_accelerator() else time.process_time()
    )
