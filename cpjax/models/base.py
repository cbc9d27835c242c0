"""The base classes of models.

A model is the part of an analysis that runs on the host, outside any JAX trace. `Analysis` handles
names and settings. `Model` adds a posterior and its kernels, and `DirectModel` a result that is
computed without sampling.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

from cpjax.errors import InputError, unknown
from cpjax.kernels.base import KernelBuilder
from cpjax.models.capabilities import Integration, Monitoring, Prediction, Simulation
from cpjax.numerics.compiler import Compiler
from cpjax.predictive.subsample import Draws
from cpjax.report.base import Report
from cpjax.settings import Check, Context, Schema, Settings, apply_settings, checks_of
from cpjax.target import Target

PRIORS = ("default", "published")


class Analysis(ABC):
    """The base of every model, sampled or not: its name, its kinds of data and its settings.

    Attributes
    ----------
    name
        The name under which its fits are reported and stored.
    data_kinds
        The `kind` of each type of data that it fits.
    schema
        A `cpjax.settings.Setting` for each of its settings, by name.
    example
        The name of the bundled data set that benchmarks and tests fit it to, or None.
    """

    name: str
    data_kinds: tuple[str, ...] = ("events",)
    schema: Schema = {}
    example: str | None = None

    def synopsis(self) -> str:
        """Describe the model in one sentence, for the list that `cpjax models` prints.

        Returns
        -------
        str
            Plain text. By default, the first sentence of the class's docstring.
        """
        paragraph = " ".join((type(self).__doc__ or "").partition("\n\n")[0].split())
        return re.split(r"(?<=[.?]) ", paragraph)[0]

    def schemas(self) -> dict[str, Schema]:
        """List every setting that the model can have, for `cpjax models` to print.

        Override this together with `schema_for` and `checks_for` if the value of one setting
        decides which others exist.

        Returns
        -------
        dict
            The declarations of settings, grouped by the choice that brings them in, such as
            `"likelihood=normal"`. Those that always exist are under `""`. By default, that is the
            only group, and it holds `schema`.
        """
        return {"": self.schema}

    def schema_for(self, data: Any, given: Settings) -> Schema:
        """Select the declarations of the settings that exist for one fit.

        Parameters
        ----------
        data
            The data to be fitted.
        given
            The settings that the user gave, already checked.

        Returns
        -------
        Schema
            A `cpjax.settings.Setting` by name. By default, `schema`.
        """
        return self.schema

    def checks_for(self, given: Settings) -> Mapping[str, Check]:
        """Select the functions that validate settings, before any data are known.

        Parameters
        ----------
        given
            The settings that the user gave, not yet checked.

        Returns
        -------
        Mapping
            A function `(name, value) -> value` for each setting that may be given. By default,
            those of `schema`.
        """
        return checks_of(self.schema)

    def data_kinds_for(self, given: Settings) -> tuple[str, ...]:
        """List the kinds of data that the model fits with these settings.

        Parameters
        ----------
        given
            The settings that the user gave.

        Returns
        -------
        tuple of str
            The kinds, of which `cpjax.checks.check` simulates the first unless told otherwise. By
            default, `data_kinds`.
        """
        return self.data_kinds

    def check_settings(self, given: Settings) -> Settings:
        """Validate the settings that a user gave, and convert them to their standard form.

        Parameters
        ----------
        given
            Values by name. A value of None asks for the default.

        Returns
        -------
        Settings
            The converted values, without those that were None. No defaults are added.

        Raises
        ------
        InputError
            If a name is unknown or a value is bad.
        """
        return apply_settings(self.checks_for(given), given)

    def defaults(self, data: Any, prior: str, given: Settings) -> Settings:
        """Work out a value for every setting under the named prior.

        Parameters
        ----------
        data
            The data to be fitted, on which a default may depend.
        prior
            `"default"` or `"published"`.
        given
            The settings that the user gave, already checked. A default may depend on these too.

        Returns
        -------
        Settings
            A value for each setting of `schema_for`: the given one, or else its default. A setting
            that does not apply is None.
        """
        return Context(self.schema_for(data, given), data, prior, given).resolve()

    def test_settings(self, data: Any, given: Settings) -> Settings:
        """Work out every setting of a test problem, for use in `design`.

        A setting that was not given takes the `test` value of its declaration, or else its default.

        Parameters
        ----------
        data
            Placeholder data that have the observation window of the test problem.
        given
            Settings that override the test values.

        Returns
        -------
        Settings
            Every setting, in the same form as from `settings`.
        """
        given = self.check_settings(given)
        context = Context(self.schema_for(data, given), data, "default", given, is_test=True)
        return self.settings(data, **context.resolve() | context.given)

    def settings(self, data: Any, prior: str = "default", **given: Any) -> Settings:
        """Work out every setting of a fit: those that were given, and defaults for the rest.

        Parameters
        ----------
        data
            The data to be fitted.
        prior
            The set of defaults: `"default"` for cpjax's own, or `"published"` for the paper's.
            Where the paper gave none, that name stands for fixed values.
        **given
            Values that override the defaults.

        Returns
        -------
        Settings
            A checked value for every setting, and the name of the prior under `"prior"`. This is
            what the other methods take as `settings`.

        Raises
        ------
        InputError
            If a setting or the prior is unknown, if a value is bad or does not apply, or if the
            model does not fit this kind of data.

        Examples
        --------
        >>> import cpjax
        >>> from cpjax.models import get_model
        >>> model, coal = get_model("segments"), cpjax.load("coal")
        >>> settings = model.settings(coal, "published", max_changes=5)
        >>> settings["max_changes"], settings["rate_prior"]
        (5, (0.3, 0.3))
        """
        checked = self.check_settings(given)
        kind, kinds = getattr(data, "kind", None), self.data_kinds_for(checked)
        if kind not in kinds:
            raise InputError(self._wrong_kind(data, checked))
        if prior not in PRIORS:
            raise unknown("prior", prior, PRIORS)
        return {"prior": prior} | dict(self.defaults(data, prior, checked)) | checked

    def settings_without_effect(self, data: Any, prior: str, given: Settings) -> list[str]:
        """Warn of given settings that the other settings leave without effect.

        Parameters
        ----------
        data
            The data to be fitted.
        prior
            `"default"` or `"published"`.
        given
            The settings that the user gave.

        Returns
        -------
        list of str
            A sentence for each given setting whose `has_effect` condition fails.
        """
        checked = self.check_settings(given)
        return Context(
            self.schema_for(data, checked), data, prior, checked
        ).settings_without_effect()

    def _wrong_kind(self, data: Any, given: Settings) -> str:
        """The error message for data of a kind that the model does not fit."""
        kinds = self.data_kinds_for(given)
        subject = "With these settings, the" if kinds != self.data_kinds else "The"
        fits = f"{subject} model {self.name!r} fits {' or '.join(kinds)}"
        if (kind := getattr(data, "kind", None)) is None:
            return (
                f"{fits}, but got {type(data).__name__}. Use cpjax.Events, cpjax.read or "
                "cpjax.load."
            )
        remedy = "The model segments fits every kind, with a likelihood that suits it."
        if kind == "fleet":
            remedy += " To pool a file's systems, give --data-kind events."
        elif "events" in kinds:
            remedy += " If each row of a file is one failure, give --data-kind events."
        return f"{fits}, but these data are of the kind {kind!r}. {remedy}"


class DirectModel(Analysis):
    """A model whose result is computed without sampling.

    Attributes
    ----------
    method
        The name of the computation, which a fit records in place of a kernel's.
    """

    method: ClassVar[str] = "quadrature"

    @abstractmethod
    def solve(self, data: Any, settings: Settings, compiler: Compiler) -> tuple[Report, bool, str]:
        """Return the report, whether it is accurate enough, and a sentence on its accuracy.

        `compiler` compiles any JAX functions, so that the fit can report that time separately.
        """


class Model(Analysis, Monitoring, Prediction, Integration, Simulation):
    """The base class of a sampled model, which takes data to a posterior and draws to a report.

    A model runs on the host, so its methods may use NumPy and ordinary control flow. What has to be
    traced belongs in its `Target` and its kernels. `cpjax.fit` calls `settings` and then `target`,
    samples that target with one of the `kernels`, passes the draws through `tidy`, diagnoses them,
    and calls `report`.

    A subclass must give `name`, `kernels`, `target` and `design`. The rest is optional:

    | To get | Give |
    |---|---|
    | Settings, as arguments of `cpjax.fit` and `--set` flags | `schema` |
    | Defaults that are chosen from the data | `choose` |
    | Your own text, results and figure | `report` |
    | Control of the summary | `monitored`, `dims`, `tidy`, `labels`, `conditions` |
    | Forecasts | `future`, or `hazards` for lifetimes |
    | Checks of fit to the data | `residuals`, or `hazards` for lifetimes |
    | `cpjax.simulate` | `blank` and `simulated` |
    | An evidence without sequential Monte Carlo | `evidence` |
    | A stronger check of the kernels | `larger_design`, `known_probabilities` |

    Throughout, `given` holds only the settings that the user gave, and `settings` holds a value for
    every setting. Pass an instance wherever cpjax takes a model's name, or `file.py:ClassName` on
    the command line.

    Attributes
    ----------
    name
        The name under which its fits are reported and stored.
    kernels
        A `cpjax.kernels.KernelBuilder` by name, for each sampler. The first is the default.
    data_kinds
        The `kind` of each type of data that it fits. By default, `("events",)`.
    schema
        A `cpjax.settings.Setting` for each of its settings, by name. By default, there are none.
    example
        The name of the bundled data set that `cpjax bench` uses if it is given none, or None.
    monitored
        The names of the stored quantities that get a summary and diagnostics, or None for all. They
        must hold no padding once `tidy` has run.
    dims
        For stored quantities that are not scalars, the names of the axes after chain and draw.
    tempering_kernel
        The name of the kernel with which sequential Monte Carlo estimates the evidence, or None for
        the default kernel. It must respect `target.likelihood_weight`.

    Examples
    --------
    A homogeneous Poisson process, with a Gamma prior on the expected count in the window. The
    position is the log of that expectation.

    >>> import jax, jax.numpy as jnp
    >>> import cpjax
    >>> from cpjax.kernels import KernelBuilder, random_walk
    >>> from cpjax.models import GammaPrior, Model, Report, Target
    >>> from cpjax.settings import Setting, gamma_pair
    >>> class CountTarget(Target):
    ...     count: jax.Array | int
    ...     prior: GammaPrior
    ...
    ...     def log_prior(self, position):
    ...         return self.prior.logdensity(position)
    ...
    ...     def log_likelihood(self, position):
    ...         return self.count * position - jnp.exp(position)
    ...
    ...     def sample_prior(self, rng_key):
    ...         return self.prior.sample(rng_key)
    ...
    ...     def simulate(self, rng_key, position):
    ...         count = jax.random.poisson(rng_key, jnp.exp(position))
    ...         return self.replace(count=count), jnp.array(True)
    ...
    ...     def observe(self, position):
    ...         return {"expected": jnp.exp(position)}
    >>> walk = KernelBuilder(lambda target, prepared, tuning: random_walk(target.logdensity, 0.2))
    >>> class Homogeneous(Model):
    ...     name = "homogeneous"
    ...     kernels = {"walk": walk}
    ...     schema = {
    ...         "mean_prior": Setting(gamma_pair, "Its prior", default=(1.0, 0.01), test=(4.0, 1.0))
    ...     }
    ...
    ...     def target(self, data, settings):
    ...         return CountTarget(count=len(data), prior=GammaPrior(*settings["mean_prior"]))
    ...
    ...     def design(self, given):
    ...         window = cpjax.Events([], end=1.0)
    ...         return self.target(window, self.test_settings(window, given))
    ...
    ...     def report(self, data, settings, target, draws):
    ...         mean = float(draws["expected"].mean())
    ...         return Report([f"About {mean:.0f} failures are expected."], results={"mean": mean})
    >>> fit = cpjax.fit(Homogeneous(), cpjax.load("coal"), progress=False)
    >>> round(fit.to_dict()["mean"], -1)
    190.0
    """

    kernels: Mapping[str, KernelBuilder]

    @abstractmethod
    def target(self, data: Any, settings: Settings) -> Target:
        """Build the posterior for some data and settings.

        Keep the data and the prior's values in array fields of the target, padded to a few standard
        lengths, so that one compiled program can serve many data sets.

        Parameters
        ----------
        data
            The data to be fitted, which are of one of the `data_kinds`.
        settings
            Every setting, as `settings` returns them.

        Returns
        -------
        Target
            The posterior that the kernels sample.

        Raises
        ------
        InputError
            If the posterior would be improper, or the model cannot take these data.
        """

    def choose(self, data: Any, given: Settings) -> Settings:
        """Choose settings that suit the data, in place of their declared defaults.

        Fits, sweeps, `cpjax.quadrature` and `cpjax.evidence` call this, under the default prior and
        kernel only.

        Parameters
        ----------
        data
            The data to be fitted, which are of one of the `data_kinds`.
        given
            The settings that the user gave, already checked.

        Returns
        -------
        Settings
            Values to use as if the user had given them. By default, none.
        """
        return {}

    def relax(self, settings: Settings, draws: Draws) -> Settings:
        """Loosen any limit that `choose` set and that the posterior presses on.

        Parameters
        ----------
        settings
            Every setting of the fit. The entry `"chosen"` lists those that came from `choose`.
        draws
            The stored quantities after `tidy`.

        Returns
        -------
        Settings
            The new values with which to fit again. By default, none.
        """
        return {}

    def report(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        """Interpret the draws, beyond the table of means and diagnostics that every fit has.

        Parameters
        ----------
        data, settings
            The data and every setting of the fit.
        target
            The posterior that `target` built from them.
        draws
            The stored quantities after `tidy`, each of shape `(chains, draws, ...)`.

        Returns
        -------
        Report
            The model's text, results, warnings and figure, as plain data. By default, it is empty.
        """
        return Report(answer=[])

    def brief(self, data: Any, settings: Settings, target: Any, draws: Draws) -> Report:
        """Make as much of `report` as every row of a sweep has.

        Override this if the warnings can be had at much less cost than the whole report, or to give
        every row some results.

        Parameters
        ----------
        data, settings, target, draws
            As for `report`.

        Returns
        -------
        Report
            The warnings of `report`, and any of its results. By default, it has no result
            but any reason for which the answer is `"withheld"`.
        """
        whole = self.report(data, settings, target, draws)
        results = {name: x for name, x in whole.results.items() if name == "withheld"}
        return Report([], results=results, warnings=whole.warnings)

    @abstractmethod
    def design(self, given: Settings) -> Target:
        """Build the small test problem on which `cpjax.checks.check` tests a kernel.

        The check draws parameters with the target's `sample_prior`, and replaces its data with
        `simulate`. So the prior must be proper, and should keep most simulated data sets within
        their padded length. The prior, the time scale and the observation window must not depend on
        the data. `test_settings` gives settings for this purpose.

        Parameters
        ----------
        given
            The settings that the user gave to the check, which override the problem's own.

        Returns
        -------
        Target
            A posterior whose data are placeholders, with the shapes that simulated data will have.
        """

    def design_for(self, data_kind: str, given: Settings) -> Target:
        """Build the small test problem for one kind of data.

        Override this if the model fits several kinds, and each needs a problem of its own.

        Parameters
        ----------
        data_kind
            One of the `data_kinds`.
        given
            The settings that the user gave to the check.

        Returns
        -------
        Target
            A test problem that meets the conditions of `design`. By default, `design` itself.
        """
        return self.design(given)

    def larger_design(self, data_kind: str, given: Settings) -> tuple[Target, str] | None:
        """Build a second test problem with far more data, to expose faults that need long series.

        Parameters
        ----------
        data_kind
            One of the `data_kinds`.
        given
            The settings that the user gave to the check.

        Returns
        -------
        tuple or None
            A test problem that meets the conditions of `design`, and a phrase for its size, such as
            `"up to 127 failures"`. By default None, for no second problem.
        """
        return None

    def builders(self, given: Settings) -> Mapping[str, KernelBuilder]:
        """Select the kernel builders for the target that these settings describe.

        Override this if a setting changes the form of the position, and so needs other moves.

        Parameters
        ----------
        given
            Some or all of the settings. Any may be missing, so read them with `get`.

        Returns
        -------
        Mapping
            A `cpjax.kernels.KernelBuilder` by name, with the default first. By default, `kernels`.
        """
        return self.kernels

    def kernels_for(self, settings: Settings) -> list[str]:
        """List the kernels that benchmarks and checks may compare under these settings.

        Parameters
        ----------
        settings
            Every setting of the fit.

        Returns
        -------
        list of str
            Names among the `builders`. By default, all of them.
        """
        return list(self.builders(settings))

    def idle_moves(self, given: Settings) -> Collection[str]:
        """List the moves that are never proposed under these settings.

        `cpjax.checks.check` treats any other move that is never proposed as a cause for doubt.

        Parameters
        ----------
        given
            The settings that the user gave to the check.

        Returns
        -------
        Collection of str
            Names of moves, such as `"birth"` when the number of changes is fixed. By default, none.
        """
        return ()
