"""The base class of posteriors, which is all that a kernel sees of a model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.numerics.arrays import PyTree, temper
from cpjax.numerics.pytree import PyTreeNode


class Target(PyTreeNode):
    r"""A posterior distribution: one data set and one prior, with the functions that define it.

    Kernels leave invariant the density

    $$
    \pi_\beta(x) \propto p(x) \, p(D \mid x)^\beta,
    $$

    where $x$ is the position, $D$ the data and $\beta$ the `likelihood_weight`. A position is a
    pytree of arrays with fixed shapes. Densities are those of the position's own coordinates, so
    the prior of a parameter that is held as its log includes the Jacobian.

    A subclass defines `log_prior`, `log_likelihood`, `sample_prior` and `simulate`, each for one
    position and as a pure function that JAX can trace. It becomes a frozen, keyword-only dataclass
    and a pytree. Its fields hold the data and prior values as leaves, so one compiled program
    serves every target with the same shapes. Declare a field that is not an array with
    `dataclasses.field(metadata={"static": True})`.

    Attributes
    ----------
    likelihood_weight
        The power $\beta$ to which the likelihood is raised: 1 for the posterior, 0 for the prior.
    kernels
        The model's kernel builders as pairs `(name, builder)`, with the default first.
        `cpjax.posterior` fills this in, for `cpjax.sample`.

    Examples
    --------
    One normal observation, whose mean has a standard normal prior.

    >>> import jax
    >>> from cpjax.models import Target
    >>> class NormalMean(Target):
    ...     observed: float
    ...
    ...     def log_prior(self, position):
    ...         return -(position**2) / 2
    ...
    ...     def log_likelihood(self, position):
    ...         return -((self.observed - position) ** 2) / 2
    ...
    ...     def sample_prior(self, rng_key):
    ...         return jax.random.normal(rng_key)
    ...
    ...     def simulate(self, rng_key, position):
    ...         return self.replace(observed=position + jax.random.normal(rng_key)), True
    >>> target = NormalMean(observed=3.0)
    >>> float(target.logdensity(1.0)), float(target.tempered(0.5).logdensity(1.0))
    (-2.5, -1.5)
    """

    likelihood_weight: Array | float = 1.0
    kernels: tuple[tuple[str, Any], ...] = field(default=(), repr=False, metadata={"static": True})

    @abstractmethod
    def log_prior(self, position: PyTree) -> Array:
        """Evaluate the log prior density, in the coordinates of the position.

        Parameters
        ----------
        position
            One position. Kernels also pass proposals that lie outside the support.

        Returns
        -------
        Array
            A scalar, which is minus infinity outside the support.
        """

    @abstractmethod
    def log_likelihood(self, position: PyTree) -> Array:
        """Evaluate the log likelihood of the data, without `likelihood_weight`.

        Parameters
        ----------
        position
            One position.

        Returns
        -------
        Array
            A scalar. Leaving out a constant does no harm to sampling, but shifts the evidence.
        """

    @abstractmethod
    def sample_prior(self, rng_key: Array) -> PyTree:
        """Draw a position from the prior.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        PyTree
            One position, from exactly the distribution that `log_prior` describes.
        """

    @abstractmethod
    def simulate(self, rng_key: Array, position: PyTree) -> tuple[Self, Array]:
        """Simulate a data set from the likelihood, at the given parameters.

        Parameters
        ----------
        rng_key
            A JAX random key.
        position
            The true parameters.

        Returns
        -------
        target : Target
            A copy of this target that holds the simulated data, in arrays of the same shapes.
        fits : Array
            A Boolean scalar: whether the data fitted into those padded arrays. If they did not,
            the caller discards them.
        """

    def observe(self, position: PyTree) -> dict[str, Array]:
        """Compute the quantities that a fit stores for a draw, in the user's units.

        By default they are the leaves of the position, each named by its path in the pytree. A
        position that is a single array is stored as "position".

        Parameters
        ----------
        position
            One position.

        Returns
        -------
        dict[str, Array]
            The stored quantities by name. Their names and shapes are the same for every position.
        """
        return {
            jax.tree_util.keystr(path, simple=True, separator="_") or "position": leaf
            for path, leaf in jax.tree.leaves_with_path(position)
        }

    def monitored_names(self) -> tuple[str, ...] | None:
        """Name the stored quantities that get convergence diagnostics.

        Returns
        -------
        tuple[str, ...] or None
            Keys of the result of `observe`. None, the default, leaves the choice to the model.
        """
        return None

    def stored_dims(self) -> Mapping[str, tuple[str, ...]]:
        """Name the axes of stored quantities, in addition to those in the model's `dims`.

        Returns
        -------
        Mapping[str, tuple[str, ...]]
            For some keys of the result of `observe`, a name for each axis of one draw. It is empty
            by default.
        """
        return {}

    def log_prior_parts(self, position: PyTree) -> dict[str, Array]:
        """Split off terms of the log prior, for the kernel checks to test separately.

        An error that affects one small term can be lost in the variance of the whole log prior.

        Parameters
        ----------
        position
            One position.

        Returns
        -------
        dict[str, Array]
            Terms of `log_prior` by name. They need not add up to it, and by default there are none.
        """
        return {}

    def initial_position(self, rng_key: Array) -> PyTree:
        """Draw a starting point for a chain, by default from the prior.

        Starting points must be more dispersed than the posterior, so that R-hat can reveal poor
        mixing.

        Parameters
        ----------
        rng_key
            A JAX random key.

        Returns
        -------
        PyTree
            One position.
        """
        return self.sample_prior(rng_key)

    def ones(self) -> PyTree:
        """Make a position filled with ones, as a first value for tuning such as a mass matrix.

        Returns
        -------
        PyTree
            Ones, with the structure, shapes and dtypes of a position.
        """
        return jax.tree.map(jnp.ones_like, jax.eval_shape(self.sample_prior, jax.random.key(0)))

    def logdensity(self, position: PyTree) -> Array:
        r"""Evaluate the unnormalised log density that kernels leave invariant.

        It is $\log p(x) + \beta \log p(D \mid x)$, where $\beta$ is the `likelihood_weight`.

        Parameters
        ----------
        position
            One position $x$.

        Returns
        -------
        Array
            A scalar. It is minus infinity wherever the log prior is, even if the log likelihood is
            NaN there.
        """
        log_prior = self.log_prior(position)
        weighted = self.weigh(self.log_likelihood(position))
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + weighted)

    def weigh(self, log_likelihood: Array) -> Array:
        """Multiply a log likelihood, or some of its terms, by `likelihood_weight`.

        A kernel that does not go through `logdensity` uses this to stay valid under tempering.

        Parameters
        ----------
        log_likelihood
            An array of any shape.

        Returns
        -------
        Array
            The product, elementwise. At a weight of 0 it is 0, even for a term that is not finite.
        """
        return temper(log_likelihood, self.likelihood_weight)

    def tempered(self, likelihood_weight: Array | float) -> Self:
        """Copy this target, with its likelihood raised to another power.

        Parameters
        ----------
        likelihood_weight
            The new power, a scalar that may be traced. It replaces the present one.

        Returns
        -------
        Target
            A target of the same class, with the same data and prior.
        """
        return self.replace(likelihood_weight=likelihood_weight)
