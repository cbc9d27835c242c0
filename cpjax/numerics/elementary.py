"""A logarithm that XLA can vectorise.

On a CPU, XLA calls the C library for each float64 log, which can be half of a sampler's step. This
one is several times as quick but slow to compile, so it is put only where the time goes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_SERIES = [2 / power for power in range(19, 0, -2)]


@jax.jit
def log(x: Array) -> Array:
    """The log of a float64 array, to within a few units in the last place. It has no gradient."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)  # log m = 2 artanh(ratio)
    square, series = ratio * ratio, _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * square + coefficient
    value = ratio * series + exponent.astype(jnp.int32) * math.log(2)
    # The division makes the limits, and keeps XLA from repeating all this in every consumer.
    numerator = lax.select(x > 0, value, lax.select(x == 0, x - 1, x * np.nan))
    return numerator / ((x > 0) & (x < np.inf))


@jax.jit
def log_add_exp(first: Array, second: Array) -> Array:
    """`jnp.logaddexp` for values of which one is finite, with a log in place of the slow log1p."""
    return jnp.maximum(first, second) + jnp.log(1 + jnp.exp(-jnp.abs(first - second)))


def with_quick_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of pytrees that is never differentiated, with `log` for its logs outside loops."""

    def rewritten(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(_evaluate(closed, jax.tree.leaves(arguments)))

    return rewritten


def _evaluate(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        inputs = read(equation.invars)
        parameters = equation.params
        if primitive is lax.log_p and equation.outvars[0].aval.dtype == jnp.float64:
            results = [log(*inputs)]
        elif primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            results = _evaluate(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        else:
            results = primitive.bind(*inputs, **parameters)
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
