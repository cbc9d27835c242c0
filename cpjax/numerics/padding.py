"""The lengths that data are padded to. There are few, so that data sets share compiled programs."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

Built = TypeVar("Built")

# Within `padded_alike`, this holds the longest length that was taken from each sequence of them.
_longest: ContextVar[dict[int, int] | None] = ContextVar("longest", default=None)

# This many doublings pass the length of any array that fits in memory.
_DOUBLINGS = 40

SERIES_LENGTHS = (256, 4096, *(65_536 * 4**power for power in range(_DOUBLINGS // 2)))
"""Widely spaced lengths, for data that a step only searches, so that padding costs very little."""


def padded_length(size: int, lengths: Sequence[int]) -> int:
    """The first of the sorted `lengths` that holds `size` entries."""
    length, longest = lengths[bisect_left(lengths, size)], _longest.get()
    if longest is not None:
        length = longest[id(lengths)] = max(length, longest.get(id(lengths), 0))
    return length


def padded_alike(builders: Sequence[Callable[[], Built]]) -> list[Built]:
    """Call some functions so that they all pad to the longest lengths that any of them needs."""
    longest: dict[int, int] = {}
    token = _longest.set(longest)
    try:
        built = [(build(), dict(longest)) for build in builders]
        pairs = zip(builders, built, strict=True)
        return [first if seen == longest else build() for build, (first, seen) in pairs]
    finally:
        _longest.reset(token)


def doubling_lengths(smallest: int, *, finer_above: int, per_doubling: int) -> tuple[int, ...]:
    """Make a sequence of padded lengths that doubles from `smallest`.

    From `finer_above` on, each doubling is divided into `per_doubling` equal steps. Finer steps
    waste less time on padding, and compile more programs.

    Examples
    --------
    >>> from cpjax.numerics.padding import doubling_lengths
    >>> doubling_lengths(16, finer_above=32, per_doubling=2)[:6]
    (16, 32, 48, 64, 96, 128)
    """
    lengths = [smallest]
    for power in (smallest << doubling for doubling in range(_DOUBLINGS)):
        step = power if power < finer_above else power // per_doubling
        lengths += range(power + step, 2 * power + 1, step)
    return tuple(lengths)
