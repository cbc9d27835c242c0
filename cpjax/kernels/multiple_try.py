"""A multiple-try reversible jump, which averages its acceptance ratio (Andrieu et al. 2018).

With r_i for the ratios of N forward jumps from the same point, a forward move is accepted with
probability min(1, mean r_i), and a backward move to that point with min(1, 1 / mean r_i).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from cpjax.kernels.base import Kernel
from cpjax.kernels.hastings import DensityState, density_init
from cpjax.kernels.info import Info
from cpjax.kernels.jump import (
    Attempt,
    Jump,
    attempt,
    by_direction,
    choose_direction,
    decide,
    require_probabilities,
)
from cpjax.numerics.arrays import LogDensity, get_row, select
from cpjax.numerics.random import subkey, uniforms
from cpjax.settings import whole_number

# Every chain holds all of its tries in memory at once, so a much larger number is surely a mistake.
_MAX_TRIES = 10_000


def multiple_try_jump(
    logdensity_fn: LogDensity, forward: Jump, backward: Jump, tries: int = 8
) -> Kernel:
    r"""Build a reversible-jump kernel that averages its ratio over several forward jumps.

    A step chooses a direction as `reversible_jump` does. Write $r_i$ for that kernel's acceptance
    ratio of a forward jump, and for $N$ tries let

    $$
    \bar r = \frac{1}{N} \sum_{i=1}^N r_i.
    $$

    Going forward, it makes $N$ independent proposals from $x$, picks one with probability
    proportional to $r_i$, and accepts it with probability $\min(1, \bar r)$. Going backward, it
    makes one proposal $y$. Then $r_1$ is the ratio of the forward jump from $y$ back to $x$, the
    others come from $N - 1$ new forward jumps from $y$, and $y$ is accepted with probability
    $\min(1, 1 / \bar r)$.

    As $N$ grows, the acceptance rate approaches that of a jump with the forward jump's auxiliary
    values integrated out. Each try costs one evaluation of the density.

    Parameters
    ----------
    logdensity_fn
        `position -> scalar`, the unnormalised log density of the target.
    forward, backward
        Two `Jump`s that undo each other, as for `reversible_jump`. Make `forward` the one that
        draws new values, such as a birth.
    tries
        The number $N$, a Python integer from 2 to 10,000.

    Returns
    -------
    Kernel
        A kernel for one chain. Its info has a `MoveInfo` under the name of each jump, in which all
        the tries of a step are one proposal. A try that is broken or has a NaN ratio gets no
        weight, but only the first try is counted as `broken` or `nan`.

    Raises
    ------
    InputError
        If `tries` is out of range, or for the faults in the jumps that `reversible_jump` refuses.

    Examples
    --------
    Two equally probable models, of which one has a standard normal parameter. The birth's proposal
    is ten times too wide, yet with many tries most births are accepted.

    >>> import jax, jax.numpy as jnp
    >>> from jax.scipy.stats import norm
    >>> from cpjax.kernels import Jump, Normal, multiple_try_jump, repeat
    >>> def logdensity(x):
    ...     return jnp.select([x["k"] == 0, x["k"] == 1], [0.0, norm.logpdf(x["value"])], -jnp.inf)
    >>> birth = Jump(
    ...     "birth",
    ...     proposal=lambda x: Normal(0.0, 10.0),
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
    >>> kernel = repeat(multiple_try_jump(logdensity, birth, death, tries=100), 4000)
    >>> with jax.enable_x64(True):
    ...     state, info = kernel.step(jax.random.key(0), kernel.init({"k": 0, "value": 0.0}))
    >>> round(int(info["birth"].accepted) / int(info["birth"].proposed), 1)
    0.9

    References
    ----------
    Andrieu, Doucet, Yildirim and Chopin (2018).
    """
    require_probabilities(forward, backward)
    tries = whole_number(2, _MAX_TRIES)("tries", tries)

    def step(rng_key: Array, state: DensityState) -> tuple[DensityState, Info]:
        def try_from(start: DensityState, is_forward: Array, number: Array | int) -> Attempt:
            key = subkey(rng_key, number)
            return attempt(key, logdensity_fn, forward, backward, is_forward, start)

        for_direction, for_pick, for_accept = uniforms(rng_key, 3)
        is_forward, is_backward = choose_direction(for_direction, forward, backward, state.position)
        first = try_from(state, is_forward, 0)
        start = select(is_forward, state, first.state)
        others = jax.vmap(lambda n: try_from(start, jnp.asarray(True), n))(jnp.arange(1, tries))

        # A try with a NaN ratio has no weight, just as it could not be accepted alone.
        first_log_ratio = jnp.where(is_forward, first.log_ratio, -first.log_ratio)
        log_ratios = jnp.append(first_log_ratio, others.log_ratio)
        log_ratios = jnp.where(jnp.isnan(log_ratios), -jnp.inf, log_ratios)
        log_mean = logsumexp(log_ratios) - math.log(tries)
        # From a start with no density the ratios are infinite. Capping them makes the choice
        # uniform among the tries that have a density.
        cdf = jnp.cumsum(jax.nn.softmax(jnp.minimum(log_ratios, jnp.finfo(float).max)))
        picked = jnp.where(is_forward, jnp.sum(cdf[:-1] < for_pick), 0)
        proposal = select(
            picked > 0, get_row(others.state, jnp.maximum(picked - 1, 0)), first.state
        )

        log_ratio = jnp.where(first.log_ratio > -jnp.inf, -log_mean, -jnp.inf)
        log_ratio = jnp.where(is_forward, log_mean, log_ratio)
        is_accepted, counts = decide(for_accept, log_ratio, first.is_broken)
        counts = counts._replace(nan=jnp.isnan(first.log_ratio).astype(int))
        info = by_direction(counts, (forward, is_forward), (backward, is_backward))
        return select(is_accepted & (is_forward | is_backward), proposal, state), info

    return Kernel(density_init(logdensity_fn), step)
