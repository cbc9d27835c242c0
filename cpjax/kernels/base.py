"""The `Kernel` interface, the Metropolis-Hastings decision, and the builder of a kernel."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.kernels.info import Info, MoveInfo, add_info, moves_of, statistics_of, zero_info
from cpjax.numerics.arrays import PyTree, materialize, require_alike
from cpjax.numerics.random import subkey

Tuning = Mapping[str, Any]
"""A kernel's tuning values by name, such as step sizes. Each is a number, an array or a pytree."""


class InitFn(Protocol):
    """The signature of a kernel's `init`, whose key is optional."""

    def __call__(self, position: Any, rng_key: Array | None = None) -> Any: ...


class Kernel(NamedTuple):
    """A Markov kernel for one chain, as a pair of pure functions in BlackJAX's form.

    A state is a pytree with the attribute `position`, such as a `NamedTuple`. When another kernel
    moves the position or the tuning changes, each other field is either recomputed by `init`, as a
    cached log density must be, or kept, as a direction or a momentum must be. List the fields to
    keep in a class attribute, such as `kept = ("direction",)` or `kept = ()`. Without one, a field
    called `memory` is kept, and the others are classified by what `init` computes them from. A
    state for which that is ambiguous is refused.

    A kept field must be independent of the position under the target, and `init` should draw it
    from its own distribution. So never adapt in a kept field: use the warm-up of a `KernelBuilder`.

    Attributes
    ----------
    init
        `(position, rng_key=None) -> state`. It must accept a key even if it draws nothing.
    step
        `(rng_key, state) -> (state, info)`, which must leave the target invariant. The new state
        has the structure, shapes and dtypes of the old. The info is a dict with a `MoveInfo` under
        the name of each move, and an array for any other statistic.

    Examples
    --------
    A random walk on a standard normal, written out. With steps of size 2 it accepts half the time.

    >>> from typing import NamedTuple
    >>> import jax, jax.numpy as jnp
    >>> from cpjax.kernels import Kernel, accept, repeat
    >>> class State(NamedTuple):
    ...     position: jax.Array
    ...     logdensity: jax.Array
    ...     kept = ()
    >>> def init(position, rng_key=None):
    ...     return State(position, -(position**2) / 2)
    >>> def step(rng_key, state):
    ...     for_step, for_accept = jax.random.split(rng_key)
    ...     new = init(state.position + 2 * jax.random.normal(for_step))
    ...     log_ratio = new.logdensity - state.logdensity
    ...     is_accepted, counts = accept(jax.random.uniform(for_accept), log_ratio)
    ...     state = jax.tree.map(lambda a, b: jnp.where(is_accepted, a, b), new, state)
    ...     return state, {"walk": counts}
    >>> with jax.enable_x64(True):
    ...     kernel = repeat(Kernel(init, step), 10_000)
    ...     state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(())))
    >>> round(int(info["walk"].accepted) / 10_000, 1)
    0.5
    """

    init: InitFn
    step: Callable[[Array, Any], tuple[Any, Info]]


class State(NamedTuple):
    """The state of a kernel that keeps nothing but the position."""

    position: PyTree


def stateless(move: Callable[[Array, Any], tuple[Any, Info]]) -> Kernel:
    """Build a kernel from a function that moves a position, with no other state.

    The kernel adds no acceptance step, so `move` must itself leave the target invariant. `accept`
    makes a Metropolis-Hastings decision and its counts.

    Parameters
    ----------
    move
        `(rng_key, position) -> (position, info)`. The new position has the structure, shapes and
        dtypes of the old. The info is a dict with a `MoveInfo` under the name of each move, and an
        array for any other statistic.

    Returns
    -------
    Kernel
        A kernel for one chain, whose state has only the field `position`.

    Examples
    --------
    A change of sign, which leaves any symmetric target invariant.

    >>> import jax
    >>> from cpjax.kernels import MoveInfo, stateless
    >>> kernel = stateless(lambda rng_key, x: (-x, {"flip": MoveInfo(proposed=1, accepted=1)}))
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(1.5))
    >>> state.position, info["flip"].accepted
    (-1.5, 1)
    """

    def init(position: PyTree, rng_key: Array | None = None) -> State:
        return State(position)

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        position, info = move(rng_key, state.position)
        return State(position), info

    return Kernel(init, step)


def accept(uniform: Array, log_ratio: Array) -> tuple[Array, MoveInfo]:
    r"""Make a Metropolis-Hastings decision, and count it.

    With the uniform draw $u$ and the acceptance ratio $r$, a proposal is accepted if
    $\log u < \log r$, which has the probability $\min(1, r)$. A ratio that is NaN is rejected and
    counted as `nan`. Arrays are broadcast together, and decided elementwise.

    Parameters
    ----------
    uniform
        A draw from the uniform distribution on (0, 1), independent of the proposal.
    log_ratio
        The log of the acceptance ratio, with any proposal densities and Jacobian included.

    Returns
    -------
    is_accepted : Array
        The Boolean decisions, in the broadcast shape of the arguments.
    counts : MoveInfo
        Counts of 0 or 1 in that shape, with one proposal for each entry.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from cpjax.kernels import accept
    >>> is_accepted, counts = accept(jnp.array(0.5), jnp.log(jnp.array([0.8, 0.2, jnp.nan])))
    >>> is_accepted.tolist(), counts.nan.tolist()
    ([True, False, False], [0, 0, 1])
    """
    margin = materialize(log_ratio - jnp.log(uniform))
    is_accepted = margin > 0
    flags = (True, is_accepted, jnp.isnan(margin), False)
    return is_accepted, MoveInfo(*(jnp.full(margin.shape, flag, int) for flag in flags))


def checked_step(kernel: Kernel, rng_key: Array, state: Any) -> tuple[Any, Info]:
    """Call `kernel.step`, and raise a clear `InputError` if its result breaks the contract.

    The checks run while JAX traces, so they add nothing to the compiled program. Statistics in the
    info are converted to floats, so that NaN can mark one whose kernel has not run.
    """
    result = kernel.step(rng_key, state)
    moved, info = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    kinds = (MoveInfo, Array, np.ndarray, np.generic, int, float)
    if not isinstance(info, dict) or not all(isinstance(each, kinds) for each in info.values()):
        raise InputError(
            "A kernel's step must return (state, info), where info is a dict with a MoveInfo for "
            "each move, and an array for any other statistic. Wrap a BlackJAX sampler in "
            "cpjax.kernels.from_blackjax."
        )
    if not hasattr(moved, "position"):
        raise InputError("A kernel's state must have a `position`.")
    require_alike(state, moved, "A kernel's step must keep the form of its state")
    statistics = {name: jnp.asarray(x, float) for name, x in statistics_of(info).items()}
    return moved, moves_of(info) | statistics


def no_moves(step: Callable[..., tuple[Any, Info]], *arguments: Any) -> Info:
    """Make the info of a `step` that has not run: counts of 0, and NaN for every statistic.

    This traces `step(*arguments)` to find the shapes. Pass a jitted function, so that the real call
    reuses the trace.
    """
    return zero_info(jax.eval_shape(step, *arguments)[1])


def take_steps(kernel: Kernel, rng_key: Array, state: Any, times: ArrayLike) -> tuple[Any, Info]:
    """Take `times` steps of a kernel, and return the last state and the accumulated info."""
    step = jax.jit(partial(checked_step, kernel))

    def once(index: Array, carry: tuple[Any, Info]) -> tuple[Any, Info]:
        state, info = step(subkey(rng_key, index), carry[0])
        return state, add_info(carry[1], info)

    return lax.fori_loop(0, times, once, (state, no_moves(step, subkey(rng_key, 0), state)))


class WarmupWindow(NamedTuple):
    """A record of what the chains did in one warm-up window, which `adapt` receives.

    Attributes
    ----------
    number
        The number of this window, from 1.
    total
        The number of windows in the warm-up.
    moves
        The `MoveInfo` of each move by name, summed over this window's steps. Each count has a
        leading axis over chains.
    positions
        The positions at the end of the window, as NumPy arrays with a leading axis over chains.

    Examples
    --------
    >>> import numpy as np
    >>> from cpjax.kernels import MoveInfo, WarmupWindow
    >>> counts = MoveInfo(proposed=np.array([40, 40]), accepted=np.array([8, 12]))
    >>> window = WarmupWindow(1, 25, {"walk": counts}, positions=np.array([-0.3, 1.2]))
    >>> window.acceptance("walk")
    0.25
    """

    number: int
    total: int
    moves: Info
    positions: PyTree = None

    def acceptance(self, move: str) -> float:
        """Compute a move's acceptance rate in this window, pooled over all chains.

        Parameters
        ----------
        move
            The name of the move.

        Returns
        -------
        float
            The fraction of its proposals that were accepted, or NaN if there were none.
        """
        proposed, accepted = (count.sum() for count in self.moves[move][:2])
        with np.errstate(invalid="ignore"):
            rate = accepted / proposed
        return rate if isinstance(rate, Array) else float(rate)  # pyright: ignore


def _nothing_to_prepare(_target: Any) -> None:
    return None


def _start_from_target(target: Any, _prepared: Any, rng_key: Array) -> PyTree:
    return target.initial_position(rng_key)


def _keep_tuning(tuning: Tuning, _window: WarmupWindow) -> Tuning:
    return tuning


@dataclass(frozen=True, eq=False)
class KernelBuilder:
    """The functions that build and tune a kernel for any target, with its default run lengths.

    A fit takes a builder as `kernel=`, and builds the kernel inside its compiled program, so that
    data and tuning are arguments of the program and not constants in it. It calls `prepare` once,
    `start` for each chain, and `build` whenever it traces a step. During warm-up it calls `adapt`
    after each window, and then it freezes the tuning. All the functions but `adapt` and `tuning`
    must be pure and traceable, with results of fixed shape.

    Calling a builder, as `builder(target, prepared, tuning)`, calls `build`. To change part of one,
    use `dataclasses.replace`.

    Parameters
    ----------
    build
        `(target, prepared, tuning) -> Kernel`, a kernel that leaves `target.logdensity` invariant.
        The arrays in all three arguments may be traced.
    prepare
        `target -> prepared`, a pytree of work that all chains share, such as a table for a
        proposal. By default `prepared` is None.
    prepare_roughly
        A cheaper `prepare` for the many short runs of a sweep, or None to use `prepare` there too.
        A copy of the builder with another `prepare` drops it.
    start
        `(target, prepared, rng_key) -> position`, the starting point of one chain. By default it is
        the target's `initial_position`.
    tuning
        A dict of the first tuning values, or a function `target -> dict` if their shapes depend on
        the target.
    adapt
        `(tuning, window) -> tuning`, where `window` is a `WarmupWindow`. It runs on the host with
        NumPy values, and must keep the structure, shapes and dtypes of the tuning. By default the
        tuning never changes.
    chains
        The default number of chains.
    warmup
        The default number of warm-up steps.
    draws
        The default number of draws from each chain.
    thin
        The default number of steps for each draw.
    windows
        The largest number of equal windows that warm-up is divided into. A short warm-up has fewer,
        of about ten steps each.
    constant_tuning
        Values that warm-up tries first, in place of those in `tuning`. For as long as `adapt` keeps
        them in a fit, `build` gets them as Python numbers, and so can leave out moves that would
        only slow compilation. A copy of the builder with another `tuning`, `adapt` or `warm_up`
        drops them.
    warm_up
        `(target, prepared, tuning, rng_key, positions, num_steps) -> (states, tuning)`, a warm-up
        of all chains together that is compiled and run in place of the windows. `num_steps` is a
        Python integer, the positions and states have a leading axis over chains, and the tuning
        must keep its form. Of states in another form than the kernel's, such as BlackJAX's, only
        the `position` is used. None means warm-up in windows.
    reprepare
        `(target, tuning) -> prepared`, for shared work that depends on the tuning. If it is not
        None, a run uses it in place of `prepare`, and again whenever the tuning changes. A copy of
        the builder with another `prepare` drops it.
    check_size
        The default size of `cpjax.checks.check`: the number of simulated problems, the chains on
        each, and the steps of each chain. If `prepare` is costly, take fewer problems and more
        chains.
    _copied
        Leave this out. It tells a copy from `dataclasses.replace` which fields were replaced.

    Examples
    --------
    An adaptive random walk, which `cpjax.fit("nhpp-growth", data, kernel=builder)` would run. Here
    it is taken through the stages by hand.

    >>> import cpjax, jax
    >>> from cpjax.kernels import KernelBuilder, adapt_step_sizes, random_walk
    >>> from cpjax.models import get_model
    >>> builder = KernelBuilder(
    ...     lambda target, prepared, tuning: random_walk(target.logdensity, tuning["walk"]),
    ...     tuning={"walk": 0.5},
    ...     adapt=adapt_step_sizes({"walk": 0.3}),
    ...     thin=10,
    ... )
    >>> model, data = get_model("nhpp-growth"), cpjax.load("ntds")
    >>> with jax.enable_x64(True):
    ...     target = model.target(data, model.settings(data))
    ...     tuning = builder.first_tuning(target)
    ...     prepared = builder.prepared(target, tuning)
    ...     kernel = builder(target, prepared, tuning)
    ...     position = jax.jit(builder.start)(target, prepared, jax.random.key(0))
    ...     state = jax.jit(kernel.init)(position)
    ...     state, info = jax.jit(kernel.step)(jax.random.key(1), state)
    >>> sorted(state.position), int(info["walk"].proposed)
    (['log_detection', 'log_expected'], 1)
    """

    build: Callable[[Any, Any, Tuning], Kernel]
    _: KW_ONLY
    prepare: Callable[[Any], Any] = _nothing_to_prepare
    prepare_roughly: Callable[[Any], Any] | None = None
    start: Callable[[Any, Any, Array], PyTree] = _start_from_target
    tuning: Any = field(default_factory=dict)
    adapt: Callable[[Tuning, WarmupWindow], Tuning] = _keep_tuning
    chains: int = 32
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    windows: int = 25
    constant_tuning: Tuning = field(default_factory=dict)
    warm_up: Callable[..., tuple[Any, Tuning]] | None = None
    reprepare: Callable[[Any, Tuning], Any] | None = None
    check_size: tuple[int, int, int] = (20_000, 1, 100)
    _copied: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        # `dataclasses.replace` copies every other field, including those that are valid only with
        # the old `prepare` or tuning. Comparing with the original's fields finds the stale ones.
        def is_same(*names: str) -> bool:
            return all(getattr(self, name) is self._copied.get(name) for name in names)

        for name in ("prepare_roughly", "reprepare"):
            if is_same(name) and not is_same("prepare"):
                object.__setattr__(self, name, None)
        if is_same("constant_tuning") and not is_same("tuning", "adapt", "warm_up"):
            object.__setattr__(self, "constant_tuning", {})
        object.__setattr__(self, "_copied", {n: x for n, x in vars(self).items() if n != "_copied"})

    @property
    def adapts(self) -> bool:
        """Whether warm-up can change the tuning, through `adapt` or `warm_up`."""
        return self.adapt is not _keep_tuning or self.warm_up is not None

    @cached_property
    def for_short_runs(self) -> "KernelBuilder":
        """A copy that uses `prepare_roughly` if there is one, unless there is a `reprepare`."""
        if self.prepare_roughly is None or self.reprepare is not None:
            return self
        return replace(self, prepare=self.prepare_roughly)

    def first_tuning(self, target: Any) -> Tuning:
        """Find the tuning values with which warm-up starts, apart from any `constant_tuning`.

        Parameters
        ----------
        target
            The target, which is passed to `tuning` if that is a function.

        Returns
        -------
        Tuning
            A new dict of the values.

        Raises
        ------
        InputError
            If `tuning` is not a mapping, or a function that returns one.
        """
        tuning = self.tuning(target) if callable(self.tuning) else self.tuning
        if not isinstance(tuning, Mapping):
            raise InputError(f"A kernel's tuning must be a dict, not {type(tuning).__name__}.")
        return dict(tuning)

    def prepared(self, target: Any, tuning: Tuning) -> PyTree:
        """Do the work that all chains share, by `reprepare` if there is one and else by `prepare`.

        Parameters
        ----------
        target
            The target to be sampled.
        tuning
            The present tuning values, which only `reprepare` uses.

        Returns
        -------
        PyTree
            The `prepared` argument of `build` and `start`.
        """
        return self.prepare(target) if self.reprepare is None else self.reprepare(target, tuning)

    def __call__(self, target: Any, prepared: Any, tuning: Tuning) -> Kernel:
        kernel = self.build(target, prepared, tuning)
        if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
            raise InputError(f"A kernel builder must return a Kernel, not {type(kernel).__name__}.")
        return kernel


def as_builder(builder: Any, name: str) -> KernelBuilder:
    """Return a `KernelBuilder` as it is, or wrap a function `(target, prepared, tuning) -> Kernel`.

    Anything else raises an `InputError`, whose message calls it `name`.
    """
    if isinstance(builder, KernelBuilder):
        return builder
    try:
        inspect.signature(builder).bind("target", "prepared", "tuning")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a kernel builder: give a KernelBuilder, or a function "
            "(target, prepared, tuning) that returns a Kernel."
        ) from None
    return _wrap(builder)


# Programs are cached by the builder's identity, so a function must always get the same builder.
_wrap = lru_cache(KernelBuilder)
