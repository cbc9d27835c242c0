"""The progress bar."""

import sys
from collections.abc import Callable, Generator
from contextlib import contextmanager

_PATIENCE = 1.5  # seconds before a run counts as long


@contextmanager
def progress_bar(
    total_steps: int, show: bool | None, unit: str = "steps"
) -> Generator[Callable[[int], object]]:
    """Yield a function that counts steps done. If `show` is None, a terminal gets a bar."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _steps: None
        return

    from tqdm import tqdm

    delay = 0 if show else _PATIENCE
    with tqdm(
        total=total_steps,
        desc="sampling",
        unit=f" {unit}",
        unit_scale=True,
        delay=delay,
        leave=False,
    ) as bar:
        yield bar.update
