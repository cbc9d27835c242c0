"""Execution of a sweep's tasks on local threads or on a Dask cluster."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from itertools import islice
from typing import Any

import jax

from cpjax.accelerators import share_accelerators
from cpjax.errors import InputError
from cpjax.numerics.devices import available_cores, available_devices, on_accelerator

# A cluster is given at most this many tasks at once. That keeps many workers busy, without sending
# the data of a whole large study to the scheduler.
_MAX_QUEUED = 2048
# It takes thousands of cells to fill an accelerator, so there a task has this many parts.
_ACCELERATOR_PARTS = 64
# This gives a scheduler that is still starting time to answer, yet soon reports a wrong address.
_SECONDS_TO_CONNECT = 30


@contextmanager
def _executor(scheduler: str | None) -> Generator[tuple[Executor, int, bool]]:
    """Yield an executor, the most tasks to give it at once, and whether it has accelerators."""
    if scheduler is None:
        workers = max(available_cores(), len(available_devices()))
        with ThreadPoolExecutor(workers) as pool:  # Compiled programs release the GIL.
            yield pool, workers, on_accelerator()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        if not client.nthreads():
            logging.getLogger("cpjax").warning(
                f"The scheduler at {scheduler} has no workers. The sweep will wait for one."
            )
        try:
            executor = client.get_executor(pure=False)
            yield (
                executor,
                _MAX_QUEUED,
                executor.submit(_on_device, None, 0, on_accelerator).result(),
            )
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise InputError(
                f"The scheduler at {scheduler} stopped, or cancelled the work. The finished parts "
                "are saved: run the study again to do the rest."
            ) from error


def _on_device(devices: list[Any] | None, number: int, function: Any, *arguments: Any) -> Any:
    """Run a task on a device that its number selects in rotation.

    On a cluster `devices` is None, and the worker uses its own.
    """
    if devices is None:
        share_accelerators()
        devices = available_devices()
    with jax.default_device(devices[number % len(devices)]):
        return function(*arguments)


def as_finished(
    function: Callable[[list[Any]], list[Any]], parts: Mapping[int, Any], scheduler: str | None
) -> Iterator[tuple[int, Any]]:
    """Call `function` on lists of numbered parts, and yield ``(number, result)`` for each part.

    If a task raises an error, the others still run, and the first error is raised at the end.
    """
    numbers, errors, num_failed = list(parts), [], 0
    running: dict[Future[Any], list[int]] = {}
    devices = available_devices() if scheduler is None else None
    with _executor(scheduler) as (executor, max_running, is_accelerated):
        size = _ACCELERATOR_PARTS if is_accelerated else 1
        waiting = enumerate(numbers[i : i + size] for i in range(0, len(numbers), size))
        while True:
            for task, own in islice(waiting, max_running - len(running)):
                arguments = (devices, task, function, [parts[number] for number in own])
                running[executor.submit(_on_device, *arguments)] = own
            if not running:
                break
            # A cancelled future raises, so the results that came with it are handed back first.
            for future in sorted(
                wait(running, return_when=FIRST_COMPLETED).done, key=Future.cancelled
            ):
                own = running.pop(future)
                if error := future.exception():
                    errors.append(error)
                    num_failed += len(own)
                else:
                    yield from zip(own, future.result(), strict=True)
    if errors:
        errors[0].add_note(f"{num_failed} parts did not finish. Run the study again to redo them.")
        raise errors[0]
