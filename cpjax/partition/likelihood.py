"""The interface through which a model of one segment's data plugs into the change-point engine.

A segment's log likelihood is `log_likelihood(params, segment)` plus the sum of
`log_density(params, observation)` over its observations. `SegmentLikelihood` holds these functions,
and `make_series` puts a data set into the form that they read.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cpjax.data.base import Data
from cpjax.data.times import Floats
from cpjax.errors import InputError
from cpjax.likelihoods.rescaling import rescaled_end
from cpjax.numerics.arrays import PyTree, require_float64
from cpjax.numerics.padding import SERIES_LENGTHS, doubling_lengths, padded_length
from cpjax.partition.series import Observation, Segment, Series, with_totals
from cpjax.priors import Prior
from cpjax.settings import Schema, Setting, Settings

Values = dict[str, Array]
"""Parameters by name, on their natural scale and not as unconstrained coordinates."""

Priors = Mapping[str, Prior]
"""The prior of each parameter, by name."""

# The padded lengths under a `log_density`. A sum over the observations also pays for the padding,
# so these lengths are close together, at the price of more programs to compile.
_SUMMED_LENGTHS = doubling_lengths(256, finer_above=256, per_doubling=2)


class Conditional(NamedTuple):
    r"""The posterior of a segment's conjugate parameters, given its data and all other parameters.

    The `conditional` function of a `SegmentLikelihood` returns one. Write $\lambda$ for the
    conjugate parameters, $\ell(\lambda)$ for the segment's `log_likelihood` with the other
    parameters held fixed, and $w$ for the `weight` that `conditional` is given. The distribution is
    $p(\lambda) e^{w \ell(\lambda)} / m$, where

    $$
    m = \int p(\lambda) e^{w \ell(\lambda)} \, d\lambda.
    $$

    Attributes
    ----------
    log_marginal
        The scalar $\log m$. It must include every constant of the prior and of `log_likelihood`,
        even a term of the data alone: the checks cannot see that one, but the evidence needs it.
        It leaves out any `log_density`, and the priors of the other parameters.
    sample
        `rng_key -> {name: scalar}`, an exact draw of every conjugate parameter. Return each as its
        prior's **unconstrained coordinate**: the log under a `GammaPrior`, the logit under a
        `BetaPrior`, and the parameter itself under a `NormalPrior`.
    try_sample
        `rng_key -> ({name: scalar}, succeeded)`, one round of a rejection sampler, with a Boolean
        scalar that says whether the coordinates are a draw. A failure rejects the whole proposal,
        so a batch of chains never waits for its longest rejection loop. None means that `sample` is
        used.
    log_envelope
        The scalar $\log m - \log P$, where $P$ is the probability that `try_sample` succeeds. Give
        both or neither.

    Examples
    --------
    Exponential measurements have a conjugate Gamma prior on their rate. The `statistics` of the
    likelihood would be `lambda observation: observation["value"]`.

    >>> import jax, jax.numpy as jnp
    >>> from jax.scipy.special import gammaln
    >>> from cpjax.partition import Conditional, Segment
    >>> from cpjax.priors import GammaPrior
    >>> def conditional(priors, params, segment, weight):
    ...     prior = priors["rate"]
    ...     a = prior.shape + weight * segment.size
    ...     b = prior.rate + weight * segment.totals
    ...     return Conditional(
    ...         log_marginal=prior.log_constant + gammaln(a) - a * jnp.log(b),
    ...         sample=lambda key: {"rate": jax.random.loggamma(key, a) - jnp.log(b)},
    ...     )

    Two measurements that add up to 3 have the marginal likelihood $2 / 4^3$ under Gamma(1, 1).

    >>> segment = Segment(0.0, 1.0, jnp.array(0), jnp.array(2), totals=3.0, constants={})
    >>> posterior = conditional({"rate": GammaPrior(1.0, 1.0)}, {}, segment, 1.0)
    >>> round(float(jnp.exp(posterior.log_marginal)), 5)
    0.03125
    """

    log_marginal: Array
    sample: Callable[[Array], dict[str, Array]]
    try_sample: Callable[[Array], tuple[dict[str, Array], Array]] | None = None
    log_envelope: Array | None = None


def _empty_dict(_data: Any, _settings: Settings) -> dict[str, Any]:
    return {}


@dataclass(frozen=True, eq=False)
class SegmentLikelihood:
    r"""The model of the data between two changes, as a record of pure functions.

    Pass one as `likelihood=` to the model `segments`. The least to give is a `name`, a `prior`, a
    `log_density` and a way to `simulate`. A segment with the observations $y_i$ and the parameters
    $\theta$ has the log likelihood

    $$
    \ell(\theta) + \sum_i \log f(y_i \mid \theta),
    $$

    where $\ell$ is `log_likelihood` and $\log f$ is `log_density`. Either may be left out.

    `prior`, `shared_prior`, `constants`, `encode` and `boundaries` run on the host, and may use
    NumPy. JAX traces all the other functions, so write them with `jax.numpy`, for one observation
    or one segment at a time. The signatures below use these arguments:

    - `data` is the data set, and `settings` is a dict of all the fit's settings.
    - `params` is a dict of the segment's parameters and the shared ones, on their natural
      scale. `shared` holds only the shared ones.
    - `observation` is a dict with one observation's `"time"`, its columns and the `constants`.
      `Measurements` have the column `"value"`, which is a vector if they have several. They have
      each covariate by name, and all of them as the vector `"covariates"`. `Counts` have `"count"`,
      with `"trials"` and `"exposure"` if the data have them, and a period's time is its middle.
      `Events` have none.
    - `segment` is a `Segment`. `series` is a `Series`, whose padded length is `N`.
    - `cuts` has the shape `(K + 2,)`, where `K` is the maximum number of changes. It holds 0, the
      change times in order, and then the end of the window in every remaining slot.
    - `all_params` is a dict with an array with `K + 1` rows for each parameter of a segment, and
      the value of each shared one. Entry `j` holds on `(cuts[j], cuts[j + 1]]`, and the entries of
      segments with no length are padding.

    The traced functions see rescaled time, `(t - data.start) / settings["time_scale"]`. By default
    the window then runs from 0 to 1.

    Parameters
    ----------
    name
        What summaries and fit files call the likelihood. The other fields are keyword-only.
    prior
        `(data, settings) -> {name: Prior}`, with at least one entry. It names the parameters of a
        segment, and gives each a prior from `cpjax.priors`. A prior whose values are arrays makes
        its parameter an array. The priors are independent, and the same in every segment. A name
        must be an identifier, and not one that a fit already uses, such as `num_changes` or
        `segment`.
    log_density
        `(params, observation) -> scalar`, the log density of one observation, with its normalising
        constant. `params` lacks any `conjugate` parameters. Each step of the sampler sums this over
        the data.
    simulate
        `(rng_key, params, observation) -> {column: new value}`, a draw of one observation, for the
        kernel checks. Each value has the shape of that column's entry in `observation`, and columns
        that are left out keep their values. Give either this or `simulate_series`.
    statistics
        `observation -> pytree` of arrays, the sufficient statistics of one observation. Their sums
        over a segment reach `log_likelihood` as `segment.totals`, with the same structure and
        shapes. With these in place of a `log_density`, a segment costs the same however many
        observations it holds.
    log_likelihood
        `(params, segment) -> scalar`, a term of the log likelihood for the segment as a whole, from
        its `totals`, `size` or ends. It must allow for a segment with no observations. `statistics`
        and `conjugate` both need it.
    conjugate
        A list of the segment's parameters that `conditional` integrates out. The sampler draws
        these exactly, and has to approximate the posterior only of the rest, which are called free.
        They may appear in `log_likelihood`, but not in `log_density`.
    conditional
        `(priors, params, segment, weight) -> Conditional`, the posterior of the `conjugate`
        parameters. `priors` is the dict that `prior` returned, and `params` holds the free and
        shared parameters. `weight` is the scalar power of the likelihood, from 0 for the prior to 1
        for the posterior. Give it if and only if `conjugate` is given.
    shared_prior
        `(data, settings) -> {name: Prior}`, for the parameters that all segments share. Their names
        must differ from those in `prior`. By default there are none.
    log_shared_likelihood
        `(shared, series) -> scalar`, a term of the log likelihood that belongs to no segment, and
        is added once.
    log_shared_density
        `(shared, observation) -> scalar`, one observation's part of `log_shared_likelihood`, if
        that is a sum over observations. Only the pointwise log likelihood uses it, so it does not
        replace `log_shared_likelihood`.
    settings
        `{name: cpjax.settings.Setting}`, the likelihood's own settings. `cpjax.fit` takes them as
        keywords, and their values appear in the argument `settings`.
    constants
        `(data, settings) -> {name: number or array}`, fixed values for the traced functions, which
        cannot see the settings. They appear in every `observation`, and as `segment.constants` and
        `series.constants`. It is not called if `encode` is given.
    data_kinds
        A list of the kinds of data that the likelihood fits: `"measurements"`, `"counts"`,
        `"events"`, `"fleet"`, `"lifetimes"`, or the `kind` of a `Data` class of your own. Lifetimes
        need their own `encode` and `boundaries`.
    example
        A data set of about ten observations, whose times and priors make the test problem of the
        kernel checks. None means a built-in one, which exists for measurements, counts, events and
        fleets.
    formula
        The model in a few words of plain text, for the summary.
    labels
        `{parameter: words}`, what the summary and the figure call each parameter. One that is left
        out goes by its name. For an array, the words may be a list with some for each entry. They
        may also be a function of the data.
    level
        The name of the segment parameter that the figure draws over the observations, which
        must be in their unit. With None, the observations get a panel of their own.
    encode
        `(data, settings, capacity) -> Series`, the data on the rescaled time, most easily made with
        `Series.padded`. `capacity` is the padded length to use, or None to leave the choice to this
        function. If `encode` is None, the series comes from `data.observations()` and `constants`.
    boundaries
        `(data, settings) -> sorted NumPy vector or None`. The vector holds the start of the window,
        each time at which a change may fall, and the end, all in the **data's** unit. None lets
        changes fall anywhere. The default is `data.boundaries()`: the edges of the periods for
        counts, the midpoints between measurements, and None for events.
    simulate_series
        `(rng_key, series, cuts, all_params) -> (series, fits)`, a draw of a whole data set. Give it
        in place of `simulate` if the times are random, or under a `recursion`. The new series must
        have the shapes of the old, and the engine recomputes its `size` and `totals`. `fits` is a
        Boolean scalar, which is false if the draw overflowed the padding.
    num_timed
        `series -> scalar`, the number of random times whose density the likelihood contains. Each
        adds `-log(time_scale)` to the reported log likelihood and log evidence, to put them in the
        data's unit. None means every observation if changes may fall anywhere, and otherwise 0.
    recursion
        `(shared, observation) -> (decay, input)`, two scalars, for a `log_density` that depends on
        the past. Observation $i$ then reaches `log_density` with the entry `"history"`, which is
        $h_i = d_i h_{i-1} + u_i$ for its own decay $d_i$ and input $u_i$. The history is 0 before
        the first observation, and does not restart at a change.
    log_correction
        `(series, cuts, all_params) -> scalar`, a term of the log likelihood that would spoil the
        conjugacy or does not factorise over segments. Proposals ignore it and the acceptance step
        includes it, so the sampler stays exact, but is efficient only if the term varies little. It
        rules out `cpjax.quadrature` and a pointwise log likelihood.
    merge
        `(series, groups, num_groups, shared) -> {column: array of shape (num_groups,)}`, which
        pools neighbouring observations so that proposals are quicker to build. `groups` has the
        shape `(N,)` and gives each row's group, in increasing order, with the padding in the last
        group. `log_density` gets one row of the result and the constants as its `observation`, and
        should return about the sum over that group, or 0 for an empty one. It is used only with two
        or more free parameters, and does not alter the posterior.
    shift
        `(coordinates, start, stop) -> {name: scalar}`, a shear that straightens a curved ridge in a
        segment's posterior. `coordinates` holds the free parameters as unconstrained scalars, such
        as logs, and `start` and `stop` are the segment's ends, which may be equal. Laplace's method
        is applied to $x$, where the coordinates are $x$ plus these amounts. The amounts must not
        depend on any coordinate that they move. It is used only if there are free parameters.
    variant
        `(data, settings) -> SegmentLikelihood`, for a likelihood whose functions depend on the kind
        of data or on a setting, as `poisson`'s do. The result serves in the target, and should be
        the same object each time, so that its programs are compiled once.
    future
        `(data, settings, chosen) -> cpjax.models.PosteriorPredictive`, which `Fit.forecast` needs.
        `chosen` is a subsample of `Fit.posterior`, as NumPy arrays with one axis of draws.
    residuals
        `(data, settings, chosen) -> array`, which `Fit.check_model` needs. It has a row for each
        draw, as described under `cpjax.models.Model.residuals`.
    report
        `(data, settings, draws) -> cpjax.models.Report`, which is added to the fit's own.

    Raises
    ------
    InputError
        If a required field is missing, or a field lacks another that it needs.

    Examples
    --------
    Exponential repair times, whose mean falls after the sixth.

    >>> import jax, numpy as np
    >>> from jax.scipy import stats
    >>> import cpjax
    >>> from cpjax.priors import LogNormalPrior
    >>> exponential = cpjax.SegmentLikelihood(
    ...     "exponential",
    ...     prior=lambda data, settings: {"mean": LogNormalPrior(np.log(data.values.mean()), 2.0)},
    ...     log_density=lambda params, y: stats.expon.logpdf(y["value"], scale=params["mean"]),
    ...     simulate=lambda key, params, y: {"value": params["mean"] * jax.random.exponential(key)},
    ...     level="mean",
    ... )
    >>> hours = cpjax.Measurements([31, 18, 44, 25, 37, 29, 1.2, 0.7, 1.9, 0.4, 1.1, 0.8])
    >>> result = cpjax.quadrature("segments", hours, likelihood=exponential)
    >>> int(result.p_changes.argmax())  # the most probable number of changes
    1
    """

    name: str
    _: KW_ONLY
    prior: Callable[[Any, Settings], Priors]
    log_density: Callable[[Values, Observation], Array] | None = None
    simulate: Callable[[Array, Values, Observation], Mapping[str, Array]] | None = None
    statistics: Callable[[Observation], PyTree] | None = None
    log_likelihood: Callable[[Values, Segment], Array] | None = None
    conjugate: Sequence[str] = ()
    conditional: Callable[[Any, Values, Segment, Any], Conditional] | None = None
    shared_prior: Callable[[Any, Settings], Priors] = _empty_dict
    log_shared_likelihood: Callable[[Values, Series], Array] | None = None
    log_shared_density: Callable[[Values, Observation], Array] | None = None
    settings: Schema = field(default_factory=dict, repr=False)
    constants: Callable[[Any, Settings], Mapping[str, Any]] = _empty_dict
    data_kinds: Sequence[str] = ("measurements",)
    example: Data | None = field(default=None, repr=False)
    formula: str = ""
    labels: Mapping[str, Any] = field(default_factory=dict)
    level: str | None = None
    encode: Callable[[Any, Settings, int | None], Series] | None = None
    boundaries: Callable[[Any, Settings], Floats | None] = lambda data, _: data.boundaries()
    simulate_series: Callable[[Array, Series, Array, Values], tuple[Series, Array]] | None = None
    num_timed: Callable[[Series], Any] | None = None
    recursion: Callable[[Values, Observation], tuple[Array, Array]] | None = None
    log_correction: Callable[[Series, Array, Values], Array] | None = None
    merge: Callable[[Series, Array, int, Values], dict[str, Array]] | None = None
    shift: Callable[[Values, Array, Array], Mapping[str, Array]] | None = None
    variant: Callable[[Any, Settings], "SegmentLikelihood"] | None = None
    future: Callable[[Any, Settings, Any], Any] | None = None
    residuals: Callable[[Any, Settings, Any], Floats] | None = None
    report: Callable[[Any, Settings, Any], Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A likelihood's first argument is its name, not {self.name!r}.")
        rules = {
            "give log_density, or log_likelihood": self.log_density or self.log_likelihood,
            "give one of simulate and simulate_series": (self.simulate is None)
            != (self.simulate_series is None),
            "give conjugate and conditional together": bool(self.conjugate)
            == bool(self.conditional),
            "statistics and conjugate parameters need a log_likelihood": self.log_likelihood
            or not (self.statistics or self.conjugate),
            "recursion and merge need a log_density": self.log_density
            or not (self.recursion or self.merge),
            "conjugate and data_kinds are lists of names": not any(
                isinstance(names, str) for names in (self.conjugate, self.data_kinds)
            ),
            "each of its settings must be a cpjax.settings.Setting": all(
                isinstance(setting, Setting) for setting in self.settings.values()
            ),
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise InputError(f"The likelihood {self.name!r}: {broken[0]}.")


def series_length(size: int, *, is_summed: bool) -> int:
    """Return the padded length for `size` observations, with at least one slot of padding.

    `is_summed` says that a `log_density` will be summed over the series, which makes padding
    costly.
    """
    return padded_length(size + 1, _SUMMED_LENGTHS if is_summed else SERIES_LENGTHS)


def make_series(
    likelihood: SegmentLikelihood, data: Data, settings: Settings, capacity: int | None
) -> Series:
    """Encode the data as a `Series` of padded length `capacity`, or of a standard one if None."""
    require_float64()
    if likelihood.encode is not None:
        return with_totals(likelihood.encode(data, settings, capacity), likelihood.statistics)
    times, columns = data.observations()
    if np.any(np.diff(times) < 0) or not np.all((times > data.start) & (times <= data.end)):
        raise InputError(
            f"The times of the observations must be sorted, after the start ({data.start:g}) and "
            f"no later than the end ({data.end:g})."
        )
    scale = settings["time_scale"]
    series = Series.padded(
        (times - data.start) / scale,
        rescaled_end(data.duration, scale),
        columns,
        likelihood.constants(data, settings),
        capacity or series_length(len(times), is_summed=likelihood.log_density is not None),
    )
    return with_totals(series, likelihood.statistics)
