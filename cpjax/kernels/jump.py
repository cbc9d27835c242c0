"""Reversible jumps (Green 1995) on padded arrays, with the ratio worked out from the map.

A jump is chosen with probability j(x) at the position x, draws auxiliary values u, and maps (x, u)
to (y, v). Its reverse, with j' and q', maps (y, v) back. It is accepted with probability

    min(1, p(y) j'(y) q'(v | y) / (p(x) j(x) q(u | x)) |det d(y, v) / d(x, u)|)
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.errors import InputError
from cpjax.kernels import distributions
from cpjax.kernels.base import Kernel, accept
from cpjax.kernels.hastings import DensityState, density_init, log_ratio
from cpjax.kernels.info import Info, MoveInfo, add_info
from cpjax.numerics.arrays import LogDensity, PyTree, require_alike, select, unbatched
from cpjax.numerics.random import subkey, uniforms

# How closely a jump and its reverse must return to their start. Tighter tolerances would take the
# rounding error of a correct pair for a fault, and looser ones would let a slightly wrong map pass.
_ROUND_TRIP_RTOL, _ROUND_TRIP_ATOL = 1e-6, 1e-9


@dataclass(frozen=True)
class Jump:
    r"""One direction of a reversible jump: a draw of auxiliary values, and a deterministic map.

    At the position $x$, the jump draws $u \sim q(u \mid x)$ and maps $(x, u)$ to $(y, v)$. It is
    used in a pair with its reverse, which must map $(y, v)$ back to $(x, u)$, padding included. So
    unused slots must always hold one fixed value. `reversible_jump`, `lifted_jump` and
    `multiple_try_jump` take such a pair, and derive the acceptance ratio from it.

    The dimensions must match: the number of floating-point entries in `changes` and the auxiliary
    values together is the same for both jumps. The Jacobian is taken over those entries, and
    integers play no part in it. The functions of both jumps are evaluated at every step, even
    where a jump is impossible, and they must return the same shapes there.

    Parameters
    ----------
    name
        The name of the jump's counts in the info.
    proposal
        `position -> distributions`, which gives $q$ as a `Normal`, `Uniform` or `Index`, a pytree
        of them, or `()` if there is nothing to draw. They are drawn independently, and the
        auxiliary values have the same structure. Any other object with `sample(rng_key)` and a
        normalised `logdensity(value)` will also do, for instance for dependent values.
    apply
        `(position, auxiliary) -> (position, auxiliary)`, the map, which JAX must be able to
        differentiate. It returns a whole position of the same form, and the values $v$ that the
        reverse jump would have to draw to undo this one, in the form of that jump's draws.
    changes
        `(position, auxiliary) -> entries`, a pytree of the entries of $x$ that `apply` alters or
        removes, or `()` if there are none. Pick them out as they are, with no arithmetic. Leave out
        what `apply` only reads, copies or shifts along an array. An entry that is transformed here,
        or left out by both jumps, silently gives a wrong Jacobian, which `cpjax.checks.check` can
        detect.
    chance
        The probability $j(x)$ of proposing this jump: a number above 0 and at most 1, or a function
        `position -> scalar`, which may return 0. If the pair's probabilities add up to less than 1,
        the rest of the time the chain stays put. If they add up to more, they are scaled down.

    Examples
    --------
    A birth and a death between a model with no parameter, and one with a standard normal parameter
    that has the probability 0.8. A death is proposed whenever the chain is in the second.

    >>> import jax, jax.numpy as jnp
    >>> from jax.scipy.stats import norm
    >>> from cpjax.kernels import Jump, Normal, repeat, reversible_jump
    >>> def logdensity(x):
    ...     models = [jnp.log(0.2), jnp.log(0.8) + norm.logpdf(x["value"])]
    ...     return jnp.select([x["k"] == 0, x["k"] == 1], models, -jnp.inf)
    >>> birth = Jump(
    ...     "birth",
    ...     proposal=lambda x: Normal(0.0, 2.0),
    ...     apply=lambda x, u: ({"k": x["k"] + 1, "value": u}, ()),
    ...     changes=lambda x, u: (),
    ...     chance=lambda x: 1 - x["k"],
    ... )
    >>> death = Jump(
    ...     "death",
    ...     proposal=lambda x: (),
    ...     apply=lambda x, u: ({"k": x["k"] - 1, "value": 0.0}, x["value"]),
    ...     changes=lambda x, u: x["value"],
    ...     chance=lambda x: x["k"],
    ... )
    >>> kernel = repeat(reversible_jump(logdensity, birth, death), 10_000)
    >>> with jax.enable_x64(True):
    ...     state, info = kernel.step(jax.random.key(0), kernel.init({"k": 0, "value": 0.0}))
    >>> round(int(info["death"].proposed) / 10_000, 1)
    0.8

    References
    ----------
    Green (1995).
    """

    name: str
    proposal: Callable[[Any], PyTree]
    apply: Callable[[Any, Any], tuple[PyTree, PyTree]]
    changes: Callable[[Any, Any], PyTree]
    _: KW_ONLY
    chance: ArrayLike | Callable[[Any], ArrayLike] = 0.5


class Point(NamedTuple):
    """A position with the auxiliary values of a jump from it."""

    position: PyTree
    auxiliary: PyTree


class Outcome(NamedTuple):
    """The result of applying a jump: the proposed position, and what the ratio needs of the map.

    `log_correction` is the log acceptance ratio without the target's densities. `returns` says
    whether the reverse jump leads back to the start.
    """

    position: PyTree
    log_correction: Array
    returns: Array


class Attempt(NamedTuple):
    """A jump's proposed state and its log acceptance ratio.

    `is_broken` marks a proposal that could have been accepted, but that the reverse jump does not
    undo. Its `log_ratio` is minus infinity.
    """

    state: DensityState
    log_ratio: Array
    is_broken: Array


def reversible_jump(logdensity_fn: LogDensity, forward: Jump, backward: Jump) -> Kernel:
    r"""Build a reversible-jump kernel from two jumps that undo each other.

    From the position $x$, a step chooses one of the jumps with its probability $j(x)$, draws its
    auxiliary values $u \sim q(u \mid x)$, and maps $(x, u)$ to $(y, v)$. With $j'$ and $q'$ for
    the other jump and $\pi$ for the target, it accepts $y$ with probability

    $$
    \min\left(1, \frac{\pi(y) j'(y) q'(v \mid y)}{\pi(x) j(x) q(u \mid x)}
    \left|\det \frac{\partial (y, v)}{\partial (x, u)}\right|\right).
    $$

    The Jacobian comes from automatic differentiation. Every proposal is also mapped back, and one
    that does not return to its start, padding included, is rejected and counted as `broken`. An
    impossible jump, such as a death with nothing to remove, needs no special case as long as it
    lands where `logdensity_fn` is minus infinity.

    Parameters
    ----------
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the target.
    forward, backward
        The two directions. A jump that is its own inverse can be given as both.

    Returns
    -------
    Kernel
        A kernel for one chain. Its info has a `MoveInfo` under the name of each jump.

    Raises
    ------
    InputError
        If a fixed `chance` is not above 0 and at most 1. When a step is traced, if the dimensions
        of the jumps do not match, or if an `apply` returns a result of the wrong form.

    Examples
    --------
    A jump that is its own inverse: scale a positive number by $e^u$.

    >>> import jax, jax.numpy as jnp
    >>> from cpjax.kernels import Jump, Normal, reversible_jump
    >>> scale = Jump(
    ...     "scale",
    ...     proposal=lambda x: Normal(0.0, 0.5),
    ...     apply=lambda x, u: (x * jnp.exp(u), -u),
    ...     changes=lambda x, u: x,
    ... )
    >>> kernel = reversible_jump(lambda x: -x, scale, scale)
    >>> with jax.enable_x64(True):
    ...     state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.array(1.0)))
    >>> int(info["scale"].proposed), int(info["scale"].broken)
    (1, 0)

    References
    ----------
    Green (1995).
    """
    require_probabilities(forward, backward)

    def step(rng_key: Array, state: DensityState) -> tuple[DensityState, Info]:
        for_direction, for_accept = uniforms(rng_key, 2)
        is_forward, is_backward = choose_direction(for_direction, forward, backward, state.position)
        tried = attempt(subkey(rng_key, 0), logdensity_fn, forward, backward, is_forward, state)
        is_accepted, counts = decide(for_accept, tried.log_ratio, tried.is_broken)
        info = by_direction(counts, (forward, is_forward), (backward, is_backward))
        return select(is_accepted & (is_forward | is_backward), tried.state, state), info

    return Kernel(density_init(logdensity_fn), step)


def require_probabilities(*jumps: Jump) -> None:
    """Raise `InputError` if a jump's `chance` is a Python number outside (0, 1]."""
    fixed = [jump.chance for jump in jumps if isinstance(jump.chance, int | float)]
    if not all(0 < probability <= 1 for probability in fixed):
        raise InputError(f"The chance of a jump must be above 0 and at most 1, unlike {fixed}.")


def choose_direction(
    uniform: Array, forward: Jump, backward: Jump, position: PyTree
) -> tuple[Array, Array]:
    """Choose a jump by its probability, and return (is_forward, is_backward). Both may be False."""
    p_forward, p_backward = _jump_probabilities(forward, backward, position)
    is_forward = uniform < p_forward
    return is_forward, ~is_forward & (uniform < p_forward + p_backward)


def attempt(
    rng_key: Array,
    logdensity_fn: LogDensity,
    forward: Jump,
    backward: Jump,
    is_forward: Array,
    state: DensityState,
) -> Attempt:
    """Draw the auxiliary values of the chosen jump, and compute its proposal and log ratio."""
    drawn = [
        distributions.sample(jump.proposal(state.position), rng_key) for jump in (forward, backward)
    ]
    outcome = follow(forward, backward, is_forward, state.position, *drawn)
    proposal = density_init(logdensity_fn)(outcome.position)
    ratio = log_ratio(state, proposal, outcome.log_correction)
    is_broken = ~outcome.returns & (ratio > -jnp.inf)
    return Attempt(proposal, jnp.where(is_broken, -jnp.inf, ratio), is_broken)


def decide(uniform: Array, log_ratio: Array, is_broken: Array) -> tuple[Array, MoveInfo]:
    """Make the Metropolis-Hastings decision for a jump, and count a broken round trip."""
    is_accepted, counts = accept(uniform, log_ratio)
    return is_accepted, counts._replace(broken=is_broken.astype(int))


def by_direction(counts: MoveInfo, *jumps: tuple[Jump, Array]) -> Info:
    """Make an info with `counts` under the name of the jump that was proposed, and 0 for others.

    Each of `jumps` is a pair of a jump and whether it was proposed.
    """
    return add_info(*({jump.name: counts.only_if(is_chosen)} for jump, is_chosen in jumps))


def follow(
    forward: Jump,
    backward: Jump,
    is_forward: Array,
    position: PyTree,
    for_forward: PyTree,
    for_backward: PyTree,
) -> Outcome:
    """Apply the forward or the backward jump, with the auxiliary values that were drawn for it.

    Either move joins a source, from which the forward jump starts, to its image. The ratio is
    always computed for the forward jump between those points, and inverted for a backward move. So
    the two ratios are exact inverses, and one Jacobian serves both.
    """
    as_source, as_image = (
        Point(position, _with_standard_dtypes(drawn)) for drawn in (for_forward, for_backward)
    )
    source = select(is_forward, as_source, _apply(backward, as_image, as_source))
    image, log_jacobian = _with_jacobian(forward, backward, source, as_image)
    returns = jnp.where(
        is_forward, _is_close(_apply(backward, image, source), source), _is_close(image, as_image)
    )
    image = select(is_forward, image, as_image)

    def log_proposal(direction: int, point: Point) -> Array:
        probability = _jump_probabilities(forward, backward, point.position)[direction]
        proposal = (forward, backward)[direction].proposal(point.position)
        return jnp.log(probability) + distributions.logdensity(proposal, point.auxiliary)

    log_correction = log_proposal(1, image) - log_proposal(0, source) + log_jacobian
    return Outcome(
        select(is_forward, image.position, source.position),
        jnp.where(is_forward, log_correction, -log_correction),
        returns,
    )


def _jump_probabilities(forward: Jump, backward: Jump, position: PyTree) -> Array:
    """The probabilities of proposing the two jumps, scaled down if they add up to more than 1."""
    given = [jump.chance for jump in (forward, backward)]
    probabilities = jnp.array([each(position) if callable(each) else each for each in given], float)
    probabilities = jnp.maximum(probabilities, 0.0)
    return probabilities / jnp.maximum(jnp.sum(probabilities), 1.0)


def _apply(jump: Jump, point: Point, like: Point) -> Point:
    """Call a jump's map at `point`, and check that the result has the form of `like`."""
    result = jump.apply(*point)
    if type(result) is not tuple or len(result) != 2:
        raise InputError(f"The jump {jump.name!r} must return a position and auxiliary values.")
    require_alike(like.position, result[0], f"The jump {jump.name!r} must return a whole position")
    rule = f"The jump {jump.name!r} must return auxiliary values like those that its reverse draws"
    require_alike(like.auxiliary, auxiliary := _with_standard_dtypes(result[1]), rule)
    return Point(result[0], auxiliary)


def _with_standard_dtypes(auxiliary: PyTree) -> PyTree:
    """Cast auxiliary values to the default float and integer dtypes.

    An index from a search is 32-bit and one from `Index` is 64-bit, yet they must compare as alike.
    """
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float if _is_real(leaf) else int), auxiliary)


def _is_real(leaf: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _coordinates(jump: Jump, point: Point) -> Array:
    """The real numbers that a jump consumes, as one vector: its `changes` and auxiliary values."""
    leaves = jax.tree.leaves((jump.changes(*point), point.auxiliary))
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf) for leaf in leaves if _is_real(leaf))])


def _with_jacobian(
    forward: Jump, backward: Jump, source: Point, like: Point
) -> tuple[Point, Array]:
    """Apply the forward jump, and return its image and the log of its absolute Jacobian.

    The Jacobian is that of the map from the forward jump's `_coordinates` to the backward jump's.
    """
    # Picking entries is linear, so its transpose scatters a perturbation of those entries back into
    # the padded arrays. That lets the map be differentiated with respect to them alone.
    consumed, scatter = jax.vjp(lambda point: _coordinates(forward, point), source)

    def produce(perturbation: Array) -> tuple[Array, Point]:
        perturbed = jax.tree.map(
            lambda a, b: a + b if _is_real(a) else a, source, scatter(perturbation)[0]
        )
        image = _apply(forward, perturbed, like)
        produced = _coordinates(backward, image)
        if len(produced) != len(consumed):
            raise InputError(
                f"The jump {forward.name!r} consumes {len(consumed)} real numbers and "
                f"{backward.name!r} consumes {len(produced)}, so neither can undo the other. "
                "Each counts its auxiliary values and its `changes`."
            )
        return produced, image

    if not consumed.size:
        return produce(consumed)[1], jnp.zeros(())
    jacobian, image = jax.jacfwd(produce, has_aux=True)(jnp.zeros_like(consumed))
    return image, unbatched(jnp.linalg.slogdet, jacobian)[1]


def _is_close(first: Point, second: Point) -> Array:
    """Whether two points agree: exactly in their integers, and within tolerance in their reals."""

    def matches(a: Array, b: Array) -> Array:
        if not _is_real(a):
            return jnp.all(a == b)
        return jnp.all(jnp.isclose(a, b, _ROUND_TRIP_RTOL, _ROUND_TRIP_ATOL, equal_nan=True))

    return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(matches, first, second))))
