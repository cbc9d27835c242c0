"""Cheap random numbers from a JAX key.

On a CPU, XLA runs Threefry as a loop that cannot fuse with its consumer, and that would cost more
than the rest of a sampler's step. These functions expand a key with SplitMix64 (Steele, Lea and
Flood 2014), a counter-based generator of a few integer operations.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cpjax.numerics.arrays import batch_max, log, materialize, require_float64

# SplitMix64's increment, which is 2^64 over the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_u64 = np.uint64


def _mix(bits: Array) -> Array:
    """Scramble 64 bits with SplitMix64's output function."""
    bits = (bits ^ (bits >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> _u64(27))) * _u64(0x94D049BB133111EB)
    return bits ^ (bits >> _u64(31))


def _bits(rng_key: Array, counter: ArrayLike) -> Array:
    """Return the 64 bits at position `counter` of the SplitMix64 stream that a key seeds."""
    require_float64()
    words = jax.random.key_data(rng_key).astype(jnp.uint64)
    seed = (words[-2] << _u64(32)) | words[-1]
    return _mix(seed + jnp.asarray(counter).astype(jnp.uint64) * _GOLDEN)


@jax.jit
def subkey(rng_key: Array, index: ArrayLike) -> Array:
    """Derive a key's child number `index`, as a cheaper stand-in for `jax.random.fold_in`."""
    # Children count down and uniforms count up, so the two never share bits.
    bits = _bits(rng_key, -1 - jnp.asarray(index, jnp.int64))
    words = (bits >> np.array([32, 0], np.uint64)).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def uniform(rng_key: Array, index: ArrayLike = 0) -> Array:
    """Return the uniforms at positions `index` of a key's stream, strictly between 0 and 1."""
    bits = _bits(rng_key, jnp.asarray(index) + 1)
    # 52 random bits under the exponent of 1.0 make a float in [1, 2). Subtracting slightly less
    # than 1 then excludes 0.
    one_to_two = lax.bitcast_convert_type((bits >> _u64(12)) | _u64(0x3FF << 52), jnp.float64)
    return materialize(one_to_two - (1 - 2.0**-53))


def uniforms(rng_key: Array, count: int) -> list[Array]:
    """Return the first `count` uniforms of a key's stream, as a list of scalars."""
    return list(uniform(rng_key, jnp.arange(count)))


def uniform_array(rng_key: Array, shape: tuple[int, ...]) -> Array:
    """Return the first uniforms of a key's stream, in an array of this shape."""
    return uniform(rng_key, jnp.arange(math.prod(shape)).reshape(shape))


def normal(rng_key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Draw standard normals, by inverting the first uniforms of a key's stream."""
    return _to_normal(uniform_array(rng_key, shape))


def _to_normal(uniform: Array) -> Array:
    return materialize(math.sqrt(2) * lax.erf_inv(2 * uniform - 1))


def try_log_gamma(for_normal: Array, for_accept: Array, shape: Array) -> tuple[Array, Array]:
    """Make one try of Marsaglia and Tsang's (2000) Gamma rejection sampler, from two uniforms.

    Returns a candidate, and whether it is accepted as the log of a Gamma(shape, 1) draw. The
    probability of acceptance is above 0.95, and its log is
    ``gammaln(shape) - log_gamma_envelope(shape)``.
    """
    scale = _boosted(shape) - 1 / 3
    normal = _to_normal(for_normal)
    root = 1 + normal * lax.rsqrt(9 * scale)
    log_cube = 3 * log(jnp.where(root > 0, root, 1.0))
    slack = log(for_accept) - (normal**2 / 2 + scale * (1 - root**3 + log_cube))
    # Given acceptance, exp(slack) is an independent uniform U. Multiplying a Gamma(a + 1) draw by
    # U^(1 / a) turns it into a Gamma(a) draw.
    value = log(scale) + log_cube + jnp.where(shape < 1, slack / shape, 0.0)
    return value, (root > 0) & (slack < 0)


@jax.jit
def log_gamma_envelope(shape: Array) -> Array:
    """The log area of the envelope that `try_log_gamma` puts over x^(shape - 1) exp(-x)."""
    scale = _boosted(shape) - 1 / 3
    area = (scale - 1 / 6) * log(scale) - scale + math.log(2 * math.pi) / 2
    return area - log(jnp.minimum(shape, 1.0))


def _boosted(shape: Array) -> Array:
    """Add 1 to a shape below 1, since the rejection sampler needs a shape of at least 1."""
    return jnp.where(shape < 1, shape + 1, shape)


@jax.jit
def log_gamma(rng_key: Array, shape: ArrayLike) -> Array:
    """Logs of Gamma(shape, 1) draws, finite however small the shape.

    Unlike `jax.random.loggamma` on a CPU, this retries the whole array at once.
    """
    shape = jnp.asarray(shape, float)

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, is_done = carry
        index = 2 * shape.size * attempt + jnp.arange(2 * shape.size).reshape(2, *shape.shape)
        for_normal, for_accept = uniform(rng_key, index)
        candidate, succeeded = try_log_gamma(for_normal, for_accept, shape)
        return attempt + 1, jnp.where(is_done, value, candidate), is_done | succeeded

    # A shape that is not a positive number gives NaN rather than an endless loop.
    is_invalid = ~((shape > 0) & jnp.isfinite(shape))
    start = (jnp.asarray(0), jnp.full(shape.shape, jnp.nan), is_invalid)
    return lax.while_loop(lambda carry: batch_max(~carry[2].all()), retry, start)[1]
