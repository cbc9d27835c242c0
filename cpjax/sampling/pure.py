"""A whole run as one pure function: preparation, start, warm-up and draws.

It joins the programs that the host's `runner` calls one at a time, and so gives the same draws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cpjax.kernels.base import Info, KernelBuilder, Tuning, WarmupWindow
from cpjax.kernels.memory import is_audit
from cpjax.numerics.arrays import PyTree, require_alike
from cpjax.sampling import states
from cpjax.sampling.programs import Advanced, Chunk, Stored, advance
from cpjax.sampling.runner import adapted, warmup_windows
from cpjax.sampling.states import Problem
from cpjax.target import Target


class Sizes(NamedTuple):
    """The number of chains, the steps of warm-up, and the draws of each chain and their spacing."""

    chains: int
    warmup: int
    draws: int
    thin: int


def _adapt(builder: KernelBuilder, tuning: Tuning, window: WarmupWindow) -> Tuning:
    """Adapt the tuning on the device, or on the host if `adapt` needs NumPy values."""
    try:
        new = jax.tree.map(jnp.asarray, dict(builder.adapt(tuning, window)))
    except jax.errors.JAXTypeError:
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


def run(
    builder: KernelBuilder, sizes: Sizes, to_store: Stored, target: Target, seed: Array
) -> tuple[dict[str, Array], Info]:
    """Run the chains of one posterior, and return their draws and their moves' counts."""
    chains = jnp.arange(sizes.chains)
    tuning = jax.tree.map(jnp.asarray, builder.first_tuning(target))
    problem = Problem(target, builder.prepared(target, tuning), tuning, seed)
    first, caches_tuning = states.start(builder, problem, chains)
    windows = [length for *_, length in warmup_windows(sizes.warmup, builder.windows)]
    if builder.warm_up is not None and sizes.warmup:
        first, tuning = states.warm_up(builder, sizes.warmup, problem, chains, first)
        prepared = (
            problem.prepared if builder.reprepare is None else builder.prepared(target, tuning)
        )
        problem, windows = Problem(target, prepared, tuning, seed), []

    @jax.jit
    def step(*arguments: Any) -> Advanced:
        result = advance(builder, to_store, *arguments)
        # Only the host could raise the error for a failed audit of a kernel's state.
        return result._replace(moves={n: x for n, x in result.moves.items() if not is_audit(n)})

    like = step.eval_shape(problem, chains, first, Chunk(*np.zeros(3, int)))
    per_call = next(iter(like.stored.values())).shape[1]
    # Warm-up and sampling share one loop, so that the kernel is compiled once.
    firsts = np.arange(0, sizes.draws, per_call)
    warming = [
        (done, 1, length) for done, length in zip(np.cumsum([0, *windows]), windows, strict=False)
    ]
    drawing = [
        (sizes.warmup + done * sizes.thin, min(per_call, sizes.draws - done), sizes.thin)
        for done in firsts
    ]
    schedule = jnp.array(warming + drawing)

    def retune(number: Array, moves: Info, tuning: Tuning, prepared: PyTree, own: PyTree) -> Any:
        window = WarmupWindow(number + 1, len(windows), moves, states.positions_of(own))  # pyright: ignore
        tuning = _adapt(builder, tuning, window)
        prepared = None if prepared is None else builder.prepared(target, tuning)
        if caches_tuning:
            own = states.refresh(builder, given(tuning, prepared), chains, own)
        return tuning, prepared, own

    def given(tuning: Tuning, prepared: PyTree) -> Problem:
        return Problem(target, problem.prepared if prepared is None else prepared, tuning, seed)

    def call(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (tuning, prepared, own), draws, total = carry
        own, stored, _, moves, _ = step(
            given(tuning, prepared), chains, own, Chunk(*schedule[number])
        )
        is_warming, running = number < len(windows), (tuning, prepared, own)
        if windows and builder.adapts:
            moved = partial(retune, number, moves)
            running = lax.cond(is_warming, moved, lambda *same: same, *running)
        offset = per_call * jnp.maximum(number - len(windows), 0)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=1)
        total = jax.tree.map(lambda x, new: x + jnp.where(is_warming, 0, new), total, moves)
        return running, jax.tree.map(write, draws, stored), total

    empty = {
        name: jnp.zeros((sizes.chains, per_call * len(firsts), *x.shape[2:]), x.dtype)
        for name, x in like.stored.items()
    }
    # What was prepared is carried only if the tuning can change it.
    running = (problem.tuning, problem.prepared if builder.reprepare else None, first)
    carry = (running, empty, jax.tree.map(jnp.zeros_like, like.moves))
    _, draws, moves = lax.fori_loop(0, len(schedule), call, carry)
    return {name: x[:, : sizes.draws] for name, x in draws.items()}, moves
