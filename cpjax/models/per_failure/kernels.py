"""The moves that the per-failure models share: Gibbs draws, random walks, HMC and embedded HMM."""

from collections.abc import Callable
from itertools import accumulate

import jax.numpy as jnp
from jax import Array

from cpjax.kernels import Kernel, KernelBuilder, adapt_step_sizes, from_blackjax, gibbs, sequence
from cpjax.kernels.base import Info, stateless
from cpjax.kernels.chain import LATTICE_POINTS, Chain, redraw_on_lattice, site_walk
from cpjax.kernels.memory import visit
from cpjax.models.per_failure.target import Position, ShapeTarget
from cpjax.numerics.random import subkey, uniform

# The usual target acceptance rate of a one-dimensional random walk.
WALK_ACCEPTANCE = 0.44
# At the usual 0.8, the largest of the jittered HMC steps diverge where the variance is high. A rate
# still higher than this would make the trajectories too short, and lower the ESS.
HMC_ACCEPTANCE = 0.96
# Modes lie far apart only at rescaled times below 1. If the window ends before this, those times
# are over half of it, and the costly moves between modes are made more often.
MULTIMODAL_END = 2

# Up to these padded lengths, a step makes one sweep and two sweeps. Beyond them it makes four.
_SHORT_SERIES, _MEDIUM_SERIES = 16, 64
# Padding gets this precision, so that its unused step sizes stay finite.
_PADDING_PRECISION = 1e-6
# The HMC step size is multiplied by this plus a uniform number. The small steps get through narrow
# modes, and the large ones cross wide modes.
_MIN_JITTER = 0.3
# At its finest, the lattice covers log shapes from -5 to 3. A finer one would cover less.
_LATTICE_CENTRE, _FINEST_SPACING = -1.0, 0.125
# The spacing otherwise, in units of sigma. A link spans at most four points, or six sigma, which is
# enough for nearly every step. A wider spacing would leave few plausible points to move to.
_SPACING_IN_SDS = 1.5


def sweeps_per_step(target: ShapeTarget) -> int:
    """The number of sweeps in one step of a tuned kernel.

    A longer series has better separated modes, and so gets more. The number stops at four to bound
    the cost of a default run.
    """
    length = len(target.is_live)
    return 1 if length <= _SHORT_SERIES else 2 if length <= _MEDIUM_SERIES else 4


def shape_walk(target: ShapeTarget, step_size: Array) -> Kernel:
    """Single-site random-walk Metropolis on the path.

    Each site's step is `step_size` times a rough standard deviation of its full conditional.
    """

    def step_sizes(position: Position) -> Array:
        links = target.links(position)
        precision = jnp.where(target.is_live, jnp.exp(-2 * links.log_sd), _PADDING_PRECISION)
        from_next = links.slope**2 * jnp.append(precision[1:], 0.0)
        return step_size / jnp.sqrt(precision + from_next + target.information)

    return site_walk("path", target.chain, step_sizes, "shape")


def one_at_a_time(
    build: Callable[..., Kernel], warmup: int = 10_000, thin: int = 50
) -> KernelBuilder:
    """Make the builder of a published kernel, which tunes only the step of its `shape_walk`.

    Single-site updates mix slowly, so the default run is long and heavily thinned.
    """
    adapt = adapt_step_sizes({"shape": WALK_ACCEPTANCE})
    sizes = {"chains": 16, "warmup": warmup, "thin": thin, "check_size": (10_000, 1, 50)}
    return KernelBuilder(build, tuning={"shape": 2.0}, adapt=adapt, **sizes)


def conjugate_draws(target: ShapeTarget) -> Kernel:
    """Gibbs draws of M and sigma^2.

    M comes first, because a move that integrates it out leaves a value that must be redrawn before
    anything conditions on it.
    """
    return sequence(gibbs(target.redraw_rate, "rate"), gibbs(target.redraw_variance, "variance"))


def hmc(target: ShapeTarget, step_size: Array, num_steps: int) -> Kernel:
    """HMC in the non-centred parameterisation, with M integrated out. The move is named "glide".

    It moves the whole path together with the variance and the level, which single-site updates do
    only by diffusion. The step size is jittered, because the modes differ in curvature. M must be
    redrawn afterwards.
    """
    import blackjax  # slow to import

    scales = target.standard_scales()

    def move(rng_key: Array, position: Position) -> tuple[Position, Info]:
        standard = target.standardise(position)
        # BlackJAX is given one flat vector of scaled coordinates, with a mask for its padding.
        layout = [(name, standard[name].size) for name in scales]

        def unpack(flat: Array) -> Position:
            parts = jnp.split(flat, list(accumulate(size for _, size in layout))[:-1])
            return standard | {
                name: (scales[name] * part).reshape(standard[name].shape)
                for name, part in zip(scales, parts, strict=True)
            }

        flat = jnp.concatenate([jnp.ravel(standard[name] / scales[name]) for name in scales])
        is_free = target.is_free(position)
        mask = jnp.concatenate(
            [is_free if standard[name].ndim else jnp.ones(1, bool) for name in scales]
        )
        kernel = from_blackjax(
            blackjax.hmc,
            lambda flat: target.standard_logdensity(unpack(flat)),
            where=lambda _: mask,
            name="glide",
            step_size=step_size * (_MIN_JITTER + uniform(rng_key)),
            inverse_mass_matrix=jnp.ones_like(flat),
            num_integration_steps=num_steps,
        )
        flat, _, info = visit(kernel, subkey(rng_key, 0), flat)
        return target.restore(unpack(flat))[0], info

    return stateless(move)


def embedded_hmm(chain_at: Callable[[Position], Chain]) -> Kernel:
    """The embedded-HMM update (Neal 2003), which redraws the whole path on a lattice.

    At rescaled times below 1, a small shape and a large one give the same intensity. The posterior
    then has modes that local moves cannot pass between. `chain_at` gives the path's conditional
    density at a position. The move is named "leap".
    """

    def draw(rng_key: Array, position: Position) -> Position:
        spacing = jnp.maximum(
            _FINEST_SPACING, _SPACING_IN_SDS * jnp.exp(position["log_variance"] / 2)
        )
        low = _LATTICE_CENTRE - spacing * LATTICE_POINTS / 2
        path = redraw_on_lattice(rng_key, chain_at(position), position["path"], low, spacing)
        return position | {"path": path}

    return gibbs(draw, "leap")
