"""A lifted, non-reversible jump sampler (Gagnon and Doucet 2020).

The state gains a direction, which says which of two jumps to propose. An acceptance keeps it and a
rejection flips it. The ratio is that of `reversible_jump` without the probabilities of the jumps:

    p(y) q'(v | y) / (p(x) q(u | x)) |det d(y, v) / d(x, u)|
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.kernels.base import Kernel
from cpjax.kernels.hastings import DensityState, density_init
from cpjax.kernels.info import Info
from cpjax.kernels.jump import Jump, attempt, by_direction, decide
from cpjax.numerics.arrays import LogDensity, PyTree, select
from cpjax.numerics.random import subkey, uniform


class LiftedState(NamedTuple):
    """A position with its log density, and a `direction`: 1 for forward and -1 for backward."""

    position: PyTree
    logdensity: Array
    direction: Array

    kept = ("direction",)  # pyright: ignore

    def reverse(self) -> "LiftedState":
        """Flip the direction, and keep the position."""
        return self._replace(direction=-self.direction)


def lifted_jump(logdensity_fn: LogDensity, forward: Jump, backward: Jump) -> Kernel:
    r"""Build a non-reversible jump kernel, which repeats one jump until it is rejected.

    The state has a direction, 1 or -1, which says whether to propose `forward` or `backward`. From
    the position $x$, that jump draws $u \sim q(u \mid x)$ and maps $(x, u)$ to $(y, v)$. With $q'$
    for the other jump's proposal and $\pi$ for the target, $y$ is accepted with probability

    $$
    \min\left(1, \frac{\pi(y) q'(v \mid y)}{\pi(x) q(u \mid x)}
    \left|\det \frac{\partial (y, v)}{\partial (x, u)}\right|\right).
    $$

    An acceptance keeps the direction, and a rejection flips it. This leaves invariant the target
    times a uniform distribution of the direction. The chain sweeps through the dimensions where
    that of `reversible_jump` would diffuse, so it gains most where jumps are often accepted.

    Parameters
    ----------
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the target. It must be minus infinity
        where an impossible jump lands, so that the chain turns round there.
    forward, backward
        Two `Jump`s that undo each other, as for `reversible_jump`. Their `chance` is ignored.

    Returns
    -------
    Kernel
        A kernel for one chain. Its `init` draws the direction if it is given a key, and otherwise
        starts forward. The direction is kept when other kernels move the position. The info has a
        `MoveInfo` under the name of each jump, and the direction after the step under the forward
        jump's name followed by " direction".

    Raises
    ------
    InputError
        When a step is traced, if the dimensions of the jumps do not match, or if an `apply` returns
        a result of the wrong form.

    Examples
    --------
    On a uniform distribution over 0 to 10, the chain climbs to the top, is rejected once, and comes
    back down.

    >>> import jax, jax.numpy as jnp
    >>> from cpjax.kernels import Jump, lifted_jump, repeat
    >>> up = Jump("up", lambda k: (), lambda k, u: (k + 1, ()), lambda k, u: ())
    >>> down = Jump("down", lambda k: (), lambda k, u: (k - 1, ()), lambda k, u: ())
    >>> kernel = lifted_jump(lambda k: jnp.where((k >= 0) & (k <= 10), 0.0, -jnp.inf), up, down)
    >>> with jax.enable_x64(True):
    ...     state, info = repeat(kernel, 15).step(jax.random.key(0), kernel.init(jnp.array(0)))
    >>> int(info["up"].accepted), int(info["down"].accepted), int(state.position)
    (10, 4, 6)

    References
    ----------
    Gagnon and Doucet (2020).
    """
    # Equal probabilities cancel in the ratio that `attempt` computes.
    forward, backward = (replace(jump, chance=0.5) for jump in (forward, backward))
    with_density = density_init(logdensity_fn)

    def init(position: PyTree, rng_key: Array | None = None) -> LiftedState:
        is_forward = True if rng_key is None else uniform(rng_key) < 0.5
        return LiftedState(*with_density(position), jnp.where(is_forward, 1, -1).astype(int))

    def step(rng_key: Array, state: LiftedState) -> tuple[LiftedState, Info]:
        is_forward, here = state.direction > 0, DensityState(state.position, state.logdensity)
        tried = attempt(subkey(rng_key, 0), logdensity_fn, forward, backward, is_forward, here)
        is_accepted, counts = decide(uniform(rng_key), tried.log_ratio, tried.is_broken)
        state = select(is_accepted, LiftedState(*tried.state, state.direction), state.reverse())
        info = by_direction(counts, (forward, is_forward), (backward, ~is_forward))
        return state, info | {f"{forward.name} direction": state.direction}

    return Kernel(init, step)
