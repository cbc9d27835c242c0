"""Factorisations of small matrices, with their loops unrolled so that `vmap` vectorises them.

LAPACK would take a batch of thousands one matrix at a time (see `arrays.unbatched`).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, which holds a NaN unless the matrix is positive definite."""
    index, columns = jnp.arange(len(matrix)), []
    for i in range(len(matrix)):
        column = jnp.where(index >= i, matrix[i] / jnp.sqrt(matrix[i, i]), 0.0)
        matrix = matrix - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, by forward substitution."""
    inverse = jnp.eye(len(factor))
    for i, unit in enumerate(np.eye(len(factor))):
        row = inverse[i] / factor[i, i]
        inverse = jnp.where(unit[:, None], row, inverse - factor[:, i, None] * row)
    return inverse
