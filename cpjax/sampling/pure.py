"""A run as two pure functions: `begin` prepares and starts the chains, and `draw` advances them.

They join the programs that the host's `runner` calls one at a time, and so give the same draws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.kernels.base import Info, KernelBuilder, Tuning, WarmupWindow
from cpjax.kernels.memory import is_audit
from cpjax.numerics.arrays import PyTree, require_alike
from cpjax.sampling import states
from cpjax.sampling.programs import Chunk, Stored, advance
from cpjax.sampling.runner import adapted, warmup_windows
from cpjax.sampling.states import CachesTuning, Problem

# Shorter batches of proposals would not amortise XLA's overhead for each operation.
_MIN_BATCH_STEPS = 32


class Sizes(NamedTuple):
    """The number of chains, the steps of warm-up, and the draws of each chain and their spacing."""

    chains: int
    warmup: int
    draws: int
    thin: int


class Moving(NamedTuple):
    """What steps and warm-up alter. `prepared` is None unless the tuning can change it."""

    tuning: Tuning
    prepared: PyTree
    states: PyTree


class Running(NamedTuple):
    """All that a run needs to go on. `moving` overrides the fields of the `problem` as it began."""

    problem: Problem
    caches_tuning: CachesTuning
    moving: Moving


class Drawn(NamedTuple):
    """The stored quantities and the kernel's statistics by (chain, draw), and the moves' counts."""

    stored: dict[str, Array]
    statistics: dict[str, Array]
    moves: Info


def _adapt(builder: KernelBuilder, tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Adapt the tuning on the device, or on the host if `adapt` needs NumPy values."""
    try:
        new = jax.tree.map(jnp.asarray, dict(builder.adapt(tuning, window)))
    except Exception:  # If tracing was not the cause, the host will raise it again.
        return _adapt_on_host(builder, tuning, window)
    require_alike(
        tuning, new, "Adaptation must keep the form of the tuning (write 1.0 for a real 1)"
    )
    return new


def _adapt_on_host(builder: KernelBuilder, tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Call `adapt` back with bytes, since JAX would round 64-bit values in its own thread."""
    given, structure = jax.tree.flatten((tuning, window.number, window.moves, window.positions))
    forms = [(leaf.shape, leaf.dtype) for leaf in map(jnp.asarray, given)]

    def as_bytes(leaves: list[Any]) -> list[Any]:
        return [leaf.reshape(-1).view(np.uint8) for leaf in leaves]

    def from_bytes(raw: list[Any]) -> list[Any]:
        return [x.view(dtype).reshape(shape) for x, (shape, dtype) in zip(raw, forms, strict=False)]

    def on_host(raw: list[Any]) -> list[Any]:
        old, number, *rest = structure.unflatten(from_bytes(list(map(np.asarray, raw))))
        with jax.enable_x64(True):
            new = adapted(builder, old, WarmupWindow(int(number), window.total, *rest))
        return as_bytes(jax.tree.leaves(new))

    raw, own = as_bytes(list(map(jnp.asarray, given))), jax.tree.structure(tuning)
    raw = jax.pure_callback(on_host, raw[: own.num_leaves], raw, vmap_method="sequential")
    return own.unflatten(from_bytes(raw))


def begin(builder: KernelBuilder, sizes: Sizes, problem: Problem) -> Running:
    """Prepare the kernel, start the chains, and run the builder's own `warm_up` if it has one."""
    chains = jnp.arange(sizes.chains)
    problem = problem._replace(tuning=jax.tree.map(jnp.asarray, problem.tuning))
    problem = states.prepare_problem(builder, problem)
    (first, caches_tuning), tuning = states.start(builder, problem, chains), problem.tuning
    if builder.warm_up is not None and sizes.warmup:
        first, tuning = states.warm_up(builder, sizes.warmup, problem, chains, first)
    prepared = builder.prepared(problem.target, tuning) if builder.reprepare else None
    return Running(problem, caches_tuning, Moving(tuning, prepared, first))


def draw(
    builder: KernelBuilder, sizes: Sizes, running: Running, done: ArrayLike, goal: ArrayLike
) -> tuple[Moving, Drawn]:
    """Make each chain's draws from number `done` up to `goal`, after warm-up if `done` is 0.

    The result has room for ``sizes.draws`` draws, and no more than that are made.
    """
    (problem, caches_tuning, first), chains = running, jnp.arange(sizes.chains)
    windows = [length for *_, length in warmup_windows(sizes.warmup, builder.windows)]
    windows = windows if builder.warm_up is None else []
    # A batch of proposals is computed whole, however few of its steps a window needs.
    max_batch = max(min([sizes.draws * sizes.thin, *windows]), _MIN_BATCH_STEPS)
    step = jax.jit(partial(advance, builder, Stored(), max_batch=max_batch))
    like = step.eval_shape(problem, chains, first.states, Chunk(*np.zeros(3, int)))
    per_call = next(iter(like.stored.values())).shape[1]

    # Warm-up and sampling share one loop, so that the kernel is compiled once.
    lengths, goal = jnp.array([*windows, 0]), jnp.minimum(goal, done + sizes.draws)

    def chunk_of(number: Array) -> Chunk:
        """The steps of a call. Those of the windows have negative numbers."""
        window, drawn = number + len(windows), done + number * per_call
        warming = Chunk((jnp.cumsum(lengths) - lengths)[window], 1, lengths[window])
        count = jnp.minimum(goal - drawn, per_call)
        drawing = Chunk(sizes.warmup + drawn * sizes.thin, count, sizes.thin)
        return jax.tree.map(partial(jnp.where, number < 0), warming, drawing)

    def given(now: Moving) -> Problem:
        prepared = now.prepared if builder.reprepare else problem.prepared
        return problem._replace(tuning=now.tuning, prepared=prepared)

    def retune(number: Array, moves: Info, now: Moving) -> Moving:
        counts = {name: x for name, x in moves.items() if not is_audit(name)}
        place: Any = number + len(windows) + 1
        window = WarmupWindow(place, len(windows), counts, states.positions_of(now.states))
        now = now._replace(tuning=_adapt(builder, now.tuning, window))
        if builder.reprepare:
            now = now._replace(prepared=builder.prepared(problem.target, now.tuning))
        if caches_tuning:
            now = now._replace(states=states.refresh(builder, given(now), chains, now.states))
        return now

    def call(number: Array, carry: tuple[Moving, Drawn]) -> tuple[Moving, Drawn]:
        now, drawn = carry
        last, stored, statistics, moves, _ = step(given(now), chains, now.states, chunk_of(number))
        now = now._replace(states=last)
        if windows and builder.adapts:
            now = lax.cond(number < 0, partial(retune, number, moves), lambda same: same, now)
        offset = per_call * jnp.maximum(number, 0)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=1)
        moves = jax.tree.map(lambda x, new: x + jnp.where(number < 0, 0, new), drawn.moves, moves)
        stored, statistics = jax.tree.map(write, drawn[:2], (stored, statistics))
        return now, Drawn(stored, statistics, moves)

    def buffer(x: Any) -> Array:
        return jnp.zeros((len(x), sizes.draws + -sizes.draws % per_call, *x.shape[2:]), x.dtype)

    empty = Drawn._make(
        [*jax.tree.map(buffer, like[1:3]), jax.tree.map(jnp.zeros_like, like.moves)]
    )
    calls = jnp.where(done == 0, -len(windows), 0), (goal - done + per_call - 1) // per_call
    last, drawn = lax.fori_loop(*calls, call, (first, empty))
    return last, Drawn._make([*jax.tree.map(lambda x: x[:, : sizes.draws], drawn[:2]), drawn.moves])
